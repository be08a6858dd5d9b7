"""The step of a belief by the mean and covariance of a Taylor-Ito step."""

from __future__ import annotations

from ...engine.compiler import Program
from ...engine.compiler.formula import Formula, Symbolic, ca, column, symbols
from ...sde.dynamics import Dynamics
from ...sde.schemes.scheme import Point
from ...sde.schemes.taylor import TaylorScheme
from .columns import Columns, Moving, Points
from .steps import DoubledRule


class TaylorMoments(DoubledRule):
    """Carries the belief through the step's mean, and adds the step's covariance, averaged over the belief."""

    def __init__(self, program: Program, dynamics: Dynamics, points: Points, adaptive: bool, order: float) -> None:
        super().__init__(program, dynamics, adaptive)
        self._scheme = TaylorScheme(dynamics, order, "law")
        self._columns = Columns(program, dynamics, points, dynamics.states, dynamics.singular)

    def advance(self, moving: Moving, point: Point, h: Symbolic) -> None:
        columns, (x,) = self._columns, symbols(self.dynamics.states)
        others = column(*ca.symvar(column(point.t, point.u, point.slope, point.p, h)))
        moments = self._scheme.mean_and_loadings(point.replace(x=x), h)
        mean, loadings = (Formula.of([x, others], part, matrix=True) for part in moments)
        start, change = columns.empty(), columns.empty()
        columns.lay_out(moving, start)
        columns.move(lambda at: mean.symbolic(at, others) - at, start, change, 1)
        (noise, _), end = columns.noise(lambda at: loadings.symbolic(at, others), start), start + change
        columns.block(end, 2).put(noise)
        columns.gather(end, moving)
