"""A Gaussian whose priors' precisions vary, as a map from standard normal numbers.

The log density of a step d is -d·H·d/2 + r·d - Σ D_k (v_k + t_k·d)²/2. `forward` takes z and the
precisions D, end to end, and gives the step with that z, followed by the map's log Jacobian. A
sampler that moves in z then meets the same shape however hard the priors shrink.
"""

from functools import cache
from pathlib import Path

import numpy as np

from bayesepi.arrays import Array


@cache
def source() -> str:
    """The code of `forward` and `backward`, which Numba caches where it can write."""
    return Path(__file__).with_name("whitening_kernel.py").read_text(encoding="utf-8")


def packed(information: Array, pull: Array, rows: Array, offsets: Array) -> Array:
    """H, r, the rows t and the offsets v as one vector."""
    sizes = [pull.size, offsets.size]
    return np.concatenate([sizes, information.ravel(), pull, rows.ravel(), offsets])
