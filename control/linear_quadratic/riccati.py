"""Riccati's equation for a held input, with noise that grows with state and input.

A cost to go is a form in (x - x*, 1, u - u*). At the start of a period, its u is the input that was held before.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.errors import InputError, NumericalError
from ...engine.floats import LARGE, TINY
from ...filtering.algebra import divide
from ...sde.timeline import step_counts
from ..equilibrium import Trim, roles, settled_time
from ..laws import Affine, Feedback, affine_feedback
from ..problem import MOST_PERIODS, Problem
from .expansion import QuadraticExpansion

# Noise that grows with the state adds a cost that depends on the solution, which is repeated until it settles.
_MOST_REPEATS, _SETTLED = 500, 1e-9
# A mode that grows by less than this share in a period may be round-off on an integrator.
_GROWING = 1e-6


class Regulator(NamedTuple):
    """The controller and, for a problem without end, some facts about its loop."""

    controller: Feedback
    time_constant: float = 0.0  # the periods in which its slowest mode falls by a factor e
    uncounted: tuple[str, ...] = ()  # the states that it keeps stable although they cost nothing
    growth: float = 0.0  # the rate of its fastest mode, if that still grows


class _Minimum(NamedTuple):
    """The best input as a matrix times z, and the cost to go that it leaves."""

    law: Array
    form: Array


class _Stationary(NamedTuple):
    """A period's form before its input is chosen, its transition without the discount, and facts for `Regulator`."""

    form: Array
    transition: Array
    time_constant: float
    uncounted: tuple[str, ...]


class _Chooser:
    """Minimises a period's form over its input."""

    def __init__(self, problem: Problem, trim: Trim) -> None:
        self._trim = trim
        self._given = len(trim.x) + 1
        self._largest = np.zeros(len(trim.u))
        self.free = problem.limits.half_range > 0

    def __call__(self, form: Array, moves: Array, t: float) -> _Minimum:
        given, weights = self._given, np.diag(moves)
        # After a period that cancels all cost, what is left of an input's curvature is round-off.
        curvature = form[given:, given:] + weights
        self._largest = np.maximum(self._largest, np.abs(np.diag(curvature)))
        acting = self.free & (np.abs(np.diag(curvature)) > 1e-12 * self._largest)
        on_input = curvature * np.outer(acting, acting)
        if not np.isfinite(form).all() or np.linalg.eigvalsh(on_input).min() < -1e-9 * np.abs(on_input).max():
            raise NumericalError(
                f"About the state {self._trim.x}, the cost has no minimum in the input at time {t:.12g}. "
                "Give an operating point where the cost is convex, or use ilqg, gradient or dp."
            )
        law = -divide(np.vstack([form[:given, given:], -weights]), on_input).T
        closed, move = np.vstack([np.eye(given, len(form)), law]), law - np.eye(len(form))[given:]
        return _Minimum(law, closed.T @ form @ closed + move.T @ weights @ move)


def regulator(problem: Problem, trim: Trim) -> Regulator:
    """Solve backwards from the horizon or, without one, from the time after which nothing changes."""
    choose = _Chooser(problem, trim)
    choices, first = [], []
    steady = None

    def step(form: Array, t: float) -> Array:
        choices.append(choose(form, problem.limits.moves, t))
        first.append(choose(form, 0 * problem.limits.moves, t) if problem.limits.moves.any() else choices[-1])
        return choices[-1].form

    if problem.endless:
        if problem.timed:
            raise InputError("lqr needs a horizon where time appears in the model or the cost. Give one, or use mpc.")
        steady = _stationary(problem, trim, choose)
        problem = _while_changing(problem)
        expansion, edges = QuadraticExpansion(problem, trim), problem.edges[:-1]
        form = step(steady.form, edges[-1])
    else:
        expansion, edges = QuadraticExpansion(problem, trim), problem.edges
        form = expansion.terminal
    for start, end in zip(edges[-2::-1], edges[:0:-1]):
        form = step(expansion.before(form, start, end), start)
    controller = affine_feedback(problem, "lqr", *(_affine(problem, trim, each[::-1]) for each in (choices, first)))
    states = len(trim.x)
    controller.params["riccati"] = np.array([each.form[:states, :states] for each in first[::-1]])
    if steady is None:
        return Regulator(controller)
    closed = steady.transition @ np.vstack([np.eye(states + 1, len(form)), choices[0].law])
    growth = math.log(np.abs(np.linalg.eigvals(closed)).max())
    return Regulator(controller, steady.time_constant, steady.uncounted, (growth > _GROWING) * growth / problem.period)


def _affine(problem: Problem, trim: Trim, choices: list[_Minimum]) -> Affine:
    laws, states = np.array([each.law for each in choices]), len(trim.x)
    seen = np.append(trim.x, trim.u if problem.limits.moves.any() else [])
    gains = np.delete(laws, states, axis=2)[..., : len(seen)]
    return Affine(gains, trim.u + laws[..., states] - gains @ seen, np.tile(seen, (len(laws), 1)))


def _while_changing(problem: Problem) -> Problem:
    """Return the problem over the periods of its forecast, and one more that stands for all later ones."""
    if problem.forecast.constant or problem.forecast.times[-1] <= problem.edges[0]:
        return problem.over(1)
    periods = int(step_counts(problem.edges[0], problem.forecast.times[-1], problem.period)) + 1
    if periods > MOST_PERIODS:
        raise InputError(f"The known inputs cover more than {MOST_PERIODS:,} periods. Give fewer, or use mpc.")
    return problem.over(periods)


