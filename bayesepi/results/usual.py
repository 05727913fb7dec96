"""The usual count for the time of year: a robust regression that past outbreaks do not inflate.

    log mean = trend + level + yearly harmonics + two-yearly harmonics + weekday + log exposure
    variance = mean + linear × mean + quadratic × mean²

This is the baseline against which alerts are raised. A count is a mixture: most are "usual", and
negative binomial, while a small share are outliers, such as an outbreak's. The fit is by
iteratively reweighted least squares (IRLS), with each count weighted by its probability of being
usual. The coefficients have Normal priors, whose variances are estimated by empirical Bayes, and a
Normal approximate posterior. Series are fitted independently, in vectorised batches.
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

_DAYS_IN_YEAR = 365.25
_IRLS_ITERATIONS = 10
_START_ITERATIONS = 3
_SERIES_AT_ONCE = 500
# A log mean moves by at most this much in one round.
_LONGEST_STEP = 2.0
# A stretch unlike any other year is left out, once it has been over for this share of a year.
_RECENT_YEARS = 0.1
_MOST_HARMONICS = 6
_TWO_YEARLY_HARMONICS = 4
# The level is piecewise linear, with knots this many years apart.
_KNOT_YEARS = 0.5
# Prior sds that are not estimated.
_FIXED_SDS = {"intercept": 10.0, "trend": 0.2}
# Starting values of the prior sds that are estimated. "alternation" is the two-yearly harmonics.
_GROUP_SDS = {"season": 0.2, "alternation": 0.02, "level": 0.03, "weekday": 0.2}
# An outlier's deviance residual is Laplace with this scale.
_OUTLIER_SCALE = 4.0
# The prior mean of the share of outliers, and the number of counts that this prior is worth.
_PRIOR_OUTLIER_SHARE = 0.01
_PRIOR_COUNTS = 50
_MAX_OUTLIER_SHARE = 0.1
# What a neighbouring outlier adds to a count's prior probability of being one, as outbreaks last.
_CONTAGION = 0.3
_MOST_AUTOCORRELATION = 0.9


class Design(NamedTuple):
    """The regression's design matrix, and the structure of its prior.

    Attributes
    ----------
    terms
        The design matrix. Shape (date, term).
    group, relative_sd
        The name of each term's group, and its prior sd as a multiple of the group's. Shape (term,).
    steps_in_year
        The number of periods in a year.
    """

    terms: Array
    group: Array
    relative_sd: Array
    steps_in_year: float


def design_for(dates: pd.DatetimeIndex, period: Period) -> Design:
    """Return the design for the periods that end on `dates`.

    The prior sd of the k-th yearly harmonic falls as k^−1.5, which favours a smooth season. The
    two-yearly harmonics have ½, 1½, … cycles a year. Each term of the level is a ramp from 0 to 1
    between two knots, so that the level is a random walk.
    """
    years = (dates - dates[0]).days.to_numpy() / _DAYS_IN_YEAR
    columns = [("intercept", 1.0, np.ones(years.size)), ("trend", 1.0, years)]
    harmonics = np.arange(1, min(_MOST_HARMONICS, _DAYS_IN_YEAR / period.mean_days / 2) + 0.5)
    for wave in (np.cos, np.sin):
        columns += [("season", k**-1.5, wave(2 * np.pi * k * years)) for k in harmonics]
        halves = harmonics[:_TWO_YEARLY_HARMONICS] - 0.5
        columns += [("alternation", 1 / (k + 0.5), wave(2 * np.pi * k * years)) for k in halves]
    for knot in np.arange(0, years[-1], _KNOT_YEARS):
        columns.append(("level", 1.0, np.clip((years - knot) / _KNOT_YEARS, 0, 1)))
    if period == 1:
        columns += [("weekday", 1.0, 1.0 * (dates.day_of_week == day)) for day in range(7)]
    group, relative_sd, terms = map(np.array, zip(*columns, strict=True))
    return Design(terms.T, group, relative_sd, _DAYS_IN_YEAR / period.mean_days)


class Usual(NamedTuple):
    """The approximate posterior of each series' usual counts.

    Attributes
    ----------
    log_mean, log_variance
        The posterior mean and variance of the log expected count, for an exposure of 1. Shape
        (series, date).
    linear, quadratic
        The coefficients of the variance function. Shape (series,).
    freedom
        The degrees of freedom of the estimate of the counts' variance. Shape (series,).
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
        exposure_log_sd: float,
        size: int,
        rng: np.random.Generator,
    ) -> Array:
        """Return `size` posterior predictive draws of the usual count `at` (series, date).

        The mean is log-normal, the variance is the variance function's times ν / χ²(ν) with ν =
        `freedom`, and the count is negative binomial given both.
        """
        row = at[0]
        sd = np.sqrt(self.log_variance[at] + exposure_log_sd**2)
        mean = exposure * np.exp(self.log_mean[at] + sd * rng.standard_normal(size))
        variance = _variance(mean, self.linear[row], self.quadratic[row])
        variance *= self.freedom[row] / rng.chisquare(self.freedom[row], size)
        return NegativeBinomial().draw(rng, mean, 1.0, {"dispersion": _dispersion(mean, variance)})

    def quantiles(self, levels: Array, exposure: Array | float = 1.0) -> Array:
        """Return approximate predictive quantiles of usual counts. Shape (level, series, date).

        They are those of a negative binomial whose mean and variance include the log-normal
        uncertainty of the expected count.
        """
        # The cap keeps the log-normal's moments moderate where the mean is hardly known.
        log_variance = np.minimum(self.log_variance, 2)
        mean = exposure * np.exp(self.log_mean + log_variance / 2)
        variance = _variance(mean, self.linear[:, None], self.quadratic[:, None])
        dispersion = _dispersion(mean, variance + mean**2 * np.expm1(log_variance))
        success = dispersion / (dispersion + mean)
        return np.asarray(stats.nbinom.ppf(np.reshape(levels, (-1, 1, 1)), dispersion, success))


