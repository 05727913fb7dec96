"""Running a model's equations for some regions, draw by draw.

Days are numbered from the first date. Day d runs from time d − 1 to time d, so a state dated d is
that at the day's end. A level is a stretch of days over which the coefficients are constant. A
tally is a daily total that the solver integrates: one for each signal, and last the new infections.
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


# The key, among a plan's parameters, of the effects' log factor. Shape (…, region or 1, day).
EFFECTS = "log factor of effects"
# Draws are run in blocks of about this many numbers, which bounds the memory in use.
_VALUES_AT_ONCE = 4_000_000
# The most times that the step is halved for a run that blows up or is inaccurate.
_MOST_HALVINGS = 7


class Run(NamedTuple):
    """The results of a block of draws, from the plan's `first` day on.

    Attributes
    ----------
    tallies
        Shape (draw, region, tally, day), with zeros on the first day.
    states
        Shape (draw, region, day, state). It has no days unless states were asked for.
    values
        The coefficients, shape (draw, region, day, coefficient). It has the days of `states`.
    """

    tallies: Array
    states: Array
    values: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """Everything that a run of the solver needs but the uncertain parameters.

    Attributes
    ----------
    first_date
        The date of day 0.
    constants
        The fixed coefficients, each of shape (region,).
    starts
        Each region's day of the initial state, shape (region,).
    changes
        The days on which the model's own transmission takes a step, shape (change,).
    routes
        Travel between the regions.
    effect_days
        The number of days, from the first that is run, for which `EFFECTS` is given. Each is then a
        level of its own, and the last one's factor holds from there on.
    checked
        Whether each run is compared with one of finer steps, as no fit has vouched for its own.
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
        """The day of the earliest region's initial state."""
        return int(self.starts.min())

    def day_of(self, date: Any) -> int:
        """The number of days from `first_date` to a date."""
        return int((date - self.first_date).days)

    @property
    def _scenario_days(self) -> tuple[float, float]:
        """The scenario's first day and the day after its last, or infinity if there is none."""
        if self.scenario is None:
            return np.inf, np.inf
        start, end = self.scenario.start, self.scenario.end
        return self.day_of(start), np.inf if end is None else self.day_of(end) + 1

    @property
    def _level_starts(self) -> Array:
        """The first day of every level but the first: changes, a scenario's ends, effects' days."""
        scenario_days = [day for day in self._scenario_days if day < np.inf]
        effect_days = self.first + 1 + np.arange(1, self.effect_days)
        return np.union1d(self.changes, np.r_[scenario_days, effect_days]).astype(int)

    @property
    def level_of_change(self) -> Array:
        """The index of the level that each of the `changes` starts, shape (change,)."""
        return np.asarray(np.searchsorted(self._level_starts, self.changes, side="right"))

    @property
    def effect_day_of_level(self) -> Array:
        """For each level, the index of its day in `EFFECTS`. Shape (level,)."""
        days = np.append(0, self._level_starts - self.first - 1)
        return np.asarray(days.clip(0, self.effect_days - 1))

    def schedule(self, last_day: int) -> Schedule:
        """The solver's schedule, from the earliest initial state to the end of `last_day`."""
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
        """The plan with a scenario's changes. One that only undoes effects leaves it as it is."""
        if scenario is None or scenario.without:
            return self
        return replace(self, equations=equations_under(self.equations, scenario), scenario=scenario)

    def values(self, parameters: Values, xp: Algebra = NUMPY) -> Tensor:
        """The equations' coefficients, shape (…, region, level, coefficient).

        Fits, forecasts and simulations all give these to the one solver. Each of `parameters` has
        shape (…, region), with two exceptions. `CHANGE` is the log of transmission over its first
        value, after each change, with shape (…, region, change). `EFFECTS`, which is optional, is
        added to it, and has shape (…, region or 1, day).
        """
        starts = self._level_starts
        begins, ends = self._scenario_days
        by_name = {
            name: value[..., None] for name, value in {**self.constants, **parameters}.items()
        }
        log_change = joined([np.zeros((len(self.regions), 1)), parameters[CHANGE]], xp)
        changes_by_level = np.r_[0, np.searchsorted(self.changes, starts, side="right")]
        by_name[CHANGE] = log_change[..., changes_by_level]
        if EFFECTS in parameters:
            by_name[CHANGE] = by_name[CHANGE] + parameters[EFFECTS][..., self.effect_day_of_level]
        for name, definition in self.equations.constants.items():
            # A rate that is given in place of its definition still follows transmission.
            if name in parameters and definition.has(symbol(CHANGE)):
                by_name[name] = by_name[name] * xp.exp(by_name[CHANGE])
        if self.scenario is not None:
            during = np.r_[False, (starts >= begins) & (starts < ends)]
            self._apply_scenario(self.scenario, by_name, during)
        return joined([by_name[name][..., None] for name in self.equations.coefficients], xp)

    def _apply_scenario(self, scenario: Scenario, by_name: dict[str, Any], during: Array) -> None:
        """Apply a scenario to the coefficients in `by_name`, in place.

        Each broadcasts to (…, region, level). `during` says on which levels the scenario holds.
        """

        def changes(name: str) -> list[tuple[Array, float, bool]]:
            """A name's changes: a mask (region, level), a number, and whether it is a factor."""
            by_region = scenario.changes(name, self.regions)
            return [
                (where[:, None] & during, number, is_factor)
                for where, number, is_factor in by_region
            ]

        def change(name: str) -> None:
            """Scale or set one coefficient. A share stops at 1."""
            for where, number, is_factor in changes(name):
                by_name[name] = np.where(
                    where, by_name[name] * number if is_factor else number, by_name[name]
                )
                if name in self.model.all_shares:
                    by_name[name] = np.minimum(by_name[name], 1)

        for name in list(by_name):
            change(name)
        # A transmission parameter that is set takes that value, whatever its earlier changes.
        for where, _, is_factor in changes(str(self.equations.declaration.transmission)):
            by_name[CHANGE] = np.where(where & (not is_factor), 0, by_name[CHANGE])
        # Every level on which a scenario holds has the factor of its first day.
        first_day = Frame(self.regions, scenario.start, 1, NO_WALK)
        by_name[CHANGE] = by_name[CHANGE] + scenario.log_factor({}, first_day, NUMPY) * during
        # A definition that the scenario changes is first worked out from the changed parameters.
        for name in self.equations.constants:
            if name in self.equations.variant.given and name not in by_name:
                by_name[name] = self.equations.evaluate(name, by_name)
                change(name)

    def runs(
        self, parameters: Mapping[str, Array], last_day: int, *, states: bool = False
    ) -> Iterator[Run]:
        """Solve every draw up to `last_day`, and yield the results a block of draws at a time.

        `parameters` is as for `values`, with a first axis of draws. With `states`, the runs also
        keep each day's states and coefficients.
        """
        schedule = self.schedule(last_day)
        system = self.equations.system
        days = schedule.levels.size + 1
        regions = len(self.regions)
        # The numbers that are held for one draw, region and day.
        width = len(system.states) + len(system.coefficients) if states else len(system.tallies)
        width += len(system.coefficients) * bool(self.effect_days)
        block_size = max(_VALUES_AT_ONCE // (days * regions * width), 1)
        halvings = range(_MOST_HALVINGS + 1 if self.model.solver == "rk4" else 1)
        attempts = [replace(schedule, steps_per_day=self.steps_per_day * 2**n) for n in halvings]
        for start in range(0, len(parameters[CHANGE]), block_size):
            values = self.values(
                {name: draws[start : start + block_size] for name, draws in parameters.items()}
            )
            tallies = np.zeros((len(values), regions, len(system.tallies), days))
            kept_states = np.empty(
                (len(values), regions, days if states else 0, len(system.states))
            )
            for draw, coefficients in enumerate(values):
                solution = self._solve_refining(coefficients, attempts)
                tallies[draw, ..., 1:] = solution.tallies
                if states:
                    kept_states[draw] = solution.tape[:, :, 0].swapaxes(0, 1)
            levels = np.r_[0, schedule.levels] if states else []
            yield Run(
                self._with_reporting_delays(np.maximum(tallies, 0)),
                kept_states,
                values[:, :, levels],
            )

    def _solve_refining(self, values: Array, attempts: list[Schedule]) -> Solution:
        """Solve one draw by the first of the schedules, each finer than the last, that is accurate.

        Finer steps are tried if the run blows up or the plan is `checked`, until halving the step
        moves no tally by more than `STEP_TOLERANCE`. Euler steps are part of a model, and get only
        one attempt.
        """
        solver = self.equations.solver
        solution = solver.solve(values, attempts[0])
        if not np.isfinite(values).all():
            return solution
        for schedule in attempts[1:]:
            blew_up = np.isnan(solution.tape[-1, 0, 0, 0])
            if not (self.checked or blew_up):
                break
            finer = solver.solve(values, schedule)
            allowed = STEP_TOLERANCE * np.maximum(finer.tallies, 1)
            with np.errstate(invalid="ignore"):
                if (np.abs(solution.tallies - finer.tallies) <= allowed).all():
                    break
            solution = finer
        return solution

    def _with_reporting_delays(self, tallies: Array) -> Array:
        """Shift the signals by each region's lag, and convolve them with the reporting delay.

        `tallies` has shape (draw, region, tally, day), and is changed in place. The last tally, of
        new infections, is left as it is.
        """
        lags = self.model.lags(self.regions)
        for region in np.flatnonzero(lags):
            reports = tallies[:, region, :-1]
            lag = lags[region]
            reports[:] = np.roll(reports, lag, axis=-1)
            reports[..., :lag] = 0
        tallies[:, :, :-1] = delays.delayed(tallies[:, :, :-1], self.model.reporting_delay)
        return tallies
