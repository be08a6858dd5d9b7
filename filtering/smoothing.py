"""Smoothers: Rauch-Tung-Striebel for Gaussian beliefs, and ancestry for particles."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ..sde.checks import Array
from .algebra import divide, weighted_moments
from .rows import Track

_REMEMBERED_FLOATS = 2**26
_MOST_LAG = 200


def longest_lag(floats_per_row: int) -> int:
    """Return how many past clouds a smoother may keep."""
    return min(max(_REMEMBERED_FLOATS // floats_per_row, 2), _MOST_LAG)


def rauch_tung_striebel(track: Track, predicted_mean: Array, predicted_cov: Array, transitions: Array) -> None:
    """Smooth a track in place. Each row's prediction and transition matrix lead up to it from the row before."""
    gains = divide(track.cov[:-1] @ transitions[1:].mT, predicted_cov[1:])
    # Joseph's form adds covariances where the usual one subtracts them, which a wide prior would not survive.
    kept = np.eye(track.mean.shape[1]) - gains @ transitions[1:]
    own, noises = (
        kept @ track.cov[:-1] @ kept.mT,
        predicted_cov[1:] - transitions[1:] @ track.cov[:-1] @ transitions[1:].mT,
    )
    for row in range(len(gains) - 1, -1, -1):
        track.mean[row] += gains[row] @ (track.mean[row + 1] - predicted_mean[row + 1])
        track.cov[row] = own[row] + gains[row] @ (track.cov[row + 1] + noises[row]) @ gains[row].T


@dataclass
class _Generation:
    row: int
    x: Array
    ancestors: Array  # of each present particle


class Genealogy:
    """Estimates a past row from the ancestors of the present particles, so it needs no transition density.

    Resampling thins out the ancestors. A row is settled at the last moment at which enough are left.
    """

    def __init__(self, track: Track, particles: int) -> None:
        self._track = track
        self._enough = min(2 * particles**0.5, particles / 4)
        self._lag = longest_lag(particles * (track.mean.shape[1] + 1))
        self._open: deque[_Generation] = deque()
        self._weights = np.ones(particles)
        self._rows = self._unsmoothed = 0

    def extend(self, parents: Array | None, x: Array, weights: Array) -> None:
        """Add a row's cloud, which descends from these parents if the filter resampled."""

        def inherited(generation: _Generation) -> Array:
            return generation.ancestors if parents is None else generation.ancestors[parents]

        while self._open:
            shares = np.bincount(inherited(self._open[0]), weights)
            if len(self._open) < self._lag and shares.sum() ** 2 >= self._enough * (shares @ shares):
                break
            self._unsmoothed += len(self._open) == 1
            self._settle(self._open.popleft())
        for generation in self._open:
            generation.ancestors = inherited(generation)
        self._open.append(_Generation(self._rows, x, np.arange(len(weights))))
        self._weights, self._rows = weights, self._rows + 1

    def finish(self) -> None:
        """Settle the remaining rows."""
        while self._open:
            self._settle(self._open.popleft())
        if self._unsmoothed:
            self._track.doubts.append(
                f"{self._unsmoothed} of {self._rows} rows keep their filtered estimate, because too few of their "
                "particles outlived the next reading. Use more particles, or smooth with a Gaussian filter."
            )

    def _settle(self, generation: _Generation) -> None:
        shares = np.bincount(generation.ancestors, self._weights, minlength=len(self._weights))
        self._track.mean[generation.row], self._track.cov[generation.row] = weighted_moments(generation.x, shares)
