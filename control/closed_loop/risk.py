"""Check a chance constraint on fresh paths, while a design is under way."""

import dataclasses
import itertools
import math

import numpy as np

from ...engine.checks import Array
from ...filtering import Filter
from ...sde.schemes.method import DEFAULT_TOLERANCE
from ..controller import Controller
from ..findings import DesignDoubt
from ..problem import Problem
from .loop import ClosedLoop, plant_sensors
from .trials import with_steps_for_risks

_GAUSSIAN_IQR = 1.349  # in sd
# With this many breaches expected, their share is known to under 5% of itself.
_BREACHES = 500
# Designs aim at this share of the accepted risk, so that a check does not fail by chance.
RISK_AIM = 0.9
# A hurried check adds these shares of its paths in turn, until the risk is so many standard errors from the limit.
_SHARES, _SURELY_SAFE, _LIKELY_RISKY = (1 / 16, 3 / 16, 3 / 4), -4, 2.5
# A given step is divided by this.
_FINER = 3


def robust_sd(values: Array) -> float:
    """Return the sd of a Gaussian with these quartiles, which a few runaways do not change."""
    return float(np.ptp(np.quantile(values, [0.25, 0.75]))) / _GAUSSIAN_IQR


class RiskCheck:
    """Measures controllers in the loop that they will run in, with enough paths to count breaches."""

    def __init__(self, problem: Problem, feedback: Filter | None, breaches: int = _BREACHES) -> None:
        self.problem = problem
        self.filter = feedback
        self.sensors = plant_sensors(problem, feedback)
        self._rounds = itertools.count()
        self._checking: Problem | None = None
        self.warnings: list[str] = []  # about the steps of the checks
        self._paths = math.ceil(breaches / problem.cost.risk)
        self.precision = 1 / math.sqrt(breaches)  # a standard error, as a share of the risk
        # Three standard errors to spare make it likely that the true risk is within the limit too.
        self.allowed = problem.cost.risk * (1 - 3 * self.precision)

    def _finer(self, loop: ClosedLoop) -> Problem:
        """Return the problem with finer steps than the design's, whose own error must not hide a breach."""
        problem = self.problem
        if problem.options.step:
            return problem.with_steps(problem.steps.stepping, problem.steps.table.step / _FINER)
        fine = problem.with_options(path=None, tolerance=min(problem.options.tolerance, DEFAULT_TOLERANCE))
        finer = with_steps_for_risks(dataclasses.replace(loop, problem=fine), self._paths)
        self.warnings = list(finer.steps.warnings)
        return finer

    def margins(self, controller: Controller, hurried: bool = False) -> Array:
        """Return each fresh path's worst margin. A failed path counts as a breach.

        If `hurried`, a share of the paths will do once it leaves no doubt about the verdict.
        """
        parts = []
        for share in _SHARES if hurried else (1,):
            purpose = f"check {next(self._rounds)}"
            loop = ClosedLoop(self.problem, controller, self.filter, self.sensors, self.problem.options.seed, purpose)
            self._checking = self._checking or self._finer(loop)
            count = math.ceil(share * self._paths)
            runs = dataclasses.replace(loop, problem=self._checking).run_all(count, 0)
            parts.append(np.where(np.isnan(runs.costs), np.abs(runs.margins).max() + 1e-9, runs.margins))
            margins = np.concatenate(parts)
            errors = (np.mean(margins > 0) - self.allowed) / math.sqrt(self.allowed / len(margins))
            if not _SURELY_SAFE < errors < _LIKELY_RISKY:
                break
        return np.concatenate(parts)

    def holds(self, margins: Array) -> bool:
        """Tell whether few enough paths broke a constraint."""
        return bool(np.mean(margins > 0) <= self.allowed)

    def shortfall(self, margins: Array) -> float:
        """Return how far the margins must fall for the check to pass comfortably."""
        return float(np.quantile(margins, 1 - RISK_AIM * self.allowed))

    def complaint(self, margins: Array) -> str:
        """Return the warning for a design that fails the check."""
        return DesignDoubt.TOO_RISKY(share=np.mean(margins > 0), risk=self.problem.cost.risk)
