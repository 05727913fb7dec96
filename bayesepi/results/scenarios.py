"""What a scenario averts, on the same draws as the forecast without it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core.fitted import Fitted
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import HUB_QUANTILES, flat_draws, quantiles
from bayesepi.core.scenario import Scenario
from bayesepi.counts.dataset import is_count
from bayesepi.errors import InputError
from bayesepi.results import forecast
from bayesepi.results.outlook import Outlook, outlook
from bayesepi.seeds import settle_seed

_COLUMNS = ["scenario", "region", "signal", "date", "kind", "quantile", "value"]


def averted(
    fit: Fitted, horizon: int, scenario: Scenario | str, seed: int | None, *, so_far: bool = False
) -> xr.Dataset:
    """The Dataset that `Fit.averted` returns. `so_far` stops at the data's last date."""
    dates = forecast.forecast_dates(fit, horizon)
    future = forecast.future_of(fit, horizon, seed, scenario)
    shape = (fit.posterior.sizes["chain"], fit.posterior.sizes["draw"], len(fit.regions))
    until = fit.counts.indexes["date"][-1] if so_far else dates[-1]
    # What is averted is the work of the measures, and not of the scenario that undoes them.
    sign = -1 if future.scenario and future.scenario.without else 1
    by_signal = {k: sign * v for k, v in fit.predictor.averted(until, future).items()}
    dims = ("chain", "draw", "region")
    return xr.Dataset(
        {name: (dims, values.reshape(shape)) for name, values in by_signal.items()},
        {name: fit.posterior[name].values for name in dims},
        fit.provenance | forecast.attributes(future) | {"until": f"{until:%Y-%m-%d}"},
    )


def hindsight(
    fit: Fitted, fan: xr.DataArray, scenario: Scenario, parts: Sequence[str] = ()
) -> xr.DataArray:
    """The reports expected on each past date from a scenario's start, at a forecast's quantiles.

    For a sum, `parts` are its regions, whose draws must go together.
    """
    regions, signal = parts or [str(fan["region"].item())], fan.attrs["signal"]
    dates, series = fit.counts.indexes["date"], fit.series_by_signal[signal][regions[0]]
    dates = dates[
        (dates >= scenario.start) & (series.period.counted((dates - series.origin).days + 1) >= 1)
    ]
    future, levels = Future(int(fan.attrs["seed"]), scenario), fan["quantile"].values
    values = np.empty((0, levels.size))
    if dates.size and is_count(fit.counts[signal]):
        days = series.last_day + 1
        daily = fit.predictor.daily(regions[0], signal, days, future)
        for one in regions[1:]:
            other = fit.predictor.daily(one, signal, days, future)
            daily = daily[-len(other) :] + other[-len(daily) :]
        starts = (series.period.ends(dates[0], np.arange(dates.size) - 1) - series.origin).days + 1
        # A model of the latest days has no earlier ones, and one with a lead-in has more.
        starts = np.maximum(starts + len(daily) - days, 0)
        values = quantiles(np.add.reduceat(daily, starts).T, levels).T
    return xr.DataArray(values, {"date": dates[: len(values)], "quantile": levels})


@dataclass(frozen=True)
class Comparison:
    """A scenario, its forecast, and what it averts. Undone measures have a past, too."""

    scenario: Scenario
    outlook: Outlook
    averted: xr.Dataset
    averted_so_far: xr.Dataset | None = None


def distinct(scenarios: Sequence[Scenario | str] | Scenario | str) -> list[Scenario]:
    """The scenarios, refused if two have one name."""
    given = [scenarios] if isinstance(scenarios, Scenario | str) else scenarios
    parsed = list(map(Scenario.of, given))
    names = [scenario.name for scenario in parsed]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two scenarios are named {twice[0]!r}. Rename one.")
    return parsed


def compare(
    fit: Fitted, horizon: int, scenarios: Sequence[Scenario | str], seed: int | None = None
) -> list[Comparison]:
    """Forecast each scenario."""
    seed, comparisons = settle_seed(fit.seed if seed is None else seed), []
    for given in distinct(scenarios):
        scenario = forecast.resolved(fit.model, fit.counts, given)
        under = outlook(fit, horizon, seed, scenario=scenario)
        so_far = averted(fit, horizon, scenario, seed, so_far=True) if scenario.without else None
        in_all = averted(fit, horizon, scenario, seed)
        comparisons.append(Comparison(scenario, under, in_all, so_far))
    return comparisons


def _averted_rows(found: xr.Dataset, kind: str, like: xr.DataArray) -> list[pd.DataFrame]:
    until = pd.DatetimeIndex([found.attrs["until"]]).astype(like["date"].dtype)
    like, rows = like.isel(date=[-1], kind=[0]).assign_coords(kind=[kind], date=until), []
    for signal, draws in found.data_vars.items():
        levels = quantiles(flat_draws(draws), HUB_QUANTILES).T.round(1) + 0.0
        table = like.copy(data=levels[:, None, None]).drop_attrs().assign_attrs(signal=signal)
        rows.append(forecast.quantile_rows(table))
    return rows


def scenario_rows(comparisons: Sequence[Comparison]) -> pd.DataFrame:
    """The rows of `scenarios.csv`: those of a forecast, and the kind `averted` on its last date.

    Undone measures add the kind `averted_so_far`, on the data's last date.
    """
    if not comparisons:
        return pd.DataFrame(columns=_COLUMNS)
    by_name = {}
    for comparison in comparisons:
        rows = [forecast.quantile_rows(table) for table in comparison.outlook.tables]
        by_kind = {"averted": comparison.averted, "averted_so_far": comparison.averted_so_far}
        for kind, found in by_kind.items():
            if found is not None:
                rows += _averted_rows(found, kind, comparison.outlook.tables[0])
        by_name[comparison.scenario.name] = pd.concat(rows)
    return pd.concat(by_name, names=["scenario", None]).reset_index()[_COLUMNS]
