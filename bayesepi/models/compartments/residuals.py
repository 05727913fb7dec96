"""Residuals whose squares stand in for −2 log likelihood, for the least-squares optimiser.

Every array has shape (report,). `periods` is the number of periods that each report covers.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.probability.noise import Binomial, LogNormal, Noise, Poisson

# Counts' residuals are weighted as if variance = mean + mean² / k, with this k for one period.
_DISPERSION = 10.0
# A k so large that the negative binomial is a Poisson.
_POISSON_DISPERSION = 1e7
# Floors under the residuals' scale, so that an exact fit does not get an infinite weight.
_SMALLEST_SCALE = 1e-4
_SMALLEST_LOG_SCALE = 0.05


def _dispersion(noise: Noise, periods: Array) -> Array:
    """The negative binomial's k for each report, which grows with the periods that it sums."""
    return (_POISSON_DISPERSION if isinstance(noise, Poisson) else _DISPERSION) * periods


def _deviance_residuals(observed: Array, mean: Array, k: Array) -> tuple[Array, Array]:
    """The negative binomial's deviance residual r, and dr/dμ, for observed y and mean μ.

    r = sign(μ − y) √(2 [y log(y / μ) + (y + k) log((μ + k) / (y + k))])
    """
    error = mean - observed
    variance = mean + mean**2 / k
    half_deviance = special.xlogy(observed, observed / mean) + (observed + k) * np.log1p(
        error / (observed + k)
    )
    # Close to a report the deviance is lost in rounding, and Pearson's residual equals it.
    close = error**2 < 1e-8 * variance
    residual = np.sign(error) * np.sqrt(
        np.where(close, error**2 / variance, 2 * np.abs(half_deviance))
    )
    derivative = np.where(close, variance**-0.5, error / variance / np.where(close, 1, residual))
    return residual, derivative


def residuals(
    noise: Noise, observed: Array, mean: Array, periods: Array, known: Mapping[str, Array]
) -> tuple[Array, Array]:
    """The unscaled residuals, and their derivatives by the mean.

    - Counts: the negative binomial's deviance residual.
    - Log-normal measurements: log(mean / observed).
    - Surveys: 2 √trials (arcsin √p − arcsin √q), where p and q are the expected and the observed
      proportions. This transform gives a binomial proportion a variance of about 1.
    - Gaussian noise: (mean − observed) / √periods.

    `known` has a measurement's `limit` of detection, or a survey's `trials` and the `ceiling`
    that stands for a proportion of 1.
    """
    if noise.whole_counts:
        return _deviance_residuals(observed, mean, _dispersion(noise, periods))
    if isinstance(noise, LogNormal):
        log_ratio = np.log(mean / np.where(observed > 0, observed, known["limit"]))
        # A mean below the limit agrees with a measurement that was censored there.
        penalised = (observed > 0) | (log_ratio > 0)
        return log_ratio * penalised, penalised / mean
    if isinstance(noise, Binomial):
        p = (mean / known["ceiling"]).clip(1e-12, 1 - 1e-9)
        sqrt_trials = np.sqrt(known["trials"])
        difference = np.arcsin(np.sqrt(p)) - np.arcsin(np.sqrt(observed / known["ceiling"]))
        return 2 * sqrt_trials * difference, sqrt_trials / np.sqrt(p * (1 - p)) / known["ceiling"]
    return (mean - observed) / np.sqrt(periods), 1 / np.sqrt(periods)


def scale_floor(noise: Noise, mean: Array, periods: Array) -> Array:
    """The smallest sd that each residual is taken to have, however well its report is fitted.

    For counts it is that of Poisson noise, in units of the assumed sd: (1 + mean / k)^(−1/2).
    """
    if noise.whole_counts:
        # A signal of zeros is fitted exactly, yet is as noisy as any Poisson count.
        return np.maximum((1 + mean / _dispersion(noise, periods)) ** -0.5, _SMALLEST_SCALE)
    floor = {Binomial: 1.0, LogNormal: _SMALLEST_LOG_SCALE}.get(type(noise), _SMALLEST_SCALE)
    return np.full(mean.shape, floor)
