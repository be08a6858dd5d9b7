"""A Gaussian belief at the bounds of its states.

Truncating at every row would count the same knowledge again each time. So the filter carries a Gaussian that may
reach past a bound, and reports its truncation. It takes that truncation over only as far as the state has moved.
"""

from __future__ import annotations

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Program
from ...engine.compiler.factors import reciprocal, root
from ...engine.compiler.formula import Formula, Symbolic, ca, column, entries, symbols
from ...engine.compiler.matrices import Matrix, elementwise, read
from ...engine.floats import HUGE, LARGE, SMALL
from ...sde import Model
from ...sde.dynamics import Dynamics
from ...sde.schemes.scheme import Point
from .columns import Moving

# A bound this many sd from the mean cuts off nothing that matters.
_FAR = 6
# Gauss's rule with this many nodes integrates the density down to exp(-_FAR**2 / 2) of its peak, to about 1e-7.
_NODES = 24


def truncated(mean: Symbolic, sd: Symbolic, lower: Symbolic, upper: Symbolic) -> tuple[Symbolic, Symbolic]:
    """Return the mean of a Gaussian that is cut off at two bounds, and the share of its sd that is left.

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
    return peak + sd * centre, root(ca.dot(weights, (offsets - centre) ** 2) / total)


class Walls:
    """Pushes a belief back from the bounds between steps. A wall acts on its own state alone."""

    def __init__(self, program: Program, dynamics: Dynamics, singular: bool) -> None:
        self._program, self._singular = program, singular
        self._bounds = Matrix.of(program, ca.SX(np.clip([dynamics.lower, dynamics.upper], -HUGE, HUGE)))

    def __call__(
        self, moving: Moving, point: Point, before: Matrix, active: Symbolic, last: Symbolic, taken: Symbolic
    ) -> Symbolic:
        """Serve as `BetweenSteps`."""
        program, means, variances = self._program, moving.belief.mean, moving.variances()
        with program.count(moving.belief.states) as state:
            lower, upper, old_mean, old_variance, mean, variance = (
                value
                for matrix in (self._bounds, before, means, variances)
                for value in entries(read(matrix.columns(state)))
            )
            sd = program.variable(root(variance))
            room = ca.fmin(mean - lower, upper - mean)
            near = program.variable(active * (room < _FAR * sd), constant=True)
            with program.when(near):
                scale = reciprocal(sd)
                renewed = ca.fabs(mean - old_mean) * scale + ca.fabs(variance - old_variance) * scale**2 / 2
                if self._singular:
                    # A root has no tangent at its bound, so the mean must stay inside.
                    renewed = ca.fmax(renewed, 1 - room * scale)
                share = ca.if_else(near, ca.if_else(sd, ca.fmin(renewed, 1), 1), 0)
                inside, kept = truncated(mean, sd, lower, upper)
                means.columns(state).put(ca.if_else(near, mean + share * (inside - mean), mean))
                shrink = program.variable(ca.if_else(near, 1 + share * (kept - 1), 1))
                for part in moving.parts():
                    elementwise(lambda entry: entry * shrink, part.rows(state), out=part.rows(state))
        return HUGE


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
    for state in np.flatnonzero(np.isfinite([dynamics.lower, dynamics.upper]).any(axis=0)):
        lower, upper, sd = dynamics.lower[state], dynamics.upper[state], np.sqrt(cov[:, state, state])
        near = (np.minimum(mean[:, state] - lower, upper - mean[:, state]) < _FAR * sd) & (sd > SMALL)
        if near.any():
            centre, sd = mean[near, state], sd[near]
            inside, kept = _truncation()(centre[None], sd[None], lower, upper)
            slopes = cov[near, state] / sd[:, None] ** 2
            mean[near] += slopes * (inside - centre)[:, None]
            shrink = identity - ((1 - kept)[:, None] * slopes)[..., None] * identity[state]
            cov[near] = shrink @ cov[near] @ shrink.mT
    return dynamics.clip(mean.T).T, cov
