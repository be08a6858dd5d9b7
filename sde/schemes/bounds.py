"""Where a step might meet a bound, or a point at which the model is not smooth."""

import math

from ...engine.compiler.formula import Symbolic, ca, column, entries, symbols
from ..dynamics import Dynamics
from .scheme import Point

# A bound is within reach when one step's drift and this many sd of its noise would get there.
_REACH = 2


def within_reach(dynamics: Dynamics, point: Point, h: Symbolic) -> Symbolic:
    """Return 1 where a step might touch a bound, or the zero of a root."""
    (x,) = symbols(point.x.numel())
    limits = zip(entries(x), zip(dynamics.lower, dynamics.upper))
    to_bounds = [state - bound for state, bounds in limits for bound in filter(math.isfinite, bounds)]
    gaps = column(*to_bounds, dynamics.roots(point.t, x, point.u, point.p))
    if not gaps.numel():
        return ca.SX(0)
    gaps, slopes = ca.substitute([gaps, ca.jacobian(gaps, x)], [x], [point.x])
    drift, noise = (slopes @ formula.symbolic(*point.arguments) for formula in (dynamics.drift, dynamics.diffusion))
    reach = ca.fabs(drift) * h + _REACH * ca.sqrt(ca.sum2(ca.horzcat(noise, 0 * drift) ** 2) * h)
    return ca.sum1(ca.fabs(gaps) <= reach) > 0
