"""How far to trust ABC's particles."""

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.probability.priors import Prior

# Draws are piled on a bound if their first quartile is nearer to it than this share of the next
# but one's width. That share is 1 for a flat posterior, 0.67 for half a Normal.
_PILED = 0.8


def halving(scores: Array, distances: Array, tolerance: float) -> dict[str, float]:
    """What half the tolerance would do, by reweighting particles over (particle, parameter).

    Gives the largest move of a mean, in standard deviations; the least ratio of a new standard
    deviation to the old; and the effective number of particles that these rest on.
    """
    weights = special.softmax(-1.5 * (distances / tolerance) ** 2)
    mean, spread = weights @ scores, np.maximum(scores.std(axis=0), 1e-300)
    # Copies of a particle count as one.
    families = np.bincount(np.unique(scores, axis=0, return_inverse=True)[1].ravel(), weights)
    return {
        "halving_shift": float((np.abs(mean - scores.mean(axis=0)) / spread).max()),
        "halving_spread": float((np.sqrt(weights @ (scores - mean) ** 2) / spread).min()),
        "halving_ess": float(1 / (families**2).sum()),
    }


def pressed_bound(draws: Array, prior: Prior) -> float | None:
    """The end of a uniform prior that the draws pile against. Zero is a natural end, so is none."""
    if prior.family != "Uniform":
        return None
    for bound in prior.values:
        near, middle, far = np.quantile(np.abs(draws - bound), [0.25, 0.5, 0.75])
        if bound != 0 and near < _PILED * (far - middle):
            return bound
    return None
