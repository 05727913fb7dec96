"""Gamma delays whose mean or spread has a prior, and so is estimated."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from scipy import stats

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays
from bayesepi.core.settings import in_place_of, plain
from bayesepi.counts.options import fitted_draws
from bayesepi.errors import InputError
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Prior, Setting, median_of

# The prior of the coefficient of variation, where only a mean is given.
_USUAL_CV = Prior.around(0.75, 0.25)
# The bounds on the lag at which a pmf is truncated.
_LONGEST_DAYS = 120
_FEWEST_DAYS = 3
# The standard Normal's 95% quantile.
_UPPER_SCORE = 1.65
# The number of terms in the series for the incomplete gamma function.
_SERIES_TERMS = 12
# Three-point Gauss–Legendre quadrature on [−1, 1].
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


@dataclass(frozen=True)
class EstimatedGamma:
    """A gamma with a `mean` in days, and either an `sd` or a coefficient of variation, `cv`."""

    mean: Setting
    sd: Setting | None = None
    cv: Setting | None = None

    @property
    def settings(self) -> dict[str, Setting]:
        """The gamma's two parameters by name, each a prior or a fixed number."""
        parts = {"mean": self.mean, "sd": self.sd, "cv": self.cv}
        return {name: setting for name, setting in parts.items() if setting is not None}

    def to_dict(self) -> Any:
        """The delay as JSON-ready data."""
        return plain(self.settings)

    def _mean_and_sd(self, p: Values) -> tuple[Tensor, Tensor]:
        return p["mean"], p["sd"] if self.cv is None else p["cv"] * p["mean"]

    @cached_property
    def longest(self) -> int:
        """The lag at which the pmf is truncated, in days.

        It is the gamma's 99% quantile, with each parameter at its prior's 95% quantile.
        """
        upper = {
            name: setting.at_score(_UPPER_SCORE)[0] if isinstance(setting, Prior) else setting
            for name, setting in self.settings.items()
        }
        mean, sd = self._mean_and_sd(upper)
        days = stats.gamma.ppf(0.99, (mean / sd) ** 2, scale=sd**2 / mean)
        return int(np.clip(np.ceil(days), _FEWEST_DAYS, _LONGEST_DAYS))

    def pmf(self, p: Values, xp: Algebra) -> Tensor:
        """Return the pmf of 0, 1, 2… days, shape (…, lag), from two parameters of (…, 1)."""
        return gamma_pmf(*self._mean_and_sd(p), self.longest, xp)


# A delay that is either estimated, or fixed and held as the tuple that `delays.checked` returns.
UncertainDelay: TypeAlias = EstimatedGamma | tuple[float, ...]


def _gamma(name: str, parts: Mapping[str, Any]) -> UncertainDelay:
    """The gamma with these parameters: a fixed one, unless some have priors or ranges."""
    # Only this prior's family matters: it makes a range log-normal, and refuses negative values.
    positive = Prior.around(1, 1)
    settings = {key: in_place_of(positive, f"{name} {key}", part) for key, part in parts.items()}
    if len(settings) == 1:
        settings["cv"] = _USUAL_CV
    gamma = EstimatedGamma(**settings)
    medians = gamma._mean_and_sd({key: median_of(setting) for key, setting in settings.items()})
    # An estimated delay is checked too, at its priors' medians.
    fixed = delays.checked(name, medians)
    return gamma if any(isinstance(setting, Prior) for setting in settings.values()) else fixed


def log_normal_like(draws: Array) -> Prior:
    """The log-normal prior whose log has the mean and the sd of these draws' logs."""
    logs = np.log(draws)
    return Prior(
        "LogNormal", mu=round(float(logs.mean()), 5), sigma=round(float(logs.std()), 5) + 1e-5
    )


def fitted_priors(given: Any) -> list[Prior]:
    """The priors of the mean and the sd, if what is given is a result of `fit_delay`."""
    return list(map(log_normal_like, fitted_draws(given)))


