"""Make a table of MATLAB's variables: the vectors of one length, wherever they are nested."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.errors import InputError, listing
from .table import Column, LogTable, require_room

_DEEPEST = 8
# A shorter vector is more likely a setting than a signal.
_SIGNAL = 20


class _Vectors(NamedTuple):
    """A matrix with a row for each time. Its `path` leads to it, as in "run.y"."""

    path: str
    name: str  # the end of the path, or a signal's label
    values: Array
    minor: bool = False  # whether it is in a cell or an array of structures, which hold settings as often as signals
    alias: str = ""

    def numbered(self, name: str) -> list[str]:
        """Return a name for each of its columns."""
        width = self.values.shape[1]
        return [f"{name}_{number + 1}" if name and width > 1 else name for number in range(width)]


def table_of_variables(variables: dict[str, Any], objects: Sequence[str], like: str | None) -> LogTable:
    """Return the vectors of the commonest length, or `like` one of them. The file also has unread `objects`."""
    found = list(_vectors("", variables, False, 0))
    real = [each for each in found if each.values.dtype.kind != "c"]
    unread = f"{listing(objects, 6)}, which only MATLAB can read. Save their columns as plain vectors."
    if not real:
        remedy = f"It has {unread}" if objects else "Save a table or a timeseries as plain vectors."
        raise InputError(f"This MAT file holds no vectors of numbers. {remedy}")
    rows = _commonest_length(real)
    if like is not None:
        sizes = {name: len(each.values) for each in real for name in (each.path, each.name)}
        rows = sizes[checks.choice("In a MAT file, --sheet", like, sizes)]
    chosen = [each for each in real if len(each.values) == rows]
    require_room(rows, sum(each.values.shape[1] for each in chosen))
    notes = [f"left out {unread}"] if objects else []
    if others := [each.path for each in real if rows != len(each.values) >= _SIGNAL and like is None]:
        notes.append(
            f"left out {listing(others, 6)}, which have other lengths. To read such vectors, name one with --sheet."
        )
    if unreal := [each.path for each in found if len(each.values) == rows and each.values.dtype.kind == "c"]:
        notes.append(f"left out {listing(unreal, 6)}, which are complex. Save their two parts as real vectors.")
    return LogTable(list(_columns(chosen)), np.arange(1, rows + 1), notes)


def _commonest_length(found: list[_Vectors]) -> int:
    """Return the length that most numbers have. Minor vectors count only if the others make no table."""
    lengths = Counter(len(each.values) for each in found if not each.minor for _ in each.values.T)
    if not any(count > 1 or length >= _SIGNAL for length, count in lengths.items()):
        lengths = Counter(len(each.values) for each in found for _ in each.values.T)
    return max(lengths, key=lambda length: length * lengths[length])


def _columns(chosen: list[_Vectors]) -> Iterator[Column]:
    """A field needs its structure's name only to tell it from another. A minor one gives way to the others."""
    all_uses = Counter(name for each in chosen for name in each.numbered(each.name))
    major_uses = Counter(name for each in chosen if not each.minor for name in each.numbered(each.name))
    for each in chosen:
        uses = all_uses if each.minor else major_uses
        spellings = map(each.numbered, (each.name, each.path, each.alias))
        for values, name, path, alias in zip(each.values.T, *spellings):
            yield Column.of_numbers(name if uses[name] == 1 else path, values, alias)


def _vectors(path: str, value: Any, minor: bool, depth: int) -> Iterator[_Vectors]:
    """Yield each vector or matrix within a value. A sparse one is a matrix of some model, and no signal."""
    if depth > _DEEPEST:
        return
    if fields := _fields(value):
        signals = list(_simulink_signals(path, fields, minor))
        for name, field in fields.items():
            if name == "signals" and signals:
                yield from signals
            else:
                yield from _vectors(f"{path}.{name}" if path else name, field, minor, depth + 1)
    elif items := _items(value):
        for number, item in enumerate(items, 1):
            yield from _vectors(f"{path}_{number}", item, True, depth + 1)
    elif _is_numbers(value):
        yield _Vectors(path, path.rpartition(".")[2], _by_time(value), minor or value.ndim > 2)


def _fields(value: Any) -> dict[str, Any]:
    """Return the fields of a structure, and none for anything else."""
    from scipy.io.matlab import mat_struct

    if isinstance(value, mat_struct):
        return {name: field for name, field in vars(value).items() if not name.startswith("_")}
    return value if isinstance(value, dict) else {}


def _items(value: Any) -> list[Any]:
    """Return the items of a cell or an array of structures, in MATLAB's order."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return list(value.ravel("F"))
    return value if isinstance(value, list) else []


def _is_numbers(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size > 1


def _by_time(values: Array, times: int = 0, time_last: bool = False) -> Array:
    """Return an array with a row for each time. Unless their number is known, time runs along the longer side."""
    ends = [values.shape[0], values.shape[-1]]
    times = times if times in ends else max(ends)
    if ends[0] != times or (ends[1] == times and (time_last or values.ndim > 2)):
        values = np.moveaxis(values, -1, 0)
    return values.reshape(times, -1, order="F")


def _simulink_signals(path: str, fields: dict[str, Any], minor: bool) -> Iterator[_Vectors]:
    """Yield the signals of Simulink's "Structure" or "Structure With Time", named by their labels or blocks."""
    signals = [_fields(each) for each in _items(fields.get("signals")) or [fields.get("signals")]]
    if "time" not in fields or not all("values" in signal for signal in signals):
        return
    labels = [_label(signal) for signal in signals]
    prefix = f"{path}." if path else ""
    for number, (signal, label) in enumerate(zip(signals, labels), 1):
        if not _is_numbers(values := signal["values"]):
            continue
        # The values of a signal that is a matrix have time as their last axis.
        shape = np.ravel(signal.get("dimensions", ()))
        times = np.size(fields["time"]) or values.size // max(int(shape.prod()), 1)
        values = _by_time(values, times, time_last=len(shape) > 1)
        if len(signals) == 1:
            yield _Vectors(f"{prefix}signals.values", "values", values, minor, label)
        else:
            place = f"signals_{number}"
            name = label if label and labels.count(label) == 1 else f"{label} {place}".strip()
            yield _Vectors(prefix + name, name, values, minor, place)


def _label(signal: dict[str, Any]) -> str:
    """A label that a signal has inherited stands in angle brackets, and a block has its model's name in front."""
    label, title, block = (
        text if isinstance(text := signal.get(key), str) else "" for key in ("label", "title", "blockName")
    )
    return " ".join((label.strip("<> ") or title or block.rpartition("/")[2]).split())
