"""The summary table of a fit: each quantity's median, interval, estimate, R-hat and ESS."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.fitted import Fitted
from bayesepi.core.model import Model
from bayesepi.core.paths import DAY
from bayesepi.core.quantities import (
    ALL_REGIONS,
    KEY_QUANTITIES,
    OF_CHAINS,
    dates_of_days,
    flat_draws,
    quantiles,
)
from bayesepi.core.waves import wave_quantiles
from bayesepi.errors import InputError
from bayesepi.inference.convergence import r_hat_and_ess
from bayesepi.results.season import Season, summary_rows
from bayesepi.results.tables import Table

# A pattern for the names of internal variables, which get no row. A model family may hide more.
_HIDDEN = "member|.*_(steps|contrasts|deviation)"
# A point estimate is astray if it lies outside the posterior's 95% interval by this factor.
_ASTRAY_FACTOR = 2


def summary(fit: Fitted, interval: float, seasons: Mapping[str, Season]) -> pd.DataFrame:
    """The table that `Fit.summary` returns. The interval is equal-tailed."""
    if not 0 < interval < 1:
        raise InputError(f"The interval is {interval}, but must lie between 0 and 1, as 0.95 does.")
    # Rounded, or 2.5% comes out a hair higher and picks the next draw.
    levels = np.round([0.5, (1 - interval) / 2, (1 + interval) / 2], 12)
    rows = _posterior_rows(fit, levels)
    if (chains := fit.of_chains) and len(fit.singles) > 1:
        # Quantities of transmission chains come from the member that follows them, except where
        # the ensemble has its own draws, as for a large outbreak.
        ensemble_draws = {name: fit.posterior[name] for name in OF_CHAINS if name in fit.posterior}
        chain_rows = _posterior_rows(
            replace(chains, posterior=chains.posterior.assign(ensemble_draws)), levels
        )
        chain_rows = chain_rows[chain_rows.index.isin(OF_CHAINS, level="quantity")].copy()
        is_probability = chain_rows.index.isin(["probability_large"], level="quantity")
        chain_rows.loc[is_probability, "estimate"] = np.nan
        duplicates = [f"{chains.model.name}: {name}" for name in OF_CHAINS]
        rows = pd.concat([chain_rows, rows.drop(duplicates, level="quantity", errors="ignore")])
        rows = _by_region(rows.reset_index(), fit.regions)
    if not seasons:
        return rows
    season_rows = summary_rows({region: seasons[region] for region in fit.regions}, levels)
    both = pd.concat([season_rows, rows.reset_index()])
    date_columns = [f"{name}_date" for name in ("median", "low", "high", "estimate")]
    columns = dict.fromkeys(["region", "quantity", *rows.columns, *date_columns])
    return _by_region(both.reindex(columns=list(columns)), fit.regions)


def _posterior_rows(fit: Fitted, levels: Array) -> pd.DataFrame:
    """Return a row for each region and posterior quantity. `levels` is (median, low, high)."""
    if fit.members and not fit.is_of_one_wave:
        # The members share no quantity, so each has its own rows. A member's final size and key
        # dates are dropped, since they do not describe the ensemble.
        tables = [
            _posterior_rows(member, levels)
            .drop(list(KEY_QUANTITIES), level="quantity", errors="ignore")
            .rename(f"{label}: {{}}".format, level="quantity")
            for label, member in fit.members.items()
        ]
        return _by_region(pd.concat(tables).reset_index(), fit.regions)
    shared = fit.posterior[list(KEY_QUANTITIES)] if len(fit.members) > 1 else fit.posterior
    shown = _scalar_quantities(shared, fit.heaviest.model)
    r_hat, ess = _diagnostics(fit, shown)
    point = _scalar_quantities(fit.point.sel(region=fit.regions), fit.point_model)
    draws = map(fit.wave, fit.regions)
    waves = [wave_quantiles(wave, levels.tolist()) if wave else {} for wave in draws]
    tables = []
    for name in map(str, shown.data_vars):
        median, low, high = quantiles(flat_draws(shown[name]), levels)
        if name in KEY_QUANTITIES and fit.is_of_one_wave:
            unknown = np.full(levels.size, np.nan)
            median, low, high = np.transpose([wave.get(name, unknown) for wave in waves])
        regional = "region" in shown[name].dims
        estimate: Any = np.ravel(point[name].where(point["stable"]) if name in point else np.nan)
        if not regional or name not in point:
            # Regions that were estimated apart have no one value of a parameter that they share.
            estimate = estimate[0] if len(set(estimate)) == 1 else np.nan
        if name in KEY_QUANTITIES and fit.is_of_one_wave:
            estimate = np.where([bool(wave) for wave in waves], estimate, np.nan)
        columns = {
            "region": fit.regions if regional else [ALL_REGIONS],
            "quantity": name,
            "median": median,
            "low": low,
            "high": high,
            "estimate": estimate,
            "r_hat": r_hat[name].values,
            "ess_bulk": ess[name].values.round(),
        }
        table = pd.DataFrame(columns)
        if origin := shown[name].attrs.get("days_since"):
            for column in ("median", "low", "high", "estimate"):
                table[f"{column}_date"] = dates_of_days(table[column], origin)
        tables.append(table)
    return _by_region(pd.concat(tables, ignore_index=True), fit.regions)


def estimate_is_astray(fit: Fitted, region: str) -> bool:
    """Whether the point estimate's final size is far outside the posterior's 95% interval."""
    if "final_size" not in fit.point or "final_size" not in fit.posterior:
        return False
    size = float(fit.point["final_size"].sel(region=region))
    draws = flat_draws(fit.posterior["final_size"].sel(region=region))
    low, high = quantiles(draws, (0.025, 0.975))
    return bool(size < low / _ASTRAY_FACTOR or size > high * _ASTRAY_FACTOR)


def _diagnostics(fit: Fitted, shown: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the R-hat and bulk ESS of the `shown` quantities, or NaN for independent draws."""
    if "r_hat" not in fit.convergence:
        # Independent draws would pass both, however wrong they were.
        unknown = shown.isel(chain=0, draw=0) * np.nan
        return unknown, unknown
    # Mixing members' draws would hide one that has not converged, so the worst of theirs stands.
    sampled = [member for member in fit.members.values() if "r_hat" in member.convergence]
    posteriors = (
        [member.posterior[list(shown)] for member in sampled] if len(fit.members) > 1 else [shown]
    )
    r_hats, ess = zip(*map(r_hat_and_ess, posteriors), strict=True)
    highest = xr.concat(r_hats, "member", join="inner").max("member")
    return highest, xr.concat(ess, "member", join="inner").min("member")


