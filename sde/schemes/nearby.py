"""What lies within a step's reach: bounds, roots, switches and the stopping boundary, and what they cost in accuracy.

Each state is moved to both ends of its reach in turn. An edge is near if that changes its side.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...engine.caching import built_once
from ...engine.compiler.formula import Formula, Symbolic, ca, clip, column, dependence, finite, symbols
from ..dynamics import Dynamics
from ..edges import find_edges
from .scheme import REACH, Point, Proposal, Scheme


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
    weights = ca.horzcat(proposal.response**2, ca.repmat(proposal.response, 1, dynamics.noises))
    errors = ca.SX.zeros(states, 2)
    for state in range(states):
        conditions = ca.horzcat(near.rough * float(dynamics.structure.noisy[state]), near.abrupt[state])
        if reads[state].any() and not conditions.is_zero():
            squares = sum((other - fields) ** 2 for other in probes.changes(dynamics, fields, x, state))
            variance = ca.sum2(weights * squares * ca.DM(reads[state].astype(float))) / (2 * REACH**2)
            errors += ca.horzcat(*(ca.if_else(condition, variance, 0) for condition in ca.horzsplit(conditions)))
    return ca.substitute(errors, x, point.x)
