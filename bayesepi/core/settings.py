"""Checking and tidying what a user gives a model, and writing it as JSON."""

import json
import math
from collections.abc import Container, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.errors import InputError, unknown_name
from bayesepi.frozen import Frozen
from bayesepi.probability.priors import NORMAL_SCALES, Prior, Setting


def whole_number(place: str, value: object, least: int, most: int) -> None:
    """Refuse anything but a whole number from `least` to `most`. `place` names it in messages."""
    if isinstance(value, bool) or not (isinstance(value, Integral) and least <= int(value) <= most):
        raise InputError(f"{place} is {value!r}, but must be a whole number, {least} to {most}.")


def check_number(name: str, value: object, *, zero: bool = False) -> None:
    """Refuse anything but a finite number above zero, or from zero if `zero` is true."""
    valid = isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf
    if not valid or (value == 0 and not zero):
        raise InputError(
            f"{name} is {value!r}, but must be a number {'from' if zero else 'above'} 0."
        )


def by_region(what: str, given: Any) -> float | Frozen[float] | None:
    """Validate one positive number, or one for each region, and return it frozen."""
    if given is None:
        return None
    if isinstance(given, xr.DataArray):
        given = given.to_series() if given.ndim else given.item()
    values = dict(given.items()) if hasattr(given, "items") else {None: given}
    for region, value in values.items():
        if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < math.inf):
            where = "" if region is None else f" of {region}"
            raise InputError(f"The {what}{where} is {value!r}, but must be a number above zero.")
    return float(given) if None in values else Frozen({str(r): float(v) for r, v in values.items()})


def check_known(place: str, what: str, names: Any, known: Any) -> None:
    """Refuse any name that is not among the known ones."""
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise InputError(f"{place}: {unknown_name(what, name, known)}")


def checked_table(
    place: str, entry: object, keys: Sequence[str] | None = None, needed: Sequence[str] = ()
) -> dict[str, Any]:
    """Return `entry` as a dict, if it has only these `keys` and all the `needed` ones.

    `place` says where the user gave it, for messages. With no `keys`, any key is allowed.
    """
    if not isinstance(entry, Mapping):
        raise InputError(f"{place} must be a table of named entries, not {entry!r}.")
    check_known(place, "entry", entry if keys else (), keys)
    if missing := [key for key in needed if key not in entry]:
        raise InputError(f"{place} lacks the entry {missing[0]!r}.")
    return dict(entry)


def setting_of(place: str, given: Any, family: str = "LogNormal") -> Setting:
    """Return a prior or a fixed number from what a user gave.

    That may be a `Prior`, a number, a (low, high) range that holds 95% of a prior of this `family`,
    or a table with the key "between" or "dist". `place` names it in messages.
    """
    try:
        if isinstance(given, Prior):
            return given
        if _is_number(given):
            return float(given)
        if isinstance(given, Mapping) and "between" in given:
            table = checked_table("A range", given, ("between", "dist"))
            given, family = table["between"], str(table.get("dist", family))
        elif isinstance(given, Mapping) and "dist" in given:
            numbers = {key: value for key, value in given.items() if key != "dist"}
            return Prior(str(given["dist"]), **numbers.get("kwargs", numbers))
        if isinstance(given, list | tuple) and len(given) == 2 and all(map(_is_number, given)):
            return Prior.between(given[0], given[1], family)
    except (InputError, TypeError) as error:
        raise InputError(f"{place}: {error}") from error
    raise InputError(
        f"{place} is {given!r}. Give a number to fix it, a range such as [2, 8] that holds it with "
        "95% probability, or a prior."
    )


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def in_place_of(default: Setting, name: str, given: Any, *, share: bool = False) -> Setting:
    """Return a user's prior or fixed number for a parameter, checked against its `default`.

    A range becomes a Normal, log-normal or logit-normal prior if the default is of that family. It
    is logit-normal if the default is a Beta, or if `share` says that the parameter lies between 0
    and 1. Any other range is log-normal.
    """
    family = default.family if isinstance(default, Prior) else "LogNormal"
    family = "LogitNormal" if share or family == "Beta" else family
    setting = setting_of(name, given, family if family in NORMAL_SCALES else "LogNormal")
    if family in ("LogNormal", "LogitNormal") and (isinstance(default, Prior) or default >= 0):
        support = (
            setting.distribution.support() if isinstance(setting, Prior) else (setting, setting)
        )
        upper = 1 if family == "LogitNormal" else math.inf
        if support[0] < 0 or support[1] > upper:
            allowed = "lies between 0 and 1" if upper == 1 else "cannot be negative"
            raise InputError(f"{name} {allowed}, but is given as {setting}.")
    return setting


def checked_priors(
    given: Any,
    defaults: Mapping[str, Setting],
    title: str,
    positive: Container[str] = (),
    shares: Container[str] = (),
) -> Frozen[Setting]:
    """Validate a user's priors, ranges and fixed numbers against the model's `defaults`.

    Parameters in `positive` cannot be fixed at zero, and those in `shares` lie between 0 and 1.
    `title` names the model in messages.
    """
    if not isinstance(given, Mapping):
        raise InputError(f"priors is {given!r}. Give them by name, as {{'k': (1, 5)}}.")
    checked = {}
    for name, setting in given.items():
        if name not in defaults:
            raise unknown_name(f"parameter of the {title}", name, defaults)
        checked[name] = in_place_of(defaults[name], name, setting, share=name in shares)
        if checked[name] == 0 and name in positive:
            raise InputError(f"{name} must be above zero.")
    return Frozen(checked)


def checked_dates(dates: Any) -> Any:
    """Return the dates of a simulation as an index. Refuse any that are not dates in order."""
    try:
        index = pd.DatetimeIndex(dates, name="date")
        if (
            index.size
            and index.is_monotonic_increasing
            and np.asarray(dates).dtype.kind not in "iuf"
        ):
            return index
    except (TypeError, ValueError):
        pass
    raise InputError(
        "Give at least one date, and the dates in order, as pandas.date_range('2020-03-01', "
        "periods=60) does."
    )


def as_estimated(parameters: Any, setting: str) -> Any:
    """Return a setting of the model that these parameters were estimated with, or None.

    It is read from the estimate's `model` attribute, so it includes choices left to the counts.
    """
    described = getattr(parameters, "attrs", {}).get("model")
    return json.loads(described).get(setting) if described else None


def name_of(function: Any) -> str | None:
    """Return a function's name, which is all that a saved fit keeps of it."""
    if function is None or isinstance(function, str):
        return function
    return str(getattr(function, "__name__", type(function).__name__))


def plain(value: Any) -> Any:
    """A setting as JSON-ready data. Of a function, only its name is kept."""
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {name: plain(entry) for name, entry in value.items()}
    if isinstance(value, tuple | list):
        return [plain(entry) for entry in value]
    if isinstance(value, np.generic):
        return value.item()
    return name_of(value) if callable(value) else value
