"""What lies within a step's reach: bumps, bounds, roots, switches and the stop, and what they cost in accuracy.

Each state is moved to both ends of its reach in turn. An edge is near if that changes its side. What lies between the
ends is bounded by interval arithmetic, so a feature need not lie at a probe to be seen.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...engine.caching import built_once
from ...engine.compiler import Builder
from ...engine.compiler.formula import Formula, Symbolic, ca, clip, column, dependence, finite, symbols
from ...engine.compiler.variation import variation
from ..dynamics import Dynamics
from ..edges import find_edges
from .scheme import REACH, Point, Proposal, Scheme

# A third derivative of 1, in sd of the step, makes the step wrong by about this much in a unit of time. The bound
# that stands in for it is that of the worst place within reach, so this is a few times below Taylor's own factor.
_THIRD_ORDER = 1 / 100
# The drift's own path is followed to a higher order than the noise, so its length counts for this share.
_OF_TRAVEL = 1 / 3


class Nearby(NamedTuple):
    """Conditions on a step, which do not depend on its noise unless the step is not finite."""

    rough: Symbolic  # the higher terms cannot be trusted
    vanishing: Symbolic  # for each state: a bound at which its noise vanishes is near
    abrupt: Symbolic  # for each state: it may cross a wall or an edge
    stopping: Symbolic  # for each state: it may carry the path to its stop


class Probes(NamedTuple):
    """The ends of each state's reach."""

    low: Symbolic
    high: Symbolic

    @classmethod
    def of(cls, point: Point, proposal: Proposal) -> Probes:
        """Return the reach of a step from this point."""
        return cls(ca.fmin(point.x, proposal.mean) - proposal.reach, ca.fmax(point.x, proposal.mean) + proposal.reach)

    def changes(self, dynamics: Dynamics, value: Symbolic, x: Symbolic, state: int) -> list[Symbolic]:
        """Return an expression of the symbols x, with one state at either end of its reach."""
        ends = (clip(end[state], dynamics.space.lower[state:], dynamics.space.upper[state:]) for end in self)
        return [ca.substitute(value, x[state], end) for end in ends]


def whole_model(dynamics: Dynamics) -> Formula:
    """Return the drift and then the noise's columns, as one vector."""
    return _whole_model(dynamics.drift, dynamics.diffusion)


@built_once
def _whole_model(drift: Formula, diffusion: Formula) -> Formula:
    point = symbols(*drift.sizes)
    return Formula.of(point, column(drift.symbolic(*point), diffusion.symbolic(*point)))


def look_around(scheme: Scheme, point: Point, h: Symbolic, proposal: Proposal) -> Nearby:
    """Return what the step may meet."""
    dynamics, probes, (x,) = scheme.dynamics, Probes.of(point, proposal), symbols(point.x.numel())
    edges, arguments = find_edges(whole_model(dynamics)), point.replace(x=x).arguments
    sides, at_root = edges.sides.symbolic(*arguments), ca.SX(0)
    vanishing, abrupt, stopping = (ca.SX.zeros(dynamics.states) for _ in range(3))
    for state in np.flatnonzero(edges.reads.any(axis=0)).tolist():
        crossed = sum(other != sides for other in probes.changes(dynamics, sides, x, state))
        crossed = crossed * column(*edges.reads[:, state].astype(float))
        at_root += ca.dot(crossed, column(*edges.roots.astype(float)))
        abrupt[state] = ca.dot(crossed, column(*(~edges.roots | edges.switches).astype(float)))
    for state in np.flatnonzero(dynamics.structure.noisy).tolist():
        lower, upper = dynamics.space.lower[state], dynamics.space.upper[state]
        for bound, near in ((lower, probes.low[state] < lower), (upper, probes.high[state] > upper)):
            if math.isfinite(bound):
                direct = dynamics.structure.direct[state]
                soft = dynamics.noise_vanishes(state, bound, *point.arguments) if direct else ca.SX(0)
                vanishing[state] += near * soft
                abrupt[state] += near * ca.logic_not(soft)
    if dynamics.stop:
        gap = dynamics.stop.symbolic(*arguments)
        moved = dynamics.stop.symbolic(*point.after(h, dynamics.space.project(proposal.mean)).arguments)
        read = np.flatnonzero(dependence(gap, x)[0]).tolist()
        rises = [ca.fmax(ca.fmax(*probes.changes(dynamics, gap, x, state)) - gap, 0) for state in read]
        for state in read:
            stopping[state] = ca.fmax(gap + sum(rises), moved) > 0
    rough = at_root + ca.sum1(vanishing) + scheme.misled(point, h)
    if dynamics.singular and (scheme.order > 0.5 or scheme.name != "taylor"):
        rough += ca.logic_not(finite(proposal.x))
    found = ca.substitute([ca.SX(rough > 0), vanishing > 0, abrupt > 0, stopping], [x], [point.x])
    return Nearby(*found)


