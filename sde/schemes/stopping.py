"""End a path at a boundary, also when it crosses and comes back within one step."""

from __future__ import annotations

import functools
import math

from ...engine.caching import built_once, exclusive
from ...engine.compiler import Builder
from ...engine.compiler.formula import Formula, Symbolic, ca, column, split, symbols
from ...engine.errors import InputError
from ...engine.floats import HUGE, TINY
from ..dynamics import Dynamics
from .scheme import Point

NORMALS_FOR_STOPPING = 3
_PROJECTIONS = 3


@exclusive
def boundary(condition: Formula) -> Formula:
    """Return the one value that is above zero where any of the formula's values is, or its inequalities hold."""
    point = symbols(*condition.sizes)
    values = condition.values(*point)

    def margin(index: int) -> Symbolic:
        name, *operands = condition.nodes[index]
        if name in ("lt", "le"):
            return values[operands[1]] - values[operands[0]]
        if name in ("or", "and"):
            return (ca.fmax if name == "or" else ca.fmin)(*map(margin, operands))
        if name in ("eq", "ne"):
            raise InputError(
                "stop tests for equality, which a path passes unseen. Write an inequality, such as x >= 1."
            )
        return -margin(operands[0]) if name == "not" else values[index]

    if not condition.outputs:
        raise InputError("stop gives no value. It must give one that rises above zero where a path ends.")
    return Formula.of(point, functools.reduce(ca.fmax, map(margin, condition.outputs)))


def stopped(
    builder: Builder, dynamics: Dynamics, point: Point, h: Symbolic, x: Symbolic, cov: Symbolic, normals: Symbolic
) -> tuple[Symbolic, Symbolic]:
    """Return the state after a step to x or at the stop, and the time of the stop or infinity.

    The distance to the boundary is taken as a Brownian bridge. That gives the chance of a crossing, and the
    inverse Gaussian law of its time, which is drawn as by Michael, Schucany and Haas (1976).
    """
    assert dynamics.stop
    sloped = _with_gradient(dynamics.stop)

    def distance(at: Point) -> tuple[Symbolic, Symbolic]:
        value, gradient = split(sloped.symbolic(*at.arguments), 1, dynamics.states)
        return -value, ca.sparsify(ca.if_else(ca.fabs(gradient) < HUGE, gradient, 0))

    (before, first), (after, last) = distance(point), distance(point.after(h, x))
    variance = ca.fmax(first.T @ cov @ first + last.T @ cov @ last, 0) / 2
    # An exponential variable decides the crossing. What is left of it is a fresh one.
    left = ca.sumsqr(normals[:2]) / 2 - 2 * ca.fmax(before * after, 0) / (variance + TINY)
    before, after, variance, left = builder.keep(before, after, variance, left)
    crossed = ca.logic_or(ca.fmin(before, after) < 0, ca.logic_and(variance > 0, left > 0))

    def at_the_crossing() -> Symbolic:
        beyond, scatter = ca.fabs(after), normals[2] ** 2 * variance / (2 * before + TINY)
        root = beyond + scatter + ca.sqrt(scatter * (scatter + 2 * beyond))
        early = ca.exp(-left) * (root + beyond) <= root
        share = ca.if_else(early, before / (before + root), before * root / (before * root + beyond**2))
        share = ca.if_else(before > 0, share, 0)
        between = point.after(share * h, point.x + share * (x - point.x))
        # Newton's method puts the state on the boundary, along the noise that took it there.
        for _ in range(_PROJECTIONS):
            gap, gradient = distance(between)
            direction = cov @ gradient
            rate = ca.dot(gradient, direction)
            shift = ca.if_else(ca.logic_and(rate > 0, before > 0), direction * (gap / rate), 0)
            between = between.replace(x=dynamics.space.project(between.x + shift))
        return column(between.x, between.t)

    result = builder.rarely(crossed, at_the_crossing, column(x, math.inf))
    return result[:-1], result[-1]


@built_once
def _with_gradient(stop: Formula) -> Formula:
    point = symbols(*stop.sizes)
    value = stop.symbolic(*point)
    return Formula.of(point, column(value, ca.gradient(value, point[1])))
