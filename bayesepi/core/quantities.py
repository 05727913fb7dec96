"""The names and meanings of the quantities that results hold."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array

# What stands for the region, where all share a value.
ALL_REGIONS = "(all regions)"
# The attribute by which a posterior's variable says that it belongs in another of ArviZ's groups.
GROUP = "group"
KEY_QUANTITIES = ("final_size", "peak_date", "peak_height", "deceleration_date", "end_date")
# What an ensemble says by its member that follows chains of cases.
OF_CHAINS = (
    "R",
    "k",
    "Rt",
    "probability_over",
    "over_95_date",
    "over_99_date",
    "probability_large",
    "case_fatality",
    "naive_case_fatality",
)

PRIOR_DRAWS = 500
HUB_QUANTILES = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)
MEANINGS = {
    "final_size": "all counts by the end of the wave, those already reported included",
    "peak_date": "the day with the most new counts expected",
    "peak_height": "new counts a day expected at the peak",
    "deceleration_date": "the first day after the peak from which counts fall by a factor of 1.22",
    "end_date": "the day after the peak from which expected counts stay under the threshold",
    "R0": "infections caused by one, where nobody is immune",
    "Rt": "infections caused by one, at the date's transmission and immunity",
    "case_fatality": "share of reported cases who die, adjusted for the delay to death",
    "naive_case_fatality": "deaths so far over cases so far",
    "hospitalisation_ratio": "share of reported cases who are admitted, adjusted for the delay",
    "naive_hospitalisation_ratio": "admissions so far over cases so far",
}
# The parameters of reporting. Those of a further signal end in its name.
REPORTING_NAMES = {
    "dispersion": "negative binomial k: the smaller, the noisier",
    "noise_sd": "standard deviation of the Gaussian error",
    "log_sd": "standard deviation of the error, on the log scale",
    "persistence": "the share of an error that is left a period later",
    "weekday_sd": "how far the weekdays differ, on the log scale",
    "weekday_factor": "a weekday's reports, as a multiple of the average day's",
}


def described(result: xr.Dataset, origin: Any, meanings: Mapping[str, str]) -> xr.Dataset:
    """Attach meanings. Dates are held as day numbers, which ArviZ can work with, and an origin."""
    known = {**MEANINGS, **REPORTING_NAMES, **meanings}
    for name in map(str, result.data_vars):
        if meaning := known.get(name):
            result[name].attrs["description"] = meaning
        elif noise := re.fullmatch(f"({'|'.join(REPORTING_NAMES)})_(?!se$)(.+)", name):
            result[name].attrs["description"] = f"for {noise[2]}, {REPORTING_NAMES[noise[1]]}"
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
    """A quantity turned from day numbers into dates.

    Parameters
    ----------
    quantity
        Such as `fit.posterior["peak_date"]`, with the attribute `days_since`.

    Examples
    --------
    >>> be.as_dates(fit.posterior["peak_date"]).dtype.kind
    'M'
    """
    return quantity.copy(data=dates_of_days(quantity.values, quantity.attrs["days_since"]))


def quantiles(draws: Array, levels: Any) -> Array:
    """Quantiles over the first axis, each a value that was drawn. NaN ranks last, as 'never'."""
    found = np.quantile(np.where(np.isnan(draws), np.inf, draws), levels, 0, method="inverted_cdf")
    return np.where(np.isinf(found), np.nan, found)


def rooted(counts: Array) -> Array:
    """(count + 0.5)^¼, a scale on which small and large counts are about equally noisy."""
    return np.asarray((np.maximum(counts, 0) + 0.5) ** 0.25)


def flat_draws(values: xr.DataArray) -> Array:
    """The values with chain and draw merged into the first axis."""
    ordered = values.transpose("chain", "draw", ...).values
    return ordered.reshape(-1, *ordered.shape[2:])


# One region's draws: each variable with its draws on the first axis.
Draws: TypeAlias = Mapping[str, Array]


class PosteriorDraws:
    """A posterior's draws, or those at some positions, as predictors read them."""

    def __init__(self, posterior: xr.Dataset, positions: Array | slice = slice(None)) -> None:
        self.positions = positions
        self.count = np.arange(posterior.sizes["chain"] * posterior.sizes["draw"])[positions].size
        regions = posterior["region"].values if "region" in posterior.dims else ()
        self._rows = {region: row for row, region in enumerate(regions)}
        # What is over dates, such as Rt, follows from the rest and is large.
        kept = {
            str(name): values for name, values in posterior.items() if "date" not in values.dims
        }
        self._regional = {name for name, values in kept.items() if "region" in values.dims}
        self._arrays = {
            name: flat_draws(values.transpose("region", ..., missing_dims="ignore"))
            for name, values in kept.items()
        }

    def whole(self) -> dict[str, Array]:
        """Those of all regions, which are the second axis."""
        return {name: values[self.positions] for name, values in self._arrays.items()}

    def __call__(self, region: str) -> dict[str, Array]:
        return {
            name: (values[:, self._rows[region]] if name in self._regional else values)[
                self.positions
            ]
            for name, values in self._arrays.items()
        }


def with_regional(draws: xr.Dataset, each: Sequence[Draws]) -> xr.Dataset:
    """The draws with further quantities, which are given for each region in turn."""
    dims, shape = ("chain", "draw", "region"), (draws.sizes["chain"], draws.sizes["draw"], -1)
    columns = {name: np.column_stack([found[name] for found in each]) for name in each[0]}
    return draws.assign({name: (dims, values.reshape(shape)) for name, values in columns.items()})


def run_of(new: xr.DataArray) -> xr.Dataset:
    """What `simulate` returns, from its new counts."""
    new = new.drop_attrs().transpose(..., "date")
    return xr.Dataset({"new": new, "cumulative": new.cumsum("date", skipna=False)})


def mean_quantile_score(observed: Array, values: Array, levels: Any) -> Array:
    """Twice the mean pinball loss of values over (forecast, level): the weighted interval score."""
    errors = observed[:, None] - values
    return np.asarray(2 * (errors * (np.asarray(levels) - (errors < 0))).mean(axis=1))


def side_by_side(by_label: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Members' variables as one Dataset, with their labels in front: `renewal_Rt`.

    A dimension or coordinate in which members differ has the label too.
    """
    renamed = []
    for label, group in by_label.items():
        differ = {
            name
            for other in by_label.values()
            for name in set(group.coords) & set(other.coords)
            if not np.array_equal(group[name], other[name])
        }
        differ |= {name for name in group.coords if differ & set(group[name].dims)}
        renamed.append(group.rename({name: f"{label}_{name}" for name in (*group, *differ)}))
    return xr.merge(renamed, compat="override", join="exact", combine_attrs="drop_conflicts")
