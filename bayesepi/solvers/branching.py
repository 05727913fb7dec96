"""The expected cases of a branching process, given how infectious its reported cases are.

    Λ[t] = introductions[t] + R[t] Σ g[s] Z[t − s]
    Z[u] = Y[u] + hidden[u] Λ[u]

Y[u] is the infectiousness of the cases reported for day u, in average cases, and hidden[u] the
share of that day's cases that is in no report. A report of several days cannot explain itself, so
while u and t lie in one report, Z[u] = Λ[u] + imported[u].

The kernel's input is over (region, entry): Y, R, introductions and hidden by day, then the pmf g.
"""

from functools import cache
from pathlib import Path

import numpy as np

from bayesepi.arrays import Array


@cache
def source() -> str:
    """Return the source of the kernel, which Numba compiles and caches where it can write."""
    return Path(__file__).with_name("branching_kernel.py").read_text(encoding="utf-8")


def packed(report_start: Array, imported: Array) -> Array:
    """Pack the kernel's constants into one vector. Both arguments are over (region, day).

    `report_start` is the first day of the report that holds each day.
    """
    by_region = np.stack([report_start, imported], axis=1)
    return np.concatenate([[imported.shape[1]], by_region.ravel()])
