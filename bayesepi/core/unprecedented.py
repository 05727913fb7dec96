"""Find past stretches unlike any other year: an outbreak, or a season that failed to come.

One such year would shift the usual season and widen every forecast. A disease whose large years
recur keeps them, since each resembles another year.
"""

import numpy as np
import pandas as pd
from scipy import ndimage

from bayesepi.arrays import Array

# A step is judged only if the same time of year was seen in at least this many other years.
_FEWEST_OTHER_YEARS = 3
# Another year counts as alike if it came as high within this share of a year, earlier or later.
_LEEWAY_YEARS = 0.08
# On the log scale, the gap to the nearest other year must exceed this multiple of their range.
_TIMES_THE_RANGE = 1.5
# The counts must also differ from that year's by at least this factor.
_LEAST_FACTOR = 3.0
# Added to each count before its log is taken, so that chance in small counts is no outbreak.
_PSEUDOCOUNT = 3.0


def _other_years(values: Array, steps_in_year: float) -> Array:
    """Return the values, shape (region, step), at the same time of every other year.

    The result has shape (year, region, step), with NaN beyond the ends of the series.
    """
    steps = values.shape[1]
    years = np.arange(1, steps / steps_in_year + 1)
    shifts = np.round(np.r_[-years, years] * steps_in_year).astype(int)
    indices = np.arange(steps) + shifts[:, None]
    inside = (indices >= 0) & (indices < steps)
    return np.where(inside, values[:, indices.clip(0, steps - 1)], np.nan).swapaxes(0, 1)


def _far_above(log_counts: Array, steps_in_year: float, recent: int) -> Array:
    """Mark the runs of steps whose worst point is far above all other years: (region, step).

    A step is one reporting period. Each other year is represented by its highest value near the
    same time of year. A run is a stretch above the second highest of those values, and is marked if

        log count − highest > max(1.5 (highest − lowest), log 3)

    at any of its steps. A run that reaches into the last `recent` steps is not marked.
    """
    window = 2 * round(_LEEWAY_YEARS * steps_in_year) + 1
    nearby = (
        pd.DataFrame(log_counts.T).rolling(window, min_periods=1, center=True).max().to_numpy().T
    )
    others = _other_years(nearby, steps_in_year)
    has_others = np.isfinite(others).sum(axis=0) >= _FEWEST_OTHER_YEARS
    lowest = np.fmin.reduce(others)
    second, highest = np.sort(np.where(np.isnan(others), -np.inf, others), axis=0)[-2:]
    # A run of over a year meets itself in another year, so it need pass only the second highest.
    is_high = has_others & (log_counts > second)
    # Number the runs of high steps. The structure joins neighbours in time, but not regions.
    runs, _ = ndimage.label(is_high, structure=[[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    least_gap = np.maximum(_TIMES_THE_RANGE * (highest - lowest), np.log(_LEAST_FACTOR))
    extreme = runs[is_high & (log_counts - highest > least_gap)]
    return np.isin(runs, np.setdiff1d(extreme, runs[:, -recent:]))


def unprecedented(counts: Array, steps_in_year: float, recent_years: float) -> Array:
    """Return whether to leave each count out of a fit. Both arrays have shape (region, step).

    A stretch that has lasted into the last `recent_years` may still be going on, and stays in.
    """
    if counts.shape[1] <= _FEWEST_OTHER_YEARS * steps_in_year:
        return np.zeros(counts.shape, bool)
    log_counts, recent = np.log(counts + _PSEUDOCOUNT), max(round(recent_years * steps_in_year), 1)
    high, low = (_far_above(signed, steps_in_year, recent) for signed in (log_counts, -log_counts))
    return np.asarray(high | low)
