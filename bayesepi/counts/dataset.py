"""The counts Dataset, which every model takes, and the basic operations on it.

The Dataset has dimensions (region, date) and one variable for each signal. A signal is one reported
quantity, such as cases or hospital beds, and holds the values as they were reported.

Each signal has two attributes. `kind` is "new" or "cumulative" for counts, and otherwise "level"
(how many there are on a date), "concentration" or "measurement". `period` is the number of days
from one report to the next, or 30 for calendar months. A date is the last day of its period. NaN is
a missing report.
"""

import hashlib
import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.options import COUNT_KINDS, KINDS
from bayesepi.counts.periods import Period, period_from
from bayesepi.counts.reading.vocabulary import (
    are_origins,
    is_secondary,
    names_meant_by,
    origin_in,
)
from bayesepi.errors import InputError, NoDatesLeft, check_known, listing

# Coordinates of counts and forecasts, which no signal may be named.
RESERVED_NAMES = ("region", "date", "population", "chain", "draw")

# The names of a signal's optional attributes.
# The outliers found in the days behind weekly sums, as JSON. See `irregular.note_on_weeks`.
IRREGULAR = "irregular"
# The share of each recent count that is reported so far, as the JSON of a `Lateness`.
DELAY = "delay"
# An older form of `DELAY`, which fits saved in format 1 hold.
REVISIONS = "revisions"
# Marks a rate or share that accompanies the main signals, and is not one of them.
BESIDE = "beside"
# Marks a rate whose values each cover several periods, and so do not add up.
OVERLAPPING = "overlapping"
# A concentration's limit of detection, as text. A value below it is 0.
LIMIT = "limit"
# The most days that one increase covers, as text, in a running total made from weekly counts.
COVERS = "covers"
# The values of a signal other than the main ones from before and after the table's dates, as JSON.
OUTSIDE = "outside"
# A line list's cases and their infectors, as JSON.
TRACING = "tracing"
# The cases after the last whole week of weekly sums, as "LAST_DATE CASES".
LATER = "later"
# The attributes that can change a fit, and so are part of the `fingerprint`.
_FINGERPRINTED = (IRREGULAR, REVISIONS, DELAY, "unit", "sizes", LIMIT, COVERS, OUTSIDE, TRACING)


def signal_array(
    values: Array, regions: Sequence[str], dates: Any, kind: str, period: int
) -> xr.DataArray:
    """Build one signal of a counts Dataset from `values` of shape (region, date)."""
    days = pd.DatetimeIndex(dates).as_unit("ns")
    coords = [("region", np.array(regions, dtype=object)), ("date", days)]
    return xr.DataArray(
        np.asarray(values, float), coords, attrs={"kind": kind, "period": int(period)}
    )


def is_counts(data: object) -> bool:
    """Whether `data` is already a counts Dataset, with sorted dates on its period's grid."""
    if not isinstance(data, xr.Dataset) or not data.data_vars:
        return False
    if not {"region", "date"} <= set(data.indexes) or data["date"].dtype.kind != "M":
        return False
    if any(name in RESERVED_NAMES for name in data.data_vars):
        return False
    regions = data.indexes["region"]
    if not (regions.is_unique and all(isinstance(region, str) for region in regions)):
        return False
    dates = data.indexes["date"]
    return all(
        signal.dims == ("region", "date")
        and signal.size > 0
        and signal.dtype.kind in "fiu"
        and signal.attrs.get("kind") in KINDS
        and "period" in signal.attrs
        and bool(np.all(dates == period_of(signal).ends(dates[0], np.arange(dates.size))))
        for signal in data.data_vars.values()
    )


def period_of(counts: xr.Dataset | xr.DataArray) -> Period:
    """The period that one report covers. All signals of a Dataset have the same one."""
    signal = counts if isinstance(counts, xr.DataArray) else next(iter(counts.data_vars.values()))
    return period_from(int(signal.attrs["period"]), signal.indexes["date"])


def region_names(data: xr.Dataset | xr.DataArray) -> list[str]:
    """The names of the regions, in order."""
    return [str(region) for region in data["region"].values]


def populations_of(counts: xr.Dataset) -> dict[str, float]:
    """The populations that the counts give, by region."""
    return dict(counts["population"].to_series()) if "population" in counts.coords else {}


def is_count(signal: xr.DataArray) -> bool:
    """Whether a signal measures events in each period: a count, or a main rate or share."""
    return signal.attrs["kind"] in COUNT_KINDS and BESIDE not in signal.attrs


def main_signals(counts: xr.Dataset) -> list[str]:
    """The names of the signals that a table is about.

    These are its signals of events (`is_count`). A table with none is about all its signals but the
    measurements, or about the measurements if it has nothing else.
    """
    signals = {str(name): signal for name, signal in counts.data_vars.items()}
    of_events = [name for name, signal in signals.items() if is_count(signal)]
    observed = [name for name, signal in signals.items() if signal.attrs["kind"] != "measurement"]
    return of_events or observed or list(signals)


def refuse_other_kinds(counts: xr.Dataset) -> None:
    """Refuse levels, concentrations and measurements, for a model that knows only new counts."""
    for name, signal in counts.data_vars.items():
        if (kind := signal.attrs["kind"]) not in COUNT_KINDS:
            raise InputError(
                f"{name} is a {kind}, and this model takes only counts of new events. Use --model "
                "renewal or a compartmental model. If it does count new events, give --kind "
                f"{shlex.quote(f'{name}=new')}."
            )


