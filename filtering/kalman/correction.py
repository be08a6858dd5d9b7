"""The Kalman update in square-root form: rotations of the joint factor of readings and states."""

from __future__ import annotations

import operator
from typing import NamedTuple

import numpy as np

from ...engine.caching import built_once
from ...engine.compiler import Program
from ...engine.compiler.factors import eliminate, root, solve_triangular, triangulate
from ...engine.compiler.formula import Symbolic, ca, column, symbols
from ...engine.compiler.matrices import Matrix, elementwise, read, row_sums, squared_lengths
from ...sde.dynamics import Dynamics
from ...sde.schemes.scheme import Point
from ..algebra import LOG_ROOT_TWO_PI
from ..sensors import SensorBank
from .belief import Belief, centre_curvature, side_by_side, sigma_reach
from .bounds import log_mass
from .linearisation import Linearisation, find_curvature


class Expected(NamedTuple):
    """The readings that a belief expects: their means, their variances, and the share of those that is error."""

    values: Symbolic
    variances: Symbolic
    error_variances: Symbolic
    line: Linearisation


class Evidence(NamedTuple):
    """What an update found. `whitened` and `sds` take each reading after those before it."""

    log_likelihood: Symbolic
    whitened: Symbolic
    sds: Symbolic


@built_once
def reads_linearly(bank: SensorBank) -> bool:
    """Tell whether every sensor's value is linear in the states."""
    t, x, u, p = symbols(*bank.values[0].sizes)
    return not find_curvature(lambda at: bank.value(t, at, u, p), x.numel()).outputs.any()


class Corrector:
    """Appends to a program what the sensors `expect`, and then the `update` by their readings."""

    def __init__(self, belief: Belief, dynamics: Dynamics, bank: SensorBank, unscented: bool) -> None:
        self._belief, self._dynamics, self._bank, self._unscented = belief, dynamics, bank, unscented
        program, self._count = belief.program, len(bank.names)
        self._program: Program = program
        self._rows = Matrix.empty(program, self._count + belief.size, belief.size)
        self._curved = False
        self._correlated = not np.array_equal(bank.correlation, np.eye(self._count))
        self._errors, self._own_errors, self._scatter = side_by_side(
            program, self._count, self._count, belief.states * unscented
        )
        self._correlation = Matrix.of(program, ca.SX(np.linalg.cholesky(bank.correlation)))

    def expect(self, point: Point) -> Expected:
        """Linearise the sensors, by their tangent or through sigma points."""
        program, belief, bank, reach = self._program, self._belief, self._bank, sigma_reach(self._belief.states)
        mean, odd, even = belief.own_mean(), self._rows.rows(0, self._count), self._scatter
        line = Linearisation(
            program,
            lambda x: bank.value(point.t, x, point.u, point.p),
            mean,
            self._dynamics,
            bank.singular,
            bank.wrapped,
        )
        values = line.value + line.slope @ (mean - line.centre)
        curved = self._curved = bool(self._unscented and line.curved.any())
        odd.clear()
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
        elementwise(operator.mul, self._correlation, sds.repeated(self._count, self._count), out=self._own_errors)
        variances = error_variances + sum(read(squared_lengths(part)).T for part in [odd, even][: 1 + curved])
        return Expected(program.variable(column(values)), program.variable(variances), error_variances, line)

    def _error_variances(self, point: Point, mean: Symbolic) -> Symbolic:
        """Return the errors' variances, averaged over the belief."""

        def squares(x: Symbolic) -> Symbolic:
            return self._bank.sd(point.t, self._dynamics.space.project(x), point.u, point.p) ** 2

        program, factor, (x,) = self._program, self._belief.own_factor, symbols(self._belief.states)
        centre, reach = program.variable(squares(mean)), sigma_reach(self._belief.states)
        if not ca.depends_on(squares(x), x):
            return centre
        extra = program.variable(0 * centre)
        with factor.spans() as start:
            deviation = reach * factor.span(start)
            program.set((extra, extra + squares(mean + deviation) + squares(mean - deviation) - 2 * centre))
        return program.variable(centre + program.sum_spans(extra) / (2 * reach**2))

    def _parts(self) -> list[Matrix]:
        """Return the blocks of a factor of the expected readings' covariance."""
        return [self._rows.rows(0, self._count), self._errors]

    def covariance(self) -> Symbolic:
        """Return the covariance of the expected readings."""
        return sum(read(part @ part.T) for part in self._parts())

    def predicted_factor(self, wanted: Symbolic) -> Matrix:
        """Return the lower factor of that covariance, with zeros for the readings that are not `wanted`."""
        whole, *blocks = side_by_side(self._program, self._count, *(part.shape[1] for part in self._parts()))
        self._mask(Matrix.of(self._program, wanted.T), blocks)
        return triangulate(whole)

    def _mask(self, wanted: Matrix, blocks: list[Matrix]) -> None:
        for part, block in zip(self._parts(), blocks):
            elementwise(lambda entry, flag: ca.if_else(flag, entry, 0), part, wanted.T.repeated(*part.shape), out=block)

    def update(self, innovations: Symbolic, used: Symbolic, cuts: Matrix | None) -> Evidence:
        """Correct the belief by the readings that are `used`. Their likelihood is that within the `cuts`."""
        mass = log_mass(self._belief, cuts)
        program, belief, count, size = self._program, self._belief, self._count, self._belief.size
        wanted, corner = Matrix.of(program, used.T), Matrix.empty(program, count + size, count)
        self._mask(wanted, self._parts())
        corner.clear()
        if self._correlated or self._curved:
            triangulate(self._errors, out=corner.rows(0, count))
        else:
            corner.rows(0, count).copy(self._own_errors)
        self._rows.rows(count, size).copy(belief.factor)
        eliminate(corner, self._rows)
        belief.factor.copy(self._rows.rows(count, size))

        whitened = read(solve_triangular(corner.rows(0, count), Matrix.of(program, ca.if_else(used, innovations, 0))))
        shift = row_sums(operator.mul, corner.rows(count, size), Matrix.of(program, whitened.T).repeated(size, count))
        elementwise(operator.add, belief.mean, shift, out=belief.mean)
        sds = program.variable(ca.if_else(used, program.load(*(corner.at(k, k) for k in range(count))), 1))
        logs = row_sums(lambda sd, flag: ca.log(ca.if_else(flag, sd, 1)), Matrix.of(program, sds.T), wanted)
        log_likelihood = -read(logs) - LOG_ROOT_TWO_PI * ca.sum1(used) - ca.sumsqr(whitened) / 2
        return Evidence(log_likelihood + log_mass(belief, cuts) - mass, whitened, sds)
