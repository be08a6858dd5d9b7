"""The table of steps that simulations, filters and closed loops all follow."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.compiler import Layout, Program, Record, Value, entry
from ...engine.compiler.formula import Symbolic
from ...engine.floats import HUGE
from ..dynamics import Dynamics
from ..invariants import conserved_totals
from ..timeline import Timeline
from .integrator import Integrator
from .scheme import Point, Scheme


@dataclass(frozen=True)
class StepTable:
    """Intervals of time, each from `start` in `steps` steps of length `step`, which are cut into `pieces`.

    Steps that follow the state may be shorter. `inputs` and `slopes` have a row for each interval, and the
    other fields one value.
    """

    start: Array
    step: Array
    steps: Array
    pieces: Array
    inputs: Array
    slopes: Array

    @classmethod
    def over(cls, timeline: Timeline, longest: Array | float) -> StepTable:
        """Return equal steps, of at most the longest, in each interval of a timeline."""
        counts = timeline.counts(longest)
        start = timeline.edges[:-1]
        step = (timeline.edges[1:] - start) / counts
        return cls(start, step, counts, np.ones(len(counts)), timeline.inputs, timeline.slopes)

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, intervals: slice) -> StepTable:
        return StepTable(*(getattr(self, each.name)[intervals] for each in dataclasses.fields(self)))

    @property
    def longest(self) -> float:
        """The longest step."""
        return float(self.step.max(initial=0))

    @property
    def total_steps(self) -> int:
        """The steps of one path."""
        return int(self.steps.sum())

    @property
    def total_pieces(self) -> float:
        """The pieces of one path, which measure its work."""
        return float(self.steps.dot(self.pieces))

    @lazy
    def records(self) -> Array:
        """The array "intervals" that `read_interval` reads."""
        timing = np.array([self.start, self.step, self.steps, self.pieces], dtype=float).T
        return np.concatenate([timing, self.inputs, self.slopes], axis=1) if self.inputs.size else timing.copy()


class Interval(Record):
    """One interval of a `StepTable`, as a program sees it."""

    start: Value = entry(kind="instant")
    step: Value = entry()
    steps: Value = entry()
    pieces: Value = entry()
    inputs: Value = entry("inputs")
    slopes: Value = entry("slopes")

    @property
    def end(self) -> Symbolic:
        """The time after the last step."""
        return self.start + self.step * self.steps

    def point(self, elapsed: Symbolic, x: Symbolic, p: Symbolic) -> Point:
        """Return the point at this time after the start."""
        return Point(self.start, x, self.inputs, self.slopes, p).after(elapsed, x)


def read_interval(program: Program, dynamics: Dynamics) -> Interval:
    """Return the next record of the shared array "intervals"."""
    interval = Interval.layout(dynamics.dimensions).read(program, "intervals", shared=True)
    return interval.replace(slopes=dynamics.ramp(interval.slopes))


@contextmanager
def each_interval(program: Program, dynamics: Dynamics) -> Iterator[Interval]:
    """Loop over as many intervals as the next record of the shared array "counts" says."""
    with program.loop(program.shared("counts", 1), "segments"):
        yield read_interval(program, dynamics)


class StepSettings(Record):
    """The numbers of a `Stepping`, as the loop reads them."""

    tolerance: Value = entry()
    learning: Value = entry()
    first: Value = entry()
    budget: Value = entry()
    least: Value = entry()
    scale: Value = entry("states")
    centre: Value = entry("states")
    totals: Value = entry("states", "totals")

    @classmethod
    def of(cls, integrator: Integrator) -> Layout[StepSettings]:
        """Return the layout for an integrator."""
        return StepSettings.layout({"states": integrator.dynamics.states, "totals": integrator.totals})


@dataclass(frozen=True, eq=False)
class Stepping:
    """How a run chooses its steps. Without `adaptive` steps in the integrator, only the totals matter.

    Each step's error may be `tolerance` times a state's unit, which is its `scale` plus its distance from its
    `centre`, plus `learning` times how far it has moved so far. A path tries the step `first` first. After
    `budget` attempts it takes no step under `least`, whatever its error.
    """

    integrator: Integrator
    totals: Array
    tolerance: float = math.inf
    scale: Array | float = 1.0
    centre: Array | float = 0.0
    learning: float = 0.0
    first: float = HUGE
    budget: float = math.inf
    least: float = 0.0

    @classmethod
    def of(cls, scheme: Scheme, p: Array, adaptive: bool = False) -> Stepping:
        """Return the stepping for a scheme at these parameter values, with no limit on the error yet."""
        totals = conserved_totals(scheme.dynamics, p)
        return cls(Integrator(scheme, adaptive, len(totals)), totals)

    @lazy
    def record(self) -> Array:
        """The array "stepping" that the loop reads."""
        numbers = self.tolerance, self.learning, self.first, self.budget, self.least
        return StepSettings.of(self.integrator).pack(StepSettings(*numbers, self.scale, self.centre, self.totals.T))

    def arrays(self, p: Array, table: StepTable, counts: Array | None = None) -> dict[str, Array]:
        """Return what the loop reads. `counts` groups the intervals, and by default they are one group."""
        groups = np.array([len(table)]) if counts is None else counts[:, None]
        return {"p": p, "stepping": self.record, "intervals": table.records, "counts": groups}

    def work(self, table: StepTable) -> float:
        """Return about how many pieces a path takes through a table, which guides the use of threads."""
        return 1 + table.total_pieces + float(table.step.dot(table.steps)) / self.first
