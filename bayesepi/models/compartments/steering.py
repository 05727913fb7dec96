"""A change of variables that makes a random walk's posterior easy to sample.

A small change in one week's transmission shifts every later count, so the counts tie the weeks
together along a thin, twisting ridge. The sampler therefore draws each week's level *before* a
correction that steers the epidemic back towards a reference trajectory. The correction depends only
on earlier weeks, so the Jacobian is 1, and the prior is applied to the corrected level. The model
and its posterior are unchanged.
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
# Reports a day below which the counts say too little to steer by.
_FEW = 0.3


def _gauge(equations: Equations) -> Expression:
    """The log of the main signal's rate, before any delay or change in transmission."""
    rate = equations.written_out(equations.reported_rate(equations.variant.observed[0]))
    return sympy.log(rate.xreplace({symbol(CHANGE): sympy.S.Zero}) + _FEW)


@lru_cache(maxsize=64)
def _solver(equations: Equations) -> Solver:
    """The system with a factor on transmission, which is reset before each change."""
    system, zero = equations.system, sympy.S.Zero
    factor, *extra = (symbol(f"steering {name}") for name in ("factor", "gain", "aim", "reset"))
    gain, aim, reset = extra
    # A change enters the equations only as this exponential.
    level = sympy.exp(symbol(CHANGE))

    def steered(expressions: tuple[Expression, ...]) -> list[Expression]:
        return [rate.subs(level, level * factor) for rate in expressions]

    jump = reset * (sympy.exp(gain * (aim - _gauge(equations))) - factor)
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
    """Steering towards the trajectory that some coefficients give.

    Attributes
    ----------
    extra
        The steered solver's further coefficients, over (region, level, 3).
    cells
        Over (region, change): where the flattened tallies hold each level's factor.
    """

    def __init__(self, outbreak: Outbreak, values: Array) -> None:
        plan, equations = outbreak.plan, outbreak.plan.equations
        self.solver, system = _solver(equations), equations.system
        solution = equations.solver.solve(values, plan.schedule(outbreak.last_day))
        firsts = plan.changes - 1 - plan.first
        gauge = vectorised((TIME, DAY, *system.coefficients, *system.states), [_gauge(equations)])
        states = solution.states[..., np.maximum(firsts, 0)].swapaxes(0, 1)
        before = plan.level_of_change - 1
        coefficients = np.moveaxis(values[:, before], -1, 0)
        aims = gauge(plan.changes - 1, plan.changes - 2, *coefficients, *states)
        self.live = live = outbreak.live_changes
        self.extra = np.zeros((*values.shape[:2], 3))
        self.extra[:, before] = np.stack([_GAIN * live, np.nan_to_num(aims[0]), 1 + 0 * live], -1)
        every = np.arange(solution.tallies.size).reshape(solution.tallies.shape)[:, -1]
        # A change that does nothing may come before the start, where nothing is tallied.
        self.cells = np.where(live, every[:, np.maximum(firsts, 0)], every[:, -1:])

    def extended(self, values: Array) -> Array:
        """The steered solver's coefficients."""
        return np.concatenate([values, self.extra], axis=-1)

    def corrections(self, tallies: Array) -> Array:
        """What steering added to each level, over (region, change)."""
        return np.asarray(np.log(tallies.ravel()[self.cells]) * self.live)
