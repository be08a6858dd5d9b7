"""Gather the rows below a header. Plain blocks of text go through pandas' parser, and any other cell by cell."""

from __future__ import annotations

import dataclasses
import functools
import io
import itertools
from collections.abc import Hashable, Iterable
from typing import Literal

import numpy as np

from ...engine import checks
from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.errors import InputError, listing
from .cells import BLANKS, DecimalMarks, is_moment, is_number, read_numbers
from .digits import WHOLE, integer_remainders, too_coarse, written_remainders
from .layout import TableLayout
from .sheets import Sheet, split_rows
from .table import Column, LogTable, as_text, require_room

_BLANKS = sorted({spelt for blank in BLANKS for spelt in (blank, blank.upper(), blank.title())} | {"NaN"})
# So many first cells show a column's kind.
_FIRST_CELLS = 20
# A double holds any number that has fewer characters.
_LONG = 14


class MarksChanged(Exception):
    """A later block has shown that the earlier ones were read with the wrong decimal marks."""


class Body:
    """After the first rows, a column of numbers is kept only as numbers, and one of dates as bytes."""

    def __init__(self, layout: TableLayout, head: Sheet, marks: DecimalMarks, decimal: str | None) -> None:
        self.layout, self._evidence = layout, marks
        self._decimal = None if decimal is None else checks.choice("decimal", decimal, (".", ","))
        self._columns: list[Column] = []  # of the first rows
        self._parts: list[list[Array]] = [[] for _ in layout.names]
        self._remainders: dict[int, list[Array]] = {}  # of the columns whose numbers are too long for a double
        self._lines: list[Array] = []
        self._waiting = Sheet([], [], layout.separator)  # rows that are a footer, unless more data follow
        self._add_rows(head.from_row(layout.first))

    def _add_rows(self, sheet: Sheet) -> None:
        rows, self._waiting = self.layout.body(self._waiting.then(sheet))
        self._add_cells(rows)

    def add_text(self, block: str, first_line: int) -> int:
        """Add some whole lines, and return their number."""
        content = block.encode()
        breaks = np.frombuffer(content, np.uint8) == ord("\n")
        count = int(np.count_nonzero(breaks)) + (not breaks[-1:].all())
        lines, parts = np.arange(count), None if any(map(any, self._waiting.rows)) else self._plain(block, content)
        if parts and count != len(parts[0]):
            lines = np.flatnonzero(np.diff(np.append(np.flatnonzero(breaks), len(content)), prepend=-1) > 1)
        if not parts or len(lines) != len(parts[0]):
            self._add_rows(split_rows(block, self.layout.separator, first_line))
            return count
        # Empty rows count where the period gives the time.
        self._add_cells(self.layout.rows_of(self._waiting))
        self._waiting = self._waiting.from_row(len(self._waiting.rows))
        self._marks({place: set(part) for place, part in enumerate(parts) if part.dtype == object})
        self._add(parts, first_line + lines)
        return count

    def table(self) -> LogTable:
        """Return all that has been added."""
        if not self._columns:
            raise InputError("There are no rows of numbers below the names. Check --header and --separator.")
        columns = list(self._columns)
        for place, (column, parts) in enumerate(zip(columns, self._parts)):
            if parts and self._texts[place]:
                columns[place] = dataclasses.replace(column, data=_joined([column.data, *parts]))
            elif parts:
                columns[place] = dataclasses.replace(column, data=np.concatenate([column.values, *parts]), mark=None)
            parts.clear()
        for place, remainders in self._remainders.items():
            columns[place] = dataclasses.replace(columns[place], remainders=np.concatenate(remainders))
        skipped = list(itertools.compress(self._waiting.lines, map(any, self._waiting.rows)))
        notes = [f"left out what follows the table, on the lines {listing(skipped)}."] if skipped else []
        if self.layout.separator == " " and columns[-1].empty().all():
            notes.append(
                f"line {self.layout.line} has more words than the rows have values, so the names may be shifted. "
                "If some names hold spaces, put two spaces between one name and the next."
            )
        return LogTable(columns, np.concatenate(self._lines), notes)

    @lazy
    def _texts(self) -> list[bool]:
        """Which columns begin with more text than numbers."""
        samples = (column.sample[:_FIRST_CELLS] for column in self._columns)
        return [2 * sum(map(is_number, sample)) < len(sample) for sample in samples]

    @lazy
    def _spelling(self) -> tuple[str, dict[Hashable, str | type[object]]]:
        """The decimal mark for pandas, and the types of the columns that it is not to read as numbers."""
        columns, separator = self._columns, self.layout.separator
        marks = {column.mark for column, text in zip(columns, self._texts) if column.sample and not text}
        mark, kinds = "," if marks == {","} and separator != "," else ".", {}
        for place, (column, text) in enumerate(zip(columns, self._texts)):
            if text and all(cell.isascii() and is_moment(cell) for cell in column.sample[:_FIRST_CELLS]):
                kinds[place] = f"S{8 * (max(map(len, column.sample)) // 8 + 1)}"
            elif place in self._remainders:
                kinds[place] = "int64" if all(map(str.isdigit, column.data)) else object
            elif text or column.mark != mark:
                kinds[place] = object
        return mark, kinds

    def _plain(self, block: str, content: bytes) -> list[Array] | None:
        """Return a block's columns, unless it holds anything but rows of the table."""
        import pandas

        layout, width = self.layout, len(self._parts)
        # Many files end in an empty line. In a single column that may be a blank reading.
        rows = block.rstrip("\n") if width > 1 else block.removesuffix("\n")
        last = rows.rpartition("\n")[2]
        if not self._columns or "#" in block or not layout.ends_in_data(last):
            return None
        mark, kinds = self._spelling
        try:
            frame = pandas.read_csv(
                io.BytesIO(content),
                engine="c",
                header=None,
                sep=r"\s+" if layout.separator == " " else layout.separator,
                skipinitialspace=True,
                skip_blank_lines=width > 1,
                dtype=kinds,
                decimal=mark,
                na_values=_BLANKS,
                keep_default_na=False,
                float_precision=_exact_parser(),
                low_memory=False,
            )
        except (ValueError, OverflowError):
            return None
        # Before version 3, pandas hands a column of bytes back as objects.
        parts = [column.to_numpy(kinds.get(place)) for place, column in frame.items()]
        parts = [part if kinds.get(place) == "int64" else _cells_or_numbers(part) for place, part in enumerate(parts)]
        if any(part.dtype != float or not np.isnan(part).all() for part in parts[width:]):
            return None
        # A cell that fills its bytes may have been cut short.
        fixed = (part for part in parts if part.dtype.kind == "S")
        if any(part.view(np.uint8)[part.itemsize - 1 :: part.itemsize].any() for part in fixed):
            return None
        # No heading can hide in a block in which some column has a number on every line.
        if not any(part.dtype == float and not np.isnan(part).any() for part in parts) and layout.has_heading(block):
            return None
        return parts[:width] + [np.full(len(frame), "", object) for _ in range(width - len(parts))]

    def _marks(self, cells: dict[int, Iterable[str]]) -> list[str]:
        """Return each column's decimal mark, in the light of more cells."""
        if self._decimal or not self.layout.separator:
            return [(self.layout.separator and self._decimal) or "."] * len(self._parts)
        self._evidence.note(cells)
        marks = self._evidence.marks(self.layout.names, self.layout.separator)
        if self._columns and marks != [column.mark for column in self._columns]:
            raise MarksChanged
        return marks

    def _add_cells(self, rows: Sheet) -> None:
        if not (cells := list(zip(*rows.rows))):
            return
        marks = self._marks(dict(enumerate(cells)))
        if self._columns:
            self._add([np.array(column, dtype=object) for column in cells], np.array(rows.lines))
        else:
            require_room(len(rows.lines), len(cells))
            columns = map(Column.of_text, self.layout.names, cells, marks, self.layout.units)
            for place, (column, alias) in enumerate(zip(columns, self.layout.aliases)):
                self._columns.append(dataclasses.replace(column, alias=alias))
                if _is_long(column):
                    self._remainders[place] = [written_remainders(column.data, column.decimal)]
            self._lines.append(np.array(rows.lines))

    def _add(self, parts: list[Array], lines: Array) -> None:
        self._lines.append(lines)
        require_room(sum(map(len, self._lines)), len(parts))
        for place, remainders in self._remainders.items():
            part, decimal = parts[place], self._columns[place].decimal
            remainders.append(written_remainders(part, decimal) if part.dtype == object else integer_remainders(part))
        for column, text, kept, part in zip(self._columns, self._texts, self._parts, parts):
            if not text:
                part = read_numbers(part, column.decimal) if part.dtype == object else part.astype(float, copy=False)
            kept.append(part)


