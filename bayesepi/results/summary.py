"""A fit's quantities as a table."""

import itertools
import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.errors import InputError
from bayesepi.inference.convergence import r_hat_and_ess
from bayesepi.results.quantities import (
    ALL_REGIONS,
    KEY_QUANTITIES,
    dates_of_days,
    flat_draws,
    quantiles,
)
from bayesepi.results.tables import Table

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit

# Coordinates that the sampler moves in, and that mean nothing to a reader.
_WORKING = re.compile(
    "log_seen|lead|simulation_seed|member|effect|(blow_up|fall)_date|.*_(steps|contrasts|deviation)"
    r"|indicator\d+_.*|recent|(peak|width|shape|dispersion|drift_sd)_average"
)
_ASTRAY = 2


def summary(fit: "Fit", interval: float) -> pd.DataFrame:
    """The table that `Fit.summary` returns. The interval is equal-tailed."""
    if not 0 < interval < 1:
        raise InputError(f"The interval is {interval}, but must lie between 0 and 1, as 0.95 does.")
    if fit.members and not fit.model.describes_wave:
        # Its members share no quantity, so each has its own rows.
        tables = [
            summary(own, interval).rename(f"{label}: {{}}".format, level="quantity")
            for label, own in fit.members.items()
        ]
        return _by_region(pd.concat(tables).reset_index(), fit.regions)
    shown = _shown(fit.posterior)
    r_hat, ess = _diagnostics(fit, shown)
    # Rounded, or 2.5% comes out a hair higher and picks the next draw.
    levels = np.round([0.5, (1 - interval) / 2, (1 + interval) / 2], 12)
    point = _shown(fit.point.sel(region=fit.regions))
    tables = []
    for name in map(str, shown.data_vars):
        median, low, high = quantiles(flat_draws(shown[name]), levels)
        regional = "region" in shown[name].dims
        estimate: Any = np.ravel(point[name].where(point["stable"]) if name in point else np.nan)
        if not regional or name not in point:
            # Regions that were estimated apart have no one value of a parameter that they share.
            estimate = estimate[0] if len(set(estimate)) == 1 else np.nan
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


def estimate_is_astray(fit: "Fit", region: str) -> bool:
    """Whether the point estimate's final size is far outside the posterior's 95% interval."""
    if "final_size" not in fit.point or "final_size" not in fit.posterior:
        return False
    size = float(fit.point["final_size"].sel(region=region))
    low, high = quantiles(
        flat_draws(fit.posterior["final_size"].sel(region=region)), (0.025, 0.975)
    )
    return bool(size < low / _ASTRAY or size > high * _ASTRAY)


def _diagnostics(fit: "Fit", shown: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    if "r_hat" not in fit.convergence:
        # Independent draws would pass both, however wrong they were.
        unknown = shown.isel(chain=0, draw=0) * np.nan
        return unknown, unknown
    # Mixing members' draws would hide one that has not converged, so the worst of theirs stands.
    each = [r_hat_and_ess(_shown(member.posterior[list(shown)])) for member in fit.members.values()]
    r_hats, sizes = (
        xr.concat(part, "member", join="inner")
        for part in zip(*each or [r_hat_and_ess(shown)], strict=True)
    )
    return r_hats.max("member"), sizes.min("member")


def _by_region(rows: pd.DataFrame, regions: list[str]) -> pd.DataFrame:
    place = {region: index for index, region in enumerate(regions)}
    rows = rows.sort_values("region", key=lambda names: names.map(place), kind="stable")
    return Table(rows.set_index(["region", "quantity"]))


def _shown(posterior: xr.Dataset) -> xr.Dataset:
    names = dict.fromkeys([*KEY_QUANTITIES, *map(str, posterior.data_vars)])
    shown = {}
    for name in (name for name in names if name in posterior and not _WORKING.fullmatch(name)):
        values = posterior[name]
        if "date" in values.dims:
            shown[name] = values.isel(date=-1, drop=True)
        elif "change" in values.dims:
            for date in values.indexes["change"]:
                shown[f"{name}[{date:%Y-%m-%d}]"] = values.sel(change=date, drop=True)
        elif "weekday" in values.dims:
            for day in values["weekday"].values:
                shown[f"{name}[{day}]"] = values.sel(weekday=day, drop=True)
        elif {"signal", "term"} & set(values.dims):
            labelled = [dim for dim in ("signal", "term") if dim in values.dims]
            for labels in itertools.product(*(values[dim].values for dim in labelled)):
                place = dict(zip(labelled, labels, strict=True))
                shown[f"{name}[{', '.join(labels)}]"] = values.sel(place, drop=True)
        else:
            shown[name] = values
    return xr.Dataset(shown)
