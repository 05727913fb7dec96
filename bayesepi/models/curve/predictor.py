"""What a curve's draws imply: its drift, and its final size, peak and dates."""

from __future__ import annotations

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

_DRAWS_AT_ONCE, _SHORTENINGS, _SHORTER = 125, 6, 0.8


class CurvePredictor(ProcessPredictor):
    """A curve describes one signal, and each region apart."""

    model: Curve

    def _moves(self, region: str, days: int, future: Future | None) -> Array | None:
        """The drift's steps after the last report, over (day, draw), up to day `days`."""
        if not (self.model.drift and future):
            return None
        ahead = max(days - self.series(region, self.signal).last_report - 1, 0)
        rng = stream(future.seed, "drift", region)
        return rng.standard_normal((ahead, len(self.values(region)["size"])), dtype=np.float32)

    def _drift(self, region: str, values: Draws, days: int, moves: Array | None) -> Array:
        """What multiplies the events, over (draw, day)."""
        if not self.model.drift:
            return np.ones(1)
        series = self.series(region, self.signal)
        path = drift_path(series, values["drift_steps"], values["drift_sd"], days, moves)
        path = np.pad(path, ((-self.model.first_day, 0), (0, 0)), "edge")
        return np.asarray(np.exp(path).T)

    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        values = self.values(region)
        drift = self._drift(region, values, days, self._moves(region, days, future))
        return self.run(region, values, days, drift)

    def level(self, region: str, signal: str) -> Array:
        day, included = first_level(self.model, self.series(region, signal))
        return np.asarray(included * self.model.value(day, self.values(region)))

    def key_quantities(self, region: str, future: Future | None) -> dict[str, Array]:
        values, last_day = self.values(region), self.series(region, self.signal).last_day
        width = values["width"] if "width" in values else np.sqrt(2 * np.pi * values["peak"]) + 1
        # Far enough for the slowest tail, Gompertz's, to fall well below the ending threshold.
        efolds = np.log1p(values["size"] / self.model.end_threshold) + 3
        ahead = width * efolds / np.e
        # Most curves are down to their floor long before that.
        for _ in range(_SHORTENINGS):
            share = self.model.daily_share(values["peak"] + _SHORTER * ahead, values)
            ahead = np.where(share < 100 * SHARE_FLOOR, _SHORTER * ahead, ahead)
        end = np.maximum(values["peak"] + ahead, last_day)
        reach = np.minimum(end + 14 - self.model.first_day, last_day + milestones.LOOK_AHEAD_DAYS)
        key: dict[str, Array] = {}
        moves = self._moves(region, int(reach.max()), future)
        # In order of reach, so that a few long waves do not lengthen the grid for all.
        for block in np.array_split(np.argsort(reach), -(-reach.size // _DRAWS_AT_ONCE)):
            some = {name: draws[block] for name, draws in values.items()}
            days = int(reach[block].max())
            drift = self._drift(region, some, days, None if moves is None else moves[:days, block])
            for name, read in self._read_off(region, some, days, drift, future).items():
                key.setdefault(name, np.empty(reach.size))[block] = read
        size = self.final_size(region, key.pop("rest"), key.pop("squares"), future)
        return {"final_size": size, **key}

    def _read_off(
        self, region: str, values: Draws, days: int, drift: Array, future: Future | None
    ) -> dict[str, Array]:
        curve, bare = self.model, self.run(region, values, days)
        daily = self.run(region, values, days, drift) if curve.reporting_delay else bare * drift.T
        return self.unreported(region, daily, future) | key_dates(curve, values, bare, daily, NUMPY)
