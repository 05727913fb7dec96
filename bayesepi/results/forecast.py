"""Posterior predictive forecasts: their draws, their quantiles, and warnings about them.

A forecast has two "kinds": "new", each period's own value, and "cumulative", which goes on from the
last reported total. The "hub quantiles" are the 23 levels that forecast hubs ask for.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.advice import suited
from bayesepi.core.cautions import Caution
from bayesepi.core.fitted import Fitted
from bayesepi.core.model import Model
from bayesepi.core.phrases import significant
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import HUB_QUANTILES, quantiles
from bayesepi.core.scenario import Scenario
from bayesepi.counts import limits
from bayesepi.counts.dataset import choose_signal, is_count, period_of, populations_of, region_names
from bayesepi.counts.groups import place_and_group
from bayesepi.counts.periods import is_month
from bayesepi.counts.rates import adds_over_regions, ceiling_of, refuse_all_but_counts
from bayesepi.errors import FitWarning, InputError, check_known
from bayesepi.results.totals import Totals, sums_of
from bayesepi.seeds import settle_seed

# A short-term model gets a warning beyond this horizon, for daily or weekly and for monthly data.
_FARTHEST_DAYS = 56
_FARTHEST_MONTHS = 6
# The fewest years of counts from which a season is forecast: three, with some slack.
SEASONAL_YEARS = 2.9
# Pairs of the years of counts that a seasonal model has seen, and the months that it can forecast.
_MONTHS_BY_YEARS = ((SEASONAL_YEARS, 6), (3.9, 12), (4.9, 18))
_LONGEST_MONTH = 31
# A forecast gets a warning if its upper quantile passes this multiple of the highest report.
_TIMES_THE_RECORD = 100
_UPPER_LEVEL = 0.975


def forecast_dates(fit: Fitted, horizon: int) -> pd.DatetimeIndex:
    """The last day of each period to be forecast."""
    limits.check_horizon(horizon, fit.period)
    last = fit.counts.indexes["date"][-1]
    return fit.period.ends(last, np.arange(1, horizon + 1)).rename("date")


def months_supported(fit: Fitted) -> int:
    """How many months ahead a fit's years of counts support, or 0 if it learns no seasons."""
    years = fit.seasons_seen
    return max((months for least, months in _MONTHS_BY_YEARS if years >= least), default=0)


def horizon_warnings(fit: Fitted, horizon: int) -> list[str]:
    """Return a warning if the horizon is beyond what the model and the counts can support."""
    monthly = is_month(fit.period)
    days = horizon * fit.period
    farthest = _FARTHEST_MONTHS * fit.period if monthly else max(_FARTHEST_DAYS, fit.period)
    if not fit.model.sees_weeks_ahead or days <= farthest:
        return []
    unit = f" The horizon counts {fit.period.unit}s here, not days." if fit.period > 1 else ""
    reach = f"{horizon} months" if monthly else f"{days / 7:.0f} weeks"
    if not (months := months_supported(fit)):
        return [
            f"The forecast reaches {reach} ahead, but this fit is made for the next few. Rely on "
            f"the first four only.{unit} The default can see months ahead if it has three years "
            "of counts."
        ]
    if days <= months * _LONGEST_MONTH:
        return []
    # As in `_MONTHS_BY_YEARS`, a year that lacks only its last tenth counts as whole.
    years = int(fit.seasons_seen + 0.1)
    return [
        f"The forecast reaches {reach} ahead, but {years} years of counts support {months} "
        f"months at most. Beyond that it says little more than what past years were like.{unit}"
    ]


def implausible(fit: Fitted, tables: Sequence[xr.DataArray]) -> list[Caution]:
    """Return a caution if 95% intervals pass the population, or far pass the highest report.

    `tables` are results of `forecast_quantiles`. The list is empty if all is plausible.
    """
    populations = populations_of(fit.counts)
    regions = {}
    for table in tables:
        signal = table.attrs["signal"]
        upper = table.sel(quantile=_UPPER_LEVEL).fillna(np.inf).max("date")
        reports = fit.counts[signal]
        for region, (new, total) in zip(table["region"].values, upper.values, strict=True):
            series = fit.series_by_signal[signal][region]
            record = float((series.count / series.periods).max(initial=0))
            if is_count(reports):
                # A record of zero is taken as one case.
                least_record = 1 / fit.predictor.count_per_unit(region)
                per_period = f" a {fit.period.unit}"
                so_far = series.total
            else:
                least_record = record or np.inf
                per_period = ""
                # A level, such as beds in use, counts its people all at once, and not cumulatively.
                so_far = record
                total = new
            is_of_people = is_count(reports) or adds_over_regions(reports)
            if is_of_people and so_far <= populations.get(region, np.inf) < total:
                regions[region] = (
                    f"up to {total:,.0f} {signal}, in a population of {populations[region]:,.0f}"
                )
            elif new > _TIMES_THE_RECORD * max(record, least_record):
                regions[region] = (
                    f"up to {significant(new)} {signal}{per_period}, where the record is "
                    f"{significant(record)}"
                )
    problem = (
        "The forecast's 95% interval reaches past anything plausible, as nothing checks its growth"
    )
    advice = suited(
        "Give a shorter --horizon. Check the --population. Use --model seir with a --population, "
        "which bounds the growth.",
        fit,
    )
    return [Caution("implausible", problem, advice, regions)] if regions else []


