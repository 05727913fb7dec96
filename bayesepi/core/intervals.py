"""Estimate a delay's distribution from pairs of dates, with interval censoring and truncation.

A case's first event is uniform in a window of w whole days. Its second lies within one day, which
starts n days after that window does. With H(x) = ∫₀ˣ F(u) du for the delay's cdf F,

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

# Every family has these priors, on the mean in days and the coefficient of variation (sd / mean).
MEAN_PRIOR = Prior.around(7, 1.5)
CV_PRIOR = Prior.around(0.5, 0.75)
# The floor on a probability whose log is taken.
_SMALLEST_PROBABILITY = 1e-300
# Enough halvings to find a quantile to about eight significant figures.
_BISECTIONS = 32


def _gamma(x: Array, mean: Array, cv: Array) -> tuple[Array, Array]:
    """Return a gamma's cdf at x, and its partial mean up to x as a share of its mean."""
    shape = cv**-2
    scaled = x * shape / mean
    return special.gammainc(shape, scaled), special.gammainc(shape + 1, scaled)


def _log_normal(x: Array, mean: Array, cv: Array) -> tuple[Array, Array]:
    """Return a log-normal's cdf at x, and its partial mean up to x as a share of its mean."""
    log_sd = np.sqrt(np.log1p(cv**2))
    score = np.log(x / mean) / log_sd + log_sd / 2
    return special.ndtr(score), special.ndtr(score - log_sd)


def _weibull(x: Array, mean: Array, cv: Array) -> tuple[Array, Array]:
    """Return a Weibull's cdf at x, and its partial mean up to x as a share of its mean."""
    # The shape for a given cv has no closed form, so 1 / shape is interpolated in a table.
    inverse_shapes = np.geomspace(1e-3, 30, 4000)
    cvs = np.sqrt(
        np.expm1(special.gammaln(1 + 2 * inverse_shapes) - 2 * special.gammaln(1 + inverse_shapes))
    )
    inverse_shape = np.interp(cv, cvs, inverse_shapes)
    hazard = (x * special.gamma(1 + inverse_shape) / mean) ** (1 / inverse_shape)
    return -np.expm1(-hazard), special.gammainc(1 + inverse_shape, hazard)


# Each takes (x, mean, cv). It returns the cdf F(x), and the partial mean E[X; X ≤ x] / E[X].
FAMILIES: dict[str, Callable[[Array, Array, Array], tuple[Array, Array]]] = {
    "gamma": _gamma,
    "log-normal": _log_normal,
    "weibull": _weibull,
}


def censored_cdf(family: str, x: Array, window: Array, mean: Array, cv: Array) -> Array:
    """P(the second event comes within x days of the start of the first one's window).

    `x` and `window` are over (case,), `mean` and `cv` over (…, 1), and the result over (…, case).
    """
    points, at = np.unique(np.maximum([x, x - window], 0), return_inverse=True)
    with np.errstate(divide="ignore", over="ignore"):
        cdf, share_of_mean = FAMILIES[family](points.astype(float), mean, cv)
    # By parts, H(x) = x F(x) − E[X; X ≤ x].
    integral = points * cdf - mean * share_of_mean
    ends, starts = at.reshape(2, -1)
    return np.asarray((integral[..., ends] - integral[..., starts]) / window)


def log_likelihood(family: str, pairs: Pairs, mean: Array, cv: Array) -> Array:
    """Return the log likelihood of all the pairs, shape (…,), at a mean and a cv of (…, 1)."""

    def distinct(days: Array) -> Array:
        """Return the distinct (days, window) pairs and their frequencies, shape (3, pair)."""
        cases, frequency = np.unique([days, pairs.window], axis=1, return_counts=True)
        return np.vstack([cases, frequency])

    delay, window, frequency = distinct(pairs.delay)
    cdf = censored_cdf(family, np.r_[delay, delay + 1], np.tile(window, 2), mean, cv)
    before, by_end = np.split(cdf, 2, axis=-1)
    # Far in the upper tail the difference is lost to rounding, at about this size.
    rounding = 1e-13 * by_end
    total = np.log(np.maximum(by_end - before, rounding + _SMALLEST_PROBABILITY)) @ frequency
    if pairs.observed is None:
        return np.asarray(total)
    observed, window, frequency = distinct(pairs.observed)
    seen = censored_cdf(family, observed, window, mean, cv)
    # Where the truncation itself underflows, the ratio means nothing.
    return np.asarray(total - np.log(np.where(seen > 1e-200, seen, np.inf)) @ frequency)


class DelayDraws(NamedTuple):
    """Draws of a delay's mean and sd, the family of each, and each family's probability."""

    mean: Array
    sd: Array
    family: Array
    probabilities: dict[str, float]


def posterior(
    pairs: Pairs, families: Sequence[str], count: int, rng: np.random.Generator
) -> DelayDraws:
    """Return `count` posterior draws of a delay, averaged over the families of distribution.

    The families are equally probable a priori. Each draw comes from one of them, chosen in
    proportion to its marginal likelihood.
    """
    by_family: list[GridPosterior] = [
        grid_posterior(partial(log_likelihood, family, pairs), (MEAN_PRIOR, CV_PRIOR))
        for family in families
    ]
    probabilities = special.softmax([grid.log_evidence for grid in by_family])
    chosen = rng.choice(len(families), count, p=probabilities)
    mean, cv = np.choose(chosen, [grid.draws(count, rng) for grid in by_family])
    by_name = dict(zip(families, probabilities.tolist(), strict=True))
    return DelayDraws(mean, mean * cv, np.array(families)[chosen], by_name)


def quantile(draws: DelayDraws, level: float) -> Array:
    """Return each draw's quantile of the delay at `level`, by bisection on the log scale."""
    low, high = draws.mean * 1e-9, draws.mean * 1e3
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        cdf = np.empty(low.size)
        for family in draws.probabilities:
            in_family = draws.family == family
            cv = draws.sd[in_family] / draws.mean[in_family]
            with np.errstate(over="ignore"):
                cdf[in_family] = FAMILIES[family](middle[in_family], draws.mean[in_family], cv)[0]
        low, high = np.where(cdf < level, [middle, high], [low, middle])
    return np.asarray(np.sqrt(low * high))
