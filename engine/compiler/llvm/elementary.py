"""The operations of a formula, on vectors.

LLVM would turn a vector sine or exponential into one library call per lane. The common functions are
therefore reduced to a short interval and summed as Taylor series, to within a few ulp.
"""

import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction

from .ir import Value

# Adding this to a small double rounds it to a whole number, which the low bits then hold.
_ROUNDER = 1.5 * 2**52
_LARGEST_REDUCED_ANGLE = 1e6


def _pieces(exact: Fraction, count: int) -> list[float]:
    """Split a constant into floats so short that their products with whole numbers are exact."""
    pieces = []
    for _ in range(count - 1):
        mantissa, exponent = math.frexp(exact)
        pieces.append(math.ldexp(round(mantissa * 2**32), exponent - 32))
        exact -= Fraction(pieces[-1])
    return [*pieces, float(exact)]


_HALF_PI = _pieces(Fraction("3.14159265358979323846264338327950288419716939937510") / 2, 3)
_LOG_TWO = _pieces(Fraction("0.69314718055994530941723212145817656807550013436026"), 2)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Sum by Estrin's scheme, whose short chains of operations keep the processor busy."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2])]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _reduce(x: Value, period: Sequence[float]) -> tuple[Value, Value]:
    """Return the rest of x after whole periods, and their number in the low bits of an integer."""
    rounded = x * (1 / sum(period)) + _ROUNDER
    whole = rounded - _ROUNDER
    for piece in period:
        x = x - whole * piece
    return x, rounded.bits()


def _library(name: str, *operands: Value) -> Value:
    result = operands[0]
    for lane in range(result.width):
        scalar = result.function.call(name, "double", 0, *(operand.lane(lane) for operand in operands))
        result = result.with_lane(lane, scalar)
    return result


def _library_where(hard: Value, fast: Value, name: str, *operands: Value) -> Value:
    """Replace the rare lanes that the fast method cannot do by the C library's results."""
    result = fast.function.slot("double", fast.width)
    result.store(fast)
    with fast.function.when(hard.any()):
        result.store(hard.choose(_library(name, *operands), fast))
    return result.load()


def sine_of_quarters(rest: Value, quarters: Value, terms: int = 8) -> Value:
    """Return sin(rest + quarters * pi/2), for a rest of at most pi/4."""
    square = rest * rest
    odd = _polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, terms)])
    cosine = 1 + square * _polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in range(1, terms + 1)])
    size = (quarters & 1).differs(0).choose(cosine, rest + rest * square * odd)
    return (size.bits() ^ ((quarters & 2) << 62)).bits()


def _trigonometric(name: str, x: Value) -> Value:
    rest, quarters = _reduce(x, _HALF_PI)
    fast = sine_of_quarters(rest, quarters + 1 if name == "cos" else quarters)
    if name == "tan":
        fast = fast / sine_of_quarters(rest, quarters + 1)
    return _library_where(x.intrinsic("fabs") > _LARGEST_REDUCED_ANGLE, fast, name, x)


def _clamp(x: Value, least: float, most: float) -> Value:
    return (x < least).choose(least, (x > most).choose(most, x))


def _exponential_parts(x: Value) -> tuple[Value, Value]:
    """Return exp(rest) - 1 and the bits of k, where x = rest + k log 2."""
    rest, power = _reduce(x, _LOG_TWO)
    return rest + rest * rest * _polynomial(rest, [1 / math.factorial(k) for k in range(2, 14)]), power


def _two_to(power: Value) -> Value:
    return ((power + 1023) << 52).bits()


def _exp(x: Value) -> Value:
    excess, power = _exponential_parts(_clamp(x, -746, 710))
    # Two factors reach both infinity and the subnormal numbers.
    half = power >> 1
    return (excess + 1) * _two_to(half) * _two_to(power - half)


def _expm1(x: Value) -> Value:
    excess, power = _exponential_parts(_clamp(x, -40, 710))
    half_scale = _two_to(power - 1)
    return (excess * half_scale + (half_scale - 0.5)) * 2


def _tanh(x: Value) -> Value:
    grown = _expm1(_clamp(x.intrinsic("fabs") * 2, 0, 40))
    return (grown / (grown + 2)).intrinsic("copysign", x)


