"""A fit's quantities as a table."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.errors import InputError
from bayesepi.inference.convergence import r_hat_and_ess
from bayesepi.results.quantities import KEY_QUANTITIES, dates_of_days, flat_draws, quantiles

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit

# Coordinates that the sampler moves in, and that mean nothing to a reader.
_WORKING = ("log_seen", "lead", "member", "_steps", "_contrasts", "_deviation")


def summary(fit: "Fit", interval: float) -> pd.DataFrame:
    """The table that `Fit.summary` returns. The interval is equal-tailed."""
    if not 0 < interval < 1:
        raise InputError(f"The interval is {interval}, but must lie between 0 and 1, as 0.95 does.")
    shown = _shown(fit.posterior)
    # Mixing members' draws would hide one that has not converged, so the worst of theirs stands.
    each = [r_hat_and_ess(_shown(member.posterior[list(shown)])) for member in fit.members.values()]
    r_hats, sizes = (
        xr.concat(part, "member") for part in zip(*each or [r_hat_and_ess(shown)], strict=True)
    )
    r_hat, ess = r_hats.max("member"), sizes.min("member")
    levels = (0.5, (1 - interval) / 2, (1 + interval) / 2)
    point = fit.point.sel(region=fit.regions)
    tables = []
    for name in map(str, shown.data_vars):
        median, low, high = quantiles(flat_draws(shown[name]), levels)
        columns = {
            "region": fit.regions if "region" in shown[name].dims else ["(all regions)"],
            "quantity": name,
            "estimate": point[name].where(point["stable"]).values if name in point else np.nan,
            "median": median,
            "low": low,
            "high": high,
            "r_hat": r_hat[name].values,
            "ess_bulk": ess[name].values.round(),
        }
        table = pd.DataFrame(columns)
        if origin := shown[name].attrs.get("days_since"):
            for column in ("estimate", "median", "low", "high"):
                table[f"{column}_date"] = dates_of_days(table[column], origin)
        tables.append(table)
    rows = pd.concat(tables, ignore_index=True)
    place = {region: index for index, region in enumerate(fit.regions)}
    rows = rows.sort_values("region", key=lambda names: names.map(place), kind="stable")
    return rows.set_index(["region", "quantity"])


def _shown(posterior: xr.Dataset) -> xr.Dataset:
    names = dict.fromkeys([*KEY_QUANTITIES, *map(str, posterior.data_vars)])
    shown = {}
    for name in (name for name in names if not name.endswith(_WORKING)):
        values = posterior[name]
        if "weekday" in values.dims:
            for day in values["weekday"].values:
                shown[f"{name}[{day}]"] = values.sel(weekday=day, drop=True)
        else:
            shown[name] = values
    return xr.Dataset(shown)
