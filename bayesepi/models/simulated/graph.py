"""A simulated model in PyMC: its priors, and a `pm.Simulator` of each region's reports."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesepi.arrays import Tensor
from bayesepi.models.simulated.base import Simulated
from bayesepi.models.simulated.summaries import Summaries
from bayesepi.models.simulated.task import Task, tasks_of


class Summarise(Op):  # type: ignore[misc]
    """`Summaries` of one set of reports. A batched sampler reads them back from the graph."""

    def __init__(self, summaries: Summaries) -> None:
        self.summaries = summaries

    def make_node(self, reports: Tensor) -> Any:
        return Apply(self, [pt.as_tensor_variable(reports)], [pt.dvector()])

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        outputs[0][0] = self.summaries(inputs[0][None])[0]


def _observe(
    name: str, task: Task, p: Mapping[str, Tensor], summaries: Summaries, tolerance: float
) -> None:
    pm.Simulator(
        name,
        task,
        params=[p[own] for own in task.priors],
        sum_stat=Summarise(summaries),
        epsilon=np.float64(tolerance),
        observed=task.observed,
    )


def region_graph(task: Task, summaries: Summaries, tolerance: float) -> Any:
    """One region's model, with its parameters untransformed and in the task's order."""
    with pm.Model() as graph:
        p = {
            name: getattr(pm, prior.family)(name, **prior.parameters, default_transform=None)
            for name, prior in task.priors.items()
        }
        _observe("counts", task, p, summaries, tolerance)
    return graph


def whole_graph(model: Simulated, counts: xr.Dataset) -> Any:
    """All regions side by side. They share nothing."""
    tasks = tasks_of(model, counts)
    with pm.Model(coords={"region": [task.site.region for task in tasks]}) as graph:
        p = {}
        for name, prior in tasks[0].priors.items():
            by_region = np.array([task.priors[name].values for task in tasks]).T
            numbers = dict(zip(prior.parameters, by_region, strict=True))
            p[name] = getattr(pm, prior.family)(name, **numbers, dims="region")
        for at, task in enumerate(tasks):
            own = {name: variable[at] for name, variable in p.items()}
            name = "counts" + f"_{at}" * bool(at)
            _observe(name, task, own, Summaries.plain(task), model.tolerance or 1.0)
    return graph
