"""Past stretches unlike any other year: an outbreak, or a season that failed to come.

One such year would shift the usual season and widen every forecast. A disease whose large years
recur keeps them, since each has its like in another year.
"""

import numpy as np
import pandas as pd
from scipy import ndimage

from bayesepi.arrays import Array

_FEWEST_OTHER_YEARS = 3
# Another year counts as alike if it came as high within this share of a year, earlier or later.
_LEEWAY_YEARS = 0.08
# The gap to the nearest other year must pass so many times those years' range, and this factor.
_TIMES_THE_RANGE = 1.5
_LEAST_FACTOR = 3.0
# What has lasted into this last share of a year may still be going on, and is forecast from.
_RECENT_YEARS = 0.25
# Added to each count before its log is taken, so that chance in small counts is no outbreak.
_PADDING = 3.0


def _other_years(values: Array, steps_in_year: float) -> Array:
    """Values over (region, step) at the same time of every other year: (year, region, step)."""
    steps = values.shape[1]
    years = np.arange(1, steps / steps_in_year + 1)
    shifts = np.round(np.r_[-years, years] * steps_in_year).astype(int)
    places = np.arange(steps) + shifts[:, None]
    inside = (places >= 0) & (places < steps)
    return np.where(inside, values[:, places.clip(0, steps - 1)], np.nan).swapaxes(0, 1)


def _far_above(logs: Array, steps_in_year: float) -> Array:
    """Whether each step is in a finished run above all other years, far above them at its worst."""
    window = 2 * round(_LEEWAY_YEARS * steps_in_year) + 1
    nearby = pd.DataFrame(logs.T).rolling(window, min_periods=1, center=True).max().to_numpy().T
    others = _other_years(nearby, steps_in_year)
    highest, lowest = np.fmax.reduce(others), np.fmin.reduce(others)
    has_others = np.isfinite(others).sum(axis=0) >= _FEWEST_OTHER_YEARS
    gap = np.where(has_others, logs - highest, np.nan)
    runs, _ = ndimage.label(gap > 0, structure=[[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    extreme = runs[gap > np.maximum(_TIMES_THE_RANGE * (highest - lowest), np.log(_LEAST_FACTOR))]
    recent = runs[:, -round(_RECENT_YEARS * steps_in_year) :]
    return np.isin(runs, np.setdiff1d(extreme, recent))


def unprecedented(counts: Array, steps_in_year: float) -> Array:
    """Whether to leave each count out of the fit. Both are over (region, step)."""
    logs = np.log(counts + _PADDING)
    return np.asarray(_far_above(logs, steps_in_year) | _far_above(-logs, steps_in_year))
