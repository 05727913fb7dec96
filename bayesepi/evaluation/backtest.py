"""Backtests: refit on each past forecast date, forecast, and score against what came true.

This is rolling-origin evaluation. Each fit sees only the counts that were known on its date. The
work is divided into tasks, by model, date and batch of regions, which run in parallel and can be
kept on disk. The baseline model is always run too, as the reference for relative scores.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core.model import Model, ModelChoice
from bayesepi.core.notebook import as_html
from bayesepi.core.quantities import HUB_QUANTILES
from bayesepi.counts.dataset import choose_signal, fingerprint, is_count, period_of, region_names
from bayesepi.counts.history import History
from bayesepi.errors import InputError, check_known
from bayesepi.evaluation.store import Store
from bayesepi.evaluation.task import LEVELS, BacktestTask, TaskResult
from bayesepi.inference.workers import Scheduler, run_tasks
from bayesepi.models.registry import named
from bayesepi.results import scores
from bayesepi.results.tables import Table
from bayesepi.software import versions

BASELINE = "baseline"
FAILED = "failed"
NOT_CONVERGED = "not converged"
UNSCORED = (
    "Nothing was scored: the forecasts' dates are still to come, or have no count of their own. "
    "Give earlier forecast dates; or, if reports cover several days, their --period or --weekly."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest:
    """Past forecasts, and how they did.

    Attributes
    ----------
    forecasts
        `model, forecast_date, region, signal, date, quantile, value`: new counts, whether or not
        the outcome is known, from the models that were asked for. A model that is given several
        `signals` has rows for each, here and in `scores`.
    scores
        A row for each forecast whose outcome is known, and each `scale`, "count" or "log". The
        baseline's are always there.
    failures
        `model, forecast_date, region, status, cause`. A fit that "failed" gave no forecast. One
        that has "not converged" is scored like any other.
    truth
        The counts that were scored against.
    signal, horizon, versioned, relative_to
        What was forecast and how far, whether the table had versions, and the model that scores
        are relative to.
    models, seed, versions
        What it was made from. Each model is in the form of `Model.to_dict`.
    tasks, reused
        How many tasks it had, and how many of them an earlier run had finished.
    """

    forecasts: pd.DataFrame
    scores: pd.DataFrame
    failures: pd.DataFrame
    truth: xr.Dataset
    signal: str
    horizon: int
    versioned: bool
    models: Mapping[str, Mapping[str, Any]]
    seed: int
    tasks: int
    reused: int
    relative_to: str = BASELINE
    versions: Mapping[str, str] = field(default_factory=versions)

    @property
    def fingerprint(self) -> str:
        """A SHA-256 of the truth."""
        return fingerprint(self.truth)

    @property
    def signals(self) -> list[str]:
        """Every signal that was forecast, the main one first."""
        return list(dict.fromkeys([self.signal, *self.forecasts["signal"].unique()]))

    def of_signal(self, signal: str) -> "Backtest":
        """The backtest of one of its signals alone.

        Parameters
        ----------
        signal
            One of `signals`.
        """
        check_known("signal", [signal], self.signals)
        if len(self.signals) == 1:
            return self
        forecasts, scored = (
            rows[rows["signal"] == signal] for rows in (self.forecasts, self.scores)
        )
        models = {k: v for k, v in self.models.items() if k in set(forecasts["model"])}
        if signal != self.signal:
            scored.attrs = {"models": list(dict.fromkeys([*models, BASELINE]))}
        return replace(
            self,
            signal=signal,
            forecasts=forecasts,
            scores=scored,
            truth=self.truth[[signal]],
            models=self.models if signal == self.signal else models,
            relative_to=self.relative_to if signal == self.signal else BASELINE,
        )

    def summary(self, by: str | Sequence[str] = (), *, scale: str = "count") -> Table:
        """The models' mean scores of the main signal, the best first; or by "signal", of each.

        Parameters
        ----------
        by, scale
            As for `bayesepi.rank`.
        """
        if self.scores.empty:
            raise InputError(UNSCORED)
        rows = self.scores if "signal" in by else self.of_signal(self.signal).scores
        return scores.rank(rows, by, scale=scale, relative_to=self.relative_to)

    def _repr_html_(self) -> str:
        return as_html(repr(self)[1:-1], self.failures if self.scores.empty else self.summary())

    def __repr__(self) -> str:
        dates = self.forecasts["forecast_date"].nunique()
        return f"<Backtest: {', '.join(self.models)}; {self.signal} on {dates} date(s)>"


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The settings of a backtest.

    `dates` are the forecast dates. `signal` is the main signal to score, and `asked` is the one
    that the user named, or None.
    """

    models: Mapping[str, ModelChoice]
    dates: pd.DatetimeIndex
    signal: str
    asked: str | None
    horizon: int
    seed: int
    draws: int | None

    def further(self, model: ModelChoice, counts: xr.Dataset) -> tuple[str, ...]:
        """The signals besides the main one that a model was asked to forecast."""
        if model.named_signals:
            with suppress(InputError):
                fitted, settled = model.prepared(counts, self.asked)
                return tuple(str(k) for k in fitted if k not in (self.signal, *settled.leading))
        return ()

    def as_forecast(self, counts: xr.Dataset) -> xr.Dataset:
        """Return the counts with each signal in the form that is forecast, as a survey's share."""
        for model in self.models.values():
            if isinstance(model, Model) or model.named_signals:
                with suppress(InputError):
                    fitted = model.prepared(counts, self.asked)[0]
                    counts = counts.assign({k: v for k, v in fitted.items() if not is_count(v)})
        return counts


