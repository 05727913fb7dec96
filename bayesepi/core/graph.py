"""Declared parameters and joint distributions as plain PyMC models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesepi.arrays import Tensor
from bayesepi.core.joint import Joint
from bayesepi.probability.algebra import symbolic
from bayesepi.probability.parameters import Parameters


def _by_region(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else pt.concatenate(parts)


def _labelled(dims: tuple[str, ...], declared: Sequence[Parameters]) -> tuple[str, ...] | None:
    """The dimensions, which are added to the model that is being built."""
    graph = pm.modelcontext(None)
    for dim in dims:
        if dim not in graph.coords:
            sources = declared if dim == "region" else declared[:1]
            graph.add_coord(dim, [label for source in sources for label in source.coords[dim]])
    return dims or None


def variables(declared: Sequence[Parameters]) -> list[dict[str, Tensor]]:
    """Add a variable for each unknown, and give each declaration's parameters by name.

    Several declarations must be alike, and of one region each. They share variables over `region`.
    """
    each = [{k: pt.as_tensor(v) for k, v in parameters.fixed.items()} for parameters in declared]
    for name, block in declared[0].blocks.items():
        zero = np.zeros(block.places.shape)
        numbers = [
            one.blocks[name].numbers(p, symbolic()) for one, p in zip(declared, each, strict=True)
        ]
        variable = getattr(pm, block.family)(
            name,
            **{key: _by_region([part[key] + zero for part in numbers]) for key in numbers[0]},
            dims=_labelled(block.dims, declared),
        )
        for at, p in enumerate(each):
            p[name] = variable[at : at + 1] if len(each) > 1 else variable
    return each


def graph_of(joints: Sequence[Joint[Any]]) -> Any:
    """One model of all regions, whose observed variable is `counts`."""
    xp = symbolic()
    declared = [joint.parameters for joint in joints]
    noise = joints[0].reporting.noise
    with pm.Model() as graph:
        arguments, derived, possible = [], [], []
        for joint, p in zip(joints, variables(declared), strict=True):
            arguments.append(
                noise.arguments(joint.means(p, xp), joint.reporting.periods, joint.noise(p, xp))
            )
            derived.append(joint.derived(p, xp))
            possible.append(joint.possible(p, xp))
        for name, (dims, _) in derived[0].items():
            values = _by_region([part[name][1] for part in derived])
            pm.Deterministic(name, values, dims=_labelled(dims, declared))
        if possible[0] is not None:
            pm.Potential("constraint", pt.switch(pt.all(possible), 0.0, -np.inf))
        getattr(pm, noise.distribution)(
            "counts",
            **{key: _by_region([part[key] for part in arguments]) for key in arguments[0]},
            observed=np.concatenate([joint.reporting.figures for joint in joints]),
        )
    return graph
