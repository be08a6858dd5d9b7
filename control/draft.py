"""What every designer does at its start and at its end."""

from __future__ import annotations

import dataclasses
import math
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np

from ..engine.caching import lazy
from ..engine.errors import InputError, NumericalError, warn
from ..engine.progress import Progress, progress_bar
from .closed_loop.baselines import TrialCosts, outdone
from .controller import Controller
from .equilibrium import Trim, operating_point, runaway_warnings
from .findings import REMEDIES, DesignNote
from .laws import Feedback, no_feedback
from .linear_quadratic.riccati import Regulator, regulator
from .problem import TRIAL_PERIODS, Problem

_Kind = TypeVar("_Kind", bound=Controller)
# Trials of a loop without end last so many of its time constants, or so many periods if that is less.
_SETTLING, _LONGEST_TRIAL = 6, 2000


class Draft:
    """A design under way: its problem, its operating point and regulator, and its findings so far.

    A designer that `replans` can do without a forecast, and designs for zeros in its place.
    """

    def __init__(self, method: str, problem: Problem, needs_horizon: bool = False, replans: bool = False) -> None:
        self.method = method
        self.forecast = problem.forecast
        self.problem = (dataclasses.replace(problem, forecast=self.forecast.or_zero()) if replans else problem).ready()
        if needs_horizon and problem.endless:
            raise InputError(f"{method} designs for a finite horizon. Give one, or use lqr, mpc or mppi.")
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

    def until_settled(self) -> Problem:
        """Return the problem, whose trials without end last until its regulator has settled."""
        if not self.problem.endless:
            return self.problem
        periods = _SETTLING * self.riccati.time_constant if self.regulator else 0
        return self.problem.over(math.ceil(np.clip(periods, TRIAL_PERIODS, _LONGEST_TRIAL)))

    def progress(self, total: float) -> AbstractContextManager[Progress]:
        """Return the progress bar."""
        return progress_bar(self.problem.options.progress, total, "Designing")

    def compare(self, problem: Problem, ours: TrialCosts, **others: Controller | None) -> None:
        """Warn if no control, the operating point's input or one of some other controllers does clearly better."""
        constant = {"no control": no_feedback(problem), "a constant input": no_feedback(problem, self.trim.u)}
        self.warnings += outdone(problem, ours, constant | others, REMEDIES[self.method])

    def finished(self, controller: _Kind) -> _Kind:
        """Give the controller its operating point, the user's forecast and the findings, and issue the warnings."""
        controller.about = self.trim.point(self.problem)
        controller.forecast = self.forecast
        controller.notes = tuple(self.notes)
        controller.converged = not self.warnings
        controller.warnings = warn(self.warnings)
        return controller
