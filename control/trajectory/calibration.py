"""Set how far constraints are tightened, by counting breaches in the loop that the controller will run in."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ...engine.checks import Array
from ...engine.floats import LARGE
from ..closed_loop.loop import ClosedLoop
from ..closed_loop.risk import RiskCheck
from ..controller import Controller

_Kind = TypeVar("_Kind", bound=Controller)
_TRIALS, _PATHS = 10, 512
# The search aims so many standard errors below the allowed risk, and is content within the second number.
_AIM, _SNUG = 2, 7
_LEAST_CAUTION, _MOST_CAUTION = 0.25, 100
# The search gives up once more caution has raised the risk by this much, so many times.
_WORSE, _SETBACKS = 0.05, 2


def calibrated(
    design: Callable[[float], _Kind], caution: float, check: RiskCheck, least: float = _LEAST_CAUTION
) -> tuple[_Kind, list[str]]:
    """Return the least cautious of the designs that keep the risk, or else the safest one with a warning."""
    from scipy.special import ndtri

    tried: list[tuple[float, float]] = []  # each caution, and the Gaussian quantile of its risk
    safe, safest, too_low, enough = None, None, 0.0, math.inf
    setbacks = 0
    for _ in range(_TRIALS):
        margins = check.margins(controller := design(caution), hurried=True)
        risk = float(np.mean(margins > 0))
        if safest is None or risk < np.mean(safest[1] > 0):
            safest = controller, margins
        if check.holds(margins):
            # Without noise, or far from the constraints, less caution would gain nothing.
            idle = not risk and ((safe is not None and not too_low) or np.ptp(margins) == 0)
            safe, enough = controller, caution
            if risk >= (1 - _SNUG * check.precision) * check.allowed or idle or caution <= least:
                break
        elif safe is None and risk > np.mean(safest[1] > 0) + _WORSE:
            # The plan has no room for this much caution.
            enough, setbacks = caution, setbacks + 1
            if setbacks == _SETBACKS:
                break
        else:
            too_low = caution
        tried.append((caution, -float(ndtri(np.clip(risk, 0.5 / len(margins), 1 - 0.5 / len(margins))))))
        (first, first_quantile), (_, quantile) = tried[max(len(tried) - 2, 0)], tried[-1]
        slope = np.clip((quantile - first_quantile) / (caution - first), 0.2, 2) if caution != first else 1
        wanted = caution + (-ndtri((1 - _AIM * check.precision) * check.allowed) - quantile) / slope
        # Where all paths break a constraint, or more caution has not helped, only a far larger margin can tell more.
        stuck = safe is None and (risk > 0.99 or (len(tried) > 2 and quantile < first_quantile + 0.05))
        caution = max(3 * caution if stuck else wanted, least)
        if caution > _MOST_CAUTION and enough == math.inf:
            break
        if not too_low < caution < enough:
            caution = (too_low + enough) / 2
    assert safest
    return (safe, []) if safe else (safest[0], [check.complaint(safest[1])])


def constraint_values(check: RiskCheck, controller: Controller, through_filter: bool) -> Array:
    """Return the (constraint, period, path) values on trial paths."""
    problem, seeing = check.problem, (check.filter, check.sensors) if through_filter else (None, None)
    runs = ClosedLoop(problem, controller, *seeing).run(0, _PATHS, _PATHS)
    known = np.repeat(problem.known[1:, :, None], _PATHS, axis=2)
    x, u = np.pad(runs.states[1:], ((0, 0), (0, 1), (0, 0))), np.concatenate([runs.inputs, known], axis=1)
    t = problem.edges[None, 1:, None]
    values = problem.task.constraints(t, x.swapaxes(0, 1), u.swapaxes(0, 1), problem.values())
    return np.nan_to_num(np.clip(values, -LARGE, LARGE))


def unseen_spread(check: RiskCheck, controller: Controller) -> Array:
    """Return the sd that the filter adds to each constraint, from paths with and without it on the same noise."""
    if check.filter is None:
        return np.zeros(len(check.problem.task.constraints.outputs))
    errors = constraint_values(check, controller, True) - constraint_values(check, controller, False)
    return np.median(errors.std(axis=2), axis=1)
