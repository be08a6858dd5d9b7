"""A Gaussian filter's log-likelihood, with its exact gradient and its information matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.floats import TINY
from ...sde.model import parameter_values
from ..kalman.recursion import KalmanRecursion
from ..rows import LogRows
from .parameters import Coordinates

# A trial point that makes the model this stiff is given up, not waited for.
_ATTEMPTS = 5000
# Differences are taken well within a standard error, and within 1% of a parameter that is barely determined.
_NUDGE_IN_SD, _LARGEST_NUDGE = 0.05, 0.01


class Score(NamedTuple):
    """The log-likelihood, its gradient and Fisher's information, in the free coordinates."""

    value: float
    gradient: Array
    information: Array


class Likelihood:
    """The log-likelihood of some rows, with every gate open."""

    def __init__(self, recursion: KalmanRecursion, rows: LogRows, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        self._derivatives = recursion.differentiate(rows, _ATTEMPTS)
        self._values = parameter_values(recursion.model)
        self._free = [list(recursion.model.params).index(name) for name in coordinates.names]
        self._last: tuple[bytes, Score] | None = None

    def __call__(self, z: Array) -> Score:
        """Return the score; where the filter breaks down, its value is minus infinity."""
        if self._last is None or self._last[0] != z.tobytes():
            self._last = z.tobytes(), self._evaluate(z)
        return self._last[1]

    def curvature(self, z: Array) -> Array:
        """Return the observed information, by central differences of the exact gradient."""
        nudges = np.diag(np.minimum(_NUDGE_IN_SD / np.sqrt(np.diag(self(z).information) + TINY), _LARGEST_NUDGE))
        rows = np.array([(self(z - nudge).gradient - self(z + nudge).gradient) / (2 * nudge.sum()) for nudge in nudges])
        return (rows + rows.T) / 2

    def _evaluate(self, z: Array) -> Score:
        p, count = self._values.copy(), len(z)
        directions = np.zeros((len(p), count))
        p[self._free], directions[self._free, range(count)] = self.coordinates.values(z)
        if (found := self._derivatives(p, directions)) is None:
            return Score(-np.inf, np.zeros(count), np.eye(count))
        return Score(found.value, found.slopes, found.scores.T @ found.scores)
