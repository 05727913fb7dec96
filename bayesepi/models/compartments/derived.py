"""What a compartmental model's parameters imply: rates, reproduction numbers, and a step check."""

from collections.abc import Mapping

import numpy as np

from bayesepi.arrays import Array
from bayesepi.models.compartments import reproduction
from bayesepi.models.compartments.equations import CHANGE
from bayesepi.models.compartments.outbreak import Outbreak
from bayesepi.solvers.adaptive import adaptive_tallies

_DRAWS_CHECKED = 12


def derived(outbreak: Outbreak, parameters: Mapping[str, Array]) -> dict[str, Array]:
    """Quantities over (draw, region). `Rt` also has the counts' dates, and a factor its changes."""
    equations, shape = outbreak.plan.equations, parameters[CHANGE].shape[:2]
    values = {**outbreak.plan.constants, **parameters, CHANGE: np.zeros(shape)}
    found = {}
    for name, expression in equations.constants.items():
        uncertain = any(own.name in outbreak.free for own in expression.free_symbols)
        if uncertain and (value := equations.evaluate(name, values)) is not None:
            found[name] = np.broadcast_to(value, shape)
    if outbreak.plan.changes.size:
        found["transmission_factor"] = np.exp(parameters[CHANGE])
    if outbreak.model.declaration.infected:
        # Where the infected never leave, there is no reproduction number.
        undefined = ("R0_next_generation", "Rt") if reproduction.never_leave(equations) else ()
        found |= {k: v for k, v in _spread(outbreak, parameters).items() if k not in undefined}
    # A parameter or definition of this name stands. The matrix's value is shown if it differs.
    if "R0_next_generation" in found:
        declaration = outbreak.model.declaration
        own = {**values, **found}.get("R0")
        if "R0" not in (*declaration.parameters, *declaration.definitions):
            found["R0"] = found.pop("R0_next_generation")
        elif own is not None and np.allclose(own, found["R0_next_generation"], equal_nan=True):
            found["R0"] = np.broadcast_to(own, shape)
            del found["R0_next_generation"]
    return found


def _spread(outbreak: Outbreak, parameters: Mapping[str, Array]) -> dict[str, Array]:
    plan, equations = outbreak.plan, outbreak.plan.equations
    days = np.asarray((outbreak.dates - outbreak.first_date).days)
    places, blocks = np.maximum(days - plan.first, 0), []
    for run in plan.runs(parameters, outbreak.last_day, states=True):
        at_start = (equations, plan.starts, run.values[:, :, 0])
        initial = reproduction.before_infection(equations, run.states[:, :, 0])
        naive = reproduction.before_infection(equations, initial, immunity=False)
        now = (equations, days - 1, run.values[:, :, places], run.states[:, :, places])
        blocks.append(
            {
                "R0_next_generation": reproduction.reproduction_number(*at_start, naive),
                "growth_rate": reproduction.growth_rate(*at_start, initial),
                "attack_rate": run.tallies[:, :, -1].sum(axis=-1) / outbreak.populations,
                "Rt": reproduction.reproduction_number(*now).astype(np.float32),
            }
        )
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def step_error(outbreak: Outbreak, parameters: Mapping[str, Array]) -> float:
    """The largest share by which a report differs from SciPy's, over some evenly spaced draws.

    Reports expected to be under 1 are judged as if they were 1.
    """
    plan, sums = outbreak.plan, outbreak.report_sums
    chosen = np.unique(np.linspace(0, len(parameters[CHANGE]) - 1, _DRAWS_CHECKED).astype(int))
    values = plan.values({name: own[chosen] for name, own in parameters.items()})
    schedule, solver = plan.schedule(outbreak.last_day), plan.equations.solver
    stepped = np.array([sums(solver.solve(own, schedule).tallies) for own in values])
    exact = np.array([sums(own) for own in adaptive_tallies(solver.system, values, schedule)])
    return float(np.nan_to_num(np.abs(stepped - exact) / np.maximum(exact, 1), nan=1).max())
