"""The extremes that keep floating-point arithmetic away from division by zero and from overflow."""

import math

from .errors import InputError

# Added to a divisor that may be zero. It changes no divisor of a meaningful size.
TINY = 1e-300
# Stands for infinity where the value will be stored, compared or multiplied by zero.
HUGE = 1e300
# The same for values that will still be squared or multiplied together.
SMALL = 1e-100
LARGE = 1e100

# A float reaches 3.4e38. From each of these sizes on, a number is one of the extremes, and this one stands for it.
_EXTREMES = ((1e305, 3.4028234e38), (1e120, 1e37), (1e90, 1e18))
_LARGEST_FLOAT, _LEAST_FLOAT = 3.4028234e38, 1.2e-38


def in_single_precision(number: float, as_float: bool = True) -> float:
    """Return what stands for a number in code of single precision. Unless it will be a float, it may have any size."""
    size = abs(number)
    for threshold, extreme in _EXTREMES:
        if threshold <= size < math.inf:
            return math.copysign(extreme, number)
        if 0 < size <= 1 / threshold:
            return math.copysign(max(1 / extreme, _LEAST_FLOAT), number)
    if as_float and _LARGEST_FLOAT < size < math.inf:
        raise InputError(f"The number {number:.3g} is too large for single precision. Use double, or other units.")
    return 0.0 if as_float and size < _LEAST_FLOAT else number
