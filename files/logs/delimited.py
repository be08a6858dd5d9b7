"""Read a text file in blocks. Its beginning settles the layout, and pandas' parser then reads what is plain."""

from __future__ import annotations

import dataclasses
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.errors import InputError, listing
from ..text import marked_encoding
from .cells import BLANKS, DecimalMarks, is_number, read_numbers
from .formats import Format, recognise
from .layout import Layout, find_layout
from .sheets import Sheet, find_separator, split_rows
from .source import Source
from .table import Column, Table, require_room

# The layout comes from so many first characters, and at least so many lines. Blocks have about the third number.
_HEAD, _HEAD_LINES, _BLOCK = 2**16, 300, 2**22
_LONGEST_LINE = 2**22
# A quoted cell may run over this many lines at the end of a block.
_QUOTED_LINES = 100
_BLANKS = sorted({spelt for blank in BLANKS for spelt in (blank, blank.upper(), blank.title())} | {"NaN"})


class _Changed(Exception):
    """A later block has shown that the earlier ones were read with the wrong decimal marks."""


@dataclass(frozen=True)
class TextOptions:
    """What the user has said about a text file."""

    header: int | None
    separator: str | None
    decimal: str | None
    encoding: str | None


def read_text(source: Source, options: TextOptions) -> Table:
    """Return the table of a text file."""
    head, marks = source.head, DecimalMarks()
    encoding, guessed = options.encoding or marked_encoding(head), False
    while True:
        try:
            with source.opened() as stream:
                return _table(_blocks(stream, encoding), options, marks, guessed)
        except _Changed:
            continue
        except UnicodeError:
            if options.encoding or encoding != "utf-8" or head.startswith(b"\xef\xbb\xbf"):
                line = _first_bad_line(source, encoding)
                raise InputError(
                    f"Line {line} is not valid {encoding} text. Name the right one with --encoding."
                ) from None
            # Numbers read the same in every code page. Names that do not are refused later.
            encoding, guessed = "latin-1", True


def _first_bad_line(source: Source, encoding: str) -> int:
    with source.opened() as stream:
        lines = io.TextIOWrapper(stream, encoding, errors="replace")
        try:
            return next((number for number, line in enumerate(lines, 1) if "\ufffd" in line), 1)
        except UnicodeError:
            return 1


def _blocks(stream: io.BufferedReader, encoding: str) -> Iterator[str]:
    """Yield the text in whole lines, with uniform newlines."""
    try:
        text = io.TextIOWrapper(stream, encoding)
    except (LookupError, ValueError):
        raise InputError(f"There is no text encoding {encoding!r}. Try 'cp1252' or 'utf-8'.") from None

    def line() -> str:
        if len(found := text.readline(_LONGEST_LINE)) == _LONGEST_LINE and found.strip("\0"):
            raise InputError(f"A line has more than {_LONGEST_LINE:,} characters. Check that this is a log.")
        return found

    block = text.read(_HEAD).lstrip("\ufeff") + line()
    while block.count("\n") < _HEAD_LINES and len(block) < _BLOCK and (more := text.read(_HEAD)):
        block += more + line()
    while block:
        if '"' in block and block.count('"') % 2:
            rest = [line() for _ in range(_QUOTED_LINES)]
            closing = next((count for count, each in enumerate(rest, 1) if each.count('"') % 2), 0)
            block, following = block + "".join(rest[:closing]), "".join(rest[closing:])
        else:
            following = ""
        following += text.read(_BLOCK)
        following += line()
        # Loggers pad their files with zero bytes, and DOS ended them with Ctrl-Z.
        if "\0" in (block := block if following.strip("\0\x1a") else block.rstrip("\0\x1a")):
            raise InputError("This is not a text file, a workbook, a MAT or a Parquet file. Export it as CSV.")
        yield block
        block = following if following.strip("\0\x1a") else ""


