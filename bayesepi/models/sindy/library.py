"""SINDy's library: the candidate terms of its equations, and the solver of those equations.

The running total x_i of each signal follows dx_i/dt = Σ_k coefficient[i, k] term_k(x). A term is a
product of whole powers of *bases*, and a base is a signed sum of totals: one signal's total, or
active = cases − recovered − deaths.
"""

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

ACTIVE = "active"
# The signals that are taken from the cases to leave the active ones.
CLOSED = ("recovered", "deaths")
HIGHEST_POWER = 5
MOST_COEFFICIENTS = 60
_SUPERSCRIPTS = "²³⁴⁵"
# One factor of a term: * or /, a name, and perhaps ^ and a whole power.
_FACTOR = re.compile(r"\s*([*/])\s*(\w+)(?:\s*\^\s*(-?\d{1,3}))?\s*")
_STEPS_PER_DAY = 2
# Runs are solved in batches, to bound the memory that their stored states take.
_RUNS_PER_BATCH = 200


def factors(text: str) -> dict[str, int]:
    """Parse a term into its powers by name, as "x^2/y" into {"x": 2, "y": -1}.

    The text is only ever matched against a pattern, never run.
    """
    plain = "*" + text.replace("**", "^").replace("·", "*")
    for power, mark in enumerate(_SUPERSCRIPTS, 2):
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
    """The candidate terms, which the equations of all signals share.

    Attributes
    ----------
    variables
        The name of each equation's total: the signals, or "x" if there is only one.
    bases
        The names of the quantities that are raised to powers.
    mixing
        The weight of each total in each base, shape (base, signal).
    powers
        The power of each base in each term, shape (term, base).
    """

    variables: tuple[str, ...]
    bases: tuple[str, ...]
    mixing: tuple[tuple[int, ...], ...]
    powers: tuple[tuple[int, ...], ...]

    @cached_property
    def labels(self) -> list[str]:
        """The text of each term, such as "x^2" or "1/x", in the form that `factors` parses."""

        def product(powers: Sequence[int], sign: int, operator: str) -> str:
            """Join the positive (`sign` 1) or the negative (`sign` −1) powers by `operator`."""
            signed = zip(self.bases, (sign * power for power in powers), strict=True)
            used = [(name, power) for name, power in signed if power > 0]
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
        """A mask of the constant term, shape (term,)."""
        return np.array([not any(term) for term in self.powers])

    @property
    def divisors(self) -> Array:
        """A mask of the bases that some term divides by, shape (base,)."""
        return np.asarray(np.min(self.powers, axis=0) < 0)

    @property
    def logged(self) -> Array:
        """For each signal, 1 if its initial total is sampled as a log, and otherwise 0.

        Those totals must be positive: all of them if a term divides, and the first if there is no
        constant term.
        """
        first = np.arange(self.shape[0]) == 0
        return np.asarray(self.divisors.any() | (first & ~self.is_constant.any()), dtype=float)

    def _terms(self, totals: Sequence[Tensor]) -> list[Tensor]:
        """Evaluate each term, given one total (an array or a symbol) for each signal."""
        bases = [sum(w * x for w, x in zip(row, totals, strict=True) if w) for row in self.mixing]
        return [
            math.prod((b**p for b, p in zip(bases, term, strict=True) if p), start=totals[0] ** 0)
            for term in self.powers
        ]

    def values(self, totals: Tensor, xp: Algebra = NUMPY) -> Tensor:
        """Evaluate the terms, shape (…, term), at totals of shape (…, signal)."""
        columns = [totals[..., index : index + 1] for index in range(len(self.variables))]
        return xp.concatenate(self._terms(columns), axis=-1)

    @property
    def solver(self) -> Solver:
        """The compiled solver. It takes the coefficients row by row, then the initial totals."""
        return _solver(self)

    def daily(self, coefficients: Array, initial: Array, days: int) -> Array:
        """Solve the equations, and return each day's rise in the totals, shape (run, signal, day).

        `coefficients` has shape (run, signal, term), and `initial` has shape (run, signal). A rise
        may be negative, infinite or NaN.
        """
        values = np.column_stack([coefficients.reshape(len(initial), -1), initial])[:, None]
        batches = np.split(values, range(_RUNS_PER_BATCH, len(values), _RUNS_PER_BATCH))
        runs = [self.solver.solve(batch, schedule(days, len(batch))) for batch in batches]
        return np.concatenate([run.tallies for run in runs])

    def written(self, coefficients: Array) -> str:
        """Write the equations on one line, leaving out the terms whose coefficient is zero."""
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
    """Typeset a term's label with superscripts and dots, as "x^2*y" to "x²·y"."""
    return re.sub(r"\^(\d)", lambda power: _SUPERSCRIPTS[int(power[1]) - 2], label).replace(
        "*", "·"
    )


