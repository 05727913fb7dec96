"""A curve's days, its published parameters and its key dates, in NumPy or PyTensor."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesepi.arrays import Tensor
from bayesepi.core import delays, milestones
from bayesepi.core.effects import walks
from bayesepi.core.paths import Trajectory
from bayesepi.core.process_joint import ProcessPaths
from bayesepi.counts.series import Series
from bayesepi.models.curve.floor import SHARE_FLOOR
from bayesepi.models.curve.joint import CurveJoint
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import STANDARD_NORMAL, Values

if TYPE_CHECKING:
    from bayesepi.models.curve.model import Curve

_FUTURE_STEPS = "future_drift_steps"


def as_published(curve: Curve, series: Series, common: Values, xp: Algebra) -> dict[str, Tensor]:
    """The paper's parameters, from one region's common ones. All are over one axis.

    New counts say nothing of an offset, so the curve is then made to meet the reported total. That
    total leaves out any missing days, whose counts therefore come off the curve's.
    """
    if "offset" in curve.free and "offset" not in common:
        last = series.totals()[0][-1]
        missing = np.flatnonzero(series.unreported(last))
        days = np.r_[last, missing, missing - 1].astype(float)[:, None]
        signs = np.r_[1.0, -np.ones(missing.size), np.ones(missing.size)][:, None]
        totals = delays.delayed_formula(
            lambda day: curve.value(day, common, xp), days, curve.reporting_delay
        )
        common = {**common, "offset": series.total - (signs * totals).sum(axis=0)}
    return curve.published(common, xp)


def key_dates(
    curve: Curve, p: Values, bare: Tensor, daily: Tensor, xp: Algebra
) -> dict[str, Tensor]:
    """A wave's peak and dates, from its reports without and with drift, over (day, draw)."""
    day, highest = milestones.day_numbers(daily), daily.argmax(axis=0)
    peak = p["peak"]
    height = p["size"] * curve.daily_share(peak[None], p, xp)[0]
    if curve.drift or curve.reporting_delay:
        on_grid = (highest > 0) & (highest < len(day) - 1)
        peak = xp.where(on_grid, highest, peak)
        height = xp.where(on_grid, daily.max(axis=0), height)
    # The pace of decline is the bare curve's from the peak on: the floor is not the wave.
    declining = (bare > 1e4 * SHARE_FLOOR * p["size"]) & (day + 1.0 > peak)
    return {
        "peak_date": peak,
        "peak_height": height,
        "deceleration_date": milestones.deceleration_day(xp.where(declining, bare, np.nan), xp),
        "end_date": milestones.ending_day(daily, curve.end_threshold, xp),
    }


class CurvePaths(ProcessPaths[CurveJoint]):
    """A drift goes on by daily steps after each region's last report, so it has no key dates."""

    def declare_future(self) -> None:
        if self.joint.model.drift:
            last_day = self.joint.rows[0].series.last_day + self.ahead
            earliest = min(self.joint.rows, key=lambda row: row.series.end[-1]).series
            days = np.arange(earliest.end[-1] + 1, last_day + 1)
            self.future.coords["future_day"] = pd.DatetimeIndex(earliest.dates(days))
            self.future.add(_FUTURE_STEPS, STANDARD_NORMAL, ("region", "future_day"))

    def _drift(self, p: Values, xp: Algebra) -> Tensor:
        """What multiplies the curve, over (region, day)."""
        joint = self.joint
        fitted = joint.drift(p, xp)[:, np.arange(self.days).clip(max=joint.days - 1)]
        if not self.ahead:
            return fitted
        count = len(self.future.coords["future_day"])
        day = joint.day[0] + np.arange(self.days - count, self.days)
        unreported = day > np.array([[row.series.end[-1]] for row in joint.rows])
        walk = walks.at_knots(p[_FUTURE_STEPS] * unreported.astype(float)) / np.sqrt(7)
        before = np.zeros((len(joint.rows), self.days - count))
        return fitted * xp.exp(p["drift_sd"][:, None] * xp.concatenate([before, walk], axis=1))

    def quantities(self, p: Values, xp: Algebra) -> dict[str, Tensor]:
        curve, each = self.joint.model, []
        common = {name: p[name] for name in curve.free if name in p}
        for at, row in enumerate(self.joint.rows):
            own = {name: values[at : at + 1] for name, values in common.items()}
            each.append(as_published(curve, row.series, own, xp))
        published = {name: xp.concatenate([one[name] for one in each]) for name in each[0]}
        if curve.drift:
            return published
        wave = self.whole_wave(p, xp)
        return published | key_dates(curve, common, wave, wave, xp)

    def run(self, p: Values, log_transmission: Tensor | None, xp: Algebra) -> Trajectory:
        bare = super().run(p, log_transmission, xp)
        if not self.joint.model.drift:
            return bare
        return bare._replace(events=bare.events * self._drift(p, xp))
