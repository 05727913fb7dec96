"""Estimating a simulated model with ZOOpt, and sampling its posterior by ABC.

The estimator is Yu et al.'s: a search of a box for the root of the summed mean squared errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.predictor import Future
from bayesepi.inference.abc.population import halving
from bayesepi.inference.compat import arviz
from bayesepi.inference.convergence import worst
from bayesepi.inference.racos import BoxSearch, minimise
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.models.simulated.joint import SimulatedJoint, simulated_joints
from bayesepi.models.simulated.predictor import SEED, SimulatedPredictor
from bayesepi.models.simulated.runner import Search
from bayesepi.probability.priors import Prior
from bayesepi.seeds import settle_seed, stream

if TYPE_CHECKING:
    from bayesepi.models.simulated.model import Simulated

ZOOPT = "zoopt"
# A median this near a side of the box, as a share of its width, rests on it.
_EDGE = 0.01
# The medians of several searches need not fit as each search does.
_WORSE = 1.5


class Scoring(NamedTuple):
    """The loss of a search as plain arrays, for compiled code.

    A point goes into the `columns` of `row`, the simulator's parameters. The daily counts of its
    `outputs` are summed by `report_of_day`. The rest are over reports.
    """

    row: Array
    columns: Array
    outputs: Array
    report_of_day: Array
    share: Array
    observed: Array
    weights: Array


@runtime_checkable
class SearchingRunner(Protocol):
    """A compiled runner that can do a whole search itself."""

    def search(self, scoring: Scoring, box: Array, budget: int, seed: int) -> Array:
        """The best point that RACOS finds in the box, and then its loss."""


def _search_of(joint: SimulatedJoint) -> Search:
    """The model's search, without the parameters of the noise."""
    names = joint.model.parameter_names
    return joint.model.search({k: v for k, v in joint.settings[0].items() if k in names})


def _sides(search: Search) -> dict[str, tuple[float, float]]:
    """The range of each free parameter: a uniform prior's own, or another's central 95%."""
    return {
        name: prior.distribution.interval(1 if prior.family == "Uniform" else 0.95)
        for name, prior in search.box.items()
        if isinstance(prior, Prior)
    }


class _Loss:
    """Of the new counts of each signal. Errors of day t of T are weighted by (t/T)^recency."""

    def __init__(self, joint: SimulatedJoint, recency: float) -> None:
        self.joint = joint
        days = [series.end - joint.offsets[name] + 1 for name, series in joint.series.items()]
        self.weights = np.concatenate([(t / joint.days) ** recency / max(t.size, 1) for t in days])

    def __call__(self, arranged: Array, seeds: Array) -> Array:
        """One for each run."""
        errors = self.joint.expected(arranged, seeds) - self.joint.observed
        return np.asarray(np.sqrt((errors * errors) @ self.weights))

    def scoring(self, row: Array, columns: Array) -> Scoring:
        """The search's loss, as a function of the parameters in these columns of the row."""
        joint, reporting = self.joint, self.joint.reporting
        outputs = np.array([joint.model.output_of(name) for name in joint.signals])
        share, observed = np.full(self.weights.size, reporting.share), joint.observed.astype(float)
        report_of_day = reporting.report_of_day.flatten()
        return Scoring(row, columns, outputs, report_of_day, share, observed, self.weights)


def _loss_at(loss: _Loss, row: Array, columns: Array, seeds: Array, point: list[float]) -> float:
    row[0, columns] = point
    return float(loss(row, seeds)[0])


def _searched(jobs: Sequence[tuple[SimulatedJoint, int]], *, progress: bool) -> Array:
    """For each region and seed: the best parameters in the simulator's order, and their loss."""
    searches, rows = [], []
    for joint, seed in jobs:
        ranges = _sides(search := _search_of(joint))
        row = joint.arranged({k: v for k, v in search.box.items() if k not in ranges}, 1)
        columns = np.array([joint.model.parameter_names.index(name) for name in ranges])
        loss, compiled = _Loss(joint, search.recency), None
        if isinstance(joint.runner, SearchingRunner):
            compiled = partial(joint.runner.search, loss.scoring(row, columns))
        at_point = partial(_loss_at, loss, row, columns, np.array([seed]))
        box = [[float(low), float(high)] for low, high in ranges.values()]
        searches.append(BoxSearch(at_point, box, search.budget, seed, compiled))
        rows.append((np.append(row[0], np.nan), [*columns, -1]))
    for (result, places), best in zip(rows, minimise(searches, progress=progress), strict=True):
        result[places] = best
    return np.array([result for result, _ in rows])


def _of_region(result: xr.Dataset, joint: SimulatedJoint) -> xr.Dataset:
    """With the dimension `region`, and the region's day 0 for `simulate`."""
    labelled = result.expand_dims(region=np.array(joint.regions, dtype=object))
    labelled.coords["start"] = ("region", pd.DatetimeIndex([joint.site.start]).to_numpy())
    return labelled.transpose("chain", "draw", "region", ..., missing_dims="ignore")


