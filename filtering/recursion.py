"""The interface between a kind of filter and all that uses it: `Filter`, closed loops, fitting and studies."""

from __future__ import annotations

import abc
import copy
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from ..engine.checks import Array
from ..engine.compiler import Binding, Job, Record, Status, random_key
from ..engine.errors import InputError, NumericalError
from ..engine.progress import Progress, silent
from ..sde import Model
from ..sde.holds import CUBIC
from ..sde.model import model_arguments, parameter_values, require_model
from . import diagnostics
from .estimate import Estimate, estimate_from
from .findings import FITTED_REMEDY, MIXTURE_REMEDY, MODEL_REMEDY
from .gates import gates_of
from .integrals import Setup, with_integrals
from .prior import Prior, TracedPrior
from .rows import LogRows, Samples, Track, spline_slopes
from .run import Layouts, Run
from .sensors import Sensor, SensorBank
from .state import FilterState, dimensions, first_state
from .step import FilterStep, Request, step_routine

Sensors = Sequence[Sensor] | Sensor | SensorBank


class Pass(NamedTuple):
    """A pass through some rows: the state after them, the rows, and the output for each."""

    state: FilterState
    rows: LogRows
    track: Track


class FilterSettings(Record):
    """The settings that an `Estimate` reports."""

    scheme: str | None
    order: float | None
    accuracy: str
    step: float
    seed: int | None = None
    particles: int | None = None


class Observers(Protocol):
    """One filter for each of many closed loops."""

    def observe(self, rows: LogRows, samples: int) -> tuple[Array, Array]:
        """Take the rows, whose inputs and readings have a last axis of loops.

        Return the (state, loop) means and (sample, state, loop) samples, with NaN for a filter that failed.
        """
        ...


