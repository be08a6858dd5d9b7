"""Design a feedback policy by its pathwise gradient."""

from __future__ import annotations

import copy
import itertools
import math
from typing import Literal

import numpy as np

from ...engine import checks
from ...engine.compiler import thread_count
from ...engine.errors import InputError, warn
from ...engine.progress import Progress, progress_bar, silent
from ...filtering import Filter
from ...sde import Model
from ...sde.schemes.method import Accuracy, Method, SchemeName
from ...sde.simulation.ensemble import InitialState
from ..closed_loop.loop import Loop
from ..closed_loop.risk import RiskCheck, robust_sd
from ..closed_loop.trials import grid_warnings
from ..controller import Controller
from ..cost import Cost
from ..laws import Law
from ..problem import DESIGN_TOLERANCE, Problem
from ..survey import survey
from .descent import Descent
from .families import family_for
from .pathwise import Simulator

_CALIBRATIONS = 6
_EXTENSIONS = 2
# Converged means that following the gradient further gains less than this share of the cost.
_GAIN = 0.005


def gradient(
    model: Model,
    cost: Cost,
    prior: InitialState,
    *,
    period: float,
    policy: Literal["network", "affine"] | Law = "network",
    cvar: float | None = None,
    feedback: Filter | None = None,
    iterations: int = 600,
    paths: int = 1024,
    scheme: SchemeName = "auto",
    order: float = 1.5,
    step: float | None = None,
    accuracy: Accuracy = "law",
    tolerance: float = DESIGN_TOLERANCE,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> Controller:
    """Optimise a policy with exact gradients through the scheme. It suits many states, and finds a local optimum.

    The cost's constraints are kept with the probability ``1 - risk``, which is checked on fresh paths.

    Parameters
    ----------
    model, cost, prior, period
        As for `lqr`.
    policy : {"network", "affine"} or Law
        Time-varying affine feedback, with or without a layer of tanh units; or your own law.
    cvar : float, optional
        A level such as 0.9: minimise the mean of the worst tenth of the costs, not the mean of all.
    feedback : filtering.Filter, optional
        The filter that the controller will see. Constraints are tightened until they hold in that loop.
    iterations : int
        Up to as many again are added while the cost still falls, and more to settle constraints.
    paths : int
        Fresh paths for each iteration.
    scheme, order, step, accuracy, tolerance, seed, threads, progress
        As for `sde.simulate`.

    Returns
    -------
    Controller
        Look at its ``converged`` and ``warnings``.
    """
    problem = Problem.of(model, cost, prior, period, Method.of(order, step, accuracy, tolerance, scheme))
    seed = checks.count("seed", seed, least=0)
    threads = thread_count(threads)
    iterations = checks.count("iterations", iterations, least=0)
    paths = checks.count("paths", paths)
    if cvar is not None and not 0 <= checks.number("cvar", cvar) < 1:
        raise InputError(f"cvar is a level from 0 to below 1, such as 0.9, not {cvar!r}.")
    found = survey(problem)
    problem = found.problem
    family = family_for(found, policy, seed)
    batches = itertools.count()
    check = RiskCheck(problem, feedback, seed, threads)
    simulator = Simulator(problem, family.template.law, family.template.first_memory, seed, threads)
    paths = max(paths, math.ceil(20 / cost.risk)) if problem.constrained else paths
    checks.memory("The paths' tape", 16 * paths * simulator.floats_per_path, "Use fewer paths or a longer step.")
    rivals = [Descent(simulator, family, start, paths, 1 - (cvar or 0), batches) for start in family.starts]
    trial, rest = iterations // 6, iterations - iterations // 6

    warnings = []
    with progress_bar(progress, trial * len(rivals) + rest, "Designing") as tick:
        descent = _descend(_best(rivals, trial, tick), rest, tick)
        if problem.constrained and iterations:
            warnings += _calibrate(descent, check, iterations // 4)
        elif iterations:
            _finish(descent, iterations)
    if not descent.moved:
        warnings.append(
            "The search stopped at its first guess, so it has not converged. If it had iterations, the gradient "
            "is zero there: the input may be saturated, or the cost or the law flat. Give another Law, or use dp."
        )
    elif (gain := descent.promise()) > _GAIN:
        warnings.append(
            f"The search has not converged: the cost can still fall by {gain:.1%} or more. Raise iterations."
        )
    if cost.stop and model.noises:
        warnings.append(
            "A path's gradient does not see the chance that it stops, so the design may not be optimal. Try dp."
        )
    controller = family.finish(descent.weights)
    warnings += grid_warnings(Loop(problem, controller, seed, "design"), paths) + check.warnings
    controller.converged, controller.warnings = not warnings, warn(warnings)
    return controller


def _best(rivals: list[Descent], iterations: int, tick: Progress) -> Descent:
    """Give each start a short run, and return the best on common paths. One that moved wins a tie."""
    judges, survivors = next(rivals[0].batches), []
    for rival in rivals:
        if rival.objective(rival.simulator(rival.weights, rival.paths, judges)) < math.inf:
            rival.run(iterations, 1, 0.5, tick)
            survivors.append(rival)
    # The constraint is not settled yet, so a start that keeps it by doing nothing must not win by that.
    penalty = min((rival.multiplier for rival in survivors), default=0)

    def merit(rival: Descent) -> tuple[float, bool]:
        rival.multiplier = penalty
        return rival.objective(rival.simulator(rival.weights, 4 * rival.paths, judges)), not rival.moved

    return min(survivors, key=merit, default=rivals[0])


def _descend(descent: Descent, iterations: int, tick: Progress) -> Descent:
    """Run the main search. If a wild batch throws it somewhere worse than it began, run it again more gently."""
    before, judges = copy.copy(descent), 0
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
    descent.keep_best_of(descent.family.starts)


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
