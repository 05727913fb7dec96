"""The functions that model mathematics is written in, for NumPy and for PyTensor alike.

Written once in these, an equation serves the sampler, the PyMC model and the forecasts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, special

from bayesepi.arrays import Array, Tensor
from bayesepi.solvers.cache import run_kernel


@dataclass(frozen=True, kw_only=True)
class Algebra:
    """The functions of one array library. NumPy's arrays may have leading axes of draws.

    Attributes
    ----------
    exp, log, log1p, sqrt, sin, cos, tanh, expit, log_gamma, log_ndtr, softplus
        As in NumPy and SciPy.
    minimum, maximum, where, concatenate, stack
        As in NumPy.
    convolve
        `convolve(values, kernel)`: out[t] = Σ kernel[s] values[t − s], on the last axes. Before
        the first day, the values are as on it.
    sum_by
        `sum_by(values, groups, size)`: the last axis's sums by groups 0 to size − 1. A group's
        entries lie next to each other. Group `size` is dropped.
    kernel
        `kernel(source, values, constants, rank)`: a compiled solver's output. Both it and
        `values` have `rank` axes.
    """

    exp: Callable[..., Tensor]
    log: Callable[..., Tensor]
    log1p: Callable[..., Tensor]
    sqrt: Callable[..., Tensor]
    sin: Callable[..., Tensor]
    cos: Callable[..., Tensor]
    tanh: Callable[..., Tensor]
    expit: Callable[..., Tensor]
    log_gamma: Callable[..., Tensor]
    log_ndtr: Callable[..., Tensor]
    softplus: Callable[..., Tensor]
    minimum: Callable[..., Tensor]
    maximum: Callable[..., Tensor]
    where: Callable[..., Tensor]
    concatenate: Callable[..., Tensor]
    stack: Callable[..., Tensor]
    convolve: Callable[..., Tensor]
    sum_by: Callable[..., Tensor]
    kernel: Callable[..., Tensor]


def _sum_by(values: Array, groups: Array, size: int) -> Array:
    """Sum the last axis by group: (…, entry) to (…, size). See `Algebra.sum_by`."""
    shape = values.shape[:-1]
    # A search makes one run at a time, and this is several times quicker for it.
    if values.size == groups.size:
        return np.bincount(groups, values.ravel(), size + 1)[:size].reshape(*shape, size)
    firsts = np.flatnonzero(np.concatenate([[True], groups[1:] != groups[:-1]]))
    sums = np.zeros((*shape, size + 1))
    sums[..., groups[firsts]] = np.add.reduceat(values, firsts, axis=-1)
    return sums[..., :size]


def convolution_matrix(kernel: Array, days: int, *, steady_before: bool) -> Array:
    """Return M over (day in, day out), such that (values @ M)[t] = Σ kernel[s] values[t − s].

    Before the first day the values are zero, or with `steady_before` equal to that day's.
    """
    padded = np.r_[kernel, np.zeros(days)]
    matrix = np.triu(linalg.toeplitz(padded[:days]))
    if steady_before:
        matrix[0] = padded[::-1].cumsum()[::-1][:days]
    return np.asarray(matrix)


@lru_cache(maxsize=8)
def _cached_matrix(kernel: bytes, days: int) -> Array:
    """Cached `convolution_matrix` of a kernel, which is given as bytes so as to be hashable."""
    return convolution_matrix(np.frombuffer(kernel), days, steady_before=True)


def matmul(values: Tensor, matrix: Array) -> Tensor:
    """Return values @ matrix. NumPy's leading axes are merged first, which is far quicker."""
    if isinstance(values, np.ndarray) and values.ndim > 2:
        return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)
    return values @ matrix


def _convolve(values: Tensor, kernel: Array) -> Tensor:
    """Convolve values over (…, day) with a kernel over (…, lag). See `Algebra.convolve`."""
    if kernel.ndim == 1:
        return matmul(values, _cached_matrix(kernel.astype(float).tobytes(), values.shape[-1]))
    lags = kernel.shape[-1]
    padded = np.concatenate([values[..., :1].repeat(lags - 1, axis=-1), values], axis=-1)
    windows = sliding_window_view(padded, lags, axis=-1)
    return np.asarray(np.einsum("...ts,...s->...t", windows, kernel[..., ::-1].copy()))


NUMPY = Algebra(
    exp=np.exp,
    log=np.log,
    log1p=np.log1p,
    sqrt=np.sqrt,
    sin=np.sin,
    cos=np.cos,
    tanh=np.tanh,
    expit=special.expit,
    log_gamma=special.gammaln,
    log_ndtr=special.log_ndtr,
    softplus=lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    minimum=np.minimum,
    maximum=np.maximum,
    where=np.where,
    concatenate=np.concatenate,
    stack=np.stack,
    convolve=_convolve,
    sum_by=_sum_by,
    kernel=run_kernel,
)


def symbolic() -> Algebra:
    """Return the `Algebra` of PyTensor, which is imported only when a graph is built."""
    import pymc as pm
    import pytensor.tensor as pt

    from bayesepi.solvers.op import Kernel

    def sum_by(values: Tensor, groups: Array, size: int) -> Tensor:
        return pt.zeros((size + 1, *tuple(values.shape)[:-1]))[groups].inc(values.T)[:-1].T

    def convolve(values: Tensor, kernel: Tensor) -> Tensor:
        values, kernel = pt.as_tensor(values), pt.as_tensor(kernel)
        earlier = pt.arange(values.shape[-1])[:, None] - pt.arange(kernel.shape[-1])
        return (values[..., pt.maximum(earlier, 0)] * kernel[..., None, :]).sum(axis=-1)

    return Algebra(
        exp=pt.exp,
        log=pt.log,
        log1p=pt.log1p,
        sqrt=pt.sqrt,
        sin=pt.sin,
        cos=pt.cos,
        tanh=pt.tanh,
        expit=pt.sigmoid,
        log_gamma=pt.gammaln,
        log_ndtr=lambda x: pm.logcdf(pm.Normal.dist(), x),
        softplus=pt.softplus,
        minimum=pt.minimum,
        maximum=pt.maximum,
        where=pt.where,
        concatenate=pt.concatenate,
        stack=pt.stack,
        convolve=convolve,
        sum_by=sum_by,
        kernel=lambda source, values, constants, rank: Kernel(source, rank)(values, constants)[0],
    )


def flattened(values: Tensor, axes: int = 2) -> Tensor:
    """Merge the last `axes` axes of an array into one."""
    return values.reshape((*tuple(values.shape)[:-axes], -1))


def joined(parts: Sequence[Tensor], xp: Algebra) -> Tensor:
    """Concatenate arrays along the last axis, after broadcasting their other axes."""
    if xp is NUMPY:
        # Adding zeros would spread one part's infinity to the others as NaN.
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate([np.broadcast_to(v, (*shape, v.shape[-1])) for v in parts], axis=-1)
    parts = [part for part in parts if not isinstance(part, np.ndarray) or part.size]
    # Adding a zero of the common shape broadcasts a symbolic part.
    zero = sum(0 * part[..., :1] for part in parts)
    return xp.concatenate([part + zero for part in parts], axis=-1) if len(parts) > 1 else parts[0]
