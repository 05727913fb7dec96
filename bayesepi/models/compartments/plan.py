"""Running a model's equations for some regions, draw by draw.

Days are numbered from the first date. Day d runs from time d − 1 to time d, so a state dated d is
that at the day's end. A level is a stretch of days over which the coefficients are constant.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays
from bayesepi.core.effects.effect import Frame
from bayesepi.core.scenario import Scenario
from bayesepi.core.streams.simulation import NO_WALK
from bayesepi.models.compartments.equations import CHANGE, Equations, equations_under
from bayesepi.models.compartments.settings import STEP_TOLERANCE
from bayesepi.probability.algebra import NUMPY, Algebra, joined
from bayesepi.probability.parameters import Values
from bayesepi.solvers.schedule import Routes, Schedule
from bayesepi.solvers.solver import Solution
from bayesepi.solvers.system import symbol

if TYPE_CHECKING:
    from bayesepi.models.compartments.model import Compartmental


# Among a plan's parameters: the effects' log factor, over (…, region or 1, day).
EFFECTS = "log factor of effects"
_VALUES_AT_ONCE = 4_000_000
_MOST_HALVINGS = 7


class Run(NamedTuple):
    """Some draws' results, from the plan's `first` day on.

    `tallies` is over (draw, region, tally, day), with zeros on the first day. `states` is over
    (draw, region, day, state), and `values` over (draw, region, day, coefficient).
    """

    tallies: Array
    states: Array
    values: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """Everything that a run needs but the uncertain parameters.

    Attributes
    ----------
    first_date
        The date of day 0.
    constants
        The fixed coefficients, by region.
    starts
        Each region's day of the initial state.
    changes
        The first day of each level but the first.
    effect_days
        The days, from the first that is run, for which `EFFECTS` is given. Each is then a level of
        its own, and the last one's factor holds from there on.
    checked
        Whether each run is held against one with finer steps, as no fit has vouched for its own.
    """

    model: Compartmental
    equations: Equations
    regions: tuple[str, ...]
    first_date: Any
    constants: Mapping[str, Array]
    starts: Array
    changes: Array
    steps_per_day: int
    routes: Routes
    scenario: Scenario | None = None
    effect_days: int = 0
    checked: bool = False

    @property
    def first(self) -> int:
        """The earliest start."""
        return int(self.starts.min())

    def day_of(self, date: Any) -> int:
        """A date's number."""
        return int((date - self.first_date).days)

    @property
    def _scenario_days(self) -> tuple[float, float]:
        if self.scenario is None:
            return np.inf, np.inf
        start, end = self.scenario.start, self.scenario.end
        return self.day_of(start), np.inf if end is None else self.day_of(end) + 1

    @property
    def _level_starts(self) -> Array:
        extra = [day for day in self._scenario_days if day < np.inf]
        daily = self.first + 1 + np.arange(1, self.effect_days)
        return np.union1d(self.changes, np.r_[extra, daily]).astype(int)

    @property
    def level_of_change(self) -> Array:
        """The level that each of the `changes` starts."""
        return np.asarray(np.searchsorted(self._level_starts, self.changes, side="right"))

    @property
    def effect_day_of_level(self) -> Array:
        """Where each level finds its entry of `EFFECTS`."""
        days = np.append(0, self._level_starts - self.first - 1)
        return np.asarray(days.clip(0, self.effect_days - 1))

    def schedule(self, last_day: int) -> Schedule:
        """The solver's schedule up to a day."""
        days = np.arange(self.first + 1, last_day + 1)
        return Schedule(
            method=self.model.solver,
            steps_per_day=self.steps_per_day,
            first_t=self.first,
            levels=np.searchsorted(self._level_starts, days, side="right"),
            starts=self.starts - self.first,
            routes=self.routes,
        )

    def under(self, scenario: Scenario | None) -> Plan:
        """The plan with a scenario's changes."""
        if scenario is None or scenario.without:
            return self
        return replace(self, equations=equations_under(self.equations, scenario), scenario=scenario)

    def values(self, parameters: Values, xp: Algebra = NUMPY) -> Tensor:
        """The equations' coefficients over (…, region, level, coefficient).

        Fits, forecasts and simulations all give these to the one solver. Parameters are over
        (…, region). `CHANGE`, log transmission, also has an axis of the levels after the first.
        """
        starts, (begins, ends) = self._level_starts, self._scenario_days
        named = {name: value[..., None] for name, value in {**self.constants, **parameters}.items()}
        change = joined([np.zeros((len(self.regions), 1)), parameters[CHANGE]], xp)
        named[CHANGE] = change[..., np.r_[0, np.searchsorted(self.changes, starts, side="right")]]
        if EFFECTS in parameters:
            named[CHANGE] = named[CHANGE] + parameters[EFFECTS][..., self.effect_day_of_level]
        for name, definition in self.equations.constants.items():
            # A rate that is given in place of its definition still follows transmission.
            if name in parameters and definition.has(symbol(CHANGE)):
                named[name] = named[name] * xp.exp(named[CHANGE])
        if self.scenario is not None:
            self._apply(self.scenario, named, np.r_[False, (starts >= begins) & (starts < ends)])
        return joined([named[name][..., None] for name in self.equations.coefficients], xp)

    def _apply(self, scenario: Scenario, named: dict[str, Any], during: Array) -> None:
        def changes(name: str) -> list[tuple[Array, float, bool]]:
            found = scenario.changes(name, self.regions)
            return [(where[:, None] & during, number, scales) for where, number, scales in found]

        def change(name: str) -> None:
            for where, number, scales in changes(name):
                named[name] = np.where(
                    where, named[name] * number if scales else number, named[name]
                )
                if name in self.model.all_shares:
                    named[name] = np.minimum(named[name], 1)

        for name in list(named):
            change(name)
        for where, _, scales in changes(str(self.equations.declaration.transmission)):
            named[CHANGE] = np.where(where & (not scales), 0, named[CHANGE])
        # Every level on which a scenario holds has the factor of its first day.
        first_day = Frame(self.regions, scenario.start, 1, NO_WALK)
        named[CHANGE] = named[CHANGE] + scenario.log_factor({}, first_day, NUMPY) * during
        for name in self.equations.constants:
            if name in self.equations.variant.given and name not in named:
                named[name] = self.equations.evaluate(name, named)
                change(name)

    def runs(
        self, parameters: Mapping[str, Array], last_day: int, *, states: bool = False
    ) -> Iterator[Run]:
        """Every draw's run up to a day, a block of draws at a time."""
        schedule, system = self.schedule(last_day), self.equations.system
        days, regions = schedule.levels.size + 1, len(self.regions)
        width = len(system.states) + len(system.coefficients) if states else len(system.tallies)
        width += len(system.coefficients) * bool(self.effect_days)
        size = max(_VALUES_AT_ONCE // (days * regions * width), 1)
        halvings = range(_MOST_HALVINGS + 1 if self.model.solver == "rk4" else 1)
        attempts = [replace(schedule, steps_per_day=self.steps_per_day * 2**n) for n in halvings]
        for at in range(0, len(parameters[CHANGE]), size):
            values = self.values({name: v[at : at + size] for name, v in parameters.items()})
            tallies = np.zeros((len(values), regions, len(system.tallies), days))
            kept = np.empty((len(values), regions, days if states else 0, len(system.states)))
            for draw, coefficients in enumerate(values):
                solution = self._solved(coefficients, attempts)
                tallies[draw, ..., 1:] = solution.tallies
                if states:
                    kept[draw] = solution.tape[:, :, 0].swapaxes(0, 1)
            levels = np.r_[0, schedule.levels] if states else []
            yield Run(self._lagged(np.maximum(tallies, 0)), kept, values[:, :, levels])

    def _solved(self, values: Array, attempts: list[Schedule]) -> Solution:
        """The first attempt that holds. Euler steps are part of a model, and get only one."""
        solver = self.equations.solver
        solution = solver.solve(values, attempts[0])
        for schedule in attempts[1:] if np.isfinite(values).all() else ():
            if not (self.checked or np.isnan(solution.tape[-1, 0, 0, 0])):
                break
            finer = solver.solve(values, schedule)
            allowed = STEP_TOLERANCE * np.maximum(finer.tallies, 1)
            with np.errstate(invalid="ignore"):
                if (np.abs(solution.tallies - finer.tallies) <= allowed).all():
                    break
            solution = finer
        return solution

    def _lagged(self, tallies: Array) -> Array:
        lags = self.model.lags(self.regions)
        for region in np.flatnonzero(lags):
            reports, lag = tallies[:, region, :-1], lags[region]
            reports[:] = np.roll(reports, lag, axis=-1)
            reports[..., :lag] = 0
        tallies[:, :, :-1] = delays.delayed(tallies[:, :, :-1], self.model.reporting_delay)
        return tallies
