"""Format numbers, dates and probabilities for the text of reports."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core.quantities import flat_draws, quantiles
from bayesepi.probability.priors import Prior

# The quantiles of a median and its 95% interval, in the order of the fields of `Figure`.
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
    """Format a count, keeping three significant figures of its excess over `floor`.

    `floor` is a part that is known exactly, such as the total so far. The result is never below it.
    """
    if math.isnan(value):
        return "–"
    if 0 < value < 10 and not float(value).is_integer():
        return f"{value:.1f}"
    digits = len(f"{abs(value - floor):.0f}")
    return f"{max(round(value, min(3 - digits, 0)), floor):,.0f}"


def day(date: Any, *, year: bool = True) -> str:
    """Format a date as "5 Feb 2020", or a missing one as `NEVER`."""
    if pd.isna(date):
        return NEVER
    stamp = pd.Timestamp(date)
    day_and_month = f"{stamp.day} {stamp:%b}"
    return f"{day_and_month} {stamp.year}" if year else day_and_month


@dataclass(frozen=True)
class Figure:
    """A median and its 95% interval, as text."""

    median: str
    low: str
    high: str

    @property
    def interval(self) -> str:
        """The interval as "low to high", or as "low or more" if it has no upper end."""
        if self.high in (NO_END, NEVER):
            beyond = "more" if self.high == NO_END else "later"
            return "" if self.low == self.high else f"{self.low} or {beyond}"
        return f"{self.low} to {self.high}"


def significant(value: float) -> str:
    """Format a parameter's value to at most three significant figures."""
    if not math.isfinite(value):
        return "–"
    if abs(value) >= 100:
        return ("-" if value < 0 else "") + rounded(abs(value))
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def figure(draws: xr.DataArray, write: Callable[[float], str]) -> Figure:
    """Return the median and 95% interval of draws, each formatted by `write`."""
    return Figure(*(write(float(value)) for value in quantiles(flat_draws(draws), LEVELS)))


def chance(probability: float) -> str:
    """Format a probability as a percentage, without ever claiming 0% or 100%."""
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"


def is_probable(probability: float) -> bool:
    """Return whether an outcome may be called probable under `RULE`.

    The test is of the whole percentage that `chance` shows, so that the two never disagree.
    """
    return bool(probability >= 0 and int(f"{probability:.0%}"[:-1]) >= _PROBABLE_PERCENT)


def prior_range(prior: Prior) -> str:
    """Format a prior's central 95% interval as "low to high"."""
    return " to ".join(map(significant, prior.distribution.interval(0.95)))
