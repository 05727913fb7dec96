"""Code generation: from a system of equations to the source of its solver and discrete adjoint.

SymPy writes blocks of assignments, which fill the template `kernel.py.jinja`. In them, x is a
state, k a coefficient, h a term that is constant through a day, and a leading g marks a gradient.
The code holds only numbered names and numbers. Nothing that a user wrote appears in it.
"""

import threading
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import jinja2
import sympy
from sympy.printing.pycode import PythonCodePrinter

from bayesepi.solvers.system import DAY, TIME, Expression, System, derivative, symbol

_parsing = threading.Lock()


class _Printer(PythonCodePrinter):  # type: ignore[misc]
    """Prints expressions as Python for Numba, with floats at full precision."""

    def _print_Float(self, number: Expression) -> str:
        return repr(float(number))

    def _print_Pow(self, power: Expression, rational: bool = False) -> str:
        # Numba raises an error for zero to a negative whole power, where division gives infinity.
        if power.exp.is_Integer and power.exp < 0:
            return f"(1.0/({self._print(power.base**-power.exp)}))"
        return str(super()._print_Pow(power, rational))


class _Hoister:
    """Replaces whatever is constant through a day by a name, to be computed once a day."""

    def __init__(self, changing: Iterable[Expression]) -> None:
        self.changing = set(changing)
        self.names: dict[Expression, Expression] = {}

    def __call__(self, expression: Expression) -> Expression:
        """Return the expression with each part that has no `changing` symbol replaced by an h.

        `names` maps each such part to its h. Numbers stay in place, so that 2 k0 and −k0 share one
        name. The constant terms of a sum, or factors of a product, are gathered into one part.
        """
        if not expression.free_symbols & self.changing:
            number, rest = expression.as_coeff_Mul()
            if not rest.free_symbols:
                return expression
            return number * self.names.setdefault(rest, symbol(f"h{len(self.names)}"))
        if expression.is_Add or expression.is_Mul:
            fixed, rest = expression.as_independent(*self.changing, as_Add=expression.is_Add)
            return expression.func(self(fixed), *map(self, expression.func.make_args(rest)))
        return expression.func(*map(self, expression.args)) if expression.args else expression


def _numbered(prefix: str, count: int) -> list[Expression]:
    return [symbol(f"{prefix}{index}") for index in range(count)]


def _block(assignments: Mapping[str, Expression]) -> str:
    """Write lines that compute the expressions, with common subexpressions computed once.

    Each key is the start of a line, and ends in = or +=.
    """
    expressions = list(assignments.values())
    shared, reduced = sympy.cse(expressions, symbols=sympy.numbered_symbols("c", real=True))
    write = _Printer().doprint
    lines = [f"{name} = {write(value)}" for name, value in shared]
    lines += [
        f"{target} {write(value if value.free_symbols else sympy.Float(value, 17))}"
        for target, value in zip(assignments, reduced, strict=True)
    ]
    return "\n".join(lines)


def _assign(pattern: str, expressions: Sequence[Expression]) -> dict[str, Expression]:
    """Key each expression by the pattern, filled in with its index."""
    return {pattern.format(index): value for index, value in enumerate(expressions)}


def _vector_jacobian(
    weights: str, expressions: Sequence[Expression], names: Iterable[Expression]
) -> list[Expression]:
    """The vector-Jacobian product: d (Σ w[i] expressions[i]) / d name, for each name.

    The w are numbered symbols with the prefix `weights`.
    """
    # A flow is a term of several slopes, and is differentiated once for all of them.
    terms: dict[Expression, Expression] = {}
    for weight, expression in zip(_numbered(weights, len(expressions)), expressions, strict=True):
        for number, term in (part.as_coeff_Mul() for part in sympy.Add.make_args(expression)):
            terms[term] = terms.get(term, 0) + number * weight
    return [
        sympy.Add(*(weight * derivative(term, name) for term, weight in terms.items()))
        for name in names
    ]


