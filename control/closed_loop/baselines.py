"""Check a design against simple baselines on the same paths, before it is called converged."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.floats import LARGE, TINY
from ..controller import Controller
from ..findings import DesignDoubt
from ..laws import no_feedback
from ..problem import Problem
from .loop import ClosedLoop

TRIAL_PATHS = 256
# A baseline does clearly better if it saves this share of the cost, beyond three standard errors.
_CLEARLY = 0.05
# Without noise the least cost may be zero. A design has reached that if this share of no control's cost is left.
_NEGLIGIBLE = 1e-4


class TrialCosts(NamedTuple):
    """Each trial path's cost, and the share of them that broke a constraint. A failure counts as huge."""

    costs: Array
    violation: float
    first: int = 0  # the number of the first path

    @classmethod
    def of(cls, problem: Problem, controller: Controller, paths: int = TRIAL_PATHS, first: int = 0) -> TrialCosts:
        """Run a controller on some of the trial paths."""
        runs = ClosedLoop(problem, controller).run(first, paths)
        costs = np.clip(np.nan_to_num(runs.costs, nan=LARGE), -LARGE, LARGE)
        return cls(costs, float(np.mean((runs.margins > 0) | np.isnan(runs.costs))), first)

    def typical(self, paths: int) -> int:
        """Return the first of so many paths in a row that cost what all do, and so have their share of mishaps."""
        means = np.convolve(self.costs, np.ones(paths) / paths, mode="valid")
        return self.first + int(np.abs(means - self.costs.mean()).argmin())

    def excess_over(self, other: TrialCosts) -> float:
        """Return the share by which this surely costs more than another, on the paths that both have run."""
        count = min(len(self.costs), len(other.costs))
        ours, theirs = self.costs[:count], other.costs[:count]
        if (failed := np.sum(ours >= LARGE)) or (theirs >= LARGE).any():
            return math.inf if failed > np.sum(theirs >= LARGE) else 0.0
        # Ratios keep a cost that has blown up from hiding behind its own standard error.
        excess = (ours - theirs) / (np.maximum(np.abs(ours), np.abs(theirs).mean()) + TINY)
        sure = min(excess.mean() - 3 * excess.std() / math.sqrt(count), 1 - 1e-9)
        return max(sure / (1 - sure), 0.0) if ours.mean() > theirs.mean() else 0.0


def outdone(problem: Problem, ours: TrialCosts, baselines: Mapping[str, Controller | None], remedy: str) -> list[str]:
    """Return a warning if a baseline that keeps the constraints costs clearly less."""
    scores = {
        name: TrialCosts.of(problem, baseline, len(ours.costs), first=ours.first)
        for name, baseline in baselines.items()
        if baseline
    }
    fair = {
        name: score for name, score in scores.items() if score.violation <= max(problem.cost.risk / 2, ours.violation)
    }
    name = max(fair, key=lambda name: ours.excess_over(fair[name]), default=None)
    if name is None or ours.excess_over(fair[name]) <= _CLEARLY:
        return []
    gap = ours.costs.mean() - fair[name].costs.mean()
    if not np.ptp(ours.costs) and gap < _NEGLIGIBLE * abs(TrialCosts.of(problem, no_feedback(problem), 1).costs[0]):
        return []
    kind = DesignDoubt.FAILS_ALONE if ours.costs.max() >= LARGE else DesignDoubt.OUTDONE
    return [kind(cost=ours.costs.mean(), name=name, least=fair[name].costs.mean(), remedy=remedy)]
