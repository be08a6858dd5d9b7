"""Turn a workbook's sheet into rows of text cells."""

from __future__ import annotations

import datetime
import io
import warnings
import zipfile
from typing import Any

from ...engine.errors import InputError, listing, suggest
from .cells import is_value
from .sheets import Sheet
from .table import MOST_CELLS, parsing, require_unpackable


def read_workbook(content: bytes, wanted: str | None) -> tuple[Sheet, list[str]]:
    """Return the one sheet that holds data, or the wanted one, and a warning about formulas that have no value."""
    import openpyxl

    # The warnings are about styles and extensions, which are not read.
    with parsing("xlsx workbook"), warnings.catch_warnings(action="ignore", category=UserWarning):
        require_unpackable(sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()))
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        names = [page.title for page in book.worksheets]
        if wanted is not None and wanted not in names:
            raise InputError(f"The workbook has no sheet {wanted!r}. {suggest(wanted, names)}")
        pages = {name: _page(book[name]) for name in (names if wanted is None else [wanted])}
        tables = [name for name, rows in pages.items() if sum(any(map(is_value, row)) for row in rows) > 1]
        if len(tables := tables or list(pages)[:1]) != 1:
            raise InputError(f"The workbook has data on the sheets {tables}. Choose one with --sheet.")
        rows, unsaved = pages[tables[0]], []
        if not all(map(all, rows)):
            unsaved = _unsaved(openpyxl.load_workbook(io.BytesIO(content), read_only=True)[tables[0]], book[tables[0]])
    note = (
        f"the formulas in the cells {listing(unsaved, 6)} have no stored value, so they count as blank. "
        "Open the workbook in a spreadsheet and save it again."
    )
    return Sheet(rows, list(range(1, len(rows) + 1)), ""), [note] if unsaved else []


def _page(page: Any) -> list[list[str]]:
    page.reset_dimensions()  # some programs write wrong ones
    rows, cells = [], 0
    for row in page.iter_rows(values_only=True):
        if (cells := cells + len(row) + 1) > MOST_CELLS or len(rows) > 2**20:
            raise InputError(f"The sheet has more than {MOST_CELLS:,} cells. Split it, or drop columns.")
        rows.append([_as_text(value) for value in row])
    return rows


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
