"""The expressions of a model file. They are parsed into a tree here, and never given to Python."""

from __future__ import annotations

import functools
import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..engine.compiler.formula import numeric
from ..engine.compiler.tracing import erf, interp
from ..engine.errors import InputError, suggest

MOST_CHARACTERS = 50_000
MOST_NESTING = 60

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(rf"{_NUMBER}|{NAME.pattern}|\*\*|[<>=!]=|\S")


def _special(name: str, value: Any) -> Any:
    import scipy.special

    return getattr(scipy.special, name)(value)


_UNARY = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp expm1 log log1p log2 log10 sqrt"
# Each function with its number of arguments; None means two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in (*_UNARY.split(), "abs", "sign", "floor", "ceil")},
    **{name: (getattr(np, name), 1) for name in ("arcsin", "arccos", "arctan")},
    **{name: (getattr(np, name), 2) for name in ("atan2", "arctan2", "hypot", "pow", "mod")},
    "erf": (erf, 1),
    **{name: (functools.partial(_special, name), 1) for name in ("erfc", "expit", "gammaln", "ndtr", "log_ndtr")},
    "min": (lambda *values: functools.reduce(np.minimum, values), None),
    "max": (lambda *values: functools.reduce(np.maximum, values), None),
    "clip": (lambda x, low, high: np.minimum(np.maximum(x, low), high), 3),
    "where": (np.where, 3),
    "interp": (interp, 3),
}
RESERVED = {"t", "pi", "and", "or", "not"}


_COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
# From the loosest binding to the tightest.
_LEVELS: list[dict[str, Callable[..., Any]]] = [
    {"or": numeric(np.logical_or)},
    {"and": numeric(np.logical_and)},
    {sign: numeric(test) for sign, test in _COMPARISONS.items()},
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, "/": np.divide},
]
_COMPARING = 2
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: function for name, (function, _) in FUNCTIONS.items()},
    **{sign: function for level in _LEVELS for sign, function in level.items()},
    "negate": operator.neg,
    "not": numeric(np.logical_not),
    "list": lambda *values: list(values),
}


class ParsedExpression(NamedTuple):
    """Steps for a stack machine: a number, a name, or an operation and its number of operands."""

    steps: tuple[float | str | tuple[str, int], ...]

    @property
    def names(self) -> list[str]:
        """The names that the expression uses."""
        return [step for step in self.steps if isinstance(step, str)]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Evaluate on numbers or symbols."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, tuple):
                    name, count = step
                    stack[-count:] = [_OPERATIONS[name](*stack[-count:])]
                else:
                    stack.append(values[step] if isinstance(step, str) else np.float64(step))
        return stack[0]


def parse(text: str) -> ParsedExpression:
    """Parse an expression, or raise an error that says where it goes wrong."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"The expression is longer than {MOST_CHARACTERS:,} characters. Split it with [define].")
    parser = _Parser(text)
    parser.expression()
    parser.expect("")
    return ParsedExpression(tuple(parser.steps))


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [(match.group(), match.start()) for match in _TOKEN.finditer(text)] + [("", len(text))]
        self.position = self.depth = 0
        self.steps: list[float | str | tuple[str, int]] = []

    @property
    def token(self) -> str:
        return self.tokens[self.position][0]

    def fail(self, problem: str) -> NoReturn:
        start = self.tokens[self.position][1]
        raise InputError(f"At character {start + 1} of {self.text[max(start - 40, 0) : start + 20]!r}: {problem}")

    def accept(self, *tokens: str) -> bool:
        found = self.token in tokens
        self.position += found
        return found

    def expect(self, token: str) -> None:
        if not self.accept(token):
            wanted, found = (repr(text) if text else "the end" for text in (token, self.token[:20]))
            hint = " Write products with *, as in 2*x." if self.token[:1].isalnum() or self.token == "(" else ""
            self.fail(f"expected an operator or {wanted}, but found {found}.{hint}")

    def nested(self, rule: Callable[[], None]) -> None:
        self.depth += 1
        if self.depth > MOST_NESTING:
            self.fail(f"it is nested more than {MOST_NESTING} deep. Split it with [define].")
        rule()
        self.depth -= 1

    def expression(self, level: int = 0) -> None:
        if level == len(_LEVELS):
            return self.signed()
        if level == _COMPARING and self.accept("not"):
            self.nested(lambda: self.expression(level))
            return self.steps.append(("not", 1))
        self.expression(level + 1)
        while (sign := self.token) in _LEVELS[level]:
            self.position += 1
            self.expression(level + 1)
            self.steps.append((sign, 2))
            if level == _COMPARING and self.token in _LEVELS[level]:
                self.fail("comparisons cannot be chained. Write a < b and b < c.")

    def signed(self) -> None:
        sign = self.token
        if self.accept("-", "+"):
            self.nested(self.signed)
            self.steps += [("negate", 1)] * (sign == "-")
            return
        self.atom()
        if self.accept("^", "**"):
            self.nested(self.signed)
            self.steps.append(("pow", 2))

    def atom(self) -> None:
        token = self.token
        if self.accept("("):
            self.nested(self.expression)
            return self.expect(")")
        if re.fullmatch(_NUMBER, token) and math.isfinite(float(token)):
            self.steps.append(float(token))
        elif not NAME.fullmatch(token) or token in ("and", "or", "not"):
            self.fail(f"expected a finite number, a name or '(', but found {repr(token[:20]) if token else 'the end'}.")
        elif self.tokens[self.position + 1][0] == "(":
            return self.nested(self.call)
        else:
            self.steps.append(math.pi if token == "pi" else token)
        self.position += 1

    def call(self) -> None:
        name = self.token
        if name not in FUNCTIONS:
            self.fail(f"there is no function {name[:40]!r}. {suggest(name, FUNCTIONS)} For a product, write *.")
        self.position += 2
        if name == "interp":
            return self.interpolation()
        count, wanted = self.listing(")"), FUNCTIONS[name][1]
        if count != (wanted or max(count, 2)):
            self.fail(f"{name} takes {wanted or 'two or more'} arguments, not {count}.")
        self.steps.append((name, count))

    def interpolation(self) -> None:
        self.expression()
        lists = []
        for _ in range(2):
            self.expect(",")
            self.expect("[")
            first = len(self.steps)
            count = self.listing("]")
            self.steps.append(("list", count))
            lists.append((count, ParsedExpression(tuple(self.steps[first:]))))
        (count, knots), (other_count, _) = lists
        if knots.names or count != other_count or not (np.isfinite(knots({})).all() and (np.diff(knots({})) > 0).all()):
            self.fail("interp needs two lists of equal length, the first of increasing numbers.")
        self.expect(")")
        self.steps.append(("interp", 3))

    def listing(self, closing: str) -> int:
        count = 0
        while not count or self.accept(","):
            self.expression()
            count += 1
        self.expect(closing)
        return count
