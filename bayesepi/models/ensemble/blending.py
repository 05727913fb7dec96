"""Averaging the quantiles of an ensemble's members."""

from collections.abc import Sequence

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.quantities import rooted


def averaged(quantiles: Sequence[Array], weights: Sequence[float], spread: float) -> Array:
    """The members' weighted mean of rooted quantiles, with the spread changed about its median.

    The last axis holds the quantiles, in order.
    """
    mean = sum(weight * member for weight, member in zip(weights, quantiles, strict=True))
    middle = np.median(mean, axis=-1, keepdims=True)
    return np.asarray(np.maximum(middle + spread * (mean - middle), rooted(np.zeros(1))))


def picked(by_member: Sequence[Array] | Array, chosen: Array) -> Array:
    """Each draw from its `chosen` member, of arrays whose last axis is the draws."""
    stacked = np.array(np.broadcast_arrays(*by_member, chosen)[:-1])
    index = np.broadcast_to(chosen, (1, *stacked.shape[1:]))
    return np.asarray(np.take_along_axis(stacked, index, axis=0)[0])


def blended(
    draws: Sequence[Array],
    chosen: Array,
    weights: Sequence[float],
    spread: float,
    rng: np.random.Generator,
) -> Array:
    """New counts over (date, draw), from each member's. Each draw has a `chosen` member.

    It keeps its rank among that member's draws, and so its ties to other dates and regions.
    """
    quantiles = averaged([np.sort(rooted(member)) for member in draws], weights, spread)
    # Equal counts are ranked at random, but alike on every date.
    ties = np.broadcast_to(rng.random(chosen.size), quantiles.shape)
    ranks = [np.lexsort([ties, member]).argsort() for member in draws]
    roots = np.take_along_axis(quantiles, picked(ranks, chosen), axis=1)
    return np.asarray(np.abs(np.round(roots**4 - 0.5)))
