"""The automaton's draws as a `Predictor`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core import delays
from bayesepi.core.effects import walks
from bayesepi.core.effects.transmission import WALK
from bayesepi.core.joint_predictor import JointPredictor
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import Draws
from bayesepi.counts import limits
from bayesepi.errors import InputError
from bayesepi.models.automaton.correction import Reporter, corrected_means
from bayesepi.models.automaton.dynamics import DIAGNOSES, STEPS, Start, rates_by_level, under
from bayesepi.models.automaton.joint import AutomatonJoint
from bayesepi.models.automaton.map_counts import WEEK
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.parameters import Values
from bayesepi.seeds import stream
from bayesepi.solvers.solver import Solution

if TYPE_CHECKING:
    from bayesepi.models.automaton.model import CASUIR

_DRAWS_AT_ONCE = 100
_MOST_VALUES = 2 * limits.FORECAST_VALUES
# A set of runs takes hundreds of megabytes, so only the fit that was run last keeps any.
_KEEPING: WeakSet[AutomatonPredictor] = WeakSet()


class AutomatonPredictor(JointPredictor[AutomatonJoint]):
    """All regions are run together, and the last runs are kept."""

    model: CASUIR

    def __init__(self, joints: Sequence[AutomatonJoint], draws: Callable[[str], Draws]) -> None:
        super().__init__(joints, draws)
        self.maps = joints[0].counts
        self.p = self.values(self.maps.regions[0])
        self.count = len(self.p["infection"])
        self.places = {region: row for row, region in enumerate(self.maps.regions)}
        self._by_cell = lru_cache(maxsize=2 + 2 * bool(self.model.streams))(self._tally)
        self._totals = lru_cache(maxsize=2)(self._summed)

    def _runs(self, days: int, future: Future | None) -> Any:
        """Runs of so many days from the start. In a forecast, the random walk goes on."""
        maps, p, delay = self.maps, dict(self.p), self.model.reporting_delay
        later = np.arange(max(days - maps.days, 0))
        levels = np.r_[maps.levels, maps.levels[-1] + 0 * later][:days]
        if later.size and future and maps.model.transmission == WALK:
            levels[maps.days :] += 1 + later // WEEK
            past = p.get(STEPS, np.zeros((self.count, maps.levels.max())))
            rng = stream(future.seed, "random walk")
            p[STEPS] = walks.continued(past, p["growth_sd"], later[-1] // WEEK + 1, rng)
        rates: Values = rates_by_level(p, max(levels.max(), maps.levels.max()) + 1, NUMPY)
        if future and future.scenario:
            dates = pd.date_range(maps.dates[0], periods=days)
            levels, rates = under(future.scenario, dates, levels, rates)
        start = maps.cells.seeded(p["undiagnosed"], maps.cases, maps.spread, NUMPY)
        for run in self._with_effects(rates, levels, start, future):
            if future is not None and np.isnan(run.tallies[0, 0, 0]):
                where = f" under the scenario {future.scenario.name!r}" if future.scenario else ""
                raise InputError(
                    f"The {maps.model.title} blows up{where}: a compartment goes negative. Give "
                    "a shorter horizon, lower rates or more --steps-per-day."
                )
            run.tallies[:, 0] = delays.delayed(run.tallies[:, 0], delay, steady_before=True)
            yield run.tallies

    def _with_effects(
        self, rates: Values, levels: Array, start: Start, future: Future | None
    ) -> Iterator[Solution]:
        """The runs under the effects and any scenario's, a block of draws at a time."""
        effects, automaton = self.joints[0].effects, self.maps.automaton
        seed, scenario = (future.seed, future.scenario) if future else (0, None)
        if not (effects or scenario):
            yield from automaton.runs(rates, levels, start)
            return
        regions = self.maps.regions if effects.deviations else self.maps.regions[:1]
        p = effects.of_draws(list(map(self.values, regions)))
        for first in range(0, self.count, _DRAWS_AT_ONCE):
            at = slice(first, first + _DRAWS_AT_ONCE)
            own, undiagnosed = {name: draws[at] for name, draws in p.items()}, start[0][at]
            log_factor = effects.on_days(own, levels.size, seed, scenario, label=f"effects {first}")
            log_factor = log_factor + np.zeros((len(undiagnosed), 1, 1))
            block = {name: rate[at] for name, rate in rates.items()}
            yield from automaton.runs(block, levels, (undiagnosed, start[1]), None, log_factor)

    def _tally(self, tally: int, days: int, future: Future | None) -> Array:
        """The diagnoses or the infections over (cell, day, draw), in single precision."""
        shape = (self.count, self.maps.cells.people.size, days)
        limits.refuse_above(
            int(np.prod(shape)),
            _MOST_VALUES,
            "The number of simulated values (draws × cells × days)",
            "Give a shorter --horizon, or fewer --draws.",
        )
        for other in set(_KEEPING) - {self}:
            other._by_cell.cache_clear()
        _KEEPING.add(self)
        kept = np.empty(shape, dtype=np.float32)
        for index, tallies in enumerate(self._runs(days, future)):
            kept[index] = tallies[:, tally]
        return kept.transpose(1, 2, 0)

    def growth_rate(self, region: str) -> Array | None:
        return self.p.get("latest_growth_rate")

    def first_day(self, region: str, signal: str) -> int:
        return self.maps.offset

    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        return self.in_region(region, DIAGNOSES, days - self.maps.offset, future)

    def in_region(self, region: str, tally: int, days: int, future: Future | None) -> Array:
        """A region's diagnoses or infections on so many days from the start, over (day, draw)."""
        back, by_cell = self.maps.cells.back, self._by_cell(tally, days, future)
        at = slice(*back.indptr[self.places[region] :][:2])
        shares = zip(back.data[at], back.indices[at], strict=True)
        return np.asarray(sum(share * by_cell[cell] for share, cell in shares))

    def _daily(self, region: str, days: int, future: Future | None) -> Array:
        """The uncorrected reports on so many days from the start, over (day, draw)."""
        return super().daily(region, self.signal, self.maps.offset + days, future)

    def _reports(self, region: str, daily: Array) -> tuple[dict[str, Array], Array]:
        """The region's reports, and the uncorrected mean of each, over (report, draw)."""
        maps, row = self.maps, self.places[region]
        count, names = maps.series[row].count.size, ("figures", "starts", "ends")
        reports = {name: getattr(maps, name)[row, :count] for name in names}
        return reports, self.window_means(region, self.signal, daily[: maps.days])

    def expected_reports(self, region: str, signal: str) -> Array:
        reports, means = self._reports(region, self._daily(region, self.maps.days, None))
        single = {name: values[:, None] for name, values in self.p.items() if values.ndim == 1}
        return np.asarray(corrected_means(means.T, reports, single, NUMPY).T)

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        reports, means = self._reports(region, self._daily(region, self.maps.days, None))
        reporter, drawn = Reporter(self.noise_model, self.p, rng), np.full(means.shape, np.nan)
        for index, (start, end) in enumerate(zip(reports["starts"], reports["ends"], strict=True)):
            mean = np.nan_to_num(means[index], nan=self.model.floor)
            drawn[index] = reporter.draw(mean, start, end, self.maps.period.counted(end - start))
        return np.where(np.isnan(means), np.nan, drawn)

    def _caught_up(self, region: str, daily: Array, rng: np.random.Generator) -> Reporter:
        """A reporter that has seen the region's reports, and what the automaton made of them."""
        reporter = Reporter(self.noise_model, self.p, rng)
        reports, means = self._reports(region, daily)
        for figure, mean, end in zip(reports["figures"], means, reports["ends"], strict=True):
            reporter.note(figure, mean, end)
        return reporter

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        edges = self.maps.whole[self.places[region]].ends_ahead(periods) + 1 - self.maps.offset
        days = int(edges[-1])
        without, daily = (self._daily(region, days, run) for run in (Future(future.seed), future))
        reporter, drawn = self._caught_up(region, without, rng), np.empty((periods, self.count))
        for index, (start, end) in enumerate(pairwise(edges.tolist())):
            # Before its start the automaton is taken to have stood still.
            window = np.maximum(np.arange(start, end), 0)
            mean = daily[window].sum(axis=0) + self.model.floor
            drawn[index] = reporter.draw(mean, max(start, 0), max(end, 0))
        return drawn

    def _correction(self, region: str, days: int, future: Future | None) -> Array:
        """The factor by which the region's reports have lately exceeded the automaton's."""
        without = self._daily(region, days, future and Future(future.seed))
        reporter = self._caught_up(region, without, np.random.default_rng(0))
        return reporter.mean(np.ones(self.count), self.maps.days)

    def daily(self, region: str, signal: str, days: int, future: Future | None = None) -> Array:
        days -= self.maps.offset
        corrected = self._daily(region, days, future) * self._correction(region, days, future)
        return np.pad(corrected, ((self.maps.offset, 0), (0, 0)))

    def reported_so_far(self, region: str, signal: str, future: Future) -> Array:
        cells = self.maps.cells.back[[self.places[region]]]
        return np.asarray((cells @ self._totals(self.maps.days, future)[0])[0])

    def _summed(self, days: int, future: Future) -> Array:
        """Diagnoses and infections in so many days, over (tally, cell, draw)."""
        return np.ascontiguousarray(np.array([run.sum(-1) for run in self._runs(days, future)]).T)

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        maps, days = self.maps, (until - self.maps.start).days
        prevented = self._totals(days, Future(future.seed)) - self._totals(days, future)
        factors = np.array([self._correction(region, days, future) for region in maps.regions])
        cases, infections = ((maps.cells.back @ tally * factors).T for tally in prevented)
        # A signal that is itself called "infections" keeps the name.
        return {maps.signal: cases, "infections": infections} | {maps.signal: cases}
