"""The Kalman update in square-root form: one triangulation of the joint factor of readings and states."""

from __future__ import annotations

import operator
from typing import NamedTuple

import numpy as np

from ...engine.compiler import Program
from ...engine.compiler.factors import root, solve_triangular, triangulate
from ...engine.compiler.formula import Symbolic, ca, column, symbols
from ...engine.compiler.matrices import Matrix, elementwise, padded, read, row_sums
from ...sde.dynamics import Dynamics
from ...sde.schemes.scheme import Point
from ..algebra import LOG_ROOT_TWO_PI
from ..sensors import SensorBank
from .belief import Belief, centre_curvature, side_by_side, sigma_reach
from .linearisation import Linearisation


class Expected(NamedTuple):
    """The readings that a belief expects: their means, their variances, and the share of those that is error."""

    values: Symbolic
    variances: Symbolic
    error_variances: Symbolic


class Evidence(NamedTuple):
    """What an update found. `whitened` and `sds` take each reading after those before it."""

    log_likelihood: Symbolic
    whitened: Symbolic
    sds: Symbolic


class Corrector:
    """Appends to a program what the sensors `expect`, and then the `update` by their readings."""

    def __init__(self, belief: Belief, dynamics: Dynamics, bank: SensorBank, unscented: bool) -> None:
        self._belief, self._dynamics, self._bank, self._unscented = belief, dynamics, bank, unscented
        program, self._count = belief.program, len(bank.names)
        self._program: Program = program
        widths = belief.size, belief.states * unscented, self._count
        self._joint, *self._blocks = side_by_side(program, self._count + belief.size, *widths)
        self._correlation = Matrix.of(program, ca.SX(np.linalg.cholesky(bank.correlation)))

    def expect(self, point: Point, about: Symbolic | None = None) -> Expected:
        """Linearise the sensors at the mean, or `about` another state."""
        program, belief, bank, reach = self._program, self._belief, self._bank, sigma_reach(self._belief.states)
        mean, (odd, even, errors) = belief.own_mean(), (block.rows(0, self._count) for block in self._blocks)
        line = Linearisation(
            program,
            lambda x: bank.value(point.t, x, point.u, point.p),
            mean if about is None else about,
            self._dynamics,
            bank.singular,
            bank.wrapped,
        )
        values, curved = line.value + line.slope @ (mean - line.centre), self._unscented and line.curved.any()
        self._joint.clear()
        with belief.own_factor.spans() as start:
            deviation = belief.own_factor.span(start)
            plus, minus = (line.remainder(side * reach * deviation) if curved else 0 for side in (1, -1))
            odd.put_span(start, line.slope @ deviation + (plus - minus) / (2 * reach))
            if curved:
                even.put_span(start, (plus + minus) / (2 * reach))
        if curved:
            values += read(centre_curvature(even, belief.states)).T
        error_variances = self._error_variances(point, mean)
        sds = Matrix.of(program, root(error_variances))
        elementwise(operator.mul, self._correlation, sds.repeated(*errors.shape), out=errors)
        variances = read(row_sums(lambda entry: entry**2, self._joint.rows(0, self._count))).T
        return Expected(program.variable(column(values)), variances, error_variances)

    def _error_variances(self, point: Point, mean: Symbolic) -> Symbolic:
        """Return the errors' variances, averaged over the belief."""

        def squares(x: Symbolic) -> Symbolic:
            return self._bank.sd(point.t, self._dynamics.inside(x), point.u, point.p) ** 2

        program, factor, (x,) = self._program, self._belief.own_factor, symbols(self._belief.states)
        centre, reach = program.variable(squares(mean)), sigma_reach(self._belief.states)
        if not ca.depends_on(squares(x), x):
            return centre
        extra = program.variable(0 * centre)
        with factor.spans() as start:
            deviation = reach * factor.span(start)
            program.set((extra, extra + squares(mean + deviation) + squares(mean - deviation) - 2 * centre))
        return program.variable(centre + program.sum_spans(extra) / (2 * reach**2))

    def update(self, innovations: Symbolic, used: Symbolic, result: Belief) -> Evidence:
        """Put the belief after the readings that are `used` into `result`, which may be the belief itself."""
        program, belief, count, size = self._program, self._belief, self._count, self._belief.size
        readings, wanted = self._joint.rows(0, count), Matrix.of(program, used)
        elementwise(lambda entry, flag: ca.if_else(flag, entry, 0), readings, wanted.repeated(*readings.shape), out=readings)
        self._blocks[0].rows(count, size).copy(belief.factor)
        factor = Matrix.empty(program, count + size, count + padded(program, size))
        triangulate(self._joint, out=factor)
        given = Matrix.of(program, ca.if_else(used, innovations, 0))
        whitened = read(solve_triangular(factor.rows(0, count), given))
        gains, weights = factor.rows(count, size).columns(0, count), Matrix.of(program, whitened.T)
        shift = row_sums(operator.mul, gains, weights.repeated(size, count))
        elementwise(operator.add, belief.mean, shift, out=result.mean)
        result.factor.copy(factor.rows(count, size).columns(count, size))
        sds = program.variable(ca.if_else(used, program.load(*(factor.at(k, k) for k in range(count))), 1))
        operands = Matrix.of(program, sds.T), Matrix.of(program, used.T)
        logs = row_sums(lambda sd, flag: ca.log(ca.if_else(flag, sd, 1)), *operands)
        return Evidence(-read(logs) - LOG_ROOT_TWO_PI * ca.sum1(used) - ca.sumsqr(whitened) / 2, whitened, sds)
