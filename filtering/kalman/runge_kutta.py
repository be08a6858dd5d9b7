"""The explicit step of a belief: Dormand and Prince's rule of order 5, on the centre and on every column.

The step's noise is a Fourier-Legendre series. The response to its term k solves dy = (J y + B phi_k) dt from zero, and
is one more column of the factor. So the covariance is positive whatever the step, and keeps its thin directions.
"""

from __future__ import annotations

import numpy as np

from ...engine.compiler import Program
from ...engine.compiler.factors import reciprocal
from ...engine.compiler.formula import Symbolic, ca, column, split, symbols
from ...engine.compiler.matrices import Matrix, elementwise, product, read, row_sums
from ...sde.dynamics import Dynamics
from ...sde.schemes.scheme import Point
from .columns import Columns, Moving, Points, noise_width
from .steps import Rule, StepError

_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_ERROR_WEIGHTS = 71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40
_TIMES, _STAGES = _WEIGHTS.sum(axis=1), len(_WEIGHTS)
# Three terms leave out a variance of order h**7. That of the third serves as the error.
_TERMS = 3
_BASIS = np.polynomial.legendre.legvander(2 * _TIMES - 1, _TERMS - 1) * np.sqrt(2 * np.arange(_TERMS) + 1)
# Within the step, the series lacks a part of the variance. This makes up for it, where the model feels the spread.
_WIDENING = np.append(1, _TIMES[1:] / np.square(_WEIGHTS @ _BASIS).sum(axis=1)[1:])
# That is right only while nothing changes. Over a step that the rule can take, it is wrong by less than this share.
_WIDENING_ERROR = 0.02


class RungeKutta(Rule):
    """Its cost follows the entries of the Jacobian that are not zero, apart from one triangulation."""

    power, movement_share, least_share = 5, 1e-3, 1e-3

    def __init__(self, program: Program, dynamics: Dynamics, points: Points) -> None:
        super().__init__(program, dynamics, points)
        t, _, u, p = symbols(*dynamics.sizes)
        self._noises = noise_width(lambda x: dynamics.diffusion.symbolic(t, x, u, p), dynamics.states)
        columns = self._columns = Columns(program, dynamics, points, _TERMS * self._noises)
        is_last = columns.empty()
        last = columns.block(is_last, 2).rows(0).columns((_TERMS - 1) * self._noises, self._noises)
        last.put(ca.SX.ones(1, self._noises))
        self._is_last = is_last.rows(1)
        self._weights = Matrix.of(program, ca.SX(np.column_stack([np.ones(_STAGES), _WEIGHTS])))
        self._error_weights = Matrix.of(program, column(0, *_ERROR_WEIGHTS).T)
        self._stages = Matrix.of(program, ca.SX(np.column_stack([np.arange(_STAGES), _TIMES, _WIDENING, _BASIS])))

    def attempt(self, start: Moving, end: Moving, point: Point, h: Symbolic, fixed: Symbolic) -> StepError:
        program, columns, dynamics = self.program, self._columns, self.dynamics
        trial, error, from_spread = columns.empty(), columns.empty(), Matrix.empty(program, 1, dynamics.states)
        size = trial.shape[0] * columns.width
        # Each row is a whole matrix: first the start, and then the rate at each stage times h.
        history = Matrix.empty(program, 1 + _STAGES, size)
        columns.lay_out(start, history.rows(0).reshaped(*trial.shape))
        with program.count(_STAGES) as stage:
            product(self._weights.rows(stage), history, trial.reshaped(1, size), inner=stage + 1)
            number, time, widening, _ = split(read(self._stages.rows(stage)).T, 1, 1, 1, _TERMS)
            with program.when(ca.logic_or(number < _STAGES - 1, ca.logic_not(fixed))):
                t, _, u, p = point.after(time * h, point.x).arguments
                rates = history.rows(stage + 1).reshaped(*trial.shape)
                columns.move(lambda x: dynamics.drift.symbolic(t, x, u, p), trial, rates, h, widening)
                noise, extra = columns.noise(lambda x: dynamics.diffusion.symbolic(t, x, u, p), trial, widening)
                from_spread.put(ca.sparsify(extra * h).T)
                self._force(columns.block(rates, 2), noise, self._stages.rows(stage).columns(3, _TERMS), h)
        with program.when(ca.logic_not(fixed)):
            product(self._error_weights, history, error.reshaped(1, size))
            found = self._error(trial, error, from_spread)
        end.copy(start)
        columns.gather(trial, end)
        return found

    def _force(self, rates: Matrix, noise: Symbolic, basis: Matrix, h: Symbolic) -> None:
        """Add B phi_k to the rates of each term's columns."""
        with self.program.count(_TERMS) as term:
            block, scale = rates.columns(term * self._noises, self._noises), read(basis.columns(term)) * ca.sqrt(h)
            places = [block.at(*place) for place in zip(*noise.sparsity().get_triplet())]
            self.program.store(places, self.program.load(*places) + column(*noise.nonzeros()) * scale)

    def _error(self, result: Matrix, error: Matrix, from_spread: Matrix) -> StepError:
        """`from_spread` is the variance that the step's noise owes to the belief's spread."""

        def parts(value: Symbolic, missed: Symbolic, fresh: Symbolic, last: Symbolic) -> Symbolic:
            in_noise = 2 * fresh * ca.fabs(value * missed) + last * value**2
            return column((1 - fresh) * missed**2, in_noise, fresh * value**2, value**2)

        def in_variance(in_noise: Symbolic, fresh: Symbolic, variance: Symbolic, from_spread: Symbolic) -> Symbolic:
            return in_noise + _WIDENING_ERROR * ca.fabs(from_spread) * fresh * reciprocal(variance)

        columns, shape = self._columns, (self.dynamics.states, self._columns.width)
        marks = (mark.repeated(*shape) for mark in (columns.is_fresh, self._is_last))
        sums = row_sums(parts, columns.deviations(result), columns.deviations(error), *marks)
        return StepError(
            elementwise(lambda a, b: a + b**2, sums.rows(0), columns.centre(error)),
            elementwise(in_variance, sums.rows(1), sums.rows(2), sums.rows(3), from_spread),
        )
