"""Check a design against other controllers on the same paths, before it is called converged."""

from __future__ import annotations

import dataclasses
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
# Another controller does clearly better if ours costs this share more. With the other's own excess, that may make 5%.
_CLEARLY = 0.044
# Without noise the least cost may be zero. A design has reached that if this share of no control's cost is left.
_NEGLIGIBLE = 1e-4
# A close comparison goes on with so many times the paths, within limits on those and on the loop's operations.
_GROWTH, _MOST_PATHS, _MOST_WORK = 8, 16_384, 2e9


class TrialCosts(NamedTuple):
    """Each trial path's cost in a loop, and the share of them that broke a constraint. A failure counts as huge."""

    loop: ClosedLoop
    costs: Array
    violation: float
    first: int = 0  # the number of the first path

    @classmethod
    def of(cls, problem: Problem, controller: Controller, paths: int = TRIAL_PATHS, first: int = 0) -> TrialCosts:
        """Run a controller on some of the trial paths."""
        return cls.in_loop(ClosedLoop(problem, controller), paths, first)

    @classmethod
    def in_loop(cls, loop: ClosedLoop, paths: int, first: int = 0) -> TrialCosts:
        """Run some of a loop's paths."""
        runs = loop.run(first, paths)
        costs = np.clip(np.nan_to_num(runs.costs, nan=LARGE), -LARGE, LARGE)
        return cls(loop, costs, float(np.mean((runs.margins > 0) | np.isnan(runs.costs))), first)

    def beside(self, controller: Controller) -> TrialCosts:
        """Run another controller on the same paths."""
        return self.in_loop(dataclasses.replace(self.loop, controller=controller), len(self.costs), self.first)

    def typical(self, paths: int) -> int:
        """Return the first of so many paths in a row that cost what all do, and so have their share of mishaps."""
        means = np.convolve(self.costs, np.ones(paths) / paths, mode="valid")
        return self.first + int(np.abs(means - self.costs.mean()).argmin())

    def excess_over(self, other: TrialCosts) -> Excess:
        """Return the share by which this costs more than another, on the paths that both have run."""
        count = min(len(self.costs), len(other.costs))
        ours, theirs = self.costs[:count], other.costs[:count]
        if (failed := np.sum(ours >= LARGE)) or (theirs >= LARGE).any():
            verdict = math.inf if failed > np.sum(theirs >= LARGE) else 0.0
            return Excess(verdict, verdict, verdict)
        shares = (ours - theirs) / (abs(theirs.mean()) + 1e-9 * np.abs(ours).max() + TINY)
        # A cost that has blown up would hide behind its own standard error. A cap on it can only lower the mean.
        least = max(_surely_above(np.minimum(shares, cap)) for cap in (1, 10, math.inf))
        most = -max(_surely_above(np.minimum(-shares, cap)) for cap in (1, 10, math.inf))
        return Excess(float(shares.mean()), least, most)


class Excess(NamedTuple):
    """A mean, and the ends of its interval of three standard errors."""

    mean: float
    least: float
    most: float


def _surely_above(values: Array) -> float:
    """A slow controller has so few paths that it takes Student's t to be as sure as at three standard errors."""
    from scipy.special import ndtr, stdtrit

    freedom = max(len(values) - 1, 1)
    return float(values.mean() - stdtrit(freedom, ndtr(3)) * values.std() / math.sqrt(freedom))


def affordable_paths(loop: ClosedLoop) -> int:
    """Return the most paths that a comparison should run in a loop. Its designer decides that for `mppi`."""
    if loop.controller.in_python:
        return 1
    return int(np.clip(_MOST_WORK / (loop.problem.periods * loop.operations), 1, _MOST_PATHS))


def outdone(ours: TrialCosts, others: Mapping[str, Controller | None], remedy: str) -> list[str]:
    """Return a warning if another controller that keeps the constraints costs clearly less."""
    problem = ours.loop.problem
    beaten = {name: found for name, other in others.items() if other and (found := _beaten(ours, other))}
    if not beaten:
        return []
    name = max(beaten, key=lambda name: beaten[name][0].excess_over(beaten[name][1]).mean)
    ours, theirs = beaten[name]
    gap = ours.costs.mean() - theirs.costs.mean()
    if not np.ptp(ours.costs) and gap < _NEGLIGIBLE * abs(TrialCosts.of(problem, no_feedback(problem), 1).costs[0]):
        return []
    kind = DesignDoubt.FAILS_ALONE if ours.costs.max() >= LARGE else DesignDoubt.OUTDONE
    return [kind(cost=ours.costs.mean(), name=name, least=theirs.costs.mean(), remedy=remedy)]


def _beaten(ours: TrialCosts, other: Controller) -> tuple[TrialCosts, TrialCosts] | None:
    """Return both scores if the other is clearly better. Paths are added while that is in doubt."""
    risk = ours.loop.problem.cost.risk
    while True:
        theirs = ours.beside(other)
        paths = len(ours.costs)
        excess = ours.excess_over(theirs)
        doubt = 2 * math.sqrt(risk / paths)
        fair = theirs.violation <= max(risk - doubt, ours.violation)
        if excess.most <= _CLEARLY or theirs.violation > max(risk, ours.violation) + doubt:
            return None
        more = min(_GROWTH * paths, affordable_paths(ours.loop), affordable_paths(theirs.loop))
        if (fair and excess.least > _CLEARLY) or more <= paths:
            return (ours, theirs) if fair and excess.mean > _CLEARLY and excess.least > 0 else None
        ours = TrialCosts.in_loop(ours.loop, more, ours.first)
