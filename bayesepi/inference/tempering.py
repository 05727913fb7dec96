"""Sequential Monte Carlo (SMC) with adaptive tempering, from the prior to the posterior.

Each stage raises the inverse temperature, resamples, and moves the particles by
Metropolis–Hastings. Particles begin all over the prior, so they weigh modes that a chain could not
cross between. They move in "scores": the parameters transformed so that the prior is standard
Normal.
"""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError

import numpy as np
from scipy import optimize, special

from bayesepi.arrays import Array
from bayesepi.inference.proposal import Proposal
from bayesepi.inference.sampling import Sampling

# Each stage lowers the effective sample size to this share of the particles.
_ESS_SHARE = 0.5
# The Crank–Nicolson step sizes, among which each move chooses at random.
_STEP_SIZES = np.array([1, 0.5, 0.25, 0.1])
# What an accepted step of each size takes off the correlation with the old point.
_DECORRELATION = 1 - np.sqrt(1 - _STEP_SIZES**2)
_SWEEPS_PER_REFIT = 10
# Each fold of the particles is moved by a proposal that was fitted to the other folds.
_FOLDS = 4
_FEWEST_PARTICLES = 400
# A finite stand-in for an infinite or undefined deviance.
_WORST_DEVIANCE = 1e30


class Tempering:
    """Particles that target prior × exp(−precision × discrepancy / 2).

    The discrepancy is −2 log likelihood, or in ABC a squared distance. `run` maps scores over
    (particle, coordinate) to each particle's discrepancy and the seed of any simulation behind it.

    Attributes
    ----------
    precision
        The inverse temperature.
    acceptance, mobility
        The last `move`'s acceptance rate, and its mean decorrelation per proposal.
    step_probabilities
        The probability of choosing each step size.
    """

    # A lower bound on the discrepancy.
    least_discrepancy = -np.inf

    def __init__(
        self,
        run: Callable[[Array], tuple[Array, Array]],
        shape: tuple[int, int],
        rng: np.random.Generator,
    ) -> None:
        self._run = run
        self.rng = rng
        # At a precision of zero, the particles are draws from the prior.
        self.scores = rng.standard_normal(shape)
        self.discrepancies, self.seeds = run(self.scores)
        self.precision = 0.0
        self.acceptance = 1.0
        self.mobility = 1.0
        self.step_probabilities = np.full(_STEP_SIZES.size, 1 / _STEP_SIZES.size)

    def weights(self, rise: float) -> Array:
        """Normalised weights ∝ exp(−rise × discrepancy / 2), for a rise in the precision."""
        return np.asarray(special.softmax(-rise * self.discrepancies / 2))

    def tighten(self, most: float) -> None:
        """Raise the precision until the ESS falls to its target, or to `most`, and resample."""

        def excess_ess(log_rise: float) -> float:
            effective = 1 / (self.weights(np.exp(log_rise)) ** 2).sum()
            return float(effective / self.discrepancies.size - _ESS_SHARE)

        log_largest_rise = np.log(most - self.precision)
        if excess_ess(log_largest_rise) >= 0:
            rise = np.exp(log_largest_rise)
            self.precision = most
        else:
            rise = np.exp(optimize.brentq(excess_ess, log_largest_rise - 80, log_largest_rise))
            self.precision = self.precision + rise
        # Systematic resampling.
        count = self.discrepancies.size
        positions = (self.rng.random() + np.arange(count)) / count
        kept = np.minimum(np.searchsorted(self.weights(rise).cumsum(), positions), count - 1)
        self.scores = self.scores[kept]
        self.discrepancies = self.discrepancies[kept]
        self.seeds = self.seeds[kept]

    def move(self, decorrelation: float, most_sweeps: int) -> None:
        """Make Metropolis–Hastings sweeps of all particles, at the current precision.

        They end when the correlation with the start is about exp(−decorrelation), or after
        `most_sweeps`.
        """
        tried, accepted = np.zeros(_STEP_SIZES.size), np.zeros(_STEP_SIZES.size)
        count = self.discrepancies.size
        sweeps = 0
        folds = np.array_split(np.arange(count), _FOLDS)
        while sweeps < most_sweeps and accepted @ _DECORRELATION < decorrelation * count:
            if sweeps % _SWEEPS_PER_REFIT == 0:
                # A proposal that was fitted to a particle would draw it out of the tails.
                proposals = [Proposal(np.delete(self.scores, fold, axis=0)) for fold in folds]
            size_index = self.rng.choice(_STEP_SIZES.size, count, p=self.step_probabilities)
            proposed = [
                proposal.propose(self.scores[fold], _STEP_SIZES[size_index[fold]], self.rng)
                for proposal, fold in zip(proposals, folds, strict=True)
            ]
            scores, log_ratio = map(np.concatenate, zip(*proposed, strict=True))
            log_ratio += ((self.scores**2).sum(axis=1) - (scores**2).sum(axis=1)) / 2
            # A move is accepted if its discrepancy is below this threshold, since −log Uniform is
            # Exponential. Where the threshold is below the lower bound, no run is needed.
            allowance = 2 * (log_ratio + self.rng.exponential(size=count)) / self.precision
            threshold = self.discrepancies + allowance
            if (viable := np.flatnonzero(threshold > self.least_discrepancy)).size > 1:
                discrepancies, seeds = self._run(scores[viable])
                is_accepted = discrepancies < threshold[viable]
                rows = viable[is_accepted]
                self.scores[rows] = scores[rows]
                self.discrepancies[rows] = discrepancies[is_accepted]
                self.seeds[rows] = seeds[is_accepted]
                accepted += np.bincount(size_index[rows], minlength=_STEP_SIZES.size)
            tried = tried + np.bincount(size_index, minlength=_STEP_SIZES.size)
            sweeps += 1
            # Favour the step sizes that decorrelate most, and keep a fifth spread over all.
            merit = ((accepted + 1) / (tried + 2) * _DECORRELATION) ** 2
            self.step_probabilities = 0.8 * merit / merit.sum() + 0.2 / _STEP_SIZES.size
        self.acceptance = accepted.sum() / tried.sum()
        self.mobility = accepted @ _DECORRELATION / tried.sum()


def sample(
    log_likelihood: Callable[[Array], Array],
    size: int,
    sampling: Sampling,
    rng: np.random.Generator,
    stop: threading.Event,
) -> Array:
    """Sample a posterior by SMC, and return scores over (chain, draw, coordinate).

    Each chain is an independent run, for R-hat to compare. `log_likelihood` takes scores over
    (particle, coordinate), with `size` coordinates. Setting `stop` cancels the work.
    """

    def deviance(scores: Array) -> tuple[Array, Array]:
        if stop.is_set():
            raise CancelledError
        with np.errstate(all="ignore"):
            discrepancies = np.nan_to_num(-2 * log_likelihood(scores), nan=_WORST_DEVIANCE)
        return np.minimum(discrepancies, _WORST_DEVIANCE), np.zeros(len(scores))

    runs = []
    count = max(sampling.draws, _FEWEST_PARTICLES)
    for _ in range(sampling.chains):
        particles = Tempering(deviance, (count, size), rng)
        while particles.precision < 1:
            particles.tighten(1)
            particles.move(decorrelation=1, most_sweeps=20)
        particles.move(decorrelation=6, most_sweeps=100)
        # Particles with a common ancestor stay adjacent, so that the ESS sees their correlation.
        runs.append(particles.scores[np.arange(sampling.draws) * count // sampling.draws])
    return np.array(runs)
