"""Dynamic programming: choose the grid, penalise the constraints, and judge the result."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ...engine import checks
from ...engine.checks import Array, Vector
from ...engine.compiler import thread_count
from ...engine.errors import InputError, warn
from ...engine.floats import SMALL
from ...engine.progress import progress_bar
from ...filtering import Filter
from ...sde import Model
from ...sde.model import bounds_of, interval
from ...sde.schemes.method import Accuracy, Method, SchemeName
from ...sde.simulation.ensemble import InitialState
from ...sde.timeline import Inputs
from ..closed_loop.baselines import TrialCosts, constant_baselines, outdone
from ..closed_loop.loop import ClosedLoop, Episodes
from ..closed_loop.pilot import PilotRuns, pilot_runs
from ..closed_loop.risk import RiskCheck, robust_sd
from ..closed_loop.trials import grid_warnings
from ..cost import Cost
from ..equilibrium import operating_point
from ..linear_quadratic.riccati import possible_regulator
from ..problem import DESIGN_TOLERANCE, Problem
from .bellman import Grid
from .tabulated import Tabulated

_POINTS = {1: 301, 2: 71, 3: 25}  # by the number of states
_WIDENINGS = 4
# A loop presses against the box if it is there for this share of its periods.
_OFTEN = 0.005
# The value function may differ from simulation by these shares of the cost, of its sd and of its range on the grid.
_VALUE_SLACK = 0.25, 0.2, 0.001
# The first grid holds the visited states but for this share at each end, and is padded by a share of its width.
_TAIL, _PADDING = 0.002, 0.25
# The search for the penalty: its factor until it has a bracket, the bracket's final ratio, and its length.
_PENALTY_GROWTH, _PENALTY_PRECISION, _PENALTY_TRIALS = 6, 1.15, 10


def dp(
    model: Model,
    cost: Cost,
    prior: InitialState,
    *,
    period: float,
    inputs: Inputs | None = None,
    about: tuple[Vector, Vector] | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    points: int | None = None,
    feedback: Filter | None = None,
    scheme: SchemeName = "auto",
    order: float = 1.5,
    step: float | None = None,
    accuracy: Accuracy = "law",
    tolerance: float = DESIGN_TOLERANCE,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> Tabulated:
    """Find the globally optimal feedback for one to three states and inputs, up to the grid's resolution.

    Breaking a constraint gets a penalty, which is raised until the risk on fresh paths is accepted.

    Parameters
    ----------
    model, cost, prior, period, inputs, about
        As for `lqr`.
    ranges : mapping of str to (min, max), optional
        The grid's extent for a state, or the search's for an input. By default trial runs set them,
        and they are widened if the designed loop leaves them.
    points : int, optional
        Grid points for each state: by default 301, 71 or 25 for one, two or three states.
    feedback, scheme, order, step, accuracy, tolerance, seed, threads, progress
        As for `gradient`.

    Returns
    -------
    Controller
        Its ``value(t, x)`` is the value function.
    """
    method = Method.of(order, step, accuracy, tolerance, scheme)
    problem = Problem.of(model, cost, prior, period, method, inputs, about).ready()
    problem.require_horizon("dp")
    states, chosen, names = len(model.states), len(problem.inputs), model.states + problem.inputs
    if states > 3 or chosen > 3:
        raise InputError(f"dp takes at most 3 states and 3 inputs, not {states} and {chosen}. Use ilqg or gradient.")
    if problem.remembers:
        raise InputError(
            "dp's tables do not know the last input, so it takes no rates or moves. "
            "Use ilqg or gradient, or make the input a state whose rate is the input."
        )
    seed = checks.count("seed", seed, least=0)
    threads = thread_count(threads)
    points = _POINTS[states] if points is None else checks.count("points", points, least=3)
    trim = operating_point(problem)
    regulator = possible_regulator(problem, trim)
    found = pilot_runs(problem, trim, regulator and regulator.controller)
    problem, box, limits = found.problem.evenly_stepped(), _first_box(found), bounds_of(model, names)
    check = RiskCheck(problem, feedback, seed, threads)
    for name, pair in checks.mapping("ranges", ranges).items():
        place = names.index(checks.choice("A name in ranges", name, names))
        box[:, place] = limits[:, place] = checks.array(
            f"The range of {name!r}", np.clip(interval(name, pair), *limits[:, place])
        )
    if (box[0] >= box[1])[:states].any():
        raise InputError("Each state needs a range with min below max.")

    def fitted(box: Array, solve: Callable[[Grid], _Solution]) -> tuple[Grid, _Solution, Episodes]:
        """Solve, and widen the box wherever the designed loop presses against it."""
        widenings = 0
        while True:
            solution = solve(grid := Grid(problem, box, points, seed, threads))
            runs = ClosedLoop(problem, solution.controller, seed, "design").run(0, 1000, 1000, threads)
            if not (wanted := _beyond(box, runs) & (box != limits)).any() or (widenings := widenings + 1) > _WIDENINGS:
                return grid, solution, runs
            box = np.clip(box + wanted * [[-0.5], [0.5]] * (box[1] - box[0]), *limits)

    with progress_bar(progress, problem.periods, "Designing") as tick:
        grid, solution, runs = fitted(box, lambda grid: _Solution(grid.solve(tick=tick), []))
    warnings = _too_coarse(grid, solution.controller, runs)
    if problem.constrained:
        grid, solution, runs = fitted(grid.box, functools.partial(_penalised, solution.controller, runs.costs, check))
    if (escaping := (_beyond(grid.box, runs) & (grid.box != bounds_of(model, names))).any(axis=0)).any():
        name = names[escaping.argmax()]
        warnings.append(f"The loop leaves the range of {name!r}, so the design is not optimal. Widen it with ranges.")
    controller, warnings = solution.controller, warnings + solution.warnings
    warnings += grid_warnings(ClosedLoop(problem, controller, seed, "design"), len(runs.costs)) + check.warnings
    if not warnings:
        baselines = constant_baselines(problem, trim) | {"lqr": found.guess}
        warnings += outdone(
            problem, TrialCosts.of(problem, controller), baselines, "Give narrower ranges or more points."
        )
    warnings += problem.forecast_warnings
    controller.about = trim.point(problem)
    controller.converged, controller.warnings = not warnings, warn(warnings)
    return controller


class _Solution(NamedTuple):
    controller: Tabulated
    warnings: list[str]


def _too_coarse(grid: Grid, controller: Tabulated, runs: Episodes) -> list[str]:
    """Compare what the value function promises with what simulation gives."""
    expected, actual = controller.value(grid.problem.edges[0], runs.states[0].T).mean(), np.nanmean(runs.costs)
    if abs(expected - actual) <= np.dot(_VALUE_SLACK, np.array([abs(actual), np.nanstd(runs.costs), grid.cost_range])):
        return []
    return [
        f"The value function expects a cost of {expected:.3g}, but simulation gives {actual:.3g}, so the grid "
        "is too coarse. Give narrower ranges or more points."
    ]


def _beyond(box: Array, runs: Episodes) -> Array:
    """Tell which ends of the box the runs often reach. An input at the end of its search wants more."""
    visited, slack = np.concatenate([runs.states[1:], runs.inputs], axis=1), 1e-9 * (box[1] - box[0])
    reached = [visited < (box[0] + slack)[:, None], visited > (box[1] - slack)[:, None]]
    return np.mean(reached, axis=(1, 3)) > _OFTEN


def _first_box(found: PilotRuns) -> Array:
    """Return the lower and upper ends for the states and then the inputs."""
    problem, _, _, visited, reach = found
    low, high = np.quantile(visited, [_TAIL, 1 - _TAIL], axis=1)
    pad = np.where(high > low, _PADDING * (high - low), np.abs(low) + 1)
    inputs = np.clip(problem.rest.T + np.outer([-2, 2], reach), *problem.limits[..., 0])
    return np.hstack([problem.model.space.project(np.array([low - pad, high + pad])), inputs])


def _penalised(free: Tabulated, free_costs: Array, check: RiskCheck, grid: Grid) -> _Solution:
    """Find about the least penalty of a breach that keeps the risk, by growth and then bisection."""
    if check.holds(margins := check.margins(free)):
        return _Solution(free, [])
    # A soft edge makes a higher penalty keep a wider berth, which a loop with a noisy estimate needs.
    softness = robust_sd(margins) / 3 + 0.005 * abs(check.shortfall(margins)) + SMALL
    too_low, enough, safe, trial = 0.0, math.inf, None, free
    scale = float(np.nanstd(free_costs) + 0.1 * abs(np.nanmean(free_costs))) or 1.0
    penalty = scale / (softness + abs(check.shortfall(margins)))
    for _ in range(_PENALTY_TRIALS):
        trial = grid.solve(penalty, softness)
        if check.holds(margins := check.margins(trial)):
            enough, safe = penalty, trial
        else:
            too_low = penalty
        if enough < _PENALTY_PRECISION * too_low:
            break
        penalty = (
            _PENALTY_GROWTH * penalty if enough == math.inf else math.sqrt(too_low * enough) or enough / _PENALTY_GROWTH
        )
    return _Solution(safe, []) if safe else _Solution(trial, [check.complaint(margins)])
