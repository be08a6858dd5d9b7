"""Cut time into segments where the parts of a model that depend on time alone switch, and limit the steps in each.

A step's error estimate cannot see a pulse that it passes over. So switches are found from the formula, by interval
arithmetic, and each gets a sliver of time to itself. `next_segment` is the one rule: programs go through
`each_segment`, and `around_forcing` runs it on a whole timeline.

Times here count from an `origin`, so that they keep their digits on a clock that has run for long.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..engine.caching import built_once
from ..engine.checks import Array
from ..engine.compiler import Kernel, Program, Record, Value, entry
from ..engine.compiler.enclosure import enclose
from ..engine.compiler.formula import Formula, Symbolic, ca, column, symbols
from ..engine.errors import InputError
from ..engine.floats import LARGE
from .dynamics import Dynamics
from .edges import side
from .timeline import Timeline, spacing

# A forcing is looked at in the first number of places, and in the second if those leave a doubt.
_GLANCES, SAMPLES = 8, 256
# Steps see for themselves a forcing that keeps to a parabola within this share of its range.
_GENTLE = 0.01
# The search for one switch halves so often at most. It then looks only at the ends of as many equal pieces.
MOST_HALVINGS = 2**14
_MOST_SEGMENTS = 10_000_000
_GOLDEN_SHARE = 0.618034
_FLOAT_ROUND_OFF = 1e-5
# A parabola's slope promises at most five times the change that the middle and the end of a step show.
_MOST_PROMISE = 8
# These go from one level to another about the zero of their operand. So do the others within an exponential, a power or
# a divisor, or they make a bump there. Either may be too narrow for any sample to hit.
_SIGMOIDS, _BUMPS = ("tanh", "erf", "atan"), ("exp", "sq", "pow", "cosh")
# There, these make a bump where their slope is zero.
_SLOPES = {"sin": ca.cos, "cos": ca.sin}


class Segment(Record):
    """A time without a switch, or a sliver that holds one, and the longest step that the forcing allows in it."""

    start: Value = entry(kind="precise")
    end: Value = entry(kind="precise")
    longest: Value = entry()
    unsure: Value = entry()  # whether the search gave up before it could rule out a switch


class Forcing(NamedTuple):
    """The largest `parts` of a model that depend on time alone, and the `sides` that change where they switch.

    The `sharp` sides are those of jumps and kinks. The others mark the middle of a smooth bump or rise.
    """

    parts: Formula
    sides: Formula
    sharp: Formula


@built_once
def forcing_of(dynamics: Dynamics) -> Forcing:
    """Return a model's forcing, as formulas of (t, p)."""
    t, _, _, p = point = symbols(*dynamics.sizes)
    whole = Formula.of(point, column(dynamics.fields(*point)))
    needs = whole.dependencies()
    values = whole.values(*point)
    timed = [index for index, need in enumerate(needs) if need - {3} == {0}]
    used = {each for node, need in zip(whole.nodes, needs) if need & {1, 2} and node[0] != "input" for each in node[1:]}
    parts = [values[index] for index in timed if index in used or index in whole.outputs]
    smooth = []
    sharp = []
    within: set[int] = set()  # an exponential, a power or a divisor
    for index in reversed(timed):
        name, *operands = whole.nodes[index]
        if name == "input":
            continue
        shapes = name in _BUMPS or (name == "mul" and operands[0] == operands[1])
        if name in _SIGMOIDS or (shapes and index in within):
            smooth.append(ca.sign(values[operands[0]]))
        elif name in _SLOPES and index in within:
            smooth.append(ca.sign(_SLOPES[name](values[operands[0]])))
        elif name not in ("log", "sqrt", "pow"):
            sharp.append(side(name, values[index], *(values[each] for each in operands)))
        if index in within or name in ("exp", "pow", "inv"):
            within.update(operands)
        elif name == "div":
            within.add(operands[1])
    sharp = [each for each in sharp if each is not None and ca.depends_on(each, t)]
    return Forcing(*(Formula.of([t, p], column(*each)) for each in (parts, sharp + smooth, sharp)))


def outruns(dynamics: Dynamics, t: Symbolic, p: Symbolic, h: Symbolic) -> Symbolic:
    """Tell whether the forcing's slope at the start of a step promises far more change than the step brings.

    That is so just after a switch that sets off a root or a fast transient.
    """
    if not has_switches(dynamics):
        return ca.SX(0)
    parts = forcing_of(dynamics).parts
    (time,) = symbols(1)
    slope = ca.substitute(ca.jacobian(column(parts.symbolic(time, p)), time), time, t)
    if slope.is_zero():
        return ca.SX(0)
    first, middle, last = (column(parts.symbolic(t + share * h, p)) for share in (0, 1 / 2, 1))
    change = ca.fmax(ca.fabs(middle - first), ca.fabs(last - first)) + _FLOAT_ROUND_OFF * ca.fabs(first)
    return ca.sum1(ca.fabs(slope * h) > _MOST_PROMISE * change) > 0


