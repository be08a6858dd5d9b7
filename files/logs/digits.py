"""Keep the digits of times that are long numbers, such as nanoseconds since 1970 or a spreadsheet's days."""

from __future__ import annotations

import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from ...engine.checks import Array
from .cells import DAY, plain

# A double holds every whole number up to this one.
WHOLE = 2**53
# Rounding matters from this share of the usual gap on, which so many first rows show.
_COARSE = 0.01
GLANCE = 1000
# Without these last bits, a double holds any integer of 64 bits.
_LOW_BITS = 2**11 - 1


def too_coarse(times: Array) -> bool:
    """Tell whether doubles as large as these times would blur the gaps between them."""
    first = times[:GLANCE]
    first = first[np.isfinite(first)]
    gaps = np.abs(np.diff(first))
    return bool(gaps.any() and np.spacing(np.abs(first).max()) > _COARSE * np.median(gaps[gaps > 0]))


def integer_remainders(integers: Array) -> Array:
    """Return each integer of 64 bits less its nearest double."""
    low = integers & _LOW_BITS
    return ((integers - low).astype(float) - integers.astype(float)) + low


def written_remainders(cells: Iterable[str], decimal: str) -> Array:
    """Return the number in each cell less its nearest double, and zero for any other cell."""
    other_marks = re.compile(rf"[^-0-9a-zA-Z{decimal}]")

    def remainder(cell: str) -> float:
        digits = other_marks.sub("", plain(cell)).replace(decimal, ".")
        if not re.fullmatch(r"-?[0-9]{1,30}(\.[0-9]*)?", digits):
            return 0.0
        return float(Decimal(digits) - Decimal(float(digits)))

    return np.array([remainder(cell) for cell in cells])


def split_days(days: Array) -> tuple[Array, Array]:
    """Return the whole days of a spreadsheet's day numbers, and the seconds beyond those.

    The seconds get the fewest decimals, from three on, that the numbers' own digits allow.
    """
    whole, fractions = np.divmod(days, 1)
    seconds = fractions * DAY
    written = next((10.0**-digits for digits in range(15) if np.array_equal(np.round(days, digits), days)), 0)
    error = DAY * (written / 2 + 2 * np.spacing(np.abs(days).max()))
    decimals = next((each for each in range(3, 9) if np.abs(np.round(seconds, each) - seconds).max() <= error), 9)
    return whole, np.round(seconds, decimals)
