"""Find a log's time column, and read dates and times of day as seconds."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from collections.abc import Sequence

import numpy as np

from ..engine.checks import Array
from ..engine.errors import InputError
from .cells import MOMENT

_TIME_WORDS = {"time", "timestamp", "datetime", "date", "elapsed", "epoch", "zeit", "datum", "temps", "tiempo", "tijd"}
_UNIT_WORDS = {
    "s",
    "sec",
    "secs",
    "seconds",
    "ms",
    "us",
    "millis",
    "minutes",
    "min",
    "hour",
    "hours",
    "h",
    "day",
    "days",
    "year",
}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DAY = 86_400


def time_rank(name: str) -> int:
    """Return how surely a header names the time, from 0 for not at all."""
    bare = re.split(r"[\[(]", name)[0].strip("#% ,")
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+|[0-9]+", bare)]
    if not words:
        return 0
    timely = (
        words[0] in _TIME_WORDS
        or bare == "t"
        or (words[0] == "t" and bare[0] == "t" and len(words) == 2 and words[1] in _UNIT_WORDS)
    )
    if timely and set(words[1:]) <= _TIME_WORDS | _UNIT_WORDS | {"stamp", "utc"}:
        return 3
    if _TIME_WORDS & set(words):
        return 2
    # A capital T may as well be a temperature, and an hour may be the hour of the day.
    return int(bare == "T" or (len(words) == 1 and len(words[0]) > 3 and words[0] in _UNIT_WORDS))


def read_moments(
    cells: Sequence[str], lines: Sequence[int], time_format: str | None, timezone: str | None
) -> tuple[Array, datetime.datetime | None]:
    """Return the seconds from the earliest of these dates or times, and that date if there is one.

    The date is in the `timezone` if one is given, in UTC if the cells have offsets, and otherwise as it is written.
    """
    if time_format:
        whole, fractions, zoned = _by_format(cells, lines, time_format)
        dated = bool(re.search("%[dj]", time_format))
    else:
        whole, fractions, zoned, dated = _by_pattern(cells, lines)
    if not dated:
        # A time of day that falls by more than half a day has passed midnight, forwards or backwards.
        whole = whole - _DAY * np.cumsum(np.round(np.diff(whole, prepend=whole[0]) / _DAY) * (whole.max() < _DAY))
    elif not zoned:
        whole = _from_local(whole, lines, timezone)
    first = np.argmin(whole + fractions)
    epoch = _moment(whole[first] + fractions[first], zoned, None if zoned else timezone) if dated else None
    return (whole - whole[first]) + (fractions - fractions[first]), epoch


def _moment(seconds: float, zoned: bool, timezone: str | None) -> datetime.datetime | None:
    # A format without a year gives 1900, which is no date to show.
    if not datetime.date(1901, 1, 1).toordinal() < seconds / _DAY < datetime.date(9000, 1, 1).toordinal():
        return None
    moment = datetime.datetime.min + datetime.timedelta(seconds=round(seconds - _DAY, 4))
    if timezone:
        return moment.replace(tzinfo=datetime.UTC).astimezone(zoneinfo.ZoneInfo(timezone))
    return moment.replace(tzinfo=datetime.UTC) if zoned else moment


def _by_format(cells: Sequence[str], lines: Sequence[int], time_format: str) -> tuple[Array, Array, bool]:
    moments = []
    for cell, line in zip(cells, lines):
        try:
            moments.append(datetime.datetime.strptime(cell, time_format))
        except (ValueError, re.error):
            raise InputError(f"Line {line}: {cell[:60]!r} does not fit --time-format {time_format!r}.") from None
    dated = bool(re.search("%[dj]", time_format))
    whole = [
        dated * m.toordinal() * _DAY
        + m.hour * 3600
        + m.minute * 60
        + m.second
        - (m.utcoffset() or datetime.timedelta()).total_seconds()
        for m in moments
    ]
    return np.array(whole), np.array([moment.microsecond / 1e6 for moment in moments]), "%z" in time_format


def _by_pattern(cells: Sequence[str], lines: Sequence[int]) -> tuple[Array, Array, bool, bool]:
    matches = []
    for cell, line in zip(cells, lines):
        match = MOMENT.fullmatch(" ".join(cell.split())) if len(cell) < 80 else None
        alike = match and all(
            bool(match[part]) == bool(other[part]) for other in matches[:1] for part in ("date", "zone")
        )
        if not match or not alike or not _is_clock(match):
            raise InputError(
                f"Line {line}: cannot read {cell[:60]!r} as a time like the others. Correct it, or give --time-format."
            )
        matches.append(match)
    dated = bool(matches[0]["date"])
    if not dated and not any(match["second"] or match["fraction"] or match["half"] for match in matches):
        raise InputError(f"The time {cells[0]!r} may be hours or minutes first. Give --time-format '%H:%M' or '%M:%S'.")
    whole = np.array([_clock_seconds(match, dated) for match in matches], dtype=float)
    if dated:
        whole += _DAY * _days([match["date"] for match in matches])
    fractions = np.array([float(f"0.{match['fraction'] or 0}") for match in matches])
    return whole, fractions, bool(matches[0]["zone"]), dated


def _is_clock(match: re.Match[str]) -> bool:
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    return minute < 60 and second <= 60 and hour <= (12 if match["half"] else 24 if match["date"] else 9999)


def _clock_seconds(match: re.Match[str], dated: bool) -> int:
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if match["fraction"] and not match["second"] and not dated:
        return 60 * hour + minute  # a stopwatch's minutes and seconds
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"][0] in "pP")
    if (zone := (match["zone"] or "Z").replace(":", ""))[0] in "+-":
        hour, minute = hour - int(zone[:3]), minute - int(zone[0] + (zone[3:] or "0"))
    return 3600 * hour + 60 * minute + second


def _days(dates: list[str]) -> Array:
    """Number the days. Day-first and month-first must agree on the elapsed time, or only one be possible."""
    readings, impossible = [], ""
    for day_first in (True, False):
        numbers = {}
        try:
            for impossible in dict.fromkeys(dates):
                numbers[impossible] = _date(impossible, day_first).toordinal()
        except ValueError:
            continue
        readings.append(np.array([numbers[date] for date in dates]))
    if not readings:
        raise InputError(f"The date {impossible!r} does not exist, or is not written like the others. Correct it.")
    if np.ptp(readings[0] - readings[-1]):
        raise InputError(
            f"Dates such as {dates[0]!r} may have the day or the month first. "
            "Say which with --time-format, such as '%d/%m/%Y %H:%M:%S'."
        )
    return readings[0]


def _date(text: str, day_first: bool) -> datetime.date:
    if text.isdigit():
        return datetime.date.fromisoformat(text)
    numbers = re.findall("[0-9]+", text)
    if name := re.search("[a-z]{3}", text.lower()):
        day, month, year = numbers[0], _MONTHS.index(name[0]) + 1, numbers[1]
    elif len(numbers[0]) == 4:
        year, month, day = numbers
    else:
        day, month, year = numbers if day_first or "." in text else (numbers[1], numbers[0], numbers[2])
    return datetime.date(int(year) + (len(year) < 3) * (2000 if int(year) < 69 else 1900), int(month), int(day))


def _from_local(seconds: Array, lines: Sequence[int], timezone: str | None) -> Array:
    """Undo daylight saving, if the zone is known. Without one, refuse a night whose hour comes twice."""
    falls = np.diff(seconds, prepend=seconds[0])
    if timezone is None:
        sunday_night = (seconds // _DAY % 7 == 0) & (seconds % _DAY >= 3600) & (seconds % _DAY <= 3 * 3600)
        if (falls < 0).sum() == 1 and (put_back := (falls < 0) & (falls >= -3600) & sunday_night).any():
            raise InputError(
                f"Line {lines[put_back.argmax()]}: the clock goes back on a Sunday night, as when daylight saving "
                "ends. Give --timezone, such as Europe/Paris, or UTC if the rows are merely out of order."
            )
        return seconds
    try:
        zone = zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, OSError):
        raise InputError(f"There is no time zone {timezone!r}. Give a name such as Europe/Paris.") from None
    universal = [-np.inf]
    for local in seconds:
        moment = datetime.datetime(1, 1, 1, tzinfo=zone) + datetime.timedelta(
            seconds=min(max(local - _DAY, _DAY), 3e11)
        )
        early, late = (
            local - (moment.replace(fold=fold).utcoffset() or datetime.timedelta()).total_seconds() for fold in (0, 1)
        )
        universal.append(early if early > universal[-1] else late)
    return np.array(universal[1:])
