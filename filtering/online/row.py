"""What every filter's online routine does around its own work: make a row of a call, and judge the outcome.

The fields that it keeps are named as the entries of a `Memory`. It is `history.continued` and `diagnostics.incidents`
for a single row.
"""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import numpy as np

from ...engine.compiler import Field, Routine, Status
from ...engine.compiler.formula import Symbolic, ca, column, finite, split
from ...sde.dynamics import Dynamics
from ...sde.holds import CUBIC, JUMP
from ..diagnostics import OUTLIER, STRAY, STRAY_READINGS
from ..rows import Signals
from ..sensors import SensorBank

# In single precision, round-off nears 0.05 sd where a prediction's sd is below this share of the reading.
_RESOLVED = 2e-6


class Doubt(enum.IntFlag):
    """The reasons to doubt an update that has succeeded."""

    SKIPPED = 1
    OUTLIER = 2
    LOST = 4
    COLLAPSED = 8
    INACCURATE = 16


class Row(NamedTuple):
    """The time from `start` to `end`, with its `length` as a double, and the signals."""

    start: Symbolic
    end: Symbolic
    length: Symbolic
    signals: Signals

    @classmethod
    def between(cls, routine: Routine, start: Symbolic, end: Symbolic, signals: Signals) -> Row:
        """Return the row between two readings of the clock."""
        start, end = routine.instant(start), routine.instant(end)
        return cls(start, end, routine.precise(end - start), signals)


def params_field(routine: Routine, dynamics: Dynamics) -> Field:
    """Return the field of the model's parameters."""
    return routine.field("params", "kept", dynamics.sizes[3], precise=True)


