"""Profile-likelihood intervals: the values of one parameter at which the others can still fit nearly as well."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from .climbing import climb
from .likelihood import Likelihood
from .slopes import Score
from .verdict import Peak

# A coordinate is followed this far beyond its guess and its estimate, which is a factor of about a million.
_FARTHEST = 14
_ITERATIONS, _ENOUGH = 50, 1e-4
# An end is found to this share of its distance from the peak. A root that misses by this many sd is a cliff.
_PRECISION, _CLIFF = 1e-3, 0.3


class End(NamedTuple):
    """One end of an interval, and the most by which the profile topped the peak on the way there."""

    value: float
    excess: float


def _of_others(likelihood: Likelihood, index: int, held: float, others: Array) -> Score:
    """Return the score of the other coordinates, with one of them held."""
    value, gradient, information = likelihood(np.insert(others, index, held))
    kept = np.arange(len(gradient)) != index
    return Score(value, gradient[kept], information[np.ix_(kept, kept)])


def profile_end(likelihood: Likelihood, peak: Peak, index: int, side: int, reach: float) -> End:
    """Find where the best log-likelihood has fallen by reach**2 / 2, on one side of a parameter's estimate."""
    from scipy.optimize import brentq

    coordinates, centre, top = likelihood.layout.whole, peak.z[index], likelihood(peak.z).value
    solved, drops = {centre: np.delete(peak.z, index)}, {centre: 0.0}

    def overshoot(held: float) -> float:
        """The root of twice the drop is nearly linear in the coordinate."""
        if held not in drops:
            others = functools.partial(_of_others, likelihood, index, held)
            nearest = solved[min(solved, key=lambda each: abs(each - held))]
            summit = climb(others, nearest, _ITERATIONS if nearest.size else 0, enough=_ENOUGH)
            drops[held] = min(float(top - summit.value), 100 * reach**2)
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
            return End(float(coordinates.values(np.full(len(peak.z), outer))[0][index]), -min(drops.values()))
    return End(float(bound), -min(drops.values()))
