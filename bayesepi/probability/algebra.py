"""The functions that model mathematics is written in, for NumPy and for PyTensor alike.

Written once in these, an equation serves the sampler, the PyMC model and the forecasts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesepi.arrays import Array, Tensor
from bayesepi.solvers.cache import run_kernel


@dataclass(frozen=True)
class Algebra:
    """The functions of one array library. NumPy's arrays may have leading axes of draws.

    Attributes
    ----------
    exp, log, sqrt, sin, cos, tanh, expit, log_gamma, softplus, minimum, maximum, concatenate
        As in NumPy and SciPy.
    sum_by
        `sum_by(values, groups, size)`: the last axis's sums by groups 0 to size − 1. A group's
        entries lie next to each other. Group `size` is dropped.
    kernel
        `kernel(source, values, constants, rank)`: a compiled solver's output. Both it and
        `values` have `rank` axes.
    """

    exp: Callable[..., Tensor]
    log: Callable[..., Tensor]
    sqrt: Callable[..., Tensor]
    sin: Callable[..., Tensor]
    cos: Callable[..., Tensor]
    tanh: Callable[..., Tensor]
    expit: Callable[..., Tensor]
    log_gamma: Callable[..., Tensor]
    softplus: Callable[..., Tensor]
    minimum: Callable[..., Tensor]
    maximum: Callable[..., Tensor]
    concatenate: Callable[..., Tensor]
    sum_by: Callable[..., Tensor]
    kernel: Callable[..., Tensor]


def _sum_by(values: Array, groups: Array, size: int) -> Array:
    shape = values.shape[:-1]
    # A search makes one run at a time, and this is several times quicker for it.
    if values.size == groups.size:
        return np.bincount(groups, values.ravel(), size + 1)[:size].reshape(*shape, size)
    firsts = np.flatnonzero(np.concatenate([[True], groups[1:] != groups[:-1]]))
    sums = np.zeros((*shape, size + 1))
    sums[..., groups[firsts]] = np.add.reduceat(values, firsts, axis=-1)
    return sums[..., :size]


NUMPY = Algebra(
    *(np.exp, np.log, np.sqrt, np.sin, np.cos, np.tanh, special.expit, special.gammaln),
    softplus=lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    minimum=np.minimum,
    maximum=np.maximum,
    concatenate=np.concatenate,
    sum_by=_sum_by,
    kernel=run_kernel,
)


def symbolic() -> Algebra:
    """PyTensor's functions, imported only when a graph is built."""
    import pytensor.tensor as pt

    from bayesepi.solvers.op import Kernel

    def sum_by(values: Tensor, groups: Array, size: int) -> Tensor:
        return pt.zeros((size + 1, *tuple(values.shape)[:-1]))[groups].inc(values.T)[:-1].T

    return Algebra(
        *(pt.exp, pt.log, pt.sqrt, pt.sin, pt.cos, pt.tanh, pt.sigmoid, pt.gammaln, pt.softplus),
        *(pt.minimum, pt.maximum, pt.concatenate, sum_by),
        kernel=lambda source, values, constants, rank: Kernel(source, rank)(values, constants)[0],
    )


def flattened(values: Tensor, axes: int = 2) -> Tensor:
    """With so many last axes as one."""
    return values.reshape((*tuple(values.shape)[:-axes], -1))


def joined(parts: Sequence[Tensor], xp: Algebra) -> Tensor:
    """End to end on the last axis, with the other axes broadcast."""
    zero = sum(0 * part[..., :1] for part in parts)
    return xp.concatenate([part + zero for part in parts], axis=-1) if len(parts) > 1 else parts[0]
