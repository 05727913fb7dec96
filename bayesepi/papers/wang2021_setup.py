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
    """Return the automaton as the authors' scripts run it.

    It takes one Euler step a day, holds S/N at 1, and places the first undiagnosed in proportion to
    the cases so far.
    """
    return models.CASUIR(map="germany", seeding="cases", depletion=False, **settings)


def totals_on(counts: xr.Dataset, date: Any) -> xr.DataArray:
    """Return each county's cumulative cases on a date."""
    return cumulative_counts(counts)["cases"].sel(date=date, drop=True)


@dataclass(frozen=True)
class Wave:
    """A wave that the paper fits: the `days` after `start`, and its published `parameters`."""

    key: str
    start: str
    days: int
    parameters: Mapping[str, float]

    def cut(self, counts: xr.Dataset) -> xr.Dataset:
        """Return the counts up to the wave's last day."""
        return counts.sel(date=slice(None, pd.Timestamp(self.start) + pd.Timedelta(days=self.days)))

    def simulate(self, counts: xr.Dataset, until: Any, **changes: float) -> xr.Dataset:
        """Run the mean-field automaton from the map of cases on `start`.

        `changes` replace published parameters.
        """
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
