"""Special functions, built from the operations that a formula has, so that they can be differentiated and compiled."""

import math
from collections.abc import Callable

from ..floats import HUGE
from .formula import Symbolic, ca

# Beyond this, 1 - erf has lost too many digits, and a continued fraction of this depth has them all.
_TAIL, _DEPTH = 3, 40
# Stirling's series is good to round-off once the argument has been raised by this.
_SHIFT = 9
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_LARGEST_EXPONENT = 700


def expit(a: Symbolic) -> Symbolic:
    """Return the logistic function, with all its digits in the lower tail."""
    return 1 / (1 + ca.exp(-ca.fmax(a, -_LARGEST_EXPONENT)))


def gammaln(a: Symbolic) -> Symbolic:
    """Return the logarithm of the size of the gamma function."""
    positive = ca.if_else(a > 0, a, 1 - a)
    z = positive + _SHIFT
    series = sum(term / z ** (2 * n + 1) for n, term in enumerate(_STIRLING))
    value = (z - 1 / 2) * ca.log(z) - z + math.log(2 * math.pi) / 2 + series
    value -= ca.log(math.prod((positive + n) / z for n in range(_SHIFT))) + _SHIFT * ca.log(z)
    return ca.if_else(a > 0, value, ca.log(math.pi / ca.fabs(ca.sin(math.pi * (a - ca.floor(a))))) - value)


def _log_tail(a: Symbolic) -> Symbolic:
    """Return the logarithm of the chance that a normal exceeds a large a, by Laplace's continued fraction."""
    fraction = a
    for n in range(_DEPTH, 0, -1):
        fraction = a + n / fraction
    return -(a * a + math.log(2 * math.pi)) / 2 - ca.log(fraction)


def ndtr(a: Symbolic) -> Symbolic:
    """Return the normal distribution function."""
    return ca.if_else(a < -_TAIL, ca.exp(_log_tail(-a)), (1 + ca.erf(a / math.sqrt(2))) / 2)


def log_ndtr(a: Symbolic) -> Symbolic:
    """Return the logarithm of the normal distribution function."""
    tail = _log_tail(ca.fabs(a))
    middle = ca.log((1 + ca.erf(a / math.sqrt(2))) / 2)
    return ca.if_else(a < -_TAIL, tail, ca.if_else(a > _TAIL, ca.log1p(-ca.exp(tail)), middle))


def without_nan(extreme: Callable[[Symbolic, Symbolic], Symbolic], a: Symbolic, b: Symbolic) -> Symbolic:
    """Return the larger or smaller of two values or, as `numpy.fmax` does, the one that is a number."""

    def is_number(value: Symbolic) -> Symbolic:
        return ca.logic_or(value < HUGE, value > -HUGE)

    return ca.if_else(is_number(a), ca.if_else(is_number(b), extreme(a, b), a), b)


def power(base: Symbolic, exponent: Symbolic) -> Symbolic:
    """Return a power. The square of a length is smooth at zero, though the length is not."""
    if base.is_op(ca.OP_HYPOT) and exponent.is_constant() and float(exponent) % 2 == 0:
        return (base.dep(0) ** 2 + base.dep(1) ** 2) ** (exponent / 2)
    return base**exponent
