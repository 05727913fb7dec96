"""The renewal equation: each day's infections are R times a weighted sum of the earlier ones.

Its input is the log of the daily infections before day 0, followed by each day's log R.
"""

from functools import cache
from pathlib import Path

import numpy as np

from bayesepi.arrays import Array
from bayesepi.solvers.cache import module_of
from bayesepi.solvers.solver import own_copy


@cache
def source() -> str:
    """The code of `forward` and `backward`, which Numba caches where it can write."""
    return Path(__file__).with_name("renewal_kernel.py").read_text(encoding="utf-8")


def infections(values: Array, generation: Array) -> Array:
    """`forward` over the last axis. `generation` has the chances of 0, 1, 2… days."""
    rows = own_copy(values.reshape(-1, values.shape[-1]))
    found = module_of(source()).many(rows, own_copy(generation))
    return np.reshape(found, (*values.shape[:-1], -1))
