"""Bounds on a formula's third derivative anywhere in a box, which show a feature however narrow it is.

Each operation carries its range by interval arithmetic, and bounds on its first three derivatives by the rules of
Leibniz and Faa di Bruno. That takes a few times the formula's own work, however many variables move. Quotients, powers
and very steep functions get an estimate in place of a true bound, which would be far too wide.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..floats import LARGE, TINY
from .enclosure import Range, greater, holds_zero, lesser, range_of, sizes
from .formula import Formula, Symbolic, ca, column, entries, operation, symbols

# No derivative counts for more than this many times the range of its operation. A saturated function then counts for
# nothing, and a very steep one for a jump.
_STEEPEST = 100
# The derivative of each is that of one operand or the other.
_SELECTING = ("fabs", "fmin", "fmax", "copysign", "fmod", "neg", "add", "sub")
_STEPPED = ("lt", "le", "eq", "ne", "not", "and", "or", "sign", "floor", "ceil")

Derivatives = tuple[Symbolic, ...]  # the first three


class Varying(NamedTuple):
    """An operation's value at the point, its range in the box, and the sizes of its derivatives there."""

    value: Symbolic
    range: Range
    derivatives: Derivatives
    fixed: bool = False

    @classmethod
    def constant(cls, value: Symbolic) -> Varying:
        """Return what does not change within the box."""
        value = ca.SX(value)
        return cls(value, (value, value), (ca.SX(0),) * 3, True)

    @property
    def size(self) -> Symbolic:
        """The largest absolute value."""
        return ca.fabs(self.value) if self.fixed else sizes(self.range)[1]


class Variation(NamedTuple):
    """Each output's range in a box, and a bound on its third derivative there."""

    low: Symbolic
    high: Symbolic
    third: Symbolic


def variation(formula: Formula, point: Symbolic, box: Range, scale: Symbolic) -> Variation:
    """Bound a formula as its stacked arguments vary in a box about a point. Derivatives are along steps within `scale`.

    Jumps and kinks have no derivatives. Nor does a root, a logarithm or a pole within the box add any of its own, since
    those have no bound and are plain from afar.
    """
    inputs = [
        Varying.constant(value) if ca.is_equal(low, high) else Varying(value, (low, high), (step, ca.SX(0), ca.SX(0)))
        for value, low, high, step in zip(*map(entries, (point, *box, scale)))
    ]
    outputs = formula.interpret(inputs, Varying.constant, _apply)
    low, high = (column(*(each.range[end] for each in outputs)) for end in (0, 1))
    return Variation(low, high, column(*(each.derivatives[2] for each in outputs)))


def _apply(name: str, *operands: Varying) -> Varying:
    value = operation(name, *(each.value for each in operands))
    first, last = operands[0], operands[-1]
    if first.fixed and last.fixed:
        return Varying.constant(value)
    if name == "div":
        return _apply("mul", first, _apply("inv", last))._replace(value=value)
    if name == "pow" and not last.fixed:
        return _apply("exp", _apply("mul", last, _apply("log", first)))._replace(value=value)
    bounds = _range(name, value, operands)
    if name in _STEPPED:
        derivatives = (ca.SX(0),) * 3
    elif name in _SELECTING:
        derivatives = tuple(map(sum, zip(*(each.derivatives for each in operands))))
    elif name == "twice":
        derivatives = tuple(2 * each for each in first.derivatives)
    elif name == "if_else_zero":
        derivatives = tuple(ca.if_else(first.size, each, 0) for each in last.derivatives)
    elif name in ("mul", "sq"):
        derivatives = _leibniz(first, last)
    else:
        derivatives = _chained(name, operands, bounds)
        if name != "exp":
            most = _STEEPEST * (2 if name in ("sin", "cos") else bounds[1] - bounds[0])
            derivatives = tuple(each if each.is_zero() else lesser(each, most) for each in derivatives)
    return Varying(value, bounds, derivatives)


def _range(name: str, value: Symbolic, operands: Sequence[Varying]) -> Range:
    if name in ("sin", "cos"):
        # This is a little wide, but needs no further sine.
        (angle,) = operands
        turn = greater(angle.range[1] - angle.value, angle.value - angle.range[0])
        return greater(value - turn, -1), lesser(value + turn, 1)
    low, high = range_of(name, *(each.range for each in operands))
    if name in ("inv", "pow", "tan", "log", "log1p", "atanh"):
        return ca.if_else(low > -LARGE, low, value), ca.if_else(high < LARGE, high, value)
    return low, high


def _leibniz(a: Varying, b: Varying) -> Derivatives:
    (a1, a2, a3), (b1, b2, b3) = a.derivatives, b.derivatives
    a0, b0 = a.size, b.size
    return a1 * b0 + a0 * b1, a2 * b0 + 2 * a1 * b1 + a0 * b2, a3 * b0 + 3 * (a2 * b1 + a1 * b2) + a0 * b3


def _chained(name: str, operands: Sequence[Varying], result: Range) -> Derivatives:
    """Return the derivatives of g(a) from those of a, and of g over the range of a."""
    if own := _own_derivatives(name, operands[0].range, operands[-1].value, result):
        (g1, g2, g3), (a1, a2, a3) = own, operands[0].derivatives
        return g1 * a1, g2 * a1**2 + g1 * a2, g3 * a1**3 + 3 * g2 * a1 * a2 + g1 * a3
    (arguments,) = symbols(len(operands))
    gradient = ca.gradient(operation(name, *entries(arguments)), arguments)
    slopes = entries(ca.fabs(ca.substitute(gradient, arguments, column(*(each.value for each in operands)))))
    first, second, third = (
        sum(slope * each.derivatives[order] for slope, each in zip(slopes, operands)) for order in range(3)
    )
    return first, second, third


def _own_derivatives(name: str, a: Range, exponent: Symbolic, result: Range) -> Derivatives | None:
    """Bound the derivatives of a function that can be flat in one place and steep nearby. Others give None."""
    nearest, farthest = sizes(a)
    least, most = sizes(result)
    match name:
        case "sin" | "cos":
            return 1, 1, 1
        case "exp" | "cosh":
            return most, most, most
        case "expm1" | "sinh":
            return 1 + most, 1 + most, 1 + most
        case "tanh":
            slope = 1 - least**2
            return slope, 2 * slope, 4 * slope
        case "erf":
            slope = 2 / math.sqrt(math.pi) * ca.exp(-(nearest**2))
            return slope, 2 * (1 + nearest) * slope, 4 * (1 + nearest) ** 2 * slope
        case "atan":
            slope = 1 / (1 + nearest**2)
            return slope, 2 * slope * ca.sqrt(slope), 6 * slope**2
        case "inv":
            # A divisor is steepest where it is large, so its slope is set against its middle size, not its least.
            per_size = ca.sqrt(most * least)
            return most * per_size, 2 * most * per_size**2, 6 * most * per_size**3
        case "pow":
            per_base = 1 / (ca.if_else(ca.logic_or(exponent > 0, holds_zero(a)), farthest, nearest) + TINY)
            first = ca.fabs(exponent) * most * per_base
            second = first * ca.fabs(exponent - 1) * per_base
            return first, second, second * ca.fabs(exponent - 2) * per_base
    return None
