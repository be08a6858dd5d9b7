"""Standard normals from Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) and Box-Muller.

A normal is a pure function of (key, stream, path, position), so no split of the work can change it.
"""

import math
from collections.abc import Sequence
from typing import Any

from .elementary import log_of_normal, sine_of_quarters
from .ir import LANES, Function, Value

# Two counters at once keep the processor busy while each waits, and still fit in its registers.
_COUNTERS = 2
BATCH = 4 * _COUNTERS
# Series of this length are good to 1e-10, far finer than the random bits resolve.
_TERMS = 6
_LOW = 0xFFFFFFFF
_EXPONENT_OF_ONE = 0x3FF0000000000000


def philox(counter: Sequence[Any], key: Sequence[Any]) -> list[Any]:
    """Encrypt four 32-bit words with two, each held in a 64-bit integer of any kind."""
    (a, b, c, d), (first, second) = counter, key
    for _ in range(10):
        left, right = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
        a, b, c, d = (right >> 32) ^ b ^ first, right, (left >> 32) ^ d ^ second, left
        first, second = first + 0x9E3779B9, second + 0xBB67AE85
    return [word & _LOW for word in (a, b, c, d)]


def _box_muller(first: Value, second: Value) -> tuple[Value, Value]:
    """Spend 40 bits on the radius, which then reaches 7.5, and 24 on the angle."""
    uniform = ((first << 20) | (second >> 24 << 12) | (_EXPONENT_OF_ONE | 1 << 11)).bits() - 1
    radius = (log_of_normal(uniform, _TERMS) * -2).intrinsic("sqrt")
    centred = (((second & 0xFFFFFC) << 28) | (_EXPONENT_OF_ONE | 1 << 29)).bits() - 1.5
    rest = centred * (math.pi / 2)
    return radius * sine_of_quarters(rest, second, _TERMS), radius * sine_of_quarters(rest, second + 1, _TERMS)


def generator_source() -> str:
    """Return the function that writes the next `BATCH` normals of `LANES` consecutive paths.

    Unless `whole` is set, it writes only the first half.
    """
    function = Function("ptr noalias %out, i64 %key, i64 %stream, i64 %path, i64 %position, i1 %whole")
    key, stream, path, position = (Value(function, "i64", 0, f"%{n}") for n in ("key", "stream", "path", "position"))
    width = LANES * _COUNTERS
    paths = path.broadcast(width) + function.integers([lane % LANES for lane in range(width)])
    blocks = (position >> 2).broadcast(width) + function.integers([lane // LANES for lane in range(width)])
    counter = (blocks, (blocks >> 32) ^ (paths >> 32 << 16), paths, stream.broadcast(width))
    words = philox(counter, (key.broadcast(width), (key >> 32).broadcast(width)))

    def write(first: int) -> None:
        for index, normal in enumerate(_box_muller(*words[first : first + 2]), start=first):
            Value(function, "ptr", 0, "%out").at(index * width, width=width).store(normal)

    write(0)
    with function.when(Value(function, "i1", 0, "%whole")):
        write(2)
    return function.text()
