"""A Gaussian belief at the bounds of its states.

Truncating at every row would count the same knowledge again each time. So the filter carries a Gaussian that may
reach past a bound, and reports its truncation. It takes that truncation over only as far as a wall has acted.
Where a state's noise vanishes at a bound, the Gaussian already has the right moments, and only its mean is clipped.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Kernel, Program
from ...engine.compiler.factors import reciprocal, root
from ...engine.compiler.formula import Symbolic, ca, column, entries
from ...engine.compiler.matrices import Matrix, elementwise, read, read_rows, squared_lengths, variable, write_rows
from ...engine.compiler.statements import Index
from ...engine.floats import HUGE, LARGE, SMALL, TINY
from ...sde import Model
from ...sde.dynamics import Dynamics
from ...sde.model import parameter_values
from ...sde.schemes.scheme import Point
from ..algebra import LOG_ROOT_TWO_PI
from .belief import Belief
from .columns import Moving

# A bound this many sd from the mean cuts off nothing that matters.
_FAR = 6
# Gauss's rule with this many nodes integrates the density down to exp(-_FAR**2 / 2) of its peak, to about 1e-7.
_NODES = 24


def truncated(mean: Symbolic, sd: Symbolic, lower: Symbolic, upper: Symbolic) -> list[Symbolic]:
    """Return the mean of a Gaussian that is cut off at two bounds, the share of its sd left, and the log of its mass.

    Quadrature about the peak keeps the digits that the closed form loses far out in a tail, or between close bounds.
    """
    peak = ca.fmin(ca.fmax(mean, lower), upper)
    scale = 1 / (sd + SMALL)
    beyond = ca.fmin(ca.fmax((peak - mean) * scale, -LARGE), LARGE)
    reach = _FAR**2 / (ca.sqrt(beyond**2 + _FAR**2) + ca.fabs(beyond))
    low, high = (
        ca.fmin(ca.fmax(ca.fmin(ca.fmax(end - peak, -LARGE), LARGE) * scale, -reach), reach) for end in (lower, upper)
    )
    nodes, weights = (column(*values) for values in np.polynomial.legendre.leggauss(_NODES))
    offsets = (high + low) / 2 + nodes * (high - low) / 2
    weights *= ca.exp(-offsets * (beyond + offsets / 2))
    total = ca.sum1(weights)
    centre = ca.dot(weights, offsets) / total
    log_mass = ca.log(total * (high - low) / 2 + TINY) - beyond**2 / 2 - LOG_ROOT_TWO_PI
    return [peak + sd * centre, root(ca.dot(weights, (offsets - centre) ** 2) / total), log_mass]


def cuts(program: Program, dynamics: Dynamics, point: Point, states: Sequence[int] | None = None) -> Matrix | None:
    """Return the lower and the upper bounds at which a Gaussian about a point is truncated, for all or some states.

    Those are all bounds but the ones at which a noise vanishes that is there a little further in.
    """
    space = dynamics.space
    limits = ca.SX(np.outer([-HUGE, HUGE], np.ones(dynamics.states)))
    arguments = point.replace(x=space.project(point.x)).arguments
    ends = [
        (side, state, bound)
        for side, bounds in enumerate((space.lower, space.upper))
        for state, bound in enumerate(bounds)
        if math.isfinite(bound) and (states is None or state in states)
    ]
    for side, state, bound in ends:
        inside = bound + (1 - 2 * side) * min((space.upper[state] - space.lower[state]) / 3, 1 + abs(bound))
        at_bound, further_in = (dynamics.noise_vanishes(state, place, *arguments) for place in (bound, inside))
        limits[side, state] = ca.if_else(at_bound > further_in, limits[side, state], bound)
    return Matrix.of(program, limits) if ends else None


def at_nearer_wall(dynamics: Dynamics, point: Point, state: int, lower_is_nearer: Symbolic) -> list[Symbolic]:
    """Return a state's drift towards one of its bounds, and its noise's variance, both as they are at that bound."""
    lower = dynamics.space.lower[state]
    upper = dynamics.space.upper[state]
    below = lower_is_nearer if np.isfinite([lower, upper]).all() else int(np.isfinite(lower))
    x = entries(dynamics.space.project(point.x))
    x[state] = ca.if_else(below, max(lower, -HUGE), min(upper, HUGE))
    fields = dynamics.fields(point.t, column(*x), point.u, point.p)[state, :]
    return [(1 - 2 * below) * fields[0], ca.sumsqr(fields[:, 1:])]


def log_mass(belief: Belief, limits: Matrix | None) -> Symbolic:
    """Return the log of a belief's share within the limits, as if its states were independent.

    By as much as a reading raises this, it is more likely under the truncated belief than under the whole.
    """
    program = belief.program
    total = belief.program.variable(0)
    if limits is None:
        return total
    variances = squared_lengths(belief.own_factor)
    with program.count(belief.states) as state:
        lower, upper, mean, variance = _entries_of(state, limits, belief.mean, variances)
        sd = program.variable(root(variance))
        near = program.variable((sd > 0) * (ca.fmin(mean - lower, upper - mean) < _FAR * sd), constant=True)
        with program.when(near):
            program.set((total, total + ca.if_else(near, truncated(mean, sd, lower, upper)[2], 0)))
    return total


def _entries_of(state: Index, *tables: Matrix) -> list[Symbolic]:
    return [value for table in tables for value in entries(read(table.columns(state)))]


class Walls:
    """Serves as `BetweenSteps`, and pushes a belief back from the bounds. A wall acts on its own state alone.

    It takes over the share of the truncation that the drift and the noise at the wall have renewed in the step.
    """

    def __init__(self, program: Program, dynamics: Dynamics, singular: bool) -> None:
        self._program, self._dynamics, self._singular = program, dynamics, singular
        moves = np.isin(range(dynamics.states), dynamics.walled)
        table = np.array([dynamics.space.lower, dynamics.space.upper, moves])
        self._bounds = Matrix.of(program, ca.SX(np.clip(table, -HUGE, HUGE)))

    def __call__(
        self, moving: Moving, point: Point, before: Matrix, active: Symbolic, last: Symbolic, taken: Symbolic
    ) -> Symbolic:
        """Set no limit on the next step."""
        program = self._program
        means = moving.belief.mean
        variances = moving.variances()
        pressures = self._pressures(point.replace(x=moving.belief.own_mean()))
        with program.count(moving.belief.states) as state:
            values = _entries_of(state, self._bounds, pressures, means, variances)
            lower, upper, moves, outward, noise, mean, variance = values
            sd = program.variable(root(variance))
            room = ca.fmin(mean - lower, upper - mean)
            near = program.variable(active * (room < _FAR * sd), constant=True)
            with program.when(near):
                scale = reciprocal(sd)
                renewed = ca.fmin(ca.fmax(taken * scale * (outward + noise * scale / 2), 0), 1)
                # A root has no tangent at its bound, so a constant under one must not be centred beyond it.
                share = ca.if_else(moves, renewed, (room <= 0) * self._singular)
                inside, kept, _ = truncated(mean, sd, lower, upper)
                pushed = mean + share * (inside - mean)
                # Time that passes brings a state back, but another reading at the same time may still use its mean.
                in_time = moves * ca.logic_or(taken > 0, ca.logic_not(last))
                pushed = ca.if_else(in_time, ca.fmin(ca.fmax(pushed, lower), upper), pushed)
                means.columns(state).put(ca.if_else(near, pushed, mean))
                shrink = program.variable(ca.if_else(near, 1 + share * (kept - 1), 1))
                for part in moving.parts():
                    elementwise(lambda entry: entry * shrink, part.rows(state), out=part.rows(state))
        return HUGE

    def _pressures(self, point: Point) -> Matrix:
        dynamics = self._dynamics
        pressures = ca.SX(2, self._dynamics.states)
        for state in dynamics.walled:
            below = point.x[state] - dynamics.space.lower[state] < dynamics.space.upper[state] - point.x[state]
            pressures[:, state] = column(*at_nearer_wall(dynamics, point, state, below))
        return Matrix.of(self._program, pressures)


def confine(mean: Matrix, cov: Matrix, dynamics: Dynamics, point: Point) -> None:
    """Turn a Gaussian's moments into those that are reported: truncated at each bound in turn, and on the circles."""
    program, space, shape = mean.program, dynamics.space, cov.shape
    if limits := cuts(program, dynamics, point.replace(x=read(mean).T)):
        with program.count(dynamics.states) as state:
            lower, upper, centre = _entries_of(state, limits, mean)
            sd = program.variable(root(program.load(cov.at(state, state))))
            near = program.variable(ca.logic_and(ca.fmin(centre - lower, upper - centre) < _FAR * sd, sd > SMALL))
            with program.when(near):
                inside, kept, _ = truncated(centre, sd, lower, upper)
                shift, lost = program.keep(ca.if_else(near, inside - centre, 0), ca.if_else(near, 1 - kept, 0))
                slopes = cov.rows(state) * reciprocal(sd) ** 2
                mean.copy(mean + slopes * shift)
                # Narrowing the rows and then the columns keeps the digits of what is left.
                for part in cov, cov.T:
                    operands = (
                        part,
                        (slopes * lost).T.repeated(*shape),
                        variable(program, part.rows(state)).repeated(*shape),
                    )
                    elementwise(lambda entry, slope, own: entry - slope * own, *operands, out=part)
        mean.put(space.project(read(mean).T).T)
    for state in space.angles:
        variance = program.load(cov.at(state, state))
        share = program.variable(space.share_on_circle(state, variance))
        for part in cov.rows(state), cov.T.rows(state):
            elementwise(lambda entry, share=share: entry * share, part, out=part)


@built_once
def _confining_kernel(dynamics: Dynamics) -> Kernel:
    program = Program()
    _, states, inputs, parameters = dynamics.sizes
    point = Point(program.read("t", 1), None, program.read("u", inputs), None, program.shared("p", parameters))
    mean = read_rows(program, "mean", 1, states)
    cov = read_rows(program, "cov", states, states)
    confine(mean, cov, dynamics, point)
    write_rows("new mean", mean)
    write_rows("new cov", cov)
    return program.compile()


def confined(model: Model, t: Array | float, u: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
    """Return what `confine` makes of Gaussians along the first axis, at a time and inputs for all or for each."""
    if not (model.space.bounded or model.space.angles):
        return mean, cov
    arrays = {
        "t": np.reshape(t, (1, -1)),
        "u": np.atleast_2d(u).T,
        "p": parameter_values(model),
        "mean": mean.T,
        "cov": np.moveaxis(cov, 0, -1),
    }
    outputs = _confining_kernel(model.dynamics)(len(mean), arrays, records={"new cov": mean.shape[1]})
    return outputs["new mean"].T, np.moveaxis(outputs["new cov"], -1, 0)
