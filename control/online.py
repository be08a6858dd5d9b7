"""What every controller's online routine does around its own choice: check the call, and keep to the limits."""

from __future__ import annotations

import enum
import math
from collections.abc import Mapping
from typing import Any

from ..engine.compiler import Routine, Status
from ..engine.compiler.formula import Symbolic, ca, column, finite, split
from ..engine.compiler.statements import Index

# A call may come this share of a period early, as clocks and sums of floats do.
CLOCK_SLACK = 0.01


class Trouble(enum.IntFlag):
    """The reasons to doubt an input that has been chosen."""

    UNKEPT = 1
    UNSETTLED = 2
    NO_PLAN = 4
    TOO_SOON = 8
    NO_FORECAST = 16


def common_values(controller: Any) -> dict[str, Any]:
    """Return the first values of the fields that a `Call` reads."""
    times, held = controller.times, controller.held
    return {
        "clock": [times[0], times[-1], controller.period, len(times) - 1, controller.endless],
        "limits": [*controller.bounds.ravel(), *controller.slew.ravel()],
        "held": math.nan if held is None else held,
        "called_at": math.nan if controller.called_at is None else controller.called_at,
    }


class Call:
    """Reads the fields "now" and "x". The last input is kept as "held", which is NaN until there is one."""

    def __init__(self, routine: Routine, states: int, inputs: int) -> None:
        self._routine, self._held = routine, routine.field("held", "kept", inputs)
        self.t = routine.instant(routine.field("now", "given", precise=True).get())
        self.x = routine.field("x", "given", states).get()
        routine.require(finite(self.t), Status.BAD_TIME)
        routine.require(finite(self.x), Status.BAD_VALUE)
        clock = routine.field("clock", "table", 5, precise=True).get()
        self.first, self.last, self.period, self.periods, self.endless = split(clock, 1, 1, 1, 1, 1)
        held = self._held.get()
        self.follows = routine.variable(finite(held))
        self.held = routine.variable(ca.if_else(self.follows, held, 0))

    def period_of_design(self) -> Index:
        """Return the period of the call, which must be within the design. The limit "periods" counts those."""
        inside = ca.logic_and(self.t >= self.first - self.period / 2, self.t <= self.last + self.period / 2)
        self._routine.require(ca.logic_or(self.endless, inside), Status.BAD_TIME)
        period = ca.floor((self.t - self.first) / self.period + CLOCK_SLACK)
        return self._routine.index(ca.fmax(ca.fmin(period, self.periods - 1), 0), "periods")

    def finish(self, u: Symbolic, troubles: Mapping[Trouble, Symbolic] | None = None) -> None:
        """Keep the input, within its limits, as the one that is held. Nothing after this may fail."""
        routine, inputs = self._routine, self._held.size
        routine.require(finite(u), Status.NOT_FINITE)
        lower, upper, slew = split(routine.field("limits", "table", 3 * inputs).get(), inputs, inputs, inputs)
        reachable = ca.if_else(self.follows, ca.fmin(ca.fmax(u, self.held - slew), self.held + slew), u)
        self._held.put(ca.fmin(ca.fmax(reachable, lower), upper))
        called_at = routine.field("called_at", "kept", precise=True)
        since = self.t - routine.instant(called_at.get())
        soon = (since >= 0) * (since < self.period / 2) * ca.sum1(slew < math.inf)
        found = {Trouble.TOO_SOON: soon, **(troubles or {})}
        routine.field("flags", "kept").put(sum(int(flag) * (column(where) > 0) for flag, where in found.items()))
        called_at.put(self.t)
