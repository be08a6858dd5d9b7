"""Tune a family of policies from several starts, until the cost stops falling and the risk is kept."""

from __future__ import annotations

import contextlib
import copy
import itertools
import math

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.errors import NumericalError
from ...engine.floats import LARGE, TINY
from ...engine.progress import Progress, silent
from ..closed_loop.loop import ClosedLoop, quick_loop
from ..closed_loop.risk import RiskCheck, robust_sd
from ..closed_loop.trials import grid_warnings
from ..draft import Draft
from ..findings import DesignDoubt, DesignNote
from ..laws import Feedback
from ..problem import Problem
from .descent import Descent
from .families import Family
from .filtered import FilteredSimulator, refined
from .pathwise import Simulator

_CALIBRATIONS = 6
_EXTENSIONS = 2
# Converged means that following the gradient further gains less than this share of the cost.
_GAIN = 0.005
# By default, a batch has the paths that measure the cost to this share, within these limits.
_PRECISION, _FEWEST_PATHS, _MOST_PATHS = 0.01, 32, 1024
# A start that is nearly optimal would be spoilt by full steps, so the best is also tried at this share of them.
_GENTLE = 0.05


def tuned(
    draft: Draft, problem: Problem, family: Family, iterations: int, paths: int | None = None, cvar: float | None = None
) -> Feedback:
    """Return the best controller that descents from the family's starts find, and leave any doubts in the draft."""
    batches = itertools.count()
    tail = 1 - (cvar or 0)
    check = RiskCheck(problem, draft.feedback)
    loop = quick_loop(problem, family.template, draft.feedback)
    if draft.feedback and loop.filter is not draft.feedback:
        draft.notes.append(DesignNote.STAND_IN(method=draft.feedback.recursion.method))
    simulator = FilteredSimulator(loop, family) if loop.filter else Simulator(problem, family)
    safe = [
        each
        for each in family.starts
        if not problem.constrained or check.holds(check.margins(family.finish(each), True))
    ]
    paths = paths or _enough_paths(simulator, safe or family.starts, tail)
    paths = max(paths, math.ceil(20 / problem.cost.risk)) if problem.constrained else paths
    checks.memory("The paths' tape", 16 * paths * simulator.floats_per_path, "Use fewer paths or a longer step.")
    descents = [Descent(simulator, family, start, paths, tail, batches) for start in family.starts]
    if not family.own:
        descents.append(Descent(simulator, family, family.starts[0], paths, tail, batches, _GENTLE))
    trial = iterations // 6
    rest = iterations - trial

    complaints = []
    with draft.progress(trial * len(descents) + rest) as tick:
        descent = _descend(_best(descents, safe, trial, tick), rest, tick)
        if problem.constrained and iterations:
            complaints = _calibrate(descent, check, iterations // 4)
        elif iterations:
            _finish(descent, iterations)
    if safe:
        descent.weights = descent.best_of(safe if complaints else [descent.weights, *safe])
    else:
        draft.warnings += complaints
    if not (descent.moved or (iterations and descent.at_a_minimum())):
        draft.warnings.append(DesignDoubt.GRADIENT_STUCK())
    elif (gain := descent.promise()) > _GAIN:
        draft.warnings.append(DesignDoubt.GRADIENT_UNSETTLED(gain=gain))
    if problem.task.dynamics.stop and problem.model.noises:
        draft.warnings.append(DesignDoubt.GRADIENT_STOP())
    if simulator.left_out:
        draft.notes.append(DesignNote.GRADIENTS_LEFT_OUT(share=simulator.left_out / simulator.differentiated))
    weights = descent.weights
    if family.own and loop.filter and iterations and not problem.constrained:
        weights = refined(loop, family, weights, tail)
    controller = family.finish(weights)
    draft.warnings += grid_warnings(ClosedLoop(problem, controller), paths) + check.warnings
    return controller


def _enough_paths(simulator: Simulator, starts: list[Array], tail: float) -> int:
    """Return the paths that the noise calls for under the best of the starts."""
    trials = (np.nan_to_num(simulator(each, 4 * _FEWEST_PATHS, 0).costs, nan=LARGE) for each in starts)
    costs = np.clip(min(trials, key=np.median), -LARGE, LARGE)
    wanted = (costs.std() / (_PRECISION * abs(costs.mean()) + TINY)) ** 2
    return math.ceil(min(max(wanted, _FEWEST_PATHS) / tail, _MOST_PATHS))


def _best(descents: list[Descent], safe: list[Array], iterations: int, tick: Progress) -> Descent:
    """Give each start a short run, and return the best on common paths. One that moved wins a tie."""
    judges, survivors = next(descents[0].batches), []
    feasible = []
    for search in descents:
        search.simulator.renew()
        # A search that blows up drops out, and leaves its start as it was.
        with contextlib.suppress(NumericalError):
            (trial := copy.copy(search)).run(iterations, 1, 0.2, tick, leak=True)
            survivors.append(trial)
            if any(search.weights is each for each in safe):
                feasible.append(trial)
    # Breaking the constraint must cost what it costs a start that keeps it. If none does, the price is not settled
    # yet, and a start that comes close by doing nothing must not win by that.
    penalty = max(
        (search.multiplier for search in feasible),
        default=min((search.multiplier for search in survivors), default=0),
    )

    def merit(search: Descent) -> tuple[float, bool]:
        search.multiplier = penalty
        rollouts = search.simulator(search.weights, 4 * search.paths, judges)
        # Room to spare earns nothing, or a start that keeps far from the constraint would win at any cost.
        return max(search.objective(rollouts), search.cost(rollouts)), not search.moved

    return min(survivors, key=merit, default=descents[0])


def _descend(descent: Descent, iterations: int, tick: Progress) -> Descent:
    """Run the main search. If a wild batch throws it somewhere worse than it began, run it again more gently."""
    before, judges = copy.copy(descent), 0
    descent.simulator.renew()
    with contextlib.suppress(NumericalError):
        descent.run(iterations, 1, 0.03, tick)
        began, ended = (
            before.objective(before.simulator(each.weights, before.paths, judges)) for each in (before, descent)
        )
        if not ended > began + abs(began) / 2:
            return descent
    before.run(iterations, 0.3, 0.03, silent)
    return before


def _finish(descent: Descent, iterations: int) -> None:
    """Go on while the cost still falls. Line searches then take what Adam's noisy steps leave."""
    for _ in range(_EXTENSIONS):
        if descent.promise() <= _GAIN / 2:
            break
        descent.run(iterations // 2, 0.3, 0.02, silent)
    else:
        for _ in range(iterations // 30):
            if descent.promise(take=True) <= _GAIN / 4:
                break


def _calibrate(descent: Descent, check: RiskCheck, iterations: int) -> list[str]:
    """Shift the constraint until the risk on fresh paths is surely within the limit, but not far within."""
    safe, rounds = None, itertools.count()
    while True:
        margins = check.margins(descent.family.finish(descent.weights))
        safe = descent.weights if check.holds(margins) else safe
        snug = descent.back_off <= 0 or np.mean(margins > 0) > 0.6 * check.problem.cost.risk
        if (check.holds(margins) and snug) or next(rounds) == _CALIBRATIONS:
            break
        own = descent.simulator(descent.weights, 4 * descent.paths, next(descent.batches)).margins.max(axis=0)
        shortfall = check.shortfall(margins)
        # The shift is the gap between the real loop and the design's, and grows while the check fails.
        gap = shortfall - descent.quantile(np.nan_to_num(own, nan=np.inf))
        wanted = max(gap, descent.back_off + shortfall / 2) if shortfall > 0 else gap
        leap = 2 * robust_sd(margins) or math.inf
        descent.back_off += float(np.clip(wanted - descent.back_off, -leap, leap))
        descent.run(iterations, 0.3, 0.03, silent)
    if safe is None:
        return [check.complaint(margins)]
    descent.weights = safe
    return []
