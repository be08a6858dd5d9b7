"""A filter's one program: take samples in, step the belief through the rows, judge them, and keep the result.

A run over a log, an online update and the exported C all call this routine. Each kind supplies its `FilterStep`.
"""

from __future__ import annotations

import abc
import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..engine.caching import built_once
from ..engine.compiler import CompiledRoutine, Field, Record, Routine, Status, Value, entry
from ..engine.compiler.formula import Symbolic, ca, column
from ..engine.compiler.statements import Index
from ..sde.dynamics import Dynamics
from .findings import OUTLIER, STRAY, STRAY_READINGS, Doubt
from .intake import Intake
from .rows import LogRows, Track, is_number
from .sensors import SensorBank
from .state import FilterState, dimensions

# In single precision, round-off nears 0.05 sd where a prediction's sd is below this share of the reading.
_RESOLVED = 2e-6
# Exported C has this bit for its own doubt, and for every doubt from the second on.
INACCURATE_BIT, _FIRST_FOLDED = Doubt.EXACT.bit, Doubt.CONFLICT.bit
# A reading is near the jump of an angle within so many sd of its prediction, and within this share of a turn.
_NEAR_CUT = 3, 1 / 8


class Request(enum.IntEnum):
    """What a step may ask of Python, in the order in which it does. An exported one asks for nothing."""

    PATIENCE = 1  # there are so many steps that Ctrl-C must be able to end them
    STIFF_STEPS = 2
    TRIAL = 3  # of the steps
    PIECES = 4  # for a longer step than any before
    STABILITY = 5
    UPDATE = 6  # of a belief whose mathematics is in NumPy


class Agenda(Record):
    """What a call is to do, and how far it has come."""

    prefix = "agenda "

    samples: Value = entry()  # how many to take in. With none, the rows are given
    done: Value = entry()  # the rows that have been stepped through
    last: Value = entry()  # the row before which to end
    request: Value = entry()
    answered: Value = entry()  # the highest request about the next row that Python has dealt with


@dataclass(frozen=True)
class FilterStep(abc.ABC):
    """The part of the routine that is a kind of filter's own."""

    # The routine has a field for each entry of this.
    state: ClassVar[type[FilterState]] = FilterState
    # Whether it takes one row at a time. Otherwise it takes all that it is given at once.
    row_by_row: ClassVar[bool] = False

    dynamics: Dynamics
    bank: SensorBank

    @abc.abstractmethod
    def write(self, frame: Frame) -> Callable[[], None]:
        """Append the work that fills the frame's track. Return a function that appends the keeping of the belief.

        The work must change nothing that is kept, as it may end the call.
        """


@dataclass(frozen=True)
class Frame:
    """What a step works with. `rows` and `track` are fields that begin at the `first` of its `count` rows."""

    routine: Routine
    kept: Value  # the fields of the step's state
    rows: LogRows
    track: Track
    first: Index | int
    count: Index | int
    params: Field
    gates: Field
    agenda: Agenda | None  # None in exported code

    def ask(self, request: Request, condition: Symbolic = 1) -> None:
        """End the call where the condition holds, so that Python deals with a request and calls again."""
        if self.agenda:
            self.agenda.request.put(int(request))
            self.routine.require(ca.logic_not(condition * self.unanswered(request)), Status.NEEDS_CHECK)

    def unanswered(self, request: Request) -> Symbolic:
        """Tell whether Python has yet to deal with a request."""
        assert self.agenda
        return self.agenda.answered.get() < int(request)


@built_once
def step_routine(step: FilterStep, exported: bool) -> CompiledRoutine:
    """Return a filter's routine. An `exported` one takes one sample. Any other does what its `Agenda` says."""
    routine = Routine()
    sizes = dimensions(step.dynamics, step.bank)
    intake = Intake(routine, step.dynamics, step.bank, exported)
    kept = step.state.layout(sizes).fields(routine, "kept")
    track = Track.layout(sizes).fields(routine, "scratch", per="rows")
    params = routine.field("params", "kept", sizes["params"], precise=True)
    gates = routine.field("gates", "table", sizes["sensors"])

    def take_rows(first: Index | int, count: Index | int, agenda: Agenda | None) -> None:
        rows = intake.rows.map(lambda field: field[first])
        frame = Frame(routine, kept, rows, track.map(lambda field: field[first]), first, count, params, gates, agenda)
        keep_belief = step.write(frame)
        with routine.count(count) as place:
            _judge(frame, step, place)
        keep_belief()
        for field, source in (kept.time, frame.rows.times), (kept.inputs, frame.rows.inputs):
            field.copy(source[count - 1])
        for field, source in (kept.mean, frame.track.mean), (kept.cov, frame.track.cov):
            field.copy(source[count - 1])
        kept.begun.put(1)

    if exported:
        intake.take(0)
        take_rows(0, 1, None)
        intake.keep()
        return routine.finished()
    agenda = Agenda.layout().fields(routine, "result")
    samples, done, last = (routine.variable(field.get()) for field in (agenda.samples, agenda.done, agenda.last))
    with routine.count(routine.index(samples)) as place:
        intake.take(place)
    with routine.loop_while(done < last):
        take_rows(routine.index(done), 1 if step.row_by_row else routine.index(last - done), agenda)
        routine.set((done, done + 1 if step.row_by_row else last))
        agenda.done.put(done)
        agenda.answered.put(0)
    with routine.when(samples):
        intake.keep()
        agenda.done.put(0)  # so that the next update has only its sample to write
    return routine.finished()


