"""Reproduction numbers by the next-generation matrix, and growth rates."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import sympy

from bayesepi.arrays import Array
from bayesepi.models.compartments.equations import Equations
from bayesepi.solvers.system import DAY, TIME, derivative, vectorised


@lru_cache(maxsize=64)
def _linearised(equations: Equations) -> Callable[..., Array]:
    """New infections (F), then all other movement (−V), by each infected compartment."""
    declaration = equations.declaration
    infected = [equations.compartments[name] for name in declaration.infected]
    others = [name for name in declaration.flows if name not in declaration.new_infections]
    nobody = dict.fromkeys(infected, sympy.S.Zero)
    entries = [
        derivative(equations.net_flow(name, flows), by)
        .xreplace(nobody)
        .xreplace({sympy.zoo: sympy.nan})
        .xreplace(equations.environment)
        for flows in (declaration.new_infections, others)
        for name in declaration.infected
        for by in infected
    ]
    given = (TIME, DAY, *equations.system.coefficients, *equations.compartments.values())
    return vectorised(given, entries)


def _matrices(equations: Equations, day: Array, values: Array, states: Array) -> Array:
    count, people = len(equations.declaration.infected), len(equations.compartments)
    present = np.moveaxis(states[..., :people], -1, 0)
    values = np.moveaxis(values, -1, 0)
    if equations.variant.coupled:
        values = values.copy()
        values[equations.coefficients.index("N")] = present.sum(axis=0)
    entries = _linearised(equations)(day + 1, day, *values, *present)
    return np.moveaxis(entries.reshape(2, count, count, *entries.shape[1:]), (1, 2), (-2, -1))


def reproduction_number(equations: Equations, day: Array, values: Array, states: Array) -> Array:
    """The spectral radius of F V⁻¹, given coefficients and states on their last axes.

    `day` is the time at the start of the day whose end the states are of. The result is NaN
    where the infected never leave, or infection has no slope at zero.
    """
    new, onward = _matrices(equations, day, values, states)
    sound = np.isfinite(new + onward).all(axis=(-2, -1))
    onward[~sound] = 0
    sound &= np.linalg.det(onward) != 0
    new[~sound], onward[~sound] = 0, np.eye(new.shape[-1])
    # Only the compartments that new infections enter give eigenvalues other than zero.
    declaration = equations.declaration
    entered = {declaration.flows[name].target for name in declaration.new_infections}
    entries = [index for index, name in enumerate(declaration.infected) if name in entered]
    stays = np.linalg.solve(-onward, np.eye(new.shape[-1])[:, entries])
    generation = np.einsum("...ij,...jk->...ik", new[..., entries, :], stays)
    roots = generation[..., 0] if len(entries) == 1 else np.linalg.eigvals(generation)
    return np.where(sound, np.abs(roots).max(axis=-1), np.nan)


def growth_rate(equations: Equations, day: Array, values: Array, states: Array) -> Array:
    """The exponential growth a day that the linearised equations settle to."""
    slopes = _matrices(equations, day, values, states).sum(axis=0)
    sound = np.isfinite(slopes).all(axis=(-2, -1))
    slopes[~sound] = 0
    return np.where(sound, np.linalg.eigvals(slopes).real.max(axis=-1), np.nan)


def before_infection(equations: Equations, initial: Array, *, immunity: bool = True) -> Array:
    """The initial state with its infected put back among the susceptibles whom they came from.

    Without `immunity`, so is everyone else who cannot be infected. Several such groups share them
    by size, and people who came from none go to the first compartment.
    """
    declaration, state = equations.declaration, initial.copy()
    names, flows = list(declaration.compartments), declaration.flows.values()
    at_risk = {declaration.flows[name].source for name in declaration.new_infections}
    for index, name in enumerate(names):
        if name in at_risk or (immunity and name not in declaration.infected):
            continue
        reached = {name}
        for _ in names:
            reached |= {
                flow.source for flow in flows if flow.source and flow.target in reached - at_risk
            }
        homes = [place for place, own in enumerate(names) if own in reached & at_risk] or [0]
        sizes = initial[..., homes] + 1e-9
        state[..., index] -= initial[..., index]
        state[..., homes] += initial[..., [index]] * sizes / sizes.sum(axis=-1, keepdims=True)
    return state


def never_leave(equations: Equations) -> bool:
    """Whether some infected compartment has no way out of infection."""
    declaration = equations.declaration
    staying = set(declaration.infected)
    for _ in declaration.infected:
        staying -= {
            flow.source for flow in declaration.flows.values() if flow.target not in staying
        }
    return bool(staying)
