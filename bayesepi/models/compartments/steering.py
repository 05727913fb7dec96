"""A change of variables that makes a random walk's posterior easy to sample.

A small change in one week's transmission shifts every later count, so the counts tie the weeks
together along a thin, twisting ridge. The sampler therefore draws each week's log transmission
*before* a correction that steers the epidemic back towards a reference trajectory. The correction
depends only on earlier weeks, so the Jacobian is 1, and the prior is applied to the corrected
value. The model and its posterior are unchanged.

The correction is proportional feedback, worked out at the end of the day before each change:

    correction = gain × (log reference rate − log current rate)

The rate is that of the main signal. A level is a stretch of days with constant coefficients.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy

from bayesepi.arrays import Array
from bayesepi.models.compartments.equations import CHANGE, Equations
from bayesepi.models.compartments.outbreak import Outbreak
from bayesepi.solvers.solver import Solver
from bayesepi.solvers.system import DAY, TIME, Expression, symbol, vectorised

# The correction of log transmission for each unit by which the log of the counts is off target.
_GAIN = 0.35
# Reports a day below which the counts say too little to steer by. It is added before the log.
_RATE_OFFSET = 0.3


def _log_rate(equations: Equations) -> Expression:
    """The log of the main signal's rate, before any delay or change in transmission."""
    rate = equations.written_out(equations.reported_rate(equations.variant.observed[0]))
    return sympy.log(rate.xreplace({symbol(CHANGE): sympy.S.Zero}) + _RATE_OFFSET)


@lru_cache(maxsize=64)
def _steered_solver(equations: Equations) -> Solver:
    """The solver of the equations with one more state: the steering factor on transmission.

    It has three more coefficients: `gain`, `aim` and `reset`. At the end of a level whose `reset`
    is 1, the factor jumps to exp(gain × (aim − log rate)). It is constant in between.
    """
    system = equations.system
    zero = sympy.S.Zero
    factor, *extra = (symbol(f"steering {name}") for name in ("factor", "gain", "aim", "reset"))
    gain, aim, reset = extra
    # A change enters the equations only as this exponential.
    change_factor = sympy.exp(symbol(CHANGE))

    def steered(expressions: tuple[Expression, ...]) -> list[Expression]:
        return [rate.subs(change_factor, change_factor * factor) for rate in expressions]

    jump = reset * (sympy.exp(gain * (aim - _log_rate(equations))) - factor)
    return Solver(
        replace(
            system,
            states=(*system.states, factor),
            coefficients=(*system.coefficients, *extra),
            initial=(*system.initial, sympy.S.One),
            slopes=(*steered(system.slopes), zero),
            # The factor takes the place of new infections, which no report needs.
            tallies=(*steered(system.tallies[:-1]), factor),
            leaving=(*steered(system.leaving), zero),
            jumps=(*[zero] * len(system.states), jump),
        )
    )


class Steering:
    """Steering towards the reference trajectory that the coefficients `values` give.

    `values` has shape (region, level, coefficient).

    Attributes
    ----------
    solver
        The steered solver, whose last tally is the steering factor.
    live
        Whether each change acts in each region, shape (region, change).
    extra
        The steered solver's further coefficients (gain, aim, reset), shape (region, level, 3).
    cells
        The index in the flattened tallies of the factor after each change, shape (region, change).
    """

    def __init__(self, outbreak: Outbreak, values: Array) -> None:
        plan = outbreak.plan
        equations = plan.equations
        system = equations.system
        self.solver = _steered_solver(equations)
        self.live = live = outbreak.live_changes

        # The aim is the reference's log rate at the end of the day before each change.
        reference = equations.solver.solve(values, plan.schedule(outbreak.last_day))
        days_before_change = np.maximum(plan.changes - 1 - plan.first, 0)
        levels_before_change = plan.level_of_change - 1
        states = reference.states[..., days_before_change].swapaxes(0, 1)
        coefficients = np.moveaxis(values[:, levels_before_change], -1, 0)
        arguments = (TIME, DAY, *system.coefficients, *system.states)
        log_rate = vectorised(arguments, [_log_rate(equations)])
        aim = log_rate(plan.changes - 1, plan.changes - 2, *coefficients, *states)[0]
        reset = np.ones(live.shape)
        self.extra = np.zeros((*values.shape[:2], 3))
        self.extra[:, levels_before_change] = np.stack(
            [_GAIN * live, np.nan_to_num(aim), reset], -1
        )

        # The flat index of the last tally, shape (region, day).
        flat_index = np.arange(reference.tallies.size).reshape(reference.tallies.shape)[:, -1]
        # A change that does nothing may come before the start, where nothing is tallied.
        self.cells = np.where(live, flat_index[:, days_before_change], flat_index[:, -1:])

    def extended(self, values: Array) -> Array:
        """The steered solver's coefficients, shape (region, level, coefficient + 3)."""
        return np.concatenate([values, self.extra], axis=-1)

    def corrections(self, tallies: Array) -> Array:
        """What steering added to log transmission after each change, shape (region, change)."""
        return np.asarray(np.log(tallies.ravel()[self.cells]) * self.live)
