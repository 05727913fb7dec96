"""The names and meanings of the quantities that results hold."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array

# What stands for the region, where all share a value.
ALL_REGIONS = "(all regions)"
KEY_QUANTITIES = ("final_size", "peak_date", "peak_height", "deceleration_date", "end_date")

MEANINGS = {
    "final_size": "all counts by the end of the wave, those already reported included",
    "peak_date": "the day with the most new counts expected",
    "peak_height": "new counts a day expected at the peak",
    "deceleration_date": "the first day after the peak from which counts fall by a factor of 1.22",
    "end_date": "the first day after the peak with fewer expected counts than the threshold",
    "size": "all counts under the curve",
    "peak": "the curve's highest day, counted from day 0",
    "width": "size over peak height, in days",
    "shape": "skew: 1 is symmetric, and near 0 the decline is slow",
    "offset": "the level from which the cumulative curve starts",
    "dispersion": "negative binomial k: the smaller, the noisier",
    "sigma": "standard deviation of the Gaussian error",
    "drift_sd": "how far the log of the counts wanders from the curve in a week",
    "weekday_sd": "how far the weekdays differ, on the log scale",
    "weekday_factor": "a weekday's reports, as a multiple of the average day's",
    "noise_sd": "standard deviation of the Gaussian error",
    "initial_infected": "people infectious when the model starts",
    "R0": "infections caused by one, where nobody is immune",
    "R0_next_generation": "R0 by the next-generation matrix",
    "Rt": "infections caused by one, at the date's transmission and immunity",
    "growth_rate": "exponential growth a day at the start",
    "attack_rate": "infections by the last date, as a share of the population",
    "transmission_factor": "transmission from this date, as a multiple of its first level",
    "coefficient": "a term's coefficient, in the units of the counts and days",
    "effect": "a term's largest size over the counts, as a multiple of their fastest growth",
    "initial_total": "the total from which the equation starts",
    "plateau": "the total at which the equation levels off, free of the noise in the reports",
    "global_scale": "the typical effect of a term that is not needed",
    "slab_scale": "the typical effect of a term that is needed",
    "blow_up_date": "the day on which the solution passes the population, if within three years",
    "fall_date": "the first day ahead on which a total falls, if within three years",
    "initial_infections": "infections a day when the model starts, three weeks before its reports",
    "initial_Rt": "Rt when the model starts",
    "Rt_sd": "the typical weekly step in the log of Rt",
    "latest_growth_rate": "exponential growth a day at the latest Rt",
    "share": "deaths as a share of the earlier cases",
    "initial_share": "that share when the model starts",
    "share_sd": "the typical weekly step in the log of that share",
    "constant_noise": "the part of a change's noise that is the same at any level",
    "relative_noise": "the part that grows with the level",
    "counting_noise": "the part from counting, as a multiple of Poisson noise",
    "shock_sd": "the shock that all regions share, as a share of their levels",
    "region_scale": "the region's noise, as a multiple of the usual",
    "region_sd": "how far regions differ in that, on the log scale",
    "level": "the last count, a period",
    "transmission_sd": "the typical change in the log of transmission",
}


def described(result: xr.Dataset, origin: Any, own: Mapping[str, str] | None = None) -> xr.Dataset:
    """Attach meanings. Dates are held as day numbers, which ArviZ can work with, and an origin."""
    curve = ("size", "peak", "width", "shape", "offset", "sigma") if own is not None else ()
    meanings = {k: v for k, v in MEANINGS.items() if k not in curve} | dict(own or {})
    for name in map(str, result.data_vars):
        if name in meanings:
            result[name].attrs["description"] = meanings[name]
        elif noise := re.fullmatch("(dispersion|noise_sd|weekday_sd|weekday_factor)_(.+)", name):
            result[name].attrs["description"] = f"for {noise[2]}, {meanings[noise[1]]}"
        if name.endswith("_date"):
            result[name].attrs["days_since"] = f"{origin:%Y-%m-%d}"
    return result


def dates_of_days(days: Any, origin: Any) -> Array:
    """Day numbers as dates. NaN, or a day centuries away, is NaT."""
    numbers = np.asarray(days, dtype=float)
    near = np.where(np.abs(numbers) < 50_000, np.round(numbers), np.nan)
    # pandas 3.0.0 warns of NaN, though it gives NaT.
    with np.errstate(invalid="ignore"):
        dates = pd.Timestamp(origin) + pd.to_timedelta(near.ravel(), unit="D")
    return np.asarray(dates.to_numpy()).reshape(numbers.shape)


def as_dates(quantity: xr.DataArray) -> xr.DataArray:
    """A quantity such as `fit.posterior["peak_date"]`, turned from day numbers into dates."""
    return quantity.copy(data=dates_of_days(quantity.values, quantity.attrs["days_since"]))


def quantiles(draws: Array, levels: Any) -> Array:
    """Quantiles over the first axis, each a value that was drawn. NaN ranks last, as 'never'."""
    found = np.quantile(np.where(np.isnan(draws), np.inf, draws), levels, 0, method="inverted_cdf")
    return np.where(np.isinf(found), np.nan, found)


def flat_draws(values: xr.DataArray) -> Array:
    """The values with chain and draw merged into the first axis."""
    ordered = values.transpose("chain", "draw", ...).values
    return ordered.reshape(-1, *ordered.shape[2:])


def region_draws(posterior: xr.Dataset, region: str) -> dict[str, Array]:
    """One region's draws, as a model's functions take them."""
    own = posterior.sel(region=region)
    return {str(name): flat_draws(values) for name, values in own.data_vars.items()}
