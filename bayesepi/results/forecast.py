"""Forecast draws, and their quantiles."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.blending import blended
from bayesepi.core.fitted import Fitted
from bayesepi.core.model import Model
from bayesepi.core.predictor import Future, Predictor, gather
from bayesepi.core.quantities import HUB_QUANTILES, flat_draws, quantiles
from bayesepi.core.scenario import Scenario
from bayesepi.counts import limits
from bayesepi.counts.dataset import choose_signal, period_of
from bayesepi.errors import FitWarning, InputError
from bayesepi.seeds import settle_seed, stream

_FARTHEST_DAYS = 56


def forecast_dates(fit: Fitted, horizon: int) -> pd.DatetimeIndex:
    """The last day of each period to be forecast."""
    limits.check_horizon(horizon, fit.period)
    last = fit.counts.indexes["date"][-1]
    return pd.date_range(last, periods=horizon + 1, freq=f"{fit.period}D", name="date")[1:]


def horizon_warnings(fit: Fitted, horizon: int) -> list[str]:
    """A sentence, if the horizon is beyond what a model of a long series can tell."""
    days = horizon * fit.period
    if fit.model.describes_wave or days <= max(_FARTHEST_DAYS, fit.period):
        return []
    unit = " The horizon counts weeks here, not days." if fit.period == 7 else ""
    return [
        f"The forecast reaches {days / 7:.0f} weeks ahead, but this model is made for the next "
        f"few. Rely on the first four only.{unit}"
    ]


def future_of(
    fit: Fitted, horizon: int, seed: int | None, scenario: Scenario | str | None
) -> Future:
    """A forecast's seed, by default the fit's, and its scenario, checked against the horizon."""
    seed = fit.seed if seed is None else seed
    for note in horizon_warnings(fit, horizon):
        warnings.warn(note, FitWarning, stacklevel=4)
    if scenario is None:
        return Future(settle_seed(seed))
    scenario = Scenario.of(scenario)
    for note in check_scenario(fit.model, fit.counts, horizon, scenario):
        warnings.warn(note, FitWarning, stacklevel=4)
    return Future(settle_seed(seed), scenario)


def check_scenario(model: Model, counts: xr.Dataset, horizon: int, scenario: Scenario) -> list[str]:
    """Refuse a scenario that cannot touch the forecast, and return any notes on it."""
    notes = model.check_scenario(scenario, list(map(str, counts.data_vars)))
    first, last = model.fitted_from(counts), counts.indexes["date"][-1]
    until = last + pd.Timedelta(days=horizon * period_of(counts))
    if not first <= scenario.start <= until:
        raise InputError(
            f"The scenario starts on {scenario.start:%Y-%m-%d}, but the fitted counts and the "
            f"forecast run from {first:%Y-%m-%d} to {until:%Y-%m-%d}. Change its date, or the "
            "--horizon."
        )
    return notes


def attributes(future: Future) -> dict[str, object]:
    """What a result records of its seed and scenario."""
    scenario = {"scenario": future.scenario.description} if future.scenario else {}
    return {"forecast_seed": future.seed, **scenario}


def region_forecast(
    fit: Fitted, region: str, signal: str, horizon: int, future: Future
) -> dict[str, Array]:
    """One region's `new` and `cumulative` reports of a signal, over (date, draw)."""
    series = fit.series_by_signal[signal][region]
    # A region whose reports stop early is carried over the periods that it has missed.
    missed = (series.last_day - series.last_report) // series.period
    rng = stream(future.seed, "forecast", region, *([signal] if signal != fit.signal else []))

    def both(predictor: Predictor) -> Array:
        new = predictor.predict(region, signal, missed + horizon, rng, future)
        total = predictor.total_so_far(region, signal, series.total, future)
        return np.stack([new, total + np.cumsum(new, axis=0)])[:, missed:]

    if not (mixture := fit.model.mixture) or fit.model.describes_wave:
        return dict(zip(("new", "cumulative"), gather(fit.member_draws, both), strict=True))
    predictors = [member.predictor for member in fit.singles]
    by_member = [p.predict(region, signal, missed + horizon, rng, future) for p in predictors]
    new = blended(mixture, by_member, flat_draws(fit.posterior["member"]), rng)
    return {"new": new[missed:], "cumulative": (series.total + new.cumsum(axis=0))[missed:]}


