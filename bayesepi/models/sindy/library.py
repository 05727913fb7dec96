"""The candidate terms: products of whole powers of running totals."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.errors import InputError, listing, unknown_name
from bayesepi.probability.algebra import NUMPY, Algebra
from bayesepi.solvers.schedule import Schedule
from bayesepi.solvers.solver import Solver
from bayesepi.solvers.system import System, symbol

ACTIVE, CLOSED = "active", ("recovered", "deaths")
HIGHEST_POWER, MOST_COEFFICIENTS = 5, 60
_RAISED = "²³⁴⁵"
_FACTOR = re.compile(r"\s*([*/])\s*(\w+)(?:\s*\^\s*(-?\d{1,3}))?\s*")
_STEPS_PER_DAY = 2
# So many runs are solved at once; their stored states take the memory.
_BATCH = 200


def factors(text: str) -> dict[str, int]:
    """A term's powers by name. The text is only ever matched, never run."""
    plain = "*" + text.replace("**", "^").replace("·", "*")
    for power, mark in enumerate(_RAISED, 2):
        plain = plain.replace(mark, f"^{power}")
    if not re.fullmatch(f"(?:{_FACTOR.pattern})+", plain):
        raise InputError(
            f"The term {text!r} cannot be read. Give products of whole powers, such as 1, x^2, "
            "1/x or cases*active."
        )
    powers: dict[str, int] = {}
    for sign, name, raised in _FACTOR.findall(plain):
        powers[name] = powers.get(name, 0) + int(raised or 1) * (-1 if sign == "/" else 1)
    powers = {name: power for name, power in powers.items() if power and name != "1"}
    if sum(map(abs, powers.values())) > HIGHEST_POWER:
        raise InputError(f"The term {text!r} has a degree above {HIGHEST_POWER}. Leave it out.")
    return powers


@dataclass(frozen=True)
class Library:
    """Each term's `powers` of the `bases`, which are sums of the signals' totals by `mixing`."""

    variables: tuple[str, ...]
    bases: tuple[str, ...]
    mixing: tuple[tuple[int, ...], ...]
    powers: tuple[tuple[int, ...], ...]

    @cached_property
    def labels(self) -> list[str]:
        """The terms, as `factors` reads them."""

        def product(powers: Sequence[int], sign: int, operator: str) -> str:
            used = [(n, sign * p) for n, p in zip(self.bases, powers, strict=True) if sign * p > 0]
            return operator.join(f"{name}^{power}" if power > 1 else name for name, power in used)

        return [
            "/".join(filter(None, [product(term, 1, "*") or "1", product(term, -1, "/")]))
            for term in self.powers
        ]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of equations and of terms."""
        return len(self.variables), len(self.powers)

    @property
    def is_constant(self) -> Array:
        """For each term, whether it is 1."""
        return np.array([not any(term) for term in self.powers])

    @property
    def divisors(self) -> Array:
        """For each base, whether some term divides by it."""
        return np.asarray(np.min(self.powers, axis=0) < 0)

    @property
    def logged(self) -> Array:
        """For each signal, 1 if its first total must be positive, and so is sampled as a log."""
        first = np.arange(self.shape[0]) == 0
        return np.asarray(self.divisors.any() | (first & ~self.is_constant.any()), dtype=float)

    def _terms(self, totals: Sequence[Tensor]) -> list[Tensor]:
        bases = [sum(w * x for w, x in zip(row, totals, strict=True) if w) for row in self.mixing]
        return [
            math.prod((b**p for b, p in zip(bases, term, strict=True) if p), start=totals[0] ** 0)
            for term in self.powers
        ]

    def values(self, totals: Tensor, xp: Algebra = NUMPY) -> Tensor:
        """The terms on the last axis, from the signals' totals on the last axis."""
        columns = [totals[..., index : index + 1] for index in range(len(self.variables))]
        return xp.concatenate(self._terms(columns), axis=-1)

    @property
    def solver(self) -> Solver:
        """Its coefficients are the equations', row by row, and then the first totals."""
        return _solver(self)

    def daily(self, coefficients: Array, initial: Array, days: int) -> Array:
        """Each day's rise over (run, signal, day). It may be negative, infinite or NaN."""
        values = np.column_stack([coefficients.reshape(len(initial), -1), initial])[:, None]
        batches = np.split(values, range(_BATCH, len(values), _BATCH))
        runs = [self.solver.solve(batch, schedule(days, len(batch))) for batch in batches]
        return np.concatenate([run.tallies for run in runs])

    def written(self, coefficients: Array) -> str:
        """The equations in one line, without the terms whose coefficient is zero."""
        lines = []
        for name, row in zip(self.variables, coefficients, strict=True):
            summands = [
                f"{'−' if value < 0 else '+'} {abs(value):.4g}"
                + (label[1:] if label[0] == "1" else f"·{_pretty(label)}")
                for value, label in zip(row, self.labels, strict=True)
                if value
            ]
            right = re.sub("^− ", "−", " ".join(summands).removeprefix("+ "))
            lines.append(f"{name}′ = {right or 0}")
        return "; ".join(lines)


