"""Forecasts from the automaton's draws, when it has further signals (streams) beside cases."""

from typing import Any, cast

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.joint_predictor import JointPredictor
from bayesepi.core.predictor import Future
from bayesepi.core.streams.observation import POPULATION
from bayesepi.models.automaton.dynamics import DIAGNOSES
from bayesepi.models.automaton.map_counts import LOOK_BACK_DAYS
from bayesepi.models.automaton.predictor import AutomatonPredictor
from bayesepi.models.automaton.priors import LOCAL
from bayesepi.models.automaton.streamed_joint import StreamedJoint, daily_correction
from bayesepi.probability.algebra import NUMPY
from bayesepi.seeds import stream


class StreamedPredictor(AutomatonPredictor):
    """Predicts cases as `AutomatonPredictor` does, and other signals as `JointPredictor` does."""

    def _class_of(self, signal: str) -> Any:
        """Return the base class whose methods predict a signal."""
        return AutomatonPredictor if signal == self.signal else JointPredictor

    def expected_reports(self, region: str, signal: str) -> Array:
        return np.asarray(self._class_of(signal).expected_reports(self, region, signal))

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        return np.asarray(self._class_of(signal).replicated(self, region, signal, rng))

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        base = self._class_of(signal)
        return np.asarray(base.predict(self, region, signal, periods, rng, future))

    def daily(self, region: str, signal: str, days: int, future: Future | None = None) -> Array:
        return np.asarray(self._class_of(signal).daily(self, region, signal, days, future))

    def reported_so_far(self, region: str, signal: str, future: Future) -> Array:
        return np.asarray(self._class_of(signal).reported_so_far(self, region, signal, future))

    def first_day(self, region: str, signal: str) -> int:
        """Return the day of the series on which a signal's trajectory starts.

        For a further signal it is the first fitted day, or the day after its last report if
        earlier.
        """
        if signal == self.signal:
            return super().first_day(region, signal)
        row = self.rows[region, signal]
        return min(row.first_day, row.series.last_report + 1)

    def _cases(self, region: str, days: int, future: Future | None) -> Array:
        """Return the reported and then the forecast cases, shape (draw, day), NaN in gaps."""
        maps, row = self.maps, self.places[region]
        cases = np.full((self.count, days), np.nan)
        cases[:, : maps.days] = maps.daily[row]
        if future and days > maps.days:
            series = maps.whole[row]
            periods = int(series.period.periods_in(days + maps.offset - series.last_report)) + 1
            drawn = self.predict(
                region, self.signal, periods, future.noise(region, self.signal), future
            )
            lengths = np.diff(series.ends_ahead(periods))
            by_day = np.repeat(drawn / lengths[:, None], lengths, axis=0)
            skipped = series.last_day - series.last_report
            cases[:, maps.days :] = by_day[skipped : skipped + days - maps.days].T
        return cases

    def _of_stream(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        """Return a further signal's daily means, shape (draw, LOOK_BACK_DAYS + days)."""
        maps, draws, row = self.maps, self.values(region), self.places[region]
        joint = cast(StreamedJoint, self.joint_of_region[region])

        def rng_of(walk: str) -> np.random.Generator:
            return stream(future.seed if future else 0, "ascertainment", region, walk)

        p = joint.observation.shaped_draws(draws, LOOK_BACK_DAYS + days, rng_of)
        p |= {name: draws[name][:, None] for name in LOCAL if name in draws}
        p[POPULATION] = maps.cells.populations[row]

        def tally(which: int, run: Future | None = future) -> Array:
            return self.in_region(region, which, days, run).T.astype(float)

        # What was reported is compared with what happened, and not with a scenario's past.
        happened = tally(DIAGNOSES, future and Future(future.seed))
        expected = np.where(np.arange(days) < maps.days, happened, tally(DIAGNOSES))
        factor = daily_correction(expected, self._cases(region, days, future), p, NUMPY)
        return np.asarray(joint.expected(tally, maps.history[row], factor, p, days, NUMPY)(signal))

    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        """Return a signal's expected daily values from `first_day` to `days` − 1: (day, draw).

        The main signal's are the automaton's diagnoses, and any other's are its stream's means.
        Days over `LOOK_BACK_DAYS` before the first fitted day repeat the earliest mean.

        Parameters
        ----------
        region, signal, days
            The series, and the number of days from its day 0.
        future
            The seed of anything random after the data, and any scenario. None for fitted days.
        """
        if signal == self.signal:
            return super().trajectory(region, signal, days, future)
        start = self.rows[region, signal].first_day
        daily = self._of_stream(region, signal, max(days - start, self.maps.days), future)
        wanted = np.arange(self.first_day(region, signal), days) - start + LOOK_BACK_DAYS
        return daily.T[np.maximum(wanted, 0)]

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        """Return what a scenario prevents of each signal by a date, shape (draw, region).

        For a level, such as beds, that is person-days. Shares and concentrations do not add up, so
        they are left out.
        """
        averted, days = super().averted(until, future), (until - self.maps.start).days
        for signal, signal_stream in list(self.model.streams.items())[1:]:
            if not (signal_stream.counts_events or signal_stream.kind == "level"):
                continue
            by_region = []
            for region in self.maps.regions:
                without, under = (
                    self._of_stream(region, signal, max(days, self.maps.days), run)
                    for run in (Future(future.seed), future)
                )
                by_region.append((without - under)[:, : LOOK_BACK_DAYS + days].sum(axis=1))
            averted[signal] = np.column_stack(by_region)
        return averted
