"""What the optimiser's kernel is given, and what it keeps in memory for each period."""

from __future__ import annotations

from typing import Any, NamedTuple

from ...engine.compiler import Program
from ...engine.compiler.formula import Symbolic, ca, column, split
from ...engine.compiler.matrices import Matrix, padded, read
from ...engine.compiler.statements import Index
from .stages import Period, Stages


class Settings(NamedTuple):
    """The numbers of a problem. The first five have one value for each input, the next three for each constraint."""

    lower: Any
    upper: Any
    slew: Any
    moves: Any
    reach: Any  # a useful size
    scales: Any  # the same
    prices: Any  # a typical multiplier
    unseen: Any  # the sd of a filter's error
    caution: Any  # constraints are tightened by so many standard deviations
    params: Any

    @classmethod
    def sizes(cls, stages: Stages) -> list[int]:
        """Return the length of each."""
        return [stages.parts.u] * 5 + [stages.constraints] * 3 + [1, stages.task.dynamics.sizes[3] - 1]


class Effort(NamedTuple):
    """How hard one solve tries."""

    iterations: Any
    rounds: Any  # of updates of the multipliers
    tolerance: Any  # the share of the cost that is not worth another iteration
    damping: Any  # the first weight on the size of a step
    blur: Any  # the first width of a constraint's edge, as a share of its scale
    learning: Any = 0  # the rounds in which the spreads follow the gains; below zero, they do not even grow later
    hurried: Any = 0  # end once no constraint is broken, and leave the multipliers to later calls
    receding: Any = 0  # the state will be known again after the first period
    export: Any = 0  # write each period's quadratic model


class PlanRow(NamedTuple):
    """A period of a plan, as a kernel reads and writes it. The input is ``u + gains @ (state - z)``."""

    time: Any
    z: Any
    u: Any
    margins: Any
    multipliers: Any
    spreads: Any  # each constraint's sd in the closed loop
    gains: Any

    @classmethod
    def sizes(cls, stages: Stages) -> list[int]:
        """Return the length of each."""
        return [1, stages.size, stages.parts.u, *[stages.constraints] * 3, stages.parts.u * stages.size]


class Outcome(NamedTuple):
    """How a solve ended."""

    cost: Any  # without the penalties; NaN if the plan is not finite
    converged: Any
    breach: Any  # the largest constraint, as a share of its scale
    iterations: Any


class Workspace:
    """Reads the shared arrays, and lays out the memory."""

    def __init__(self, program: Program, stages: Stages) -> None:
        self.program, self.stages, sizes = program, stages, Settings.sizes(stages)
        numbers = program.shared("settings", sum(sizes) + len(Effort._fields))
        *settings, effort = split(numbers, *sizes, len(Effort._fields))
        self.settings, self.effort = Settings(*settings), Effort(*ca.vertsplit(effort))
        origin, periods, self.final, self.follows, self.end, self.known = split(
            program.shared("span", 5 + stages.parts.shift), 1, 1, 1, 1, 1, stages.parts.shift
        )
        self.origin, self.length, self.periods = program.instant(origin), periods, program.index(periods, "periods")
        size, inputs, constraints = stages.size, stages.parts.u, stages.constraints
        watched = size + constraints if constraints else 0
        self._shapes = {
            "path": (1, size + inputs + constraints),
            "trial": (1, size + inputs + constraints),
            "step": (1, inputs),
            "gains": (inputs, size),
            "curvatures": (1, len(stages.noise_pairs)),
            "multipliers": (1, constraints),
            "spreads": (1, constraints),
            "closed": (watched, size),  # how z and the constraints at the end depend on z, under the gains
            "noise": (watched, stages.parts.noise),  # and on the noise
        }
        self._offsets, self.stride = {}, 0
        for name, (rows, columns) in self._shapes.items():
            self._offsets[name], self.stride = self.stride, self.stride + rows * padded(program, columns)

    def matrix(self, name: str, period: Index) -> Matrix:
        """Return a period's matrix."""
        return Matrix.placed(
            self.program, self.program.spare + period * self.stride + self._offsets[name], *self._shapes[name]
        )

    def get(self, name: str, period: Index) -> Symbolic:
        """Return a period's vector."""
        return column(read(self.matrix(name, period)))

    def put(self, name: str, period: Index, *values: Symbolic, where: Symbolic | None = None) -> None:
        """Set a period's vector."""
        vector = column(*values) if where is None else ca.if_else(where, column(*values), self.get(name, period))
        self.matrix(name, period).put(column(vector).T)

    def path(self, period: Index) -> list[Symbolic]:
        """Return a period's z, its input, and the constraints at its end."""
        return split(self.get("path", period), self.stages.size, self.stages.parts.u, self.stages.constraints)

    def period(self, array: str) -> Period:
        """Return the next period of "periods" or "periods back"."""
        sizes = [1] * (len(Period._fields) - 1) + [self.stages.parts.shift]
        period = Period(*split(self.program.shared(array, sum(sizes)), *sizes))
        return period._replace(follows=ca.logic_or(period.follows, self.follows))

    def params(self, elapsed: Symbolic) -> Symbolic:
        """Return the task's p, with costs discounted to a time in the plan."""
        return column(self.settings.params, self.origin + elapsed)

    def limits(self, z: Symbolic, period: Period) -> tuple[Symbolic, Symbolic]:
        """Return the least and the greatest input of a period."""
        lower, upper, slew = self.settings[:3]
        if not self.stages.remembers:
            return lower, upper
        held = self.stages.state(z).held
        low, high = (ca.fmin(ca.fmax(held + side * slew, lower), upper) for side in (-1, 1))
        return ca.if_else(period.follows, low, lower), ca.if_else(period.follows, high, upper)
