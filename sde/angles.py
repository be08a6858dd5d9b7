"""Means and spreads of states that are angles."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.checks import Array

# Below this share of a turn, an sd is the same on the circle as on the line.
_NARROW = 1 / 12
# From there on, this many harmonics give the variance on the circle to round-off.
_HARMONICS = 16


def short_way(difference: Any, turn: Any) -> Any:
    """Return a difference of angles within half a turn. A turn of zero leaves it as it is."""
    return difference - turn * np.round(difference / np.where(turn, turn, np.inf))


@dataclass(frozen=True)
class Angles:
    """Each state's full turn, or zero if it is no angle. With no turns at all, nothing is an angle."""

    turns: tuple[float, ...] = ()

    def __bool__(self) -> bool:
        return any(self.turns)

    def nearest(self, x: Array, to: Array) -> Array:
        """Move states, along the last axis, by whole turns to where they are nearest to others."""
        return np.where(self.turns, to + short_way(x - to, np.array(self.turns)), x) if self else x

    def centre(self, x: Array, weights: Array | None = None) -> Array:
        """Return the circular mean of (state, sample) values, in the turn where their plain mean is.

        With a first axis of times, it does not jump from one turn to another.
        """
        centre = np.average(x, axis=-1, weights=weights)
        for state in np.flatnonzero(self.turns):
            radians = 2 * np.pi / self.turns[state]
            arrows = np.exp(1j * radians * (x[..., state, :] - centre[..., state, None]))
            offset = np.angle(np.average(arrows, axis=-1, weights=weights))
            centre[..., state] += (np.unwrap(offset) if np.ndim(offset) else offset) / radians
        return centre

    def gathered(self, x: Array, weights: Array | None = None, centre: Array | None = None) -> Array:
        """Return (..., state, sample) values within half a turn of their centre, so that plain moments serve."""
        if not self:
            return x
        centre = self.centre(x, weights) if centre is None else centre
        return np.ascontiguousarray(self.nearest(x.mT, centre[..., None, :]).mT)

    def on_circle(self, cov: Array) -> Array:
        """Return stacked covariances of Gaussians, with each angle's spread as it is on the circle."""
        if not self:
            return cov
        scale, k = np.ones(cov.shape[:-1]), np.arange(1, _HARMONICS + 1)
        for state in np.flatnonzero(self.turns):
            variance = cov[:, state, state] / self.turns[state] ** 2
            wide = variance > _NARROW**2
            harmonics = np.exp(-2 * np.pi**2 * k**2 * variance[wide, None]) @ ((-1.0) ** k / (np.pi * k) ** 2)
            scale[wide, state] = np.sqrt((1 / 12 + harmonics) / variance[wide])
        return cov * scale[:, None] * scale[..., None]
