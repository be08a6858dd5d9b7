"""The controller that dynamic programming gives: tables on a grid."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from ...engine import checks
from ...engine.caching import built_once
from ...engine.checks import Array, Vector
from ...engine.compiler import CompiledRoutine, Job, Routine
from ...engine.compiler.formula import ca, column, split
from ...engine.compiler.statements import Index
from ..controller import Controller, Decision, Situation
from ..online import Call, common_values


def interpolate(table: Array, box: Array, x: Array) -> Array:
    """Return a grid's multilinear values at (state, ...) points. Outside the box, the nearest edge counts."""
    from scipy.ndimage import map_coordinates

    places = [(values - low) * ((size - 1) / (high - low)) for values, low, high, size in zip(x, *box, table.shape)]
    return map_coordinates(table, places, order=1, mode="nearest")


@built_once
def _routine(inputs: int, grid: tuple[int, ...]) -> CompiledRoutine:
    """Interpolate the "policy" at one state."""
    routine, nodes = Routine(), math.prod(grid)
    call = Call(routine, len(grid), inputs)
    tables = routine.field("policy", "table", inputs * nodes, "periods")[call.period_of_design()]
    low, high = split(routine.field("box", "table", 2 * len(grid)).get(), len(grid), len(grid))
    corners = [(Index(), ca.SX(1))]
    for state, size in enumerate(grid):
        place = ca.fmin(ca.fmax((call.x[state] - low[state]) * ((size - 1) / (high[state] - low[state])), 0), size - 1)
        below = routine.variable(ca.fmin(ca.floor(place), max(size - 2, 0)))
        node, share = routine.index(below, size - 1), routine.variable(place - below)
        sides = [(node, 1 - share), (node + 1, share)][:size]
        corners = [(first * size + side, weight * part) for first, weight in corners for side, part in sides]
    values = (sum(weight * tables.part(at + u * nodes).get() for at, weight in corners) for u in range(inputs))
    call.finish(routine.variable(column(*values)))
    return routine.finished()


@dataclass(kw_only=True, eq=False)
class Tabulated(Controller):
    """The best input and the cost to go, on a grid for each period.

    Attributes
    ----------
    box, policy, values : ndarray
        The grid's ends and its tables. They may change.
    """

    kind = "tabulated"

    box: Array = field(repr=False)
    policy: Array = field(repr=False)  # (period, input, *grid)
    values: Array = field(repr=False)  # (period, *grid)

    def value(self, t: float, x: Vector) -> Array:
        """Return the expected cost from time t on, discounted to that time. It includes the constraints' penalty.

        Parameters
        ----------
        t : float
        x : array_like or mapping
            One state, or (point, state).

        Returns
        -------
        float or ndarray
        """
        values = interpolate(self.values[self._period_at(checks.number("t", t))], self.box, self._cloud(x).T)
        return values if np.ndim(cast(ArrayLike, x)) == 2 else values[0]

    def act(self, situation: Situation) -> Decision:
        tables = self.policy[self._period_at(situation.t)]
        return Decision(np.array([interpolate(table, self.box, situation.cloud[0]) for table in tables]))

    def online(self, exported: bool = False) -> Job:
        values = common_values(self) | {"policy": self.policy, "box": self.box}
        return Job(_routine(len(self.inputs), self.policy.shape[2:]), values, {"periods": len(self.policy)})

    def stored(self) -> dict[str, Any]:
        return {"box": self.box, "policy": self.policy, "values": self.values}

    @classmethod
    def restored(cls, content: dict[str, Any], common: dict[str, Any]) -> Self:
        box, policy, values = content["box"], content["policy"], content["values"]
        periods, inputs, states = len(common["times"]) - 1, len(common["inputs"]), len(common["states"])
        fits = (
            policy.shape == (periods, inputs, *values.shape[1:])
            and len(values) == periods
            and values.ndim == 1 + states
        )
        if not fits or box.shape != (2, states) or not (np.isfinite(box).all() and (box[0] < box[1]).all()):
            raise ValueError("the tables do not fit their grid")
        return cls(box=box, policy=policy, values=values, **common)
