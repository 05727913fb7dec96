"""Fitted means, forecasts and scenarios from the renewal model's posterior draws.

A `Future` holds a forecast's seed and any scenario. A shock is an error on the log scale that the
reports of all pooled regions share on a date.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.fade_out import after_fade_out
from bayesepi.core.joint_predictor import JointPredictor
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import Draws
from bayesepi.core.streams.observation import POPULATION
from bayesepi.models.renewal.joint import RenewalJoint
from bayesepi.models.renewal.names import SHOCKS
from bayesepi.probability.algebra import NUMPY
from bayesepi.seeds import stream

# The most fitted means to keep in memory. Regions that were fitted as one cost more to run again.
_VALUES_KEPT_JOINED = 20_000_000
_VALUES_KEPT_APART = 4_000_000


class RenewalPredictor(JointPredictor[RenewalJoint]):
    """Solves the renewal equation for each draw. In a forecast, the weekly walks go on."""

    def __init__(self, joints: Sequence[RenewalJoint], draws: Callable[[str], Draws]) -> None:
        super().__init__(joints, draws)
        # Checks, charts and nowcasts all ask for the fitted means, so as many are kept as fit.
        draw_count = len(self.values(joints[0].regions[0])["initial_Rt"])
        limit = _VALUES_KEPT_JOINED if self.model.regions_joined else _VALUES_KEPT_APART
        series_kept = max(limit // (draw_count * joints[0].layout.dates.size), 1)
        self._fitted_means = lru_cache(maxsize=series_kept)(self._compute_fitted_means)
        self._latest_trajectory = lru_cache(maxsize=1)(self._compute_trajectory)

    def _compute_fitted_means(self, region: str, signal: str) -> tuple[Array, Array | None]:
        """Return the means of the reports as they stand, and once complete if some are late.

        Each has shape (report, draw). Computed together, they share one run of the equation.
        """
        is_late = self.series(region, signal).late is not None
        final = super()._final_means(region, signal) if is_late else None
        return super().expected_reports(region, signal), final

    def expected_reports(self, region: str, signal: str) -> Array:
        return self._fitted_means(region, signal)[0].copy()

    def _final_means(self, region: str, signal: str) -> Array:
        final = self._fitted_means(region, signal)[1]
        return super()._final_means(region, signal) if final is None else final.copy()

    def first_day(self, region: str, signal: str) -> int:
        """The series' day on which a trajectory starts: the process's first, or an earlier one.

        It is earlier for a signal whose reports stopped before the process starts.
        """
        row = self.rows[region, signal]
        return min(row.first_day, row.series.last_report + 1)

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        """Draw a signal's next `periods` reports. Shape (period, draw).

        If all the region's signals have long been zero, counts are capped at sporadic cases until
        transmission returns at a random time. A scenario that starts in the past has no such cap.
        """
        new = super().predict(region, signal, periods, rng, future)
        if not self.rows[region, signal].stream.counts_events or self._rewrites_past(future):
            return new
        joint = self.joint_of_region[region]
        histories = [one.series for one in joint.data[self._place(region).start].steady.values()]
        return after_fade_out(new, histories, rng)

    def _rewrites_past(self, future: Future) -> bool:
        """Whether a scenario starts on or before the last date of the counts."""
        return bool(future.scenario and future.scenario.start <= self.joints[0].layout.dates[-1])

    def infections(self, region: str, days: int, future: Future | None) -> Array:
        """A region's local infections on the process's first `days` days. Shape (draw, day)."""
        joint = self.joint_of_region[region]
        seed, scenario = (future.seed, future.scenario) if future else (0, None)
        names = [*joint.of_process, *joint.observation.scalars]
        p = joint.effects.stacked_draws([self.values(region)], names)
        # Signals share these steps, so that their draws go together.
        log_factor = joint.effects.on_days(p, days, seed, scenario, [region], "renewal")
        log_rt = joint.log_rt(p, log_factor, NUMPY)
        return np.asarray(joint.infections(p, log_rt, NUMPY, self._place(region))[:, 0])

    def _stream_means(
        self, region: str, infections: Array, future: Future | None
    ) -> Callable[[str], Array]:
        """A function from a signal's name to its means, given infections. Both are (draw, day)."""
        joint, days = self.joint_of_region[region], infections.shape[-1]

        def rng_of(walk: str) -> np.random.Generator:
            return stream(future.seed if future else 0, "renewal", region, walk)

        p = joint.observation.shaped_draws(self.values(region), days, rng_of)
        p[POPULATION] = joint.populations[self._place(region)]
        return joint.observation.expected(lambda signal: infections, p, days, NUMPY)

    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        if future is None:
            return self._latest_trajectory(region, signal, days, None).copy()
        return self._compute_trajectory(region, signal, days, future)

    def _compute_trajectory(
        self, region: str, signal: str, days: int, future: Future | None
    ) -> Array:
        """A signal's daily means, from `first_day` up to the series' day `days`: (day, draw)."""
        first = self.rows[region, signal].first_day
        infections = self.infections(
            region, max(days - first, self.joint_of_region[region].days), future
        )
        daily = self._stream_means(region, infections, future)(signal)
        # A signal whose reports stopped before the fitted days stands still until they start.
        process_day = np.arange(self.first_day(region, signal), days) - first
        return np.asarray(daily.T[np.maximum(process_day, 0)])

    def _has_shocks(self, signal: str) -> bool:
        """Whether a signal's reports have shocks. Only the main signal's can."""
        return self.joints[0].model.has_shocks and signal == self.joints[0].layout.main

    def window_means(self, region: str, signal: str, daily: Array) -> Array:
        """The reports' means from the daily ones, times exp(shock). Shape (report, draw)."""
        means = super().window_means(region, signal, daily)
        if not self._has_shocks(signal):
            return means
        places = self.joint_of_region[region].shock_of_report(self.rows[region, signal])
        return np.asarray(means * np.exp(self.values(region)[SHOCKS][:, places].T))

    def daily(self, region: str, signal: str, days: int, future: Future | None = None) -> Array:
        """A signal's daily means, with shape (day, draw).

        With shocks, each period after the table's last draws a new one, which all regions share.
        """
        daily = super().daily(region, signal, days, future)
        series = self.series(region, signal)
        future_period = np.arange(days - 1 - series.last_day) // series.period
        if not (future and future_period.size and self._has_shocks(signal)):
            return daily
        sd = self.values(region)["shock_sd"]
        shocks = sd * stream(future.seed, "shocks").standard_normal(
            (future_period[-1] + 1, sd.size)
        )
        past_days = len(daily) - future_period.size
        return np.asarray(daily * np.exp(np.pad(shocks[future_period], ((past_days, 0), (0, 0)))))

    def total_so_far(self, region: str, signal: str, total: float, future: Future) -> Array | float:
        """The total reported so far, as it would have been under a scenario that starts earlier.

        The counts that were fitted are scaled by the ratio of their means with and without the
        scenario. Earlier counts stay as they were.
        """
        if not self._rewrites_past(future):
            return total
        series = self.series(region, signal)
        without, under = (
            self.window_means(region, signal, self.daily(region, signal, series.last_day + 1, run))
            for run in (Future(future.seed), future)
        )
        return np.asarray(
            np.round(total + series.count.sum() * (under.sum(0) / without.sum(0) - 1))
        )

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        """Each signal's expected total to `until`, less that under the scenario: (draw, region).

        For a level, such as beds, the total is in person-days. Infections are included only with
        depletion, where their true number is known.
        """
        averted: dict[str, list[Array]] = {}
        for region, joint in self.joint_of_region.items():
            days = joint.days + (until - joint.layout.dates[-1]).days
            baseline = Future(future.seed)
            infections_without = self.infections(region, days, baseline)
            infections_under = self.infections(region, days, future)
            without = self._stream_means(region, infections_without, baseline)
            under = self._stream_means(region, infections_under, future)
            streams = joint.observation.streams
            for signal, its_stream in streams.items():
                if signal not in self.model.leading and (
                    its_stream.counts_events or its_stream.kind == "level"
                ):
                    averted.setdefault(signal, []).append((without(signal) - under(signal)).sum(1))
            if joint.model.depletion and "infections" not in streams:
                difference = infections_without - infections_under
                averted.setdefault("infections", []).append(difference.sum(1))
        return {name: np.column_stack(by_region) for name, by_region in averted.items()}
