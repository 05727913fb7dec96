"""What is usual for the time of year: a regression that past outbreaks do not inflate.

    log mean = trend + level + yearly harmonics + two-yearly harmonics + weekday + log exposure
    variance = mean + linear × mean + quadratic × mean²

The counts are negative binomial, but for a share that may be anything, such as an outbreak's. Each
count is weighed by its probability of being usual. The coefficients have Normal priors, whose
variances are estimated, and a Normal posterior. Every series is fitted by itself, many at a time.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesepi.arrays import Array
from bayesepi.core.unprecedented import unprecedented
from bayesepi.counts.periods import Period
from bayesepi.inference.threads import one_blas_thread
from bayesepi.probability.noise import NegativeBinomial

_YEAR = 365.25
_ROUNDS = 10
_ROBUST_ROUNDS = 3
_SERIES_AT_ONCE = 500
# A log mean moves by at most this much in one round.
_LONGEST_STEP = 2.0
# What is unlike any other year is left out, once it has been over for this share of a year.
_RECENT_YEARS = 0.1
_MOST_HARMONICS = 6
_TWO_YEARLY_HARMONICS = 4
# The level is straight between knots so many years apart.
_KNOT_YEARS = 0.5
# Prior sds: the first two are fixed, and the others are where each group's estimate starts.
_FIXED_SDS = {"intercept": 10.0, "trend": 0.2}
_GROUP_SDS = {"season": 0.2, "alternation": 0.02, "level": 0.03, "weekday": 0.2}
# An unusual count's deviance residual is Laplace with this scale.
_UNUSUAL_SCALE = 4.0
# The prior share of such counts, the counts that this prior is worth, and the highest share.
_UNUSUAL_SHARE = 0.01
_PRIOR_COUNTS = 50
_MOST_UNUSUAL = 0.1
# The prior probability that a count is unusual, if the one next to it is.
_CONTAGION = 0.3
_MOST_AUTOCORRELATION = 0.9


class Design(NamedTuple):
    """The `terms` over (date, term), with each one's `group` and its prior sd over the group's."""

    terms: Array
    group: Array
    relative_sd: Array
    steps_in_year: float


def design_for(dates: pd.DatetimeIndex, period: Period) -> Design:
    """The terms of the periods that end on these dates."""
    years = (dates - dates[0]).days.to_numpy() / _YEAR
    columns = [("intercept", 1.0, np.ones(years.size)), ("trend", 1.0, years)]
    harmonics = np.arange(1, min(_MOST_HARMONICS, _YEAR / period.mean_days / 2) + 0.5)
    for wave in (np.cos, np.sin):
        columns += [("season", k**-1.5, wave(2 * np.pi * k * years)) for k in harmonics]
        halves = harmonics[:_TWO_YEARLY_HARMONICS] - 0.5
        columns += [("alternation", 1 / (k + 0.5), wave(2 * np.pi * k * years)) for k in halves]
    for knot in np.arange(0, years[-1], _KNOT_YEARS):
        columns.append(("level", 1.0, np.clip((years - knot) / _KNOT_YEARS, 0, 1)))
    if period == 1:
        columns += [("weekday", 1.0, 1.0 * (dates.day_of_week == day)) for day in range(7)]
    group, relative_sd, terms = map(np.array, zip(*columns, strict=True))
    return Design(terms.T, group, relative_sd, _YEAR / period.mean_days)


class Usual(NamedTuple):
    """The posterior of each series, which is the first axis of every array.

    `log_mean` and `log_variance` are its mean and variance for an exposure of 1, over (series,
    date). `freedom` is the degrees of freedom with which the counts' variance is known.
    """

    log_mean: Array
    log_variance: Array
    linear: Array
    quadratic: Array
    freedom: Array

    def replicated(
        self,
        at: tuple[int, int],
        exposure: float,
        doubt: float,
        size: int,
        rng: np.random.Generator,
    ) -> Array:
        """Draws of a usual count at (series, date). `doubt` is the sd of the exposure's log."""
        row = at[0]
        sd = np.sqrt(self.log_variance[at] + doubt**2)
        mean = exposure * np.exp(self.log_mean[at] + sd * rng.standard_normal(size))
        variance = _variance(mean, self.linear[row], self.quadratic[row])
        variance *= self.freedom[row] / rng.chisquare(self.freedom[row], size)
        return NegativeBinomial().draw(rng, mean, 1.0, {"dispersion": _dispersion(mean, variance)})

    def quantiles(self, levels: Array, exposure: Array | float = 1.0) -> Array:
        """Over (level, series, date), of the negative binomial with a usual count's moments."""
        doubt = np.minimum(self.log_variance, 2)
        mean = exposure * np.exp(self.log_mean + doubt / 2)
        variance = _variance(mean, self.linear[:, None], self.quadratic[:, None])
        dispersion = _dispersion(mean, variance + mean**2 * np.expm1(doubt))
        success = dispersion / (dispersion + mean)
        return np.asarray(stats.nbinom.ppf(np.reshape(levels, (-1, 1, 1)), dispersion, success))


