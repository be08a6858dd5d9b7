"""Dynamic programming: choose the grid, penalise the constraints, and judge the result."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.errors import InputError, NumericalError
from ...engine.floats import SMALL
from ...sde.model import bounds_of, interval
from ..closed_loop.loop import ClosedLoop, Episodes
from ..closed_loop.pilot import PilotRuns, pilot_runs
from ..closed_loop.risk import RiskCheck, robust_sd
from ..closed_loop.trials import grid_warnings
from ..draft import Draft
from ..findings import DesignDoubt
from ..problem import Problem
from .bellman import Grid, transitions_from_a_point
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
# A grid resolves the problem if its value function is within this share of the cost on so many paths.
_RESOLVED, _CHECKS = 0.02, 4096
# Work counts interpolations, and a simulated step as so many. The transitions that are held at once fill 0.4 GB.
_STEP_WORK, _MOST_TRANSITIONS = 4, 3e6


class Gridded(NamedTuple):
    """The problem with the grid's steps, the tables, and whether they resolve it, and so are globally optimal."""

    problem: Problem
    controller: Tabulated
    resolved: bool


def on_a_grid(
    draft: Draft,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    points: int | None = None,
    work: float | None = None,
) -> Gridded:
    """Solve on a grid that holds the closed loop, with fewer points if there is a limit on the `work`."""
    problem = draft.until_settled()
    model = problem.model
    states, chosen = len(model.states), len(problem.inputs)
    names = model.states + problem.inputs
    if states > 3 or chosen > 3:
        raise InputError(f"dp takes at most 3 states and 3 inputs, not {states} and {chosen}. Use ilqg or gradient.")
    if problem.remembers:
        raise InputError(
            "dp's tables do not know the last input, so it takes no rates or moves. "
            "Use ilqg or gradient, or make the input a state whose rate is the input."
        )
    if problem.endless and (problem.constrained or not problem.steady):
        raise InputError("Without a horizon, dp takes no constraints and nothing that changes with time. Use mpc.")
    points = _POINTS[states] if points is None else checks.count("points", points, least=3)
    pilot = pilot_runs(problem, draft.regulator)
    problem = pilot.problem.evenly_stepped()
    points = _affordable(problem, points, work) if work else points
    box = _first_box(pilot)
    limits = bounds_of(model, names)
    check = RiskCheck(problem, draft.feedback)
    for name, pair in checks.mapping("ranges", ranges).items():
        place = names.index(checks.choice("A name in ranges", name, names))
        box[:, place] = limits[:, place] = checks.array(
            f"The range of {name!r}", np.clip(interval(name, pair), *limits[:, place])
        )
    if (box[0] >= box[1])[:states].any():
        raise InputError("Each state needs a range with min below max.")

    def fitted(box: Array, solve: Callable[[Grid], Tabulated]) -> tuple[Grid, Tabulated, Episodes]:
        """Solve, and widen the box wherever the designed loop presses against it."""
        widenings = 0
        while True:
            controller = solve(grid := Grid(problem, box, points))
            runs = ClosedLoop(problem, controller, seed=problem.options.seed, purpose="design").run(0, 1000, 1000)
            if np.isnan(runs.costs).all():
                raise NumericalError("No path stays finite under the tables of dp. Check that the plant can be held.")
            if not (wanted := _beyond(box, runs) & (box != limits)).any() or (widenings := widenings + 1) > _WIDENINGS:
                return grid, controller, runs
            box = np.clip(box + wanted * [[-0.5], [0.5]] * (box[1] - box[0]), *limits)

    with draft.progress(problem.periods) as tick:
        grid, controller, runs = fitted(box, lambda grid: grid.solve(tick=tick))
    draft.warnings += _too_coarse(grid, controller, runs)
    # With three states the grid is so coarse that its errors can cancel in that comparison.
    resolved = states < 3 and _is_resolved(problem, controller)
    if problem.constrained:
        grid, controller, runs = fitted(grid.box, functools.partial(_penalised, controller, runs.costs, check))
    if (escaping := (_beyond(grid.box, runs) & (grid.box != bounds_of(model, names))).any(axis=0)).any():
        draft.warnings.append(DesignDoubt.GRID_LEFT(name=names[escaping.argmax()]))
    draft.warnings += [*controller.warnings, *grid_warnings(ClosedLoop(problem, controller), len(runs.costs))]
    draft.warnings += check.warnings
    if problem.endless:
        # The first period's tables are the furthest from the end of the trial, and serve for all time.
        first = {"policy": controller.policy[:1], "values": controller.values[:1], "times": controller.times[:2]}
        controller = dataclasses.replace(controller, **first)
    return Gridded(problem, controller, resolved and not draft.warnings)