def checked(name: str, given: Any) -> UncertainDelay:
    """Validate a user's delay, and return it as an `EstimatedGamma` or as a fixed tuple.

    A pair is a gamma's (mean, sd), each a number, a 95% range or a prior. A table may give the
    `mean` with an `sd` or a `cv`. With a mean alone, or a prior for it, the coefficient of
    variation is estimated. A result of `fit_delay` gives log-normal priors for the mean and sd.
    Three or more numbers are a pmf, and 0 is no delay. `name` names the setting in messages.
    """
    if isinstance(given, EstimatedGamma):
        return given
    given = fitted_priors(given) or given
    if isinstance(given, Mapping) and set(given) in ({"mean"}, {"mean", "sd"}, {"mean", "cv"}):
        return _gamma(name, given)
    is_mean = isinstance(given, Real) and not isinstance(given, bool) and float(given) > 0
    if is_mean or isinstance(given, Prior | Mapping):
        return _gamma(name, {"mean": given})
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    if is_pair and any(isinstance(part, Prior | Mapping | list | tuple) for part in given):
        return _gamma(name, {"mean": given[0], "sd": given[1]})
    try:
        return delays.checked(name, given)
    except delays.TooLong:
        raise
    except InputError:
        raise InputError(
            f"{name} is {given!r}. Give its mean and standard deviation in days, each a number or "
            "a range to estimate it in, as 8,5 or 4..14,5; or the chances of 0, 1, 2… days; or 0 "
            "for none."
        ) from None


def typical_mean(delay: UncertainDelay) -> float:
    """Return a delay's mean in days, or the median of its prior if it is estimated."""
    return median_of(delay.mean) if isinstance(delay, EstimatedGamma) else delays.mean_of(delay)


def is_gamma(delay: UncertainDelay | None) -> bool:
    """Return whether a delay is given by a gamma's parameters, instead of by its pmf."""
    return isinstance(delay, EstimatedGamma) or len(delay or ()) == 2


def with_settings(
    name: str, delay: UncertainDelay, settings: Mapping[str, Setting]
) -> UncertainDelay:
    """A gamma delay with a new `mean`, `sd` or `cv`."""
    gamma = delay if isinstance(delay, EstimatedGamma) else EstimatedGamma(*delay)
    if {"sd", "cv"} <= settings.keys():
        raise InputError(f"Give {name} an sd or a cv, but not both.")
    if settings.keys() & {"sd", "cv"}:
        gamma = replace(gamma, sd=None, cv=None)
    return _gamma(name, gamma.settings | dict(settings))


def gamma_pmf(mean: Tensor, sd: Tensor, days: int, xp: Algebra) -> Tensor:
    """Return P(s − ½ < X ≤ s + ½) for s = 0 to `days`, scaled to sum to 1, where X is gamma.

    `mean` and `sd` have shape (…, 1), and the result (…, days + 1). The sampler's automatic
    differentiation (the tape) has no incomplete gamma function. So the first half day, where the
    density may be infinite, is summed as a series, and each later day by Gauss–Legendre quadrature.
    """
    shape = (mean / sd) ** 2
    rate = mean / sd**2

    def density(time: Any) -> Tensor:
        """Return the gamma's density over its density at the mean, which cannot overflow."""
        return xp.exp((shape - 1) * (np.log(time) - xp.log(mean)) - rate * (time - mean))

    # ∫₀ˣ f = x f(x) Σ_n (rate x)ⁿ / (shape (shape + 1) … (shape + n)), at x = ½.
    term = first_half_day = 0.5 * density(0.5) / shape
    for index in range(1, _SERIES_TERMS):
        term = term * (0.5 * rate) / (shape + index)
        first_half_day = first_half_day + term
    lags = np.arange(1, days + 1)
    later = sum(
        weight / 2 * density(lags + node / 2) for node, weight in zip(_NODES, _WEIGHTS, strict=True)
    )
    mass = xp.concatenate([first_half_day, later], axis=-1)
    return mass / mass.sum(axis=-1, keepdims=True)


def survival(pmf: Tensor) -> Tensor:
    """Return P(X > s) for s = 0, 1, 2…, from a pmf on the last axis. Its sum is X's mean."""
    # Summed from the far end, so that rounding cannot make the tail negative.
    return pmf[..., :0:-1].cumsum(axis=-1)[..., ::-1]