def _counts_by_date(history: History, plan: Plan) -> tuple[dict[Any, xr.Dataset], dict[Any, str]]:
    """Return the counts as known on each forecast date, and the reason for each date with none.

    A date may have none because it precedes a region's first report, for example.
    """
    known, reasons = {}, {}
    for date in plan.dates:
        try:
            counts = history.known_on(date)
            choose_signal(counts, plan.signal)
            known[date] = counts
        except InputError as error:
            reasons[date] = f"As known on {date:%Y-%m-%d}: {error}"
    if not known:
        raise InputError(reasons[plan.dates[-1]])
    return known, reasons


def _tasks(known: Mapping[Any, xr.Dataset], plan: Plan) -> list[tuple[str, Any, BacktestTask]]:
    """Return (model name, forecast date, task) for all the work, the latest date first."""
    all_tasks = []
    for date, counts in known.items():
        settings = plan.horizon, plan.seed, plan.draws
        # A model of several signals sees them all, unless one was named.
        tasks = [
            (name, BacktestTask(counts, model, plan.asked, *settings, plan.further(model, counts)))
            for name, model in plan.models.items()
            if name != BASELINE
        ]
        # The baseline forecasts every signal that any model does.
        further = [signal for _, task in tasks for signal in task.further]
        baseline = plan.models.get(BASELINE, named(BASELINE))
        as_forecast = plan.as_forecast(counts)
        baseline_tasks = [
            (BASELINE, BacktestTask(as_forecast, baseline, signal, *settings))
            for signal in dict.fromkeys([plan.signal, *further])
        ]
        tasks = baseline_tasks + tasks
        all_tasks += [(name, date, task) for name, whole in tasks for task in whole.split()]
    # The latest dates take longest, and a long task started last would leave cores idle.
    return all_tasks[::-1]


def _wide_rows(
    name: str, date: Any, signal: str, task: BacktestTask, result: TaskResult
) -> pd.DataFrame:
    """Return a task's quantiles, indexed by `scores.FORECAST`, with a column for each level."""
    dates = period_of(task.counts).ends(
        task.counts.indexes["date"][-1], np.arange(task.horizon) + 1
    )
    signals = [task.signal] if name == BASELINE else [signal, *task.further]
    labels = [[name], [date], result.regions, signals, dates]
    index = pd.MultiIndex.from_product(labels, names=scores.FORECAST)
    return pd.DataFrame(result.values.reshape(-1, LEVELS.size), index)


