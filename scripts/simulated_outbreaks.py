"""The growth model's prior: the expected counts of many young outbreaks, and reports of them.

Each public function simulates many outbreaks at once, and returns an array over (outbreak, day).
The helpers that draw one value for each of `size` outbreaks return the shape (outbreak, 1).
"""

from collections.abc import Sequence

import numpy as np
from scipy import signal, special

from bayesepi.arrays import Array

DAYS = 7 * 40
_DAY = np.arange(DAYS)
_LONGEST_DELAY = 60
_HIGHEST_MEAN = 1e6


def _log_uniform(rng: np.random.Generator, low: float, high: float, size: int) -> Array:
    return np.exp(rng.uniform(np.log(low), np.log(high), (size, 1)))


def _uniform(rng: np.random.Generator, low: float, high: float, size: int) -> Array:
    return rng.uniform(low, high, (size, 1))


def _bernoulli(rng: np.random.Generator, probability: float, size: int) -> Array:
    return rng.random((size, 1)) < probability


def _ar1_paths(rng: np.random.Generator, sd: Array, memory: Array) -> Array:
    """Draw stationary AR(1) paths with Student-t steps and the decay time `memory` days."""
    autocorrelation = np.exp(-1 / memory[:, 0])
    path = rng.standard_t(4, (DAYS, len(sd))) / np.sqrt(2)
    for day in range(1, DAYS):
        path[day] = autocorrelation * path[day - 1] + np.sqrt(1 - autocorrelation**2) * path[day]
    return np.asarray(sd * path.T)


def _gamma_pmf(mean: Array, sd: Array) -> Array:
    """Discretise gamma distributions to pmfs over (outbreak, lag), for lags of 1 day and more."""
    edges = np.r_[0, np.arange(1, _LONGEST_DELAY + 1) + 0.5]
    pmf = np.diff(special.gammainc((mean / sd) ** 2, edges * mean / sd**2))
    return np.asarray(pmf / pmf.sum(axis=1, keepdims=True))


def epidemics(rng: np.random.Generator, size: int) -> Array:
    """Stochastic renewal epidemics with imports, which turn by immunity, controls or the season."""
    interval = _log_uniform(rng, 2.5, 20, size)
    generation = _gamma_pmf(interval, interval * _uniform(rng, 0.3, 0.7, size))[:, ::-1]
    r0 = 1 + _log_uniform(rng, 0.15, 2.5, size)
    start = _log_uniform(rng, 15, 160, size)
    begun = special.expit((_DAY - start) / _log_uniform(rng, 2, 20, size))
    eased = np.exp(-np.maximum(_DAY - start, 0) / _log_uniform(rng, 100, 2000, size))
    control = np.log(_uniform(rng, 0.3, 1.15, size) / r0) * _bernoulli(rng, 0.6, size)
    season = np.cos(2 * np.pi * (_DAY - _uniform(rng, -60, 120, size)) / 365)
    log_r = np.log(r0) + begun * eased * control + _uniform(rng, 0, 0.3, size) * season
    log_r += _ar1_paths(rng, _log_uniform(rng, 0.03, 0.3, size), _log_uniform(rng, 10, 100, size))
    population = _log_uniform(rng, 2e3, 3e7, size)[:, 0]
    imports = _log_uniform(rng, 0.01, 2, size)[:, 0]
    # People differ in their contacts, so transmission falls faster than the susceptibles do.
    heterogeneity = _log_uniform(rng, 1, 6, size)[:, 0]
    new = np.zeros((size, _LONGEST_DELAY + DAYS))
    immune = np.zeros(size)
    new[:, :_LONGEST_DELAY] = _log_uniform(rng, 1, 50, size) / interval
    for day in range(DAYS):
        force = np.einsum("ij,ij->i", new[:, day : day + _LONGEST_DELAY], generation)
        mean = (force * np.exp(log_r[:, day]) + imports) * (1 - immune) ** heterogeneity
        new[:, _LONGEST_DELAY + day] = today = rng.poisson(np.minimum(mean, 0.05 * population))
        immune = np.minimum(immune + today / population, 0.999)
    delay = _log_uniform(rng, 3, 15, size)
    delayed = signal.fftconvolve(new[:, _LONGEST_DELAY:], _gamma_pmf(delay, delay / 2), axes=1)
    return np.asarray(delayed[:, :DAYS].clip(0) * _log_uniform(rng, 0.01, 0.7, size))


