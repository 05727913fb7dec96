"""From a declaration to the differential equations that the solver integrates, in SymPy.

For each compartment X, dX/dt = Σ inflows − Σ outflows. The terms used here are:

- A state is a compartment, a stage of a reporting delay, or the imported cases who are infectious.
- A coefficient is a number that the solver is given: a parameter, the population N, and so on.
  The names of those that this package adds have a space, so no user's name can clash with them.
- A tally is a rate whose integral over each day the solver returns. There is one for each signal,
  and a last one for the new infections.
- A signal is a level if it counts the people who are present, such as those in hospital.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import sympy

from bayesepi.arrays import Array
from bayesepi.core.scenario import Scenario, parameter_of
from bayesepi.core.streams.stream import INFECTIONS
from bayesepi.errors import InputError, check_known, listing
from bayesepi.models.compartments import ages
from bayesepi.models.compartments.declaration import SEED, Declaration
from bayesepi.models.compartments.expressions import parse
from bayesepi.models.compartments.imports import import_rate
from bayesepi.solvers.solver import Solver
from bayesepi.solvers.system import (
    DAY,
    TIME,
    Expression,
    System,
    derivative,
    of_group,
    symbol,
    vectorised,
)

# The log of the factor by which transmission has changed. It is always the last coefficient.
CHANGE = "log change"
# The imported cases who are still infectious.
_IMPORTED = symbol("imported infectious")


@dataclass(frozen=True)
class Variant:
    """The choices, besides the declaration, that shape the equations.

    Attributes
    ----------
    observed
        The declaration's `sources` that are tallied, in order. New infections follow them.
    zero
        Parameters fixed at 0. A delay that they make zero is left out.
    given
        Definitions, and compartments' initial values, that come as coefficients.
    coupled
        Whether people travel, so that a region's population changes.
    imports
        Whether cases come in from outside.
    settings, groups
        If the regions are bands of age: the settings of contact, and the number of bands.
    euler_step
        The length in days of an Euler step, where such steps tally a level. Otherwise 0.
    """

    observed: tuple[str, ...]
    zero: frozenset[str] = frozenset()
    given: frozenset[str] = frozenset()
    coupled: bool = False
    imports: bool = False
    settings: tuple[str, ...] = ()
    groups: int = 0
    euler_step: float = 0.0


class Equations:
    """Every expression of a declaration, parsed and put together.

    Attributes
    ----------
    compartments
        Each compartment's symbol.
    names
        What each name in a user's expression stands for. The transmission parameter stands for
        itself times exp(`CHANGE`).
    definitions
        Each definition, written out in parameters, compartments and time.
    environment
        By symbol, the definitions that are held at their value when the equations are linearised
        for Rt. They stay behind their symbols until `written_out`.
    rates
        Each flow's people a day, in a region on its own.
    effective_rates
        The same flows, with infection also by imported cases and by other bands of age.
    weights
        The contact weight of each infecting band of age. It is empty without such bands.
    system, solver
        The whole system of equations, and its compiled solver.
    coefficients
        The names of the solver's coefficients, in order.
    """

    def __init__(self, declaration: Declaration, variant: Variant) -> None:
        self.declaration = declaration
        self.variant = variant
        self.compartments = {name: symbol(name) for name in declaration.compartments}
        self.names = {name: symbol(name) for name in (*declaration.parameters, SEED, "N")}
        self.names |= self.compartments | {"t": TIME, "day": DAY, "pi": sympy.pi}
        if varying := declaration.transmission:
            self.names[varying] *= sympy.exp(symbol(CHANGE))
        if variant.groups:
            self.names[SEED] *= symbol(ages.SEED_SHARE)
        self.environment: dict[Expression, Expression] = {}
        self.definitions: dict[str, Expression] = {}
        for name, text in declaration.definitions.items():
            value = self.names[name] = parse(text, self.names, f"definitions.{name}")
            self.definitions[name] = value = value.xreplace(self.environment)
            if name in variant.given:
                self.names[name] = symbol(name)
            elif name in declaration.environment:
                self.names[name] = symbol(name)
                self.environment[symbol(name)] = value
        self.rates = {
            name: parse(flow.rate, self.names, f"flows.{name}.rate")
            for name, flow in declaration.flows.items()
        }
        self.weights = ages.weights(variant.settings, variant.groups)
        self.effective_rates = self.rates | {
            name: self.rates[name].xreplace(self._infectious_pressure())
            for name in declaration.new_infections
        }
        self.system = self._system()
        self.solver = Solver(self.system)
        self.coefficients = [str(name.name) for name in self.system.coefficients]

    @property
    def _imported_like(self) -> str:
        """The compartment that imported cases are like: an infectious one, by preference seeded."""
        declaration = self.declaration
        infectious = [
            name
            for name in declaration.infected
            if any(self.rates[flow].has(symbol(name)) for flow in declaration.new_infections)
        ] or declaration.infected
        return next((name for name in declaration.initial if name in infectious), infectious[-1])

    def _infectious_pressure(self) -> dict[Expression, Expression]:
        """What replaces each infected compartment in a rate of infection.

        It is the compartment plus any imported cases who are like it. With bands of age, it is the
        sum of that over the bands, weighted by contacts.
        """
        replacements = {}
        for name in self.declaration.infected:
            states = [symbol(name)]
            if self.variant.imports and name == self._imported_like:
                states.append(_IMPORTED)
            by_band = [
                weight * sum(of_group(state, band) for state in states)
                for band, weight in enumerate(self.weights)
            ]
            replacements[symbol(name)] = sympy.Add(*(by_band or states))
        return replacements

    def _imported_derivative(self) -> Expression:
        """dM/dt = reported imports a day / reported share − removal rate × M, for imported cases M.

        Imported cases have the main signal's reported share. Their removal rate is the rate per
        person at which people leave the compartment `_imported_like`.
        """
        compartment = symbol(self._imported_like)
        main = self.variant.observed[0]
        outflow = sum(
            self.rates[name]
            for name, flow in self.declaration.flows.items()
            if flow.source == self._imported_like
        )
        return import_rate() / self._share(main) - derivative(outflow, compartment) * _IMPORTED

    def net_flow(self, compartment: str, flows: Mapping[str, Expression]) -> Expression:
        """Σ inflows − Σ outflows of a compartment, over the flows whose rates are given by name."""
        declared = self.declaration.flows
        inflows = [flows[name] for name in flows if declared[name].target == compartment]
        outflows = [-flows[name] for name in flows if declared[name].source == compartment]
        return sympy.Add(*inflows, *outflows)

    def written_out(self, expression: Expression) -> Expression:
        """The expression in states and coefficients alone.

        The environment's definitions are put in. With travel, N becomes the compartments' sum.
        """
        expression = expression.xreplace(self.environment)
        if self.variant.coupled:
            return expression.xreplace({symbol("N"): sympy.Add(*self.compartments.values())})
        return expression

    def _without_compartments(self, text: str | float, place: str) -> Expression:
        """Parse an expression that may use no compartment. `place` names it in an error."""
        value = parse(text, self.names, place).xreplace(self.environment)
        if value.has(*self.compartments.values()):
            raise InputError(f"{place} may use parameters and N, but no compartment: {text!r}.")
        return value

    def _initial(self) -> list[Expression]:
        """Each compartment's initial value. The first has N less the others, unless it is given."""

        def declared(name: str) -> Expression:
            text = self.declaration.initial.get(name, 0)
            return self._without_compartments(text, f"initial.{name}")

        first, *others = self.compartments
        given = self.variant.given
        rest = [symbol(f"initial {name}") if name in given else declared(name) for name in others]
        everyone_else = symbol("N") - sympy.Add(*rest)
        return [symbol(f"initial {first}") if first in given else everyone_else, *rest]

    def _share(self, signal: str) -> Expression:
        """The share of a signal's flow or compartment that is reported."""
        share = self.declaration.observation(signal).share
        return parse(share, self.names, f"observed.{signal}.share")

    def reported_rate(self, signal: str) -> Expression:
        """Reported share × the rate of a signal's flow, before any delay.

        For a level, it is the reported share × the people who are present.
        """
        name = self.declaration.observation(signal).flow
        if self.declaration.is_level(signal):
            return self._share(signal) * self.names[name]
        if name == INFECTIONS and name not in self.effective_rates:
            return sympy.Add(*map(self.effective_rates.get, self.declaration.new_infections))
        return self._share(signal) * self.effective_rates[name]

    def mean_delay(self, signal: str, values: Mapping[str, Array]) -> Array | None:
        """A signal's declared mean delay in days, or None if `values` lacks a parameter of it."""
        text = self.declaration.observation(signal).delay
        delay = self._without_compartments(text, f"observed.{signal}.delay")
        return _evaluated(delay, dict.fromkeys(self.variant.zero, np.zeros(1)) | dict(values))

    def _level_tally(self, signal: str, derivatives: Mapping[Expression, Expression]) -> Expression:
        """A rate whose integral over a day is a level X at that day's end.

        The solver tallies integrals, and X + (t − day) dX/dt is the derivative of (t − day) X. An
        Euler step takes the rate at its start, and adding its length to t − day makes up for that.
        `derivatives` has each state's derivative by time.
        """
        level = self.written_out(self.reported_rate(signal))
        terms = (
            derivative(level, state) * state_derivative
            for state, state_derivative in derivatives.items()
        )
        level_derivative = sympy.Add(derivative(level, TIME), *terms)
        return level + (TIME - DAY + self.variant.euler_step) * level_derivative

    def _report_tally(self, signal: str, derivatives: dict[Expression, Expression]) -> Expression:
        """The rate whose integral over a day is a signal's expected report.

        A gamma delay of mean d is a chain of k stages (the linear chain trick), in which
        dW[i]/dt = inflow − k W[i] / d. The stages are added to `derivatives`, which has each
        state's derivative by time, and the reports are what leaves the last one.
        """
        if self.declaration.is_level(signal):
            return self._level_tally(signal, derivatives)
        observed = self.declaration.observation(signal)
        place = f"observed.{signal}"
        rate = self.reported_rate(signal)
        delay = self._without_compartments(observed.delay, f"{place}.delay")
        if delay.is_negative:
            raise InputError(f"{place}.delay is {observed.delay!r}, but cannot be negative.")
        if delay.xreplace({symbol(name): sympy.S.Zero for name in self.variant.zero}).is_zero:
            return rate
        for stage in range(observed.stages):
            waiting = symbol(f"{signal} waiting {stage}")
            outflow = observed.stages * waiting / delay
            derivatives[waiting] = rate - outflow
            rate = outflow
        return rate

    def _system(self) -> System:
        """Assemble the states, their derivatives, the tallies and the travellers for the solver.

        With travel, a compartment X's travellers are `travel` × its factor in `moving` × X. The
        solver multiplies them by each route's daily share.
        """
        declaration = self.declaration
        zero = sympy.S.Zero
        derivatives = {
            symbol(name): self.net_flow(name, self.effective_rates) for name in self.compartments
        }
        if self.variant.imports:
            derivatives[_IMPORTED] = self._imported_derivative()
        tallies = [self._report_tally(signal, derivatives) for signal in self.variant.observed]
        tallies.append(sympy.Add(*map(self.effective_rates.get, declaration.new_infections)))
        leaving = dict.fromkeys(derivatives, zero)
        for name, text in (declaration.moving or {}).items():
            factor = parse(text, self.names, f"moving.{name}")
            if self.variant.coupled:
                leaving[symbol(name)] = symbol("travel") * factor * symbol(name)
        rates = tuple(map(self.written_out, derivatives.values()))
        tallied = tuple(map(self.written_out, tallies))
        leavers = tuple(map(self.written_out, leaving.values()))
        compartment_count = len(self.compartments)
        initial = (*self._initial(), *[zero] * (len(derivatives) - compartment_count))
        # The coefficients are all other symbols: first the declared ones, and last `CHANGE`.
        used = names_in([*initial, *rates, *tallied, *leavers]) | {"N"}
        states_by_band = [
            of_group(state, band) for state in derivatives for band in range(self.variant.groups)
        ]
        used -= names_in([*derivatives, *states_by_band, TIME, DAY, symbol(CHANGE)])
        declared = [name for name in declaration.parameters if name in used]
        coefficients = tuple(map(symbol, [*declared, *sorted(used - {*declared}), CHANGE]))
        return System(
            tuple(derivatives),
            coefficients,
            initial,
            rates,
            tallied,
            leavers,
            compartment_count,
            groups=self.variant.groups,
        )

    @cached_property
    def constants(self) -> dict[str, Expression]:
        """The definitions that depend on neither the compartments nor time, by name."""
        changing = (*self.compartments.values(), TIME, DAY)
        return {name: value for name, value in self.definitions.items() if not value.has(*changing)}

    def evaluate(self, name: str, values: Mapping[str, Array]) -> Array | None:
        """The value of one of the `constants`, or None if `values` lacks one of its parameters."""
        return _evaluated(self.constants[name], values)


