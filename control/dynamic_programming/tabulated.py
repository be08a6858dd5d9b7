"""The controller that dynamic programming gives: tables on a grid."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from ...engine import checks
from ...engine.caching import built_once
from ...engine.checks import Array, Vector
from ...engine.compiler import CompiledRoutine, Field, Job, Routine
from ...engine.compiler.formula import Symbolic, ca, column, split
from ...engine.compiler.statements import Index
from ..controller import Common, Controller
from ..step import ControlStep, Use, places_of


def _multilinear(routine: Routine, tables: Field, grid: tuple[int, ...], box: Symbolic, x: Symbolic) -> Symbolic:
    """Return the value of each of some tables on a grid. Outside the box, the nearest edge counts."""
    low, high = split(box, len(grid), len(grid))
    corners = [(Index(), ca.SX(1))]
    for state, size in enumerate(grid):
        place = ca.fmin(ca.fmax((x[state] - low[state]) * ((size - 1) / (high[state] - low[state])), 0), size - 1)
        below = routine.variable(ca.fmin(ca.floor(place), max(size - 2, 0)))
        node = routine.index(below, size - 1)
        share = routine.variable(place - below)
        sides = [(node, 1 - share), (node + 1, share)][:size]
        corners = [(first * size + side, weight * part) for first, weight in corners for side, part in sides]
    firsts = range(0, tables.size, math.prod(grid))
    return column(*(sum(weight * tables.part(at + first).get() for at, weight in corners) for first in firsts))


@built_once
def _step(inputs: int, grid: tuple[int, ...]) -> CompiledRoutine:
    step = ControlStep(len(grid), inputs)
    tables = step.routine.field("policy", "table", inputs * math.prod(grid), "periods")[step.period_of_design()]
    box = step.routine.field("box", "table", 2 * len(grid)).get()
    with step.routine.count(step.paths) as path:
        step.set_path(step.wanted, path, _multilinear(step.routine, tables, grid, box, step.of_path(step.x, path)))
    return step.finish()


@built_once
def _interpolation(grid: tuple[int, ...]) -> CompiledRoutine:
    routine = Routine()
    table = routine.field("table", "table", math.prod(grid))
    box = routine.field("box", "table", 2 * len(grid)).get()
    points = routine.index(routine.limit("points"))
    with routine.count(points) as point:
        x = routine.load(*places_of(routine.field("x", "table", len(grid), "points"), point, points))
        routine.field("values", "result", 1, "points")[point].put(_multilinear(routine, table, grid, box, x))
    return routine.finished()


def interpolate(table: Array, box: Array, x: Array) -> Array:
    """Return a table's values at (state, ...) points."""
    binding = Job(_interpolation(table.shape), {"table": table, "box": box, "x": x}, {"points": x[0].size}).bound()
    binding.call()
    return binding.arrays["values"].reshape(x.shape[1:])


class SavedTables(TypedDict):
    """A `Tabulated` in a file."""

    box: Array
    policy: Array
    values: Array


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
        if not self._clock.covers(t := checks.number("t", t)):
            raise self._outside(t)
        values = interpolate(self.values[int(self._clock.period_at(t, np))], self.box, self._cloud(x).T)
        return values if np.ndim(cast(ArrayLike, x)) == 2 else values[0]

    def program(self, use: Use) -> Job:
        routine = _step(len(self.inputs), self.policy.shape[2:])
        return Job(routine, {"policy": self.policy, "box": self.box}, {"periods": len(self.policy)})

    def stored(self) -> SavedTables:
        return SavedTables(box=self.box, policy=self.policy, values=self.values)


def restored_tables(content: SavedTables, common: Common) -> Tabulated:
    """Return a saved controller, or raise ValueError if its parts do not fit."""
    box = content["box"]
    values = content["values"]
    periods = len(common["times"]) - 1
    if (
        content["policy"].shape != (periods, len(common["inputs"]), *values.shape[1:])
        or len(values) != periods
        or not values.size
        or not box.shape == (2, values.ndim - 1) == (2, len(common["states"]))
        or not (np.isfinite(box).all() and (box[0] < box[1]).all())
    ):
        raise ValueError("the tables do not fit their grid")
    return Tabulated(box=box, policy=content["policy"], values=values, **common)
