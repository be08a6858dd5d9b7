"""The exact solution of a linear equation dx = (J x + a) dt + B dW over a time h, however stiff J is."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..engine.checks import Array
from ..engine.compiler import Program, matrices
from ..engine.compiler.formula import Symbolic, ca
from ..engine.compiler.matrices import AnyMatrix, Matrix

# A series of this many terms, at a step where the norm of J h is at most this, is good to about 1e-12.
SERIES_TERMS, _SERIES_NORM = 8, 1 / 8
MOST_DOUBLINGS = 200


class Propagator(NamedTuple):
    """Integrals over a time h, in which E(s) is exp(J s)."""

    change: AnyMatrix  # E(h) - I, which keeps the digits of slow modes that E would lose
    first: AnyMatrix  # F1, the integral of E(s)
    second: AnyMatrix  # F2, the integral of (h - s) E(s)
    cov: AnyMatrix  # Q, the integral of E(s) B B' E(s)'

    def then(self, h: Symbolic, later: Propagator) -> Propagator:
        """Return the propagator over this one's time h, and then over a later one's."""
        carried = self.cov + later.change @ self.cov
        return Propagator(
            self.change + later.change + later.change @ self.change,
            self.first + later.first + later.change @ self.first,
            self.second + later.second + later.first * h + later.change @ self.second,
            later.cov + carried + carried @ later.change.T,
        )


def halvings(jacobian: Symbolic, h: Symbolic) -> Symbolic:
    """Return how often h must be halved for a series in J h."""
    norm = ca.mmax(ca.densify(ca.sum2(ca.fabs(jacobian)))) * h
    wanted = ca.ceil(ca.log(ca.fmax(norm / _SERIES_NORM, 1)) / math.log(2))
    return ca.if_else(wanted < MOST_DOUBLINGS, wanted, 0)


def propagator(program: Program, jacobian: Symbolic, noise: Symbolic, h: Symbolic, influence: Array) -> Propagator:
    """Sum a short series at h / 2**k, and double k times. Each path has its own k.

    `influence` tells which entries of exp(J h) may be other than zero.
    """
    doublings = program.variable(halvings(jacobian, h))
    short = program.variable(h * ca.exp(-math.log(2) * doublings))

    def narrowed(matrix: AnyMatrix, wanted: Array = influence) -> AnyMatrix:
        return matrix if isinstance(matrix, Matrix) else matrices.read(matrix, wanted)

    z, identity = matrices.hold(program, jacobian * short), matrices.hold(program, ca.SX.eye(len(influence)))
    source = matrices.hold(program, ca.sparsify(noise) @ ca.sparsify(noise).T)
    # Horner's rule, for twice phi_2(z) and for Q / h.
    phi, cov = matrices.variable(program, identity), matrices.variable(program, source)
    with program.loop(SERIES_TERMS) as done:
        term, spreading = SERIES_TERMS - done, z @ cov
        following = (
            identity + z @ narrowed(phi) * (1 / (term + 2)),
            source + (spreading + spreading.T) * (1 / (term + 1)),
        )
        matrices.assign(program, [phi, cov], following)
    phi_1 = identity + z @ narrowed(phi) * (1 / 2)
    parts = z @ phi_1, phi_1 * short, narrowed(phi) * (short**2 / 2), cov * short
    held = [matrices.variable(program, part) for part in parts]
    result = Propagator(*map(narrowed, held[:-1]), cov=held[-1])
    with program.loop_while(doublings > 0, MOST_DOUBLINGS):
        matrices.assign(program, held, result.then(short, result), where=doublings > 0)
        program.set((short, 2 * short), (doublings, doublings - 1))
    return result
