"""What a column's name says about time."""

import re

from .table import Column

_TIME_WORDS = {"time", "timestamp", "datetime", "date", "elapsed", "epoch", "zeit", "datum", "temps", "tiempo", "tijd"}
_UNITS = {
    1e-6: "us",
    1e-3: "ms millis",
    1: "s sec secs seconds",
    60: "min minutes",
    3600: "h hour hours",
    86_400: "day days",
    31_557_600: "year",
}
_UNIT_WORDS = {word: seconds for seconds, words in _UNITS.items() for word in words.split()}
# These give a column its unit too, but do not make it more surely the time than one in a usual unit.
_RARER_UNITS = {
    1e-9: "ns nsec nsecs nanos nanosec nanosecs nanosecond nanoseconds",
    1e-6: "usec usecs micros microsec microsecond microseconds",
    1e-3: "msec msecs millisec millisecond milliseconds",
}
_ALL_UNIT_WORDS = _UNIT_WORDS | {word: seconds for seconds, words in _RARER_UNITS.items() for word in words.split()}


def bare(name: str) -> str:
    """Return a name without its unit."""
    return re.split(r"[\[(]", name)[0].strip("#% ,")


def words_of(name: str) -> list[str]:
    """Split a name such as "TimeStamp_UTC"."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+|[0-9]+", name)]


def time_rank(name: str) -> int:
    """Return how surely a header names the time, from 0 for not at all."""
    if not (words := words_of(name := bare(name))):
        return 0
    if name.lower() in ("yyyymmdd", "utc"):
        return 2
    timely = (
        words[0] in _TIME_WORDS
        or name == "t"
        or (words[0] == "t" and name[0] == "t" and len(words) == 2 and words[1] in _UNIT_WORDS)
    )
    if timely and set(words[1:]) <= {*_TIME_WORDS, *_UNIT_WORDS, "stamp", "utc"}:
        return 3
    if _TIME_WORDS & set(words):
        return 2
    # A capital T may as well be a temperature, and an hour may be the hour of the day.
    return int(name == "T" or (len(words) == 1 and len(words[0]) > 3 and words[0] in _UNIT_WORDS))


def unit_of(column: Column) -> float | None:
    """Return the seconds in the unit of time that a column's name or its row of units gives, if any."""
    if column.duration:
        return 1
    words = words_of(re.sub("[µμ]", "u", f"{column.name} {column.unit}"))
    return next((_ALL_UNIT_WORDS[word] for word in words if word in _ALL_UNIT_WORDS), None)


def subsecond_unit(name: str) -> float | None:
    """Return the seconds in a fraction of a second that is all of a name, or its last field as in "stamp.nsec"."""
    unit = _ALL_UNIT_WORDS.get(name.rpartition(".")[2].lower(), 1)
    return unit if unit < 1 else None
