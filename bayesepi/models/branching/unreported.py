"""The cases that are in no report, drawn given those that are. Arrays have shape (day, draw).

The likelihood has only their expected number. Whether an outbreak is over depends on more: a
report makes an unreported infector likely, and so siblings, while a quiet spell makes both less so.

Call a case's line seen if it or a descendant is reported. With p the share reported so far, g the
serial interval's pmf, R the reproduction number and k the dispersion of offspring,

    x[t] = Σ g[s] R[t + s] v[t + s]         a case's expected offspring whose lines are seen
    v[t] = 1 − (1 − p[t]) (1 + x[t] / k)⁻ᵏ   the probability that a case's line is seen

The unreported infectors of seen lines are drawn backwards in time, in proportion to their share of
the expected cases Λ, which is an approximation. The unseen lines are then drawn forwards, which is
exact given those.
"""

from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.models.branching import process
from bayesepi.models.branching.process import MOST_CASES, Offspring


class Reported(NamedTuple):
    """The reported cases of each day, and the terms of the likelihood that go with them.

    Attributes
    ----------
    cases
        The reported local cases. Shape (day, 1).
    infectiousness
        The total infectiousness of the reported cases, local and imported, in average cases.
    share
        The share of the day's cases that is in the counts so far.
    expected
        Λ, the expected cases, reported or not.
    introductions
        The part of Λ whose infector is outside the counts.
    """

    cases: Array
    infectiousness: Array
    share: Array
    expected: Array
    introductions: Array


class Chains(NamedTuple):
    """The hidden state of an outbreak, with shape (day, draw).

    `unreported` is the number of cases that are in no report. `infectiousness` is the total over
    all cases, reported or not.
    """

    unreported: Array
    infectiousness: Array


def drawn_chains(offspring: Offspring, reported: Reported, rng: np.random.Generator) -> Chains:
    """Draw the unreported cases and their infectiousness, once for each posterior draw.

    The module's docstring gives the method, and defines x, v and a seen line.
    """
    reproduction, pmf, k = offspring
    shape = reported.expected.shape
    unreported, infectiousness = np.zeros(shape), reported.infectiousness.copy()
    hidden_days = np.flatnonzero((reported.share < 1).any(axis=1))
    if not hidden_days.size:
        return Chains(unreported, infectiousness)
    days = range(hidden_days[0], shape[0])

    def over_offspring(values: Array, day: int) -> Array:
        """Σ_s g[s] values[day + s], a sum over the days of a case's offspring. Shape (draw,)."""
        later = values[day : day + len(pmf)]
        return np.asarray(np.einsum("sd,sd->d", later, pmf[: len(later)]))

    # Backwards: the unreported infectors of seen lines. By the offspring's day, `expected_lines`
    # is R v, and `seen_lines` is R × (cases whose lines are seen) / Λ.
    expected_lines, seen_lines = np.zeros(shape), np.zeros(shape)
    x, line_unseen = np.zeros(shape), np.zeros(shape)
    for day in reversed(days):
        x[day] = over_offspring(expected_lines, day)
        unreported_share = 1 - reported.share[day]
        no_seen_offspring = process.none_of_offspring(x[day], k)
        line_unseen[day] = unreported_share * no_seen_offspring
        lines = rng.poisson(
            (unreported_share * reported.expected[day] * over_offspring(seen_lines, day)).clip(
                0, MOST_CASES
            )
        )
        # Lines share infectors: x of them come from 1 − (1 + x / k)⁻ᵏ cases, on average.
        infectors_per_line = np.where(
            x[day] > 1e-9, (1 - no_seen_offspring) / np.maximum(x[day], 1e-9), 1
        )
        unreported[day] = rng.binomial(lines, infectors_per_line.clip(0, 1))
        infectiousness[day] += process.drawn_infectiousness(unreported[day], k, rng, lines, x[day])
        expected_lines[day] = reproduction[day] * (1 - line_unseen[day])
        seen = reported.cases[day] + unreported[day]
        seen_lines[day] = reproduction[day] * seen / np.maximum(reported.expected[day], 1e-12)
    # Forwards: the cases whose lines are never seen.
    for day in days:
        mean = reproduction[day] * process.force(infectiousness, pmf, day)
        cases = rng.poisson(
            ((mean + reported.introductions[day]) * line_unseen[day]).clip(0, MOST_CASES)
        )
        unreported[day] += cases
        infectiousness[day] += process.drawn_infectiousness(cases, k, rng, expected=x[day])
    return Chains(unreported, infectiousness)