def _warn_if_implausible(fit: Fitted, table: xr.DataArray) -> xr.DataArray:
    """Warn if a table of quantiles is `implausible`, and return it unchanged."""
    for caution in implausible(fit, [table]):
        warnings.warn(str(caution), FitWarning, stacklevel=4)
    return table


def future_of(
    fit: Fitted, horizon: int, seed: int | None, scenario: Scenario | str | None
) -> Future:
    """Return a forecast's seed and scenario as a `Future`. The seed is by default the fit's.

    The scenario is validated, and warnings are given about it and about too long a horizon.
    """
    seed = fit.seed if seed is None else seed
    for note in horizon_warnings(fit, horizon):
        warnings.warn(note, FitWarning, stacklevel=4)
    if scenario is None:
        return Future(settle_seed(seed))
    scenario = resolved(fit.model, fit.counts, scenario)
    for note in check_scenario(fit.model, fit.counts, horizon, scenario):
        warnings.warn(note, FitWarning, stacklevel=4)
    return Future(settle_seed(seed), scenario)


def resolved(model: Model, counts: xr.Dataset, scenario: Scenario | str) -> Scenario:
    """Parse a scenario, and fill in the names and the start of any measures that it undoes."""
    return Scenario.of(scenario).among(model.first_dates, model.fitted_from(counts))


def check_scenario(model: Model, counts: xr.Dataset, horizon: int, scenario: Scenario) -> list[str]:
    """Refuse a scenario that cannot touch the forecast, and return any notes on it."""
    scenario = resolved(model, counts, scenario)
    notes = model.check_scenario(scenario, list(map(str, counts.data_vars)))
    known = {part for name in region_names(counts) for part in (name, *place_and_group(name))}
    # A target may name a region or group in square brackets.
    places = (target.partition("[")[2][:-1] for target in (*scenario.scale, *scenario.set))
    check_known("region or group", filter(None, places), sorted(known - {""}))
    first, last = model.fitted_from(counts), counts.indexes["date"][-1]
    until = period_of(counts).ends(last, horizon)
    if not first <= scenario.start <= until:
        raise InputError(
            f"The scenario starts on {scenario.start:%Y-%m-%d}, but the fitted counts and the "
            f"forecast run from {first:%Y-%m-%d} to {until:%Y-%m-%d}. Change its date, or the "
            "--horizon."
        )
    return notes


def attributes(future: Future) -> dict[str, object]:
    """Return the attributes that record a forecast's seed and scenario."""
    scenario = {"scenario": future.scenario.description} if future.scenario else {}
    return {"forecast_seed": future.seed, **scenario}


def region_forecast(
    fit: Fitted, region: str, signal: str, horizon: int, future: Future
) -> dict[str, Array]:
    """Draw one region's "new" and "cumulative" reports of a signal. Shapes (date, draw)."""
    series = fit.series_by_signal[signal][region]
    # A region whose reports stop early is carried over the periods that it has missed.
    missed = series.missed
    main = signal == fit.signal
    total, new = fit.predictor.forecast(series, signal, missed + horizon, future, main=main)
    new = np.minimum(new, ceiling_of(fit.counts[signal]))
    return {"new": new[missed:], "cumulative": (total + new.cumsum(axis=0))[missed:]}


def _adds_over_time(signal: xr.DataArray) -> bool:
    """Whether a signal has a running total, as a count or a rate has, and a share has not."""
    return is_count(signal) and np.isinf(ceiling_of(signal))


def _variables(fit: Fitted, signal: str) -> dict[str, tuple[str, dict[str, Any]]]:
    """Return the name and attributes of each kind's variable. Not all have a cumulative one."""
    reports = fit.counts[signal]
    if not _adds_over_time(reports):
        return {"new": (signal, {"kind": reports.attrs["kind"], "period": fit.period})}
    names = {"new": signal, "cumulative": f"cumulative_{signal}"}
    return {kind: (name, {"kind": kind, "period": fit.period}) for kind, name in names.items()}


