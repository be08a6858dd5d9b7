"""The explicit Taylor-Ito schemes of the paper: x + sum(coefficient(word) * I(word))."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from ...engine.caching import built_once, lazy
from ...engine.checks import Array
from ...engine.compiler import Program
from ...engine.compiler.formula import Formula, Symbolic, ca, column, curvature, symbols
from ...engine.floats import HUGE
from ..dynamics import Dynamics
from ..edges import find_edges
from ..forcing import outruns
from ..integrals.words import Term, degree, moment
from .expansion import Expansion, taylor_expansion
from .nearby import look_around
from .scheme import REACH, LocalError, Point, Proposal, Scheme, StepMoments

# Kutta's 3/8 rule. A fifth stage at the result gives an error estimate that also sees forcing in time.
STAGE_TIMES = (0, 1 / 3, 2 / 3, 1, 1)
STAGE_WEIGHTS = ((0, 0, 0, 0), (1 / 3, 0, 0, 0), (-1 / 3, 1, 0, 0), (1, -1, 1, 0), (1 / 8, 3 / 8, 3 / 8, 1 / 8))
ERROR_WEIGHTS = (1 / 24, -1 / 8, 1 / 8, 1 / 8, -1 / 6)
# The 3/8 rule less Simpson's.
_EVEN_TIMES, _EVEN_WEIGHTS = (0, 1 / 3, 1 / 2, 2 / 3, 1), (-1 / 24, 3 / 8, -2 / 3, 3 / 8, -1 / 24)


@dataclass(frozen=True)
class TaylorScheme(Scheme):
    """The expansion up to the strong order.

    With `flow`, the words of zeros go on to (0, 0, 0, 0), as far as they hold no noise. That makes the drift of
    fourth order, which decides the error when the noise is small. A Runge-Kutta rule sums them without derivatives.
    Below order 2.5, the words with two zeros and one noise join them, as they carry that small noise along the flow.
    """

    name = "taylor"

    flow: bool = False

    @lazy
    def expansion(self) -> Expansion:
        """The terms and their coefficients."""
        return taylor_expansion(self.dynamics, self.order)

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.expansion.terms

    @property
    def cost(self) -> float:
        coefficients = self.expansion.coefficients
        return 2 * len(coefficients.nodes) + len(STAGE_TIMES) * (
            len(self.dynamics.drift.nodes) + 4 * self.dynamics.states
        )

    def propose(
        self, prepared: None, point: Point, h: Symbolic, integrals: Symbolic, normals: Symbolic, estimate: bool
    ) -> tuple[Proposal, LocalError | None]:
        dynamics, coefficients = self.dynamics, self.expansion.coefficients.symbolic(*point)
        drift, noise = dynamics.drift.symbolic(*point.arguments), dynamics.diffusion.symbolic(*point.arguments)
        flow, flow_error = _flow(dynamics, point, h) if self.flow or (estimate and self.order < 1.5) else (None, None)
        ito, passed_on = (part.symbolic(*point.arguments) for part in _noise_in_drift(dynamics))
        if self.flow and flow is not None:
            noisy = [index for index, term in enumerate(self.terms) if any(term[0])]
            mean = point.x + flow
            x = mean + ito * h**2 / 2 + (coefficients[:, noisy] @ integrals[noisy] if noisy else 0)
            x += self._third_order(point, h, coefficients, integrals)
            # From a bound at which it vanishes, the noise comes only as the drift leaves the bound.
            noise = dynamics.diffusion.symbolic(
                *point.after(h / 2, dynamics.space.project(point.x + flow / 2)).arguments
            )
        else:
            mean, x = point.x + drift * h, point.x + coefficients @ integrals
        noise = ca.sparsify(noise)
        cov = noise @ noise.T * h
        reach = REACH * ca.sqrt(column(ca.diag(cov)) + _where_finite(passed_on) * h**3 / 3)
        if find_edges(dynamics.drift).switches.any():
            # Stages on both sides of a switch may cancel, and leave the mean on the near side.
            reach += ca.fabs(mean - point.x - drift * h)
        gaussian = mean + noise @ self.increments(integrals)
        proposal = Proposal(column(x), column(gaussian), mean, cov, reach, h * ca.SX.ones(dynamics.states))
        if not estimate:
            return proposal, None
        if flow is None or flow_error is None:
            missed = ca.fabs(_third_derivative(dynamics).symbolic(*point)) * (h**3 * (1 / 6))
        else:
            missed = flow_error + (0 if self.flow else ca.fabs(flow - drift * h))
        return proposal, LocalError(missed, self._last_terms(point, h) + (ito * h**2 / 2) ** 2, 0 * missed)

    def misled(self, point: Point, h: Symbolic) -> Symbolic:
        """Only the expansion's terms above order 1 have derivatives in time, and the flow replaces the largest."""
        return outruns(self.dynamics, point.t, point.p, h) if self.order > 1 and not self.flow else ca.SX(0)

    def _third_order(self, point: Point, h: Symbolic, coefficients: Symbolic, integrals: Symbolic) -> Symbolic:
        """Return what the words of length three add to the flow and to the scheme's own words with noise."""
        if self.order <= 2:
            return _carried_noise(self.dynamics).symbolic(*point, self.increments(integrals)) * (h**2 * (1 / 6))
        whole = sum(coefficients[:, index] for index, term in enumerate(self.terms) if term == ((0, 0, 0),))
        return (whole - _third_derivative(self.dynamics).symbolic(*point)) * (h**3 * (1 / 6))

    def mean_and_loadings(self, point: Point, h: Symbolic) -> tuple[Symbolic, Symbolic]:
        """Return the next state's mean, and a matrix S for which its covariance is S S'."""
        mean, factor = self.sampler.moments()
        scales = self.sampler.scaled(ca.SX.ones(len(mean)), h)
        proposal, _ = self.propose(None, point, h, scales * column(*mean), column(), False)
        coefficients = self.expansion.coefficients.symbolic(*point)
        loadings = coefficients @ ca.diag(scales) @ ca.sparsify(ca.DM(factor).reshape(factor.shape))
        rough = look_around(self, point, h, proposal).rough
        expected = self.dynamics.space.project(ca.if_else(rough, proposal.gaussian, proposal.x))
        if rough.is_zero():
            return expected, loadings
        euler = ca.SX(*loadings.shape)
        singles = [index for index, term in enumerate(self.terms) if len(term[0]) == 1 and term[0][0]]
        for place, index in enumerate(singles):
            euler[:, place] = coefficients[:, index] * ca.sqrt(h)
        return expected, ca.if_else(rough, euler, loadings)

    def moments(self, program: Program, point: Point, h: Symbolic) -> StepMoments:
        rough = TaylorScheme(self.dynamics, min(self.order, 1.5), "law")
        parts, states = _linearised(rough).symbolic(*point, h), self.dynamics.states
        response = parts[:, states + 1 :]
        return StepMoments(
            parts[:, 0], parts[:, 1 : states + 1], response[:, : self.sampler.leading], response @ response.T
        )

    def amplification(self, z: Array) -> Array:
        last = 4 if self.flow else math.ceil(self.order)
        return sum((z**power / math.factorial(power) for power in range(1, last + 1)), np.ones(z.shape))

    def _last_terms(self, point: Point, h: Symbolic) -> Symbolic:
        """Return the variance of the terms of degree 1.5, which is about what a step of order 1.5 gets wrong."""
        low = self.order < 1.5
        expansion = taylor_expansion(self.dynamics, 1.5, 2) if low else self.expansion
        coefficients, total = expansion.coefficients.symbolic(*point), ca.SX.zeros(self.dynamics.states)
        for index, term in enumerate(expansion.terms):
            power = 2 * degree(term[0])
            if any(term[0]) and (power == 3 or (low and power == 2)):
                variance = float(sum(moment(word, other) for word in term for other in term))
                total += coefficients[:, index] ** 2 * (variance * h ** int(power))
        return total


