"""Refuse a given step at which the scheme amplifies what the model does not."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Record
from ...engine.compiler.formula import Formula, ca, column, finite, symbols
from ...engine.errors import NumericalError, state_text
from ...engine.floats import HUGE
from ..dynamics import Dynamics
from ..edges import find_edges
from .scheme import Point, Scheme
from .steps import StepTable

# Beyond this step, in time scales of a mode, the explicit schemes of the paper are unstable or lose a growing mode.
STABLE_UP_TO = 2
# A path does not record a step for which `squared_rate` times its square is below this.
HARMLESS = 1
# A slow instability is refused once it has multiplied a mode by this.
_MOST_GROWTH = 10
# The modes are worked out at this many of the points that look worst.
_SUSPECTS = 32
# A longer `rate_bound` would take more time to compile than it saves in hundreds of runs.
_MOST_OPERATIONS_IN_A_BOUND = 250


class Suspects(Record):
    """Points at which to test a fixed step, each field with a last axis of points."""

    step: Array
    t: Array
    x: Array
    u: Array

    @classmethod
    def stiffest(cls, dynamics: Dynamics, records: Array) -> Suspects:
        """Return the stiffest of the points that some paths recorded in `Path.stiffest`."""
        records = records[:, np.argsort(-records[0])[:_SUSPECTS]]
        records = records[:, records[0] > HARMLESS]
        return cls(records[1], records[2:3], *np.split(records[3:], [dynamics.states]))

    def joined(self, other: Suspects) -> Suspects:
        """Return these points, and then the others."""
        return self.map(lambda *pair: np.concatenate(pair, axis=-1), other)


@built_once
def squared_rate(dynamics: Dynamics) -> Formula:
    """Return a cheap measure of the drift's fastest mode, squared. It does not depend on the states' units."""
    point = symbols(*dynamics.sizes)
    jacobian = ca.jacobian(dynamics.drift.symbolic(*point), point[1])
    return Formula.of(point, ca.sum1(ca.fabs(column(jacobian * jacobian.T))))


@built_once
def rate_bound(dynamics: Dynamics) -> Formula:
    """Return a rate that no mode of the drift exceeds: the root of the largest row sum of |J| |J|.

    The square keeps it close for an oscillator, whose Jacobian J holds the square of its frequency. A large model
    gets `HUGE`.
    """
    point = symbols(*dynamics.sizes)
    sizes = ca.fabs(ca.jacobian(dynamics.drift.symbolic(*point), point[1]))
    sums = column(sizes @ ca.sum2(sizes))
    if ca.n_nodes(sums) > _MOST_OPERATIONS_IN_A_BOUND:
        return Formula.of(point, HUGE)
    return Formula.of(point, ca.if_else(finite(sums), ca.sqrt(ca.mmax(sums)), HUGE))


def plainly_stable(scheme: Scheme, reach: float, steps: float) -> bool:
    """Tell whether so many steps are sure to pass `require_no_slow_growth`, if no mode has |z| above `reach`.

    Where Re z <= 0, a Taylor polynomial of degree n - 1 misses exp(z) by at most |z|^n / n!. So does the logarithm
    of its size exceed zero. Half of the limit is left for the check's rounding of the steps.
    """
    n = math.ceil(scheme.order) + 1
    return reach <= 1 and steps * reach**n / math.factorial(n) < math.log(_MOST_GROWTH) / 2


def _modes(scheme: Scheme, suspects: Suspects, p: Array) -> tuple[Array, Array]:
    """Return z, each mode's rate times the step, and the size of the scheme's factor, as (point, mode)."""
    z = suspects.step[:, None] * scheme.dynamics.eigenvalues(suspects.t, suspects.x, suspects.u, p[:, None])[..., 0, :]
    with np.errstate(all="ignore"):
        return z, np.abs(scheme.amplification(z))


def unstable(scheme: Scheme, suspects: Suspects, p: Array) -> Array:
    """Tell at which points the step is too long for a fast mode."""
    if scheme.name != "taylor" or not suspects.step.size:
        return np.zeros(suspects.step.shape, dtype=bool)
    z, factors = _modes(scheme, suspects, p)
    return ((np.abs(z) > STABLE_UP_TO) & ((factors > 1) | (np.real(z) > 0))).sum(axis=-1) > 0


def instability(scheme: Scheme, names: Sequence[str], suspects: Suspects, p: Array) -> str | None:
    """Return a message for the earliest point at which the step is too long for a fast mode, if there is one."""
    if not (found := np.flatnonzero(unstable(scheme, suspects, p))).size:
        return None
    point = found[np.argmin(suspects.t[0, found])]
    step, z = suspects.step[point], _modes(scheme, suspects, p)[0][point]
    return (
        f"The step {step:.3g} is unstable at time {suspects.t[0, point]:.12g}, state "
        f"{state_text(names, suspects.x[:, point])}: the fastest mode there has a time scale of "
        f"{step / np.abs(z).max():.3g}. Use a step below that, or leave the step out. "
        "If no step helps, the model itself blows up."
    )


def require_stable_from(scheme: Scheme, names: Sequence[str], start: Point, table: StepTable) -> None:
    """Raise if a table's steps are unstable at the middle of the points from which they start."""
    suspects = Suspects(
        np.array([table.longest]), start.t[:, :1], np.median(start.x, axis=1, keepdims=True), start.u[:, :1]
    )
    edges = find_edges(scheme.dynamics.drift)
    # Near a root, the slope says nothing of the step.
    if not edges.roots.any() and (message := instability(scheme, names, suspects, start.p[:, 0])):
        raise NumericalError(message)
    if scheme.dynamics.structure.linear.all():
        require_no_slow_growth(scheme, suspects, start.p[:, 0], table.step, table.steps)


