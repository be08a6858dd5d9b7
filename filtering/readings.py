"""Columns that hold no readings, or only copies of them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..engine.checks import Array
from .findings import Misfit
from .sensors import SensorBank

# A column looks stale if this share of at least so many values repeat the one before.
_STALE_SHARE, _LEAST_VALUES = 0.3, 20
# Rounding also repeats a value, but then most changes are under this many of the column's finest steps.
_FINEST_STEPS = 3
# Copies of a rounded value show by their beat: this share of the runs is a multiple of the commonest length.
_REGULAR = 0.9


def silent_sensors(bank: SensorBank, readings: Array) -> Iterator[str]:
    """Yield a warning for each sensor whose column is blank throughout a log."""
    for name, column, count in zip(bank.names, bank.columns, np.sum(~np.isnan(readings), axis=0)):
        if not count:
            yield Misfit.SILENT(name=name, column=column)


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
            yield Misfit.STALE(name=name, share=1 - len(changes) / (len(values) - 1))
