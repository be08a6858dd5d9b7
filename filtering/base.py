"""The interface that all filters share: over a log, or one reading at a time."""

from __future__ import annotations

import abc
import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from ..sde import InputError, Model, checks
from ..sde.checks import Array
from ..sde.errors import warn
from ..sde.progress import progress_bar
from ..sde.storage import PathLike
from . import checkpoints, diagnostics
from .estimate import Estimate
from .prior import Prior, Start
from .rows import Rows, Track, by_name, forecast_inputs, log_arrays
from .sensors import Bank, Sensor

# All that a filter remembers, and hence what a checkpoint holds. Its arrays are never changed in place,
# so a failed call loses nothing and a shallow copy is a separate filter.
Memory = dict[str, Any]


class Filter(abc.ABC):
    """What every filter can do. Construct one of its subclasses.

    Attributes
    ----------
    model : sde.Model
    time : float or None
        Where the filter stands. None before the first reading, if the prior has no `start`.
    mean, cov : ndarray
        The belief at that time.
    innovations : ndarray
        The last readings less their predictions, in standard deviations.
    log_likelihood : float
        Of all readings so far.
    """

    _method: ClassVar[str]

    def __init__(self, model: Model, sensors: Sequence[Sensor] | Sensor, prior: Prior) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model must be an sde.Model, not {type(model).__name__}. Of a study, pass .model.")
        self.model = model
        self._bank = Bank.of(model, sensors)
        self._start = Start.of(model, prior)
        self._seed = 0
        self._at_prior: Memory = {}
        self._memory: Memory = {}

    time = property(lambda self: self._memory["time"])
    mean = property(lambda self: self._memory["mean"].copy())
    cov = property(lambda self: self._memory["cov"].copy())
    innovations = property(lambda self: self._memory["innovations"].copy())
    log_likelihood = property(lambda self: self._memory["log_likelihood"])

    def reset(self) -> None:
        """Go back to the prior."""
        if not self._at_prior:
            self._at_prior = self._prior_memory()
        self._memory = dict(self._at_prior)

    def with_params(self, **values: float) -> Self:
        """Return this filter with other parameter values, at the prior. Nothing is compiled again."""
        return self._restarted(self.model.with_params(**values))

    def run(self, log: Any, *, smooth: bool = False, restart: bool = True, progress: bool = False) -> Estimate:
        """Filter a log. The filter then stands at its last row.

        Parameters
        ----------
        log : DataFrame
            Indexed by time, with a column for each sensor and input, as from `files.read_log`.
        smooth : bool
            Let later readings improve each row's estimate too.
        restart : bool
            Begin at the prior. If False, go on from where the filter stands.
        progress : bool
            Show a progress bar on a terminal.

        Returns
        -------
        Estimate
        """
        arrays = log_arrays(self.model, self._bank, log)
        checks.memory("The estimate", len(log) * len(self.model.states) ** 2 * 6, "Filter the log in parts.")
        memory = self._at_prior if restart else self._memory
        with progress_bar(progress, len(log), "Filtering") as advance:
            rows, track = self._take(*arrays, smooth, advance, memory)
        return self._estimate(rows, track, smooth)

    def update(self, time: float, readings: Any = None, inputs: Any = None) -> Array:
        """Take one row of a log, and return the state's mean.

        Parameters
        ----------
        time : float
            No earlier than the last one. It may repeat, to add a reading or to change an input.
        readings : mapping or array_like, optional
            By sensor name, or in the sensors' order. Leave out a blank, or give NaN.
        inputs : mapping or array_like, optional
            The inputs from this time on, which these readings see too. Those left out stay as they are.
        """
        held = np.full(len(self.model.inputs), np.nan) if self._memory["inputs"] is None else self._memory["inputs"]
        given = by_name("inputs", inputs, self.model.inputs)
        if np.isnan(given := np.where(np.isnan(given), held, given)).any():
            raise InputError(f"The first update needs a value for each of the inputs {list(self.model.inputs)}.")
        values = by_name("readings", readings, self._bank.names)
        rows, track = self._take(np.array([checks.number("time", time)]), given[None], values[None])
        warn(diagnostics.incidents(self._bank, rows, track, self._settings().get("particles")))
        return self.mean

    def forecast(self, times: Any, inputs: Any = None) -> Estimate:
        """Predict the state at later times. The filter stays where it is.

        `inputs` is as for `sde.simulate`, but inputs that are left out keep their last values.
        """
        times, ahead = checks.times("times", times), copy.copy(self)
        edges, values = forecast_inputs(self.model, self.time, self._memory["inputs"], times, inputs)
        rows, track = ahead._take(edges, values, np.full((len(edges), len(self._bank.names)), np.nan))
        wanted = np.isin(edges, times)
        return ahead._estimate(rows.part(wanted), track.part(wanted), smoothed=False)

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, from which `resume` goes on with exactly the same results."""
        checkpoints.save(path, self._identity(), self._checkpoint())

    def resume(self, path: PathLike) -> Self:
        """Take up a checkpoint that a filter of the same kind, model, sensors and size wrote. Returns the filter."""
        template = self._checkpoint() | {"time": 0.0, "inputs": np.zeros(len(self.model.inputs))}
        self._memory = checkpoints.load(path, self._identity(), template)
        return self

    def _prior_memory(self) -> Memory:
        mean, cov = self._start.moments(self.model)
        self._bank.require_noise(self.model._point(0, mean, None))
        return {
            "time": self._start.time,
            "inputs": None,
            "mean": mean,
            "cov": cov,
            "innovations": np.full(len(self._bank.names), np.nan),
            "log_likelihood": 0.0,
            **self._first_memory(),
        }

    def _restarted(self, model: Model, seed: int | None = None) -> Self:
        """Return a copy at the prior, for a model that differs only in its parameter values."""
        changed = copy.copy(self)
        changed.model, changed._seed = model, self._seed if seed is None else seed
        changed._at_prior = {}
        changed.reset()
        return changed

    def _plant_sensors(self, plant: Model, sensors: Sequence[Sensor] | None) -> Bank:
        """Return the sensors that make simulated readings of a plant: the filter's own, unless others are given."""
        if self.model.inputs != plant.inputs:
            raise InputError(f"The filter has the inputs {self.model.inputs}, but the plant has {plant.inputs}.")
        if sensors is None and (self.model.states, list(self.model.params)) != (plant.states, list(plant.params)):
            raise InputError("The plant has other states or parameters than the filter's model. Give its own sensors.")
        bank = self._bank if sensors is None else Bank.of(plant, sensors)
        if bank.names != self._bank.names:
            raise InputError(f"The plant's sensors are {bank.names}, but the filter reads {self._bank.names}.")
        return bank

    def _take(
        self,
        times: Array,
        inputs: Array,
        readings: Array,
        smooth: bool = False,
        advance: Callable[[float], object] = lambda done: None,
        memory: Memory | None = None,
    ) -> tuple[Rows, Track]:
        """Go through the rows from this memory, or from where the filter stands."""
        memory = dict(memory or self._memory)
        rows = Rows.after(self.model, memory["time"], memory["inputs"], times, inputs, readings)
        track = self._process(memory, rows, smooth, advance)
        self._memory = memory | {
            "time": float(times[-1]),
            "inputs": inputs[-1].copy(),
            "mean": track.mean[-1].copy(),
            "cov": track.cov[-1].copy(),
            "innovations": track.innovations[-1].copy(),
            "log_likelihood": memory["log_likelihood"] + float(track.log_likelihoods.sum()),
        }
        return rows, track

    def _estimate(self, rows: Rows, track: Track, smoothed: bool) -> Estimate:
        settings = self._settings()
        incidents = diagnostics.incidents(self._bank, rows, track, settings.get("particles"))
        warnings = warn([*self._doubts(), *track.doubts, *incidents, *diagnostics.misfits(self._bank, track)])
        labels = {"names": self.model.states, "sensors": self._bank.names, "method": self._method}
        return Estimate._of(rows, track, smoothed=smoothed, warnings=warnings, **labels, **settings)

    def _identity(self) -> dict[str, Any]:
        """Return what must agree for a checkpoint to mean the same."""
        names = {"states": self.model.states, "inputs": self.model.inputs, "sensors": self._bank.names}
        settings = {key: value for key, value in self._settings().items() if key in ("particles", "order", "accuracy")}
        return {
            "method": self._method,
            "params": self.model.params,
            **{k: list(v) for k, v in names.items()},
            **settings,
        }

    def _checkpoint(self) -> Memory:
        """Return the memory, with every array at its full shape."""
        return self._memory

    @abc.abstractmethod
    def _first_memory(self) -> Memory:
        """Return what this kind of filter remembers at the prior."""

    @abc.abstractmethod
    def _process(self, memory: Memory, rows: Rows, smooth: bool, advance: Callable[[float], object]) -> Track:
        """Take the belief in `memory` through the rows."""

    @abc.abstractmethod
    def _settings(self) -> dict[str, Any]:
        """Return the settings that an estimate reports."""

    def _doubts(self) -> list[str]:
        """Return warnings that the track does not show."""
        return []