def _variance(mean: Array, linear: Array, quadratic: Array) -> Array:
    return np.asarray(mean * (1 + linear + quadratic * mean))


def _dispersion(mean: Array, variance: Array) -> Array:
    return np.asarray(mean**2 / np.maximum(variance - mean, 1e-6 * mean))


def _deviance_residuals(counts: Array, mean: Array, dispersion: Array) -> Array:
    half = special.xlogy(counts, counts / mean)
    half -= (counts + dispersion) * np.log1p((counts - mean) / (mean + dispersion))
    return np.asarray(np.sign(counts - mean) * np.sqrt(2 * np.maximum(half, 0)))


def _chance_usual(residuals: Array, before: Array, known: Array) -> Array:
    """The probability that each count is usual, given that of the round `before`."""
    unusual = (1 - before) * known
    share = (unusual.sum(axis=1) + _UNUSUAL_SHARE * _PRIOR_COUNTS) / (
        known.sum(axis=1) + _PRIOR_COUNTS
    )
    padded = np.pad(unusual, ((0, 0), (1, 1)))
    prior = np.minimum(share, _MOST_UNUSUAL)[:, None]
    prior = prior + _CONTAGION * np.maximum(padded[:, :-2], padded[:, 2:])
    as_usual = -(residuals**2) / 2 - np.log(2 * np.pi) / 2
    as_unusual = -np.abs(residuals) / _UNUSUAL_SCALE - np.log(2 * _UNUSUAL_SCALE)
    return np.asarray(special.expit(as_usual - as_unusual - special.logit(prior)))


def _variance_terms(squares: Array, mean: Array, weights: Array) -> tuple[Array, Array]:
    """`linear` and `quadratic`, by least squares of the squared errors. Neither is negative."""
    weighted = weights * mean**2
    s2, s3, s4 = ((weighted * mean**power).sum(axis=1) + 1e-300 for power in range(3))
    excess = weights * mean * (squares - mean)
    by_mean, by_square = excess.sum(axis=1), (excess * mean).sum(axis=1)
    # Where the mean hardly varies the two cannot be told apart, and the ridge shares them out.
    s2, s4 = 1.01 * s2, 1.01 * s4
    linear = (by_mean - s3 / s4 * by_square) / (s2 - s3 / s4 * s3)
    linear = np.clip(linear, 0, np.maximum(by_mean / s2, 0))
    return linear, np.maximum((by_square - s3 * linear) / s4, 0)


def _information_share(residuals: Array, weights: Array) -> Array:
    """(1 − ρ) / (1 + ρ): what a count adds, where errors have the autocorrelation ρ."""
    total = weights.sum(axis=1, keepdims=True) + 1e-9
    centred = weights * (residuals - (weights * residuals).sum(axis=1, keepdims=True) / total)
    # The residuals of rare counts vary by far less than 1, and run alike only as most are zeros.
    squares = np.maximum((centred**2).sum(axis=1), total[:, 0] / 2)
    lagged = (centred[:, 1:] * centred[:, :-1]).sum(axis=1) / squares
    correlation = np.clip(lagged, 0, _MOST_AUTOCORRELATION)
    return np.asarray((1 - correlation) / (1 + correlation))


