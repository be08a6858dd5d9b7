"""Recognise blanks, numbers and times in a log's cells, and read columns of numbers."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ...engine.checks import Array
from ...engine.errors import InputError

BLANKS = frozenset(
    ["", "-", "--", "---", "\u2013", "\u2014", "?", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>"]
)
_TRUTHS = {"true": "1", "false": "0"}
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_OTHER_MARK = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{_OTHER_MARK[decimal]} '][0-9]{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_NUMBERS = {decimal: _number_pattern(decimal) for decimal in ".,"}
DAY = 86_400
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = f"(?:{'|'.join(MONTHS)})[a-z]{{0,6}}"
_DATE = (
    rf"(?P<first>[0-9]{{1,4}})(?:[-/.](?P<middle>[0-9]{{1,2}})[-/.]|[-/. ]{{1,2}}(?P<month>{_MONTH})[-/., ]{{1,2}})"
    r"(?P<last>[0-9]{1,4})|(?P<packed>[0-9]{8})(?=T| +[0-9]+:)"
    rf"|(?P<first_month>{_MONTH})\.? +(?P<later_day>[0-9]{{1,2}}),? +(?P<last_year>[0-9]{{4}})"
    r"|(?P<one>[0-9]{1,2})[-/](?P<other>[0-9]{1,2})(?= +[0-9]+:)"
)
# Dots stand between hours, minutes and seconds only after a date.
_CLOCK = (
    r"(?P<clock>(?P<hour>[0-9]{1,4})(?::|\.(?=[0-9]{2}\.[0-9]{2}))(?P<minute>[0-9]{2})"
    r"(?:(?::|(?<=\.[0-9]{2})\.)(?P<second>[0-9]{2}))?(?:[.,](?P<fraction>[0-9]{1,12}))?)"
)
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? +"
_ZONE = r"(?P<zone>Z|UTC|GMT|[-+](?P<zone_hours>[0-9]{2})(?::?(?P<zone_minutes>[0-9]{2}))?)"
MOMENT = re.compile(
    rf"(?=.)(?:(?:{_WEEKDAY})?(?P<date>{_DATE}))?(?:(?:(?<=[0-9])(?:T|,? +)|^(?=[0-9]+:)){_CLOCK}"
    rf" *(?P<half>[ap]\.?m\.?)? *{_ZONE}?)?",
    re.IGNORECASE,
)


def plain(cell: str) -> str:
    """Replace typographic spaces, minus signs and apostrophes."""
    return cell.translate(_PLAIN)


def is_blank(cell: str) -> bool:
    """Tell whether a cell says that there is no value."""
    return cell.lower() in BLANKS


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, with either decimal mark."""
    return len(cell) < 400 and any(pattern.fullmatch(cell.translate(_PLAIN)) for pattern in _NUMBERS.values())


def is_moment(cell: str) -> bool:
    """Tell whether a cell is a date, a time of day or both."""
    return len(cell) < 80 and bool(MOMENT.fullmatch(cell.translate(_PLAIN))) and not is_number(cell)


def is_value(cell: str) -> bool:
    """Tell whether a cell is data and not a label."""
    return is_number(cell) or is_moment(cell)


def _marks(cells: Iterable[str]) -> tuple[set[str], str | None]:
    """Return the decimal marks that some cell demands, and a cell such as 1,234 that either mark can read."""
    demanded, either = set(), None
    for cell in cells:
        if "," in cell or ("." in cell and "." not in demanded):
            fits = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell.translate(_PLAIN))]
            demanded.update(fits if len(fits) == 1 else ())
            either = either or (cell if len(fits) == 2 else None)
    return demanded, either


class DecimalMarks:
    """What the cells so far show of each column's decimal mark."""

    def __init__(self) -> None:
        self._found: dict[int, tuple[set[str], str | None]] = {}

    def note(self, columns: Mapping[int, Iterable[str]]) -> None:
        """Take in more cells of some columns."""
        for place, cells in columns.items():
            (demanded, either), (more, other) = self._found.get(place, (set(), None)), _marks(cells)
            self._found[place] = demanded | more, either or other

    def marks(self, names: Sequence[str], separator: str) -> list[str]:
        """Return each column's mark: what its own cells demand, or else what the other columns do."""
        in_file, marks = set().union(*(demanded for demanded, _ in self._found.values())), []
        for place, name in enumerate(names):
            demanded, either = self._found[place]
            usual = {"."} if either is None or ("," not in either and separator != ";") else set()
            if len(mark := demanded or (in_file if len(in_file) == 1 else usual)) != 1:
                problem = (
                    "has both decimal points and decimal commas"
                    if demanded
                    else f"holds {either!r}, which may be a fraction or thousands"
                )
                raise InputError(f"Column {name!r} {problem}. Name the decimal mark with --decimal.")
            marks.append(min(mark))
        return marks


def may_be_thousands(cells: Sequence[str]) -> bool:
    """Tell whether all commas in these cells could as well group thousands."""
    demanded, either = _marks(cells)
    return not demanded and "," in (either or "")


def read_numbers(cells: Sequence[str] | Array, decimal: str) -> Array:
    """Return floats with NaN for blanks. If some cell is text, the array keeps it as an object."""
    if decimal == "." and "_" not in (joined := "".join(cells)) and joined.isascii():
        try:
            return np.array([float(cell) if cell else np.nan for cell in cells])
        except ValueError:
            pass
    to_python = str.maketrans({decimal: ".", _OTHER_MARK[decimal]: None, " ": None, "'": None})

    def read(cell: str) -> float | str:
        spelt = _TRUTHS.get((cell := cell.strip()).lower()) or plain(cell)
        if _NUMBERS[decimal].fullmatch(spelt):
            return float(spelt.translate(to_python))
        return np.nan if is_blank(cell) else cell

    known = {cell: read(cell) for cell in set(cells)}
    return np.array([known[cell] for cell in cells], dtype=object if str in map(type, known.values()) else float)
