"""The slow discrepancy between a curve and the counts: a random walk in the log of their ratio.

Over the data the walk is straight between a fixed number of knots, so that one compiled graph
serves series of any length. `drift_sd` is its standard deviation over a week.
"""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts.series import Series

STEPS = 6


def drift_basis(series: Series) -> Array:
    """Rows that turn `STEPS` standard normal steps into the walk on each day, at `drift_sd` 1."""
    first = series.first_case_day
    length = max(int(series.end[-1]) - first, 1) / STEPS
    days = np.arange(series.last_day + 1)
    ramps = np.clip((days - first) / length - np.arange(STEPS)[:, None], 0, 1)
    # Centring on the counts leaves the overall level to `size`, and the drift only its wiggles.
    weights = np.bincount(series.end, series.count + 1e-9, minlength=days.size)
    ramps -= np.average(ramps, axis=1, weights=weights)[:, None]
    return np.asarray(ramps * np.sqrt(length / 7))


def drift_path(
    series: Series, steps: Array, sd: Array, days: int, rng: np.random.Generator | None
) -> Array:
    """The walk over (day, draw) for `days` days. Past the last report it needs `rng` to move."""
    known = int(series.end[-1]) + 1
    past = drift_basis(series).T[:known] @ steps.T
    shape = (max(days - known, 0), sd.size)
    moves = np.zeros(shape) if rng is None else rng.standard_normal(shape) / np.sqrt(7)
    return np.asarray(sd * np.concatenate([past, past[-1] + np.cumsum(moves, axis=0)])[:days])
