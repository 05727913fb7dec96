"""Regions whose reports lag, carried to the present by what the others have reported since."""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.quantities import Draws
from bayesepi.models.autoregression.panel import Panel, trailing_gap
from bayesepi.models.learned import updating
from bayesepi.models.learned.experience import TOGETHER, Changes
from bayesepi.models.learned.features import State, to_root
from bayesepi.models.learned.updating import Source

# A region that has been silent for longer is taken to have kept its level until then.
_LONGEST_LAG = 30
# One region's wild week says no more of the others than this many of its scales would.
_WILDEST = 3


def caught_up(
    panel: Panel, states: State, week: int, p: Draws, source: Source
) -> tuple[State, Array]:
    """The state at a week, and by region the scale of the error in its last root.

    Each missed week is the model's forecast of it, moved by the shock that the n regions which
    did report imply: ρ Σ z / (1 + (n − 1) ρ), for deviates z with the correlation ρ.
    """
    known = ~np.isnan(panel.counts[:, : week + 1])
    lags = trailing_gap(known)
    first = max(week - min(int(lags.max()), _LONGEST_LAG), 0)
    state, variance = State(*(part[[first]] for part in states)), np.zeros(lags.size)
    chances, coefficients = p["calendar_chance"][0], p["coefficient"][:, 0].mean(axis=0)
    for at in range(first + 1, week + 1):
        dates, now = panel.dates[[at - 1]], state.roots[0, :, -1]
        learnt = updating.averaged(updating.by_calendar(state, dates, source, chances), chances)
        correction = updating.design(state, dates, learnt.median)[0, :, 0] @ coefficients
        median, below, above = (part[0, :, 0] for part in learnt)
        expected, record = Changes(median + correction, below, above), state.record[0]

        reported = to_root(panel.filled[:, at])
        deviates = expected.standardised((reported - now) / record).clip(-_WILDEST, _WILDEST)
        deviates = deviates[known[:, at] & known[:, at - 1]]
        gain = TOGETHER / (1 + (deviates.size - 1) * TOGETHER)
        carried = now + record * expected.at(np.full(lags.size, gain * deviates.sum()))

        is_missed = lags > week - at
        unexplained = 1 - gain * deviates.size * TOGETHER
        variance += is_missed * unexplained * record**2 * below * above
        roots = np.where(is_missed, np.maximum(carried, to_root(np.zeros(1))), reported)
        state = state.after(roots[None, :, None])._replace(fresh=states.fresh[[at]])
    return state, np.sqrt(variance)
