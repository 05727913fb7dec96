"""Reporting outliers (backlogs, corrections, skipped weeks), and their replacement values."""

import json

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from bayesepi.arrays import Array
from bayesepi.counts.dataset import IRREGULAR, periods_covered, region_names, steps

_SMALLEST, _TIMES_HIGHEST, _TIMES_MEAN, _TIMES_TREND = 30, 2, 4, 2.5
_GROWTH = (0.5, 3.0)
_BY_CHANCE = 4
_YOUNG_DAYS = 84
_TIMES_WHILE_TAKING_OFF = 6


def _rates(signal: xr.DataArray) -> tuple[Array, Array]:
    """Each report's count per period, and the number of periods that it covers."""
    values = signal.values.astype(float)
    if signal.attrs["kind"] == "new":
        return values, np.ones(values.shape)
    periods = periods_covered(values)
    return steps(values) / periods, periods


def _trend(past: Array, cycle: int) -> float:
    """The count of one cycle ago, times the growth between the last two cycles."""
    known = np.nan_to_num(np.maximum(past, 0), nan=float(np.nanmean(np.r_[np.maximum(past, 0), 0])))
    if known.size < cycle:
        return float(known.mean()) if known.size else 0.0
    last, before = known[-cycle:].sum() + 5, known[-2 * cycle : -cycle].sum() + 5
    # A change that Poisson noise could explain is mostly not carried on.
    surprise = (last - before) ** 2 / (last + before)
    growth = (last / before) ** (surprise / (surprise + _BY_CHANCE))
    return float(known[-cycle] * (np.clip(growth, *_GROWTH) if known.size >= 2 * cycle else 1))


def _is_taking_off(past: Array, period: int) -> bool:
    """Whether the counts began lately, and their last reports are the highest yet by far."""
    counts = np.trim_zeros(np.nan_to_num(past).clip(0), "f")
    if not 0 < counts.size * period <= _YOUNG_DAYS:
        return False
    return bool(counts[-2:].max() == counts.max() >= 2 * counts[: -(-counts.size // 2)].mean())


def steadied(signal: xr.DataArray, *, hindsight: bool = True) -> tuple[Array, Array]:
    """New counts as reported, and with each irregular one replaced by the trend before it.

    Those are falls, backlogs far above the reports before them, and a week or more of zero after
    high counts. With `hindsight`, a jump that the next reports keep up is left as it is.
    """
    rates, periods = _rates(signal)
    reported, daily = rates * periods, signal.attrs["period"] == 1
    regions, dates = region_names(signal), signal.indexes["date"].strftime("%Y-%m-%d")
    for region, date, summed, steady in json.loads(signal.attrs.get(IRREGULAR, "[]")):
        if region in regions and date in dates:
            at = regions.index(region), dates.get_loc(date)
            if np.isclose(reported[at], summed):
                rates[at] = steady / periods[at]
    cycle, reach = (7, 7) if daily else (1, 3)
    padded = np.pad(np.nan_to_num(np.maximum(rates, 0)), ((0, 0), (reach, reach)))
    near = sliding_window_view(padded, reach, axis=1)
    before, after = near[:, : dates.size], near[:, reach + 1 :]
    # A period with no report is not one of zero.
    has_report = np.pad(~np.isnan(rates), ((0, 0), (reach, 0)))
    reports = sliding_window_view(has_report, reach, axis=1)[:, : dates.size].sum(axis=2)
    spike = (rates >= _SMALLEST) & (rates > _TIMES_HIGHEST * before.max(axis=2))
    spike &= (rates * reports > _TIMES_MEAN * before.sum(axis=2)) & (before > 0).any(axis=2)
    spike[:, :reach] = False
    if hindsight:
        spike &= rates > _TIMES_HIGHEST * after.max(axis=2)
    blank = (rates == 0) & (before[..., -1] >= _SMALLEST) & (not daily)
    for row, at in zip(*np.nonzero(spike | blank | (rates < 0)), strict=True):
        past = rates[row, :at]
        expected = _trend((past if daily else past[~np.isnan(past)])[-2 * cycle :], cycle)
        if blank[row, at] and expected < _SMALLEST:
            continue
        times = _TIMES_TREND
        if spike[row, at] and _is_taking_off(rates[row, :at], signal.attrs["period"]):
            # A week ago says little of today, and only later reports can rule out a real jump.
            expected = max(expected, float(np.nanmax(rates[row, :at])))
            times = _TIMES_TREND if hindsight and at + 1 < dates.size else _TIMES_WHILE_TAKING_OFF
        if rates[row, at] <= 0 or rates[row, at] > times * expected:
            rates[row, at] = np.round(expected)
    return np.round(reported, 6), np.round(rates * periods, 6)


def note_on_weeks(daily: xr.DataArray, weekly: xr.DataArray) -> dict[str, str]:
    """The attribute that records daily outliers, which weekly sums would hide.

    It lists [region, week, its sum, its sum without the irregular reports].
    """
    reported, steady = steadied(daily, hindsight=False)
    ends, (rises, periods) = weekly.indexes["date"], _rates(weekly)
    excess = np.zeros((weekly.sizes["region"], ends.size + 1))
    week = ends.searchsorted(daily.indexes["date"])
    np.add.at(excess.T, week, np.nan_to_num(reported - steady).T)
    sums, regions = rises * periods, region_names(weekly)
    entries = [
        [regions[row], f"{ends[at]:%Y-%m-%d}", sums[row, at], sums[row, at] - excess[row, at]]
        for row, at in zip(*np.nonzero(excess[:, :-1] * ~np.isnan(sums)), strict=True)
    ]
    return {IRREGULAR: json.dumps(entries)} if entries else {}