def waves(rng: np.random.Generator, size: int) -> Array:
    """Simulate waves whose growth rate wanders, and at some time turns, slowly or at once."""
    rise = _log_uniform(rng, 0.015, 0.45, size)
    fall = np.minimum(rise * _log_uniform(rng, 0.15, 1.5, size), 0.3) * _bernoulli(rng, 0.9, size)
    turn = _uniform(rng, 0.1, 1, size) * np.minimum(8 / rise, 140)
    turn_width = np.minimum(_log_uniform(rng, 0.3, 2, size) / rise, 30)
    growth = (rise + fall) * special.expit((turn - _DAY) / turn_width) - fall
    growth += _ar1_paths(rng, _log_uniform(rng, 0.005, 0.06, size), _log_uniform(rng, 5, 60, size))
    return np.asarray(_log_uniform(rng, 0.2, 20, size) * np.exp(growth.cumsum(1).clip(-20, 12)))


def curves(rng: np.random.Generator, size: int) -> Array:
    """Gaussian, Gompertz and logistic waves, with a slow drift."""
    width = _log_uniform(rng, 4, 45, size)
    time = (_DAY / width - _uniform(rng, 1, 3.5, size)).clip(max=50)
    shapes = [-(time**2) / 2, 1 - time - np.exp(-time), -2 * np.log(np.cosh(0.8 * time))]
    log_shape = np.choose(rng.integers(len(shapes), size=(size, 1)), shapes)
    drift = _ar1_paths(rng, _log_uniform(rng, 0.05, 0.6, size), _log_uniform(rng, 20, 100, size))
    return np.asarray(_log_uniform(rng, 1, 3000, size) * np.exp(log_shape + drift))


def contained(rng: np.random.Generator, size: int) -> Array:
    """Outbreaks that rise for some weeks, and are then ended. Some flare up again from imports."""
    rise = _log_uniform(rng, 0.04, 0.35, size)
    fall = _log_uniform(rng, 0.06, 0.35, size)
    turn = _log_uniform(rng, 7, 60, size)
    turned = special.expit((_DAY - turn) / (turn * _log_uniform(rng, 0.05, 0.4, size)))
    growth = rise - (rise + fall) * turned
    growth += _ar1_paths(rng, _log_uniform(rng, 0.01, 0.06, size), _log_uniform(rng, 4, 20, size))
    log_mean = growth.cumsum(axis=1)
    height = _log_uniform(rng, 2, 1000, size)
    mean = height * np.exp(log_mean - log_mean.max(axis=1, keepdims=True))
    time = (_DAY - turn - _uniform(rng, 20, 120, size)) / _log_uniform(rng, 3, 15, size)
    flare = height * _log_uniform(rng, 0.03, 3, size) * _bernoulli(rng, 0.3, size)
    return np.asarray(mean + flare * np.exp(-(time**2) / 2))


def regimes(rng: np.random.Generator, size: int) -> Array:
    """Growth that jumps every few weeks, as measures and testing change."""
    jumps = rng.random((size, DAYS)) < 1 / _log_uniform(rng, 12, 60, size)
    latest = np.maximum.accumulate(jumps * _DAY, axis=1)
    usual = _log_uniform(rng, 0.05, 0.25, size) * np.exp(-_DAY / _log_uniform(rng, 15, 60, size))
    drawn = _log_uniform(rng, 0.03, 0.12, size) * rng.standard_normal((size, DAYS))
    growth = usual + np.take_along_axis(drawn, latest, axis=1)
    growth = signal.lfilter([0.25], [1, -0.75], growth)
    return np.asarray(_log_uniform(rng, 0.2, 5, size) * np.exp(growth.cumsum(1).clip(-20, 12)))


