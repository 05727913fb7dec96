"""What a single model's draws imply for the counts that it was fitted to."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts.series import Series
from bayesepi.models.base import Draws
from bayesepi.models.noise import Noise
from bayesepi.models.priors import Prior
from bayesepi.models.scenario import Scenario


class Observations(NamedTuple):
    """What the likelihood sees: each figure, its last day, and its length in periods."""

    days: Array
    figures: Array
    periods: Array


@dataclass(frozen=True)
class Future:
    """One forecast's course. The seed settles whatever regions, signals and scenarios share."""

    seed: int
    scenario: Scenario | None = None


class Projector(ABC):
    """Arrays are over (report, draw), and days count from the origin of the signal's series."""

    errors: Noise
    observes_totals: bool = False
    # Whether each report is modelled given those before it, on a scale that they set.
    conditional: bool = False

    @abstractmethod
    def observations(self, region: str, signal: str) -> Observations:
        """The figures that were fitted."""

    @abstractmethod
    def expected_reports(self, region: str, signal: str) -> Array:
        """The mean of each of those figures."""

    @abstractmethod
    def noise(self, region: str, signal: str) -> Draws:
        """The parameters of `errors`."""

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        """Those figures drawn afresh. Draws of a model that blew up are NaN."""
        periods, mean = (
            self.observations(region, signal).periods,
            self.expected_reports(region, signal),
        )
        drawn = self.errors.draw(
            rng, np.nan_to_num(mean), periods[:, None], self.noise(region, signal)
        )
        return np.where(np.isnan(mean), np.nan, drawn)

    @abstractmethod
    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        """Reports, with noise, for so many periods after the region's last report."""

    def daily(self, region: str, signal: str, days: int, future: Future | None = None) -> Array:
        """The reports expected on so many days from day 0, perhaps under a scenario."""
        raise NotImplementedError("Model.check_scenario refuses scenarios for this model.")

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        """By signal and over (draw, region): the expected reports that a scenario prevents."""
        raise NotImplementedError("Model.check_scenario refuses scenarios for this model.")

    def total_so_far(self, region: str, signal: str, total: float, future: Future) -> Array | float:
        """The reported total, or what it would be had the future's scenario held."""
        return total

    def key_quantities(self, region: str, rng: np.random.Generator | None) -> dict[str, Array]:
        """The first signal's final size, peak and dates. With `rng`, the size carries noise."""
        return {}

    @abstractmethod
    def priors(self, region: str) -> dict[str, Prior]:
        """The priors that the region was fitted with."""


class DailyProjector(Projector):
    """The reports of a mechanism, which are sums of its `daily` counts."""

    # The counts a period that are expected anywhere, so that no report is impossible.
    floor: float

    @abstractmethod
    def series(self, region: str, signal: str) -> Series:
        """The windows that were fitted."""

    def observations(self, region: str, signal: str) -> Observations:
        series = self.series(region, signal)
        return Observations(series.end, series.count, series.periods)

    def expected_reports(self, region: str, signal: str) -> Array:
        series = self.series(region, signal)
        daily = self.daily(region, signal, series.last_day + 1)
        if not series.count.size:
            return daily[:0]
        return np.asarray(series.sum_windows(daily) + self.floor * series.periods[:, None])

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        series = self.series(region, signal)
        first = series.last_report + 1
        daily = self.daily(region, signal, first + periods * series.period, future)
        mean = daily[first:].reshape(periods, series.period, -1).sum(axis=1) + self.floor
        return self.errors.forecast(rng, mean, self.noise(region, signal))

    def total_so_far(self, region: str, signal: str, total: float, future: Future) -> Array | float:
        series = self.series(region, signal)
        changed = future.scenario and future.scenario.start <= series.dates(series.last_report)
        if not changed:
            return total
        without, under = (
            self.daily(region, signal, series.last_day + 1, own)[: series.last_report + 1].sum(0)
            + self.floor
            for own in (Future(future.seed), future)
        )
        return np.asarray(np.round(series.baseline + series.count.sum() * under / without))
