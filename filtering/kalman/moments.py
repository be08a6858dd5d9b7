"""The equations of a Gaussian belief: through a function, through time, and through a reading."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...engine.compiler.formula import Formula, Symbolic, ca, clip, column, symbols
from ...engine.floats import SMALL
from ...sde.dynamics import Dynamics
from ...sde.schemes.scheme import Point
from ...sde.schemes.taylor import TaylorScheme
from ..algebra import LOG_ROOT_TWO_PI, cholesky, masked, pack, solve_lower, solve_upper, unpack
from ..sensors import SensorBank

Function = Callable[[Symbolic], Symbolic]


class Linearised(NamedTuple):
    """f(x) = value + slope (x - mean) + an error of covariance `scatter`."""

    value: Symbolic
    slope: Symbolic
    scatter: Symbolic


class Correction(NamedTuple):
    """A belief after a row's readings. `residuals` and `sds` take each reading after those before it."""

    mean: Symbolic
    cov: Symbolic
    log_likelihood: Symbolic
    innovations: Symbolic
    used: Symbolic
    residuals: Symbolic
    sds: Symbolic


class Gaussian:
    """A belief, with its 2n + 1 sigma points. Kappa is 3 - n while that keeps the weights positive."""

    def __init__(self, mean: Symbolic, cov: Symbolic, dynamics: Dynamics, unscented: bool) -> None:
        self.mean, self.cov, self.unscented = mean, cov, unscented
        self.factor, self.reciprocals = cholesky(cov, singular=True)
        size = mean.numel()
        self.reach, self.centre_weight = math.sqrt(max(size, 3)), 1 - size / max(size, 3)
        self.limits = np.array([dynamics.lower, dynamics.upper])
        if dynamics.singular:
            # Just inside the bound, a root's slope is finite.
            finite_limits = np.where(np.isfinite(self.limits), self.limits, 0)
            self.limits += np.array([[1], [-1]]) * (1e-15 * np.abs(finite_limits) + SMALL)

    def linearise(self, function: Function, difference: Function = lambda change: change) -> Linearised:
        """Use the Jacobian, or the regression through the sigma points wherever the belief has width."""
        (x,) = symbols(self.mean.numel())
        value = function(self._inside(x))
        centre, jacobian = ca.substitute([value, ca.jacobian(value, x)], [x], [self.mean])
        if not self.unscented:
            return Linearised(centre, jacobian, ca.SX(centre.numel(), centre.numel()))
        # Of the ways round a circle, take the one that is nearest to the linear prediction.
        linear = ca.horzsplit(self.reach * jacobian @ self.factor)
        plus, minus = (
            ca.horzcat(
                *(
                    side * line + difference(function(at) - centre - side * line)
                    for at, line in zip(self._points(side), linear)
                )
            )
            for side in (1, -1)
        )
        unexplained = (plus - minus) / (2 * self.reach) - jacobian @ self.factor
        round_off = 1e-15 * (ca.fabs(plus) + ca.repmat(ca.fabs(centre), 1, plus.shape[1]))
        unexplained = ca.if_else(ca.fabs(unexplained) > round_off, unexplained, 0)
        slope = jacobian + solve_upper(self.factor, self.reciprocals, unexplained.T).T
        shift = ca.sum2(plus + minus) / (2 * self.reach**2)
        curvature = (plus + minus) / 2 - ca.repmat(shift, 1, plus.shape[1])
        return Linearised(
            centre + shift, slope, self.centre_weight * shift @ shift.T + curvature @ curvature.T / self.reach**2
        )

    def noise(self, loadings: Function) -> Symbolic:
        """Return E[S(x) S(x)']. Taking S at the mean alone would understate noise that depends on the state."""

        def square(x: Symbolic) -> Symbolic:
            factor = ca.sparsify(loadings(x))
            return factor @ factor.T

        (x,) = symbols(self.mean.numel())
        centre = square(self._inside(self.mean))
        if not ca.depends_on(column(loadings(x)), x):
            return centre
        around = sum(square(at) for side in (1, -1) for at in self._points(side))
        return self.centre_weight * centre + around / (2 * self.reach**2)

    def corrected(self, bank: SensorBank, point: Point, y: Symbolic, present: Symbolic, gates: Symbolic) -> Correction:
        """Return the Kalman update, in Joseph's form, which keeps the covariance positive."""
        observation = self.linearise(lambda x: bank.value(point.t, x, point.u, point.p), bank.wrapped)
        errors = self.noise(lambda x: bank.noise_factor(point.t, x, point.u, point.p)) + observation.scatter
        innovation_cov = observation.slope @ self.cov @ observation.slope.T + errors
        innovation = bank.wrapped(y - observation.value)
        innovations = innovation / ca.sqrt(ca.diag(innovation_cov))
        used = present * ca.logic_not(ca.fabs(innovations) > gates)
        slope = ca.if_else(ca.repmat(used, 1, self.mean.numel()), observation.slope, 0)
        factor = cholesky(masked(innovation_cov, used))
        gain = solve_upper(*factor, solve_lower(*factor, slope @ self.cov)).T
        innovation, kept = ca.if_else(used, innovation, 0), ca.SX.eye(self.mean.numel()) - gain @ slope
        whitened, sds = solve_lower(*factor, innovation), 1 / factor[1]
        return Correction(
            self.mean + gain @ innovation,
            kept @ self.cov @ kept.T + gain @ masked(errors, used) @ gain.T,
            -ca.sum1(ca.log(sds) + LOG_ROOT_TWO_PI * used) - ca.sumsqr(whitened) / 2,
            innovations,
            used,
            whitened * sds,
            sds,
        )

    def _inside(self, x: Symbolic) -> Symbolic:
        return clip(x, *self.limits.tolist())

    def _points(self, side: int) -> list[Symbolic]:
        return [self._inside(self.mean + side * self.reach * self.factor[:, j]) for j in range(self.mean.numel())]


