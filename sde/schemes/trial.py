"""Trial paths, each with a shadow at half the step, and what they show of the error at the outputs."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Kernel, Program, Record, random_key
from ...engine.compiler.formula import ca, column, split
from ...engine.floats import LARGE, SMALL
from ..dynamics import Dynamics
from ..edges import find_edges
from ..timeline import Timeline
from .integrator import Integrator
from .loop import Shadow, Stepper
from .steps import Stepping, StepTable, each_interval

# A state without noise is measured against this share of how far it moves.
_SHARE_OF_MOVEMENT = 0.02
# A spread below this share of the movement would ask for more digits than any use of the result has.
_LEAST_SHARE = 1e-5
# A cost is only compared with others, so it is measured against no less than this share of itself.
_SHARE_OF_COST = 0.1
# Early outputs, to which little noise has come yet, are measured against this share of the usual spread.
_SHARE_OF_USUAL = 1 / 4
# How often a check may find an error that is only chance.
_FALSE_ALARMS = 0.02
# What round-off may add up to over a run, as a share of a state.
ROUND_OFF = 1e-11
_MOST_OUTPUTS = 32


class Trial(Record):
    """Paths in opposite pairs: the second half has the first half's normals, with their signs changed."""

    whole: Array  # (output, value, path): the states and, with a stop, the time spent before it
    halves: Array  # the same for the shadows
    unresolved: Array  # (output, state, path), as in `LocalError`
    low: Array  # (state, path): the least value so far
    high: Array  # and the greatest
    steps: Array  # (interval, path), or one row for the last interval
    attempts: Array  # (path,)
    forced: Array  # (path,)
    next_step: Array  # (path,)

    @classmethod
    def joined(cls, parts: Iterable[Trial]) -> Trial:
        """Return all of these trials' paths."""
        return cls(*(np.concatenate(values, axis=-1) for values in zip(*parts)))

    @property
    def movement(self) -> Array:
        """The range that each (state, path) has covered."""
        return self.high - self.low

    @property
    def sound(self) -> Array:
        """Which paths stayed finite, with their opposites."""
        finite = np.isfinite(self.whole).all(axis=(0, 1)) & np.isfinite(self.halves).all(axis=(0, 1))
        finite &= (np.abs(self.low) < LARGE).all(axis=0) & (np.abs(self.high) < LARGE).all(axis=0)
        return np.tile(finite.reshape(2, -1).all(axis=0), 2)


@built_once
def _kernel(integrator: Integrator, own_inputs: bool) -> Kernel:
    program, dynamics = Program(), integrator.dynamics
    stepper, inputs = Stepper(program, integrator), dynamics.sizes[2]
    path, follower = (stepper.start(program.read(name, integrator.width)) for name in ("whole", "halves"))
    carried = column(path.unresolved, path.low, path.high, path.attempts, path.forced, path.next_step)
    program.set((carried, program.read("carried", carried.numel())))
    held = split(program.read("inputs", 2 * inputs), inputs, inputs) if own_inputs else None
    shadow = Shadow(follower, held[1] - held[0] if held else ca.SX.zeros(inputs), program.shared("sign", 1))
    with program.loop(program.shared("outputs", 1)):
        with each_interval(program, dynamics) as interval:
            before = program.variable(path.attempts)
            own = interval.replace(inputs=interval.inputs + held[0]) if held else interval
            stepper.advance(own, path, shadow=shadow)
            program.write("steps", path.attempts - before)
        program.write("states", path.state, follower.state, path.unresolved)
    program.write("report", path.attempts, path.forced, path.next_step, path.low, path.high)
    return program.compile()


def not_yet_run(stepping: Stepping, x: Array) -> Trial:
    """Return the trial whose paths and shadows stand at these (state, path) states."""
    states, none = stepping.integrator.started(x)[None], np.zeros(x.shape[1])
    return Trial(states, states, 0 * x[None], x, x, none[None], none, none, none + stepping.first)


