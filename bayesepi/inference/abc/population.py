"""ABC's particles, each a set of parameters and a run: their moves, and how far to trust them."""

from concurrent.futures import Executor

import numpy as np
from scipy import optimize, special

from bayesepi.arrays import Array
from bayesepi.inference.abc.proposal import Proposal
from bayesepi.inference.abc.summaries import Features, Summaries, Target, new_seeds
from bayesepi.probability.priors import Prior

# A stage keeps this share of the particles' effective number.
_KEPT = 0.5
_SIZES = np.array([1, 0.5, 0.25, 0.1])
# What an accepted step of each size takes off the correlation with the old point.
_FORGETS = 1 - np.sqrt(1 - _SIZES**2)
_REFIT, _FOLDS = 10, 4
# Batches are split by a fixed size, so that the numbers do not depend on the cores.
_CHUNK = 250
# No prior has mass further out, and its quantiles would round to its ends.
_FURTHEST = 7.5
# Draws are piled on a bound if their first quartile is nearer to it than this share of the next
# but one's width. That share is 1 for a flat posterior, 0.67 for half a Normal.
_PILED = 0.8


class Evaluator:
    """Runs the simulator at scores, in which every prior is standard Normal, and counts runs."""

    def __init__(self, target: Target, pool: Executor | None) -> None:
        self.target, self.pool, self.runs = target, pool, 0

    def values(self, scores: Array) -> Array:
        """The parameters, over (run, parameter)."""
        held = np.clip(scores, -_FURTHEST, _FURTHEST).T
        return np.column_stack(list(map(Prior.at_scores, self.target.free.values(), held)))

    def run(
        self, scores: Array, summarise: Summaries | Features, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Summaries of one noisy run at each row, and the runs' seeds."""
        values, seeds = self.values(scores), new_seeds(len(scores), rng)
        pieces = np.array_split(np.arange(len(scores)), max(len(scores) // _CHUNK // 2 * 2, 2))
        self.runs += len(scores)

        def run_piece(rows: Array, piece_rng: np.random.Generator) -> Array:
            return summarise(self.target.reports(values[rows], seeds[rows], piece_rng))

        mapped = (self.pool.map if self.pool else map)(run_piece, pieces, rng.spawn(len(pieces)))
        return np.concatenate(list(mapped)), seeds


class Population:
    """Particles from the prior times exp(−precision × distance² / 2). Tolerance is precision^−½."""

    def __init__(
        self, evaluator: Evaluator, summaries: Summaries, size: int, rng: np.random.Generator
    ) -> None:
        self.evaluator, self.summaries, self.rng = evaluator, summaries, rng
        # At no precision, the particles are draws from the prior.
        self.scores = rng.standard_normal((size, len(evaluator.target.free)))
        self.observed = summaries(evaluator.target.observed[None])
        self.squares, self.seeds = self._run(self.scores)
        self.precision, self.acceptance, self.mobility = 0.0, 1.0, 1.0
        self.chances = np.full(_SIZES.size, 1 / _SIZES.size)

    def _run(self, scores: Array) -> tuple[Array, Array]:
        simulated, seeds = self.evaluator.run(scores, self.summaries, self.rng)
        return ((simulated - self.observed) ** 2).sum(axis=1), seeds

    def weights(self, rise: float) -> Array:
        """The particles' weights, were the precision so much higher."""
        return np.asarray(special.softmax(-rise * self.squares / 2))

    def tighten(self, most: float) -> None:
        """Raise the precision as far as one stage may, and resample."""

        def spare(log_rise: float) -> float:
            effective = 1 / (self.weights(np.exp(log_rise)) ** 2).sum()
            return float(effective / self.squares.size - _KEPT)

        room = np.log(most - self.precision)
        rise = np.exp(room if spare(room) >= 0 else optimize.brentq(spare, room - 80, room))
        self.precision = most if spare(room) >= 0 else self.precision + rise
        marks = (self.rng.random() + np.arange(self.squares.size)) / self.squares.size
        kept = np.minimum(np.searchsorted(self.weights(rise).cumsum(), marks), marks.size - 1)
        self.scores, self.squares = self.scores[kept], self.squares[kept]
        self.seeds = self.seeds[kept]

    def move(self, wanted: float, most_sweeps: int) -> None:
        """Metropolis sweeps, until the correlation with the start is about exp(−wanted)."""
        tried, taken = np.zeros(_SIZES.size), np.zeros(_SIZES.size)
        count, sweeps = self.squares.size, 0
        folds = np.array_split(np.arange(count), _FOLDS)
        while sweeps < most_sweeps and taken @ _FORGETS < wanted * count:
            if sweeps % _REFIT == 0:
                # A proposal that was fitted to a particle would draw it out of the tails.
                proposals = [Proposal(np.delete(self.scores, fold, axis=0)) for fold in folds]
            kinds = self.rng.choice(_SIZES.size, count, p=self.chances)
            proposed = [
                proposal.propose(self.scores[fold], _SIZES[kinds[fold]], self.rng)
                for proposal, fold in zip(proposals, folds, strict=True)
            ]
            scores, log_ratio = map(np.concatenate, zip(*proposed, strict=True))
            log_ratio += ((self.scores**2).sum(axis=1) - (scores**2).sum(axis=1)) / 2
            # The furthest that a run may land and be taken. Below zero, it need not be made.
            bar = self.squares + 2 * (log_ratio + self.rng.exponential(size=count)) / self.precision
            if (open_ := np.flatnonzero(bar > 0)).size > 1:
                squares, seeds = self._run(scores[open_])
                near = squares < bar[open_]
                rows = open_[near]
                self.scores[rows], self.squares[rows] = scores[rows], squares[near]
                self.seeds[rows] = seeds[near]
                taken += np.bincount(kinds[rows], minlength=_SIZES.size)
            tried, sweeps = tried + np.bincount(kinds, minlength=_SIZES.size), sweeps + 1
            worth = ((taken + 1) / (tried + 2) * _FORGETS) ** 2
            self.chances = 0.8 * worth / worth.sum() + 0.2 / _SIZES.size
        self.acceptance = taken.sum() / tried.sum()
        self.mobility = taken @ _FORGETS / tried.sum()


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
