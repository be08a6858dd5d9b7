"""What the filters that carry a cloud of states share: their settings, and the choice of step."""

from __future__ import annotations

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...engine import checks
from ...engine.checks import Array
from ...engine.compiler import Binding, Job, Status, random_key, thread_count
from ...engine.errors import NumericalError, state_text
from ...sde import Model
from ...sde.findings import StepDoubt
from ...sde.forcing import SAMPLES, around_forcing
from ...sde.holds import advanced
from ...sde.invariants import conserved_totals
from ...sde.model import parameter_values
from ...sde.schemes.calibration import choose, quickest
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.job import TrialJob, step_warnings
from ...sde.schemes.method import Method, time_scale
from ...sde.schemes.scheme import Point
from ...sde.schemes.stability import require_mostly_stable, require_stable_from
from ...sde.schemes.steps import Interval, StepTable
from ...sde.schemes.trial import OpenLoop
from ...sde.simulation.run import path_kernel
from ...sde.timeline import Timeline
from ..filter import Filter
from ..findings import Doubt
from ..prior import Prior
from ..recursion import FilterSettings, Recursion
from ..rows import LogRows
from ..run import Run
from ..sensors import Sensor
from ..state import FilterState
from ..step import Request
from .propagation import CloudState, CloudStep
from .resampling import evenly_picked, systematic

# Trial paths start from this many of the particles.
_PROBES = 64
# The errors of the rows within a time scale add up, less what the readings correct. So a row gets the root of its
# share of that time, as its share of the tolerance, but no less than this.
_LEAST_SHARE = 0.1
# One row of many gets this share of the steps that a whole simulation may take.
_EFFORT = 0.1
# For a cloud this large, a grid saves more than its trials cost. It stays until the next probe, so it must be coarse.
_LARGE_CLOUD, _MOST_ON_GRID = 5000, 8
# The room for the segments of one row. Each switch in time makes two.
_SEGMENTS = 2**17
_EXPORTED_ATTEMPTS = 100_000
# The entries of a state that trials set.
_CHOICE = ("scheme", "tolerance", "scale", "first_step", "budget", "step", "longest", "time_scale", "warnings")
_CHOICE += ("probed_gap", "probed_steps", "probed_inputs")


def with_choice(state: CloudState, chosen: CloudState) -> CloudState:
    """Return a state with another's choice of steps."""
    return state.replace(**{name: getattr(chosen, name) for name in _CHOICE})


class CloudFilter(Filter):
    """A filter whose belief is many simulated states."""

    @property
    def particles(self) -> Array:
        """The cloud now, as (particle, state)."""
        return self._state.x[: len(self.model.states)].T.copy()

    @property
    def weights(self) -> Array:
        """The particles' weights, which add up to 1."""
        return self._state.weights / self._state.weights.sum()


