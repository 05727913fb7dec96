"""The curves: each one's formula, and its parameters in terms of size, peak and width.

A cumulative curve grows fastest half a day before the day with the most new counts, because a
day's count is the rise since the day before. `peak` is that day, for every curve. `size` is the
total under the curve, and `width` is the size over the peak's height, in days.

In the equations, C is a running total and N a day's new counts.
"""

import math
from collections.abc import Mapping

from bayesepi.arrays import Tensor
from bayesepi.counts.series import Series
from bayesepi.models.curve.model import Curve
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.priors import Prior, Setting

# Parameters by name.
Named = Mapping[str, Tensor]


class Boltzmann(Curve):
    """The logistic curve as Fu et al. write it, with x = 1 on day 0.

    Examples
    --------
    >>> model = be.models.Boltzmann(weekday=True)
    >>> model.title
    'Boltzmann curve'
    """

    name = "boltzmann"
    label = "Boltzmann"
    references = ("fu2020",)
    equation = "C(x) = A2 + (A1 − A2) / (1 + exp((x − x0) / dx))"
    parameter_names = ("A1", "A2", "x0", "dx")
    free = ("size", "peak", "width", "offset")

    @staticmethod
    def formula(t: Tensor, p: Named, xp: Algebra) -> Tensor:
        return p["A2"] + (p["A1"] - p["A2"]) * xp.expit((p["x0"] - t) / p["dx"])

    @staticmethod
    def published(common: Named, xp: Algebra) -> dict[str, Tensor]:
        """Convert the wave's size, peak, width and offset to the formula's A1, A2, x0 and dx.

        The logistic's steepest slope is size / (4 dx), so dx = width / 4.
        """
        return {
            "A1": common["offset"],
            "A2": common["offset"] + common["size"],
            "x0": common["peak"] + 0.5,
            "dx": common["width"] / 4,
        }


class Tanh(Curve):
    """The logistic curve as Zeng et al. write it, with t = 1 on day 0.

    Examples
    --------
    >>> model = be.models.Tanh(pooled=True)
    >>> model.title
    'tanh curve'
    """

    name = "tanh"
    label = "tanh"
    references = ("zeng2020",)
    equation = "C(t) = a·tanh(b(t + c)) + d"
    parameter_names = ("a", "b", "c", "d")
    free = ("size", "peak", "width", "offset")

    @staticmethod
    def formula(t: Tensor, p: Named, xp: Algebra) -> Tensor:
        return p["a"] * xp.tanh(p["b"] * (t + p["c"])) + p["d"]

    @staticmethod
    def published(common: Named, xp: Algebra) -> dict[str, Tensor]:
        """Convert the wave's size, peak, width and offset to the formula's a, b, c and d.

        The steepest slope is a·b and the size is 2a, so b = 2 / width.
        """
        return {
            "a": common["size"] / 2,
            "b": 2 / common["width"],
            "c": -(common["peak"] + 0.5),
            "d": common["offset"] + common["size"] / 2,
        }


class Gaussian(Curve):
    """A bell of new counts, with t = 0 on day 0.

    The formula is as Zeng et al. print it, so its standard deviation is √2·c, not c.

    Examples
    --------
    >>> model = be.models.Gaussian(pooled=True)
    >>> model.title
    'Gaussian curve'
    """

    name = "gaussian"
    label = "Gaussian"
    references = ("zeng2020",)
    equation = "N(t) = a·exp(−((t − b) / 2c)²)"
    parameter_names = ("a", "b", "c")
    scale = "new"
    first_t = 0

    @staticmethod
    def formula(t: Tensor, p: Named, xp: Algebra) -> Tensor:
        return p["a"] * xp.exp(-(((t - p["b"]) / (2 * p["c"])) ** 2))

    @staticmethod
    def published(common: Named, xp: Algebra) -> dict[str, Tensor]:
        """Convert the wave's size, peak and width to the formula's a, b and c.

        The height is a and the area is 2√π·a·c, so c = width / (2√π).
        """
        return {
            "a": common["size"] / common["width"],
            "b": common["peak"],
            "c": common["width"] / (2 * math.sqrt(math.pi)),
        }


