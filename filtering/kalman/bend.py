"""How far the model and the sensors depart from their tangents across a Gaussian.

A bend is about the error that this leaves in the estimate, in standard deviations, once it has added up over the rows
that the filter remembers. It is taken at probes that are no filter's sigma points, and that reach into the tails.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ...engine.compiler import Program
from ...engine.compiler.formula import Symbolic, ca, column, dependence, split, symbols
from ...engine.compiler.matrices import Matrix, product, read
from ...engine.floats import SMALL
from ...sde.dynamics import Dynamics
from ...sde.schemes.scheme import Point
from ..sensors import SensorBank
from .belief import Belief
from .columns import Moving
from .correction import Expected
from .linearisation import Function, Linearisation

# The probes lie so many sd out along each column of the factor, in another order for each.
_LEVELS = np.array([-2.6, -1.7, -1.0, -0.4, 0.4, 1.0, 1.7, 2.6])
# These turn sums of squares over the probes into the variances of a line and of a parabola under the Gaussian.
_OF_A_LINE = 1 / np.sum(_LEVELS**2)
_OF_A_PARABOLA = 2 / np.sum(_LEVELS**4)
# Errors add up over at most so many rows.
_MEMORY = 100
# The Gaussian's part beyond a wall counts with this weight, since the filter allows for most of it.
_WALL_WEIGHT = 0.5
# The prediction of an angle has a bend of 1 where its sd is this share of a turn.
_SHARE_OF_TURN = 1 / 4


class BendGauge:
    """Appends measurements to a program. It serves one filter, not one in each lane."""

    def __init__(self, program: Program, dynamics: Dynamics, bank: SensorBank, held: bool) -> None:
        self._program = program
        self._dynamics = dynamics
        self._bank = bank
        orders = np.random.RandomState(0)  # whose stream is the same in every version of NumPy
        self._levels = Matrix.of(
            program, ca.SX(np.array([orders.permutation(_LEVELS) for _ in range((1 + held) * dynamics.states)]))
        )
        self._squared = program.variable(0)
        self._reads = program.variable(0)

    def begin(self, present: Symbolic) -> None:
        """Start on a row, which has these readings."""
        self._program.set((self._squared, 0), (self._reads, ca.sum1(present) > 0))

    @property
    def bend(self) -> Symbolic:
        """The row's largest bend."""
        return ca.sqrt(self._squared)

    def across_step(self, moving: Moving, point: Point, gap: Symbolic, line: Linearisation | None) -> None:
        """Measure the drift, the noise and the walls, against the rate at which each state's variance is renewed."""
        program, dynamics = self._program, self._dynamics
        t, _, u, p = point.arguments

        def drift(x: Symbolic) -> Symbolic:
            return dynamics.drift.symbolic(t, x, u, p)

        def noise(x: Symbolic) -> Symbolic:
            return ca.sum2(ca.horzcat(0 * x, dynamics.diffusion.symbolic(t, x, u, p)) ** 2)

        line = line or Linearisation(program, drift, moving.belief.own_mean(), dynamics, dynamics.drift.singular)
        if not (line.curved.any() or self._varies(noise) or dynamics.walled):
            return
        probes = self._probes(moving)
        added, linear, curved, changed = self._variances(line, noise, probes)
        variances = read(moving.variances()).T + SMALL  # a state that seems exact may only lack what the bend adds
        renewal = ca.sqrt(linear * variances) + added / 2 + variances / (_MEMORY * gap) + SMALL
        self._note(curved / renewal * variances / renewal)
        # Walls, and noise that changes across the belief, skew it. That matters once a reading meets it.
        self._note((changed / (2 * renewal) / (2 * renewal)) ** 2, self._reads)
        if walled := dynamics.walled:
            beyond = self._sums(
                probes, lambda offset: line.centre + offset - dynamics.space.project(line.centre + offset)
            )
            self._note((_WALL_WEIGHT**2 * _OF_A_LINE * beyond / variances)[walled], self._reads)

    def across_sensors(self, belief: Belief, expected: Expected, point: Point, used: Symbolic) -> None:
        """Measure the sensors across the prediction."""
        bank, line, errors = self._bank, expected.line, expected.error_variances

        def noise(x: Symbolic) -> Symbolic:
            return bank.sd(point.t, x, point.u, point.p) ** 2

        if not (line.curved.any() or self._varies(noise) or any(bank.wraps)):
            return
        _, linear, curved, changed = self._variances(line, noise, self._probes(Moving(belief, None)), bank.wraps)
        # Readings that each say little are remembered for long, so their bends add up.
        self._note(curved / (ca.fmin(errors, linear + errors / _MEMORY) + SMALL), used)
        self._note((changed / (linear + errors + SMALL) / (linear + errors + SMALL)) ** 2, used)
        per_turn = column(*(1 / (_SHARE_OF_TURN * turn) if turn else 0 for turn in bank.wraps))
        self._note((linear * per_turn**2) ** 4, used)

    def after_readings(self, belief: Belief, expected: Expected, used: Symbolic) -> None:
        """Measure the sensors where the readings have moved the mean to, which may be beyond the probes."""
        if (line := expected.line).curved.any():
            self._note(line.remainder(belief.own_mean() - line.centre) ** 2 / (expected.error_variances + SMALL), used)

    def _varies(self, function: Function) -> bool:
        (x,) = symbols(self._dynamics.states)
        return bool(dependence(column(function(x)), x).any())

    def _probes(self, moving: Moving) -> Matrix:
        """Return the probes' offsets from the centre, as columns."""
        states = self._dynamics.states
        probes = product(moving.belief.own_factor, self._levels.rows(0, states))
        if moving.held:
            return product(moving.held.columns(0, states), self._levels.rows(states, states), plus=probes)
        return probes

    def _variances(self, line: Linearisation, noise: Function, probes: Matrix, turns: ArrayLike = 0) -> list[Symbolic]:
        """Return the noise at the centre, and the variances of the tangent, of the rest, and of the noise."""
        inside = self._dynamics.space.project
        (added,) = self._program.keep(column(noise(line.centre)))
        varies = self._varies(noise)
        # Only the outputs that may bend need the tangent's variance.
        (x,) = symbols(self._dynamics.states)
        wanted = line.curved | dependence(column(noise(x)), x).any(axis=1) | np.greater(turns, 0)

        def parts(offset: Symbolic) -> Symbolic:
            change = column(noise(inside(line.centre + offset))) - added if varies else 0 * added
            return column(column(line.slope @ offset) * column(*wanted.astype(float)), line.remainder(offset), change)

        linear, curved, changed = split(self._sums(probes, parts), *[added.numel()] * 3)
        return [column(added), _OF_A_LINE * linear, _OF_A_PARABOLA * curved, _OF_A_LINE * changed]

    def _sums(self, probes: Matrix, function: Function) -> Symbolic:
        """Return the sum of a function's squares over the probes. Its zeros stay visible."""
        program = self._program
        (x,) = symbols(self._dynamics.states)
        pattern = ca.sparsify(column(function(x))).sparsity()
        total = program.variable(ca.SX.zeros(pattern.nnz()))
        with probes.spans() as start:
            program.set((total, total + column(function(probes.span(start)))[pattern.row()] ** 2))
        return column(ca.SX(pattern, program.sum_spans(total)))

    def _note(self, squares: Symbolic, where: Symbolic = 1) -> None:
        """A probe at which a function is no number counts for nothing."""
        squares = ca.sparsify(ca.if_else(where * (squares > 0), squares, 0))
        if squares.nnz():
            self._program.set((self._squared, ca.fmax(self._squared, ca.mmax(column(*squares.nonzeros())))))
