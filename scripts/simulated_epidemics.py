"""Epidemics with varied generation intervals, controls, immunity and reporting, to learn from."""

import numpy as np
from scipy import signal

from bayesepi.arrays import Array
from bayesepi.core import delays


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _ar1_paths(rng: np.random.Generator, rows: int, days: int, sd: float, memory: float) -> Array:
    """Draw AR(1) paths over (row, day), with this long-run sd and a decay time of `memory`."""
    autocorrelation = np.exp(-1 / memory)
    steps = rng.normal(0, sd * np.sqrt(1 - autocorrelation**2), (rows, days))
    return np.asarray(signal.lfilter([1], [1, -autocorrelation], steps))


def _controls(rng: np.random.Generator, regions: int, days: int, r0: float) -> Array:
    """Draw the log factor of control measures on transmission, over (region, day).

    Half of all outbreaks have controls, which set in along a logistic curve and then slowly ease.
    """
    start = rng.uniform(20, 140) + rng.normal(0, rng.uniform(0, 10), (regions, 1))
    begun = 1 / (
        1 + np.exp(-np.clip((np.arange(days) - start) / _log_uniform(rng, 2, 25), -30, 30))
    )
    eased = np.exp(-np.maximum(np.arange(days) - start, 0) / _log_uniform(rng, 100, 1500))
    return np.asarray(begun * eased * np.log(rng.uniform(0.4, 1.1) / r0) * (rng.random() < 0.5))


def infections(rng: np.random.Generator, regions: int, days: int, winters: bool) -> Array:
    """Simulate infections over (region, day), by a renewal equation with waning immunity.

        I[t] ~ Poisson((R[t] Σ_s g[s] I[t−s] + imports) (1 − immune share)^heterogeneity)

    With `winters`, day 0 is 1 October, and nobody controls a disease that spreads best in the cold.
    """
    interval = _log_uniform(rng, 2.5, 8 if winters else 22)
    r0 = _log_uniform(rng, 1.15, 3.5)
    generation = delays.pmf((interval, interval * rng.uniform(0.3, 0.7)), same_day=False)[:0:-1]
    population = _log_uniform(rng, 3e3, 3e7) * rng.lognormal(0, 1, regions)
    log_r = _controls(rng, regions, days, r0) * (not winters) + np.log(r0)
    for rows in (1, regions):
        log_r = log_r + _ar1_paths(
            rng,
            rows,
            days,
            _log_uniform(rng, 0.03, 0.1 if winters else 0.35),
            _log_uniform(rng, 10, 150),
        )
    peak_day = (
        rng.normal(80, 20) + rng.normal(0, 12, (regions, 1)) if winters else rng.uniform(0, 365)
    )
    forcing = rng.uniform(0.12, 0.4) if winters else rng.uniform(0, 0.3)
    log_r += forcing * np.cos(2 * np.pi * (np.arange(days) - peak_day) / 365.25)
    waning = 1 / _log_uniform(rng, 150, 1000 if winters else 3000)
    imports = _log_uniform(rng, 0.02, 2)
    imports = imports + winters * population * _log_uniform(rng, 1e-7, 1e-5)
    # People differ in their contacts, so transmission falls faster than the susceptibles do.
    heterogeneity = _log_uniform(rng, 1, 6)
    immune = np.zeros(regions)
    new = np.zeros((regions, generation.size + days))
    new[:, : generation.size] = _log_uniform(rng, 1, 30) / interval
    for day in range(days):
        force = new[:, day : day + generation.size] @ generation * np.exp(log_r[:, day])
        mean = (force + imports) * (1 - immune) ** heterogeneity
        new[:, generation.size + day] = today = rng.poisson(np.minimum(mean, 0.05 * population))
        immune = np.minimum(immune * (1 - waning) + today / population, 0.999)
    return new[:, generation.size :]


def reports(rng: np.random.Generator, regions: int, days: int, *, winters: bool = False) -> Array:
    """Simulate reports over (region, day), with a delay, a drifting share, weekdays and noise."""
    delay = _log_uniform(rng, 2, 15)
    mean = signal.lfilter(
        delays.pmf((delay, delay / 2)), 1, infections(rng, regions, days, winters)
    )
    mean *= _log_uniform(rng, 0.003, 0.5) * np.exp(
        _ar1_paths(rng, regions, days, rng.uniform(0, 0.3), 30)
    )
    mean *= np.tile(rng.lognormal(0, rng.uniform(0, 0.4), (regions, 7)), days // 7)
    mean *= np.exp(_log_uniform(rng, 0.01, 0.25) * rng.standard_t(5, (regions, days // 7))).repeat(
        7, 1
    )
    dispersion = _log_uniform(rng, 2, 200)
    return np.asarray(rng.poisson(mean * rng.gamma(dispersion, 1 / dispersion, mean.shape)), float)
