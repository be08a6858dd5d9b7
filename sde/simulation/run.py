"""The run behind a simulation: its kernel, its steps, and its account of failures."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Kernel, Program, random_key
from ...engine.compiler.formula import Symbolic
from ...engine.errors import NumericalError, warn
from ...engine.progress import Progress, silent
from ..dynamics import Dynamics
from ..forcing import around_forcing
from ..model import Model, parameter_values
from ..schemes.calibration import choose, quickest
from ..schemes.integrator import Integrator
from ..schemes.job import Job, forced_warnings, step_warnings
from ..schemes.loop import Draw, Stepper
from ..schemes.method import Method, time_scale
from ..schemes.scheme import Point
from ..schemes.stability import Suspects, instability, require_no_slow_growth
from ..schemes.steps import Stepping, StepTable, each_interval
from ..schemes.trial import OpenLoop
from ..timeline import Timeline

# No step is longer than the span over this, so that a step's estimate of its error has something to see.
_FEWEST_STEPS = 8
# A known start has no spread yet to hide an error in, so the first output gets this many steps.
_FIRST_STEPS = 3
_SCOUTS = 8
# Above this many steps in all, it pays to look for a grid.
_LONG_JOB = 1e6


def part_of(starts: Array, first: int, count: int) -> Array:
    """Return the first states of some paths."""
    return starts if starts.shape[1] == 1 else starts[:, first : first + count]


class Account(NamedTuple):
    """The most steps that a path took, the longest step, and the totals of `Path.touched` and `Path.forced`."""

    steps: int = 0
    longest: float = 0.0
    touched: int = 0
    forced: int = 0

    def merged(self, other: Account) -> Account:
        """Return the account of both sets of paths."""
        return Account(
            max(self.steps, other.steps),
            max(self.longest, other.longest),
            self.touched + other.touched,
            self.forced + other.forced,
        )


class Batch(NamedTuple):
    """Some paths: their (time, state, path) states, when each stopped or NaN, and the account of their steps."""

    states: Array
    stop_times: Array
    account: Account


@built_once
def path_kernel(integrator: Integrator, given_path: bool, watch: bool) -> Kernel:
    """Compile a run, which may `watch` for where a fixed step is least stable."""
    program, dynamics = Program(), integrator.dynamics
    stepper = Stepper(program, integrator, watch)
    path = stepper.start(program.read("x0", dynamics.states))
    program.write("states", path.x)
    with program.loop(program.shared("outputs", 1)):
        with each_interval(program, dynamics) as interval:

            def followed(point: Point, h: Symbolic) -> Draw:
                integrals = integrator.scheme.sampler.follow(program, h, program.shared("pieces", 1))
                return Draw(integrator.with_normals(program, integrals))

            stepper.advance(interval, path, followed if given_path else None)
        program.write("states", path.x)
    program.write("report", path.steps, path.longest, path.touched, path.forced, path.reached, path.stop_time)
    if watch:
        program.write("stiffest", path.stiffest)
    return program.compile()


@dataclass(frozen=True)
class Simulation:
    """A simulation that is ready for any range of its paths."""

    model: Model
    method: Method
    times: Array
    timeline: Timeline
    stepping: Stepping
    table: StepTable
    time_scale: float
    warnings: tuple[str, ...]
    seed: int

    @classmethod
    def prepare(
        cls,
        model: Model,
        dynamics: Dynamics,
        method: Method,
        starts: Array,
        times: Array,
        timeline: Timeline,
        seed: int,
        paths: int = 1,
        drawn: bool = True,
        threads: int = 1,
    ) -> Simulation:
        """Choose the steps if need be. Only `drawn` noise needs a plan, or lets each path have its own steps."""
        p, scheme, span = parameter_values(model), method.schemes(dynamics)[0], timeline.span
        if not span:
            return cls(
                model, method, times, timeline, Stepping.of(scheme, p), StepTable(*np.zeros((6, 0))), 0.0, (), seed
            )
        scouts = starts[:, np.linspace(0, starts.shape[1] - 1, _SCOUTS).astype(int)]
        start = Point(timeline.edges[None, :1], scouts, timeline.inputs[:1].T, timeline.slopes[:1].T, p[:, None])
        stepping, longest, warnings = Stepping.of(scheme, p), method.step or 0.0, []
        if not method.step:
            common_grid = bool(method.path) or not drawn
            if common_grid:
                cuts = StepTable.over(timeline, span / _FEWEST_STEPS)
                timeline = timeline.refined(
                    np.concatenate([t + h * np.arange(n) for t, h, n in zip(cuts.start, cuts.step, cuts.steps)])
                )
            timeline, longest = around_forcing(
                dynamics, timeline, p, int(np.clip(2**20 // len(timeline.edges), 16, 2**13))
            )
            longest = np.minimum(longest, span / _FEWEST_STEPS)
            longest[0] = min(longest[0], (times[times > times[0]][0] - times[0]) / _FIRST_STEPS)
            trials = OpenLoop(p, timeline, times, starts, threads)
            job = Job(dynamics, model.states, start, timeline, longest, trials, paths, method.tolerance)
            choice = choose(method, job, common_grid)
            if not common_grid and paths * choice.steps > _LONG_JOB:
                choice = quickest(job, choice, lean=True)
            stepping, longest, warnings = choice.stepping, choice.longest, step_warnings(job, choice)
        scale = time_scale(dynamics, start, span)
        planned = method if drawn else dataclasses.replace(method, path=None)
        table = planned.table(stepping.integrator.scheme, timeline, longest, scale)
        return cls(model, method, times, timeline, stepping, table, scale, tuple(warnings), seed)

    def paths(
        self,
        starts: Array,
        first: int,
        count: int,
        threads: int = 1,
        progress: Progress = silent,
        given: dict[str, Array] | None = None,
    ) -> Batch:
        """Run `count` paths from the one numbered `first`, and refuse them if they failed or their step is unstable."""
        if not len(self.table):
            states = np.broadcast_to(starts, (len(self.times), len(starts), count)).copy()
            return Batch(states, np.full(count, np.nan), Account())
        outputs = self.launch(starts, first, count, given, threads=threads, progress=progress)
        states, (steps, longest, touched, forced, reached, stop_times) = outputs["states"], outputs["report"]
        if self.method.step:
            self._require_stable(outputs["stiffest"], states)
        # A path stands still at its first state that is not finite.
        if not np.isfinite(states[-1]).all():
            self._explain_failure(states[-1], reached, first)
        account = Account(int(steps.max()), float(longest.max()), int(touched.sum()), int(forced.sum()))
        return Batch(states, np.where(np.isfinite(stop_times), stop_times, np.nan), account)

    def settings(self, account: Account) -> dict[str, Any]:
        """Return what every result of a simulation reports, and issue its warnings."""
        return {
            "names": self.model.states,
            "angles": self.model.angles,
            "scheme": self.stepping.integrator.scheme.name,
            "order": self.method.order,
            "accuracy": self.method.accuracy,
            "step": account.longest,
            "steps": account.steps,
            "bounded_steps": account.touched,
            "time_scale": self.method.time_scale(self.time_scale),
            "seed": self.seed,
            "warnings": warn(self.warnings or forced_warnings(account.forced)),
        }

    def launch(
        self, starts: Array, first: int, count: int, given: dict[str, Array] | None = None, **options: Any
    ) -> dict[str, Array]:
        """Run the kernel, on the arrays of a `given` path if there is one."""
        counts = np.diff(np.searchsorted(self.timeline.edges, self.times))
        arrays = self.stepping.arrays(parameter_values(self.model), self.table, counts)
        return path_kernel(self.stepping.integrator, given is not None, bool(self.method.step))(
            count,
            arrays | {"x0": starts, "outputs": [len(counts)]} | (given or {}),
            records={"states": len(self.times)},
            key=random_key(self.seed, "paths"),
            first_path=first,
            rounds=len(given["lengths"]) if given else self.stepping.work(self.table),
            **options,
        )

    def _require_stable(self, stiffest: Array, states: Array) -> None:
        scheme, p = self.stepping.integrator.scheme, parameter_values(self.model)
        suspects = Suspects.stiffest(scheme.dynamics, stiffest)
        if message := instability(scheme, self.model.states, suspects, p):
            raise NumericalError(message)
        usual = int(np.argsort(stiffest[0])[stiffest.shape[1] // 2])
        inputs, ends = self.timeline.inputs[[0, -1]].T, [0, -1]
        both_ends = Suspects(self.table.step[ends], self.timeline.edges[None, ends], states[ends, :, usual].T, inputs)
        suspects = Suspects.stiffest(scheme.dynamics, stiffest[:, [usual]]).joined(both_ends)
        require_no_slow_growth(scheme, suspects, p, self.table.step, self.table.steps)

    def _explain_failure(self, last: Array, reached: Array, first: int) -> NoReturn:
        failed = np.flatnonzero(~np.isfinite(last).all(axis=0))
        path = int(failed[0])
        state = int(np.argmin(np.isfinite(last[:, path])))
        remedy = f"Use a step below {self.table.longest:.3g}, or give" if self.method.step else "Give"
        raise NumericalError(
            f"The state {self.model.states[state]!r} became {last[state, path]} at time {reached[path]:.12g} on path "
            f"{first + path}; {len(failed)} of {last.shape[1]} paths failed. {remedy} bounds to a state under a root "
            "or a logarithm. If that does not help, the model itself blows up: stop before that time."
        )
