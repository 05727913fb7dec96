"""The names and meanings of the quantities in results, and helpers for their draws."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array

# The label that stands in for a region's name, where all regions share a value.
ALL_REGIONS = "(all regions)"
# The attribute by which a posterior's variable says that it belongs in another of ArviZ's groups.
GROUP = "group"
# The quantities that summarise one wave. `MEANINGS` defines them.
KEY_QUANTITIES = ("final_size", "peak_date", "peak_height", "deceleration_date", "end_date")
# The quantities that an ensemble takes from its member that follows chains of transmission.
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

# The number of draws from the prior, and from the prior predictive distribution.
PRIOR_DRAWS = 500
# The 23 quantile levels that forecast hubs ask for.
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
# The meanings of the reporting parameters. For a further signal, their names end in the signal's.
REPORTING_NAMES = {
    "dispersion": "negative binomial k: the smaller, the noisier",
    "noise_sd": "standard deviation of the Gaussian error",
    "log_sd": "standard deviation of the error, on the log scale",
    "persistence": "the share of an error that is left a period later",
    "weekday_sd": "how far the weekdays differ, on the log scale",
    "weekday_factor": "a weekday's reports, as a multiple of the average day's",
}


def described(result: xr.Dataset, origin: Any, meanings: Mapping[str, str]) -> xr.Dataset:
    """Give each variable a `description` attribute, and each date a `days_since`, in place.

    Dates are held as numbers of days since `origin`, because ArviZ can work with numbers.
    """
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
    """Convert days since `origin` to dates. NaN, or a day 50,000 or more away, becomes NaT."""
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
    """Return quantiles over the first axis, without interpolation, shape (level, …).

    NaN stands for "never", so it ranks above every number.
    """
    values = np.quantile(np.where(np.isnan(draws), np.inf, draws), levels, 0, method="inverted_cdf")
    return np.where(np.isinf(values), np.nan, values)


def fourth_root(counts: Array) -> Array:
    """Return (count + 0.5)^¼, a scale on which small and large counts are about equally noisy."""
    return np.asarray((np.maximum(counts, 0) + 0.5) ** 0.25)


def flat_draws(values: xr.DataArray) -> Array:
    """The values with chain and draw merged into the first axis."""
    ordered = values.transpose("chain", "draw", ...).values
    return ordered.reshape(-1, *ordered.shape[2:])


# One region's draws: each variable with its draws on the first axis.
Draws: TypeAlias = Mapping[str, Array]


class PosteriorDraws:
    """A posterior as plain arrays, with chain and draw merged into the first axis.

    Calling it with a region gives that region's draws by name. `positions` selects a subset of the
    draws, and `count` is the number selected.
    """

    def __init__(self, posterior: xr.Dataset, positions: Array | slice = slice(None)) -> None:
        self.positions = positions
        self.count = np.arange(posterior.sizes["chain"] * posterior.sizes["draw"])[positions].size
        regions = posterior["region"].values if "region" in posterior.dims else ()
        self._rows = {region: row for row, region in enumerate(regions)}
        # Variables over dates, such as Rt, are large and can be derived from the others.
        kept = {
            str(name): values for name, values in posterior.items() if "date" not in values.dims
        }
        self._regional = {name for name, values in kept.items() if "region" in values.dims}
        self._arrays = {
            name: flat_draws(values.transpose("region", ..., missing_dims="ignore"))
            for name, values in kept.items()
        }

    def whole(self) -> dict[str, Array]:
        """Return the draws of all regions. A regional variable has shape (draw, region, …)."""
        return {name: values[self.positions] for name, values in self._arrays.items()}

    def __call__(self, region: str) -> dict[str, Array]:
        """Return one region's draws, with those of the variables that all regions share."""
        draws = {}
        for name, values in self._arrays.items():
            of_region = values[:, self._rows[region]] if name in self._regional else values
            draws[name] = of_region[self.positions]
        return draws


def with_regional(draws: xr.Dataset, each: Sequence[Draws]) -> xr.Dataset:
    """Return the draws with further quantities added, over (chain, draw, region).

    `each` has one entry for each region, which holds its quantities by name, each of (draw,).
    """
    dims = ("chain", "draw", "region")
    shape = (draws.sizes["chain"], draws.sizes["draw"], -1)
    columns = {name: np.column_stack([of_region[name] for of_region in each]) for name in each[0]}
    return draws.assign({name: (dims, values.reshape(shape)) for name, values in columns.items()})


def run_of(new: xr.DataArray) -> xr.Dataset:
    """Return the result of `simulate`, `new` and `cumulative` counts, from the new counts."""
    new = new.drop_attrs().transpose(..., "date")
    return xr.Dataset({"new": new, "cumulative": new.cumsum("date", skipna=False)})


def mean_quantile_score(observed: Array, values: Array, levels: Any) -> Array:
    """Return each forecast's weighted interval score: twice its mean pinball loss.

    `observed` has shape (forecast,), and `values`, the quantiles at `levels`, (forecast, level).
    """
    errors = observed[:, None] - values
    return np.asarray(2 * (errors * (np.asarray(levels) - (errors < 0))).mean(axis=1))


def side_by_side(by_label: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Merge the Datasets of an ensemble's members, prefixing names with labels: `renewal_Rt`.

    A dimension or coordinate in which the members differ gets the prefix too.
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
