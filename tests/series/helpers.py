"""Long series, simulated apart from the package."""

import numpy as np
import pandas as pd
from scipy import signal, stats

from tests.helpers import counts_of, noisy


def gamma_days(mean, sd, first=0):
    """A gamma distribution's pmf on days 0 to 59. Mass before day `first` moves to that day."""
    edges = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean).cdf(np.arange(60) + 0.5)
    edges[:first] = 0
    return np.diff(edges, prepend=0)


def renewal_cases(rt, level=200):
    """Expected reports, after 60 days at the level and 21 at the first Rt."""
    infections, generation = [level] * 60, gamma_days(4, 2.5, first=1)[1:]
    for r in np.r_[[rt[0]] * 21, rt]:
        infections.append(r * np.dot(infections[:-60:-1], generation))
    return np.convolve(infections, gamma_days(5, 3))[81 : 81 + len(rt)]


def wavy_rt(days=90, phase=0.0):
    """An Rt whose log is a sine wave of amplitude 0.25 and period 70 days."""
    return np.exp(0.25 * np.sin(np.arange(days) * 2 * np.pi / 70 + phase))


def seasons(regions=6, weeks=110, seed=1, level=300):
    """Weekly counts that peak each January, and end on a Saturday."""
    rng, time = np.random.default_rng(seed), np.arange(weeks) * 2 * np.pi / 52.18
    means = {
        f"{at + 1:02}": level
        * rng.uniform(0.3, 3)
        * np.exp(1.5 * np.cos(time + rng.normal(0, 0.1)))
        for at in range(regions)
    }
    values = {name: noisy(mean, seed + int(name), 100) for name, mean in means.items()}
    return counts_of(values, period=7, start="2022-01-08")


def with_visits(regions=8, weeks=170, reported=60, fresher=0, seed=1):
    """A long table of admissions, and of a share of visits that leads them by a week.

    The share has all the weeks, the admissions only the last `reported`, but for the `fresher`.
    """
    rng = np.random.default_rng(seed)
    shocks = rng.normal(0, 0.07, weeks + 51) + rng.normal(0, 0.04, (regions, weeks + 51))
    waves = signal.lfilter([1], [1, -1.6, 0.68], shocks)[:, 50:]
    level = np.exp(waves + 0.5 * np.cos(np.arange(weeks + 1) * 4 * np.pi / 52.18))
    sizes = rng.uniform(80, 400, (regions, 1))
    signals = {
        "admissions": rng.poisson(sizes * level[:, :-1]).astype(float),
        "ed_visits_share": rng.poisson(2000 * level[:, 1:]) / 4e5,
    }
    signals["admissions"][:, : weeks - fresher - reported] = np.nan
    signals["admissions"][:, weeks - fresher :] = np.nan
    index = pd.MultiIndex.from_product(
        [
            [f"r{at}" for at in range(regions)],
            pd.date_range("2022-10-01", periods=weeks, freq="7D"),
        ],
        names=["region", "date"],
    )
    wide = pd.DataFrame({name: values.ravel() for name, values in signals.items()}, index)
    return wide.reset_index().melt(["region", "date"], var_name="signal").dropna()
