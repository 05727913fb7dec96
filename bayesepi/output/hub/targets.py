"""Targets that follow from a weekly forecast: its category of change, and the season's peak."""

from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core.predictor import Future
from bayesepi.counts.late.lateness import comes_late
from bayesepi.results.fit import Fit
from bayesepi.results.forecast import region_forecast
from bayesepi.results.nowcast import region_nowcast

# FluSight's definitions. By horizon, the changes for each 100,000 people below which a week is
# stable, and from which its change is large. One of fewer admissions than the last is stable too.
THRESHOLDS, _FEWEST = {0: (0.3, 1.7), 1: (0.5, 3), 2: (0.7, 4), 3: (1, 5)}, 10
# Draws cannot show that an outcome is impossible, so each is taken to have had this many more.
_UNSEEN = 0.1


def draws_on(fit: Fit, region: str, dates: Any, future: Future) -> Array:
    """New counts over (date, draw): nowcast or as reported up to the last date, then forecast."""
    series, last = fit.series[region], fit.counts.indexes["date"][-1]
    steps = np.asarray((dates - last).days // fit.period)
    new = region_forecast(fit, region, fit.signal, max(int(steps.max()), 1), future)["new"]
    drawn = new[np.maximum(steps - 1, 0)]
    if (past := dates[steps < 1]).size and comes_late(fit.counts[fit.signal]):
        drawn[steps < 1] = region_nowcast(fit, region, fit.signal, past, future.seed)
    elif past.size:
        reported = pd.Series(series.count / series.periods, series.dates(series.end))
        drawn[steps < 1] = reported.reindex(past).to_numpy()[:, None]
    return np.asarray(drawn)


def chances(outcomes: Array, number: int) -> Array:
    """Each of so many outcomes', from draws of its place."""
    seen = np.bincount(outcomes, minlength=number) + _UNSEEN
    return np.asarray(seen / seen.sum())


def change_category(change: Array, horizon: int, population: float) -> Array:
    """The place in `CHANGES` of a change since the week before the round's."""
    rate = np.abs(change) / population * 1e5
    size = (np.abs(change) >= _FEWEST) * np.searchsorted(THRESHOLDS[horizon], rate, side="right")
    return np.asarray(2 + np.sign(change) * size, dtype=int)