def _flow(dynamics: Dynamics, point: Point, h: Symbolic) -> tuple[Symbolic, Symbolic]:
    """Return how far the drift alone moves the state, and the error of that."""
    rates, moved = [], 0 * point.x
    for time, weights in zip(STAGE_TIMES, STAGE_WEIGHTS):
        moved = h * sum((weight * rate for weight, rate in zip(weights, rates)), 0 * point.x)
        stage = point.after(time * h, dynamics.space.project(point.x + moved)) if rates else point
        rates.append(dynamics.drift.symbolic(*stage.arguments))
    error = ca.fabs(sum(weight * rate for weight, rate in zip(ERROR_WEIGHTS, rates)))
    if dynamics.drift.uses(0):
        # That estimate is zero for a forcing that is even about the step's middle. Simpson's rule differs there.
        frozen = (dynamics.drift.symbolic(*point.replace(t=point.t + time * h).arguments) for time in _EVEN_TIMES)
        error += ca.fabs(sum(weight * rate for weight, rate in zip(_EVEN_WEIGHTS, frozen)))
    return moved, h * error


def _where_finite(values: Symbolic) -> Symbolic:
    return ca.if_else(values < HUGE, values, 0)


@built_once
def _noise_in_drift(dynamics: Dynamics) -> tuple[Formula, Formula]:
    """Return Ito's part of L a; and, for the states with no noise of their own, the sum of (G_i a)**2."""
    _, x, _, _ = point = symbols(*dynamics.sizes)
    drift, noise = dynamics.drift.symbolic(*point), ca.sparsify(dynamics.diffusion.symbolic(*point))
    passed_on = ca.sum2(ca.horzcat(0 * x, ca.jacobian(drift, x) @ noise) ** 2)
    silent = column(*(~dynamics.structure.direct).astype(float))
    return Formula.of(point, curvature(drift, x, noise @ noise.T)), Formula.of(point, silent * passed_on)


