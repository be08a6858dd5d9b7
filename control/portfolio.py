"""Other designers' controllers for a problem, to start from, to choose among, and to check a design against."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TypeVar

from ..engine.caching import lazy
from ..engine.errors import InputError, NumericalError
from .closed_loop.baselines import TRIAL_PATHS, TrialCosts, affordable_paths, outdone
from .closed_loop.pilot import pilot_runs
from .closed_loop.risk import RiskCheck
from .closed_loop.trials import with_steps_for_comparisons
from .controller import Controller
from .draft import Draft
from .dynamic_programming.gridding import Gridded, on_a_grid
from .findings import REMEDIES, DesignNote, LeftOut
from .laws import Feedback, no_feedback
from .linear_quadratic.expansion import has_quadratic_cost
from .policy_search.families import Family, network_family
from .policy_search.tuning import tuned
from .problem import Problem
from .trajectory.misfit import misfit
from .trajectory.planning import PlannedDesign, keeping_the_risk, planned

_Kind = TypeVar("_Kind", bound=Controller)
# On the audit's problems, a plan's excess over the least cost stays below twice its misfit.
_SMALL_MISFIT = 0.025
_HIDDEN_UNITS = 12
# A design in doubt starts on so many paths, since a few can miss the rare runs that make the difference.
_PATHS = 2048
# These keep a grid and a descent to some seconds each.
_GRID_WORK, _ITERATIONS = 1.5e8, 300


class Portfolio:
    """Designs each controller at its first use. One that cannot be made is None, and `refusals` says why."""

    def __init__(self, draft: Draft, plan: PlannedDesign | None = None, table: Gridded | None = None) -> None:
        self.draft = draft
        self.refusals: dict[str, str] = {}
        self._plan = plan
        self._table = table

    @lazy
    def plan(self) -> PlannedDesign | None:
        """The best plan over the whole span."""
        try:
            return self._plan or planned(self.draft)
        except NumericalError as error:
            self.draft.notes.append(DesignNote.NO_PLAN(error=error))
            return None

    @lazy
    def plan_suffices(self) -> bool:
        """Whether its expansion describes the problem wherever the paths go, and no grid is worth a look beyond there.

        A cost that is not quadratic may have a hollow which no path nears. A grid of two states shows it quickly.
        """
        problem = self.draft.problem
        if not self.plan or self.plan.warnings:
            return False
        if len(problem.model.states) <= 2 and not (problem.constrained or has_quadratic_cost(problem.task)):
            return False
        return misfit(self.plan) <= _SMALL_MISFIT

    @property
    def grid_suffices(self) -> bool:
        """Whether `dp` has found the global optimum."""
        return bool(self.dp and self._table and self._table.resolved)

    @lazy
    def ilqg(self) -> Feedback | None:
        """The feedback about the plan."""

        def design(draft: Draft) -> Feedback:
            plan = self.required_plan()
            controller, complaints = keeping_the_risk(plan, RiskCheck(plan.problem, draft.feedback))
            draft.warnings += complaints + plan.warnings
            return controller

        return self.made("ilqg", design)

    @lazy
    def dp(self) -> Controller | None:
        """The tables of a grid."""

        def design(draft: Draft) -> Controller:
            self._table = on_a_grid(draft, work=_GRID_WORK)
            return self._table.controller

        return self._table.controller if self._table else self.made("dp", design)

    @lazy
    def gradient(self) -> Feedback | None:
        """A network that starts from the others."""

        def design(draft: Draft) -> Feedback:
            if draft.problem.endless:
                raise InputError(LeftOut.NO_HORIZON())
            return tuned(draft, *self.family(True, self.dp), _ITERATIONS)

        return self.made("gradient", design)

    def required_plan(self) -> PlannedDesign:
        """Return the plan, for a designer that cannot do without."""
        if not self.plan:
            raise NumericalError("No plan from the prior's mean stays finite.")
        return self.plan

    def made(self, method: str, design: Callable[[Draft], _Kind]) -> _Kind | None:
        """Return what a designer makes of a draft of its own, with its findings, or None if it refuses or fails."""
        draft = self.draft.branch(method)
        try:
            return draft.annotated(design(draft))
        except (InputError, NumericalError) as error:
            self.refusals[method] = str(error)
            return None

    def family(self, network: bool, example: Controller | None) -> tuple[Problem, Family]:
        """Return the problem with its steps, and the policies to search, whose first start is the most promising."""
        draft = self.draft
        # Gradients cannot find a manoeuvre such as a swing-up, but they can polish one.
        guesses = [each for each in (self.ilqg, draft.regulator) if each]
        pilot = pilot_runs(draft.problem, example or next(iter(guesses), None))
        guesses.append(no_feedback(pilot.problem, draft.trim.u))
        return pilot.problem, network_family(pilot, draft.trim, guesses, _HIDDEN_UNITS * network, example)

    def challenge(self, ours: TrialCosts) -> None:
        """Warn if another designer does clearly better. They take turns until one can vouch for its own result."""
        draft = self.draft

        def beaten_by(method: str, other: Controller | None) -> bool:
            if method != draft.method:
                draft.warnings += outdone(ours, {method: other}, REMEDIES[draft.method])
            return bool(draft.warnings)

        if draft.warnings or (draft.method != "ilqg" and beaten_by("ilqg", self.ilqg)) or self.plan_suffices:
            return
        if not ours.loop.controller.in_python and (other := self.dp or self.gradient):
            problem = with_steps_for_comparisons(ours.loop.problem, other, TRIAL_PATHS)
            loop = dataclasses.replace(ours.loop, problem=problem)
            ours = TrialCosts.in_loop(loop, max(min(affordable_paths(loop), _PATHS), len(ours.costs)))
        if beaten_by("dp", self.dp) or self.grid_suffices or beaten_by("gradient", self.gradient):
            return
        if self.plan and not (self.dp or self.gradient):
            draft.notes.append(DesignNote.UNCHALLENGED())