def require_mostly_stable(scheme: Scheme, names: Sequence[str], stiffest: Array, p: Array) -> float:
    """Return the share of paths on which the step was unstable, from their `Path.stiffest`. Raise if it is most."""
    doubtful = stiffest[:, stiffest[0] > STABLE_UP_TO**2]
    suspects = Suspects.stiffest(scheme.dynamics, doubtful[:, :: max(doubtful.shape[1] // _SUSPECTS, 1)])
    share = unstable(scheme, suspects, p).mean() * doubtful.shape[1] / stiffest.shape[1] if doubtful.size else 0.0
    if share > 1 / 2:
        raise NumericalError(instability(scheme, names, suspects, p))
    return float(share)


def require_no_slow_growth(scheme: Scheme, suspects: Suspects, p: Array, steps: Array, counts: Array) -> None:
    """Raise if `counts` of these steps make an oscillation grow that should not."""
    if scheme.name != "taylor":
        return
    growth = np.zeros(len(suspects.step))
    lengths, groups = np.unique(np.round(np.log(steps[counts > 0]), 2), return_inverse=True)
    rates, _ = _modes(scheme, suspects.replace(step=np.ones(len(growth))), p)
    for step, count in zip(np.exp(lengths), np.bincount(groups, counts[counts > 0])):
        z = rates * step
        factors = np.abs(scheme.amplification(z))
        wrongly = (factors > 1) & (np.real(z) <= 1e-9 * np.abs(z))
        growth += count * np.where(wrongly, np.log(np.maximum(factors, 1)), 0).max(axis=-1)
    # A run need not stay at any one point, but where a step takes a whole time scale, that is no small error.
    worst = growth[steps.max() * np.abs(rates).max(axis=-1) > 1].max(initial=growth.min())
    if worst > math.log(_MOST_GROWTH):
        raise NumericalError(
            f"The step {steps.max():.3g} is unstable: over this run it can make an oscillation grow by a factor of "
            f"1e{worst / math.log(10):.0f}, where the model does not. "
            "Use a step below that, or leave the step out."
        )
