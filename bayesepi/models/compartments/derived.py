"""What a compartmental model's draws imply: rates, reproduction numbers, and the solver's error.

Reproduction numbers come from the next-generation matrix (van den Driessche and Watmough). Near a
state with no infection, the infected compartments x follow dx/dt = (F − V) x. F holds the rates of
new infections, and V those of all other movement between and out of the compartments. Then R is the
spectral radius of F V⁻¹, and the growth rate is the largest real part of an eigenvalue of F − V.

This file works on NumPy draws. `next_generation.py` has the same quantities in PyTensor.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
import sympy

from bayesepi.arrays import Array, Tensor
from bayesepi.models.compartments.declaration import Declaration
from bayesepi.models.compartments.equations import CHANGE, Equations, names_in
from bayesepi.models.compartments.outbreak import Outbreak
from bayesepi.models.compartments.plan import Plan
from bayesepi.probability.algebra import NUMPY, Algebra
from bayesepi.solvers.adaptive import adaptive_tallies
from bayesepi.solvers.system import DAY, TIME, Expression, derivative, vectorised

# The number of draws that `step_error` solves again with an adaptive solver.
_DRAWS_CHECKED = 12


def derived(outbreak: Outbreak, parameters: Mapping[str, Array]) -> dict[str, Array]:
    """The uncertain definitions, R0, Rt, the growth and attack rates, and transmission's factors.

    `parameters` is in the form that `Plan.values` takes. Each result has shape (draw, region), but
    `Rt` has (draw, region, date), and `transmission_factor` has (draw, region, change).

    A definition is returned if it is constant in time and uses an estimated parameter. R0, Rt and
    the two rates need the declaration's `infected`, and R0 and Rt also a way out of infection.
    """
    equations = outbreak.plan.equations
    shape = parameters[CHANGE].shape[:2]
    declaration = equations.declaration
    values = {**outbreak.plan.constants, **parameters, CHANGE: np.zeros(shape)}
    quantities = {}
    for name, expression in equations.constants.items():
        uncertain = names_in([expression]).intersection(outbreak.free)
        if uncertain and (value := equations.evaluate(name, values)) is not None:
            quantities[name] = np.broadcast_to(value, shape)
    if outbreak.plan.changes.size:
        quantities["transmission_factor"] = np.exp(parameters[CHANGE])
    if not declaration.infected:
        return quantities
    quantities |= _transmission_quantities(outbreak, parameters)
    declared_r0 = (values | quantities).get("R0")
    r0 = quantities["R0_next_generation"]
    if never_leave(declaration):
        del quantities["R0_next_generation"], quantities["Rt"]
    # A parameter or definition named R0 stands. The matrix's value is shown if it differs.
    elif "R0" not in (*declaration.parameters, *declaration.definitions):
        quantities["R0"] = quantities.pop("R0_next_generation")
    elif declared_r0 is not None and np.allclose(declared_r0, r0, equal_nan=True):
        quantities["R0"] = np.broadcast_to(declared_r0, shape)
        del quantities["R0_next_generation"]
    return quantities


def _transmission_quantities(
    outbreak: Outbreak, parameters: Mapping[str, Array]
) -> dict[str, Array]:
    """R0 by the next-generation matrix, the first growth rate, the attack rate, and Rt.

    R0 is for a population with no immunity, and the growth rate for the immunity at the start. The
    attack rate is the infections up to the last date over the population.
    """
    plan = outbreak.plan
    equations = plan.equations
    days = np.asarray((outbreak.dates - outbreak.first_date).days)
    day_indices = np.maximum(days - plan.first, 0)
    blocks = []
    for run in plan.runs(parameters, outbreak.last_day, states=True):
        at_start = (equations, plan.starts, run.values[:, :, 0])
        infection_free = before_infection(equations.declaration, run.states[:, :, 0])
        fully_susceptible = before_infection(equations.declaration, infection_free, immunity=False)
        on_each_date = (
            equations,
            days - 1,
            run.values[:, :, day_indices],
            run.states[:, :, day_indices],
        )
        blocks.append(
            {
                "R0_next_generation": _reproduction_number(*at_start, fully_susceptible),
                "growth_rate": _growth_rate(*at_start, infection_free),
                "attack_rate": run.tallies[:, :, -1].sum(axis=-1) / outbreak.populations,
                "Rt": _reproduction_number(*on_each_date).astype(np.float32),
            }
        )
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


@lru_cache(maxsize=64)
def linearisation(equations: Equations) -> list[Expression]:
    """The entries of F and then of −V, row by row, as expressions.

    F[i, j] is the derivative of the new infections in infected compartment i by infected
    compartment j, where nobody is infected. −V[i, j] is that of all other net movement into i.
    """
    declaration = equations.declaration
    infected = [equations.compartments[name] for name in declaration.infected]
    other_flows = [name for name in declaration.flows if name not in declaration.new_infections]
    no_infection = dict.fromkeys(infected, sympy.S.Zero)
    entries = []
    for flows in (declaration.new_infections, other_flows):
        rates = {flow: equations.rates[flow] for flow in flows}
        for row in declaration.infected:
            for column in infected:
                entry = derivative(equations.net_flow(row, rates), column).xreplace(no_infection)
                # SymPy's complex infinity, from a division by zero, has no NumPy form.
                entry = entry.xreplace({sympy.zoo: sympy.nan})
                entries.append(entry.xreplace(equations.environment))
    return entries


@lru_cache(maxsize=64)
def _linearised(equations: Equations) -> Callable[..., Array]:
    """`linearisation` as a NumPy function of (t, day, *coefficients, *compartments)."""
    arguments = (TIME, DAY, *equations.system.coefficients, *equations.compartments.values())
    return vectorised(arguments, linearisation(equations))


def _matrices(equations: Equations, day: Array, values: Array, states: Array) -> Array:
    """F and −V, stacked with shape (2, draw, region, …, infected, infected).

    `values` has shape (draw, region, …, coefficient), and `states` (draw, region, …, state).
    """
    infected_count = len(equations.declaration.infected)
    compartment_count = len(equations.compartments)
    compartments = np.moveaxis(states[..., :compartment_count], -1, 0)
    values = np.moveaxis(values, -1, 0)
    if equations.variant.coupled:
        # Travel changes a region's population.
        values = values.copy()
        values[equations.coefficients.index("N")] = compartments.sum(axis=0)
    entries = _linearised(equations)(day + 1, day, *values, *compartments)
    return np.moveaxis(
        entries.reshape(2, infected_count, infected_count, *entries.shape[1:]), (1, 2), (-2, -1)
    )


def entered(declaration: Declaration) -> list[int]:
    """The indices, among the infected compartments, of those that new infections enter.

    Only their rows of F are not zero, so their rows and columns of F V⁻¹ have its spectral radius.
    """
    targets = {declaration.flows[name].target for name in declaration.new_infections}
    return [index for index, name in enumerate(declaration.infected) if name in targets]


def _reproduction_number(equations: Equations, day: Array, values: Array, states: Array) -> Array:
    """The spectral radius of F V⁻¹, shape (draw, region, …). Bands of age share one value.

    `values` and `states` have the coefficients and the states on their last axes. The states are
    those at the end of a day, and `day` is the time at that day's start. The result is NaN where
    the infected never leave, or infection has no derivative at zero.
    """
    infection, transition = _matrices(equations, day, values, states)
    defined = np.isfinite(infection + transition).all(axis=(-2, -1))
    # Undefined cases get harmless matrices, so that LAPACK accepts the whole stack.
    transition[~defined] = 0
    defined &= np.linalg.det(transition) != 0
    infection[~defined], transition[~defined] = 0, np.eye(infection.shape[-1])
    entries = entered(equations.declaration)
    # Columns of V⁻¹: the mean days that a newly infected person spends in each compartment.
    sojourn = np.linalg.solve(-transition, np.eye(infection.shape[-1])[:, entries])
    if equations.weights:
        # K[(g, i), (h, k)] = weight[g, h] Σ_j F_g[i, j] V_h⁻¹[j, k], where band h infects band g.
        blocks = np.einsum(
            "dg...ij,dh...jk,hdg...->d...gihk",
            infection[..., entries, :],
            sojourn,
            _contact_weights(equations, values),
        )
        next_generation = _block_matrix(blocks)
    else:
        next_generation = np.einsum("...ij,...jk->...ik", infection[..., entries, :], sojourn)
    is_scalar = next_generation.shape[-1] == 1
    eigenvalues = next_generation[..., 0] if is_scalar else np.linalg.eigvals(next_generation)
    return np.where(defined, np.abs(eigenvalues).max(axis=-1), np.nan)


def _growth_rate(equations: Equations, day: Array, values: Array, states: Array) -> Array:
    """The exponential growth rate a day: the largest real part of an eigenvalue of F − V.

    The arguments are as for `_reproduction_number`, on one day. Shape (draw, region).
    """
    infection, transition = _matrices(equations, day, values, states)
    jacobian = infection + transition
    defined = np.isfinite(jacobian).all(axis=(-2, -1))
    if equations.weights:
        across_bands = np.einsum("dgij,hdg->dgihj", infection, _contact_weights(equations, values))
        within_bands = np.einsum("dgij,gh->dgihj", transition, np.eye(infection.shape[1]))
        jacobian = _block_matrix(across_bands + within_bands)
    return np.where(defined, np.linalg.eigvals(np.nan_to_num(jacobian)).real.max(axis=-1), np.nan)


def _contact_weights(equations: Equations, values: Array) -> Array:
    """The contact weights of `ages.weights`, shape (infecting band, draw, infected band, …)."""
    return vectorised(equations.system.coefficients, equations.weights)(*np.moveaxis(values, -1, 0))


def _block_matrix(blocks: Array) -> Array:
    """Blocks of shape (draw, …, band, i, band, j) as matrices of shape (draw, 1, …, size, size).

    The axis of length 1 is that of the regions: they are the bands, and share the matrix.
    """
    size = blocks.shape[-1] * blocks.shape[-2]
    return blocks.reshape(*blocks.shape[:-4], size, size)[:, None]


def before_infection(
    declaration: Declaration, initial: Tensor, xp: Algebra = NUMPY, *, immunity: bool = True
) -> Tensor:
    """The infection-free state: the infected are put back in the compartments that they came from.

    `initial` and the result have shape (…, compartment). With `immunity=False`, everyone else who
    cannot be infected is put back too. Several susceptible compartments share them in proportion
    to their sizes, and people who came from none go to the first compartment.
    """
    names = list(declaration.compartments)
    flows = declaration.flows.values()
    state = [initial[..., index] for index in range(len(names))]
    susceptible = {declaration.flows[name].source for name in declaration.new_infections}
    for index, name in enumerate(names):
        if name in susceptible or (immunity and name not in declaration.infected):
            continue
        # Follow the flows backwards from this compartment, stopping at susceptible ones.
        reached = {name}
        for _ in names:
            downstream = reached - susceptible
            reached |= {flow.source for flow in flows if flow.source and flow.target in downstream}
        origins = [
            place for place, origin in enumerate(names) if origin in reached & susceptible
        ] or [0]
        # The small addition keeps the proportions defined if all the origins are empty.
        sizes = initial[..., origins] + 1e-9
        state[index] = state[index] - initial[..., index]
        for at, origin in enumerate(origins):
            state[origin] = state[origin] + initial[..., index] * sizes[..., at] / sizes.sum(
                axis=-1
            )
    return xp.stack(state, axis=-1)


def never_leave(declaration: Declaration) -> bool:
    """Whether some infected compartment has no way out of infection, and so no R0."""
    staying = set(declaration.infected)
    flows = declaration.flows.values()
    for _ in declaration.infected:
        staying -= {flow.source for flow in flows if flow.target not in staying}
    return bool(staying)


def step_error(
    outbreak: Outbreak, parameters: Mapping[str, Array], plan: Plan | None = None
) -> float:
    """The fixed-step solver's largest relative error in a report, over some evenly spaced draws.

    error = max |fixed-step − adaptive| / max(adaptive, 1), where the adaptive solver is SciPy's.
    A run that blows up counts as an error of 1. `plan` is by default the outbreak's own.
    """
    plan = plan or outbreak.plan
    sums = outbreak.report_sums
    chosen = np.unique(np.linspace(0, len(parameters[CHANGE]) - 1, _DRAWS_CHECKED).astype(int))
    values = plan.values({name: draws[chosen] for name, draws in parameters.items()})
    schedule = plan.schedule(outbreak.last_day)
    solver = plan.equations.solver
    stepped = np.array([sums(solver.solve(draw, schedule).tallies) for draw in values])
    exact = np.array([sums(draw) for draw in adaptive_tallies(solver.system, values, schedule)])
    return float(np.nan_to_num(np.abs(stepped - exact) / np.maximum(exact, 1), nan=1).max())