def _by_region(rows: pd.DataFrame, regions: list[str]) -> pd.DataFrame:
    """Sort the rows in the order of `regions`, and index them by region and quantity."""
    place = {region: index for index, region in enumerate(regions)}
    rows = rows.sort_values("region", key=lambda names: names.map(place), kind="stable")
    return Table(rows.set_index(["region", "quantity"]))


def _is_a_series(values: xr.DataArray) -> bool:
    """Whether a PyMC model's variable has an entry for every day or report."""
    return any(dim == DAY or str(dim).endswith("report") for dim in values.dims)


def _scalar_quantities(draws: xr.Dataset, model: Model) -> xr.Dataset:
    """Return the quantities that get a row, with no dimension but chain, draw and region.

    A variable over dates gives its last value. One with a further dimension gives a quantity for
    each label, named `name[label]`.
    """
    hidden = re.compile(f"{_HIDDEN}|{model.hidden}")
    shown = {}
    for name in dict.fromkeys([*KEY_QUANTITIES, *map(str, draws.data_vars)]):
        if name in draws and not hidden.fullmatch(name) and not _is_a_series(draws[name]):
            values = draws[name].isel(date=-1, drop=True, missing_dims="ignore")
            dims = [dim for dim in values.dims if dim not in ("chain", "draw", "region")]
            for labels in itertools.product(*(values.get_index(dim) for dim in dims)):
                text = ", ".join(str(label).removesuffix(" 00:00:00") for label in labels)
                place = dict(zip(dims, labels, strict=True))
                shown[f"{name}[{text}]" if dims else name] = values.sel(place, drop=True)
    return xr.Dataset(shown)
