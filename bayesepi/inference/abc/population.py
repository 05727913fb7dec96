"""The particles of ABC by sequential Monte Carlo, and diagnostics of the result.

A particle is a set of parameters with one simulation. Parameters are held as "scores", transformed
so that every prior is standard Normal.
"""

from concurrent.futures import Executor

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.inference.abc.summaries import Features, Summaries, Target, new_seeds
from bayesepi.inference.tempering import Tempering
from bayesepi.probability.priors import Prior

# Batches are split by a fixed size, so that the numbers do not depend on the cores.
_CHUNK = 250
# No prior has mass further out, and its quantiles would round to its ends.
_FURTHEST_SCORE = 7.5
# Draws pile against a bound if their distances from it have Q1 / (Q3 − median) below this. That
# ratio is 1 for a flat posterior, and 0.67 for half a Normal.
_PILED_RATIO = 0.8


class Evaluator:
    """Runs a simulator in batches, in a `pool` of threads if given, and counts the `runs`."""

    def __init__(self, target: Target, pool: Executor | None) -> None:
        self.target = target
        self.pool = pool
        self.runs = 0

    def values(self, scores: Array) -> Array:
        """Map scores to parameter values. Shape (run, parameter)."""
        clipped = np.clip(scores, -_FURTHEST_SCORE, _FURTHEST_SCORE).T
        return np.column_stack(list(map(Prior.at_scores, self.target.free.values(), clipped)))

    def run(
        self, scores: Array, summarise: Summaries | Features, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Simulate once at each row of scores. Return summaries over (run, summary), and seeds."""
        values = self.values(scores)
        seeds = new_seeds(len(scores), rng)
        # An even number of pieces, and at least two.
        piece_count = max(len(scores) // _CHUNK // 2 * 2, 2)
        pieces = np.array_split(np.arange(len(scores)), piece_count)
        self.runs += len(scores)

        def run_piece(rows: Array, piece_rng: np.random.Generator) -> Array:
            return summarise(self.target.reports(values[rows], seeds[rows], piece_rng))

        mapped = (self.pool.map if self.pool else map)(run_piece, pieces, rng.spawn(len(pieces)))
        return np.concatenate(list(mapped)), seeds


class Population(Tempering):
    """SMC particles that target prior × exp(−distance² / (2 tolerance²)).

    The distance is Euclidean, between simulated and observed summaries. In the terms of
    `Tempering`, the discrepancy is distance² and the precision is tolerance⁻².
    """

    least_discrepancy = 0.0

    def __init__(
        self, evaluator: Evaluator, summaries: Summaries, size: int, rng: np.random.Generator
    ) -> None:
        self.evaluator, self.summaries = evaluator, summaries
        self.observed = summaries(evaluator.target.observed[None])
        super().__init__(self._distances, (size, len(evaluator.target.free)), rng)

    def _distances(self, scores: Array) -> tuple[Array, Array]:
        """Simulate each particle, and return its squared distance and its seed."""
        simulated, seeds = self.evaluator.run(scores, self.summaries, self.rng)
        return ((simulated - self.observed) ** 2).sum(axis=1), seeds


def halving(scores: Array, distances: Array, tolerance: float) -> dict[str, float]:
    """Estimate the effect of halving the tolerance, by reweighting (particle, parameter) scores.

    Gives the largest move of a mean, in standard deviations; the least ratio of a new standard
    deviation to the old; and the effective number of particles that these rest on.
    """
    # The ratio of the two Gaussian kernels is exp(−(4 − 1) (distance / tolerance)² / 2).
    weights = special.softmax(-1.5 * (distances / tolerance) ** 2)
    mean = weights @ scores
    sd = np.maximum(scores.std(axis=0), 1e-300)
    # Copies of a particle count as one.
    merged_weights = np.bincount(np.unique(scores, axis=0, return_inverse=True)[1].ravel(), weights)
    return {
        "halving_shift": float((np.abs(mean - scores.mean(axis=0)) / sd).max()),
        "halving_spread": float((np.sqrt(weights @ (scores - mean) ** 2) / sd).min()),
        "halving_ess": float(1 / (merged_weights**2).sum()),
    }


def pressed_bound(draws: Array, prior: Prior) -> float | None:
    """Return the bound of a uniform prior that the draws pile against, or None.

    A bound of zero is natural, and is never reported.
    """
    if prior.family != "Uniform":
        return None
    for bound in prior.values:
        near, middle, far = np.quantile(np.abs(draws - bound), [0.25, 0.5, 0.75])
        if bound != 0 and near < _PILED_RATIO * (far - middle):
            return bound
    return None
