"""Interval arithmetic: bounds that a formula keeps for all arguments within given ranges (Moore, 1966).

The bounds are true up to round-off. They are too wide where an argument appears more than once, and that excess
shrinks with the ranges.
"""

import functools
import math
from collections.abc import Callable, Sequence

from ..floats import LARGE
from .formula import Formula, Symbolic, ca, clip, column, entries

Range = tuple[Symbolic, Symbolic]

# The functions that never fall, with the part of the line on which they are defined.
_RISING: dict[str, tuple[float, float]] = {
    **dict.fromkeys(("floor", "ceil", "sign", "exp", "expm1"), (-math.inf, math.inf)),
    **dict.fromkeys(("tanh", "erf", "atan", "sinh", "asinh"), (-math.inf, math.inf)),
    **dict.fromkeys(("asin", "atanh"), (-1, 1)),
    "sqrt": (0, math.inf),
    "log": (0, math.inf),
    "log1p": (-1, math.inf),
    "acosh": (1, math.inf),
}


def enclose(formula: Formula, low: Sequence[Symbolic], high: Sequence[Symbolic]) -> Range:
    """Return a lower and an upper bound of each output, where every argument lies between `low` and `high`."""
    inputs = list(zip(entries(column(*low)), entries(column(*high))))
    ranges = formula.interpret(inputs, lambda number: (ca.SX(number), ca.SX(number)), range_of)
    return column(*(lower for lower, _ in ranges)), column(*(upper for _, upper in ranges))


def range_of(name: str, *operands: Range) -> Range:
    """Return the range of one operation."""
    if name in _RISING:
        least, most = _RISING[name]
        inside = _both_ends(lambda end: clip(end, [least], [most]), operands[0])
        # An infinite bound would turn to NaN in a product with zero.
        return _both_ends(lambda end: clip(getattr(ca, name)(end), [-LARGE], [LARGE]), inside)
    return _RULES[name](*operands)


def _hull(*values: Symbolic) -> Range:
    return functools.reduce(lesser, values), functools.reduce(greater, values)


def lesser(a: Symbolic, b: Symbolic) -> Symbolic:
    """Return the minimum in one instruction. `fmin` takes several, to pass on a NaN from either side."""
    return ca.if_else(a < b, a, b)


def greater(a: Symbolic, b: Symbolic) -> Symbolic:
    """Return the maximum in one instruction."""
    return ca.if_else(b < a, a, b)


def _unless(unbounded: Symbolic, bounds: Range, widest: Range = (-LARGE, LARGE)) -> Range:
    return ca.if_else(unbounded, widest[0], bounds[0]), ca.if_else(unbounded, widest[1], bounds[1])


def holds_zero(a: Range) -> Symbolic:
    """Tell whether zero is in a range."""
    return ca.logic_and(a[0] <= 0, a[1] >= 0)


def sizes(a: Range) -> Range:
    """Return the range of the absolute value."""
    return greater(0, greater(a[0], -a[1])), greater(-a[0], a[1])


def _negative(a: Range) -> Range:
    return -a[1], -a[0]


def _sum(a: Range, b: Range) -> Range:
    return a[0] + b[0], a[1] + b[1]


def _product(a: Range, b: Range) -> Range:
    for factor, (low, high) in (a, b), (b, a):
        if factor[0] is factor[1] and factor[0].is_constant():
            ends = factor[0] * low, factor[0] * high
            return ends if float(factor[0]) >= 0 else ends[::-1]
    return _hull(*(left * right for left in _ends(a) for right in _ends(b)))


def _ends(a: Range) -> Sequence[Symbolic]:
    return a[:1] if a[0] is a[1] else a


def _quotient(a: Range, b: Range) -> Range:
    return _unless(holds_zero(b), _hull(*(left / right for left in _ends(a) for right in _ends(b))))


def _power(base: Range, exponent: Range) -> Range:
    """A power is monotonic in each operand on either side of a zero base."""
    corners = [value**power for value in base for power in _ends(exponent)]
    corners += [ca.if_else(holds_zero(base), ca.SX(0) ** power, corners[0]) for power in _ends(exponent)]
    return _unless(ca.logic_not(ca.sum1(ca.fabs(column(*corners))) < LARGE), _hull(*corners))


