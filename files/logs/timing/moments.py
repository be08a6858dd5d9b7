"""Read a column of dates or times of day, in every way that their spelling allows."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....engine.checks import Array
from ....engine.errors import InputError
from ..cells import DAY, MOMENT, MONTHS, plain
from ..table import as_text

# Days count from this date. Dates without a year are put into a leap year only if they need one.
EPOCH = datetime.datetime(1970, 1, 1)
_NEW_YEAR = 10  # a change of so many months has passed it
_ROWS_AT_ONCE, _LONGEST = 20_000, 80

# How a date is spelt, which limits what its three numbers can mean.
_NONE, _CERTAIN, _SLASHED, _DOTTED, _SLASHED_SHORT, _DOTTED_SHORT, _NAMED_SHORT, _YEARLESS = range(8)
_SHORT = {_SLASHED_SHORT, _DOTTED_SHORT, _NAMED_SHORT}
# For each order: the spellings that can have it, those for which it is unusual, and where year, month and day stand.
_ORDERS = {
    "%d/%m/%Y": ({_SLASHED, _DOTTED, *_SHORT, _YEARLESS}, set(), (2, 1, 0)),
    "%m/%d/%Y": ({_SLASHED, _DOTTED, _SLASHED_SHORT, _YEARLESS}, {_DOTTED}, (2, 0, 1)),
    "%y/%m/%d": (_SHORT, _SHORT, (0, 1, 2)),
}


class Days(NamedTuple):
    """One reading of some dates: the number of each day, in which order, and whether that order is the usual one."""

    numbers: Array
    order: str = ""
    usual: bool = True
    has_year: bool = True


@dataclass(frozen=True)
class Stamps:
    """The fields of a column's cells."""

    dates: Array | None  # each one's spelling and its three numbers, as the digits of one integer
    seconds: Array  # the whole ones since midnight, in UTC if the cells are `zoned`
    fractions: Array
    zoned: bool = False
    clocked: bool = True  # whether any cell has a time
    unclear: bool = False  # whether the times, such as 10:30, could be hours or minutes first

    def days(self) -> list[Days]:
        """Return every reading under which all dates exist."""
        assert self.dates is not None
        starts = np.flatnonzero(np.diff(self.dates, prepend=-1))
        spellings, *numbers = (self.dates[starts] // 10 ** (4 * place) % 10**4 for place in (3, 2, 1, 0))
        present, certain, found = set(spellings.tolist()) - {_CERTAIN}, spellings == _CERTAIN, []
        for order, (possible, unusual, places) in _ORDERS.items():
            year, month, day = (np.where(certain, own, numbers[place]) for own, place in zip(numbers, places))
            yearless = present == {_YEARLESS} and not certain.any()
            fits = present <= possible and (yearless or _YEARLESS not in present)
            if fits and (days := day_numbers(None if yearless else year, month, day)) is not None:
                counts = np.diff(starts, append=len(self.dates))
                found.append(Days(days.repeat(counts), order, not present & unusual, not yearless))
            if not present:
                break
        return found


def day_numbers(year: Array | None, month: Array, day: Array) -> Array | None:
    """Return the days since `EPOCH`, or None if a date does not exist. Without years, a fall to January adds one."""
    if year is None:
        turns = np.cumsum(-np.trunc(np.diff(month, prepend=month[0]) / _NEW_YEAR))
        leap = turns[(month == 2) & (day == 29)]
        year = (1972 + turns - leap[0]) if leap.size else 1973 + (turns - turns.min())
    year = np.asarray(year)
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    if not ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (year < 10_000) & (year > 0)).all():
        return None
    months = ((year - 1970) * 12 + month - 1).astype(np.int64)
    first, following = (
        each.astype("datetime64[M]").astype("datetime64[D]").astype(float) for each in (months, months + 1)
    )
    return first + day - 1 if (first + day <= following).all() else None


def read_stamps(cells: Array, lines: Array) -> Stamps:
    """Read cells that are all dates, with or without times, or all times. Cells of one shape are read together."""
    dates, (seconds, fractions) = np.zeros(len(cells), np.int64), np.zeros((2, len(cells)))
    sound, kinds, clocked, clear = np.zeros(len(cells), bool), [], False, False
    for rows, letters, shape in _by_shape(cells):
        if not (match := MOMENT.fullmatch(shape.rstrip())):
            continue
        fields = _Fields(letters, match)
        kinds.append((bool(match["date"]), bool(match["zone"])))
        dates[rows], (seconds[rows], possible), fractions[rows] = fields.date(), fields.clock(), fields.fraction()
        sound[rows] = possible & (kinds[-1] == kinds[0])
        clocked |= bool(match["hour"])
        clear |= any(match[part] for part in ("second", "fraction", "half"))
    if not sound.all():
        row = sound.argmin()
        raise InputError(
            f"Line {lines[row]}: cannot read {as_text(cells[[row]])[0][:60]!r} as a time like the others. "
            "Correct it, or give --time-format."
        )
    dated, zoned = kinds[0]
    return Stamps(dates if dated else None, seconds, fractions, zoned, clocked, not (dated or clear))


