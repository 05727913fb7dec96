"""The public functions that choose, estimate and fit a model."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import xarray as xr

from bayesepi.core.capabilities import HasMonteCarlo
from bayesepi.core.model import Model, ModelChoice
from bayesepi.core.origin import is_pymc_model, origin_of_graph
from bayesepi.counts.dataset import fingerprint
from bayesepi.counts.datasets import open_source, read_covariate
from bayesepi.counts.limits import check_horizon
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.read import announce
from bayesepi.errors import DataWarning, FitWarning, InputError
from bayesepi.files import PathLike
from bayesepi.inference.sampling import PYMC, USUAL_TUNE, Sampling
from bayesepi.inference.workers import Scheduler
from bayesepi.models.registry import model_of
from bayesepi.results import estimate as estimation
from bayesepi.results import fitting
from bayesepi.results.fit import Fit
from bayesepi.seeds import settle_seed


def _counts(source: Any, given: ModelChoice, signal: str | None) -> xr.Dataset:
    """Read the counts that a model needs from a file, a table, a data set's name or a Dataset."""
    counts, record = open_source(
        source, ReadOptions(signal=signal), others=given.takes_indicators, named=given.named_signals
    )
    # Counts that came from `read_counts` have had their notices.
    if record.facts:
        announce(counts, record)
    return counts


def prepare(
    source: Any, given: ModelChoice | PathLike, signal: str | None
) -> tuple[xr.Dataset, Model]:
    """Return the counts of the signals to fit and the model chosen for them. Warn of notices."""
    choice = model_of(given)
    counts = _counts(source, choice, signal)
    choice = choice.with_covariates(partial(read_covariate, source, ReadOptions()))
    model = choice.chosen(counts, signal)
    for notice in model.notices(counts, model.signals_in(counts, signal)):
        warnings.warn(notice, DataWarning, stacklevel=3)
    return model.prepared(counts, signal)


def _extension(source: Any, graph: Any, signal: str | None) -> Any:
    """Return a user's PyMC model and its counts as an `Extension`, and warn of its notices.

    The model must come from `Model.build`, and have been built from these same counts.
    """
    from bayesepi.core.extension import Extension

    if (origin := origin_of_graph(graph)) is None:
        raise InputError(
            "This PyMC model does not come from build, so a fit cannot tell what it expects of the "
            "counts. Start from model.build(counts, horizon=28), or sample it with pymc.sample."
        )
    model = origin.model
    main = origin.signals[0]
    if signal not in (None, main):
        raise InputError(f"The PyMC model was built for {main}, and not for {signal}.")
    counts = _counts(source, model, main)
    is_complete = set(origin.signals) <= set(counts.data_vars)
    if is_complete:
        counts = model.as_fitted(counts[list(origin.signals)])
    if not is_complete or fingerprint(counts) != origin.fingerprint:
        raise InputError(
            "The PyMC model was built from other counts than these, and holds them as its data. "
            "Give the same counts to build and to fit."
        )
    extension = Extension(graph, origin, counts)
    for notice in extension.notices():
        warnings.warn(notice, DataWarning, stacklevel=3)
    return extension


def choose_model(counts: Any, *, horizon: int | None = None, signal: str | None = None) -> Model:
    """What "auto" means for these counts: an `Ensemble`, whose `reason` says why.

    One young outbreak gets the growth model. Any other series gets the autoregression, the renewal
    model and the learned model, weighed by how they forecast its last weeks, and a bridge
    regression on each other signal that would have helped.

    Parameters
    ----------
    counts, signal
        As for `fit`.
    horizon
        The periods ahead at which members are weighed, and four weeks at most.

    Examples
    --------
    >>> be.choose_model(counts).name
    'ensemble'
    """
    if horizon is not None:
        check_horizon(horizon)
    auto = model_of("auto")
    return auto.chosen(_counts(counts, auto, signal), signal, horizon)


