"""The probability that an outbreak is over: that no further case will occur or be reported.

On a later day d it is conditional on no report by then:

    P(over on d) = E[P(no case after d, and no report ever)] / E[P(no report by d)]

The means are over the posterior's draws, and each probability is a closed form in a draw's state.
With Poisson offspring and full reporting this is exp(−R Σ (1 − F(d − tᵢ))), over the cases i,
where tᵢ is a case's date and F the serial interval's cdf.
New introductions start new outbreaks, and so do not count.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.models.branching import process
from bayesepi.models.branching.process import Offspring
from bayesepi.models.branching.unreported import Chains

# The probability is worked out for at most so many days after the counts.
DAYS_AHEAD = 365
# Nothing more is worked out once the probability has passed this.
_CERTAIN = 0.9999


class Detection(NamedTuple):
    """How cases come to be reported.

    Attributes
    ----------
    share
        The share of cases that is ever reported. Shape (draw,).
    by_age
        The cdf of the delay to a report, at 0, 1, 2… days after a case's own date. It ends with 1.
    """

    share: Array
    by_age: Array

    def within(self, ages: Array) -> Array:
        """P(a case has been reported by each of these ages, in days). Shape (age, draw)."""
        return np.asarray(self.by_age[np.minimum(ages, self.by_age.size - 1), None] * self.share)


def _probability_of_breaking_silence(now: Offspring, reported: Array, after: float) -> Array:
    """v[j], the probability that a case j days before day d, or a descendant, breaks the silence.

        v[j] = 1 − (1 − reported[j]) (1 + R Σ_s g[s] v[j − s] / k)⁻ᵏ

    A case of age j on day d breaks the silence by being reported, with the probability
    `reported[j]`. A case after d breaks it with the probability `after`, which is v[j] for j < 0.
    `now` holds the R of one day, which is taken to last. `reported` and the result have shape (age,
    draw).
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
    """P(the outbreak is over) on the last fitted day and each later one. Shape (day,).

    Each value is conditional on no report until that day. The result ends once it is all but
    certain, or after `DAYS_AHEAD` days. `offspring` must cover the days of `chains` and the longest
    serial interval after them.
    """
    reproduction, pmf, k = offspring
    days, lags = len(chains.infectiousness), len(pmf) - 1
    infectiousness = np.pad(chains.infectiousness, ((0, lags), (0, 0)))
    # The expected offspring of the cases so far, on each coming day.
    expected_offspring = reproduction[days : days + lags] * np.array(
        [process.force(infectiousness, pmf, days + ahead) for ahead in range(lags)]
    )
    now = Offspring(reproduction[days - 1], pmf, k)
    ages = np.arange(DAYS_AHEAD)
    ever_reported = np.broadcast_to(detection.share, (ages.size, k.size))
    # For the numerator, any report ever or any case after d counts. For the denominator, only a
    # report by d does.
    breaks_for_good = _probability_of_breaking_silence(now, ever_reported, after=1.0)
    breaks_so_far = _probability_of_breaking_silence(now, detection.within(ages), after=0.0)

    # Cases that have occurred, and whose reports may be yet to come.
    recent = np.arange(min(detection.by_age.size - 1, days))
    waiting = chains.unreported[::-1][recent]
    unreported_now = 1 - detection.within(recent)

    def log_still_unreported(reported: Array) -> Array:
        """Log P(no waiting case is reported), once a share `reported` of cases is in. By draw."""
        ratio = (1 - reported) / np.maximum(unreported_now, 1e-300)
        return np.asarray(special.xlogy(waiting, ratio).sum(axis=0))

    log_never_reported = log_still_unreported(detection.share)
    probabilities = []
    for ahead in range(DAYS_AHEAD):
        # Offspring are Poisson given the state, so log P(none of a kind) is minus their mean.
        offspring_by_then = expected_offspring[:ahead]
        age = ahead - 1 - np.arange(min(ahead, lags))
        log_over = log_never_reported - expected_offspring[ahead:].sum(axis=0)
        log_over -= np.einsum("td,td->d", offspring_by_then, breaks_for_good[age])
        log_silent = log_still_unreported(detection.within(recent + ahead))
        log_silent -= np.einsum("td,td->d", offspring_by_then, breaks_so_far[age])
        with np.errstate(invalid="ignore"):
            log_ratio = special.logsumexp(log_over) - special.logsumexp(log_silent)
        # With hundreds of reports still to come, no draw stays silent.
        probabilities.append(float(np.exp(np.nan_to_num(log_ratio, nan=-np.inf).clip(max=0))))
        if probabilities[-1] > _CERTAIN:
            break
    return np.array(probabilities)


def first_day_above(probabilities: Array, level: float) -> float:
    """The first number of days ahead at which the probability reaches `level`, or NaN if none."""
    above = np.flatnonzero(probabilities >= level)
    return float(above[0]) if above.size else np.nan
