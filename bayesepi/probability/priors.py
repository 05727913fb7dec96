"""Priors: a PyMC distribution's name and numbers, light enough to import, compare and save.

The call and its JSON follow `pymc_extras.prior.Prior`. That class and PreliZ's distributions are
not used because they import PyTensor or Numba, and a saved fit must open without that wait.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from scipy import special, stats

from bayesepi.arrays import Array
from bayesepi.errors import InputError, check_known

# Each family's parameter names in PyMC, and a function from those to SciPy's distribution.
_FAMILIES: dict[str, tuple[tuple[str, ...], Callable[..., Any]]] = {
    "Normal": (("mu", "sigma"), lambda mu, sigma: stats.norm(mu, sigma)),
    "LogNormal": (("mu", "sigma"), lambda mu, sigma: stats.lognorm(sigma, scale=math.exp(mu))),
    "LogitNormal": (("mu", "sigma"), lambda mu, sigma: stats.johnsonsb(-mu / sigma, 1 / sigma)),
    "HalfNormal": (("sigma",), lambda sigma: stats.halfnorm(scale=sigma)),
    "HalfCauchy": (("beta",), lambda beta: stats.halfcauchy(scale=beta)),
    "Exponential": (("lam",), lambda lam: stats.expon(scale=1 / lam)),
    "Gamma": (("alpha", "beta"), lambda alpha, beta: stats.gamma(alpha, scale=1 / beta)),
    "InverseGamma": (("alpha", "beta"), lambda alpha, beta: stats.invgamma(alpha, scale=beta)),
    "Beta": (("alpha", "beta"), lambda alpha, beta: stats.beta(alpha, beta)),
    "Uniform": (("lower", "upper"), lambda lower, upper: stats.uniform(lower, upper - lower)),
}
# The families that are Normal on some scale: the transform to that scale, and its inverse.
NORMAL_SCALES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "Normal": (np.asarray, np.asarray),
    "LogNormal": (np.log, np.exp),
    "LogitNormal": (special.logit, special.expit),
}


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A prior distribution. `Prior.between` builds one from a range.

    Parameters
    ----------
    family, parameters
        By PyMC's names: Normal, LogNormal, LogitNormal, HalfNormal, HalfCauchy, Exponential,
        Gamma, InverseGamma, Beta or Uniform, and its numbers.

    Examples
    --------
    >>> be.Prior("Gamma", alpha=4, beta=2).distribution.mean().item()
    2.0
    """

    family: str
    values: tuple[float, ...]

    def __init__(self, family: str, **parameters: float) -> None:
        check_known("prior family", [family], _FAMILIES)
        names = _FAMILIES[family][0]
        if set(parameters) != set(names):
            raise InputError(f"A {family} prior takes {' and '.join(names)}.")
        given: list[Any] = [parameters[name] for name in names]
        if not all(isinstance(value, Real) and math.isfinite(value) for value in given):
            raise InputError(f"A {family} prior takes finite numbers, not {parameters}.")
        object.__setattr__(self, "family", family)
        object.__setattr__(self, "values", tuple(float(value) for value in given))
        scales = [parameters[name] for name in names if name not in ("mu", "lower", "upper")]
        if any(scale <= 0 for scale in scales) or (family == "Uniform" and given[0] >= given[1]):
            raise InputError(f"{self} has no spread. Give positive scales, and lower below upper.")

    @classmethod
    def between(cls, low: float, high: float, family: str = "LogNormal") -> "Prior":
        """The prior with 95% of its mass in a range.

        Parameters
        ----------
        low, high, family
            The ends of the range, and "LogNormal", "LogitNormal" or "Normal".
        """
        check_known("family for a range", [family], NORMAL_SCALES)
        least, most = cls(family, mu=0, sigma=1).distribution.support()
        if not least < low < high < most:
            raise InputError(
                f"{low} to {high} is not a range for a {family} prior, which lies strictly "
                f"between {least:g} and {most:g}. Put the lower end first, and choose the "
                "family Normal if it must reach further."
            )
        low, high = (float(NORMAL_SCALES[family][0](end)) for end in (low, high))
        return cls(family, mu=(low + high) / 2, sigma=(high - low) / (2 * stats.norm.ppf(0.975)))

    @classmethod
    def around(cls, median: float, log_sd: float) -> "Prior":
        """A LogNormal prior.

        Parameters
        ----------
        median, log_sd
            Its median, and the standard deviation of its logarithm.
        """
        return cls("LogNormal", mu=math.log(median), sigma=log_sd)

    @property
    def parameters(self) -> dict[str, float]:
        """The distribution's parameters, by PyMC's names."""
        return dict(zip(_FAMILIES[self.family][0], self.values, strict=True))

    @cached_property
    def distribution(self) -> Any:
        """The prior as a frozen SciPy distribution."""
        return _FAMILIES[self.family][1](*self.values)

    def score(self, value: Any) -> Array:
        """Map values to their standard Normal scores, Φ⁻¹(F(value)), where F is the prior's cdf."""
        if self.family not in NORMAL_SCALES:
            return np.asarray(
                special.ndtri(np.clip(self.distribution.cdf(value), 1e-15, 1 - 1e-15))
            )
        mu, sigma = self.values
        return np.asarray((NORMAL_SCALES[self.family][0](value) - mu) / sigma)

    def at_scores(self, scores: Any) -> Array:
        """Map standard Normal scores to values, F⁻¹(Φ(score)): the inverse of `score`."""
        if self.family not in NORMAL_SCALES:
            return np.asarray(self.distribution.ppf(special.ndtr(scores)))
        return np.asarray(NORMAL_SCALES[self.family][1](self.values[0] + self.values[1] * scores))

    def at_score(self, score: float) -> tuple[float, float]:
        """Return the value at one standard Normal score, and d value / d score."""
        if self.family not in NORMAL_SCALES:
            score = min(max(score, -7), 7)
            value = float(self.at_scores(score))
            return value, float(stats.norm.pdf(score) / self.distribution.pdf(value))
        mu, sigma = self.values
        value = float(NORMAL_SCALES[self.family][1](mu + sigma * score))
        slopes = {"Normal": 1.0, "LogNormal": value, "LogitNormal": value * (1 - value)}
        return value, sigma * slopes[self.family]

    def to_dict(self) -> dict[str, Any]:
        """The prior as JSON-ready data."""
        return {"dist": self.family, "kwargs": self.parameters}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Prior":
        """Build a prior from the data that `to_dict` gives."""
        return cls(data["dist"], **data["kwargs"])

    def __repr__(self) -> str:
        numbers = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters.items())
        return f"Prior({self.family!r}, {numbers})"


# A prior, or a number that fixes the parameter.
Setting: TypeAlias = Prior | float


def median_of(setting: Setting) -> float:
    """A prior's median, or the fixed number."""
    return setting.at_score(0)[0] if isinstance(setting, Prior) else setting
