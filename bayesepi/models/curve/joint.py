"""A curve's joint distribution of parameters and counts, with any drift.

The drift is the slow discrepancy between a curve and the counts: a random walk in the log of their
ratio, which is linear between knots over the data. `drift_sd` is its standard deviation a week.

    events[t] = curve[t] × exp(drift[t])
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

# The drift's steps, which are evenly spaced from the first count to the last report.
_DRIFT_STEPS = 6


def drift_basis(series: Series) -> tuple[Array, Array]:
    """The two matrices of the drift: drift = `drift_sd` × steps @ to_knots @ to_days.

    The steps are standard Normal. `to_knots` has shape (step, knot), and `to_days` (knot, day)
    interpolates linearly. The drift is centred, so that its mean weighted by the counts is zero.
    """
    first = series.first_case_day
    days_per_step = max(int(series.end[-1]) - first, 1) / _DRIFT_STEPS
    to_knots = walks.accumulation(_DRIFT_STEPS + 1)[1:]
    to_days = walks.interpolation(
        first + days_per_step * np.arange(_DRIFT_STEPS + 1), series.last_day + 1
    )
    # Centring on the counts leaves the overall level to `size`, and the drift only its wiggles.
    weights = np.bincount(series.end, series.completed + 1e-9, minlength=series.last_day + 1)
    centre = np.average(to_knots @ to_days, axis=1, weights=weights)
    return (to_knots - centre[:, None]) * np.sqrt(days_per_step / 7), to_days


def drift_path(series: Series, steps: Array, sd: Array, days: int, moves: Array | None) -> Array:
    """The drift on the log scale, for `days` days from day 0. Shape (day, draw).

    `steps` has shape (draw, step), and `sd` (draw,). After the last report the drift takes the
    daily standard Normal steps `moves`, with shape (day, draw), or stays level if they are None.
    """
    reported_days = int(series.end[-1]) + 1
    past = np.matmul(*drift_basis(series)).T[:reported_days] @ steps.T
    ahead = max(days - reported_days, 0)
    walk = np.zeros((ahead, sd.size))
    if moves is not None:
        walk = walks.at_knots(moves[:ahead].T).T / np.sqrt(7)
    return np.asarray(sd * np.concatenate([past, past[-1] + walk])[:days])


def by_region(values: Tensor, matrices: Array, xp: Algebra) -> Tensor:
    """Multiply each region's row of `values` by that region's matrix.

    The shapes are (…, region, m) and (region, m, n), and the result's is (…, region, n).
    """
    rows = [values[..., at : at + 1, :] @ matrix for at, matrix in enumerate(matrices)]
    return xp.concatenate(rows, axis=-2)


def first_level(curve: Curve, series: Series) -> tuple[float, float]:
    """The day before the first new count, and whether the totals include the curve's level on it.

    The second is 1.0 or 0.0, so that it can multiply that level.
    """
    day = -1 if series.baseline_day is None else series.baseline_day
    return float(day), float(not curve.starts_from_zero(series))


class CurveJoint(ProcessJoint):
    """A curve's priors and expected events, with its drift and the level that totals start from."""

    model: Curve

    def declare(self, parameters: Parameters) -> None:
        """Add the curve's common parameters, and the standard Normal steps of any drift."""
        super().declare(parameters)
        if self.model.drift:
            parameters.coords["step"] = range(_DRIFT_STEPS)
            parameters.add("drift_steps", STANDARD_NORMAL, ("region", "step"))

    @cached_property
    def drift_basis(self) -> tuple[Array, Array]:
        """The drift's matrices for all regions: (region, step, knot) and (region, knot, day).

        Days before day 0, which a reporting delay adds, have the drift of day 0.
        """
        to_knots, to_days = zip(*(drift_basis(row.series) for row in self.rows), strict=True)
        return np.array(to_knots), np.array(to_days)[..., np.maximum(self.day, 0).astype(int)]

    def bare(self, p: Values, xp: Algebra) -> Tensor:
        """The curve's expected events, without drift. Shape (…, region, day)."""
        return self.formula(self.day, self.by_day(p), xp)

    def drift(self, p: Values, xp: Algebra) -> Tensor:
        """The factor exp(drift) on the curve's events. Shape (…, region, day)."""
        steps = p["drift_sd"][..., None] * p["drift_steps"]
        to_knots, to_days = self.drift_basis
        return xp.exp(by_region(by_region(steps, to_knots, xp), to_days, xp))

    def events(self, p: Values, xp: Algebra) -> Tensor:
        return self.bare(p, xp) * self.drift(p, xp) if self.model.drift else self.bare(p, xp)

    def levels(self, p: Values, xp: Algebra) -> Tensor:
        """The expected running total before the first new count. Shape (…, region)."""
        day, included = np.transpose([first_level(self.model, row.series) for row in self.rows])
        return included * self.model.value(day, p, xp)
