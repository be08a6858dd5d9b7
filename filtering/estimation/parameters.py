"""Free parameters, mapped to coordinates that have no bounds and no units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...engine import checks
from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.errors import InputError
from ...sde import Model
from ...sde.model import interval

# A guess on its bound moves inside by this share of its size, as the bound itself has no coordinate.
_INSET = 0.01
Free = Sequence[str] | Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Coordinates:
    """Logit for two bounds, logarithm for one, and asinh for none: a unit step is about a factor e."""

    names: tuple[str, ...]
    lower: Array
    upper: Array
    scale: Array
    start: Array

    @classmethod
    def of(cls, model: Model, free: Free) -> Coordinates:
        """Check the user's list or mapping. A guess on its bound is moved just inside."""
        names = [free] if isinstance(free, str) else free
        bounds = dict(free) if isinstance(free, Mapping) else dict.fromkeys(names, (None, None))
        if not bounds:
            raise InputError("No parameter is free. Name some or, in a model file, mark them with fit = true.")
        guess = np.array([model.params[checks.choice("A free parameter", name, model.params)] for name in bounds])
        lower, upper = np.array([interval(name, pair) for name, pair in bounds.items()]).T
        for name, low, value, high in zip(bounds, lower, guess, upper):
            if not low <= value <= high or low == high:
                raise InputError(f"The guess {name} = {value:g} needs room within its bounds, {low:g} to {high:g}.")
        scale = np.where(guess == 0, 1, np.abs(guess))
        margin = _INSET * np.minimum(scale, upper - lower)
        guess = np.where(guess == lower, lower + margin, np.where(guess == upper, upper - margin, guess))
        above, below = (np.where(np.isfinite(room), room, 1) for room in (guess - lower, upper - guess))
        start = np.where(np.isfinite(lower) | np.isfinite(upper), np.log(above / below), np.asinh(guess / scale))
        return cls(tuple(bounds), lower, upper, scale, start)

    def values(self, z: Array) -> tuple[Array, Array]:
        """Return the parameters, and their derivatives by the coordinates."""
        z = np.clip(z, -300, 300)
        kinds, lower, upper = self._kinds
        grown = np.exp(z)
        share = grown / (1 + grown)
        values = self.scale * np.sinh(z), lower + grown, upper - 1 / grown, lower + (upper - lower) * share
        slopes = self.scale * np.cosh(z), grown, 1 / grown, (upper - lower) * share / (1 + grown)
        return kinds.choose(values), kinds.choose(slopes)

    @lazy
    def _kinds(self) -> tuple[Array, Array, Array]:
        """0 for no bound, 1 for a lower one, 2 for an upper one and 3 for both; and the bounds, with zero for none."""
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        return low + 2 * high, np.where(low, self.lower, 0), np.where(high, self.upper, 0)

    @property
    def bounded(self) -> Array:
        """Which parameters have a bound."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def moved(self, z: Array, offsets: Array, crossing: Array) -> Array:
        """Move points by about a factor exp(offset). Where `crossing`, a value without bounds changes its sign too.

        One that was guessed to be zero has no size to go by, so its coordinate is just shifted.
        """
        scaled = np.asinh(np.where(crossing, -1, 1) * np.sinh(np.clip(z, -300, 300)) * np.exp(offsets))
        return np.where(self.bounded | (self.start == 0), z + offsets, scaled)

    def repeated(self, names: Sequence[str], sources: Sequence[int]) -> Coordinates:
        """Return coordinates of these names, each of which is a copy of one of ours."""
        parts = (part[list(sources)] for part in (self.lower, self.upper, self.scale, self.start))
        return Coordinates(tuple(names), *parts)

    def named(self, values: Array) -> dict[str, float]:
        """Return a value for each parameter by name."""
        return dict(zip(self.names, values.tolist()))
