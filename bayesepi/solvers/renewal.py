"""The renewal equation: each day's infections are R times a weighted sum of the earlier ones.

Its input is the log of the daily infections before day 0, followed by each day's log R.
"""

from functools import cache
from pathlib import Path
from typing import Any

from bayesepi.arrays import Tensor


@cache
def source() -> str:
    """The code of `forward` and `backward`, which Numba caches where it can write."""
    return Path(__file__).with_name("renewal_kernel.py").read_text(encoding="utf-8")


def infections(values: Tensor, generation: Tensor, xp: Any) -> Tensor:
    """Each day's infections. `generation` has the chances of 0, 1, 2… days."""
    return xp.kernel(source(), values, generation, 1)
