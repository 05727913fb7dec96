"""One region's counts as models see them: a count for each reporting window."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import region_names


@dataclass(frozen=True)
class Series:
    """Reporting windows from `start` to `end` inclusive, in days from `origin`, and their counts.

    The first figure of a cumulative series has no known start. It is the `baseline`, dated
    `baseline_day`, and is not a window.
    """

    region: str
    origin: Any
    period: int
    last_day: int
    start: Array
    end: Array
    count: Array
    baseline: float = 0.0
    baseline_day: int | None = None

    @property
    def total(self) -> float:
        """Everything reported so far."""
        return self.baseline + float(self.count.sum())

    @property
    def periods(self) -> Array:
        """The length of each window, in periods."""
        return np.asarray((self.end - self.start + 1) / self.period)

    @property
    def first_case_day(self) -> int:
        """The start of the first window with a count, or of the first window."""
        return int(self.start[np.argmax(self.count > 0)])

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

    def sum_windows(self, daily: Array) -> Array:
        """Sum values over the windows. The first axis of `daily` counts days from 0."""
        covered = self.window_of_day() >= 0
        lengths = self.end - self.start + 1
        within = daily[: covered.size][covered]
        return np.asarray(np.add.reduceat(within, np.cumsum(lengths) - lengths, axis=0))

    def dates(self, days: Any) -> Any:
        """The dates of day numbers."""
        return self.origin + pd.to_timedelta(days, unit="D")


def origin_of(signal: xr.DataArray) -> Any:
    """Day 0: the first date of a cumulative signal, or the first day that new counts cover."""
    lead = signal.attrs["period"] - 1 if signal.attrs["kind"] == "new" else 0
    return pd.Timestamp(signal["date"].values[0]) - pd.Timedelta(days=int(lead))


def series_of(signal: xr.DataArray) -> list[Series]:
    """Every region's series, with corrections absorbed."""
    origin, period = origin_of(signal), int(signal.attrs["period"])
    days = (signal.indexes["date"] - origin).days.to_numpy().astype(np.int64)
    found = []
    for region, values in zip(region_names(signal), signal.values.astype(float), strict=True):
        reported = ~np.isnan(values)
        end, figures = days[reported], values[reported]
        common = (region, origin, period, int(days[-1]))
        if signal.attrs["kind"] == "new" or not reported.any():
            found.append(Series(*common, end - period + 1, end, absorb_corrections(figures)))
        else:
            rises = absorb_corrections(np.diff(figures, prepend=0.0))
            found.append(Series(*common, end[:-1] + 1, end[1:], rises[1:], rises[0], int(end[0])))
    return found


def absorb_corrections(rises: Array) -> Array:
    """Replace negative counts with zero, and take them off other reports to keep the total.

    A fall that the report just before can bear comes off that report, which undoes a slip of the
    pen. A larger one is a revision, and comes off all earlier reports in proportion. Whatever
    exceeds those comes off the reports that follow.
    """
    counts = rises.astype(float)
    whole = bool(np.all(counts == np.round(counts)))
    for index in np.flatnonzero(rises < 0):
        fall, counts[index] = -counts[index], 0.0
        earlier = counts[:index].sum()
        if index > 0 and fall <= counts[index - 1]:
            counts[index - 1] -= fall
        elif fall <= earlier:
            running = np.cumsum(counts[:index]) * (1 - fall / earlier)
            counts[:index] = np.diff(np.round(running) if whole else running, prepend=0.0)
        else:
            counts[:index] = 0.0
            later = np.maximum(counts[index:], 0)
            left = np.diff(np.maximum(np.cumsum(later) - (fall - earlier), 0), prepend=0.0)
            counts[index:] += left - later
    return counts
