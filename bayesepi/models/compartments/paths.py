"""A compartmental model's daily paths in PyTensor, for the PyMC model that `build` returns.

Log transmission is the log of the declaration's `transmission` parameter, such as R0, plus its
changes and the effects. The solver takes a set of coefficients for each day, so that any path of
transmission can be run. `p` is the parameters by name, and `xp` the algebra that computes.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays, milestones
from bayesepi.core.effects import walks
from bayesepi.core.effects.transmission import WALK
from bayesepi.core.paths import Path, Paths, Trajectory
from bayesepi.core.quantities import Draws
from bayesepi.models.compartments.derived import before_infection, never_leave, step_error
from bayesepi.models.compartments.equations import CHANGE, names_in
from bayesepi.models.compartments.next_generation import Linearised, evaluated
from bayesepi.models.compartments.outbreak import Outbreak
from bayesepi.models.compartments.plan import EFFECTS, Plan
from bayesepi.models.compartments.predictor import SETTLING_DAYS
from bayesepi.models.compartments.transmission import STEPS
from bayesepi.probability.algebra import NUMPY, Algebra, joined
from bayesepi.probability.parameters import Labelled, Values
from bayesepi.solvers.system import DAY, TIME


class OutbreakPaths(Paths[Outbreak]):
    """Infections, Rt, the compartments, the declared rates, and a wave's key dates."""

    @property
    def first_date(self) -> Any:
        """The first date that is solved, which is the day after the initial state."""
        return self.joint.first_date + pd.Timedelta(days=self.joint.plan.first + 1)

    def declare_future(self) -> None:
        """Add the future steps of the walks in transmission, in the effects and in the streams."""
        if self.joint.model.transmission == WALK:
            self.continue_walk(STEPS, "transmission_sd", ("region",))
        self.continue_effects(self.joint.effects)
        self.continue_streams(self.joint.observation)

    @cached_property
    def plan(self) -> Plan:
        """The fit's plan, with coefficients for each day in place of its dates of change."""
        return replace(self.joint.plan, changes=np.zeros(0, int), effect_days=self.days)

    def _free(self, p: Values) -> dict[str, Tensor]:
        """The equations' uncertain coefficients by name, each of shape (region or 1,)."""
        return {
            name: self.joint.parameters.with_trailing_axes(p, name, 1) for name in self.joint.free
        }

    def _log_baseline(self, free: Values, xp: Algebra) -> Tensor:
        """The log of the transmission parameter before any change, shape (…, region or 1, 1)."""
        name = str(self.plan.equations.declaration.transmission)
        value = {**self.plan.constants, **free}.get(name, np.ones(1))
        return xp.log(xp.maximum(value, 1e-300))[..., None]

    def _levels(self, p: Values, xp: Algebra) -> Tensor:
        """The running sums of the steps in log transmission, from 0. Shape (region, 1 + step)."""
        outbreak = self.joint
        steps = [np.zeros((len(outbreak.regions), 1))]
        if count := outbreak.plan.changes.size:
            steps.append(p[STEPS][:, :count] * outbreak.live_changes.astype(float))
        if STEPS in self._walks:
            steps.append(self.future_steps(STEPS, p))
        return walks.at_knots(joined(steps, xp))

    def log_transmission(self, p: Values, xp: Algebra) -> Tensor | None:
        """Log baseline + the steps so far + the effects, shape (region, day).

        It is None if the declaration names no transmission parameter.
        """
        outbreak = self.joint
        if not self.plan.equations.declaration.transmission:
            return None
        future_weeks = np.arange(0, self.ahead if STEPS in self._walks else 0, 7)
        changes = np.r_[outbreak.plan.changes, outbreak.last_day + 1 + future_weeks]
        level = np.searchsorted(changes, self.plan.first + 1 + np.arange(self.days), side="right")
        before_effects = self._log_baseline(self._free(p), xp) + self._levels(p, xp)[:, level]
        return before_effects + self.log_factor(outbreak.effects, p, xp)

    def _coefficients(self, free: Values, log_transmission: Tensor, xp: Algebra) -> dict[str, Any]:
        """The parameters for `plan.values`, with every change in transmission in `EFFECTS`."""
        change = log_transmission - self._log_baseline(free, xp)
        return {**free, CHANGE: np.zeros((len(self.joint.regions), 0)), EFFECTS: change}

    def run(self, p: Values, log_transmission: Tensor | None, xp: Algebra) -> Trajectory:
        """Solve the equations for a path of log transmission, shape (region or 1, day).

        Returns the rows' daily means, the named paths, and the quantities with no axis of days.
        """
        from bayesepi.solvers.op import with_states

        outbreak = self.joint
        equations = self.plan.equations
        free = self._free(p)
        if log_transmission is None:
            log_transmission = np.zeros((1, self.days))
        values = self.plan.values(self._coefficients(free, log_transmission, xp), xp)
        schedule = self.plan.schedule(outbreak.last_day + self.ahead)
        tallies, states = with_states(equations.solver.source, values, schedule.packed)

        paths = {}
        by_region = self._definitions(free, xp)
        if equations.declaration.infected:
            paths["infections"] = Path(tallies[:, -1], is_flow=True)
            by_region["attack_rate"] = (
                tallies[:, -1, : outbreak.days].sum(-1) / outbreak.populations
            )
            by_region |= self._at_the_start(values, states, xp)
            if not never_leave(equations.declaration):
                paths["Rt"] = Path(self._rt(values, states, xp), earlier=1)
        for index, name in enumerate(equations.compartments):
            paths[name] = Path(states[:, index], earlier=1)
        if observation := outbreak.observation:
            for name in observation.walks:
                walk = {f"initial_{name}": p[f"initial_{name}"][:, None]}
                paths[name] = Path(observation.drifting(name, {**p, **walk}, self.days, xp))
        by_region |= self._key_dates(values, xp)

        quantities: Labelled = {name: (("region",), value) for name, value in by_region.items()}
        if count := outbreak.plan.changes.size:
            factors = xp.exp(self._levels(p, xp)[:, 1 : count + 1])
            quantities["transmission_factor"] = (("region", "change"), factors)
        return Trajectory(outbreak.daily_means(tallies, p, xp, self.ahead), paths, quantities)

    def _definitions(self, free: Values, xp: Algebra) -> dict[str, Tensor]:
        """The declared rates that are uncertain, before any change in transmission: (region,)."""
        zero = np.zeros(len(self.joint.regions))
        known = {**self.plan.constants, **free, CHANGE: zero}
        return {
            name: evaluated(expression, known, xp) + zero
            for name, expression in self.plan.equations.constants.items()
            if (used := names_in([expression])) & free.keys() and used <= known.keys()
        }

    def _linearised(self, day: Array, values: Tensor, people: Tensor, xp: Algebra) -> Linearised:
        """The equations linearised about no infection, for R and the growth rate.

        `values` has shape (region, day, coefficient), and `people` (region, day, compartment). The
        people are those at the end of a day, and `day` is the time at that day's start.
        """
        equations = self.plan.equations
        named = {name: values[..., index] for index, name in enumerate(equations.coefficients)}
        named |= {name: people[..., index] for index, name in enumerate(equations.compartments)}
        return Linearised(equations, named | {DAY.name: day * 1.0, TIME.name: day + 1.0}, xp)

    def _rt(self, values: Tensor, states: Tensor, xp: Algebra) -> Tensor:
        """Rt at the initial state and at the end of each day, shape (region, 1 + day)."""
        day = np.arange(-1, self.days)
        people = states.swapaxes(1, 2)
        linearised = self._linearised(self.plan.first + day, values[:, day.clip(0)], people, xp)
        return linearised.reproduction_number()

    def _at_the_start(self, values: Tensor, states: Tensor, xp: Algebra) -> dict[str, Tensor]:
        """The first growth rate, and R0 by the next-generation matrix. Each has shape (region,)."""
        declaration = self.plan.equations.declaration
        first_values = values[:, 0][:, None]
        starts = self.plan.starts[:, None]
        initial = before_infection(declaration, states[..., 0][:, None], xp)
        quantities = {
            "growth_rate": self._linearised(starts, first_values, initial, xp).growth_rate()[:, 0]
        }
        if not never_leave(declaration):
            fully_susceptible = before_infection(declaration, initial, xp, immunity=False)
            is_declared = "R0" in (*declaration.parameters, *declaration.definitions)
            r0 = self._linearised(
                starts, first_values, fully_susceptible, xp
            ).reproduction_number()[:, 0]
            quantities["R0_next_generation" if is_declared else "R0"] = r0
        return quantities

    def _key_dates(self, values: Tensor, xp: Algebra) -> dict[str, Tensor]:
        """The peak and dates of a wave, each of shape (region,), with transmission held at the end.

        There are none with a walk or an effect. Those go on at random in a fit's own key dates,
        which are then no function of the parameters.
        """
        outbreak = self.joint
        model = outbreak.model
        plan = self.plan
        if not model.describes_wave or model.transmission == WALK or outbreak.effects:
            return {}
        last_day = outbreak.last_day + milestones.LOOK_AHEAD_DAYS
        schedule = plan.schedule(last_day)
        reports = xp.kernel(plan.equations.solver.source, values, schedule.packed, 3)[:, 0]
        if model.reporting_delay:
            # The zero in front is what a convolution takes for all earlier days.
            padded = joined([np.zeros(1), reports], xp)
            reports = xp.convolve(padded, delays.pmf(model.reporting_delay))[:, 1:]
        # Move the main signal to its series' days, shape (day, region), with zeros in front.
        first_days = np.array([row.first_day for row in outbreak.rows[:: len(outbreak.observed)]])
        series = outbreak.rows[0].series
        day = np.arange(last_day + outbreak.offset(series) + 1)[:, None] - first_days
        daily = xp.where(day >= 0, reports[np.arange(first_days.size), day.clip(0)], 0.0)
        later = milestones.later_waves(daily, series.last_day + SETTLING_DAYS, xp)
        return milestones.peak_and_key_dates(
            xp.where(later, 0.0, daily), model.end_threshold, later, xp
        )

    def solver_error(self, draws: Draws, log_transmission: Array) -> float | None:
        """The solver's largest relative error in a report, by `step_error`.

        `log_transmission` has shape (draw, region or 1, day).
        """
        draw_count = len(log_transmission)
        region_count = len(self.joint.regions)
        free = {name: draws[name].reshape(draw_count, -1) for name in self.joint.free}
        parameters = self._coefficients(free, log_transmission, NUMPY)
        parameters[CHANGE] = np.zeros((draw_count, region_count, 0))
        return step_error(self.joint, parameters, self.plan)
