"""Rate expressions, parsed against a whitelist. No text is ever handed to Python or to SymPy.

The parser is a recursive descent that builds a SymPy expression by this grammar:

    sum     = product (("+" | "-") product)*
    product = signed (("*" | "/") signed)*
    signed  = ("+" | "-") signed | atom (("^" | "**") signed)?
    atom    = number | name | function "(" sum ("," sum)* ")" | "(" sum ")"
"""

import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import sympy

from bayesepi.errors import InputError, unknown_name
from bayesepi.solvers.system import Expression

# The functions that an expression may call, each with its number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Expression], int]] = {
    "exp": (sympy.exp, 1),
    "log": (sympy.log, 1),
    "sqrt": (sympy.sqrt, 1),
    "sin": (sympy.sin, 1),
    "cos": (sympy.cos, 1),
    "tanh": (sympy.tanh, 1),
    "min": (lambda *pair: sympy.Min(*pair, evaluate=False), 2),
    "max": (lambda *pair: sympy.Max(*pair, evaluate=False), 2),
}
NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<mark>\*\*|\S))"
)
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
# Limits on one expression, which bound the work that a model file can cause.
_MOST_CHARACTERS = 1000
_DEEPEST_NESTING = 20
_MOST_NODES = 2000
# The decimal digits that hold any double exactly.
_DOUBLE_DIGITS = 17
# Whole numbers and rational exponents up to this size stay exact.
_LARGEST_EXACT = 4


class _Token(NamedTuple):
    """A piece of an expression. `kind` is number, name, mark or end. Columns count from 1."""

    kind: str
    text: str
    column: int


def parse(text: str | float, names: Mapping[str, Expression], place: str) -> Expression:
    """Parse text into a SymPy expression, in which each name stands for its entry of `names`.

    A mistake raises an `InputError` that gives `place`, such as "flows.onset.rate", and the column.
    """
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise InputError(f"{place} must be an expression in quotes or a number, not {text!r}.")
    if len(text := str(text)) > _MOST_CHARACTERS:
        raise InputError(
            f"{place} is over {_MOST_CHARACTERS:,} characters. Name its parts as definitions."
        )
    return _Parser(text, names, place).expression()


class _Parser:
    """The parser of one expression. `remaining` has the unread tokens, with the next one last."""

    def __init__(self, text: str, names: Mapping[str, Expression], place: str) -> None:
        self.text = text
        self.names = names
        self.place = place
        self.depth = 0
        matches = [(str(match.lastgroup), match) for match in _TOKEN.finditer(text)]
        tokens = [_Token(kind, match[kind], match.start(kind) + 1) for kind, match in matches]
        self.remaining = [_Token("end", "", len(text) + 1), *reversed(tokens)]

    def expression(self) -> Expression:
        """Parse the whole text, and refuse a result that is too large."""
        value = self._sum()
        self._expect("", "an operator (+ - * / ^)")
        # Definitions that each use the last one twice double in size every time.
        for count, _ in enumerate(sympy.preorder_traversal(value)):
            if count > _MOST_NODES:
                raise InputError(f"{self.place} is too large with its definitions written out.")
        return value

    def _error(self, token: _Token, cause: object) -> InputError:
        return InputError(f"{self.place}, column {token.column} of {self.text!r}: {cause}")

    def _unexpected(self, token: _Token, wanted: str) -> InputError:
        found = repr(token.text) if token.text else "the end"
        return self._error(token, f"Expected {wanted}, but found {found}.")

    def _take(self, *marks: str) -> _Token | None:
        """Read and return the next token if it is one of these marks. Otherwise return None."""
        return self.remaining.pop() if self.remaining[-1].text in marks else None

    def _expect(self, mark: str, wanted: str) -> None:
        """Read a mark that must come next. `wanted` describes it in the error."""
        if not self._take(mark):
            raise self._unexpected(self.remaining[-1], wanted)

    def _apply(
        self, token: _Token, function: Callable[..., Expression], *operands: Expression
    ) -> Expression:
        """Apply a function, and refuse a result that holds a number that is not finite and real.

        That also bounds the work, as numbers cannot grow without limit.
        """
        try:
            value = function(*operands)
            numbers = [part for part in sympy.preorder_traversal(value) if part.is_number]
            if all(math.isfinite(number) for number in numbers):
                return value
        except (ArithmeticError, TypeError, ValueError):
            pass
        raise self._error(token, "This gives no finite, real number.")

    def _chain(self, operand: Callable[[], Expression], *marks: str) -> Expression:
        """Parse operands that are joined by these operators, from left to right."""
        value = operand()
        while token := self._take(*marks):
            value = self._apply(token, _OPERATORS[token.text], value, operand())
        return value

    def _sum(self) -> Expression:
        return self._chain(self._product, "+", "-")

    def _product(self) -> Expression:
        return self._chain(self._signed, "*", "/")

    def _signed(self) -> Expression:
        """Parse a signed value or a power. All nesting passes through here, and is counted."""
        self.depth += 1
        if self.depth > _DEEPEST_NESTING:
            raise self._error(
                self.remaining[-1], f"This is nested more than {_DEEPEST_NESTING} deep."
            )
        if sign := self._take("+", "-"):
            value = self._signed() * (-1 if sign.text == "-" else 1)
        else:
            value = self._atom()
            if token := self._take("^", "**"):
                value = self._apply(token, _power, value, self._signed())
        self.depth -= 1
        return value

    def _atom(self) -> Expression:
        """Parse a number, a name, a call or a sum in brackets."""
        token = self.remaining.pop()
        if token.kind == "number":
            return self._apply(token, _number, token.text)
        if token.text == "(":
            value = self._sum()
            self._expect(")", "an operator or ')'")
            return value
        if token.kind != "name":
            raise self._unexpected(token, "a name, a number or '('")
        if self._take("("):
            return self._call(token)
        if token.text not in self.names:
            raise self._error(token, unknown_name("name", token.text, self.names))
        return self.names[token.text]

    def _call(self, token: _Token) -> Expression:
        """Parse a call of the function that `token` names, after its opening bracket."""
        if token.text in self.names:
            raise self._error(token, f"{token.text} is not a function. Put * before the bracket.")
        if token.text not in FUNCTIONS:
            raise self._error(token, unknown_name("function", token.text, FUNCTIONS))
        function, count = FUNCTIONS[token.text]
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        self._expect(")", "an operator, ',' or ')'")
        if len(arguments) != count:
            raise self._error(token, f"{token.text} takes {count}, not {len(arguments)} arguments.")
        return self._apply(token, function, *arguments)


def _number(text: str) -> Expression:
    """A number from text. A small whole one stays whole, so that a square is a product."""
    value = float(text)
    if value in range(_LARGEST_EXACT + 1):
        return sympy.Integer(int(value))
    return sympy.Float(value, _DOUBLE_DIGITS)


def _power(base: Expression, exponent: Expression) -> Expression:
    """A power. A large exponent becomes a double, as an exact power can take for ever."""
    exact = exponent.is_Rational and abs(exponent) <= _LARGEST_EXACT
    if exponent.is_number and not exact:
        exponent = sympy.Float(exponent, _DOUBLE_DIGITS)
    return base**exponent
