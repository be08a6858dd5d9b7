"""The explicit Taylor-Ito schemes of the paper: x + sum(coefficient(word) * I(word))."""

from __future__ import annotations

from dataclasses import dataclass

from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.compiler.formula import Symbolic, ca, clip, column, finite
from ..integrals.words import Term
from .bounds import within_reach
from .expansion import Expansion, taylor_expansion
from .scheme import Point, Scheme, Step


@dataclass(frozen=True)
class TaylorScheme(Scheme):
    """The expansion up to the strong order, with Euler's step near bounds and singular points."""

    @lazy
    def expansion(self) -> Expansion:
        """The terms and their coefficients."""
        return taylor_expansion(self.dynamics, self.order)

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.expansion.terms

    def step(self, point: Point, h: Symbolic, integrals: Symbolic) -> Step:
        dynamics, touched = self.dynamics, ca.SX(0)
        coefficients = self.expansion.coefficients.symbolic(*point)
        moved = column(point.x + coefficients @ integrals)
        if self.order > 0.5 and (dynamics.bounded or dynamics.singular):
            # The higher terms assume smooth, free motion; at a root's zero they are infinite.
            first = [index for index, term in enumerate(self.terms) if len(term[0]) == 1]
            euler = point.x + coefficients[:, first] @ integrals[first] if first else point.x
            singular = ca.logic_not(finite(coefficients @ ca.SX.ones(integrals.numel())))
            touched = ca.logic_or(within_reach(dynamics, point, h), singular)
            moved = ca.if_else(touched, euler, moved)
        clipped = clip(moved, dynamics.lower, dynamics.upper)
        if dynamics.bounded:
            touched = ca.logic_or(touched, ca.sum1(clipped != moved))
        return Step(clipped, touched)

    def moments(self, point: Point, h: Symbolic) -> tuple[Symbolic, Symbolic]:
        mean, factor = self.sampler.moments()
        coefficients = self.expansion.coefficients.symbolic(*point)
        scales = self.sampler.scaled(ca.SX.ones(len(mean)), h)
        expected, touched = self.step(point, h, scales * column(*mean))
        loadings = coefficients @ ca.diag(scales) @ ca.sparsify(ca.DM(factor).reshape(factor.shape))
        if touched.is_zero():
            return expected, loadings
        euler = ca.SX(*loadings.shape)
        singles = [index for index, term in enumerate(self.terms) if len(term[0]) == 1 and term[0][0]]
        for place, index in enumerate(singles):
            euler[:, place] = coefficients[:, index] * ca.sqrt(h)
        return expected, ca.if_else(touched, euler, loadings)

    def amplification(self, z: Array) -> Array:
        return 1 + z + (z * z / 2 if self.order > 1 else 0)