def _variance(mean: Array, linear: Array, quadratic: Array) -> Array:
    """Return the variance of a count: mean + linear × mean + quadratic × mean²."""
    return np.asarray(mean * (1 + linear + quadratic * mean))


def _dispersion(mean: Array, variance: Array) -> Array:
    """Return the negative binomial size, mean² / (variance − mean), kept finite."""
    return np.asarray(mean**2 / np.maximum(variance - mean, 1e-6 * mean))


def _deviance_residuals(counts: Array, mean: Array, dispersion: Array) -> Array:
    """Return the negative binomial deviance residuals, sign(y − μ) √d.

    With the dispersion k, d / 2 = y log(y / μ) − (y + k) log((y + k) / (μ + k)).
    """
    half_deviance = special.xlogy(counts, counts / mean)
    half_deviance -= (counts + dispersion) * np.log1p((counts - mean) / (mean + dispersion))
    return np.asarray(np.sign(counts - mean) * np.sqrt(2 * np.maximum(half_deviance, 0)))


def _probability_usual(residuals: Array, previous: Array, known: Array) -> Array:
    """Return the probability that each count is no outlier: the mixture's E-step.

    A usual count's deviance residual is standard Normal, and an outlier's is Laplace. The prior
    probability of an outlier is the series' estimated share of them, plus more beside a likely
    outlier. Both come from `previous`, the last iteration's result. `known` marks the counts that
    are fitted. All arrays have shape (series, date).
    """
    p_outlier = (1 - previous) * known
    share = (p_outlier.sum(axis=1) + _PRIOR_OUTLIER_SHARE * _PRIOR_COUNTS) / (
        known.sum(axis=1) + _PRIOR_COUNTS
    )
    padded = np.pad(p_outlier, ((0, 0), (1, 1)))
    prior = np.minimum(share, _MAX_OUTLIER_SHARE)[:, None]
    prior = prior + _CONTAGION * np.maximum(padded[:, :-2], padded[:, 2:])
    log_pdf_usual = -(residuals**2) / 2 - np.log(2 * np.pi) / 2
    log_pdf_outlier = -np.abs(residuals) / _OUTLIER_SCALE - np.log(2 * _OUTLIER_SCALE)
    return np.asarray(special.expit(log_pdf_usual - log_pdf_outlier - special.logit(prior)))


