"""The branching process, day by day: its expected cases, and simulations of it.

    cases[t] ~ Poisson(introductions[t] + R[t] Σ_s g[s] infectiousness[t − s])
    infectiousness[t] ~ Gamma(shape k × cases[t], rate k)

Here g is the serial interval's pmf, and infectiousness[t] is the total over day t's cases, in units
of an average case. Each case therefore has a negative binomial number of offspring, with mean R and
dispersion k. Poisson offspring have k = ∞.

Arrays have shape (day, draw), unless a docstring says otherwise.
"""

from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.probability.algebra import NUMPY, Algebra, joined
from bayesepi.solvers import branching

# A day's expected cases level off here, so that unchecked growth cannot overflow.
MOST_CASES = 1e8
# The generations of unreported descendants that `quiet_factor` follows.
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
    """Λ[t], each day's expected cases, given the reports before it. Shape (…, region, day).

        Λ[t] = introductions[t] + R[t] Σ_s g[s] (infectiousness + hidden Λ)[t − s]

    `infectiousness` is that of the reported cases, `reproduction` is R[t], and `hidden` is the
    share of a day's cases that spreads unreported. `constants` comes from
    `solvers.branching.packed`, whose module also says how a report of several days is treated.
    """
    values = joined([infectiousness, reproduction, introductions, hidden, pmf], xp)
    return xp.kernel(branching.source(), values, constants, 2)


def quiet_factor(
    share: Tensor, reproduction: Tensor, pmf: Tensor, k: Tensor | None, is_quiet: Array, xp: Algebra
) -> Tensor:
    """The factor on the expected unreported cases of each quiet day. Shape (…, day).

    The quiet days are those since the last reported case, where `is_quiet` is 1. On other days the
    factor is 1. Unreported chains mostly die out unseen, so a quiet spell is more probable than
    their expected reports make it. The factor (1 − (1 + x / k)⁻ᵏ) / x gives it its exact
    probability. Here x is a case's expected offspring who are reported or have a reported
    descendant, and comes from a few rounds of this recursion:

        x[t] = Σ_s g[s] R[t + s] v[t + s], summed over the quiet days
        v[t] = share[t] + (1 − share[t]) (1 − (1 + x[t] / k)⁻ᵏ)

    `share` is the share of each day's cases that is reported. A k of None means Poisson offspring.
    """
    line_seen = share
    for _ in range(_GENERATIONS):
        # The sum runs over later days, so it is a convolution in reversed time.
        backwards = joined([np.zeros(1), (reproduction * line_seen * is_quiet)[..., ::-1]], xp)
        x = xp.convolve(backwards, pmf)[..., :0:-1] + 1e-6
        descendant_seen = 1 - none_of_offspring(x, k, xp)
        line_seen = share + (1 - share) * descendant_seen
    return 1 - is_quiet + is_quiet * descendant_seen / x


def none_of_offspring(expected: Tensor, k: Tensor | None, xp: Algebra = NUMPY) -> Tensor:
    """P(a case has no offspring of some kind) = (1 + x / k)⁻ᵏ, where x = `expected` is their mean.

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
    """Draw the total infectiousness of some cases from Gamma(k × cases + seen, rate k + expected).

    This is the conjugate posterior, given that the cases had `seen` offspring of some kind, of
    which an average case has `expected`. With Poisson offspring it is the number of cases.
    """
    if np.isinf(k).all():
        return cases
    return np.asarray(rng.standard_gamma(k * cases + seen) / (k + expected))


def force(infectiousness: Array, pmf: Array, day: int) -> Array:
    """The force of infection on one day, Σ_s g[s] infectiousness[day − s]. Shape (draw,).

    `pmf` is g, with shape (lag, draw).
    """
    lags = min(len(pmf) - 1, day)
    return np.asarray(np.einsum("sd,sd->d", infectiousness[day - lags : day], pmf[lags:0:-1]))


class Offspring(NamedTuple):
    """The distribution of a case's offspring, in number and in time.

    Attributes
    ----------
    reproduction
        R[t], by the offspring's own date. Shape (day, draw).
    pmf
        The serial interval's pmf on 0, 1, 2… days. Shape (lag, draw).
    k
        The dispersion, which is infinite for Poisson offspring. Shape (draw,).
    """

    reproduction: Array
    pmf: Array
    k: Array


class Surroundings(NamedTuple):
    """The inputs of a simulation other than its own cases: outside cases, and reporting noise.

    Attributes
    ----------
    introductions
        The expected cases a day whose infector is outside the counts.
    imported
        The expected imported cases a day, over (day,). They infect others, and are no offspring.
    weekday_factors
        The weekday effect, as a factor on each day's expected cases.
    dispersion
        The negative binomial dispersion of a day's cases about their mean, with shape (draw,).
        With None they are Poisson.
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
    """Simulate whole local cases, from the end of `past` to the last day that `offspring` covers.

    `past` is the infectiousness on the days so far, and the result holds only the days after it.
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
    """The expected local cases of the process that `run_on` simulates, without weekday effects.

        cases[t] = introductions[t] + R[t] Σ_s g[s] (cases + imported)[t − s]

    On the days of `past`, that infectiousness stands in the sum. The result covers all the days of
    `offspring`, and is zero on those of `past`.
    """
    reproduction, pmf, _ = offspring
    infectiousness, cases = np.zeros(reproduction.shape), np.zeros(reproduction.shape)
    infectiousness[: len(past)] = past
    for day in range(len(past), len(reproduction)):
        cases[day] = introductions[day] + reproduction[day] * force(infectiousness, pmf, day)
        infectiousness[day] = np.minimum(cases[day], MOST_CASES) + imported[day]
    return cases
