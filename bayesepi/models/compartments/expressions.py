"""Rate expressions, parsed against a whitelist. No text is ever handed to Python or to SymPy."""

import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import sympy

from bayesepi.errors import InputError, unknown_name
from bayesepi.solvers.system import Expression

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
_LONGEST, _DEEPEST, _MOST_NODES = 1000, 20, 2000


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def parse(text: str | float, names: Mapping[str, Expression], place: str) -> Expression:
    """The expression, with `names` put in. A mistake is named with `place` and its column."""
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise InputError(f"{place} must be an expression in quotes or a number, not {text!r}.")
    if len(text := str(text)) > _LONGEST:
        raise InputError(f"{place} is over {_LONGEST:,} characters. Name its parts as definitions.")
    return _Parser(text, names, place).expression()


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Expression], place: str) -> None:
        self.text, self.names, self.place, self.depth = text, names, place, 0
        matches = [(str(match.lastgroup), match) for match in _TOKEN.finditer(text)]
        tokens = [_Token(kind, match[kind], match.start(kind) + 1) for kind, match in matches]
        self.ahead = [_Token("end", "", len(text) + 1), *reversed(tokens)]

    def expression(self) -> Expression:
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
        return self.ahead.pop() if self.ahead[-1].text in marks else None

    def _expect(self, mark: str, wanted: str) -> None:
        if not self._take(mark):
            raise self._unexpected(self.ahead[-1], wanted)

    def _apply(
        self, token: _Token, function: Callable[..., Expression], *operands: Expression
    ) -> Expression:
        """The result, refused unless its numbers are ordinary ones, which also bounds the work."""
        try:
            value = function(*operands)
            numbers = [part for part in sympy.preorder_traversal(value) if part.is_number]
            if all(math.isfinite(number) for number in numbers):
                return value
        except (ArithmeticError, TypeError, ValueError):
            pass
        raise self._error(token, "This gives no finite, real number.")

    def _chain(self, operand: Callable[[], Expression], *marks: str) -> Expression:
        value = operand()
        while token := self._take(*marks):
            value = self._apply(token, _OPERATORS[token.text], value, operand())
        return value

    def _sum(self) -> Expression:
        return self._chain(lambda: self._chain(self._signed, "*", "/"), "+", "-")

    def _signed(self) -> Expression:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise self._error(self.ahead[-1], f"This is nested more than {_DEEPEST} deep.")
        if sign := self._take("+", "-"):
            value = self._signed() * (-1 if sign.text == "-" else 1)
        else:
            value = self._atom()
            if token := self._take("^", "**"):
                value = self._apply(token, _power, value, self._signed())
        self.depth -= 1
        return value

    def _atom(self) -> Expression:
        token = self.ahead.pop()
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
    """Small whole numbers stay whole, so that a square is a product. All else is a double."""
    value = float(text)
    return sympy.Integer(int(value)) if value in (0, 1, 2, 3, 4) else sympy.Float(value, 17)


def _power(base: Expression, exponent: Expression) -> Expression:
    # An exact power of whole numbers can take for ever.
    exact = exponent.is_Rational and abs(exponent) <= 4
    return base ** (sympy.Float(exponent, 17) if exponent.is_number and not exact else exponent)