class Call:
    """Reads the fields "now", "readings" and "new inputs" into a `row`. In the last two, NaN means none.

    Unless it is `exported`, a call that raises a doubt ends at once, so that Python can word the warning.
    """

    def __init__(self, routine: Routine, dynamics: Dynamics, bank: SensorBank, exported: bool) -> None:
        self._routine, self._dynamics, self._bank, self._exported = routine, dynamics, bank, exported
        self._changes: list[tuple[Field, Symbolic]] = []
        now = routine.instant(routine.field("now", "given", precise=True).get())
        readings = routine.field("readings", "given", len(bank.names)).get()
        given = routine.field("new inputs", "given", dynamics.sizes[2]).get()
        time, begun = self._kept("time", now, precise=True), self._kept("begun", 1)
        start = routine.instant(ca.if_else(_is_number(time), time, now))
        routine.require(ca.logic_and(finite(now), now >= start), Status.BAD_TIME)

        last = routine.field("inputs", "kept", given.numel())
        inputs = routine.variable(_filled(given, ca.if_else(begun, last.get(), math.nan)))
        held = routine.variable(ca.if_else(begun, last.get(), inputs))
        self._changes.append((last, inputs))
        present = routine.variable(_is_number(readings))
        readings = routine.variable(_filled(readings, 0))
        routine.require(finite(column(inputs, readings)), Status.BAD_VALUE)
        for count in (readings[sensor] for sensor in np.flatnonzero(bank.counts).tolist()):
            routine.require(ca.logic_and(count >= 0, count == ca.floor(count)), Status.BAD_VALUE)

        present = self._without_repeats(readings, present) if any(bank.skips_repeats) else present
        present, restarts = (
            self._integrals(start, now, begun, readings, present) if bank.owners else (present, column())
        )
        slopes = self._slopes(start, now, begun, held, inputs)
        signals = Signals(held, slopes, inputs, routine.variable(ca.if_else(present, readings, 0)), present, restarts)
        self.row = Row.between(routine, start, now, signals)

    def _kept(self, name: str, following: Symbolic, precise: bool = False) -> Symbolic:
        """Return a field's value, and note what it will become."""
        field = self._routine.field(name, "kept", column(following).numel(), precise=precise)
        self._changes.append((field, following))
        return field.get()

    def _without_repeats(self, readings: Symbolic, present: Symbolic) -> Symbolic:
        field = self._routine.field("last_readings", "kept", readings.numel())
        last, skips = field.get(), column(*map(int, self._bank.skips_repeats))
        self._changes.append((field, ca.if_else(present, readings, last)))
        return self._routine.variable(present * (1 - skips * (readings == last)))

    def _integrals(
        self, start: Symbolic, now: Symbolic, begun: Symbolic, readings: Symbolic, present: Symbolic
    ) -> tuple[Symbolic, Symbolic]:
        """Return the readings that are present, without integrals over no time, and the states that restart."""
        routine, owners, sensors = self._routine, list(self._bank.owners), readings.numel()
        fields = routine.field("began", "kept", precise=True), routine.field("read_at", "kept", sensors, precise=True)
        began, since = (routine.instant(ca.if_else(begun, field.get(), start)) for field in fields)
        self._changes += zip(fields, (began, ca.if_else(present, now, since)))
        empty = routine.variable((since == now) * column(*(int(sensor in owners) for sensor in range(sensors))))
        routine.require(ca.sum1(empty * present * (readings != 0) * (since > began)) == 0, Status.BAD_VALUE)
        return routine.variable(present * (1 - empty)), routine.variable(since[owners] == start)

    def _slopes(self, start: Symbolic, now: Symbolic, begun: Symbolic, held: Symbolic, inputs: Symbolic) -> Symbolic:
        routine, degrees, gap = self._routine, self._dynamics.degrees, now - start
        chords = ca.if_else(gap > 0, (inputs - held) / gap, 0)
        if CUBIC not in degrees:
            return routine.variable(self._dynamics.ramp(chords))
        width = 1 + len(degrees)
        field = routine.field("last_samples", "kept", CUBIC * width, precise=True)
        samples, newest = split(field.get(), *[width] * CUBIC), column(now, inputs)
        times = [routine.instant(sample[0]) - start for sample in samples]
        moved = ca.logic_or(gap > 0, ca.sum1(inputs != held) > 0)
        following = ca.if_else(moved, column(*samples[1:], newest), column(*samples))
        self._changes.append((field, ca.if_else(begun, following, ca.repmat(newest, CUBIC, 1))))
        slopes = ca.SX(len(degrees), CUBIC)
        for place, degree in enumerate(degrees):
            values = [*(sample[1 + place] for sample in samples), inputs[place]]
            curve = _curve([*times, gap], values) if degree == CUBIC else column(chords[place], 0, 0)
            slopes[place, :] = ca.if_else(ca.logic_and(begun, gap > 0), curve, 0).T
        return routine.variable(self._dynamics.ramp(column(slopes)))

    def finish(
        self,
        log_likelihood: Symbolic,
        innovations: Symbolic,
        spreads: Symbolic,
        used: Symbolic,
        doubts: dict[Doubt, Symbolic],
    ) -> None:
        """Judge the row, with the filter's own doubts, and keep it. Nothing after this may fail."""
        routine, bank, present = self._routine, self._bank, self.row.signals.present
        innovations = routine.variable(ca.if_else(present, innovations, math.nan))
        sizes, runs = ca.fabs(innovations), routine.field("strays", "kept", len(bank.names))
        strays = routine.variable(ca.if_else(sizes <= STRAY, 0, runs.get() + (sizes > STRAY)))
        coarse = used * (spreads < routine.by_precision(0, _RESOLVED) * ca.fabs(self.row.signals.readings))
        found = doubts | {
            Doubt.SKIPPED: present - used,
            Doubt.OUTLIER: (used * (sizes > OUTLIER))[bank.gaussian],
            Doubt.LOST: present * (strays >= STRAY_READINGS),
            Doubt.INACCURATE: column(doubts[Doubt.INACCURATE], self._exact_readings(), coarse),
        }
        flags = routine.variable(sum(int(doubt) * (ca.sum1(column(where)) > 0) for doubt, where in found.items()))
        latest = routine.field("innovations", "kept", len(bank.names))
        if self._exported:
            # A call that only changes the inputs must not hide what the readings of that time showed.
            silent = routine.variable(ca.logic_and(self.row.length == 0, ca.sum1(present) + flags == 0))
            kept = routine.field("flags", "kept")
            kept.put(ca.if_else(silent, kept.get(), flags))
            innovations = ca.if_else(silent, latest.get(), innovations)
        else:
            routine.require(flags == 0, Status.NEEDS_CHECK)
        total = routine.field("log_likelihood", "kept", precise=True)
        total.put(routine.precise(total.get()) + log_likelihood)
        latest.put(innovations)
        for field, value in [*self._changes, (runs, strays)]:
            field.put(value)

    def _exact_readings(self) -> Symbolic:
        """Tell which readings come with an accuracy that is not above zero."""
        bank, (_, end, _, signals) = self._bank, self.row
        point = (
            end,
            ca.SX.zeros(self._dynamics.states),
            signals.inputs,
            params_field(self._routine, self._dynamics).get(),
        )
        logged = [not counts and sd.uses(2) and not sd.uses(1) for counts, sd in zip(bank.counts, bank.sds)]
        return (signals.present * (bank.sd(*point) <= 0))[np.flatnonzero(logged).tolist()]


def _is_number(values: Symbolic) -> Symbolic:
    return ca.logic_or(values < math.inf, values > -math.inf)


def _filled(values: Symbolic, blanks: Symbolic) -> Symbolic:
    """Put other values in the place of NaN."""
    return ca.if_else(_is_number(values), values, blanks)


def _curve(times: list[Symbolic], values: list[Symbolic]) -> Symbolic:
    """Return three derivatives at the third of four samples, whose time is zero, by Newton's divided differences.

    A sample counts only if its time differs from the next one's, and no jump lies between it and the third.
    """
    (first, second, _, last), apart = times, times[1] < 0
    smooth = ca.fabs(values[2] - values[1]) <= JUMP * ca.mmax(ca.fabs(column(*values)))
    near, near_value = ca.if_else(apart, second, first), ca.if_else(apart, values[1], values[0])
    chord = (values[3] - values[2]) / last

    def bend(time: Symbolic, value: Symbolic) -> Symbolic:
        return (chord - (value - values[2]) / time) / (last - time)

    square = ca.if_else(ca.logic_or(apart, ca.logic_and(smooth, first < second)), bend(near, near_value), 0)
    cube = ca.if_else(ca.logic_and(apart, first < second), (square - bend(first, values[0])) / (near - first), 0)
    return column(chord - last * (square - cube * near), 2 * (square - cube * (last + near)), 6 * cube)
