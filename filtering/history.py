"""What the meaning of a row owes to earlier rows: stale repeats, the spans of integrals, and splines.

A filter keeps an entry for each of these in its memory, if its model needs one.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..engine.checks import Array
from ..engine.floats import HUGE
from ..sde import Model
from ..sde.holds import CUBIC
from .readings import latest, require_counts, without_empty_integrals
from .rows import LogRows
from .sensors import SensorBank


def first_history(model: Model, bank: SensorBank) -> dict[str, Array]:
    """Return the entries before any row."""
    history, sensors = {}, len(bank.names)
    if CUBIC in model.dynamics.degrees:
        history["last_samples"] = np.zeros((CUBIC, 1 + len(model.inputs)))
    if any(bank.skips_repeats):
        history["last_readings"] = np.full(sensors, -HUGE)
    if bank.owners:
        history |= {"began": np.zeros(1), "read_at": np.zeros(sensors)}
    return history


def continued(
    model: Model, bank: SensorBank, memory: dict[str, Any], times: Array, inputs: Array, readings: Array
) -> LogRows:
    """Return the rows that follow on from a memory, and bring its history up to date."""
    fresh = memory["inputs"] is None
    earlier = None if fresh else memory.get("last_samples")
    if any(bank.counts):
        require_counts(bank, times, readings)
    if "last_readings" in memory:
        before = latest(memory["last_readings"], readings)
        readings, memory["last_readings"] = (
            np.where((readings == before[:-1]) & bank.skips_repeats, np.nan, readings),
            before[-1],
        )
    rows = LogRows.after(model, memory["time"], memory["inputs"], times, inputs, readings, earlier)
    if "last_samples" in memory:
        memory["last_samples"] = _last_samples(earlier, np.column_stack([times, inputs]))
    if not bank.owners:
        return rows
    if fresh:
        memory.update(began=rows.starts[:1].copy(), read_at=np.full(len(bank.names), rows.starts[0]))
    since = latest(memory["read_at"], np.where(np.isnan(readings), np.nan, times[:, None]))
    since, memory["read_at"] = since[:-1], since[-1]
    readings = without_empty_integrals(bank, times, readings, since, memory["began"][0])
    return rows._replace(readings=readings, restarts=1.0 * (since == rows.starts[:, None])[:, bank.owners])


def _last_samples(earlier: Array | None, samples: Array) -> Array:
    """Return the last different rows of times and inputs. The first one stands in for any that are missing."""
    samples = samples if earlier is None else np.vstack([earlier, samples])
    different = samples[np.append(True, np.diff(samples, axis=0).any(axis=1))]
    return different.take(np.maximum(np.arange(len(different) - CUBIC, len(different)), 0), axis=0)