def _is_long(column: Column) -> bool:
    """Tell whether a column's first numbers have digits that matter and that a double would lose."""
    if max(map(len, column.sample), default=0) < _LONG or "e" in "".join(column.sample).lower() or not column.numeric:
        return False
    return np.nanmax(np.abs(column.values)) >= WHOLE or too_coarse(column.values)


@functools.cache
def _exact_parser() -> Literal["round_trip"] | None:
    """Return the slower parser of numbers if this pandas's usual one misses the last digits."""
    import pandas

    numbers = np.random.default_rng(0).random(50) / 1000
    text = io.StringIO("\n".join(map(repr, numbers.tolist())))
    return None if np.array_equal(pandas.read_csv(text, header=None)[0], numbers) else "round_trip"


def _cells_or_numbers(values: Array) -> Array:
    if values.dtype.kind in "biuf":
        return values.astype(float, copy=False)
    if values.dtype.kind == "S" or all(map(str.__instancecheck__, values)):
        return values
    return np.array([str(cell) if cell == cell else "" for cell in values], dtype=object)


def _joined(parts: list[Array]) -> Array:
    """Join columns of cells, as bytes if most of them are that already."""
    narrow = all(part.dtype.kind == "S" or all(cell.isascii() and len(cell) < 80 for cell in part) for part in parts)
    if narrow and any(part.dtype.kind == "S" for part in parts):
        return np.concatenate([part.astype(bytes, copy=False) for part in parts])
    return np.concatenate(list(map(as_text, parts)))