class Recursion(abc.ABC):
    """One kind of filter. It keeps no belief: that is in the state that it is given, which is of its own type.

    `given` is the user's setup. `model`, `sensors` and `prior` are those that the filter works with, which have more
    states if a sensor is integrated. A `Pass` shows only the user's states.
    """

    method: str
    # The entries that its routine keeps.
    kept: ClassVar[type[FilterState]] = FilterState
    # Whether many closed loops run as the paths of one kernel, and so are cheap.
    batched: ClassVar[bool] = False
    # What to try when this kind of filter loses track.
    remedy: str = MIXTURE_REMEDY

    def __init__(self, model: Model, sensors: Sensors, prior: Prior | TracedPrior, particles: int = 0) -> None:
        require_model(model)
        self.given = Setup(model, SensorBank.of(model, sensors), TracedPrior.of(model, prior))
        self.model, self.sensors, self.prior = with_integrals(self.given)
        self.gates = gates_of(self.sensors, self.model.dynamics)
        self.seed = 0
        self.particles = particles
        self.layouts = Layouts(self.kept, dimensions(self.model.dynamics, self.sensors) | {"particles": particles})

    @abc.abstractmethod
    def with_belief(self, state: FilterState) -> FilterState:
        """Return the common state at the prior with this kind's own entries."""

    @abc.abstractmethod
    def job(self, state: Any, smooth: bool) -> Job:
        """Return the routine that goes on from a state, by way of `job_for`."""

    @abc.abstractmethod
    def process(self, run: Run, tick: Progress) -> None:
        """Take a run through all its rows, and smooth its track if it asks for that."""

    @abc.abstractmethod
    def answer(self, request: Request, run: Run) -> FilterState | None:
        """Do what the step has asked for about the run's pending rows. Return the state, if that has changed."""

    @abc.abstractmethod
    def failure(self, status: Status, run: Run) -> Exception:
        """Return the error for a step that has ended with this status."""

    @abc.abstractmethod
    def settings(self, state: Any) -> FilterSettings:
        """Return the settings that an estimate reports."""

    @abc.abstractmethod
    def samples(self, state: Any, count: int) -> Array:
        """Return (sample, state) states of equal weight that stand for the belief."""

    @abc.abstractmethod
    def warnings(self, state: Any) -> list[str]:
        """Return the warnings about all rows since the prior."""

    def instability(self, rows: LogRows, means: Array) -> str | None:
        """Return a message if a given step is unstable in these rows, which the step has found suspect."""
        return None

    def second_opinion(self, start: FilterState, taken: Pass) -> list[str]:
        """Return a warning if a filter that does not share this one's approximation disagrees with a pass."""
        return []

    def exported(self, samples: Samples) -> Job:
        """Return the routine at the prior, made to do without Python on samples like these."""
        raise NotImplementedError

    def caller(self, state: Any, binding: Binding, span: float, rows: int) -> Callable[[], int]:
        """Return the way to call the routine that suits so many rows over a span of time, which is zero if unknown."""
        return binding.call

    def checkpoint(self, state: Any) -> FilterState:
        """Return the state with every array at its full shape."""
        return state

    def restored(self, state: Any) -> FilterState:
        """Undo `checkpoint`."""
        return state

    def observers(self, first: int, count: int, seed: int, threads: int) -> Observers:
        """Return fresh filters for the closed loops from `first` on."""
        return _OneByOne([self.varied(seed=random_key(seed, f"loop {first + n}")) for n in range(count)])

    def job_for(
        self, step: FilterStep, state: FilterState, tables: Mapping[str, Any], limits: Mapping[str, int], exported: bool
    ) -> Job:
        """Return a step's routine at a state, with the step's own tables and limits."""
        common = {
            "params": parameter_values(self.model),
            "gates": self.gates,
            "least ess": diagnostics.collapse_limit(self.particles),
        }
        return Job(step_routine(step, exported), {**state.named(), **common, **tables}, {"rows": 1, **limits})

    def varied(self, params: Mapping[str, float] | None = None, seed: int | None = None) -> Self:
        """Return a copy with other parameter values or another seed. Nothing is compiled again."""
        changed = copy.copy(self)
        if params:
            changed.given = Setup(self.given.model.with_params(**params), self.given.sensors, self.given.prior)
            changed.model = self.model.with_params(**params)
        changed.seed = self.seed if seed is None else seed
        return changed

    def with_gates(self, gate: float) -> Self:
        """Return a copy with this gate on every sensor. Below zero, it predicts every reading and uses none."""
        changed = copy.copy(self)
        changed.gates = (gate,) * len(self.gates)
        return changed

    def first_state(self) -> Any:
        """Return the state at the prior."""
        mean, cov = self.prior.moments(self.model)
        model, bank, _ = self.given
        bank.require_noise(model_arguments(model, 0, mean[: len(model.states)], None))
        return self.with_belief(first_state(self.model.dynamics, self.sensors, self.prior.time, mean, cov))

    def rows_after(self, state: FilterState, samples: Samples) -> LogRows:
        """Return a log's rows as this filter would take them from a state."""
        return self._taken_in(Run(self, state), state, samples)

    def take(self, state: FilterState, samples: Samples, smooth: bool = False, tick: Progress = silent) -> Pass:
        """Go through a log's samples from a state, which is left as it is."""
        run = Run(self, state, smooth)
        return self._followed(run, self._taken_in(run, state, samples), tick)

    def follow(self, state: FilterState, rows: LogRows, tick: Progress = silent) -> Pass:
        """Go through some or all of the `rows_after` a state, which is left as it is."""
        return self._followed(Run(self, state), rows, tick)

    def _taken_in(self, run: Run, state: FilterState, samples: Samples) -> LogRows:
        """A log has the later samples too, so its cubic inputs follow the whole spline."""
        rows = run.take_in(samples)
        degrees = self.model.dynamics.degrees
        return rows.replace(slopes=spline_slopes(state, rows, degrees)) if CUBIC in degrees else rows

    def _followed(self, run: Run, rows: LogRows, tick: Progress) -> Pass:
        track = run.follow(rows)
        track.scores[:] = np.nan  # for the rows that a failure leaves
        try:
            self.process(run, tick)
        except NumericalError as error:
            causes = (
                *diagnostics.singular_ends(self.model, rows, run.state().mean),
                *diagnostics.exact_readings(self.model, self.sensors, rows),
                *diagnostics.first_outlier(self.sensors, self.gates, rows, track),
            )
            raise NumericalError(" ".join([*causes, str(error)])) from None
        return Pass(run.state(), rows, track.of_first(len(self.given.model.states)))

    def incidents(self, taken: Pass, fitted: float = 0) -> list[str]:
        """Return the warnings about single rows of a pass, the gravest first."""
        state, rows, track = taken
        if not track.flags.any():
            return []
        remedy = self.remedy.replace(MODEL_REMEDY, FITTED_REMEDY) if fitted else self.remedy
        return [
            *diagnostics.lost_track(self.sensors, state, rows, track, remedy),
            *diagnostics.numerical_doubts(rows, track, self.instability),
            *diagnostics.exact_readings(self.model, self.sensors, rows),
            *diagnostics.wild_readings(self.sensors, rows, track),
            *diagnostics.collapses(self.sensors, rows, track, self.particles, remedy),
        ]

    def estimate(
        self, taken: Pass, smoothed: bool = False, epoch: datetime | None = None, fitted: float = 0
    ) -> Estimate:
        """Return a pass as a result, with warnings that have not been issued yet. Its time 0 is the date `epoch`.

        If so many values were `fitted` for each reading, no warning advises a fit.
        """
        state, rows, track = taken
        misfits = diagnostics.misfits(self.sensors, np.where(track.used, track.scores, np.nan), fitted)
        return estimate_from(
            rows,
            track,
            names=self.given.model.states,
            space=self.given.model.space,
            sensors=self.sensors.names,
            method=self.method,
            smoothed=smoothed,
            epoch=epoch,
            warnings=(*self.incidents(taken, fitted), *self.warnings(state), *misfits),
            **self.settings(state).named(),
        )

    def plant_sensors(self, plant: Model, sensors: Sequence[Sensor] | None) -> SensorBank:
        """Return the sensors that make simulated readings of a plant: the filter's own, unless others are given."""
        model = self.given.model
        if model.inputs != plant.inputs:
            raise InputError(f"The filter has the inputs {model.inputs}, but the plant has {plant.inputs}.")
        if sensors is None and (model.states, list(model.params)) != (plant.states, list(plant.params)):
            raise InputError("The plant has other states or parameters than the filter's model. Give its own sensors.")
        bank = self.given.sensors if sensors is None else SensorBank.of(plant, sensors)
        if bank.names != self.sensors.names:
            raise InputError(f"The plant's sensors are {bank.names}, but the filter reads {self.sensors.names}.")
        return bank


class _OneByOne:
    """Closed loops whose filters run one after another. They are alike, so one trial of the steps serves all."""

    def __init__(self, recursions: list[Recursion]) -> None:
        self._recursion = recursions[0]
        self._runs = [Run(recursion, recursion.first_state()) for recursion in recursions]

    def observe(self, rows: LogRows, samples: int) -> tuple[Array, Array]:
        means = np.full((len(self._recursion.model.states), len(self._runs)), np.nan)
        cloud = np.full((samples, *means.shape), np.nan)
        trials: dict[float, Any] = {}
        by_loop = rows.map(lambda values: values if values.ndim > 1 else values[:, None].repeat(len(self._runs), 1))
        for loop, run in enumerate(self._runs):
            run.trials = trials
            try:
                for row in range(len(rows.times)):
                    run.take_row(LogRows(*(values[row, ..., loop] for values in by_loop)))
            except NumericalError:
                continue  # the NaN makes the evaluation count this loop as failed
            means[:, loop] = run.kept.mean
            cloud[..., loop] = run.kept.mean if samples == 1 else self._recursion.samples(run.state(), samples)
        return means, cloud
