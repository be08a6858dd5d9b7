"""The parts of a model that depend on time alone. A step's error estimate cannot see a pulse that it passes over."""

from collections.abc import Iterator

import numpy as np

from ..engine.caching import built_once
from ..engine.checks import Array
from ..engine.compiler.formula import Formula, column, symbols
from .dynamics import Dynamics
from .edges import jumps_at, side
from .timeline import Timeline

_GOLDEN_SHARE = 0.618034
SAMPLES = 256
# A jump is narrowed down this often by half, to about 1e-12 of its interval.
_BISECTIONS = 32
_SAMPLES_AT_ONCE = 2**16


def jump_times(dynamics: Dynamics, edges: Array, p: Array, samples: int = SAMPLES) -> Array:
    """Return a time just before and one just after each jump of the forcing between the edges."""
    sides, found = _forcing(dynamics)[1], [np.zeros(0)]
    if not sides.outputs:
        return found[0]
    for _, times in _sample_times(edges[:-1], edges[1:], np.concatenate([[0], _shares(samples), [1]])):
        values = _at(sides, times, p)
        side, row, place = np.nonzero(values[..., 1:] != values[..., :-1])
        before, after, first = times[row, place], times[row, place + 1], values[side, row, place]
        for _ in range(_BISECTIONS if len(side) else 0):
            middle = (before + after) / 2
            same = _at(sides, middle, p)[side, range(len(side))] == first
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        # Round-off in the time of a step must not carry it across.
        margin = after - before + 8 * np.spacing(np.abs(times).max())
        found += [before - margin, after + margin]
    times = np.concatenate(found)
    return times[(times > edges[0]) & (times < edges[-1])]


def forcing_steps(dynamics: Dynamics, starts: Array, ends: Array, p: Array, samples: int = SAMPLES) -> Array:
    """Return, for each stretch of time, the longest step that cannot pass over a feature of the forcing.

    A step may last half as long as the steepest part of the forcing would take to cross its range.
    """
    forcing, limits, shares = _forcing(dynamics)[0], np.full(len(starts), np.inf), _shares(samples)
    if not forcing.outputs:
        return limits
    for part, times in _sample_times(starts, ends, shares):
        values = np.nan_to_num(_at(forcing, times, p)) / 4  # so that differences cannot overflow
        ranges, steepest = np.ptp(values, axis=-1), np.abs(np.diff(values) / np.diff(shares)).max(axis=-1)
        moving = ranges > 1e-9 * np.abs(values).max(axis=-1)
        share = np.where(moving, ranges / np.where(moving, steepest, 1), 1).min(axis=0)
        limits[part] = np.where(share < 1 / 4, share * (ends - starts)[part] / 2, np.inf)
    return limits


def around_forcing(dynamics: Dynamics, timeline: Timeline, p: Array, samples: int = SAMPLES) -> tuple[Timeline, Array]:
    """Return the timeline with an edge at each side of every jump, and each interval's longest step."""
    if not dynamics.timed:
        return timeline, np.full(len(timeline.edges) - 1, np.inf)
    timeline = timeline.refined(jump_times(dynamics, timeline.edges, p, samples))
    edges = timeline.edges
    limits = forcing_steps(dynamics, edges[:-1], edges[1:], p, samples)
    holds_a_jump = np.diff(edges) < 1e-9 * timeline.span + 64 * np.spacing(np.abs(edges).max())
    return timeline, np.where(holds_a_jump, np.inf, limits)


def _shares(samples: int) -> Array:
    """Return places in an interval. Being uneven, they cannot fall into step with a period."""
    return (np.arange(samples) + 1 / 4 + (_GOLDEN_SHARE * np.arange(samples) ** 2 % 1) / 2) / samples


def _sample_times(starts: Array, ends: Array, shares: Array) -> Iterator[tuple[slice, Array]]:
    size = max(_SAMPLES_AT_ONCE // len(shares), 1)
    for first in range(0, len(starts), size):
        part = slice(first, first + size)
        yield part, starts[part, None] + (ends - starts)[part, None] * shares


def _at(formula: Formula, times: Array, p: Array) -> Array:
    return formula(times[None], np.zeros(formula.sizes[1]), np.zeros(formula.sizes[2]), p)


@built_once
def _forcing(dynamics: Dynamics) -> tuple[Formula, Formula]:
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
