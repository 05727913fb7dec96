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


def _far_above(logs: Array, steps_in_year: float, recent: int) -> Array:
    """Whether each step is in a finished run that is far above all other years at its worst."""
    window = 2 * round(_LEEWAY_YEARS * steps_in_year) + 1
    nearby = pd.DataFrame(logs.T).rolling(window, min_periods=1, center=True).max().to_numpy().T
    others = _other_years(nearby, steps_in_year)
    has_others = np.isfinite(others).sum(axis=0) >= _FEWEST_OTHER_YEARS
    lowest = np.fmin.reduce(others)
    second, highest = np.sort(np.where(np.isnan(others), -np.inf, others), axis=0)[-2:]
    # A run of over a year meets itself in another year, so it need pass only the second highest.
    is_high = has_others & (logs > second)
    runs, _ = ndimage.label(is_high, structure=[[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    least_gap = np.maximum(_TIMES_THE_RANGE * (highest - lowest), np.log(_LEAST_FACTOR))
    extreme = runs[is_high & (logs - highest > least_gap)]
    return np.isin(runs, np.setdiff1d(extreme, runs[:, -recent:]))


def unprecedented(counts: Array, steps_in_year: float, recent_years: float) -> Array:
    """Whether to leave each count out of a fit. Both are over (region, step).

    What has lasted into the last `recent_years` may still be going on, and stays in.
    """
    if counts.shape[1] <= _FEWEST_OTHER_YEARS * steps_in_year:
        return np.zeros(counts.shape, bool)
    logs, recent = np.log(counts + _PADDING), max(round(recent_years * steps_in_year), 1)
    high, low = (_far_above(own, steps_in_year, recent) for own in (logs, -logs))
    return np.asarray(high | low)
