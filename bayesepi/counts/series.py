"""One region's counts as models see them: a count for each reporting window.

A window is the run of days that one report covers. It is usually one period, such as a day or a
week, but the increase in a running total after a gap covers the whole gap. Days are numbered from
the series' `origin`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import COVERS, period_of, region_names
from bayesepi.counts.late.lateness import lateness_of
from bayesepi.counts.periods import Period

# A negative count above this multiple of each of the 7 counts before the previous report is taken
# to correct only that report.
_SPIKE_RATIO = 2
# In `completed`, the previous window is a prior worth this many cases, if nothing is reported yet.
_PRIOR_CASES = 10
# The number of latest windows whose mean says how sparse the counts are.
_RECENT_WINDOWS = 28


@dataclass(frozen=True)
class Series:
    """One region's reporting windows, and the count in each.

    Attributes
    ----------
    origin
        The date of day 0.
    last_day
        The table's last day, which may be after this region's last report.
    start, end, count
        Each window's first day, last day (inclusive) and count. Shape (window,).
    baseline, baseline_day
        The first total of a cumulative series, and its day. It has no known start, so it is not a
        window. `baseline_day` is None if there is no such total.
    late
        The rows of `lateness` for each day from 0 to `last_day`, shape (3, day), or None if reports
        are not known to come late.
    """

    region: str
    origin: Any
    period: Period
    last_day: int
    start: Array
    end: Array
    count: Array
    baseline: float = 0.0
    baseline_day: int | None = None
    late: Array | None = None

    @property
    def lateness(self) -> Array:
        """How complete each window's count is. Shape (3, window).

        The rows are the share of the final count that is reported so far, the sd of an error in its
        log that all dates have in common, and the scale of each date's own Student-t noise in that
        log. They are 1, 0 and 0 for a count that is final.
        """
        if self.late is None:
            return np.tile([[1.0], [0.0], [0.0]], self.end.size)
        return np.asarray(self.late[:, self.end])

    @property
    def completed(self) -> Array:
        """A rough nowcast of each window's final count. Shape (window,).

        A count is Poisson with mean share × final, and the final count has a gamma prior whose mean
        is the previous window's nowcast, scaled to this window's length. The posterior mean is

            final = (count + a) / (share + a / prior_mean),  with a = 10 (1 − share).

        The first window, and any whose share is 1 or more, has count / share.
        """
        if self.late is None:
            return self.count
        share, periods = self.lateness[0], self.periods
        final = self.count / share
        # Up to half a case keeps the prior mean above zero. Sparse counts get less, because the
        # additions accumulate from window to window.
        pseudocount = (
            min(0.5, self.count[-_RECENT_WINDOWS:].mean() / 2 + 0.001) if self.count.size else 0
        )
        for at in np.flatnonzero(share[1:] < 1) + 1:
            prior_mean = (final[at - 1] + pseudocount) / periods[at - 1] * periods[at]
            prior_shape = _PRIOR_CASES * (1 - share[at])
            final[at] = (self.count[at] + prior_shape) / (share[at] + prior_shape / prior_mean)
        return np.asarray(final)

    @property
    def unreported_count(self) -> float:
        """The number of cases still to be reported, by the nowcast in `completed`."""
        return float(np.round((self.completed - self.count).sum()))

    @property
    def total(self) -> float:
        """The total reported so far, including the baseline."""
        return self.baseline + float(self.count.sum())

    @property
    def periods(self) -> Array:
        """The length of each window, in periods."""
        return np.asarray(self.period.periods_in(self.end - self.start + 1))

    @property
    def first_case_day(self) -> int:
        """The start of the first window with a count, or of the first window."""
        return int(self.start[np.argmax(self.count > 0)]) if self.count.size else self.last_day

    @property
    def last_report(self) -> int:
        """The day of the last report, or the table's last day if there is none."""
        if self.end.size:
            return int(self.end[-1])
        return self.last_day if self.baseline_day is None else self.baseline_day

    @property
    def missed(self) -> int:
        """The number of periods from the last report to the table's last day."""
        return int(self.period.periods_in(self.last_day - self.last_report))

    def ends_ahead(self, periods: int) -> Array:
        """The day of the last report, then the last day of each of the next `periods` periods."""
        ends = self.period.ends(self.dates(self.last_report), np.arange(periods + 1))
        return np.asarray((ends - self.origin).days)

    def as_completed(self) -> "Series":
        """The series with the nowcast `completed` as its counts, which are then taken as final."""
        return replace(self, count=self.completed, late=None)

    def after(self, day: int) -> "Series":
        """The windows that start after a day, with all that came before as the baseline."""
        later = self.start > day
        if later.all():
            return self
        return replace(
            self,
            start=self.start[later],
            end=self.end[later],
            count=self.count[later],
            baseline=self.baseline + float(self.count[~later].sum()),
            baseline_day=int(self.end[~later][-1]),
        )

    def totals(self) -> tuple[Array, Array]:
        """The days on which a running total is known, and those totals."""
        running = self.baseline + np.cumsum(self.count)
        if self.baseline_day is None:
            return self.end, running
        return np.r_[self.baseline_day, self.end], np.r_[self.baseline, running]

    def window_of_day(self) -> Array:
        """For each day from 0 to `last_day`, the window that holds it, or -1."""
        days = np.arange(self.last_day + 1)
        window = np.minimum(np.searchsorted(self.end, days), self.end.size - 1)
        return np.where((self.start[window] <= days) & (days <= self.end[window]), window, -1)

    def daily(self) -> Array:
        """Each window's count shared evenly among its days, and NaN on days that are in none."""
        if not self.count.size:
            return np.full(self.last_day + 1, np.nan)
        window = self.window_of_day()
        return np.where(window < 0, np.nan, (self.count / (self.end - self.start + 1))[window])

    def unreported(self, days: int) -> Array:
        """For each of the first `days` days, whether it is outside all windows and the baseline."""
        missing = np.ones(max(days, self.last_day + 1), dtype=bool)
        missing[: self.last_day + 1] = self.window_of_day() < 0
        if self.baseline_day is not None:
            missing[: self.baseline_day + 1] = False
        return missing[:days]

    def dates(self, days: Any) -> Any:
        """Convert day numbers to dates."""
        return self.origin + pd.to_timedelta(days, unit="D")


