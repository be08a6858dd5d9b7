"""Design a trajectory with time-varying feedback: iterative linear-quadratic-Gaussian control."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engine import checks
from ...engine.checks import Vector
from ...engine.compiler import thread_count
from ...engine.errors import warn
from ...engine.progress import progress_bar
from ...filtering import Filter
from ...sde import Model
from ...sde.edges import find_edges
from ...sde.schemes.method import Accuracy, Method, SchemeName
from ...sde.simulation.ensemble import InitialState
from ...sde.timeline import Inputs
from ..closed_loop.baselines import TRIAL_PATHS, TrialCosts, constant_baselines, outdone
from ..closed_loop.loop import ClosedLoop
from ..closed_loop.risk import RiskCheck
from ..closed_loop.trials import with_chosen_steps
from ..controller import Controller
from ..cost import Cost
from ..equilibrium import operating_point
from ..laws import Feedback
from ..linear_quadratic.riccati import possible_regulator, until_settled
from ..problem import DESIGN_TOLERANCE, Problem
from .calibration import calibrated, unseen_spread
from .headroom import Headroom
from .search import STARTS, MultiStart, OptimalPlan

# So many of the best optima are compared with noise, to which one may be more sensitive than another.
_FINALISTS = 3
# A plan that needs this many times the caution that its spreads suggest has a feedback that runs into the limits.
# Other plans then leave these shares of the limits to it, and are judged on so many paths.
_UNFORESEEN, _HEADROOMS, _JUDGES = 2, (0.1, 0.25, 0.4), 2048
# This law is cheap to run, so its risk can be measured more finely than by default.
_BREACHES = 2000


def ilqg(
    model: Model,
    cost: Cost,
    prior: InitialState,
    *,
    period: float,
    inputs: Inputs | None = None,
    about: tuple[Vector, Vector] | None = None,
    starts: int = STARTS,
    feedback: Filter | None = None,
    scheme: SchemeName = "auto",
    order: float = 1.5,
    step: float | None = None,
    accuracy: Accuracy = "law",
    tolerance: float = DESIGN_TOLERANCE,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> Controller:
    """Plan a locally optimal trajectory, with feedback ``u = gain @ x + offset`` that changes along it.

    It suits many states and a noise that keeps the paths near the plan. Inputs keep their bounds and slew limits, and
    the noise may depend on state and input (Todorov and Li, 2005). Constraints are tightened by the spread of the
    closed loop, until they hold with the probability ``1 - risk`` on fresh paths.

    Parameters
    ----------
    model, cost, prior, period, inputs, about
        As for `lqr`.
    starts : int
        First guesses: the regulator, constant inputs, and random changes of those.
    feedback : filtering.Filter, optional
        The filter that the controller will see. Constraints are tightened until they hold in that loop.
    scheme, order, step, accuracy, tolerance, seed, threads, progress
        As for `sde.simulate`.

    Returns
    -------
    Controller
        Look at its ``converged`` and ``warnings``. Its ``params`` hold the "gain" and the "offset" of each period, and
        the planned "states" and "inputs".
    """
    method = Method.of(order, step, accuracy, tolerance, scheme)
    problem = Problem.of(model, cost, prior, period, method, inputs, about).ready()
    problem.require_horizon("ilqg")
    starts, seed, threads = checks.count("starts", starts), checks.count("seed", seed, least=0), thread_count(threads)
    with progress_bar(progress, 2, "Designing") as tick:
        design = planned(problem, starts, seed, threads)
        tick(1)
        controller, warnings = keeping_the_risk(design, RiskCheck(design.problem, feedback, seed, threads, _BREACHES))
        tick(1)
    remedy = "The noise may carry the paths far from the plan. Use mpc, gradient or dp, or more starts."
    if not (warnings := warnings + design.warnings):
        warnings = outdone(design.problem, TrialCosts.of(design.problem, controller), design.baselines(), remedy)
    controller.converged, controller.warnings = not warnings, warn(warnings)
    return controller


class PlannedDesign(NamedTuple):
    """The problem with steps that suit the plan's closed loop, the search, and the best plan that it found."""

    problem: Problem
    search: MultiStart
    plan: OptimalPlan

    @property
    def warnings(self) -> list[str]:
        """What is in doubt, however the plan is used."""
        warnings = [*self.problem.forecast_warnings, *self.problem.steps.warnings]
        task = self.problem.task
        if not self.plan.exact:
            steps = self.plan.optimiser.steps
            warnings.append(f"The plan still changes at {steps} steps in a period. Smooth the model's switches.")
        if any(find_edges(each).switches.any() for each in (task.dynamics.drift, task.terminal)):
            warnings.append(
                "The drift or the cost jumps, and a plan follows slopes, so it may not be optimal. "
                "Smooth the jump, as with tanh for sign, or use dp or mppi."
            )
        if task.dynamics.stop and task.dynamics.structure.noisy.any():
            warnings.append("A plan does not see the chance that noise stops a run, so it may not be optimal. Try dp.")
        return warnings

    def controller(self, plan: OptimalPlan | None = None) -> Feedback:
        """Return the feedback about a plan."""
        return self.search.feedback(plan or self.plan, self.problem)

    def baselines(self) -> dict[str, Controller | None]:
        """Return the simple controllers that a design must not lose to."""
        return constant_baselines(self.problem, self.search.trim) | {"lqr": self.search.regulator}


