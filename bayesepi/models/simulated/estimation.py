"""Estimating a simulated model with ZOOpt, and sampling its posterior by ABC.

The estimator is Yu et al.'s: a search of a box for the root of the summed mean squared errors.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.inference.abc.population import halving
from bayesepi.inference.compat import arviz
from bayesepi.inference.convergence import worst
from bayesepi.inference.racos import BoxSearch, minimise
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.models.simulated.joint import SimulatedJoint, simulated_joints
from bayesepi.models.simulated.predictor import SEED, SimulatedPredictor
from bayesepi.models.simulated.settings import Search, SimulatedSettings
from bayesepi.probability.priors import Prior
from bayesepi.seeds import settle_seed, stream

ZOOPT = "zoopt"
# A median this near a side of the box, as a share of its width, rests on it.
_EDGE = 0.01
# The medians of several searches need not fit as each search does.
_WORSE = 1.5


def search_of(joint: SimulatedJoint) -> Search:
    """The model's search, without the parameters of the noise."""
    names = joint.model.parameter_names
    return joint.model.search(
        {name: own for name, own in joint.settings[0].items() if name in names}
    )


def sides(search: Search) -> dict[str, tuple[float, float]]:
    """The range of each free parameter: a uniform prior's own, or another's central 95%."""
    return {
        name: own.distribution.interval(1 if own.family == "Uniform" else 0.95)
        for name, own in search.box.items()
        if isinstance(own, Prior)
    }


class Loss:
    """Of the new counts of each signal. Errors of day t of T are weighted by (t/T)^recency."""

    def __init__(self, joint: SimulatedJoint, recency: float) -> None:
        self.joint = joint
        self.weights = np.concatenate(
            [
                ((own.end - joint.offsets[name] + 1) / joint.days) ** recency / max(own.end.size, 1)
                for name, own in joint.series.items()
            ]
        )

    def __call__(self, arranged: Array, seeds: Array) -> Array:
        """One for each run."""
        errors = self.joint.expected(arranged, seeds) - self.joint.observed
        return np.asarray(np.sqrt((errors * errors) @ self.weights))


def _loss_at(loss: Loss, row: Array, columns: Array, seeds: Array, point: list[float]) -> float:
    row[0, columns] = point
    return float(loss(row, seeds)[0])


def searched(jobs: Sequence[tuple[SimulatedJoint, int]], *, progress: bool) -> Array:
    """For each region and seed: the best parameters in the simulator's order, and their loss."""
    searches, rows = [], []
    for joint, seed in jobs:
        ranges = sides(search := search_of(joint))
        row = joint.arranged({k: v for k, v in search.box.items() if k not in ranges}, 1)
        columns = np.array([joint.model.parameter_names.index(name) for name in ranges])
        loss = partial(_loss_at, Loss(joint, search.recency), row, columns, np.array([seed]))
        box = [[float(low), float(high)] for low, high in ranges.values()]
        searches.append(BoxSearch(loss, box, search.budget, seed))
        rows.append((np.append(row[0], np.nan), [*columns, -1]))
    for (found, places), best in zip(rows, minimise(searches, progress=progress), strict=True):
        found[places] = best
    return np.array([found for found, _ in rows])


def _of_region(result: xr.Dataset, joint: SimulatedJoint) -> xr.Dataset:
    """With the dimension `region`, and the region's day 0 for `simulate`."""
    labelled = result.expand_dims(region=np.array(joint.regions, dtype=object))
    labelled = labelled.assign_coords(
        start=("region", pd.DatetimeIndex([joint.site.start]).to_numpy())
    )
    return labelled.transpose("chain", "draw", "region", ..., missing_dims="ignore")