# Stands in for the counts where only the names and families of default priors are needed.
ANY_SERIES = Series("", pd.Timestamp(0), Period(1), 27, np.arange(28), np.arange(28), np.ones(28))


def origin_of(signal: xr.DataArray) -> Any:
    """The date of day 0: a cumulative signal's first date, or else its first period's first day."""
    first = signal.indexes["date"][0]
    if signal.attrs["kind"] != "cumulative":
        return period_of(signal).ends(first, -1) + pd.Timedelta(days=1)
    return first


def series_of(signal: xr.DataArray) -> list[Series]:
    """Convert a signal to a `Series` for each region, in the signal's order.

    Negative counts are removed by `absorb_corrections`. The values of a level, concentration or
    measurement are kept as they are.
    """
    origin, period = origin_of(signal), period_of(signal)
    days = (signal.indexes["date"] - origin).days.to_numpy().astype(np.int64)
    starts = np.r_[0, days[:-1] + 1]
    all_series = []
    late = lateness.by_date(signal) if (lateness := lateness_of(signal)) else None
    for row, region in enumerate(region_names(signal)):
        values = signal.values[row].astype(float)
        reported = ~np.isnan(values)
        end, observed = days[reported], values[reported]
        common = (region, origin, period, int(days[-1]))
        if signal.attrs["kind"] == "new" or not reported.any():
            all_series.append(Series(*common, starts[reported], end, absorb_corrections(observed)))
        elif signal.attrs["kind"] == "cumulative":
            increments = absorb_corrections(np.diff(observed, prepend=0.0))
            start = end[:-1] + 1
            if COVERS in signal.attrs:
                start = np.maximum(start, end[1:] + 1 - int(signal.attrs[COVERS]))
            all_series.append(
                Series(*common, start, end[1:], increments[1:], increments[0], int(end[0]))
            )
        else:
            all_series.append(Series(*common, starts[reported], end, observed))
        if late is not None:
            # Every day of a period has the lateness of the date that ends the period.
            date_of_day = days.searchsorted(range(days[-1] + 1))
            all_series[-1] = replace(all_series[-1], late=late[:, row, date_of_day])
    return all_series


def absorb_corrections(increments: Array) -> Array:
    """Remove the negative counts from a series of new counts, and keep its total.

    A negative count straight after a spike corrects an entry error, and the two reports share their
    sum equally. Any other is a revision of the past. It hides that period's own count, for which
    the median of the three before stands in, and all counts up to it shrink in proportion. A
    correction larger than all earlier counts sets them to zero, and its excess comes off the counts
    that follow. Whole numbers stay whole. Shape (report,).
    """
    counts = increments.astype(float)
    are_integers = bool(np.all(counts == np.round(counts)))
    for index in np.flatnonzero(increments < 0):
        before, correction = counts[:index], -counts[index]
        net_total = before.sum() - correction
        if net_total <= 0:
            counts[: index + 1] = 0.0
            later = np.maximum(counts[index:], 0)
            counts[index:] += (
                np.diff(np.maximum(np.cumsum(later) + net_total, 0), prepend=0.0) - later
            )
        elif index > 1 and before[-1] >= correction > _SPIKE_RATIO * before[-8:-1].max():
            counts[index - 1 : index + 1] = _apportion(
                before[-1] - correction, np.ones(2), are_integers
            )
        else:
            counts[index] = np.median(before[1:][-3:]) if index > 1 else 0.0
            counts[: index + 1] = _apportion(net_total, counts[: index + 1], are_integers)
    return counts


def _apportion(total: float, weights: Array, as_integers: bool) -> Array:
    """Divide `total` in proportion to `weights`, into whole numbers if `as_integers`.

    Rounding the running sum, and not each part, keeps the total.
    """
    running = np.cumsum(weights) / weights.sum() * total
    return np.asarray(np.diff(np.round(running) if as_integers else running, prepend=0.0))
