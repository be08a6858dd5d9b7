"""A controller's step program: from its state, a time and the plant's state, to its next state and its findings.

It is one routine over any number of closed loops, which are its paths. A call runs it on one path, a simulated closed
loop on many, and the exported C is its translation. A field with values for each path lies as (value, path).
"""

from __future__ import annotations

import math
from typing import Literal

from ..engine import checks
from ..engine.caching import built_once
from ..engine.compiler import CompiledRoutine, Field, Job, Record, Routine, Status, Value, entry
from ..engine.compiler.formula import Symbolic, ca, column, finite
from ..engine.compiler.statements import Index
from .clock import PeriodClock
from .findings import CallDoubt
from .forecast import Forecast, ForecastRows, uncovered
from .limits import InputLimits

Use = Literal["call", "batch", "export"]


class ControlState(Record):
    """What the steps so far have left. The last input and its time are NaN until there is one."""

    held: Value = entry("chosen", "paths")
    called_at: Value = entry(kind="instant")
    memory: Value = entry("memory")  # the controller's own, such as an integral or a plan
    flags: Value = entry("paths")  # of `CallDoubt`


class ControlStep:
    """What every step program does around its own choice: check the call, keep to the limits, and keep the state.

    The choice is to fill the fields `wanted` and `next_memory`, and perhaps `doubts`, before `finish`.
    """

    def __init__(self, states: int, inputs: int) -> None:
        self.routine = routine = Routine()
        self.count = routine.limit("paths")
        self.paths = routine.index(self.count, "paths")
        self.now = routine.field("now", "given", precise=True)
        self.t = routine.instant(self.now.get())
        self.x = routine.field("x", "given", states, "paths")
        self.clock = PeriodClock.layout().split(
            routine.field("clock", "table", PeriodClock.layout().size, precise=True).get()
        )
        self.state = ControlState.layout({"chosen": inputs}).fields(routine, "kept")
        self.called_at = routine.instant(self.state.called_at.get())
        self.follows = routine.variable(finite(self.of_path(self.state.held, Index())))
        self.wanted = routine.field("wanted", "scratch", inputs, "paths")
        self.next_memory = routine.field("next memory", "scratch", 1, "memory")
        self.doubts = routine.field("doubts", "scratch", 1, "paths")
        # One loop's failure refuses a call. In a batch it only gives that path an input of NaN.
        self._in_batch = routine.field("in batch", "table").get()
        routine.require(finite(self.t), Status.BAD_TIME)
        routine.require(ca.logic_or(self._in_batch, finite(self.x.get())), Status.BAD_VALUE)

    def of_path(self, field: Field, path: Index) -> Symbolic:
        """Return one path's values."""
        return self.routine.load(*places_of(field, path, self.paths))

    def set_path(self, field: Field, path: Index, values: Symbolic) -> None:
        """Set one path's values."""
        self.routine.store(places_of(field, path, self.paths), values)

    def seen(self, with_held: bool) -> Field:
        """Return the plant's state, followed if wished by the last input, or by zeros if there was none."""
        if not with_held:
            return self.x
        seen = self.routine.field("state and input", "scratch", self.x.size + self.wanted.size, "paths")
        with self.routine.count(self.paths) as path:
            held = ca.if_else(self.follows, self.of_path(self.state.held, path), 0)
            self.set_path(seen, path, column(self.of_path(self.x, path), held))
        return seen

    def period_of_design(self) -> Index:
        """Return the period of the call, which must be within the design. The limit "periods" counts those."""
        self.routine.require(self.clock.covers(self.t), Status.BAD_TIME)
        return self.routine.index(self.clock.period_at(self.t), "periods")

    def finish(self, known: int = 0) -> CompiledRoutine:
        """Hold the wanted input within its limits, and keep the memory. A planner has so many `known` inputs."""
        routine, state = self.routine, self.state
        routine.require(ca.logic_or(self._in_batch, finite(self.wanted.get())), Status.NOT_FINITE)
        layout = InputLimits.layout({"chosen": self.wanted.size})
        limits = layout.split(routine.field("limits", "table", layout.size).get())
        since = self.t - self.called_at
        found = {CallDoubt.TOO_SOON: (since >= 0) * (since < self.clock.period / 2) * ca.sum1(limits.slew < math.inf)}
        if known:
            found[CallDoubt.NO_FORECAST] = uncovered(ForecastRows.of(routine, known).covered.get(), self.t, self.t)
        flags = routine.variable(CallDoubt.flags(found))
        with routine.count(self.paths) as path:
            wanted = self.of_path(self.wanted, path)
            u = limits.applied(wanted, self.of_path(state.held, path), self.follows)
            self.set_path(state.held, path, ca.if_else(finite(u), u, math.nan))
            state.flags[path].put(flags + self.doubts[path].get())
        state.memory.copy(self.next_memory, routine.index(routine.limit("memory"), "memory"))
        state.called_at.put(self.t)
        return routine.finished()


def places_of(field: Field, path: Index, paths: Index | int) -> list[Index]:
    """Return where one of so many paths has its values in a field."""
    return [field.first + path + paths * item for item in range(field.size)]


@built_once
def step_after_python(states: int, inputs: int, known: int) -> CompiledRoutine:
    """Return the step of a controller that has made its choice in Python."""
    return ControlStep(states, inputs).finish(known)


def with_more_room(job: Job) -> Job:
    """Return a job whose plans may be cut into more segments, by the rows of a forecast or by switches in time."""
    segments = 4 * job.limits["segments"]
    checks.memory("The plan's steps", 100 * segments, "Write the mean of a signal that switches fast in its place.")
    return Job(job.routine, job.values, {**job.limits, "segments": segments})


class BoundStep:
    """A step program that works in place on the `state` of some closed loops. It serves one thread at a time."""

    def __init__(self, job: Job, state: ControlState, threads: int) -> None:
        self.state = state
        self.threads = threads
        self.bind(job)

    def bind(self, job: Job) -> None:
        """Give the program its arrays."""
        self.job = job
        self.binding = job.bound()
        self.now = self.binding.arrays["now"]
        self.x = self.binding.arrays["x"].reshape(-1, self.state.flags.size)
        self.wanted = self.binding.arrays["wanted"].reshape(self.state.held.shape)
        self.forecast: Forecast | None = None  # the one that the arrays hold
        for name, values in self.state.named().items():
            self.binding.point(name, values)

    def foresee(self, forecast: Forecast) -> None:
        """Let the program read a forecast."""
        for name, values in forecast.rows().named().items():
            self.binding.point(name, values)
        self.forecast = forecast