def forecast(fit: Fitted, horizon: int, seed: int, scenario: Scenario | str | None) -> xr.Dataset:
    """Return the Dataset of `Fit.forecast`: draws over (chain, draw, region, date)."""
    dates = forecast_dates(fit, horizon)
    future = future_of(fit, horizon, seed, scenario)
    shape = (fit.posterior.sizes["chain"], fit.posterior.sizes["draw"], len(fit.regions), horizon)
    limits.refuse_above(
        int(np.prod(shape)) * len(fit.signals),
        limits.FORECAST_VALUES,
        "The number of forecast values (draws × regions × horizon)",
        "Forecast fewer regions or a shorter horizon, or use bayesepi.forecast_table.",
    )
    dims = ("chain", "draw", "region", "date")
    variables = {}
    for signal in fit.signals:
        values = {"new": np.empty(shape), "cumulative": np.empty(shape)}
        for index, region in enumerate(fit.regions):
            for kind, draws in region_forecast(fit, region, signal, horizon, future).items():
                values[kind][:, :, index] = draws.T.reshape(*shape[:2], horizon)
        upper = [
            quantiles(draws.reshape(-1, *shape[2:]), [_UPPER_LEVEL]) for draws in values.values()
        ]
        by_region = np.moveaxis(np.array(upper), 2, 0)
        table = quantile_table(by_region, fit.regions, [_UPPER_LEVEL], dates, fit.counts[signal])
        _warn_if_implausible(fit, table)
        for kind, (name, attrs) in _variables(fit, signal).items():
            variables[name] = (dims, values[kind], attrs)
    coords = {name: fit.posterior[name].values for name in dims[:3]} | {"date": dates}
    return xr.Dataset(variables, coords, fit.provenance | attributes(future))


def total(fit: Fitted, horizon: int, seed: int, scenario: Scenario | str | None) -> xr.Dataset:
    """Return the Dataset of `Fit.total`: draws of sums of regions, laid out as in `forecast`."""
    if not adds_over_regions(fit.counts[fit.signal]):
        refuse_all_but_counts(fit.counts[fit.signal], "It has no total.")
    if not sums_of(fit):
        raise InputError("A total needs several regions, and no bands of age that partly overlap.")
    dates = forecast_dates(fit, horizon)
    future = future_of(fit, horizon, seed, scenario)
    coords = {name: fit.posterior[name].values for name in ("chain", "draw")}
    variables = {}
    for signal in (name for name in fit.signals if adds_over_regions(fit.counts[name])):
        totals = Totals(fit, signal, future.seed)
        for region in fit.regions:
            totals.add(region, region_forecast(fit, region, signal, horizon, future))
        for kind, (name, attrs) in _variables(fit, signal).items():
            draws = np.stack([by_kind[kind].T for by_kind in totals.draws.values()], axis=1)
            draws = draws.reshape(coords["chain"].size, -1, *draws.shape[1:])
            variables[name] = ((*coords, "region", "date"), draws, attrs)
    coords |= {"region": np.array(list(totals.parts), dtype=object), "date": dates}
    return xr.Dataset(variables, coords, fit.provenance | attributes(future))


def forecast_quantiles(
    fit: Fitted,
    horizon: int,
    seed: int | None = None,
    *,
    regions: list[str] | None = None,
    signal: str | None = None,
    scenario: Scenario | str | None = None,
    each: Callable[[str, dict[str, Array]], None] | None = None,
) -> xr.DataArray:
    """Return one signal's forecast at the hub quantiles, over (region, date, kind, quantile).

    The draws are those of `Fit.forecast`, but only regions that were fitted together are held in
    memory at a time. `each` is a callback, which is given each region's name and draws.
    """
    dates = forecast_dates(fit, horizon)
    future = future_of(fit, horizon, seed, scenario)
    regions = regions or fit.regions
    signal = choose_signal(fit.counts[fit.signals], signal or fit.signal)
    values = []
    for region in regions:
        by_kind = region_forecast(fit, region, signal, horizon, future)
        if each:
            each(region, by_kind)
        values.append([quantiles(draws.T, HUB_QUANTILES) for draws in by_kind.values()])
    table = quantile_table(np.array(values), regions, HUB_QUANTILES, dates, fit.counts[signal])
    return _warn_if_implausible(fit, table.assign_attrs(seed=future.seed))


def quantile_table(
    values: Array, regions: Sequence[str], levels: Sequence[float], dates: Any, signal: xr.DataArray
) -> xr.DataArray:
    """Label quantiles of shape (region, kind, quantile, date), as `forecast_quantiles` does.

    A share or a level has meaningful values only in the kind "new". Its
    attribute `only_kind` says what that kind is called in files.
    """
    coords = {
        "region": np.array(regions, dtype=object),
        "kind": ["new", "cumulative"],
        "quantile": list(levels),
        "date": dates,
    }
    attrs = {"signal": signal.name}
    if not _adds_over_time(signal):
        attrs["only_kind"] = "new" if is_count(signal) else signal.attrs["kind"]
    table = xr.DataArray(values, coords, name="value", attrs=attrs)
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
    """Flatten a result of `forecast_quantiles` into the rows of `forecast.csv`."""
    if kind := table.attrs.get("only_kind"):
        table = table.sel(kind=["new"]).assign_coords(kind=[kind])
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
