"""Profile-likelihood intervals: the values of one parameter at which the others can still fit nearly as well."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from .climbing import climb
from .likelihood import Likelihood, Score
from .verdict import Peak

# A coordinate is followed this far beyond its guess and its estimate, which is a factor of about a million.
_FARTHEST = 14
_ITERATIONS, _ENOUGH = 50, 1e-4
# An end is found to this share of its distance from the peak. A root that misses by this many sd is a cliff.
_PRECISION, _CLIFF = 1e-3, 0.3


class End(NamedTuple):
    """One end of an interval, whether the profile fell far enough there, and the most by which it topped the peak."""

    value: float
    closed: bool
    excess: float


@dataclass(frozen=True)
class _Others:
    """The likelihood of the other coordinates, with one of them held."""

    likelihood: Likelihood
    index: int
    held: float

    def __call__(self, others: Array) -> Score:
        value, gradient, information = self.likelihood(np.insert(others, self.index, self.held))
        kept = np.arange(len(gradient)) != self.index
        return Score(value, gradient[kept], information[np.ix_(kept, kept)])


def profile_end(likelihood: Likelihood, peak: Peak, index: int, side: int, reach: float) -> End:
    """Find where the best log-likelihood has fallen by reach**2 / 2, on one side of a parameter's estimate."""
    from scipy.optimize import brentq

    coordinates, centre, top = likelihood.layout.whole, peak.z[index], likelihood(peak.z).value
    solved, drops = {centre: np.delete(peak.z, index)}, {centre: 0.0}

    def overshoot(held: float) -> float:
        """The root of twice the drop is nearly linear in the coordinate."""
        if held not in drops:
            others = _Others(likelihood, index, held)
            nearest = solved[min(solved, key=lambda each: abs(each - held))]
            summit = climb(others, nearest, _ITERATIONS if nearest.size else 0, enough=_ENOUGH)
            drops[held] = min(top - summit.value, 100 * reach**2)
            if summit.value > -np.inf:
                solved[held] = summit.z
        return math.sqrt(2 * max(drops[held], 0)) - reach

    last = side * max(side * centre, side * coordinates.start[index]) + side * _FARTHEST
    inner, step = centre, np.fmin(reach * math.sqrt(peak.cov[index, index]), 1)
    while overshoot(outer := inner + side * min(step, abs(last - inner))) < 0 and abs(last - inner) > step:
        inner, step = outer, 2 * step
    bound = (coordinates.upper if side > 0 else coordinates.lower)[index]
    if overshoot(outer) > 0:
        found = brentq(overshoot, inner, outer, xtol=_PRECISION * min(abs(outer - centre), 1))
        if abs(overshoot(outer := float(np.asarray(found)))) < _CLIFF:
            return End(float(coordinates.values(np.full(len(peak.z), outer))[0][index]), True, -min(drops.values()))
    return End(float(bound), False, -min(drops.values()))
