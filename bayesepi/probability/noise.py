"""The observation model: how reported values scatter about the expected ones.

Each family gives the same distribution in several forms: as arguments for PyMC, as random draws, as
a log likelihood, and as the derivatives that a Laplace approximation needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from bayesepi.arrays import Array, Tensor
from bayesepi.probability.algebra import NUMPY, Algebra
from bayesepi.probability.priors import Prior

# NumPy cannot draw a Poisson count far above this, and no outbreak comes near it.
_LARGEST_MEAN = 1e15
# A proportion of 1 has infinite log odds, so proportions are capped at this.
_HIGHEST_SHARE = 0.9999


def counts_from_totals(totals: Array) -> Array:
    """Turn noisy cumulative totals into non-negative counts, along the first axis.

    The counts are the increments of the running maximum. Clipping each negative increment instead
    would pile up a bias.
    """
    return np.diff(np.maximum.accumulate(np.maximum(totals, 0)), axis=0, prepend=0.0)


class Noise(ABC):
    """A family of distributions for a report, given its expected value.

    In every method, `value` is the report and `mean` its expected value over the window that it
    covers. `periods` is that window's length in reporting periods: a long window is as noisy as the
    sum of the short ones that it replaces. `p` holds the family's parameters by name, and `xp` the
    array functions. All arrays broadcast together.

    `label` is the family's name in sentences, and `whole_counts` says whether its reports are
    integers.
    """

    label: ClassVar[str]
    # The name of its distribution in PyMC.
    distribution: ClassVar[str]
    whole_counts: ClassVar[bool] = True

    def default_priors(self, typical: float) -> dict[str, Prior]:
        """Priors of the family's parameters, given the size of a typical report."""
        return {}

    def arguments(self, mean: Tensor, periods: Tensor, p: Mapping[str, Tensor]) -> dict[str, Any]:
        """The arguments of the PyMC distribution."""
        raise TypeError(f"Noise that is {self.label} has no distribution.")

    def observed(self, value: Array, p: Mapping[str, Any]) -> Array:
        """Transform reports to the scale of the PyMC distribution."""
        return value

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, mean: Array, periods: Any, p: Mapping[str, Array]
    ) -> Array:
        """Draw a random report for each mean."""

    def log_density(self, value: Array, mean: Array, periods: Any, p: Mapping[str, Array]) -> Any:
        """The log likelihood of each report."""
        raise TypeError(f"Noise that is {self.label} has no likelihood.")

    def log_kernel(
        self, value: Tensor, mean: Tensor, periods: Tensor, p: Mapping[str, Tensor], xp: Algebra
    ) -> Tensor:
        """Log likelihood of each report, without the terms that depend on no parameter."""
        raise TypeError(f"Noise that is {self.label} has no likelihood.")

    def newton_terms(
        self, value: Array, mean: Array, periods: Array, p: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        """Return each report's d log p / d log mean, and a positive curvature for Newton's method.

        The curvature is −d² log p / d (log mean)², or its expectation where that may be negative.
        """
        raise TypeError(f"Noise that is {self.label} has no derivatives.")

    def widened(self, p: Mapping[str, Tensor], variance: Tensor) -> Mapping[str, Tensor]:
        """Return the parameters with `variance` added to each period's variance / mean².

        A family with no parameter for that returns them unchanged.
        """
        return p

    def forecast(self, rng: np.random.Generator, mean: Array, p: Mapping[str, Array]) -> Array:
        """Draw non-negative reports of successive periods, which lie on the first axis.

        Where draws may be negative, later periods make up for them, so that totals are not biased.
        """
        drawn = self.draw(rng, mean, 1.0, p)
        return drawn if self.whole_counts else counts_from_totals(np.cumsum(drawn, axis=0))

    def total(
        self, rng: np.random.Generator, mean: Array, squares: Array, p: Mapping[str, Array]
    ) -> Array:
        """Draw a total of several periods, from `mean` = Σ μ[t] and `squares` = Σ μ[t]².

        It is one draw, with the mean and variance of the sum of the periods' own draws. A family
        that is not of whole counts returns the mean.
        """
        if not self.whole_counts:
            return mean
        effective_periods = np.maximum(mean**2 / np.maximum(squares, 1e-300), 1)
        return self.draw(rng, mean, effective_periods, p)


class Poisson(Noise):
    """Counts whose variance is their mean."""

    label = distribution = "Poisson"

    def arguments(self, mean: Tensor, periods: Tensor, p: Mapping[str, Tensor]) -> dict[str, Any]:
        return {"mu": mean}

    def draw(
        self, rng: np.random.Generator, mean: Array, periods: Any, p: Mapping[str, Array]
    ) -> Array:
        return rng.poisson(np.minimum(mean, _LARGEST_MEAN)).astype(float)

    def log_density(self, value: Array, mean: Array, periods: Any, p: Mapping[str, Array]) -> Any:
        return stats.poisson.logpmf(value, mean)

    def log_kernel(
        self, value: Tensor, mean: Tensor, periods: Tensor, p: Mapping[str, Tensor], xp: Algebra
    ) -> Tensor:
        return value * xp.log(mean) - mean

    def newton_terms(
        self, value: Array, mean: Array, periods: Array, p: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        return value - mean, mean


class NegativeBinomial(Noise):
    """Overdispersed counts, with variance = mean + mean² / (dispersion × periods)."""

    label = "negative binomial"
    distribution = "NegativeBinomial"

    def default_priors(self, typical: float) -> dict[str, Prior]:
        return {"dispersion": Prior.around(10, 1.5)}

    def arguments(self, mean: Tensor, periods: Tensor, p: Mapping[str, Tensor]) -> dict[str, Any]:
        return {"mu": mean, "alpha": p["dispersion"] * periods}

    def draw(
        self, rng: np.random.Generator, mean: Array, periods: Any, p: Mapping[str, Array]
    ) -> Array:
        bounded = np.minimum(mean, _LARGEST_MEAN / 1e3)
        return rng.negative_binomial(*self._n_and_p(bounded, periods, p)).astype(float)

    def log_density(self, value: Array, mean: Array, periods: Any, p: Mapping[str, Array]) -> Any:
        return stats.nbinom.logpmf(value, *self._n_and_p(mean, periods, p))

    def log_kernel(
        self, value: Tensor, mean: Tensor, periods: Tensor, p: Mapping[str, Tensor], xp: Algebra
    ) -> Tensor:
        alpha = self.arguments(mean, periods, p)["alpha"]
        log_coefficient = xp.log_gamma(value + alpha) - xp.log_gamma(alpha)
        return log_coefficient - value * xp.log(1 + alpha / mean) - alpha * xp.log(1 + mean / alpha)

    def newton_terms(
        self, value: Array, mean: Array, periods: Array, p: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        alpha = self.arguments(mean, periods, p)["alpha"]
        share = alpha / (mean + alpha)
        return (value - mean) * share, mean * share * (value + alpha) / (mean + alpha)

    def widened(self, p: Mapping[str, Tensor], variance: Tensor) -> Mapping[str, Tensor]:
        return {"dispersion": 1 / (1 / p["dispersion"] + variance)}

    def _n_and_p(self, mean: Array, periods: Any, p: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return the parameters n and p of the distribution, as NumPy and SciPy take them."""
        alpha = self.arguments(mean, periods, p)["alpha"]
        return alpha, alpha / (alpha + mean)


class Normal(Noise):
    """Gaussian errors with sd = sigma × √periods: the likelihood that least squares assumes."""

    label = "Gaussian"
    distribution = "Normal"
    whole_counts = False

    def default_priors(self, typical: float) -> dict[str, Prior]:
        return {"sigma": Prior.around(max(typical, 1) / 10, 3)}

    def arguments(self, mean: Tensor, periods: Tensor, p: Mapping[str, Tensor]) -> dict[str, Any]:
        return {"mu": mean, "sigma": p["sigma"] * periods**0.5}

    def draw(
        self, rng: np.random.Generator, mean: Array, periods: Any, p: Mapping[str, Array]
    ) -> Array:
        return np.asarray(rng.normal(*self.arguments(mean, periods, p).values()))

    def log_density(self, value: Array, mean: Array, periods: Any, p: Mapping[str, Array]) -> Any:
        return stats.norm.logpdf(value, *self.arguments(mean, periods, p).values())

    def log_kernel(
        self, value: Tensor, mean: Tensor, periods: Tensor, p: Mapping[str, Tensor], xp: Algebra
    ) -> Tensor:
        sigma = self.arguments(mean, periods, p)["sigma"]
        return -0.5 * ((value - mean) / sigma) ** 2 - xp.log(sigma)

    def newton_terms(
        self, value: Array, mean: Array, periods: Array, p: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        weight = mean / self.arguments(mean, periods, p)["sigma"] ** 2
        return (value - mean) * weight, mean * weight


def _log_odds(value: Tensor, ceiling: Array, xp: Algebra) -> Tensor:
    """log(y / (1 − y / ceiling)), which is log y where there is no ceiling."""
    return xp.log(value) - xp.log1p(-xp.minimum(value * (1 / ceiling), _HIGHEST_SHARE))


class LogNormal(Noise):
    """Errors that are Normal in the log of a value, or in the log odds of one with a `ceiling`.

    Their sd is log_sd / √periods, and `mean` is the median. A report of 0 is left-censored: the
    value was somewhere below the detection `limit`.
    """

    label = "log-normal"
    distribution = "LogNormal"
    whole_counts = False

    def default_priors(self, typical: float) -> dict[str, Prior]:
        return {"log_sd": Prior.around(0.25, 0.8)}

    def _sd(self, periods: Tensor, p: Mapping[str, Tensor]) -> Tensor:
        return p["log_sd"] / periods**0.5

    def _residuals(
        self, value: Array, mean: Tensor, periods: Tensor, p: Mapping[str, Tensor], xp: Algebra
    ) -> Tensor:
        """Standardised residual of each report, or of its detection limit if it is censored."""
        observed = _log_odds(np.where(value > 0, value, p["limit"]), p["ceiling"], NUMPY)
        return (observed - _log_odds(mean, p["ceiling"], xp)) / self._sd(periods, p)

    def arguments(self, mean: Tensor, periods: Tensor, p: Mapping[str, Tensor]) -> dict[str, Any]:
        """The arguments of a LogNormal for the odds, which are censored at `lower` and below."""
        share = (mean * (1 / p["ceiling"])).clip(0, _HIGHEST_SHARE)
        lower = np.exp(_log_odds(p["limit"], p["ceiling"], NUMPY))
        return {"mu": np.log(mean / (1 - share)), "sigma": self._sd(periods, p), "lower": lower}

    def observed(self, value: Array, p: Mapping[str, Any]) -> Array:
        """Transform reports to odds, y / (1 − y / ceiling), with a censored one at the limit's."""
        # A value that equals the limit was measured, and must not pass for a censored one.
        reports = np.where(value > 0, np.maximum(value, p["limit"] * (1 + 1e-9)), p["limit"])
        return np.asarray(np.exp(_log_odds(reports, p["ceiling"], NUMPY)))

    def draw(
        self, rng: np.random.Generator, mean: Array, periods: Any, p: Mapping[str, Array]
    ) -> Array:
        """Draw a report for each median in `mean`, with 0 for one below the detection limit.

        The log odds, log(y / (1 − y / ceiling)), are Normal about those of the median.
        """
        centre = _log_odds(np.maximum(mean, 1e-300), p["ceiling"], NUMPY)
        odds = np.exp(rng.normal(centre, self._sd(periods, p)))
        reports = odds / (1 + odds / p["ceiling"])
        return np.where(reports < p["limit"], 0.0, reports)

    def forecast(self, rng: np.random.Generator, mean: Array, p: Mapping[str, Array]) -> Array:
        """Draw reports as they would be with no limit of detection."""
        return self.draw(rng, mean, 1.0, {**p, "limit": np.zeros(1)})

    def log_density(self, value: Array, mean: Array, periods: Any, p: Mapping[str, Array]) -> Any:
        """Return each report's log density, or its log probability of censoring if it is 0.

        With z the standardised residual of the log odds, a measured y has log φ(z) − log sd +
        log(odds / y²). The last term is the log Jacobian of the log odds. A censored report has log
        Φ(z), with z taken at the detection limit.
        """
        reports = np.where(value > 0, value, p["limit"])
        log_jacobian = _log_odds(reports, p["ceiling"], NUMPY) - 2 * np.log(reports)
        constant = np.where(value > 0, log_jacobian - 0.5 * np.log(2 * np.pi), 0)
        return self.log_kernel(value, mean, periods, p, NUMPY) + constant

    def log_kernel(
        self, value: Tensor, mean: Tensor, periods: Tensor, p: Mapping[str, Tensor], xp: Algebra
    ) -> Tensor:
        residuals = self._residuals(value, mean, periods, p, xp)
        measured = -0.5 * residuals**2 - xp.log(self._sd(periods, p))
        return measured if value.all() else xp.where(value > 0, measured, xp.log_ndtr(residuals))

    def newton_terms(
        self, value: Array, mean: Array, periods: Array, p: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        """Return each report's d log p / d log mean, and its Gauss–Newton curvature.

        With z the standardised residual and c = 1 / (sd (1 − mean / ceiling)), they are c z and c²
        for a measured report. For a censored one they are −c λ and c² λ (λ + z), where λ = φ(z) /
        Φ(z).
        """
        residuals = self._residuals(value, mean, periods, p, NUMPY)
        chain_factor = (
            1 / (1 - np.minimum(mean / p["ceiling"], _HIGHEST_SHARE)) / self._sd(periods, p)
        )
        # The inverse Mills ratio φ(z) / Φ(z) is the slope of a censored report's log Φ(z).
        inverse_mills = np.exp(stats.norm.logpdf(residuals) - special.log_ndtr(residuals))
        slope = np.where(value > 0, residuals, -inverse_mills)
        curvature = np.where(value > 0, 1, inverse_mills * (inverse_mills + residuals))
        return slope * chain_factor, curvature * chain_factor**2

    def widened(self, p: Mapping[str, Tensor], variance: Tensor) -> Mapping[str, Tensor]:
        return {"log_sd": (p["log_sd"] ** 2 + variance) ** 0.5}


class Binomial(Noise):
    """A binomial proportion of a known number of `trials`, scaled to a `ceiling` of 1 or 100."""

    label = "binomial"
    distribution = "Binomial"
    whole_counts = False

    def arguments(self, mean: Tensor, periods: Tensor, p: Mapping[str, Tensor]) -> dict[str, Any]:
        return {"n": p["trials"].astype(int), "p": (mean / p["ceiling"]).clip(0, _HIGHEST_SHARE)}

    def observed(self, value: Array, p: Mapping[str, Any]) -> Array:
        return np.asarray(np.round(value / p["ceiling"] * p["trials"]))

    def draw(
        self, rng: np.random.Generator, mean: Array, periods: Any, p: Mapping[str, Array]
    ) -> Array:
        successes = rng.binomial(*self.arguments(mean, periods, p).values())
        return np.asarray(successes / p["trials"] * p["ceiling"])

    def forecast(self, rng: np.random.Generator, mean: Array, p: Mapping[str, Array]) -> Array:
        return self.draw(rng, mean, 1.0, p)

    def log_density(self, value: Array, mean: Array, periods: Any, p: Mapping[str, Array]) -> Any:
        return stats.binom.logpmf(self.observed(value, p), **self.arguments(mean, periods, p))

    def log_kernel(
        self, value: Tensor, mean: Tensor, periods: Tensor, p: Mapping[str, Tensor], xp: Algebra
    ) -> Tensor:
        successes = self.observed(value, p)
        probability = xp.minimum(mean / p["ceiling"], _HIGHEST_SHARE)
        return successes * xp.log(probability) + (p["trials"] - successes) * xp.log1p(-probability)

    def newton_terms(
        self, value: Array, mean: Array, periods: Array, p: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        trials, probability = self.arguments(mean, periods, p).values()
        slope = (self.observed(value, p) - trials * probability) / (1 - probability)
        return slope, trials * probability / (1 - probability)


class Exact(Noise):
    """No noise at all, for a simulator that makes the reports themselves. It has no likelihood."""

    label = "the simulator's own"
    whole_counts = False

    def draw(
        self, rng: np.random.Generator, mean: Array, periods: Any, p: Mapping[str, Array]
    ) -> Array:
        # Rounding takes off the floor that is added to every mean.
        return np.round(np.minimum(mean, _LARGEST_MEAN), 6)


NOISES: dict[str, Noise] = {
    "negative-binomial": NegativeBinomial(),
    "poisson": Poisson(),
    "gaussian": Normal(),
}
# The families that a stream may have. The last two need its limits, ceilings or numbers of trials.
STREAM_NOISES: dict[str, Noise] = NOISES | {"log-normal": LogNormal(), "binomial": Binomial()}
