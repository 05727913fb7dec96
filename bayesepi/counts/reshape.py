"""Counts summed by week or over regions."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.aggregates import refuse_double_counting
from bayesepi.counts.dataset import (
    BESIDE,
    LIMIT,
    OUTSIDE,
    OVERLAPPING,
    TRACING,
    carried_forward,
    main_signals,
    period_of,
    region_names,
    signal_array,
)
from bayesepi.counts.irregular import note_on_weeks
from bayesepi.counts.late.lateness import comes_late
from bayesepi.counts.outside import on_all_dates, with_outside
from bayesepi.counts.periods import Period
from bayesepi.counts.rates import UNIT, counts_people, refuse_rates, unit_of
from bayesepi.errors import DataWarning, InputError, check_known

# The day on which each system's weeks end, where Monday is 0.
_LAST_WEEKDAY = {"mmwr": 5, "iso": 6}
# The attributes that still hold after a change of period.
_KEPT_ATTRIBUTES = (UNIT, BESIDE, LIMIT, TRACING, "long_name")
# The kinds of signal that can be summed over regions.
_ADDITIVE_KINDS = ("new", "cumulative", "level")


def _warn_of_lost_lateness(counts: xr.Dataset, argument: str) -> None:
    """Warn that sums drop any estimate of lateness, which reading with `argument` would keep."""
    if any(map(comes_late, counts.values())):
        warnings.warn(
            "These sums forget how late the table's reports come. To keep that, give "
            f"{argument} when the versioned table is read.",
            DataWarning,
            stacklevel=3,
        )


def _skips_period_ends(signal: xr.DataArray, ends: Any) -> Array:
    """Whether a daily signal is seldom reported on a period's last day. Shape (region,).

    Seldom is in under half of the periods that have any report. `ends` are the periods' last dates.
    """
    reported = signal.notnull().to_pandas().T.loc[: ends[-1]]
    periods_reported = reported.groupby(ends.searchsorted(reported.index)).any().sum().to_numpy()
    on_last_day = reported[reported.index.isin(ends)].sum().to_numpy()
    return np.asarray((period_of(signal) == 1) & (2 * on_last_day < periods_reported))


def skips_week_ends(signal: xr.DataArray, week_system: str) -> Array:
    """Whether a daily signal is seldom reported on a week's last day. Shape (region,)."""
    dates = signal.indexes["date"]
    ends = dates[dates.day_of_week == _LAST_WEEKDAY[week_system]]
    return _skips_period_ends(signal, ends) if ends.size else np.zeros(len(signal), dtype=bool)


def to_end_of_last_week(counts: xr.Dataset, signal: str, week_system: str) -> xr.Dataset:
    """Extend the dates to the end of the last week, if that week's reports are all in.

    This is for a running total that is seldom reported on a week's last day, such as one published
    on working days. The week is in once the table reaches the weekday of its usual last report.
    """
    totals, dates = counts[signal], counts.indexes["date"]
    if totals.attrs["kind"] != "cumulative" or not skips_week_ends(totals, week_system).all():
        return counts
    days_to_week_end = (_LAST_WEEKDAY[week_system] - dates.day_of_week.to_numpy()) % 7
    reported = totals.notnull().any("region").values
    week_end = np.arange(dates.size) + days_to_week_end
    usual_days_to_end = (
        pd.Series(days_to_week_end[reported]).groupby(week_end[reported]).min().median()
    )
    if days_to_week_end[-1] > usual_days_to_end:
        return counts
    return counts.reindex(date=pd.date_range(dates[0], periods=week_end[-1] + 1).as_unit("ns"))


