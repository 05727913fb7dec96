"""The probability that an outbreak is over: that no further case will occur or be reported.

On a later day d it is conditional on no report by then:

    P(over on d) = E[P(no case after d, and no report ever)] / E[P(no report by d)]

The means are over the posterior's draws, and each probability is a closed form in a draw's state.
With Poisson offspring and full reporting this is exp(−R Σ (1 − F(d − tᵢ))), over the cases i.
New introductions start new outbreaks, and so do not count.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.models.branching import process
from bayesepi.models.branching.process import Offspring
from bayesepi.models.branching.unreported import Chains

DAYS_AHEAD = 365
# Nothing more is worked out once the probability has passed this.
_CERTAIN = 0.9999


class Detection(NamedTuple):
    """How cases come to be reported.

    Attributes
    ----------
    share
        The share of cases that is ever reported, over (draw,).
    by_age
        The share of those that is in, 0, 1, 2… days after a case's own date. It ends with 1.
    """

    share: Array
    by_age: Array

    def within(self, ages: Array) -> Array:
        """P(a case has been reported at each age in days), over (age, draw)."""
        return np.asarray(self.by_age[np.minimum(ages, self.by_age.size - 1), None] * self.share)


def _breaking(now: Offspring, reported: Array, after: float) -> Array:
    """P(the line of a case breaks the silence up to day d), over (days before d, draw).

    A case of age j is `reported` with a probability over (age, draw), and a case after d breaks the
    silence with the probability `after`. Transmission stays as on the one day of `now`.

        v[j] = 1 − (1 − reported[j]) (1 + R Σ g[s] v[j − s] / k)⁻ᵏ
    """
    if (reported >= 1).all():
        return np.ones(reported.shape)
    lags = len(now.pmf)
    breaks = np.full((lags + len(reported), now.k.size), after)
    for age in range(len(reported)):
        expected = now.reproduction * process.force(breaks, now.pmf, lags + age)
        breaks[lags + age] = 1 - (1 - reported[age]) * process.none_of_offspring(expected, now.k)
    return breaks[lags:]


def probability_over(offspring: Offspring, chains: Chains, detection: Detection) -> Array:
    """The probability on the last fitted day and each later one, until it is all but certain.

    R runs a whole serial interval past the days of `chains`.
    """
    reproduction, pmf, k = offspring
    days, lags = len(chains.infectiousness), len(pmf) - 1
    infectiousness = np.pad(chains.infectiousness, ((0, lags), (0, 0)))
    # The expected offspring of the cases so far, on each coming day.
    coming = reproduction[days : days + lags] * np.array(
        [process.force(infectiousness, pmf, days + ahead) for ahead in range(lags)]
    )
    now, ages = Offspring(reproduction[days - 1], pmf, k), np.arange(DAYS_AHEAD)
    ever = np.broadcast_to(detection.share, (ages.size, k.size))
    breaks_for_good = _breaking(now, ever, after=1.0)
    breaks_so_far = _breaking(now, detection.within(ages), after=0.0)

    # Cases that have occurred, and whose reports may be yet to come.
    recent = np.arange(min(detection.by_age.size - 1, days))
    waiting, unreported_now = chains.unreported[::-1][recent], 1 - detection.within(recent)

    def log_still_unreported(reported: Array) -> Array:
        ratio = (1 - reported) / np.maximum(unreported_now, 1e-300)
        return np.asarray(special.xlogy(waiting, ratio).sum(axis=0))

    never_reported, found = log_still_unreported(detection.share), []
    for ahead in range(DAYS_AHEAD):
        passed, age = coming[:ahead], ahead - 1 - np.arange(min(ahead, lags))
        log_over = never_reported - coming[ahead:].sum(axis=0)
        log_over -= np.einsum("td,td->d", passed, breaks_for_good[age])
        log_silent = log_still_unreported(detection.within(recent + ahead))
        log_silent -= np.einsum("td,td->d", passed, breaks_so_far[age])
        with np.errstate(invalid="ignore"):
            log_ratio = special.logsumexp(log_over) - special.logsumexp(log_silent)
        # With hundreds of reports still to come, no draw stays silent.
        found.append(float(np.exp(np.nan_to_num(log_ratio, nan=-np.inf).clip(max=0))))
        if found[-1] > _CERTAIN:
            break
    return np.array(found)


def first_day_above(probabilities: Array, level: float) -> float:
    """The days ahead at which the probability passes a level, or NaN if not within a year."""
    above = np.flatnonzero(probabilities >= level)
    return float(above[0]) if above.size else np.nan
