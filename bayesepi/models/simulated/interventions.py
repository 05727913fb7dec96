"""How containment and scenarios change MLSim's parameters from day to day."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core.scenario import Scenario
from bayesepi.errors import InputError, counted, unknown_name

PARAMETERS = ("beta", "k", "gamma", "delta", "i0", "sigma", "theta", "k_travel")
SHARES = ("gamma", "delta", "sigma", "theta", "contained")
# The day's contacts, and how far containment holds: from 0 before it to 1.
_COLUMNS = (*PARAMETERS, "contacts", "contained")


def check(scenario: Scenario) -> Scenario:
    """The scenario, if MLSim can follow it."""
    known = [name for name in _COLUMNS if name != "i0"]
    for name in (*scenario.scale, *scenario.set):
        if name not in known and (name != "transmission" or name in scenario.set):
            raise unknown_name("parameter for a scenario", name, known)
    for name, value in scenario.set.items():
        if value < 0 or (name in SHARES and value > 1):
            allowed = "from 0 to 1" if name in SHARES else "from 0"
            raise InputError(f"The scenario sets {name} to {value:g}. Give a number {allowed}.")
    if scenario.scale.get("contained", 0) > 1:
        raise InputError("Containment cannot hold more than fully. Scale k to make it stricter.")
    return scenario


def changes(dates: Any, containment: str, scenario: Scenario | None) -> Array:
    """Over (day, 2, column): what each is multiplied by, and what is then added."""
    found = np.zeros((len(dates), 2, len(_COLUMNS)))
    found[:, 0], found[:, 1, -1] = 1, dates >= containment
    if scenario is not None:
        during = (dates >= scenario.start) & (dates <= (scenario.end or dates[-1]))
        for name, value in scenario.set.items():
            found[during, :, _COLUMNS.index(name)] = 0, value
        for name, factor in scenario.scale.items():
            found[during, :, _COLUMNS.index("beta" if name == "transmission" else name)] *= factor
    return found


def moved(containment: Any, days: int) -> Scenario:
    """Containment so many days later, or earlier."""
    dates = set(containment.values()) if isinstance(containment, Mapping) else {containment}
    if len(dates) != 1 or None in dates:
        raise InputError("Containment can be moved only if all regions have one date for it.")
    if not isinstance(days, Integral) or not 0 < abs(days) < 10_000:
        raise InputError(f"Containment is moved by {days!r} days. Give a whole number, but not 0.")
    date = pd.Timestamp(dates.pop())
    first, after = sorted([date, date + pd.Timedelta(days=days)])
    return Scenario(
        first,
        end=after - pd.Timedelta(days=1),
        set={"contained": float(days < 0)},
        name=f"Containment {counted(abs(days), 'day')} {'later' if days > 0 else 'earlier'}",
    )
