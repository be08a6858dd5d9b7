"""Find the table in a sheet: its header among titles and units, and its rows among comments and footers."""

from __future__ import annotations

import functools
import itertools
import re
from collections import Counter
from dataclasses import dataclass

from ...engine import checks
from ...engine.errors import InputError
from .cells import is_blank, is_value
from .names import time_rank
from .sheets import Sheet, split_rows

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°/%^²³].*|[kMmµμunhcd]?(?:s|m|g|V|A|W|J|N|Pa|Hz|l|L|bar|rad|Ohm|Wh|Nm)|K|C|F|h|d"
    r"|(?i:deg\w?|sec|seconds?|min|minutes?|hours?|days?|volts?|amps?|watts?|rpm|ppm|psi|db|counts?|units?|-|1)"
)
# What no legacy code page is likely to mean differently, in a name.
_UNIT_SIGNS = re.compile(r"[\x00-\x7f°µ²³±·\xa0]*")


@dataclass(frozen=True)
class TableLayout:
    """A table's header. `units` is the row under the names, and `typical` the places where rows have values."""

    names: list[str]
    units: list[str]
    aliases: list[str]  # with a header of two rows, each name with its group's or without, whichever it is not
    typical: list[int]
    headings: list[list[str]]  # the rows above the data, which may come again
    separator: str
    line: int  # of the names
    first: int  # the index of the first row of data

    def body(self, sheet: Sheet) -> tuple[Sheet, Sheet]:
        """Return the table's rows among these, and the rows after the last one of data."""
        ends = (end for end in range(len(sheet.rows), 0, -1) if holds_data(self.typical, sheet.rows[end - 1]))
        end = next(ends, 0)
        rest = sheet.from_row(end)
        kept = [index for index, row in enumerate(rest.rows) if row != ["#"]]
        waiting = Sheet([rest.rows[index] for index in kept], [rest.lines[index] for index in kept], self.separator)
        return self.rows_of(Sheet(sheet.rows[:end], sheet.lines[:end], self.separator)), waiting

    def rows_of(self, sheet: Sheet) -> Sheet:
        """Leave out comments and repeated headings, and give all rows one width."""
        width, kept = len(self.names), Sheet([], [], self.separator)
        for row, line in zip(sheet.rows, sheet.lines):
            # In a single column, an empty line is a blank reading.
            if not (any(row) or len(row) > 1 or width == 1) or (row and (_is_comment(row) or row in self.headings)):
                continue
            if any(row[width:]):
                raise InputError(
                    f"Line {line} has more values than the {width} names on line {self.line}. "
                    "If a comma is both the separator and the decimal mark, save the file with semicolons; "
                    "otherwise check --separator and --header."
                )
            kept.rows.append(row if len(row) == width else (row + [""] * width)[:width])
            kept.lines.append(line)
        return kept

    def has_heading(self, text: str) -> bool:
        """Tell whether some lines may hold a repeated heading."""
        marks = {max(row, key=len) for row in self.headings}
        return any(mark in text for mark in marks if not is_value(mark) and not is_blank(mark))

    def ends_in_data(self, line: str) -> bool:
        """Tell whether a line is a row of data."""
        try:
            return line.count('"') % 2 == 0 and holds_data(self.typical, split_rows(line, self.separator, 1).rows[0])
        except InputError:
            return False


def holds_data(typical: list[int], row: list[str]) -> bool:
    if not any(row):
        return False
    values = [place < len(row) and is_value(row[place]) for place in typical]
    if values[0] or _is_comment(row):
        return values[0] and not _is_comment(row)
    texts = any(not is_blank(row[place]) and not value for place, value in zip(typical, values) if place < len(row))
    return 2 * sum(values) > len(values) or (any(values) and not texts)


