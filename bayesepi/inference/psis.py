"""Pareto-smoothed importance sampling (PSIS), and leave-one-out cross-validation by it.

The method is that of Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto smoothed importance
sampling". ArviZ gives the same values, as tests check, but importing it takes a sixth of a whole
forecast's time.
"""

import math

import numpy as np
from scipy import special

from bayesepi.arrays import Array

# A tail of fewer weights than this has no meaningful shape.
SHORTEST_TAIL = 5
# The shape is shrunk towards 0.5 by a weak prior, which is worth 10 observations.
_PRIOR_SHAPE = 0.5
_PRIOR_OBSERVATIONS = 10


def tail_size(draws: int, efficiency: float = 1.0) -> int:
    """Return how many of the largest weights form the tail: min(S / 5, 3 √(S / efficiency))."""
    return math.ceil(min(draws / 5, 3 * math.sqrt(draws / efficiency)))


def lower_quartile(excesses: Array) -> float:
    """Return the lower quartile of sorted values. A Pareto fit needs it to be above zero."""
    return float(excesses[int(excesses.size / 4 + 0.5) - 1])


def fit_generalised_pareto(excesses: Array) -> tuple[float, float]:
    """Return the shape k and scale σ of a generalised Pareto fitted to sorted excesses.

    This is Zhang and Stephens's estimate: the posterior mean of θ = −k / σ, over a grid.
    """
    size = excesses.size
    points = 30 + int(np.sqrt(size))
    offsets = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    grid = offsets / (3 * lower_quartile(excesses)) + 1 / excesses[-1]
    shapes = np.log1p(-grid[:, None] * excesses).mean(axis=1)
    theta = special.softmax(size * (np.log(-grid / shapes) - shapes - 1)) @ grid
    shape = np.log1p(-theta * excesses).mean()
    shrunk = (size * shape + _PRIOR_OBSERVATIONS * _PRIOR_SHAPE) / (size + _PRIOR_OBSERVATIONS)
    return float(shrunk), float(-shape / theta)


def smoothed_log_weights(log_ratios: Array, efficiency: float) -> tuple[Array, float]:
    """Return normalised log weights, shape (draw,), and the Pareto k of their tail.

    The largest weights are replaced by the quantiles of the Pareto distribution that is fitted to
    them. If none can be fitted, the weights stay as they are, and k is infinite.
    """
    log_weights = log_ratios - log_ratios.max()
    size = tail_size(log_weights.size, efficiency)
    order = np.argsort(log_weights)
    tail = order[-size:]
    cutoff = np.exp(log_weights[order[-size - 1]])
    excesses = np.exp(log_weights[tail]) - cutoff
    shape = np.inf
    if size >= SHORTEST_TAIL and lower_quartile(excesses) > np.finfo(float).tiny:
        shape, scale = fit_generalised_pareto(excesses)
    if np.isfinite(shape):
        levels = (np.arange(size) + 0.5) / size
        # The Pareto quantile σ ((1 − level)^−k − 1) / k is a Box-Cox transform.
        quantiles = -scale * special.boxcox1p(-levels, -shape)
        log_weights[tail] = np.minimum(np.log(cutoff + quantiles), 0)
    return log_weights - np.log(np.exp(log_weights).sum()), shape


def leave_one_out(log_likelihood: Array, efficiency: float) -> tuple[Array, Array]:
    """Return each report's leave-one-out log predictive density and Pareto k, shape (report,).

    elpd[i] = log Σ_s w[i, s] p(y[i] | θ[s]), with weights smoothed from 1 / p(y[i] | θ[s]).
    `log_likelihood` has shape (report, draw). `efficiency` is the draws' ESS over their number; if
    that is unknown (NaN), they are taken as independent.
    """
    efficiency = efficiency if efficiency > 0 else 1.0
    elpd = np.empty(len(log_likelihood))
    shapes = np.empty(len(log_likelihood))
    with np.errstate(all="ignore"):
        for index, by_draw in enumerate(log_likelihood):
            log_weights, shapes[index] = smoothed_log_weights(-by_draw, efficiency)
            elpd[index] = special.logsumexp(log_weights + by_draw)
    return elpd, shapes
