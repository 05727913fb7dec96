"""The public functions that evaluate models: backtests, scores, prior checks and calibration."""

import os
import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, TypeAlias, Unpack

import pandas as pd
import xarray as xr

from bayesepi.api.modelling import prepare
from bayesepi.core.capabilities import LearnsFromHistory
from bayesepi.core.model import Model, ModelChoice
from bayesepi.core.quantities import PRIOR_DRAWS
from bayesepi.counts.dataset import choose_signal, region_names
from bayesepi.counts.datasets import open_source
from bayesepi.counts.history import History
from bayesepi.counts.limits import check_horizon, default_horizon
from bayesepi.counts.options import ReadArguments, ReadOptions
from bayesepi.counts.read import announce
from bayesepi.errors import FitWarning, InputError, counted, listing
from bayesepi.evaluation import backtest as backtests
from bayesepi.evaluation import calibration
from bayesepi.evaluation import cutoffs as cutoff_dates
from bayesepi.evaluation.backtest import BASELINE, FAILED, Backtest, Plan
from bayesepi.evaluation.calibration import FEWEST_RUNS
from bayesepi.evaluation.store import Store
from bayesepi.evaluation.submitted import beside, read_forecasts, scored
from bayesepi.evaluation.truth import read_truth
from bayesepi.files import PathLike
from bayesepi.inference.sampling import Sampling
from bayesepi.inference.workers import Scheduler, connected
from bayesepi.models.registry import model_of, settings_of
from bayesepi.results import checks
from bayesepi.results.provenance import provenance
from bayesepi.seeds import settle_seed

ModelSource: TypeAlias = ModelChoice | PathLike


def _models_by_name(
    models: ModelSource | Sequence[ModelSource] | Mapping[str, ModelSource],
    disease: str | None,
    history: Any,
) -> dict[str, ModelChoice]:
    """Return a backtest's models by name. Repeated names in a list are numbered: `x-1`, `x-2`."""
    if not isinstance(models, Mapping):
        listed: list[Any] = list(models) if isinstance(models, list | tuple) else [models]
        names = [
            os.fspath(given) if isinstance(given, str | os.PathLike) else getattr(given, "name", "")
            for given in listed
        ]
        names = [
            f"{name}-{names[:position].count(name)}" if names.count(name) > 1 else name
            for position, name in enumerate(names, 1)
        ]
        models = dict(zip(names, listed, strict=True))
    related = {} if history is None else {"history": history}
    learners = [name for name, given in models.items() if _takes_history(given)]
    # If no model takes a history, each is given it, and says why it cannot.
    learners = learners or [name for name in models if name != BASELINE]
    named = {
        str(name): model_of(given, disease=disease, **related if name in learners else {})
        for name, given in models.items()
    }
    if not named:
        raise InputError("Give at least one model, such as 'auto'.")
    if BASELINE in named and named[BASELINE].name != BASELINE:
        raise InputError(f"The name {BASELINE!r} is the baseline's. Give that model another.")
    return named


def _takes_history(given: ModelSource) -> bool:
    """Whether `given` is the name of a model that has the setting `history`."""
    return isinstance(given, str) and "history" in settings_of(given)


def _main_signal(counts: xr.Dataset, models: Mapping[str, ModelChoice], asked: str | None) -> str:
    """Return the signal to score, and refuse models whose main signals differ."""
    main = {name: models[name].signals_in(counts, asked)[0] for name in models if name != BASELINE}
    if len(set(main.values())) > 1:
        pairs = listing(f"{name} {signal}" for name, signal in main.items())
        raise InputError(
            f"The models forecast different signals ({pairs}). Choose one with --signal."
        )
    return next(iter(main.values()), None) or choose_signal(counts, asked)


def _warn_of_hindsight(models: Mapping[str, ModelChoice], first: Any) -> None:
    """Warn of each model that has learnt from data later than the `first` forecast date."""
    for name, model in models.items():
        if isinstance(model, LearnsFromHistory) and model.learnt_until > f"{first:%Y-%m-%d}":
            warnings.warn(
                f"{name} learns from a history that runs to {model.learnt_until}, past the first "
                f"forecast date, so its scores are too good. End the history by {first:%Y-%m-%d}.",
                FitWarning,
                stacklevel=3,
            )


