"""A Gaussian with an envelope precision, as a map from standard Normal numbers.

Each row of the precision P = H + diag(d) is zero before some column, as in an arrow of blocks, and
its Cholesky factor L then has the same envelope. `forward` takes z, d and b, end to end, and gives
P⁻¹ b + L⁻ᵀ z, followed by the map's log Jacobian.
"""

from functools import cache
from pathlib import Path

import numpy as np

from bayesepi.arrays import Array


@cache
def source() -> str:
    """The code of `forward` and `backward`, which Numba caches where it can write."""
    return Path(__file__).with_name("envelope_kernel.py").read_text(encoding="utf-8")


def packed(information: Array) -> Array:
    """H as one vector: each row's first column, and then each row from there to the diagonal."""
    firsts = ((information != 0) | np.eye(len(information), dtype=bool)).argmax(axis=1)
    rows = [
        row[first : at + 1] for at, (row, first) in enumerate(zip(information, firsts, strict=True))
    ]
    return np.concatenate([firsts, *rows])
