"""A plan's periods, cut at the forecast's rows and at the switches in time, as the optimiser's kernel reads them."""

from __future__ import annotations

from typing import NamedTuple

from ...engine.caching import built_once
from ...engine.compiler import CompiledRoutine, Layout, Record, Routine, Status, Value, entry
from ...engine.compiler.formula import Symbolic, ca, column
from ...engine.compiler.statements import Index
from ...sde.forcing import each_segment, has_switches
from ...sde.schemes.steps import Interval
from ...sde.timeline import spacing, step_count
from ..forecast import ForecastRows
from ..task import Task

# A multiplier follows the plan in full from this share of the plan's length on. Nearer ones give way to the noise.
_RIGID_FROM = 0.5


class Span(Record):
    """The time that a plan covers."""

    origin: Value = entry(kind="instant")
    periods: Value = entry()
    length: Value = entry()
    final: Value = entry()  # whether it ends at the horizon
    follows: Value = entry()  # whether an input came before it


class Timing(Record):
    """The numbers of a problem that its schedules need."""

    period: Value = entry()
    steps: Value = entry()  # the least in a period
    discount: Value = entry()


class Period(Record):
    """A period of a plan. Times count from the start of the plan."""

    start: Value = entry()
    end: Value = entry()
    intervals: Value = entry()
    decay: Value = entry()  # the discount over the period
    last: Value = entry()  # whether the horizon ends with it
    follows: Value = entry()  # whether an input came before it
    rigidity: Value = entry()  # the power to which its multipliers' updates are taken
    known: Value = entry("known")  # at its end


class Schedule(Record):
    """The arrays that describe a plan in time. Backwards, the intervals within each period keep their order."""

    span: Value
    params: Value
    known: Value  # at the end
    periods: Value
    periods_back: Value
    intervals: Value
    intervals_back: Value


class Scheduled(NamedTuple):
    """A routine's fields, and the numbers of records in those that have several."""

    fields: Schedule
    records: dict[str, Index]


def interval_layout(task: Task) -> Layout[Interval]:
    """Return the layout of a plan's intervals. They count time from its origin, and have only the known inputs."""
    return Interval.layout(dict.fromkeys(("inputs", "slopes"), task.dimensions["known"]))


class _ForecastCursor:
    """Walks forwards through the rows of the forecast. Times count from the origin."""

    def __init__(self, routine: Routine, task: Task, span: Span) -> None:
        self._routine = routine
        self._origin = span.origin
        self._ramps = task.dynamics.degrees[task.chosen :]
        if self._ramps:
            self._forecast = ForecastRows.of(routine, len(self._ramps))
            self._count = self._forecast.rows.get()
            self._passed = routine.variable(0)
            # A row that misses an edge only by round-off must not cost a step of its own.
            self._slack = routine.precise(4 * spacing(ca.fabs(span.origin) + span.length))

    def _row(self, number: Symbolic) -> tuple[Symbolic, Symbolic]:
        """Return the time and the values of a row, or of the nearest that there is."""
        place = self._routine.index(ca.fmax(ca.fmin(number, self._count - 1), 0), "forecast")
        time = self._routine.precise(self._forecast.times[place].get() - self._origin)
        return time, self._forecast.values[place].get()

    def reach(self, time: Symbolic, end: Symbolic) -> tuple[Symbolic, Symbolic, Symbolic]:
        """Go on to a time. Return the known inputs, their slopes, and the next row's time if that is before the end."""
        if not self._ramps:
            return column(), column(), end
        routine, passed = self._routine, self._passed
        later = self._row(passed)[0]
        with routine.loop_while(ca.logic_and(passed < self._count, later <= time + self._slack), "forecast"):
            routine.set((passed, passed + 1))
            routine.set((later, self._row(passed)[0]))
        earlier, before = self._row(passed - 1)
        slopes = column(*self._ramps) * (self._row(passed)[1] - before) / (later - earlier)
        slopes = routine.variable(ca.if_else(later > earlier, slopes, 0))
        cut = ca.if_else(ca.logic_and(passed < self._count, later < end - self._slack), later, end)
        return routine.variable(before + slopes * (time - earlier)), slopes, routine.precise(cut)


def lay_out(routine: Routine, task: Task, span: Span) -> Scheduled:
    """Fill the fields of a plan's schedule. The limits "periods" and "segments" are the room for it."""
    timing = Timing.layout().split(routine.field("timing", "table", Timing.layout().size, precise=True).get())
    params = routine.field("params", "kept", task.dimensions["params"], precise=True)
    layout = Period.layout(task.dimensions)
    periods, periods_back = (
        routine.field(name, "scratch", layout.size, "periods") for name in ("periods", "periods_back")
    )
    # In single precision, only doubles can tell the two sides of a switch apart.
    precise = has_switches(task.dynamics)
    intervals, intervals_back = (
        routine.field(name, "scratch", interval_layout(task).size, "segments", precise)
        for name in ("intervals", "intervals_back")
    )
    forecast = _ForecastCursor(routine, task, span)
    count = routine.index(span.periods, "periods")
    total = routine.variable(0)
    with routine.loop(span.periods, "periods") as number:
        last = number + 1 == span.periods
        before = routine.variable(total)
        start = routine.precise(timing.period * routine.precise(number))
        end = routine.precise(ca.if_else(last, span.length, timing.period * routine.precise(number + 1)))
        reached = routine.precise(start)
        with routine.loop_while(reached < end, "segments"):
            known, slopes, cut = forecast.reach(reached, end)
            p = column(params.get(), span.origin)
            with each_segment(routine, task.dynamics, span.origin, reached, cut, p) as segment:
                routine.require(total < routine.limit("segments"), Status.TOO_MANY_STEPS)
                time = span.origin + segment.start
                length = segment.end - segment.start
                steps = routine.precise(
                    step_count(time, length, ca.fmin(segment.longest, (end - start) / timing.steps))
                )
                inputs = known + slopes * (segment.start - reached)
                interval = Interval(segment.start, length / steps, steps, 1, inputs, slopes)
                intervals[routine.index(total, "segments")].put(*interval)
                routine.set((total, total + 1))
            routine.set((reached, cut))
        period = Period(
            start=start,
            end=end,
            intervals=total - before,
            decay=ca.exp(-timing.discount * (end - start)),
            last=span.final * last,
            follows=ca.logic_or(number > 0, span.follows),
            rigidity=ca.fmin((number + 1) / (_RIGID_FROM * span.periods), 1) ** 2,
            known=forecast.reach(end, end)[0],
        )
        periods[routine.index(number, "periods")].put(*period)

    done = routine.variable(0)
    with routine.count(count) as place:
        periods_back[count - 1 - place].copy(periods[place])
        own = layout.split(periods[place].get()).intervals
        source = intervals[routine.index(done, "segments")]
        intervals_back[routine.index(total - done - own, "segments")].copy(source, routine.index(own, "segments"))
        routine.set((done, done + own))
    packed = routine.scratch("span", *span, precise=True)
    known = routine.scratch("known", layout.split(periods_back.get()).known)
    segments = routine.index(total, "segments")
    return Scheduled(
        Schedule(packed, params, known, periods, periods_back, intervals, intervals_back),
        {"periods": count, "periods_back": count, "intervals": segments, "intervals_back": segments},
    )


@built_once
def schedule_routine(task: Task) -> CompiledRoutine:
    """Return the routine that only lays out the plan of the field "given span"."""
    routine = Routine()
    lay_out(routine, task, Span.layout().split(routine.field("given span", "given", Span.layout().size).get()))
    return routine.finished()
