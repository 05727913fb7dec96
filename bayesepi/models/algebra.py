"""The functions that model mathematics is written in, for NumPy and for PyTensor alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesepi.arrays import Tensor


@dataclass(frozen=True)
class Algebra:
    """The functions of one array library."""

    exp: Callable[..., Tensor]
    log: Callable[..., Tensor]
    tanh: Callable[..., Tensor]
    expit: Callable[..., Tensor]
    softplus: Callable[..., Tensor]
    minimum: Callable[..., Tensor]
    maximum: Callable[..., Tensor]
    concatenate: Callable[..., Tensor]


def _softplus(x: Any) -> Any:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


NUMPY = Algebra(
    np.exp, np.log, np.tanh, special.expit, _softplus, np.minimum, np.maximum, np.concatenate
)


def symbolic() -> Algebra:
    """PyTensor's functions, imported only when a graph is built."""
    import pytensor.tensor as pt

    return Algebra(
        pt.exp, pt.log, pt.tanh, pt.sigmoid, pt.softplus, pt.minimum, pt.maximum, pt.concatenate
    )


def log_gamma(x: Tensor, xp: Algebra) -> Tensor:
    """The log of the gamma function to 1e-10, by Stirling's series at x + 6.

    PyTensor's own has the digamma function as its gradient, which keeps a whole graph out of the
    disk cache, so that it compiles afresh in every process.
    """
    z = x + 6
    inverse = 1 / z**2
    series = (1 / 12 - inverse * (1 / 360 - inverse * (1 / 1260 - inverse / 1680))) / z
    outer = x * (x + 5)
    skipped = outer * (outer + 4) * (outer + 6)
    return (z - 0.5) * xp.log(z) - z + series - xp.log(skipped) + 0.5 * math.log(2 * math.pi)
