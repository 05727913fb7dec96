"""A curve joined to counts, and the coordinates in which it is sampled.

The drift is the slow discrepancy between a curve and the counts: a random walk in the log of their
ratio, which is straight between knots over the data. `drift_sd` is its standard deviation a week.
"""

from functools import cached_property

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core.process_joint import PooledCoordinates, ProcessJoint
from bayesepi.core.reparameterisation import Point
from bayesepi.counts.series import Series
from bayesepi.models.curve.formula import CurveFormula
from bayesepi.probability.algebra import NUMPY, Algebra
from bayesepi.probability.parameters import STANDARD_NORMAL, Parameters, Values

_DRIFT_STEPS = 6


def drift_basis(series: Series) -> Array:
    """Rows that turn standard normal steps into the walk on each day, at `drift_sd` 1."""
    first = series.first_case_day
    length = max(int(series.end[-1]) - first, 1) / _DRIFT_STEPS
    days = np.arange(series.last_day + 1)
    ramps = np.clip((days - first) / length - np.arange(_DRIFT_STEPS)[:, None], 0, 1)
    # Centring on the counts leaves the overall level to `size`, and the drift only its wiggles.
    weights = np.bincount(series.end, series.count + 1e-9, minlength=days.size)
    ramps -= np.average(ramps, axis=1, weights=weights)[:, None]
    return np.asarray(ramps * np.sqrt(length / 7))


def drift_path(
    series: Series, steps: Array, sd: Array, days: int, rng: np.random.Generator | None
) -> Array:
    """The walk over (day, draw) for `days` days. Past the last report it needs `rng` to move."""
    known = int(series.end[-1]) + 1
    past = drift_basis(series).T[:known] @ steps.T
    shape = (max(days - known, 0), sd.size)
    moves = np.zeros(shape) if rng is None else rng.standard_normal(shape) / np.sqrt(7)
    return np.asarray(sd * np.concatenate([past, past[-1] + np.cumsum(moves, axis=0)])[:days])


def rough_wave(series: Series) -> dict[str, float]:
    """Size, peak and width from the moments of the counts: a place to start, not an estimate."""
    middle, weights = (series.start + series.end) / 2, series.count + 1e-9
    peak = float(np.average(middle, weights=weights))
    spread = float(np.sqrt(np.average((middle - peak) ** 2, weights=weights)))
    return {"size": max(float(series.count.sum()), 1), "peak": peak, "width": 2.5 * spread + 2}


def first_level(curve: CurveFormula, series: Series) -> tuple[float, float]:
    """The day of the curve's total before the first window, and 1 if the reports include it."""
    day = -1 if series.baseline_day is None else series.baseline_day
    return float(day), float(not curve.starts_from_zero(series))


class CurveJoint(ProcessJoint):
    """Adds the drift, and the level that running totals start from."""

    model: CurveFormula

    def declare(self, parameters: Parameters) -> None:
        super().declare(parameters)
        if self.model.drift:
            parameters.coords["step"] = range(_DRIFT_STEPS)
            parameters.add("drift_steps", STANDARD_NORMAL, ("region", "step"))

    @cached_property
    def _drift_basis(self) -> Array:
        days = np.maximum(self.day, 0).astype(int)
        return np.array([drift_basis(row.series)[:, days] for row in self.rows])

    def events(self, p: Values, xp: Algebra) -> Tensor:
        events = self.formula(self.day, self.by_day(p), xp)
        if not self.model.drift:
            return events
        steps = p["drift_sd"][..., None] * p["drift_steps"]
        return events * xp.exp((steps[..., None] * self._drift_basis).sum(axis=-2))

    def levels(self, p: Values, xp: Algebra) -> Tensor:
        day, included = np.transpose([first_level(self.model, row.series) for row in self.rows])
        return included * self.model.value(day, p, xp)


class CurveCoordinates(PooledCoordinates):
    """Before the peak, size, peak and width trade off along a curved ridge. Two changes undo it.

    The peak is sampled as its lead on the counts, in quarters of the width: a rising series fixes
    its growth rate, which a wider wave matches by peaking later. The size is sampled as the part
    of it that the reports cover, which is known well.
    """

    joint: CurveJoint

    def __init__(self, joint: CurveJoint) -> None:
        waves, blocks = [rough_wave(row.series) for row in joint.rows], joint.parameters.blocks
        super().__init__(joint, waves)
        families = {name: block.family for name, block in blocks.items() if not block.conditional}
        self.by_lead = families.get("peak") == "Normal" and "width" in joint.model.free
        self.by_seen = families.get("size") == "LogNormal"
        reports = [row.report_of_day(joint.days, totals=False) for row in joint.rows]
        self.covered = np.array(reports) >= 0
        self.middle = np.array([wave["peak"] for wave in waves])
        if self.by_lead:
            p = self.parameters.values(super().point(self.start, NUMPY).unbounded, NUMPY)
            self.start[blocks["peak"].places] = (p["peak"] - self.middle) / (p["width"] / 4)
        if self.by_seen:
            self.start[blocks["size"].places] = np.log([wave["size"] for wave in waves])

    def point(self, position: Tensor, xp: Algebra) -> Point:
        u, log_jacobian, _ = super().point(position, xp)
        p = self.parameters.values(u, xp)
        if self.by_lead:
            u["peak"] = p["peak"] = self.middle + p["width"] / 4 * u["peak"]
            log_jacobian = log_jacobian + xp.log(p["width"]).sum(axis=-1)
        if not self.by_seen:
            return Point(u, log_jacobian)
        shares, delay = self.joint.events(p | {"size": np.ones(1)}, xp), self.joint.reporting.delay
        seen = ((shares if delay is None else shares @ delay) * self.covered).sum(axis=-1)
        u["size"] = u["size"] - xp.log(seen)
        return Point(u, log_jacobian, xp.exp(u["size"])[..., None] * shares)