def _of_searches(joint: SimulatedJoint, found: Array, seeds: Array) -> xr.Dataset:
    """The medians of one region's searches, and every search's own figures."""
    search, model = search_of(joint), joint.model
    every = dict(zip((*model.parameter_names, "loss"), found.T, strict=True))
    p = {name: every[name] for name in search.box}
    draws = dict.fromkeys(joint.free, np.ones(len(found))) | p | {SEED: seeds}
    implied = SimulatedPredictor([joint], lambda _: draws).key_quantities(joint.site.region, None)
    table = pd.DataFrame(p | implied | {"loss": every["loss"]})
    medians = table.fillna(np.inf).median().replace(np.inf, np.nan)
    notes = [
        f"{name} rests on the edge of its search box, {side:g}"
        for name, ends in sides(search).items()
        for side in ends
        if side and abs(medians[name] - side) < _EDGE * (ends[1] - ends[0])
    ]
    arranged = joint.arranged(medians.to_dict(), len(found))
    if np.median(Loss(joint, search.recency)(arranged, seeds)) > _WORSE * medians["loss"]:
        notes.append("the searches differ so much that their medians together fit poorly")
    figures: dict[str, Any] = medians.to_dict() | {"stable": not notes, "note": "; ".join(notes)}
    labels = {"repeat": np.arange(len(found)), "quantity": list(table.columns)}
    return xr.Dataset(figures | {"repeats": (("repeat", "quantity"), table.to_numpy())}, labels)


def estimate(
    counts: xr.Dataset, model: SimulatedSettings, seed: int | None, progress: bool
) -> xr.Dataset:
    """Every region's estimate."""
    seed, joints = settle_seed(seed), simulated_joints(model, counts)
    seeds = [stream(seed, ZOOPT, t.site.region).integers(1, 2**31, model.repeats) for t in joints]
    jobs = [(joint, int(own)) for joint, each in zip(joints, seeds, strict=True) for own in each]
    found = searched(jobs, progress=progress).reshape(len(joints), model.repeats, -1)
    parts = [_of_searches(*each) for each in zip(joints, found, seeds, strict=True)]
    return xr.concat(map(_of_region, parts, joints), "region").assign_attrs(method=ZOOPT, seed=seed)


def solve(joint: SimulatedJoint, seed: int, sampling: Sampling) -> Solved:
    """One region's posterior, and the draw of least loss, since ZOOpt would take longer."""
    arviz()
    from bayesepi.inference.abc import smc

    region, shape = joint.site.region, (sampling.chains, sampling.draws)
    rng = stream(seed, "abc", region)
    found = smc.sample(joint, sampling.draws, sampling.chains, rng, progress=sampling.progress)
    values, seeds = found.values.reshape(-1, len(joint.free)), found.seeds.ravel()
    draws = dict(zip(joint.free, values.T, strict=True))
    draws |= {SEED: seeds} if joint.model.seeded else {}
    predictor = SimulatedPredictor([joint], lambda _: draws)
    flat = draws | predictor.key_quantities(region, stream(seed, "key quantities", region))
    flat |= predictor.implied(region)
    dims, coords = ("chain", "draw", "date"), {"chain": range(shape[0]), "draw": range(shape[1])}
    posterior = xr.Dataset(
        {k: (dims[: v.ndim + 1], v.reshape(*shape, *v.shape[1:])) for k, v in flat.items()}, coords
    )
    if "date" in posterior.dims:
        posterior["date"] = pd.date_range(joint.site.start, periods=joint.days)

    r_hat, ess = worst(posterior[list(joint.free)])
    scores = np.column_stack([prior.score(draws[name]) for name, prior in joint.free.items()])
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
    loss = Loss(joint, search_of(joint).recency)
    losses = loss(joint.arranged(joint.by_name(values), len(values)), seeds)
    best = {k: v[losses.argmin()] for k, v in flat.items() if v.ndim == 1 and k != SEED}
    point = xr.Dataset(best | {"loss": losses.min(), "stable": True, "note": ""})
    stats = xr.Dataset({"distance": (dims[:2], found.distances)}, coords)
    point = _of_region(point, joint).assign_attrs(method="best draw")
    return Solved(_of_region(posterior, joint), stats, convergence, point).by_region()
