"""The branching process, day by day.

    cases[t] ~ Poisson(introductions[t] + R[t] Σ g[s] infectiousness[t − s])
    infectiousness[t] ~ Gamma(shape k × cases[t], rate k)

Each case so has a negative binomial number of offspring, with mean R and dispersion k. Poisson
offspring have k = ∞. Arrays are over (day, draw), unless a docstring says otherwise.
"""

from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.probability.algebra import Algebra, joined
from bayesepi.solvers import branching

# A day's expected cases level off here, so that unchecked growth cannot overflow.
_MOST_CASES = 1e8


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


def none_of_offspring(expected: Array, k: Array) -> Array:
    """P(a case has no offspring of some kind), where it has so many on average: (1 + x / k)⁻ᵏ."""
    if np.isinf(k).all():
        return np.asarray(np.exp(-expected))
    return np.asarray(np.exp(-k * np.log1p(expected / k)))


def drawn_infectiousness(
    cases: Array, k: Array, rng: np.random.Generator, unseen: Array | float = 0.0
) -> Array:
    """The total infectiousness of so many cases: Gamma(k × cases, k + unseen).

    `unseen` is the number of offspring that an average case would have had, and these had not.
    """
    if np.isinf(k).all():
        return cases
    return np.asarray(rng.standard_gamma(k * cases) / (k + unseen))


def force(infectiousness: Array, pmf: Array, day: int) -> Array:
    """Σ g[s] infectiousness[day − s] over (draw,), with the pmf over (lag, draw)."""
    lags = min(len(pmf) - 1, day)
    return np.asarray(np.einsum("sd,sd->d", infectiousness[day - lags : day], pmf[lags:0:-1]))


class Offspring(NamedTuple):
    """R over (day, draw), the serial interval's pmf over (lag, draw), and k over (draw,)."""

    reproduction: Array
    pmf: Array
    k: Array


class Chains(NamedTuple):
    """The cases that are in no report, and the infectiousness of all cases, reported or not."""

    unreported: Array
    infectiousness: Array


def unreported_chains(
    offspring: Offspring,
    infectiousness: Array,
    expected: Array,
    reported_share: Array,
    last_case: int,
    rng: np.random.Generator,
) -> Chains:
    """The unreported cases of the fitted days, given that no report has followed `last_case`.

    `infectiousness` is that of the reported cases, and `expected` is Λ. Up to `last_case`, the
    unreported cases are Poisson about their share of Λ. After it they follow the process. Either
    way they are conditioned on having had no reported descendant since, where

        x[t] = Σ g[s] R[t + s] v[t + s]     the offspring whose lines would have been reported
        v[t] = 1 − (1 − reported_share[t]) (1 + x[t] / k)⁻ᵏ
    """
    reproduction, pmf, k = offspring
    days, chains = len(expected), Chains(np.zeros(expected.shape), infectiousness.copy())
    if (reported_share >= 1).all():
        return chains
    unseen, silent = np.zeros(expected.shape), np.empty(expected.shape)
    reported_lines = np.zeros((days + len(pmf), expected.shape[1]))
    for day in range(days - 1, -1, -1):
        if day + len(pmf) > last_case:
            unseen[day] = np.einsum("sd,sd->d", reported_lines[day : day + len(pmf)], pmf)
        silent[day] = (1 - reported_share[day]) * none_of_offspring(unseen[day], k)
        if day > last_case:
            reported_lines[day] = reproduction[day] * (1 - silent[day])
    for day in range(days):
        mean = expected[day]
        if day > last_case:
            mean = reproduction[day] * force(chains.infectiousness, pmf, day)
        chains.unreported[day] = cases = rng.poisson(np.minimum(mean * silent[day], _MOST_CASES))
        chains.infectiousness[day] += drawn_infectiousness(cases, k, rng, unseen[day])
    return chains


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
        cases[day] = rng.poisson(np.minimum(mean, _MOST_CASES))
        infectious = cases[day] + rng.poisson(imported[day], mean.size)
        infectiousness[day] = drawn_infectiousness(infectious, k, rng)
    return cases[len(past) :]


def mean_run(offspring: Offspring, past: Array, introductions: Array, imported: Array) -> Array:
    """The expected cases of `run_on`, on all the days of R. They are zero on those of the `past`."""
    reproduction, pmf, _ = offspring
    infectiousness, cases = np.zeros(reproduction.shape), np.zeros(reproduction.shape)
    infectiousness[: len(past)] = past
    for day in range(len(past), len(reproduction)):
        cases[day] = introductions[day] + reproduction[day] * force(infectiousness, pmf, day)
        infectiousness[day] = np.minimum(cases[day], _MOST_CASES) + imported[day]
    return cases
