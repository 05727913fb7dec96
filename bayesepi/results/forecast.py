"""Forecast draws, and their quantiles."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.inference.seeds import settle_seed, stream
from bayesepi.models.curve.projection import predict
from bayesepi.results.parts import gather
from bayesepi.results.quantities import quantiles

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit

HUB_QUANTILES = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)


def default_horizon(period: int) -> int:
    """Four weeks, in periods."""
    return max(28 // period, 1)


def forecast_dates(fit: "Fit", horizon: int) -> pd.DatetimeIndex:
    """The last day of each period to be forecast."""
    limits.check_horizon(horizon, fit.period)
    last = fit.counts.indexes["date"][-1]
    return pd.date_range(last, periods=horizon + 1, freq=f"{fit.period}D", name="date")[1:]


def region_forecast(fit: "Fit", region: str, horizon: int, seed: int) -> dict[str, Array]:
    """One region's `new` and `cumulative` reports, over (date, draw)."""
    series = fit.series[region]
    # A region whose reports stop early is carried over the periods that it has missed.
    missed = (series.last_day - int(series.end[-1])) // series.period
    rng = stream(seed, "forecast", region)
    new = gather(
        fit.parts(region), lambda curve, draws: predict(curve, draws, series, missed + horizon, rng)
    )
    return {"new": new[missed:], "cumulative": series.total + np.cumsum(new, axis=0)[missed:]}


def forecast(fit: "Fit", horizon: int, seed: int) -> xr.Dataset:
    """Every region's draws."""
    dates, seed = forecast_dates(fit, horizon), settle_seed(seed)
    shape = (fit.posterior.sizes["chain"], fit.posterior.sizes["draw"], len(fit.regions), horizon)
    limits.refuse_above(
        int(np.prod(shape)),
        limits.FORECAST_VALUES,
        "The number of forecast values (draws × regions × horizon)",
        "Forecast fewer regions or a shorter horizon, or use bayesepi.forecast_table.",
    )
    values = {"new": np.empty(shape), "cumulative": np.empty(shape)}
    for index, region in enumerate(fit.regions):
        for kind, draws in region_forecast(fit, region, horizon, seed).items():
            values[kind][:, :, index] = draws.T.reshape(*shape[:2], horizon)
    names = {"new": fit.signal, "cumulative": f"cumulative_{fit.signal}"}
    dims = ("chain", "draw", "region", "date")
    return xr.Dataset(
        {names[kind]: (dims, values[kind], {"kind": kind, "period": fit.period}) for kind in names},
        {name: fit.posterior[name] for name in dims[:3]} | {"date": dates},
        fit.provenance | {"forecast_seed": seed},
    )


def forecast_quantiles(
    fit: "Fit", horizon: int, seed: int | None = None, *, regions: list[str] | None = None
) -> xr.DataArray:
    """The hub quantiles of `Fit.forecast`, over (region, date, kind, quantile).

    Only one region's draws are held at a time.
    """
    dates, seed = forecast_dates(fit, horizon), settle_seed(fit.seed if seed is None else seed)
    regions = regions or fit.regions
    values = [
        [
            quantiles(draws.T, HUB_QUANTILES)
            for draws in region_forecast(fit, region, horizon, seed).values()
        ]
        for region in regions
    ]
    coords = {
        "region": np.array(regions, dtype=object),
        "kind": ["new", "cumulative"],
        "quantile": list(HUB_QUANTILES),
        "date": dates,
    }
    table = xr.DataArray(
        np.array(values), coords, name="value", attrs={"signal": fit.signal, "seed": seed}
    )
    return table.transpose("region", "date", "kind", "quantile")


def quantile_rows(table: xr.DataArray) -> pd.DataFrame:
    """The rows of `forecast.csv`."""
    rows = table.to_dataframe().reset_index()
    rows.insert(1, "signal", table.attrs["signal"])
    return rows


def forecast_table(fit: "Fit", horizon: int, *, seed: int | None = None) -> pd.DataFrame:
    """The forecast as `region, signal, date, kind, quantile, value`, at the 23 hub levels."""
    return quantile_rows(forecast_quantiles(fit, horizon, seed))
