"""Names that are parted otherwise than the numbers below them, as in a comment such as "# Time [s]    x [m]"."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping

from .layout import holds_data, is_units, value_columns
from .names import time_rank
from .sheets import Sheet

# What may stand before the names: the mark of a comment, and a word that announces them.
_OPENING = re.compile(r"\s*(?:(?:[#%;!*]|//)+\s*)?(?:(?:columns?|fields|format|names|header|variables)\s*[:=])?", re.I)
# A word, with any unit in brackets or number sign that follows it.
_WORD = re.compile(r"(?:[^\s\[(]|\[[^\]]*\]|\([^)]*\))+(?:\s+(?:\[[^\]]*\]|\([^)]*\)|#(?!\S)))*")


def with_whole_names(sheet: Sheet, texts: Mapping[int, str]) -> Sheet:
    """Split the lines above the numbers again, so that they have a cell for each column. `texts` has each line."""
    filled = [index for index, row in enumerate(sheet.rows) if any(row)]
    later = [sheet.rows[index] for index in filled[len(filled) // 2 :]]
    if not (typical := value_columns(later)):
        return sheet
    data = [index for index in filled if holds_data(typical, sheet.rows[index])]
    if not data:
        return sheet
    width = max(len(sheet.rows[index]) for index in data[len(data) // 2 :])
    # A title may look like data too, but is not as wide.
    usual = Counter(len(sheet.rows[index]) for index in data).most_common(1)[0][0]
    first = next(index for index in data if len(sheet.rows[index]) >= usual)
    above = [index for index in filled if index < first and re.search(r"\w", texts[sheet.lines[index]])]
    rows = list(sheet.rows)
    has_header = sheet.separator != " " and any(len(rows[index]) >= width for index in above)
    for index in reversed(above):
        row, text = rows[index], texts[sheet.lines[index]]
        marked = len(row) == width + 1 and bool(row[0]) and _OPENING.fullmatch(row[0])
        if len(row) != width and (marked or not has_header):
            names = next((each for each in _splittings(text) if len(each) == width), row)
            # A comment stays one, so that it gives way to a true header.
            rows[index] = [f"#{names[0]}", *names[1:]] if names is not row and row[0].startswith("#") else names
        # Any title can be split somehow. With spaces for separators, it has been already.
        if sheet.separator != " " and not is_units(rows[index]):
            break
    return Sheet(rows, sheet.lines, sheet.separator)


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
