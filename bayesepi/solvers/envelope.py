"""A map from standard Normal z to a Gaussian whose precision has an envelope (skyline) form.

Each row of the precision P = H + diag(d) is zero before some column, as in a block-arrow matrix,
and its Cholesky factor L then has the same envelope. The kernel takes z, d and b, end to end, and
returns

    x = P⁻¹ b + L⁻ᵀ z,  which is Normal(P⁻¹ b, P⁻¹),

followed by the map's log Jacobian determinant, −Σ log L[i, i].
"""

from functools import cache
from pathlib import Path

import numpy as np

from bayesepi.arrays import Array


@cache
def source() -> str:
    """Return the source of the kernel, which Numba compiles and caches where it can write."""
    return Path(__file__).with_name("envelope_kernel.py").read_text(encoding="utf-8")


def packed(information: Array) -> Array:
    """Pack H as one vector: each row's first non-zero column, then each row to the diagonal."""
    firsts = ((information != 0) | np.eye(len(information), dtype=bool)).argmax(axis=1)
    rows = [
        row[first : at + 1] for at, (row, first) in enumerate(zip(information, firsts, strict=True))
    ]
    return np.concatenate([firsts, *rows])
