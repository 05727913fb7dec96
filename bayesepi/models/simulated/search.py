"""Yu et al.'s estimator: a search of a box for the root of the summed mean squared errors."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bayesepi.arrays import Array
from bayesepi.inference.racos import BoxSearch, minimise
from bayesepi.models.simulated.joint import SimulatedJoint
from bayesepi.models.simulated.settings import Search
from bayesepi.probability.priors import Prior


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
