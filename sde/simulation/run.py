"""The run behind a simulation: its kernel, its default step, and its account of failures."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Kernel, Program, random_key
from ...engine.compiler.formula import Symbolic
from ...engine.errors import NumericalError, warn
from ...engine.progress import Progress, silent
from ..model import Model, parameter_values
from ..schemes import stepsize
from ..schemes.loop import advance
from ..schemes.method import Method
from ..schemes.scheme import Point, Scheme
from ..schemes.steps import StepTable, read_interval
from ..timeline import Timeline

_SCOUTS = 8


def part_of(starts: Array, first: int, count: int) -> Array:
    """Return the first states of some paths."""
    return starts if starts.shape[1] == 1 else starts[:, first : first + count]


@built_once
def _kernel(scheme: Scheme, given_path: bool, watchful: bool) -> Kernel:
    """Compile the run. A `watchful` one stops at the first state that is not finite, and says when."""
    program, (_, states, _, parameters) = Program(), scheme.dynamics.sizes
    x, p = program.variable(program.read("x0", states)), program.shared("p", parameters)
    touched, reached = program.variable(0), program.variable(0)
    program.write("states", x)
    with program.loop(program.shared("outputs", 1)):
        with program.loop(program.shared("intervals to output", 1)):
            interval = read_interval(program, scheme.dynamics)

            def followed(point: Point, index: Symbolic) -> Symbolic:
                return scheme.sampler.follow(program, interval.step, program.shared("pieces", 1))

            noise = followed if given_path else None
            hits = advance(program, scheme, interval, x, p, noise, reached if watchful else None)
            program.set((touched, touched + hits))
        program.write("states", x)
    program.write("report", touched, reached)
    return program.compile()


@dataclass(frozen=True)
class Simulation:
    """A simulation that is ready for any range of its paths."""

    model: Model
    method: Method
    times: Array
    timeline: Timeline
    choice: stepsize.Choice
    table: StepTable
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
    ) -> Simulation:
        """Choose the step if need be, and check that it is stable at the start. Only `drawn` noise needs a plan."""
        scheme = method.scheme(model.dynamics)
        if not timeline.span:
            return cls(
                model,
                method,
                times,
                timeline,
                stepsize.Choice(method.step or 0.0, 0.0),
                StepTable(*np.zeros((6, 0))),
                seed,
            )
        scouts = starts[:, np.linspace(0, starts.shape[1] - 1, _SCOUTS).astype(int)]
        probes = points_on(model, timeline, np.full(_SCOUTS, times[0]), scouts)
        choice = stepsize.Choice(method.step or 0.0, stepsize.time_scale(scheme, probes, timeline.span))
        step = choice.step
        if not method.step:
            choice = _scout(model, method, scouts, timeline, probes)._replace(time_scale=choice.time_scale)
            edges, samples = timeline.edges, int(np.clip(2**20 // len(timeline.edges), 16, 2**13))
            step = np.minimum(
                choice.step, model.dynamics.forcing_steps(edges[:-1], edges[1:], parameter_values(model), samples)
            )
        planned = method if drawn else dataclasses.replace(method, path=None)
        table = planned.table(scheme, timeline, step, choice.time_scale)
        stepsize.require_stable(scheme, model.states, probes, table.step[0])
        return cls(model, method, times, timeline, choice, table, seed)

    @property
    def scheme(self) -> Scheme:
        """The scheme."""
        return self.method.scheme(self.model.dynamics)

    def paths(
        self,
        starts: Array,
        first: int,
        count: int,
        threads: int = 1,
        progress: Progress = silent,
        given: dict[str, Array] | None = None,
    ) -> tuple[Array, int]:
        """Return the states as (time, state, path), and how many steps the policy for bounds touched."""
        if not len(self.table):
            return np.broadcast_to(starts, (len(self.times), len(starts), count)).copy(), 0
        outputs = self.launch(starts, first, count, given, threads=threads, progress=progress)
        states = outputs["states"]
        # Clipping aside, a state that is not finite stays so to the end.
        if not np.isfinite(states[-1]).all():
            self._explain_failure(starts, first, count, given, np.isfinite(states[-1]).all(axis=0))
        extremes = np.abs(states[-1]).argmax(axis=1)
        points = points_on(self.model, self.timeline, np.full(len(extremes), self.times[-1]), states[-1][:, extremes])
        stepsize.require_stable(self.scheme, self.model.states, points, self.table.step[-1], margin=10)
        return states, int(outputs["report"][0].sum())

    def settings(self) -> dict[str, Any]:
        """Return what every result of a simulation reports."""
        return {
            "times": self.times,
            "names": self.model.states,
            "order": self.method.order,
            "accuracy": self.method.accuracy,
            "step": self.table.longest,
            "steps": self.table.total_steps,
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
        to_output = np.diff(np.searchsorted(self.timeline.edges, self.times))[:, None]
        arrays = {"x0": starts, "p": parameter_values(self.model), "intervals": self.table.records, **(given or {})}
        return _kernel(self.scheme, given is not None, watchful)(
            count,
            arrays | {"outputs": [len(to_output)], "intervals to output": to_output},
            records={"states": len(self.times)},
            key=random_key(self.seed, "paths"),
            first_path=first,
            rounds=len(given["lengths"]) if given else self.table.total_pieces,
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
            f"Use a step below {self.table.longest:.3g}, or give bounds to a state under a root or a logarithm. "
            "If no step helps, the model itself blows up: stop before that time."
        )


def points_on(model: Model, timeline: Timeline, times: Array, states: Array) -> Point:
    """Return the points with these times and states, which are (state, point)."""
    row = np.clip(np.searchsorted(timeline.edges, times, side="right") - 1, 0, len(timeline.inputs) - 1)
    slopes = timeline.slopes[row].T
    inputs = timeline.inputs[row].T + slopes * (times - timeline.edges[row])
    return Point(times[None], states, inputs, slopes, parameter_values(model)[:, None])


def _scout(model: Model, method: Method, scouts: Array, timeline: Timeline, start: Point) -> stepsize.Choice:
    """Choose the step at states that a few trial paths visit."""
    scheme, random = method.scheme(model.dynamics), np.random.default_rng(0)
    rough = dataclasses.replace(method, path=None, tolerance=max(method.tolerance, 0.05))
    first = stepsize.choose_step(rough, rough.scheme(model.dynamics), start, timeline.span)
    # Irregular times cannot fall into step with a periodic forcing. Sudden inputs get probes of their own.
    jumps = np.abs(np.diff(timeline.inputs, axis=0)).sum(axis=1)
    sudden = timeline.edges[1:-1][np.argsort(-jumps)[: min(4, np.count_nonzero(jumps))]]
    spaced = (np.arange(stepsize.PROBES - 4) + random.random(stepsize.PROBES - 4)) / (stepsize.PROBES - 4)
    times = np.unique([*timeline.edges[[0, -1]], *sudden, *(timeline.edges[0] + timeline.span * spaced)])
    refined, step = timeline.refined(times), min(first.step, timeline.span / 32)

    def trial(step: float, retries: int) -> Array:
        try:
            run = Simulation(model, rough, times, refined, first, rough.table(scheme, refined, step, 1.0), seed=0)
            return run.paths(scouts, 0, _SCOUTS)[0]
        except NumericalError:
            if not retries:
                raise
        return trial(step / 16, retries - 1)

    visited = trial(step, retries=2)[np.arange(len(times)), :, np.arange(len(times)) % _SCOUTS].T
    choice = stepsize.choose_step(method, scheme, points_on(model, timeline, times, visited), timeline.span, 100_000)
    return choice._replace(step=min(choice.step, first.step, timeline.span / 16))
