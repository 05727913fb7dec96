"""MLSim's parameters: default priors, Yu et al.'s search boxes, and changes from day to day."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core.scenario import Scenario
from bayesepi.counts.series import Series
from bayesepi.errors import InputError, counted, unknown_name
from bayesepi.models.simulated.regional import all_values
from bayesepi.models.simulated.runner import Search
from bayesepi.probability.priors import Prior, Setting

# The ranges that all of the paper's search boxes share.
_COMMON_RANGES = {"k": (0, 5), "gamma": (0, 0.3), "delta": (0, 0.01), "k_travel": (0, 15)}
# Rough guesses, which serve only to centre the prior of i0.
_EARLY_GROWTH_RATE = 0.2
_DAILY_REPORTS_PER_LATENT = 0.05
PARAMETERS = ("beta", "k", "gamma", "delta", "i0", "sigma", "theta", "k_travel")
# The quantities that lie between 0 and 1.
SHARES = ("gamma", "delta", "sigma", "theta", "contained")
# The columns of `changes`: the parameters, the day's contacts, and how far containment holds, from
# 0 before it to 1. `queues.run` relies on this order.
_COLUMNS = (*PARAMETERS, "contacts", "contained")


def _box(budget: int, recency: float, **ranges: tuple[float, float]) -> Search:
    """Build a search with a uniform prior on each range. A range of no width is a fixed value."""
    box: dict[str, Setting] = {
        name: Prior("Uniform", lower=low, upper=high) if low < high else float(low)
        for name, (low, high) in (_COMMON_RANGES | ranges).items()
    }
    return Search(box, budget, recency)


BOXES = {
    "hubei": _box(200_000, 0, beta=(0, 0.1), sigma=(0.03, 0.24), i0=(0, 400), theta=(0, 0.1)),
    "provinces": _box(80_000, 0, beta=(0, 0.05), sigma=(0.03, 0.12), i0=(0, 0), theta=(0, 0.1)),
    "countries": _box(
        80_000, 1.5, beta=(0, 0.05), sigma=(0.03, 0.12), i0=(0, 400), theta=(0, 0.15)
    ),
}


def as_sides(priors: Mapping[str, Any]) -> dict[str, Any]:
    """Return the priors with each (low, high) range made uniform, as a side of a search box."""
    sides = dict(priors)
    for name, given in priors.items():
        if name in PARAMETERS and isinstance(given, tuple | list) and len(given) == 2:
            sides[name] = Prior("Uniform", lower=given[0], upper=given[1])
    return sides


def default_priors(contacts: float, first_latent: float) -> dict[str, Setting]:
    """Return smooth priors, which have no edge for a posterior to rest on.

    `first_latent` is the median of i0, the latent patients at the start of the warm-up.
    """
    return {
        "beta": Prior.between(0.075 / contacts, 0.9 / contacts),
        "k": Prior.between(0.03 * contacts, contacts),
        "gamma": Prior.between(0.01, 0.5, "LogitNormal"),
        "delta": Prior.between(0.0002, 0.03, "LogitNormal"),
        "i0": Prior.around(first_latent, 3),
        "sigma": Prior.between(0.005, 0.3, "LogitNormal"),
        "theta": Prior.between(0.005, 0.3, "LogitNormal"),
        "k_travel": Prior.between(0.03 * contacts, contacts),
    }


def first_latent(series: Series, warm_up_day: int) -> float:
    """Guess i0 by taking the first week with counts back to the start of the warm-up."""
    first = series.first_case_day
    daily = np.nan_to_num(series.daily()[first : first + 7]).sum() / 7
    latent = float(max(daily, 0.1)) / _DAILY_REPORTS_PER_LATENT
    return latent * math.exp(-_EARLY_GROWTH_RATE * min(first - warm_up_day, 200))


def check_values(values: Array) -> None:
    """Refuse values, over (..., parameter), that are negative, or are shares above 1."""
    for name, given in zip(PARAMETERS, np.moveaxis(values, -1, 0), strict=True):
        if (given < 0).any() or (name in SHARES and (given > 1).any()):
            allowed = "lies between 0 and 1" if name in SHARES else "cannot be negative"
            worst = given.min() if given.min() < 0 else given.max()
            raise InputError(f"{name} {allowed}, but is {worst:g}.")


def checked(scenario: Scenario) -> Scenario:
    """Return the scenario, or raise an error if MLSim cannot follow it."""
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
    """Tabulate how containment and a scenario change each day's parameters.

    The shape is (day, 2, column). A column's value on a day is value × table[day, 0] + table[day,
    1].
    """
    table = np.zeros((len(dates), 2, len(_COLUMNS)))
    table[:, 0] = 1
    table[:, 1, _COLUMNS.index("contained")] = dates >= containment
    if scenario is not None:
        during = (dates >= scenario.start) & (dates <= (scenario.end or dates[-1]))
        for name, value in scenario.set.items():
            table[during, :, _COLUMNS.index(name)] = 0, value
        for name, factor in scenario.scale.items():
            table[during, :, _COLUMNS.index("beta" if name == "transmission" else name)] *= factor
    return table


def moved(containment: Any, days: int) -> Scenario:
    """Return the scenario in which containment begins `days` later, or earlier if negative."""
    dates = all_values(containment)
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
