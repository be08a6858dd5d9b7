"""The parts of a model that depend on time alone. A step's error estimate cannot see a pulse that it passes over."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..engine.caching import built_once
from ..engine.checks import Array
from ..engine.compiler import Kernel, Program
from ..engine.compiler.formula import Formula, Symbolic, ca, column, split, symbols
from ..engine.floats import HUGE
from .dynamics import Dynamics
from .edges import jumps_at, side
from .timeline import Timeline

_GOLDEN_SHARE = 0.618034
SAMPLES = 256
# A jump is narrowed down this often by half, to about 1e-12 of its interval.
BISECTIONS = 32
_SAMPLES_AT_ONCE = 2**16
# An interval below this share of the span only holds a jump.
SLIVER = 1e-9


def jump_times(dynamics: Dynamics, edges: Array, p: Array, samples: int = SAMPLES) -> Array:
    """Return a time just before and one just after each jump of the forcing between the edges."""
    sides, found = timed_parts(dynamics)[1], [np.zeros(0)]
    if not sides.outputs:
        return found[0]
    for _, times in _sample_times(
        edges[:-1], edges[1:], np.concatenate([[0], share_of(np.arange(samples), samples, np.floor), [1]])
    ):
        values = _at(sides, times, p)
        side, row, place = np.nonzero(values[..., 1:] != values[..., :-1])
        before, after, first = times[row, place], times[row, place + 1], values[side, row, place]
        for _ in range(BISECTIONS if len(side) else 0):
            middle = (before + after) / 2
            same = _at(sides, middle, p)[side, range(len(side))] == first
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        # Round-off in the time of a step must not carry it across.
        margin = after - before + 8 * np.spacing(np.abs(times).max())
        found += [before - margin, after + margin]
    times = np.concatenate(found)
    return times[(times > edges[0]) & (times < edges[-1])]


def longest_step(
    program: Program, dynamics: Dynamics, start: Symbolic, length: Symbolic, p: Symbolic, samples: Any = SAMPLES
) -> Symbolic:
    """Return the longest step in a stretch of time that cannot pass over a feature of the forcing.

    A step may last half as long as the steepest part of the forcing would take to cross its range.
    """
    forcing = timed_parts(dynamics)[0] if dynamics.timed else None
    if not (forcing and forcing.outputs):
        return ca.SX(math.inf)

    def sampled(number: Symbolic) -> list[Symbolic]:
        share = program.variable(share_of(number, samples))
        values = value_at(forcing, start + length * share, p)
        # The limits keep differences from overflowing.
        return [
            share,
            program.variable(ca.if_else(values > -np.inf, ca.fmin(values, HUGE), ca.if_else(values < 0, -HUGE, 0))),
        ]

    share, values = sampled(ca.SX(0))
    low, high, steepest = program.variable(values), program.variable(values), program.variable(0 * values)
    with program.loop(samples - 1) as before:
        next_share, following = sampled(before + 1)
        program.set(
            (steepest, ca.fmax(steepest, ca.fabs(following - values) / (next_share - share))),
            (low, ca.fmin(low, following)),
            (high, ca.fmax(high, following)),
            (share, next_share),
            (values, following),
        )
    moving = high - low > program.by_precision(1e-9, 1e-5) * ca.fmax(high, -low)
    crossing = ca.mmin(ca.if_else(moving, (high - low) / steepest, 1))
    return program.variable(ca.if_else(crossing < 1 / 4, crossing * length / 2, math.inf))


@built_once
def _longest_steps(dynamics: Dynamics) -> Kernel:
    program = Program()
    samples, p = split(program.shared("settings", 1 + dynamics.sizes[3]), 1, dynamics.sizes[3])
    start, end = split(program.read("stretch", 2), 1, 1)
    program.write("step", longest_step(program, dynamics, start, end - start, p, samples))
    return program.compile()


def forcing_steps(dynamics: Dynamics, starts: Array, ends: Array, p: Array, samples: int = SAMPLES) -> Array:
    """Return the `longest_step` of each stretch of time."""
    arrays = {"settings": np.append(samples, p), "stretch": np.array([starts, ends])}
    return _longest_steps(dynamics)(len(starts), arrays, rounds=samples)["step"][0]


def around_forcing(dynamics: Dynamics, timeline: Timeline, p: Array, samples: int = SAMPLES) -> tuple[Timeline, Array]:
    """Return the timeline with an edge at each side of every jump, and each interval's longest step."""
    if not dynamics.timed:
        return timeline, np.full(len(timeline.edges) - 1, np.inf)
    timeline = timeline.refined(jump_times(dynamics, timeline.edges, p, samples))
    edges = timeline.edges
    limits = forcing_steps(dynamics, edges[:-1], edges[1:], p, samples)
    holds_a_jump = np.diff(edges) < SLIVER * timeline.span + 64 * np.spacing(np.abs(edges).max())
    return timeline, np.where(holds_a_jump, np.inf, limits)


def share_of(number: Any, samples: Any, floor: Callable[[Any], Any] = ca.floor) -> Any:
    """Return where a sample lies in an interval. Being uneven, the samples cannot fall into step with a period."""
    turns = _GOLDEN_SHARE * number**2
    return (number + 1 / 4 + (turns - floor(turns)) / 2) / samples


def value_at(formula: Formula, t: Symbolic, p: Symbolic) -> Symbolic:
    """Return one of the `timed_parts` at a time."""
    return column(formula.symbolic(t, ca.SX.zeros(formula.sizes[1]), ca.SX.zeros(formula.sizes[2]), p))


def _sample_times(starts: Array, ends: Array, shares: Array) -> Iterator[tuple[slice, Array]]:
    size = max(_SAMPLES_AT_ONCE // len(shares), 1)
    for first in range(0, len(starts), size):
        part = slice(first, first + size)
        yield part, starts[part, None] + (ends - starts)[part, None] * shares


def _at(formula: Formula, times: Array, p: Array) -> Array:
    return formula(times[None], np.zeros(formula.sizes[1]), np.zeros(formula.sizes[2]), p)


@built_once
def timed_parts(dynamics: Dynamics) -> tuple[Formula, Formula]:
    """Return the largest parts of the model that depend on time alone, and the sides of the jumps in them."""
    point = symbols(*dynamics.sizes)
    whole = Formula.of(point, column(dynamics.fields(*point)))
    needs, values = whole.dependencies(), whole.values(*point)
    timed = {index for index, need in enumerate(needs) if need - {3} == {0}}
    used = {each for node, need in zip(whole.nodes, needs) if need & {1, 2} and node[0] != "input" for each in node[1:]}
    parts = [values[index] for index in sorted(timed & (used | set(whole.outputs)))]
    sides = [
        side(name, values[index], *(values[each] for each in operands))
        for index, (name, *operands) in enumerate(whole.nodes)
        if index in timed and jumps_at(name)
    ]
    return Formula.of(point, column(*parts)), Formula.of(point, column(*sides))
