"""A Gaussian belief at the bounds of its states.

Truncating at every row would count the same knowledge again each time. So the filter carries a Gaussian that may
reach past a bound, and reports its truncation. It takes that truncation over only as far as a wall has acted.
Where a state's noise vanishes at a bound, the Gaussian already has the right moments, and only its mean is clipped.
"""

from __future__ import annotations

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Program
from ...engine.compiler.factors import reciprocal, root
from ...engine.compiler.formula import Formula, Symbolic, ca, column, entries, symbols
from ...engine.compiler.matrices import Matrix, elementwise, read, squared_lengths, variable
from ...engine.compiler.statements import Index
from ...engine.floats import HUGE, LARGE, SMALL, TINY
from ...sde import Model
from ...sde.dynamics import Dynamics
from ...sde.schemes.scheme import Point
from ..algebra import LOG_ROOT_TWO_PI, standard_deviations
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
    peak, scale = ca.fmin(ca.fmax(mean, lower), upper), 1 / (sd + SMALL)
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


@built_once
def cuts(dynamics: Dynamics) -> Array:
    """Return the lower and upper bounds at which a Gaussian is truncated: all but those where its noise vanishes."""
    limits = np.array([dynamics.lower, dynamics.upper])
    t, x, u, p = (np.random.default_rng(0).uniform(0.2, 0.8, size) for size in dynamics.sizes)
    for side, state in np.argwhere(np.isfinite(limits) & dynamics.structure.direct):
        at_bound = np.where(np.arange(len(x)) == state, limits[side, state], dynamics.clip(x))
        if not dynamics.diffusion(t, at_bound, u, p)[state].any():
            limits[side, state] = (-np.inf, np.inf)[side]
    return limits


def at_nearer_wall(dynamics: Dynamics, point: Point, state: int, lower_is_nearer: Symbolic) -> list[Symbolic]:
    """Return a state's drift towards one of its bounds, and its noise's variance, both as they are at that bound."""
    lower, upper = dynamics.lower[state], dynamics.upper[state]
    below = lower_is_nearer if np.isfinite([lower, upper]).all() else int(np.isfinite(lower))
    x = entries(dynamics.inside(point.x))
    x[state] = ca.if_else(below, max(lower, -HUGE), min(upper, HUGE))
    fields = dynamics.fields(point.t, column(*x), point.u, point.p)[state, :]
    return [(1 - 2 * below) * fields[0], ca.sumsqr(fields[:, 1:])]


def log_mass(belief: Belief, limits: Array) -> Symbolic:
    """Return the log of a belief's share within the limits, as if its states were independent.

    By as much as a reading raises this, it is more likely under the truncated belief than under the whole.
    """
    program, total = belief.program, belief.program.variable(0)
    if not np.isfinite(limits).any():
        return total
    table, variances = _table(program, limits), squared_lengths(belief.own_factor)
    with program.count(belief.states) as state:
        lower, upper, mean, variance = _entries_of(state, table, belief.mean, variances)
        sd = program.variable(root(variance))
        near = program.variable((sd > 0) * (ca.fmin(mean - lower, upper - mean) < _FAR * sd), constant=True)
        with program.when(near):
            program.set((total, total + ca.if_else(near, truncated(mean, sd, lower, upper)[2], 0)))
    return total


def _table(program: Program, *rows: Array) -> Matrix:
    return Matrix.of(program, ca.SX(np.clip(np.vstack(rows), -HUGE, HUGE)))


def _entries_of(state: Index, *tables: Matrix) -> list[Symbolic]:
    return [value for table in tables for value in entries(read(table.columns(state)))]


class Walls:
    """Serves as `BetweenSteps`, and pushes a belief back from the bounds. A wall acts on its own state alone.

    It takes over the share of the truncation that the drift and the noise at the wall have renewed in the step.
    """

    def __init__(self, program: Program, dynamics: Dynamics, singular: bool) -> None:
        self._program, self._dynamics, self._singular = program, dynamics, singular
        moves = np.isin(range(dynamics.states), dynamics.walled)
        self._bounds = _table(program, np.array([dynamics.lower, dynamics.upper]), moves)

    def __call__(
        self, moving: Moving, point: Point, before: Matrix, active: Symbolic, last: Symbolic, taken: Symbolic
    ) -> Symbolic:
        """Set no limit on the next step."""
        program, means, variances = self._program, moving.belief.mean, moving.variances()
        pressures = self._pressures(point._replace(x=moving.belief.own_mean()))
        with program.count(moving.belief.states) as state:
            values = _entries_of(state, self._bounds, pressures, means, variances)
            lower, upper, moves, outward, noise, mean, variance = values
            sd, room = program.variable(root(variance)), ca.fmin(mean - lower, upper - mean)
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
        dynamics, pressures = self._dynamics, ca.SX(2, self._dynamics.states)
        for state in dynamics.walled:
            below = point.x[state] - dynamics.lower[state] < dynamics.upper[state] - point.x[state]
            pressures[:, state] = column(*at_nearer_wall(dynamics, point, state, below))
        return Matrix.of(self._program, pressures)


def truncate(belief: Belief, dynamics: Dynamics) -> None:
    """Truncate a belief at each bound in turn, as `reported` does with a covariance."""
    program, table = belief.program, _table(belief.program, cuts(dynamics))
    with program.count(belief.states) as state:
        lower, upper, mean = _entries_of(state, table, belief.mean)
        row = variable(program, belief.factor.rows(state))
        direction, sd = belief.direction(row)
        with program.when(ca.logic_and(ca.fmin(mean - lower, upper - mean) < _FAR * sd, sd > SMALL)):
            inside, kept, _ = truncated(mean, sd, lower, upper)
            belief.mean.copy(belief.mean + direction * ((inside - mean) / sd))
            belief.narrow(row, direction, sd, kept)


@built_once
def _truncation() -> Formula:
    arguments = symbols(1, 1, 1, 1)
    return Formula.of(arguments, column(*truncated(*arguments)))


def reported(model: Model, mean: Array, cov: Array) -> tuple[Array, Array]:
    """Return the moments of Gaussians, stacked along the first axis, within the bounds and on the circles."""
    mean, cov = _within_bounds(model.dynamics, mean, cov)
    return mean, model.angles.on_circle(cov)


def _within_bounds(dynamics: Dynamics, mean: Array, cov: Array) -> tuple[Array, Array]:
    """Truncate at each bound in turn."""
    if not dynamics.bounded:
        return mean, cov
    mean, cov, identity = mean.copy(), cov.copy(), np.eye(dynamics.states)
    limits = cuts(dynamics)
    for state in np.flatnonzero(np.isfinite(limits).any(axis=0)):
        (lower, upper), sd = limits[:, state], standard_deviations(cov)[:, state]
        near = (np.minimum(mean[:, state] - lower, upper - mean[:, state]) < _FAR * sd) & (sd > SMALL)
        if near.any():
            centre, sd = mean[near, state], sd[near]
            inside, kept, _ = _truncation()(centre[None], sd[None], lower, upper)
            slopes = cov[near, state] / sd[:, None] ** 2
            mean[near] += slopes * (inside - centre)[:, None]
            shrink = identity - ((1 - kept)[:, None] * slopes)[..., None] * identity[state]
            cov[near] = shrink @ cov[near] @ shrink.mT
    return dynamics.clip(mean.T).T, cov
