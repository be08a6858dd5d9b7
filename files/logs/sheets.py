"""Split text into rows of cells."""

from __future__ import annotations

import csv
import math
import re
from typing import NamedTuple

from ...engine.errors import InputError
from .cells import is_blank, is_value
from .table import MOST_COLUMNS

_SEPARATORS = ("\t", ";", "|", ",", " ")


class Sheet(NamedTuple):
    """Rows of stripped cells, with the line on which each ends."""

    rows: list[list[str]]
    lines: list[int]
    separator: str  # empty for a workbook

    def from_row(self, first: int) -> Sheet:
        """Return the later rows."""
        return Sheet(self.rows[first:], self.lines[first:], self.separator)

    def then(self, later: Sheet) -> Sheet:
        """Return these rows and then some more."""
        return Sheet(self.rows + later.rows, self.lines + later.lines, self.separator)


def split_rows(text: str, separator: str, first_line: int) -> Sheet:
    """Return the cells of some whole lines."""
    lines = text.removesuffix("\n").split("\n")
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
        line = first_line + (ends[-1] if ends else 0)
        raise InputError(f"Line {line}: {error}. Correct it, or give --separator.") from None
    return Sheet(rows, [first_line - 1 + end for end in ends], separator)


def _swallows_data(row: list[str], separator: str) -> bool:
    later_lines = (line for cell in row for line in cell.split("\n")[1:])
    return any(separator in line and is_value(line.partition(separator)[0].strip()) for line in later_lines)


def find_separator(text: str) -> str:
    """Return the separator that makes the most cells look like numbers or times. Earlier ones win ties."""
    sample = [line[:20_000] for line in text[-400_000:].split("\n") if re.search(r"\w", line)][-60:]

    def merit(separator: str) -> tuple[bool, float]:
        rows = [line.split(separator) for line in sample]
        cells = [cell.strip(' \t"') for row in rows for cell in row]
        filled = [cell for cell in cells if not is_blank(cell)]
        share = sum(map(is_value, filled)) / max(len(filled), 1)
        return share > 0 and 2 * sum(len(row) > 1 for row in rows) >= len(rows), share

    best = max(_SEPARATORS[:-1], key=merit)
    # Decimal commas can make more cells look like numbers, where the other columns hold text.
    if best == "," and sample and not _parts_names(text, sample[-1], best):
        best = next(
            (each for each in _SEPARATORS[:-2] if merit(each)[0] and _parts_names(text, sample[-1], each)), best
        )
    splits, share = merit(" ")
    # A space also stands inside dates and notes, so it must do clearly better.
    if not (splits and share > math.prod(merit(best)) + 0.2):
        return best
    later = [line for line in sample[len(sample) // 2 :] if any(map(is_value, line.replace(best, " ").split()))]
    return " " if all(all(map(is_value, line.split())) for line in later if best in line) else best


def _parts_names(text: str, row: str, separator: str) -> bool:
    """Tell whether one of a text's first lines has as many cells as this row, and no numbers."""
    lines = (line[:20_000].split(separator) for line in text.split("\n", 60)[:60] if not re.match('"?[-+]?[0-9]', line))
    return any(len(cells) == row.count(separator) + 1 and not any(map(is_value, cells)) for cells in lines)