def _passes(a: Range, phase: float, period: float) -> Symbolic:
    """Tell whether a range holds the phase, give or take whole periods."""
    return ca.floor((a[1] - phase) / period) >= ca.ceil((a[0] - phase) / period)


def _wave(function: Callable[[Symbolic], Symbolic], crest: float) -> Callable[[Range], Range]:
    def rule(a: Range) -> Range:
        lower, upper = _hull(*map(function, a))
        has_trough = _passes(a, crest + math.pi, math.tau)
        has_crest = _passes(a, crest, math.tau)
        return ca.if_else(has_trough, -1, lower), ca.if_else(has_crest, 1, upper)

    return rule


def _remainder(a: Range, b: Range) -> Range:
    """C's remainder takes the sign of a, and rounds the quotient towards zero."""
    whole = _both_ends(lambda end: ca.sign(end) * ca.floor(ca.fabs(end)), _quotient(a, b))
    return _sum(a, _negative(_product(whole, b)))


def _angle(rise: Range, run: Range) -> Range:
    on_the_cut = ca.logic_and(holds_zero(rise), run[0] <= 0)
    return _unless(on_the_cut, _hull(*(ca.atan2(y, x) for y in rise for x in run)), (-math.pi, math.pi))


def _equal(a: Range, b: Range) -> Range:
    return ca.logic_and(a[0] == b[1], a[1] == b[0]), holds_zero(_sum(a, _negative(b)))


def _truth(a: Range) -> Range:
    return sizes(a)[0] > 0, sizes(a)[1] > 0


def _opposite(a: Range) -> Range:
    return 1 - _truth(a)[1], 1 - _truth(a)[0]


def _both_ends(function: Callable[..., Symbolic], *operands: Range) -> Range:
    """Apply a function that rises with each operand."""
    return function(*(each[0] for each in operands)), function(*(each[1] for each in operands))


def _masked(condition: Range, a: Range) -> Range:
    return _hull(*(ca.if_else(holds, end, 0) for holds in _truth(condition) for end in a))


_RULES: dict[str, Callable[..., Range]] = {
    "neg": _negative,
    "twice": lambda a: _sum(a, a),
    "add": _sum,
    "sub": lambda a, b: _sum(a, _negative(b)),
    "mul": _product,
    "div": _quotient,
    "inv": lambda a: _unless(holds_zero(a), (1 / a[1], 1 / a[0])),
    "pow": _power,
    "fmod": _remainder,
    "fabs": sizes,
    "sq": lambda a: _both_ends(lambda size: size**2, sizes(a)),
    "cosh": lambda a: _both_ends(lambda size: ca.fmin(ca.cosh(size), LARGE), sizes(a)),
    "hypot": lambda a, b: _both_ends(ca.hypot, sizes(a), sizes(b)),
    "copysign": lambda a, b: _product(sizes(a), _both_ends(lambda end: ca.if_else(end < 0, -1, 1), b)),
    "fmin": lambda a, b: _both_ends(ca.fmin, a, b),
    "fmax": lambda a, b: _both_ends(ca.fmax, a, b),
    "sin": _wave(ca.sin, math.pi / 2),
    "cos": _wave(ca.cos, 0),
    "tan": lambda a: _unless(_passes(a, math.pi / 2, math.pi), _both_ends(ca.tan, a)),
    "acos": lambda a: _sum((ca.SX(math.pi / 2), ca.SX(math.pi / 2)), _negative(range_of("asin", a))),
    "atan2": _angle,
    "lt": lambda a, b: (a[1] < b[0], a[0] < b[1]),
    "le": lambda a, b: (a[1] <= b[0], a[0] <= b[1]),
    "eq": _equal,
    "ne": lambda a, b: _opposite(_equal(a, b)),
    "not": _opposite,
    "and": lambda a, b: _both_ends(ca.logic_and, _truth(a), _truth(b)),
    "or": lambda a, b: _both_ends(ca.logic_or, _truth(a), _truth(b)),
    "if_else_zero": _masked,
}
