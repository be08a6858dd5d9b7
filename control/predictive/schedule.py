"""The periods and steps of a plan, laid out inside a routine as `Optimiser.schedule` lays them out in Python.

Times count from the call. The forecast is in the fields "forecast times" and "forecast values".
"""

from __future__ import annotations

from typing import NamedTuple

from ...engine.compiler import Field, Routine, Status
from ...engine.compiler.formula import Symbolic, ca, column
from ...engine.compiler.statements import Index
from ...sde.forcing import each_stretch
from ...sde.timeline import spacing, step_count
from ..online import CLOCK_SLACK, Call
from ..trajectory.optimiser import RIGID_FROM
from ..trajectory.stages import Period, Stages


class Laid(NamedTuple):
    """The kernel's arrays with their numbers of records, and the rest of a `Schedule`."""

    arrays: dict[str, Field]
    records: dict[str, Index]
    periods: Symbolic
    length: Symbolic
    final: Symbolic
    known: Symbolic


class Rows:
    """Walks forwards through the rows of the forecast."""

    def __init__(self, routine: Routine, known: int, t: Symbolic, slack: Symbolic) -> None:
        self._routine, self._t, self._slack, self._known = routine, t, slack, known
        if known:
            self._times = routine.field("forecast times", "kept", per="forecast", precise=True)
            self._values = routine.field("forecast values", "kept", known, "forecast")
            self._count = routine.field("forecast rows", "kept").get()
            self._ramps = routine.field("ramps", "table", known).get()
            self._passed = routine.variable(0)

    def _row(self, number: Symbolic) -> tuple[Symbolic, Symbolic]:
        """Return the time and the values of a row, or of the nearest that there is."""
        place = self._routine.index(ca.fmax(ca.fmin(number, self._count - 1), 0), "forecast")
        return self._routine.precise(self._times[place].get() - self._t), self._values[place].get()

    def reach(self, time: Symbolic, end: Symbolic) -> tuple[Symbolic, Symbolic, Symbolic]:
        """Go on to a time. Return the known inputs, their slopes, and the next row's time if that is before the end."""
        if not self._known:
            return column(), column(), end
        routine, passed = self._routine, self._passed
        following = routine.precise(self._row(passed)[0])
        with routine.loop_while(ca.logic_and(passed < self._count, following <= time + self._slack), "forecast"):
            routine.set((passed, passed + 1))
            routine.set((following, self._row(passed)[0]))
        (earlier, before), (later, after) = self._row(passed - 1), self._row(passed)
        slopes = routine.variable(ca.if_else(later > earlier, self._ramps * (after - before) / (later - earlier), 0))
        cut = ca.logic_and(passed < self._count, following < end - self._slack)
        return routine.variable(before + slopes * (time - earlier)), slopes, ca.if_else(cut, following, end)

    def short(self) -> Symbolic:
        """Tell whether the call's own time is not covered, as `Forecast.shortfall` does."""
        if not self._known:
            return ca.SX(0)
        first, before, last = (self._row(number)[0] for number in (ca.SX(0), self._count - 2, self._count - 1))
        covered = ca.logic_and(first <= self._slack, 2 * last - before >= -self._slack)
        return ca.logic_not(ca.logic_or(covered, self._routine.field("open ended", "kept").get()))


def lay_out(routine: Routine, stages: Stages, call: Call, ahead: int, params: Symbolic) -> tuple[Laid, Rows]:
    """Fill the arrays for a plan of so many periods `ahead`, or up to the horizon. Planning goes on past that."""
    known, t = stages.parts.shift, call.t
    left = routine.precise(call.last - t)
    remaining = ca.ceil(left / call.period - CLOCK_SLACK)
    final = routine.variable((remaining > 0) * (remaining <= ahead) * ca.logic_not(call.endless))
    periods = routine.variable(ca.if_else(final, remaining, ahead))
    length = routine.precise(ca.if_else(final, left, ahead * call.period))
    least_steps, discount = ca.vertsplit(routine.field("pace", "table", 2, precise=True).get())

    forward, backward = (
        routine.field(name, "scratch", len(Period._fields) - 1 + known, "periods") for name in _PERIODS
    )
    steps, steps_back = (routine.field(name, "scratch", 2 + 2 * known, "steps") for name in _STEPS)
    rows = Rows(routine, known, t, routine.precise(4 * spacing(ca.fabs(t) + length)))
    count, number, total = routine.index(periods, "periods"), routine.variable(0), routine.variable(0)
    with routine.count(count) as place:
        last, before = number + 1 == periods, routine.variable(total)
        start = routine.precise(call.period * number)
        end = routine.precise(ca.if_else(last, length, call.period * (number + 1)))
        reached = routine.precise(start)
        with routine.loop_while(reached < end, "steps"):
            values, slopes, cut = rows.reach(reached, end)
            cut = routine.precise(cut)
            with each_stretch(routine, stages.task.dynamics, t, reached, cut, column(params, t)) as stretch:
                longest = ca.fmin(stretch.longest, (end - start) / least_steps)
                parts = routine.precise(step_count(t + stretch.start, (stretch.end - stretch.start), longest))
                routine.require(total + parts <= routine.limit("steps"), Status.TOO_MANY_STEPS)
                step = routine.precise((stretch.end - stretch.start) / parts)
                with routine.loop(parts, "steps") as part:
                    time = stretch.start + part * step
                    steps[routine.index(total, "steps")].put(time, step, values + slopes * (time - reached), slopes)
                    routine.set((total, total + 1))
            routine.set((reached, cut))
        period = Period(
            start=start,
            end=end,
            steps=total - before,
            decay=ca.exp(-discount * (end - start)),
            last=final * last,
            follows=number > 0,
            rigidity=ca.fmin((number + 1) / (RIGID_FROM * periods), 1) ** 2,
            known=rows.reach(end, end)[0],
        )
        forward[place].put(*period)
        backward[count - 1 - place].copy(forward[place])
        routine.set((number, number + 1))

    # Backwards, the periods change places, but the steps within each keep their order.
    done = routine.variable(0)
    with routine.count(count) as place:
        own = forward[place].part(Period._fields.index("steps")).get()
        source, target = (routine.index(first, "steps") for first in (done, total - done - own))
        steps_back[target].copy(steps[source], routine.index(own, "steps"))
        routine.set((done, done + own))
    arrays = dict(zip((*_PERIODS, *_STEPS), (forward, backward, steps, steps_back)))
    records = dict.fromkeys(_PERIODS, count) | dict.fromkeys(_STEPS, routine.index(total, "steps"))
    return Laid(arrays, records, periods, length, final, backward.part(backward.size - known, known).get()), rows


_PERIODS, _STEPS = ("periods", "periods back"), ("steps", "steps back")