def _along_flow(dynamics: Dynamics, point: Point, field: Symbolic) -> Symbolic:
    """Apply L without its Ito part."""
    direction = column(1, dynamics.drift.symbolic(*point.arguments), dynamics.ramp(point.slope))
    return ca.jtimes(field, column(point.t, point.x, dynamics.moving(point.u, point.slope)), direction)


def _new_point(dynamics: Dynamics) -> Point:
    t, x, u, p, slope = symbols(*dynamics.sizes, dynamics.slope_size)
    return Point(t, x, u, slope, p)


@built_once
def _third_derivative(dynamics: Dynamics) -> Formula:
    """Return the coefficient of (0, 0, 0) without noise, the first that a step of order 1.5 leaves out."""
    point = _new_point(dynamics)
    along = functools.partial(_along_flow, dynamics, point)
    return Formula.of([*point], along(along(dynamics.drift.symbolic(*point.arguments))))


@built_once
def _carried_noise(dynamics: Dynamics) -> Formula:
    """Return, for (point, dW), the coefficients of (i, 0, 0), (0, i, 0) and (0, 0, i) summed against dW.

    Given dW, each of those integrals has the mean dW h**2 / 6. As in the flow, L leaves out its Ito part.
    """
    point, (increments,) = _new_point(dynamics), symbols(dynamics.noises)
    along, x = functools.partial(_along_flow, dynamics, point), point.x
    drift = dynamics.drift.symbolic(*point.arguments)
    kick = column(dynamics.diffusion.symbolic(*point.arguments) @ increments)
    total = ca.jtimes(along(drift), x, kick) + along(ca.jtimes(drift, x, kick) + along(kick))
    return Formula.of([*point, increments], total)


@built_once
def _linearised(scheme: TaylorScheme) -> Formula:
    """Return, side by side for (point, h): the step's mean, its Jacobian and its response to the normals."""
    dynamics = scheme.dynamics
    point, (h, normals) = _new_point(dynamics), symbols(1, scheme.sampler.normals)
    x = point.x
    mean, _ = scheme.mean_and_loadings(point, h)
    proposal, _ = scheme.propose(None, point, h, scheme.sampler.whole_step(h, normals), column(), False)
    rough = look_around(scheme, point, h, proposal).rough
    smooth, gaussian = (ca.jacobian(each, normals) for each in (proposal.x, proposal.gaussian))
    response = ca.substitute(ca.if_else(rough, gaussian, smooth), normals, ca.SX.zeros(normals.numel()))
    padded = ca.horzcat(response, ca.SX(x.numel(), 2 * dynamics.noises))[:, : 2 * dynamics.noises]
    return Formula.of([*point, h], ca.horzcat(mean, ca.jacobian(mean, x), padded), matrix=True)
