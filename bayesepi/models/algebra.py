"""The functions that model mathematics is written in, for NumPy and for PyTensor alike."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesepi.arrays import Tensor


@dataclass(frozen=True)
class Algebra:
    """Elementwise functions of one array library."""

    exp: Callable[..., Tensor]
    log: Callable[..., Tensor]
    tanh: Callable[..., Tensor]
    expit: Callable[..., Tensor]
    softplus: Callable[..., Tensor]
    minimum: Callable[..., Tensor]
    maximum: Callable[..., Tensor]


def _softplus(x: Any) -> Any:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


NUMPY = Algebra(np.exp, np.log, np.tanh, special.expit, _softplus, np.minimum, np.maximum)


def symbolic() -> Algebra:
    """PyTensor's functions, imported only when a graph is built."""
    import pytensor.tensor as pt

    return Algebra(pt.exp, pt.log, pt.tanh, pt.sigmoid, pt.softplus, pt.minimum, pt.maximum)