def _variance_terms(squared_errors: Array, mean: Array, weights: Array) -> tuple[Array, Array]:
    """Estimate the variance function's `linear` and `quadratic`, each of shape (series,).

    This is the weighted least-squares regression of (y − μ)² − μ on μ and μ², with neither
    coefficient negative. The arguments have shape (series, date).
    """
    weighted = weights * mean**2
    # The normal equations' matrix, with s_p = Σ weight × mean^p.
    s2, s3, s4 = ((weighted * mean**power).sum(axis=1) + 1e-300 for power in range(3))
    excess = weights * mean * (squared_errors - mean)
    by_mean, by_square = excess.sum(axis=1), (excess * mean).sum(axis=1)
    # Where the mean hardly varies the two cannot be told apart, and the ridge shares them out.
    s2, s4 = 1.01 * s2, 1.01 * s4
    linear = (by_mean - s3 / s4 * by_square) / (s2 - s3 / s4 * s3)
    linear = np.clip(linear, 0, np.maximum(by_mean / s2, 0))
    return linear, np.maximum((by_square - s3 * linear) / s4, 0)


def _information_share(residuals: Array, weights: Array) -> Array:
    """Return each series' effective sample size per count, (1 − ρ) / (1 + ρ).

    ρ is the weighted lag-1 autocorrelation of the residuals, which have shape (series, date).
    """
    total_weight = weights.sum(axis=1, keepdims=True) + 1e-9
    centred = weights * (
        residuals - (weights * residuals).sum(axis=1, keepdims=True) / total_weight
    )
    # Rare counts have residuals of variance far below 1, which look correlated only because most
    # counts are zero. The floor discounts that.
    sum_of_squares = np.maximum((centred**2).sum(axis=1), total_weight[:, 0] / 2)
    lag_1 = (centred[:, 1:] * centred[:, :-1]).sum(axis=1) / sum_of_squares
    correlation = np.clip(lag_1, 0, _MOST_AUTOCORRELATION)
    return np.asarray((1 - correlation) / (1 + correlation))


class _Regression:
    """Bayesian weighted least squares of many series on one design matrix X.

    Each series has its own `prior_variance` and posterior mean `coefficients`, of shape (series,
    term), and posterior `covariance`, of shape (series, term, term). `products` holds X[:, i] X[:,
    j] for i ≤ j, so that one matrix product gives XᵀWX for all series.
    """

    def __init__(self, design: Design, series: int) -> None:
        self.design = design
        size = design.group.size
        self.upper = np.triu_indices(size)
        self.products = design.terms[:, self.upper[0]] * design.terms[:, self.upper[1]]
        sds = np.array([(_FIXED_SDS | _GROUP_SDS)[name] for name in design.group])
        self.prior_variance = np.tile((sds * design.relative_sd) ** 2, (series, 1))
        self.coefficients = np.zeros((series, size))
        self.covariance: Array = np.zeros((series, size, size))

    def fitted(self, values: Array, weights: Array) -> Array:
        """Update the posterior, and return the fitted values Xβ. Shape (series, date).

        Σ = (XᵀWX + diag(1 / prior_variance))⁻¹,  β = Σ XᵀW values,  W = diag(weights)
        """
        rows, columns = self.upper
        precision = np.empty_like(self.covariance)
        precision[:, rows, columns] = precision[:, columns, rows] = weights @ self.products
        precision += np.eye(self.design.group.size) / self.prior_variance[:, None]
        self.covariance = np.linalg.inv(precision)
        information = (weights * values) @ self.design.terms
        self.coefficients = np.einsum("sij,sj->si", self.covariance, information)
        return np.asarray(self.coefficients @ self.design.terms.T)

    @property
    def determined(self) -> Array:
        """The share of each coefficient that the counts determine. Shape (series, term).

        It is 1 − posterior variance / prior variance, and sums to the effective number of
        parameters.
        """
        return np.asarray(1 - np.einsum("sii->si", self.covariance) / self.prior_variance)

    def update_priors(self) -> None:
        """Re-estimate each group's prior variance, by MacKay's fixed-point update.

            variance = (Σ (β / relative_sd)² + starting sd²) / (Σ determined + 1)

        The starting value thus counts as one more coefficient.
        """
        determined = self.determined
        for name, sd in _GROUP_SDS.items():
            in_group = self.design.group == name
            relative_variance = self.design.relative_sd[in_group] ** 2
            squares = (self.coefficients[:, in_group] ** 2 / relative_variance).sum(axis=1) + sd**2
            variance = squares / (determined[:, in_group].sum(axis=1) + 1)
            self.prior_variance[:, in_group] = variance[:, None] * relative_variance

    @property
    def fitted_variance(self) -> Array:
        """The posterior variance of the fitted values, over (series, date)."""
        rows, columns = self.upper
        multiplicity = np.where(rows == columns, 1, 2)
        return np.asarray(
            (multiplicity * self.covariance[:, rows, columns]) @ self.products.T
        ).clip(0)


