"""A particle filter that steers the noise towards the next reading."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...engine.caching import built_once
from ...engine.compiler import Program
from ...engine.compiler.formula import Formula, Symbolic, ca, column, finite, symbols
from ...sde.schemes.loop import advance
from ...sde.schemes.scheme import Point, Scheme
from ...sde.schemes.steps import Interval, StepTable
from ...sde.schemes.taylor import TaylorScheme
from ..algebra import cholesky, masked, solve_lower, solve_upper
from ..recursion import Memory
from ..sensors import SensorBank
from .bootstrap import ParticleFilter, ParticleRecursion
from .weighing import Reading

# A tenth of the particles go unguided, which bounds every weight at ten times the bootstrap's.
_UNGUIDED = 0.1
_UNGUIDED_BELOW = -1.2815515655446004  # the normal's quantile at that share
# The aim comes from a linearisation, so the proposal trusts it less than the linear model would.
_WIDENING = 2
# The look ahead takes this many steps in a time scale of the model, and no fewer in all.
_STEPS_AHEAD = 3


@built_once
def _linearised_step(scheme: Scheme) -> Formula:
    """Return, side by side for (point, h): the step's mean, its Jacobian and its response to the normals."""
    rough = TaylorScheme(scheme.dynamics, min(scheme.order, 1.5), "law")
    t, x, u, p, slope, h, normals = symbols(*rough.dynamics.sizes, rough.dynamics.sizes[2], 1, rough.sampler.normals)
    point = Point(t, x, u, slope, p)
    mean, _ = rough.moments(point, h)
    moved, _ = rough.step(point, h, rough.sampler.whole_step(h, normals))
    response = ca.substitute(ca.jacobian(moved, normals), normals, ca.SX.zeros(normals.numel()))
    padded = ca.horzcat(response, ca.SX(x.numel(), 2 * rough.dynamics.noises))[:, : 2 * rough.dynamics.noises]
    return Formula.of([*point, h], ca.horzcat(mean, ca.jacobian(mean, x), padded), matrix=True)


def _look_ahead(
    program: Program, scheme: Scheme, point: Point, h: Symbolic, later: Symbolic, most: Symbolic
) -> tuple[Symbolic, Symbolic, Symbolic]:
    """Return the state at the row's end: its mean, its response to this step's normals, and the later noise."""
    states, steered = point.x.numel(), scheme.sampler.leading
    mean = program.variable(point.x)
    response, noise = (program.variable(ca.SX.zeros(states, width)) for width in (steered, states))
    strides = ca.fmin(later, most)
    stride = later * h / ca.fmax(strides, 1)
    with program.loop(ca.if_else(most, strides + 1, 0)) as index:
        first = index == 0
        ahead = point.after(ca.if_else(first, 0, h + (index - 1) * stride), mean)
        parts = _linearised_step(scheme).symbolic(*ahead, ca.if_else(first, h, stride))
        jacobian, loadings = parts[:, 1 : states + 1], parts[:, states + 1 :]
        program.set(
            (mean, parts[:, 0]),
            (response, ca.if_else(first, loadings[:, :steered], jacobian @ response)),
            (noise, ca.if_else(first, 0, jacobian @ noise @ jacobian.T + loadings @ loadings.T)),
        )
    return mean, response, noise


def _aim(
    bank: SensorBank, reading: Reading, p: Symbolic, mean: Symbolic, response: Symbolic, noise: Symbolic
) -> tuple[Symbolic, Symbolic]:
    """Return the mean and the widened precision of this step's normals, given the readings."""
    at_end = reading.t, mean, reading.u, p
    predicted, errors = bank.value(*at_end), bank.noise_factor(*at_end)
    observation = ca.diag(reading.present) @ ca.jacobian(predicted, mean)
    rest = cholesky(masked(observation @ noise @ observation.T + errors @ errors.T, reading.present))
    gain = solve_lower(*rest, observation @ response)
    innovation = solve_lower(*rest, reading.present * bank.wrapped(reading.y - predicted))
    identity = ca.SX.eye(response.shape[1])
    posterior = cholesky(identity + gain.T @ gain)
    centre = solve_upper(*posterior, solve_lower(*posterior, gain.T @ innovation))
    sound = finite(column(centre, gain))
    return ca.if_else(sound, centre, 0), identity + ca.if_else(sound, gain.T @ gain, 0) / _WIDENING


def guided(
    program: Program, scheme: Scheme, bank: SensorBank, interval: Interval, reading: Reading, x: Symbolic, p: Symbolic
) -> Symbolic:
    """Propose each step's normals, not its state, so that states without noise need no density."""
    most = program.shared("steps ahead", 1) * (ca.sum1(reading.present) > 0)
    unguided = program.normals(1) < _UNGUIDED_BELOW
    log_ratio = program.variable(0)  # of the guided density to the model's

    def integrals(point: Point, index: Symbolic) -> Symbolic:
        ahead = _look_ahead(program, scheme, point, interval.step, interval.steps - 1 - index, most)
        centre, precision = _aim(bank, reading, p, *ahead)
        factor, reciprocals = cholesky(precision)
        plain, lead = program.normals(scheme.sampler.leading), program.variable(ca.SX.zeros(centre.numel()))
        chosen = ca.if_else(unguided, plain, centre + solve_upper(factor, reciprocals, plain))
        change = (ca.sumsqr(chosen) - ca.sumsqr(factor.T @ (chosen - centre))) / 2 - ca.sum1(ca.log(reciprocals))
        program.set((lead, chosen), (log_ratio, log_ratio + change))
        return scheme.sampler.draw(program, interval.step, interval.pieces, lead)

    advance(program, scheme, interval, x, p, integrals if scheme.sampler.leading else None)
    terms = math.log(_UNGUIDED), log_ratio + math.log(1 - _UNGUIDED)
    return -ca.fmax(*terms) - ca.log(1 + ca.exp(-ca.fabs(terms[0] - terms[1])))


class GuidedRecursion(ParticleRecursion):
    """Sequential importance resampling with the `guided` proposal."""

    method = "guided"
    proposal = staticmethod(guided)

    def _guidance(self, memory: Memory, steps: StepTable) -> dict[str, Any]:
        gap = steps.step[0] * steps.steps[0]
        return {"steps ahead": [max(_STEPS_AHEAD, np.ceil(_STEPS_AHEAD * gap / (memory["time_scale"] or np.inf)))]}


class GuidedFilter(ParticleFilter):
    """A particle filter for precise sensors, whose proposal aims at the next reading at every step.

    The weights correct exactly for the aim, so it converges to the same answer as `ParticleFilter`. A particle
    costs several times as much, and pays off when the bootstrap's cloud collapses because the model's noise
    between rows is larger than the sensor's.

    Parameters
    ----------
    model, sensors, prior, particles, order, step, accuracy, tolerance, resampling, threshold, jitter, seed, threads
        As for `ParticleFilter`.
    """

    _recursion = GuidedRecursion