def probed_errors(dynamics: Dynamics, point: Point, proposal: Proposal, near: Nearby) -> Symbolic:
    """Return how much the model changes within the step's reach, as each state's variance, in two columns.

    The first is for a rough step, whose derivatives say nothing. The second is for crossing a wall or an edge.
    """
    (x,), probes, states = symbols(dynamics.states), Probes.of(point, proposal), dynamics.states
    fields = dynamics.fields(*point.replace(x=x).arguments)
    reads = dependence(fields, x).reshape(-1, states, states).transpose(2, 1, 0)
    errors = ca.SX.zeros(states, 2)
    for state in range(states):
        conditions = ca.horzcat(near.rough * float(dynamics.structure.noisy[state]), near.abrupt[state])
        if reads[state].any() and not conditions.is_zero():
            squares = sum((other - fields) ** 2 for other in probes.changes(dynamics, fields, x, state))
            variance = _as_variance(squares * ca.DM(reads[state].astype(float)), proposal)
            errors += ca.horzcat(*(ca.if_else(condition, variance, 0) for condition in ca.horzsplit(conditions)))
    return ca.substitute(errors, x, point.x)


def unforeseen(dynamics: Dynamics, point: Point, h: Symbolic, proposal: Proposal) -> tuple[Symbolic, Symbolic]:
    """Return the errors in each state's mean and variance from what the model does where the step may land.

    A scheme knows the drift and the noise to second order at its start. So a bump that is two sd away, or a wall as
    steep as x^7 beside a flat bottom, shows only in the third derivative over the step's whole reach.
    """
    t, x, u, p = point.arguments
    end = point.after(h, proposal.mean)
    low, high = map(dynamics.space.project, Probes.of(point, proposal))
    ramp = end.u - u
    box = column(t, low, u + ca.fmin(ramp, 0), p), column(end.t, high, u + ca.fmax(ramp, 0), p)
    travel = ca.fabs(column(h, end.x - x, ramp, 0 * p))
    scale = _OF_TRAVEL * travel + column(0, proposal.reach * (1 / REACH), 0 * u, 0 * p)
    third = variation(whole_model(dynamics), column(*point.arguments), box, scale).third
    missed = ca.reshape(_THIRD_ORDER * third, dynamics.states, -1)
    noise = missed[:, 1:] * (2 * ca.fabs(dynamics.diffusion.symbolic(*point.arguments)) + missed[:, 1:])
    return missed[:, 0] * proposal.response, column(ca.sum2(ca.horzcat(0 * x, noise))) * proposal.response


def hidden_edges(builder: Builder, dynamics: Dynamics, point: Point, proposal: Proposal, near: Nearby) -> Symbolic:
    """Return each state's variance from a pulse or a spike within the step's reach, which the probes may both miss.

    One edge is found by its probes. Where intervals show more than that, the range of the model stands in for them.
    """
    model = whole_model(dynamics)
    edges = find_edges(model)
    start = column(*point.arguments)
    low, high = (column(*point.replace(x=dynamics.space.project(end)).arguments) for end in Probes.of(point, proposal))
    sides = variation(edges.sides, start, (low, high), 0 * start)
    crossed = ca.dot(sides.low != sides.high, column(*(~edges.roots | edges.switches).astype(float)))

    def variance() -> Symbolic:
        fields = variation(model, start, (low, high), 0 * start)
        squares = (fields.high - fields.low) ** 2 * column(*edges.acts_on.any(axis=1).astype(float))
        return _as_variance(ca.reshape(squares, dynamics.states, -1), proposal)

    return builder.rarely(crossed > (ca.sum1(near.abrupt) > 0), variance, ca.SX.zeros(dynamics.states))


def _as_variance(squares: Symbolic, proposal: Proposal) -> Symbolic:
    """Return what a step gets wrong if the drift and the noise's columns change by so much at the ends of its reach."""
    weights = ca.horzcat(proposal.response**2, ca.repmat(proposal.response, 1, squares.shape[1] - 1))
    return column(ca.sum2(weights * squares)) / (2 * REACH**2)
