"""Forecasts from the automaton's draws.

A region's expected cases are the automaton's diagnoses times a local correction, which compares its
recent reports with the automaton (see `correction`). A `Future` holds a forecast's seed and any
scenario. A *tally* is a daily flow: diagnoses or infections.
"""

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
_PREDICTORS_WITH_RUNS: WeakSet[AutomatonPredictor] = WeakSet()


class AutomatonPredictor(JointPredictor[AutomatonJoint]):
    """Runs all regions together for each draw, and caches the latest runs.

    `p` has the draws by name, `count` is their number, and `places` gives each region's row.
    """

    model: CASUIR

    def __init__(self, joints: Sequence[AutomatonJoint], draws: Callable[[str], Draws]) -> None:
        super().__init__(joints, draws)
        self.maps = joints[0].counts
        self.p = self.values(self.maps.regions[0])
        self.count = len(self.p["infection"])
        self.places = {region: row for row, region in enumerate(self.maps.regions)}
        self._by_cell = lru_cache(maxsize=2 + 2 * bool(self.model.streams))(self._tally)
        self._totals = lru_cache(maxsize=2)(self._summed)

    def _runs(self, days: int, future: Future | None) -> Iterator[Array]:
        """Yield each draw's tallies for `days` days from the start, shape (cell, tally, day).

        Diagnoses carry the reporting delay. In a forecast, the infection rate's random walk goes
        on.
        """
        maps = self.maps
        p = dict(self.p)
        delay = self.model.reporting_delay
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
        """Yield each draw's solution under the model's effects and the scenario's."""
        effects, automaton = self.joints[0].effects, self.maps.automaton
        seed, scenario = (future.seed, future.scenario) if future else (0, None)
        if not (effects or scenario):
            yield from automaton.runs(rates, levels, start)
            return
        regions = self.maps.regions if effects.deviations else self.maps.regions[:1]
        p = effects.stacked_draws(list(map(self.values, regions)))
        for first in range(0, self.count, _DRAWS_AT_ONCE):
            at = slice(first, first + _DRAWS_AT_ONCE)
            block_p = {name: draws[at] for name, draws in p.items()}
            undiagnosed = start[0][at]
            log_factor = effects.on_days(
                block_p, levels.size, seed, scenario, label=f"effects {first}"
            )
            log_factor = log_factor + np.zeros((len(undiagnosed), 1, 1))
            block_rates = {name: rate[at] for name, rate in rates.items()}
            yield from automaton.runs(
                block_rates, levels, (undiagnosed, start[1]), None, log_factor
            )

    def _tally(self, tally: int, days: int, future: Future | None) -> Array:
        """Return the diagnoses or the infections, shape (cell, day, draw), in single precision."""
        shape = (self.count, self.maps.cells.people.size, days)
        limits.refuse_above(
            int(np.prod(shape)),
            _MOST_VALUES,
            "The number of simulated values (draws × cells × days)",
            "Give a shorter --horizon, or fewer --draws.",
        )
        for other in set(_PREDICTORS_WITH_RUNS) - {self}:
            other._by_cell.cache_clear()
        _PREDICTORS_WITH_RUNS.add(self)
        kept = np.empty(shape, dtype=np.float32)
        for index, tallies in enumerate(self._runs(days, future)):
            kept[index] = tallies[:, tally]
        return kept.transpose(1, 2, 0)

    def growth_rate(self, region: str) -> Array | None:
        return self.p.get("latest_growth_rate")

    def first_day(self, region: str, signal: str) -> int:
        return self.maps.offset

    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        """Return a region's uncorrected diagnoses from the first fitted day, shape (day, draw)."""
        return self.in_region(region, DIAGNOSES, days - self.maps.offset, future)

    def in_region(self, region: str, tally: int, days: int, future: Future | None) -> Array:
        """Return a region's tally on `days` days from the start, shape (day, draw)."""
        back, by_cell = self.maps.cells.cell_to_region, self._by_cell(tally, days, future)
        # The region's row of the sparse matrix: its cells, and its share of each.
        row = self.places[region]
        at = slice(back.indptr[row], back.indptr[row + 1])
        shares = zip(back.data[at], back.indices[at], strict=True)
        return np.asarray(sum(share * by_cell[cell] for share, cell in shares))

    def _daily(self, region: str, days: int, future: Future | None) -> Array:
        """Return the uncorrected means on `days` days from the start, shape (day, draw)."""
        return super().daily(region, self.signal, self.maps.offset + days, future)

    def _reports(self, region: str, daily: Array) -> tuple[dict[str, Array], Array]:
        """Return a region's reports, and their uncorrected means of shape (report, draw)."""
        maps, row = self.maps, self.places[region]
        count = maps.series[row].count.size
        names = ("observed", "starts", "ends")
        reports = {name: getattr(maps, name)[row, :count] for name in names}
        return reports, self.window_means(region, self.signal, daily[: maps.days])

    def expected_reports(self, region: str, signal: str) -> Array:
        """Return each report's mean given the observed earlier ones, shape (report, draw)."""
        reports, means = self._reports(region, self._daily(region, self.maps.days, None))
        scalars = {name: values[:, None] for name, values in self.p.items() if values.ndim == 1}
        return np.asarray(corrected_means(means.T, reports, scalars, NUMPY).T)

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        """Replicate the reports, each given the earlier replicates. Shape (report, draw)."""
        reports, means = self._reports(region, self._daily(region, self.maps.days, None))
        reporter = Reporter(self.noise_model, self.p, rng)
        drawn = np.full(means.shape, np.nan)
        for index, (start, end) in enumerate(zip(reports["starts"], reports["ends"], strict=True)):
            mean = np.nan_to_num(means[index], nan=self.model.floor)
            drawn[index] = reporter.draw(mean, start, end, self.maps.period.periods_in(end - start))
        return np.where(np.isnan(means), np.nan, drawn)

    def _caught_up(self, region: str, daily: Array, rng: np.random.Generator) -> Reporter:
        """Return a reporter whose sums hold the region's observed reports and their means."""
        reporter = Reporter(self.noise_model, self.p, rng)
        reports, means = self._reports(region, daily)
        for observed, mean, end in zip(reports["observed"], means, reports["ends"], strict=True):
            reporter.note(observed, mean, end)
        return reporter

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        """Draw the next reports one after another, shape (period, draw).

        The correction starts from the run with no scenario, since that is what was observed.
        """
        edges = self.maps.whole[self.places[region]].ends_ahead(periods) + 1 - self.maps.offset
        days = int(edges[-1])
        without, daily = (self._daily(region, days, run) for run in (Future(future.seed), future))
        reporter = self._caught_up(region, without, rng)
        drawn = np.empty((periods, self.count))
        for index, (start, end) in enumerate(pairwise(edges.tolist())):
            # Before its start the automaton is taken to have stood still.
            window = np.maximum(np.arange(start, end), 0)
            mean = daily[window].sum(axis=0) + self.model.floor
            drawn[index] = reporter.draw(mean, max(start, 0), max(end, 0))
        return drawn

    def _correction(self, region: str, days: int, future: Future | None) -> Array:
        """Return the region's local correction at the end of the fitted days, shape (draw,)."""
        without = self._daily(region, days, future and Future(future.seed))
        reporter = self._caught_up(region, without, np.random.default_rng(0))
        return reporter.mean(np.ones(self.count), self.maps.days)

    def daily(self, region: str, signal: str, days: int, future: Future | None = None) -> Array:
        """Return daily means times the latest correction, shape (day, draw), from day 0."""
        days -= self.maps.offset
        corrected = self._daily(region, days, future) * self._correction(region, days, future)
        return np.pad(corrected, ((self.maps.offset, 0), (0, 0)))

    def reported_so_far(self, region: str, signal: str, future: Future) -> Array:
        """Return the region's uncorrected diagnoses summed over the fitted days, shape (draw,)."""
        cells = self.maps.cells.cell_to_region[[self.places[region]]]
        return np.asarray((cells @ self._totals(self.maps.days, future)[0])[0])

    def _summed(self, days: int, future: Future) -> Array:
        """Sum the diagnoses and the infections over `days` days, shape (tally, cell, draw)."""
        return np.ascontiguousarray(np.array([run.sum(-1) for run in self._runs(days, future)]).T)

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        """Return the cases and infections that a scenario prevents, shape (draw, region)."""
        maps, days = self.maps, (until - self.maps.start).days
        prevented = self._totals(days, Future(future.seed)) - self._totals(days, future)
        factors = np.array([self._correction(region, days, future) for region in maps.regions])
        cases, infections = ((maps.cells.cell_to_region @ tally * factors).T for tally in prevented)
        # A signal that is itself called "infections" keeps the name.
        return {maps.signal: cases, "infections": infections} | {maps.signal: cases}
