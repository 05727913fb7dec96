"""What a scenario means for a model's equations."""

from collections.abc import Iterable
from dataclasses import replace

from bayesepi.core.scenario import Scenario
from bayesepi.errors import InputError, listing, unknown_name
from bayesepi.models.compartments.equations import CHANGE, Equations, equations_of
from bayesepi.solvers.system import Expression


def _names(expressions: Iterable[Expression]) -> set[str]:
    return {own.name for expression in expressions for own in expression.free_symbols}


def equations_under(equations: Equations, scenario: Scenario) -> Equations:
    """The equations in which everything that a scenario changes is a coefficient."""
    names, varying = [*scenario.scale, *scenario.set], equations.declaration.transmission
    known = [name for name in equations.coefficients if name not in ("N", CHANGE)]
    known += [k for k, v in equations.constants.items() if _names([v]) <= {*equations.coefficients}]
    known += ["transmission"] * bool(varying)
    for name in names:
        if name not in known:
            raise unknown_name("parameter for a scenario", name, known)
    if "transmission" in scenario.set:
        raise InputError(f"A scenario can scale transmission, but not set it. Set {varying}.")
    given = equations.variant.given | (equations.constants.keys() & names)
    changed = equations_of(equations.declaration, replace(equations.variant, given=given))
    system, defined = changed.system, [v for k, v in changed.constants.items() if k in given]
    acting = _names([*system.slopes, *system.tallies, *system.leaving, *defined])
    if idle := [name for name in names if name not in {*acting, "transmission"}]:
        raise InputError(f"Changing {listing(idle)} has no effect once an outbreak has begun.")
    return changed


def side_effects(equations: Equations, scenario: Scenario) -> list[str]:
    """Warnings of parameters that also set the rate of infection, as a period does given R0."""
    declaration = equations.declaration
    infecting = _names(equations.rates[flow] for flow in declaration.new_infections)
    others = _names(v for k, v in equations.rates.items() if k not in declaration.new_infections)
    notes = []
    for name in sorted({*scenario.scale, *scenario.set} & infecting & others):
        rates = [own for own, value in equations.constants.items() if name in _names([value])]
        notes.append(
            f"In {scenario.name!r} the other parameters stay as they are, so changing {name} also "
            "changes the rate of infection. To change one rate alone, name it instead"
            + (f": {listing(rates)}." if rates else ".")
        )
    return notes
