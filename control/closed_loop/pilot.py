"""Pilot runs that tell a designer the sizes of states and inputs, so that its defaults need no tuning."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.compiler import random_key
from ...engine.floats import LARGE
from ..controller import Controller
from ..laws import no_feedback
from ..problem import Problem
from .baselines import TrialCosts
from .loop import ClosedLoop
from .trials import with_chosen_steps

_PATHS = 256
# A controller helps if it saves this share of the cost.
_SAVING = 0.002
# Random inputs have this share of the useful size as their sd, so that most stay within it.
_WANDER = 0.7
_SAMPLES = 2000


class PilotRuns(NamedTuple):
    """The problem with a step that suits control, and the sizes that its runs show.

    `visited` is (state, sample), and `reach` is each input's useful size.
    """

    problem: Problem
    visited: Array
    reach: Array


def pilot_runs(problem: Problem, guess: Controller | None) -> PilotRuns:
    """Run a guess at the controller, and then random inputs of the size that it uses."""
    half_range = problem.limits.half_range
    reach = np.where((half_range > 0) & (half_range < np.inf), half_range, 1)
    held = None
    problem = _on_a_grid(problem, guess)
    if guess:
        runs = ClosedLoop(problem, guess).run(0, _PATHS, _PATHS)
        if (sound := ~np.isnan(runs.costs)).any():
            states, inputs = runs.states[..., sound], runs.inputs[..., sound]
            held = _trusted(problem, states)
            used = np.quantile(np.abs(inputs - problem.rest), 0.995, axis=(0, 2))
            # Bounds that are far wider than what is used say nothing about the scale. But neither does a
            # controller that achieves nothing, as on a cost that is flat at its operating point.
            if _helps(problem, guess):
                least = reach if problem.model.known else 0  # another forecast may call for far more
                reach = np.maximum(np.where(used > 0, np.where(half_range < 3 * used, half_range, used), reach), least)
    visited = _trusted(problem, _wander(problem, _WANDER * reach))
    if held is not None:
        # An unstable plant wanders far beyond anything that a controller will allow.
        least, most = np.quantile(held, [0.01, 0.99], axis=1, keepdims=True)
        room = np.where(most > least, 3 * (most - least), np.inf)
        visited = np.hstack([held, np.clip(visited, least - room, most + room)])
    return PilotRuns(problem, visited, reach)


def _on_a_grid(problem: Problem, guess: Controller | None) -> Problem:
    """Choose one grid for all paths: the guess's or, if its loop cannot be followed, that of no control."""
    if guess:
        found = with_chosen_steps(ClosedLoop(problem, guess), _PATHS, common_grid=True)
        if not found.steps.warnings:
            return found
    return with_chosen_steps(ClosedLoop(problem, no_feedback(problem)), _PATHS, common_grid=True)


def _wander(problem: Problem, sd: Array) -> Array:
    """Return the (time, state, path) states under random inputs. A run that blows up stays where it last was."""
    holds = max(problem.periods // 8, 1)
    draws = np.random.default_rng(0).standard_normal((problem.periods // holds + 1, len(sd), _PATHS))
    inputs = np.clip(problem.rest + sd[:, None] * draws, problem.limits.lower[:, None], problem.limits.upper[:, None])
    states = [problem.steps.integrator.started(problem.first_states(_PATHS, 0, "pilot"))]
    plant = len(problem.model.states)
    for period in range(problem.periods):
        moved = problem.move(period, states[-1], inputs[period // holds], random_key(0, "pilot")).states
        states.append(np.where((np.abs(moved[:plant]) < LARGE).all(axis=0), moved, states[-1]))
    return np.array(states)[:, :plant]


def _helps(problem: Problem, guess: Controller) -> bool:
    ours, idle = (TrialCosts.of(problem, each).costs for each in (guess, no_feedback(problem)))
    return bool(np.median(idle - ours) > _SAVING * np.median(np.abs(idle)))


def _trusted(problem: Problem, states: Array) -> Array:
    """Return a sample of (time, state, path) states as (state, sample), less those where the step fails."""
    flat = states.swapaxes(0, 1).reshape(states.shape[1], -1)
    sample = flat[:, np.random.default_rng(0).choice(flat.shape[1], _SAMPLES)]
    return np.hstack([states[0], sample[:, problem.stable(sample)]])
