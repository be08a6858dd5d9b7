"""The table of steps that simulations, filters and closed loops all follow."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.compiler import Program
from ...engine.compiler.formula import Symbolic, split
from ..dynamics import Dynamics
from .scheme import Point


@dataclass(frozen=True)
class StepTable:
    """Intervals of time, each from `start` in `steps` steps of length `step`, which are cut into `pieces`.

    `inputs` and `slopes` are (interval, input). The other fields have one value for each interval.
    """

    start: Array
    step: Array
    steps: Array
    pieces: Array
    inputs: Array
    slopes: Array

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
        return float(self.steps @ self.pieces)

    @lazy
    def records(self) -> Array:
        """The array "intervals" that `read_interval` reads."""
        return np.column_stack([self.start, self.step, self.steps, self.pieces, self.inputs, self.slopes])


class Interval(NamedTuple):
    """One interval of a `StepTable`, as a program sees it."""

    start: Symbolic
    step: Symbolic
    steps: Symbolic
    pieces: Symbolic
    inputs: Symbolic
    slopes: Symbolic

    @property
    def end(self) -> Symbolic:
        """The time after the last step."""
        return self.start + self.step * self.steps

    def point(self, index: Symbolic, x: Symbolic, p: Symbolic) -> Point:
        """Return the point at which the step of this number starts."""
        return Point(self.start, x, self.inputs, self.slopes, p).after(index * self.step, x)


def read_interval(program: Program, dynamics: Dynamics) -> Interval:
    """Return the next record of the shared array "intervals"."""
    inputs = dynamics.sizes[2]
    *fields, slopes = split(program.shared("intervals", 4 + 2 * inputs), 1, 1, 1, 1, inputs, inputs)
    return Interval(*fields, slopes=dynamics.ramp(slopes))
