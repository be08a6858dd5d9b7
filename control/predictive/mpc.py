"""Set up model-predictive control for a problem."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ...engine import checks
from ...engine.checks import Vector
from ...engine.compiler import thread_count
from ...engine.errors import InputError, warn
from ...engine.floats import LARGE
from ...engine.progress import progress_bar
from ...filtering import Filter
from ...sde import Model
from ...sde.schemes.method import Accuracy, Method, SchemeName
from ...sde.simulation.ensemble import InitialState
from ...sde.timeline import Inputs
from ..closed_loop.baselines import TRIAL_PATHS, TrialCosts, outdone
from ..closed_loop.loop import ClosedLoop
from ..closed_loop.risk import RiskCheck
from ..controller import Controller, fields_for
from ..cost import Cost
from ..equilibrium import runaway_warnings
from ..problem import DESIGN_TOLERANCE, MOST_PERIODS, Problem
from ..trajectory.calibration import calibrated, unseen_spread
from ..trajectory.ilqg import PlannedDesign, planned
from ..trajectory.neighbourhood import CostToGo
from ..trajectory.stationary import Stationary
from .receding import Receding

# The first lookahead to try, in periods. A forecast that may change is worth following further.
_FIRST_AHEAD, _FIRST_AHEAD_OF_FORECASTS = 20, 100
# A lookahead is long enough if it costs no more than this share above the plan over the whole span.
_ENOUGH = 0.01
_TRIALS = 32


def mpc(
    model: Model,
    cost: Cost,
    prior: InitialState,
    *,
    period: float,
    lookahead: float | None = None,
    inputs: Inputs | None = None,
    about: tuple[Vector, Vector] | None = None,
    feedback: Filter | None = None,
    scheme: SchemeName = "auto",
    order: float = 1.5,
    step: float | None = None,
    accuracy: Accuracy = "law",
    tolerance: float = DESIGN_TOLERANCE,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> Receding:
    """Make a controller that plans as `ilqg` does, again at every call, from its last plan and in compiled code.

    A plan ends in the cost to go of a design over the whole horizon. Without a horizon, or past it, that is the cost
    to go at the operating point. Constraints are tightened until they hold on fresh paths of this very controller.

    Parameters
    ----------
    model, cost, prior, period, about
        As for `lqr`.
    lookahead : float, optional
        How far to plan. By default 20 periods, or 100 with known inputs, and twice as far while that does better.
    inputs : DataFrame, mapping or array_like, optional
        A forecast to design for, as for `lqr`. Each call can bring a new one, and must if there is none here.
    feedback, scheme, order, step, accuracy, tolerance, seed, threads, progress
        As for `ilqg`.

    Returns
    -------
    Controller
        Its ``feasible`` tells whether the last call could keep the constraints.
    """
    problem = Problem.of(model, cost, prior, period, Method.of(order, step, accuracy, tolerance, scheme), inputs, about)
    ahead, seed, threads = periods_ahead(lookahead, problem), checks.count("seed", seed, least=0), thread_count(threads)
    forecast, warnings = problem.forecast, []
    with progress_bar(progress, 3, "Designing") as tick:
        design = planned(dataclasses.replace(problem, forecast=forecast.or_zero()).ready(), seed=seed, threads=threads)
        tick(1)
        problem, check = design.problem, RiskCheck(design.problem, feedback, seed, threads)
        template = _receding(design)
        first = _FIRST_AHEAD_OF_FORECASTS if model.known else _FIRST_AHEAD
        plan = TrialCosts.of(problem, design.controller(), _TRIALS)

        def looking(periods: int) -> Receding:
            return dataclasses.replace(template, lookahead=periods * problem.period)

        controller = looking(ahead) if ahead else far_enough(problem, looking, first, plan, threads)
        tick(1)
        if problem.constrained:
            controller, warnings = _tightened(controller, design, None if forecast.missing else check)
        tick(1)
    warnings += design.warnings + check.warnings + runaway_warnings(problem, design.search.trim)
    if not (warnings or forecast.missing):
        baselines = design.baselines() | ({} if problem.constrained else {"ilqg": design.controller()})
        warnings += outdone(
            problem, TrialCosts.of(problem, controller, _TRIALS, threads), baselines, "Lengthen the lookahead."
        )
    controller.forecast, controller.converged, controller.warnings = forecast, not warnings, warn(warnings)
    return controller.compiled()


def _tightened(controller: Receding, design: PlannedDesign, check: RiskCheck | None) -> tuple[Receding, list[str]]:
    """Return the controller with the caution that keeps the risk, and any complaint."""
    from scipy.special import ndtri

    problem, optimiser = design.problem, controller.optimiser
    optimiser = optimiser.but(unseen=unseen_spread(check, design.controller())) if check else optimiser

    def cautious(caution: float) -> Receding:
        return dataclasses.replace(controller, optimiser=optimiser.but(caution=caution))

    # By the union bound, this keeps the risk even if a constraint binds in every period. Trials cannot vouch for less
    # where another forecast may come, or where they never met a constraint.
    always = float(-ndtri(problem.cost.risk / problem.periods))
    if check is None:
        return cautious(always), [
            "Without a forecast to design for, the risk is not checked. Give a typical one as inputs."
        ]
    if problem.model.known or check.holds(check.margins(cautious(0), hurried=True)):
        return calibrated(cautious, always, check, least=always)
    return calibrated(cautious, optimiser.settings.caution, check)


_Planner = TypeVar("_Planner", bound=Controller)


def periods_ahead(lookahead: float | None, problem: Problem) -> int | None:
    """Check a lookahead, and return it in whole periods."""
    if lookahead is None:
        return None
    periods = checks.positive("lookahead", lookahead) / problem.period
    if problem.endless and periods > MOST_PERIODS:
        raise InputError(f"The lookahead has more than {MOST_PERIODS:,} periods. Shorten it, or lengthen the period.")
    return max(math.ceil((periods if problem.endless else min(periods, problem.periods)) - 1e-9), 1)


def far_enough(
    problem: Problem, looking: Callable[[int], _Planner], ahead: int, plan: TrialCosts, threads: int
) -> _Planner:
    """Double a lookahead until the controller does as well on trial paths as the plan over the whole span."""
    tried = []
    while not tried or ahead < 2 * problem.periods:
        controller = looking(min(ahead, problem.periods))
        score = TrialCosts.of(problem, controller, len(plan.costs), threads)
        if score.excess_over(plan) <= _ENOUGH and score.violation <= plan.violation + 1 / 4:
            return controller
        tried.append((score.violation > plan.violation + 1 / 4, score.costs.mean(), controller))
        ahead *= 2
    return min(tried, key=lambda each: each[:2])[2]


def cost_to_go(design: PlannedDesign, stationary: Stationary) -> CostToGo:
    """Return the cost to go at the start of each period, and then that at the operating point."""
    along = CostToGo(design.plan.endings, design.problem.known[:-1])
    return CostToGo(*(np.concatenate(parts) for parts in zip(along, stationary.cost_to_go)))


def _receding(design: PlannedDesign) -> Receding:
    problem, plan = design.problem, design.plan
    stationary, law = design.search.stationary(plan.optimiser), design.controller()
    states = ClosedLoop(problem, law, 0, "survey").run(0, TRIAL_PATHS, TRIAL_PATHS).states
    strayed = np.abs(np.clip(states, -LARGE, LARGE) - law.params["states"][..., None]).max(axis=(0, 2))
    return Receding(
        lookahead=problem.period,
        optimiser=plan.optimiser,
        cost_to_go=cost_to_go(design, stationary),
        guesses=np.vstack([plan.records, stationary.record]),
        tube=2 * strayed + 1e-6 * np.abs(law.params["states"]).max(axis=0),
        about=law.about,
        **fields_for(problem, "mpc"),
    )
