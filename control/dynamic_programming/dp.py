"""Dynamic programming: choose the grid, penalise the constraints, and judge the result."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping

import numpy as np

from ...engine import checks
from ...engine.checks import Array, Vector
from ...engine.errors import InputError
from ...engine.floats import SMALL
from ...filtering import Filter
from ...sde import Model
from ...sde.model import bounds_of, interval
from ...sde.schemes.method import Accuracy, SchemeName
from ...sde.simulation.ensemble import InitialState
from ...sde.timeline import Inputs
from ..closed_loop.baselines import TrialCosts
from ..closed_loop.loop import ClosedLoop, Episodes
from ..closed_loop.pilot import PilotRuns, pilot_runs
from ..closed_loop.risk import RiskCheck, robust_sd
from ..closed_loop.trials import grid_warnings
from ..cost import Cost
from ..draft import Draft
from ..findings import DesignDoubt
from ..options import DESIGN_TOLERANCE, ControlOptions
from ..problem import Problem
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
    options = ControlOptions.checked(scheme, order, step, accuracy, tolerance, seed, threads, progress)
    draft = Draft("dp", Problem.of(model, cost, prior, period, options, inputs, about), needs_horizon=True)
    problem = draft.problem
    states, chosen = len(model.states), len(problem.inputs)
    names = model.states + problem.inputs
    if states > 3 or chosen > 3:
        raise InputError(f"dp takes at most 3 states and 3 inputs, not {states} and {chosen}. Use ilqg or gradient.")
    if problem.remembers:
        raise InputError(
            "dp's tables do not know the last input, so it takes no rates or moves. "
            "Use ilqg or gradient, or make the input a state whose rate is the input."
        )
    points = _POINTS[states] if points is None else checks.count("points", points, least=3)
    pilot = pilot_runs(problem, draft.regulator)
    problem = pilot.problem.evenly_stepped()
    box = _first_box(pilot)
    limits = bounds_of(model, names)
    check = RiskCheck(problem, feedback)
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
            runs = ClosedLoop(problem, controller, seed=options.seed, purpose="design").run(0, 1000, 1000)
            if not (wanted := _beyond(box, runs) & (box != limits)).any() or (widenings := widenings + 1) > _WIDENINGS:
                return grid, controller, runs
            box = np.clip(box + wanted * [[-0.5], [0.5]] * (box[1] - box[0]), *limits)

    with draft.progress(problem.periods) as tick:
        grid, controller, runs = fitted(box, lambda grid: grid.solve(tick=tick))
    draft.warnings += _too_coarse(grid, controller, runs)
    if problem.constrained:
        grid, controller, runs = fitted(grid.box, functools.partial(_penalised, controller, runs.costs, check))
    if (escaping := (_beyond(grid.box, runs) & (grid.box != bounds_of(model, names))).any(axis=0)).any():
        draft.warnings.append(DesignDoubt.GRID_LEFT(name=names[escaping.argmax()]))
    draft.warnings += [*controller.warnings, *grid_warnings(ClosedLoop(problem, controller), len(runs.costs))]
    draft.warnings += check.warnings
    if not draft.warnings:
        draft.compare(problem, TrialCosts.of(problem, controller), lqr=draft.regulator)
    return draft.finished(controller)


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
    if check.holds(margins := check.margins(free)):
        return free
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
    return safe or dataclasses.replace(trial, warnings=(check.complaint(margins),))