def estimate(
    counts: Any,
    model: Model | PathLike,
    *,
    signal: str | None = None,
    method: str | None = None,
    seed: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Fit a model by its paper's own estimator.

    The automaton's estimate is of all regions together. A random search gives the medians of
    several searches, and each search's figures as `repeats`. SINDy prints its equations, and gives
    `coefficient` and `coefficient_before_lm` by term.

    Parameters
    ----------
    counts, model, signal
        As for `fit`.
    method
        By default "levenberg-marquardt", or "conjugate-gradient" for the SEIRSD network. A
        compartmental model takes either. The automaton's is "conv2lstm", which trains a network the
        first time, or "exponential". That of MLSim or a `Simulator` is "zoopt". The growth
        model gives its posterior medians.
    seed, progress
        Used only by "zoopt", a random search.

    Returns
    -------
    xarray.Dataset
        Over `region`: each published parameter and its standard error (`A2`, `A2_se`), `r_squared`,
        the key quantities, and `stable`. Where that is false `note` says why, as does a
        `FitWarning`. An ensemble gives its members' key quantities, over `member` too.

    Examples
    --------
    >>> be.estimate(counts, "gompertz")["stable"].item()
    True
    """
    counts, model = prepare(counts, model, signal)
    point = estimation.estimate(counts, model, method, seed=seed, progress=progress)
    for line in estimation.equation_lines(point):
        print(line)
    if notice := estimation.unstable_notice(point):
        warnings.warn(notice, FitWarning, stacklevel=2)
    return point


def monte_carlo(
    counts: Any,
    model: Model | str,
    *,
    signal: str | None = None,
    repeats: int = 1000,
    underreporting: float = 0.1,
    seed: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Fu et al.'s Monte Carlo: refit a curve with every figure multiplied by 1 + |z|.

    The spread shows what that assumed underreporting does to the estimate. It is not a forecast
    interval: use `fit` for that.

    Parameters
    ----------
    counts, model, signal, seed, progress
        As for `fit`. The model must be a single curve.
    repeats, underreporting
        The number of refits, and the standard deviation of z, which is normal.

    Returns
    -------
    xarray.Dataset
        The parameters and key quantities over (repeat, region); NaN where there is no stable
        optimum to start from.

    Examples
    --------
    >>> be.monte_carlo(counts, "boltzmann", repeats=10, seed=1).sizes["repeat"]
    10
    """
    counts, model = prepare(counts, model, signal)
    seed = settle_seed(seed)
    if not isinstance(model, HasMonteCarlo):
        raise InputError(f"This needs a single curve, such as 'boltzmann', not the {model.title}.")
    refits = model.monte_carlo_refits(counts, repeats, underreporting, seed, progress)
    refits = estimation.stamped(refits, model, counts)
    refits = refits.assign_attrs(seed=seed, underreporting=underreporting)
    if notice := estimation.unstable_notice(refits):
        warnings.warn(notice, FitWarning, stacklevel=2)
    return refits


def fit(
    counts: Any,
    model: Any = "auto",
    *,
    signal: str | None = None,
    disease: str | None = None,
    history: Any = None,
    indicators: Sequence[str] | str | None = None,
    seed: int | None = None,
    draws: int | None = None,
    tune: int = USUAL_TUNE,
    chains: int = Sampling.chains,
    scheduler: Scheduler = None,
    progress: bool = False,
    engine: str | None = None,
    **arguments: Any,
) -> Fit:
    """Sample a model's posterior. Each reason not to trust it comes as a `FitWarning`.

    Parameters
    ----------
    counts
        What `read_counts` returns, anything that it reads, or the name of a data set.
    model
        A model, its name on the command line, or the path of a model file. Or a `pymc.Model` that
        `Model.build` made from these counts, however you have changed it: its fit forecasts as
        far as the horizon that it was built with.
    signal
        The signal to fit. By default `cases`, or the only one; for a compartmental model,
        each that it declares.
    disease
        One of `diseases`. It sets the model's intervals, and what it expects of the seasons.
    history
        Related series for "auto" or "learned" to learn from, given as the counts are.
    indicators
        Signals that may run ahead of the one forecast, for a model that is given by its name. By
        default "auto" tries all the others. With an empty list it tries none.
    seed
        The same seed gives the same numbers. Without one, a seed is drawn and kept in `Fit.seed`.
    draws, tune, chains
        The draws kept and the tuning steps of each chain, and the number of chains. By default a
        chain keeps 1000 draws, 500 for each member of an ensemble, or 125 where a renewal model
        joins over 60 regions. In ABC a chain is an independent
        run, a draw is a particle, and nothing is tuned. `tune` is 300, or 1000 in PyMC. A curve of
        one region first tries a third of it, and takes it all if that does not converge.
    scheduler
        A Dask client or a scheduler's address, to fit the regions there.
    progress
        Show a progress bar on standard error.
    engine
        In place of the model's own. "nuts" runs nutpie on the package's own gradients, and "pymc"
        runs `pymc.sample` on what `build` gives, which is slower.
    **arguments
        Passed on to `pymc.sample`, such as `target_accept`, which by default is 0.9, or 0.99 for
        pooled curves.

    Examples
    --------
    >>> be.fit(counts, "gompertz", seed=1, draws=200, chains=2).regions
    ['Henan']
    """
    sampler_settings: dict[str, Any] = {"tune": tune, "chains": chains, "arguments": arguments}
    model_settings = {"history": history, "indicators": indicators}
    if is_pymc_model(model):
        others = {"disease": disease, **model_settings, "scheduler": scheduler}
        if given := [name for name, value in others.items() if value is not None]:
            raise InputError(f"A PyMC model is sampled as it is, here, so it takes no {given[0]}.")
        if engine not in (None, PYMC):
            raise InputError(f"A PyMC model is sampled by PyMC, and not by the engine {engine!r}.")
        extension = _extension(counts, model, signal)
        sampling = fitting.default_sampling(
            extension.model(), extension.counts, draws, progress=progress, **sampler_settings
        )
        result = fitting.fit_extended(extension, seed, sampling)
    else:
        model_settings = {
            name: value for name, value in model_settings.items() if value is not None
        }
        choice = model_of(model, disease=disease, **model_settings)
        counts, model = prepare(counts, choice.with_engine(engine) if engine else choice, signal)
        sampling = fitting.default_sampling(model, counts, draws, **sampler_settings)
        result = fitting.fit(
            counts, model, seed=seed, sampling=sampling, scheduler=scheduler, progress=progress
        )
    for caution in result.warnings:
        warnings.warn(str(caution), FitWarning, stacklevel=2)
    return result
