"""The run behind a simulation: its kernel, its steps, and its account of failures."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, SupportsFloat

import numpy as np

from ...engine.caching import built_once, lazy
from ...engine.checks import Array, all_finite
from ...engine.compiler import Kernel, Program, Record, Value, entry, random_key
from ...engine.compiler.formula import Symbolic, ca
from ...engine.errors import NumericalError, warn
from ...engine.progress import Progress, silent
from ..dynamics import Dynamics
from ..forcing import around_forcing
from ..model import Model, parameter_values
from ..schemes.calibration import choose, quickest
from ..schemes.integrator import Integrator
from ..schemes.job import TrialJob, forced_warnings, step_warnings, timeline_warnings
from ..schemes.loop import Draw, Stepper
from ..schemes.method import Method, time_scale
from ..schemes.scheme import Point, Scheme
from ..schemes.stability import HARMLESS, Suspects, instability, plainly_stable, rate_bound, require_no_slow_growth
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
# The steps of so many of the latest problems are remembered, if their arrays hold no more than so many numbers.
_REMEMBERED, _MOST_REMEMBERED_FLOATS = 16, 2**14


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


class Report(Record):
    """What the kernel tells of each path. Most entries are those of `Path`."""

    steps: Value = entry()
    longest: Value = entry()
    touched: Value = entry()
    forced: Value = entry()
    reached: Value = entry()
    stop_time: Value = entry()  # NaN if the path did not stop
    stiffness: Value = entry()
    first_rate: Value = entry()  # the `rate_bound` at the start

    def overall(self) -> Report:
        """Return the totals of `touched` and `forced` over the paths, and the greatest of the others."""
        greatest = Report(*np.max(list(self), axis=1).tolist())
        return greatest.replace(touched=self.touched.sum(), forced=self.forced.sum())

    def plainly_stable(self, scheme: Scheme, longest: float, steps: float) -> bool:
        """Tell, without eigenvalues, that finite paths would pass `Simulation._require_stable`."""
        return self.stiffness <= HARMLESS and plainly_stable(scheme, self.first_rate * longest, steps)


@built_once
def path_kernel(integrator: Integrator, given_path: bool, watch: bool) -> Kernel:
    """Compile a run, which may `watch` for where a fixed step is least stable."""
    program = Program()
    dynamics = integrator.dynamics
    stepper = Stepper(program, integrator, watch)
    path = stepper.start(program.read("x0", dynamics.states))
    program.write("states", path.x)
    first_rate = program.variable(-1)  # until the first interval gives the inputs that it needs
    with program.loop(program.shared("outputs", 1)):
        with each_interval(program, dynamics) as interval:
            if watch:
                with program.when(first_rate < 0):
                    bound = rate_bound(dynamics).symbolic(interval.start, path.x, interval.inputs, stepper.p)
                    program.set((first_rate, bound))

            def followed(point: Point, h: Symbolic) -> Draw:
                integrals = integrator.scheme.sampler.follow(program, h, program.shared("pieces", 1))
                return Draw(integrator.with_normals(program, integrals))

            stepper.advance(interval, path, followed if given_path else None)
        program.write("states", path.x)
    stop_time = ca.if_else(path.stop_time < math.inf, path.stop_time, math.nan)
    account = path.steps, path.longest, path.touched, path.forced
    program.write("report", *Report(*account, path.reached, stop_time, path.stiffest[0], first_rate))
    if watch:
        program.write("stiffest", path.stiffest)
    return program.compile()


class _Steps(NamedTuple):
    """How to step, the timeline to land on, the table of steps over it, and what the user must know."""

    stepping: Stepping
    timeline: Timeline
    table: StepTable
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class _StepProblem:
    """All that the choice of steps depends on. The seed is no part of it, so a loop over seeds chooses only once."""

    dynamics: Dynamics
    names: tuple[str, ...]
    method: Method
    paths: int
    common_grid: bool
    p: Array
    starts: Array
    times: Array
    timeline: Timeline
    threads: int

    def steps(self) -> _Steps:
        """Return the steps that meet the tolerance."""
        if sum(array.size for array in self._arrays) > _MOST_REMEMBERED_FLOATS:
            return _chosen_steps(self)
        # A view would keep all of the user's array alive, such as an earlier result.
        return _remembered_steps(dataclasses.replace(self, starts=self.starts.copy("K"), times=self.times.copy()))

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.p, self.starts, self.times, self.timeline.edges, self.timeline.inputs, self.timeline.slopes

    @lazy
    def _key(self) -> tuple[Any, ...]:
        settings = self.dynamics, self.names, self.method, self.paths, self.common_grid
        return *settings, *(array.tobytes() for array in self._arrays)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _StepProblem) and self._key == other._key


def _chosen_steps(problem: _StepProblem) -> _Steps:
    """Choose the steps on trial paths."""
    dynamics, method, p, times, timeline = problem.dynamics, problem.method, problem.p, problem.times, problem.timeline
    start = _first_points(_scouts(problem.starts), timeline, p)
    span = timeline.span
    if problem.common_grid:
        cuts = StepTable.over(timeline, span / _FEWEST_STEPS)
        timeline = timeline.refined(
            np.concatenate([t + h * np.arange(n) for t, h, n in zip(cuts.start, cuts.step, cuts.steps)])
        )
    timeline, longest = around_forcing(dynamics, timeline, p, int(np.clip(2**20 // len(timeline.edges), 16, 2**13)))
    longest = np.minimum(longest, span / _FEWEST_STEPS)
    longest[0] = min(longest[0], (times[times > times[0]][0] - times[0]) / _FIRST_STEPS)
    outputs = times[: method.lead]
    tried = timeline.until(outputs[-1])
    trials = OpenLoop(p, tried, outputs, problem.starts, problem.threads)
    count = len(tried.inputs)
    job = TrialJob(
        dynamics, problem.names, start, tried, longest[:count], trials, problem.paths, method.tolerance, open_loop=True
    )
    choice = choose(method, job, problem.common_grid)
    if not problem.common_grid and problem.paths * choice.steps > _LONG_JOB:
        choice = quickest(job, choice, lean=True)
    shortened = choice.longest[choice.longest < job.longest]
    longest = np.append(choice.longest, np.minimum(longest[count:], shortened.max() if shortened.size else np.inf))
    return _Steps(choice.stepping, timeline, StepTable.over(timeline, longest), tuple(step_warnings(job, choice)))


_remembered_steps = functools.lru_cache(maxsize=_REMEMBERED)(_chosen_steps)


def _scouts(starts: Array) -> Array:
    """Return a few of the (state, path) first states."""
    return starts[:, np.linspace(0, starts.shape[1] - 1, _SCOUTS).astype(int)]


def _first_points(x: Array, timeline: Timeline, p: Array) -> Point:
    """Return the points at which paths start from these states."""
    return Point(timeline.edges[None, :1], x, timeline.inputs[:1].T, timeline.slopes[:1].T, p[:, None])


@dataclass(eq=False)
class TimeScale:
    """The time scale at the start. Its eigenvalues cost more than a short run, so they wait until `float` asks."""

    dynamics: Dynamics
    x: Array
    t: float
    u: Array
    p: Array
    span: float

    @lazy
    def _value(self) -> float:
        start = Point(np.array([[self.t]]), self.x, self.u[:, None], np.zeros((0, 1)), self.p[:, None])
        return time_scale(self.dynamics, start, self.span)

    def __float__(self) -> float:
        return self._value


@dataclass(frozen=True)
class Simulation:
    """A simulation that is ready for any range of its paths."""

    model: Model
    method: Method
    times: Array
    timeline: Timeline
    stepping: Stepping
    table: StepTable
    time_scale: SupportsFloat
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
        p = parameter_values(model)
        if not timeline.span:
            stepping = Stepping.of(method.schemes(dynamics)[0], p)
            return cls(model, method, times, timeline, stepping, StepTable(*np.zeros((6, 0))), 0.0, (), seed)
        scouts = starts.copy() if starts.shape[1] == 1 else _scouts(starts)
        scale = TimeScale(dynamics, scouts, timeline.edges[0], timeline.inputs[0], p, timeline.span)
        if method.step:
            # A given Brownian path has a grid of its own, which a given step is meant to follow.
            timeline = around_forcing(dynamics, timeline, p, samples=0)[0] if drawn else timeline
            stepping = Stepping.of(method.schemes(dynamics)[0], p)
            table = StepTable.over(timeline, method.step)
            warnings = tuple(timeline_warnings(timeline))
        else:
            common_grid = bool(method.path) or not drawn
            problem = _StepProblem(
                dynamics, model.states, method, paths, common_grid, p, starts, times, timeline, threads
            )
            stepping, timeline, table, warnings = problem.steps()
        table = method.with_pieces(stepping.integrator.scheme, table, scale) if drawn else table
        return cls(model, method, times, timeline, stepping, table, scale, warnings, seed)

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
        states = outputs["states"]
        report = Report(*outputs["report"])
        overall = report.overall()
        # A path stands still at its first state that is not finite.
        failed = not all_finite(states[-1])
        if self.method.step and (failed or not self._plainly_stable(overall)):
            self._require_stable(outputs["stiffest"], states)
        if failed:
            self._explain_failure(states, report.reached, first)
        account = Account(int(overall.steps), overall.longest, int(overall.touched), int(overall.forced))
        return Batch(states, report.stop_time.copy(), account)

    def settings(self, account: Account) -> dict[str, Any]:
        """Return the fields of `Simulated` but for the times, and issue the warnings."""
        return {
            "names": self.model.states,
            "space": self.model.space,
            "scheme": self.stepping.integrator.scheme.name,
            "order": self.method.order,
            "accuracy": self.method.accuracy,
            "step": account.longest,
            "steps": account.steps,
            "bounded_steps": account.touched,
            "time_scale": self.method.time_scale(self.time_scale) if self.method.path else self.time_scale,
            "seed": self.seed,
            "warnings": warn(self.warnings or forced_warnings(account.forced)),
        }

    def launch(
        self, starts: Array, first: int, count: int, given: dict[str, Array] | None = None, **options: Any
    ) -> dict[str, Array]:
        """Run the kernel, on the arrays of a `given` path if there is one."""
        places = self.timeline.edges.searchsorted(self.times)
        counts = places[1:] - places[:-1]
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

    def _plainly_stable(self, overall: Report) -> bool:
        scheme = self.stepping.integrator.scheme
        # The check is of the whole table, and only paths that cannot stop have surely taken all of it.
        whole = scheme.dynamics.stop is None
        longest, steps = (overall.longest, overall.steps) if whole else (self.table.longest, self.table.total_steps)
        return overall.plainly_stable(scheme, longest, steps)

    def _require_stable(self, stiffest: Array, states: Array) -> None:
        scheme = self.stepping.integrator.scheme
        p = parameter_values(self.model)
        suspects = Suspects.stiffest(scheme.dynamics, stiffest)
        if message := instability(scheme, self.model.states, suspects, p):
            raise NumericalError(message)
        usual = int(np.argsort(stiffest[0])[stiffest.shape[1] // 2])
        inputs = self.timeline.inputs[[0, -1]].T
        ends = [0, -1]
        both_ends = Suspects(self.table.step[ends], self.timeline.edges[None, ends], states[ends, :, usual].T, inputs)
        suspects = Suspects.stiffest(scheme.dynamics, stiffest[:, [usual]]).joined(both_ends)
        require_no_slow_growth(scheme, suspects, p, self.table.step, self.table.steps)

    def _explain_failure(self, states: Array, reached: Array, first: int) -> NoReturn:
        last = states[-1]
        failed = np.flatnonzero(~np.isfinite(last).all(axis=0))
        path = int(failed[0])
        edges = self.timeline.edges
        interval = int(np.clip(edges.searchsorted(reached[path]) - 1, 0, len(edges) - 2))
        point = states[0, :, path], self.timeline.inputs[interval], parameter_values(self.model)
        if singular := self.stepping.integrator.dynamics.singular_end(*edges[interval : interval + 2], *point):
            raise NumericalError(singular)
        state = int(np.argmin(np.isfinite(last[:, path])))
        remedy = f"Use a step below {self.table.longest:.3g}, or give" if self.method.step else "Give"
        raise NumericalError(
            f"The state {self.model.states[state]!r} became {last[state, path]} at time {reached[path]:.12g} on path "
            f"{first + path}; {len(failed)} of {last.shape[1]} paths failed. {remedy} bounds to a state under a root "
            "or a logarithm. If that does not help, the model itself blows up: stop before that time."
        )
