"""Find the table in a sheet: its header among titles and units, and its rows among comments and footers."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from ..engine.errors import InputError
from .cells import is_blank, is_value
from .clock import time_rank
from .sheets import MOST_CELLS, Sheet

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°/%^²³].*|[kMmµμunhcd]?(?:s|m|g|V|A|W|J|N|Pa|Hz|l|L|bar|rad|Ohm|Wh|Nm)|K|C|F|h|d"
    r"|(?i:deg\w?|sec|seconds?|min|minutes?|hours?|days?|volts?|amps?|watts?|rpm|ppm|psi|db|counts?|units?|-|1)"
)
# What no legacy code page is likely to mean differently, in a name.
_UNIT_SIGNS = re.compile(r"[\x00-\x7f°µ²³±·\xa0]*")


class Table(NamedTuple):
    """Named columns of cells. `units` is the row under the header, and `skipped` lists lines of text."""

    names: list[str]
    units: list[str]
    columns: list[tuple[str, ...]]
    lines: list[int]
    skipped: list[int]


def find_table(sheet: Sheet, header_line: int | None) -> Table:
    """Return the sheet's table. A line number for the header overrides the search."""
    filled = [index for index, row in enumerate(sheet.rows) if any(row)]
    typical = _value_columns([sheet.rows[index] for index in filled[len(filled) // 2 :]])
    if not typical:
        raise InputError("There are no rows of numbers. If there should be, check --separator and --encoding.")

    def is_data(row: list[str]) -> bool:
        values = [place < len(row) and is_value(row[place]) for place in typical]
        if values[0] or _is_comment(row):
            return values[0] and not _is_comment(row)
        texts = any(not is_blank(row[place]) and not value for place, value in zip(typical, values) if place < len(row))
        return 2 * sum(values) > len(values) or (any(values) and not texts)

    def is_labels(row: list[str]) -> bool:
        named = sum(place < len(row) and bool(row[place]) and not is_value(row[place]) for place in typical)
        return not is_data(row) and named >= max(len(typical) - 1, min(len(typical), 2) - (not row[0]), 1)

    above: list[int] = []
    for index in filled:
        if header_line is not None and sheet.lines[index] < header_line:
            continue
        if above and is_data(sheet.rows[index]):
            break
        if not is_data(sheet.rows[index]) or sheet.lines[index] == header_line:
            above += [index] if above or is_labels(sheet.rows[index]) or header_line else []
    else:
        raise InputError("No line of column names stands above the numbers. Add one, or point to it with --header.")
    first = index
    header = (
        above[0] if header_line else _header(sheet.rows, [index for index in above if is_labels(sheet.rows[index])])
    )
    names = _names(sheet, header)
    below = [sheet.rows[index] for index in above if index > header and not _is_comment(sheet.rows[index])]
    body, skipped = _body(sheet, first, [sheet.rows[index] for index in above], is_data, len(names))
    if not header_line and sum(is_data(sheet.rows[index]) for index in filled if index < header) > len(body):
        raise InputError(f"Most numbers stand above the names on line {sheet.lines[header]}. Put the names first.")

    width = len(names)
    if width * len(body) > MOST_CELLS:
        raise InputError(f"The log has more than {MOST_CELLS:,} cells. Split it, or drop columns.")
    for index in body:
        if any(sheet.rows[index][width:]):
            raise InputError(
                f"Line {sheet.lines[index]} has more values than the {width} names on line {sheet.lines[header]}. "
                "If a comma is both the separator and the decimal mark, save the file with semicolons; "
                "otherwise check --separator and --header."
            )
    columns = list(zip(*((sheet.rows[index] + [""] * width)[:width] for index in body)))
    units = ((below[0] if below else []) + [""] * width)[:width]
    return Table(names, units, columns, [sheet.lines[index] for index in body], skipped)


def _is_comment(row: list[str]) -> bool:
    """A spreadsheet's errors, such as #DIV/0!, begin like comments but stand for a value."""
    return row[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|##+", row[0])


def _value_columns(rows: list[list[str]]) -> list[int]:
    """Return the places at which a sample of the rows has more values than text."""
    balance: Counter[int] = Counter()
    for row in rows[:: len(rows) // 100 + 1]:
        if any(values := list(map(is_value, row))):
            balance.update({place: 1 if values[place] else -1 for place, cell in enumerate(row) if not is_blank(cell)})
    return sorted(place for place, lead in balance.items() if lead > 0)


def _header(rows: list[list[str]], candidates: list[int]) -> int:
    """Choose the lowest row of labels that is not units, preferring one that names a time."""

    def is_units(row: list[str]) -> bool:
        labels = [cell for cell in row if cell and not is_value(cell)]
        return 2 * sum(bool(_UNIT.fullmatch(label)) for label in labels) > len(labels)

    def merit(index: int) -> tuple[bool, ...]:
        row = rows[index]
        return not any(map(is_value, row)), any(map(time_rank, row)), not _is_comment(row), not is_units(row)

    best = max(candidates, key=lambda index: (*merit(index), index))
    # "s" and "sec" name a time too, but under a row of names they are units.
    higher = [index for index in candidates if index < best and merit(index)[0] and not is_units(rows[index])]
    return higher[-1] if is_units(rows[best]) and higher and merit(higher[-1])[1] else best


def _names(sheet: Sheet, header: int) -> list[str]:
    names = list(sheet.rows[header])
    if names[0].startswith("#") and (names[0] != "#" or sheet.separator == " "):
        names = [*filter(None, [names[0].lstrip("# ")]), *names[1:]]
    if sheet.guessed_encoding and (odd := [name for name in names if not _UNIT_SIGNS.fullmatch(name)]):
        raise InputError(
            f"The file is not UTF-8, and the name {odd[0]!a} on line {sheet.lines[header]} depends on its code page. "
            "Name it with --encoding, such as cp1252, or save the file as UTF-8."
        )
    return names


def _body(
    sheet: Sheet, first: int, headings: list[list[str]], is_data: Callable[[list[str]], bool], width: int
) -> tuple[list[int], list[int]]:
    """Return the rows of the table, and the lines after it that hold something else."""
    last = next(
        index
        for index in reversed(range(first, len(sheet.rows)))
        if any(sheet.rows[index]) and is_data(sheet.rows[index])
    )
    body = []
    for index in range(first, last + 1):
        row = sheet.rows[index]
        # In a single column, an empty line is a blank reading.
        if (any(row) or len(row) > 1 or width == 1) and not (row and (_is_comment(row) or row in headings)):
            body.append(index)
    return body, [sheet.lines[index] for index in range(last + 1, len(sheet.rows)) if any(sheet.rows[index])]
