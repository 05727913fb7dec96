"""Coordinates in which the likelihood is nearly Gaussian.

A point holds the effects row by row, and then the first totals in prior standard deviations. The
timing of a wave follows the log of its first slope, so that takes the constant term's place; or
the log of the first total does, if the library has no constant.
"""

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.models.sindy.library import Library
from bayesepi.models.sindy.totals import Totals
from bayesepi.probability.algebra import Algebra

# The new counts expected on a day when the equation gives none.
FLOOR = 0.02


def logged(library: Library) -> Array:
    """For each signal, whether its first total must be positive."""
    first = np.arange(library.shape[0]) == 0
    return np.asarray(library.divisors.any() | (first & ~library.is_constant.any()), dtype=float)


def natural(totals: Totals, point: Tensor, xp: Algebra) -> tuple[Tensor, Tensor, Tensor]:
    """The effects, row by row; the first totals; and the log Jacobian."""
    library = totals.library
    equations, terms = library.shape
    positive, constant = logged(library), library.is_constant.astype(float)
    first = point[..., equations * terms :]
    initial = totals.totals[0] + totals.initial_sd * first
    log_jacobian = (positive * first).sum(axis=-1)
    if positive.any():
        initial = (1 - positive) * initial + positive * totals.initial_sd * xp.exp(positive * first)
    if not constant.any():
        return point[..., : equations * terms], initial, log_jacobian
    others, place = (1 - constant) * library.values(initial, xp) / totals.sizes, constant.argmax()
    rows = []
    for row in (point[..., terms * index : terms * (index + 1)] for index in range(equations)):
        slope = xp.exp(row[..., place : place + 1])
        rest = (row * others).sum(axis=-1, keepdims=True)
        rows.append((1 - constant) * row + constant * (slope - rest))
        log_jacobian = log_jacobian + row[..., place]
    return xp.concatenate(rows, axis=-1), initial, log_jacobian


def positive(daily: Tensor) -> Tensor:
    """The counts expected of a day's rise: itself, bent smoothly to stay above zero."""
    return 0.5 * (daily + (daily**2 + 4 * FLOOR**2) ** 0.5)
