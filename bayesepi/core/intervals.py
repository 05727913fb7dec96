"""The distribution of the time between two events, from their dates.

A case's first event lies anywhere in a window of w whole days, and its second within one day, which
starts n days after that window does. With H(x) = ∫₀ˣ F(u) du for the delay's distribution F,

    P(second event by x) = (H(x) − H(x − w)) / w
    likelihood = (P(by n + 1) − P(by n)) / P(by the end of the last day observed)

The denominator allows for right truncation: a recent case is listed only if its delay was short.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.counts.tracing import Pairs
from bayesepi.inference.grid import GridPosterior, grid_posterior
from bayesepi.probability.priors import Prior

# Every family has these priors, of the mean in days and of the sd over the mean.
MEAN_PRIOR = Prior.around(7, 1.5)
CV_PRIOR = Prior.around(0.5, 0.75)
_SMALLEST = 1e-300


def _gamma(x: Array, mean: Array, cv: Array) -> tuple[Array, Array]:
    shape = cv**-2
    scaled = x * shape / mean
    return special.gammainc(shape, scaled), special.gammainc(shape + 1, scaled)


def _log_normal(x: Array, mean: Array, cv: Array) -> tuple[Array, Array]:
    log_sd = np.sqrt(np.log1p(cv**2))
    score = np.log(x / mean) / log_sd + log_sd / 2
    return special.ndtr(score), special.ndtr(score - log_sd)


def _weibull(x: Array, mean: Array, cv: Array) -> tuple[Array, Array]:
    # The shape has no closed form, and is read from a table of the cv that each one gives.
    inverses = np.geomspace(1e-3, 30, 4000)
    cvs = np.sqrt(np.expm1(special.gammaln(1 + 2 * inverses) - 2 * special.gammaln(1 + inverses)))
    inverse = np.interp(cv, cvs, inverses)
    power = (x * special.gamma(1 + inverse) / mean) ** (1 / inverse)
    return -np.expm1(-power), special.gammainc(1 + inverse, power)


# Each gives F(x), and the share of the mean that is owed to delays below x.
FAMILIES: dict[str, Callable[[Array, Array, Array], tuple[Array, Array]]] = {
    "gamma": _gamma,
    "log-normal": _log_normal,
    "weibull": _weibull,
}


def seen_by(family: str, x: Array, window: Array, mean: Array, cv: Array) -> Array:
    """P(the second event comes within x days of the start of the first one's window).

    `x` and `window` are over (case,), `mean` and `cv` over (…, 1), and the result over (…, case).
    """
    points, at = np.unique(np.maximum([x, x - window], 0), return_inverse=True)
    with np.errstate(divide="ignore", over="ignore"):
        below, share_of_mean = FAMILIES[family](points.astype(float), mean, cv)
    integral = points * below - mean * share_of_mean
    ends, starts = at.reshape(2, -1)
    return np.asarray((integral[..., ends] - integral[..., starts]) / window)


def log_likelihood(family: str, pairs: Pairs, mean: Array, cv: Array) -> Array:
    """Log likelihood of all the pairs, over (…), from a mean and a cv over (…, 1)."""

    def distinct(days: Array) -> Array:
        cases, times = np.unique([days, pairs.window], axis=1, return_counts=True)
        return np.vstack([cases, times])

    delay, window, times = distinct(pairs.delay)
    within = seen_by(family, np.r_[delay, delay + 1], np.tile(window, 2), mean, cv)
    before, by_end = np.split(within, 2, axis=-1)
    # Far in the upper tail the difference is lost to rounding, at about this size.
    rounding = 1e-13 * by_end
    total = np.log(np.maximum(by_end - before, rounding + _SMALLEST)) @ times
    if pairs.observed is None:
        return np.asarray(total)
    observed, window, times = distinct(pairs.observed)
    seen = seen_by(family, observed, window, mean, cv)
    # Where the truncation itself underflows, the ratio means nothing.
    return np.asarray(total - np.log(np.where(seen > 1e-200, seen, np.inf)) @ times)


class DelayDraws(NamedTuple):
    """Draws of a delay's mean and sd, the family of each, and each family's probability."""

    mean: Array
    sd: Array
    family: Array
    probabilities: dict[str, float]


def posterior(
    pairs: Pairs, families: Sequence[str], count: int, rng: np.random.Generator
) -> DelayDraws:
    """Each draw is of one of the families, which are equally probable beforehand."""
    each: list[GridPosterior] = [
        grid_posterior(partial(log_likelihood, family, pairs), (MEAN_PRIOR, CV_PRIOR))
        for family in families
    ]
    probabilities = special.softmax([one.log_evidence for one in each])
    chosen = rng.choice(len(families), count, p=probabilities)
    mean, cv = np.choose(chosen, [one.draws(count, rng) for one in each])
    by_name = dict(zip(families, probabilities.tolist(), strict=True))
    return DelayDraws(mean, mean * cv, np.array(families)[chosen], by_name)


def quantile(draws: DelayDraws, level: float) -> Array:
    """Each draw's quantile of the delay, by bisection on the log scale."""
    low, high = draws.mean * 1e-9, draws.mean * 1e3
    for _ in range(32):
        middle, below = np.sqrt(low * high), np.empty(low.size)
        for family in draws.probabilities:
            own = draws.family == family
            cv = draws.sd[own] / draws.mean[own]
            with np.errstate(over="ignore"):
                below[own] = FAMILIES[family](middle[own], draws.mean[own], cv)[0]
        low, high = np.where(below < level, [middle, high], [low, middle])
    return np.asarray(np.sqrt(low * high))
