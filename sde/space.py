"""The space in which a state lives: each entry on a line, between bounds, or on a circle.

Methods differ, move, average and confine states only through a `StateSpace`. It takes symbols, which are a column, and
arrays, whose last axis is the state's unless an `axis` says otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.checks import Array
from ..engine.compiler.formula import Symbolic, ca, clip, column

# Below this share of a turn, an sd is the same on the circle as on the line.
_NARROW = 1 / 12
# From there on, this many harmonics give the variance on the circle to round-off.
_HARMONICS = 16


@dataclass(frozen=True)
class StateSpace:
    """Each state's bounds, and its full turn or zero if it is no angle. States beyond these tuples are plain."""

    lower: tuple[float, ...] = ()
    upper: tuple[float, ...] = ()
    turns: tuple[float, ...] = ()

    @classmethod
    def circles(cls, turns: Sequence[float]) -> StateSpace:
        """Return the space without bounds that has these turns."""
        return cls((-math.inf,) * len(turns), (math.inf,) * len(turns), tuple(turns))

    def extended(self, count: int) -> StateSpace:
        """Return the space with so many more plain states."""
        return StateSpace(
            self.lower + (-math.inf,) * count, self.upper + (math.inf,) * count, self.turns + (0.0,) * count
        )

    @property
    def bounded(self) -> bool:
        """Whether any state has a bound."""
        return any(map(math.isfinite, self.lower + self.upper))

    @property
    def angles(self) -> list[int]:
        """The states that are angles."""
        return [state for state, turn in enumerate(self.turns) if turn]

    def project(self, x: Any, axis: int = -1) -> Any:
        """Return the nearest state within the bounds. NaN stays NaN."""
        if not isinstance(x, np.ndarray):
            return clip(x, self.lower, self.upper)
        return np.clip(x.swapaxes(axis, -1), self.lower, self.upper).swapaxes(axis, -1) if self.bounded else x

    def plus(self, x: Any, change: Any, axis: int = -1) -> Any:
        """Return the state that a change leads to. It ends at a bound, and an angle goes on from turn to turn."""
        return self.project(x + change, axis)

    def minus(self, x: Any, other: Any, axis: int = -1) -> Any:
        """Return the change from the other state to x, in which each angle goes the short way round."""
        return self.nearest(x, other, axis) - other

    def nearest(self, x: Any, other: Any, axis: int = -1) -> Any:
        """Return x with each angle moved by whole turns to where it is nearest to the other state."""
        if not self.angles:
            return x
        if isinstance(x, np.ndarray):
            x, other = np.broadcast_arrays(x, other)
            moved = x.astype(float, order="C")
            by_state = np.moveaxis(moved, axis, 0)
            others = np.moveaxis(other, axis, 0)
            floor = np.floor
        else:
            moved = by_state = column(x)
            others, floor = other, ca.floor
        for state in self.angles:
            turn = self.turns[state]
            by_state[state] -= turn * floor((by_state[state] - others[state]) / turn + 1 / 2)
        return moved

    def arrows(self, x: Any) -> tuple[Any, Any]:
        """Return the cosines and the sines of the angles, whose states are the first axis. Their means give `mean`."""
        radians = [x[state] * (math.tau / self.turns[state]) for state in self.angles]
        if isinstance(x, np.ndarray):
            return np.cos(radians), np.sin(radians)
        return ca.cos(column(*radians)), ca.sin(column(*radians))

    def circular(self, plain: Any, cosines: Any, sines: Any) -> Any:
        """Return the circular mean in the turn where the `plain` mean is, from sums of `arrows`."""
        is_array = isinstance(plain, np.ndarray)
        mean = plain.copy() if is_array else column(plain)
        directions = (np.arctan2 if is_array else ca.atan2)(sines, cosines)
        for place, state in enumerate(self.angles):
            mean[state] = directions[place] * (self.turns[state] / math.tau)
        return self.nearest(mean, plain, axis=0)

    def mean(self, x: Array, weights: Array | None = None) -> Array:
        """Return the mean of (state, sample) values. With a first axis of times, it does not jump by whole turns."""
        plain = np.average(x, axis=-1, weights=weights)
        if not self.angles:
            return plain
        arrows = (np.average(part, axis=-1, weights=weights) for part in self.arrows(np.moveaxis(x, -2, 0)))
        offsets = self.circular(plain.T, *arrows).T - plain
        for state in self.angles if offsets.ndim > 1 else ():
            offsets[:, state] = np.unwrap(offsets[:, state], period=self.turns[state])
        return plain + offsets

    def gathered(self, x: Array, weights: Array | None = None, centre: Array | None = None) -> Array:
        """Return (..., state, sample) values within half a turn of their mean, so that plain moments serve."""
        if not self.angles:
            return x
        centre = self.mean(x, weights) if centre is None else centre
        return self.nearest(x, centre[..., None], axis=-2)

    def share_on_circle(self, state: int, variance: Symbolic) -> Symbolic:
        """Return the sd of a Gaussian angle on its circle, as a share of its sd on the line."""
        variance = variance / self.turns[state] ** 2
        harmonics = [math.pi * k for k in range(1, _HARMONICS + 1)]
        terms = (ca.exp(-2 * each**2 * variance) * math.cos(each) / each**2 for each in harmonics)
        return ca.if_else(variance > _NARROW**2, ca.sqrt((1 / 12 + sum(terms)) / variance), 1)
