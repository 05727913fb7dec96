"""From counts and a model to a `Fit`."""

import threading
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import xarray as xr

from bayesepi.core.model import Model, Part
from bayesepi.errors import DataWarning, InputError, listing
from bayesepi.inference.pymc_sampler import check_arguments
from bayesepi.inference.sampling import (
    ENGINES,
    NUTS,
    PYMC,
    USUAL_TUNE,
    Sampling,
    Solved,
    Unrecordable,
)
from bayesepi.inference.threads import Job, cores, run_queues
from bayesepi.inference.workers import Scheduler, in_order
from bayesepi.progress import track
from bayesepi.results.estimate import estimate, stamped
from bayesepi.results.fit import Fit
from bayesepi.seeds import settle_seed
from bayesepi.software import versions

# Threads share Python's lock, which lets them keep two cores busy. Processes can use more, but each
# takes seconds to start, and some 400 MB.
_CORES_OF_THREADS, _WORTH_PROCESSES = 2, 40


def usual(
    model: Model, counts: xr.Dataset, draws: int | None, tune: int = USUAL_TUNE, **settings: Any
) -> Sampling:
    """How long to sample: by default, as the model and its engine usually do."""
    if (arguments := settings.get("arguments")) and model.engine_name != PYMC:
        raise InputError(
            f"fit takes no {listing(arguments)}. Check the spelling; or to pass an argument on to "
            'pymc.sample, give engine="pymc".'
        )
    check_arguments(arguments or {})
    draws = model.usual_draws(counts) if draws is None else draws
    return Sampling(
        draws, ENGINES[model.engine_name].tune if tune is USUAL_TUNE else tune, **settings
    )


def fit(
    counts: xr.Dataset,
    model: Model,
    *,
    seed: int | None = None,
    sampling: Sampling | None = None,
    scheduler: Scheduler = None,
    progress: bool = False,
) -> Fit:
    """Sample the posterior. `counts` holds just the signals to fit."""
    label, how = f"Fitting the {model.title}", sampling or Sampling()

    def fit_each(parts: list[Part]) -> list[Fit]:
        engines = [ENGINES[part.model.engine_name] for part in parts]
        if scheduler is None and any(engine.in_foreground for engine in engines):
            solved = [_in_foreground(part, how, label, progress) for part in parts]
        else:
            solved = _run([_queue(*part, how) for part in parts], label, scheduler, progress)
        return [_joined(*part, pieces) for part, pieces in zip(parts, solved, strict=True)]

    seed = settle_seed(seed)
    try:
        return cast(Fit, model.fitted(counts, seed, fit_each))
    except Unrecordable as reason:
        notice = (
            f"The default engine cannot record the formula of the {model.title}, as {reason}. "
            'PyMC samples it instead, which is slower. Give engine="pymc" to start with that.'
        )
    warnings.warn(notice, DataWarning, stacklevel=3)
    how = replace(how, tune=max(how.tune, ENGINES[PYMC].tune))
    model = model.with_engine(PYMC)
    return cast(Fit, model.fitted(counts, seed, fit_each))


def fit_extended(extension: Any, seed: int | None, sampling: Sampling) -> Fit:
    """Sample a PyMC model that comes from `build`, given as an `Extension`."""
    seed = settle_seed(seed)
    return _joined(extension.counts, extension.model(), seed, [extension.solve(seed, sampling)])


def _in_foreground(part: Part, sampling: Sampling, label: str, progress: bool) -> list[Solved]:
    counts, model, seed = part
    alone = counts.sizes["region"] == 1 or model.regions_joined
    jobs = model.jobs(counts, seed, replace(sampling, progress=progress and alone))
    return [_unstoppable(job) for job in track(jobs, label, show=progress and not alone)]


def _queue(counts: xr.Dataset, model: Model, seed: int, sampling: Sampling) -> list[Job[Any]]:
    """A model's jobs. NUTS leaves Python idle, so the point estimate is found meanwhile."""
    jobs = model.jobs(counts, seed, sampling)
    apart = model.engine_name == NUTS and not model.jobs_estimate
    return [*jobs, partial(_estimate, counts, model)] if apart else jobs


def _estimate(counts: xr.Dataset, model: Model, stop: threading.Event) -> xr.Dataset:
    return estimate(counts, model)


def _run(
    queues: list[list[Job[Any]]], label: str, scheduler: Scheduler, progress: bool
) -> list[list[Any]]:
    every = [partial(_unstoppable, job) for queue in queues for job in queue]
    if scheduler is None and (
        len(every) < _WORTH_PROCESSES * len(queues) or cores() <= _CORES_OF_THREADS
    ):
        return run_queues(queues, label, progress=progress)
    solved = iter(in_order(every, label, scheduler, progress=progress))
    return [[next(solved) for _ in queue] for queue in queues]


def _unstoppable(job: Job[Solved]) -> Solved:
    return job(threading.Event())


def _joined(counts: xr.Dataset, model: Model, seed: int, results: Sequence[Any]) -> Fit:
    def joined(pieces: Sequence[Any]) -> Any:
        if len(pieces) == 1:
            return pieces[0]
        return xr.concat(pieces, "region", data_vars="minimal", join="outer")

    solved = [result for result in results if isinstance(result, Solved)]
    posteriors, sample_stats, convergence, points = zip(*solved, strict=True)
    if len(solved) < len(results):
        point = results[-1]
    elif points[0] is None:
        point = estimate(counts, model)
    else:
        point = stamped(model.described(joined(points), counts), model, counts)
    return Fit(
        model=model,
        counts=counts,
        seed=seed,
        versions=versions(*ENGINES[model.engine_name].packages),
        posterior=model.described(joined(posteriors), counts),
        sample_stats=joined(sample_stats),
        convergence=joined(convergence),
        point=point,
    )
