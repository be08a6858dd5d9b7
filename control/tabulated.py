"""The controller that dynamic programming gives: tables on a grid."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ..sde import checks
from ..sde.checks import Array
from .controller import Controller


def interpolate(table: Array, box: Array, x: Array) -> Array:
    """Return a grid's multilinear values at (state, ...) points. Outside the box, the nearest edge counts."""
    from scipy.ndimage import map_coordinates

    places = [(values - low) * ((size - 1) / (high - low)) for values, low, high, size in zip(x, *box, table.shape)]
    return map_coordinates(table, places, order=1, mode="nearest")


@dataclass(kw_only=True, eq=False)
class Tabulated(Controller):
    """The best input and the cost to go, on a grid for each period."""

    _kind = "tabulated"

    _box: Array = field(repr=False)
    _policy: Array = field(repr=False)  # (period, input, *grid)
    _values: Array = field(repr=False)  # (period, *grid)

    def value(self, t: float, x: Any) -> Array:
        """Return the expected cost from time t on, discounted to that time, for one state or (point, state).

        With constraints, it includes their price.
        """
        values = interpolate(self._values[self._period_at(checks.number("t", t))], self._box, self._cloud(x).T)
        return values if np.ndim(x) == 2 else values[0]

    def _act(self, t: float, cloud: Array, memory: Array | None, threads: int) -> tuple[Array, Array | None]:
        u = np.array([interpolate(table, self._box, cloud[0]) for table in self._policy[self._period_at(t)]])
        return np.clip(u, *self._limits), None

    def _stored(self) -> dict[str, Any]:
        return {"box": self._box, "policy": self._policy, "values": self._values}

    @classmethod
    def _restored(cls, content: dict[str, Any], **common: Any) -> Self:
        box, policy, values = content["box"], content["policy"], content["values"]
        periods, inputs, states = len(common["_edges"]) - 1, len(common["inputs"]), len(common["states"])
        fits = (
            policy.shape == (periods, inputs, *values.shape[1:])
            and len(values) == periods
            and values.ndim == 1 + states
        )
        if not fits or box.shape != (2, states) or not (np.isfinite(box).all() and (box[0] < box[1]).all()):
            raise ValueError("the tables do not fit their grid")
        return cls(_box=box, _policy=policy, _values=values, **common)
