"""The compiled solver of a system of differential equations, called from NumPy.

A "tally" is the integral of a rate over each day, such as the day's new infections. A "level" is
one set of values of the coefficients, and the schedule says which level holds on each day.
"""

from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.solvers.cache import module_of, writable_copy
from bayesepi.solvers.schedule import Schedule
from bayesepi.solvers.source import source_of
from bayesepi.solvers.system import System

_FINITE_DIFFERENCE_STEP = 1e-5


class Solution(NamedTuple):
    """One run of the solver. A run that blew up is NaN throughout.

    `tallies` is over (region, tally, day). `tape` holds the state at every Runge–Kutta stage, over
    (1 + day, region, stage, state), for the gradient.
    """

    tallies: Array
    tape: Array

    @property
    def states(self) -> Array:
        """The initial state and that after each day. Shape (region, state, 1 + day)."""
        return self.tape[:, :, 0].transpose(1, 2, 0)


class Solver:
    """A fixed-step Runge–Kutta solver, with derivatives of the discrete solution.

    In every method, `values` holds the coefficients over (region, level, coefficient).
    """

    def __init__(self, system: System) -> None:
        self.system = system

    @cached_property
    def source(self) -> str:
        """The generated source of the solver and its adjoint."""
        return source_of(self.system)

    @cached_property
    def _module(self) -> ModuleType:
        return module_of(self.source)

    @cached_property
    def _tangent(self) -> "Solver":
        return Solver(self.system.tangent())

    def solve(self, values: Array, schedule: Schedule) -> Solution:
        """Integrate over the schedule's days."""
        regions, levels, coefficients = values.shape
        # Compiled code checks no bounds.
        if (regions, coefficients) != (schedule.starts.size, len(self.system.coefficients)) or (
            levels <= schedule.levels.max(initial=0)
        ):
            raise ValueError(f"Coefficients of shape {values.shape} do not fit the schedule.")
        return Solution(*self._module.forward(writable_copy(values), schedule.packed))

    def gradient(
        self, values: Array, schedule: Schedule, solution: Solution, weights: Array
    ) -> Array:
        """Gradient of Σ weights × tallies by `values` (reverse mode), in the shape of `values`."""
        weighting = writable_copy(np.broadcast_to(weights, solution.tallies.shape))
        values = writable_copy(values)
        return np.asarray(self._module.backward(values, schedule.packed, solution.tape, weighting))

    def directional_derivative(self, values: Array, schedule: Schedule, direction: Array) -> Array:
        """Derivative of the tallies as `values` moves along `direction` (forward mode).

        A system with groups takes central differences. Shape (region, tally, day).
        """
        if self.system.groups:
            # The exact derivatives of so many equations would take minutes to compile.
            step = _FINITE_DIFFERENCE_STEP
            up, down = (self.solve(values + h * direction, schedule).tallies for h in (step, -step))
            return np.asarray((up - down) / (2 * step))
        return self._tangent.solve(np.concatenate([values, direction], axis=-1), schedule).tallies
