"""Simulating the bridge regression forward, four steps at a time and jointly over regions.

A level is the fourth root of a value over its region's scale.
"""

from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.quantities import Draws
from bayesepi.models.autoregression.approximation import NOISES
from bayesepi.models.autoregression.panel import trailing_gap
from bayesepi.models.autoregression.terms import to_level
from bayesepi.models.bridge import equations
from bayesepi.models.bridge.equations import MEMORY, Equations
from bayesepi.models.bridge.pair import AHEAD
from bayesepi.models.bridge.regression import noise_parts
from bayesepi.models.learned.experience import correlated_deviates

# A level is capped at this multiple of the larger of 1 and the latest level: 10,000 in counts.
_MAX_LEVEL_FACTOR = 10.0


class BridgeState(NamedTuple):
    """The state that a forecast starts from. The first axis of each array is the region.

    Attributes
    ----------
    recent, indicator_recent
        The last 2 levels of the counts, and the last `MEMORY` of the indicator.
    history
        All the indicator's levels, and NaN where they are unknown.
    scale
        The count whose level is 1.
    doubt
        The variance of the last level, in units of one step's noise: the steps that were filled in.
    revision
        The sd of the last count's log, if its reports are still coming in.
    lead
        The number of steps by which the indicator is fresher than the counts.
    """

    recent: Array
    indicator_recent: Array
    history: Array
    scale: Array
    doubt: Array
    revision: Array
    lead: int
    steps_in_year: float

    @classmethod
    def latest(cls, rows: Equations) -> "BridgeState":
        """The state at the counts' last step."""
        pair = rows.pair
        return cls(
            rows.recent[-1],
            rows.indicator_recent[-1],
            rows.history,
            pair.scale,
            trailing_gap(pair.counts_known),
            pair.panel.revision_log_sd[:, -1 - pair.unreported],
            pair.lead,
            pair.steps_in_year,
        )


def noise_scale(level: Array, scale: Array, p: Draws) -> Array:
    """Return the Student-t scale over (draw, region, ahead), at levels over (draw, region)."""
    variances = np.stack([p[name] for name in NOISES], axis=-2) ** 2
    return np.asarray(np.sqrt(noise_parts(level, scale) @ variances) * p["region_scale"][..., None])


def _noise(
    state: BridgeState, now: Array, p: Draws, rng: np.random.Generator, *, first: bool
) -> Array:
    """Draw correlated Student-t noise for four steps, over (draw, region, ahead).

    The `first` four steps also carry the uncertainty of the starting level, which may have been
    imputed or may yet be revised.
    """
    scales = noise_scale(now, state.scale, p)
    if first:
        imputation_variance = state.doubt[:, None] * scales[..., :1] ** 2
        scales = np.sqrt(
            scales**2 + imputation_variance + (state.revision * now / 4)[..., None] ** 2
        )
    shared = rng.standard_normal((len(scales), 1, AHEAD.size))
    return np.asarray(scales * correlated_deviates(shared, rng.standard_normal(scales.shape)))


def run(state: BridgeState, steps: int, p: Draws, rng: np.random.Generator | None) -> Array:
    """Simulate the counts' levels over (draw, region, step): the latest, then `steps` more.

    The parameters `p` have their draws on the first axis. With no `rng`, there is no noise.
    """
    draws = len(p["coefficient"])
    levels = np.tile(state.recent, (draws, 1, 1))
    indicator = state.indicator_recent[None]
    lowest = to_level(np.zeros(1), state.scale)
    highest = _MAX_LEVEL_FACTOR * np.maximum(state.recent[:, -1:], 1)
    ahead = equations.indicator_ahead(state.lead)
    for done in range(0, steps, AHEAD.size):
        step = np.array([state.history.shape[1] - 1 + done])
        seasonal = equations.past_years(state.history, step, ahead, state.steps_in_year)
        terms = equations.indicator_design(indicator, seasonal, state.scale)
        forecast = equations.changes_by(terms, p["indicator_coefficient"])
        indicator = np.broadcast_to(indicator, (draws, *indicator.shape[1:]))
        path = equations.indicator_path(indicator, forecast, state.lead)
        changes = equations.changes_by(equations.design(path, levels), p["coefficient"])
        now = levels[..., -1]
        noise = 0.0 if rng is None else _noise(state, now, p, rng, first=not done)
        later = np.clip(now[..., None] + changes + noise, lowest, highest)
        levels = np.concatenate([levels, later], axis=-1)
        # Whatever surprises the counts is taken to surprise the indicator alike.
        later = np.clip(indicator[..., -1:] + forecast[..., : AHEAD.size] + noise, lowest, highest)
        indicator = np.concatenate([indicator, later], axis=-1)[..., -MEMORY:]
    return levels[..., 1 : steps + 2]
