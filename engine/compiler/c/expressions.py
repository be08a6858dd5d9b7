"""Formulas and numbers as C."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ...floats import in_single_precision
from ..statements import Expression

# A test gives an int.
Type = Literal["int", "float", "double"]

# An operation that is used once stands inside its user, up to this length of the text.
_LONGEST = 60
_ARITHMETIC = {"add": "({} + {})", "sub": "({} - {})", "mul": "({} * {})", "div": "({} / {})", "neg": "(-{})"}
_ARITHMETIC |= {"sq": "({0} * {0})", "twice": "(2 * {})", "inv": "(1 / {})"}
_LOGIC = {"not": "(!{})", "and": "({} && {})", "or": "({} || {})"}
TESTS = _LOGIC | {"lt": "({} < {})", "le": "({} <= {})", "eq": "({} == {})", "ne": "({} != {})"}
# These operations take a condition, and then the values to choose from.
CHOICES = {"select": "({} ? {} : {})", "if_else_zero": "({} ? {} : 0)"}
# C's own fmin and fmax would hide a NaN.
_OWN_FUNCTIONS = {
    "fmin": ("lesser", "a < b || a != a ? a : b"),
    "fmax": ("greater", "a > b || a != a ? a : b"),
    "sign": ("sign_of", "a > 0 ? 1 : a < 0 ? -1 : a"),
}
_WITH_FIRM_ZERO = {"mul": ("product", "a == 0 || b == 0 ? 0 : a * b"), "div": ("quotient", "a == 0 ? 0 : a / b")}


class Term(NamedTuple):
    """A piece of C that needs no brackets around it. A constant is also kept as a `number`."""

    text: str
    type: Type
    number: float | None = None

    @property
    def bare(self) -> str:
        """The text without its outer brackets."""
        return self.text[1:-1] if self.text.startswith("(") else self.text


class Arithmetic:
    """Writes formulas in one precision, and gathers the `functions` that they call."""

    def __init__(self, single: bool) -> None:
        self.single = single
        self.real: Type = "float" if single else "double"
        self.functions: dict[str, str] = {}

    def literal(self, number: float, type: Type) -> str:
        """Return a number in the fewest digits that keep it."""
        number = in_single_precision(number, type == "float") if self.single else number
        if not math.isfinite(number):
            return "NAN" if math.isnan(number) else "INFINITY" if number > 0 else "-INFINITY"
        return f"{np.float32(number)!s}f" if type == "float" else repr(float(number))

    def converted(self, term: Term, type: Type) -> Term:
        """Return a term as another type. As an int, it is a condition."""
        if term.number is not None:
            text = str(int(term.number != 0)) if type == "int" else self.literal(term.number, type)
            return Term(f"({text})" if text.startswith("-") else text, type)
        if term.type == type:
            return term
        return Term(f"({term.text} != 0)" if type == "int" else f"(({type}){term.text})", type)

    def evaluate(
        self, expression: Expression, inputs: Sequence[Term], doubles: Sequence[bool], firm_zero: bool
    ) -> tuple[list[str], list[Term]]:
        """Return declarations, and the outputs in terms of them. `doubles` tells which nodes work on doubles."""
        nodes, lines, terms = expression.formula.nodes, [], []
        uses = Counter(expression.formula.outputs)
        for name, *operands in nodes:
            uses.update([] if name in ("input", "const") else operands * (2 if name == "sq" else 1))
        for index, (name, *operands) in enumerate(nodes):
            if name in ("input", "const"):
                terms.append(inputs[operands[0]] if name == "input" else Term("", "double", operands[0]))
                continue
            term = self._apply(name, [terms[each] for each in operands], doubles[index], firm_zero)
            if uses[index] > 1 or len(term.text) > _LONGEST:
                lines.append(f"const {term.type} a{len(lines)} = {term.bare};")
                term = Term(f"a{len(lines) - 1}", term.type)
            terms.append(term)
        return lines, [terms[output] for output in expression.formula.outputs]

    def _apply(self, name: str, operands: list[Term], double: bool, firm_zero: bool) -> Term:
        type = "double" if double else self.real
        conditions = len(operands) if name in _LOGIC else int(name in CHOICES)
        texts = [
            self.converted(each, "int" if place < conditions else type).text for place, each in enumerate(operands)
        ]
        if test := TESTS.get(name):
            return Term(test.format(*texts), "int")
        may_be_singular = firm_zero and all(each.number is None for each in operands)
        suffix = "f" * (type == "float")
        if own := (_OWN_FUNCTIONS | (_WITH_FIRM_ZERO if may_be_singular else {})).get(name):
            name, parameters = own[0], ", ".join(f"{type} {letter}" for letter in "ab"[: len(operands)])
            self.functions[name + suffix] = f"static inline {type} {name}{suffix}({parameters}) {{ return {own[1]}; }}"
        elif operation := (_ARITHMETIC | CHOICES).get(name):
            return Term(operation.format(*texts), type)
        return Term(f"{name}{suffix}({', '.join(texts)})", type)
