"""Weekly totals shared out among their days, as a region's last weeks were."""

import numpy as np

from bayesepi.arrays import Array

_WEEKS, _TREND = 6, (np.arange(7) - 3) / 7
_CONCENTRATION = (2.0, 1e4)


def _tilts(totals: Array) -> Array:
    """Each week's rise from day to day, from its neighbours' totals on the first axis."""
    growth = np.gradient(np.log(totals + 3), axis=0).clip(-1.5, 1.5)
    return np.asarray(np.exp(growth[..., None] * _TREND))


def _habits(daily: Array) -> tuple[Array, float]:
    """The weekdays' shares, and the Dirichlet concentration of the scatter about them."""
    weeks = daily[daily.size % 7 :].reshape(-1, 7)
    weeks = weeks[~np.isnan(weeks).any(axis=1)][-_WEEKS:]
    if len(weeks) < 2:
        return np.ones(7), 50.0
    totals, tilts = weeks.sum(axis=1, keepdims=True), _tilts(weeks.sum(axis=1))
    level = (weeks / tilts / (totals + 30)).sum(axis=0) + 1 / (totals.mean() + 3)
    chances = level * tilts / (level * tilts).sum(axis=1, keepdims=True)
    squares = (weeks - totals * chances) ** 2 / np.maximum(totals * chances, 0.5)
    # Its variance is the multinomial's times 1 + total / concentration, near enough.
    excess = squares.sum() / (6 * (len(weeks) - 1)) * (1 + 1 / len(weeks)) - 1
    return level, float(np.clip(totals.mean() / max(excess, 1e-9), *_CONCENTRATION))


def by_day(totals: Array, past: Array, rng: np.random.Generator) -> Array:
    """Counts over (day, draw), from totals over (week, draw) whose first week is already known.

    `past` holds daily counts up to the end of some week.
    """
    level, concentration = _habits(past)
    weights = level * _tilts(totals)[1:]
    drawn = rng.gamma(concentration * weights / weights.sum(axis=-1, keepdims=True)) + 1e-300
    shared = rng.multinomial(totals[1:].astype(np.int64), drawn / drawn.sum(axis=-1, keepdims=True))
    return np.asarray(shared.swapaxes(1, 2).reshape(-1, totals.shape[1]).astype(float))