def _judge(frame: Frame, step: FilterStep, place: Index) -> None:
    """Raise the doubts that a row's readings give, beside the step's own, and add the row to the totals."""
    routine, kept, bank = frame.routine, frame.kept, step.bank
    row = frame.rows.map(lambda field: field[place])
    track = frame.track.map(lambda field: field[place])
    time = routine.instant(row.times.get())
    zero = ca.SX.zeros(step.dynamics.states)
    sds = bank.sd(time, zero, row.inputs.get(), frame.params.get()) if bank.with_logged_sd else 0
    exact = routine.scratch("exact", (sds <= 0) * _only(bank.with_logged_sd, bank))
    gaussian = routine.scratch("gaussian", _only(bank.gaussian, bank))
    cut = routine.scratch("cut", _near_cuts(bank, row, track, time, frame.params.get()))
    kinds: list[Doubt] = [Doubt.SKIPPED, Doubt.OUTLIER, Doubt.LOST, Doubt.EXACT, Doubt.UNWRAPPED]
    counts = routine.variable(ca.SX.zeros(len(kinds)))
    readings, coarse = routine.variable(0), routine.variable(0)
    with routine.count(len(bank.names)) as sensor:
        fields = row.readings, track.used, track.innovations, track.spreads, track.scores, kept.strays
        reading, used, innovation, spread, score, strays = (each.part(sensor).get() for each in fields)
        is_exact, is_gaussian, is_cut = (each.part(sensor).get() for each in (exact, gaussian, cut))
        present = is_number(reading)
        innovation = routine.variable(ca.if_else(present, innovation, math.nan))
        score = routine.variable(ca.if_else(is_number(innovation), score, math.nan))
        size = ca.fabs(score)
        strays = routine.variable(ca.if_else(size <= STRAY, 0, strays + (size > STRAY)))
        outlier = used * is_gaussian * (size > OUTLIER)
        found = present - used, outlier, is_number(innovation) * (strays >= STRAY_READINGS), present * is_exact, is_cut
        unresolved = used * (spread < routine.by_precision(0, _RESOLVED) * ca.fabs(reading))
        routine.set((counts, counts + column(*found)), (readings, readings + present), (coarse, coarse + unresolved))
        kept.strays.part(sensor).put(strays)
        track.innovations.part(sensor).put(innovation)
        track.scores.part(sensor).put(score)
        track.spreads.part(sensor).put(ca.if_else(present, spread, math.nan))
        track.sensor_flags.part(sensor).put(Doubt.flags(dict(zip(kinds, found))))

    by_row = dict(zip(kinds, ca.vertsplit(counts)))
    by_row[Doubt.COLLAPSED] = track.ess.get() < routine.field("least ess", "table").get()
    flags = routine.variable(track.flags.get() + Doubt.flags(by_row))
    track.flags.put(flags)
    kept.log_likelihood.put(routine.precise(kept.log_likelihood.get()) + track.log_likelihoods.get())
    if frame.agenda:
        kept.innovations.copy(track.innovations)
        return
    lacks_bit = ca.fmod(flags, 2 * INACCURATE_BIT) < INACCURATE_BIT
    flags = ca.fmod(flags, _FIRST_FOLDED) + INACCURATE_BIT * lacks_bit * ca.logic_or(flags >= _FIRST_FOLDED, coarse)
    # In C, a call that only changes the inputs must not hide what the readings of that time showed.
    with routine.when(ca.logic_or(time != routine.instant(row.starts.get()), readings + flags)):
        kept.innovations.copy(track.innovations)
        routine.field("flags", "kept").put(flags)


def _near_cuts(bank: SensorBank, row: LogRows, track: Track, time: Symbolic, p: Symbolic) -> Symbolic:
    """Tell which readings lie near where their sensor's value jumps by a turn."""
    near = ca.SX.zeros(len(bank.names))
    for sensor, low, high in bank.cuts(time, track.mean.get(), row.inputs.get(), p):
        reading, spread = (field.part(sensor).get() for field in (row.readings, track.spreads))
        reach = ca.fmin(_NEAR_CUT[0] * spread, _NEAR_CUT[1] * ca.fabs(high - low))
        near[sensor] += (ca.fabs(reading - low) < reach) + (ca.fabs(reading - high) < reach)
    return near


def _only(sensors: list[int], bank: SensorBank) -> Symbolic:
    return column(*np.isin(range(len(bank.names)), sensors).astype(float))
