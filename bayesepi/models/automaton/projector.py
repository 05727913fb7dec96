"""The automaton's draws as a `Projector`."""

from functools import lru_cache
from typing import Any
from weakref import WeakSet

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.errors import InputError
from bayesepi.models.algebra import NUMPY
from bayesepi.models.automaton import course
from bayesepi.models.automaton.coordinates import STEPS
from bayesepi.models.automaton.problem import coordinates_of
from bayesepi.models.automaton.reporting import FLOOR, Reporter, means
from bayesepi.models.automaton.window import WEEK, Window
from bayesepi.models.base import Draws
from bayesepi.models.compartments.settings import WALK
from bayesepi.models.priors import Prior
from bayesepi.models.projector import Future, Observations, Projector
from bayesepi.seeds import stream

_MOST_VALUES = 2 * limits.FORECAST_VALUES
# A set of runs takes hundreds of megabytes, so only the fit that was run last keeps any.
_KEEPING: "WeakSet[AutomatonProjector]" = WeakSet()


class AutomatonProjector(Projector):
    """All regions are run together, and the last runs are kept."""

    def __init__(self, window: Window, draws: Draws) -> None:
        self.window, self.errors = window, window.model.errors
        self.coordinates = coordinates_of(window)
        self.count = len(next(iter(draws.values())))
        self.p = {k: np.full(self.count, v) for k, v in self.coordinates.fixed.items()}
        self.p |= {k: draws[k] for k in (*self.coordinates.priors, *self.coordinates.vectors)}
        self.rows = {region: row for row, region in enumerate(window.regions)}
        self._by_cell = lru_cache(maxsize=2)(self._diagnoses)
        self._totals = lru_cache(maxsize=2)(self._summed)

    def _runs(self, days: int, future: Future | None) -> Any:
        """Runs of so many days from the start. In a forecast, the random walk goes on."""
        window, cells, p = self.window, self.window.cells, dict(self.p)
        later = np.arange(max(days - window.days, 0))
        levels = np.r_[window.levels, window.levels[-1] + 0 * later][:days]
        if later.size and future and window.model.transmission == WALK:
            levels[window.days :] += 1 + later // WEEK
            # Week by week, so that a longer forecast begins as a shorter one does.
            steps = stream(future.seed, "random walk").standard_normal(
                (later[-1] // WEEK + 1, self.count)
            )
            past = p.get(STEPS, np.zeros((self.count, window.levels.max())))
            p[STEPS] = np.hstack([past, (p["growth_sd"] * steps).T])
        rates = course.rates_by_level(p, max(levels.max(), window.levels.max()) + 1, NUMPY)
        if future and future.scenario:
            dates = pd.date_range(window.dates[0], periods=days)
            levels, rates = course.under(future.scenario, dates, levels, rates)
        cases = window.cases @ cells.on
        undiagnosed = course.placed(
            p["undiagnosed"], window.spread @ cells.on, cells.people - cases, NUMPY
        )
        for run in course.runs(window.automaton, rates, levels, undiagnosed, cases):
            if future is not None and np.isnan(run.tallies[0, 0, 0]):
                where = f" under the scenario {future.scenario.name!r}" if future.scenario else ""
                raise InputError(
                    f"The {window.model.title} blows up{where}: a compartment goes negative. Give "
                    "a shorter horizon, lower rates or more --steps-per-day."
                )
            yield run.tallies

    def _diagnoses(self, days: int, future: Future | None) -> Array:
        """Over (cell, day, draw), in single precision."""
        shape = (self.count, self.window.cells.people.size, days)
        limits.refuse_above(
            int(np.prod(shape)),
            _MOST_VALUES,
            "The number of simulated values (draws × cells × days)",
            "Give a shorter --horizon, or fewer --draws.",
        )
        for other in set(_KEEPING) - {self}:
            other._by_cell.cache_clear()
        _KEEPING.add(self)
        found = np.empty(shape, dtype=np.float32)
        for index, tallies in enumerate(self._runs(days, future)):
            found[index] = tallies[:, 0]
        return found.transpose(1, 2, 0)

    def _daily(self, region: str, days: int, future: Future | None) -> Array:
        """The automaton's own reports on so many days from the start, over (day, draw)."""
        back, by_cell = self.window.cells.back, self._by_cell(days, future)
        own = slice(*back.indptr[self.rows[region] :][:2])
        cases = sum(s * by_cell[c] for s, c in zip(back.data[own], back.indices[own], strict=True))
        weekdays = (self.window.dates[0].weekday() + np.arange(days)) % WEEK
        return np.asarray(cases * np.atleast_2d(course.day_factors(self.p, weekdays)).T)

    def _reports(self, region: str, daily: Array) -> tuple[dict[str, Array], Array]:
        """The region's reports, and the automaton's own figure for each, over (report, draw)."""
        window, row = self.window, self.rows[region]
        count, names = window.series[row].count.size, ("figures", "starts", "ends")
        reports = {name: getattr(window, name)[row, :count] for name in names}
        running = np.pad(daily.cumsum(axis=0), ((1, 0), (0, 0)))
        own = running[reports["ends"]] - running[reports["starts"]]
        return reports, own + FLOOR * window.series[row].periods[:, None]

    def observations(self, region: str, signal: str) -> Observations:
        series = self.window.series[self.rows[region]]
        return Observations(series.end, series.count, series.periods)

    def expected_reports(self, region: str, signal: str) -> Array:
        reports, own = self._reports(region, self._daily(region, self.window.days, None))
        single = {name: values[:, None] for name, values in self.p.items() if values.ndim == 1}
        return np.asarray(means(own.T, reports, single, NUMPY).T)

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        reports, own = self._reports(region, self._daily(region, self.window.days, None))
        reporter, found = Reporter(self.errors, self.p, rng), np.full(own.shape, np.nan)
        for index, (start, end) in enumerate(zip(reports["starts"], reports["ends"], strict=True)):
            mean, periods = np.nan_to_num(own[index], nan=FLOOR), (end - start) / self.window.period
            found[index] = reporter.draw(mean, start, end, periods)
        return np.where(np.isnan(own), np.nan, found)

    def noise(self, region: str, signal: str) -> Draws:
        return {name: self.p[name] for name in self.errors.default_priors(1)}

    def _caught_up(self, region: str, daily: Array, rng: np.random.Generator) -> Reporter:
        """A reporter that has seen the region's reports, and what the automaton made of them."""
        reporter, (reports, own) = Reporter(self.errors, self.p, rng), self._reports(region, daily)
        for figure, mean, end in zip(reports["figures"], own, reports["ends"], strict=True):
            reporter.note(figure, mean, end)
        return reporter

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        window, period = self.window, self.window.period
        first = window.whole[self.rows[region]].last_report + 1 - window.offset
        days = first + periods * period
        without, daily = (self._daily(region, days, own) for own in (Future(future.seed), future))
        reporter, found = self._caught_up(region, without, rng), np.empty((periods, self.count))
        for index, start in enumerate(range(first, days, period)):
            # Before its start the automaton is taken to have stood still.
            own = daily[np.maximum(np.arange(start, start + period), 0)].sum(axis=0) + FLOOR
            found[index] = reporter.draw(own, max(start, 0), max(start + period, 0))
        return found

    def _correction(self, region: str, days: int, future: Future | None) -> Array:
        """The factor by which the region's reports have lately exceeded the automaton's."""
        without = self._daily(region, days, future and Future(future.seed))
        reporter = self._caught_up(region, without, np.random.default_rng(0))
        return reporter.mean(np.ones(self.count), self.window.days)

    def daily(self, region: str, signal: str, days: int, future: Future | None = None) -> Array:
        days -= self.window.offset
        own = self._daily(region, days, future) * self._correction(region, days, future)
        return np.pad(own, ((self.window.offset, 0), (0, 0)))

    def total_so_far(self, region: str, signal: str, total: float, future: Future) -> Array | float:
        series = self.window.series[self.rows[region]]
        if not (future.scenario and future.scenario.start <= series.dates(series.last_report)):
            return total
        days, cells = self.window.days, self.window.cells.back[[self.rows[region]]]
        without, under = (
            (cells @ self._totals(days, own)[0])[0] + FLOOR for own in (Future(future.seed), future)
        )
        return np.asarray(np.round(series.baseline + series.count.sum() * under / without))

    def _summed(self, days: int, future: Future) -> Array:
        """Diagnoses and infections in so many days, over (tally, cell, draw)."""
        return np.ascontiguousarray(np.array([own.sum(-1) for own in self._runs(days, future)]).T)

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        window, days = self.window, (until - self.window.start).days
        prevented = self._totals(days, Future(future.seed)) - self._totals(days, future)
        factors = np.array([self._correction(region, days, future) for region in window.regions])
        cases, infections = ((window.cells.back @ own * factors).T for own in prevented)
        return {window.signal: cases, "infections": infections} | {window.signal: cases}

    def key_quantities(self, region: str, rng: np.random.Generator | None) -> dict[str, Array]:
        """None: a few weeks' growth says nothing of how a wave will end."""
        return {}

    def priors(self, region: str) -> dict[str, Prior]:
        return dict(self.coordinates.priors)