def steady(rng: np.random.Generator, size: int) -> Array:
    """Simulate an endemic disease, whose log mean wanders about a constant."""
    drift = _ar1_paths(rng, _log_uniform(rng, 0.02, 0.5, size), _log_uniform(rng, 30, 200, size))
    return np.asarray(_log_uniform(rng, 0.1, 3000, size) * np.exp(drift))


def reshaped(rng: np.random.Generator, shapes: Sequence[Array], size: int) -> Array:
    """Rescale real outbreaks' log counts to a random pace, steepness and size, and return counts.

    They are NaN once the real series has run out.
    """
    log_counts = np.empty((size, DAYS))
    for row, chosen in enumerate(rng.integers(len(shapes), size=size)):
        shape = shapes[chosen]
        pace = rng.lognormal(0, 0.3)
        log_counts[row] = np.interp(_DAY * pace, np.arange(shape.size), shape, right=np.nan)
    peak = np.nanmax(log_counts, axis=1, keepdims=True)
    height = np.minimum(peak + rng.normal(0, 1.2, peak.shape), 12)
    log_counts = height + (log_counts - peak) * rng.lognormal(0.05, 0.2, peak.shape)
    # Smoothing took out their quick changes.
    log_counts += _ar1_paths(
        rng, _log_uniform(rng, 0.02, 0.3, size), _log_uniform(rng, 3, 10, size)
    )
    return np.asarray(np.exp(log_counts))


def in_surveillance(rng: np.random.Generator, mean: Array) -> Array:
    """Turn expected cases into expected reports, with a wandering share and any background."""
    size = len(mean)
    background = _log_uniform(rng, 0.02, 5, size) * _bernoulli(rng, 0.35, size)
    drift = _ar1_paths(rng, _uniform(rng, 0.2, 1, size), np.full((size, 1), 60))
    share = _ar1_paths(rng, _log_uniform(rng, 0.02, 0.5, size), _log_uniform(rng, 3, 20, size))
    return np.asarray(
        np.minimum((mean + background * np.exp(drift)) * np.exp(share), _HIGHEST_MEAN)
    )


def reports(rng: np.random.Generator, mean: Array, *, daily: bool) -> Array:
    """Draw negative binomial reports about `mean`.

    Daily ones may have a weekday pattern or come in batches. Weekly ones have outliers, and are
    shared evenly among their days.
    """
    size = len(mean)
    if daily:
        spread = _uniform(rng, 0, 0.5, size) * _bernoulli(rng, 0.5, size)
        pattern = rng.lognormal(0, spread, (size, 7))
        pattern[:, :2] *= np.where(_bernoulli(rng, 0.05, size), 1e-3, 1)
        factors = np.tile(pattern / pattern.mean(axis=1, keepdims=True), DAYS // 7)
    else:
        deviates = rng.standard_t(3, (size, DAYS // 7)).clip(-8, 8)
        factors = np.exp(_log_uniform(rng, 0.01, 0.3, size) * deviates).repeat(7, axis=1)
    dispersion = _log_uniform(rng, 0.7, 500, size)
    noisy = mean * factors * rng.gamma(dispersion, 1 / dispersion, mean.shape)
    # Some tables were smoothed or interpolated.
    counts = np.where(_bernoulli(rng, 0.02, size), mean.round(), rng.poisson(noisy))
    if not daily:
        return np.asarray(counts.reshape(size, -1, 7).mean(axis=2).repeat(7, axis=1))
    sent = rng.random(mean.shape) < np.where(
        _bernoulli(rng, 0.2, size), _uniform(rng, 0.2, 1, size), 1
    )
    return np.diff(np.maximum.accumulate(counts.cumsum(axis=1) * sent, axis=1), prepend=0)
