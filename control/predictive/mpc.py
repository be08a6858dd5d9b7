"""Set up model-predictive control for a problem."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ...engine import checks
from ...engine.checks import Vector
from ...engine.errors import InputError
from ...engine.floats import LARGE
from ...filtering import Filter
from ...sde import Model
from ...sde.schemes.method import Accuracy, SchemeName
from ...sde.simulation.ensemble import InitialState
from ...sde.timeline import Inputs
from ..closed_loop.baselines import TRIAL_PATHS, TrialCosts
from ..closed_loop.loop import ClosedLoop
from ..closed_loop.risk import RiskCheck
from ..controller import common_fields
from ..cost import Cost
from ..draft import Draft
from ..findings import DesignDoubt, DesignNote
from ..options import DESIGN_TOLERANCE, ControlOptions
from ..portfolio import Portfolio
from ..problem import MOST_PERIODS, Problem
from ..trajectory.calibration import calibrated, unseen_spread
from ..trajectory.planning import PlannedDesign, planned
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
    options = ControlOptions.checked(scheme, order, step, accuracy, tolerance, seed, threads, progress)
    draft = Draft("mpc", Problem.of(model, cost, prior, period, options, inputs, about), feedback, replans=True)
    ahead = periods_ahead(lookahead, draft.problem)
    with draft.progress(2) as tick:
        design = planned(draft)
        tick(1)
        controller = replanning(draft, design, ahead)
        tick(1)
    if not (draft.warnings or draft.forecast.missing):
        ours = TrialCosts.of(design.problem, controller, _TRIALS)
        draft.compare(ours, lqr=draft.regulator)
        Portfolio(draft, design).challenge(ours)
    return draft.finished(controller).compiled()


def replanning(draft: Draft, design: PlannedDesign, ahead: int | None = None) -> Receding:
    """Return the controller that plans so many periods ahead, or far enough, and leave any doubts in the draft."""
    check = RiskCheck(design.problem, draft.feedback)
    controller = _receding(design, ahead or 1)
    controller = controller if ahead else _far_enough(draft, design, controller)
    if design.problem.constrained:
        controller, complaints = _tightened(controller, design, None if draft.forecast.missing else check)
        draft.warnings += complaints
    draft.warnings += design.warnings + check.warnings
    return controller


def _tightened(controller: Receding, design: PlannedDesign, check: RiskCheck | None) -> tuple[Receding, list[str]]:
    """Return the controller with the caution that keeps the risk, and any complaint."""
    from scipy.special import ndtri

    problem = design.problem
    optimiser = controller.optimiser
    optimiser = optimiser.but(unseen=unseen_spread(check, design.controller())) if check else optimiser

    def cautious(caution: float) -> Receding:
        return dataclasses.replace(controller, optimiser=optimiser.but(caution=caution))

    # By the union bound, this keeps the risk even if a constraint binds in every period. Trials cannot vouch for less
    # where another forecast may come, or where they never met a constraint.
    always = float(-ndtri(problem.cost.risk / problem.periods))
    if check is None:
        return cautious(always), [DesignDoubt.RISK_UNCHECKED()]
    if problem.model.known or check.holds(check.margins(cautious(0), hurried=True)):
        return calibrated(cautious, always, check, least=always)
    return calibrated(cautious, optimiser.settings.caution, check)


def periods_ahead(lookahead: float | None, problem: Problem) -> int | None:
    """Check a lookahead, and return it in whole periods."""
    if lookahead is None:
        return None
    periods = checks.positive("lookahead", lookahead) / problem.period
    if problem.endless and periods > MOST_PERIODS:
        raise InputError(f"The lookahead has more than {MOST_PERIODS:,} periods. Shorten it, or lengthen the period.")
    return max(math.ceil((periods if problem.endless else min(periods, problem.periods)) - 1e-9), 1)


def _far_enough(draft: Draft, design: PlannedDesign, template: Receding) -> Receding:
    """Double a lookahead until the controller does as well on trial paths as the plan over the whole span."""
    problem = design.problem
    ahead = _FIRST_AHEAD_OF_FORECASTS if problem.model.known else _FIRST_AHEAD
    plan = TrialCosts.of(problem, design.controller(), _TRIALS)
    tried = []
    while not tried or ahead < 2 * problem.periods:
        controller = dataclasses.replace(template, lookahead=min(ahead, problem.periods) * problem.period)
        ours = TrialCosts.of(problem, controller, _TRIALS)
        risky = ours.violation > plan.violation + 1 / 4
        if max(ours.excess_over(plan).least, 0) <= _ENOUGH and not risky:
            return controller
        tried.append((risky, ours.costs.mean(), controller))
        ahead *= 2
    best = min(tried, key=lambda each: each[:2])[2]
    draft.notes.append(DesignNote.NO_LOOKAHEAD(lookahead=best.lookahead))
    return best


def _receding(design: PlannedDesign, ahead: int) -> Receding:
    problem = design.problem
    law = design.controller()
    states = ClosedLoop(problem, law).run(0, TRIAL_PATHS, TRIAL_PATHS).states
    strayed = np.abs(np.clip(states, -LARGE, LARGE) - law.params["states"][..., None]).max(axis=(0, 2))
    stationary = design.search.stationary(design.plan.optimiser)
    return Receding(
        lookahead=ahead * problem.period,
        optimiser=design.plan.optimiser,
        cost_to_go=design.cost_to_go(stationary),
        guesses=np.vstack([design.plan.rows, stationary.row]),
        tube=2 * strayed + 1e-6 * np.abs(law.params["states"]).max(axis=0),
        **common_fields(problem, "mpc"),
    )