class Poisson(Curve):
    """New counts as a Poisson distribution in Stirling's form, with t = 0 on day 0 (Zeng et al.).

    Its width is tied to its peak day, so the fit depends on the date on which the table starts.
    The printed formula has no value at t = 0; the distribution's own, a·exp(−b), stands there.

    Examples
    --------
    >>> model = be.models.Poisson(end_threshold=5)
    >>> model.title
    'Poisson curve'
    """

    name = "poisson"
    label = "Poisson"
    references = ("zeng2020",)
    equation = "N(t) = a·bᵗ·exp(t − b) / (tᵗ·√(2πt))"
    parameter_names = ("a", "b")
    scale = "new"
    first_t = 0
    free = ("size", "peak")

    @staticmethod
    def formula(t: Tensor, p: Named, xp: Algebra) -> Tensor:
        positive = xp.maximum(t, 1)
        log_factorial = t * xp.log(positive) - t + (t > 0) * xp.log(2 * math.pi * positive) / 2
        return p["a"] * xp.exp(t * xp.log(p["b"]) - p["b"] - log_factorial)

    @staticmethod
    def published(common: Named, xp: Algebra) -> dict[str, Tensor]:
        return {"a": common["size"], "b": common["peak"] + 0.5}

    def default_priors(self, series: Series) -> dict[str, Setting]:
        return super().default_priors(series) | {"peak": Prior.around(max(series.last_day, 1), 1)}


class Gompertz(Curve):
    """A fast rise and a slow decline, with t = 1 on day 0.

    Examples
    --------
    >>> model = be.models.Gompertz(priors={"width": (10, 30)}, drift=True)
    >>> model.title
    'Gompertz curve'
    """

    name = "gompertz"
    label = "Gompertz"
    equation = "C(t) = K·exp(−exp(−r(t − t0)))"
    parameter_names = ("K", "r", "t0")
    skew = 1

    @staticmethod
    def formula(t: Tensor, p: Named, xp: Algebra) -> Tensor:
        # The curve is zero long before the cap, which keeps the gradient finite.
        return p["K"] * xp.exp(-xp.exp(xp.minimum(p["r"] * (p["t0"] - t), 30)))

    @staticmethod
    def published(common: Named, xp: Algebra) -> dict[str, Tensor]:
        return {"K": common["size"], "r": math.e / common["width"], "t0": common["peak"] + 0.5}


class ReversedGompertz(Gompertz):
    """The Gompertz curve run backwards: steady growth, then a decline that keeps steepening.

    Examples
    --------
    >>> model = be.models.ReversedGompertz(drift=True)
    >>> model.title
    'reversed Gompertz curve'
    """

    name = "reversed-gompertz"
    label = "reversed Gompertz"
    equation = "C(t) = K·(1 − exp(−exp(r(t − t0))))"
    skew = -1

    @staticmethod
    def formula(t: Tensor, p: Named, xp: Algebra) -> Tensor:
        return p["K"] - Gompertz.formula(2 * p["t0"] - t, p, xp)


class Richards(Curve):
    """A curve of free skew: logistic at shape ν = 1, and Gompertz as ν nears 0. t = 1 on day 0.

    Examples
    --------
    >>> model = be.models.Richards(reporting_delay=(4, 2))
    >>> model.title
    'Richards curve'
    """

    name = "richards"
    label = "Richards"
    equation = "C(t) = K·(1 + ν·exp(−r(t − t0)))^(−1/ν)"
    parameter_names = ("K", "r", "t0", "nu")
    free = ("size", "peak", "width", "shape")

    @staticmethod
    def formula(t: Tensor, p: Named, xp: Algebra) -> Tensor:
        return p["K"] * xp.exp(-xp.softplus(xp.log(p["nu"]) + p["r"] * (p["t0"] - t)) / p["nu"])

    @staticmethod
    def published(common: Named, xp: Algebra) -> dict[str, Tensor]:
        """Convert the wave's size, peak, width and shape to the formula's K, r, t0 and ν.

        The steepest slope is K·r / (1 + ν)^(1 + 1/ν), so r = (1 + ν)^(1 + 1/ν) / width.
        """
        nu = common["shape"]
        return {
            "K": common["size"],
            "r": xp.exp((1 + 1 / nu) * xp.softplus(xp.log(nu))) / common["width"],
            "t0": common["peak"] + 0.5,
            "nu": nu,
        }
