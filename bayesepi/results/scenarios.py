"""What a scenario averts, computed on the same posterior draws as the forecast without it.

A scenario changes the model from some date on. One such as "without lockdown" undoes measures that
were fitted, and so gives a counterfactual for the past as well.
"""

from collections.abc import Mapping, Sequence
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
from bayesepi.results.totals import TOTAL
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


def counterfactual_quantiles(
    fit: Fitted, fan: xr.DataArray, scenario: Scenario, parts: Sequence[str] = ()
) -> xr.DataArray:
    """Return the expected reports on past dates under a scenario, over (date, quantile).

    The dates run from the scenario's start to the end of the data. `fan` is one region's forecast,
    which gives the signal, the seed and the quantile levels. For a sum, `parts` are its regions,
    whose draws must be joint.
    """
    regions = parts or [str(fan["region"].item())]
    signal = fan.attrs["signal"]
    series = fit.series_by_signal[signal][regions[0]]
    dates = fit.counts.indexes["date"]
    periods_elapsed = series.period.periods_in((dates - series.origin).days + 1)
    dates = dates[(dates >= scenario.start) & (periods_elapsed >= 1)]
    future = Future(int(fan.attrs["seed"]), scenario)
    levels = fan["quantile"].values
    values = np.empty((0, levels.size))
    if dates.size and is_count(fit.counts[signal]):
        days = series.last_day + 1
        daily = fit.predictor.daily(regions[0], signal, days, future)
        for region in regions[1:]:
            other = fit.predictor.daily(region, signal, days, future)
            daily = daily[-len(other) :] + other[-len(daily) :]
        # The day number on which each period begins.
        starts = (series.period.ends(dates[0], np.arange(dates.size) - 1) - series.origin).days + 1
        # A model of the latest days has no earlier ones, and one with a lead-in has more.
        starts = np.maximum(starts + len(daily) - days, 0)
        values = quantiles(np.add.reduceat(daily, starts).T, levels).T
    return xr.DataArray(values, {"date": dates[: len(values)], "quantile": levels})


@dataclass(frozen=True)
class ScenarioComparison:
    """A scenario, the forecast under it, and draws of what it averts by the horizon's end.

    `averted_so_far` counts only to the data's last date. It is None unless measures are undone.
    """

    scenario: Scenario
    outlook: Outlook
    averted: xr.Dataset
    averted_so_far: xr.Dataset | None = None

    def summed(self, averted: xr.Dataset) -> xr.Dataset:
        """Sum draws over the regions in the forecast's total, which counts nobody twice."""
        return averted.sel(region=self.outlook.parts[TOTAL]).sum("region", keep_attrs=True)

    @property
    def averted_by_kind(self) -> dict[str, xr.Dataset]:
        """The draws of what is averted, by the `kind` of their rows in `scenarios.csv`."""
        so_far = {} if self.averted_so_far is None else {"averted_so_far": self.averted_so_far}
        return {"averted": self.averted} | so_far


def distinct(scenarios: Sequence[Scenario | str] | Scenario | str) -> list[Scenario]:
    """Parse one scenario or several, and refuse two that have the same name."""
    given = [scenarios] if isinstance(scenarios, Scenario | str) else scenarios
    parsed = list(map(Scenario.of, given))
    names = [scenario.name for scenario in parsed]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two scenarios are named {twice[0]!r}. Rename one.")
    return parsed


def compare(
    fit: Fitted, horizon: int, scenarios: Sequence[Scenario | str], seed: int | None = None
) -> list[ScenarioComparison]:
    """Forecast under each scenario, and compute what it averts, all with one seed."""
    seed = settle_seed(fit.seed if seed is None else seed)
    comparisons = []
    for given in distinct(scenarios):
        scenario = forecast.resolved(fit.model, fit.counts, given)
        scenario_outlook = outlook(fit, horizon, seed, scenario=scenario)
        so_far = averted(fit, horizon, scenario, seed, so_far=True) if scenario.without else None
        by_horizon = averted(fit, horizon, scenario, seed)
        comparisons.append(ScenarioComparison(scenario, scenario_outlook, by_horizon, so_far))
    return comparisons


def _averted_rows(
    averted_draws: xr.Dataset, kind: str, template: xr.DataArray
) -> list[pd.DataFrame]:
    """Return each signal's quantiles of what is averted, laid out as the forecast `template`."""
    until = pd.DatetimeIndex([averted_draws.attrs["until"]]).astype(template["date"].dtype)
    template = template.isel(date=[-1], kind=[0]).assign_coords(kind=[kind], date=until)
    rows = []
    for signal, draws in averted_draws.data_vars.items():
        # Adding 0.0 turns −0.0 into 0.0.
        levels = quantiles(flat_draws(draws), HUB_QUANTILES).T.round(1) + 0.0
        table = template.copy(data=levels[:, None, None]).drop_attrs().assign_attrs(signal=signal)
        rows.append(forecast.quantile_rows(table))
    return rows


def _rows(
    tables: Sequence[xr.DataArray], averted_by_kind: Mapping[str, xr.Dataset]
) -> pd.DataFrame:
    """Return one scenario's rows: its forecast of each signal, and then what it averts."""
    rows = [forecast.quantile_rows(table) for table in tables if table.notnull().any()]
    for kind, averted_draws in averted_by_kind.items():
        rows += _averted_rows(averted_draws, kind, tables[0])
    return pd.concat(rows)


def _joined(by_scenario: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Join the scenarios' rows into one table, whose first column names the scenario."""
    if not by_scenario:
        return pd.DataFrame(columns=_COLUMNS)
    return pd.concat(by_scenario, names=["scenario", None]).reset_index()[_COLUMNS]


def scenario_rows(comparisons: Sequence[ScenarioComparison]) -> pd.DataFrame:
    """The rows of `scenarios.csv`: those of a forecast, and the kind `averted` on its last date.

    Undone measures add the kind `averted_so_far`, on the data's last date.
    """
    return _joined(
        {one.scenario.name: _rows(one.outlook.tables, one.averted_by_kind) for one in comparisons}
    )


def scenario_total_rows(fit: Fitted, comparisons: Sequence[ScenarioComparison]) -> pd.DataFrame:
    """The rows of `scenario_totals.csv`, which are those of `scenarios.csv` for the regions' sum.

    What is averted is summed only if the regions were fitted together, so that draws are joint.
    """
    by_scenario = {}
    for comparison in comparisons:
        totals = [table.sel(region=[TOTAL]) for table in comparison.outlook.sums]
        if not any(table.notnull().any() for table in totals):
            continue
        summed = {
            kind: comparison.summed(draws).expand_dims(region=[TOTAL], axis=-1)
            for kind, draws in comparison.averted_by_kind.items()
            if fit.model.regions_joined
        }
        by_scenario[comparison.scenario.name] = _rows(totals, summed)
    return _joined(by_scenario)