def _failures(
    done: Sequence[tuple[str, Any, BacktestTask, TaskResult]],
    dates_without_counts: Mapping[Any, str],
    plan: Plan,
    regions: Sequence[str],
) -> pd.DataFrame:
    """Return `Backtest.failures`. On a date without counts, every model fails in every region."""
    rows = []
    for name, date, _, result in done:
        rows += [(name, date, region, FAILED, cause) for region, cause in result.failed.items()]
        rows += [(name, date, region, NOT_CONVERGED, "") for region in result.unconverged]
    rows += [
        (name, date, region, FAILED, cause)
        for name in plan.models
        for date, cause in dates_without_counts.items()
        for region in regions
    ]
    columns = ["model", "forecast_date", "region", "status", "cause"]
    return pd.DataFrame(rows, columns=columns).sort_values(columns[:3], ignore_index=True)


def run(
    history: History,
    plan: Plan,
    truth: xr.Dataset,
    store: Store,
    scheduler: Scheduler,
    *,
    progress: bool,
) -> Backtest:
    """Run the tasks whose results are not in `store`, and score all forecasts against `truth`."""
    known, dates_without_counts = _counts_by_date(history, plan)
    tasks = _tasks(known, plan)
    results = {at: kept for at, (*_, task) in enumerate(tasks) if (kept := store.get(task))}
    waiting = [at for at in range(len(tasks)) if at not in results]
    label = f"Backtesting, {len(results)} tasks kept from before" if results else "Backtesting"
    to_run = [tasks[at][2] for at in waiting]
    for at, result in run_tasks(to_run, label, scheduler, progress=progress):
        results[waiting[at]] = result
        store.put(to_run[at], result)
    done = [(*entry, results[at]) for at, entry in enumerate(tasks)]
    failures = _failures(done, dates_without_counts, plan, region_names(history.latest))
    requested_results = [result for name, *_, result in done if name in plan.models]
    if not any(result.regions for result in requested_results):
        cause = next(cause for result in requested_results for cause in result.failed.values())
        raise InputError(f"No fit succeeded. On the last date: {cause}")
    wide = pd.concat(
        [
            _wide_rows(name, date, plan.signal, task, result)
            for name, date, task, result in done
            if result.regions
        ]
    )
    names = list(dict.fromkeys([*plan.models, BASELINE]))
    long = _long_table(wide, names, region_names(history.latest))
    period = period_of(truth)
    # The evenly spaced quantiles that follow the hubs' stand in for draws in the CRPS.
    draws = wide.iloc[:, len(HUB_QUANTILES) :]
    # A further signal that the table of outcomes lacks is scored against the counts' own.
    signals = list(dict.fromkeys([plan.signal, *long["signal"].unique()]))
    lacking = {k: history.latest[k].reindex_like(truth) for k in signals if k not in truth}
    truth = plan.as_forecast(truth.assign(lacking))[signals]
    table = scores.score_table(long, scores.outcomes(truth), period, draws)
    table.attrs["models"] = names
    return Backtest(
        forecasts=long[long["model"].isin(plan.models)].reset_index(drop=True),
        scores=table,
        failures=failures,
        truth=truth,
        signal=plan.signal,
        horizon=plan.horizon,
        versioned=history.published is not None,
        models={name: model.to_dict() for name, model in plan.models.items()},
        seed=plan.seed,
        tasks=len(tasks),
        reused=len(tasks) - len(waiting),
    )


def _long_table(wide: pd.DataFrame, models: list[str], regions: list[str]) -> pd.DataFrame:
    """Return the rows of `forecasts.csv`, in an order that does not depend on the tasks'."""
    keys = wide.index.to_frame(index=False)
    region = pd.Index(regions).get_indexer(keys["region"])
    model = pd.Index(models).get_indexer(keys["model"])
    signal = pd.factorize(keys["signal"], sort=True)[0]
    order = np.lexsort([keys["date"], signal, region, keys["forecast_date"], model])
    levels = pd.Index(HUB_QUANTILES, name="quantile")
    ordered = wide.iloc[order, : levels.size].set_axis(levels, axis=1)
    return ordered.stack().rename("value").reset_index()
