"""Averaging the quantiles of an ensemble's members."""

from collections.abc import Sequence

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.model import Mixture


def rooted(counts: Array) -> Array:
    """The scale on which a forecast's spread is changed."""
    return np.asarray((np.maximum(counts, 0) + 0.5) ** 0.25)


def averaged(quantiles: Sequence[Array], weights: Sequence[float], spread: float) -> Array:
    """The members' weighted mean of rooted quantiles, with the spread changed about its median.

    The last axis holds the quantiles, in order.
    """
    mean = sum(weight * member for weight, member in zip(weights, quantiles, strict=True))
    middle = np.median(mean, axis=-1, keepdims=True)
    return np.asarray(np.maximum(middle + spread * (mean - middle), rooted(np.zeros(1))))


def blended(
    mixture: Mixture, draws: Sequence[Array], chosen: Array, rng: np.random.Generator
) -> Array:
    """New counts over (date, draw), from each member's. Each draw has a `chosen` member.

    It keeps its rank among that member's draws, and so its ties to other dates and regions.
    """
    quantiles = averaged(
        [np.sort(rooted(member)) for member in draws], mixture.weights, mixture.spread
    )
    # Equal counts are ranked at random, but alike on every date.
    ties = np.broadcast_to(rng.random(chosen.size), quantiles.shape)
    ranks = np.array([np.lexsort([ties, member]).argsort() for member in draws])
    chosen_ranks = np.take_along_axis(ranks, chosen[None, None], axis=0)[0]
    roots = np.take_along_axis(quantiles, chosen_ranks, axis=1)
    return np.asarray(np.abs(np.round(roots**4 - 0.5)))
