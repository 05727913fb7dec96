"""Hub targets that are derived from a weekly forecast, such as FluSight's category of change."""

from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core.predictor import Future
from bayesepi.counts.late.lateness import comes_late
from bayesepi.results.fit import Fit
from bayesepi.results.forecast import region_forecast
from bayesepi.results.nowcast import region_nowcast

# FluSight's definitions. For each horizon, two changes in the count for each 100,000 people: a
# week is stable below the first, and its change is large from the second.
THRESHOLDS = {0: (0.3, 1.7), 1: (0.5, 3), 2: (0.7, 4), 3: (1, 5)}
# FluSight also calls a week stable if its change is of fewer admissions than this.
_SMALLEST_CHANGE = 10
# The index of "stable" in `tasks.CHANGES`.
_STABLE = 2
# Draws cannot show that a category is impossible, so this is added to each category's frequency.
_PSEUDOCOUNT = 0.1


def draws_on(fit: Fit, region: str, dates: Any, future: Future) -> Array:
    """Return draws of the main signal's new counts on the given dates. Shape (date, draw).

    Dates after the counts take the forecast. Earlier dates take the nowcast if reports come late,
    and otherwise the reported count in every draw, or NaN if there is none.
    """
    series, last = fit.series[region], fit.counts.indexes["date"][-1]
    steps = np.asarray((dates - last).days // fit.period)
    forecast = region_forecast(fit, region, fit.signal, max(int(steps.max()), 1), future)["new"]
    draws = forecast[np.maximum(steps - 1, 0)]
    if (past := dates[steps < 1]).size and comes_late(fit.counts[fit.signal]):
        draws[steps < 1] = region_nowcast(fit, region, fit.signal, past, future.seed)
    elif past.size:
        reported = pd.Series(series.count / series.periods, series.dates(series.end))
        draws[steps < 1] = reported.reindex(past).to_numpy()[:, None]
    return np.asarray(draws)


def category_pmf(outcomes: Array, number: int) -> Array:
    """Return the smoothed pmf of a categorical outcome. Shape (category,).

    `outcomes` holds each draw's category, from 0 to `number` − 1. With n[k] draws in category k and
    the pseudocount a, pmf[k] = (n[k] + a) / Σ_j (n[j] + a).
    """
    frequencies = np.bincount(outcomes, minlength=number) + _PSEUDOCOUNT
    return np.asarray(frequencies / frequencies.sum())


def change_category(change: Array, horizon: int, population: float) -> Array:
    """Return each draw's FluSight category of change, as an index into `tasks.CHANGES`.

    `change` is the target week's count minus that of the week before the round's. Shape (draw,).
    """
    rate = np.abs(change) / population * 1e5
    # The size of a change is 0 if it is stable, 1 if it is moderate, and 2 if it is large.
    size_by_rate = np.searchsorted(THRESHOLDS[horizon], rate, side="right")
    size = (np.abs(change) >= _SMALLEST_CHANGE) * size_by_rate
    return np.asarray(_STABLE + np.sign(change) * size, dtype=int)
