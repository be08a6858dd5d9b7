"""Read a MAT file's vectors of one length as a table."""

from __future__ import annotations

import io
import math
import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.errors import InputError, listing
from .table import MOST_UNPACKED, Column, LogTable, parsing, require_room, require_unpackable

_HEADER, _DEEPEST = 128, 8
# A shorter vector is more likely a setting than a signal.
_SIGNAL = 20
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
    arrays = dict(_numbers("", _variables(content), 0))
    lengths = Counter(len(values) for values in arrays.values() for _ in values.T)
    if not lengths:
        raise InputError("This MAT file holds no vectors of numbers. Save a table or a timeseries as plain vectors.")
    rows = max(lengths, key=lambda length: length * lengths[length])
    if like is not None:
        sizes = {name: len(values) for path, values in arrays.items() for name in (path, path.rpartition(".")[2])}
        rows = sizes[checks.choice("In a MAT file, --sheet", like, sizes)]
    others = [path for path, values in arrays.items() if rows != len(values) >= _SIGNAL and like is None]
    note = f"left out {listing(others, 6)}, which have other lengths. To read such vectors, name one with --sheet."
    require_room(rows, lengths[rows])
    columns = {
        f"{path}_{number}" if values.shape[1] > 1 else path: column
        for path, values in arrays.items()
        if len(values) == rows
        for number, column in enumerate(values.T, 1)
    }
    # A field needs its structure's name only to tell it from another.
    fields = Counter(path.rpartition(".")[2] for path in columns)
    names = [field if fields[field := path.rpartition(".")[2]] == 1 else path for path in columns]
    named = [Column(name, each.astype(float)) for name, each in zip(names, columns.values())]
    return LogTable(named, np.arange(1, rows + 1), [note] if others else [])


def _variables(content: bytes) -> dict[str, object]:
    from scipy.io import loadmat

    if content[_HEADER - 4 : _HEADER] in (b"\0\2IM", b"\2\0MI"):
        raise InputError("This MAT file is of version 7.3, which is HDF5. Save it again with save(..., '-v7').")
    with parsing("MAT file"):
        _require_sound(content)
        with warnings.catch_warnings(action="error"):
            variables = loadmat(io.BytesIO(content), simplify_cells=True)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _require_sound(content: bytes) -> None:
    """Check the file's structure, which SciPy's reader trusts so far that a damaged one can crash Python."""
    order = "<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">"
    total = 0
    for kind, data in _elements(memoryview(content)[_HEADER:], order):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(data, MOST_UNPACKED - total + 1)
            require_unpackable(total := total + len(unpacked))
            ((kind, data),) = _elements(memoryview(unpacked), order)
        _require_array(kind, data, order, 0)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield each element's kind and bytes. One of up to four bytes shares a word with its tag."""
    while data:
        kind, size = struct.unpack_from(f"{order}II", data)
        kind, size, start = (kind & 0xFFFF, kind >> 16, 4) if kind >> 16 else (kind, size, 8)
        if start + size > (8 if start == 4 else len(data)):
            raise ValueError("an element is cut short")
        yield kind, data[start : start + size]
        data = data[start + size + (0 if kind == _COMPRESSED else -(start + size) % 8) :]


def _require_array(kind: int, data: memoryview, order: str, depth: int) -> None:
    if kind != _ARRAY or depth > 8 * _DEEPEST:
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
    for part in parts[plain:]:
        _require_array(*part, order, depth + 1)


def _numbers(path: str, value: Any, depth: int) -> Iterator[tuple[str, Array]]:
    """Yield each real vector or matrix, with its longer side first."""
    if isinstance(value, dict) and depth < _DEEPEST:
        for name, field in value.items():
            yield from _numbers(f"{path}.{name}" if path else name, field, depth + 1)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.ndim in (1, 2) and value.size > 1:
        matrix = value.reshape(len(value), -1)
        yield path, matrix if len(matrix) >= matrix.shape[1] else matrix.T
