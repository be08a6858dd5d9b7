"""The plan that does best with noise, and its feedback with constraints tightened to the accepted risk."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...sde.edges import find_edges
from ..closed_loop.baselines import TRIAL_PATHS, TrialCosts
from ..closed_loop.loop import ClosedLoop
from ..closed_loop.risk import RiskCheck
from ..closed_loop.trials import with_chosen_steps
from ..draft import Draft
from ..findings import DesignDoubt
from ..laws import Feedback
from ..problem import Problem
from .calibration import calibrated, unseen_spread
from .headroom import Headroom
from .optimiser import CostToGo
from .search import STARTS, MultiStart, OptimalPlan
from .stationary import Stationary

# So many of the best optima are compared with noise, to which one may be more sensitive than another.
_FINALISTS = 3
# A plan that needs this many times the caution that its spreads suggest has a feedback that runs into the limits.
# Other plans then leave these shares of the limits to it, and are judged on so many paths.
_UNFORESEEN, _HEADROOMS, _JUDGES = 2, (0.1, 0.25, 0.4), 2048


class PlannedDesign(NamedTuple):
    """The problem with steps that suit the plan's closed loop, the search, and the best plan that it found."""

    problem: Problem
    search: MultiStart
    plan: OptimalPlan

    @property
    def warnings(self) -> list[str]:
        """What is in doubt, however the plan is used."""
        warnings = list(self.problem.steps.warnings)
        task = self.problem.task
        if not self.plan.exact:
            warnings.append(DesignDoubt.PLAN_STEPS(steps=self.plan.optimiser.timing.steps))
        if any(find_edges(each).switches.any() for each in (task.dynamics.drift, task.terminal)):
            warnings.append(DesignDoubt.PLAN_JUMP())
        if task.dynamics.stop and task.dynamics.structure.noisy.any():
            warnings.append(DesignDoubt.PLAN_STOP())
        return warnings

    def controller(self, plan: OptimalPlan | None = None) -> Feedback:
        """Return the feedback about a plan."""
        return self.search.feedback(plan or self.plan, self.problem)

    def cost_to_go(self, stationary: Stationary) -> CostToGo:
        """Return the cost to go at the start of each period, and then that at the operating point."""
        along = CostToGo(self.plan.endings, self.problem.known[:-1])
        return CostToGo(*(np.concatenate(parts) for parts in zip(along, stationary.cost_to_go)))


def planned(draft: Draft, starts: int = STARTS) -> PlannedDesign:
    """Find the optima, and keep the one that does best with noise."""
    search = MultiStart(draft, draft.until_settled())
    plans = search.optima(starts, 1 if draft.problem.constrained else _FINALISTS)
    problem = with_chosen_steps(ClosedLoop(search.problem, search.feedback(plans[0])), TRIAL_PATHS)
    costs = [TrialCosts.of(problem, search.feedback(plan)).costs.mean() for plan in plans] if plans[1:] else [0]
    return PlannedDesign(problem, search, plans[int(np.argmin(costs))])


def keeping_the_risk(design: PlannedDesign, check: RiskCheck) -> tuple[Feedback, list[str]]:
    """Return the controller whose constraints are tightened just enough, and the warnings about that plan."""
    plan = design.plan
    if not design.problem.constrained:
        return design.controller(), list(plan.warnings)
    optimiser = plan.optimiser.but(unseen=unseen_spread(check, design.controller()))
    first = optimiser.settings.caution
    cautions = {}

    def tightened(plan_for: Callable[[float], OptimalPlan]) -> tuple[Feedback, list[str]]:
        def controller_for(caution: float) -> Feedback:
            controller = design.controller(cautious := plan_for(caution))
            controller.warnings = tuple(cautious.warnings)
            cautions[controller] = caution
            return controller

        return calibrated(controller_for, first, check)

    def cost(controller: Feedback) -> float:
        return float(TrialCosts.of(design.problem, controller, _JUDGES).costs.mean())

    best, complaints = tightened(
        lambda caution: design.search.solved(optimiser.but(caution=caution), plan.solution.plans)
    )
    limited = design.problem.limits.finite
    if limited and plan.solution.outcome.breach[0] <= 0 and (complaints or cautions[best] > _UNFORESEEN * first):
        for share in _HEADROOMS:
            modest, still = tightened(Headroom(design.search, plan, check, share).plan)
            if not still and (complaints or cost(modest) < cost(best)):
                best, complaints = modest, []
            elif not (still or complaints):
                break
    return best, [*(complaints or best.warnings), *check.warnings]
