"""The branching process, day by day.

    cases[t] ~ Poisson(introductions[t] + R[t] Σ g[s] infectiousness[t − s])
    infectiousness[t] ~ Gamma(shape k × cases[t], rate k)

Each case so has a negative binomial number of offspring, with mean R and dispersion k. Poisson
offspring have k = ∞. Arrays are over (day, draw), unless a docstring says otherwise.
"""

from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.probability.algebra import NUMPY, Algebra, joined
from bayesepi.solvers import branching

# A day's expected cases level off here, so that unchecked growth cannot overflow.
MOST_CASES = 1e8
_GENERATIONS = 4


def expected_cases(
    infectiousness: Tensor,
    reproduction: Tensor,
    introductions: Tensor,
    hidden: Tensor,
    pmf: Tensor,
    constants: Array,
    xp: Algebra,
) -> Tensor:
    """Λ over (…, region, day), as `solvers.branching` defines it and its arguments."""
    values = joined([infectiousness, reproduction, introductions, hidden, pmf], xp)
    return xp.kernel(branching.source(), values, constants, 2)


def quiet_factor(
    share: Tensor, reproduction: Tensor, pmf: Tensor, k: Tensor | None, is_quiet: Array, xp: Algebra
) -> Tensor:
    """What multiplies the unreported cases of the days since the last report. Shape (…, day).

    Unreported chains mostly die out unseen, so a quiet spell is more probable than their expected
    reports make it. The factor (1 − (1 + x / k)⁻ᵏ) / x gives it its exact probability, where x is
    as in `unreported`, and is found by a few rounds of its recursion. No k means Poisson offspring.
    """
    seen = share
    for _ in range(_GENERATIONS):
        backwards = joined([np.zeros(1), (reproduction * seen * is_quiet)[..., ::-1]], xp)
        x = xp.convolve(backwards, pmf)[..., :0:-1] + 1e-6
        some = 1 - none_of_offspring(x, k, xp)
        seen = share + (1 - share) * some
    return 1 - is_quiet + is_quiet * some / x


def none_of_offspring(expected: Tensor, k: Tensor | None, xp: Algebra = NUMPY) -> Tensor:
    """P(a case has no offspring of some kind), where it has x on average: (1 + x / k)⁻ᵏ.

    Poisson offspring, whose k is None or infinite, give exp(−x).
    """
    if k is None or (isinstance(k, np.ndarray) and np.isinf(k).all()):
        return xp.exp(-expected)
    return xp.exp(-k * xp.log1p(expected / k))


def drawn_infectiousness(
    cases: Array,
    k: Array,
    rng: np.random.Generator,
    seen: Array | float = 0.0,
    expected: Array | float = 0.0,
) -> Array:
    """The total infectiousness of so many cases: Gamma(k × cases + seen, k + expected).

    They are known to have had `seen` offspring of some kind, where an average case has `expected`.
    """
    if np.isinf(k).all():
        return cases
    return np.asarray(rng.standard_gamma(k * cases + seen) / (k + expected))


def force(infectiousness: Array, pmf: Array, day: int) -> Array:
    """Σ g[s] infectiousness[day − s] over (draw,), with the pmf over (lag, draw)."""
    lags = min(len(pmf) - 1, day)
    return np.asarray(np.einsum("sd,sd->d", infectiousness[day - lags : day], pmf[lags:0:-1]))


class Offspring(NamedTuple):
    """R over (day, draw), the serial interval's pmf over (lag, draw), and k over (draw,)."""

    reproduction: Array
    pmf: Array
    k: Array


class Surroundings(NamedTuple):
    """What acts on a run besides its own cases.

    Attributes
    ----------
    introductions
        The expected cases a day whose infector is outside the counts.
    imported
        The expected imported cases a day, over (day,). They infect others, and are no offspring.
    weekday_factors
        What multiplies each day's expected cases.
    dispersion
        That of a day's cases about their mean, over (draw,). With None they are Poisson.
    """

    introductions: Array
    imported: Array
    weekday_factors: Array
    dispersion: Array | None


def run_on(
    offspring: Offspring,
    past: Array,
    surroundings: Surroundings,
    rng: np.random.Generator,
) -> Array:
    """Whole local cases on the days of R that follow those of the `past` infectiousness.

    The days are drawn in turn, so that a longer run begins as a shorter one does.
    """
    reproduction, pmf, k = offspring
    introductions, imported, weekday_factors, dispersion = surroundings
    infectiousness, cases = np.zeros(reproduction.shape), np.zeros(reproduction.shape)
    infectiousness[: len(past)] = past
    for day in range(len(past), len(reproduction)):
        mean = introductions[day] + reproduction[day] * force(infectiousness, pmf, day)
        mean = mean * weekday_factors[day]
        if dispersion is not None:
            mean = mean * rng.standard_gamma(dispersion * (mean > 0)) / dispersion
        cases[day] = rng.poisson(np.minimum(mean, MOST_CASES))
        infectious = cases[day] + rng.poisson(imported[day], mean.size)
        infectiousness[day] = drawn_infectiousness(infectious, k, rng)
    return cases[len(past) :]


def mean_run(offspring: Offspring, past: Array, introductions: Array, imported: Array) -> Array:
    """The expected cases of `run_on`, on all the days of R, with zeros for the `past`."""
    reproduction, pmf, _ = offspring
    infectiousness, cases = np.zeros(reproduction.shape), np.zeros(reproduction.shape)
    infectiousness[: len(past)] = past
    for day in range(len(past), len(reproduction)):
        cases[day] = introductions[day] + reproduction[day] * force(infectiousness, pmf, day)
        infectiousness[day] = np.minimum(cases[day], MOST_CASES) + imported[day]
    return cases
