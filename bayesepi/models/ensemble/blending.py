"""Combining an ensemble's forecasts, by mixing draws or by averaging quantiles (Vincentisation).

Quantiles are averaged as fourth roots, (count + 0.5)^¼.
"""

from collections.abc import Sequence

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.quantities import fourth_root


def averaged(quantiles: Sequence[Array], weights: Sequence[float], spread: float) -> Array:
    """Return median + spread × (q − median), where q = Σ weights[m] quantiles[m].

    Each member's quantiles are fourth roots, in order on the last axis. The result is kept at or
    above the root of a count of zero.
    """
    mean = sum(weight * member for weight, member in zip(weights, quantiles, strict=True))
    median = np.median(mean, axis=-1, keepdims=True)
    return np.asarray(np.maximum(median + spread * (mean - median), fourth_root(np.zeros(1))))


def picked(by_member: Sequence[Array] | Array, chosen: Array) -> Array:
    """Take each draw from its `chosen` member, in arrays whose last axis is the draw."""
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
    """Return counts over (date, draw) whose quantiles are the weighted mean of the members'.

    `draws` holds each member's counts over (date, draw). Each draw keeps the rank that it has in
    its `chosen` member, and so keeps that member's dependence between dates and regions.
    """
    quantiles = averaged([np.sort(fourth_root(member)) for member in draws], weights, spread)
    # Equal counts are ranked at random, but alike on every date.
    shuffle = rng.random(chosen.size).argsort()
    ranks = [np.empty(member.shape, int) for member in draws]
    for member, its_ranks in zip(draws, ranks, strict=True):
        order = shuffle[member[:, shuffle].argsort(kind="stable")]
        np.put_along_axis(its_ranks, order, np.arange(chosen.size), axis=1)
    roots = np.take_along_axis(quantiles, picked(ranks, chosen), axis=1)
    return np.asarray(np.abs(np.round(roots**4 - 0.5)))
