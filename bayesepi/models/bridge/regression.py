"""A Bayesian linear regression with Student-t noise and a tempered likelihood.

    change = design · coefficients + noise,    scale² = Σ_k variances[k] parts[k]

The coefficients have Normal priors about zero. Rows overlap in time and regions err together, so
the likelihood is raised to a power below 1, which counts each row for the information that it adds.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesepi.arrays import Array
from bayesepi.models.autoregression.terms import counting_variance
from bayesepi.models.learned.experience import NU

_EM_ITERATIONS = 5
# The constant, relative and counting variances.
_INITIAL_VARIANCES = np.array([0.02, 0.03, 1.0]) ** 2
_MIN_VARIANCES = _INITIAL_VARIANCES / 100


class Solution(NamedTuple):
    """The coefficients' posterior `mean` and `covariance`, and the noise's three `variances`."""

    mean: Array
    covariance: Array
    variances: Array


def noise_parts(level: Array, scale: Array) -> Array:
    """Return the multipliers of the constant, relative and counting variances. Shape (…, 3).

    They are 1, level², and the level's variance from Poisson noise. `scale` is the count whose
    level is 1.
    """
    counting = counting_variance(level, scale)
    return np.stack(np.broadcast_arrays(1.0, level**2, counting), axis=-1)


def solved(design: Array, change: Array, parts: Array, prior_sd: Array, power: float) -> Solution:
    """Find the posterior mode by expectation–maximisation, and the Normal approximation there.

    `design` is over (row, term), `change` over (row,) and `parts` over (row, 3). `power` tempers
    the likelihood. Each iteration fits the coefficients by weighted least squares, and then the
    variances by non-negative least squares. With no rows, the result is the prior.
    """
    prior_precision = np.diag(prior_sd**-2.0)
    if not change.size:
        return Solution(np.zeros(prior_sd.size), np.diag(prior_sd**2), _INITIAL_VARIANCES)
    squared_residuals = change**2
    inflation = np.median(squared_residuals / (parts @ _INITIAL_VARIANCES))
    variances = _INITIAL_VARIANCES * max(inflation, 0.01)
    for _ in range(_EM_ITERATIONS):
        variance = parts @ variances
        em_weights = (NU + 1) / (NU + squared_residuals / variance)
        weighted = design.T * (power * em_weights / variance)
        precision = weighted @ design + prior_precision
        mean = np.linalg.solve(precision, weighted @ change)
        squared_residuals = (change - design @ mean) ** 2
        squared_deviates = squared_residuals / variance
        fitted = optimize.nnls(
            parts / variance[:, None], (NU + 1) * squared_deviates / (NU + squared_deviates)
        )
        variances = np.maximum(fitted[0], _MIN_VARIANCES)
    return Solution(mean, np.linalg.inv(precision), variances)
