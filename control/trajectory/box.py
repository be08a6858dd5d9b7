"""The best change of one period's inputs within their limits: a small quadratic program on a box."""

from __future__ import annotations

from typing import NamedTuple

from ...engine.compiler import Program
from ...engine.compiler.factors import lower_upper, solve_lower_upper
from ...engine.compiler.formula import Symbolic, ca, column


class BoxSolution(NamedTuple):
    """The minimum, which of its entries are off the limits, and the factors of the Hessian for those alone."""

    step: Symbolic
    free: Symbolic
    factors: Symbolic

    def response(self, push: Symbolic) -> Symbolic:
        """Return how the free entries move when this is added to the gradient."""
        return -solve_lower_upper(self.factors, self.free * push)


def minimise_in_box(
    program: Program, hessian: Symbolic, gradient: Symbolic, low: Symbolic, high: Symbolic
) -> BoxSolution:
    """Minimise s'Hs / 2 + g's between low <= 0 and high >= 0, for a positive definite H.

    Each round minimises along every axis in turn, and then takes Newton's step on the free entries as far as the box
    allows. Neither can go uphill, so a round cut short still leaves a good step.
    """
    size = gradient.numel()
    step, free = program.variable(ca.SX.zeros(size)), program.variable(ca.SX.ones(size))
    factors, going, rounds = program.variable(ca.SX.zeros(size, size)), program.variable(1), program.variable(0)
    (inverses,) = program.keep(1 / ca.diag(hessian))
    with program.loop_while(ca.logic_and(going, rounds <= 2 * size), 2 * size + 1):
        swept = column(step)
        for i in range(size):
            wanted = swept[i] - (gradient[i] + hessian[i, :] @ swept) * inverses[i]
            swept[i] = ca.fmin(ca.fmax(wanted, low[i]), high[i])
        swept = program.variable(swept)
        inside = program.variable(ca.logic_and(swept > low, swept < high))
        on_face = program.variable(lower_upper(hessian * (inside @ inside.T) + ca.diag(1 - inside)))
        newton = program.variable(BoxSolution(swept, inside, on_face).response(gradient + hessian @ swept))
        room = ca.if_else(newton == 0, 1, (ca.if_else(newton > 0, high, low) - swept) / newton)
        share = program.variable(ca.fmin(ca.mmin(room), 1))
        moved = program.variable(ca.fmin(ca.fmax(swept + share * newton, low), high))
        slope = gradient + hessian @ moved
        pulled = ca.logic_and(1 - inside, ca.if_else(slope > 0, moved > low, ca.logic_and(slope < 0, moved < high)))
        program.set(
            *(
                (each, ca.if_else(going, new, each))
                for each, new in ((step, moved), (free, inside), (factors, on_face))
            ),
            (going, ca.logic_and(going, ca.logic_or(share < 1, ca.sum1(pulled) > 0))),
            (rounds, rounds + 1),
        )
    return BoxSolution(step, free, factors)
