"""The cases that are in no report, drawn given those that are. Arrays are over (day, draw).

The likelihood has only their expected number. Whether an outbreak is over depends on more: a
report makes an unreported infector likely, and so siblings, while a quiet spell makes both less so.

Call a case's line seen if it or a descendant is reported. With p the share reported so far,

    x[t] = Σ g[s] R[t + s] v[t + s]         a case's expected offspring whose lines are seen
    v[t] = 1 − (1 − p[t]) (1 + x[t] / k)⁻ᵏ   the probability that a case's line is seen

The unreported infectors of seen lines are drawn backwards in time, in proportion to their share of
Λ, which is an approximation. The unseen lines are then drawn forwards, which is exact given those.
"""

from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.models.branching import process
from bayesepi.models.branching.process import MOST_CASES, Offspring


class Reported(NamedTuple):
    """What the likelihood has of each day.

    Attributes
    ----------
    cases, infectiousness
        The reported local cases, over (day, 1); and the infectiousness of all reported cases.
    share
        The share of the day's cases that is in the counts so far.
    expected, introductions
        Λ, and the part of it whose infector is outside the counts.
    """

    cases: Array
    infectiousness: Array
    share: Array
    expected: Array
    introductions: Array


class Chains(NamedTuple):
    """The cases that are in no report, and the infectiousness of all cases, reported or not."""

    unreported: Array
    infectiousness: Array


def drawn_chains(offspring: Offspring, reported: Reported, rng: np.random.Generator) -> Chains:
    """One state of the outbreak for each draw."""
    reproduction, pmf, k = offspring
    shape = reported.expected.shape
    unreported, infectiousness = np.zeros(shape), reported.infectiousness.copy()
    hidden_days = np.flatnonzero((reported.share < 1).any(axis=1))
    if not hidden_days.size:
        return Chains(unreported, infectiousness)
    days = range(hidden_days[0], shape[0])

    def ahead(values: Array, day: int) -> Array:
        """Σ g[s] values[day + s]."""
        later = values[day : day + len(pmf)]
        return np.asarray(np.einsum("sd,sd->d", later, pmf[: len(later)]))

    # By the offspring's day: R v, and R times the seen lines that there are for each one expected.
    expected_lines, seen_lines = np.zeros(shape), np.zeros(shape)
    x, unseen = np.zeros(shape), np.zeros(shape)
    for day in reversed(days):
        x[day], hidden = ahead(expected_lines, day), 1 - reported.share[day]
        childless = process.none_of_offspring(x[day], k)
        unseen[day] = hidden * childless
        lines = rng.poisson(
            (hidden * reported.expected[day] * ahead(seen_lines, day)).clip(0, MOST_CASES)
        )
        # Lines share infectors: x of them come from 1 − (1 + x / k)⁻ᵏ cases, on average.
        apart = np.where(x[day] > 1e-9, (1 - childless) / np.maximum(x[day], 1e-9), 1)
        unreported[day] = rng.binomial(lines, apart.clip(0, 1))
        infectiousness[day] += process.drawn_infectiousness(unreported[day], k, rng, lines, x[day])
        expected_lines[day] = reproduction[day] * (1 - unseen[day])
        seen = reported.cases[day] + unreported[day]
        seen_lines[day] = reproduction[day] * seen / np.maximum(reported.expected[day], 1e-12)
    for day in days:
        mean = reproduction[day] * process.force(infectiousness, pmf, day)
        cases = rng.poisson(
            ((mean + reported.introductions[day]) * unseen[day]).clip(0, MOST_CASES)
        )
        unreported[day] += cases
        infectiousness[day] += process.drawn_infectiousness(cases, k, rng, expected=x[day])
    return Chains(unreported, infectiousness)
