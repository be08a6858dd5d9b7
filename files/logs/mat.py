"""Check a MAT file and read its variables."""

from __future__ import annotations

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator

import numpy as np

from ...engine.errors import InputError
from .table import MOST_UNPACKED, LogTable, parsing, require_unpackable
from .variables import table_of_variables

_HEADER = 128
_DEEPEST = 64
_HOLDS_READINGS = re.compile("table|timeseries|tscollection|datetime|duration|Dataset|SimulationOutput|iddata")
# The format's kinds of element: an array, a packed one, and plain numbers or text.
_ARRAY, _COMPRESSED, _PLAIN = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# Its classes of array. The first four are cells, a structure, an object and text, and 16 is a function.
_SPARSE, _NUMERIC, _OPAQUE = 5, range(5, 16), 17
_PLAIN_PARTS = dict.fromkeys(_NUMERIC, 4) | {1: 3, 2: 5, 3: 6, 4: 4, _SPARSE: 6, 16: 3, _OPAQUE: 4}


def is_mat(content: bytes) -> bool:
    """Tell whether a file has the header that MATLAB has written since version 5."""
    return content.startswith(b"MATLAB") and content[_HEADER - 2 : _HEADER] in (b"IM", b"MI")


def read_mat(content: bytes, like: str | None) -> LogTable:
    """Return the vectors of the commonest length, or `like` one of them. A matrix gives one for each column."""
    variables, objects = _variables(content)
    return table_of_variables(variables, objects, like)


def _variables(content: bytes) -> tuple[dict[str, object], list[str]]:
    """Return what SciPy can read, and the objects that it cannot and that may hold readings."""
    from scipy.io import loadmat

    if content[_HEADER - 4 : _HEADER] in (b"\0\2IM", b"\2\0MI"):
        raise InputError("This MAT file is of version 7.3, which is HDF5. Save it again with save(..., '-v7').")
    with parsing("MAT file"):
        objects = list(_checked_objects(content))
        # SciPy also warns of what does no harm, such as that it gives all objects one name.
        with warnings.catch_warnings(action="ignore"):
            warnings.filterwarnings("error", "Unreadable variable")
            variables = loadmat(io.BytesIO(content), simplify_cells=True)
    return {name: value for name, value in variables.items() if not name.startswith("__")}, objects


def _checked_objects(content: bytes) -> Iterator[str]:
    """Check the file's structure, which SciPy's reader trusts so far that a damaged one can crash Python.

    On the way, yield the name and class of each object that may hold readings.
    """
    order = "<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">"
    total = 0
    for kind, data in _elements(memoryview(content)[_HEADER:], order):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(data, MOST_UNPACKED - total + 1)
            require_unpackable(total := total + len(unpacked))
            ((kind, data),) = _elements(memoryview(unpacked), order)
        yield from _checked_array(kind, data, order, 0)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield each element's kind and bytes. One of up to four bytes shares a word with its tag."""
    while data:
        kind, size = struct.unpack_from(f"{order}II", data)
        kind, size, start = (kind & 0xFFFF, kind >> 16, 4) if kind >> 16 else (kind, size, 8)
        if start + size > (8 if start == 4 else len(data)):
            raise ValueError("an element is cut short")
        yield kind, data[start : start + size]
        data = data[start + size + (0 if kind == _COMPRESSED else -(start + size) % 8) :]


def _checked_array(kind: int, data: memoryview, order: str, depth: int) -> Iterator[str]:
    if kind != _ARRAY or depth > _DEEPEST:
        raise ValueError("an array is missing")
    if not (parts := list(_elements(data, order))):
        return
    flags, _ = struct.unpack(f"{order}II", parts[0][1])
    sort, is_complex = flags & 0xFF, bool(flags & 0x800)
    # Before any arrays that it holds, it has its flags, its shape, its name and what its class calls for.
    plain = _PLAIN_PARTS[sort] + (is_complex and sort in _NUMERIC)
    if len(parts) < plain or any(kind not in _PLAIN for kind, _ in parts[:plain]):
        raise ValueError("an array is malformed")
    shape = [0, 0] if sort == _OPAQUE else np.frombuffer(parts[1][1], f"{order}u4").tolist()
    if len(shape) < 2 or (sort != _SPARSE and math.prod(shape) > len(data)):
        raise ValueError("an array's shape does not fit its bytes")
    if sort == _OPAQUE:
        name, _, of_class = (bytes(text).decode("latin-1") for _, text in parts[1:plain])
        if _HOLDS_READINGS.search(of_class):
            yield f"{name} ({of_class})" if name else f"a field ({of_class})"
    for part in parts[plain:]:
        yield from _checked_array(*part, order, depth + 1)