def continued(
    trial: Trial,
    stepping: Stepping,
    p: Array,
    table: StepTable,
    counts: Array,
    sign: int,
    inputs: Array | None = None,
    by_interval: bool = False,
    **selection: Any,
) -> Trial:
    """Run paths and their shadows on from a trial's last output, with a new output after each of `counts` intervals.

    `inputs` are added to the table's: those of the paths above those of the shadows.
    """
    width, paths = trial.whole.shape[1:]
    carried = np.vstack([trial.unresolved[-1], trial.low, trial.high, trial.attempts, trial.forced, trial.next_step])
    arrays = {"whole": trial.whole[-1], "halves": trial.halves[-1], "carried": carried, "inputs": inputs}
    outputs = _kernel(stepping.integrator, inputs is not None)(
        paths,
        arrays | {"sign": [sign], "outputs": [len(counts)]} | stepping.arrays(p, table, counts),
        records={"states": len(counts), "steps": len(table) if by_interval else 1},
        rounds=3 * stepping.work(table),
        **selection,
    )
    whole, halves, unresolved = np.split(outputs["states"], [width, 2 * width], axis=1)
    low, high = np.split(outputs["report"][3:], 2)
    return Trial(whole, halves, unresolved, low, high, outputs["steps"][:, 0], *outputs["report"][:3])


def checked_outputs(count: int) -> Array:
    """Return which of so many outputs a trial compares. The last is always one."""
    return np.unique(np.linspace(count - 1, 0, _MOST_OUTPUTS).round().astype(int))


def with_durations(trial: Trial, dynamics: Dynamics, start: float, times: Array) -> Trial:
    """Replace the stop times by the time that each path has run, at each of the outputs' times."""
    if dynamics.stop:
        for values in (trial.whole, trial.halves):
            values[:, -1] = np.minimum(values[:, -1], times[:, None]) - start
    return trial


class OpenLoop(NamedTuple):
    """Trials of a model on given inputs. `outputs` are among the timeline's edges, and `starts` is (state, path)."""

    p: Array
    timeline: Timeline
    outputs: Array
    starts: Array
    threads: int = 1

    def __call__(self, stepping: Stepping, longest: Array, pairs: int, by_interval: bool) -> Trial:
        edges, integrator = self.timeline.edges, stepping.integrator
        ends = np.unique(np.searchsorted(edges, self.outputs[self.outputs > edges[0]]))
        ends = ends[checked_outputs(len(ends))]
        x = self.starts[:, np.linspace(0, self.starts.shape[1] - 1, pairs).astype(int)]
        job = (
            not_yet_run(stepping, x),
            stepping,
            self.p,
            StepTable.over(self.timeline, longest),
            np.diff(ends, prepend=0),
        )
        options = {"by_interval": by_interval, "key": random_key(0, "trial"), "threads": self.threads}
        first = continued(*job, sign=1, **options)
        trial = Trial.joined([first, continued(*job, sign=-1, **options) if integrator.dynamics.noises else first])
        return with_durations(trial, integrator.dynamics, edges[0], edges[ends])