def in_periods(signal: xr.DataArray, period: Period, ends: Any) -> xr.DataArray:
    """Aggregate a signal to the periods whose last dates are `ends`. Shape (region, period).

    Daily counts and rates are summed if every day has one. A running total is that of the last
    day, or the period's latest if it is seldom reported on that day. A level is the latest, a
    rolling sum that of the last day, and any other figure the mean.
    """
    kind, by_date = signal.attrs["kind"], signal.astype(float).to_pandas().T
    starts = period.ends(ends[0], np.arange(ends.size) - 1)
    inside = by_date[(by_date.index > starts[0]) & (by_date.index <= ends[-1])]
    periods = inside.groupby(ends[ends.searchsorted(inside.index)])
    if OVERLAPPING in signal.attrs:
        values = by_date.reindex(ends).to_numpy()
    elif kind == "cumulative":
        latest, on_last_day = periods.last().reindex(ends), by_date.reindex(ends)
        values = np.where(_skips_period_ends(signal, ends), latest, on_last_day)
    elif kind == "new" and unit_of(signal) in (None, "rate") and period_of(signal) == 1:
        is_whole = periods.count().reindex(ends).to_numpy() == (ends - starts).days.values[:, None]
        values = np.where(is_whole, periods.sum().reindex(ends), np.nan)
    else:
        values = (periods.last() if kind == "level" else periods.mean()).reindex(ends).to_numpy()
    kept = {key: signal.attrs[key] for key in _KEPT_ATTRIBUTES if key in signal.attrs}
    return signal_array(values.T, region_names(signal), ends, kind, period).assign_attrs(kept)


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
    dates, last_weekday = counts.indexes["date"], _LAST_WEEKDAY[week_system]
    ends = np.flatnonzero(dates.day_of_week == last_weekday)
    if all(signal.attrs["kind"] == "new" for signal in counts[main].values()):
        ends = ends[ends >= 6]
    if not ends.size or ends[-1] < 6:
        raise InputError("The counts cover no whole week. Leave out --weekly.")
    _warn_of_lost_lateness(counts, "weekly=True")
    weekly = {}
    for name, signal in counts.drop_vars(shares).data_vars.items():
        weekly[name] = in_periods(signal, Period(7), dates[ends])
        if OUTSIDE in signal.attrs:
            whole = on_all_dates(signal)
            days = whole.indexes["date"]
            by_week = in_periods(whole, Period(7), days[days.day_of_week == last_weekday])
            weekly[name] = with_outside(weekly[name], by_week.to_pandas().T)
        if counts_people(signal):
            weekly[name].attrs |= note_on_weeks(signal, weekly[name])
        if signal.attrs["kind"] == "cumulative" and ends[0] < 6:
            weekly[name].attrs["partial_until"] = f"{dates[ends[0]]:%Y-%m-%d}"
    return xr.Dataset(weekly, counts.drop_dims("date").coords, counts.attrs)


def report_on_different_dates(signal: xr.DataArray) -> bool:
    """Whether the regions keep different calendars, so that their sum is mostly unknown.

    This is so if most dates with any report lack that of a region which reports before and after.
    """
    values = signal.values
    in_gap = np.isnan(values) & ~np.isnan(carried_forward(values))
    in_gap &= ~np.isnan(carried_forward(values[:, ::-1]))[:, ::-1]
    reported = ~np.isnan(values).all(axis=0)
    return bool(2 * np.count_nonzero(in_gap.any(axis=0) & reported) > reported.sum())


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
        if signal.attrs["kind"] not in _ADDITIVE_KINDS:
            raise InputError(
                f"{key} is a {signal.attrs['kind']}. It cannot be summed over regions."
            )
    refuse_double_counting(counts, region_names(counts))
    _warn_of_lost_lateness(counts, f"sum_regions={name!r}")
    summed = {}
    for key, signal in counts.data_vars.items():
        values = signal.values
        latest = carried_forward(values)
        started = ~np.isnan(latest)
        if signal.attrs["kind"] not in _ADDITIVE_KINDS or unit_of(signal):
            continue
        if signal.attrs["kind"] != "new" and report_on_different_dates(signal):
            values = np.where(np.isnan(values).all(axis=0), np.nan, latest)
        total = np.where(started.any(axis=0), np.where(started, values, 0).sum(axis=0), np.nan)
        kind, period = signal.attrs["kind"], signal.attrs["period"]
        summed[key] = signal_array(total[None], [name], counts["date"].values, kind, period)
        if TRACING in signal.attrs:
            summed[key].attrs[TRACING] = signal.attrs[TRACING]
    whole = xr.Dataset(summed, attrs=counts.attrs)
    if "population" in counts.coords:
        whole = whole.assign_coords(population=("region", [counts["population"].values.sum()]))
    return whole