def choose_signal(counts: xr.Dataset, signal: str | None = None) -> str:
    """The name of the signal to forecast.

    `signal` may be a signal's name, its column's header or a hub's label. Without it, the choice is
    the only primary signal of cases, positives or admissions, then `cases`, then the local cases of
    a table that splits cases by origin, then the only main signal.
    """
    names = [str(name) for name in counts.data_vars]
    if signal is not None:
        with_header = [name for name in names if counts[name].attrs.get("long_name") == signal]
        candidates = (signal, *with_header, *names_meant_by(signal))
        found = next((name for name in candidates if name in names), signal)
        check_known("signal", [found], names)
        return found
    names = main_signals(counts)
    # Positives are forecast before tests, and admissions before discharges.
    primary = [name for name in names if not is_secondary(name)]
    if len(primary) == 1 and {"cases", "positive", "admissions"} & set(primary[0].split("_")):
        return primary[0]
    if "cases" in names:
        return "cases"
    if are_origins(names):
        return next(name for name in names if origin_in(name) == "local")
    if len(names) > 1:
        raise InputError(
            f"There are several signals: {listing(names)}. Choose one with --signal, which also "
            "takes the header of a rate or a percentage."
        )
    return names[0]


def select(
    counts: xr.Dataset,
    *,
    regions: Sequence[str] | None = None,
    since: Any = None,
    until: Any = None,
) -> xr.Dataset:
    """The counts of some regions and dates, with a clear error for a choice that is not there."""
    if regions:
        check_known("region", regions, region_names(counts))
        counts = counts.sel(region=list(dict.fromkeys(regions)))
    dates = counts.indexes["date"]
    chosen = counts.sel(date=slice(as_date(since, "--since"), as_date(until, "--until")))
    if chosen.sizes["date"] == 0:
        raise NoDatesLeft(
            f"No dates are left: the counts run from {dates[0]:%Y-%m-%d} to "
            f"{dates[-1]:%Y-%m-%d}. Change --since or --until."
        )
    return chosen


def as_date(value: Any, flag: str) -> Any:
    """Parse the date given for `flag`, or pass None on.

    Text must be YYYY-MM-DD, so that day and month cannot be swapped.
    """
    if value is None:
        return None
    try:
        date = pd.to_datetime(value, format="%Y-%m-%d" if isinstance(value, str) else None)
        return date.normalize()
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"{value!r} is not a date. Give {flag} as YYYY-MM-DD.") from None


def new_counts(counts: xr.Dataset) -> xr.Dataset:
    """The new counts of each signal: its increase at each report.

    After a gap in a cumulative series the rise covers the whole gap, and the first total stands
    whole on its date. A correction stays negative. Levels and the like stay as they are.

    Parameters
    ----------
    counts
        New or cumulative counts, from `read_counts` or `load_dataset`.

    Examples
    --------
    >>> be.new_counts(counts)["cases"].values[0, -3:]
    array([ 73., 109.,  89.])
    """

    def as_new(signal: xr.DataArray) -> xr.DataArray:
        values = signal.values
        if signal.attrs["kind"] not in COUNT_KINDS:
            return signal
        if signal.attrs["kind"] == "cumulative":
            previous_total = pd.DataFrame(values.T).ffill().shift().fillna(0).to_numpy().T
            values = values - previous_total
            # The first weekly total may cover only part of a week, so its new count is missing.
            partial = signal.indexes["date"] == signal.attrs.get("partial_until")
            values[:, partial] = np.nan
        return signal.copy(data=values).assign_attrs(kind="new")

    return counts.assign({name: as_new(signal) for name, signal in counts.data_vars.items()})


def cumulative_counts(counts: xr.Dataset) -> xr.Dataset:
    """The running total of what was reported, and NaN on dates with no report.

    Levels and the like have no total, and stay as they are.

    Parameters
    ----------
    counts
        New or cumulative counts, from `read_counts` or `load_dataset`.

    Examples
    --------
    >>> be.cumulative_counts(be.new_counts(counts))["cases"].values[0, -3:]
    array([566., 675., 764.])
    """

    def as_cumulative(signal: xr.DataArray) -> xr.DataArray:
        values = signal.values
        if not is_count(signal):
            return signal
        if signal.attrs["kind"] == "new":
            values = np.where(np.isnan(values), np.nan, np.nancumsum(values, axis=1))
        return signal.copy(data=values).assign_attrs(kind="cumulative")

    return counts.assign({name: as_cumulative(signal) for name, signal in counts.data_vars.items()})


def fingerprint(counts: xr.Dataset) -> str:
    """A SHA-256 of the regions, dates, values and attributes, the same on every machine."""
    digest = hashlib.sha256(repr(region_names(counts)).encode())
    digest.update(counts["date"].values.astype("datetime64[D]").astype("<i8").tobytes())
    for name in sorted(map(str, counts.data_vars)):
        signal = counts[name]
        digest.update(f"{name}/{signal.attrs['kind']}/{signal.attrs['period']}".encode())
        digest.update("".join(signal.attrs.get(key, "") for key in _FINGERPRINTED).encode())
        # NaN has many bit patterns, so a fixed number stands in for it.
        digest.update(np.nan_to_num(signal.values, nan=-0.5).astype("<f8").tobytes())
    return digest.hexdigest()


def carried_forward(values: Array) -> Array:
    """Carry the last observation forward over gaps. Shape (region, date), NaN before the first."""
    return np.asarray(pd.DataFrame(values.T).ffill().to_numpy().T)


def increments(values: Array) -> Array:
    """The change at each report since the previous report, across any gap.

    Shape (region, date). It is NaN at a region's first report, and on dates with no report.
    """
    return np.asarray(values - pd.DataFrame(values.T).ffill().shift().to_numpy().T)


def periods_covered(values: Array) -> Array:
    """The number of periods from the previous report to each report.

    Shape (region, date). It is NaN at a region's first report, and on dates with no report.
    """
    return increments(np.where(np.isnan(values), np.nan, np.arange(values.shape[1])))
