"""Fitting: run a model's sampling jobs, and join their results into a `Fit`.

A model is fitted in "parts", one for each member of an ensemble. A part's "queue" holds its jobs,
each of which samples one region or several. Jobs run in threads, in processes or on Dask.
"""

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
_CORES_OF_THREADS = 2
# The mean number of jobs in a queue from which processes repay that cost.
_FEWEST_JOBS_FOR_PROCESSES = 40


def default_sampling(
    model: Model, counts: xr.Dataset, draws: int | None, tune: int = USUAL_TUNE, **settings: Any
) -> Sampling:
    """Return the sampler's settings, with the model's default draws and its engine's tuning."""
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
    """Sample the posterior. `counts` holds only the signals to fit.

    If the default engine cannot record the model's formula, PyMC samples it instead, with a
    warning.
    """
    label = f"Fitting the {model.title}"
    settings = sampling or Sampling()

    def fit_each(parts: list[Part]) -> list[Fit]:
        """Fit every part. The model calls this, and combines the fits if it is an ensemble."""
        engines = [ENGINES[part.model.engine_name] for part in parts]
        if scheduler is None and any(engine.in_foreground for engine in engines):
            solved = [_in_foreground(part, settings, label, progress) for part in parts]
        else:
            solved = _run([_queue(*part, settings) for part in parts], label, scheduler, progress)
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
    settings = replace(settings, tune=max(settings.tune, ENGINES[PYMC].tune))
    model = model.with_engine(PYMC)
    return cast(Fit, model.fitted(counts, seed, fit_each))


def fit_extended(extension: Any, seed: int | None, sampling: Sampling) -> Fit:
    """Sample a PyMC model that comes from `build`, given as an `Extension`."""
    seed = settle_seed(seed)
    return _joined(extension.counts, extension.model(), seed, [extension.solve(seed, sampling)])


def _in_foreground(part: Part, sampling: Sampling, label: str, progress: bool) -> list[Solved]:
    """Run a part's jobs one by one in this thread. A lone job shows its sampler's progress bar."""
    counts, model, seed = part
    alone = counts.sizes["region"] == 1 or model.regions_joined
    jobs = model.jobs(counts, seed, replace(sampling, progress=progress and alone))
    return [_unstoppable(job) for job in track(jobs, label, show=progress and not alone)]


def _queue(counts: xr.Dataset, model: Model, seed: int, sampling: Sampling) -> list[Job[Any]]:
    """Return a model's jobs. NUTS leaves Python idle, so one more job finds the point estimate."""
    jobs = model.jobs(counts, seed, sampling)
    needs_estimate_job = model.engine_name == NUTS and not model.jobs_estimate
    return [*jobs, partial(_estimate, counts, model)] if needs_estimate_job else jobs


def _estimate(counts: xr.Dataset, model: Model, stop: threading.Event) -> xr.Dataset:
    """Find the point estimate, as a job. It ignores the request to `stop`."""
    return estimate(counts, model)


def _run(
    queues: list[list[Job[Any]]], label: str, scheduler: Scheduler, progress: bool
) -> list[list[Any]]:
    """Run all jobs, and return their results by queue.

    Threads are used unless there is a scheduler, or there are enough jobs and cores for processes.
    """
    all_jobs = [partial(_unstoppable, job) for queue in queues for job in queue]
    if scheduler is None and (
        len(all_jobs) < _FEWEST_JOBS_FOR_PROCESSES * len(queues) or cores() <= _CORES_OF_THREADS
    ):
        return run_queues(queues, label, progress=progress)
    solved = iter(in_order(all_jobs, label, scheduler, progress=progress))
    return [[next(solved) for _ in queue] for queue in queues]


def _unstoppable(job: Job[Solved]) -> Solved:
    """Run a job with a stop event that is never set."""
    return job(threading.Event())


def _joined(counts: xr.Dataset, model: Model, seed: int, results: Sequence[Any]) -> Fit:
    """Concatenate the jobs' results along `region`, into a `Fit`.

    The point estimate comes from its own job if there was one, or else from the engine. Failing
    both, it is computed here.
    """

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
