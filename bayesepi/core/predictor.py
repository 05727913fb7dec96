"""The interface for posterior prediction: fitted means, replicated reports and forecasts."""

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
    """One series' reports, as the likelihood sees them. Each field has shape (report,).

    Attributes
    ----------
    days
        The last day that each report covers.
    observed
        The observed values.
    periods
        The length of each report's window, in periods of the series (such as weeks).
    """

    days: Array
    observed: Array
    periods: Array


class FinalReports(NamedTuple):
    """The distribution of a series' counts once all late reports have arrived.

    Each count is negative binomial, with `means` of shape (window, draw) and this `dispersion`.
    """

    series: Series
    means: Array
    dispersion: Array | float


@dataclass(frozen=True)
class Future:
    """The seed and any scenario of one forecast.

    Every region, signal and scenario derives its random numbers from the same seed, so that
    whatever they share, such as the future of a random walk, is drawn alike.

    Parameters
    ----------
    seed, scenario
        The forecast's seed, and its `Scenario` or None.

    Examples
    --------
    >>> future = be.families.Future(seed=1)
    >>> future.rng("walk", "north").random() == future.rng("walk", "north").random()
    True
    """

    seed: int
    scenario: Scenario | None = None

    def rng(self, *labels: str) -> np.random.Generator:
        """Return the random numbers of one part of a process, such as a region's random walk.

        Parameters
        ----------
        *labels
            The part's name. The same seed and labels always give the same numbers.
        """
        return stream(self.seed, "process", *labels)

    def noise(self, region: str, signal: str, main: bool = True) -> np.random.Generator:
        """Return the random generator for the observation noise of one series' forecast.

        A final size draws from the same generator, so that it agrees with the forecast. `main`
        marks the fit's first signal.
        """
        labels = [region] if main else [region, signal]
        return stream(self.seed, "forecast", *labels)


class Forecast(NamedTuple):
    """One series' forecast.

    Attributes
    ----------
    so_far
        The running total that the forecast continues from: one number, or one for each draw.
    new
        The new reports, shape (period, draw).
    """

    so_far: Array
    new: Array


class Predictor(ABC):
    """Turns the parameter draws of one model into fitted means, replicates and forecasts.

    A subclass sets `noise_model`, and supplies `observations`, `expected_reports`, `noise`,
    `predict` and `priors`. A model that has a `Joint` gets all of them from `JointPredictor`.

    Arrays have shape (report, draw) unless a method says otherwise, and days count from the origin
    of the signal's series.
    """

    noise_model: Noise
    observes_totals: bool = False
    # Whether each report is modelled given those before it, on a scale that they set.
    conditional: bool = False
    # Whether the reports are sums of what several models describe, and so have no likelihood.
    combined: bool = False

    @abstractmethod
    def observations(self, region: str, signal: str) -> Observations:
        """Return the reports that were fitted."""

    @abstractmethod
    def expected_reports(self, region: str, signal: str) -> Array:
        """Return the mean of each fitted report, shape (report, draw)."""

    @abstractmethod
    def noise(self, region: str, signal: str) -> Draws:
        """Return the noise's parameters by name, which broadcast against (report, draw)."""

    def noise_of(self, signal: str) -> Noise:
        """Return a signal's family of noise. Override it where signals differ in that."""
        return self.noise_model

    @property
    def has_likelihood(self) -> bool:
        """Whether the reports have a density, so that `log_likelihood` can be called."""
        return not isinstance(self.noise_model, Exact)

    def log_likelihood(self, region: str, signal: str) -> Array:
        """Return the pointwise log likelihood, shape (report, draw)."""
        _, observed, periods = self.observations(region, signal)
        mean, noise = self.expected_reports(region, signal), self.noise(region, signal)
        logp = self.noise_of(signal).log_density(observed[:, None], mean, periods[:, None], noise)
        return np.asarray(logp)

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        """Draw the fitted reports afresh from the model, shape (report, draw).

        A draw whose mean is NaN, as when a solver has diverged, gives NaN.
        """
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
        """Draw the `periods` reports after the region's last, with noise: (period, draw)."""

    def forecast(
        self, series: Series, signal: str, periods: int, future: Future, *, main: bool = True
    ) -> Forecast:
        """Return the draws of `predict`, with the running total that they continue from.

        `main` marks the fit's first signal.
        """
        region = series.region
        new = self.predict(region, signal, periods, future.noise(region, signal, main), future)
        total = self.total_so_far(region, signal, series.total, future)
        return Forecast(np.asarray(total + self.still_to_come(series, signal)), new)

    def growth_rate(self, region: str) -> Array | None:
        """Return draws of the daily change in log expected counts on the last date, or None."""
        return None

    def in_weeks(self) -> "Predictor":
        """Return the predictor to use when the fit is checked on whole weeks.

        A model that forecasts each day separately overrides this, because its days do not add up to
        a forecast of the week.
        """
        return self

    def count_per_unit(self, region: str) -> float:
        """Return the count that an observation of 1 stands for, if a rate is fitted as counts."""
        return 1.0

    def in_own_unit(self, counts: Array, region: str) -> Array:
        """Convert fitted values to the signal's unit, if a rate was fitted as counts."""
        return counts

    def final_reports(self, region: str, signal: str) -> FinalReports | None:
        """Return the prior of a nowcast, or None if the model has no events behind its reports."""
        return None

    def still_to_come(self, series: Series, signal: str) -> Array | float:
        """Return the count that late reports are expected to add to a region's total."""
        return series.unreported_count

    def daily(self, region: str, signal: str, days: int, future: Future | None = None) -> Array:
        """Return the expected reports of each day up to day `days` − 1, shape (day, draw).

        They start on the model's own first day, which may be before or after day 0, so align them
        by their end. The future's scenario applies, if it has one.
        """
        raise NotImplementedError("Model.check_scenario refuses scenarios for this model.")

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        """Return the expected reports that a scenario prevents, by signal: (draw, region).

        Each is the total up to the date `until` without the scenario, minus the total with it.
        """
        raise NotImplementedError("Model.check_scenario refuses scenarios for this model.")

    def total_so_far(self, region: str, signal: str, total: float, future: Future) -> Array | float:
        """Return the reported total, or what it would be had the future's scenario held."""
        return total

    def key_quantities(self, region: str, future: Future | None) -> dict[str, Array]:
        """Return draws of the first signal's final size, peak and key dates, by name.

        With a `future`, they come from that forecast, run on to the end of the wave. With None,
        they come from the expected counts, as a point estimate needs.
        """
        return {}

    @abstractmethod
    def priors(self, region: str) -> dict[str, Prior]:
        """Return the priors that the region was fitted with."""

    def fixed(self, region: str) -> dict[str, float]:
        """Return the parameters that were held fixed in the region's fit, with their values."""
        return {}

    @property
    def declared(self) -> Sequence[Parameters]:
        """The `Parameters` of each group of regions fitted together, if the model has them."""
        return ()
