"""What SINDy's draws imply, with solutions that blow up or fall kept within bounds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts.series import Series
from bayesepi.models import milestones
from bayesepi.models.base import Draws
from bayesepi.models.noise import rises
from bayesepi.models.priors import Prior
from bayesepi.models.projector import DailyProjector, Future, Observations
from bayesepi.models.sindy.coordinates import positive
from bayesepi.models.sindy.window import Window

# A total falls if it loses more than this in a day.
_FALL = 0.5


class Course(NamedTuple):
    """`daily` is over (signal, day, draw). The others give each draw's day, or NaN for never."""

    daily: Array
    blows_up: Array
    falls: Array


def course(window: Window, draws: Draws, days: int) -> Course:
    """The days after the window's start.

    From the day on which a draw blows up, its counts stay at the last day's level, which keeps it
    among the highest. Once a total has fallen past the last report, it has no more counts.
    """
    initial = draws["initial_total"]
    daily = window.library.daily(draws["coefficient"], initial, days).transpose(1, 2, 0)
    ceiling = max(window.ceiling, 2 * window.totals.max())
    with np.errstate(all="ignore"):
        within = np.abs(initial.T[:, None] + daily.cumsum(axis=1)) <= ceiling
    blown = np.logical_or.accumulate(~within.all(axis=0), axis=0)
    last = np.maximum((~blown).sum(axis=0) - 1, 0)
    held = np.take_along_axis(daily, last[None, None], axis=1)
    daily = np.where(blown, np.where(blown[0], 0.0, held), daily)
    ahead = np.arange(days)[:, None] >= window.days
    fallen = np.logical_or.accumulate((daily < -_FALL) & ahead, axis=1)
    ends = milestones.first(blown), milestones.first(np.asarray(fallen.any(axis=0)))
    return Course(np.where(fallen, 0.0, daily), *ends)


class SINDyProjector(DailyProjector):
    """The reports of each region's equations."""

    floor = 0.0

    def __init__(self, windows: Sequence[Window], draws: Callable[[str], Draws]) -> None:
        self.windows, self.draws = {own.region: own for own in windows}, draws
        self.model = windows[0].model
        self.errors, self.observes_totals = self.model.errors, self.model.observes_totals

    def series(self, region: str, signal: str) -> Series:
        return self.windows[region].series[signal]

    def priors(self, region: str) -> dict[str, Prior]:
        return self.windows[region].priors

    def noise(self, region: str, signal: str) -> Draws:
        draws, suffix = self.draws(region), self._suffix(region, signal)
        return {name: draws[name + suffix] for name in self.errors.default_priors(1)}

    def _suffix(self, region: str, signal: str) -> str:
        return self.model.suffixes[self.windows[region].signals.index(signal)]

    def daily(self, region: str, signal: str, days: int, future: Future | None = None) -> Array:
        window, draws = self.windows[region], self.draws(region)
        before = window.offsets[signal] + 1
        daily = course(window, draws, days - before).daily[window.signals.index(signal)]
        if not self.observes_totals:
            daily = positive(daily)
        if self.model.weekday:
            weekdays = (np.arange(len(daily)) + 1 + window.start.weekday()) % 7
            daily = daily * draws[f"weekday_factor{self._suffix(region, signal)}"].T[weekdays]
        return np.pad(daily, ((max(before, 0), 0), (0, 0)))[max(-before, 0) :]

    def _totals(self, region: str, signal: str, days: int) -> Array:
        window = self.windows[region]
        first = self.draws(region)["initial_total"][:, window.signals.index(signal)]
        return np.asarray(first + self.daily(region, signal, days).cumsum(axis=0))

    def observations(self, region: str, signal: str) -> Observations:
        seen = super().observations(region, signal)
        if not self.observes_totals:
            return seen
        return Observations(
            seen.days, self.windows[region].figures(signal), np.ones(seen.days.size)
        )

    def expected_reports(self, region: str, signal: str) -> Array:
        if not self.observes_totals:
            return super().expected_reports(region, signal)
        series = self.series(region, signal)
        return np.asarray(self._totals(region, signal, series.last_day + 1)[series.end])

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        if not self.observes_totals:
            return super().predict(region, signal, periods, rng, future)
        series = self.series(region, signal)
        days = series.last_report + series.period * np.arange(1, periods + 1)
        mean = self._totals(region, signal, days[-1] + 1)[days]
        drawn = self.errors.draw(rng, mean, 1.0, self.noise(region, signal))
        return rises(drawn - self.windows[region].figures(signal)[-1])

    def key_quantities(self, region: str, rng: np.random.Generator | None) -> dict[str, Array]:
        window, draws = self.windows[region], self.draws(region)
        signal, threshold = window.signals[0], self.model.end_threshold
        run = course(window, draws, window.days + milestones.LOOK_AHEAD_DAYS)
        daily, seen = np.maximum(run.daily[0], 0), int(window.times(signal)[1][-1])
        # The wave is over once it is low and not rising. What comes after that is another.
        low = (daily < threshold) & (np.diff(daily, axis=0, append=np.inf) <= 0)
        over = np.logical_or.accumulate(low & (np.arange(len(daily))[:, None] >= seen), axis=0)
        daily = np.where(over, np.minimum.accumulate(np.where(over, daily, np.inf), axis=0), daily)
        rest, noise = daily[seen:], {} if rng is None else self.noise(region, signal)
        squares = (rest**2).sum(axis=0) * window.series[signal].period
        size = window.totals[seen, 0] + self.errors.total(rng, rest.sum(axis=0), squares, noise)
        plateau = draws["initial_total"][:, 0] + daily.sum(axis=0)
        if self.observes_totals:
            size = plateau
        found = {"final_size": size, "plateau": plateau} | milestones.read_off(daily, threshold)
        found = {name: np.where(over[-1], own, np.nan) for name, own in found.items()}
        found |= {"blow_up_date": run.blows_up, "fall_date": run.falls}
        first_day = window.offsets[signal] + 1
        return {name: own + first_day * name.endswith("_date") for name, own in found.items()}
