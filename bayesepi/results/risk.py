"""Each region's expected cases, and its chance of passing a threshold of incidence."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core.fitted import Fitted
from bayesepi.core.quantities import quantiles
from bayesepi.core.scenario import Scenario
from bayesepi.counts.dataset import is_count, populations_of
from bayesepi.counts.rates import refuse_all_but_counts
from bayesepi.errors import InputError, listing
from bayesepi.results import forecast

# Cases in seven days for each 100,000 people. At 50, Germany's counties had to act in 2020.
THRESHOLD, _DAYS, _PEOPLE = 50.0, 7, 100_000
_LEVELS = (("median", 0.5), ("low", 0.025), ("high", 0.975))


@dataclass(frozen=True)
class Risk:
    """A row for each region, and the new cases of all regions together over (date, draw)."""

    table: pd.DataFrame
    together: xr.DataArray
    threshold: float


def check_threshold(threshold: float) -> None:
    """Refuse anything but a positive number."""
    is_number = isinstance(threshold, Real) and not isinstance(threshold, bool)
    if not (is_number and 0 < threshold < math.inf):
        raise InputError(
            f"The threshold is {threshold!r}. Give --threshold as cases in 7 days for each 100,000 "
            "people, such as 50."
        )


def _populations(fit: Fitted) -> dict[str, float]:
    if not is_count(fit.counts[fit.signal]):
        refuse_all_but_counts(fit.counts[fit.signal], "It has no incidence.")
    known = populations_of(fit.counts) | populations_of(fit.point)
    if missing := [region for region in fit.regions if not known.get(region, 0) > 0]:
        raise InputError(
            f"Incidence needs a population, and there is none for {listing(missing)}. Fit counts "
            "that have a population column."
        )
    return known


def risk(
    fit: Fitted,
    horizon: int,
    threshold: float = THRESHOLD,
    seed: int | None = None,
    scenario: Scenario | str | None = None,
) -> Risk:
    """From the very draws of `Fit.forecast`, of which one region's are held at a time."""
    check_threshold(threshold)
    dates, people = forecast.forecast_dates(fit, horizon), _populations(fit)
    future = forecast.future_of(fit, horizon, seed, scenario)
    labels = fit.region_map.labels if fit.region_map else {}
    periods, rows = math.ceil(_DAYS / fit.period), []
    together = np.zeros(1)
    for region in fit.regions:
        new = forecast.region_forecast(fit, region, fit.signal, horizon, future)["new"]
        series, together = fit.series[region], together + new
        latest = series.daily()[-periods * fit.period :]
        scale = _DAYS / (periods * fit.period) * _PEOPLE / people[region]
        # A horizon shorter than a week is made up with the latest reports.
        known = latest[horizon * fit.period :].sum()
        incidence, cases = (known + new[-periods:].sum(axis=0)) * scale, new.sum(axis=0)
        row = {"region": region, "name": labels.get(region, region), "population": people[region]}
        row |= {"incidence_now": latest.sum() * scale, "cases_mean": cases.mean()}
        for name, draws in (("cases", cases), ("incidence", incidence)):
            row |= {f"{name}_{label}": float(quantiles(draws, level)) for label, level in _LEVELS}
        rows.append(row | {"chance": np.nan if np.isnan(known) else np.mean(incidence > threshold)})
    whole = xr.DataArray(together, {"date": dates}, ("date", "draw"))
    return Risk(pd.DataFrame(rows).set_index("region"), whole, float(threshold))
