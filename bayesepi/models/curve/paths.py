"""A curve's daily path, its published parameters and its key dates, in NumPy or PyTensor.

The common parameters are `size`, `peak`, `width` and any `shape` or `offset`. The drift is a random
walk in the log of the ratio of counts to curve.
"""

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
# A day belongs to the wave while its share is so many times the floor.
_ABOVE_FLOOR = 1e4


def as_published(curve: Curve, series: Series, common: Values, xp: Algebra) -> dict[str, Tensor]:
    """The published parameters, from one region's common ones. Each is a vector, such as draws.

    New counts say nothing of an offset, so the curve is then made to meet the reported total. That
    total leaves out any missing days, whose counts therefore come off the curve's.
    """
    if "offset" in curve.free and "offset" not in common:
        last = series.totals()[0][-1]
        missing = np.flatnonzero(series.unreported(last))
        # The curve's total is C(last) − Σ (C(day) − C(day − 1)), over the missing days.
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
    """A wave's peak day and height, its first day of steep decline, and its end. Each by draw.

    `bare` and `daily` are the expected reports without and with drift, with shape (day, draw). With
    drift or a delay, the peak is the highest day of `daily`, unless that is its first or last.
    """
    day = milestones.day_numbers(daily)
    highest = daily.argmax(axis=0)
    peak = p["peak"]
    height = p["size"] * curve.daily_share(peak[None], p, xp)[0]
    if curve.drift or curve.reporting_delay:
        is_interior = (highest > 0) & (highest < len(day) - 1)
        peak = xp.where(is_interior, highest, peak)
        height = xp.where(is_interior, daily.max(axis=0), height)
    # The pace of decline is the bare curve's from the peak on: the floor is not the wave.
    declining = (bare > _ABOVE_FLOOR * SHARE_FLOOR * p["size"]) & (day + 1.0 > peak)
    return {
        "peak_date": peak,
        "peak_height": height,
        "deceleration_date": milestones.deceleration_day(xp.where(declining, bare, np.nan), xp),
        "end_date": milestones.ending_day(daily, curve.end_threshold, xp),
    }


class CurvePaths(ProcessPaths[CurveJoint]):
    """A curve's events, published parameters and key dates in the PyMC model.

    A drift goes on by daily steps after each region's last report. A curve with drift therefore has
    no key dates here.
    """

    def declare_future(self) -> None:
        """Add the drift's daily steps, from the earliest of the regions' last reports onwards."""
        if self.joint.model.drift:
            last_day = self.joint.rows[0].series.last_day + self.ahead
            earliest = min(self.joint.rows, key=lambda row: row.series.end[-1]).series
            days = np.arange(earliest.end[-1] + 1, last_day + 1)
            self.future.coords["future_day"] = pd.DatetimeIndex(earliest.dates(days))
            self.future.add(_FUTURE_STEPS, STANDARD_NORMAL, ("region", "future_day"))

    def _drift(self, p: Values, xp: Algebra) -> Tensor:
        """The factor exp(drift) on the fitted days and those ahead. Shape (region, day)."""
        joint = self.joint
        fitted = joint.drift(p, xp)[:, np.arange(self.days).clip(max=joint.days - 1)]
        if not self.ahead:
            return fitted
        future_days = len(self.future.coords["future_day"])
        day = joint.day[0] + np.arange(self.days - future_days, self.days)
        unreported = day > np.array([[row.series.end[-1]] for row in joint.rows])
        walk = walks.at_knots(p[_FUTURE_STEPS] * unreported.astype(float)) / np.sqrt(7)
        before = np.zeros((len(joint.rows), self.days - future_days))
        return fitted * xp.exp(p["drift_sd"][:, None] * xp.concatenate([before, walk], axis=1))

    def quantities(self, p: Values, xp: Algebra) -> dict[str, Tensor]:
        """Each region's published parameters and, without drift, its key dates. Shape (region,)."""
        curve = self.joint.model
        by_region = []
        common = {name: p[name] for name in curve.free if name in p}
        for at, row in enumerate(self.joint.rows):
            regional = {name: values[at : at + 1] for name, values in common.items()}
            by_region.append(as_published(curve, row.series, regional, xp))
        published = {
            name: xp.concatenate([one[name] for one in by_region]) for name in by_region[0]
        }
        if curve.drift:
            return published
        wave = self.whole_wave(p, xp)
        return published | key_dates(curve, common, wave, wave, xp)

    def run(self, p: Values, log_transmission: Tensor | None, xp: Algebra) -> Trajectory:
        """Return the curve's events, shape (region, day), times exp(drift) if it has a drift.

        The published parameters and any key dates come with them.

        Parameters
        ----------
        p
            The parameters by name, with the drift's future steps.
        log_transmission
            Unused, since a curve has no transmission.
        xp
            The array functions, which are NumPy's, PyTensor's or the sampler's.
        """
        bare = super().run(p, log_transmission, xp)
        if not self.joint.model.drift:
            return bare
        return bare._replace(events=bare.events * self._drift(p, xp))
