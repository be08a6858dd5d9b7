"""Read a MAT file's vectors of one length as a table."""

from __future__ import annotations

import io
import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..engine.checks import Array
from ..engine.errors import InputError
from .layout import Table
from .sheets import MOST_BYTES, MOST_CELLS, MOST_COLUMNS

_HEADER, _COMPRESSED = 128, 15
_DEEPEST = 8


def is_mat(content: bytes) -> bool:
    """Tell whether a file has the header that MATLAB has written since version 5."""
    return content.startswith(b"MATLAB") and content[_HEADER - 2 : _HEADER] in (b"IM", b"MI")


def read_mat(content: bytes) -> Table:
    """Return the vectors of the commonest length, also from inside structures. A matrix gives one for each column."""
    arrays = dict(_numbers("", _variables(content), 0))
    lengths = Counter(len(values) for values in arrays.values() for _ in values.T)
    if not lengths:
        raise InputError("This MAT file holds no vectors of numbers. Save a table or a timeseries as plain vectors.")
    rows = max(lengths, key=lambda length: length * lengths[length])
    if lengths[rows] > MOST_COLUMNS or rows * lengths[rows] > MOST_CELLS:
        raise InputError(f"The log has more than {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells. Split it.")
    columns = {
        f"{path}_{number}" if values.shape[1] > 1 else path: column
        for path, values in arrays.items()
        if len(values) == rows
        for number, column in enumerate(values.T, 1)
    }
    # A field needs its structure's name only to tell it from another.
    fields = Counter(path.rpartition(".")[2] for path in columns)
    names = [field if fields[field := path.rpartition(".")[2]] == 1 else path for path in columns]
    cells = [tuple(f"{value:.16e}" if value == value else "" for value in each.tolist()) for each in columns.values()]
    return Table(names, [""] * len(names), cells, list(range(1, rows + 1)), [])


def _variables(content: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    if content.startswith(b"MATLAB 7.3"):
        raise InputError("This MAT file is of version 7.3, which is HDF5. Save it again with save(..., '-v7').")
    try:
        _require_room(content)
        with warnings.catch_warnings(action="error"):
            variables = loadmat(io.BytesIO(content), simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # SciPy passes on whatever its parser raises
        raise InputError(f"This is not a readable MAT file ({type(error).__name__}). Save it again.") from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _require_room(content: bytes) -> None:
    """Refuse a file that unpacks to too much, without holding what it unpacks to."""
    layout, place, total = "<II" if content[_HEADER - 2 : _HEADER] == b"IM" else ">II", _HEADER, 0
    while place + 8 <= len(content):
        kind, size = struct.unpack_from(layout, content, place)
        packed, unpacker = content[place + 8 : place + 8 + size] if kind == _COMPRESSED else b"", zlib.decompressobj()
        while packed and not unpacker.eof:
            total, packed = total + len(unpacker.decompress(packed, 2**24)), unpacker.unconsumed_tail
            if total > 2 * MOST_BYTES:
                raise InputError(f"The MAT file unpacks to more than {2 * MOST_BYTES // 2**20} MiB. Split it.")
        place += 8 + size


def _numbers(path: str, value: Any, depth: int) -> Iterator[tuple[str, Array]]:
    """Yield each real vector or matrix, with its longer side first."""
    if isinstance(value, dict) and depth < _DEEPEST:
        for name, field in value.items():
            yield from _numbers(f"{path}.{name}" if path else name, field, depth + 1)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.ndim in (1, 2) and value.size > 1:
        matrix = value.reshape(len(value), -1)
        yield path, matrix if len(matrix) >= matrix.shape[1] else matrix.T
