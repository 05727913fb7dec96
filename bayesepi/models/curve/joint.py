"""A curve joined to counts.

The drift is the slow discrepancy between a curve and the counts: a random walk in the log of their
ratio, which is straight between knots over the data. `drift_sd` is its standard deviation a week.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core.effects import walks
from bayesepi.core.process_joint import ProcessJoint
from bayesepi.counts.series import Series
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import STANDARD_NORMAL, Parameters, Values

if TYPE_CHECKING:
    from bayesepi.models.curve.model import Curve

_DRIFT_STEPS = 6


def drift_basis(series: Series) -> tuple[Array, Array]:
    """Matrices from standard normal steps to the knots, at `drift_sd` 1, and from those to days."""
    first = series.first_case_day
    length = max(int(series.end[-1]) - first, 1) / _DRIFT_STEPS
    to_knots = walks.accumulation(_DRIFT_STEPS + 1)[1:]
    to_days = walks.interpolation(first + length * np.arange(_DRIFT_STEPS + 1), series.last_day + 1)
    # Centring on the counts leaves the overall level to `size`, and the drift only its wiggles.
    weights = np.bincount(series.end, series.completed + 1e-9, minlength=series.last_day + 1)
    centre = np.average(to_knots @ to_days, axis=1, weights=weights)
    return (to_knots - centre[:, None]) * np.sqrt(length / 7), to_days


def drift_path(series: Series, steps: Array, sd: Array, days: int, moves: Array | None) -> Array:
    """The walk over (day, draw) for `days` days. Past the last report it stays, or takes `moves`.

    Those are standard Normal, over (day, draw).
    """
    known = int(series.end[-1]) + 1
    past = np.matmul(*drift_basis(series)).T[:known] @ steps.T
    ahead = max(days - known, 0)
    walk = np.zeros((ahead, sd.size))
    if moves is not None:
        walk = walks.at_knots(moves[:ahead].T).T / np.sqrt(7)
    return np.asarray(sd * np.concatenate([past, past[-1] + walk])[:days])


def by_region(values: Tensor, matrices: Array, xp: Algebra) -> Tensor:
    """Each region's row of `values` times its own matrix."""
    rows = [values[..., at : at + 1, :] @ matrix for at, matrix in enumerate(matrices)]
    return xp.concatenate(rows, axis=-2)


def first_level(curve: Curve, series: Series) -> tuple[float, float]:
    """The day of the curve's total before the first window, and 1 if the reports include it."""
    day = -1 if series.baseline_day is None else series.baseline_day
    return float(day), float(not curve.starts_from_zero(series))


class CurveJoint(ProcessJoint):
    """Adds the drift, and the level that running totals start from."""

    model: Curve

    def declare(self, parameters: Parameters) -> None:
        super().declare(parameters)
        if self.model.drift:
            parameters.coords["step"] = range(_DRIFT_STEPS)
            parameters.add("drift_steps", STANDARD_NORMAL, ("region", "step"))

    @cached_property
    def drift_basis(self) -> tuple[Array, Array]:
        """Those two matrices, for each region and the process's days."""
        to_knots, to_days = zip(*(drift_basis(row.series) for row in self.rows), strict=True)
        return np.array(to_knots), np.array(to_days)[..., np.maximum(self.day, 0).astype(int)]

    def bare(self, p: Values, xp: Algebra) -> Tensor:
        """The curve's events, without drift."""
        return self.formula(self.day, self.by_day(p), xp)

    def drift(self, p: Values, xp: Algebra) -> Tensor:
        """What the drift multiplies them by."""
        steps = p["drift_sd"][..., None] * p["drift_steps"]
        to_knots, to_days = self.drift_basis
        return xp.exp(by_region(by_region(steps, to_knots, xp), to_days, xp))

    def events(self, p: Values, xp: Algebra) -> Tensor:
        return self.bare(p, xp) * self.drift(p, xp) if self.model.drift else self.bare(p, xp)

    def levels(self, p: Values, xp: Algebra) -> Tensor:
        day, included = np.transpose([first_level(self.model, row.series) for row in self.rows])
        return included * self.model.value(day, p, xp)
