"""Which of a row's readings to use. Each must agree with its prediction, and with the row's other readings.

With r for the residuals and S for their covariance, a reading's innovation given all the others is
``(S^-1 r)_i / sqrt((S^-1)_ii)``. So sensors that read the same thing expose each other's faults, however wide the
prediction is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..engine.caching import built_once
from ..engine.checks import Array
from ..engine.compiler import Kernel, Program
from ..engine.compiler.factors import reciprocal, root, semidefinite_root, solve_triangular
from ..engine.compiler.formula import Symbolic, ca, column, symbols
from ..engine.compiler.matrices import Matrix, elementwise, read, row_sums, variable
from ..engine.floats import HUGE
from ..sde.dynamics import Dynamics
from .rows import is_number
from .sensors import SensorBank

# The gate of a Gaussian sensor that has none. To follow a wilder reading would take a nonlinear model to where its
# steps never end, and a linear one to where its digits do.
_WILD, _WILD_IF_LINEAR = 1e3, 1e12
# Two such readings agree if they differ by less than this share of their distance from the prediction.
_AGREEMENT = 0.1

# Returns the lower factor of S, with zeros for the readings that a column of flags leaves out.
Factoring = Callable[[Symbolic], Matrix]


def gates_of(bank: SensorBank, dynamics: Dynamics) -> tuple[float, ...]:
    """Return each sensor's gate."""
    wild = _WILD if _slopes_vary(dynamics) else _WILD_IF_LINEAR
    gaussian = bank.gaussian
    return tuple(wild if gate == math.inf and index in gaussian else gate for index, gate in enumerate(bank.gates))


@built_once
def _slopes_vary(dynamics: Dynamics) -> bool:
    """Tell whether the model's time scales depend on its state."""
    _, x, _, _ = point = symbols(*dynamics.sizes)
    return ca.depends_on(column(*ca.jacobian(column(dynamics.fields(*point)), x).nonzeros()), x)


def within_gates(present: Any, scores: Any, gates: Any) -> Any:
    """Return 1 for the readings that are present and not beyond their gate. These may be symbols or arrays."""
    return present * (1 - (scores > gates)) * (1 - (-scores > gates))


def corroborated(
    program: Program, bank: SensorBank, last: Symbolic, readings: Symbolic, residuals: Symbolic, beyond: Symbolic
) -> Symbolic:
    """Tell which readings `beyond` a default gate agree with the `last` such reading, a variable that this updates.

    Then it is the belief that is wild, as after a wrong prior. A logger's code for a fault repeats exactly instead.
    """
    wild = beyond * column(*(float(gate == math.inf) for gate in bank.gates))
    change = ca.fabs(readings - last)
    agreeing = program.variable(wild * (change > 0) * (change < _AGREEMENT * ca.fabs(residuals)), constant=True)
    program.set((last, ca.if_else(is_number(readings), ca.if_else(wild, ca.fmin(readings, HUGE), HUGE), last)))
    return agreeing


def consistent(program: Program, used: Symbolic, residuals: Symbolic, gates: Symbolic, factor: Factoring) -> Symbolic:
    """Return the `used` readings, less those that are beyond their gate given the others.

    The worst one is set aside first, so that it cannot discredit the rest. It is still used if its own gate is wide.
    """
    count = used.numel()
    kept, trusted = (program.variable(used, constant=True) for _ in range(2))
    going = program.variable(ca.sum1(used) > 1, constant=True)
    identity = Matrix.of(program, ca.SX.eye(count))
    with program.loop_while(going, most=count):
        inverse = solve_triangular(factor(trusted), identity)
        whitened = Matrix.of(program, (inverse @ ca.if_else(trusted, residuals, 0)).T)
        sums = row_sums(
            lambda entry, value: column(entry * value, entry**2),
            variable(program, inverse.T),
            whitened.repeated(count, count),
        )
        pulls, precisions = (read(sums.rows(row)).T for row in range(2))
        sizes = program.variable(ca.if_else(trusted, ca.fabs(pulls) * reciprocal(root(precisions)), 0), constant=True)
        suspect = going * (ca.sum1(sizes > gates) > 0)
        # Of readings that are equally bad, the last goes.
        places = column(*range(1, count + 1))
        worst = program.variable(suspect * (places == ca.mmax(places * (sizes >= ca.mmax(sizes)))), constant=True)
        program.set((kept, kept - worst * (sizes > gates)), (trusted, trusted - worst))
        program.set((going, ca.sum1(worst) * (ca.sum1(trusted) > 1)))
    return kept


def by_covariance(program: Program, covariance: Symbolic) -> Factoring:
    """Return the way to factor a prediction that is known only by the entries of its covariance."""
    count = math.isqrt(covariance.numel())
    whole = Matrix.of(program, ca.reshape(covariance, count, count))

    def factor(wanted: Symbolic) -> Matrix:
        flags = Matrix.of(program, wanted.T)
        both = flags.repeated(*whole.shape), flags.T.repeated(*whole.shape)
        part = elementwise(lambda entry, one, other: ca.if_else(one * other, entry, 0), whole, *both)
        return semidefinite_root(part, part)

    return factor


def passing(gates: Sequence[float], present: Array, scores: Array, residuals: Array, covariance: Array | None) -> Array:
    """Tell which readings pass, for a filter that works in NumPy. The second test needs their `covariance`."""
    limits = np.array(gates)
    used = within_gates(present, scores, limits) > 0
    if covariance is None or used.sum() < 2:
        return used
    given = {
        "used": used.astype(float),
        "residuals": residuals,
        "gates": limits,
        "covariance": np.ravel(covariance),
    }
    return _consistency_kernel(len(used))(1, given)["kept"].ravel() > 0


@built_once
def _consistency_kernel(count: int) -> Kernel:
    program = Program()
    used, residuals, gates = (program.shared(name, count) for name in ("used", "residuals", "gates"))
    covariance = program.shared("covariance", count**2)
    program.write("kept", consistent(program, used, residuals, gates, by_covariance(program, covariance)))
    return program.compile()