def _pretty(label: str) -> str:
    return re.sub(r"\^(\d)", lambda power: _RAISED[int(power[1]) - 2], label).replace("*", "·")


def schedule(days: int, runs: int = 1) -> Schedule:
    """So many days of so many runs."""
    levels, starts = np.zeros(days, int), np.zeros(runs, int)
    return Schedule(
        method="rk4", steps_per_day=_STEPS_PER_DAY, first_t=0, levels=levels, starts=starts
    )


@cache
def _solver(library: Library) -> Solver:
    equations, terms = library.shape
    states = tuple(symbol(f"total {row}") for row in range(equations))
    initial = tuple(symbol(f"first {row}") for row in range(equations))
    table = [[symbol(f"b {row} {term}") for term in range(terms)] for row in range(equations)]
    values = library._terms(states)
    slopes = tuple(sum(b * term for b, term in zip(row, values, strict=True)) for row in table)
    coefficients = (*itertools.chain(*table), *initial)
    return Solver(System(states, coefficients, initial, slopes, slopes, (), people=0))


def library_of(given: int | tuple[str, ...] | None, signals: Sequence[str]) -> Library:
    """The library of a degree, or of listed terms, for these signals."""
    variables = ("x",) if len(signals) == 1 else tuple(signals)
    known = dict(zip(variables, map(tuple, np.eye(len(signals), dtype=int).tolist()), strict=True))
    default = list(variables)
    if "cases" in variables and set(CLOSED) & set(variables) and ACTIVE not in variables:
        known[ACTIVE] = tuple((name == "cases") - (name in CLOSED) for name in variables)
        default = ["cases", ACTIVE, *(name for name in variables if name not in ("cases", *CLOSED))]
    if not isinstance(given, tuple):
        degree = given or (3 if len(signals) == 1 else 2)
        given = tuple(
            "*".join(names) or "1"
            for power in range(degree + 1)
            for names in itertools.combinations_with_replacement(default, power)
        )
    alias = {signals[0]: "x"} if len(signals) == 1 else {}
    terms = [{alias.get(k, k): v for k, v in factors(text).items()} for text in given]
    for name in (name for term in terms for name in term if name not in known):
        raise unknown_name("variable in the library", name, known)
    bases = tuple(name for name in known if any(name in term for term in terms)) or variables[:1]
    powers = tuple(tuple(term.get(name, 0) for name in bases) for term in terms)
    if len(set(powers)) < len(powers):
        raise InputError(f"The library {listing(given)} has a term twice. Give each once.")
    if len(powers) * len(signals) > MOST_COEFFICIENTS:
        raise InputError(
            f"{len(signals)} equations of {len(powers)} terms have more than {MOST_COEFFICIENTS} "
            "coefficients. Give a smaller --library, or fewer signals."
        )
    return Library(variables, bases, tuple(known[name] for name in bases), powers)
