"""Imported cases, which infect others but were not infected here."""

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.reading.vocabulary import origin_in
from bayesepi.counts.series import Series

# Beyond the table, imports go on at the mean of this many of its nearest days.
_NEAREST_DAYS = 14


def is_imported(signal: object) -> bool:
    """Whether a signal's name says that it counts imported cases."""
    return origin_in(str(signal)) == "imported"


def imports_beside(counts: xr.Dataset, signal: str) -> tuple[str, ...]:
    """The name of the signal of imports that goes with `signal`, as a tuple of one or none.

    There is one only if `signal` is named as local, because plain cases may include the imports.
    """
    return tuple(map(str, filter(is_imported, counts)))[:1] if origin_in(signal) == "local" else ()


def imports_on(series: Series, days: Array) -> Array:
    """The imported cases on each of `days`, which may lie before or after the table's.

    Late counts are completed, and gaps are interpolated linearly.
    """
    daily = series.as_completed().daily()
    if not (known := np.flatnonzero(~np.isnan(daily))).size:
        return np.zeros(days.shape)
    before, after = daily[known[:_NEAREST_DAYS]].mean(), daily[known[-_NEAREST_DAYS:]].mean()
    return np.asarray(np.interp(days, known, daily[known], before, after))
