"""One region's counts as models see them: a count for each reporting window."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import COVERS, period_of, region_names
from bayesepi.counts.late.lateness import lateness_of
from bayesepi.counts.periods import Period

# A fall above this multiple of the 7 counts before the previous report corrects only that report.
_SPIKE = 2
# The window before tells as much of an unreported one as so many cases would.
_LEANING = 10
# The latest windows whose mean says how sparse the counts are.
_RECENT = 28


@dataclass(frozen=True)
class Series:
    """Reporting windows from `start` to `end` inclusive, in days from `origin`, and their counts.

    The first figure of a cumulative series has no known start. It is the `baseline`, dated
    `baseline_day`, and is not a window.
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
    # Where reports come late: the three rows of a `Lateness`, by day.
    late: Array | None = None

    @property
    def lateness(self) -> Array:
        """Over (row, window): the share that is reported, its doubt and its noise."""
        if self.late is None:
            return np.tile([[1.0], [0.0], [0.0]], self.end.size)
        return np.asarray(self.late[:, self.end])

    @property
    def completed(self) -> Array:
        """A rough guess at each window's final count. A small share leans on the window before."""
        if self.late is None:
            return self.count
        share, periods = self.lateness[0], self.periods
        final = self.count / share
        # Half a case more, so that a zero can be leaned on. Sparse counts would pile those up.
        extra = min(0.5, self.count[-_RECENT:].mean() / 2 + 0.001) if self.count.size else 0
        for at in np.flatnonzero(share[1:] < 1) + 1:
            before = (final[at - 1] + extra) / periods[at - 1] * periods[at]
            weight = _LEANING * (1 - share[at])
            final[at] = (self.count[at] + weight) / (share[at] + weight / before)
        return np.asarray(final)

    @property
    def unreported_count(self) -> float:
        """What `completed` adds."""
        return float(np.round((self.completed - self.count).sum()))

    @property
    def total(self) -> float:
        """Everything reported so far."""
        return self.baseline + float(self.count.sum())

    @property
    def periods(self) -> Array:
        """The length of each window, in periods."""
        return np.asarray(self.period.counted(self.end - self.start + 1))

    @property
    def first_case_day(self) -> int:
        """The start of the first window with a count, or of the first window."""
        return int(self.start[np.argmax(self.count > 0)]) if self.count.size else self.last_day

    @property
    def last_report(self) -> int:
        """The day of the last figure, or the table's last day if there is none."""
        if self.end.size:
            return int(self.end[-1])
        return self.last_day if self.baseline_day is None else self.baseline_day

    @property
    def missed(self) -> int:
        """The periods from the last figure to the table's end."""
        return int(self.period.counted(self.last_day - self.last_report))

    def ends_ahead(self, periods: int) -> Array:
        """The day of the last figure, and then those on which so many further periods end."""
        ends = self.period.ends(self.dates(self.last_report), np.arange(periods + 1))
        return np.asarray((ends - self.origin).days)

    def as_completed(self) -> "Series":
        """With `completed` as its counts."""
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
        """For so many days from day 0, whether no figure includes the day's count."""
        missing = np.ones(max(days, self.last_day + 1), dtype=bool)
        missing[: self.last_day + 1] = self.window_of_day() < 0
        if self.baseline_day is not None:
            missing[: self.baseline_day + 1] = False
        return missing[:days]

    def dates(self, days: Any) -> Any:
        """The dates of day numbers."""
        return self.origin + pd.to_timedelta(days, unit="D")


# Stands in for the counts where only the names and families of default priors are needed.
ANY_SERIES = Series("", pd.Timestamp(0), Period(1), 27, np.arange(28), np.arange(28), np.ones(28))


def origin_of(signal: xr.DataArray) -> Any:
    """Day 0: the first date of a cumulative signal, or else the first day of its first period."""
    first = signal.indexes["date"][0]
    if signal.attrs["kind"] != "cumulative":
        return period_of(signal).ends(first, -1) + pd.Timedelta(days=1)
    return first


def series_of(signal: xr.DataArray) -> list[Series]:
    """Every region's series, with corrections absorbed. A level's figures stand as they are."""
    origin, period = origin_of(signal), period_of(signal)
    days = (signal.indexes["date"] - origin).days.to_numpy().astype(np.int64)
    starts, every = np.r_[0, days[:-1] + 1], []
    late = known.by_date(signal) if (known := lateness_of(signal)) else None
    for row, region in enumerate(region_names(signal)):
        values = signal.values[row].astype(float)
        reported = ~np.isnan(values)
        end, figures = days[reported], values[reported]
        common = (region, origin, period, int(days[-1]))
        if signal.attrs["kind"] == "new" or not reported.any():
            every.append(Series(*common, starts[reported], end, absorb_corrections(figures)))
        elif signal.attrs["kind"] == "cumulative":
            rises, start = absorb_corrections(np.diff(figures, prepend=0.0)), end[:-1] + 1
            if COVERS in signal.attrs:
                start = np.maximum(start, end[1:] + 1 - int(signal.attrs[COVERS]))
            every.append(Series(*common, start, end[1:], rises[1:], rises[0], int(end[0])))
        else:
            every.append(Series(*common, starts[reported], end, figures))
        if late is not None:
            every[-1] = replace(
                every[-1], late=late[:, row, days.searchsorted(range(days[-1] + 1))]
            )
    return every


def absorb_corrections(rises: Array) -> Array:
    """Counts with no negatives, and the same total.

    A fall straight after a spike corrects an entry error, and the two reports share the rest.
    Any other fall is a revision. It hides that period's own count, for which the median of the
    three before stands in, and all reports up to it shrink in proportion. Whatever exceeds them
    comes off the reports that follow.
    """
    counts = rises.astype(float)
    whole = bool(np.all(counts == np.round(counts)))
    for index in np.flatnonzero(rises < 0):
        before, fall = counts[:index], -counts[index]
        left = before.sum() - fall
        if left <= 0:
            counts[: index + 1] = 0.0
            later = np.maximum(counts[index:], 0)
            counts[index:] += np.diff(np.maximum(np.cumsum(later) + left, 0), prepend=0.0) - later
        elif index > 1 and before[-1] >= fall > _SPIKE * before[-8:-1].max():
            counts[index - 1 : index + 1] = _shared(before[-1] - fall, np.ones(2), whole)
        else:
            counts[index] = np.median(before[1:][-3:]) if index > 1 else 0.0
            counts[: index + 1] = _shared(left, counts[: index + 1], whole)
    return counts


def _shared(total: float, weights: Array, whole: bool) -> Array:
    running = np.cumsum(weights) / weights.sum() * total
    return np.asarray(np.diff(np.round(running) if whole else running, prepend=0.0))
