"""A particle filter that steers the noise towards the next reading."""

from __future__ import annotations

import math

from ...engine.compiler import Program
from ...engine.compiler.formula import Symbolic, ca, column, finite, split
from ...sde.schemes.loop import Draw, Path, Stepper
from ...sde.schemes.scheme import Point, Scheme
from ...sde.schemes.steps import each_interval
from ..algebra import cholesky, masked, solve_lower, solve_upper
from ..sensors import SensorBank
from .bootstrap import ParticleFilter, ParticleRecursion
from .weighing import Reading

# A tenth of the particles go unguided, which bounds every weight at ten times the bootstrap's.
_UNGUIDED = 0.1
_UNGUIDED_BELOW = -1.2815515655446004  # the normal's quantile at that share
# The aim comes from a linearisation, so the proposal trusts it less than the linear model would.
_WIDENING = 2
# An aim of more sd than this is at a wild reading, and could take a particle to where its steps never end.
_FURTHEST_AIM = 100
# The look ahead takes this many steps in a time scale of the model, and no fewer in all.
_STEPS_AHEAD = 3


def _look_ahead(
    program: Program, scheme: Scheme, point: Point, h: Symbolic, rest: Symbolic, most: Symbolic
) -> tuple[Symbolic, Symbolic, Symbolic]:
    """Return the state at the row's end: its mean, its response to this step's normals, and the other noise.

    After this step, the `rest` of the time is crossed in strides: no more than `most`, nor than such steps would need.
    """
    states, steered = point.x.numel(), scheme.sampler.leading
    mean, done = program.variable(point.x), program.variable(0)
    response, noise = (program.variable(ca.SX.zeros(states, width)) for width in (steered, states))
    strides = program.variable(ca.if_else(most, ca.fmin(ca.ceil(rest / h - 1e-6), most), -1))
    stride = ca.if_else(strides > 0, rest / strides, h)
    with program.loop_while(active := done <= strides):
        first = done == 0
        ahead = point.after(ca.if_else(first, 0, h + (done - 1) * stride), mean)
        step = scheme.moments(program, ahead, program.variable(ca.if_else(first, h, stride)))
        carried = step.jacobian @ noise @ step.jacobian.T + step.cov
        following = (
            (mean, step.mean),
            (response, ca.if_else(first, step.response, step.jacobian @ response)),
            (noise, ca.if_else(first, step.cov - step.response @ step.response.T, carried)),
            (done, done + 1),
        )
        program.set(*((variable, ca.if_else(active, value, variable)) for variable, value in following))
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
    sound = finite(column(gain)) * (ca.sumsqr(centre) < _FURTHEST_AIM**2)
    return ca.if_else(sound, centre, 0), identity + ca.if_else(sound, gain.T @ gain, 0) / _WIDENING


def guided(stepper: Stepper, bank: SensorBank, reading: Reading, path: Path) -> Symbolic:
    """Propose each step's normals, not its state, so that states without noise need no density."""
    program, scheme = stepper.program, stepper.integrator.scheme
    time_scales = reading.time_scales if scheme.name == "taylor" else 0
    most = ca.ceil(_STEPS_AHEAD * ca.fmax(time_scales, 1)) * (ca.sum1(reading.present) > 0)
    unguided = program.normals(1) < _UNGUIDED_BELOW
    log_ratio = program.variable(0)  # of the guided density to the model's

    with each_interval(program, stepper.dynamics) as interval:

        def aimed(point: Point, h: Symbolic) -> Draw:
            ahead = _look_ahead(program, scheme, point, h, ca.fmax(reading.t - point.t - h, 0), most)
            centre, precision = _aim(bank, reading, stepper.p, *ahead)
            factor, reciprocals = cholesky(precision)
            plain = program.normals(scheme.sampler.leading)
            chosen = ca.if_else(unguided, plain, centre + solve_upper(factor, reciprocals, plain))
            change = (ca.sumsqr(chosen) - ca.sumsqr(factor.T @ (chosen - centre))) / 2 - ca.sum1(ca.log(reciprocals))
            lead, change = split(program.variable(column(chosen, change)), chosen.numel(), 1)
            return Draw(stepper.seeded(interval, h, lead), [(log_ratio, log_ratio + change)])

        stepper.advance(interval, path, aimed if scheme.sampler.leading else None)
    terms = math.log(_UNGUIDED), log_ratio + math.log(1 - _UNGUIDED)
    return -ca.fmax(*terms) - ca.log(1 + ca.exp(-ca.fabs(terms[0] - terms[1])))


class GuidedRecursion(ParticleRecursion):
    """Sequential importance resampling with the `guided` proposal."""

    method = "guided"
    proposal = staticmethod(guided)


class GuidedFilter(ParticleFilter):
    """A particle filter for precise sensors, whose proposal aims at the next reading at every step.

    The weights correct exactly for the aim, so it converges to the same answer as `ParticleFilter`. A particle
    costs several times as much, and pays off when the bootstrap's cloud collapses because the model's noise
    between rows is larger than the sensor's.

    Parameters
    ----------
    model, sensors, prior, particles, scheme, order, step, accuracy, tolerance, seed, threads
        As for `ParticleFilter`.
    resampling, threshold, jitter
        The same.
    """

    _recursion = GuidedRecursion
