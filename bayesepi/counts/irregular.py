"""Reporting outliers (backlogs, corrections, skipped weeks), and their replacement values.

Outliers are found by fixed ratios to the neighbouring reports, and replaced by a seasonal naive
forecast with damped growth. In this file a rate is a count per period.
"""

import json
import math

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from bayesepi.arrays import Array
from bayesepi.counts.dataset import IRREGULAR, increments, periods_covered, region_names

# No rate below this is a backlog, and a zero is suspect only where this many were due.
_SMALLEST_OUTLIER = 30
# A backlog is above each of these multiples: of the highest neighbouring rate, of the mean of the
# rates before it, and of the trend.
_TIMES_HIGHEST = 2
_TIMES_MEAN = 4
_TIMES_TREND = 2.5
# The multiple of the trend while an outbreak takes off, if no later report can confirm a jump.
_TIMES_WHILE_TAKING_OFF = 6
# An outbreak can be taking off only within this many days of its first count.
_TAKE_OFF_DAYS = 84
# The bounds on the trend's growth factor from one cycle to the next.
_GROWTH_BOUNDS = (0.5, 3.0)
# The chi-squared statistic at which half of the log growth is carried on: two standard deviations.
_HALF_DAMPING_CHI_SQUARED = 4
# Added to each cycle's sum, so that the ratio of small sums stays near 1.
_PSEUDOCOUNT = 5


def _rates(signal: xr.DataArray) -> tuple[Array, Array]:
    """Each report's count per period, and the periods that it covers. Shapes (region, date)."""
    values = signal.values.astype(float)
    if signal.attrs["kind"] == "new":
        return values, np.ones(values.shape)
    periods = periods_covered(values)
    return increments(values) / periods, periods


def _trend(past: Array, cycle: int) -> float:
    """Forecast the next rate: the rate of one cycle ago, times a damped growth factor.

    A `cycle` is 7 reports for daily counts, and otherwise 1. With A and B the sums of the last
    cycle of `past` and of the one before, each plus a pseudocount,

        growth = (A / B)^(χ² / (χ² + 4)),  where χ² = (A − B)² / (A + B).

    Negative rates count as zero, and missing ones as about the mean. With under two cycles there is
    no growth, and with under one the forecast is the mean.
    """
    non_negative = np.maximum(past, 0)
    # The extra zero gives a mean even if every rate is missing.
    filled = np.nan_to_num(non_negative, nan=float(np.nanmean(np.r_[non_negative, 0])))
    if filled.size < cycle:
        return float(filled.mean()) if filled.size else 0.0
    last = filled[-cycle:].sum() + _PSEUDOCOUNT
    before = filled[-2 * cycle : -cycle].sum() + _PSEUDOCOUNT
    # A change that Poisson noise could explain is mostly not carried on.
    chi_squared = (last - before) ** 2 / (last + before)
    growth = (last / before) ** (chi_squared / (chi_squared + _HALF_DAMPING_CHI_SQUARED))
    factor = np.clip(growth, *_GROWTH_BOUNDS) if filled.size >= 2 * cycle else 1
    return float(filled[-cycle] * factor)


def _is_taking_off(past: Array, period: int) -> bool:
    """Whether an outbreak began lately and is growing fast.

    One of the last two rates must be the highest yet, and at least twice the mean of the first half
    of the rates since the first case. `period` is in days.
    """
    counts = np.trim_zeros(np.nan_to_num(past).clip(0), "f")
    if not 0 < counts.size * period <= _TAKE_OFF_DAYS:
        return False
    first_half = counts[: math.ceil(counts.size / 2)]
    return bool(counts[-2:].max() == counts.max() >= 2 * first_half.mean())


