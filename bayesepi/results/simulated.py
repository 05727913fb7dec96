"""Estimating a simulated model with ZOOpt, and sampling its posterior by ABC."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.errors import InputError
from bayesepi.inference import racos
from bayesepi.inference.abc.diagnostics import halving
from bayesepi.inference.compat import arviz
from bayesepi.inference.convergence import worst
from bayesepi.inference.nuts import Sampling
from bayesepi.models.simulated.base import Simulated
from bayesepi.models.simulated.projector import SEED, SimulatedProjector
from bayesepi.models.simulated.task import Task, tasks_of
from bayesepi.progress import track
from bayesepi.results.quantities import described
from bayesepi.results.solved import Solved
from bayesepi.seeds import settle_seed, stream

ZOOPT = "zoopt"
# A median this near a side of the box, as a share of its width, rests on it.
_EDGE = 0.01
# The medians of several searches need not fit as each search does.
_WORSE = 1.5


def _by_region(parts: list[xr.Dataset], tasks: list[Task]) -> xr.Dataset:
    regions = np.array([task.site.region for task in tasks], dtype=object)
    joined = xr.concat(parts, "region", data_vars="all", join="outer").assign_coords(region=regions)
    return joined.transpose("chain", "draw", "region", ..., missing_dims="ignore")


def _described(result: xr.Dataset, tasks: list[Task]) -> xr.Dataset:
    """With meanings, and with each region's day 0 for `simulate`."""
    model, starts = tasks[0].model, pd.DatetimeIndex([task.site.start for task in tasks])
    meanings = dict.fromkeys(model.parameter_names, "") | dict(model.meanings)
    dated = result.assign_coords(start=("region", starts.to_numpy()))
    return described(dated, tasks[0].main.origin, meanings)


def _of_searches(task: Task, found: Array, seeds: Array) -> xr.Dataset:
    """The medians of one region's searches, and every search's own figures."""
    search, model = racos.search_of(task), task.model
    every = dict(zip((*model.parameter_names, "loss"), found.T, strict=True))
    p = {name: every[name] for name in search.box}
    draws = dict.fromkeys(task.priors, np.ones(len(found))) | p | {SEED: seeds}
    implied = SimulatedProjector([task], lambda _: draws).key_quantities(task.site.region, None)
    table = pd.DataFrame(p | implied | {"loss": every["loss"]})
    medians = table.fillna(np.inf).median().replace(np.inf, np.nan)
    notes = [
        f"{name} rests on the edge of its search box, {side:g}"
        for name, ends in racos.sides(search).items()
        for side in ends
        if side and abs(medians[name] - side) < _EDGE * (ends[1] - ends[0])
    ]
    arranged = task.arranged(medians.to_dict(), len(found))
    if np.median(racos.Loss(task, search.recency)(arranged, seeds)) > _WORSE * medians["loss"]:
        notes.append("the searches differ so much that their medians together fit poorly")
    figures: dict[str, Any] = medians.to_dict() | {"stable": not notes, "note": "; ".join(notes)}
    labels = {"repeat": np.arange(len(found)), "quantity": list(table.columns)}
    return xr.Dataset(figures | {"repeats": (("repeat", "quantity"), table.to_numpy())}, labels)


def estimate(
    counts: xr.Dataset, model: Simulated, method: str | None, seed: int | None, progress: bool
) -> xr.Dataset:
    """Every region's estimate."""
    if method not in (None, ZOOPT):
        raise InputError(f"The {model.title} is estimated by {ZOOPT!r}, not by {method!r}.")
    seed, tasks = settle_seed(seed), tasks_of(model, counts)
    seeds = [stream(seed, ZOOPT, t.site.region).integers(1, 2**31, model.repeats) for t in tasks]
    jobs = [(task, int(own)) for task, each in zip(tasks, seeds, strict=True) for own in each]
    found = racos.minimise(jobs, progress=progress).reshape(len(tasks), model.repeats, -1)
    parts = [_of_searches(*each) for each in zip(tasks, found, seeds, strict=True)]
    return _described(_by_region(parts, tasks), tasks).assign_attrs(method=ZOOPT, seed=seed)


def _solve(task: Task, seed: int, sampling: Sampling, progress: bool) -> tuple[xr.Dataset, ...]:
    """One region's posterior, sample statistics, convergence and point."""
    arviz()
    from bayesepi.inference.abc import smc

    region, shape = task.site.region, (sampling.chains, sampling.draws)
    rng = stream(seed, "abc", region)
    found = smc.sample(task, sampling.draws, sampling.chains, rng, progress=progress)
    values, seeds = found.values.reshape(-1, len(task.priors)), found.seeds.ravel()
    draws = dict(zip(task.priors, values.T, strict=True))
    draws |= {SEED: seeds} if task.model.seeded else {}
    projector = SimulatedProjector([task], lambda _: draws)
    flat = draws | projector.key_quantities(region, stream(seed, "key quantities", region))
    flat |= projector.implied(region)
    dims, coords = ("chain", "draw", "date"), {"chain": range(shape[0]), "draw": range(shape[1])}
    posterior = xr.Dataset(
        {k: (dims[: v.ndim + 1], v.reshape(*shape, *v.shape[1:])) for k, v in flat.items()}, coords
    )
    if "date" in posterior.dims:
        posterior["date"] = pd.date_range(task.site.start, periods=task.days)

    r_hat, ess = worst(posterior[list(task.priors)])
    scores = np.column_stack([prior.score(draws[name]) for name, prior in task.priors.items()])
    distinct = len(np.unique(values, axis=0))
    convergence = xr.Dataset(
        {
            "r_hat": r_hat,
            "ess_bulk": min(ess, distinct),
            "distinct_particles": distinct,
            "tolerance": found.tolerance,
            "misfit": found.misfit,
            "summaries": found.summaries,
            "acceptance_rate": found.acceptance,
            "simulations": found.simulations,
        }
        | halving(scores, found.distances.ravel(), found.tolerance)
    )
    loss = racos.Loss(task, racos.search_of(task).recency)
    losses = loss(task.arranged(task.named(values), len(values)), seeds)
    best = {k: v[losses.argmin()] for k, v in flat.items() if v.ndim == 1 and k != SEED}
    point = xr.Dataset(best | {"loss": losses.min(), "stable": True, "note": ""})
    stats = xr.Dataset({"distance": (dims[:2], found.distances)}, coords)
    return posterior, stats, convergence, point


def solve(
    counts: xr.Dataset, model: Simulated, seed: int, sampling: Sampling, progress: bool
) -> tuple[Solved, xr.Dataset]:
    """The posterior, and the draw of least loss. ZOOpt would take longer than the posterior."""
    tasks = tasks_of(model, counts)
    alone = len(tasks) == 1
    each = [
        _solve(task, seed, sampling, progress and alone)
        for task in track(tasks, f"Fitting the {model.title}", show=progress and not alone)
    ]
    posterior, stats, convergence, point = (
        _by_region(list(parts), tasks) for parts in zip(*each, strict=True)
    )
    solved = Solved(_described(posterior, tasks), stats, convergence)
    return solved, _described(point, tasks).assign_attrs(method="best draw")
