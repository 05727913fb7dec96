"""The forecast hubs' baseline, which other models are measured against."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.series import Series, series_of
from bayesepi.errors import InputError
from bayesepi.models.base import Draws, checked_dates
from bayesepi.models.noise import Exact
from bayesepi.models.priors import Prior
from bayesepi.models.projector import Future, Observations, Projector
from bayesepi.models.series.base import Recurrent


@dataclass(frozen=True)
class Baseline(Recurrent):
    """The last count again, with past changes, each as likely to fall as to rise, as its noise."""

    name = "baseline"

    @property
    def title(self) -> str:
        return "baseline"

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        return [
            "The median forecast is the last count. Each period adds one of the region's past "
            "changes, with either sign, and a count below zero is taken as zero."
        ]

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The count `level` on every date."""
        if "level" not in parameters:
            raise InputError("The baseline needs level.")
        index = checked_dates(dates)
        new = (xr.DataArray(np.ones(index.size), [index]) * parameters["level"]).drop_attrs()
        run = xr.Dataset({"new": new, "cumulative": new.cumsum("date", skipna=False)})
        return run.transpose(..., "date")

    def build(self, counts: xr.Dataset, *, signal: str | None = None) -> Any:
        raise InputError("The baseline has no priors and no likelihood, so no PyMC model.")

    def projector(self, counts: xr.Dataset, sampled: xr.Dataset, positions: Any) -> Projector:
        draws = np.arange(sampled.sizes["chain"] * sampled.sizes["draw"])[positions].size
        return _Projector(counts, draws)


def rates(series: Series) -> Array:
    """Each report's count a period."""
    return np.asarray(series.count / series.periods)


class _Projector(Projector):
    errors, conditional = Exact(), True

    def __init__(self, counts: xr.Dataset, draws: int) -> None:
        self.series = {own.region: own for own in series_of(next(iter(counts.values())))}
        self.draws = draws

    def _changes(self, region: str, rows: int, rng: np.random.Generator) -> Array:
        """Every draw has its mirror image, and one pair stays put, so the median is no change."""
        changes = np.abs(np.diff(rates(self.series[region])))
        half = rng.choice(np.r_[changes, -changes], (rows, -(-self.draws // 2)))
        half[:, 0] = 0
        return np.stack([half, -half], axis=-1).reshape(rows, -1)[:, : self.draws]

    def observations(self, region: str, signal: str) -> Observations:
        own = self.series[region]
        return Observations(own.end[1:], own.count[1:], own.periods[1:])

    def expected_reports(self, region: str, signal: str) -> Array:
        own = self.series[region]
        return np.tile((rates(own)[:-1] * own.periods[1:])[:, None], self.draws)

    def noise(self, region: str, signal: str) -> Draws:
        return {}

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        mean, periods = self.expected_reports(region, signal), self.series[region].periods[1:, None]
        return np.asarray(np.maximum(mean + periods * self._changes(region, len(mean), rng), 0))

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        walk = self._changes(region, periods, rng).cumsum(axis=0)
        return np.asarray(np.maximum(rates(self.series[region])[-1] + walk, 0))

    def priors(self, region: str) -> dict[str, Prior]:
        return {}
