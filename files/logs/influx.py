"""InfluxDB's CSV, in which several tables follow each other, each with its own annotations and columns."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...engine.errors import InputError
from .sheets import split_rows
from .table import Column, LogTable, require_room

# A header has a column _time. The lines above it begin with #, and one of them has each column's default.
_TIME = re.compile(r'_time(?<![^,;\t"\n ]_time)"? *(?=[,;\t\n])')
_OWN_COLUMNS = re.compile(r"\b(?:_value|_field|_measurement|_start)\b")
_ANNOTATION = re.compile(r'\n"?#.*')
_DEFAULTS = re.compile(r'\n"?#default"?([,;\t]).*')


class Section(NamedTuple):
    """A header and the rows below it, the number of its line, and what its empty columns stand for."""

    text: str
    line: int
    defaults: list[str]

    def filled(self, table: LogTable) -> LogTable:
        """Return its table with the defaults in the columns that are empty."""
        columns = list(table.columns)
        for place, (column, default) in enumerate(zip(columns, self.defaults)):
            if default and column.empty().all():
                columns[place] = Column.of_text(column.name, [default] * len(table.lines))
        return LogTable(columns, table.lines, table.warnings)


def is_influx(head: str) -> bool:
    """Tell whether the beginning of a text has one of InfluxDB's headers."""
    return any(_OWN_COLUMNS.search(head, start, end) for start, end in _headers(head))


def _headers(text: str) -> list[tuple[int, int]]:
    """Return where each header starts and ends."""
    lines = ((text.rfind("\n", 0, each.start()) + 1, text.find("\n", each.end())) for each in _TIME.finditer(text))
    return [(start, end) for start, end in lines if not text.startswith(("#", '"#'), start)]


def sections(text: str) -> Iterator[Section]:
    """Yield each stretch of tables that have the same columns and defaults, and at least one row."""
    text = f"\n{text}\n"
    starts, kinds, defaults, last_end = [], [], [], 0
    for start, end in _headers(text):
        if found := _DEFAULTS.search(text, last_end, start):
            defaults = ["", *split_rows(found[0].strip(), found[1], 1).rows[0][1:]]
        if kinds[-1:] != [kind := (text[start:end], defaults)]:
            starts.append(start)
            kinds.append(kind)
        last_end = end
    line = text.count("\n", 0, starts[0])
    for start, end, (header, defaults) in zip(starts, [*starts[1:], len(text)], kinds):
        own = text[start:end]
        rows = _ANNOTATION.sub("\n", own[len(header) :]).replace(f"\n{header}", "\n")
        if re.search(r"\w", rows):
            yield Section(header + rows, line, defaults)
        line += own.count("\n")


def stacked(tables: Sequence[LogTable]) -> LogTable:
    """Return tables one below the other. A column is blank where a table lacks it."""
    if not tables:
        raise InputError("There are no rows below the names. Check the query's range of time.")
    if len(tables) == 1:
        return tables[0]
    names = list(dict.fromkeys(name for table in tables for name in table.names))
    lines = np.concatenate([table.lines for table in tables])
    require_room(len(lines), len(names))
    columns = []
    for name in names:
        blanks = [Column(name, np.full(len(table.lines), np.nan)) for table in tables]
        parts = [dict(zip(table.names, table.columns)).get(name, blank) for table, blank in zip(tables, blanks)]
        columns.append(_joined(parts))
    return LogTable(columns, lines, [warning for table in tables for warning in table.warnings])


def _joined(parts: list[Column]) -> Column:
    first = parts[0]
    if first.name == "_time" and not first.numeric:
        cells = np.concatenate([part.texts for part in parts])
        return Column(first.name, cells, ".", sample=[cell for part in parts for cell in part.sample])
    exact = [part.remainders for part in parts if part.remainders is not None]
    remainders = np.concatenate(exact) if len(exact) == len(parts) else None
    return Column(first.name, np.concatenate([part.values for part in parts]), remainders=remainders)
