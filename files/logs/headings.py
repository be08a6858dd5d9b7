"""Names that are parted otherwise than the numbers below them, as in a comment such as "# Time [s]    x [m]"."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

from .layout import holds_data, is_units, value_columns
from .names import time_rank
from .sheets import Sheet

_SAMPLE = 10  # rows, beside the widest
# What may stand before the names: the mark of a comment, and a word that announces them.
_OPENING = re.compile(r"\s*(?:(?:[#%;!*]|//)+\s*)?(?:(?:columns?|fields|format|names|header|variables)\s*[:=])?", re.I)
# A word, with any unit in brackets or number sign that follows it.
_WORD = re.compile(r"(?:[^\s\[(]|\[[^\]]*\]|\([^)]*\))+(?:\s+(?:\[[^\]]*\]|\([^)]*\)|#(?!\S)))*")


def with_whole_names(sheet: Sheet, texts: Mapping[int, str]) -> Sheet:
    """Split the names and their units again, if they lack a cell for each column. `texts` has each line."""
    above, widths = _above_the_numbers(sheet)
    rows, nearest = list(sheet.rows), True
    has_header = sheet.separator != " " and any(_has_labels(rows[index], min(widths)) for index in above)
    for index in reversed(above):
        row, text = rows[index], texts[sheet.lines[index]]
        shifted = len(row) - 1 in widths and row[0] and _OPENING.fullmatch(row[0])
        if len(row) not in widths and (shifted or not has_header):
            # Any title can be split somehow, so further up a line must name the time.
            fitting = (each for each in _splittings(text) if len(each) in widths)
            if names := next((each for each in fitting if nearest or any(map(time_rank, each))), None):
                # A comment stays one, so that it gives way to a true header.
                rows[index] = [f"#{names[0]}", *names[1:]] if row[0].startswith("#") else names
                if not is_units(names):
                    break
        nearest = nearest and (is_units(rows[index]) or not re.search(r"\w", text))
    return Sheet(rows, sheet.lines, sheet.separator)


def _above_the_numbers(sheet: Sheet) -> tuple[list[int], set[int]]:
    """Return the rows above the table's numbers, and its width with and without any empty cells at the rows' ends."""
    filled = [index for index, row in enumerate(sheet.rows) if any(row)]
    later = [sheet.rows[index] for index in filled[len(filled) // 2 :]]
    later = [*later[:: len(later) // _SAMPLE + 1], max(later, key=len, default=[])]
    typical = value_columns(later)
    if not (later := [row for row in later if typical and holds_data(typical, row)]):
        return [], set()
    used = max(place for row in later for place, cell in enumerate(row) if cell) + 1
    # A title may look like data too, but is not as wide.
    narrowest = min(map(len, later))
    wide = (index for index in filled if len(sheet.rows[index]) >= narrowest)
    first = next(index for index in wide if holds_data(typical, sheet.rows[index]))
    return filled[: filled.index(first)], {used, max(map(len, later))}


def _has_labels(row: list[str], width: int) -> bool:
    return len(row) >= width and 2 * sum(map(bool, row)) >= width


def _splittings(text: str) -> Iterator[list[str]]:
    """Yield the ways in which a line may list names, the surest first."""
    opening = _OPENING.match(text)
    text = text[opening.end() if opening else 0 :].strip().strip(",;|")
    for separator in (r"\t+", ";", r"\|", r",(?![^\[(]*[\])])", r"\s{2,}|\t", r"(?<=[\])])\s+"):
        yield [name.strip().strip('"') for name in re.split(separator, text)]
    # A sentence may have as many words as there are columns.
    for words in (_WORD.findall(text), text.split()):
        if any(time_rank(word) for word in words) or is_units(words):
            yield words
