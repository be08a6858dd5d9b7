"""A model as the schemes see it: an Ito equation in formulas, without names or parameter values."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .checks import Array
from .formula import Formula, Symbolic, built_once, ca, column, symbols


@dataclass(frozen=True)
class Dynamics:
    """``dx = drift dt + diffusion dW``. Both are formulas of (t, x, u, p)."""

    drift: Formula
    diffusion: Formula
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    ramps: tuple[bool, ...]  # which inputs are linear between rows

    @property
    def sizes(self) -> tuple[int, ...]:
        """The lengths of t, x, u and p."""
        return self.drift.sizes

    @property
    def noises(self) -> int:
        """The number of Wiener processes."""
        return self.diffusion.shape[1]

    @property
    def bounded(self) -> bool:
        """Whether any state has a bound."""
        return any(map(math.isfinite, self.lower + self.upper))

    @property
    def singular(self) -> bool:
        """Whether derivatives may be infinite somewhere."""
        return self.drift.singular or self.diffusion.singular

    def clip(self, x: Array) -> Array:
        """Clip states, which are the first axis, to their bounds."""
        return np.clip(x.T, self.lower, self.upper).T if self.bounded else x

    def ramp(self, slope: Symbolic) -> Symbolic:
        """Return the inputs' slopes, with an exact zero for each held input."""
        return column(*(slope[index] if ramps else 0 for index, ramps in enumerate(self.ramps)))

    def constants(self) -> list[int]:
        """Return the states that have neither drift nor noise."""
        point = symbols(*self.sizes)
        motion = ca.horzcat(self.drift.symbolic(*point), self.diffusion.symbolic(*point))
        return [row for row in range(motion.shape[0]) if motion[row, :].is_zero()]

    def eigenvalues(self, *point: Any) -> Array:
        """Return the eigenvalues of the drift's Jacobian and of each noise's, as (..., 1 + noise, state)."""
        states = self.sizes[1]
        stacked = np.moveaxis(_jacobians(self)(*point), (0, 1), (-2, -1))
        stacked = np.where(np.isfinite(stacked), stacked, 0)
        return np.linalg.eigvals(stacked.reshape(*stacked.shape[:-2], -1, states, states))

    def rate(self, *point: Any) -> Array:
        """Return one over the time scale at each point: that of the fastest mode of drift or noise."""
        radii = np.abs(self.eigenvalues(*point)).max(axis=-1)
        return np.maximum(radii[..., 0], np.square(radii[..., 1:]).sum(axis=-1))


@built_once
def _jacobians(dynamics: Dynamics) -> Formula:
    point = symbols(*dynamics.sizes)
    fields = column(dynamics.drift.symbolic(*point), dynamics.diffusion.symbolic(*point))
    return Formula.of(point, ca.jacobian(fields, point[1]), matrix=True)


def ito_drift(drift: Formula, diffusion: Formula) -> Formula:
    """Return the Ito drift of a Stratonovich equation."""
    point = symbols(*drift.sizes)
    total, noise = drift.symbolic(*point), diffusion.symbolic(*point)
    for index in range(noise.shape[1]):
        total += ca.jtimes(noise[:, index], point[1], noise[:, index]) / 2
    return Formula.of(point, total)
