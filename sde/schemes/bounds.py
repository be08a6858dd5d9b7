"""Keep a step within the bounds, without the bias that clipping has.

Where a state's noise vanishes at its bound, the step's noise is skewed so that it cannot pass, with its mean and
variance kept. Elsewhere the bound is a reflecting wall. What a wall adds to one state comes out of the others
that share a conserved total with it.
"""

from __future__ import annotations

import math

from ...engine.caching import built_once
from ...engine.compiler import Builder
from ...engine.compiler.factors import semidefinite_root
from ...engine.compiler.formula import Symbolic, ca, column, symbols
from ...engine.floats import TINY
from ..dynamics import Dynamics
from ..invariants import fluxes
from .scheme import Point, Proposal

# Andersen's switch between his two laws, in the step's variance over its squared distance from the bound.
_QUADRATIC_UP_TO = 1.5
# A correction may push another state past its own bound, which then needs another.
_CORRECTIONS = 3
# The weight of a state that nothing connects with the one at the wall, so that a total can always be restored.
_UNRELATED = 1e-9


@built_once
def walls(dynamics: Dynamics) -> list[int]:
    """Return the states that have noise at a bound."""
    point = symbols(*dynamics.sizes)
    return [
        state
        for state, ends in enumerate(zip(dynamics.space.lower, dynamics.space.upper))
        if any(not dynamics.noise_vanishes(state, end, *point).is_one() for end in filter(math.isfinite, ends))
    ]


def skewed(dynamics: Dynamics, proposal: Proposal, near: Symbolic) -> Symbolic:
    """Return the Gaussian step with noise that cannot pass the bounds that are `near`.

    The other states move with their share of the same noise, so all means, covariances and totals are kept.
    """
    x = proposal.gaussian
    for state in range(dynamics.states):
        if near[state].is_zero():
            continue
        mean, variance = proposal.mean[state], proposal.cov[state, state]
        bound, inwards = _nearer_bound(dynamics, state, mean)
        distance = inwards * (mean - bound)
        normal = inwards * (x[state] - mean) / ca.sqrt(variance)
        value = bound + inwards * ca.if_else(distance > 0, _never_negative(distance, variance, normal), 0)
        moved = column(x + proposal.cov[:, state] * ((value - x[state]) / variance))
        moved[state] = value
        x = ca.if_else(ca.logic_and(near[state], variance > TINY), moved, x)
    return x


def _never_negative(mean: Symbolic, variance: Symbolic, normal: Symbolic) -> Symbolic:
    """Turn a normal into a variable with this mean and variance: Andersen's quadratic-exponential law (2008)."""
    inverse = mean**2 / variance
    shift = ca.sqrt(2 * inverse - 1 + ca.sqrt(2 * inverse * (2 * inverse - 1)))
    quadratic = mean * (shift + normal) ** 2 / (1 + shift**2)
    above_zero, tail = 2 * inverse / (1 + inverse), (1 - ca.erf(normal / math.sqrt(2))) / 2 + TINY
    exponential = ca.if_else(tail < above_zero, mean / above_zero * ca.log(above_zero / tail), 0)
    return ca.if_else(inverse * _QUADRATIC_UP_TO >= 1, quadratic, exponential)


def _nearer_bound(dynamics: Dynamics, state: int, value: Symbolic) -> tuple[Symbolic, Symbolic]:
    """Return the bound, and the sign of the direction away from it."""
    lower, upper = dynamics.space.lower[state], dynamics.space.upper[state]
    if not math.isfinite(upper - lower):
        return (lower, 1) if math.isfinite(lower) else (upper, -1)
    low = value < (lower + upper) / 2
    return ca.if_else(low, lower, upper), ca.if_else(low, 1, -1)


def reflected(dynamics: Dynamics, point: Point, x: Symbolic, cov: Symbolic, normals: Symbolic) -> Symbolic:
    """Push each state by as much as a Brownian bridge from the point to x goes through its wall, and clip the rest."""
    pushed = column(x)
    for state in walls(dynamics):
        start, end = point.x[state], x[state]
        bound, inwards = _nearer_bound(dynamics, state, (start + end) / 2)
        # The squares of two normals add up to twice an exponential variable.
        excursion = ca.sqrt((end - start) ** 2 + ca.fmax(cov[state, state], 0) * ca.sumsqr(normals))
        through = excursion / 2 - inwards * ((start + end) / 2 - bound)
        lower, upper = dynamics.space.lower[state], dynamics.space.upper[state]
        soft = [
            dynamics.noise_vanishes(state, each, *point.arguments) * (bound == each)
            for each in (lower, upper)
            if math.isfinite(each)
        ]
        pushed[state] += ca.if_else(ca.logic_and(through > 0, ca.logic_not(sum(soft))), inwards * through, 0)
    return dynamics.space.project(pushed)


def conserving(
    builder: Builder,
    dynamics: Dynamics,
    point: Point,
    h: Symbolic,
    free: Symbolic,
    pushed: Symbolic,
    cov: Symbolic,
    totals: Symbolic,
) -> Symbolic:
    """Return the pushed state with the totals that the free one has.

    The push is taken from the states to which the drift or the noise has carried it.
    """
    push, shares = pushed - free, ca.sparsify(fluxes(dynamics.drift).symbolic(*point.arguments)) * h
    outward = ca.sum1(ca.diag(ca.sign(push)) @ shares < 0) > 0
    by_noise = ca.fabs(cov) @ ca.if_else(push, 1 / ca.sqrt(column(ca.diag(cov)) + TINY), 0)
    weights = ca.fabs(shares) @ outward.T + by_noise
    weights, x, held = builder.keep(weights / (ca.sum1(weights) + TINY) + _UNRELATED, pushed, push != 0)
    for _ in range(_CORRECTIONS):
        scaled = ca.diag(ca.if_else(held, _UNRELATED**2, weights)) @ totals.T
        moved = x - scaled @ _solve_positive(totals @ scaled, totals @ (x - free))
        x = dynamics.space.project(moved)
        x, held = builder.keep(x, ca.logic_or(held, x != moved))
    return x


def _solve_positive(matrix: Symbolic, right: Symbolic) -> Symbolic:
    """Solve by Cholesky's factor, and leave out the directions in which nothing can move."""
    factor, result = semidefinite_root(matrix, matrix), column(right)
    for triangle, rows in ((factor, range(right.numel())), (factor.T, reversed(range(right.numel())))):
        solved = ca.SX.zeros(right.numel())
        for i in rows:
            solved[i] = ca.if_else(factor[i, i], (result[i] - triangle[i, :] @ solved) / factor[i, i], 0)
        result = solved
    return result
