"""Steps of a belief through transition matrices: exact for a linear model, and stable for a stiff one."""

from __future__ import annotations

import math
import operator
from typing import NamedTuple

import numpy as np

from ...engine.caching import built_once
from ...engine.compiler import Program
from ...engine.compiler.factors import triangulate
from ...engine.compiler.formula import Symbolic, ca, column, symbols
from ...engine.compiler.matrices import Matrix, elementwise, read, row_sums, variable
from ...engine.floats import TINY
from ...sde.dynamics import Dynamics
from ...sde.forcing import duration
from ...sde.holds import CUBIC
from ...sde.propagators import MOST_DOUBLINGS, SERIES_TERMS, halvings
from ...sde.schemes.scheme import Point
from ...sde.timeline import spacing
from .belief import Belief, side_by_side
from .columns import Columns, Moving, Points
from .linearisation import find_curvature, with_slope
from .steps import DoubledRule

# Gauss's rule with this many nodes gives the noise of a short step to round-off.
_NODES = 4
# Doubling at least this often gives even the states that lie far from any noise their variance.
_LEAST_DOUBLINGS = 2


class Flow(NamedTuple):
    """The solution of dx = (J x + a) dt + B dW over a time h, as in `Propagator`, but with a factor of the noise."""

    change: Matrix  # exp(J h) - I
    first: Matrix
    second: Matrix
    noise: Matrix

    @classmethod
    def empty(cls, program: Program, states: int) -> Flow:
        """Return room for a flow."""
        return cls(*(Matrix.empty(program, states, states) for _ in range(4)))

    def solve(self, jacobian: Symbolic, noise: Symbolic, h: Symbolic) -> None:
        """Sum a series at h / 2**k, and double k times."""
        program, states = self.change.program, self.change.shape[0]
        doublings = program.variable(ca.fmax(halvings(jacobian, h), _LEAST_DOUBLINGS), constant=True)
        short = program.variable(h * ca.exp(-math.log(2) * doublings), constant=True)
        self._sum_series(Matrix.of(program, jacobian * short), noise, short)
        with program.loop_while(doublings > 0, MOST_DOUBLINGS):
            both, earlier, later = side_by_side(program, states, states, states)
            elementwise(operator.add, self.noise, self.change @ self.noise, out=earlier)
            later.copy(self.noise)
            doubled = [
                elementwise(lambda a, b: 2 * a + b, part, self.change @ part)
                for part in (self.change, self.first, self.second)
            ]
            doubled[2] += self.first * short
            for part, value in zip(self, [*doubled, triangulate(both)]):
                part.copy(value, doublings > 0)
            program.set((short, 2 * short), (doublings, doublings - 1))

    def _sum_series(self, z: Matrix, noise: Symbolic, h: Symbolic) -> None:
        """Use Horner's rule for twice phi_2(z), and for exp(z s) B at Gauss's nodes s."""
        program, (states, noises) = z.program, noise.shape
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        times, scales = (
            Matrix.of(program, column(*np.repeat(values, max(noises, 1))).T).repeated(states, _NODES * max(noises, 1))
            for values in ((nodes + 1) / 2, np.sqrt(weights / 2))
        )
        source, identity = Matrix.empty(program, *times.shape), Matrix.of(program, ca.SX.eye(states))
        with program.count(_NODES) as node:
            source.columns(node * noises, noises).put(noise)
        phi, carried = variable(program, identity), variable(program, source)
        with program.loop(SERIES_TERMS) as done:
            term = SERIES_TERMS - done
            elementwise(lambda one, rest: one + rest / (term + 2), identity, z @ phi, out=phi)
            elementwise(lambda b, rest, s: b + rest * s / term, source, z @ carried, times, out=carried)
        phi_1 = elementwise(lambda one, rest: one + rest / 2, identity, z @ phi)
        for part, value in zip(self, [z @ phi_1, phi_1 * h, phi * (h**2 / 2)]):
            part.copy(value)
        triangulate(elementwise(lambda column, scale: column * scale * ca.sqrt(h), carried, scales), out=self.noise)


def _times(matrix: Matrix, vector: Symbolic) -> Symbolic:
    if ca.SX(vector).is_zero():
        return 0 * vector
    row = Matrix.of(matrix.program, vector.T)
    return read(row_sums(operator.mul, matrix, row.repeated(*matrix.shape))).T


def _rate_in_time(dynamics: Dynamics, point: Point) -> Symbolic:
    """Return how the drift changes with time and with the inputs' ramps, at a state that stands still."""
    t, u = symbols(1, dynamics.sizes[2])
    rate = ca.jtimes(
        dynamics.drift.symbolic(t, point.x, u, point.p),
        column(t, u),
        column(1, point.slope[: u.numel()] if u.numel() else column()),
    )
    return column(ca.substitute(rate, column(t, u), column(point.t, point.u)))