def planned(problem: Problem, starts: int = STARTS, seed: int = 0, threads: int = 1) -> PlannedDesign:
    """Find the optima, and keep the one that does best with noise."""
    trim = operating_point(problem)
    regulator = possible_regulator(problem, trim)
    problem = until_settled(problem, regulator.time_constant if regulator else 0)
    search = MultiStart(problem, trim, regulator and regulator.controller, threads)
    plans = search.optima(starts, seed, 1 if problem.constrained else _FINALISTS)
    problem = with_chosen_steps(ClosedLoop(problem, search.feedback(plans[0]), 0, "survey"), TRIAL_PATHS)
    costs = [TrialCosts.of(problem, search.feedback(plan)).costs.mean() for plan in plans] if plans[1:] else [0]
    return PlannedDesign(problem, search, plans[int(np.argmin(costs))])


def keeping_the_risk(design: PlannedDesign, check: RiskCheck) -> tuple[Feedback, list[str]]:
    """Return the controller whose constraints are tightened just enough, and the warnings about that plan."""
    plan = design.plan
    if not design.problem.constrained:
        return design.controller(), list(plan.warnings)
    optimiser = plan.optimiser.but(unseen=unseen_spread(check, design.controller()))

    first, cautions = optimiser.settings.caution, {}

    def tightened(plan_for: Callable[[float], OptimalPlan]) -> tuple[Feedback, list[str]]:
        def controller_for(caution: float) -> Feedback:
            controller = design.controller(cautious := plan_for(caution))
            controller.warnings, cautions[controller] = tuple(cautious.warnings), caution
            return controller

        return calibrated(controller_for, first, check)

    def cost(controller: Feedback) -> float:
        return float(TrialCosts.of(design.problem, controller, _JUDGES).costs.mean())

    best, complaints = tightened(
        lambda caution: design.search.solved(optimiser.but(caution=caution), plan.solution.plans)
    )
    limited = np.isfinite([*design.problem.limits, design.problem.slew]).any()
    if limited and plan.solution.report.breach[0] <= 0 and (complaints or cautions[best] > _UNFORESEEN * first):
        for share in _HEADROOMS:
            modest, still = tightened(Headroom(design.search, plan, check, share).plan)
            if not still and (complaints or cost(modest) < cost(best)):
                best, complaints = modest, []
            elif not (still or complaints):
                break
    return best, [*(complaints or best.warnings), *check.warnings]