def backtest(
    counts: Any,
    models: ModelSource | Sequence[ModelSource] | Mapping[str, ModelSource] = "auto",
    *,
    horizon: int | None = None,
    disease: str | None = None,
    history: Any = None,
    forecast_dates: Any = None,
    cutoffs: int | None = None,
    every: int | None = None,
    truth: Any = None,
    submitted: Any = (),
    target: str | None = None,
    relative_to: str | None = None,
    seed: int | None = None,
    draws: int | None = None,
    scheduler: Scheduler = None,
    keep: PathLike | None = None,
    progress: bool = False,
    **options: Unpack[ReadArguments],
) -> Backtest:
    """Refit each model on past dates, with only what was known then, and score its forecasts.

    Parameters
    ----------
    counts
        As for `fit`. Give a versioned table as its file or DataFrame, so that every version is
        there.
    models
        Models or their names, in a list or a dict by name. The baseline is always scored too.
    horizon
        The periods to forecast, from the last whole one known. By default, four weeks, or three
        months of monthly counts.
    disease, history
        As for `fit`. The history is seen whole on every date, so it should end before them.
    forecast_dates
        The dates to forecast on. By default, those of a versioned table's versions. A plain table
        or a line list gets up to ten of its latest dates, at most a week or one period apart.
    cutoffs, every
        Instead, how many dates to take, and how many periods or versions apart.
    truth
        The counts to score against. By default, the table's latest, without any that are still
        coming in.
    submitted, target
        Others' forecasts to score on the same targets: one or a list of what `score` takes, and
        their target if they have several.
    relative_to
        The model that scores are relative to. By default, the baseline.
    seed, draws
        As for `fit`. Each forecast is the one that `bayesepi forecast` gives on that date with
        this seed and horizon.
    scheduler
        A Dask client or a scheduler's address. By default, the local cores do the work.
    keep
        A folder for finished tasks. A later call does only the rest, and without a seed it
        takes the one that the first drew.
    **options
        Those of `read_counts`, such as `signal` and `weekly`.

    Examples
    --------
    >>> be.backtest(counts, "baseline", horizon=2, cutoffs=3, seed=1).summary()["forecasts"].item()
    6
    """
    named = _models_by_name(models, disease, history)
    store = Store(keep)
    # This validates `draws` before any work is done.
    Sampling(Sampling.draws if draws is None else draws)
    with connected(scheduler) as client:
        others = any(model.takes_indicators for model in named.values())
        wanted = {
            name: kind for model in named.values() for name, kind in model.named_signals.items()
        }
        history = History(counts, ReadOptions(**options), others=others, named=wanted)
        announce(history.latest, history.record)
        horizon = default_horizon(history.period) if horizon is None else horizon
        check_horizon(horizon, history.period)
        asked = history.options.signal
        dates = cutoff_dates.forecast_dates(history, forecast_dates, cutoffs, every)
        _warn_of_hindsight(named, min(dates))
        signal = _main_signal(history.latest, named, asked)
        outcome = history.final if truth is None else read_truth(truth, history, signal)
        files = submitted if isinstance(submitted, list | tuple) else [submitted]
        submitted_forecasts = [
            read_forecasts(file, history.latest[[signal]], target) for file in files
        ]
        plan = Plan(
            models=named,
            dates=dates,
            signal=signal,
            asked=asked,
            horizon=horizon,
            seed=store.seed(seed),
            draws=draws,
        )
        result = backtests.run(history, plan, outcome, store, client, progress=progress)
    for (name, status), rows in result.failures.groupby(["model", "status"]):
        fate = "failed" if status == FAILED else "did not converge"
        notice = f"{name}: {counted(len(rows), 'fit')} {fate}."
        if status == FAILED:
            notice += f" The first, for {rows['region'].iloc[0]}: {rows['cause'].iloc[0]}"
        warnings.warn(notice, FitWarning, stacklevel=2)
    return beside(result, submitted_forecasts, relative_to)


