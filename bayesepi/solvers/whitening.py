"""A map from standard Normal z to a Gaussian whose prior precisions D vary.

The Gaussian is that of a step d, with

    log p(d) = −½ dᵀ H d + r · d − ½ Σ D[k] (v[k] + t[k] · d)²

so its precision is P = H + Σ D[k] t[k] t[k]ᵀ = L Lᵀ, and its mean P⁻¹ (r − Σ D[k] v[k] t[k]). The
kernel takes z and D, end to end, and returns d = mean + L⁻ᵀ z, followed by the map's log Jacobian
determinant. A sampler that moves in z then meets the same shape however hard the priors shrink.
"""

from functools import cache
from pathlib import Path

import numpy as np

from bayesepi.arrays import Array


@cache
def source() -> str:
    """Return the source of the kernel, which Numba compiles and caches where it can write."""
    return Path(__file__).with_name("whitening_kernel.py").read_text(encoding="utf-8")


def packed(information: Array, pull: Array, rows: Array, offsets: Array) -> Array:
    """Pack the kernel's constants H, r, t over (prior, entry) and v, in that order, as a vector."""
    sizes = [pull.size, offsets.size]
    return np.concatenate([sizes, information.ravel(), pull, rows.ravel(), offsets])
