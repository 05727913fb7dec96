"""Counts summed by week or over regions."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.aggregates import refuse_double_counting
from bayesepi.counts.dataset import (
    BESIDE,
    OVERLAPPING,
    is_count,
    main_signals,
    period_of,
    region_names,
    signal_array,
)
from bayesepi.counts.irregular import note_on_weeks
from bayesepi.counts.late.lateness import comes_late
from bayesepi.counts.rates import UNIT, refuse_rates, unit_of
from bayesepi.errors import DataWarning, InputError, check_known

_LAST_WEEKDAY = {"mmwr": 5, "iso": 6}
_KEPT = (UNIT, BESIDE, "long_name")
_ADDITIVE = ("new", "cumulative", "level")


def _tell_of_lost_revisions(counts: xr.Dataset, argument: str) -> None:
    if any(map(comes_late, counts.values())):
        warnings.warn(
            "These sums forget how late the table's reports come. To keep that, give "
            f"{argument} when the versioned table is read.",
            DataWarning,
            stacklevel=3,
        )


def skips_week_ends(signal: xr.DataArray, week_system: str) -> Array:
    """By region: whether under half of the weeks that have a report have one on their last day."""
    dates, reported = signal.indexes["date"], ~np.isnan(signal.values)
    to_end = (_LAST_WEEKDAY[week_system] - dates.day_of_week.to_numpy()) % 7
    week = np.arange(dates.size) + to_end
    whole = week < dates.size
    weeks = pd.DataFrame(reported.T[whole]).groupby(week[whole]).any().sum().to_numpy()
    return np.asarray((period_of(signal) == 1) & (2 * reported[:, to_end == 0].sum(axis=1) < weeks))


def to_end_of_last_week(counts: xr.Dataset, signal: str, week_system: str) -> xr.Dataset:
    """The dates run on to the week's end, if a running total has had its usual last report."""
    totals, dates = counts[signal], counts.indexes["date"]
    if totals.attrs["kind"] != "cumulative" or not skips_week_ends(totals, week_system).all():
        return counts
    to_end = (_LAST_WEEKDAY[week_system] - dates.day_of_week.to_numpy()) % 7
    reported = totals.notnull().any("region").values
    week = np.arange(dates.size) + to_end
    usual = pd.Series(to_end[reported]).groupby(week[reported]).min().median()
    if to_end[-1] > usual:
        return counts
    return counts.reindex(date=pd.date_range(dates[0], periods=week[-1] + 1).as_unit("ns"))


def _by_week(signal: xr.DataArray, ends: Array, week_system: str) -> Array:
    """Over (region, week): a daily signal in the weeks that end at those places among its dates."""
    padded = np.pad(signal.values.astype(float), ((0, 0), (6, 0)), constant_values=np.nan)
    days = padded[:, ends[:, None] + np.arange(7)]
    kind, reported = signal.attrs["kind"], ~np.isnan(days)
    if OVERLAPPING in signal.attrs:
        return np.asarray(days[..., -1])
    if kind == "new":
        return np.asarray(days.sum(axis=2))
    if kind not in _ADDITIVE:
        sums, reports = np.nansum(days, axis=2), reported.sum(axis=2)
        return np.where(reports, sums / np.maximum(reports, 1), np.nan)
    last_reported = 6 - reported[..., ::-1].argmax(axis=2)
    latest = np.take_along_axis(days, last_reported[..., None], axis=2)[..., 0]
    if kind == "level":
        return latest
    return np.where(skips_week_ends(signal, week_system)[:, None], latest, days[..., -1])