def forecast(fit: Fitted, horizon: int, seed: int, scenario: Scenario | str | None) -> xr.Dataset:
    """Every region's draws."""
    dates, future = forecast_dates(fit, horizon), future_of(fit, horizon, seed, scenario)
    shape = (fit.posterior.sizes["chain"], fit.posterior.sizes["draw"], len(fit.regions), horizon)
    limits.refuse_above(
        int(np.prod(shape)) * len(fit.signals),
        limits.FORECAST_VALUES,
        "The number of forecast values (draws × regions × horizon)",
        "Forecast fewer regions or a shorter horizon, or use bayesepi.forecast_table.",
    )
    dims, variables = ("chain", "draw", "region", "date"), {}
    for signal in fit.signals:
        values = {"new": np.empty(shape), "cumulative": np.empty(shape)}
        for index, region in enumerate(fit.regions):
            for kind, draws in region_forecast(fit, region, signal, horizon, future).items():
                values[kind][:, :, index] = draws.T.reshape(*shape[:2], horizon)
        for kind, name in (("new", signal), ("cumulative", f"cumulative_{signal}")):
            variables[name] = (dims, values[kind], {"kind": kind, "period": fit.period})
    coords = {name: fit.posterior[name].values for name in dims[:3]} | {"date": dates}
    return xr.Dataset(variables, coords, fit.provenance | attributes(future))


def forecast_quantiles(
    fit: Fitted,
    horizon: int,
    seed: int | None = None,
    *,
    regions: list[str] | None = None,
    signal: str | None = None,
    scenario: Scenario | str | None = None,
) -> xr.DataArray:
    """The hub quantiles of one signal of `Fit.forecast`, over (region, date, kind, quantile).

    Only the draws of the regions that were fitted together are held at a time.
    """
    dates, future = forecast_dates(fit, horizon), future_of(fit, horizon, seed, scenario)
    regions = regions or fit.regions
    signal = choose_signal(fit.counts[fit.signals], signal or fit.signal)
    values = []
    for region in regions:
        by_kind = region_forecast(fit, region, signal, horizon, future)
        values.append([quantiles(draws.T, HUB_QUANTILES) for draws in by_kind.values()])
    coords = {
        "region": np.array(regions, dtype=object),
        "kind": ["new", "cumulative"],
        "quantile": list(HUB_QUANTILES),
        "date": dates,
    }
    attrs = {"signal": signal, "seed": future.seed}
    table = xr.DataArray(np.array(values), coords, name="value", attrs=attrs)
    return table.transpose("region", "date", "kind", "quantile")


def signal_quantiles(
    fit: Fitted, horizon: int, seed: int | None = None, scenario: Scenario | str | None = None
) -> list[xr.DataArray]:
    """`forecast_quantiles` of every signal."""
    return [
        forecast_quantiles(fit, horizon, seed, signal=signal, scenario=scenario)
        for signal in fit.signals
    ]


def quantile_rows(table: xr.DataArray) -> pd.DataFrame:
    """The rows of `forecast.csv`."""
    rows = table.to_dataframe().reset_index()
    rows.insert(1, "signal", table.attrs["signal"])
    return rows


def forecast_table(
    fit: Fitted, horizon: int, *, seed: int | None = None, scenario: Scenario | str | None = None
) -> pd.DataFrame:
    """The forecast as `region, signal, date, kind, quantile, value`, at the 23 hub levels.

    Parameters
    ----------
    fit
        What `fit` or `load_fit` returns.
    horizon, seed, scenario
        As for `Fit.forecast`.

    Examples
    --------
    >>> be.forecast_table(fit, 7)["date"].nunique()
    7
    """
    tables = signal_quantiles(fit, horizon, seed, scenario)
    return pd.concat(map(quantile_rows, tables), ignore_index=True)
