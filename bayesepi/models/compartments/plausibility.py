"""Checks for declarations that parse, but cannot be what their author meant."""

import re

import sympy

from bayesepi.errors import InputError, listing
from bayesepi.models.compartments.equations import Equations
from bayesepi.models.compartments.expressions import NAME, parse


def check_plausible(equations: Equations) -> None:
    """Refuse the usual slips, each of which would otherwise give a fit that looks sound."""
    _check_sources(equations)
    _check_infection(equations)
    declaration = equations.declaration
    for signal, observed in declaration.observed.items():
        share = parse(observed.share, equations.names, f"observed.{signal}.share")
        if share.is_number and not 0 < share <= 1:
            raise InputError(
                f"observed.{signal}.share is {observed.share}, but must be above 0 and at most 1. "
                "Write 40% as 0.4."
            )
    texts = [flow.rate for flow in declaration.flows.values()]
    texts += [f"{observed.share} {observed.delay}" for observed in declaration.observed.values()]
    for part in (declaration.definitions, declaration.initial, declaration.moving or {}):
        texts += map(str, part.values())
    used = set(re.findall(NAME, " ".join(map(str, texts))))
    if unused := [name for name in declaration.parameters if name not in used]:
        raise InputError(f"parameters: no expression uses {listing(unused)}. Use it, or remove it.")


def _check_sources(equations: Equations) -> None:
    """Refuse a flow whose rate does not depend on the compartment that it leaves.

    The first compartment is exempt: it seldom empties, and may be drawn on at a fixed rate.
    """
    declaration = equations.declaration
    for name, flow in declaration.flows.items():
        if flow.source in declaration.compartments[1:]:
            rate = equations.rates[name].xreplace(equations.environment)
            if not rate.has(equations.compartments[str(flow.source)]):
                raise InputError(
                    f"flows.{name}.rate does not depend on {flow.source}, so people would leave it "
                    f"even when it is empty. A rate is in people a day, as in ({flow.rate}) * "
                    f"{flow.source}."
                )


def _check_infection(equations: Equations) -> None:
    """Refuse a model in which the infected infect nobody, or nobody starts susceptible."""
    declaration = equations.declaration
    if not declaration.infected:
        return
    new = declaration.new_infections
    rate = sympy.Add(*(equations.rates[name] for name in new))
    if not rate.has(*(equations.compartments[name] for name in declaration.infected)):
        raise InputError(
            f"infected: the flows into these compartments ({listing(new)}) do not depend on them, "
            "so R0 would be 0. List every infected compartment, the latent ones too."
        )
    at_risk = {str(declaration.flows[name].source) for name in new}
    if not at_risk & {declaration.compartments[0], *declaration.initial}:
        raise InputError(
            f"compartments: nobody starts in {listing(sorted(at_risk))}, so nobody can be "
            "infected. List the susceptible compartment first."
        )
