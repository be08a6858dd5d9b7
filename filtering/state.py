"""All that a filter remembers. A routine keeps it in fields of these names, and a checkpoint holds the same."""

from __future__ import annotations

import math

import numpy as np

from ..engine.checks import Array
from ..engine.compiler import Record, Value, entry
from ..engine.floats import HUGE
from ..sde.dynamics import Dynamics
from ..sde.holds import CUBIC
from .sensors import SensorBank


def dimensions(dynamics: Dynamics, bank: SensorBank) -> dict[str, int]:
    """Return the sizes that the filters' records name. What a setup has no use for has a size of zero."""
    sizes = dynamics.dimensions
    sensors = len(bank.names)
    return sizes | {
        "sensors": sensors,
        "1 + states": 1 + sizes["states"],
        "1 + inputs": 1 + sizes["inputs"],
        "integrals": len(bank.owners),
        "knots": CUBIC if CUBIC in dynamics.degrees else 0,
        "sensors if any skip": sensors if any(bank.skips_repeats) else 0,
        "sensors if any integrate": sensors if bank.owners else 0,
        "1 if any integrate": 1 if bank.owners else 0,
    }


class History(Record):
    """What the meaning of a row owes to earlier rows."""

    time: Value = entry(kind="instant")  # NaN before the first row, if the prior has no start
    begun: Value = entry()  # whether there has been a row, and so there are inputs
    inputs: Value = entry("inputs")
    last_samples: Value = entry("knots", "1 + inputs", kind="precise")  # the last different times and inputs
    last_readings: Value = entry("sensors if any skip")
    began: Value = entry("1 if any integrate", kind="instant")
    read_at: Value = entry("sensors if any integrate", kind="instant")


class FilterState(History):
    """What every kind of filter remembers. Each adds its belief.

    In Python its arrays are never changed in place. So a failed call loses nothing, and a shallow copy is a separate
    filter.
    """

    mean: Value = entry("states")
    cov: Value = entry("states", "states")
    innovations: Value = entry("sensors")
    log_likelihood: Value = entry(kind="precise")
    strays: Value = entry("sensors")  # how many readings in a row have been far off


def first_state(dynamics: Dynamics, bank: SensorBank, time: float | None, mean: Array, cov: Array) -> FilterState:
    """Return the state at a prior."""
    layout = FilterState.layout(dimensions(dynamics, bank))
    zeros = layout.each(lambda name: np.zeros(layout.shapes[name]) if layout.shapes[name] else 0.0)
    return zeros.replace(
        time=math.nan if time is None else float(time),
        last_readings=zeros.last_readings - HUGE,
        mean=mean,
        cov=cov,
        innovations=zeros.innovations * math.nan,
    )