def _of_searches(joint: SimulatedJoint, results: Array, seeds: Array) -> xr.Dataset:
    """The medians of one region's searches, and every search's own figures."""
    search, model = _search_of(joint), joint.model
    columns = dict(zip((*model.parameter_names, "loss"), results.T, strict=True))
    p = {name: columns[name] for name in search.box}
    draws = dict.fromkeys(joint.free, np.ones(len(results))) | p | {SEED: seeds}
    implied = SimulatedPredictor([joint], lambda _: draws).key_quantities(joint.site.region, None)
    table = pd.DataFrame(p | implied | {"loss": columns["loss"]})
    medians = table.fillna(np.inf).median().replace(np.inf, np.nan)
    notes = [
        f"{name} rests on the edge of its search box, {side:g}"
        for name, ends in _sides(search).items()
        for side in ends
        if side and abs(medians[name] - side) < _EDGE * (ends[1] - ends[0])
    ]
    arranged = joint.arranged(medians.to_dict(), len(results))
    if np.median(_Loss(joint, search.recency)(arranged, seeds)) > _WORSE * medians["loss"]:
        notes.append("the searches differ so much that their medians together fit poorly")
    figures: dict[str, Any] = medians.to_dict() | {"stable": not notes, "note": "; ".join(notes)}
    labels = {"repeat": np.arange(len(results)), "quantity": list(table.columns)}
    return xr.Dataset(figures | {"repeats": (("repeat", "quantity"), table.to_numpy())}, labels)


def estimate(counts: xr.Dataset, model: Simulated, seed: int | None, progress: bool) -> xr.Dataset:
    """Every region's estimate."""
    seed, joints = settle_seed(seed), simulated_joints(model, counts)
    seeds = [stream(seed, ZOOPT, j.site.region).integers(1, 2**31, model.repeats) for j in joints]
    jobs = [(joint, int(s)) for joint, row in zip(joints, seeds, strict=True) for s in row]
    results = _searched(jobs, progress=progress).reshape(len(joints), model.repeats, -1)
    points = map(_of_searches, joints, results, seeds)
    point = xr.concat(map(_of_region, points, joints), "region")
    return point.assign_attrs(method=ZOOPT, seed=seed)


def solve(joint: SimulatedJoint, seed: int, sampling: Sampling) -> Solved:
    """One region's posterior, and the draw of least loss, since ZOOpt would take longer."""
    arviz()
    from bayesepi.inference.abc import smc

    region, shape = joint.site.region, (sampling.chains, sampling.draws)
    rng = stream(seed, "abc", region)
    abc = smc.sample(joint, sampling.draws, sampling.chains, rng, progress=sampling.progress)
    values, seeds = abc.values.reshape(-1, len(joint.free)), abc.seeds.ravel()
    draws = dict(zip(joint.free, values.T, strict=True))
    draws |= {SEED: seeds} if joint.model.seeded else {}
    predictor = SimulatedPredictor([joint], lambda _: draws)
    flat = draws | predictor.key_quantities(region, Future(seed))
    flat |= predictor.implied(region)
    dims, coords = ("chain", "draw", "date"), {"chain": range(shape[0]), "draw": range(shape[1])}
    by_chain = {k: (dims[: v.ndim + 1], v.reshape(*shape, *v.shape[1:])) for k, v in flat.items()}
    posterior = xr.Dataset(by_chain, coords)
    if "date" in posterior.dims:
        posterior["date"] = pd.date_range(joint.site.start, periods=joint.days)

    r_hat, ess = worst(posterior[list(joint.free)])
    scores = np.column_stack([prior.score(draws[name]) for name, prior in joint.free.items()])
    distinct = len(np.unique(values, axis=0))
    convergence = {
        "r_hat": r_hat,
        "ess_bulk": min(ess, distinct),
        "distinct_particles": distinct,
        "tolerance": abc.tolerance,
        "misfit": abc.misfit,
        "summaries": abc.summaries,
        "acceptance_rate": abc.acceptance,
        "simulations": abc.simulations,
    } | halving(scores, abc.distances.ravel(), abc.tolerance)
    loss = _Loss(joint, _search_of(joint).recency)
    losses = loss(joint.arranged(joint.by_name(values), len(values)), seeds)
    best = {k: v[losses.argmin()] for k, v in flat.items() if v.ndim == 1 and k != SEED}
    point = xr.Dataset(best | {"loss": losses.min(), "stable": True, "note": ""})
    stats = xr.Dataset({"distance": (dims[:2], abc.distances)}, coords)
    point = _of_region(point, joint).assign_attrs(method="best draw")
    return Solved(_of_region(posterior, joint), stats, xr.Dataset(convergence), point).by_region()