class CloudRecursion(Recursion):
    """A filter that simulates a cloud, and chooses its steps by trials as it goes."""

    kept = CloudState
    # The name under which its step launches the kernel that moves the cloud.
    mover: ClassVar[str]

    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor] | Sensor,
        prior: Prior,
        particles: int,
        numerics: Method,
        seed: int | None,
        threads: int | None,
    ) -> None:
        super().__init__(model, sensors, prior, checks.count("particles", particles, least=2))
        model = self.model
        checks.memory("The particles", self.particles * (3 * len(model.states) + 6), "Use fewer.")
        self._numerics = numerics
        self._schemes = numerics.schemes(model.dynamics)
        self._grid_first = self.particles >= _LARGE_CLOUD and not (numerics.step or numerics.path)
        self.seed = checks.seed(seed)
        self._threads = thread_count(threads)

    @abc.abstractmethod
    def step(self, integrator: Integrator, step_given: bool, in_pieces: bool) -> CloudStep:
        """Return this kind's step."""

    def samples(self, state: CloudState, count: int) -> Array:
        return state.x[:, evenly_picked(state.x, state.weights, state.cov, count, [state.key, state.rows])].T

    def with_belief(self, state: FilterState) -> CloudState:
        return CloudState(
            *state,
            x=self.prior.draw(self.model, self.seed, 0, self.particles),
            weights=np.ones(self.particles),
            rows=0,
            moves=0,
            forced=0,
            longest=0.0,
            scheme=0,
            tolerance=1.0,
            scale=np.ones(len(self.model.states)),
            first_step=np.inf,
            budget=1.0,
            step=np.inf,
            time_scale=0.0,
            probed_gap=0.0,
            probed_steps=0.0,
            probed_inputs=np.zeros((2, len(self.model.inputs))),
            warnings=[],
            seed=self.seed,
            key=random_key(self.seed, "particles"),
        )

    def job(self, state: CloudState, smooth: bool) -> Job:
        return self._job(state, {}, exported=False)

    def _job(self, state: CloudState, own: Mapping[str, ArrayLike], exported: bool, segments: int = _SEGMENTS) -> Job:
        numerics = self._numerics
        integrator = self._integrator(state)
        scheme = integrator.scheme
        tables = {
            "key halves": divmod(state.key, 2**32),
            "given step": numerics.step or math.inf,
            "pieces": state.longest and numerics.pieces(scheme, state.longest, state.time_scale),
            "totals": conserved_totals(self.model.dynamics, parameter_values(self.model)).T,
            **own,
        }
        limits = {"particles": self.particles, "segments": segments, "attempts": _EXPORTED_ATTEMPTS * exported}
        step = self.step(integrator, bool(numerics.step), bool(numerics.path and scheme.sampler.in_pieces))
        return self.job_for(step, state, tables, limits, exported)

    def _integrator(self, state: CloudState) -> Integrator:
        totals = conserved_totals(self.model.dynamics, parameter_values(self.model))
        adaptive = not (self._numerics.step or self._numerics.path)
        return Integrator(self._schemes[state.scheme % len(self._schemes)], adaptive, len(totals), self._grid_first)

    def caller(self, state: CloudState, binding: Binding, span: float, rows: int) -> Callable[[], int]:
        kernel = binding.callee(self.mover)
        step = min(self._numerics.step or math.inf, state.step, state.first_step)
        pieces = binding.arrays["pieces"].item() if "pieces" in binding.arrays else 1
        rounds = (1 + (span / rows or state.probed_gap) / step) * max(pieces, 1)
        shared = self._threads > 1 and kernel.effort(self.particles, rounds) != "short"
        if shared or kernel.effort(self.particles, rounds * rows) == "long":
            return functools.partial(binding.call_at_length, self._threads if shared else 1, {kernel: rounds})
        return binding.call

    def answer(self, request: Request, run: Run) -> CloudState | None:
        state = run.state()
        row = run.rows.part(run.pending.start)
        if request == Request.PIECES:
            return state.replace(longest=run.binding.arrays["longest now"].item())
        if request == Request.STABILITY:
            return self._require_stable(state, row, run.binding.arrays)
        shared = {} if run.trials is None else run.trials
        if row.times not in shared:
            shared[row.times] = self._tried(state, row)
        seen = [row.held, *shared[row.times].probed_inputs, *(state.probed_inputs if state.moves else [])]
        return with_choice(state, shared[row.times]).replace(probed_inputs=_extremes(seen))

    def _sample(self, state: CloudState, row: LogRows) -> Array:
        """Return some particles as they start towards a row, once any integrals that were read have started again."""
        x = state.x[:, systematic(state.weights, _PROBES, np.random.default_rng(0))]
        x[len(x) - len(row.restarts) :][row.restarts > 0] = 0
        return x

    def _require_stable(self, state: CloudState, row: LogRows, fields: Mapping[str, Array]) -> None:
        """Follow some particles on the steps that the routine has laid out, and refuse them if most are unstable."""
        integrator = self._integrator(state)
        p = parameter_values(self.model)
        intervals = fields["intervals"].reshape(-1, Interval.layout(self.model.dynamics.dimensions).size)
        arrays = {"p": p, "stepping": fields["stepping"], "counts": fields["counts"], "intervals": intervals}
        outputs = path_kernel(integrator, False, True)(
            _PROBES, arrays | {"x0": self._sample(state, row), "outputs": [1]}
        )
        try:
            require_mostly_stable(integrator.scheme, self.model.states, outputs["stiffest"], p)
        except NumericalError as error:
            raise NumericalError(f"The cloud could not move {self._place(state, row)}. {error}") from None

    def _tried(self, state: CloudState, row: LogRows) -> CloudState:
        """Choose the steps by trials over a row or, if they are given, check that they are stable."""
        model, numerics = self.model, self._numerics
        p = parameter_values(model)
        x = self._sample(state, row)
        timeline = Timeline(np.array([row.starts, row.times]), row.held[None], row.slopes[None])
        timeline, longest = around_forcing(model.dynamics, timeline, p, 0 if numerics.step else SAMPLES)
        start = Point(timeline.edges[None, :1], x, row.held[:, None], row.slopes[:, None], p[:, None])
        scale = time_scale(model.dynamics, start, timeline.span)
        seen = [row.held, advanced(row.held, row.slopes, timeline.span)[0]]
        state = state.replace(
            probed_inputs=_extremes(seen),
            probed_gap=max(timeline.span, state.probed_gap),
            time_scale=state.time_scale or scale,
        )
        if numerics.step:
            require_stable_from(self._schemes[0], model.states, start, StepTable.over(timeline, numerics.step))
            return state

        tolerance = numerics.tolerance * float(np.clip(math.sqrt(timeline.span / scale), _LEAST_SHARE, 1))
        runner = OpenLoop(p, timeline, timeline.edges[-1:], x)
        job = TrialJob(
            model.dynamics,
            model.states,
            start,
            timeline,
            longest,
            runner,
            self.particles,
            tolerance,
            x.std(axis=1),
            _EFFORT,
        )
        choice = choose(numerics, job, common_grid=bool(numerics.path))
        if self._grid_first and choice.steps <= _MOST_ON_GRID:
            choice = quickest(job, choice)
        stepping = choice.stepping
        state.scheme = [scheme.name for scheme in self._schemes].index(stepping.integrator.scheme.name)
        if stepping.integrator.adaptive:
            state.tolerance = stepping.tolerance
            state.scale = stepping.scale
            state.first_step = stepping.first
            state.budget = stepping.budget
            state.probed_steps = choice.steps
        shortened = choice.longest[choice.longest < longest]
        state.step = float(shortened.max()) if shortened.size else np.inf
        if not state.warnings and choice.verdict:
            # The user's own tolerance is what a warning is about.
            missed = step_warnings(dataclasses.replace(job, tolerance=numerics.tolerance), choice)
            state.warnings = [each.reworded(f"Before time {row.times:.12g}: {each}") for each in missed]
        return state

    def _place(self, state: CloudState, row: LogRows) -> str:
        centre = state_text(self.model.states, np.median(state.x, axis=1))
        return f"between the times {row.starts:.12g} and {row.times:.12g}, from the state {centre}"

    def failure(self, status: Status, run: Run, who: str = "All particles") -> NumericalError:
        state = run.state()
        place = self._place(state, run.rows.part(run.pending.start))
        if status == Status.TOO_MANY_STEPS:
            return NumericalError(
                f"The model switches in time over {_SEGMENTS // 2 - 1:,} times {place}. Add rows between them, which "
                "may be blank."
            )
        remedy = f"Use a step below {self._numerics.step:.3g}, or bound" if self._numerics.step else "Bound"
        return NumericalError(
            f"{who} stopped being finite {place}. {remedy} a state that is under a root or a logarithm. Otherwise the "
            "model blows up."
        )

    def settings(self, state: CloudState) -> FilterSettings:
        scheme = self._schemes[state.scheme % len(self._schemes)]
        return FilterSettings(scheme.name, scheme.order, scheme.accuracy, state.longest, state.seed, self.particles)

    def warnings(self, state: CloudState) -> list[str]:
        forced = [Doubt.FORCED(message=StepDoubt.FORCED(count=state.forced))] if state.forced else []
        return [*(state.warnings or forced)]


def _extremes(inputs: Sequence[Array]) -> Array:
    return np.array([np.min(inputs, axis=0), np.max(inputs, axis=0)])
