"""The run behind a simulation: its kernel, its default step, and its account of failures."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from . import stepsize
from .checks import Array
from .errors import NumericalError, warn
from .formula import built_once, ca, finite
from .machine import Kernel, Program, random_key
from .method import Method, rounds
from .model import Model
from .stepper import Point, Stepper
from .timeline import Timeline

_SCOUTS = 8


def part_of(starts: Array, first: int, count: int) -> Array:
    """Return the first states of some paths."""
    return starts if starts.shape[1] == 1 else starts[:, first : first + count]


@built_once
def _kernel(stepper: Stepper, given_path: bool, watchful: bool) -> Kernel:
    """Compile the run. A `watchful` one stops at the first state that is not finite, and says when."""
    program, (_, states, _, parameters) = Program(), stepper.dynamics.sizes
    x, p = program.variable(program.read("x0", states)), program.shared("p", parameters)
    touched, reached = program.variable(0), program.variable(0)
    program.write("states", x)
    with program.loop(program.shared("outputs", 1)):
        with program.loop(program.shared("rows to output", 1)):
            row = stepper.read_row(program)
            with program.loop(row.steps) as index:
                point = row.point(index, x, p)
                if given_path:
                    integrals = stepper.sampler.follow(program, row.h, program.shared("pieces", 1))
                else:
                    integrals = stepper.sampler.draw(program, row.h, row.pieces)
                moved, hit = stepper.step(point, row.h, integrals)
                if watchful:
                    program.set((reached, ca.if_else(finite(x), point.t + row.h, reached)))
                    moved = ca.if_else(finite(x), moved, x)
                program.set((x, moved), (touched, touched + hit))
        program.write("states", x)
    program.write("report", touched, reached)
    return program.compile()


@dataclass(frozen=True)
class Run:
    """A simulation that is ready for any range of its paths."""

    model: Model
    method: Method
    times: Array
    timeline: Timeline
    choice: stepsize.Choice
    rows: Array
    seed: int

    @classmethod
    def prepare(
        cls,
        model: Model,
        method: Method,
        starts: Array,
        times: Array,
        timeline: Timeline,
        seed: int,
        drawn: bool = True,
    ) -> Run:
        """Choose the step if need be, and check that it is stable at the start. Only `drawn` noise needs a plan."""
        stepper = method.stepper(model._dynamics)
        if not timeline.span:
            return cls(
                model,
                method,
                times,
                timeline,
                stepsize.Choice(method.step or 0.0, 0.0),
                np.zeros((0, 4)),
                seed,
            )
        scouts = starts[:, np.linspace(0, starts.shape[1] - 1, _SCOUTS).astype(int)]
        probes = points_on(model, timeline, np.full(_SCOUTS, times[0]), scouts)
        choice = stepsize.Choice(method.step or 0.0, stepsize.time_scale(stepper, probes, timeline.span))
        step = choice.step
        if not method.step:
            choice = _scout(model, method, scouts, timeline, probes)._replace(time_scale=choice.time_scale)
            edges, samples = timeline.edges, int(np.clip(2**20 // len(timeline.edges), 16, 2**13))
            step = np.minimum(choice.step, model._dynamics.forcing_steps(edges[:-1], edges[1:], model._values, samples))
        planned = method if drawn else dataclasses.replace(method, path=None)
        rows = planned.rows(stepper, timeline, step, choice.time_scale)
        stepsize.require_stable(stepper, model.states, probes, rows[0, 1])
        return cls(model, method, times, timeline, choice, rows, seed)

    @property
    def stepper(self) -> Stepper:
        """The scheme."""
        return self.method.stepper(self.model._dynamics)

    def paths(
        self,
        starts: Array,
        first: int,
        count: int,
        threads: int = 1,
        progress: Callable[[int], object] | None = None,
        given: dict[str, Array] | None = None,
    ) -> tuple[Array, int]:
        """Return the states as (time, state, path), and how many steps the policy for bounds touched."""
        if not len(self.rows):
            return np.broadcast_to(starts, (len(self.times), len(starts), count)).copy(), 0
        outputs = self.launch(starts, first, count, given, threads=threads, progress=progress)
        states = outputs["states"]
        # Clipping aside, a state that is not finite stays so to the end.
        if not np.isfinite(states[-1]).all():
            self._explain_failure(starts, first, count, given, np.isfinite(states[-1]).all(axis=0))
        extremes = np.abs(states[-1]).argmax(axis=1)
        points = points_on(self.model, self.timeline, np.full(len(extremes), self.times[-1]), states[-1][:, extremes])
        stepsize.require_stable(self.stepper, self.model.states, points, self.rows[-1, 1], margin=10)
        return states, int(outputs["report"][0].sum())

    def settings(self) -> dict[str, Any]:
        """Return what every result of a simulation reports."""
        return {
            "times": self.times,
            "names": self.model.states,
            "order": self.method.order,
            "accuracy": self.method.accuracy,
            "step": float(self.rows[:, 1].max(initial=0)),
            "steps": int(self.rows[:, 2].sum()),
            "time_scale": self.method.time_scale(self.choice.time_scale),
            "seed": self.seed,
            "warnings": warn(self.choice.warnings),
        }

    def launch(
        self,
        starts: Array,
        first: int,
        count: int,
        given: dict[str, Array] | None = None,
        watchful: bool = False,
        **options: Any,
    ) -> dict[str, Array]:
        """Run the kernel, on the arrays of a `given` path if there is one."""
        rows_to_output = np.diff(np.searchsorted(self.timeline.edges, self.times))[:, None]
        arrays = {"x0": starts, "p": self.model._values, "rows": self.rows, **(given or {})}
        return _kernel(self.stepper, given is not None, watchful)(
            count,
            arrays | {"outputs": [len(rows_to_output)], "rows to output": rows_to_output},
            records={"states": len(self.times)},
            key=random_key(self.seed, "paths"),
            first_path=first,
            rounds=len(given["lengths"]) if given else rounds(self.rows),
            **options,
        )

    def _explain_failure(
        self, starts: Array, first: int, count: int, given: dict[str, Array] | None, sound: Array
    ) -> NoReturn:
        path = int(np.argmin(sound))
        start = part_of(starts, path, 1)
        given = given and given | {"rises": given["rises"][..., [path]]}
        outputs = self.launch(start, first + path, 1, given, watchful=True)
        state = int(np.argmin(np.isfinite(outputs["states"][-1, :, 0])))
        raise NumericalError(
            f"The state {self.model.states[state]!r} became {outputs['states'][-1, state, 0]} at time "
            f"{outputs['report'][1, 0]:.12g} on path {first + path}; {count - sound.sum()} of {count} paths failed. "
            f"Use a step below {self.rows[:, 1].max():.3g}, or give bounds to a state under a root or a logarithm. "
            "If no step helps, the model itself blows up: stop before that time."
        )


def points_on(model: Model, timeline: Timeline, times: Array, states: Array) -> Point:
    """Return the points with these times and states, which are (state, point)."""
    row = np.clip(np.searchsorted(timeline.edges, times, side="right") - 1, 0, len(timeline.inputs) - 1)
    slopes = timeline.slopes[row].T
    inputs = timeline.inputs[row].T + slopes * (times - timeline.edges[row])
    return Point(times[None], states, inputs, slopes, model._values[:, None])


def _scout(model: Model, method: Method, scouts: Array, timeline: Timeline, start: Point) -> stepsize.Choice:
    """Choose the step at states that a few trial paths visit."""
    stepper, random = method.stepper(model._dynamics), np.random.default_rng(0)
    rough = dataclasses.replace(method, path=None, tolerance=max(method.tolerance, 0.05))
    first = stepsize.choose_step(rough, rough.stepper(model._dynamics), start, timeline.span)
    # Irregular times cannot fall into step with a periodic forcing. Sudden inputs get probes of their own.
    jumps = np.abs(np.diff(timeline.inputs, axis=0)).sum(axis=1)
    sudden = timeline.edges[1:-1][np.argsort(-jumps)[: min(4, np.count_nonzero(jumps))]]
    spaced = (np.arange(stepsize.PROBES - 4) + random.random(stepsize.PROBES - 4)) / (stepsize.PROBES - 4)
    times = np.unique([*timeline.edges[[0, -1]], *sudden, *(timeline.edges[0] + timeline.span * spaced)])
    refined, step = timeline.refined(times), min(first.step, timeline.span / 32)

    def trial(step: float, retries: int) -> Array:
        try:
            run = Run(model, rough, times, refined, first, rough.rows(stepper, refined, step, 1.0), seed=0)
            return run.paths(scouts, 0, _SCOUTS)[0]
        except NumericalError:
            if not retries:
                raise
        return trial(step / 16, retries - 1)

    visited = trial(step, retries=2)[np.arange(len(times)), :, np.arange(len(times)) % _SCOUTS].T
    choice = stepsize.choose_step(method, stepper, points_on(model, timeline, times, visited), timeline.span, 100_000)
    return choice._replace(step=min(choice.step, first.step, timeline.span / 16))
