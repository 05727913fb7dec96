"""The predictor of any joint distribution: the core's reporting, around a family's trajectory."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core import milestones, persistence
from bayesepi.core.joint import Joint
from bayesepi.core.joint_model import JointModel
from bayesepi.core.predictor import FinalReports, Future, Observations, Predictor
from bayesepi.core.quantities import Draws
from bayesepi.core.reporting import EXPOSURE, Reporting
from bayesepi.core.streams.stream import LAST, MEAN
from bayesepi.counts.series import Series
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.noise import Noise, rises
from bayesepi.probability.parameters import Parameters
from bayesepi.probability.priors import Prior
from bayesepi.seeds import stream

Kind = TypeVar("Kind", bound=Joint[Any])
# The dispersion of a nowcast, where the noise has none.
_WITH_OTHER_NOISE = 50.0


class GivenMeans(Protocol):
    """Expected reports that were drawn with the parameters, and need no run of the process."""

    def daily(self, region: str, signal: str, first_day: int, days: int) -> Array:
        """The expected reports over (day, draw), from a series' `first_day` to before `days`."""

    def factor(self, region: str, signal: str) -> Array | float:
        """What multiplies the means of a signal's reports, over (report, draw)."""


class JointPredictor(Predictor, Generic[Kind]):
    """A family gives `trajectory`. `draws` gives a region's, by name."""

    # The posterior's own means, which take the trajectory's place where a user changed the model.
    drawn: GivenMeans | None = None

    def __init__(self, joints: Sequence[Kind], draws: Callable[[str], Draws]) -> None:
        self.joints, self._draws = joints, draws
        self.home = {region: joint for joint in joints for region in joint.regions}
        self.rows = {(row.series.region, row.signal): row for joint in joints for row in joint.rows}
        self.signal = joints[0].rows[0].signal
        self.model: JointModel = joints[0].model
        self.noise_model, self.observes_totals = self.model.noise_model, self.model.observes_totals
        self.values = lru_cache(maxsize=4)(self._values)

    @abstractmethod
    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        """The events, after any delay, over (day, draw): from `first_day` to before day `days`."""

    def first_day(self, region: str, signal: str) -> int:
        """The series' day on which a trajectory starts. A model of the latest days starts late."""
        return 0

    def _place(self, region: str) -> slice:
        """Where a region lies among those of its joint."""
        index = self.home[region].regions.index(region)
        return slice(index, index + 1)

    def _values(self, region: str) -> dict[str, Array]:
        """A region's parameters, the fixed ones too, with the draws on the first axis."""
        joint, drawn = self.home[region], dict(self._draws(region))
        count = max(map(len, drawn.values()), default=1)
        settings = joint.settings[joint.regions.index(region)]
        return {
            k: np.full(count, v) for k, v in settings.items() if not isinstance(v, Prior)
        } | drawn

    def series(self, region: str, signal: str) -> Series:
        """The windows that were fitted."""
        return self.rows[region, signal].series

    def priors(self, region: str) -> dict[str, Prior]:
        return self.home[region].priors[region]

    def fixed(self, region: str) -> dict[str, float]:
        joint = self.home[region]
        settings = joint.settings[joint.regions.index(region)]
        return {name: value for name, value in settings.items() if not isinstance(value, Prior)}

    @property
    def declared(self) -> Sequence[Parameters]:
        return [joint.parameters for joint in self.joints]

    def observations(self, region: str, signal: str) -> Observations:
        return self.rows[region, signal].observations(self.observes_totals)

    def _reporting(self, region: str, signal: str, days: int | None = None) -> Reporting:
        """That of one row, for so many days of its trajectory: by default, the table's."""
        row = replace(self.rows[region, signal], first_day=self.first_day(region, signal))
        return Reporting(self.model, [row], days or row.series.last_day + 1 - row.first_day)

    def noise_of(self, signal: str) -> Noise:
        return self.model.noise_of(self.rows[self.joints[0].regions[0], signal].stream)

    def noise_ahead(self, region: str, signal: str) -> Draws:
        """The noise's parameters for reports that are complete."""
        row = self.rows[region, signal]
        names = self.model.noise_names(row.suffix, row.stream)
        return {name: self.values(region)[named] for name, named in names.items()}

    @property
    def effects(self) -> Any:
        """The sum of the model's effects. With any, all regions are in one joint."""
        return getattr(self.joints[0], "effects", None)

    def noise(self, region: str, signal: str) -> Draws:
        by_row = {name: draws[:, None] for name, draws in self.noise_ahead(region, signal).items()}
        by_report = self._reporting(region, signal).noise_by_report(by_row)
        return {name: np.atleast_2d(values).T for name, values in by_report.items()}

    def on_weekdays(self, region: str, signal: str, daily: Array) -> Array:
        """A trajectory with the weekday effect, if there is one."""
        factors = self.values(region).get(f"weekday_factor{self.rows[region, signal].suffix}")
        return np.asarray(
            self._reporting(region, signal, len(daily)).daily(daily.T[:, None], factors).T
        )

    def daily(self, region: str, signal: str, days: int, future: Future | None = None) -> Array:
        if self.drawn:
            return self.drawn.daily(region, signal, self.first_day(region, signal), days)
        return self.on_weekdays(region, signal, self.trajectory(region, signal, days, future))

    def level(self, region: str, signal: str) -> Array:
        """Where running totals are fitted: each draw's total before the first window."""
        raise NotImplementedError

    def window_means(self, region: str, signal: str, daily: Array) -> Array:
        """The figures' means, from counts over (day, draw) up to the table's last day."""
        levels = self.level(region, signal)[:, None] if self.observes_totals else None
        means = np.asarray(self._reporting(region, signal).means(daily.T, levels).T)
        return means * self.drawn.factor(region, signal) if self.drawn else means

    def expected_reports(self, region: str, signal: str) -> Array:
        days = self.series(region, signal).last_day + 1
        means = self.window_means(region, signal, self.daily(region, signal, days))
        if not (errors := self._reporting(region, signal).persistence):
            return means
        return np.asarray(errors.conditioned(means.T, self._rho(region, signal)[:, None], NUMPY).T)

    def _rho(self, region: str, signal: str) -> Array:
        """The draws of a signal's `persistence`."""
        return self.values(region)[f"persistence{self.rows[region, signal].suffix}"]

    def _final_means(self, region: str, signal: str) -> Array:
        series, reporting = self.series(region, signal), self._reporting(region, signal)
        sums = reporting.sums(self.daily(region, signal, series.last_day + 1).T)
        means = (sums * reporting.exposure).T
        return np.asarray(means[len(means) - series.count.size :])

    def final_reports(self, region: str, signal: str) -> FinalReports:
        dispersion = self.noise_ahead(region, signal).get("dispersion", _WITH_OTHER_NOISE)
        return FinalReports(
            self.series(region, signal), self._final_means(region, signal), dispersion
        )

    def still_to_come(self, series: Series, signal: str) -> Array | float:
        if series.late is None:
            return 0.0
        share = self.series(series.region, signal).lateness[0]
        return np.asarray(np.round((1 - share) @ self._final_means(series.region, signal)))

    def days_through(self, region: str, signal: str, periods: int) -> int:
        """The days from day 0 to the end of so many periods after the last report."""
        return int(self.series(region, signal).ends_ahead(periods)[-1]) + 1

    def period_means(self, region: str, signal: str, daily: Array) -> Array:
        """The means of the periods after the last report, from counts over (day, draw)."""
        row, series = self.rows[region, signal], self.series(region, signal)
        ahead = daily[series.last_report + 1 - self.first_day(region, signal) :]
        starts = series.ends_ahead(int(series.period.counted(len(ahead))) - 1) - series.last_report
        ends = np.append(starts[1:], len(ahead))
        means = (
            ahead[ends - 1] if row.stream.aggregation == LAST else np.add.reduceat(ahead, starts)
        )
        if row.stream.aggregation == MEAN:
            means = means / (ends - starts)[:, None]
        return np.asarray(means + row.floor(self.model))

    def _known_ahead(
        self, region: str, signal: str, shape: tuple[int, ...], rng: np.random.Generator
    ) -> dict[str, Array]:
        """Future flows, sample sizes and the like, drawn from those of the latest figures."""
        row = self.rows[region, signal]
        if not row.known:
            return {}
        recent = row.series.end[-row.stream.recent_figures :]
        days = rng.choice(recent if recent.size else [row.series.last_report], shape)
        return {name: values[days] for name, values in row.known.items()}

    def with_noise(self, region: str, signal: str, means: Array, rng: np.random.Generator) -> Array:
        """The figures of successive periods, from their means."""
        noise = self.noise_ahead(region, signal)
        if self.observes_totals:
            return rises(self.noise_model.draw(rng, means.cumsum(axis=0), 1.0, noise))
        known = self._known_ahead(region, signal, means.shape, rng)
        means = means * known.pop(EXPOSURE, 1)
        return self.noise_of(signal).forecast(rng, means, {**noise, **known})

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        daily = self.daily(region, signal, self.days_through(region, signal, periods), future)
        means, reporting = self.period_means(region, signal, daily), self._reporting(region, signal)
        figures = self.with_noise(region, signal, means, rng)
        if reporting.persistence and reporting.figures.size:
            if future.scenario:
                # The latest error is that of what happened, and not of a scenario's past.
                days = self.days_through(region, signal, periods)
                daily = self.daily(region, signal, days, Future(future.seed))
            errors = reporting.persistence.errors(
                reporting.means(_fitted_days(daily, reporting)), NUMPY
            )
            figures = persistence.carried_on(
                means, figures, errors[:, -1], self._rho(region, signal)
            )
        is_people = (
            self.rows[region, signal].stream.kind == "level" and not (reporting.figures % 1).any()
        )
        return np.round(figures) if is_people else figures

    def total_so_far(self, region: str, signal: str, total: float, future: Future) -> Array | float:
        series = self.series(region, signal)
        if not (future.scenario and future.scenario.start <= series.dates(series.last_report)):
            return total
        without, under = (
            self.reported_so_far(region, signal, run) + self.model.floor
            for run in (Future(future.seed), future)
        )
        return np.asarray(np.round(series.baseline + series.count.sum() * under / without))

    def reported_so_far(self, region: str, signal: str, future: Future) -> Array:
        """What each draw expects up to the last report, perhaps under a scenario."""
        series = self.series(region, signal)
        daily = self.daily(region, signal, series.last_day + 1, future)
        return np.asarray(daily[: series.last_report + 1].sum(axis=0))

    def growth_rate(self, region: str) -> Array | None:
        days = self.series(region, self.signal).last_day + 1
        if self.drawn:
            daily = self.drawn.daily(region, self.signal, self.first_day(region, self.signal), days)
            events = daily / self.on_weekdays(region, self.signal, np.ones_like(daily))
        else:
            events = self.trajectory(region, self.signal, days, None)
        before, last = events[-2:].clip(1e-300)
        return np.asarray(np.log(last) - np.log(before))

    def unreported(self, region: str, daily: Array, future: Future | None) -> dict[str, Array]:
        """The `rest` and `squares` that `final_size` needs, from counts over (day, draw)."""
        series = self.series(region, self.signal)
        return milestones.unreported(daily, series, past_forecast=future is not None)

    def final_size(self, region: str, rest: Array, squares: Array, future: Future | None) -> Array:
        """What was reported, the future's own forecast, and one noisy sum of the rest."""
        series = self.series(region, self.signal)
        if future is None:
            return series.total + self.still_to_come(series, self.signal) + rest
        so_far, new = self.forecast(
            series, self.signal, milestones.forecast_periods(series), future
        )
        rng, noise = (
            stream(future.seed, "final size", region),
            self.noise_ahead(region, self.signal),
        )
        later = self.noise_of(self.signal).total(rng, rest, squares * series.period, noise)
        return np.asarray(so_far + new.sum(axis=0) + later)


def _fitted_days(daily: Array, reporting: Reporting) -> Array:
    """A trajectory over (draw, day), cut or padded to a row's days up to the table's last."""
    missing = max(reporting.days - len(daily), 0)
    return np.pad(daily[: reporting.days], ((0, missing), (0, 0))).T


def from_day_zero(values: Array, first_day: int) -> Array:
    """Values over (day, draw) that begin on some day, cut or padded to begin on day 0."""
    return np.pad(values, ((first_day, 0), (0, 0))) if first_day > 0 else values[-first_day:]
