"""Adaptive importance sampling in a few dimensions, and diagnostics of importance weights."""

from collections.abc import Callable
from functools import cache
from typing import TypeVar

import numpy as np
from scipy import special, stats

from bayesepi.arrays import Array
from bayesepi.inference import psis

Found = TypeVar("Found")
# Above this Pareto k, the target has mass where the approximation has hardly any.
_HIGHEST_K = 0.7
# A high k counts only if the effective sample size is also below this share of the draws.
_LEAST_SHARE = 0.02
_ROUNDS = 4
_PARTICLES = 128
# A proposal's sd is this multiple of the fitted Gaussian's, so that it covers the target's tails.
_INFLATION = 1.25
# The same multiple for the wide half of the proposal for a skewed target.
_SKEWED_INFLATION = 3.0
# Adaptation ends early once this share of `_PARTICLES` is effective.
_ENOUGH_EFFECTIVE = 0.6
# Up to this share, adaptation goes on beyond `_ROUNDS`, for at most as many again.
_FEW_EFFECTIVE = 0.1


@cache
def _proposal(dimensions: int, skewed: bool) -> tuple[Array, Array]:
    """Return Sobol' points of a standardised proposal, and their log density up to a constant.

    The proposal is a Normal about zero, or if `skewed` an equal mixture of a narrow and a wide one.
    """
    widths = np.array([1, _SKEWED_INFLATION] if skewed else [_INFLATION])
    normals = special.ndtri(stats.qmc.Sobol(dimensions, rng=0).random(widths.size * _PARTICLES))
    points = normals * widths.repeat(_PARTICLES)[:, None]
    by_component = -0.5 * (points**2).sum(axis=1, keepdims=True) / widths**2 - dimensions * np.log(
        widths
    )
    return points, special.logsumexp(by_component, axis=1)


def effective_share(weights: Array) -> float:
    """Kish's effective sample size over the number of weights, which sum to 1."""
    return float(1 / (weights.size * np.sum(weights**2)))


def adaptive_importance_sample(
    weigh: Callable[[Array, Array], tuple[Array, Found]],
    centre: Array,
    spread: Array,
    *,
    skewed: bool = False,
) -> tuple[Array, Array, Found]:
    """Sample a posterior by importance sampling, refitting a Gaussian proposal to each round.

    The prior is standard Normal. `centre` and `spread` are the first mean and covariance.
    `weigh(centre, particles)` returns the particles' log likelihoods and any by-product. For a
    `skewed` posterior as many particles again come from a wider Gaussian, to reach its long tail.

    Returns the last round's particles over (particle, dimension), their normalised weights, and the
    by-product.
    """
    points, log_proposal = _proposal(centre.size, skewed)
    for rounds in range(1, 2 * _ROUNDS + 1):
        scores = (centre + points @ np.linalg.cholesky(spread).T).clip(-7, 7)
        log_likelihoods, by_product = weigh(centre, scores)
        weights = special.softmax(log_likelihoods - 0.5 * (scores**2).sum(axis=1) - log_proposal)
        effective = 1 / np.sum(weights**2)
        if effective > _PARTICLES * (_ENOUGH_EFFECTIVE if rounds < _ROUNDS else _FEW_EFFECTIVE):
            break
        # Few effective particles give too small a covariance, so it is mixed with half the last.
        trust = 1 / (1 + 2 * centre.size / effective)
        centre = weights @ scores
        covariance = (scores - centre).T * weights @ (scores - centre)
        spread = trust * covariance + (1 - trust) * spread / 2
    return scores, weights, by_product


def pareto_k(weights: Array) -> float:
    """Estimate the shape k of a generalised Pareto distribution fitted to the largest weights."""
    size = psis.tail_size(weights.size)
    ordered = np.sort(weights)[-size - 1 :]
    excesses = ordered[1:] - ordered[0]
    if size < psis.SHORTEST_TAIL or not psis.lower_quartile(excesses) > 1e-300:
        # A few draws have all the weight, or else all have the same.
        return np.inf if effective_share(weights) < 0.5 else 0.0
    return psis.fit_generalised_pareto(excesses)[0]


def diagnosis(weights: Array) -> dict[str, float]:
    """Pareto k and the effective share of normalised weights, as `Fit.convergence` shows them."""
    return {"pareto_k": pareto_k(weights), "effective_share": effective_share(weights)}


def is_rough(pareto_k: float, effective_share: float) -> bool:
    """Whether an approximation fails both importance diagnostics.

    A high k is not enough, since in many dimensions k is often high where little is amiss.
    """
    return pareto_k > _HIGHEST_K and effective_share < _LEAST_SHARE
