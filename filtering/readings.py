"""Which cells of a sensor's column are readings."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..engine.checks import Array
from ..engine.errors import InputError
from .sensors import SensorBank

# A column looks stale if this share of at least so many values repeat the one before.
_STALE_SHARE, _LEAST_VALUES = 0.3, 20
# Rounding also repeats a value, but then most changes are under this many of the column's finest steps.
_FINEST_STEPS = 3
# Copies of a rounded value show by their beat: this share of the runs is a multiple of the commonest length.
_REGULAR = 0.9


def require_counts(bank: SensorBank, times: Array, readings: Array) -> None:
    """Refuse a count that is not a whole number from zero up."""
    if (wrong := ((readings < 0) | (readings % 1 > 0)) & bank.counts).any():
        row, sensor = np.argwhere(wrong)[0]
        raise InputError(
            f"Sensor {bank.names[sensor]!r} counts, but reads {readings[row, sensor]:.12g} at time {times[row]:.12g}. "
            "Give whole numbers from zero up, or use a Gaussian sensor."
        )


def latest(before: Array, values: Array) -> Array:
    """Return each column's last number before each row, and then that after the last row."""
    values = np.vstack([before, values])
    rows = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))[:, None]), axis=0)
    return np.take_along_axis(values, rows, axis=0)


def without_empty_integrals(bank: SensorBank, times: Array, readings: Array, since: Array, began: float) -> Array:
    """Blank the integrals over no time, given `since` when each row's are taken."""
    empty = (since == times[:, None]) & np.isin(range(len(bank.names)), bank.owners)
    # What a sensor gathered before the filter began is unknown, so that reading only starts the next integral.
    if (wrong := empty & (np.abs(readings) > 0) & (since > began)).any():
        row, sensor = np.argwhere(wrong)[0]
        raise InputError(
            f"Sensor {bank.names[sensor]!r} reads an integral twice at time {times[row]:.12g}, so the second one "
            "spans no time. Add the two up, or correct the time."
        )
    return np.where(empty, np.nan, readings)


def silent_sensors(bank: SensorBank, readings: Array) -> Iterator[str]:
    """Yield a warning for each sensor whose column is blank throughout a log."""
    for name, column, count in zip(bank.names, bank.columns, np.sum(~np.isnan(readings), axis=0)):
        if not count:
            yield f"Sensor {name!r} has no readings: its column {column!r} is blank throughout."


def stale_warnings(bank: SensorBank, readings: Array) -> Iterator[str]:
    """Yield a warning for each column whose values repeat as a logger's copies do, and not as rounded ones."""
    for name, skips, counts, column in zip(bank.names, bank.skips_repeats, bank.counts, readings.T):
        values = column[~np.isnan(column)]
        changes = np.flatnonzero(np.diff(values))
        if skips or counts or len(values) < _LEAST_VALUES or not 3 < len(changes) < (1 - _STALE_SHARE) * len(values):
            continue
        runs, finest = np.diff(changes), np.diff(np.unique(values)).min()
        if np.median(runs) < 2:
            continue  # a few long runs, such as those of a sensor at the end of its range
        beat = np.bincount(runs).argmax()
        regular = beat > 1 and np.mean(runs % beat == 0) >= _REGULAR
        if regular or np.median(np.abs(np.diff(values)[changes])) > _FINEST_STEPS * finest:
            yield (
                f"Sensor {name!r} looks stale: {1 - len(changes) / (len(values) - 1):.0%} of its values repeat the one "
                'before. If the logger only copies the last reading, set repeats = "skip", or each copy counts as new.'
            )
