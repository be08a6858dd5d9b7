"""A function of the state across a belief: its tangent at the centre, and what sigma points find beyond that."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.compiler import Program
from ...engine.compiler.formula import Formula, Symbolic, ca, column, dependence, other_symbols, symbols
from ...engine.floats import HUGE
from ...sde.dynamics import Dynamics
from ...sde.edges import find_edges

Function = Callable[[Symbolic], Symbolic]
_ROUND_OFF = 1e-15, 2e-7  # in double and in single precision


class Curvature(NamedTuple):
    """Where a function is not linear, as truth values."""

    outputs: Array  # (output,)
    pairs: Array  # (state, state): the slope along the one depends on the other. A switch counts on the diagonal


def find_curvature(function: Function, states: int) -> Curvature:
    """Return what the formula shows of a function's curvature, whatever the parameters."""
    (x,) = symbols(states)
    value = column(function(x))
    slopes = ca.sparsify(ca.jacobian(value, x))
    outputs, pairs = np.zeros(value.numel(), dtype=bool), np.zeros((states, states), dtype=bool)
    for output, state, varies in zip(*slopes.sparsity().get_triplet(), dependence(column(*slopes.nonzeros()), x)):
        outputs[output] |= varies.any()
        pairs[state] |= varies
    edges = find_edges(Formula.of([column(), x, column(*other_symbols(value, x))], value))
    outputs |= edges.acts_on[:, edges.switches].any(axis=1)
    return Curvature(outputs, pairs | pairs.T | np.diag(edges.reads[edges.switches].any(axis=0)))


def with_slope(function: Function, at: Symbolic, singular: bool) -> tuple[Symbolic, Symbolic]:
    """Return a function's value and Jacobian. The infinite slope of a root at zero counts as none."""
    (x,) = symbols(at.numel())
    value = column(function(x))
    value, slope = ca.substitute([value, ca.sparsify(ca.jacobian(value, x))], [x], [at])
    return value, ca.SX(slope.sparsity(), _finite(column(*slope.nonzeros()))) if singular else slope


def _finite(values: Symbolic) -> Symbolic:
    return ca.if_else(ca.fabs(values) < HUGE, values, 0)


class Linearisation:
    """A function about a centre. Beyond the states' bounds it goes on along the tangent, so a line stays one.

    A `singular` function's tangent may be as steep as a root's, so that stays level instead.
    """

    def __init__(
        self,
        program: Program,
        function: Function,
        centre: Symbolic,
        dynamics: Dynamics,
        singular: bool,
        difference: Function = lambda change: change,
    ) -> None:
        self._function, self._inside, self._difference = function, dynamics.space.project, difference
        self._singular, self._round_off = singular, program.by_precision(*_ROUND_OFF)
        self.centre = program.variable(dynamics.space.project(centre)) if dynamics.space.bounded else centre
        self.value, self.slope = program.keep(*with_slope(function, self.centre, singular))
        self.curved = find_curvature(function, centre.numel()).outputs

    def remainder(self, deviation: Symbolic) -> Symbolic:
        """Return the function at a deviation from the centre, less its tangent there."""
        point = self._inside(self.centre + deviation)
        value = column(self._function(point))
        along = deviation if self._singular else point - self.centre
        remainder = self._difference(value - self.value - self.slope @ along)
        noise = ca.fabs(remainder) <= self._round_off * (ca.fabs(value) + ca.fabs(self.value))
        return column(*(ca.if_else(noise[i], 0, remainder[i]) if curved else 0 for i, curved in enumerate(self.curved)))
