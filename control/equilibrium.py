"""The operating point: the cheapest state at which some input holds the plant still."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ..engine.caching import built_once, exclusive
from ..engine.checks import Array
from ..engine.compiler.formula import ca, column, dependence, entries, split, symbols
from ..engine.errors import listing, state_text, warn
from ..engine.floats import LARGE, TINY
from ..sde import Model
from ..sde.model import bounds_of
from ..sde.simulation.ensemble import InitialState
from ..sde.timeline import Inputs
from .cost import Cost
from .findings import TrimDoubt
from .options import ControlOptions
from .problem import Problem
from .task import Task

# A drift is zero if it is below this share of the terms that make it up.
_BALANCED = 1e-7
# This much of the squared distance from a start is added to the cost, to decide where that is flat.
_TIE_BREAK = 1e-9
_RANDOM_STARTS = 2
# A search that has gone this many times its start's size is on its way to infinity.
_RUNAWAY = 1e6


class OperatingPoint(NamedTuple):
    """A state with its input.

    Attributes
    ----------
    x : ndarray, shape (state,)
    u : ndarray, shape (input,)
        All of the model's inputs, the known ones included.
    """

    x: Array
    u: Array


class Trim(NamedTuple):
    """The state, the chosen inputs and the known ones; and a warning if they are no equilibrium."""

    x: Array
    u: Array
    known: Array
    warnings: tuple[str, ...] = ()

    def point(self, problem: Problem) -> OperatingPoint:
        """Return it as users see it."""
        return OperatingPoint(self.x, problem.model_inputs(self.u[:, None], self.known)[:, 0])


def trim(model: Model, cost: Cost | None, prior: InitialState, *, inputs: Inputs | None = None) -> OperatingPoint:
    """Find the cheapest equilibrium within the bounds and the constraints, or warn that none was found.

    States without drift, such as an unknown load, stay at the prior's mean. A state on which neither a drift nor the
    cost depends, such as the distance that a car has gone, may keep moving; a warning then names it.

    Parameters
    ----------
    model : sde.Model
    cost : Cost or None
        With None, the result is an equilibrium near the prior's mean.
    prior : filtering.Prior or array_like
    inputs : DataFrame, mapping or array_like, optional
        The known inputs. Like the time, they are taken at the end of the horizon.

    Returns
    -------
    OperatingPoint
        Designers take it as `about`, and so does `Model.linearize` as ``*point``.
    """
    priced = Cost(horizon=1) if cost is None else cost
    period = priced.horizon if isinstance(priced, Cost) and priced.horizon < math.inf else 1
    problem = Problem.of(model, priced, prior, period, ControlOptions.checked(), inputs).ready()
    found = _search(problem, priced=cost is not None)
    point = found.point(problem)
    drift = model.drift(settled_time(problem), *point)
    moving = [
        name for name, rate, idle in zip(model.states, drift, roles(problem.task).idle) if idle and abs(rate) > 1e-9
    ]
    warn([*found.warnings, *([TrimDoubt.KEEPS_MOVING(names=listing(moving))] if moving and cost is not None else [])])
    return point


def operating_point(problem: Problem) -> Trim:
    """Return the user's operating point, or else the cheapest equilibrium."""
    if problem.about:
        return Trim(*problem.about, problem.forecast.at(np.array([settled_time(problem)]))[0])
    # Within a horizon, a plant need not come to rest at a cheapest point that keeps the constraints.
    return _search(problem, priced=True, lasting=problem.endless)


def settled_time(problem: Problem) -> float:
    """Return the time by which a loop should have come to its operating point."""
    return float(max(problem.edges[-1], problem.forecast.times[-1]) if problem.endless else problem.edges[-1])


def runaway_warnings(problem: Problem, trim: Trim) -> list[str]:
    """Return a warning if, without end, states grow that cost something and that no input reaches."""
    role = roles(problem.task)
    beyond = np.flatnonzero(~role.steered & ~role.idle)
    if not beyond.size:
        return []
    slopes = problem.model.linearize(*trim.point(problem), settled_time(problem)).A[np.ix_(beyond, beyond)]
    if np.linalg.eigvals(slopes).real.max() <= problem.cost.discount / 2 + 1e-6 * np.abs(slopes).max():
        return []
    return [TrimDoubt.UNREACHED(names=listing(problem.model.states[state] for state in beyond))]


