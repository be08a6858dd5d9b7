"""What all filters offer their users: a run over a log, or one reading at a time."""

from __future__ import annotations

import copy
import dataclasses
import functools
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..engine import checks
from ..engine.checks import Array, Vector
from ..engine.errors import InputError, warn
from ..engine.progress import progress_bar
from ..engine.storage import PathLike
from ..sde import Model
from ..sde.model import require_values
from ..sde.timeline import Inputs, log_epoch, logged_params
from .estimate import Estimate
from .online import checkpoints
from .online.live import Live
from .readings import silent_sensors
from .recursion import Memory, Pass, Recursion
from .rows import by_name, forecast_inputs, log_arrays

if TYPE_CHECKING:
    import pandas


class Filter:
    """What every filter can do. Construct one of its subclasses.

    Parameters
    ----------
    recursion : Recursion
        The mathematics of this kind of filter, which a subclass supplies. It stays as an attribute, through
        which closed loops and `fit` use the filter, and may change.
    """

    def __init__(self, recursion: Recursion) -> None:
        self.recursion = recursion
        self._at_prior = recursion.first_memory()
        self._memory = self._at_prior

    def __getstate__(self) -> dict[str, Any]:
        """A copy must not share the arrays in which updates work."""
        return self.__dict__ | {"_settled": self._memory, "_live": None}

    @property
    def _memory(self) -> Memory:
        return self._live.memory() if self._live else self._settled

    @_memory.setter
    def _memory(self, memory: Memory) -> None:
        self._settled, self._live = memory, None

    def _recall(self, name: str) -> Any:
        return self._live.recall(name) if self._live else self._settled[name]

    @property
    def model(self) -> Model:
        """The model, with its parameter values."""
        return self.recursion.given.model

    @property
    def time(self) -> float | None:
        """Where the filter stands. None before the first reading, if the prior has no `start`."""
        return self._recall("time")

    @property
    def mean(self) -> Array:
        """The mean of the state at that time."""
        return self._recall("mean")[: len(self.model.states)].copy()

    @property
    def cov(self) -> Array:
        """The covariance of the state at that time."""
        states = len(self.model.states)
        return self._recall("cov")[:states, :states].copy()

    @property
    def innovations(self) -> Array:
        """The last readings less their predictions, in standard deviations."""
        return self._recall("innovations").copy()

    @property
    def log_likelihood(self) -> float:
        """The log-density of all readings so far."""
        return self._recall("log_likelihood")

    def samples(self, count: int) -> Array:
        """Return states of equal weight that stand for the belief. They are spread evenly, not at random.

        Parameters
        ----------
        count : int
            How many. One sample is the mean.

        Returns
        -------
        ndarray, shape (count, state)
        """
        count = checks.count("count", count)
        return self.mean[None] if count == 1 else self.recursion.samples(self._memory, count)[:, : len(self.mean)]

    def reset(self) -> None:
        """Go back to the prior."""
        self._memory = self._at_prior

    def with_params(self, **values: float) -> Self:
        """Return this filter with other parameter values, at the prior. Nothing is compiled again.

        Parameters
        ----------
        **values : float
            The new values, by name.

        Returns
        -------
        Filter
        """
        changed = copy.copy(self)
        Filter.__init__(changed, self.recursion.varied(values))
        return changed

    def run(
        self, log: pandas.DataFrame, *, smooth: bool = False, restart: bool = True, progress: bool = False
    ) -> Estimate:
        """Filter a log. The filter then stands at its last row.

        Parameters
        ----------
        log : DataFrame
            Indexed by time, with a column for each sensor and input, as from `files.read_log`. A parameter that has a
            column takes its value from there.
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
        arrays = log_arrays(self.recursion.model, self.recursion.sensors, log)
        recursion = self.recursion.varied(values) if (values := logged_params(self.model, log)) else self.recursion
        at_prior = recursion.first_memory() if values else self._at_prior
        checks.memory("The estimate", len(log) * len(self.model.states) ** 2 * 6, "Filter the log in parts.")
        with progress_bar(progress, len(log), "Filtering") as tick:
            taken = recursion.take(
                at_prior if restart or self._memory is self._at_prior else self._memory, *arrays, smooth, tick
            )
        self.recursion, self._at_prior, self._memory = recursion, at_prior, taken.memory
        estimate = recursion.estimate(taken, smooth, log_epoch(log))
        if restart:
            estimate = dataclasses.replace(
                estimate, warnings=(*silent_sensors(recursion.sensors, arrays[2]), *estimate.warnings)
            )
        warn(estimate.warnings)
        return estimate

    def update(self, time: float, readings: Vector | None = None, inputs: Vector | None = None) -> Array:
        """Take one row of a log.

        Parameters
        ----------
        time : float
            No earlier than the last one. It may repeat, to add a reading or to change an input.
        readings : mapping or array_like, optional
            By sensor name, or in the sensors' order. Leave out a blank, or give NaN.
        inputs : mapping or array_like, optional
            The inputs from this time on, which these readings see too. Those left out stay as they are. A cubic
            input follows the curve through its last four samples.

        Returns
        -------
        ndarray
            The mean of the state.
        """
        if (live := self._live or self._go_live()) and live.take(time, readings, inputs):
            return live.mean.copy()
        return self._update_with_care(time, readings, inputs)

    def _go_live(self) -> Live | None:
        recursion, memory = self.recursion, self._settled
        require_values(self.model)
        if job := recursion.online(memory):
            names = self.model.states, recursion.sensors.names, self.model.inputs
            self._live = Live(job, memory, functools.partial(recursion.caller, memory), *names)
        return self._live

    def _update_with_care(self, time: float, readings: Vector | None, inputs: Vector | None) -> Array:
        """Take a row as one of a log, with all checks and messages."""
        recursion = self.recursion
        given = by_name("inputs", inputs, self.model.inputs)
        if self._memory["inputs"] is not None:
            given = np.where(np.isnan(given), self._memory["inputs"], given)
        if np.isnan(given).any():
            raise InputError(f"The first update needs a value for each of the inputs {list(self.model.inputs)}.")
        values = by_name("readings", readings, recursion.sensors.names)
        times = np.array([checks.number("time", time)])
        taken = recursion.take(self._memory, times, given[None], values[None])
        self._memory = taken.memory
        warn(recursion.incidents(taken))
        return self.mean

    def forecast(self, times: ArrayLike, inputs: Inputs | None = None) -> Estimate:
        """Predict the state at later times. The filter stays where it is.

        Parameters
        ----------
        times : array_like
        inputs : DataFrame, mapping or array_like, optional
            As for `sde.simulate`, but inputs that are left out keep their last values.

        Returns
        -------
        Estimate
        """
        times = checks.times("times", times)
        require_values(self.model)
        edges, values = forecast_inputs(self.model, self.time, self._memory["inputs"], times, inputs)
        blanks = np.full((len(edges), len(self.recursion.sensors.names)), np.nan)
        memory, rows, track = self.recursion.take(self._memory, edges, values, blanks)
        wanted = np.isin(edges, times)
        estimate = self.recursion.estimate(Pass(memory, rows.part(wanted), track.part(wanted)))
        warn(estimate.warnings)
        return estimate

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, from which `resume` goes on with exactly the same results.

        Parameters
        ----------
        path : str or path-like
        """
        checkpoints.save(path, self._identity(), self.recursion.checkpoint(self._memory))

    def resume(self, path: PathLike) -> Self:
        """Take up a checkpoint.

        Parameters
        ----------
        path : str or path-like
            A file that a filter of the same kind, model, sensors and size wrote.

        Returns
        -------
        Filter
            This filter.
        """
        template = self.recursion.checkpoint(self._memory) | {"time": 0.0, "inputs": np.zeros(len(self.model.inputs))}
        self._memory = self.recursion.restored(checkpoints.load(path, self._identity(), template))
        return self

    def _identity(self) -> dict[str, Any]:
        """Return what must agree for a checkpoint to mean the same."""
        settings = self.recursion.settings(self._memory)
        return {
            "method": self.recursion.method,
            "params": self.model.params,
            "states": list(self.model.states),
            "inputs": list(self.model.inputs),
            "sensors": list(self.recursion.sensors.names),
            **{name: settings[name] for name in ("order", "accuracy", "particles") if name in settings},
        }
