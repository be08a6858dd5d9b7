"""Read the table on a workbook's sheet, by way of rows of text cells."""

from __future__ import annotations

import dataclasses
import datetime
import io
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...engine.checks import Array
from ...engine.errors import InputError, listing, suggest
from .body import Body
from .cells import DAY, DecimalMarks, is_value
from .delimited import TextOptions
from .digits import split_days
from .layout import find_layout
from .sheets import Sheet
from .table import MOST_CELLS, LogTable, parsing, require_unpackable

# A time without a date may run to 9,999 hours. A greater number is a date, though its format hides that.
_MOST_DAYS = 416

# For each column and kind of format, the rows whose cells have it.
_Timed = dict[tuple[int, str], list[int]]


def read_workbook(content: bytes, wanted: str | None, options: TextOptions, notes: list[str]) -> LogTable:
    """Return the one sheet that holds data, or the wanted one. Formulas that have no value add to the `notes`."""
    # The warnings are about styles and extensions, which are not read.
    with parsing("xlsx workbook"), warnings.catch_warnings(action="ignore", category=UserWarning):
        require_unpackable(sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()))
        book = _opened(content)
        name, rows, timed = _chosen_page(book, wanted)
        if timed:
            _respell_times(rows, timed, _opened(_without_formats(content))[name], book.epoch)
        if not all(map(all, rows)) and (unsaved := _unsaved(_opened(content, formulas=True)[name], book[name])):
            notes.append(
                f"the formulas in the cells {listing(unsaved, 6)} have no stored value, so they count as blank. "
                "Open the workbook in a spreadsheet and save it again."
            )
    sheet = Sheet(rows, list(range(1, len(rows) + 1)), "")
    table = Body(find_layout(sheet, options.header), sheet, DecimalMarks(), options.decimal).table()
    columns = [
        dataclasses.replace(column, duration=2 * len(timed.get((place, "duration"), ())) > len(table.lines))
        for place, column in enumerate(table.columns)
    ]
    return dataclasses.replace(table, columns=columns)


def _opened(content: bytes, formulas: bool = False) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)


def _chosen_page(book: Any, wanted: str | None) -> tuple[str, list[list[str]], _Timed]:
    names = [page.title for page in book.worksheets]
    if wanted is not None and wanted not in names:
        raise InputError(f"The workbook has no sheet {wanted!r}. {suggest(wanted, names)}")
    pages = {name: _page(book[name]) for name in (names if wanted is None else [wanted])}
    tables = [name for name, (rows, _) in pages.items() if sum(any(map(is_value, row)) for row in rows) > 1]
    if len(tables := tables or list(pages)[:1]) != 1:
        raise InputError(f"The workbook has data on the sheets {tables}. Choose one with --sheet.")
    return tables[0], *pages[tables[0]]


def _page(page: Any) -> tuple[list[list[str]], _Timed]:
    page.reset_dimensions()  # some programs write wrong ones
    rows, timed, cells = [], defaultdict(list), 0
    for row in page.iter_rows():
        if (cells := cells + len(row) + 1) > MOST_CELLS or len(rows) > 2**20:
            raise InputError(f"The sheet has more than {MOST_CELLS:,} cells. Split it, or drop columns.")
        for place, cell in enumerate(row):
            if cell.data_type == "d":
                timed[place, _format_kind(cell)].append(len(rows))
        rows.append([_as_text(cell.value) for cell in row])
    return rows, dict(timed)


def _format_kind(cell: Any) -> str:
    if isinstance(cell.value, datetime.timedelta):
        return "duration"
    return "date" if "y" in cell.number_format.lower() else "clock"


def _without_formats(content: bytes) -> bytes:
    """Return a workbook in which times are plain numbers. Where it sees their format, openpyxl rounds them to 1 ms."""
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream := io.BytesIO(), "w") as new:
        for name in set(old.namelist()) - {"xl/styles.xml"}:
            new.writestr(name, old.read(name))
    return stream.getvalue()


def _respell_times(rows: list[list[str]], timed: _Timed, unformatted: Any, epoch: datetime.datetime) -> None:
    """Write the cells that hold times again, from the numbers of days that the file has for them."""
    unformatted.reset_dimensions()
    stored = list(unformatted.iter_rows(values_only=True))
    for (place, kind), indices in timed.items():
        # A few programs store a date as text.
        if indices := [index for index in indices if isinstance(stored[index][place], int | float)]:
            days = np.array([stored[index][place] for index in indices], dtype=float)
            for index, text in zip(indices, _spelt_times(days, kind, epoch)):
                rows[index][place] = text


def _spelt_times(days: Array, kind: str, epoch: datetime.datetime) -> Iterator[str]:
    from openpyxl.utils.datetime import from_excel

    elapsed = kind == "clock" and days.max() < _MOST_DAYS
    for day, seconds in np.column_stack(split_days(days)).tolist():
        if kind == "duration" or (elapsed and day < 0):
            yield _as_text(round(day * DAY + seconds, 9))
        elif elapsed or day == 0:
            minutes, rest = divmod(seconds, 60)
            hours, minutes = divmod(int(day * 24 * 60 + minutes), 60)
            yield f"{hours:02}:{minutes:02}:{rest:012.9f}".rstrip("0").rstrip(".")
        else:
            yield str(from_excel(day, epoch) + datetime.timedelta(seconds=seconds))


def _unsaved(formulas: Any, values: Any) -> list[str]:
    """A formula whose result is an empty text is stored as text, and is a true blank."""
    formulas.reset_dimensions()
    pairs = (pair for rows in zip(formulas.iter_rows(), values.iter_rows()) for pair in zip(*rows))
    return [
        cell.coordinate
        for cell, stored in pairs
        if cell.data_type == "f" and stored.value is None and stored.data_type == "n"
    ]


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return f"{value:.16e}"  # exact, and never mistaken for a group of thousands
    return "" if value is None else str(value).strip()
