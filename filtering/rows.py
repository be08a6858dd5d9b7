"""What goes into a filter and what comes out, row by row."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..engine import checks
from ..engine.checks import Array
from ..engine.compiler.formula import Symbolic, split
from ..engine.errors import InputError
from ..sde import Model
from ..sde.dynamics import Dynamics
from ..sde.holds import CUBIC, advanced, slopes_between
from ..sde.timeline import Timeline, input_timeline, input_values, log_column, log_signal, log_times
from .sensors import SensorBank


class LogRows(NamedTuple):
    """Rows of a log, each with the stretch of time that leads up to it.

    From `starts` to `times` the inputs begin at `held` and move by their `slopes`. The sensors then see `inputs`.
    `restarts` tells which of the states that hold integrals begin that stretch at zero.
    """

    starts: Array
    times: Array
    held: Array
    slopes: Array
    inputs: Array
    readings: Array
    restarts: Array

    @classmethod
    def after(
        cls,
        model: Model,
        time: float | None,
        held: Array | None,
        times: Array,
        inputs: Array,
        readings: Array,
        earlier: Array | None = None,
    ) -> LogRows:
        """Lead up to the rows from a time and its inputs. For what is None, the first row's stands in.

        A spline also goes through the `earlier` rows, each of which has a time and then the inputs.
        """
        if time is not None and times[0] < time:
            raise InputError(
                f"The time {times[0]:.12g} is before {time:.12g}, where the filter or its prior stands. "
                "Give rows in order of time, and no earlier than the prior's start."
            )
        edges = np.concatenate([[times[0] if time is None else time], times])
        values = np.concatenate([inputs[:1] if held is None else held[None], inputs])
        degrees = model.dynamics.degrees
        if held is None and CUBIC in degrees:
            # The first row's inputs act before it, but that flat stretch must not bend the spline.
            slopes = np.pad(slopes_between(times, inputs, degrees), ((1, 0), (0, 0)))
        elif earlier is None:
            slopes = slopes_between(edges, values, degrees)
        else:
            knots = np.append(earlier[:, 0], edges), np.vstack([earlier[:, 1:], values])
            slopes = slopes_between(*knots, degrees)[len(earlier) :]
        return cls(edges[:-1], times, values[:-1], slopes, inputs, readings, np.zeros((len(times), 0)))

    def part(self, index: Any) -> LogRows:
        """Return one row or a slice of them."""
        return LogRows(*(values[index] for values in self))

    def signals(self, used: Array, axis: int = 0) -> Array:
        """Return the records that `Signals` are read from, with the readings that are `used`."""
        parts = self.held, self.slopes, self.inputs, np.where(used, self.readings, 0), used, self.restarts
        return np.concatenate(parts, axis=axis)


class Signals(NamedTuple):
    """A row as a program sees it. A reading that is not `present` is 0."""

    held: Symbolic
    slopes: Symbolic
    inputs: Symbolic
    readings: Symbolic
    present: Symbolic
    restarts: Symbolic

    @classmethod
    def read(cls, source: Callable[[str, int], Symbolic], dynamics: Dynamics, bank: SensorBank) -> Signals:
        """Return the next record of the array "signals", from a program's `read` or `shared`."""
        inputs, sensors = dynamics.sizes[2], len(bank.names)
        sizes = inputs, dynamics.slope_size, inputs, sensors, sensors, len(bank.owners)
        held, slopes, *others = split(source("signals", sum(sizes)), *sizes)
        return cls(held, dynamics.ramp(slopes), *others)


def log_arrays(model: Model, bank: SensorBank, log: Any) -> tuple[Array, Array, Array]:
    """Return a log's times, inputs and readings."""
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
    return times, inputs, readings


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


def forecast_inputs(
    model: Model, now: float | None, held: Array | None, times: Array, inputs: Any
) -> tuple[Array, Array]:
    """Return the times and inputs of rows that lead from now through the times."""
    wanted = np.append(times[0] if now is None else min(now, times[0]), times)
    if hasattr(inputs, "columns"):
        line = input_timeline(model, wanted, inputs)
    else:
        last = np.zeros(len(model.inputs)) if held is None else held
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


@dataclass(frozen=True)
class Track:
    """A filter's output for each row. NaN stands for a blank reading, or a figure the filter has not."""

    mean: Array
    cov: Array
    log_likelihoods: Array
    innovations: Array
    spreads: Array  # the sd of each reading's prediction
    rejected: Array  # which readings were skipped
    ess: Array
    warnings: list[str] = field(default_factory=list)
    strays: Array = field(default_factory=lambda: np.zeros(0))  # how many readings in a row have been far off

    @classmethod
    def empty(cls, rows: int, states: int, sensors: int) -> Track:
        """Return a track to be filled."""
        return cls(
            np.empty((rows, states)),
            np.empty((rows, states, states)),
            np.zeros(rows),
            np.full((rows, sensors), np.nan),
            np.full((rows, sensors), np.nan),
            np.zeros((rows, sensors), dtype=bool),
            np.full(rows, np.nan),
        )

    def part(self, index: Any) -> Track:
        """Return some of the rows."""
        arrays = (self.mean, self.cov, self.log_likelihoods, self.innovations, self.spreads, self.rejected, self.ess)
        return Track(*(values[index] for values in arrays), warnings=self.warnings, strays=self.strays[index])  # type: ignore[misc]

    def of_first(self, states: int) -> Track:
        """Return the track of so many first states."""
        whole = states == self.mean.shape[1]
        return self if whole else replace(self, mean=self.mean[:, :states], cov=self.cov[:, :states, :states])
