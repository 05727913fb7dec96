"""Posterior prediction for any model that has a `Joint`.

The family supplies each draw's daily events. This module applies the observation model of
`reporting.py` to them, to give fitted means, forecasts and final sizes.
"""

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
from bayesepi.probability.noise import Noise, counts_from_totals
from bayesepi.probability.parameters import Parameters
from bayesepi.probability.priors import Prior
from bayesepi.seeds import stream

JointType = TypeVar("JointType", bound=Joint[Any])
# The negative binomial dispersion of a nowcast, where the model's noise has no such parameter.
_DEFAULT_NOWCAST_DISPERSION = 50.0


class GivenMeans(Protocol):
    """Expected reports that are stored with the draws, so the process need not be run."""

    def daily(self, region: str, signal: str, first_day: int, days: int) -> Array:
        """Return the expected reports of days `first_day` to `days` − 1, shape (day, draw)."""

    def factor(self, region: str, signal: str) -> Array | float:
        """Return the factor on the means of a signal's reports, shape (report, draw)."""


class JointPredictor(Predictor, Generic[JointType]):
    """The predictor of a model that is described by one or more `Joint`s.

    A family's subclass must supply `trajectory`, which runs the process for every draw. It reads
    the draws from `self.values(region)`, and the joint distribution from
    `self.joint_of_region[region]`. It must also supply:

    - `first_day`, if its trajectories do not start on the series' day 0;
    - `level`, if the model is fitted to running totals;
    - `key_quantities`, if it describes a wave (`unreported` and `final_size` do most of that);
    - `averted`, if it takes scenarios.

    Parameters
    ----------
    joints
        The joint distributions that were fitted.
    draws
        A function from a region to its draws by name.

    Attributes
    ----------
    joint_of_region
        The joint distribution that each region belongs to.
    rows
        The fitted rows, by (region, signal).
    signal
        The main signal.
    values
        A cached function from a region to all its parameters, with the draws on the first axis.

    Examples
    --------
    >>> fit.predictor.trajectory("Henan", fit.signal, 10, None).shape
    (10, 4000)
    """

    # The posterior's own means, which take the trajectory's place where a user changed the model.
    drawn: GivenMeans | None = None

    def __init__(self, joints: Sequence[JointType], draws: Callable[[str], Draws]) -> None:
        self.joints = joints
        self._draws = draws
        self.joint_of_region = {region: joint for joint in joints for region in joint.regions}
        self.rows = {(row.series.region, row.signal): row for joint in joints for row in joint.rows}
        self.signal = joints[0].rows[0].signal
        self.model: JointModel = joints[0].model
        self.noise_model = self.model.noise_model
        self.observes_totals = self.model.observes_totals
        self.values = lru_cache(maxsize=4)(self._values)

    @abstractmethod
    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        """Return the expected events of days `first_day` to `days` − 1, shape (day, draw).

        They include any reporting delay, but no weekday effect or noise.

        Parameters
        ----------
        region, signal, days
            The series, and the number of days from its day 0.
        future
            The seed of anything random after the data, and any scenario. None for fitted days.
        """

    def first_day(self, region: str, signal: str) -> int:
        """Return the day of the series on which a trajectory starts.

        It is above 0 for a model that fits only the latest days, and below 0 for a process that
        starts before the table.
        """
        return 0

    def _place(self, region: str) -> slice:
        """Return the slice that selects a region from the regions of its joint distribution."""
        index = self.joint_of_region[region].regions.index(region)
        return slice(index, index + 1)

    def _values(self, region: str) -> dict[str, Array]:
        """Return a region's sampled and fixed parameters, with the draws on the first axis."""
        joint, drawn = self.joint_of_region[region], dict(self._draws(region))
        count = max(map(len, drawn.values()), default=1)
        settings = joint.settings[joint.regions.index(region)]
        fixed = {k: np.full(count, v) for k, v in settings.items() if not isinstance(v, Prior)}
        return fixed | drawn

    def series(self, region: str, signal: str) -> Series:
        """Return the series that was fitted."""
        return self.rows[region, signal].series

    def priors(self, region: str) -> dict[str, Prior]:
        return self.joint_of_region[region].priors[region]

    def fixed(self, region: str) -> dict[str, float]:
        joint = self.joint_of_region[region]
        settings = joint.settings[joint.regions.index(region)]
        return {name: value for name, value in settings.items() if not isinstance(value, Prior)}

    @property
    def declared(self) -> Sequence[Parameters]:
        return [joint.parameters for joint in self.joints]

    def observations(self, region: str, signal: str) -> Observations:
        return self.rows[region, signal].observations(self.observes_totals)

    def _reporting(self, region: str, signal: str, days: int | None = None) -> Reporting:
        """Return one row's `Reporting`, over `days` days or else up to the table's last day."""
        row = replace(self.rows[region, signal], first_day=self.first_day(region, signal))
        return Reporting(self.model, [row], days or row.series.last_day + 1 - row.first_day)

    def noise_of(self, signal: str) -> Noise:
        return self.model.noise_of(self.rows[self.joints[0].regions[0], signal].stream)

    def noise_ahead(self, region: str, signal: str) -> Draws:
        """Return draws of the noise's parameters for future reports, which are complete."""
        row = self.rows[region, signal]
        names = self.model.noise_names(row.suffix, row.stream)
        return {name: self.values(region)[model_name] for name, model_name in names.items()}

    @property
    def effects(self) -> Any:
        """The model's `EffectSum`, or None. A model with effects has all regions in one joint."""
        return getattr(self.joints[0], "effects", None)

    def noise(self, region: str, signal: str) -> Draws:
        by_row = {name: draws[:, None] for name, draws in self.noise_ahead(region, signal).items()}
        by_report = self._reporting(region, signal).noise_by_report(by_row)
        return {name: np.atleast_2d(values).T for name, values in by_report.items()}

    def on_weekdays(self, region: str, signal: str, daily: Array) -> Array:
        """Multiply a trajectory, shape (day, draw), by the weekday factors, if there are any."""
        factors = self.values(region).get(f"weekday_factor{self.rows[region, signal].suffix}")
        return np.asarray(
            self._reporting(region, signal, len(daily)).daily(daily.T[:, None], factors).T
        )

    def daily(self, region: str, signal: str, days: int, future: Future | None = None) -> Array:
        if self.drawn:
            return self.drawn.daily(region, signal, self.first_day(region, signal), days)
        return self.on_weekdays(region, signal, self.trajectory(region, signal, days, future))

    def level(self, region: str, signal: str) -> Array:
        """Return draws of the running total before the first window, if totals are fitted."""
        raise NotImplementedError

    def window_means(self, region: str, signal: str, daily: Array) -> Array:
        """Return the fitted reports' means, shape (report, draw), from daily expected reports.

        `daily` has shape (day, draw), and ends on the table's last day.
        """
        levels = self.level(region, signal)[:, None] if self.observes_totals else None
        means = np.asarray(self._reporting(region, signal).means(daily.T, levels).T)
        return means * self.drawn.factor(region, signal) if self.drawn else means

    def expected_reports(self, region: str, signal: str) -> Array:
        """Return the mean of each fitted report, shape (report, draw).

        Where errors are AR(1), the mean is conditional on the report before. It is then
        `mean[i] exp(ρ^gap[i] e[i − 1])`, where e = log(report / mean), and gap is the number of
        periods between the two reports.
        """
        days = self.series(region, signal).last_day + 1
        means = self.window_means(region, signal, self.daily(region, signal, days))
        if not (ar_errors := self._reporting(region, signal).persistence):
            return means
        rho = self._rho(region, signal)[:, None]
        return np.asarray(ar_errors.conditioned(means.T, rho, NUMPY).T)

    def _rho(self, region: str, signal: str) -> Array:
        """Return draws of the autocorrelation of a signal's errors, its `persistence`."""
        return self.values(region)[f"persistence{self.rows[region, signal].suffix}"]

    def _final_means(self, region: str, signal: str) -> Array:
        """Return each window's mean once all late reports are in, shape (window, draw)."""
        series, reporting = self.series(region, signal), self._reporting(region, signal)
        sums = reporting.sums(self.daily(region, signal, series.last_day + 1).T)
        means = (sums * reporting.exposure).T
        return np.asarray(means[len(means) - series.count.size :])

    def final_reports(self, region: str, signal: str) -> FinalReports:
        """Return the prior of a nowcast: the counts' distribution once all late reports are in.

        Each count is negative binomial about the model's mean for its window.
        """
        dispersion = self.noise_ahead(region, signal).get("dispersion", _DEFAULT_NOWCAST_DISPERSION)
        return FinalReports(
            self.series(region, signal), self._final_means(region, signal), dispersion
        )

    def still_to_come(self, series: Series, signal: str) -> Array | float:
        """Return draws of the count that late reports are expected to add to a region's total.

        It is Σ_w (1 − share reported[w]) × final mean[w] over the reports' windows w, rounded, with
        shape (draw,). It is 0 for a series with no late reports.
        """
        if series.late is None:
            return 0.0
        share = self.series(series.region, signal).lateness[0]
        return np.asarray(np.round((1 - share) @ self._final_means(series.region, signal)))

    def days_through(self, region: str, signal: str, periods: int) -> int:
        """Return the number of days from day 0 to the end of a forecast of `periods`."""
        return int(self.series(region, signal).ends_ahead(periods)[-1]) + 1

    def period_means(self, region: str, signal: str, daily: Array) -> Array:
        """Aggregate daily expected reports, shape (day, draw), into the forecast's periods.

        The result has shape (period, draw), and starts after the last report. A period is the sum
        of its days, their average or its last day, as the stream says, plus the floor.
        """
        row, series = self.rows[region, signal], self.series(region, signal)
        ahead = daily[series.last_report + 1 - self.first_day(region, signal) :]
        starts = (
            series.ends_ahead(int(series.period.periods_in(len(ahead))) - 1) - series.last_report
        )
        ends = np.append(starts[1:], len(ahead))
        takes_last_day = row.stream.aggregation == LAST
        means = ahead[ends - 1] if takes_last_day else np.add.reduceat(ahead, starts)
        if row.stream.aggregation == MEAN:
            means = means / (ends - starts)[:, None]
        return np.asarray(means + row.floor(self.model))

    def _known_ahead(
        self, region: str, signal: str, shape: tuple[int, ...], rng: np.random.Generator
    ) -> dict[str, Array]:
        """Draw the known quantities of future reports, such as sample sizes, each of `shape`.

        They are resampled together from those of the latest reports (see `Row.known`).
        """
        row = self.rows[region, signal]
        if not row.known:
            return {}
        recent = row.series.end[-row.stream.recent_figures :]
        days = rng.choice(recent if recent.size else [row.series.last_report], shape)
        return {name: values[days] for name, values in row.known.items()}

    def with_noise(self, region: str, signal: str, means: Array, rng: np.random.Generator) -> Array:
        """Draw the reports of successive periods from their means. Both are (period, draw).

        Where totals were fitted, the noise is put on the running totals, which are then
        differenced.
        """
        if self.observes_totals:
            noise = self.noise_ahead(region, signal)
            return counts_from_totals(self.noise_model.draw(rng, means.cumsum(axis=0), 1.0, noise))
        return self._means_and_reports(region, signal, means, rng)[1]

    def _means_and_reports(
        self, region: str, signal: str, means: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return `means` times any drawn exposure, and independent reports about that product."""
        known = self._known_ahead(region, signal, means.shape, rng)
        means = means * known.pop(EXPOSURE, 1)
        noise = {**self.noise_ahead(region, signal), **known}
        return means, self.noise_of(signal).forecast(rng, means, noise)

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        """Draw the `periods` reports after the region's last one, shape (period, draw).

        The process is run under the `future`, its daily means are aggregated into periods, and
        observation noise is added. AR(1) errors go on from the last fitted report's residual.
        """
        daily = self.daily(region, signal, self.days_through(region, signal, periods), future)
        means = self.period_means(region, signal, daily)
        reporting = self._reporting(region, signal)
        if reporting.persistence and reporting.observed.size:
            means, reports = self._means_and_reports(region, signal, means, rng)
            if future.scenario:
                # The last residual is measured from the fitted past, which a scenario may change.
                days = self.days_through(region, signal, periods)
                daily = self.daily(region, signal, days, Future(future.seed))
            residuals = reporting.persistence.errors(
                reporting.means(_fitted_days(daily, reporting)), NUMPY
            )
            reports = persistence.with_ar1_errors(
                means, reports, residuals[:, -1], self._rho(region, signal)
            )
        else:
            reports = self.with_noise(region, signal, means, rng)
        # A level that is reported in whole numbers, such as occupied beds, is forecast in them.
        is_people = (
            self.rows[region, signal].stream.kind == "level" and not (reporting.observed % 1).any()
        )
        return np.round(reports) if is_people else reports

    def total_so_far(self, region: str, signal: str, total: float, future: Future) -> Array | float:
        """Return the reported `total`, or draws of what it would have been under the scenario.

        Only a scenario that starts by the last report changes it. The draws, of shape (draw,), are

            baseline + Σ counts × (expected total with the scenario / expected total without)

        where the baseline is the running total before the first count.
        """
        series = self.series(region, signal)
        if not (future.scenario and future.scenario.start <= series.dates(series.last_report)):
            return total
        # Scale the reported counts by the ratio of expected counts with and without the scenario.
        without_scenario, with_scenario = (
            self.reported_so_far(region, signal, run) + self.model.floor
            for run in (Future(future.seed), future)
        )
        return np.asarray(
            np.round(series.baseline + series.count.sum() * with_scenario / without_scenario)
        )

    def reported_so_far(self, region: str, signal: str, future: Future) -> Array:
        """Return each draw's expected total up to the last report, under the future's scenario."""
        series = self.series(region, signal)
        daily = self.daily(region, signal, series.last_day + 1, future)
        reported_days = series.last_report + 1 - self.first_day(region, signal)
        return np.asarray(daily[:reported_days].sum(axis=0))

    def growth_rate(self, region: str) -> Array | None:
        """Return log m[T] − log m[T − 1], the daily growth rate on the last day T. Shape (draw,).

        m is the main signal's expected daily count, without the weekday effect.
        """
        days = self.series(region, self.signal).last_day + 1
        if self.drawn:
            daily = self.drawn.daily(region, self.signal, self.first_day(region, self.signal), days)
            events = daily / self.on_weekdays(region, self.signal, np.ones_like(daily))
        else:
            events = self.trajectory(region, self.signal, days, None)
        before, last = events[-2:].clip(1e-300)
        return np.asarray(np.log(last) - np.log(before))

    def unreported(self, region: str, daily: Array, future: Future | None) -> dict[str, Array]:
        """Return the `rest` and `squares` that `final_size` takes, from counts of (day, draw).

        They are the sum, and the sum of squares, of the expected counts on the days that neither a
        report nor the future's forecast covers.
        """
        series = self.series(region, self.signal)
        return milestones.unreported(daily, series, past_forecast=future is not None)

    def final_size(self, region: str, rest: Array, squares: Array, future: Future | None) -> Array:
        """Return draws of the wave's final size, shape (draw,).

        With a future, it is `total so far + the forecast's reports + one noisy draw of the rest`.
        With None, it is the total so far plus the expected rest. `rest` and `squares` come from
        `unreported`.
        """
        series = self.series(region, self.signal)
        if future is None:
            return series.total + self.still_to_come(series, self.signal) + rest
        so_far, new = self.forecast(
            series, self.signal, milestones.forecast_periods(series), future
        )
        rng = stream(future.seed, "final size", region)
        noise = self.noise_ahead(region, self.signal)
        later = self.noise_of(self.signal).total(rng, rest, squares * series.period, noise)
        return np.asarray(so_far + new.sum(axis=0) + later)


def _fitted_days(daily: Array, reporting: Reporting) -> Array:
    """Cut or zero-pad a trajectory of (day, draw) to the fitted days, giving (draw, day)."""
    missing = max(reporting.days - len(daily), 0)
    return np.pad(daily[: reporting.days], ((0, missing), (0, 0))).T


def from_day_zero(values: Array, first_day: int) -> Array:
    """Cut or zero-pad values of shape (day, draw) that start on `first_day`, to start on day 0."""
    return np.pad(values, ((first_day, 0), (0, 0))) if first_day > 0 else values[-first_day:]
