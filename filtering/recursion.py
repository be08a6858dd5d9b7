"""The interface between a kind of filter and all that uses it: `Filter`, closed loops, fitting and studies."""

from __future__ import annotations

import abc
import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from ..engine.checks import Array
from ..engine.compiler import Binding, Job, random_key
from ..engine.errors import InputError, NumericalError
from ..engine.progress import Progress, silent
from ..sde import Model
from ..sde.model import model_arguments, require_model
from . import diagnostics
from .estimate import Estimate, estimate_from
from .history import continued, first_history
from .integrals import Setup, with_integrals
from .prior import Prior, TracedPrior
from .rows import LogRows, Track
from .sensors import Sensor, SensorBank

# All that a filter remembers, and hence what a checkpoint holds. Its arrays are never changed in place,
# so a failed call loses nothing and a shallow copy is a separate filter.
Memory = dict[str, Any]
Sensors = Sequence[Sensor] | Sensor | SensorBank


class Pass(NamedTuple):
    """A pass through some rows: the memory after them, the rows, and the output for each."""

    memory: Memory
    rows: LogRows
    track: Track


class Observers(Protocol):
    """One filter for each of many closed loops."""

    def observe(self, rows: LogRows, samples: int) -> tuple[Array, Array]:
        """Take the rows, whose inputs and readings have a last axis of loops.

        Return the (state, loop) means and (sample, state, loop) samples, with NaN for a filter that failed.
        """
        ...


