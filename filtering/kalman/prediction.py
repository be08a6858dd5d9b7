"""Carry a Gaussian belief from one row to the next, in steps that adapt inside the compiled program."""

import math
from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.compiler import Program
from ...engine.compiler.formula import Symbolic, ca, column, finite
from ...engine.floats import HUGE, SMALL
from ...sde import Model
from ...sde.forcing import forcing_steps
from ...sde.model import parameter_values
from ...sde.schemes.scheme import Point
from ...sde.schemes.taylor import ERROR_WEIGHTS, STAGE_TIMES, STAGE_WEIGHTS
from ..algebra import pack
from .moments import Moments

# A step this short, as a share of the gap, is taken whatever its error: at a jump, no step is accurate.
_SHORTEST = 1e-7
# The longest step under forcing, as a share of the gap. It is irrational, so stages cannot all fall on a period.
_LONGEST = 0.382
# The next step aims this far below the tolerance, and changes by a factor within these limits.
_SAFETY, _LEAST_GROWTH, _MOST_GROWTH = 0.85, 0.1, 4


class StepControl(NamedTuple):
    """How to step through a gap. `fixed` is the step, or 0 to adapt up to `most`; `attempts` bounds the work."""

    gap: Symbolic
    fixed: Symbolic
    most: Symbolic
    tolerance: Symbolic
    attempts: Symbolic


def longest_steps(model: Model, starts: Array, ends: Array) -> Array:
    """Return the longest adaptive step for each gap. An error estimate cannot see what no stage has sampled."""
    dynamics = model.dynamics
    if not dynamics.timed:
        return ends - starts
    return np.minimum(forcing_steps(dynamics, starts, ends, parameter_values(model)), _LONGEST * (ends - starts))


def _by_stage(stage: Symbolic, values: tuple[float, ...]) -> Symbolic:
    return sum(value * (stage == index) for index, value in enumerate(values))


def _runge_kutta(
    program: Program, moments: Moments, point: Point, start: Symbolic, h: Symbolic, fixed: Symbolic
) -> tuple[Symbolic, Symbolic]:
    """Return a step of the moment equations and its error. Looping over stages keeps the code short."""
    rates = [program.variable(ca.SX.zeros(start.numel())) for _ in STAGE_TIMES]
    with program.loop(ca.if_else(fixed, 4, 5)) as stage:
        weights = [_by_stage(stage, by_rate) for by_rate in zip(*STAGE_WEIGHTS)]
        trial = program.variable(start + h * sum(weight * rate for weight, rate in zip(weights, rates)))
        latest = moments.rate(point.after(h * _by_stage(stage, STAGE_TIMES), point.x), trial)
        program.set(*((rate, ca.if_else(stage == index, latest, rate)) for index, rate in enumerate(rates)))
    end, error = (h * sum(w * rate for w, rate in zip(row, rates)) for row in (STAGE_WEIGHTS[-1], ERROR_WEIGHTS))
    return start + end, error


def _doubling(
    program: Program, moments: Moments, point: Point, start: Symbolic, h: Symbolic, fixed: Symbolic
) -> tuple[Symbolic, Symbolic]:
    """Return a step of the scheme and its error: the step is taken whole and, unless fixed, in halves."""
    whole, latest = program.variable(start), program.variable(start)
    with program.loop(ca.if_else(fixed, 1, 3)) as stage:
        origin = program.variable(ca.if_else(stage == 2, latest, start))
        moved = moments.step(point.after(h / 2 * (stage == 2), point.x), origin, ca.if_else(stage, h / 2, h))
        program.set((latest, moved), (whole, ca.if_else(stage, whole, moved)))
    return latest, latest - whole


def _relative_error(moments: Moments, start: Symbolic, end: Symbolic, error: Symbolic) -> Symbolic:
    """Measure in standard deviations or, for a state that is known, against its own movement."""
    (before, _), (after, _) = moments.parts(start), moments.parts(end)
    variance = ca.fmax(ca.fabs(ca.diag(before.cov)), ca.fabs(ca.diag(after.cov)))
    unit = ca.sqrt(variance) + 1e-3 * ca.fabs(after.mean - before.mean) + 1e-9 * ca.fabs(before.mean) + SMALL
    return ca.mmax(ca.fabs(error[: moments.size]) / column(unit, pack(unit @ unit.T)))


def predict(
    program: Program, moments: Moments, point: Point, belief: Symbolic, h: Symbolic, control: StepControl
) -> Symbolic:
    """Move the variable `belief` over the gap, and return the longest step taken.

    The variable `h` is the step to try next. If the attempts run out, the belief becomes NaN.
    """
    elapsed, attempts, longest, length = (program.variable(0, constant=True) for _ in range(4))
    active = ca.logic_and(elapsed < control.gap, finite(belief))
    with program.loop_while(active):
        rest = control.gap - elapsed
        proposed = ca.if_else(control.fixed, control.fixed, ca.fmin(h, control.most))
        program.set((length, ca.if_else(proposed * 1.001 >= rest, rest, proposed)))
        attempt = _doubling if moments.order else _runge_kutta
        end, error = attempt(program, moments, point.after(elapsed, point.x), belief, length, control.fixed)
        ratio = ca.if_else(finite(column(end, error)), _relative_error(moments, belief, end, error), math.inf)
        ratio = ratio / control.tolerance
        shortest = _SHORTEST * control.gap
        accepted = ca.logic_and(active, ca.logic_or(ca.logic_or(ratio <= 1, control.fixed), proposed <= shortest))
        growth = ca.fmin(ca.fmax(_SAFETY / ca.sqrt(ca.sqrt(ratio)), _LEAST_GROWTH), _MOST_GROWTH)
        following = ca.fmax(length * growth, ca.if_else(accepted * (length == rest), ca.fmin(h, HUGE), shortest))
        exhausted = active * ca.logic_not(control.fixed) * (attempts >= control.attempts)
        program.set(
            (belief, ca.if_else(exhausted, math.nan, ca.if_else(accepted, moments.clipped(end), belief))),
            (elapsed, ca.if_else(accepted, ca.if_else(length == rest, control.gap, elapsed + length), elapsed)),
            (h, ca.if_else(active, following, h)),
            (longest, ca.if_else(accepted, ca.fmax(longest, length), longest)),
            (attempts, attempts + 1),
        )
    return longest
