"""What a single model's draws imply for the counts that it was fitted to."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.quantities import Draws
from bayesepi.core.scenario import Scenario
from bayesepi.counts.series import Series
from bayesepi.probability.noise import Exact, Noise
from bayesepi.probability.parameters import Parameters
from bayesepi.probability.priors import Prior
from bayesepi.seeds import stream


class Observations(NamedTuple):
    """What the likelihood sees: each figure, its last day, and its length in periods."""

    days: Array
    figures: Array
    periods: Array


class FinalReports(NamedTuple):
    """A series' windows once all is reported: negative binomial, with means over (window, draw)."""

    series: Series
    means: Array
    dispersion: Array | float


@dataclass(frozen=True)
class Future:
    """One forecast. The seed settles whatever regions, signals and scenarios share."""

    seed: int
    scenario: Scenario | None = None

    def noise(self, region: str, signal: str, main: bool = True) -> np.random.Generator:
        """The stream of one series' own noise. A final size draws from it as the forecast does."""
        return stream(self.seed, "forecast", region, *([] if main else [signal]))


class Forecast(NamedTuple):
    """The total `so_far`, by draw or for all, and the `new` reports over (period, draw)."""

    so_far: Array
    new: Array


class Predictor(ABC):
    """Arrays are over (report, draw), and days count from the origin of the signal's series."""

    noise_model: Noise
    observes_totals: bool = False
    # Whether each report is modelled given those before it, on a scale that they set.
    conditional: bool = False
    # Whether its figures are sums of what several models describe, and so have no likelihood.
    combined: bool = False

    @abstractmethod
    def observations(self, region: str, signal: str) -> Observations:
        """The figures that were fitted."""

    @abstractmethod
    def expected_reports(self, region: str, signal: str) -> Array:
        """The mean of each of those figures."""

    @abstractmethod
    def noise(self, region: str, signal: str) -> Draws:
        """The parameters of the signal's noise."""

    def noise_of(self, signal: str) -> Noise:
        """The family of a signal's noise, where signals differ in it."""
        return self.noise_model

    @property
    def has_likelihood(self) -> bool:
        """Whether `log_likelihood` can be asked."""
        return not isinstance(self.noise_model, Exact)

    def log_likelihood(self, region: str, signal: str) -> Array:
        """That of each figure."""
        _, figures, periods = self.observations(region, signal)
        mean, noise = self.expected_reports(region, signal), self.noise(region, signal)
        logp = self.noise_of(signal).log_density(figures[:, None], mean, periods[:, None], noise)
        return np.asarray(logp)

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        """Those figures drawn afresh. Draws of a model that blew up are NaN."""
        periods = self.observations(region, signal).periods
        mean = self.expected_reports(region, signal)
        drawn = self.noise_of(signal).draw(
            rng, np.nan_to_num(mean), periods[:, None], self.noise(region, signal)
        )
        return np.where(np.isnan(mean), np.nan, drawn)

    @abstractmethod
    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        """Reports, with noise, for so many periods after the region's last report."""

    def forecast(
        self, series: Series, signal: str, periods: int, future: Future, *, main: bool = True
    ) -> Forecast:
        """`predict`, with the total that it goes on from. `main` marks the fit's first signal."""
        region = series.region
        new = self.predict(region, signal, periods, future.noise(region, signal, main), future)
        total = self.total_so_far(region, signal, series.total, future)
        return Forecast(np.asarray(total + self.still_to_come(series, signal)), new)

    def growth_rate(self, region: str) -> Array | None:
        """Draws of the daily change in log expected counts on the last date, if it has those."""
        return None

    def in_weeks(self) -> "Predictor":
        """It, to be checked on whole weeks. Days that are each forecast apart add up to no week."""
        return self

    def count_per_unit(self, region: str) -> float:
        """Return the count that an observation of 1 stands for, if a rate is fitted as counts."""
        return 1.0

    def in_own_unit(self, counts: Array, region: str) -> Array:
        """Its figures in the signal's unit. A rate may have been fitted as counts."""
        return counts

    def final_reports(self, region: str, signal: str) -> FinalReports | None:
        """What a nowcast starts from, if the model has events behind its reports."""
        return None

    def still_to_come(self, series: Series, signal: str) -> Array | float:
        """What late reports are expected to add to a region's total."""
        return series.unreported_count

    def daily(self, region: str, signal: str, days: int, future: Future | None = None) -> Array:
        """The reports expected on so many days from day 0, perhaps under a scenario."""
        raise NotImplementedError("Model.check_scenario refuses scenarios for this model.")

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        """By signal and over (draw, region): the expected reports that a scenario prevents."""
        raise NotImplementedError("Model.check_scenario refuses scenarios for this model.")

    def total_so_far(self, region: str, signal: str, total: float, future: Future) -> Array | float:
        """The reported total, or what it would be had the future's scenario held."""
        return total

    def key_quantities(self, region: str, future: Future | None) -> dict[str, Array]:
        """The first signal's final size, peak and dates: of that future's forecast, run on.

        With no future they are those of the expected counts, as a point estimate needs.
        """
        return {}

    @abstractmethod
    def priors(self, region: str) -> dict[str, Prior]:
        """The priors that the region was fitted with."""

    def fixed(self, region: str) -> dict[str, float]:
        """The parameters that the region's fit held at a number."""
        return {}

    @property
    def declared(self) -> Sequence[Parameters]:
        """The unknowns of each group of regions that was fitted as one, if they have densities."""
        return ()
