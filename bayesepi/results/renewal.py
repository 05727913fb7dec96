"""Estimating the renewal model, and sampling its posterior."""

import threading
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.counts import limits
from bayesepi.inference import nuts
from bayesepi.inference.renewal_laplace import Laplace
from bayesepi.inference.threads import Job
from bayesepi.models.base import Density, Problem
from bayesepi.models.noise import WEEKDAYS
from bayesepi.models.series.renewal.base import LAPLACE, Renewal
from bayesepi.models.series.renewal.projector import implied, named
from bayesepi.models.series.renewal.window import Layout, Window, scaled, windows
from bayesepi.results.solved import Solved, by_region
from bayesepi.seeds import stream
from bayesepi.solvers import renewal, whitening

METHOD, POSITION = "posterior-mode", "position"
_REGIONS_IN_A_JOB = 64


def _labelled(layout: Layout, values: Mapping[str, Array], first: tuple[str, ...]) -> xr.Dataset:
    def last(name: str) -> str:
        ends = {"_steps": "step", "_contrasts": "contrast"}
        usual = "weekday" if name.startswith("weekday_factor") else "date"
        return next((dim for end, dim in ends.items() if name.endswith(end)), usual)

    found = xr.Dataset({k: ((*first, last(k))[: v.ndim], v) for k, v in values.items()})
    labels = {"date": layout.dates, "weekday": list(WEEKDAYS)}
    return found.assign_coords({dim: own for dim, own in labels.items() if dim in found.dims})


def _stacked(
    every: Sequence[Window], each: Sequence[Mapping[str, Array]], first: tuple[str, ...]
) -> xr.Dataset:
    each = [{**own, **implied(window, own)} for window, own in zip(every, each, strict=True)]
    values = {name: np.stack([own[name] for own in each], axis=len(first)) for name in each[0]}
    regions = np.array([own.region for own in every], dtype=object)
    return _labelled(every[0].layout, values, (*first, "region")).assign_coords(region=regions)


def estimate(counts: xr.Dataset, model: Renewal) -> xr.Dataset:
    """Each region's mode, at the posterior mean of its scales."""
    every, each, settled = windows(model, counts), [], []
    layout = every[0].layout
    for window in every:
        found = Laplace(window)
        p = layout.split(found.vector)
        log_rt = layout.daily(p, layout.fitted_matrices)[0]
        infections = layout.run(np.r_[p["initial_infections"], log_rt])
        at = layout.days - 1 - (layout.last - layout.dates).days
        each.append(named(window, found.vector, found.scores) | {"infections": infections[at]})
        settled.append(found.settled)
    notes = np.where(settled, "", "the search for the mode did not settle")
    return _stacked(every, each, ()).assign(stable=("region", settled), note=("region", notes))


def jobs(
    counts: xr.Dataset, model: Renewal, seed: int, sampling: nuts.Sampling
) -> list[Job[Solved]]:
    """A run of the sampler for each region, or the approximation for many at a time."""
    every = windows(model, counts)
    limits.refuse_above(
        sampling.chains * sampling.draws * len(every) * every[0].layout.dates.size,
        limits.FORECAST_VALUES,
        "The number of values of Rt (draws × regions × dates)",
        "Fit fewer regions, or give fewer --days or --draws.",
    )
    if model.engine != LAPLACE:
        return [partial(_sample, own, seed, sampling) for own in every]
    firsts = range(0, len(every), _REGIONS_IN_A_JOB)
    return [
        partial(_approximate, every[at : at + _REGIONS_IN_A_JOB], seed, sampling) for at in firsts
    ]


def _approximate(
    every: Sequence[Window], seed: int, sampling: nuts.Sampling, stop: threading.Event
) -> Solved:
    shape, each, settled = (sampling.chains, sampling.draws), [], []
    for window in every:
        found = Laplace(window)
        drawn = found.draws(shape[0] * shape[1], stream(seed, LAPLACE, window.region))
        each.append(named(window, *(own.reshape(*shape, -1) for own in drawn)))
        settled.append(int(found.settled))
    posterior = _stacked(every, each, ("chain", "draw")).assign_coords(
        chain=range(shape[0]), draw=range(shape[1])
    )
    labels = posterior[["chain", "draw", "region"]]
    return Solved(posterior, labels, labels[["region"]].assign(settled=("region", settled)))


def problem(window: Window) -> Problem:
    """The data of one run. Its shapes do not depend on the dates, so one compilation serves all."""
    layout, found, arrays = window.layout, Laplace(window), window.prior_arrays
    offsets = found.vector - arrays["centre"]
    gaussian = whitening.packed(*found.information(found.scores), np.eye(layout.size), offsets)
    data = {
        "by_report": window.reports(layout.room),
        "fixed": arrays | layout.matrices(layout.room) | {"mode": found.vector},
        "generation": {"generation": layout.generation},
        "whitening": {"whitening": gaussian},
    }

    def renamed(sampled: xr.Dataset) -> xr.Dataset:
        normals, scores = np.split(sampled[POSITION].values, [layout.size], axis=-1)
        log_sd = scaled(scores, found.data, len(layout.signals))[0]
        steps = whitening.whitened(np.concatenate([normals, np.exp(-2 * log_sd)], -1), gaussian)
        values = named(window, found.vector + steps[..., :-1], scores)
        return _labelled(layout, values, ("chain", "draw")).assign_coords(
            chain=sampled["chain"], draw=sampled["draw"]
        )

    structure = (layout.model.name, layout.room, len(layout.signals), layout.weekday)
    start = {POSITION: np.r_[np.zeros(layout.size), found.scores]}
    return Problem((window.region,), structure, data, start, scalar=True, jitter=0.3, named=renamed)


def _density(layout: Layout) -> Density:
    def function(position: Tensor, data: Mapping[str, Tensor]) -> Tensor:
        from bayesepi.models.series.renewal.graph import log_posterior

        return log_posterior(layout, position, data)

    return Density(function, (renewal.source(), whitening.source()), ("fixed",))


def _sample(window: Window, seed: int, sampling: nuts.Sampling, stop: threading.Event) -> Solved:
    task, rng = problem(window), stream(seed, "nuts", window.region)
    trace = nuts.sample(task, partial(_density, window.layout), sampling, rng, stop)
    draws = {str(name): own.values for name, own in trace.posterior.items()}
    posterior = _stacked([window], [draws], ("chain", "draw"))
    solved = by_region(trace, task)
    return solved._replace(
        posterior=posterior.assign_coords(solved.posterior[["chain", "draw"]].coords)
    )
