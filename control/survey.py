"""Trial runs that tell a designer the sizes of states and inputs, so that its defaults need no tuning."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..sde import NumericalError
from ..sde.checks import Array
from .laws import Feedback
from .loop import Loop
from .problem import Problem
from .riccati import regulator

_PATHS = 256
_SAMPLES = 2000


class Survey(NamedTuple):
    """The regulator if there is one, the states visited as (state, sample), and each input's useful size."""

    regulator: Feedback | None
    visited: Array
    reach: Array


def survey(problem: Problem, share: float = 0.3) -> Survey:
    """Run the regulator, and random inputs that use this share of their range."""
    low, high = problem.limits[..., 0]
    visited, reach = _trusted(problem, problem.wander(_PATHS, share)[0]), np.ones(len(low))
    try:
        linear = regulator(problem)
    except NumericalError:
        linear = None
    else:
        runs = Loop(problem, linear, 0, "survey").run(0, _PATHS, _PATHS)
        if (sound := ~np.isnan(runs.costs)).any():
            held = _trusted(problem, runs.states[..., sound])
            # An unstable plant wanders far beyond anything that a controller will allow.
            least, most = np.quantile(held, [0.01, 0.99], axis=1, keepdims=True)
            room = np.where(most > least, 3 * (most - least), np.inf)
            visited = np.hstack([held, np.clip(visited, least - room, most + room)])
            used = np.quantile(np.abs(runs.inputs[..., sound] - problem.rest), 0.995, axis=(0, 2))
            reach = np.where(used > 0, used, 1)
    return Survey(linear, visited, np.where(np.isfinite(high - low), (high - low) / 2, reach))


def _trusted(problem: Problem, states: Array) -> Array:
    """Return a sample of (time, state, path) states as (state, sample), less those where the step fails."""
    flat = states.swapaxes(0, 1).reshape(states.shape[1], -1)
    sample = flat[:, np.random.default_rng(0).choice(flat.shape[1], _SAMPLES)]
    return np.hstack([states[0], sample[:, problem.stable(sample, problem.rows[0, 1])]])