def find_layout(
    sheet: Sheet, header_line: int | None, names: list[str] | None = None, guessed: bool = False
) -> TableLayout:
    """Find the header in a file's first rows, unless its line is given. With line 0 there is none.

    The columns then have the given `names`, or their numbers. The text's encoding may have been `guessed`.
    """
    header_line = None if header_line is None else checks.count("header", header_line, least=0)
    rows, lines = sheet.rows, sheet.lines
    filled = [index for index, row in enumerate(rows) if any(row) and lines[index] >= (header_line or 0)]
    later = [rows[index] for index in filled[len(filled) // 2 :]]
    typical = value_columns(later)
    if not typical:
        raise InputError("There are no rows of numbers. If there should be, check --separator and --encoding.")
    is_data = functools.partial(holds_data, typical)
    if header_line == 0:
        first = next((index for index in filled if is_data(rows[index])), 0)
        names = names or [str(number + 1) for number in range(max(map(len, later)))]
        return TableLayout(names, [""] * len(names), [""] * len(names), typical, [], sheet.separator, 0, first)

    def is_labels(index: int) -> bool:
        row = rows[index]
        if index and sum(map(bool, row)) > 1 and _has_lone_time(rows[index - 1], row):
            row = [name or cell for cell, name in itertools.zip_longest(rows[index - 1], row, fillvalue="")]
        named = sum(place < len(row) and bool(row[place]) and not is_value(row[place]) for place in typical)
        return not is_data(rows[index]) and named >= max(len(typical) - 1, min(len(typical), 2) - (not row[0]), 1)

    above: list[int] = []
    for first in filled:
        if above and is_data(rows[first]):
            break
        if not is_data(rows[first]) or lines[first] == header_line:
            above += [first] if above or is_labels(first) or header_line else []
    else:
        raise InputError(
            "No line of column names stands above the numbers. Point to it with --header, or give --header 0 to "
            "number the columns."
        )
    header = above[0] if header_line else _header(rows, [index for index in above if is_labels(index)])
    if not header_line and header and _has_numbered_channels(rows[header - 1], rows[header]):
        above.append(header := header - 1)
    below = [rows[index] for index in sorted(above) if index > header and not _is_comment(rows[index])]
    earlier = sum(is_data(rows[index]) for index in filled if index < header)
    if not header_line and earlier and 2 * earlier > sum(is_data(rows[index]) for index in filled):
        raise InputError(f"Most numbers stand above the names on line {lines[header]}. Put the names first.")
    names = _names(sheet, header, guessed)
    groups = [""] * len(names)
    if not header_line:
        groups, names, below = _with_groups(rows[header - 1] if header else [], names, below)
    names, aliases = _grouped_names(groups, names)
    units = ((below[0] if below else []) + [""] * len(names))[: len(names)]
    headings = [rows[index] for index in above]
    return TableLayout(names, units, aliases, typical, headings, sheet.separator, lines[header], first)


def is_units(row: list[str]) -> bool:
    labels = [cell for cell in row if cell and not is_value(cell)]
    return 2 * sum(bool(_UNIT.fullmatch(label)) for label in labels) > len(labels)


def _has_numbered_channels(upper: list[str], row: list[str]) -> bool:
    """Tell whether a row holds the units of channels such as "x-axis,1,2" just above it."""
    labels, units = (list(filter(None, each)) for each in (upper, row))
    numbered = (
        len(labels) == len(units) > 1 and not is_value(labels[0]) and any(label.isdigit() for label in labels[1:])
    )
    return numbered and all(map(_UNIT.fullmatch, units)) and any(len(unit) > 2 for unit in units)


def _with_groups(
    upper: list[str], names: list[str], below: list[list[str]]
) -> tuple[list[str], list[str], list[list[str]]]:
    """Return each column's group and name, and the rows below them. A group's name stands above its first column."""
    lower = below[0] if below else []
    has_names = sum(map(bool, lower)) > 1 and not is_units(lower) and not any(map(is_value, lower))
    if has_names and "" in names[: len(lower) - 1]:
        upper, names, below = names, below[0], below[1:]
    elif has_names and (repeated := _repeated(names)):
        # The group's name stands above each of its columns.
        pairs = zip(names, lower + [""] * len(names))
        names = [f"{group} {name}".strip() if group in repeated else group for group, name in pairs]
    if below and not names[0] and below[0][0] and not any(below[0][1:]):
        names = [below[0][0], *names[1:]]  # as pandas writes the name of an index
    # Either row may end in empty cells that the other lacks.
    fits = any(upper[1:]) and not any(upper[len(names) + 1 :])
    if not fits or not (_repeated(names) or _has_lone_time(upper, names)):
        return [""] * len(names), names, below
    width = len(names) + any(upper[len(names) :])
    groups, joined, group = [], [], ""
    for cell, name in itertools.islice(itertools.zip_longest(upper, names, fillvalue=""), width):
        # A label with nothing below it is a column's own name.
        group = (cell or group) if name else ""
        groups.append(group)
        joined.append(name or cell)
    return groups, joined, below


def _has_lone_time(upper: list[str], lower: list[str]) -> bool:
    """Tell whether a row names the time, with an empty cell below, and is no title above a row that has its own."""
    if lower[0] and any(map(time_rank, lower)):
        return False
    return any(time_rank(cell) for cell, name in itertools.zip_longest(upper, lower, fillvalue="") if not name)


def _repeated(names: list[str]) -> set[str]:
    return {name for name, count in Counter(names).items() if name and count > 1}


def _grouped_names(groups: list[str], names: list[str]) -> tuple[list[str], list[str]]:
    """Return the names and their aliases. If any name needs its group's in front, all get it but the time's."""
    repeated = _repeated(names)
    own, aliases = [], []
    for group, name in zip(groups, names):
        full = f"{group} {name}".strip()
        needs_group = name in repeated or (repeated and time_rank(name) < 2)
        own.append(full if needs_group else name)
        aliases.append("" if not group else name if needs_group else full)
    return own, aliases


def _is_comment(row: list[str]) -> bool:
    """A spreadsheet's errors, such as #DIV/0!, begin like comments but stand for a value."""
    return row[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|##+", row[0])


def value_columns(rows: list[list[str]]) -> list[int]:
    """Return the places at which a sample of the rows has more values than text."""
    balance: Counter[int] = Counter()
    for row in rows[:: len(rows) // 100 + 1]:
        if any(values := list(map(is_value, row))):
            balance.update({place: 1 if values[place] else -1 for place, cell in enumerate(row) if not is_blank(cell)})
    return sorted(place for place, lead in balance.items() if lead > 0)


def _header(rows: list[list[str]], candidates: list[int]) -> int:
    """Choose the lowest row of labels that is not units, preferring one that names a time."""

    def merit(index: int) -> tuple[bool, ...]:
        row = rows[index]
        return not any(map(is_value, row)), any(map(time_rank, row)), not _is_comment(row), not is_units(row)

    best = max(candidates, key=lambda index: (*merit(index), index))
    # "s" and "sec" name a time too, but under a row of names they are units.
    higher = [index for index in candidates if index < best and merit(index)[0] and not is_units(rows[index])]
    return higher[-1] if is_units(rows[best]) and higher and merit(higher[-1])[1] else best


def _names(sheet: Sheet, header: int, guessed: bool) -> list[str]:
    names = list(sheet.rows[header])
    if names[0].startswith("#") and (names[0] != "#" or sheet.separator == " "):
        names = [*filter(None, [names[0].lstrip("# ")]), *names[1:]]
    if guessed and (odd := [name for name in names if not _UNIT_SIGNS.fullmatch(name)]):
        raise InputError(
            f"The file is not UTF-8, and the name {odd[0]!a} on line {sheet.lines[header]} depends on its code page. "
            "Name it with --encoding, such as cp1252, or save the file as UTF-8."
        )
    return names
