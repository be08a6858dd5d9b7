"""What every designer does at its start and at its end."""

from __future__ import annotations

import copy
import dataclasses
import math
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np

from ..engine.caching import lazy
from ..engine.errors import InputError, NumericalError, listing, warn
from ..engine.progress import Progress, progress_bar
from ..filtering import Filter
from .closed_loop.baselines import TrialCosts, outdone
from .closed_loop.loop import plant_sensors
from .controller import Controller, FilterChoice
from .equilibrium import Trim, operating_point, runaway_warnings
from .findings import REMEDIES, DesignDoubt, DesignNote
from .laws import Feedback, no_feedback
from .linear_quadratic.expansion import is_exact
from .linear_quadratic.riccati import Regulator, regulator
from .problem import TRIAL_PERIODS, Problem

_Kind = TypeVar("_Kind", bound=Controller)
# Trials of a loop without end last so many of its time constants, or so many periods if that is less.
_SETTLING, _LONGEST_TRIAL = 6, 2000


class Draft:
    """A design under way: its problem and filter, its operating point and regulator, and its findings so far.

    A designer that `replans` can do without a forecast, and designs for zeros in its place.
    """

    def __init__(
        self,
        method: str,
        problem: Problem,
        feedback: Filter | None = None,
        needs_horizon: bool = False,
        replans: bool = False,
    ) -> None:
        self.method = method
        self.feedback = feedback
        self.forecast = problem.forecast
        self.problem = (dataclasses.replace(problem, forecast=self.forecast.or_zero()) if replans else problem).ready()
        if needs_horizon and problem.endless:
            raise InputError(f"{method} designs for a finite horizon. Give one, or use lqr, mpc or mppi, or design.")
        plant_sensors(self.problem, feedback)  # which refuses a filter that does not fit
        self.notes: list[str] = []
        self.warnings: list[str] = [*self.problem.forecast.shortfall(*problem.edges[[0, 0 if problem.endless else -1]])]
        if problem.endless:
            self.warnings += runaway_warnings(self.problem, self.trim)

    @lazy
    def trim(self) -> Trim:
        """The operating point."""
        return operating_point(self.problem)

    @lazy
    def riccati(self) -> Regulator:
        """The solution of Riccati's equation."""
        return regulator(self.problem, self.trim)

    @lazy
    def regulator(self) -> Feedback | None:
        """Its controller as a start or a baseline, if the problem has one."""
        try:
            return self.riccati.controller
        except (InputError, NumericalError) as error:
            self.notes.append(DesignNote.NO_REGULATOR(error=error))
            return None

    def own_regulator(self) -> Feedback:
        """Return its controller as the design itself, and add the findings that need no trial."""
        problem, solution = self.problem, self.riccati
        # An expansion that is exact is so about any point.
        if not is_exact(problem):
            self.warnings += self.trim.warnings
        if problem.constrained:
            self.warnings.append(DesignDoubt.LQR_CONSTRAINED())
        if problem.task.dynamics.stop:
            self.warnings.append(DesignDoubt.LQR_STOP())
        if solution.growth and not runaway_warnings(problem, self.trim):
            self.warnings.append(DesignDoubt.LQR_UNSTABLE(rate=solution.growth))
        if solution.uncounted:
            self.notes.append(DesignNote.UNCOUNTED(names=listing(solution.uncounted)))
        return solution.controller

    def branch(self, method: str) -> Draft:
        """Return a draft for another designer, which shares the operating point and the regulator but no finding."""
        _ = self.regulator
        other = copy.copy(self)
        other.method = method
        other.notes = []
        other.warnings = []
        return other

    def until_settled(self) -> Problem:
        """Return the problem, whose trials without end last until its regulator has settled."""
        if not self.problem.endless:
            return self.problem
        periods = _SETTLING * self.riccati.time_constant if self.regulator else 0
        return self.problem.over(math.ceil(np.clip(periods, TRIAL_PERIODS, _LONGEST_TRIAL)))

    def progress(self, total: float) -> AbstractContextManager[Progress]:
        """Return the progress bar."""
        return progress_bar(self.problem.options.progress, total, "Designing")

    def compare(self, ours: TrialCosts, **others: Controller | None) -> None:
        """Warn if no control, the operating point's input or one of some other controllers does clearly better."""
        problem = ours.loop.problem
        constant = {"no control": no_feedback(problem), "a constant input": no_feedback(problem, self.trim.u)}
        self.warnings += outdone(ours, constant | others, REMEDIES[self.method])

    def annotated(self, controller: _Kind) -> _Kind:
        """Give the controller its operating point, the user's forecast, its filter and the findings."""
        controller.about = self.trim.point(self.problem)
        controller.forecast = self.forecast
        controller.feedback = self.feedback and FilterChoice.of(self.feedback)
        controller.notes = tuple(self.notes)
        controller.converged = not self.warnings
        controller.warnings = tuple(self.warnings)
        return controller

    def finished(self, controller: _Kind) -> _Kind:
        """Do that, and issue the warnings."""
        warn(self.annotated(controller).warnings)
        return controller
