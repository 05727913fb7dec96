"""A system of differential equations for one region, in SymPy."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import sympy

from bayesepi.arrays import Array

Expression: TypeAlias = Any


def symbol(name: str) -> Expression:
    """The real-valued symbol of this name."""
    return sympy.Symbol(name, real=True)


def of_group(name: Expression, group: int) -> Expression:
    """The symbol for one group's copy of a state or coefficient."""
    return symbol(f"{name.name} of {group}")


# Time in days.
TIME = symbol("t")
# Time held at its value at the start of each day.
DAY = symbol("day")


@dataclass(frozen=True)
class System:
    """Ordinary differential equations, d states / dt = slopes(states, coefficients, time).

    Attributes
    ----------
    initial, slopes
        Each state's first value, and its derivative.
    tallies
        Rates whose integral over each day is wanted.
    leaving
        For each state, the amount that may travel. After each day, a route between two regions
        moves its share of the origin's amount to the destination.
    people
        How many of the first states count people, and so cannot be negative. With none, a run that
        blows up is returned as it is.
    jumps
        For each state, what is added when one set of coefficients gives way to the next.
    groups
        If not 0, this many regions are solved as one system, and may use each other's states, named
        by `of_group`.
    """

    states: tuple[Expression, ...]
    coefficients: tuple[Expression, ...]
    initial: tuple[Expression, ...]
    slopes: tuple[Expression, ...]
    tallies: tuple[Expression, ...]
    leaving: tuple[Expression, ...]
    people: int
    jumps: tuple[Expression, ...] = ()
    groups: int = 0

    @property
    def has_kinks(self) -> bool:
        """Whether a slope takes a minimum or a maximum."""
        return any(slope.has(sympy.Min, sympy.Max) for slope in self.slopes)

    def joined(self) -> "System":
        """Return one system that holds every group's equations, end to end."""
        symbols = (*self.states, *self.coefficients)
        renamed = [{name: of_group(name, at) for name in symbols} for at in range(self.groups)]
        parts = ("states", "coefficients", "initial", "slopes", "tallies", "leaving")
        concatenated = {
            part: tuple(entry.xreplace(names) for names in renamed for entry in getattr(self, part))
            for part in parts
        }
        return System(**concatenated, people=len(concatenated["states"]), jumps=(), groups=0)

    def tangent(self) -> "System":
        """Return the forward sensitivity system, whose tallies are directional derivatives.

        Its coefficients are this system's, followed by the direction. A Runge–Kutta step of the
        variational equations is the exact derivative of the step of the equations themselves.
        """
        names = (*self.states, *self.coefficients)
        tangents = {name: symbol(f"tangent of {name.name}") for name in names}

        def directional_derivatives(expressions: Iterable[Expression]) -> tuple[Expression, ...]:
            return tuple(
                sympy.Add(*(derivative(expression, name) * step for name, step in tangents.items()))
                for expression in expressions
            )

        return System(
            states=(*self.states, *map(tangents.get, self.states)),
            coefficients=(*self.coefficients, *map(tangents.get, self.coefficients)),
            initial=self.initial + directional_derivatives(self.initial),
            slopes=self.slopes + directional_derivatives(self.slopes),
            tallies=directional_derivatives(self.tallies),
            leaving=self.leaving + directional_derivatives(self.leaving),
            people=self.people,
            jumps=self.jumps + directional_derivatives(self.jumps),
        )


def derivative(expression: Expression, name: Expression) -> Expression:
    """Differentiate an expression by the symbol `name`, dropping Dirac deltas at any steps.

    Powers are merged, so that x**a / x becomes x**(a − 1) and is not 0 / 0 at x = 0.
    """
    slope = sympy.diff(expression, name).replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)
    return sympy.powsimp(slope, combine="exp") if slope.has(sympy.Pow) else slope


def vectorised(
    arguments: Sequence[Expression], expressions: Sequence[Expression]
) -> Callable[..., Array]:
    """Compile expressions to a NumPy function, which stacks their values on a new first axis."""
    # Only these plain names reach the code that SymPy writes, never a user's.
    plain = {name: symbol(f"x{index}") for index, name in enumerate(arguments)}
    renamed = [sympy.sympify(expression, strict=True).xreplace(plain) for expression in expressions]
    function = sympy.lambdify(list(plain.values()), renamed, "numpy", docstring_limit=0)

    def evaluate(*values: Any) -> Array:
        arrays = [np.asarray(value, dtype=float) for value in values]
        stacked = np.empty((len(expressions), *np.broadcast_shapes(*(a.shape for a in arrays))))
        with np.errstate(all="ignore"):
            for index, result in enumerate(function(*arrays)):
                stacked[index] = result
        return stacked

    return evaluate