def _stationary(problem: Problem, trim: Trim, choose: _Chooser) -> _Stationary:
    """Solve for when there is no end."""
    from scipy.linalg import expm

    problem = dataclasses.replace(problem, forecast=problem.forecast.held_from(settled_time(problem)))
    expansion, period, role = QuadraticExpansion(problem, trim), problem.period, roles(problem.task)
    size, inputs = expansion.size, len(trim.u)
    drift = expansion.at(0, 0, trim.known)[2]
    plain = expm(drift * period)
    transition = plain * math.exp(-problem.cost.discount * period / 2)
    # The matrices act on (z, u): the state, 1, the last input, and the new one.
    acting, move = np.delete(np.eye(size + inputs), np.s_[size - inputs : size], axis=0), np.eye(size + inputs)
    move = move[size:] - move[size - inputs : size]
    uncounted = _unstable_among(role.idle, drift[: len(trim.x), : len(trim.x)] * period, role.steered)
    counted = ~role.idle | uncounted
    steered = np.concatenate([role.steered & counted, [False], (problem.limits.moves > 0) & choose.free])
    others = np.concatenate([~role.steered & counted, [True], np.zeros(inputs, dtype=bool)])
    form = np.zeros((size, size))
    for _ in range(_MOST_REPEATS):
        cost = expansion.before(form, 0, period) - transition.T @ form @ transition
        cost = acting.T @ cost @ acting + move.T @ np.diag(problem.limits.moves) @ move
        previous, (form, radius) = form, _algebraic(transition @ acting, cost, steered, others, choose.free, trim)
        if not expansion.noisy or np.abs(form - previous).max() <= _SETTLED * np.abs(form).max():
            names = tuple(itertools.compress(problem.model.states, uncounted & role.steered))
            return _Stationary(expansion.before(form, 0, period), plain, -1 / math.log(max(radius, TINY)), names)
        if np.abs(form).max() > LARGE**0.5:
            break
    raise NumericalError(
        "The noise grows so fast with state and input that no gain keeps the cost finite. Give a horizon or a discount."
    )


def _unstable_among(idle: Array, drift: Array, steered: Array) -> Array:
    """Tell which of the states that cost nothing have a mode that grows and that inputs reach, or drive such states.

    With them in the equation, its stabilising solution is the cheapest gain that holds the plant. The other idle
    states, such as a distance gone, are left to drift.
    """
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    reads = drift != 0
    wanted = np.zeros(len(idle), dtype=bool)
    count, groups = connected_components(reads, connection="strong")
    for members in (np.flatnonzero(groups == group) for group in range(count)):
        if np.linalg.eigvals(drift[np.ix_(members, members)]).real.max() > _GROWING and steered[members].any():
            wanted[breadth_first_order(reads, members[0], return_predecessors=False)] = True
    return wanted & idle


def _algebraic(step: Array, cost: Array, steered: Array, others: Array, free: Array, trim: Trim) -> tuple[Array, float]:
    """Solve the algebraic equation for the steered states, then a linear one for their ties to the others.

    Those, such as a load, may cost without end, but no input can change that part. It is left at zero,
    unless they die away. Also return the closed loop's spectral radius.
    """
    from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

    size, form = len(step), np.zeros((len(step), len(step)))
    x, w, u = np.flatnonzero(steered), np.flatnonzero(others), size + np.flatnonzero(free)
    u = u[step[np.ix_(x, u)].any(axis=0) | (np.diag(cost)[u] != 0)]
    if not (len(x) and len(u)):
        return form, 0.0
    cost, a, b = (cost + cost.T) / 2, step[np.ix_(x, x)], step[np.ix_(x, u)]
    try:
        p = solve_discrete_are(a, b, cost[np.ix_(x, x)], cost[np.ix_(u, u)], s=cost[np.ix_(x, u)])
        gain = -np.linalg.solve(cost[np.ix_(u, u)] + b.T @ p @ b, cost[np.ix_(u, x)] + b.T @ p @ a)
        closed = a + b @ gain
        source = cost[np.ix_(x, w)] + gain.T @ cost[np.ix_(u, w)] + closed.T @ p @ step[np.ix_(x, w)]
        stein = np.eye(source.size) - np.kron(closed.T, step[np.ix_(w, w)].T)
        ties, radius = (
            np.linalg.solve(stein, source.ravel()).reshape(source.shape),
            np.abs(np.linalg.eigvals(closed)).max(),
        )
    except (np.linalg.LinAlgError, ValueError):
        p, ties, radius = form, form, math.inf
    if not radius < 1:
        raise NumericalError(
            f"About the state {trim.x}, no feedback is both stable and optimal without end. Check that the inputs "
            "reach every unstable mode, and that the cost is convex and counts each of those. Or give a horizon."
        )
    form[np.ix_(x, x)], form[np.ix_(x, w)], form[np.ix_(w, x)] = p, ties, ties.T
    fading = w[np.abs(step[np.ix_(w, w)] - np.eye(len(w))).any(axis=1) & (w < len(trim.x))]
    if len(fading) and np.abs(np.linalg.eigvals(own := step[np.ix_(fading, fading)])).max() < 1 - 1e-9:
        whole = cost + step.T @ form @ step
        reaction = whole[np.ix_(u, fading)]
        left = whole[np.ix_(fading, fading)] - reaction.T @ np.linalg.solve(whole[np.ix_(u, u)], reaction)
        form[np.ix_(fading, fading)] = solve_discrete_lyapunov(own.T, left)
    return form, float(radius)
