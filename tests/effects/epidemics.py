"""Epidemics with known effects, from loops that share nothing with the package."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import integrate, stats

import bayesepi as be

START = pd.Timestamp("2021-03-01")
# The factors of three measures, of which one does nothing.
TRUE = {"closure": 0.6, "masks": 0.8, "advice": 1.0}
PEOPLE, REPORTED = 2e6, 0.4
SEIR_PRIORS = {"latent_period": 3.0, "infectious_period": 4.0, "report_delay": 0.0}


class Epidemic(NamedTuple):
    counts: xr.Dataset
    measures: pd.DataFrame
    # The expected cases that the closure prevented by the last date, in all regions.
    averted: float


def whole_days(mean, sd):
    below = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean).cdf(np.arange(50) + 0.5)
    return np.diff(below, prepend=0)


def renewal(rt, first, people=np.inf, interval=(4, 2.5), delay=(5, 3)):
    """Infections as they are reported, before any share or noise."""
    pmf = whole_days(*interval)
    pmf = np.r_[pmf[0] + pmf[1], pmf[2:]]
    infections, susceptible = [first] * 60, people
    for r in rt:
        new = r * (pmf @ infections[::-1][: pmf.size])
        if people < np.inf:
            new = susceptible * (1 - np.exp(-new / people))
            susceptible -= new
        infections.append(new)
    return np.convolve(infections, whole_days(*delay))[60 : 60 + len(rt)]


def seir(r0, first, people=PEOPLE):
    """Those who turn infectious each day, with periods of 3 and 4 days."""

    def slopes(_, y, beta):
        infected = beta * y[0] * y[2] / people
        return [-infected, infected - y[1] / 3, y[1] / 3 - y[2] / 4, y[1] / 3]

    state, totals = [people - 2 * first, first, first, 0], [0]
    for r in r0:
        state = integrate.solve_ivp(slopes, (0, 1), state, args=(r / 4,), rtol=1e-7).y[:, -1]
        totals.append(state[3])
    return np.diff(totals)


def noisy(means, rng, dispersion=30):
    return rng.poisson(rng.gamma(dispersion, np.asarray(means) / dispersion))


def table_of(by_region, **columns):
    dates = pd.date_range(START, periods=len(next(iter(by_region.values()))))
    each = (
        pd.DataFrame({"date": dates, "region": name, "new_cases": cases, **columns})
        for name, cases in by_region.items()
    )
    return pd.concat(each, ignore_index=True)


def staggered(seed, process=renewal, regions=6, days=84, wander=0.0):
    """Regions that take each measure on a date of their own. `wander` is a weekly walk's sd."""
    rng, lead = np.random.default_rng(seed), 21
    day, cases, rows, averted = np.arange(-lead, days), {}, [], 0.0
    for name in (f"region {index}" for index in range(regions)):
        starts = dict(zip(TRUE, rng.integers(10, days - 25, len(TRUE)), strict=True))
        rows += [(name, k, START + pd.Timedelta(days=int(at))) for k, at in starts.items()]
        knots = np.arange(-1, days + 7, 7)
        walk = np.interp(day, knots, np.r_[0, rng.normal(0, wander, knots.size - 1).cumsum()])
        rt = rng.uniform(1.3, 1.6) * np.exp(walk) * (1.15 if process is seir else 1)
        factors = {k: np.where(day >= at, TRUE[k], 1) for k, at in starts.items()}
        first = rng.uniform(5, 20)
        actual, without = (
            REPORTED * process(rt * np.prod(list(own.values()), axis=0), first, PEOPLE)[lead:]
            for own in (factors, factors | {"closure": np.ones(day.size)})
        )
        cases[name], averted = noisy(actual, rng), averted + (without - actual).sum()
    counts = be.read_counts(table_of(cases, population=PEOPLE))
    return Epidemic(counts, pd.DataFrame(rows, columns=["region", "measure", "from"]), averted)


def with_covariate(seed, coefficient=0.02, lag=6, days=112, ahead=0, process=renewal):
    """A table of two regions whose Rt follows the temperature, which is known `ahead` days on."""
    rng, lead = np.random.default_rng(seed), 42
    shocks = rng.normal(0, 6 * np.sqrt(1 - 0.9**2), lead + days + ahead)
    temperature = 3 + np.convolve(shocks, 0.9 ** np.arange(80))[: shocks.size]
    acting = temperature[21 - lag : lead + days - lag]
    rt = 1.03 * np.exp(coefficient * (acting - acting.mean()))
    cases = {
        name: np.r_[noisy(process(rt, first)[21:], rng, 100), np.full(ahead, np.nan)]
        for name, first in (("north", 300), ("south", 150))
    }
    return table_of(cases, temperature=temperature[lead:].round(2))


def with_shared_rt(seed, regions=30, days=84, sizes=(1, 4)):
    """Small regions whose Rt departs a little from one wave: the counts, and the true Rt."""
    rng, lead = np.random.default_rng(seed), 21
    day, knots = np.arange(-lead, days), np.arange(-1, days + 7, 7)
    shared = 0.25 * np.sin(2 * np.pi * (day / rng.uniform(60, 90) + rng.random()))
    cases, truth = {}, []
    for index in range(regions):
        steps = rng.normal(0, 0.03, knots.size)
        own = np.interp(day, knots, np.convolve(steps, 0.8 ** np.arange(knots.size))[: knots.size])
        means = renewal(np.exp(shared + own), 1000)[lead:]
        cases[f"region {index:04}"] = noisy(means / means.mean() * rng.uniform(*sizes), rng, 20)
        truth.append(np.exp(shared + own)[lead:])
    return be.read_counts(table_of(cases)), np.array(truth)
