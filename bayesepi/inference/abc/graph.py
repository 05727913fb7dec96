"""A simulator as a `pymc.Simulator`, for approximate Bayesian computation (ABC)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesepi.arrays import Array, Tensor
from bayesepi.inference.abc.summaries import Summaries, Target, new_seeds


class Summarise(Op):  # type: ignore[misc]
    """A PyTensor Op from one vector of reports to its summary statistics.

    The batched SMC kernel reads `summaries` back from the graph.
    """

    def __init__(self, summaries: Summaries) -> None:
        self.summaries = summaries

    def make_node(self, reports: Tensor) -> Any:
        return Apply(self, [pt.as_tensor_variable(reports)], [pt.dvector()])

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        outputs[0][0] = self.summaries(inputs[0][None])[0]


def observe(name: str, p: Mapping[str, Tensor], summaries: Summaries, tolerance: float) -> None:
    """Add the observed reports to the current PyMC model, as a `pymc.Simulator`.

    `p` holds the parameters' variables. `tolerance` is the sd of the Gaussian ABC kernel.
    """
    target = summaries.features.target

    def simulate(rng: np.random.Generator, *arguments: Any) -> Array:
        *values, size = arguments
        shape = target.observed.shape if size is None or not len(size) else tuple(size)
        runs = int(np.prod(shape[:-1]))
        repeated = np.tile(np.ravel(values), (runs, 1))
        return target.reports(repeated, new_seeds(runs, rng), rng).reshape(shape)

    pm.Simulator(
        name,
        simulate,
        params=[p[parameter] for parameter in target.free],
        sum_stat=Summarise(summaries),
        epsilon=np.float64(tolerance),
        observed=target.observed,
    )


def region_graph(target: Target, summaries: Summaries, tolerance: float) -> Any:
    """Build one region's PyMC model, with parameters untransformed and in the target's order."""
    with pm.Model() as graph:
        p = {
            name: getattr(pm, prior.family)(name, **prior.parameters, default_transform=None)
            for name, prior in target.free.items()
        }
        observe("counts", p, summaries, tolerance)
    return graph
