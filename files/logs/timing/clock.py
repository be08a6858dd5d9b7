"""Find a log's clock: weigh the columns that could hold it, alone and together."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from ....engine.caching import lazy
from ....engine.checks import Array
from ....engine.errors import InputError, listing
from ....sde.timeline import find_column, has_column
from ..cells import DAY, MOMENT, is_blank, is_moment, plain
from ..digits import split_days, too_coarse
from ..names import subsecond_unit, time_rank, unit_of
from ..table import Column, LogTable
from .calendar import Times, clock_times, dated_times, disorder, longest_gap
from .counts import count_doubts, counted_times, stamp_unit
from .fields import day_of_packed, field_chain, field_of, may_be_time_of_day, read_fields, time_of_day, unpacked_clock
from .moments import Days, Stamps, read_formatted, read_stamps

SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": DAY}
# How surely some columns are the clock, beside the ranks of names.
_STAMPS, _FIELDS, _MOMENTS, _PAIR = 0.5, 2.2, 2.5, 3.5
_DOTTED = re.compile(r"[0-9]{1,2}\.[0-9]{2}\.[0-9]{2}")
# A spreadsheet's day numbers from 1970 to 2100.
_SERIAL = 25_569, 73_050

Columns = str | int | Sequence[str | int]


class Clock(NamedTuple):
    """The columns that make up the time, and the times."""

    places: list[int]
    times: Times
    daily: bool = False  # whether it has only dates
    doubts: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class ClockFinder:
    """Reads a table's clock under the user's options."""

    table: LogTable
    time_format: str | None
    timezone: str | None
    unit: str | None

    def named(self, time: Columns) -> Clock:
        """Read the columns that the user has chosen, by name or by number from 1."""
        if isinstance(time, str):
            whole = has_column(self.table.names, self.table.own_name(time)) or "," not in time
            time = [time] if whole else [part.strip() for part in time.split(",")]
        places = [self._place(each) for each in (time if isinstance(time, Sequence) else [time])]
        if not places or len(set(places)) < len(places):
            raise InputError("--time must name at least one column, and none twice.")
        return self._read(places, chosen=True)

    def found(self) -> Clock:
        """Return the table's clock. A column such as "ms" belongs to it if it tells apart rows of one second."""
        clock = self._surest()
        seconds, epoch = clock.times
        first = self.table.columns[clock.places[0]]
        numbers = self._kinds[clock.places[0]] == "plain" and epoch is None
        if numbers and (self.unit not in (None, "s") or unit_of(first) not in (None, 1)):
            return clock
        for place, column in enumerate(self.table.columns):
            unit = subsecond_unit(column.name)
            if unit and place not in clock.places and column.numeric and not (seconds % 1).any():
                fractions = column.values / round(1 / unit)
                finer = (seconds - seconds.min()) + fractions
                # A small count, such as "ns" for the number of satellites, is no fraction.
                in_range = fractions.min() >= 0 and 0.001 <= fractions.max() < 1
                if in_range and not np.diff(seconds).all() and not disorder(finer):
                    if numbers and not too_coarse(seconds + fractions):
                        return Clock([*clock.places, place], Times(seconds + fractions))
                    later = epoch and epoch + timedelta(seconds=finer.min())
                    return Clock([*clock.places, place], Times(finer - finer.min(), later))
        return clock

    def _surest(self) -> Clock:
        """Accept the surest candidate, if any rival as sure agrees with it or does not explain the rows' order."""
        candidates = self._candidates()
        top = max((rank for rank, _ in candidates), default=0)
        rivals = [places for rank, places in candidates if rank == top > 0]
        if len(rivals) == 1:
            return self._read(rivals[0])
        clocks = []
        for places in rivals:
            with suppress(InputError):
                clocks.append(self._read(places))
        clocks = [clock for clock in clocks if not disorder(clock.times.seconds)] or clocks
        clocks = [clock for clock in clocks if np.ptp(clock.times.seconds)] or clocks
        if clocks and all(_agree(each.times, clocks[0].times) for each in clocks):
            return clocks[0]
        names = self.table.names
        problem = (
            f"{listing(repr(','.join(names[place] for place in places)) for places in rivals)} may each be the time"
            if rivals
            else f"None of {listing(map(repr, names))} is clearly the time"
        )
        raise InputError(f"{problem}. Name the column with --time, or give the time between rows with --period.")

    def _place(self, wanted: str | int) -> int:
        names = self.table.names
        wanted = self.table.own_name(wanted) if isinstance(wanted, str) else wanted
        if isinstance(wanted, str) and (has_column(names, wanted) or not re.fullmatch("[0-9]{1,6}", wanted)):
            return names.index(find_column(names, wanted, "time"))
        is_number = isinstance(wanted, str | int | np.integer) and not isinstance(wanted, bool)
        if not (is_number and 1 <= int(wanted) <= len(names)):
            raise InputError(
                f"There is no column {wanted!r} for the time. Give a name, or a number from 1 to {len(names)}."
            )
        return int(wanted) - 1

    @lazy
    def _kinds(self) -> list[str]:
        """Each column's kind by its sample: a "stamp" has a "date" and a "clock". Any other column is "plain"."""
        columns = self.table.columns
        kinds = [_kind(column, packed=self.unit is None) for column in columns]
        # 18.00.00 is spelt as a date can be.
        for place, column in reversed(list(enumerate(columns))):
            if not (column.sample and all(map(_DOTTED.fullmatch, column.sample))):
                continue
            hours, minutes, seconds = np.array([cell.split(".") for cell in column.sample], int).T
            if hours.max() <= 24 and max(minutes.max(), seconds.max()) < 60:
                no_date = not (minutes.min() and minutes.max() <= 12 and hours.min() and seconds.min())
                if no_date or (kinds.count("date") > 1 and not re.search("dat", column.name.lower())):
                    kinds[place] = "dotted clock"
        return kinds

    @lazy
    def _numbers_named_time(self) -> list[int]:
        names = self.table.names
        return [place for place, kind in enumerate(self._kinds) if kind == "plain" and time_rank(names[place]) == 3]

    def _candidates(self) -> list[tuple[float, list[int]]]:
        columns, kinds = self.table.columns, self._kinds
        ranks = [time_rank(column.name) for column in columns]
        found = [
            (_MOMENTS + rank / 10 if kind != "plain" else self._number_rank(place, rank), [place])
            for place, (kind, rank) in enumerate(zip(kinds, ranks))
        ]
        dates = [place for place, kind in enumerate(kinds) if kind == "date"]
        for date in dates:
            # The time of day is in a column of clock times, in fields from the hour on, or in a number named time.
            partners = [[place] for place, kind in enumerate(kinds) if kind.endswith("clock")]
            partners = partners or [chain for chain in [field_chain(columns, "hour", 1)] if chain]
            partners = partners or [[place] for place in self._numbers_named_time]
            found += [
                (_PAIR + (ranks[date] + ranks[each[0]]) / 100, [date, *each])
                for each in partners
                if self._goes_with(date, each)
            ]
        for first in ("year", "month", "day", "hour"):
            if chain := field_chain(columns, first, 2):
                return [*found, (_FIELDS, chain)]
        return found

    def _number_rank(self, place: int, rank: int) -> float:
        column = self.table.columns[place]
        if rank > 1:
            return rank
        # A doubtful name, or a unit of time, will do for a first column that never falls.
        timely = rank or column.duration or column.unit.strip("[]()").lower() in ("s", "sec", "second", "seconds", "ms")
        if not place and timely and column.numeric and (np.diff(column.values) >= 0).all():
            return 1
        # Stamps since 1970 show by their size.
        named = not place or re.search(r"stamp|unix|(?<![a-z])ts?(?![a-z])", column.name.lower())
        return _STAMPS if named and column.numeric and _are_stamps(column) else 0

    def _goes_with(self, date: int, partner: list[int]) -> bool:
        """Tell whether a column beside a date is its time of day, and not a time that has elapsed."""
        columns, kinds = self.table.columns, self._kinds
        column, days = columns[partner[0]], columns[date].data
        if kinds[partner[0]] != "plain":
            numbers = (columns[place] for place in self._numbers_named_time)
            return not any(each.numeric and not disorder(each.values) for each in numbers)
        if field_of(column.name) == "hour" or not column.numeric:
            return column.numeric
        return may_be_time_of_day(column, days[1:] != days[:-1])

    def _read(self, places: list[int], chosen: bool = False) -> Clock:
        columns, lines = [self.table.columns[place] for place in places], self.table.lines
        first, kind = columns[0], self._kinds[places[0]]
        if first.duration and len(places) == 1:
            return Clock(places, Times(self._numbers(first)))
        if self.time_format == "serial":
            parts = [split_days(self._numbers(column) / (DAY if column.duration else 1)) for column in columns]
            days, seconds = np.sum(parts, axis=0)
            row = np.argmin(days * DAY + seconds)
            epoch = datetime(1899, 12, 30) + timedelta(days[row], seconds[row]) if 61 < days[row] < 2e6 else None
            elapsed = np.round((days - days[row]) * DAY + (seconds - seconds[row]), 9)
            return self._in_seconds(places, Times(elapsed, epoch))
        if self.time_format:
            days, stamps = read_formatted(_joined(columns), lines, self.time_format)
            return self._in_seconds(places, self._timed(days and [days], stamps, ""))
        if kind == "plain" and len(places) == 1:
            unit = SECONDS_IN[self.unit] if self.unit else None
            return Clock(places, self._elapsed(first, unit, chosen), doubts=list(count_doubts(first, unit)))
        if len(places) == 2 and self._kinds[places[1]] == "date" and kind != "date":
            return self._read(places[::-1], chosen)
        if kind == "plain":
            days, stamps = read_fields(columns, self._numbers)
            return self._in_seconds(places, self._timed(days and [days], stamps, ""), daily=not stamps.clocked)
        readings, stamps = self._stamps(places[0])
        if readings and columns[1:]:
            if self._kinds[places[1]] != "plain":
                stamps = replace(self._stamps(places[1])[1], unclear=False)
            else:
                stamps = time_of_day(columns[1:], readings[0].numbers, self._numbers)
        elif columns[1:]:
            raise InputError(
                f"Cannot put the columns {listing(repr(each.name) for each in columns)} together. Give --time-format."
            )
        return self._in_seconds(places, self._timed(readings, stamps, next(iter(first.sample), "")), not stamps.clocked)

    def _stamps(self, place: int) -> tuple[list[Days] | None, Stamps]:
        """Return the readings of a column's dates, if it has any, and its times of day."""
        column, lines, kind = self.table.columns[place], self.table.lines, self._kinds[place]
        if not (column.mark and _mostly(is_moment, column.sample)):
            return day_of_packed(column.name, self._numbers(column))
        cells = column.data
        if kind == "dotted clock":
            cells = np.array([cell.replace(".", ":") for cell in column.texts], object)
        stamps = read_stamps(cells, lines)
        if stamps.dates is None or kind == "clock":
            return None, stamps
        if not (readings := stamps.days()):
            # A date that exists in no order is the likeliest culprit.
            starts = np.flatnonzero(np.diff(stamps.dates, prepend=-1))[:10_000]
            row = next((row for row in starts if not replace(stamps, dates=stamps.dates[[row]]).days()), starts[-1])
            raise InputError(
                f"Line {lines[row]}: the date {column.texts[row]!r} does not exist, or is unlike the others. Mend it."
            )
        return readings, stamps

    def _timed(self, readings: list[Days] | None, stamps: Stamps, example: str) -> Times:
        if readings:
            return dated_times(readings, stamps, self.table.lines, self.timezone, example)
        if stamps.unclear:
            raise InputError(
                f"The time {example!r} may be hours or minutes first. Give --time-format '%H:%M' or '%M:%S'."
            )
        return clock_times(stamps)

    def _in_seconds(self, places: list[int], times: Times, daily: bool = False) -> Clock:
        if self.unit not in (None, "s"):
            name = self.table.names[places[0]]
            raise InputError(f"Column {name!r} holds dates or clock times, which become seconds. Drop --time-unit.")
        return Clock(places, times, daily)

    def _elapsed(self, column: Column, unit: float | None, chosen: bool) -> Times:
        """Return a column of numbers as counts of a unit, unless it may mean something else."""
        values = self._numbers(column)
        if unit or chosen:
            return counted_times(column, unit)
        keep = f"or --time {column.name!r} to keep them as they are"
        if re.search("date|stamp", column.name.lower()) and values.min() > _SERIAL[0] and values.max() < _SERIAL[1]:
            raise InputError(
                f"Column {column.name!r} may hold a spreadsheet's day numbers. Give --time-format serial to turn them "
                f"into seconds, {keep}."
            )
        if not unit_of(column) and (clock := unpacked_clock(column, padded=False)) is not None:
            if values.max() >= 10_000:
                return clock_times(Stamps(None, clock // 1, clock % 1))
            raise InputError(
                f"Column {column.name!r} jumps by {longest_gap(values):g} where a clock's digits would. Give "
                f"--time-format '%H%M' or '%M%S' to read them so, {keep}."
            )
        return counted_times(column, None)

    def _numbers(self, column: Column) -> Array:
        values = column.values
        sound = (
            np.abs(values) < 1e300
            if column.numeric
            else [not isinstance(each, str) and abs(each) < 1e300 for each in values]
        )
        if not np.all(sound):
            cell = column.texts[row := int(np.argmin(sound))]
            problem = "is blank" if is_blank(cell) else f"holds {cell[:40]!r}, which is not a number"
            raise InputError(
                f"Line {self.table.lines[row]}: the time column {column.name!r} {problem}. "
                "Correct or remove the line, or give --time-format."
            )
        return values


def _agree(one: Times, other: Times) -> bool:
    """Dates count from their first row, so beside them only the gaps can be compared."""
    offset = one.seconds[0] - other.seconds[0] if one.epoch or other.epoch else 0
    return np.allclose(one.seconds - offset, other.seconds, 0, 1e-6)


def _are_stamps(column: Column) -> bool:
    values = column.values
    return bool(stamp_unit(values, unit_of(column)) and np.ptp(values) and not disorder(values))


def _mostly(test: Callable[[str], bool], cells: Sequence[str]) -> bool:
    sample = cells[:: len(cells) // 20 + 1]
    return 2 * sum(map(test, sample)) > len(sample)


def _kind(column: Column, packed: bool) -> str:
    if not _mostly(is_moment, column.sample):
        if not (packed and time_rank(column.name) > 1 and column.numeric) or column.duration:
            return "plain"
        numbers = column.values[~np.isnan(column.values)]
        try:
            return "stamp" if day_of_packed(column.name, numbers)[1].clocked else "date"
        except InputError:
            return "plain"
    matches = [match for cell in column.sample if len(cell) < 80 and (match := MOMENT.fullmatch(plain(cell)))]
    # A workbook gives a date its midnight, and a time of day the calendar's first date.
    dated = any(match["date"] and not match["date"].startswith(("1899-12-3", "1900-01-0")) for match in matches)
    clocked = any(re.search("[1-9]", match["clock"] or "") for match in matches)
    return "clock" if not dated and matches[0]["clock"] else "stamp" if clocked else "date"


def _joined(columns: list[Column]) -> Array:
    """Return the rows' cells with spaces between. A clock that is written as a number gets its leading zeros."""
    parts = []
    for column in columns:
        cells = [cell.strip() for cell in column.texts]
        width = max(map(len, cells))
        packed = 3 <= width <= 6 and all(map(str.isdigit, cells)) and field_of(column.name) not in ("doy", "day")
        parts.append([cell.zfill(width + width % 2) for cell in cells] if packed else cells)
    return np.array([" ".join(row).strip() for row in zip(*parts)], dtype=object)
