"""A table of steps made inside a routine, for a call that learns its times only as it runs.

Times here count from an `origin`, so that they keep their digits on a clock that has run for long.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ..engine.compiler import Field, Routine, Status
from ..engine.compiler.formula import Formula, Symbolic, ca
from .dynamics import Dynamics
from .forcing import BISECTIONS, SAMPLES, SLIVER, longest_step, share_of, timed_parts, value_at


class Stretch(NamedTuple):
    """A time without a jump of the forcing, and the longest step that the forcing allows in it."""

    start: Symbolic
    length: Symbolic
    longest: Symbolic


def spacing(size: Symbolic) -> Symbolic:
    """Return the gap between a double that is not negative and the one below it."""
    return size - ca.fabs(size * (1 - 2.0**-53))


def step_count(start: Symbolic, length: Symbolic, step: Symbolic) -> Symbolic:
    """Count steps as `timeline.step_counts` does, so that round-off in the times adds none."""
    slack = 2 * spacing(ca.fmax(ca.fabs(start), ca.fabs(start + length)))
    return ca.fmax(ca.ceil((length - slack) / step * (1 - 1e-12)), 1)


def has_jumps(dynamics: Dynamics) -> bool:
    """Tell whether the forcing may jump, so that there may be several stretches."""
    return dynamics.timed and bool(timed_parts(dynamics)[1].outputs)


@contextmanager
def each_stretch(
    routine: Routine, dynamics: Dynamics, origin: Symbolic, start: Symbolic, length: Symbolic, p: Symbolic
) -> Iterator[Stretch]:
    """Repeat the enclosed statements for the parts into which `around_forcing` would cut an interval."""
    if not has_jumps(dynamics):
        yield Stretch(start, length, longest_step(routine, dynamics, origin + start, length, p))
        return
    edges = routine.field("jumps", "scratch", per="stretches", precise=True)
    round_off = routine.precise(8 * spacing(ca.fabs(origin) + start + length))
    count = _note_edges(routine, edges, timed_parts(dynamics)[1], origin, start, length, round_off, p)
    first = routine.precise(start)
    with routine.count(routine.index(count, "stretches")) as number:
        last = routine.precise(edges[number].get())
        longest = longest_step(routine, dynamics, origin + first, last - first, p)
        yield Stretch(
            first, last - first, ca.if_else(last - first < SLIVER * length + 8 * round_off, math.inf, longest)
        )
        routine.set((first, last))


def _note_edges(
    routine: Routine,
    edges: Field,
    sides: Formula,
    origin: Symbolic,
    start: Symbolic,
    length: Symbolic,
    round_off: Symbolic,
    p: Symbolic,
) -> Symbolic:
    """Note a time before and one after each jump, and then the end. Return how many there are."""
    count, latest, end = routine.variable(0), routine.precise(start), routine.precise(start + length)

    def note(edge: Symbolic, wanted: Symbolic) -> None:
        with routine.when(wanted):
            routine.require(count < routine.limit("stretches"), Status.TOO_MANY_STEPS)
            edges[routine.index(count, "stretches")].put(edge)
            routine.set((count, count + 1), (latest, edge))

    def differs(time: Symbolic) -> Symbolic:
        return ca.sum1(ca.fabs(value_at(sides, origin + time, p) - side) > 0) > 0

    # A jump at an end of the interval, or within round-off of one, matters too.
    before = routine.precise(start - round_off)
    side = routine.precise(value_at(sides, origin + before, p))
    with routine.loop(SAMPLES + 1) as number:
        sample = routine.precise(
            ca.if_else(number < SAMPLES, start + length * share_of(number, SAMPLES), end + round_off)
        )
        with routine.loop_while(ca.logic_and(before < sample, differs(sample)), "stretches"):
            after = routine.precise(sample)
            with routine.loop(BISECTIONS):
                middle = routine.precise((before + after) / 2)
                crossed = routine.variable(differs(middle))
                routine.set((before, ca.if_else(crossed, before, middle)), (after, ca.if_else(crossed, middle, after)))
            margin = after - before + round_off
            for edge in map(routine.precise, (before - margin, after + margin)):
                note(edge, ca.logic_and(edge > latest, edge < end))
            routine.set((before, after), (side, value_at(sides, origin + after, p)))
        routine.set((before, sample))
    note(end, ca.SX(1))
    return count