def units(trial: Trial, dynamics: Dynamics, least: Array | float) -> Array:
    """Return what each (output, value) is measured against: its spread or, without noise, a share of its movement.

    No state's unit is below its entry in `least`.
    """
    values, low, high = (part[..., trial.sound] for part in (trial.halves, trial.low, trial.high))
    # Most paths may stand still while a few do not.
    movement = np.median(high - low, axis=1)
    movement = np.where(movement > 0, movement, (high - low).max(axis=1))
    noisy, one_sign = dynamics.structure.noisy, (low.min(axis=1) >= 0) | (high.max(axis=1) <= 0)
    one_sign &= not find_edges(dynamics.drift).switches.any()  # what is left may be a switch's chatter
    if dynamics.stop:
        noisy, one_sign = np.append(noisy, noisy.any()), np.append(one_sign, False)
        movement = np.append(movement, values[-1, -1].mean())
    spread, sizes = values.std(axis=-1), np.abs(values).max(axis=-1)
    round_off, floor = ROUND_OFF * sizes.max(axis=0) + SMALL, _LEAST_SHARE * movement
    # An output at which all paths agree, as when all are at a bound, takes its measure from the others.
    usual = np.where(spread > floor, np.median(spread, axis=0), spread.max(axis=0))
    with_noise = np.maximum(spread, _SHARE_OF_USUAL * usual)
    # A state that dies away without changing its sign is measured against what is left of it.
    left = np.where(one_sign & (sizes[-1] > 0), np.maximum.accumulate(sizes[::-1])[::-1], np.inf)
    without = np.minimum(_SHARE_OF_MOVEMENT * movement, left)
    unit = np.maximum(
        np.where(noisy & (spread.max(axis=0) > _LEAST_SHARE * floor + round_off), with_noise, without), floor
    )
    ledgers = slice(dynamics.states - dynamics.ledgers, dynamics.states)
    unit[:, ledgers] = np.maximum(unit[:, ledgers], _SHARE_OF_COST * movement[ledgers])
    unit[:, : dynamics.states] = np.maximum(unit[:, : dynamics.states], least)
    return unit + round_off


class TrialError(NamedTuple):
    """The largest error at the outputs, in units: what it surely exceeds, what is likely, and what it may reach."""

    least: float
    likely: float
    most: float
    output: int
    value: int  # the state, or the stop time, that is worst

    def exceeds(self, tolerance: float) -> bool:
        """Tell whether there surely is an error, and it is likely to be above the tolerance."""
        return self.least > 0 and self.likely > tolerance


def judge(trial: Trial, unit: Array, order: float, strong: bool) -> TrialError:
    """Compare the paths with their shadows: path by path if `strong`, and otherwise in mean, mean deviation and sd.

    In a chaotic model the two part whatever the step. The laws then still agree, within the trial's own noise.
    """
    sound = trial.sound
    centre = np.concatenate([trial.whole[..., sound], trial.halves[..., sound]], axis=-1).mean(axis=-1, keepdims=True)
    whole, halves = ((values[..., sound] - centre) / unit[..., None] for values in (trial.whole, trial.halves))
    # Halving the step takes away only part of the error.
    factor = 1 / (1 - 2**-order)
    if strong:
        errors = factor * np.sqrt(np.mean((whole - halves) ** 2, axis=-1))
        largest = float(errors.max())
        return TrialError(largest, largest, largest, *divmod(int(errors.argmax()), errors.shape[1]))
    sd = np.maximum(halves.std(axis=-1, keepdims=True), 1)
    tests = [whole - halves, math.sqrt(math.pi / 2) * (abs(whole) - abs(halves)), (whole**2 - halves**2) / (2 * sd)]
    unresolved = np.zeros_like(whole)
    unresolved[:, : trial.unresolved.shape[1]] = trial.unresolved[..., sound]
    tests = [*(factor * test for test in tests), unresolved / (2 * unit[..., None] ** 2)]
    pairs = np.reshape(tests, (len(tests), *unit.shape, 2, -1)).mean(axis=-2)
    count = pairs.shape[-1]
    errors, se = np.abs(pairs.mean(axis=-1)), pairs.std(axis=-1) / math.sqrt(max(count - 1, 1))
    # That one is no difference of noisy values, and so never appears by chance.
    se[-1] = 0
    # Student's quantile, roughly, for the largest of this many estimates.
    z = math.sqrt(2 * math.log(errors.size / _FALSE_ALARMS))
    z *= 1 + z**2 / (4 * count) - 1 / z
    surely = errors - z * se
    worst = np.unravel_index((np.where(surely > 0, errors, 0) if surely.max() > 0 else errors).argmax(), errors.shape)
    # The largest of many estimates is too large, by about a standard error.
    return TrialError(
        float(surely.max()),
        float(max(errors[worst] - se[worst], 0)),
        float((errors + se).max()),
        int(worst[1]),
        int(worst[2]),
    )
