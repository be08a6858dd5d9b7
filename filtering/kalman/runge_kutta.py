"""The explicit step of a belief: a Runge-Kutta rule on the centre and on every column.

The step's noise is a Fourier-Legendre series. The response to its term k solves dy = (J y + B phi_k) dt from zero, and
is one more column of the factor. So the covariance is positive whatever the step, and keeps its thin directions.
"""

from __future__ import annotations

import numpy as np

from ...engine.checks import Array
from ...engine.compiler import Program
from ...engine.compiler.factors import reciprocal
from ...engine.compiler.formula import Symbolic, ca, column, entries, symbols
from ...engine.compiler.matrices import Matrix, elementwise, product, read, row_sums
from ...sde.advance import Pace
from ...sde.dynamics import Dynamics
from ...sde.schemes.scheme import Point
from ...sde.schemes.taylor import STAGE_WEIGHTS
from .columns import Columns, Moving, Points, noise_width
from .steps import BeliefRule, StepError

_DORMAND_PRINCE = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR_WEIGHTS = 71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40
# The widening is right only while nothing changes. Over a step that passes, it is wrong by less than this share.
_WIDENING_ERROR = 0.02


def _stage_table(rows: tuple[tuple[float, ...], ...], terms: int) -> Array:
    """Return each stage's weights of the start and the rates; then its number, time, widening and Legendre values.

    Within the step, the series lacks a part of the variance. The widening makes up for it where the model feels that.
    """
    weights = np.array([(*row, *[0] * (len(rows) - len(row))) for row in rows])
    times = weights.sum(axis=1)
    basis = np.polynomial.legendre.legvander(2 * times - 1, terms - 1) * np.sqrt(2 * np.arange(terms) + 1)
    widening = np.append(1, times[1:] / np.square(weights @ basis).sum(axis=1)[1:])
    return np.column_stack([np.ones(len(rows)), weights, np.arange(len(rows)), times, widening, basis])


class RungeKutta(BeliefRule):
    """A given step takes Kutta's 3/8 rule and two terms of noise, both of order 4.

    An adaptive one takes Dormand and Prince's rule of order 5, and a third term, whose variance counts as error.
    """

    pace = Pace(power=5, aim=0.85**5, overrun=0.001, even=False)
    movement_share = 1e-3
    least_share = 1e-3

    def __init__(self, program: Program, dynamics: Dynamics, points: Points, adaptive: bool) -> None:
        super().__init__(program, dynamics, adaptive)
        rows, self._terms = (_DORMAND_PRINCE, 3) if adaptive else (STAGE_WEIGHTS, 2)
        t, _, u, p = symbols(*dynamics.sizes)
        self._noises = noise_width(lambda x: dynamics.diffusion.symbolic(t, x, u, p), dynamics.states)
        columns = self._columns = Columns(
            program, dynamics, points, self._terms * self._noises, dynamics.drift.singular
        )
        self._table = Matrix.of(program, ca.SX(_stage_table(rows, self._terms)))
        self._error_weights, is_last = Matrix.of(program, column(0, *_ERROR_WEIGHTS).T), columns.empty()
        last = columns.block(is_last, 2).rows(0).columns((self._terms - 1) * self._noises, self._noises)
        last.put(ca.SX.ones(1, self._noises))
        self._is_last = is_last.rows(1)

    def attempt(self, start: Moving, end: Moving, point: Point, h: Symbolic) -> StepError | None:
        program, columns, dynamics, stages = self.program, self._columns, self.dynamics, self._table.shape[0]
        trial, from_spread, found = columns.empty(), Matrix.empty(program, 1, dynamics.states), None
        size = trial.shape[0] * columns.width
        # Each row is a whole matrix: first the start, and then the rate at each stage times h.
        history = Matrix.empty(program, 1 + stages, size)
        columns.lay_out(start, history.rows(0).reshaped(*trial.shape))
        with program.count(stages) as stage:
            product(self._table.rows(stage), history, trial.reshaped(1, size), inner=stage + 1)
            number, time, widening = entries(read(self._table.rows(stage).columns(1 + stages, 3)).T)
            # The last stage is the result, and its rate serves only the error.
            with program.when(number < stages - 1 + self.adaptive):
                t, _, u, p = point.after(time * h, point.x).arguments
                rates = history.rows(stage + 1).reshaped(*trial.shape)
                self.line = columns.move(lambda x: dynamics.drift.symbolic(t, x, u, p), trial, rates, h, widening)
                noise, extra = columns.noise(lambda x: dynamics.diffusion.symbolic(t, x, u, p), trial, widening)
                from_spread.put(ca.sparsify(extra * h).T)
                self._force(columns.block(rates, 2), noise, self._table.rows(stage).columns(4 + stages, self._terms), h)
        if self.adaptive:
            found = self._error(trial, product(self._error_weights, history).reshaped(*trial.shape), from_spread)
        end.copy(start)
        columns.gather(trial, end)
        return found

    def _force(self, rates: Matrix, noise: Symbolic, basis: Matrix, h: Symbolic) -> None:
        """Add B phi_k to the rates of each term's columns."""
        with self.program.count(self._terms) as term:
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
