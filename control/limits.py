"""What stands between a controller and its plant: the inputs' bounds, their slew limits and the costs of moves."""

from __future__ import annotations

import numpy as np

from ..engine.checks import Array
from ..engine.compiler import Record, Value, entry
from ..engine.compiler.formula import Symbolic, ca


class InputLimits(Record):
    """Each input's bounds, how far it may move from one period to the next, and the weight of its squared moves."""

    lower: Value = entry("chosen")
    upper: Value = entry("chosen")
    slew: Value = entry("chosen")
    moves: Value = entry("chosen")

    @property
    def half_range(self) -> Array:
        """Half the distance between the bounds."""
        return (self.upper - self.lower) / 2

    @property
    def finite(self) -> bool:
        """Whether any input has a bound or a slew limit."""
        return bool(np.isfinite([self.lower, self.upper, self.slew]).any())

    def then(self, other: InputLimits) -> InputLimits:
        """Return the limits that act as these do when the other's come after them."""
        lower, upper = np.clip([self.lower, self.upper], other.lower, other.upper)
        return InputLimits(lower, upper, np.minimum(self.slew, other.slew), other.moves)

    def bounded(self, u: Symbolic) -> Symbolic:
        """Return the nearest input within the bounds."""
        return clipped(u, self.lower, self.upper)

    def range_after(self, held: Symbolic, follows: Symbolic) -> tuple[Symbolic, Symbolic]:
        """Return the least and the greatest next input. Slew limits apply only if it `follows` the one that is held."""
        low = ca.if_else(follows, self.bounded(held - self.slew), self.lower)
        high = ca.if_else(follows, self.bounded(held + self.slew), self.upper)
        return low, high

    def applied(self, wanted: Symbolic, held: Symbolic, follows: Symbolic) -> Symbolic:
        """Return the nearest input within all limits."""
        return clipped(wanted, *self.range_after(held, follows))

    def cost_of_move(self, u: Value, held: Value) -> Value:
        """Return the sum of ``moves * (u - held)^2``, for symbols or for (input, path) arrays."""
        return self.moves.T @ (u - held) ** 2


def clipped(value: Symbolic, low: Symbolic, high: Symbolic) -> Symbolic:
    """Return the nearest value from low to high. NaN stays NaN."""
    return ca.if_else(value < low, low, ca.if_else(value > high, high, value))