@dataclass(frozen=True)
class Moments:
    """A belief as one vector: the mean, the packed covariance and, if `linked`, a transition matrix."""

    dynamics: Dynamics
    unscented: bool
    order: float | None  # None integrates the moment equations
    linked: bool = False

    @property
    def states(self) -> int:
        """The number of states."""
        return self.dynamics.sizes[1]

    @property
    def size(self) -> int:
        """The length of the mean and the packed covariance."""
        return self.states * (self.states + 3) // 2

    def join(self, mean: Symbolic, cov: Symbolic, transition: Symbolic) -> Symbolic:
        """Return the vector."""
        return column(mean, pack(cov), *([transition.T] if self.linked else []))

    def parts(self, vector: Symbolic) -> tuple[Gaussian, Symbolic]:
        """Return the belief and the transition matrix."""
        states = self.states
        belief = Gaussian(vector[:states], unpack(vector[states : self.size], states), self.dynamics, self.unscented)
        return belief, ca.reshape(vector[self.size :], states, states).T if self.linked else ca.SX.eye(states)

    def clipped(self, vector: Symbolic) -> Symbolic:
        """Return the vector with its mean within the bounds."""
        return column(clip(vector[: self.states], self.dynamics.lower, self.dynamics.upper), vector[self.states :])

    def rate(self, point: Point, vector: Symbolic) -> Symbolic:
        """Return the vector's derivative in time: dm = E[a], and dP = A P + P A' + E[B B']."""
        belief, transition = self.parts(vector)
        drift = belief.linearise(lambda x: self.dynamics.drift.symbolic(point.t, x, point.u, point.p))
        noise = belief.noise(lambda x: self.dynamics.diffusion.symbolic(point.t, x, point.u, point.p))
        spreading = ca.sparsify(drift.slope) @ belief.cov
        return self.join(drift.value, spreading + spreading.T + noise, drift.slope @ transition)

    def step(self, point: Point, vector: Symbolic, h: Symbolic) -> Symbolic:
        """Return the vector after one step of the Taylor-Ito scheme."""
        (x,) = symbols(self.states)
        arguments = column(*ca.symvar(column(point.t, point.u, point.slope, point.p, h)))
        moments = TaylorScheme(self.dynamics, self.order or 1.5, "law").mean_and_loadings(point._replace(x=x), h)
        mean, loadings = (Formula.of([x, arguments], part, matrix=True) for part in moments)
        belief, transition = self.parts(vector)
        moved = belief.linearise(lambda at: mean.symbolic(at, arguments))
        noise = belief.noise(lambda at: loadings.symbolic(at, arguments))
        cov = moved.slope @ belief.cov @ moved.slope.T + moved.scatter + noise
        return self.join(moved.value, cov, moved.slope @ transition)