def to_weekly(counts: xr.Dataset, week_system: str = "mmwr") -> xr.Dataset:
    """Counts by whole weeks.

    A week is dated by its last day. New counts need all seven days, or the week is missing. A
    cumulative series needs only its total on the last day, or its latest in the week if it is
    seldom reported on that day. A level is the week's latest, and a concentration or measurement
    its mean. A share beside counts is left out. Weekly counts are returned as they are.

    Parameters
    ----------
    counts
        New or cumulative counts, from `read_counts` or `load_dataset`.
    week_system
        "mmwr" for Sunday to Saturday, or "iso" for Monday to Sunday.

    Examples
    --------
    >>> be.to_weekly(counts)["cases"].values
    array([[  0.,   0.,  32., 422.]])
    """
    check_known("--week-system value", [week_system], _LAST_WEEKDAY)
    period = period_of(counts)
    if period == 7:
        return counts
    if period != 1:
        raise InputError(
            f"The counts are {period.adjective}, so they cannot be summed by --weekly."
        )
    main = main_signals(counts)
    shares = [name for name, signal in counts.items() if unit_of(signal) not in (None, "rate")]
    refuse_rates(counts[[name for name in shares if name in main]], "It cannot be summed by week.")
    dates = counts.indexes["date"]
    ends = np.flatnonzero(dates.day_of_week == _LAST_WEEKDAY[week_system])
    if all(signal.attrs["kind"] == "new" for signal in counts[main].values()):
        ends = ends[ends >= 6]
    if not ends.size or ends[-1] < 6:
        raise InputError("The counts cover no whole week. Leave out --weekly.")
    _tell_of_lost_revisions(counts, "weekly=True")
    weekly = {}
    for name, signal in counts.drop_vars(shares).data_vars.items():
        kind, values = signal.attrs["kind"], _by_week(signal, ends, week_system)
        weekly[name] = signal_array(values, region_names(counts), dates[ends], kind, 7)
        if is_count(signal) and not unit_of(signal):
            weekly[name].attrs |= note_on_weeks(signal, weekly[name])
        weekly[name].attrs |= {key: signal.attrs[key] for key in _KEPT if key in signal.attrs}
        if kind == "cumulative" and ends[0] < 6:
            weekly[name].attrs["partial_until"] = f"{dates[ends[0]]:%Y-%m-%d}"
    return xr.Dataset(weekly, counts.drop_dims("date").coords, counts.attrs)


def _started(values: Array) -> Array:
    return np.asarray(np.logical_or.accumulate(~np.isnan(values), axis=1))


def report_on_different_dates(signal: xr.DataArray) -> bool:
    """Whether most dates with a report lack that of a region that reports before and after."""
    values = signal.values
    between = np.isnan(values) & _started(values) & _started(values[:, ::-1])[:, ::-1]
    reported = ~np.isnan(values).all(axis=0)
    return bool(2 * np.count_nonzero(between.any(axis=0) & reported) > reported.sum())


def sum_regions(counts: xr.Dataset, name: str) -> xr.Dataset:
    """The sum of all regions, as one region.

    A region adds nothing before its first report. After it, a date that the region misses is
    missing from the sum, unless most dates would be: then a running total or a level adds its
    latest figure. It is an error if one region is the sum of others. Concentrations, measurements
    and shares beside the counts have no sum, and are left out.

    Parameters
    ----------
    counts
        New or cumulative counts, from `read_counts` or `load_dataset`.
    name
        The name of the summed region.

    Examples
    --------
    >>> provinces = be.load_dataset("china-provinces")
    >>> be.sum_regions(provinces, "China")["cases"].values[:, -1]
    array([27415.])
    """
    if not isinstance(name, str):
        raise InputError(f"The sum of the regions needs a name, such as 'all', and not {name!r}.")
    main = counts[main_signals(counts)]
    refuse_rates(main, "It cannot be summed over regions.")
    for key, signal in main.data_vars.items():
        if signal.attrs["kind"] not in _ADDITIVE:
            raise InputError(
                f"{key} is a {signal.attrs['kind']}. It cannot be summed over regions."
            )
    refuse_double_counting(counts, region_names(counts))
    _tell_of_lost_revisions(counts, f"sum_regions={name!r}")
    summed = {}
    for key, signal in counts.data_vars.items():
        values, started = signal.values, _started(signal.values)
        if signal.attrs["kind"] not in _ADDITIVE or unit_of(signal):
            continue
        if signal.attrs["kind"] != "new" and report_on_different_dates(signal):
            latest = pd.DataFrame(values.T).ffill().to_numpy().T
            values = np.where(np.isnan(values).all(axis=0), np.nan, latest)
        total = np.where(started.any(axis=0), np.where(started, values, 0).sum(axis=0), np.nan)
        kind, period = signal.attrs["kind"], signal.attrs["period"]
        summed[key] = signal_array(total[None], [name], counts["date"].values, kind, period)
    whole = xr.Dataset(summed, attrs=counts.attrs)
    if "population" in counts.coords:
        whole = whole.assign_coords(population=("region", [counts["population"].values.sum()]))
    return whole