def schedule(days: int, runs: int = 1) -> Schedule:
    """Return the solver's schedule: fourth-order Runge–Kutta steps with constant coefficients."""
    levels, starts = np.zeros(days, int), np.zeros(runs, int)
    return Schedule(
        method="rk4", steps_per_day=_STEPS_PER_DAY, first_t=0, levels=levels, starts=starts
    )


@cache
def _solver(library: Library) -> Solver:
    """Build the solver of the library's equations from their symbolic form."""
    equations, terms = library.shape
    states = tuple(symbol(f"total {row}") for row in range(equations))
    initial = tuple(symbol(f"first {row}") for row in range(equations))
    by_equation = [[symbol(f"b {row} {term}") for term in range(terms)] for row in range(equations)]
    values = library._terms(states)
    slopes = tuple(
        sum(coefficient * term for coefficient, term in zip(row, values, strict=True))
        for row in by_equation
    )
    coefficients = (*itertools.chain(*by_equation), *initial)
    return Solver(System(states, coefficients, initial, slopes, slopes, (), people=0))


def library_of(given: int | tuple[str, ...] | None, signals: Sequence[str]) -> Library:
    """Build the library for these signals from a highest degree, or from the terms' texts.

    With None, the degree is 3 for one signal and 2 for several.
    """
    variables = ("x",) if len(signals) == 1 else tuple(signals)
    mixing_of = dict(
        zip(variables, map(tuple, np.eye(len(signals), dtype=int).tolist()), strict=True)
    )
    default_bases = list(variables)
    if "cases" in variables and set(CLOSED) & set(variables) and ACTIVE not in variables:
        mixing_of[ACTIVE] = tuple((name == "cases") - (name in CLOSED) for name in variables)
        default_bases = [
            "cases",
            ACTIVE,
            *(name for name in variables if name not in ("cases", *CLOSED)),
        ]
    if not isinstance(given, tuple):
        degree = given or (3 if len(signals) == 1 else 2)
        given = tuple(
            "*".join(names) or "1"
            for power in range(degree + 1)
            for names in itertools.combinations_with_replacement(default_bases, power)
        )
    alias = {signals[0]: "x"} if len(signals) == 1 else {}
    terms = [{alias.get(k, k): v for k, v in factors(text).items()} for text in given]
    for name in (name for term in terms for name in term if name not in mixing_of):
        raise unknown_name("variable in the library", name, mixing_of)
    bases = (
        tuple(name for name in mixing_of if any(name in term for term in terms)) or variables[:1]
    )
    powers = tuple(tuple(term.get(name, 0) for name in bases) for term in terms)
    if len(set(powers)) < len(powers):
        raise InputError(f"The library {listing(given)} has a term twice. Give each once.")
    if len(powers) * len(signals) > MOST_COEFFICIENTS:
        raise InputError(
            f"{len(signals)} equations of {len(powers)} terms have more than {MOST_COEFFICIENTS} "
            "coefficients. Give a smaller --library, or fewer signals."
        )
    return Library(variables, bases, tuple(mixing_of[name] for name in bases), powers)