def _evaluated(expression: Expression, values: Mapping[str, Array]) -> Array | None:
    """An expression's value, broadcast over `values`, or None if they lack one of its symbols."""
    arguments = sorted(expression.free_symbols, key=str)
    if not all(argument.name in values for argument in arguments):
        return None
    function = vectorised(arguments, [expression])
    return function(*(values[argument.name] for argument in arguments))[0, ...]


def equations_of(declaration: Declaration, variant: Variant) -> Equations:
    """The equations of a declaration. They are cached, as deriving them is slow."""
    return _cached_equations(declaration.key, variant)


@lru_cache(maxsize=64)
def _cached_equations(declaration: str, variant: Variant) -> Equations:
    """The equations of a declaration that is given as JSON, which can be a cache's key."""
    return Equations(Declaration.from_dict(json.loads(declaration)), variant)


def names_in(expressions: Iterable[Expression]) -> set[str]:
    """The names of the symbols that some expressions use."""
    return {used.name for expression in expressions for used in expression.free_symbols}


def equations_under(equations: Equations, scenario: Scenario) -> Equations:
    """The equations in which everything that a scenario changes is a coefficient.

    A scenario is refused if it names something unknown, or something that acts only on the
    initial state.
    """
    names = scenario.parameters
    varying = equations.declaration.transmission
    known = [name for name in equations.coefficients if name != "N" and " " not in name]
    coefficients = set(equations.coefficients)
    known += [
        name
        for name, definition in equations.constants.items()
        if names_in([definition]) <= coefficients
    ]
    known += ["transmission"] if varying else []
    check_known("parameter for a scenario", names, known)
    if "transmission" in map(parameter_of, scenario.set):
        raise InputError(f"A scenario can scale transmission, but not set it. Set {varying}.")
    given = equations.variant.given | (equations.constants.keys() & names)
    changed = equations_of(equations.declaration, replace(equations.variant, given=given))
    system = changed.system
    defined = [value for name, value in changed.constants.items() if name in given]
    in_dynamics = names_in([*system.slopes, *system.tallies, *system.leaving, *defined])
    if without_effect := [name for name in names if name not in {*in_dynamics, "transmission"}]:
        raise InputError(
            f"Changing {listing(without_effect)} has no effect once an outbreak has begun."
        )
    return changed
