"""Imputing the latest weeks of regions whose reports lag, from the regions that have reported.

A root is (a week's count + 0.5)^¼.
"""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.quantities import Draws
from bayesepi.models.autoregression.panel import Panel, trailing_gap
from bayesepi.models.learned import updating
from bayesepi.models.learned.experience import REGION_CORRELATION, TwoPieceT
from bayesepi.models.learned.features import LearnedState, to_root
from bayesepi.models.learned.updating import NetworkSettings

# A region that has been silent for longer is taken to have kept its level until then.
_LONGEST_LAG = 30
# Deviates are clipped to this, so that one region's outlier does not move all the others.
_MAX_DEVIATE = 3


def caught_up(
    panel: Panel, states: LearnedState, week: int, p: Draws, source: NetworkSettings
) -> tuple[LearnedState, Array]:
    """Return the state at `week` with lagging regions imputed, and the scale of each one's error.

    Each missed week is the model's forecast of it, moved by the conditional mean of its deviate: ρ
    Σ z / (1 + (n − 1) ρ), given the deviates z of the n regions that did report, with correlation
    ρ. The error is that of the last root, and has shape (region,).
    """
    known = ~np.isnan(panel.counts[:, : week + 1])
    lags = trailing_gap(known)
    first = max(week - min(int(lags.max()), _LONGEST_LAG), 0)
    state = LearnedState(*(part[[first]] for part in states))
    variance = np.zeros(lags.size)
    calendar_pmf = p["calendar_chance"][0]
    coefficients = p["coefficient"][:, 0].mean(axis=0)
    for at in range(first + 1, week + 1):
        dates = panel.dates[[at - 1]]
        now = state.roots[0, :, -1]
        learnt = updating.averaged(
            updating.by_calendar(state, dates, source, calendar_pmf), calendar_pmf
        )
        correction = updating.design(state, dates, learnt.median)[0, :, 0] @ coefficients
        median, below, above = (part[0, :, 0] for part in learnt)
        expected = TwoPieceT(median + correction, below, above)
        record = state.record[0]

        reported = to_root(panel.filled[:, at])
        deviates = expected.standardised((reported - now) / record).clip(
            -_MAX_DEVIATE, _MAX_DEVIATE
        )
        deviates = deviates[known[:, at] & known[:, at - 1]]
        gain = REGION_CORRELATION / (1 + (deviates.size - 1) * REGION_CORRELATION)
        imputed = now + record * expected.at(np.full(lags.size, gain * deviates.sum()))

        is_missed = lags > week - at
        unexplained = 1 - gain * deviates.size * REGION_CORRELATION
        variance += is_missed * unexplained * record**2 * below * above
        roots = np.where(is_missed, np.maximum(imputed, to_root(np.zeros(1))), reported)
        state = state.after(roots[None, :, None])._replace(fresh=states.fresh[[at]])
    return state, np.sqrt(variance)
