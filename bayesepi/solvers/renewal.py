"""The renewal equation: each day's infections are R times a weighted sum of the earlier ones.

    force[t] = Σ g[s] (I + imported)[t − s]
    I[t] = R[t] force[t], or with depletion S[t] (1 − exp(−R[t] force[t] / N))

The kernel's input is over (region, entry): the log of the daily infections before day 0, the
susceptible people S[0], the pmf g of 0, 1, 2… days, and each day's log R.
"""

from functools import cache
from pathlib import Path

import numpy as np

from bayesepi.arrays import Array


@cache
def source() -> str:
    """Return the source of the kernel, which Numba compiles and caches where it can write."""
    return Path(__file__).with_name("renewal_kernel.py").read_text(encoding="utf-8")


def packed(populations: Array, imported: Array, unseen: float, *, by_pmf: bool) -> Array:
    """Pack the kernel's constants into one vector. A population of 0 means no depletion.

    `imported` is over (region, day). `unseen` infections are added each day. `by_pmf` asks for the
    gradient by g too.
    """
    header = [imported.shape[1], unseen, by_pmf]
    return np.concatenate([header, populations, imported.ravel()])