def log_of_normal(x: Value, terms: int = 10) -> Value:
    """Return log(x) for a positive, finite x that is not subnormal."""
    # The offset moves the mantissa to between sqrt(1/2) and sqrt(2).
    biased = (x.bits() + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD)) >> 52
    excess = (x.bits() - ((biased - 1023) << 52)).bits() - 1
    power = (biased | 0x4330000000000000).bits() - (2.0**52 + 1023)
    ratio = excess / (excess + 2)
    square = ratio * ratio
    series = square * _polynomial(square, [2 / (2 * k + 1) for k in range(1, terms)])
    return power * _LOG_TWO[0] + (excess - ratio * (excess - series) + power * _LOG_TWO[1])


def _log(x: Value) -> Value:
    easy = (x > 1e-300) & (x < math.inf)
    return _library_where(easy ^ 1, log_of_normal(x), "log", x)


def _first_quadrant_angle(rise: Value, run: Value) -> Value:
    steep = rise > run
    small, large = steep.choose(run, rise), steep.choose(rise, run)
    turned = small > large * math.tan(math.pi / 8)
    slope = turned.choose(small - large, small) / turned.choose(small + large, large)
    square = slope * slope
    angle = slope + slope * square * _polynomial(square, [(-1) ** k / (2 * k + 1) for k in range(1, 20)])
    angle = angle + turned.choose(math.pi / 4, 0)
    return steep.choose(math.pi / 2 - angle, angle)


def _atan(x: Value) -> Value:
    return _first_quadrant_angle(x.intrinsic("fabs"), x.like(1)).intrinsic("copysign", x)


def _atan2(y: Value, x: Value) -> Value:
    rise, run = y.intrinsic("fabs"), x.intrinsic("fabs")
    angle = _first_quadrant_angle(rise, run)
    fast = (x < 0).choose(math.pi - angle, angle).intrinsic("copysign", y)
    easy = (rise + run > 0) & (rise + run < math.inf)
    return _library_where(easy ^ 1, fast, "atan2", y, x)


def _hypot(x: Value, y: Value) -> Value:
    square = x * x + y * y
    easy = (square > 1e-290) & (square < math.inf)
    return _library_where(easy ^ 1, square.intrinsic("sqrt"), "hypot", x, y)


def _indicator(test: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *operands: test(*operands).choose(1, 0)


_OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": Value.__neg__,
    "sq": lambda x: x * x,
    "twice": lambda x: x + x,
    "inv": lambda x: 1 / x,
    "sign": lambda x: (x > 0).choose(1, (x < 0).choose(-1, x)),
    "fmin": lambda x, y: x.intrinsic("minimum", y),
    "fmax": lambda x, y: x.intrinsic("maximum", y),
    "lt": _indicator(operator.lt),
    "le": _indicator(operator.le),
    "eq": _indicator(lambda x, y: x.equals(y)),
    "ne": _indicator(lambda x, y: x.differs(y)),
    "not": _indicator(lambda x: x.equals(0)),
    "and": _indicator(lambda x, y: x.differs(0) & y.differs(0)),
    "or": _indicator(lambda x, y: x.differs(0) | y.differs(0)),
    "if_else_zero": lambda condition, x: condition.differs(0).choose(x, 0),
    "select": lambda condition, yes, no: condition.differs(0).choose(yes, no),
    "exp": _exp,
    "expm1": _expm1,
    "tanh": _tanh,
    "log": _log,
    "atan": _atan,
    "atan2": _atan2,
    "hypot": _hypot,
}


def apply(name: str, *operands: Value) -> Value:
    """Emit one operation of a formula."""
    if name in _OPERATIONS:
        return _OPERATIONS[name](*operands)
    if name in ("sin", "cos", "tan"):
        return _trigonometric(name, *operands)
    if name in ("sqrt", "fabs", "floor", "ceil", "copysign"):
        return operands[0].intrinsic(name, *operands[1:])
    return _library(name, *operands)


def apply_with_firm_zero(name: str, *operands: Value) -> Value:
    """Like `apply`, but zero times anything is zero, as the chain rule needs past a singular point."""
    result = apply(name, *operands)
    if name == "mul":
        return (operands[0].equals(0) | operands[1].equals(0)).choose(0, result)
    return operands[0].equals(0).choose(0, result) if name == "div" else result