class Roles(NamedTuple):
    """What the formulas show of each state, as truth values."""

    constant: Array  # it has no drift
    idle: Array  # it never affects the cost
    steered: Array  # the chosen inputs reach it


@built_once
def roles(task: Task) -> Roles:
    """Trace which states act on which."""
    _, x, u, _ = point = symbols(*task.dynamics.sizes)
    drift, noise = task.dynamics.drift.symbolic(*point), task.dynamics.diffusion.symbolic(*point)
    reads = dependence(column(drift, noise), column(x, u[: task.chosen])).reshape(
        -1, x.numel(), x.numel() + task.chosen
    )
    on_states, on_inputs = np.hsplit(reads.any(axis=0), [x.numel()])
    ends = column(
        x[-1], task.terminal.symbolic(*point), *([task.dynamics.stop.symbolic(*point)] if task.dynamics.stop else [])
    )
    matters, steered = dependence(ends, x).sum(axis=0) > 0, on_inputs.sum(axis=1) > 0
    for _ in range(x.numel()):
        matters, steered = matters | (matters @ on_states), steered | (on_states @ steered)
    constant = np.array([rate.is_zero() for rate in entries(column(drift))])
    return Roles(constant[:-1], ~matters[:-1], steered[:-1])


class _Equations(NamedTuple):
    figures: Any  # (point, setting) -> the cost, the drifts, the constraints, and the slopes of the first two
    solver: Any


@built_once
def _equations(task: Task, rows: tuple[int, ...]) -> _Equations:
    """A point is the state and the chosen inputs. A setting is the time, the span, the known inputs and p."""
    _, states, inputs, params = task.dynamics.sizes
    z, setting = symbols(states - 1 + task.chosen, 2 + inputs - task.chosen + params)
    (x, u), (t, span, known, p) = split(z, states - 1, task.chosen), split(setting, 1, 1, inputs - task.chosen, params)
    point = t, column(x, 0), column(u, known), p
    drift = entries(column(task.dynamics.drift.symbolic(*point)))
    terms = column(span * drift[-1] + task.terminal.symbolic(*point), *(drift[row] for row in rows))
    margins = column(*entries(column(task.constraints.symbolic(*point)))[: task.always])
    weights, start, units = symbols(terms.numel(), z.numel(), z.numel())
    cost, balance = split(weights * terms, 1, len(rows))
    objective = cost + _TIE_BREAK * ca.sumsqr((z - start) / units)
    program = {"x": z, "p": column(setting, weights, start, units), "f": objective, "g": column(balance, margins)}
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    ipopt = {"sb": "yes", "print_level": 0, "max_iter": 150, "tol": 1e-11, "bound_relax_factor": 0.0}
    figures = ca.Function("figures", [z, setting], [terms, ca.densify(ca.jacobian(terms, z)), margins])
    return _Equations(figures, ca.nlpsol("trim", "ipopt", program, quiet | {"ipopt": ipopt}))


class _Candidate(NamedTuple):
    imbalance: float  # zero at an equilibrium
    breaks_a_constraint: bool
    cost: float
    point: Array


