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


class Survey(NamedTuple):
    """The regulator if there is one, the states visited as (state, sample), and each input's useful size."""

    regulator: Feedback | None
    visited: Array
    reach: Array


def survey(problem: Problem, share: float = 0.3) -> Survey:
    """Run the regulator, and random inputs that use this share of their range."""
    low, high = problem.limits[..., 0]
    states, reach = [problem.wander(_PATHS, share)[0]], np.ones(len(low))
    try:
        linear = regulator(problem)
    except NumericalError:
        linear = None
    else:
        runs = Loop(problem, linear, 0, "survey").run(0, _PATHS, _PATHS)
        if (sound := ~np.isnan(runs.costs)).any():
            held = runs.states[..., sound]
            # An unstable plant wanders far beyond anything that a controller will allow.
            span = np.ptp(held, axis=(0, 2), keepdims=True)
            states = [
                held,
                np.clip(
                    states[0],
                    held.min(axis=(0, 2), keepdims=True) - 3 * span,
                    held.max(axis=(0, 2), keepdims=True) + 3 * span,
                )
                if span.all()
                else states[0],
            ]
            used = np.quantile(np.abs(runs.inputs[..., sound] - problem.rest), 0.995, axis=(0, 2))
            reach = np.where(used > 0, used, 1)
    visited = np.hstack([part.transpose(1, 0, 2).reshape(part.shape[1], -1) for part in states])
    return Survey(linear, visited, np.where(np.isfinite(high - low), (high - low) / 2, reach))
