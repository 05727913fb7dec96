"""Checking and tidying what a user gives a compartmental model."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import xarray as xr

from bayesepi.counts.dataset import as_date
from bayesepi.errors import InputError, unknown_name
from bayesepi.models.compartments.declaration import Setting, setting_of
from bayesepi.models.frozen import Frozen
from bayesepi.models.priors import NORMAL_SCALES, Prior

CONSTANT, WALK = "constant", "random-walk"


def tidy_transmission(given: Any) -> str | tuple[str, ...]:
    """One of the two words, or ISO dates in order."""
    if isinstance(given, str) and not given[:1].isdigit():
        if given not in (CONSTANT, WALK):
            raise unknown_name("transmission", given, (CONSTANT, WALK, "YYYY-MM-DD"))
        return given
    listed = [part.strip() for part in given.split(",")] if isinstance(given, str) else given
    dates = [
        as_date(own, "--transmission")
        for own in (listed if isinstance(listed, Iterable) else [listed])
    ]
    return tuple(sorted({f"{date:%Y-%m-%d}" for date in dates if date is not None})) or CONSTANT


def by_region(what: str, given: Any) -> float | Frozen[float] | None:
    """One positive number, or one for each region."""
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


def in_place_of(default: Setting, name: str, given: Any, *, share: bool = False) -> Setting:
    """A user's setting. A range takes the default's family, and so stays within its bounds."""
    family = default.family if isinstance(default, Prior) else "LogNormal"
    family = "LogitNormal" if share or family == "Beta" else family
    setting = setting_of(name, given, family if family in NORMAL_SCALES else "LogNormal")
    if family in ("LogNormal", "LogitNormal") and (isinstance(default, Prior) or default >= 0):
        ends = setting.distribution.support() if isinstance(setting, Prior) else (setting, setting)
        most = 1 if family == "LogitNormal" else math.inf
        if ends[0] < 0 or ends[1] > most:
            allowed = "lies between 0 and 1" if most == 1 else "cannot be negative"
            raise InputError(f"{name} {allowed}, but is given as {setting}.")
    return setting
