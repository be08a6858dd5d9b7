"""What the optimiser's kernel is given, and what it keeps in memory for each period."""

from __future__ import annotations

from typing import Literal

from ...engine.compiler import Program, Record, Value, entry
from ...engine.compiler.formula import Symbolic, ca, column, split
from ...engine.compiler.matrices import Matrix, padded, read
from ...engine.compiler.statements import Index
from ..limits import InputLimits
from .schedule import Period, Span
from .stages import Stages


class Settings(InputLimits):
    """The inputs' limits, and the other numbers of a problem."""

    reach: Value = entry("chosen")  # a useful size
    scales: Value = entry("constraints")  # the same
    prices: Value = entry("constraints")  # a typical multiplier
    unseen: Value = entry("constraints")  # the sd of a filter's error
    caution: Value = entry()  # constraints are tightened by so many standard deviations


class Effort(Record):
    """How hard one solve tries. All are numbers."""

    iterations: Value
    rounds: Value  # of updates of the multipliers
    tolerance: Value  # the share of the cost that is not worth another iteration
    damping: Value  # the first weight on the size of a step
    blur: Value  # the first width of a constraint's edge, as a share of its scale
    learning: Value = 0  # the rounds in which the spreads follow the gains; below zero, they do not even grow later
    hurried: Value = 0  # end once no constraint is broken, and leave the multipliers to later calls
    receding: Value = 0  # the state will be known again after the first period
    export: Value = 0  # write each period's quadratic model


EFFORT_SIZE = len(Effort.__annotations__)


class PlanRow(Record):
    """A period of a plan, as a kernel reads and writes it. The input is ``u + gains @ (state - z)``."""

    time: Value = entry()
    z: Value = entry("z")
    u: Value = entry("chosen")
    margins: Value = entry("constraints")
    multipliers: Value = entry("constraints")
    spreads: Value = entry("constraints")  # each constraint's sd in the closed loop
    gains: Value = entry("chosen", "z")


class SolveOutcome(Record):
    """How a solve ended. Plans are compared by their rank, and then by their cost."""

    cost: Value = entry()  # without the penalties; NaN if the plan is not finite
    converged: Value = entry()
    breach: Value = entry()  # the largest constraint, as a share of its scale
    iterations: Value = entry()
    rank: Value = entry()  # zero if it keeps the constraints, more the further it breaks them, infinite if it is lost


class Workspace:
    """Reads the shared arrays, and lays out the memory."""

    def __init__(self, program: Program, stages: Stages) -> None:
        self.program = program
        self.stages = stages
        self.settings = Settings.layout(stages.dimensions).read(program, "settings", shared=True)
        self.effort = Effort(*ca.vertsplit(program.shared("effort", EFFORT_SIZE)))
        self.span = Span.layout().read(program, "span", shared=True)
        self.known = program.shared("known", stages.parts.shift)
        self.periods = program.index(self.span.periods, "periods")
        self._params = program.shared("params", stages.dimensions["params"])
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
        self._offsets = {}
        self.stride = 0
        for name, (rows, columns) in self._shapes.items():
            self._offsets[name] = self.stride
            self.stride += rows * padded(program, columns)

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

    def period(self, array: Literal["periods", "periods_back"]) -> Period:
        """Return the next period."""
        return Period.layout(self.stages.dimensions).read(self.program, array, shared=True)

    def params(self, elapsed: Symbolic) -> Symbolic:
        """Return the task's p, with costs discounted to a time in the plan."""
        return column(self._params, self.span.origin + elapsed)

    def limits(self, z: Symbolic, period: Period) -> tuple[Symbolic, Symbolic]:
        """Return the least and the greatest input of a period."""
        if not self.stages.remembers:
            return self.settings.lower, self.settings.upper
        return self.settings.range_after(self.stages.state(z).held, period.follows)
