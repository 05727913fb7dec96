"""Fitting a simulated model: a point estimate by ZOOpt, and a posterior by ABC.

The estimator is Yu et al.'s. RACOS, the derivative-free optimiser of ZOOpt, searches a box for the
least root of the signals' summed mean squared errors. The search is repeated from several seeds,
and each parameter's estimate is its median. The posterior comes from approximate Bayesian
computation (ABC) with sequential Monte Carlo.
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
from bayesepi.inference.convergence import worst_r_hat_and_ess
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
_EDGE_SHARE = 0.01
# The medians of several searches need not fit as each search does. There is a note if their loss
# is more than this multiple of the searches' median loss.
_LARGEST_LOSS_RATIO = 1.5


class Scoring(NamedTuple):
    """The loss of a search as plain arrays, for compiled code.

    Attributes
    ----------
    row, columns
        All the simulator's parameters, shape (1, parameter), and the columns that a candidate point
        overwrites.
    outputs
        The index of each signal among the simulator's outputs.
    report_of_day
        The report that each day's count is added to, shape (signal × day,).
    share, observed, weights
        The factor on each report's sum, its observed count, and its weight in the loss.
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
        """Return the best point that RACOS finds in the box, with its loss appended."""


def _search_of(joint: SimulatedJoint) -> Search:
    """Return the model's search settings, leaving out the parameters of the noise."""
    names = joint.model.parameter_names
    return joint.model.search({k: v for k, v in joint.settings[0].items() if k in names})


def _search_ranges(search: Search) -> dict[str, tuple[float, float]]:
    """Return each free parameter's range: a uniform prior's bounds, or another's central 95%."""
    return {
        name: prior.distribution.interval(1 if prior.family == "Uniform" else 0.95)
        for name, prior in search.box.items()
        if isinstance(prior, Prior)
    }


class _Loss:
    """The estimator's loss, √(Σ weight × (expected − observed)²) over all signals' reports.

    A report that ends on day t of T has the weight (t/T)^recency, divided by its signal's number of
    reports.
    """

    def __init__(self, joint: SimulatedJoint, recency: float) -> None:
        self.joint = joint
        days = [series.end - joint.offsets[name] + 1 for name, series in joint.series.items()]
        self.weights = np.concatenate([(t / joint.days) ** recency / max(t.size, 1) for t in days])

    def __call__(self, arranged: Array, seeds: Array) -> Array:
        """Return the loss of each run, given parameters of shape (run, parameter)."""
        errors = self.joint.expected(arranged, seeds) - self.joint.observed
        return np.asarray(np.sqrt((errors * errors) @ self.weights))

    def scoring(self, row: Array, columns: Array) -> Scoring:
        """Return the loss as arrays, for a search of the parameters in these columns of `row`."""
        joint, reporting = self.joint, self.joint.reporting
        outputs = np.array([joint.model.output_of(name) for name in joint.signals])
        share, observed = np.full(self.weights.size, reporting.share), joint.observed.astype(float)
        report_of_day = reporting.report_of_day.flatten()
        return Scoring(row, columns, outputs, report_of_day, share, observed, self.weights)


def _loss_at(loss: _Loss, row: Array, columns: Array, seeds: Array, point: list[float]) -> float:
    """Write a candidate point into the `columns` of `row`, and return its loss."""
    row[0, columns] = point
    return float(loss(row, seeds)[0])


def _run_searches(jobs: Sequence[tuple[SimulatedJoint, int]], *, progress: bool) -> Array:
    """Run one search for each (joint, seed), and return shape (search, parameter + 1).

    A row holds the best parameters in the simulator's order, and then their loss.
    """
    searches, rows = [], []
    for joint, seed in jobs:
        ranges = _search_ranges(search := _search_of(joint))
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


def _with_region(result: xr.Dataset, joint: SimulatedJoint) -> xr.Dataset:
    """Add the dimension `region` to a result, with the region's day 0 for `simulate`."""
    labelled = result.expand_dims(region=np.array(joint.regions, dtype=object))
    labelled.coords["start"] = ("region", pd.DatetimeIndex([joint.site.start]).to_numpy())
    return labelled.transpose("chain", "draw", "region", ..., missing_dims="ignore")


def _summarise_searches(joint: SimulatedJoint, results: Array, seeds: Array) -> xr.Dataset:
    """Return the medians of one region's searches, with each search's result in `repeats`.

    `note` says if a median rests on the edge of the box, or if the medians together fit poorly.
    """
    search, model = _search_of(joint), joint.model
    columns = dict(zip((*model.parameter_names, "loss"), results.T, strict=True))
    p = {name: columns[name] for name in search.box}
    draws = dict.fromkeys(joint.free, np.ones(len(results))) | p | {SEED: seeds}
    implied = SimulatedPredictor([joint], lambda _: draws).key_quantities(joint.site.region, None)
    table = pd.DataFrame(p | implied | {"loss": columns["loss"]})
    medians = table.fillna(np.inf).median().replace(np.inf, np.nan)
    notes = [
        f"{name} rests on the edge of its search box, {side:g}"
        for name, ends in _search_ranges(search).items()
        for side in ends
        if side and abs(medians[name] - side) < _EDGE_SHARE * (ends[1] - ends[0])
    ]
    arranged = joint.arranged(medians.to_dict(), len(results))
    if (
        np.median(_Loss(joint, search.recency)(arranged, seeds))
        > _LARGEST_LOSS_RATIO * medians["loss"]
    ):
        notes.append("the searches differ so much that their medians together fit poorly")
    summary: dict[str, Any] = medians.to_dict() | {"stable": not notes, "note": "; ".join(notes)}
    labels = {"repeat": np.arange(len(results)), "quantity": list(table.columns)}
    return xr.Dataset(summary | {"repeats": (("repeat", "quantity"), table.to_numpy())}, labels)


def estimate(counts: xr.Dataset, model: Simulated, seed: int | None, progress: bool) -> xr.Dataset:
    """Return every region's point estimate, from `model.repeats` searches each."""
    seed, joints = settle_seed(seed), simulated_joints(model, counts)
    seeds = [stream(seed, ZOOPT, j.site.region).integers(1, 2**31, model.repeats) for j in joints]
    jobs = [(joint, int(s)) for joint, row in zip(joints, seeds, strict=True) for s in row]
    results = _run_searches(jobs, progress=progress).reshape(len(joints), model.repeats, -1)
    points = map(_summarise_searches, joints, results, seeds)
    point = xr.concat(map(_with_region, points, joints), "region")
    return point.assign_attrs(method=ZOOPT, seed=seed)


def solve(joint: SimulatedJoint, seed: int, sampling: Sampling) -> Solved:
    """Sample one region's posterior by ABC, with its derived quantities and diagnostics.

    The point estimate is the draw of least loss, since a search by ZOOpt would take longer.
    """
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

    r_hat, ess = worst_r_hat_and_ess(posterior[list(joint.free)])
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
    point = _with_region(point, joint).assign_attrs(method="best draw")
    return Solved(_with_region(posterior, joint), stats, xr.Dataset(convergence), point).by_region()
