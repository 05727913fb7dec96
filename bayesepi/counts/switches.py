"""Changes in reporting: daily counts that became weekly, and a last count that is incomplete.

When a daily table switches to weekly reports, its days between them are zero or blank. They are
called skipped days here, and are not evidence that there were no cases.
"""

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import cumulative_counts, is_count, period_of, region_names
from bayesepi.counts.late.lateness import comes_late
from bayesepi.counts.options import COUNT_KINDS

# Weekly reporting is a run of at least `_FEWEST_WEEKS` reports, each of `_SMALLEST_WEEKLY_COUNT`
# or more, and each after a number of empty days that is in `_EMPTY_DAYS`.
_FEWEST_WEEKS = 2
_SMALLEST_WEEKLY_COUNT = 15
_EMPTY_DAYS = range(4, 15)
# Where days are blank, and not zero, a weekly count is this many times the daily ones before it.
_TIMES_DAILY = 3
# A last count is suspect if it is below this share of the one expected, and by this many sds.
_LOW_SHARE = 0.6
_LOW_SDS = 4
# The latest periods from which the sd of log growth is estimated, and the fewest that will do.
_PAST_PERIODS = 28
_FEWEST_PAST = 5


def _increments(signal: xr.DataArray) -> Array:
    """The new counts, of shape (region, date). A total's are NaN at first, and beside a gap."""
    values = signal.values.astype(float)
    if signal.attrs["kind"] == "new":
        return values
    return np.asarray(np.diff(values, prepend=np.nan))


def _skipped_in_region(new: Array) -> Array:
    """A mask of one region's empty days that a weekly report covers, or is still to cover.

    `new` holds its daily new counts, and has the mask's shape (day,).
    """
    reported = np.flatnonzero(np.nan_to_num(new))
    skipped = np.zeros(new.size, dtype=bool)
    gap_lengths = np.diff(reported) - 1
    weekly = np.isin(gap_lengths, _EMPTY_DAYS) & (new[reported[1:]] >= _SMALLEST_WEEKLY_COUNT)
    # The first and last report of each run of weekly gaps. Shape (run, 2).
    runs = np.flatnonzero(np.diff(np.r_[False, weekly, False])).reshape(-1, 2)
    for first, last in runs[np.diff(runs)[:, 0] >= _FEWEST_WEEKS]:
        days = reported[first : last + 1]
        before = new[reported[max(first - 7, 0) : first]]
        jumped = before.size and new[days[1:3]].mean() > _TIMES_DAILY * np.median(before)
        if (np.diff(days) == 7).mean() >= 0.5 and (jumped or not np.isnan(new[days[0] + 1])):
            # The first weekly report may cover a part of a week.
            start = reported[first - 1] if first and gap_lengths[first - 1] < 7 else days[0]
            is_ongoing = days[-1] == reported[-1] and new.size - days[-1] <= 7
            skipped[start : new.size if is_ongoing else days[-1]] = True
    skipped[reported] = False
    return skipped


def skipped_days(signal: xr.DataArray) -> Array:
    """A mask of the days on which a daily table is empty because its reports became weekly.

    Shape (region, date).
    """
    new, skipped = _increments(signal), np.zeros(signal.shape, dtype=bool)
    if period_of(signal) == 1 and is_count(signal):
        for row in np.flatnonzero((np.nan_to_num(new) == 0).sum(axis=1) >= 6 * _FEWEST_WEEKS):
            skipped[row] = _skipped_in_region(new[row])
    # A running total's blanks are already covered by its next report.
    return skipped if signal.attrs["kind"] == "new" else skipped & ~np.isnan(signal.values)


def with_weekly_reports(counts: xr.Dataset) -> xr.Dataset:
    """Turn each signal with `skipped_days` into a running total that has no report on them.

    Models then take each weekly report to cover the empty days before it.
    """
    for name, signal in counts.data_vars.items():
        if (skipped := skipped_days(signal)).any():
            totals = cumulative_counts(counts[[name]])[name]
            counts = counts.assign({name: totals.copy(data=np.where(skipped, np.nan, totals))})
    return counts


def with_empty_days_zero(counts: xr.Dataset) -> xr.Dataset:
    """Set new counts to zero on the `skipped_days` that a report covers, so that weeks add up."""
    for name, signal in counts.data_vars.items():
        if signal.attrs["kind"] == "new" and (skipped := skipped_days(signal)).any():
            covered = np.logical_or.accumulate(signal.values[:, ::-1] > 0, axis=1)[:, ::-1]
            counts = counts.assign({name: signal.copy(data=np.where(skipped & covered, 0, signal))})
    return counts


def weekly_flags(signal: xr.DataArray, skipped: Array) -> str | None:
    """The command-line flags that sum by the weeks on whose last day the weekly reports come.

    `skipped` is from `skipped_days`. Returns None unless those are MMWR or ISO weeks.
    """
    ends = np.nonzero(skipped[:, :-1] & ~skipped[:, 1:])[1] + 1
    weekday = np.bincount(signal.indexes["date"].day_of_week[ends], minlength=7).argmax()
    return {5: "--weekly", 6: "--weekly --week-system iso"}.get(int(weekday))


def low_last_figures(signal: xr.DataArray) -> dict[str, str]:
    """Describe in words, by region, each last count that has fallen further than its past allows.

    The log growth is log(count[t] + 1) − log(count[t − lag] + 1), where the lag is a week for daily
    counts and otherwise one period. The last growth, less any falling trend, must be below both log
    0.6 and −4 sd. The sd is a robust estimate from the past, and at least Poisson's.

    A signal whose lateness is known is not checked. Nor is a negative count, which is a correction.
    """
    lag = 7 if period_of(signal) == 1 else 1
    if signal.attrs["kind"] not in COUNT_KINDS:
        return {}
    if comes_late(signal) or signal.sizes["date"] < 2 * lag + _FEWEST_PAST:
        return {}
    new = np.where(skipped_days(signal), np.nan, _increments(signal))[:, -_PAST_PERIODS - 2 * lag :]
    logs = np.log(np.maximum(new, 0) + 1)
    log_growth = logs[:, lag:] - logs[:, :-lag]
    found = {}
    for row in np.flatnonzero((log_growth[:, -1] < np.log(_LOW_SHARE)) & (new[:, -1] >= 0)):
        past = log_growth[row, :-1][~np.isnan(log_growth[row, :-1])]
        if past.size < _FEWEST_PAST:
            continue
        # A fall that has begun may go on, but a rise need not.
        trend = min(np.median(past[-min(lag, 3) :]), 0)
        expected = new[row, -1 - lag] * np.exp(trend)
        fall = log_growth[row, -1] - trend
        # The median absolute difference of two Normal draws is their sd divided by 1.05.
        robust_sd = 1.05 * np.median(np.abs(np.diff(past)))
        sd = max(robust_sd, np.sqrt(2 / max(expected, 1)))
        if fall < min(np.log(_LOW_SHARE), -_LOW_SDS * sd):
            found[region_names(signal)[row]] = (
                f"{new[row, -1]:,.0f}, where about {expected:,.0f} were due"
            )
    return found