def duration(program: Program, start: Symbolic, end: Symbolic) -> Symbolic:
    """Return the time between two doubles as an ordinary number, which in single precision is a float."""
    return program.variable(program.instant(end) - program.instant(start), constant=True)


def has_switches(dynamics: Dynamics) -> bool:
    """Tell whether an interval may have several segments."""
    return dynamics.timed and bool(forcing_of(dynamics).sides.outputs)


def next_segment(
    program: Program,
    dynamics: Dynamics,
    origin: Symbolic,
    start: Symbolic,
    end: Symbolic,
    p: Symbolic,
    samples: Symbolic | None = SAMPLES,
) -> Segment:
    """Return the first segment of the time from start to end.

    Without `samples`, as for a given step, its steps have no limit. It then ends only at a sharp switch, because a long
    step from the peak of a narrow bump would hold that peak throughout.
    """
    segment = Segment(start, end, ca.SX(math.inf), ca.SX(0))
    if not dynamics.timed:
        return segment
    forcing = forcing_of(dynamics)
    parts = forcing.parts
    sides = forcing.sharp if samples is None else forcing.sides
    is_sliver = ca.SX(0)
    if sides.outputs:
        # Round-off in the time of a step must not carry it across a switch.
        margin = program.precise(8 * spacing(ca.fabs(origin) + end) + program.by_precision(0, 2e-7) * end)
        before, after, segment.unsure = _first_switch(program, sides, origin, start - margin, end + margin, margin, p)
        is_sliver = program.variable(ca.logic_and(before < start + 3 * margin, before < after), constant=True)
        segment.end = program.precise(ca.fmin(ca.if_else(is_sliver, after + 2 * margin, before - margin), end))
    if parts.outputs and samples is not None:
        length = program.precise(segment.end - start)
        segment.longest = _longest_step(program, parts, origin + start, length, p, samples, 1 - is_sliver)
    return segment


@contextmanager
def each_segment(
    program: Program,
    dynamics: Dynamics,
    origin: Symbolic,
    start: Symbolic,
    end: Symbolic,
    p: Symbolic,
    samples: int | None = SAMPLES,
    alive: Symbolic = 1,
) -> Iterator[Segment]:
    """Repeat the enclosed statements for each segment while some path is `alive`, and at least once.

    A path that has reached the end before the others gets empty segments.
    """
    if not has_switches(dynamics):
        yield next_segment(program, dynamics, origin, start, end, p, samples)
        return
    reached = program.precise(start)
    going = program.variable(1, constant=True)
    with program.loop_while(going, "segments"):
        segment = next_segment(program, dynamics, origin, reached, end, p, samples)
        yield segment
        program.set((reached, segment.end), (going, alive * (segment.end < end)))


def _first_switch(
    program: Program, sides: Formula, origin: Symbolic, start: Symbolic, end: Symbolic, least: Symbolic, p: Symbolic
) -> tuple[Symbolic, Symbolic, Symbolic]:
    """Return times on both sides of the first switch, `least` apart at most, and whether one may have been missed.

    Both times are infinite if there is none. A piece of time is passed if no side can change in it, and else halved.
    """
    clear = program.precise(start)
    reach = program.precise(end)
    tries, found, unsure = (program.variable(0, constant=True) for _ in range(3))
    going = ca.logic_and(clear < end, ca.logic_not(found))
    with program.loop_while(going, 6 * MOST_HALVINGS):
        width = program.precise(reach - clear)
        ends = [program.instant(origin + each) for each in (clear, reach)]
        lower, upper = enclose(sides, [ends[0], p], [ends[1], p])
        may_change = ca.logic_and(ca.sum1(lower < upper), width > least)
        changes = ca.sum1(ca.fabs(sides.symbolic(ends[0], p) - sides.symbolic(ends[1], p)) > 0) > 0
        affordable = ca.logic_or(tries < MOST_HALVINGS, width * MOST_HALVINGS > end - start)
        narrow = ca.logic_and(changes, width <= least)
        passed = program.variable(going * ca.logic_not(changes + may_change * affordable), constant=True)
        halved = going * ca.logic_not(passed + narrow)
        program.set(
            (clear, ca.if_else(passed, reach, clear)),
            (reach, ca.if_else(passed, ca.fmin(reach + 2 * width, end), ca.if_else(halved, clear + width / 2, reach))),
            (tries, tries + 1),
            (found, ca.logic_or(found, going * narrow)),
            (unsure, ca.logic_or(unsure, passed * may_change)),
        )
    return ca.if_else(found, clear, math.inf), ca.if_else(found, reach, math.inf), unsure