@built_once
def is_linear(dynamics: Dynamics) -> bool:
    """Tell whether, within a gap, the drift is linear in the states and in time, and the noise is constant."""
    t, x, u, p = symbols(*dynamics.sizes)
    varying = column(x, t, *(u[index] for index, degree in enumerate(dynamics.degrees) if degree))
    splines = column(*(u[index] for index, degree in enumerate(dynamics.degrees) if degree == CUBIC))
    drift, noise = dynamics.drift.symbolic(t, x, u, p), column(dynamics.diffusion.symbolic(t, x, u, p))
    curved = find_curvature(lambda at: ca.substitute(drift, varying, at), varying.numel()).outputs.any()
    return not (curved or ca.depends_on(drift, splines) or ca.depends_on(noise, varying) or dynamics.walled)


class LinearGap:
    """Takes the belief of a linear model over a whole gap, and keeps the matrices while they stay the same."""

    def __init__(self, program: Program, dynamics: Dynamics) -> None:
        self._program, self._dynamics, self._flow = program, dynamics, Flow.empty(program, dynamics.states)
        t, x, u, p = symbols(*dynamics.sizes)
        coefficients = column(
            ca.jacobian(dynamics.drift.symbolic(t, x, u, p), x), dynamics.diffusion.symbolic(t, x, u, p)
        )
        self._inputs = [index for index in range(u.numel()) if ca.depends_on(coefficients, u[index])]
        size = 1 + len(self._inputs)
        # Each path has derivatives of its own, so it cannot take over another's matrices.
        self._key = (
            program.variable(ca.SX.zeros(size), constant=True) if program.differentiates else program.cache(size)
        )

    def advance(self, belief: Belief, point: Point, length: Symbolic) -> None:
        """Gaps that differ only by round-off in the times share their matrices."""
        program, dynamics, flow = self._program, self._dynamics, self._flow
        quantum = ca.fmin(spacing(ca.fabs(point.t) + length) * 2**10, spacing(length) * 2**30) + TINY
        gap = duration(program, 0, length)
        rounded = duration(program, 0, ca.floor(length / quantum + 1 / 2) * quantum)
        key = column(rounded, *(point.u[index] for index in self._inputs))
        with program.when(gap > 0):
            point = point.replace(x=belief.own_mean())
            drift, jacobian = with_slope(
                lambda x: dynamics.drift.symbolic(point.t, x, point.u, point.p), point.x, False
            )
            with program.when(ca.sum1(key != self._key)):
                flow.solve(jacobian, ca.sparsify(dynamics.diffusion.symbolic(*point.arguments)), rounded)
                program.set((self._key, key))
            moved = program.variable(
                point.x + _times(flow.first, drift) + _times(flow.second, _rate_in_time(dynamics, point))
            )
            rest = (gap - rounded) * dynamics.drift.symbolic(*point.after(gap, moved).arguments)
            belief.mean.put((moved + rest).T)
            belief.fold(belief.own_factor + flow.change @ belief.own_factor, flow.noise)


class Exponential(DoubledRule):
    """Linearises at the start for the first half of a step, and at the predicted end for the second.

    That is of second order, and leaves a fast state with the mean and variance that belong to the end.
    """

    extrapolation = 1 / 3

    def __init__(self, program: Program, dynamics: Dynamics, points: Points, adaptive: bool) -> None:
        super().__init__(program, dynamics, adaptive)
        self._columns = Columns(program, dynamics, points, dynamics.states, dynamics.drift.singular)

    def advance(self, moving: Moving, point: Point, h: Symbolic) -> None:
        program, dynamics, columns = self.program, self.dynamics, self._columns
        flow, now, ahead, rates = Flow.empty(program, dynamics.states), *(columns.empty() for _ in range(3))
        ahead.clear()
        # The stages are the first half, the prediction of the end, and the second half.
        with program.loop(3) as stage:
            columns.lay_out(moving, now)
            anchor, (t, _, u, slope, p) = now + ahead, point.after(stage * h / 2, point.x)
            about = columns.move(lambda x: dynamics.drift.symbolic(t, x, u, p), anchor, rates, 1)
            with program.when(stage != 1):
                noise, _ = columns.noise(lambda x: dynamics.diffusion.symbolic(t, x, u, p), anchor)
                flow.solve(about.slope, noise, h / 2)
            ramp = program.variable(_rate_in_time(dynamics, Point(t, about.centre, u, slope, p)))
            rate = read(columns.centre(rates)).T - ramp * (h / 2) * (stage == 2)
            moved = _times(flow.first, rate) + _times(flow.second, ramp)
            moved -= _times(flow.change, read(columns.centre(ahead)).T)
            deviations = flow.first @ columns.deviations(rates) - flow.change @ columns.deviations(ahead)
            columns.centre(ahead).put(moved.T)
            columns.deviations(ahead).copy(deviations)
            columns.block(ahead, 2).copy(flow.noise)
            with program.when(stage != 1):
                columns.gather(now + ahead, moving)
                ahead.clear()