class _Regression:
    """Weighted least squares of many series on one design, each with prior variances of its own."""

    def __init__(self, design: Design, series: int) -> None:
        self.design, size = design, design.group.size
        self.upper = np.triu_indices(size)
        self.products = design.terms[:, self.upper[0]] * design.terms[:, self.upper[1]]
        sds = np.array([(_FIXED_SDS | _GROUP_SDS)[name] for name in design.group])
        self.prior_variance = np.tile((sds * design.relative_sd) ** 2, (series, 1))
        self.coefficients = np.zeros((series, size))
        self.covariance: Array = np.zeros((series, size, size))

    def fitted(self, values: Array, weights: Array) -> Array:
        """Solve for the posterior, and return the fitted values over (series, date)."""
        precision, (rows, columns) = np.empty_like(self.covariance), self.upper
        precision[:, rows, columns] = precision[:, columns, rows] = weights @ self.products
        precision += np.eye(self.design.group.size) / self.prior_variance[:, None]
        self.covariance = np.linalg.inv(precision)
        information = (weights * values) @ self.design.terms
        self.coefficients = np.einsum("sij,sj->si", self.covariance, information)
        return np.asarray(self.coefficients @ self.design.terms.T)

    @property
    def determined(self) -> Array:
        """How far the counts, and not the prior, set each coefficient: from 0 to 1."""
        return np.asarray(1 - np.einsum("sii->si", self.covariance) / self.prior_variance)

    def update_priors(self) -> None:
        """MacKay's update of each group's variance. Its start counts as one more coefficient."""
        determined = self.determined
        for name, sd in _GROUP_SDS.items():
            own = self.design.group == name
            relative = self.design.relative_sd[own] ** 2
            squares = (self.coefficients[:, own] ** 2 / relative).sum(axis=1) + sd**2
            variance = squares / (determined[:, own].sum(axis=1) + 1)
            self.prior_variance[:, own] = variance[:, None] * relative

    @property
    def fitted_variance(self) -> Array:
        """The posterior variance of the fitted values, over (series, date)."""
        rows, columns = self.upper
        twice = np.where(rows == columns, 1, 2)
        return np.asarray((twice * self.covariance[:, rows, columns]) @ self.products.T).clip(0)


def _fitted(counts: Array, exposure: Array, design: Design) -> Usual:
    known = ~np.isnan(counts)
    known &= ~unprecedented(counts / exposure, design.steps_in_year, _RECENT_YEARS)
    counts, offset = np.nan_to_num(counts), np.log(exposure)
    regression = _Regression(design, len(counts))

    # The start is near the median of the logs, which no outbreak can pull far.
    logs, errors = np.log(counts + 0.5) - offset, np.ones(counts.shape)
    for _ in range(_ROBUST_ROUNDS):
        log_mean = regression.fitted(logs, known / np.maximum(np.abs(errors), 0.2))
        regression.update_priors()
        errors = logs - log_mean
    sizes = pd.DataFrame(np.abs(errors)).where(known)
    spread = sizes.median(axis=1).fillna(1).to_numpy() / special.ndtri(0.75)
    linear, quadratic = np.zeros(len(counts)), spread**2

    # Jeffreys's prior adds half a case in all, which keeps the mean of zeros finite.
    padding = 0.5 / np.maximum(known.sum(axis=1, keepdims=True), 1)
    usual = np.ones(counts.shape)
    for _ in range(_ROUNDS):
        mean = np.exp(np.clip(log_mean + offset, -12, 35))
        variance = _variance(mean, linear[:, None], quadratic[:, None])
        residuals = _deviance_residuals(counts, mean, _dispersion(mean, variance))
        usual = _chance_usual(residuals, usual, known)
        weights = usual * known
        share = _information_share(residuals, weights)

        # The errors of a fit are smaller than those of a new count.
        informative = weights.sum(axis=1) * share
        freedom = np.maximum(informative - regression.determined.sum(axis=1), informative / 2)
        squares = (counts - mean) ** 2 * (informative / np.maximum(freedom, 1e-9))[:, None]
        linear, quadratic = _variance_terms(squares, mean, weights / variance**2)

        variance = _variance(mean, linear[:, None], quadratic[:, None])
        working = np.log(mean) - offset + (counts + padding) / mean - 1
        fitted = regression.fitted(working, share[:, None] * weights * mean**2 / variance)
        log_mean += np.clip(fitted - log_mean, -_LONGEST_STEP, _LONGEST_STEP)
        regression.update_priors()
    return Usual(log_mean, regression.fitted_variance, linear, quadratic, np.maximum(freedom, 3))


def usual_of(counts: Array, exposure: Array, design: Design) -> Usual:
    """The posterior on all the design's dates, from the counts that are not NaN.

    Both arrays are over (series, date). An exposure is what a count's mean is proportional to, such
    as its days and the share of it that has been reported.
    """
    batches = (slice(at, at + _SERIES_AT_ONCE) for at in range(0, len(counts), _SERIES_AT_ONCE))
    with one_blas_thread():
        each = [_fitted(counts[rows], exposure[rows], design) for rows in batches]
    return Usual(*map(np.concatenate, zip(*each, strict=True)))