def _rendered(name: str, **content: object) -> str:
    """Fill in the Jinja template of this name."""
    text = Path(__file__).with_name(f"{name}.py.jinja").read_text(encoding="utf-8")
    # Python 3.13.0 has crashed with two threads in Jinja's parser at once.
    with _parsing:
        template: jinja2.Template = jinja2.Template(
            text, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
        )
    return template.render(**content)


def source_of(system: System) -> str:
    """Return the source of a Numba module that solves the system, with its discrete adjoint.

    Its `forward` takes coefficients over (region, level, coefficient), where a level is a stretch
    of days on which they are constant. It returns the tallies, which are the daily integrals of
    chosen rates, over (region, tally, day), and a tape of the states. Its `backward` returns the
    gradient of a weighted sum of the tallies by the coefficients.

    Each block of assignments fills the template's slot of the same name:

    - `initial` sets the first states, and `daily` the terms h.
    - `rates` sets f, which is the states' derivatives and then the tallies' rates.
    - `leaving` sets the amounts l, of which travel takes a share at the end of each day.
    - `jumps` adds j to the states y when one level gives way to the next.
    - Each `pull_` block is the vector-Jacobian product of the block that it names.

    A system with `groups` is solved as one joined system, and its results are split by group.
    """
    if system.groups:
        by_group = _rendered("groups", groups=system.groups, tallies=len(system.tallies))
        return f"{source_of(system.joined())}\n{by_group}"
    x = _numbered("x", len(system.states))
    k = _numbered("k", len(system.coefficients))
    numbered = dict(zip((*system.states, *system.coefficients), (*x, *k), strict=True))
    hoist = _Hoister([*x, TIME])
    moving = [index for index, amount in enumerate(system.leaving) if amount != 0]
    rates = [hoist(rate.xreplace(numbered)) for rate in (*system.slopes, *system.tallies)]
    leaving = [hoist(system.leaving[index].xreplace(numbered)) for index in moving]
    jumping = [index for index, amount in enumerate(system.jumps) if amount != 0]
    jumps = [hoist(system.jumps[index].xreplace(numbered)) for index in jumping]
    initial = [value.xreplace(numbered).xreplace({TIME: DAY}) for value in system.initial]
    daily = list(hoist.names)
    h = list(hoist.names.values())
    blocks = {
        "initial": _block(_assign("tape[0, region, 0, {}] =", initial)),
        "daily": _block(_assign("h{} =", daily)),
        "rates": _block(_assign("f{} =", rates)),
        "leaving": _block(_assign("leaving[{}, region] =", leaving)),
        "jumps": _block({f"y{i} +=": jump for i, jump in zip(jumping, jumps, strict=True)}),
        "pull_jumps": _block(
            _assign("gy{} +=", _vector_jacobian("gj", jumps, x))
            | _assign("gh{} +=", _vector_jacobian("gj", jumps, h))
        ),
        "pull_rates": _block(
            _assign("gx{} =", _vector_jacobian("gf", rates, x))
            | _assign("gh{} +=", _vector_jacobian("gf", rates, h))
        ),
        "pull_leaving": _block(
            _assign("gy{} +=", _vector_jacobian("gl", leaving, x))
            | _assign("gh{} +=", _vector_jacobian("gl", leaving, h))
        ),
        "pull_daily": _block(
            _assign("gradient[region, level, {}] +=", _vector_jacobian("gh", daily, k))
        ),
        "pull_initial": _block(
            _assign("gradient[region, 0, {}] +=", _vector_jacobian("gy", initial, k))
        ),
    }
    return _rendered(
        "kernel",
        states=range(len(x)),
        coefficients=range(len(k)),
        tallies=range(len(system.tallies)),
        hoisted=range(len(h)),
        people=range(system.people),
        moving=moving,
        jumping=jumping,
        **blocks,
    )
