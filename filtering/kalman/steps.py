"""What every rule for a step of a belief offers, and step doubling for the rules that have no error of their own."""

from __future__ import annotations

import abc
from typing import ClassVar, NamedTuple

from ...engine.compiler import Program
from ...engine.compiler.formula import Symbolic, ca
from ...engine.compiler.matrices import Matrix, elementwise, row_sums
from ...engine.floats import SMALL
from ...sde.advance import Pace, whole_and_halves
from ...sde.dynamics import Dynamics
from ...sde.schemes.scheme import Point
from .columns import Moving
from .linearisation import Linearisation


class StepError(NamedTuple):
    """A step's errors, as rows with an entry for each state."""

    squares: Matrix  # of the centre and the columns
    variances: Matrix


class BeliefRule(abc.ABC):
    """Appends to a program the statements of one step."""

    pace: ClassVar[Pace]
    # For a state that is known better than it moves, this share of its movement stands in for its sd.
    movement_share: ClassVar[float]
    # The errors of a gap's steps add up, so each gets its share of the tolerance. It is no less than this.
    least_share: ClassVar[float]
    # The drift about the end of the last attempt, if the rule has it at hand.
    line: Linearisation | None = None

    def __init__(self, program: Program, dynamics: Dynamics, adaptive: bool) -> None:
        self.program, self.dynamics, self.adaptive = program, dynamics, adaptive

    @abc.abstractmethod
    def attempt(self, start: Moving, end: Moving, point: Point, h: Symbolic) -> StepError | None:
        """Put the belief after a step into `end`, and return the error if steps are adaptive."""


class DoubledRule(BeliefRule):
    """A rule whose error is the difference between a whole step and two halves."""

    pace = Pace(power=3, aim=0.85**3, overrun=0.001, even=False)
    movement_share = 0.1
    least_share = 1.0
    # The share of that difference by which the mean of the halves is still wrong, if that is known.
    extrapolation: ClassVar[float] = 0.0

    @abc.abstractmethod
    def advance(self, moving: Moving, point: Point, h: Symbolic) -> None:
        """Take the belief through one step."""

    def attempt(self, start: Moving, end: Moving, point: Point, h: Symbolic) -> StepError | None:
        program, states = self.program, self.dynamics.states
        if not self.adaptive:
            end.copy(start)
            self.advance(end, point, h)
            return None
        whole_mean = program.variable(ca.SX.zeros(states))
        whole_cov, cov = (Matrix.empty(program, states, states) for _ in range(2))
        with whole_and_halves(program, h) as stage:
            with program.when(1 - stage.is_second):
                end.copy(start)
            self.advance(end, point.after(stage.elapsed, point.x), stage.length)
            cov.clear()
            for part in end.parts():
                cov.copy(cov + part @ part.T)
            with program.when(stage.is_whole):
                program.set((whole_mean, end.belief.own_mean()))
                whole_cov.copy(cov)
        mean = end.belief.own_mean()
        end.belief.mean.put((mean + self.extrapolation * (mean - whole_mean)).T)
        sd = elementwise(lambda variance: ca.sqrt(variance) + SMALL, end.variances())
        missed = row_sums(lambda a, b, unit: ca.fabs(a - b) / unit, cov, whole_cov, sd.repeated(states, states))
        return StepError(Matrix.of(program, ((mean - whole_mean) ** 2).T), elementwise(lambda a, b: a * b, missed, sd))
