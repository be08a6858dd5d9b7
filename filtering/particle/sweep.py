"""Run the `Cycle` of a particle filter: over many rows in one call, or online."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Binding, CompiledRoutine, Job, Routine, Status
from ...engine.compiler.formula import Symbolic, column, split
from ..online.live import as_memory
from ..online.row import Call, Doubt, Row
from ..recursion import Memory
from ..rows import LogRows, Signals
from .cycle import Cycle, Outcome, Sampling


@built_once
def sweeping_routine(sampling: Sampling) -> CompiledRoutine:
    """Return the routine that takes the rows of the "log" in its "range", and notes their "outcomes"."""
    routine, dynamics = Routine(), sampling.integrator.dynamics
    rows = routine.field("range", "result", 2)
    number, end = split(routine.variable(rows.get()), 1, 1)
    with routine.loop_while(number < end):
        place, times = routine.index(number), []

        def record(name: str, size: int) -> Symbolic:
            *ends, signals = split(routine.field("log", "given", 2 + size)[place].get(), 1, 1, size)
            times.extend(ends)
            return signals

        signals = Signals.read(record, dynamics, sampling.bank)
        cycle = Cycle(routine, sampling, Row.between(routine, times[0], times[1], signals))
        cycle.keep()
        routine.field("outcomes", "result", column(*cycle.outcome).numel())[place].put(*cycle.outcome)
        routine.set((number, number + 1))
        rows.put(number, end)
    return routine.finished()


@built_once
def online_routine(sampling: Sampling) -> CompiledRoutine:
    """Return the routine of one update."""
    routine = Routine()
    call = Call(routine, sampling.integrator.dynamics, sampling.bank, sampling.exported)
    cycle = Cycle(routine, sampling, call.row)
    outcome = cycle.outcome
    doubts = {
        Doubt.COLLAPSED: outcome.ess < routine.field("collapse", "table").get(),
        # Python counts these, and reports them with the estimate.
        Doubt.INACCURATE: cycle.inaccurate * sampling.exported,
    }
    call.finish(outcome.log_likelihood, outcome.innovations, outcome.spreads, outcome.used, doubts)
    cycle.keep()
    return routine.finished()


class Host(Protocol):
    """What a sweep needs of its filter."""

    def sweeping(self, memory: Memory) -> Job:
        """Return the sweeping routine at a memory."""
        ...

    def caller(self, memory: Memory, binding: Binding, gap: float = 0, rows: int = 1) -> Callable[[], int]:
        """Return the way to call a routine that suits its work on so many rows."""
        ...

    def step_in(self, status: Status, memory: Memory, row: LogRows) -> None:
        """Do what a routine has asked for before a row, or raise the error that it has met."""
        ...


class Sweep:
    """A cloud inside the sweeping routine."""

    def __init__(self, host: Host, memory: Memory) -> None:
        self._host = host
        self._load(memory)

    def _load(self, memory: Memory) -> None:
        self._earlier, self._job = memory, self._host.sweeping(memory)
        self._binding = self._job.bound()
        self.arrays = self._binding.arrays

    def memory(self) -> Memory:
        """Return the memory after the rows so far."""
        return as_memory(self._job, self._binding, self._earlier)

    def take(self, log: Array, row: Callable[[int], LogRows], step_in: Callable[..., None] | None = None) -> Array:
        """Take the records of a `log_table`, and return those of their outcomes. `row` gives one as Python has it."""
        outcomes, done, cleared = np.empty((len(log), self._job.routine.listing.fields["outcomes"].size)), 0, 0
        gap = (log.item(-1, 1) - log.item(0, 0)) / len(log)
        while True:
            self._binding.point("log", log)
            self._binding.point("outcomes", outcomes)
            self.arrays["range"][:], self.arrays["cleared"][0] = (done, len(log)), cleared
            if not (cleared := self._host.caller(self._earlier, self._binding, gap, len(log) - done)()):
                return outcomes
            done, memory = int(self.arrays["range"][0]), self.memory()
            (step_in or self._host.step_in)(Status(cleared), memory, row(done))
            self._load(memory)


def log_table(rows: LogRows) -> Array:
    """Return rows as the records of a sweep's "log". If their signals have an axis of filters, it comes first."""
    signals = np.moveaxis(np.atleast_3d(rows.signals(~np.isnan(rows.readings), axis=1)), -1, 0)
    table = np.empty((*signals.shape[:2], 2 + signals.shape[2]))
    table[..., 0], table[..., 1], table[..., 2:] = rows.starts, rows.times, signals
    return table


def named(outcomes: Array, states: int, sensors: int) -> Outcome:
    """Name the parts of (row, value) outcomes."""
    return Outcome(*np.split(outcomes, np.cumsum(Outcome.sizes(states, sensors))[:-1], axis=1))