def reported_and_cleaned(signal: xr.DataArray, *, hindsight: bool = True) -> tuple[Array, Array]:
    """Return the new counts as reported, and with each outlier replaced by the trend before it.

    Both have shape (region, date). An outlier is a negative count, a backlog far above the reports
    before it, or a zero for a week or longer period after high counts. With `hindsight`, a jump
    that the next reports keep up is left as it is. Outliers are replaced in order of date, so the
    trend for a later one uses the replacements of earlier ones.
    """
    rates, periods = _rates(signal)
    reported = rates * periods
    daily = signal.attrs["period"] == 1
    regions = region_names(signal)
    dates = signal.indexes["date"].strftime("%Y-%m-%d")
    # Weekly sums carry the outliers of their days. An entry holds only if its sum is unchanged.
    for region, date, summed, steady in json.loads(signal.attrs.get(IRREGULAR, "[]")):
        if region in regions and date in dates:
            at = regions.index(region), dates.get_loc(date)
            if np.isclose(reported[at], summed):
                rates[at] = steady / periods[at]
    cycle = 7 if daily else 1
    # The number of neighbours on each side. `before` and `after` are (region, date, neighbour).
    reach = 7 if daily else 3
    padded = np.pad(np.nan_to_num(np.maximum(rates, 0)), ((0, 0), (reach, reach)))
    neighbours = sliding_window_view(padded, reach, axis=1)
    before, after = neighbours[:, : dates.size], neighbours[:, reach + 1 :]
    # A period with no report is not one of zero.
    has_report = np.pad(~np.isnan(rates), ((0, 0), (reach, 0)))
    reports_before = sliding_window_view(has_report, reach, axis=1)[:, : dates.size].sum(axis=2)
    spike = (rates >= _SMALLEST_OUTLIER) & (rates > _TIMES_HIGHEST * before.max(axis=2))
    spike &= (rates * reports_before > _TIMES_MEAN * before.sum(axis=2)) & (before > 0).any(axis=2)
    spike[:, :reach] = False
    if hindsight:
        spike &= rates > _TIMES_HIGHEST * after.max(axis=2)
    skipped = (rates == 0) & (before[..., -1] >= _SMALLEST_OUTLIER) & (not daily)
    for row, at in zip(*np.nonzero(spike | skipped | (rates < 0)), strict=True):
        past = rates[row, :at]
        expected = _trend((past if daily else past[~np.isnan(past)])[-2 * cycle :], cycle)
        if skipped[row, at] and expected < _SMALLEST_OUTLIER:
            continue
        threshold_ratio = _TIMES_TREND
        if spike[row, at] and _is_taking_off(rates[row, :at], signal.attrs["period"]):
            # A week ago says little of today, and only later reports can rule out a real jump.
            expected = max(expected, float(np.nanmax(rates[row, :at])))
            threshold_ratio = (
                _TIMES_TREND if hindsight and at + 1 < dates.size else _TIMES_WHILE_TAKING_OFF
            )
        if rates[row, at] <= 0 or rates[row, at] > threshold_ratio * expected:
            rates[row, at] = np.round(expected)
    return np.round(reported, 6), np.round(rates * periods, 6)


def note_on_weeks(daily: xr.DataArray, weekly: xr.DataArray) -> dict[str, str]:
    """The `IRREGULAR` attribute for weekly sums, which would otherwise hide daily outliers.

    Its JSON lists [region, week's last date, week's sum, that sum with the outliers replaced]. The
    result is empty if no week has an outlier.
    """
    reported, steady = reported_and_cleaned(daily, hindsight=False)
    ends = weekly.indexes["date"]
    rates, periods = _rates(weekly)
    # The extra column collects the days after the last whole week.
    excess = np.zeros((weekly.sizes["region"], ends.size + 1))
    week = ends.searchsorted(daily.indexes["date"])
    np.add.at(excess.T, week, np.nan_to_num(reported - steady).T)
    sums = rates * periods
    regions = region_names(weekly)
    entries = [
        [regions[row], f"{ends[at]:%Y-%m-%d}", sums[row, at], sums[row, at] - excess[row, at]]
        for row, at in zip(*np.nonzero(excess[:, :-1] * ~np.isnan(sums)), strict=True)
    ]
    return {IRREGULAR: json.dumps(entries)} if entries else {}
