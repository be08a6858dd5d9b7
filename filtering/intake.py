"""Make a row of a time, its readings and its inputs: hold the inputs, drop stale repeats, and follow the integrals."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from ..engine.compiler import Record, Routine, Status, Value, entry
from ..engine.compiler.formula import Symbolic, ca, column, finite, split
from ..engine.compiler.statements import Index
from ..sde.dynamics import Dynamics
from ..sde.holds import CUBIC, JUMP
from .findings import Refusal
from .rows import LogRows, Samples, is_number
from .sensors import SensorBank
from .state import History, dimensions


class Refused(Record):
    """The bit of a `Refusal`, and where it arose."""

    prefix = "refused "

    flags: Value = entry()
    row: Value = entry()
    sensor: Value = entry()


class Intake:
    """Appends the statements that fill `rows` from samples. The history changes only when it is told to `keep` that."""

    def __init__(self, routine: Routine, dynamics: Dynamics, bank: SensorBank, exported: bool) -> None:
        sizes = dimensions(dynamics, bank)
        self._routine = routine
        self._dynamics = dynamics
        self._bank = bank
        self._kept = History.layout(sizes).fields(routine, "kept")
        self._past = History.layout(sizes).load(routine, self._kept)
        self._samples = Samples.layout(sizes).fields(routine, "given", per="rows")
        self._refused = None if exported else Refused.layout().fields(routine, "result")
        self._number = routine.variable(0)
        self.rows = LogRows.layout(sizes).fields(routine, "scratch", per="rows")

    def take(self, place: Index | int) -> None:
        """Take the next sample, which is at this place."""
        routine, past, bank = self._routine, self._past, self._bank
        now, readings, given = (field[place].get() for field in self._samples)
        now = routine.instant(now)
        start = routine.instant(ca.if_else(is_number(past.time), past.time, now))
        inputs = routine.variable(ca.if_else(is_number(given), given, ca.if_else(past.begun, past.inputs, math.nan)))
        held = routine.variable(ca.if_else(past.begun, past.inputs, inputs))
        present = routine.variable(is_number(readings))
        y = routine.variable(ca.if_else(present, readings, 0))
        self.rows.starts[place].put(start)

        self._refuse(Refusal.NOT_A_NUMBER, 1 - finite(now), Status.BAD_TIME)
        self._refuse(Refusal.BACKWARDS, now < start, Status.BAD_TIME)
        self._refuse(Refusal.NO_INPUT, ca.sum1(1 - is_number(inputs)))
        self._refuse(Refusal.NOT_A_NUMBER, 1 - finite(column(inputs, y)))
        self._refuse(Refusal.NOT_A_COUNT, _marks(bank.counts) * ca.logic_or(y < 0, y != ca.floor(y)))
        if past.last_readings.numel():
            repeated = routine.variable(_marks(bank.skips_repeats) * (y == past.last_readings))
            routine.set((past.last_readings, ca.if_else(present, y, past.last_readings)))
            routine.set((present, present * (1 - repeated)))
        restarts = self._follow_integrals(start, now, y, present) if bank.owners else column()
        slopes = self._slopes(start, now, held, inputs)

        row = LogRows(start, now, held, slopes, inputs, ca.if_else(present, y, math.nan), restarts)
        for field, value in zip(self.rows, row):
            field[place].put(value)
        routine.set((past.time, now), (past.begun, 1), (past.inputs, inputs), (self._number, self._number + 1))

    def keep(self) -> None:
        """Remember the samples that have been taken."""
        for field, value in zip(self._kept, self._past):
            field.put(value)

    def _refuse(self, kind: Refusal, wrong: Symbolic, status: Status = Status.BAD_VALUE) -> None:
        """End the call if anything is `wrong`, which may have an entry for each sensor."""
        routine = self._routine
        wrong = column(wrong)
        if wrong.is_zero():
            return
        if self._refused:
            with routine.when(ca.sum1(wrong)):
                sensor = ca.mmax((wrong > 0) * column(*range(wrong.numel())))
                for field, value in zip(self._refused, Refused(kind.bit, self._number, sensor)):
                    field.put(value)
        routine.require(ca.sum1(wrong) == 0, status)

    def _follow_integrals(self, start: Symbolic, now: Symbolic, y: Symbolic, present: Symbolic) -> Symbolic:
        """Blank the integrals over no time, and return which of the states that hold integrals restart."""
        routine = self._routine
        past = self._past
        owners = list(self._bank.owners)
        began = routine.instant(ca.if_else(past.begun, past.began, start))
        since = routine.instant(ca.if_else(past.begun, past.read_at, start))
        empty = routine.variable((since == now) * _marks(np.isin(range(y.numel()), owners)))
        # What a sensor gathered before the filter began is unknown, so that reading only starts the next integral.
        self._refuse(Refusal.EMPTY_INTEGRAL, empty * present * (y != 0) * (since > began))
        routine.set((past.began, began), (past.read_at, ca.if_else(present, now, since)))
        routine.set((present, present * (1 - empty)))
        return routine.variable(since[owners] == start)

    def _slopes(self, start: Symbolic, now: Symbolic, held: Symbolic, inputs: Symbolic) -> Symbolic:
        """Return how the inputs move up to the row. A cubic one follows the curve through its last four samples."""
        routine, past, degrees = self._routine, self._past, self._dynamics.degrees
        gap = now - start
        chords = ca.if_else(gap > 0, (inputs - held) / gap, 0)
        if CUBIC not in degrees:
            return self._dynamics.ramp(chords)
        samples = split(past.last_samples, *[1 + len(degrees)] * CUBIC)
        times = [routine.instant(sample[0]) - start for sample in samples]
        slopes = ca.SX(len(degrees), CUBIC)
        for place, degree in enumerate(degrees):
            values = [*(sample[1 + place] for sample in samples), inputs[place]]
            curve = _curve([*times, gap], values) if degree == CUBIC else column(chords[place], 0, 0)
            slopes[place, :] = ca.if_else(ca.logic_and(past.begun, gap > 0), curve, 0).T
        slopes = routine.variable(self._dynamics.ramp(column(slopes)))

        newest = column(now, inputs)
        moved = ca.logic_or(gap > 0, ca.sum1(inputs != held) > 0)
        following = ca.if_else(moved, column(*samples[1:], newest), past.last_samples)
        routine.set((past.last_samples, ca.if_else(past.begun, following, ca.repmat(newest, CUBIC, 1))))
        return slopes


def _marks(truths: ArrayLike) -> Symbolic:
    return column(*np.asarray(truths, dtype=float))


def _curve(times: list[Symbolic], values: list[Symbolic]) -> Symbolic:
    """Return three derivatives at the third of four samples, whose time is zero, by Newton's divided differences.

    A sample counts only if its time differs from the next one's, and no jump lies between it and the third.
    """
    first, second, _, last = times
    apart = times[1] < 0
    smooth = ca.fabs(values[2] - values[1]) <= JUMP * ca.mmax(ca.fabs(column(*values)))
    near, near_value = ca.if_else(apart, second, first), ca.if_else(apart, values[1], values[0])
    chord = (values[3] - values[2]) / last

    def bend(time: Symbolic, value: Symbolic) -> Symbolic:
        return (chord - (value - values[2]) / time) / (last - time)

    square = ca.if_else(ca.logic_or(apart, ca.logic_and(smooth, first < second)), bend(near, near_value), 0)
    cube = ca.if_else(ca.logic_and(apart, first < second), (square - bend(first, values[0])) / (near - first), 0)
    return column(chord - last * (square - cube * near), 2 * (square - cube * (last + near)), 6 * cube)
