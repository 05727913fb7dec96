"""Wang et al.'s Appendix B: a + b·exp(ct) through cumulative cases, by Levenberg–Marquardt."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayesepi.arrays import Array


class Exponential(NamedTuple):
    """`growth_rate` is c, `first_cases` is b·c, and `first_total` is a + b."""

    growth_rate: float
    first_cases: float
    first_total: float
    growth_rate_se: float
    first_cases_se: float
    r_squared: float


def fit_exponential(days: Array, totals: Array) -> Exponential:
    """The curve is written so that c may be zero, and the other two unknowns enter linearly."""
    span = float(days[-1])

    def basis(growth: float) -> Array:
        return np.column_stack([days * special.exprel(growth * days), np.ones(days.size)])

    def linear(growth: float) -> Array:
        terms = basis(growth)
        size = np.abs(terms).max(axis=0)
        return np.asarray(np.linalg.lstsq(terms / size, totals)[0] / size)

    def residuals(growth: Array) -> Array:
        bounded = float(np.clip(growth[0], -3, 300 / span))
        return np.asarray(basis(bounded) @ linear(bounded) - totals)

    start = min(np.linspace(-0.5, 0.5, 41), key=lambda own: (residuals(np.array([own])) ** 2).sum())
    found = optimize.least_squares(residuals, [start], method="lm", x_scale=1 / span)
    growth = float(np.clip(found.x[0], -3, 300 / span))
    first_cases, first_total = linear(growth)
    step = 1e-4 / span
    slope = first_cases * (basis(growth + step) - basis(growth - step))[:, 0] / (2 * step)
    jacobian = np.column_stack([slope, basis(growth)])
    size = np.maximum(np.abs(jacobian).max(axis=0), 1e-300)
    variance = 2 * found.cost / max(days.size - 3, 1)
    errors = np.sqrt(variance * (np.linalg.pinv(jacobian / size) ** 2).sum(axis=1)) / size
    explained = 1 - 2 * found.cost / max(totals.var() * totals.size, 1e-300)
    return Exponential(growth, *map(float, (first_cases, first_total, *errors[:2], explained)))
