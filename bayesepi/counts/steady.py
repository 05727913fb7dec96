"""Counts as the models of long series see them: outliers replaced, and completeness known.

"Steady" counts are those in which backlogs, corrections and skipped weeks have been replaced by the
trend before them. `irregular.reported_and_cleaned` finds those outliers.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.irregular import reported_and_cleaned
from bayesepi.counts.late.lateness import completeness
from bayesepi.counts.options import COUNT_KINDS
from bayesepi.counts.series import Series, series_of

# A count with less than this share reported so far is never replaced, unless it is negative.
_MOSTLY_REPORTED = 0.6


class SteadySeries(NamedTuple):
    """One region's series with its outliers replaced. The arrays have shape (window,).

    Attributes
    ----------
    series
        The reporting windows, and their counts after the replacement.
    share
        The share of each window's final count that is reported so far.
    log_sd
        The sd of the log of that share.
    reported
        Each window's count before the replacement.
    """

    series: Series
    share: Array
    log_sd: Array
    reported: Array

    def after(self, day: int) -> "SteadySeries":
        """The windows that start after a day."""
        later = self.series.start > day
        return SteadySeries(self.series.after(day), *(values[later] for values in self[1:]))


def as_reported(series: Series) -> SteadySeries:
    """Wrap a series as a `SteadySeries`, with no count replaced."""
    share, *log_sds = series.lateness
    return SteadySeries(series, share, np.hypot(*log_sds), series.count)


def steady_series(signal: xr.DataArray) -> dict[str, SteadySeries]:
    """Each region's series, by name. Outliers are replaced by the trend only in counts."""
    if signal.attrs["kind"] not in COUNT_KINDS:
        return {series.region: as_reported(series) for series in series_of(signal)}
    reported, steady = reported_and_cleaned(signal)
    share, log_sd = completeness(signal)
    by_region = {}
    for row, series in enumerate(series_of(signal)):
        windows = row, ~np.isnan(steady[row])
        if series.late is not None:
            # A count that is still coming in is low for that reason, and is no outlier.
            steady[row] = np.where(
                (share[row] < _MOSTLY_REPORTED) & (reported[row] >= 0), reported[row], steady[row]
            )
        counts = replace(series, count=np.round(steady[windows]))
        by_region[series.region] = SteadySeries(
            counts, share[windows], log_sd[windows], reported[windows]
        )
    return by_region