@exclusive
def _search(problem: Problem, priced: bool, lasting: bool = True) -> Trim:
    """From each start, find the cheapest equilibrium. Where that fails, find the least drift by least squares."""
    from scipy.optimize import least_squares

    model, role, t = problem.model, roles(problem.task), settled_time(problem)
    rows = tuple(np.flatnonzero(~role.constant & ~(role.idle & priced)).tolist())
    equations, mean, known = (
        _equations(problem.task, rows),
        problem.start.moments(model)[0],
        problem.forecast.at(np.array([t]))[0],
    )
    setting = np.concatenate([[t, problem.span], known, problem.values(t)])
    low, high = bounds_of(model, model.states + problem.inputs)
    frozen = np.flatnonzero(role.constant)
    low[frozen] = high[frozen] = model.space.project(mean)[frozen]

    def figures(z: Array) -> tuple[Array, Array, Array]:
        terms, slopes, margins = (each.full() for each in equations.figures(z, setting))
        return np.nan_to_num(terms[:, 0], nan=LARGE, posinf=LARGE), np.where(np.isfinite(slopes), slopes, 0), margins

    runaways: list[_Candidate] = []

    def candidates(start: Array) -> list[_Candidate]:
        units = np.where(
            np.isfinite(high - low) & (high > low), np.minimum(high - low, np.abs(start) + 1), np.abs(start) + 1
        )
        terms, slopes, margins = figures(start)
        sizes = np.abs(slopes) @ units + np.where(np.abs(terms) < LARGE, np.abs(terms), 0)
        sizes[sizes == 0] = 1

        def judged(z: Array) -> _Candidate:
            terms, slopes, margins = figures(z)
            imbalance = (np.abs(terms) / (np.abs(slopes) @ np.abs(z) + sizes))[1:].max(initial=0)
            return _Candidate(imbalance * (imbalance > _BALANCED), bool((margins > 1e-7).any()), terms[0], z)

        def cheapest(first: Array, imbalance: float = 0) -> list[_Candidate]:
            floor, ceiling = np.repeat([[-imbalance, -np.inf], [imbalance, 0]], [len(rows), len(margins)], axis=1)
            given = np.concatenate([setting, 1 / sizes, start, units])
            z = equations.solver(x0=first, p=given, lbx=low, ubx=high, lbg=floor, ubg=ceiling)["x"].full()[:, 0]
            if (np.abs(z - start) < _RUNAWAY * units).all():
                return [judged(z)]
            runaways.extend([judged(z)] if imbalance == 0 else [])
            return []

        # The cheapest point of all, still or not, often lies near the cheapest equilibrium.
        firsts = [start, *(each.point for each in cheapest(start, math.inf) if priced)]
        if found := [each for first in firsts for each in cheapest(first) if not each.imbalance]:
            return found
        free = high > low
        if not (rows and free.any()):
            return [judged(start)]
        whole = lambda part: start + np.eye(len(start))[:, free] @ (part - start[free])  # noqa: E731
        with np.errstate(all="ignore"):
            least = least_squares(
                lambda part: (figures(whole(part))[0] / sizes)[1:],
                start[free],
                lambda part: (figures(whole(part))[1] / sizes[:, None])[1:, free],  # type: ignore[arg-type]
                (low[free], high[free]),
                x_scale=units[free],
                xtol=1e-14,
                gtol=1e-14,
            )
        return [judged(whole(least.x)), *cheapest(whole(least.x))]

    starts = [np.clip(start, low, high) for start in _starts(problem, mean, priced)]
    found = [each for start in starts for each in candidates(start)]
    # Round-off must not decide between equal points, so the earliest of those wins.
    best = min(found, key=lambda each: each[:3])
    slack = 1e-6 * max(abs(best.cost), np.median([abs(each.cost) for each in found])) + TINY
    slack += 1e-9 * np.median([abs(figures(start)[0][0]) for start in starts])
    best = next(each for each in found if each[:2] == best[:2] and each.cost <= best.cost + slack)
    x, u = np.split(best.point, [len(mean)])
    place = state_text(model.states + problem.inputs, best.point)
    if best.imbalance:
        worst = rows[int(np.abs(figures(best.point)[0][1:]).argmax())]
        return Trim(x, u, known, (TrimDoubt.NO_EQUILIBRIUM(place=place, name=model.states[worst]),))
    if lasting and best.breaks_a_constraint:
        return Trim(x, u, known, (TrimDoubt.UNKEPT(place=place),))
    if lasting and any(each[:2] == best[:2] and each.cost < best.cost - 1e3 * slack for each in runaways):
        return Trim(x, u, known, (TrimDoubt.NO_CHEAPEST(place=place),))
    return Trim(x, u, known)


def _starts(problem: Problem, mean: Array, priced: bool) -> list[Array]:
    """The origin and the prior's mean, each with a mid-range input and with none; and some points around them."""
    low, high = problem.limits.lower, problem.limits.upper
    rest = problem.rest[:, 0]
    closed = np.isfinite(high - low)
    middle = np.where(closed, (np.where(closed, low, 0) + np.where(closed, high, 0)) / 2, rest)
    plain = [np.append(x, u) for x, u in itertools.product([0 * mean, mean] if priced else [mean], [middle, rest])]
    plain = [start for index, start in enumerate(plain) if not any((start == other).all() for other in plain[:index])]
    centre = np.append(mean, middle)
    return [
        *plain,
        *(centre + (np.abs(centre) + 1) / 2 * np.random.default_rng(0).standard_normal((_RANDOM_STARTS, len(centre)))),
    ]
