"""One step of a scheme, with the policy for bounds, and the loop over a row's substeps."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .dynamics import Dynamics
from .formula import Symbolic, built_once, ca, clip, column, entries, finite, split, symbols
from .machine import Program
from .sampling import Sampler
from .scheme import Scheme, taylor_scheme

# A bound is within reach when one step's drift and this many sd of its noise would get there.
_REACH = 2


class Point(NamedTuple):
    """The arguments of a scheme's coefficients."""

    t: Symbolic
    x: Symbolic
    u: Symbolic
    slope: Symbolic
    p: Symbolic

    @property
    def arguments(self) -> tuple[Symbolic, ...]:
        """The model's (t, x, u, p)."""
        return self.t, self.x, self.u, self.p

    def after(self, elapsed: Symbolic, x: Symbolic) -> Point:
        """Return the point at a later time and another state."""
        return Point(self.t + elapsed, x, self.u + elapsed * self.slope, self.slope, self.p)


class Row(NamedTuple):
    """A stretch of time from `t`, in `steps` steps of length `h`, each cut into `pieces`."""

    t: Symbolic
    h: Symbolic
    steps: Symbolic
    pieces: Symbolic
    u: Symbolic
    slope: Symbolic

    @property
    def end(self) -> Symbolic:
        """The time after the last step."""
        return self.t + self.h * self.steps

    def point(self, step: Symbolic, x: Symbolic, p: Symbolic) -> Point:
        """Return the point at which this step starts."""
        return Point(self.t, x, self.u, self.slope, p).after(step * self.h, x)


@dataclass(frozen=True)
class Stepper:
    """A model's scheme at one order and accuracy. It serves all parameters, inputs and step sizes."""

    dynamics: Dynamics
    order: float
    accuracy: str

    @functools.cached_property
    def scheme(self) -> Scheme:
        """The terms and their coefficients."""
        return taylor_scheme(self.dynamics, self.order)

    @functools.cached_property
    def sampler(self) -> Sampler:
        """The source of the terms' integrals."""
        return _sampler(self.scheme.terms, self.dynamics.noises, self.accuracy)

    def read_row(self, program: Program) -> Row:
        """Return the next record of the shared array "rows", as `Timeline.rows` writes it."""
        inputs = self.dynamics.sizes[2]
        t, h, steps, pieces, u, slope = split(program.shared("rows", 4 + 2 * inputs), 1, 1, 1, 1, inputs, inputs)
        return Row(t, h, steps, pieces, u, self.dynamics.ramp(slope))

    def step(self, point: Point, h: Symbolic, integrals: Symbolic) -> tuple[Symbolic, Symbolic]:
        """Return the next state, and whether the policy for bounds and singular points touched it."""
        return self._guarded(point, h, self.scheme.coefficients.symbolic(*point), integrals)

    def moments(self, point: Point, h: Symbolic) -> tuple[Symbolic, Symbolic]:
        """Return the next state's mean, and a matrix S for which its covariance is S S'."""
        mean, factor = self.sampler.moments()
        coefficients = self.scheme.coefficients.symbolic(*point)
        scales = self.sampler.scaled(ca.SX.ones(len(mean)), h)
        expected, touched = self._guarded(point, h, coefficients, scales * column(*mean))
        loadings = coefficients @ ca.diag(scales) @ ca.sparsify(ca.DM(factor).reshape(factor.shape))
        if touched.is_zero():
            return expected, loadings
        euler = ca.SX(*loadings.shape)
        singles = [index for index, term in enumerate(self.scheme.terms) if len(term[0]) == 1 and term[0][0]]
        for place, index in enumerate(singles):
            euler[:, place] = coefficients[:, index] * ca.sqrt(h)
        return expected, ca.if_else(touched, euler, loadings)

    def within_reach(self, point: Point, h: Symbolic) -> Symbolic:
        """Return 1 where a step might touch a bound, or the zero of a root."""
        dynamics, (x,) = self.dynamics, symbols(point.x.numel())
        limits = zip(entries(x), zip(dynamics.lower, dynamics.upper))
        to_bounds = [state - bound for state, bounds in limits for bound in filter(math.isfinite, bounds)]
        gaps = column(*to_bounds, dynamics.roots(point.t, x, point.u, point.p))
        if not gaps.numel():
            return ca.SX(0)
        gaps, slopes = ca.substitute([gaps, ca.jacobian(gaps, x)], [x], [point.x])
        drift, noise = (slopes @ formula.symbolic(*point.arguments) for formula in (dynamics.drift, dynamics.diffusion))
        reach = ca.fabs(drift) * h + _REACH * ca.sqrt(ca.sum2(ca.horzcat(noise, 0 * drift) ** 2) * h)
        return ca.sum1(ca.fabs(gaps) <= reach) > 0

    def advance(
        self,
        program: Program,
        row: Row,
        x: Symbolic,
        p: Symbolic,
        integrals: Callable[[Point, Symbolic], Symbolic] | None = None,
    ) -> Symbolic:
        """Move the variable x through a row, and return the number of steps that the policy touched."""
        touched = program.variable(0)
        with program.loop(row.steps) as index:
            point = row.point(index, x, p)
            drawn = integrals(point, index) if integrals else self.sampler.draw(program, row.h, row.pieces)
            moved, hit = self.step(point, row.h, drawn)
            program.set((x, moved), (touched, touched + hit))
        return touched

    def _guarded(
        self, point: Point, h: Symbolic, coefficients: Symbolic, integrals: Symbolic
    ) -> tuple[Symbolic, Symbolic]:
        dynamics, touched = self.dynamics, ca.SX(0)
        moved = column(point.x + coefficients @ integrals)
        if self.order > 0.5 and (dynamics.bounded or dynamics.singular):
            # The higher terms assume smooth, free motion; at a root's zero they are infinite.
            first = [index for index, term in enumerate(self.scheme.terms) if len(term[0]) == 1]
            euler = point.x + coefficients[:, first] @ integrals[first] if first else point.x
            singular = ca.logic_not(finite(coefficients @ ca.SX.ones(integrals.numel())))
            touched = ca.logic_or(self.within_reach(point, h), singular)
            moved = ca.if_else(touched, euler, moved)
        clipped = clip(moved, dynamics.lower, dynamics.upper)
        if dynamics.bounded:
            touched = ca.logic_or(touched, ca.sum1(clipped != moved))
        return clipped, touched


_sampler = built_once(Sampler)