def score(
    forecasts: Any, truth: Any, *, target: str | None = None, **options: Unpack[ReadArguments]
) -> pd.DataFrame:
    """Score quantile forecasts of new counts. `rank` sums the scores up.

    Parameters
    ----------
    forecasts
        A file or DataFrame with the columns of `forecasts.csv`; or with a column for each quantile,
        as `q0.025`; or a hubverse model-output file.
    truth
        The counts, as for `read_counts`.
    target
        The one to score, if a hub's file has several.
    **options
        How to read the truth, as for `read_counts`.

    Returns
    -------
    pandas.DataFrame
        A row for each forecast whose outcome is known, and each `scale`: "count", or "log" for
        log(1 + count). `wis` is the sum of `dispersion`, `overprediction` and `underprediction`.
        `bias` runs from −1, for a forecast wholly too low, to 1. CRPS needs draws, so is NaN.

    Examples
    --------
    >>> forecasts = be.backtest(counts, "baseline", horizon=2, cutoffs=3, seed=1).forecasts
    >>> be.score(forecasts, counts)["scale"].unique().tolist()
    ['count', 'log']
    """
    counts = open_source(truth, ReadOptions(**options))[0]
    table = scored(read_forecasts(forecasts, counts, target), counts)
    if table.empty:
        raise InputError("The truth has none of the forecasts' regions, signals and dates.")
    return table


def check_priors(
    counts: Any, model: Model | PathLike, *, signal: str | None = None, seed: int | None = None
) -> xr.Dataset:
    """Before fitting: could the priors have made an outbreak of this size and timing?

    It returns the total, peak height and peak date in the form of `Fit.check`, and warns of each
    that the priors rule out.

    Parameters
    ----------
    counts, model, signal, seed
        As for `fit`.

    Examples
    --------
    >>> be.check_priors(counts, "gompertz", seed=1)["statistic"].values.tolist()
    ['total', 'peak_height', 'peak_date']
    """
    counts, model = prepare(counts, model, signal)
    seed = settle_seed(seed)
    prior, predictor = model.prior_predictor(counts, PRIOR_DRAWS, seed)
    regions = region_names(prior if "region" in prior.dims else counts)
    checked = checks.check(predictor, counts.drop_vars(model.leading), regions, seed, prior=True)
    for failure in checks.failures(checked):
        warnings.warn(f"Under the priors alone. {failure}", FitWarning, stacklevel=2)
    return checked.assign_attrs(seed=seed, **provenance(model, counts))


def calibrate(
    counts: Any,
    model: Model | PathLike,
    *,
    runs: int = 200,
    simulate_from: Model | None = None,
    signal: str | None = None,
    seed: int | None = None,
    scheduler: Scheduler = None,
    progress: bool = False,
) -> calibration.Calibration:
    """Simulation-based calibration: does the fit recover outbreaks drawn from its own prior?

    Parameters
    ----------
    counts
        They give the dates, the gaps and the default priors, which are then held fixed. The
        first region's parameters are ranked.
    runs
        The outbreaks to draw and fit.
    simulate_from
        Another model to draw them from, to see what a wrong assumption does.
    signal, seed, scheduler, progress
        As for `fit`.

    Examples
    --------
    >>> be.calibrate(counts, "gompertz", runs=50, seed=1).summary()  # doctest: +SKIP
    """
    if not (isinstance(runs, Integral) and FEWEST_RUNS <= runs <= 100_000):
        raise InputError(f"runs is {runs!r}, but must be from {FEWEST_RUNS} to 100,000.")
    counts, model = prepare(counts, model, signal)
    source = None if simulate_from is None else prepare(counts, simulate_from, signal)[1]
    seed = settle_seed(seed)
    return calibration.calibrate(counts, model, source, runs, seed, scheduler, progress)
