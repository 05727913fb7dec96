"""A Bayesian regression with Student-t noise, whose rows overlap and whose regions err together.

    change = design · coefficients + noise,    scale² = Σ variance[k] · part[k]

The coefficients have Normal priors about zero. The likelihood is raised to a power below 1, which
counts each row for the information that it adds.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesepi.arrays import Array
from bayesepi.models.autoregression.terms import counting_variance
from bayesepi.models.learned.experience import TAILS

_ROUNDS = 5
# The noise's parts start at these variances, and never fall below a hundredth of them.
_START = np.array([0.02, 0.03, 1.0]) ** 2
_FLOOR = _START / 100


class Solution(NamedTuple):
    """The coefficients' posterior `mean` and `covariance`, and the noise's three `variances`."""

    mean: Array
    covariance: Array
    variances: Array


def noise_parts(level: Array, scale: Array) -> Array:
    """On a last axis: what the constant, relative and counting variances are multiplied by."""
    counting = counting_variance(level, scale)
    return np.stack(np.broadcast_arrays(1.0, level**2, counting), axis=-1)


def solved(design: Array, change: Array, parts: Array, prior_sd: Array, power: float) -> Solution:
    """The posterior's mode by expectation–maximisation, and its Normal approximation.

    `design` is over (row, term), `change` over (row,) and `parts` over (row, 3).
    """
    prior = np.diag(prior_sd**-2.0)
    if not change.size:
        return Solution(np.zeros(prior_sd.size), np.diag(prior_sd**2), _START)
    squares = change**2
    variances = _START * max(np.median(squares / (parts @ _START)), 0.01)
    for _ in range(_ROUNDS):
        variance = parts @ variances
        trust = (TAILS + 1) / (TAILS + squares / variance)
        weighted = design.T * (power * trust / variance)
        precision = weighted @ design + prior
        mean = np.linalg.solve(precision, weighted @ change)
        squares = (change - design @ mean) ** 2
        surprise = squares / variance
        fitted = optimize.nnls(
            parts / variance[:, None], (TAILS + 1) * surprise / (TAILS + surprise)
        )
        variances = np.maximum(fitted[0], _FLOOR)
    return Solution(mean, np.linalg.inv(precision), variances)