class Recursion(abc.ABC):
    """The mathematics of one kind of filter. It keeps no belief: that is in the `Memory` that it is given.

    `given` is the user's setup. `model`, `sensors` and `prior` are those that the filter works with, which have more
    states if a sensor is integrated. A `Pass` shows only the user's states.
    """

    method: str
    # Whether many closed loops run as the paths of one kernel, and so are cheap.
    batched: ClassVar[bool] = False
    # What to try when this kind of filter loses track.
    remedy: str = "Use the mixture filter (MixtureFilter, or --method mixture)."

    def __init__(self, model: Model, sensors: Sensors, prior: Prior | TracedPrior) -> None:
        require_model(model)
        self.given = Setup(model, SensorBank.of(model, sensors), TracedPrior.of(model, prior))
        self.model, self.sensors, self.prior = with_integrals(self.given)
        self.gates = self.sensors.gates
        self.seed = 0

    @abc.abstractmethod
    def own_memory(self) -> Memory:
        """Return what this kind of filter remembers at the prior, beyond what all do."""

    @abc.abstractmethod
    def process(self, memory: Memory, rows: LogRows, smooth: bool, tick: Progress) -> Track:
        """Take the belief through the rows, and update this kind's entries of the memory."""

    @abc.abstractmethod
    def settings(self, memory: Memory) -> dict[str, Any]:
        """Return the settings that an estimate reports."""

    @abc.abstractmethod
    def samples(self, memory: Memory, count: int) -> Array:
        """Return (sample, state) states of equal weight that stand for the belief."""

    def warnings(self, memory: Memory) -> list[str]:
        """Return warnings that the track does not show."""
        return []

    def online(self, memory: Memory) -> Job | None:
        """Return the routine of one update from this memory, if this kind of filter has one. See `online.row.Call`."""
        return None

    def exported(self, times: Array, inputs: Array, readings: Array) -> Job:
        """Return that routine at the prior, made to do without Python on rows like these."""
        raise NotImplementedError

    def caller(self, memory: Memory, binding: Binding) -> Callable[[], int]:
        """Return the way to call that routine that suits its work."""
        return binding.call

    def checkpoint(self, memory: Memory) -> Memory:
        """Return the memory, with every array at its full shape."""
        return memory

    def restored(self, memory: Memory) -> Memory:
        """Undo `checkpoint`."""
        return memory

    def observers(self, first: int, count: int, seed: int, threads: int) -> Observers:
        """Return fresh filters for the closed loops from `first` on."""
        return _OneByOne([self.varied(seed=random_key(seed, f"loop {first + n}")) for n in range(count)])

    def varied(self, params: Mapping[str, float] | None = None, seed: int | None = None) -> Self:
        """Return a copy with other parameter values or another seed. Nothing is compiled again."""
        changed = copy.copy(self)
        if params:
            changed.given = self.given._replace(model=self.given.model.with_params(**params))
            changed.model = self.model.with_params(**params)
        changed.seed = self.seed if seed is None else seed
        return changed

    def with_gates(self, gate: float) -> Self:
        """Return a copy with this gate on every sensor. Below zero, it predicts every reading and uses none."""
        changed = copy.copy(self)
        changed.gates = (gate,) * len(self.gates)
        return changed

    def first_memory(self) -> Memory:
        """Return the memory at the prior."""
        mean, cov = self.prior.moments(self.model)
        model, bank, _ = self.given
        bank.require_noise(model_arguments(model, 0, mean[: len(model.states)], None))
        return {
            "time": self.prior.time,
            "inputs": None,
            "mean": mean,
            "cov": cov,
            "innovations": np.full(len(self.sensors.names), np.nan),
            "log_likelihood": 0.0,
            "strays": np.zeros(len(self.sensors.names)),
            **first_history(self.model, self.sensors),
            **self.own_memory(),
        }

    def rows_after(self, memory: Memory, times: Array, inputs: Array, readings: Array) -> LogRows:
        """Return a log's rows as this filter takes them, and note in the memory what later rows depend on."""
        return continued(self.model, self.sensors, memory, times, inputs, readings)

    def take(
        self,
        memory: Memory,
        times: Array,
        inputs: Array,
        readings: Array,
        smooth: bool = False,
        tick: Progress = silent,
    ) -> Pass:
        """Go through some rows from this memory, which is left as it is."""
        memory = dict(memory)
        return self.follow(memory, self.rows_after(memory, times, inputs, readings), smooth, tick)

    def follow(self, memory: Memory, rows: LogRows, smooth: bool = False, tick: Progress = silent) -> Pass:
        """Go through some or all of the `rows_after` a memory, which is left as it is."""
        memory = dict(memory)
        try:
            track = self.process(memory, rows, smooth, tick)
        except NumericalError as error:
            causes = diagnostics.exact_readings(self.model, self.sensors, rows)
            raise NumericalError(" ".join([*causes, str(error)])) from None
        track = dataclasses.replace(track, strays=diagnostics.stray_runs(memory["strays"], track.innovations))
        memory |= {
            "time": float(rows.times[-1]),
            "inputs": rows.inputs[-1].copy(),
            "mean": track.mean[-1].copy(),
            "cov": track.cov[-1].copy(),
            "innovations": track.innovations[-1].copy(),
            "strays": track.strays[-1].copy(),
            "log_likelihood": memory["log_likelihood"] + float(track.log_likelihoods.sum()),
        }
        return Pass(memory, rows, track.of_first(len(self.given.model.states)))

    def incidents(self, taken: Pass, fitted: float = 0) -> list[str]:
        """Return the warnings about single rows of a pass, the gravest first."""
        memory, rows, track = taken
        model_remedy = diagnostics.FITTED_REMEDY if fitted else diagnostics.MODEL_REMEDY
        remedy = self.remedy.replace(diagnostics.MODEL_REMEDY, model_remedy)
        return [
            *diagnostics.lost_track(self.sensors, rows, track, remedy),
            *track.warnings,
            *diagnostics.exact_readings(self.model, self.sensors, rows),
            *diagnostics.incidents(self.sensors, rows, track, self.settings(memory).get("particles"), remedy),
        ]

    def estimate(
        self, taken: Pass, smoothed: bool = False, epoch: datetime | None = None, fitted: float = 0
    ) -> Estimate:
        """Return a pass as a result, with warnings that have not been issued yet. Its time 0 is the date `epoch`.

        If so many values were `fitted` for each reading, no warning advises a fit.
        """
        (memory, rows, track), model = taken, self.given.model
        settings = self.settings(memory) | {"space": model.space, "epoch": epoch}
        misfits = diagnostics.misfits(self.sensors, np.where(track.rejected, np.nan, track.innovations), fitted)
        warnings = (*self.incidents(taken, fitted), *self.warnings(memory), *misfits)
        labels = {"names": model.states, "sensors": self.sensors.names, "method": self.method}
        return estimate_from(rows, track, smoothed=smoothed, warnings=warnings, **labels, **settings)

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
    """Closed loops whose filters run one after another."""

    def __init__(self, recursions: list[Recursion]) -> None:
        self._recursions = recursions
        self._memories = [recursion.first_memory() for recursion in recursions]

    def observe(self, rows: LogRows, samples: int) -> tuple[Array, Array]:
        shape = len(self._recursions[0].model.states), len(self._recursions)
        means, cloud = np.full(shape, np.nan), np.full((samples, *shape), np.nan)
        for loop, recursion in enumerate(self._recursions):
            memory = self._memories[loop] | {"time": float(rows.starts[0]), "inputs": rows.held[0, :, loop]}
            memory.pop("last_samples", None)  # a closed loop's splines come in straight pieces
            try:
                memory = recursion.take(memory, rows.times, rows.inputs[..., loop], rows.readings[..., loop]).memory
            except NumericalError:
                continue  # the NaN makes the evaluation count this loop as failed
            self._memories[loop] = memory
            means[:, loop] = memory["mean"]
            cloud[..., loop] = memory["mean"] if samples == 1 else recursion.samples(memory, samples)
        return means, cloud