def _longest_step(
    program: Program,
    parts: Formula,
    start: Symbolic,
    length: Symbolic,
    p: Symbolic,
    samples: Symbolic,
    wanted: Symbolic,
) -> Symbolic:
    """Return the longest step that cannot pass over a feature of the forcing, where that is `wanted`.

    Unless each part is gentle, a step may last half as long as the steepest would take to cross its range.
    """

    def kept(value: Symbolic) -> Symbolic:
        return program.variable(value, constant=True)

    def at(share: Symbolic) -> Symbolic:
        values = column(parts.symbolic(start + length * share, p))
        # The limits keep differences from overflowing.
        return kept(ca.if_else(values > -LARGE, ca.fmin(values, LARGE), ca.if_else(values < 0, -LARGE, 0)))

    first, middle, last = at(0), at(1 / 2), at(1)
    lower, upper = enclose(parts, [start, p], [start + length, p])
    possible = kept(upper - lower)
    longest = kept(math.inf)
    count = kept(_GLANCES)
    doubtful = kept(wanted * samples * length > 0)
    with program.loop_while(doubtful, 2):
        share, values = kept(0), kept(first)
        low, high, steepest, departure = kept(first), kept(first), kept(0 * first), kept(0 * first)
        with program.loop(count + 1, SAMPLES + 1) as number:
            # Being uneven, the samples cannot fall into step with a period.
            turns = _GOLDEN_SHARE * number**2
            s = kept(ca.fmin((number + 1 / 4 + (turns - ca.floor(turns)) / 2) / count, 1))
            following = at(s)
            parabola = first + s * (last - first) + 2 * s * (1 - s) * (2 * middle - first - last)
            program.set(
                (steepest, ca.fmax(steepest, ca.fabs(following - values) / (s - share))),
                (departure, ca.fmax(departure, ca.fabs(following - parabola))),
                (low, ca.fmin(low, following)),
                (high, ca.fmax(high, following)),
                (share, s),
                (values, following),
            )
        round_off = program.by_precision(1e-9, _FLOAT_ROUND_OFF) * ca.fmax(high, -low)
        rough = departure > _GENTLE * (high - low) + round_off
        crossing = ca.mmin(ca.if_else(ca.logic_and(rough, steepest), (high - low) / steepest, math.inf))
        unseen = possible > 2 * (high - low) + round_off
        program.set(
            (longest, ca.if_else(doubtful, crossing * length / 2, longest)),
            (doubtful, doubtful * (count == _GLANCES) * (ca.sum1(rough + unseen) > 0)),
            (count, ca.fmax(samples, 2 * _GLANCES)),
        )
    return longest


@built_once
def _segments_kernel(dynamics: Dynamics, sampled: bool) -> Kernel:
    """Each path takes one interval, and writes its next few segments. Those after its end are empty."""
    program = Program()
    p = program.shared("p", dynamics.sizes[3])
    samples = program.shared("samples", 1)
    origin, start, end = ca.vertsplit(program.variable(program.read("intervals", 3)))
    with program.loop(program.shared("count", 1)):
        segment = next_segment(program, dynamics, origin, start, end, p, samples if sampled else None)
        program.write("segments", *segment)
        program.set((start, segment.end))
    return program.compile()


def around_forcing(dynamics: Dynamics, timeline: Timeline, p: Array, samples: int = SAMPLES) -> tuple[Timeline, Array]:
    """Return the timeline that has an edge around every switch, and the longest step in each of its intervals.

    With no `samples`, as for a given step, the steps have no limit and only sharp switches count.
    """
    edges = timeline.edges
    if not (timeline.span and (dynamics.timed if samples else has_switches(dynamics))):
        return timeline, np.full(len(edges) - 1, np.inf)
    waiting = np.array([edges[:-1], np.zeros(len(edges) - 1), np.diff(edges)])
    kernel = _segments_kernel(dynamics, samples > 0)
    starts = []
    limits = []
    unsure = False
    count = 1
    while waiting.size:
        arrays = {"p": p, "samples": [samples], "intervals": waiting, "count": [count]}
        work = count * (1 + samples)
        found = kernel(waiting.shape[1], arrays, records={"segments": count}, rounds=work)
        segments = Segment.layout().unpack(found["segments"], axis=1)
        lasting = segments.end > segments.start
        starts.append((waiting[0] + segments.start)[lasting])
        limits.append(segments.longest[lasting])
        unsure |= bool(segments.unsure.any())
        waiting[1] = segments.end[-1]
        waiting = waiting[:, waiting[1] < waiting[2]]
        count = min(2 * count, 1 + 2**16 // (1 + waiting.shape[1]))
        if waiting.size and sum(map(len, starts)) > _MOST_SEGMENTS + len(edges):
            raise InputError(
                f"The model switches in time over {_MOST_SEGMENTS // 2:,} times in this run. Shorten the run, or "
                "write the switching signal's mean in its place."
            )
    starts, firsts = np.unique(np.concatenate(starts), return_index=True)
    refined = timeline.refined(starts, unsure)
    return refined, np.concatenate(limits)[firsts][np.searchsorted(starts, refined.edges[:-1])]
