"""Turn a text file or a workbook into rows of text cells."""

from __future__ import annotations

import csv
import datetime
import io
import re
import warnings
import zipfile
from typing import Any, NamedTuple

from ..engine.errors import InputError, suggest
from .cells import is_blank, is_value
from .text import decode, marked_encoding

MOST_BYTES = 256 * 2**20
MOST_COLUMNS = 10_000
MOST_CELLS = 50_000_000
_SEPARATORS = ("\t", ";", "|", ",", " ")


class Sheet(NamedTuple):
    """Rows of stripped cells, with the line on which each ends."""

    rows: list[list[str]]
    lines: list[int]
    separator: str  # empty for a workbook
    guessed_encoding: bool


def read_sheet(content: bytes, encoding: str | None, separator: str | None, sheet: str | None) -> Sheet:
    """Return the cells of a file."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old or an encrypted Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, sheet)
    chosen, guessed = encoding or marked_encoding(content), False
    if not encoding and chosen == "utf-8" and not content.startswith(b"\xef\xbb\xbf"):
        try:
            content.decode()
        except UnicodeDecodeError:
            # Numbers read the same in every code page. Names that do not are refused later.
            chosen, guessed = "latin-1", True
    # Loggers pad their files with zero bytes, and DOS ended them with Ctrl-Z.
    text = decode(content, chosen, "Name the right one with --encoding.").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("This is not a text file or an xlsx workbook. Export it as CSV.")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        text, separator = text[declared.end() - 1 :], separator or declared[1]
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator) or _find_separator(text)
    if len(separator) != 1 or separator in '"\n\r':
        raise InputError(f"--separator must be one character, 'tab' or 'space', not {separator!r}.")
    if text.count(separator) + text.count("\n") > MOST_CELLS:
        raise InputError(f"The log has more than {MOST_CELLS:,} cells. Split it, or drop columns.")
    return Sheet(*_split(text, separator), separator, guessed)


def _split(text: str, separator: str) -> tuple[list[list[str]], list[int]]:
    lines = text.split("\n")
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in reader:
            # A quote that is never closed would swallow the rows after it.
            if reader.line_num - (ends[-1] if ends else 0) > 1 and _swallows_data(row, separator):
                raise csv.Error("a quote is not closed")
            if len(row) > MOST_COLUMNS:
                raise csv.Error(f"it has more than {MOST_COLUMNS:,} columns")
            rows.append([cell.strip() for cell in row])
            ends.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"Line {ends[-1] + 1 if ends else 1}: {error}. Correct it, or give --separator.") from None
    return rows, ends


def _swallows_data(row: list[str], separator: str) -> bool:
    later_lines = (line for cell in row for line in cell.split("\n")[1:])
    return any(separator in line and is_value(line.partition(separator)[0].strip()) for line in later_lines)


def _find_separator(text: str) -> str:
    """Return the separator that makes the most cells look like numbers or times. Earlier ones win ties."""
    sample = [line[:20_000] for line in text[-400_000:].split("\n") if line.strip()][-60:]

    def merit(separator: str) -> tuple[bool, float]:
        rows = [line.split(separator) for line in sample]
        cells = [cell.strip(' \t"') for row in rows for cell in row]
        filled = [cell for cell in cells if not is_blank(cell)]
        share = sum(map(is_value, filled)) / max(len(filled), 1)
        return share > 0 and 2 * sum(len(row) > 1 for row in rows) >= len(rows), share

    best = max(_SEPARATORS[:-1], key=merit)
    # A space also stands inside dates and notes, so it must do clearly better.
    return (
        " "
        if merit(" ")[0] and merit(" ")[1] > merit(best)[0] * merit(best)[1] + 0.2 and _spaced(sample, best)
        else best
    )


def _spaced(sample: list[str], rival: str) -> bool:
    return not any(rival in line and not all(map(is_value, line.split())) for line in sample[len(sample) // 2 :])


def _workbook(content: bytes, wanted: str | None) -> Sheet:
    import openpyxl

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()) > 2 * MOST_BYTES:
            raise InputError(f"The workbook unpacks to more than {2 * MOST_BYTES // 2**20} MiB. Export it as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            names = [page.title for page in book.worksheets]
            if wanted is not None and wanted not in names:
                raise InputError(f"The workbook has no sheet {wanted!r}. {suggest(wanted, names)}")
            pages = {name: _page(book[name]) for name in (names if wanted is None else [wanted])}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"This is not a readable xlsx workbook ({type(error).__name__}). Save it again.") from None
    tables = [name for name, rows in pages.items() if sum(any(map(is_value, row)) for row in rows) > 1] or list(pages)[
        :1
    ]
    if len(tables) != 1:
        raise InputError(f"The workbook has data on the sheets {tables}. Choose one with --sheet.")
    return Sheet(pages[tables[0]], list(range(1, len(pages[tables[0]]) + 1)), "", False)


def _page(page: Any) -> list[list[str]]:
    page.reset_dimensions()  # some programs write wrong ones
    rows, cells = [], 0
    for row in page.iter_rows(values_only=True):
        if (cells := cells + len(row) + 1) > MOST_CELLS or len(rows) > 2**20:
            raise InputError(f"The sheet has more than {MOST_CELLS:,} cells. Split it, or drop columns.")
        rows.append([_as_text(value) for value in row])
    return rows


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return f"{value:.16e}"  # exact, and never mistaken for a group of thousands
    return "" if value is None else str(value).strip()
