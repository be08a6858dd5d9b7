"""Plans that leave a share of each input's limits to a gentle feedback.

The best plan often uses an input to the full just where a constraint binds. Its feedback then has nothing to work
with, and high gains against a slew limit make the loop swing.
"""

from __future__ import annotations

import numpy as np

from ..closed_loop.risk import RiskCheck
from .calibration import constraint_values
from .optimiser import EXPORT, FROM_NEARBY, Optimiser
from .search import MultiStart, OptimalPlan

# The gains are those for which a change of an input's whole reach costs this share of the plan's cost.
_GENTLE = 0.3
# Trial paths give the spreads in so many rounds. Each is read at this quantile, which a Gaussian has at so many sd.
_ROUNDS, _QUANTILE, _SDS = 3, 0.99, 2.33
_SOLVE = FROM_NEARBY.replace(iterations=500, learning=-1)


class Headroom:
    """Tightens the inputs' limits by a share, and measures the constraints' spreads in the loop that results."""

    def __init__(self, search: MultiStart, plan: OptimalPlan, check: RiskCheck, share: float) -> None:
        settings = plan.optimiser.settings
        lower, upper = (share * search.trim.u + (1 - share) * bound for bound in (settings.lower, settings.upper))
        self._search = search
        self._plans = plan.solution.plans
        self._modest = plan.optimiser.but(lower=lower, upper=upper, slew=(1 - share) * settings.slew)
        width = np.where(settings.upper > settings.lower, np.inf, 0)
        self._free: Optimiser = plan.optimiser.but(lower=lower - width, upper=upper + width, slew=np.inf + width)
        for round_ in range(_ROUNDS):
            plan = self.plan(_SDS if round_ else 0)
            values = constraint_values(check, search.feedback(plan, check.problem), check.filter is not None)
            planned = plan.optimiser.parts(plan.rows).margins
            # A constraint that does not count in a period has a margin of minus HUGE, and needs no spread.
            measured = np.clip(np.quantile(values, _QUANTILE, axis=2).T - planned, 0, settings.scales) / _SDS
            before = plan.optimiser.parts(self._plans).spreads[..., 0]
            self._plans = plan.solution.plans.copy()
            plan.optimiser.parts(self._plans).spreads[..., 0] = (before + measured) / 2 if round_ else measured

    def plan(self, caution: float) -> OptimalPlan:
        """Return the plan whose constraints are tightened by so many of those spreads."""
        plan = self._search.solved(self._modest.but(caution=caution), self._plans, _SOLVE)
        free = self._free.but(caution=caution)
        plan.law = self._search.about(free, plan.solution, EXPORT.replace(damping=_GENTLE)).law
        return plan
