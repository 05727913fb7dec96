"""Priors: a PyMC distribution's name and numbers, light enough to import, compare and save.

The call and its JSON follow `pymc_extras.prior.Prior`. That class and PreliZ's distributions are
not used because they import PyTensor or Numba, and a saved fit must open without that wait.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from scipy import stats

from bayesepi.errors import InputError, unknown_name

# Each family's SciPy twin, by PyMC's parameter names.
_FAMILIES: dict[str, tuple[tuple[str, ...], Callable[..., Any]]] = {
    "Normal": (("mu", "sigma"), lambda mu, sigma: stats.norm(mu, sigma)),
    "LogNormal": (("mu", "sigma"), lambda mu, sigma: stats.lognorm(sigma, scale=math.exp(mu))),
    "HalfNormal": (("sigma",), lambda sigma: stats.halfnorm(scale=sigma)),
    "Exponential": (("lam",), lambda lam: stats.expon(scale=1 / lam)),
    "Gamma": (("alpha", "beta"), lambda alpha, beta: stats.gamma(alpha, scale=1 / beta)),
    "Beta": (("alpha", "beta"), lambda alpha, beta: stats.beta(alpha, beta)),
    "Uniform": (("lower", "upper"), lambda lower, upper: stats.uniform(lower, upper - lower)),
}


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A prior distribution, such as ``Prior("LogNormal", mu=3, sigma=0.5)``.

    Families and their parameters are PyMC's: Normal, LogNormal, HalfNormal, Exponential, Gamma,
    Beta and Uniform. `Prior.between` builds one from a plausible range.
    """

    family: str
    values: tuple[float, ...]

    def __init__(self, family: str, **parameters: float) -> None:
        if family not in _FAMILIES:
            raise unknown_name("prior family", family, _FAMILIES)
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
        """The LogNormal or Normal prior with 95% of its mass between `low` and `high`."""
        if family not in ("LogNormal", "Normal"):
            raise unknown_name("family for a range", family, ("LogNormal", "Normal"))
        if not low < high or (family == "LogNormal" and low <= 0):
            raise InputError(
                f"{low} to {high} is not a range for a {family} prior. Put the lower end first, "
                "and give family='Normal' if it reaches zero or below."
            )
        if family == "LogNormal":
            low, high = math.log(low), math.log(high)
        return cls(family, mu=(low + high) / 2, sigma=(high - low) / (2 * stats.norm.ppf(0.975)))

    @classmethod
    def around(cls, median: float, log_sd: float) -> "Prior":
        """The LogNormal prior with this median, and this standard deviation of the logarithm."""
        return cls("LogNormal", mu=math.log(median), sigma=log_sd)

    @property
    def parameters(self) -> dict[str, float]:
        """The numbers, by PyMC's names."""
        return dict(zip(_FAMILIES[self.family][0], self.values, strict=True))

    @property
    def distribution(self) -> Any:
        """The same distribution in SciPy."""
        return _FAMILIES[self.family][1](*self.values)

    def to_dict(self) -> dict[str, Any]:
        """The prior as JSON-ready data."""
        return {"dist": self.family, "kwargs": self.parameters}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Prior":
        """The inverse of `to_dict`."""
        return cls(data["dist"], **data["kwargs"])

    def __repr__(self) -> str:
        numbers = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters.items())
        return f"Prior({self.family!r}, {numbers})"
