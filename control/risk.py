"""Check a chance constraint on fresh paths, while a design is under way."""

import functools
import itertools
import math

import numpy as np

from ..filtering import Filter
from ..sde.checks import Array
from .beliefs import plant_sensors
from .controller import Controller
from .loop import Loop
from .problem import Problem


def robust_sd(values: Array) -> float:
    """Return the sd of a Gaussian with these quartiles, which a few runaways do not change."""
    return float(np.ptp(np.quantile(values, [0.25, 0.75]))) / 1.349


class RiskCheck:
    """Measures controllers in the loop that they will run in, with enough paths for 500 breaches."""

    def __init__(self, problem: Problem, feedback: Filter | None, seed: int, threads: int) -> None:
        self.problem, self._seed, self._threads, self._rounds = problem, seed, threads, itertools.count()
        self._filter, self._sensors = feedback, plant_sensors(problem, feedback)
        self._paths = math.ceil(500 / problem.cost.risk)
        # Three standard errors to spare make it likely that the true risk is within the limit too.
        self._allowed = problem.cost.risk * (1 - 3 / math.sqrt(500))

    @functools.cached_property
    def _finer(self) -> Problem:
        """The problem at a shorter step, so that the design's own error cannot hide a breach."""
        return self.problem.with_step(self.problem.rows[0, 1] / 3, law=True)

    def margins(self, controller: Controller) -> Array:
        """Return each fresh path's worst margin. A failed path counts as a breach."""
        loop = Loop(self._finer, controller, self._seed, f"check {next(self._rounds)}", self._filter, self._sensors)
        runs = loop.run_all(self._paths, 0, self._threads)
        return np.where(np.isnan(runs.costs), np.abs(runs.margins).max() + 1e-9, runs.margins)

    def holds(self, margins: Array) -> bool:
        """Tell whether few enough paths broke a constraint."""
        return bool(np.mean(margins > 0) <= self._allowed)

    def shortfall(self, margins: Array) -> float:
        """Return how far the margins must fall for the check to pass comfortably."""
        return float(np.quantile(margins, 1 - 0.9 * self._allowed))

    def complaint(self, margins: Array) -> str:
        """Return the warning for a design that fails the check."""
        return (
            f"The constraints are broken on {np.mean(margins > 0):.1%} of fresh paths, and the accepted risk is "
            f"{self.problem.cost.risk:.1%}. They may be out of reach: loosen them, or widen the inputs' bounds."
        )
