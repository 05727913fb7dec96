"""Each region's forecast cases, and the probability that its incidence passes a threshold.

Incidence is the number of cases in seven days for each 100,000 people.
"""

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

# The default threshold of incidence. At 50, Germany's counties had to act in 2020.
THRESHOLD = 50.0
_INCIDENCE_DAYS = 7
_INCIDENCE_PEOPLE = 100_000
_LEVELS = (("median", 0.5), ("low", 0.025), ("high", 0.975))


@dataclass(frozen=True)
class Risk:
    """The result of `risk`.

    `table` is that of `Fit.risk`, and `together` the new cases summed over regions, of shape (date,
    draw). `threshold` is the incidence that the column `chance` refers to.
    """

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
    """Return the populations by region, or refuse a fit that has no incidence."""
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
    """Summarise each region's cases and incidence, from the same draws as `Fit.forecast`.

    Only one region's draws are held in memory at a time.
    """
    check_threshold(threshold)
    dates = forecast.forecast_dates(fit, horizon)
    populations = _populations(fit)
    future = forecast.future_of(fit, horizon, seed, scenario)
    labels = fit.region_map.labels if fit.region_map else {}
    periods = math.ceil(_INCIDENCE_DAYS / fit.period)
    rows = []
    together = np.zeros(1)
    for region in fit.regions:
        new = forecast.region_forecast(fit, region, fit.signal, horizon, future)["new"]
        together = together + new
        latest = fit.series[region].as_completed().daily()[-periods * fit.period :]
        to_incidence = (
            _INCIDENCE_DAYS / (periods * fit.period) * _INCIDENCE_PEOPLE / populations[region]
        )
        # A horizon shorter than a week is made up with the latest reports.
        reported = latest[horizon * fit.period :].sum()
        incidence = (reported + new[-periods:].sum(axis=0)) * to_incidence
        cases = new.sum(axis=0)
        row = {
            "region": region,
            "name": labels.get(region, region),
            "population": populations[region],
        }
        row |= {"incidence_now": latest.sum() * to_incidence, "cases_mean": cases.mean()}
        for name, draws in (("cases", cases), ("incidence", incidence)):
            row |= {f"{name}_{label}": float(quantiles(draws, level)) for label, level in _LEVELS}
        rows.append(
            row | {"chance": np.nan if np.isnan(reported) else np.mean(incidence > threshold)}
        )
    whole = xr.DataArray(together, {"date": dates}, ("date", "draw"))
    return Risk(pd.DataFrame(rows).set_index("region"), whole, float(threshold))
