"""How the share reported after one delay departs from what the delay distribution predicts.

A departure is relative: share = predicted share × (1 + departure). It may take the share above 1,
where counts are revised downwards. At one delay, for the version of age a and region r,

    departure[a, r] = f(a) + shock[a] + effect[r] + noise[a, r].

A version's age is the number of periods from it to the latest version. f is a Gaussian process: a
level, plus a random walk back from the latest version, plus an effect of the version's weekday. The
shock is independent between versions and common to regions, the effect is a Normal random effect,
and the noise is Student-t. The terms are fitted in turn, with weights that resist outliers. Each
variance has a discrete prior on a grid, and is averaged over its posterior.

The latest version's departure cannot be seen yet, and is predicted as f(0) + effect[r].
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesepi.arrays import Array

# The degrees of freedom of the Student-t noise.
TAILS = 4
# The grids of standard deviations. Each is in multiples of `scale`, which is about the share of a
# count that is still to change after the delay.
_LEVEL_SDS = (0.03, 0.3)
# The random walk's step in a week, or in one period if that is longer.
_DRIFT_SDS = (0.003, 0.02, 0.08)
_WEEKDAY_SDS = (0, 0.2, 0.8)
_SHOCK_SDS = (0.02, 0.07, 0.2, 0.6)
_REGION_SDS = np.array([0.02, 0.05, 0.12, 0.3, 0.7])
# A region's noise has a relative part, and an overdispersion whose variance falls as 1 / count.
_NOISE_GRID = np.array(list(product(np.geomspace(0.01, 1, 8), [0, 0.3, 1, 3, 10, 30])))
_RELATIVE_SDS = _NOISE_GRID[:, 0]
_DISPERSIONS = _NOISE_GRID[:, 1]
# The residuals are thinned to at most this many for the noise's likelihood, to save time.
_MOST_RESIDUALS = 1500
# A residual beyond this many standard deviations is given less weight.
_OUTLIER_SDS = 2.0
# The rounds of reweighting.
_ROUNDS = 2


class Departure(NamedTuple):
    """The predicted departure of the latest version, at one delay.

    Attributes
    ----------
    mean
        The posterior mean. Shape (region,).
    mean_without_weekday
        The posterior mean without the effect of the version's weekday. Shape (region,).
    variance
        The posterior variance about `mean`. Shape (region,).
    shock_variance
        The variance of the shock that all regions share.
    relative_variance, dispersion
        A region's own noise has the squared scale relative_variance + dispersion / final count.
    """

    mean: Array
    mean_without_weekday: Array
    variance: Array
    shock_variance: float
    relative_variance: float
    dispersion: float


def _robust_weights(residuals: Array, variance: Array) -> Array:
    """Weights min(1, 2² variance / residual²), so that a backlog or a holiday sets no pattern."""
    return np.asarray(1 / np.maximum(residuals**2 / variance / _OUTLIER_SDS**2, 1))


def _region_effects(residuals: Array, weights: Array, scale: float) -> tuple[Array, Array]:
    """The posterior mean and variance of each region's random effect. Shapes (region,).

    `residuals` and their precisions `weights` have shape (version, region). With a prior variance
    τ², the posterior variance is v = 1 / (Σ weights + 1 / τ²), and the mean is
    v Σ weights × residuals. Both are averaged over the grid of τ by its marginal likelihood.
    """
    precision = weights.sum(axis=0)
    weighted_sum = (weights * residuals).sum(axis=0)
    prior_variance = (scale * _REGION_SDS[:, None]) ** 2
    variance = 1 / (precision + 1 / prior_variance)
    grid_posterior = special.softmax(
        (weighted_sum**2 * variance + np.log(variance / prior_variance)).sum(axis=1) / 2
    )
    return grid_posterior @ (weighted_sum * variance), grid_posterior @ variance


def _noise_variances(
    residuals: Array, sampling_variance: Array, final_count: Array, scale: float
) -> tuple[float, float]:
    """The posterior means of the relative variance and the dispersion of regions' own noise.

    Each residual is Student-t, with the squared scale

        sampling_variance + relative_variance + dispersion / final_count.

    The three arrays have shape (residual,).
    """
    thinned = slice(None, None, 1 + residuals.size // _MOST_RESIDUALS)
    relative_variance = (scale * _RELATIVE_SDS) ** 2
    dispersion = scale * _DISPERSIONS
    variance = (
        sampling_variance[thinned]
        + relative_variance[:, None]
        + dispersion[:, None] / final_count[thinned]
    )
    # −2 × the log density, up to a constant. Shape (grid, residual).
    deviance = np.log(variance) + (TAILS + 1) * np.log1p(residuals[thinned] ** 2 / variance / TAILS)
    # The last two terms are the log prior, which favours the smaller noises.
    grid_posterior = special.softmax(
        -deviance.sum(axis=1) / 2 - 4 * _RELATIVE_SDS - np.log1p(_DISPERSIONS)
    )
    return float(grid_posterior @ relative_variance), float(grid_posterior @ dispersion)


def _predict_latest_version(
    means: Array, variance: Array, ages: Array, scale: float, period_days: float
) -> tuple[float, ...]:
    """Predict f(0) by Gaussian process regression on the earlier versions' mean departures.

    `means`, their `variance` and their `ages` have shape (version,). The kernel is

        k(a, b) = level + drift × min(a, b) × min(period_days / 7, 1) + weekday × [a ≡ b mod 7],

    where the last term is for daily versions only. Returns the posterior mean of f(0), that mean
    without the weekday's effect, the posterior variance of f(0), and the variance of a shock.
    """
    grid = product(_LEVEL_SDS, _DRIFT_SDS, _WEEKDAY_SDS if period_days == 1 else [0], _SHOCK_SDS)
    # Four variances, each of shape (grid, 1).
    level, drift, weekday, shock = (scale * np.array(list(grid)).T[..., None]) ** 2
    shared_steps = np.minimum.outer(ages, ages) * min(period_days / 7, 1)
    same_weekday = np.equal.outer(ages % 7, ages % 7)
    kernel = level[..., None] + drift[..., None] * shared_steps + weekday[..., None] * same_weekday
    # k(0, a), of shape (grid, version).
    with_latest = level + weekday * (ages % 7 == 0)
    weights = np.ones(ages.size)
    for _ in range(_ROUNDS):
        covariance = kernel + np.eye(ages.size) * ((variance + shock) / weights)[:, None]
        cholesky = np.linalg.cholesky(covariance)
        # covariance⁻¹ means and covariance⁻¹ k(0, ·), each of shape (version, grid).
        right_sides = np.stack(np.broadcast_arrays(means, with_latest), -1)
        solved_means, gain = np.linalg.solve(covariance, right_sides).T
        half_log_determinant = np.log(np.einsum("gii->gi", cholesky)).sum(1)
        grid_posterior = special.softmax(-means @ solved_means / 2 - half_log_determinant)
        residuals = means - grid_posterior @ np.einsum("gij,jg->gi", kernel, solved_means)
        weights = _robust_weights(residuals, variance + grid_posterior @ shock)
    prediction = (with_latest.T * solved_means).sum(axis=0)
    without_weekday = (level.T * solved_means).sum(axis=0)
    # By the law of total variance: that at each point of the grid, plus that between the points.
    within_point = (level + weekday)[:, 0] - (with_latest.T * gain).sum(axis=0)
    total_variance = within_point + (prediction - grid_posterior @ prediction) ** 2
    by_grid_point = (prediction, without_weekday, total_variance, shock[:, 0])
    return tuple(float(grid_posterior @ values) for values in by_grid_point)


def departure(
    at_delay: Array, latest: Array, latest_share: Array, predicted_shares: Array, period_days: float
) -> Departure:
    """Fit the departures of earlier versions at one delay, and predict the latest version's.

    Each version has one date at this delay. The arrays are indexed by the version's age, and the
    observed departure is at_delay / (predicted share × latest / latest_share) − 1.

    Parameters
    ----------
    at_delay
        That date's count in that version, or NaN. Shape (version, region).
    latest, latest_share
        That date's count in the latest version, and the share of the final count that this is.
        Shapes (version, region).
    predicted_shares
        The delay distribution's cdf at this delay, for that date. Shape (version,).
    period_days
        The length of a period.
    """
    usable = (latest > 0) & ~np.isnan(at_delay) & (latest_share > 0)
    ages = np.flatnonzero(usable.any(axis=1))
    usable = usable[ages]
    latest_share = np.maximum(latest_share[ages], 1e-9)
    latest = np.where(usable, latest[ages], 1)
    predicted = predicted_shares[ages, None]
    final_count = latest / latest_share
    observed = np.where(usable, at_delay[ages] / (final_count * predicted) - 1, 0)

    # Given the latest count, the earlier one is binomial. This is its squared relative error.
    probability = np.minimum(predicted / latest_share, 1)
    sampling_variance = (1 - probability + 1e-3) / (probability * latest)
    # A difference of one case is never an outlier, however small the count.
    one_case_variance = (final_count * predicted) ** -2.0
    # The priors scale with the share still to come, or with the usual departure if that is larger.
    weighted_departures = np.abs(observed).clip(max=0.2) * latest * usable
    usual_departure = float(weighted_departures.sum() / (latest * usable).sum(initial=1))
    scale = max(1 - predicted_shares[0], usual_departure, 0.002)

    weights = usable / (sampling_variance + (0.1 * scale) ** 2)
    effects = np.zeros(usable.shape[1])
    effect_variance = np.zeros(usable.shape[1])
    relative_variance = 0.0
    dispersion = 0.0

    def version_means() -> Array:
        """Each version's weighted mean departure, net of regions' effects. Shape (version,)."""
        return np.asarray((weights * (observed - effects)).sum(axis=1) / weights.sum(axis=1))

    # With one region, its noise cannot be told from the shock, and is left to that.
    for _ in range(_ROUNDS if effects.size > 1 else 0):
        one_minus_leverage = 1 - weights / weights.sum(axis=1, keepdims=True)
        effects, effect_variance = _region_effects(
            observed - version_means()[:, None], weights, scale
        )
        residuals = observed - version_means()[:, None] - effects
        # A region that dominates its version's mean has a residual that says little of the noise.
        used = one_minus_leverage * usable > 0.1
        residuals /= np.sqrt(np.maximum(one_minus_leverage, 0.1))
        relative_variance, dispersion = _noise_variances(
            residuals[used], sampling_variance[used], final_count[used], scale
        )
        variance = sampling_variance + relative_variance + dispersion / final_count
        weights = usable * _robust_weights(residuals, variance + one_case_variance) / variance
    mean, without_weekday, mean_variance, shock_variance = _predict_latest_version(
        version_means(), 1 / weights.sum(axis=1), ages, scale, period_days
    )
    return Departure(
        mean=mean + effects,
        mean_without_weekday=without_weekday + effects,
        variance=mean_variance + effect_variance,
        shock_variance=shock_variance,
        relative_variance=relative_variance,
        dispersion=dispersion,
    )