def _by_shape(cells: Array) -> Iterator[tuple[Array | slice, Array, str]]:
    """Yield rows whose cells differ only in their digits, their bytes, and such a cell with zeros for digits."""
    import pandas

    for first in range(0, len(cells), _ROWS_AT_ONCE):
        part = cells[first : first + _ROWS_AT_ONCE]
        try:
            fixed = part.astype(f"S{-(-part.itemsize // 8) * 8 if part.dtype.kind == 'S' else _LONGEST}", copy=False)
        except UnicodeEncodeError:
            fixed = np.array([plain(cell).encode(errors="replace") for cell in part], f"S{_LONGEST}")
        words = fixed.view(np.uint64).reshape(len(part), -1)
        width = next((8 * count for count in range(words.shape[1], 1, -1) if words[:, count - 1].any()), 8)
        letters = fixed.view(np.uint8).reshape(len(part), -1)[:, :width]
        digits = letters - ord("0")
        shapes = letters - digits * (digits < 10)
        if (shapes.view(np.uint64) == shapes[0].view(np.uint64)).all():
            yield slice(first, first + len(part)), letters, shapes[0].tobytes().rstrip(b"\0").decode("latin-1")
            continue
        kinds, distinct = pandas.factorize(shapes.view(f"S{width}")[:, 0].astype(object))
        order = np.argsort(kinds, kind="stable")
        for shape, rows in zip(distinct, np.split(order, np.cumsum(np.bincount(kinds))[:-1])):
            yield first + rows, letters[rows], shape.decode("latin-1")


class _Fields(NamedTuple):
    """The bytes of cells of one shape, and where that shape has its fields."""

    letters: Array
    match: re.Match[str]

    def number(self, name: str, skip: int = 0, most: int = 18) -> Array:
        start, end = self.match.span(name)
        total = np.zeros(len(self.letters), np.int64)
        for place in range(start + skip, min(end, start + skip + most)):
            total *= 10
            total += self.letters[:, place] - ord("0")
        return total

    def date(self) -> Array:
        match, number = self.match, self.number
        month = MONTHS.index(name[:3].lower()) + 1 if (name := match["month"] or match["first_month"]) else 0
        if not match["date"]:
            spelling, parts = _NONE, (0, 0, 0)
        elif match["packed"]:
            spelling, parts = _CERTAIN, (number("packed", 0, 4), number("packed", 4, 2), number("packed", 6))
        elif match["first_month"]:
            spelling, parts = _CERTAIN, (number("last_year"), month, number("later_day"))
        elif match["one"]:
            spelling, parts = _YEARLESS, (number("one"), number("other"), 0)
        else:
            parts = number("first"), month or number("middle"), number("last")
            long_first, long_last = (len(match[name]) > 2 for name in ("first", "last"))
            if long_first or (month and long_last):
                spelling, parts = _CERTAIN, parts if long_first else parts[::-1]
            elif month:
                spelling = _NAMED_SHORT
            else:
                spelling = [[_SLASHED_SHORT, _SLASHED], [_DOTTED_SHORT, _DOTTED]]["." in match["date"]][long_last]
        return np.asarray(((spelling * 10**4 + parts[0]) * 10**4 + parts[1]) * 10**4 + parts[2])

    def clock(self) -> tuple[Array, Array]:
        """Return the whole seconds, and which of the times are possible."""
        match, (hour, minute, second) = self.match, map(self.number, ("hour", "minute", "second"))
        possible = (minute < 60) & (second <= 60) & (hour <= (12 if match["half"] else 24 if match["date"] else 9999))
        if match["fraction"] and not match["second"] and not match["date"]:
            return 60 * hour + minute, possible  # a stopwatch's minutes and seconds
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"][0] in "pP")
        sign = -1 if "-" in (match["zone"] or "") else 1
        offset = sign * (60 * self.number("zone_hours") + self.number("zone_minutes"))
        return 3600 * hour + 60 * (minute - offset) + second, possible

    def fraction(self) -> Array:
        return self.number("fraction") / 10.0 ** len(self.match["fraction"] or "")


def read_formatted(cells: Array, lines: Array, time_format: str) -> tuple[Days | None, Stamps]:
    """Read cells by a format of `datetime.strptime`. The hour 24 is the end of its day."""
    dated, has_year = (bool(re.search(pattern, time_format)) for pattern in ("%[djmbBYyxc]", "%[Yyxc]"))
    prefix, moments, late = "" if has_year else "1972 ", [], np.zeros(len(cells))
    for row, cell in enumerate(cells):
        for late[row], text in (0, cell), (DAY, re.sub(r"(?<![0-9:])24(?=:?00(:?00)?$)", "00", cell)):
            try:
                moments.append(datetime.datetime.strptime(prefix + text, ("%Y " if prefix else "") + time_format))
                break
            except (ValueError, re.error):
                continue
        else:
            raise InputError(f"Line {lines[row]}: {cell[:60]!r} does not fit --time-format {time_format!r}.")
    year, month, day, hour, minute, second = np.array([each.timetuple()[:6] for each in moments], float).T
    offsets = [(each.utcoffset() or datetime.timedelta()).total_seconds() for each in moments]
    seconds = 3600 * hour + 60 * minute + second - offsets
    micros = np.array([each.microsecond for each in moments])
    days = day_numbers(year if has_year else None, month, day) if dated else None
    if dated and days is None:
        raise InputError("The dates have no year, and hold 29 February twice. Add the year.")
    stamps = Stamps(None, seconds + late, micros / 1e6, zoned="%z" in time_format)
    return None if days is None else Days(days, has_year=has_year), stamps
