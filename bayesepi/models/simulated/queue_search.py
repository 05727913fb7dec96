"""MLSim's runner, which can also do a whole RACOS search without returning to Python.

Numba's cache of this file holds the code of `queues` and `racos_steps` too, and does not notice an
edit to them. Touch this file after one.
"""

from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from bayesepi.arrays import Array
from bayesepi.inference import racos_steps
from bayesepi.models.simulated import queues
from bayesepi.models.simulated.estimation import Scoring


@dataclass(frozen=True)
class QueueRunner:
    """A `Runner` of MLSim. `inputs` are the arguments of `queues.run` after the parameters."""

    inputs: tuple[Any, ...]

    def __call__(self, parameters: Array, seeds: Array) -> Array:
        return np.asarray(queues.run(parameters, *self.inputs)[0])

    def search(self, scoring: Scoring, box: Array, budget: int, seed: int) -> Array:
        """Return the best point that RACOS finds in the box, with its loss appended."""
        # A plain tuple, as Numba's cache would otherwise depend on where the class is defined.
        return np.asarray(_search(self.inputs, tuple(scoring), box, budget, seed))


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def _loss(inputs: tuple[Any, ...], scoring: tuple[Array, ...], point: Array) -> float:
    """Return √(Σ weight × (expected − observed)²) at a point, or infinity if it is not finite.

    `scoring` holds the fields of an `estimation.Scoring`.
    """
    row, columns, outputs, report_of_day, share, observed, weights = scoring
    for at, column in enumerate(columns):
        row[0, column] = point[at]
    totals = queues.run(row, *inputs)[0]
    # The last place takes the days that no report covers.
    sums, days = np.zeros(observed.size + 1), totals.shape[2] - 1
    for signal, output in enumerate(outputs):
        for day in range(days):
            new = totals[0, output, day + 1] - totals[0, output, day]
            sums[report_of_day[signal * days + day]] += new
    for report in range(observed.size):
        sums[report] = (sums[report] * share[report] - observed[report]) ** 2
    # BLAS sums in NumPy's order. Near an optimum, the last bit decides which point is kept.
    loss = np.sqrt(np.dot(sums[:-1], weights))
    return float(loss) if np.isfinite(loss) else np.inf


@numba.njit(cache=True, nogil=True)  # type: ignore[untyped-decorator]
def _search(
    inputs: tuple[Any, ...], scoring: tuple[Array, ...], box: Array, budget: int, seed: int
) -> Any:
    """Run RACOS for `budget` evaluations of the loss, and return the best point and its loss.

    Each row of `table` is a point followed by its loss, and the best row is kept first.
    """
    table, positives = racos_steps.begin(box, budget, seed)
    for row in table:
        row[-1] = _loss(inputs, scoring, row)
    racos_steps.rank(table)
    candidate, runs, failures = np.empty(len(box) + 1), len(table), 0
    while runs < budget and failures < racos_steps.MOST_FAILURES:
        if racos_steps.propose(box, table, positives, candidate):
            candidate[-1] = _loss(inputs, scoring, candidate)
            racos_steps.record(table, positives, candidate)
            runs += 1
        else:
            failures += 1
    return table[0]
