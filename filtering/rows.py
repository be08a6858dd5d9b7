"""What goes into a filter and what comes out, row by row."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..engine import checks
from ..engine.checks import Array
from ..engine.compiler import Record, Value, entry
from ..engine.compiler.formula import Symbolic, ca
from ..engine.errors import InputError
from ..sde import Model
from ..sde.dynamics import Dynamics
from ..sde.holds import advanced, slopes_between
from ..sde.schemes.scheme import Point
from ..sde.timeline import Timeline, input_timeline, input_values, log_column, log_signal, log_times
from .findings import Doubt
from .sensors import SensorBank
from .state import History


class Samples(Record):
    """Rows as a log or an update gives them. NaN is a blank reading, or an input that stays as it is."""

    now: Value = entry(kind="instant")
    readings: Value = entry("sensors")
    new_inputs: Value = entry("inputs")


class LogRows(Record):
    """Rows of a log, each with the stretch of time that leads up to it. A blank reading is NaN.

    From `starts` to `times` the inputs begin at `held` and move by their `slopes`. The sensors then see `inputs`.
    `restarts` tells which of the states that hold integrals begin that stretch at zero.
    """

    prefix = "row "

    starts: Value = entry(kind="instant")
    times: Value = entry(kind="instant")
    held: Value = entry("inputs")
    slopes: Value = entry("slopes")
    inputs: Value = entry("inputs")
    readings: Value = entry("sensors")
    restarts: Value = entry("integrals")

    def part(self, index: Any) -> LogRows:
        """Return one row or a slice of them."""
        return self.map(lambda values: values[index])

    def ports(self) -> dict[str, Array]:
        """Return the arrays from which a kernel reads rows. Their signals may have a last axis of filters."""
        return self.map(lambda values: values if values.ndim == 3 else values.reshape(len(values), -1, 1)).named()

    def start(self, dynamics: Dynamics, p: Symbolic) -> Point:
        """Return the point, without a state, at which a program's row begins."""
        return Point(self.starts, None, self.held, dynamics.ramp(self.slopes), p)


def is_number(values: Symbolic) -> Symbolic:
    """Tell which values are not NaN."""
    return ca.logic_or(values < math.inf, values > -math.inf)


def spline_slopes(before: History, rows: LogRows, degrees: Sequence[int]) -> Array:
    """Return the slopes of rows that follow on from a history, on the spline through all of their inputs."""
    if not before.begun:
        # The first row's inputs act before it, but that flat stretch must not bend the spline.
        return np.pad(slopes_between(rows.times, rows.inputs, degrees), ((1, 0), (0, 0)))
    knots = np.concatenate([before.last_samples[:, 0], rows.starts[:1], rows.times])
    values = np.vstack([before.last_samples[:, 1:], rows.held[:1], rows.inputs])
    return slopes_between(knots, values, degrees)[len(before.last_samples) :]


def log_samples(model: Model, bank: SensorBank, log: Any) -> Samples:
    """Return a log's times, readings and inputs."""
    times = log_times(log)
    readings = np.column_stack([log_column(log, column, "sensor") for column in bank.columns])
    inputs = np.zeros((len(times), len(model.inputs)))
    for index, (name, degree) in enumerate(zip(model.inputs, model.dynamics.degrees)):
        first = 0
        if not model.dynamics.driving[index]:
            # An input that only sensors read, such as their accuracy, is not needed before they do.
            needed = ~np.isnan(readings[:, bank.inputs_read[:, index]]).all(axis=1)
            first = int(needed.argmax()) if needed.any() else None
        inputs[:, index] = log_signal(log, times, name, model.columns[name], degree, first)
    return Samples(times, readings, inputs)


def by_name(what: str, given: Any, names: Sequence[str]) -> Array:
    """Return one value for each name, from a sequence or a mapping, with NaN for those left out."""
    given = {} if given is None else given
    if hasattr(given, "keys"):
        known = {checks.choice(f"A name in {what}", name, names): value for name, value in given.items()}
        given = [known.get(name, np.nan) for name in names]
    values = np.atleast_1d(checks.array(what, given, blanks=True))
    if values.shape != (len(names),):
        raise InputError(f"{what} has shape {values.shape}, but needs one value for each of {list(names)}.")
    return values


def forecast_inputs(model: Model, before: History, times: Array, inputs: Any) -> tuple[Array, Array]:
    """Return the times and inputs of rows that lead from now through the times."""
    wanted = np.append(np.fmin(before.time, times[0]), times)
    if hasattr(inputs, "columns"):
        line = input_timeline(model, wanted, inputs)
    else:
        last = before.inputs
        if inputs is None or isinstance(inputs, Mapping):
            inputs = dict(zip(model.inputs, last)) | dict(inputs or {})
        values = input_values(model, times, inputs)
        # A constant acts from now. Values along the times act from the first of them.
        if isinstance(inputs, Mapping):
            constant = [np.ndim(inputs[name]) == 0 for name in model.inputs]
        else:
            constant = np.size(inputs) == len(model.inputs)
        first = np.where(constant, values[0], last)
        line = Timeline.through(wanted, wanted, np.vstack([first, values]), model.dynamics.degrees)
    if not line.span:
        return line.edges, np.zeros((1, len(model.inputs)))
    # Two rows to a stretch give its inputs at both ends, whether they jump or ramp.
    ends, _ = advanced(line.inputs, line.slopes, np.diff(line.edges)[:, None])
    return np.repeat(line.edges, 2)[1:-1], np.stack([line.inputs, ends], axis=1).reshape(2 * len(ends), -1)


class Track(Record):
    """A filter's output for each row. NaN stands for a blank reading, or a figure that the filter has not."""

    prefix = "track "

    mean: Value = entry("states")
    cov: Value = entry("states", "states")
    log_likelihoods: Value = entry()
    innovations: Value = entry("sensors")
    spreads: Value = entry("sensors")  # the sd of each reading's prediction
    scores: Value = entry("sensors")  # the standard normal number at each reading's quantile of its prediction
    used: Value = entry("sensors")
    ess: Value = entry()
    bends: Value = entry()  # of a filter with one Gaussian
    flags: Value = entry()  # of each `Doubt`. A step raises its own, and those of the sensors are added
    sensor_flags: Value = entry("sensors")

    @property
    def rejected(self) -> Array:
        """Which readings were skipped."""
        return Doubt.SKIPPED.among(self.sensor_flags)

    def part(self, index: Any) -> Track:
        """Return some of the rows."""
        return self.map(lambda values: values[index])

    def of_first(self, states: int) -> Track:
        """Return the track of so many first states."""
        return self.replace(mean=self.mean[:, :states], cov=self.cov[:, :states, :states])
