"""Turn readings of dates and times of day into elapsed seconds, where one reading stands out."""

from __future__ import annotations

import datetime
import zoneinfo
from typing import NamedTuple

import numpy as np

from ....engine.checks import Array
from ....engine.errors import InputError
from ..cells import DAY
from .moments import EPOCH, Days, Stamps

# A rival reading is absurd if its longest gap is this many times as long.
_ABSURD = 20
# A log runs through midnight if the gap there is within this many of its usual ones, or within an hour.
_THROUGH_MIDNIGHT = 3
# No zone changes its offset within such a span.
_QUARTER_HOUR = 900


class Times(NamedTuple):
    """The rows' times and, if they were dates, the date of time 0."""

    seconds: Array
    epoch: datetime.datetime | None = None


def disorder(times: Array) -> int:
    """Count the rows that go against the others. A log may have its newest row first."""
    gaps = np.diff(times)
    return int(min(np.count_nonzero(gaps < 0), np.count_nonzero(gaps > 0)))


def longest_gap(times: Array) -> float:
    """Return the longest time between neighbouring rows."""
    return float(np.abs(np.diff(times)).max(initial=0))


def dated_times(readings: list[Days], clock: Stamps, lines: Array, timezone: str | None, example: str) -> Times:
    """Return the seconds from the earliest row, under the one reading of the dates that makes sense."""
    days, sure = _chosen(readings, clock.seconds, example) if readings[1:] else (readings[0], True)
    whole = days.numbers * DAY + clock.seconds
    zone = None if clock.zoned or not days.has_year else _zone(timezone)
    if days.has_year and not clock.zoned:
        whole = _from_local(whole, zone) if zone else _without_a_repeated_hour(whole, lines)
    first = np.argmin(whole + clock.fractions)
    seconds = (whole - whole[first]) + (clock.fractions - clock.fractions[first])
    if not (sure and days.has_year and abs(whole[first]) < 300 * 365 * DAY):
        return Times(seconds)
    epoch = EPOCH + datetime.timedelta(seconds=whole[first] + clock.fractions[first])
    return Times(
        seconds, epoch.replace(tzinfo=datetime.UTC).astimezone(zone or datetime.UTC) if zone or clock.zoned else epoch
    )


def _chosen(readings: list[Days], seconds: Array, example: str) -> tuple[Days, bool]:
    """Return the best reading, and whether its dates are as sure as its elapsed times."""
    if ordered := [days for days in readings if not disorder(days.numbers)]:
        readings = ordered
    gaps = [longest_gap(days.numbers * DAY + seconds) for days in readings]

    def beats(one: int, other: int) -> bool:
        stronger = runs_through_midnight(readings[one].numbers, seconds) or readings[one].usual > readings[other].usual
        return stronger and gaps[other] > _ABSURD * gaps[one] > 0

    left = [days for other, days in enumerate(readings) if not any(beats(one, other) for one in range(len(readings)))]
    if any(np.ptp(days.numbers - left[0].numbers) for days in left):
        choices = " or ".join(repr(days.order) for days in left)
        raise InputError(
            f"Dates such as {example!r} can be read in several orders, which give different times. Say which with "
            f"--time-format, such as {choices}, with the file's own marks and ' %H:%M:%S' for a time."
        )
    usual = [days for days in left if days.usual] or left
    return usual[0], all(days.numbers[0] == usual[0].numbers[0] for days in usual)


def runs_through_midnight(days: Array, seconds: Array) -> bool:
    """Tell whether the date changes, and the rows keep their pace each time that it does."""
    gaps, changes = np.abs(np.diff(days * DAY + seconds)), np.diff(days) != 0
    within = gaps[~changes & (gaps > 0)]
    usual = _THROUGH_MIDNIGHT * np.median(within) if within.size else 0
    return bool(changes.any() and gaps[changes].max() <= min(max(usual, 3600), DAY / 2))


def clock_times(clock: Stamps) -> Times:
    """Return the seconds from the earliest of some times of day, which may pass midnight forwards or backwards."""
    whole = clock.seconds
    if whole.max() <= DAY:
        gaps = np.diff(whole, prepend=whole[0])
        forwards, backwards = whole + DAY * np.cumsum(gaps <= -DAY / 2), whole - DAY * np.cumsum(gaps > DAY / 2)
        falls, rises = np.sum(np.diff(forwards) < 0), np.sum(np.diff(backwards) > 0)
        # Where both explain the order, the newest row comes first only if the other reading is absurd.
        newest_first = rises < falls or (rises == falls and np.ptp(forwards) > _ABSURD * np.ptp(backwards))
        whole = backwards if newest_first else forwards
    first = np.argmin(whole + clock.fractions)
    return Times((whole - whole[first]) + (clock.fractions - clock.fractions[first]))


def _zone(name: str | None) -> zoneinfo.ZoneInfo | None:
    try:
        return None if name is None else zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"There is no time zone {name!r}. Give a name such as Europe/Paris.") from None


def _without_a_repeated_hour(seconds: Array, lines: Array) -> Array:
    """Refuse a night whose hour comes twice."""
    (falls,) = np.nonzero(seconds[1:] < seconds[:-1])
    if len(falls) == 1 and seconds[falls[0]] - (after := seconds[falls[0] + 1]) <= 3600:
        sunday = (after // DAY + EPOCH.isoweekday()) % 7 == 0
        if sunday and 3600 <= after % DAY <= 3 * 3600:
            raise InputError(
                f"Line {lines[falls[0] + 1]}: the clock goes back on a Sunday night, as when daylight saving "
                "ends. Give --timezone, such as Europe/Paris, or UTC if the rows are merely out of order."
            )
    return seconds


def _from_local(seconds: Array, zone: zoneinfo.ZoneInfo) -> Array:
    """Undo daylight saving. Of an hour that comes twice, a row takes the second once the first would go back."""
    spans, places = np.unique(np.clip(seconds, -6e10, 2.5e11) // _QUARTER_HOUR, return_inverse=True)
    moments = [EPOCH.replace(tzinfo=zone) + datetime.timedelta(seconds=span * _QUARTER_HOUR) for span in spans]
    offsets = np.array([[zone.utcoffset(each.replace(fold=fold)) for each in moments] for fold in (0, 1)], "m8[s]")
    step = -1 if seconds[0] > seconds[-1] + 3600 else 1
    early, late = (seconds - offsets.astype(float)[:, places])[:, ::step]
    hourly = np.median(np.abs(np.diff(seconds, append=seconds[-1] + 3600))) >= 1800
    for row in np.flatnonzero(early != late):
        # A time that comes twice in a row is the next hour only in a log of hours.
        if row and (early[row] < early[row - 1] or (early[row] == early[row - 1] and hourly)):
            early[row] = late[row]
    return early[::step]
