"""Times that are one number: a count of some unit since 1970, or since any start."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator

import numpy as np

from ....engine.checks import Array
from ..digits import GLANCE, WHOLE, too_coarse
from ..names import unit_of
from ..table import Column
from .calendar import Times
from .moments import EPOCH

# The seconds from 1970 to 1973, 2000 and 2100. No counter runs for three years, so from the first on a count is a date.
_YEARS, _RECENT, _FAR = 1e8, 9.46e8, 4.1e9
_STAMP_UNITS = {1e-3: "ms", 1e-6: "us", 1e-9: "ns"}
# A sensor that counts nanoseconds since it was switched on has gaps of this size.
_SENSOR_GAPS = 2e6, 1e9
_FEW_DIGITS = re.compile(r"[0-9](?:[.,][0-9]{0,5})?[eE]\+[0-9]+")


def stamp_unit(values: Array, stated: float | None) -> float | None:
    """Return the seconds in the unit of which these are counts since 1970, if it is a fraction of a second.

    Where no unit is `stated`, the size tells it: the dates must end between 2000 and 2100.
    """
    first, last = values.min(), values.max()
    for unit in _STAMP_UNITS:
        likely = unit == stated or (stated is None and last * unit > _RECENT)
        if likely and first * unit > _YEARS and last * unit < _FAR:
            return unit
    return None


def counted_times(column: Column, given: float | None) -> Times:
    """Return the times in a column of numbers, for which the user may have `given` the seconds in a unit.

    They keep their origin, unless they are found to be dates or a double cannot hold them so.
    """
    values = column.values
    stamps = stamp_unit(values, given or unit_of(column))
    unit = stamps or given or 1
    as_dates = stamps and (not given or given == 1e-9)
    if not (as_dates or (_is_exact(column) and too_coarse(_in_seconds(values, unit)))):
        return Times(_in_seconds(values, unit))
    counts = values - values.min()
    if column.remainders is not None:
        counts += column.remainders
        counts -= counts.min()
    start = values.min() * unit
    dated = (stamps or unit == 1) and _YEARS < start < _FAR
    epoch = EPOCH.replace(tzinfo=datetime.UTC) + datetime.timedelta(seconds=start) if dated else None
    return Times(_in_seconds(counts, unit), epoch)


def count_doubts(column: Column, given: float | None) -> Iterator[str]:
    """Yield what may be wrong with `counted_times`."""
    values, name = column.values, column.name
    stated = given or unit_of(column)
    stamps = stamp_unit(values, stated)
    shortened = stamps and column.sample and all(map(_FEW_DIGITS.fullmatch, column.sample))
    if (too_coarse(values) and not _is_exact(column)) or (shortened and not np.diff(values).all()):
        yield (
            f"the times in {name!r} were rounded when they were saved, which blurs their gaps. "
            "Save them as integers with all their digits, or count them from the first."
        )
    if stated:
        return
    if not stamps and np.abs(values).max() >= _YEARS / max(_STAMP_UNITS):
        yield (
            f"the times in {name!r} are as large as {np.abs(values).max():.3g}, and no dates of this century. "
            "Give their unit with --time-unit, where s keeps them as they are."
        )
    elif stamps and stamps > 1e-9 and _may_be_uptime(values, stamps):
        unit = _STAMP_UNITS[stamps]
        yield (
            f"the times in {name!r} were read as {unit} since 1970, but may be ns since a device was switched on. "
            f"Say which with --time-unit {unit} or --time-unit ns."
        )


def _may_be_uptime(values: Array, unit: float) -> bool:
    """A logger that is so slow mostly keeps to whole seconds."""
    gaps = np.diff(np.unique(values[:GLANCE]))
    return bool(gaps.size and _SENSOR_GAPS[0] <= np.median(gaps) <= _SENSOR_GAPS[1] and (gaps % round(1 / unit)).any())


def _is_exact(column: Column) -> bool:
    """Tell whether a column still has every digit of its numbers."""
    first = column.values[:GLANCE]
    return column.remainders is not None or bool(np.abs(first).max() <= WHOLE and not (first % 1).any())


def _in_seconds(counts: Array, unit: float) -> Array:
    if unit == 1:
        return counts
    # Dividing by a whole number keeps 300 ms at exactly 0.3 s.
    return counts * unit if unit > 1 else counts / round(1 / unit)