def _fit_batch(counts: Array, exposure: Array, design: Design) -> Usual:
    """Fit a batch of series. `counts` and `exposure` have shape (series, date).

    Each iteration updates in turn the probabilities of being usual, the variance function, the
    coefficients (by one IRLS step) and the prior variances.
    """
    known = ~np.isnan(counts)
    known &= ~unprecedented(counts / exposure, design.steps_in_year, _RECENT_YEARS)
    counts = np.nan_to_num(counts)
    offset = np.log(exposure)
    regression = _Regression(design, len(counts))

    # Start from a median regression of the log counts, which no outbreak can pull far. Weights of
    # 1 / |error| turn least squares into least absolute deviations.
    log_counts = np.log(counts + 0.5) - offset
    errors = np.ones(counts.shape)
    for _ in range(_START_ITERATIONS):
        log_mean = regression.fitted(log_counts, known / np.maximum(np.abs(errors), 0.2))
        regression.update_priors()
        errors = log_counts - log_mean
    absolute_errors = pd.DataFrame(np.abs(errors)).where(known)
    robust_sd = absolute_errors.median(axis=1).fillna(1).to_numpy() / special.ndtri(0.75)
    linear = np.zeros(len(counts))
    quadratic = robust_sd**2

    # Jeffreys's prior adds half a case in all, which keeps the mean of zeros finite.
    pseudocount = 0.5 / np.maximum(known.sum(axis=1, keepdims=True), 1)
    p_usual = np.ones(counts.shape)
    for _ in range(_IRLS_ITERATIONS):
        mean = np.exp(np.clip(log_mean + offset, -12, 35))
        variance = _variance(mean, linear[:, None], quadratic[:, None])
        residuals = _deviance_residuals(counts, mean, _dispersion(mean, variance))
        p_usual = _probability_usual(residuals, p_usual, known)
        weights = p_usual * known
        share = _information_share(residuals, weights)

        # Residuals understate the error of a new count, so scale their squares by n / (n − p).
        effective_counts = weights.sum(axis=1) * share
        freedom = np.maximum(
            effective_counts - regression.determined.sum(axis=1), effective_counts / 2
        )
        squared_errors = (counts - mean) ** 2 * (effective_counts / np.maximum(freedom, 1e-9))[
            :, None
        ]
        linear, quadratic = _variance_terms(squared_errors, mean, weights / variance**2)

        variance = _variance(mean, linear[:, None], quadratic[:, None])
        working_response = np.log(mean) - offset + (counts + pseudocount) / mean - 1
        fitted = regression.fitted(working_response, share[:, None] * weights * mean**2 / variance)
        log_mean += np.clip(fitted - log_mean, -_LONGEST_STEP, _LONGEST_STEP)
        regression.update_priors()
    return Usual(log_mean, regression.fitted_variance, linear, quadratic, np.maximum(freedom, 3))


def usual_of(counts: Array, exposure: Array, design: Design) -> Usual:
    """Fit the counts that are not NaN, and return the posterior on all the design's dates.

    Both arrays are over (series, date). An exposure is what a count's mean is proportional to, such
    as its days and the share of it that has been reported.
    """
    batches = (slice(at, at + _SERIES_AT_ONCE) for at in range(0, len(counts), _SERIES_AT_ONCE))
    with one_blas_thread():
        each = [_fit_batch(counts[rows], exposure[rows], design) for rows in batches]
    return Usual(*map(np.concatenate, zip(*each, strict=True)))
