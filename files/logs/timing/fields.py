"""Dates and times that are written as numbers: in a column for each field, or packed as in 20240131 and 2350."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ....engine.checks import Array
from ....engine.errors import InputError, listing
from ..cells import DAY
from ..names import bare, unit_of
from ..table import Column
from .calendar import disorder, runs_through_midnight
from .moments import Days, Stamps, day_numbers


class _DateField(NamedTuple):
    """A field of a date: the names of its column, its largest value, and the fields that can follow it."""

    names: str
    largest: float
    followers: tuple[str, ...]


_PARTS = {
    "year": _DateField("year yr yy yyyy jahr", 9999, ("month", "doy")),
    "month": _DateField("month mo mon monat", 12, ("day",)),
    "day": _DateField("day dd dy tag", np.inf, ("hour",)),
    "doy": _DateField("doy dayofyear jday julianday", 366, ("hour",)),
    "hour": _DateField("hour hr hh hours stunde", 24, ("minute",)),
    "minute": _DateField("minute min mn mi minutes", 59.999, ("second",)),
    "second": _DateField("second sec ss seconds sekunde", 60.999, ()),
}
_FIELDS = {name: field for field, part in _PARTS.items() for name in part.names.split()}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
# A long column is tried on so many of its rows first.
_GLANCE = 1000

Numbers = Callable[[Column], Array]


def field_of(name: str) -> str | None:
    """Return the field of a date that a name stands for. MM is the month, and mm the minute."""
    name = bare(name)
    return {"MM": "month", "mm": "minute"}.get(name) or _FIELDS.get(re.sub("[ _]", "", name.lower()))


def _fields_of(columns: Sequence[Column]) -> list[str | None]:
    """Where both are spelt alike, mm is the month beside a year or a day, and the minute after an hour."""
    fields = [field_of(column.name) for column in columns]
    for place, column in enumerate(columns):
        if place and bare(column.name).lower() == "mm":
            fields[place] = {"year": "month", "day": "month", "hour": "minute"}.get(
                fields[place - 1] or "", fields[place]
            )
    return fields


def field_chain(columns: Sequence[Column], first: str, least: int) -> list[int]:
    """Return the columns of a field and of those that follow on from it, if there are at least so many."""
    places = {}
    for place, (column, field) in enumerate(zip(columns, _fields_of(columns))):
        if not (field and column.numeric):
            continue
        if np.fmin.reduce(column.values) >= 0 and np.fmax.reduce(column.values) <= _PARTS[field].largest:
            places.setdefault(field, place)
    chain, field = [], first if first in places else None
    while field:
        chain.append(places[field])
        whole = not np.any(columns[places[field]].values % 1 > 0)
        field = next((each for each in _PARTS[field].followers if each in places and whole), None)
    return chain if len(chain) >= least else []


def _stamps(seconds: Array, clocked: bool = True) -> Stamps:
    return Stamps(None, seconds // 1, np.round(seconds % 1, 9), clocked=clocked)


def read_fields(columns: Sequence[Column], numbers: Numbers) -> tuple[Days | None, Stamps]:
    """Read columns whose names say which field each holds."""
    names = listing(repr(column.name) for column in columns)
    values = dict(zip(_fields_of(columns), map(numbers, columns)))
    if None in values or len(values) < len(columns):
        raise InputError(f"Cannot tell what the columns {names} hold. Give --time-format, such as '%Y %m %d %H'.")
    one = np.ones(len(columns[0].data))
    seconds = sum((values[field] * unit for field, unit in _SECONDS.items() if field in values), 0 * one)
    stamps = _stamps(seconds, bool(values.keys() & _SECONDS.keys()))
    if "month" in values or "year" in values:
        day = values.get("day", one) if "month" in values else one
        if (days := day_numbers(values.get("year"), values.get("month", one), day)) is None:
            raise InputError(f"The columns {names} hold a date that does not exist. Correct it, or give --time.")
        return Days(days + (0 if "month" in values else values.get("doy", one) - 1), has_year="year" in values), stamps
    days = values.get("day", values.get("doy"))
    return None if days is None else Days(days, has_year=False), stamps


def day_of_packed(name: str, values: Array) -> tuple[list[Days], Stamps]:
    """Read numbers such as 20240131 or 20240131235900. Under the name of a date, 240131 and 2024013123 will do too."""
    digits, named = len(f"{values.max(initial=0):.0f}"), bool(re.search("dat(e|um)", name.lower()))
    lengths = (6, 8, 10, 12, 14) if named else (8, 12, 14)
    if values.size and digits in lengths and (digits == 14 or not (values % 1).any()):
        date, clock = np.divmod(values, 10.0 ** max(digits - 8, 0))
        first, second, third = date // 10_000, date // 100 % 100, date % 100
        orders = {"%Y%m%d": (first, second, third)}
        if digits == 6:
            orders = {
                "%y%m%d": (first, second, third),
                "%d%m%y": (third, second, first),
                "%m%d%y": (third, first, second),
            }
        seconds = _unpacked(clock * 10.0 ** (14 - max(digits, 8)))
        if seconds is not None and (digits == 6 or (first.min() >= 1900 and first.max() <= 2100)):
            readings = [Days(days, order) for order, each in orders.items() if (days := day_numbers(*each)) is not None]
            if readings:
                return readings, _stamps(seconds, digits > 8)
    raise InputError(f"Column {name!r} does not hold dates throughout. Correct it, or give --time-format.")


def _unpacked(values: Array) -> Array | None:
    """Return the seconds of times such as 235900, or None if one is impossible."""
    if len(values) > _GLANCE and _unpacked(values[:: len(values) // _GLANCE + 1]) is None:
        return None
    hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    possible = (values >= 0) & (values <= 240_000) & (minutes < 60) & (seconds < 60)
    return 3600 * hours + 60 * minutes + seconds if possible.all() else None


def unpacked_clock(column: Column, padded: bool) -> Array | None:
    """Return the seconds of a column whose numbers are surely clock times, as 2350 or 235000, and otherwise None.

    They are if their steps are even only when read so or, if `padded` counts, by their leading zeros.
    """
    values, widths = column.values, {len(cell.partition(".")[0]) for cell in column.sample}
    short = widths == {4} or (values.max() <= 2400 and widths != {6})
    if (short and (values % 1).any()) or (seconds := _unpacked(values * (100 if short else 1))) is None:
        return None
    if padded and widths in ({4}, {6}) and _has_zeros(column):
        return seconds
    steps, written = np.abs(np.diff(seconds)), np.abs(np.diff(values))
    steps = np.minimum(steps, DAY - steps)
    if len(steps) < 2 or not (usual := np.median(steps)):
        return None
    jumps = np.count_nonzero(written > 1.5 * np.median(written))
    # Times that were merely chosen, as 0, 10, ... 50, 100, can jump once in the same way.
    return seconds if steps.max() < 1.2 * usual and jumps > (values.max() < 200 and values.min() == 0) else None


def time_of_day(columns: Sequence[Column], days: Array, numbers: Numbers) -> Stamps:
    """Read numbers that stand beside a date. If no name gives their unit, the log must run through midnight in it."""
    if columns[1:] or field_of(columns[0].name) == "hour":
        return read_fields(columns, numbers)[1]
    column, values = columns[0], numbers(columns[0])
    if unit := unit_of(column):
        return _stamps(values * unit)
    if (packed := unpacked_clock(column, padded=True)) is not None:
        return _stamps(packed)
    short = None if (values % 1).any() else _unpacked(values * 100)
    # Minutes since midnight are too rare to be a rival of 2350.
    units = (1, 60, 3600, DAY) if short is None else (1, 3600, DAY)
    units = [unit for unit in units if values.min() >= 0 and values.max() * unit <= DAY]
    readings = [each for each in (_unpacked(values), short, *(values * unit for unit in units)) if each is not None]
    fitting = [each for each in readings if not disorder(days * DAY + each) and runs_through_midnight(days, each)]
    # Numbers that never fall could as well have elapsed, so only a run through midnight speaks for a unit.
    fitting = fitting or (readings if disorder(values) or not np.ptp(values) else [])
    if not fitting or any(np.ptp(each - fitting[0]) for each in fitting):
        raise InputError(
            f"Beside the date, column {column.name!r} may be the time of day in several units. Give --time-format, "
            f"such as '%Y-%m-%d %H%M', or a name such as '{column.name} [s]'. If it is the time that has elapsed, "
            f"give --time {column.name!r}."
        )
    return _stamps(fitting[0])


def may_be_time_of_day(column: Column, new_days: Array) -> bool:
    """Tell whether numbers beside a date may not be elapsed time. `new_days` marks the gaps to another date."""
    values, gaps = column.values, np.diff(column.values)
    digits = _unpacked(values) is not None
    if not new_days.any():
        return digits and not unit_of(column) and (values.max() >= 100 or _has_zeros(column))
    # For a time of day, it would be a strange chance to keep its pace over every change of date.
    if new_days.all():
        steady = len(gaps) > 1 and gaps[0] != 0 and not np.ptp(gaps)
    else:
        pace = np.median(gaps[~new_days])
        steady = pace != 0 and (np.abs(gaps[new_days] - pace) <= abs(pace) / 2).all()
    counts_up = bool(unit_of(column)) and values[0] == 0 and (gaps > 0).all()
    return bool((digits or values.max() <= DAY) and not counts_up and (_has_zeros(column) or not steady))


def _has_zeros(column: Column) -> bool:
    return any(re.match("0[0-9]", cell) for cell in column.sample)
