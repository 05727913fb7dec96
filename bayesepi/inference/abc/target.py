"""What ABC needs to know of a simulator and its counts."""

from typing import Any, Protocol

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts.series import Series
from bayesepi.probability.priors import Prior


class Target(Protocol):
    """One region's simulator. The reports of all its signals lie in one row."""

    title: str
    free: dict[str, Prior]
    series: dict[str, Series]
    # Where each signal's reports lie in the row.
    spans: dict[str, slice]
    observed: Array
    # The user's own function of the reports, and tolerance, if there are any.
    summaries: Any
    tolerance: float | None
    threaded: bool

    def reports(self, values: Array, seeds: Array, rng: np.random.Generator) -> Array:
        """Noisy reports over (run, report), from parameters over (run, parameter)."""


def new_seeds(count: int, rng: np.random.Generator) -> Array:
    """A seed for each run, small enough to be exact as a float."""
    return rng.integers(2**48, size=count)
