"""A pilot run that chooses ABC's summary statistics and tolerance, and is then thrown away.

The summaries are linear combinations of the reports' features, scaled to unit noise, so the
tolerance is in standard deviations of the noise. A "precision" is tolerance⁻², and "scores" are the
parameters transformed so that the prior is standard Normal.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from bayesepi.arrays import Array
from bayesepi.inference.abc.population import Evaluator, Population
from bayesepi.inference.abc.summaries import Features, Summaries
from bayesepi.seeds import stream

PARTICLES = 1000
# Kernels this narrow, in standard deviations of the noise, widen a posterior by 2%.
LEAST_TOLERANCE = 0.2
# Particles are stuck if their decorrelation per sweep and their acceptance rate are both low.
_LEAST_MOBILITY = 0.04
_LEAST_ACCEPTANCE = 0.2
# The significance level of the χ² test of misfit.
_MISFIT_LEVEL = 0.01
_MOST_STAGES = 80
# Simulations at each particle, to tell noise from the effect of the parameters.
_REPEATS = 8
# A direction is kept if the parameters give it this share of the variance that noise does.
_LEAST_SIGNAL_TO_NOISE = 0.3
# Directions are sought at this multiple of the last tolerance, where the priors' edges hide none.
_TOLERANCE_MULTIPLE = 4


class _Stage(NamedTuple):
    """The particles over (particle, parameter) at one precision."""

    precision: float
    scores: Array


def _temper(population: Population, least_tolerance: float) -> list[_Stage]:
    """Lower the tolerance for as long as the particles still mix, and return every stage."""
    stages = [_Stage(0.0, population.scores.copy())]
    while population.precision < least_tolerance**-2 and len(stages) < _MOST_STAGES:
        population.tighten(least_tolerance**-2)
        population.move(decorrelation=0.5, most_sweeps=12)
        stuck = population.mobility < _LEAST_MOBILITY and population.acceptance < _LEAST_ACCEPTANCE
        if stuck and len(stages) > 1:
            break
        stages.append(_Stage(population.precision, population.scores.copy()))
    return stages


def _moments(
    evaluator: Evaluator, features: Features, scores: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return the features' mean, and their covariances due to the parameters and to noise.

    These are the between-particle and within-particle components of a one-way analysis of variance.
    """
    simulated = evaluator.run(np.repeat(scores, _REPEATS, axis=0), features, rng)[0]
    simulated = simulated.reshape(len(scores), _REPEATS, -1)
    means = simulated.mean(axis=1)
    errors = (simulated - means[:, None]).reshape(-1, features.size)
    noise = errors.T @ errors / (len(scores) * (_REPEATS - 1))
    signal = np.atleast_2d(np.cov(means.T)) - noise / _REPEATS
    return means.mean(axis=0), signal, noise + np.diag(features.least_variance())


def _learn_summaries(
    evaluator: Evaluator, features: Features, stages: list[_Stage], rng: np.random.Generator
) -> Summaries:
    """Choose the linear combinations of features with the highest ratio of signal to noise.

    They solve the generalised eigenproblem signal v = λ noise v, as in linear discriminant
    analysis, and have unit noise. There is at most one for each parameter. A user's own are only
    rescaled.
    """
    noise = _moments(evaluator, features, stages[-1].scores, rng)[2]
    if features.custom is not None:
        return Summaries(features, np.diag(noise.diagonal() ** -0.5))
    wide = [s for s in stages if s.precision <= stages[-1].precision / _TOLERANCE_MULTIPLE**2][-1]
    ratios, directions = linalg.eigh(_moments(evaluator, features, wide.scores, rng)[1], noise)
    count = np.clip((ratios > _LEAST_SIGNAL_TO_NOISE).sum(), 1, len(evaluator.target.free))
    return Summaries(features, directions[:, -count:])


def _misfit(
    evaluator: Evaluator, summaries: Summaries, scores: Array, rng: np.random.Generator
) -> float:
    """Pearson's dispersion χ² / df of what the summaries leave out, or 1 if not significant."""
    features, weights = summaries.features, summaries.weights
    if (freedom := features.size - weights.shape[1]) < 1:
        return 1.0
    mean, signal, noise = _moments(evaluator, features, scores, rng)
    residuals = features(evaluator.target.observed[None])[0] - mean
    covariance = signal + noise
    # The squared Mahalanobis distance of all features, less that of the summaries.
    summarised = residuals @ weights
    chi_squared = residuals @ np.linalg.solve(covariance, residuals)
    chi_squared -= summarised @ np.linalg.solve(weights.T @ covariance @ weights, summarised)
    return (
        float(chi_squared / freedom)
        if chi_squared > stats.chi2.isf(_MISFIT_LEVEL, freedom)
        else 1.0
    )


def _first_population(evaluator: Evaluator, rng: np.random.Generator) -> Population:
    """Draw a population from the prior, with the features themselves as summaries.

    A user's own features have unknown units, so are scaled by their median absolute deviation.
    """
    summaries = Summaries.plain(evaluator.target)
    if (features := summaries.features).custom is not None:
        scores = rng.standard_normal((PARTICLES, len(evaluator.target.free)))
        simulated = evaluator.run(scores, features, rng)[0]
        spread = np.median(np.abs(simulated - np.median(simulated, axis=0)), axis=0)
        summaries = Summaries(features, np.diag((spread**2 + features.least_variance()) ** -0.5))
    return Population(evaluator, summaries, PARTICLES, rng)


def choose(evaluator: Evaluator) -> tuple[Summaries, float, float]:
    """Return the summaries, the tolerance and the misfit for a simulator and its counts.

    A first round finds the parameters that fit and learns the summaries there. A second finds how
    low the tolerance can go. The misfit is the counts' squared distance from the model, divided by
    what noise would give.

    Where the model misses the counts by more than their noise, the kernel takes the place of that
    error, as in a quasi-likelihood. A narrower one would give confident answers from a wrong model.
    So the tolerance is at least √(misfit − 1), unless the user gave one, which is returned instead.
    These choices define the posterior, so they do not depend on the fit's seed.
    """
    rng = stream(0, "pilot")
    population = _first_population(evaluator, rng)
    features = population.summaries.features
    summaries = _learn_summaries(evaluator, features, _temper(population, 1e-3), rng)
    population = Population(evaluator, summaries, PARTICLES, rng)
    last = _temper(population, LEAST_TOLERANCE)[-1]
    misfit = _misfit(evaluator, summaries, last.scores, rng)
    tolerance = max(1 / last.precision, misfit - 1) ** 0.5
    return summaries, evaluator.target.tolerance or tolerance, misfit
