"""Forecasts, and the final size, peak and key dates, from a curve's posterior draws.

The drift is a random walk in the log of the ratio of counts to curve. A `Future` holds the seed
from which its steps after the last report are drawn.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core import milestones
from bayesepi.core.predictor import Future
from bayesepi.core.process_joint import ProcessPredictor
from bayesepi.core.quantities import Draws
from bayesepi.models.curve.floor import SHARE_FLOOR
from bayesepi.models.curve.joint import drift_path, first_level
from bayesepi.models.curve.paths import key_dates
from bayesepi.probability.algebra import NUMPY
from bayesepi.seeds import stream

if TYPE_CHECKING:
    from bayesepi.models.curve.model import Curve

# Key quantities are read off a grid of days for so many draws at a time.
_DRAWS_AT_ONCE = 125
# A grid that runs far past its wave is shortened up to so many times,
_SHORTENINGS = 6
# each time to this fraction of its days after the peak.
_SHORTENING_FACTOR = 0.8


class CurvePredictor(ProcessPredictor):
    """Evaluates a curve at each draw. A curve describes one signal, and each region apart."""

    model: Curve

    def _future_steps(self, region: str, days: int, future: Future | None) -> Array | None:
        """Draw the drift's standard Normal steps from the last report up to day `days`.

        The shape is (day, draw). The result is None without drift or without a `future`.
        """
        if not (self.model.drift and future):
            return None
        ahead = max(days - self.series(region, self.signal).last_report - 1, 0)
        rng = stream(future.seed, "drift", region)
        return rng.standard_normal((ahead, len(self.values(region)["size"])), dtype=np.float32)

    def _drift(self, region: str, values: Draws, days: int, moves: Array | None) -> Array:
        """The factor exp(drift) on the events, with shape (draw, day), or 1 without drift."""
        if not self.model.drift:
            return np.ones(1)
        series = self.series(region, self.signal)
        path = drift_path(series, values["drift_steps"], values["drift_sd"], days, moves)
        path = np.pad(path, ((-self.model.first_day, 0), (0, 0)), "edge")
        return np.asarray(np.exp(path).T)

    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        values = self.values(region)
        drift = self._drift(region, values, days, self._future_steps(region, days, future))
        return self.run(region, values, days, drift)

    def level(self, region: str, signal: str) -> Array:
        """The expected running total before the first new count. Shape (draw,)."""
        day, included = first_level(self.model, self.series(region, signal))
        return np.asarray(included * self.model.value(day, self.values(region)))

    def key_quantities(self, region: str, future: Future | None) -> dict[str, Array]:
        """The final size, the peak's day and height, and the other key dates. Each is by draw.

        Each draw's curve is evaluated on a grid of days that reaches past the end of its wave.
        """
        values = self.values(region)
        last_day = self.series(region, self.signal).last_day
        # The Poisson curve's width follows from its peak day.
        width = values["width"] if "width" in values else np.sqrt(2 * np.pi * values["peak"]) + 1
        # Far enough for the slowest tail, Gompertz's, to fall well below the ending threshold.
        efolds = np.log1p(values["size"] / self.model.end_threshold) + 3
        days_after_peak = width * efolds / np.e
        # Most curves are down to their floor long before that.
        for _ in range(_SHORTENINGS):
            share = self.model.daily_share(
                values["peak"] + _SHORTENING_FACTOR * days_after_peak, values
            )
            days_after_peak = np.where(
                share < 100 * SHARE_FLOOR, _SHORTENING_FACTOR * days_after_peak, days_after_peak
            )
        end = np.maximum(values["peak"] + days_after_peak, last_day)
        grid_days = np.minimum(
            end + 14 - self.model.first_day, last_day + milestones.LOOK_AHEAD_DAYS
        )
        key: dict[str, Array] = {}
        moves = self._future_steps(region, int(grid_days.max()), future)
        # In order of reach, so that a few long waves do not lengthen the grid for all.
        for block in np.array_split(
            np.argsort(grid_days), math.ceil(grid_days.size / _DRAWS_AT_ONCE)
        ):
            block_values = {name: draws[block] for name, draws in values.items()}
            days = int(grid_days[block].max())
            drift = self._drift(
                region, block_values, days, None if moves is None else moves[:days, block]
            )
            for name, quantity in self._read_off(region, block_values, days, drift, future).items():
                key.setdefault(name, np.empty(grid_days.size))[block] = quantity
        size = self.final_size(region, key.pop("rest"), key.pop("squares"), future)
        return {"final_size": size, **key}

    def _read_off(
        self, region: str, values: Draws, days: int, drift: Array, future: Future | None
    ) -> dict[str, Array]:
        """The key dates of some draws, and the sums of their expected counts still to come.

        Those sums are `rest` and `squares`, from which `final_size` draws the counts.
        """
        curve = self.model
        bare = self.run(region, values, days)
        daily = self.run(region, values, days, drift) if curve.reporting_delay else bare * drift.T
        return self.unreported(region, daily, future) | key_dates(curve, values, bare, daily, NUMPY)
