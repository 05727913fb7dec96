"""Wang et al.'s two waves, and the automaton as their scripts run it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from bayesepi import models
from bayesepi.counts.dataset import cumulative_counts
from bayesepi.frozen import Frozen


def as_run(**settings: Any) -> models.CASUIR:
    """One Euler step a day, S/N held at 1, and the undiagnosed placed as the cases so far."""
    return models.CASUIR(map="germany", seeding="cases", depletion=False, **settings)


def totals_on(counts: xr.Dataset, date: Any) -> xr.DataArray:
    """Each county's cumulative cases."""
    return cumulative_counts(counts)["cases"].sel(date=date, drop=True)


@dataclass(frozen=True)
class Wave:
    """The days after `start` that the paper fits, and the parameters that it runs them with."""

    key: str
    start: str
    days: int
    parameters: Mapping[str, float]

    def cut(self, counts: xr.Dataset) -> xr.Dataset:
        """The counts up to the last of those days."""
        return counts.sel(date=slice(None, pd.Timestamp(self.start) + pd.Timedelta(days=self.days)))

    def simulate(self, counts: xr.Dataset, until: Any, **changes: float) -> xr.Dataset:
        """The mean field, from the counts' map on the start."""
        parameters = {**self.parameters, **changes, "cases": totals_on(counts, self.start)}
        return as_run().simulate(parameters, pd.date_range(self.start, until))


MARCH = Wave(
    "march",
    "2020-02-25",
    32,
    Frozen({"infection": 0.293, "diagnosis": 0.129, "undiagnosed": 700, "transfer": 0.08}),
)
SEPTEMBER = Wave(
    "september",
    "2020-09-08",
    29,
    Frozen({"infection": 0.21, "diagnosis": 0.167, "undiagnosed": 7426, "transfer": 0.09}),
)