def _affordable(problem: Problem, points: int, work: float) -> int:
    """Return at most so many points for each state, and fewer if the recursion would take more work."""
    states = len(problem.model.states)
    simulated = problem.steps.table.total_steps * (min(2 / problem.periods, 1) if problem.steady else 1)
    rounds = (problem.periods + _STEP_WORK * simulated) * (_PENALTY_TRIALS / 2 if problem.constrained else 1)
    cells = min(work / rounds, _MOST_TRANSITIONS) / transitions_from_a_point(problem)
    if (most := int(cells ** (1 / states))) < _POINTS[states] / 3:
        raise InputError("A grid that is fine enough would take too long. Call dp itself to wait for one.")
    return min(points, most)


def _is_resolved(problem: Problem, controller: Tabulated) -> bool:
    """Tell whether the value function foretells the simulated cost closely, which a grid that blurs it does not."""
    runs = ClosedLoop(problem, controller).run(0, _CHECKS, _CHECKS)
    errors = runs.costs - controller.value(problem.edges[0], runs.states[0].T)
    return bool(abs(errors.mean()) <= _RESOLVED * abs(runs.costs.mean()) + errors.std() / math.sqrt(_CHECKS))


def _too_coarse(grid: Grid, controller: Tabulated, runs: Episodes) -> list[str]:
    """Compare what the value function promises with what simulation gives."""
    expected, actual = controller.value(grid.problem.edges[0], runs.states[0].T).mean(), np.nanmean(runs.costs)
    if abs(expected - actual) <= np.dot(_VALUE_SLACK, np.array([abs(actual), np.nanstd(runs.costs), grid.cost_range])):
        return []
    return [DesignDoubt.GRID_COARSE(expected=expected, actual=actual)]


def _beyond(box: Array, runs: Episodes) -> Array:
    """Tell which ends of the box the runs often reach. An input at the end of its search wants more."""
    visited, slack = np.concatenate([runs.states[1:], runs.inputs], axis=1), 1e-9 * (box[1] - box[0])
    reached = [visited < (box[0] + slack)[:, None], visited > (box[1] - slack)[:, None]]
    return np.mean(reached, axis=(1, 3)) > _OFTEN


def _first_box(pilot: PilotRuns) -> Array:
    """Return the lower and upper ends for the states and then the inputs."""
    problem, visited, reach = pilot
    low, high = np.quantile(visited, [_TAIL, 1 - _TAIL], axis=1)
    pad = np.where(high > low, _PADDING * (high - low), np.abs(low) + 1)
    inputs = np.clip(problem.rest.T + np.outer([-2, 2], reach), problem.limits.lower, problem.limits.upper)
    return np.hstack([problem.model.space.project(np.array([low - pad, high + pad])), inputs])


def _penalised(free: Tabulated, free_costs: Array, check: RiskCheck, grid: Grid) -> Tabulated:
    """Find about the least penalty of a breach that keeps the risk, by growth and then bisection."""
    if check.holds(margins := check.margins(free, hurried=True)):
        return free
    # A soft edge makes a higher penalty keep a wider berth, which a loop with a noisy estimate needs.
    softness = robust_sd(margins) / 3 + 0.005 * abs(check.shortfall(margins)) + SMALL
    too_low, enough, safe, trial = 0.0, math.inf, None, free
    scale = float(np.nanstd(free_costs) + 0.1 * abs(np.nanmean(free_costs))) or 1.0
    penalty = scale / (softness + abs(check.shortfall(margins)))
    for _ in range(_PENALTY_TRIALS):
        trial = grid.solve(penalty, softness)
        if check.holds(margins := check.margins(trial, hurried=True)):
            enough, safe = penalty, trial
        else:
            too_low = penalty
        if enough < _PENALTY_PRECISION * too_low:
            break
        penalty = (
            _PENALTY_GROWTH * penalty if enough == math.inf else math.sqrt(too_low * enough) or enough / _PENALTY_GROWTH
        )
    return safe or dataclasses.replace(trial, warnings=(check.complaint(margins),))
