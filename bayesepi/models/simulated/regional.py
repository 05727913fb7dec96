"""Settings that may differ by region, such as dates and daily travellers, in immutable form."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import as_date
from bayesepi.errors import InputError
from bayesepi.frozen import Frozen

# By region, or under "" for any, and then by ISO date.
Daily: TypeAlias = Frozen[Frozen[float]]
_NUMBER = int | float | np.number


def tidy_dates(flag: str, given: Any) -> str | Frozen[str] | None:
    """Return a date in ISO form, or one for each region. `flag` names the setting in errors."""

    def iso(value: Any) -> str:
        if value is None or isinstance(value, _NUMBER):
            raise InputError(f"{value!r} is not a date. Give {flag} as YYYY-MM-DD.")
        return f"{as_date(value, flag):%Y-%m-%d}"

    if hasattr(given, "items"):
        return Frozen({str(region): iso(date) for region, date in given.items()})
    return None if given is None else iso(given)


def tidy_daily(what: str, given: Any) -> Daily | None:
    """Return daily values by region and ISO date. `what` names the setting in errors.

    `given` is a Series or a mapping by date, or a table with a column for each region.
    """
    if given is None:
        return None
    if isinstance(given, xr.DataArray) and "date" in given.dims and given.ndim <= 2:
        given = given.transpose("date", ...).to_pandas()
    if not hasattr(given, "items") or not len(given):
        raise InputError(f"Give {what} as people a day by date, such as a pandas Series.")
    by_region = all(hasattr(column, "items") for _, column in given.items())
    tables = given.items() if by_region else [("", given)]
    return Frozen({str(region): _by_date(what, column) for region, column in tables})


def _by_date(what: str, given: Any) -> Frozen[float]:
    """Check one region's daily values, and return them sorted by ISO date."""
    values = {}
    for key, value in given.items():
        if isinstance(key, _NUMBER):
            raise InputError(f"{what} is indexed by numbers, such as {key}. Index it by date.")
        date = f"{as_date(key, f'the dates of {what}'):%Y-%m-%d}"
        if date in values or not (isinstance(value, _NUMBER) and 0 <= value < np.inf):
            raise InputError(f"{what} has {value} on {date}. Give one number from 0 for each date.")
        values[date] = float(value)
    if not values:
        raise InputError(f"{what} has no dates. Leave it out.")
    return Frozen(dict(sorted(values.items())))


def on_dates(table: Daily | None, region: str, dates: Any, *, carried: bool) -> Array:
    """Return a region's daily values on these dates.

    A date that the table lacks has 0 or, if `carried`, the last value before it. Dates before the
    table then take its first value.
    """
    if table is None:
        return np.zeros(len(dates))
    values = of_region(table, region, "travel")
    series = pd.Series(list(values.values()), pd.DatetimeIndex(list(values)))
    filled = series.reindex(dates, method="ffill" if carried else None)
    return np.asarray(filled.fillna(series.iloc[0] if carried else 0.0).to_numpy())


def of_region(by_region: Any, region: str, what: str) -> Any:
    """Return a region's value of a setting that is one value, or a mapping by region."""
    if not isinstance(by_region, Mapping):
        return by_region
    if region in by_region or "" in by_region:
        return by_region.get(region, by_region.get(""))
    if not region and len(by_region) == 1:
        return next(iter(by_region.values()))
    advice = f"Add {region!r}." if region else "Give parameters that have a region."
    raise InputError(f"The {what} is given by region, and not for this one. {advice}")


def all_values(by_region: Any) -> set[Any]:
    """Return the distinct values of a setting that is one value, or a mapping by region."""
    return set(by_region.values()) if isinstance(by_region, Mapping) else {by_region}
