"""Numbers and dates in words."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core.quantities import flat_draws, quantiles
from bayesepi.probability.priors import Prior

LEVELS = (0.5, 0.025, 0.975)
# What stands for a size and for a date that are never reached.
NO_END = "no end"
NEVER = "not in sight"
_PROBABLE_PERCENT = 75
RULE = (
    f"“Probably” means a chance of {_PROBABLE_PERCENT}% or more. Where no outcome has that chance, "
    "the matter is “not clear”."
)


def rounded(value: float, *, floor: float = 0) -> str:
    """A count to three significant figures above `floor`, which is known exactly."""
    if math.isnan(value):
        return "–"
    if 0 < value < 10 and not float(value).is_integer():
        return f"{value:.1f}"
    digits = len(f"{abs(value - floor):.0f}")
    return f"{max(round(value, min(3 - digits, 0)), floor):,.0f}"


def day(date: Any, *, year: bool = True) -> str:
    """A date as 5 Feb 2020."""
    if pd.isna(date):
        return NEVER
    stamp = pd.Timestamp(date)
    return f"{stamp.day} {stamp:%b}" + f" {stamp.year}" * year


@dataclass(frozen=True)
class Figure:
    """A median and its 95% interval, as text."""

    median: str
    low: str
    high: str

    @property
    def interval(self) -> str:
        """The two ends, or the lower if there is no upper one."""
        if self.high in (NO_END, NEVER):
            beyond = "more" if self.high == NO_END else "later"
            return "" if self.low == self.high else f"{self.low} or {beyond}"
        return f"{self.low} to {self.high}"


def significant(value: float) -> str:
    """A parameter's value, to three figures at most."""
    if not math.isfinite(value):
        return "–"
    if abs(value) >= 100:
        return rounded(value)
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def figure(draws: xr.DataArray, write: Callable[[float], str]) -> Figure:
    """The median and interval of draws."""
    return Figure(*(write(float(value)) for value in quantiles(flat_draws(draws), LEVELS)))


def chance(probability: float) -> str:
    """A probability that never claims certainty."""
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"


def is_probable(probability: float) -> bool:
    """The one `RULE`. It goes by the whole percentage that `chance` shows."""
    return bool(probability >= 0 and int(f"{probability:.0%}"[:-1]) >= _PROBABLE_PERCENT)


def prior_range(prior: Prior) -> str:
    """A prior's central 95%."""
    return " to ".join(map(significant, prior.distribution.interval(0.95)))
