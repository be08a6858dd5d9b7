"""A Gaussian filter's log-likelihood, with its exact gradient and its information matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..sde.checks import Array
from .gaussian import GaussianFilter, gaussian_kernel
from .parameters import Coordinates
from .rows import Rows

# A trial point that makes the model this stiff is given up, not waited for.
_ATTEMPTS = 5000


class Score(NamedTuple):
    """The log-likelihood, its gradient and Fisher's information, in the free coordinates."""

    value: float
    gradient: Array
    information: Array


class Likelihood:
    """The log-likelihood of some rows, with every gate open."""

    def __init__(self, filter: GaussianFilter, rows: Rows, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        self._kernel = gaussian_kernel(filter._moments, filter._bank, (filter._start.mean, filter._start.cov))
        self._arrays = filter._arrays(rows, [np.inf] * len(filter._bank.names), _ATTEMPTS)
        self._arrays["belief"] = filter._belief(filter._memory | filter._first_memory())
        self._free = [list(filter.model.params).index(name) for name in coordinates.names]
        self._rows = len(rows.times)
        self._last: tuple[bytes, Score] | None = None

    def __call__(self, z: Array) -> Score:
        """Return the score; where the filter breaks down, its value is minus infinity."""
        if self._last is None or self._last[0] != z.tobytes():
            self._last = z.tobytes(), self._evaluate(z)
        return self._last[1]

    def curvature(self, z: Array) -> Array:
        """Return the observed information, by central differences of the exact gradient."""
        nudges = np.diag(np.minimum(0.05 / np.sqrt(np.diag(self(z).information) + 1e-300), 0.01))
        rows = np.array([(self(z - nudge).gradient - self(z + nudge).gradient) / (2 * nudge.sum()) for nudge in nudges])
        return (rows + rows.T) / 2

    def _evaluate(self, z: Array) -> Score:
        p, count = self._arrays["p"].copy(), len(z)
        directions = np.zeros((len(p), count))
        p[self._free], directions[self._free, range(count)] = self.coordinates.values(z)
        arrays = self._arrays | {"p": p, "directions": directions}
        track = self._kernel(count, arrays, records={"track": self._rows}, rounds=20 * self._rows)["track"]
        if not (np.abs(track) < 1e100).all():
            return Score(-np.inf, np.zeros(count), np.eye(count))
        scores = track[:, 2:].reshape(-1, count)
        return Score(float(track[:, 0, 0].sum()), track[:, 1].sum(axis=0), scores.T @ scores)
