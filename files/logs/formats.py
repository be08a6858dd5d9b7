"""Text files that no general rule reads: LabVIEW's, two oscilloscopes', a serial monitor's and a buoy's."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engine.errors import InputError
from .cells import is_value, read_numbers
from .table import Column, LogTable

_END_OF_HEADER = "***End_of_Header***"
_STAMPED = re.compile(r"^([0-9]{1,2}:[0-9]{2}:[0-9]{2}(?:[.:][0-9]+)?) -> ?(.*)$", re.MULTILINE)
_LABEL = re.compile(r"([A-Za-z_][\w ]*?) ?[:=] ?")


class Format(NamedTuple):
    """How to read a text. `rewrite` keeps its lines, and `names` stand in for a header that it lacks."""

    rewrite: Callable[[str], str] = str
    separator: str | None = None
    header: int | None = None
    names: list[str] | None = None
    finish: Callable[[LogTable], LogTable] = lambda table: table


def recognise(head: str) -> Format:
    """Return the format that the beginning of a text shows."""
    lines = head.split("\n", 200)[:200]
    if _END_OF_HEADER in head and (names := re.search("^X_Value", head, re.MULTILINE)):
        return _labview(head[: names.start()], head[names.end()])
    if lines[0].replace('"', "").startswith("Record Length,") and lines[0].count(",") >= 4:
        return _tektronix(lines)
    if 2 * len(stamped := _STAMPED.findall("\n".join(lines))) >= len(lines):
        return _serial_monitor([text.strip() for _, text in stamped])
    if re.match(r"#YY +MM +DD", head):
        return Format(lambda text: re.sub(r"(?<=[0-9M]) +MM\b", " nan", text), " ", 1)
    return Format()


def _labview(above: str, separator: str) -> Format:
    """The X column may be empty, or come again before each channel."""
    rows = (line.split(separator) for line in above.split("\n"))
    settings = {key: list(filter(None, values)) for key, *values in rows}

    def setting(key: str) -> float:
        values = read_numbers([cell.replace(",", ".") for cell in settings.get(key, ["0" * (key == "X0")])], ".")
        if values.dtype != float or not values.size or not np.ptp(values) == 0:
            raise InputError(f"The file has no X values, and its channels do not share one {key}. Give --period.")
        return float(values[0])

    def finish(table: LogTable) -> LogTable:
        first, *others = table.columns
        if not first.numeric and (again := np.flatnonzero(first.values == _END_OF_HEADER)).size:
            raise InputError(f"Line {table.lines[again[0]]} ends the header of another segment. Save one header only.")
        times = setting("X0") + setting("Delta_X") * np.arange(len(first.data)) if first.empty().all() else first.values
        for column in others:
            if column.name == first.name and not np.array_equal(column.values, times) and not column.empty().all():
                raise InputError("The channels have different X values. Save them in separate files.")
        channels = [
            each for each in others if each.name != first.name and not (each.name == "Comment" and each.empty().all())
        ]
        return dataclasses.replace(table, columns=[Column(first.name, times, unit="s"), *channels])

    return Format(separator=separator, header=above.count("\n") + 1, finish=finish)


def _tektronix(lines: list[str]) -> Format:
    """Each channel has three columns of settings, then its times and its values, and an empty one."""
    rows = [line.replace('"', "").split(",") for line in lines]
    names = [""] * max(map(len, rows))
    for number, first in enumerate(range(0, len(rows[0]) - 4, 6), 1):
        sources = (row[first + 1].strip() for row in rows if row[first : first + 1] == ["Source"] and row[first + 1 :])
        names[first + 3 : first + 5] = "" if first else "time", next(sources, "") or f"CH{number}"

    def finish(table: LogTable) -> LogTable:
        return dataclasses.replace(table, columns=[column for column in table.columns if column.name])

    return Format(lambda text: re.sub("(?m)^[^,\n]*,[^,\n]*,[^,\n]*,", ",,,", text), ",", 0, names, finish)


def _serial_monitor(texts: list[str]) -> Format:
    """Each line has the time of its arrival, and then values, which may have labels. Other lines are messages."""
    usual = texts[len(texts) // 2]
    separator = next((mark for mark in "\t;," if mark in usual), " ")

    def cells(text: str) -> list[str]:
        return [
            cell.strip() for cell in _LABEL.sub("", text).strip().strip(separator).split(separator.strip(" ") or None)
        ]

    width, labels = len(cells(usual)), [label.strip() for label in _LABEL.findall(usual)]
    earlier = map(cells, texts[: len(texts) // 2])
    titles = [row for row in earlier if len(row) == width > 1 and not any(map(is_value, row))]
    names = labels if len(labels) == width else titles[-1] if titles else [str(n + 1) for n in range(width)]

    def line(text: str) -> str:
        if not (match := _STAMPED.match(text)):
            return "#" if text else ""
        values, alike = cells(match[2]), [label.strip() for label in _LABEL.findall(match[2])] == labels
        if not any(map(is_value, values)) or not alike or len(values) != width:
            return "#"
        return "\t".join([re.sub("(?<=:..:..):", ".", match[1]), *values])

    def rewrite(text: str) -> str:
        return "\n".join(map(line, text.split("\n")))

    return Format(rewrite, "\t", 0, ["time" if "time" not in map(str.lower, names) else "received", *names])


def with_sample_times(table: LogTable) -> LogTable:
    """Time the rows of an oscilloscope that numbers its samples, and gives their timing once, in the row of units."""
    columns = {column.name.lower(): column for column in table.columns}
    if not {"x", "start", "increment"} <= columns.keys() or not columns["x"].numeric:
        return table
    start, increment = read_numbers([columns[name].unit for name in ("start", "increment")], ".")
    if isinstance(start, str) or isinstance(increment, str) or not (np.isfinite(start) and 0 < increment < np.inf):
        return table
    times = Column(columns["x"].name, start + increment * columns["x"].values, unit="s")
    others = [column for column in table.columns if column.name.lower() not in ("x", "start", "increment")]
    return dataclasses.replace(table, columns=[times, *others])
