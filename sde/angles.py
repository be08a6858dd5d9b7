"""Means and spreads of states that are angles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.caching import built_once
from ..engine.checks import Array
from ..engine.compiler.formula import Formula, Symbolic, ca, column, symbols

# Below this share of a turn, an sd is the same on the circle as on the line.
_NARROW = 1 / 12
# From there on, this many harmonics give the variance on the circle to round-off.
_HARMONICS = 16


def short_way(difference: Any, turn: Any) -> Any:
    """Return a difference of angles within half a turn. A turn of zero leaves it as it is."""
    return difference - turn * np.round(difference / np.where(turn, turn, np.inf))


def nearest_turn(x: Symbolic, centre: Symbolic, turns: Sequence[float]) -> Symbolic:
    """Move each angle by whole turns to where it is nearest to its centre. Other states have a turn of zero."""
    moved = column(x)
    for state in np.flatnonzero(turns).tolist():
        moved[state] -= turns[state] * ca.floor((x[state] - centre[state]) / turns[state] + 1 / 2)
    return moved


def share_on_circle(variance: Symbolic) -> Symbolic:
    """Return a Gaussian's sd on the circle as a share of that on the line, for its variance in turns squared."""
    terms = (
        ca.exp(-2 * (math.pi * k) ** 2 * variance) * (-1) ** k / (math.pi * k) ** 2 for k in range(1, _HARMONICS + 1)
    )
    return ca.if_else(variance > _NARROW**2, ca.sqrt((1 / 12 + sum(terms)) / variance), 1)


@built_once
def _share_on_circle() -> Formula:
    arguments = symbols(1)
    return Formula.of(arguments, share_on_circle(*arguments))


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
        scale = np.ones(cov.shape[:-1])
        for state in np.flatnonzero(self.turns):
            variance = cov[:, state, state] / self.turns[state] ** 2
            if (wide := variance > _NARROW**2).any():
                scale[wide, state] = _share_on_circle()(variance[None, wide])[0]
        return cov * scale[:, None] * scale[..., None]
