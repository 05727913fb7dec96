"""The simulator that approximate Bayesian computation (ABC) fits, and its summary statistics.

Reports are reduced to `Features`, and those to a few linear combinations, the `Summaries`.
"""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts.series import Series
from bayesepi.errors import InputError
from bayesepi.probability.priors import Prior

# Daily reports are summed in whole weeks if they cover at least this many.
_FEWEST_BLOCKS = 5
_MOST_BLOCKS = 26
# The variance of a block's log is taken to be at least this share of a Poisson count's.
_LEAST_NOISE = 0.25


class Target(Protocol):
    """One region's simulator. The reports of all its signals lie in one row."""

    title: str
    # The priors of the parameters that are not fixed.
    free: dict[str, Prior]
    series: dict[str, Series]
    # Where each signal's reports lie in the row.
    spans: dict[str, slice]
    observed: Array
    # The user's own function of the reports, and tolerance, if there are any.
    summaries: Any
    tolerance: float | None
    # Whether batches of runs should be spread over threads.
    threaded: bool

    def reports(self, values: Array, seeds: Array, rng: np.random.Generator) -> Array:
        """Noisy reports over (run, report), from parameters over (run, parameter)."""


def new_seeds(count: int, rng: np.random.Generator) -> Array:
    """A seed for each run, small enough to be exact as a float."""
    return rng.integers(2**48, size=count)


def _block_starts(reports: int, period: int) -> Array:
    """Index of the first report of each block, for reports that are `period` days apart.

    Blocks end on the last report, and are whole weeks where there are enough of those.
    """
    unit = 1
    if period == 1:
        unit = 7 if reports >= 7 * _FEWEST_BLOCKS else max(reports // 10, 1)
    length = unit * math.ceil(reports / (unit * _MOST_BLOCKS))
    return np.unique(np.r_[0, np.arange(reports - length, 0, -length)]).astype(int)


class Features:
    """Statistics of each signal's reports: their level in each block, and their roughness.

    The level is arcsinh(block sum), which is like a log but defined at zero. The roughness is log(1
    + Σ |second difference of √(count per period)|). A model's own `summaries` replace both.
    """

    def __init__(self, target: Target) -> None:
        self.target, self.custom = target, target.summaries
        if isinstance(self.custom, str):
            raise InputError(
                f"A saved model keeps only the name of its summaries, {self.custom}. Give the "
                "function again, or summaries=None."
            )
        reported = {name: series for name, series in target.series.items() if series.count.size}
        self.blocks = {k: _block_starts(v.count.size, v.period) for k, v in reported.items()}
        # Zero tells `_of_custom` that the size is not yet known.
        self.size = 0
        self.size = self(target.observed[None]).size

    def __call__(self, reports: Array) -> Array:
        """Compute the features: (run, report) to (run, feature)."""
        if self.custom is not None:
            return np.array([self._of_custom(row) for row in reports])
        features = []
        for name, starts in self.blocks.items():
            counts = reports[:, self.target.spans[name]]
            features.append(np.arcsinh(np.add.reduceat(counts, starts, axis=1)))
            sqrt_rates = np.sqrt(np.abs(counts) / self.target.series[name].periods)
            roughness = np.abs(np.diff(sqrt_rates, 2, axis=1)).sum(axis=1, keepdims=True)
            features.append(np.log1p(roughness))
        return np.hstack(features)

    def _of_custom(self, row: Array) -> Array:
        """Apply the user's summary function to one run's reports, and check its result."""
        reports = {name: row[span].copy() for name, span in self.target.spans.items()}
        try:
            values = np.asarray(self.custom(reports), dtype=float).ravel()
        except Exception as error:
            fault = f"raised {type(error).__name__}: {error}"
            raise InputError(f"The summaries {fault}, given {reports}.") from error
        if not values.size or not np.isfinite(values).all() or self.size not in (0, values.size):
            raise InputError(
                f"The summaries gave {values}, given {reports}. They must always be the same "
                "number of finite values."
            )
        return values

    def least_variance(self) -> Array:
        """A floor for each feature's noise variance, so that a constant one cannot dominate."""
        if self.custom is not None:
            observed = np.abs(self(self.target.observed[None])[0])
            return np.asarray((1e-3 * np.where(observed > 0, observed, 1)) ** 2)
        counts = {name: self.target.series[name].count for name in self.blocks}
        sums = [np.r_[np.add.reduceat(v, self.blocks[k]), v.sum()] for k, v in counts.items()]
        return np.asarray(_LEAST_NOISE / (1 + np.concatenate(sums)))


@dataclass(frozen=True, eq=False)
class Summaries:
    """Weighted sums of the features. `weights` is over (feature, summary)."""

    features: Features
    weights: Array

    @classmethod
    def plain(cls, target: Target) -> "Summaries":
        """Return summaries that are the features themselves."""
        features = Features(target)
        return cls(features, np.eye(features.size))

    def __call__(self, reports: Array) -> Array:
        """Compute the summaries: (run, report) to (run, summary)."""
        return np.asarray(self.features(reports) @ self.weights)
