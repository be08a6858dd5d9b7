"""Tune a policy on a filter's estimates.

The law sees ``x + e``, where e is the error that the filter makes on the same path's noise. The gradient takes e as
given. That is exact where the filter's model is the plant's and linear, as e then does not depend on the inputs.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ...engine.checks import Array
from ...engine.compiler import random_key
from ...engine.floats import LARGE
from ...engine.parallel import batches
from ..closed_loop.baselines import TrialCosts, affordable_paths
from ..closed_loop.loop import ClosedLoop, Estimators
from .families import Family
from .pathwise import Rollouts, Simulator

# A filter takes far longer than a rollout. So batches come from a pool of paths, which is new after so many of them.
_POOL, _REUSES = 2048, 200
# The first pass finds the errors of a loop that sees the state, and the next those of a loop that sees such errors.
_PASSES = 2
# The paths whose tape is held at once.
_CHUNK = 1024
# A refinement has at most so many paths and evaluations. Its first steps are this share of the weights' scale.
_PATHS, _EVALUATIONS, _FIRST_STEP = 2048, 120, 0.05


class FilteredSimulator(Simulator):
    """Rolls a law out on the estimates of a loop's filter."""

    filtered = True

    def __init__(self, loop: ClosedLoop, family: Family) -> None:
        super().__init__(loop.problem, family)
        self._loop = loop
        self._stale = True
        self._renewed = 0  # at this batch
        self._first = 0  # the number of the pool's first path
        self._errors = np.zeros((0, 0, 0))  # (period, state, path)

    def __call__(self, weights: Array, paths: int, batch: int) -> Rollouts:
        size = self._errors.shape[2]
        if self._stale or paths > size or batch >= self._renewed + _REUSES:
            self._renewed = max(batch, self._renewed)
            self._stale = False
            self._first += size
            size = max(paths, size, _POOL)
            parts = [self._errors_of(weights, count, self._first + first) for first, count in batches(size, _CHUNK)]
            self._errors = np.dstack(parts)
        place = batch % (size // paths) * paths
        errors = self._errors[..., place : place + paths]
        return self._run({"weights": weights, "errors": errors}, paths, self._first + place)

    def renew(self) -> None:
        self._stale = True

    def _errors_of(self, weights: Array, paths: int, first: int) -> Array:
        problem, filter, sensors = self.problem, self._loop.filter, self._loop.sensors
        assert filter and sensors
        states = len(problem.model.states)
        key = random_key(problem.options.seed, "design readings")
        errors = np.zeros((problem.periods, states, paths))
        for _ in range(_PASSES):
            rollouts = self._run({"weights": weights, "errors": errors}, paths, first)
            tape = self._tape.unpack(rollouts.tape["ends"][::-1], axis=1)
            estimators = Estimators(problem, filter, sensors, key, first, paths)
            x = problem.first_states(paths, problem.options.seed, "design", first)[:states]
            held = np.tile(problem.rest, paths)
            for period, (u, end) in enumerate(zip(tape.u, tape.end[:, :states])):
                errors[period] = estimators.observe(period, x, held)[0] - x
                # A path that has failed stands still, so that it hands its filter nothing harmful.
                sound = (np.abs(end) < LARGE).all(axis=0)
                x = np.where(sound, end, x)
                held = np.where(sound, u, problem.rest)
        return errors


def refined(loop: ClosedLoop, family: Family, weights: Array, tail: float) -> Array:
    """Improve a few weights by Nelder and Mead's search in the loop itself, where inputs can change the filter's error.

    The result is kept only if it also costs less on other paths.
    """
    from scipy.optimize import minimize

    loop = dataclasses.replace(loop, seed=loop.problem.options.seed, purpose="refinement")
    paths = int(np.clip(4 * affordable_paths(loop) / _EVALUATIONS, _PATHS / 8, _PATHS))
    steps = _FIRST_STEP * np.where(weights == 0, family.scale, 3 * np.abs(weights))

    def cost(change: Array, first: int = 0, count: int = paths) -> float:
        trial = dataclasses.replace(loop, controller=family.finish(weights + change * steps))
        return float(np.sort(TrialCosts.in_loop(trial, count, first).costs)[-math.ceil(tail * count) :].mean())

    none = np.zeros(weights.size)
    simplex = np.vstack([none, np.eye(weights.size)])
    options = {"initial_simplex": simplex, "maxfev": _EVALUATIONS, "xatol": 0.1, "fatol": math.inf}
    found = minimize(cost, none, method="Nelder-Mead", options=options).x
    return weights + min(none, found, key=lambda change: cost(change, paths, 4 * paths)) * steps