def _table(blocks: Iterator[str], options: TextOptions, marks: DecimalMarks, guessed: bool) -> Table:
    head, separator = next(blocks, ""), options.separator
    if declared := re.match(r'"?sep=(.)"?\n', head):
        head, separator = head[declared.end() - 1 :], separator or declared[1]
    form = recognise(head) if options.header is None else Format()
    head = form.rewrite(head)
    separator = (
        form.separator
        or {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
        or find_separator(head)
    )
    if len(separator) != 1 or separator in '"\n\r':
        raise InputError(f"--separator must be one character, 'tab' or 'space', not {separator!r}.")
    sheet = split_rows(head, separator, 1)
    header = form.header if options.header is None else checks.count("header", options.header, least=0)
    body = Body(find_layout(sheet, header, form.names, guessed), marks, options.decimal)
    body.add_rows(sheet.from_row(body.layout.first))
    line = head.count("\n") + 1
    for block in map(form.rewrite, blocks):
        if not body.add_plain(block, line):
            body.add_rows(split_rows(block, separator, line))
        line += block.count("\n")
    return form.finish(body.table())


class Body:
    """Gathers the rows below a header. Columns whose first cells are numbers are kept only as numbers."""

    def __init__(self, layout: Layout, marks: DecimalMarks, decimal: str | None) -> None:
        self.layout, self._evidence = layout, marks
        self._decimal = None if decimal is None else checks.choice("decimal", decimal, (".", ","))
        self._columns: list[Column] = []  # of the first rows
        self._parts: list[list[Array]] = [[] for _ in layout.names]
        self._lines: list[Array] = []
        self._waiting = Sheet([], [], layout.separator)  # rows that are a footer, unless more data follow

    def _marks(self, cells: dict[int, Any]) -> list[str]:
        """Return each column's decimal mark, in the light of more cells."""
        if self._decimal or not self.layout.separator:
            return [(self.layout.separator and self._decimal) or "."] * len(self._parts)
        self._evidence.note(cells)
        marks = self._evidence.marks(self.layout.names, self.layout.separator)
        if self._columns and marks != [column.mark for column in self._columns]:
            raise _Changed
        return marks

    def add_rows(self, sheet: Sheet) -> None:
        """Add rows of cells."""
        rows, self._waiting = self.layout.body(self._waiting.then(sheet))
        if not rows.rows:
            return
        cells = list(zip(*rows.rows))
        marks = self._marks(dict(enumerate(cells)))
        if not self._columns:
            self._columns = list(map(Column.of_text, self.layout.names, cells, marks, self.layout.units))
        self._add([np.array(each, dtype=object) for each in cells], np.array(rows.lines))

    def _is_text(self, place: int) -> bool:
        sample = self._columns[place].sample
        return 2 * sum(map(is_number, sample[:20])) < len(sample[:20])

    def add_plain(self, block: str, first_line: int) -> bool:
        """Add a block through pandas, unless it holds anything but rows of the table. Tell whether that was done."""
        import pandas

        layout, width = self.layout, len(self._parts)
        last = block[block.rfind("\n", 0, len(block) - 1) + 1 :]
        if (
            any(map(any, self._waiting.rows))
            or not self._columns
            or layout.interrupted(block)
            or not layout.ends_in_data(last)
        ):
            return False
        marks = {
            column.mark for place, column in enumerate(self._columns) if column.sample and not self._is_text(place)
        }
        mark = "," if marks == {","} and layout.separator != "," else "."
        texts = [place for place, column in enumerate(self._columns) if self._is_text(place) or column.mark != mark]
        content = block.encode()
        try:
            with warnings.catch_warnings(action="error"):
                frame = pandas.read_csv(
                    io.BytesIO(content),
                    sep=r"\s+" if layout.separator == " " else layout.separator,
                    header=None,
                    dtype=dict.fromkeys(texts, object),
                    decimal=mark,
                    na_values={place: [] if place in texts else _BLANKS for place in range(width + 1)},
                    keep_default_na=False,
                    skipinitialspace=True,
                    skip_blank_lines=width > 1,
                    low_memory=False,
                    engine="c",
                )
        except (ValueError, OverflowError, Warning):
            return False
        lines = _filled_lines(content, len(frame))
        if len(lines) != len(frame) or frame.iloc[:, width:].notna().any(axis=None):
            return False
        parts = [
            _cells_or_numbers(frame[place]) if place < frame.shape[1] else np.full(len(frame), "", object)
            for place in range(width)
        ]
        self._marks(
            {place: set(part) for place, part in enumerate(parts) if part.dtype == object and not self._is_text(place)}
        )
        if self._waiting.rows:
            self._add_waiting()
        self._add(parts, first_line + lines)
        return True

    def _add_waiting(self) -> None:
        """Empty rows count where the period gives the time."""
        rows, self._waiting = self.layout.rows_of(self._waiting), self._waiting.from_row(len(self._waiting.rows))
        if rows.rows:
            self._add([np.array(each, dtype=object) for each in zip(*rows.rows)], np.array(rows.lines))

    def _add(self, parts: list[Array], lines: Array) -> None:
        self._lines.append(lines)
        require_room(sum(map(len, self._lines)), len(parts))
        if len(self._lines) == 1:
            return  # a short file keeps all its cells as they are written
        for place, (column, kept, part) in enumerate(zip(self._columns, self._parts, parts)):
            if self._is_text(place):
                kept += [part] if kept else [column.data, part]
            else:
                part = read_numbers(part, column.mark or ".") if part.dtype == object else part
                kept += [part] if kept else [column.values, part]

    def table(self) -> Table:
        """Return all that has been added."""
        if not self._columns:
            raise InputError("There are no rows of numbers below the names. Check --header and --separator.")
        columns = list(self._columns)
        for place, parts in enumerate(self._parts):
            if parts:
                mark = columns[place].mark if self._is_text(place) else None
                columns[place] = dataclasses.replace(columns[place], data=np.concatenate(parts), mark=mark)
                parts.clear()
        skipped = list(itertools.compress(self._waiting.lines, map(any, self._waiting.rows)))
        notes = [f"left out what follows the table, on the lines {listing(skipped)}."] if skipped else []
        return Table(columns, np.concatenate(self._lines), notes)


def _filled_lines(content: bytes, rows: int) -> Array:
    """Return the offsets of a block's lines, less the empty ones if there are more lines than rows."""
    if content.count(b"\n") + (not content.endswith(b"\n")) == rows:
        return np.arange(rows)
    ends = np.append(np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n")), len(content))
    return np.flatnonzero(np.diff(ends, prepend=-1) > 1)


def _cells_or_numbers(series: Any) -> Array:
    if series.dtype.kind in "biuf":
        return np.array(series, dtype=float)
    cells = series.to_numpy(dtype=object)
    if not all(map(str.__instancecheck__, cells)):
        cells = np.array([str(cell) if cell == cell else "" for cell in cells], dtype=object)
    return cells
