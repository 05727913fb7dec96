"""Declared parameters as the random variables of a PyMC model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import logodds
from pymc.logprob.transforms import Transform

from bayesepi.arrays import Tensor
from bayesepi.probability.algebra import symbolic
from bayesepi.probability.parameters import Block, Parameters


def by_region(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate the values of several joint distributions along their first axis."""
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    return parts[0] if len(parts) == 1 else pt.concatenate(parts)


def labelled(dims: tuple[str, ...], declared: Sequence[Parameters]) -> tuple[str, ...] | None:
    """Add any missing coordinates of `dims` to the current PyMC model, and return the `dims`.

    A scalar, which has no dimensions, gives None.
    """
    graph = pm.modelcontext(None)
    for dim in dims:
        if dim not in graph.coords:
            sources = declared if dim == "region" else declared[:1]
            graph.add_coord(dim, [label for source in sources for label in source.coords[dim]])
    return dims or None


class _NonCentred(Transform):  # type: ignore[misc]
    """The non-centred transform (value − mu) / sigma, which removes a hierarchy's funnel.

    PyMC applies it after the default transform, so for a LogNormal variable `value` is the log.
    """

    name, ndim_supp = "deviate", 0

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        mu, sigma = self._numbers(inputs)
        return (value - mu) / sigma

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        mu, sigma = self._numbers(inputs)
        return mu + sigma * value

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.log(self._numbers(inputs)[1]) + pt.zeros_like(value)

    def _numbers(self, inputs: Sequence[Any]) -> list[Tensor]:
        """The Normal's mu and sigma, which are the last tensors among its inputs."""
        return [given for given in inputs if isinstance(given, pt.TensorVariable)][-2:]


def _transform(block: Block) -> dict[str, Any]:
    """Return the keyword arguments that set the transform under which PyMC samples a variable.

    A transform, unlike a separate deviate, leaves the variable its name and place in a posterior.
    """
    # PyMC gives this family no transform of its own.
    arguments = {"default_transform": logodds} if block.family == "LogitNormal" else {}
    return arguments | ({"transform": _NonCentred()} if block.non_centred else {})


def variables(declared: Sequence[Parameters]) -> list[dict[str, Tensor]]:
    """Add a PyMC variable for each unknown, and return each declaration's parameters by name.

    Several declarations must be alike, and of one region each. They share variables over `region`.
    """
    by_joint = [
        {k: pt.as_tensor(v) for k, v in parameters.fixed.items()} for parameters in declared
    ]
    for name, block in declared[0].blocks.items():
        zero = np.zeros(block.places.shape)
        numbers = [
            parameters.blocks[name].prior_parameters(p, symbolic())
            for parameters, p in zip(declared, by_joint, strict=True)
        ]
        variable = getattr(pm, block.family)(
            name,
            **_transform(block),
            **{key: by_region([part[key] + zero for part in numbers]) for key in numbers[0]},
            dims=labelled(block.dims, declared),
            # PyMC draws a variable from its prior if the coordinates behind its shape seem changed.
            shape=(len(declared), *zero.shape[1:]) if len(declared) > 1 else zero.shape,
        )
        for at, p in enumerate(by_joint):
            of_joint = variable[at : at + 1] if len(by_joint) > 1 else variable
            # PyTensor broadcasts only the axes that it knows beforehand to have length 1.
            p[name] = pt.specify_shape(of_joint, zero.shape)
    return by_joint
