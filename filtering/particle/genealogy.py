"""Smoothing by the ancestry of the particles."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ...engine.checks import Array
from ...sde.space import StateSpace
from ..algebra import weighted_moments
from ..findings import Doubt
from ..rows import Track

_REMEMBERED_FLOATS = 2**26
_MOST_LAG = 200


def longest_lag(floats_per_row: int, most: int = _MOST_LAG) -> int:
    """Return how many past clouds a smoother may keep."""
    return min(max(_REMEMBERED_FLOATS // floats_per_row, 2), most)


def enough_ancestors(particles: int) -> float:
    """Return how many of a row's particles must still count for it to stay open."""
    return min(2 * particles**0.5, particles / 4)


@dataclass
class _Generation:
    row: int
    x: Array
    ancestors: Array  # of each present particle


class Genealogy:
    """Estimates a past row from the ancestors of the present particles, so it needs no transition density.

    Resampling thins out the ancestors. A row is settled at the last moment at which enough are left.
    """

    def __init__(self, track: Track, particles: int, space: StateSpace) -> None:
        self._track, self._space = track, space
        self._enough = enough_ancestors(particles)
        self._lag = longest_lag(particles * (track.mean.shape[1] + 1))
        self._open: deque[_Generation] = deque()
        self._weights = np.ones(particles)
        self._rows = 0

    def extend(self, parents: Array | None, x: Array, weights: Array) -> None:
        """Add a row's cloud, which descends from these parents if the filter resampled."""

        def inherited(generation: _Generation) -> Array:
            return generation.ancestors if parents is None else generation.ancestors[parents]

        while self._open:
            shares = np.bincount(inherited(self._open[0]), weights)
            if len(self._open) < self._lag and shares.sum() ** 2 >= self._enough * (shares @ shares):
                break
            self._track.flags[self._open[0].row] += Doubt.UNSMOOTHED.bit * (len(self._open) == 1)
            self._settle(self._open.popleft())
        for generation in self._open:
            generation.ancestors = inherited(generation)
        self._open.append(_Generation(self._rows, x, np.arange(len(weights))))
        self._weights, self._rows = weights, self._rows + 1

    def finish(self) -> None:
        """Settle the remaining rows."""
        while self._open:
            self._settle(self._open.popleft())

    def _settle(self, generation: _Generation) -> None:
        shares = np.bincount(generation.ancestors, self._weights, minlength=len(self._weights))
        x = self._space.gathered(generation.x, shares)
        self._track.mean[generation.row], self._track.cov[generation.row] = weighted_moments(x, shares)
