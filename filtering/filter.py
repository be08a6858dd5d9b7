"""What all filters offer their users: a run over a log, or one reading at a time."""

from __future__ import annotations

import copy
import dataclasses
import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..engine import checks
from ..engine.checks import Array, Vector
from ..engine.errors import warn
from ..engine.progress import progress_bar
from ..engine.storage import PathLike
from ..sde import Model
from ..sde.model import require_values
from ..sde.timeline import Inputs, log_epoch, logged_params
from . import checkpoints
from .estimate import Estimate
from .online import Online
from .readings import silent_sensors
from .recursion import Pass, Recursion
from .rows import Samples, forecast_inputs, log_samples
from .state import FilterState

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
        self._at_prior = recursion.first_state()
        self._state = self._at_prior

    def __getstate__(self) -> object:
        """A copy must not share the arrays in which updates work."""
        return self.__dict__ | {"_settled": self._state, "_online": None}

    @property
    def _state(self) -> Any:
        return self._online.run.state() if self._online else self._settled

    @_state.setter
    def _state(self, state: FilterState) -> None:
        self._settled = state
        self._online = None

    @property
    def _now(self) -> FilterState:
        """The state's common entries, which an update may change in place."""
        return self._online.run.kept if self._online else self._settled

    @property
    def model(self) -> Model:
        """The model, with its parameter values."""
        return self.recursion.given.model

    @property
    def time(self) -> float | None:
        """Where the filter stands. None before the first reading, if the prior has no `start`."""
        return None if math.isnan(time := float(self._now.time)) else time

    @property
    def mean(self) -> Array:
        """The mean of the state at that time."""
        return self._now.mean[: len(self.model.states)].copy()

    @property
    def cov(self) -> Array:
        """The covariance of the state at that time."""
        states = len(self.model.states)
        return self._now.cov[:states, :states].copy()

    @property
    def innovations(self) -> Array:
        """The last readings less their predictions, in standard deviations."""
        return self._now.innovations.copy()

    @property
    def log_likelihood(self) -> float:
        """The log-density of all readings so far."""
        return float(self._now.log_likelihood)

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
        return self.mean[None] if count == 1 else self.recursion.samples(self._state, count)[:, : len(self.mean)]

    def reset(self) -> None:
        """Go back to the prior."""
        self._state = self._at_prior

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
        samples = log_samples(self.recursion.model, self.recursion.sensors, log)
        recursion = self.recursion.varied(values) if (values := logged_params(self.model, log)) else self.recursion
        at_prior = recursion.first_state() if values else self._at_prior
        checks.memory("The estimate", len(log) * len(self.model.states) ** 2 * 6, "Filter the log in parts.")
        start = at_prior if restart or (not self._now.begun and self._settled is self._at_prior) else self._state
        with progress_bar(progress, len(log), "Filtering") as tick:
            taken = recursion.take(start, samples, smooth, tick)
        self.recursion = recursion
        self._at_prior = at_prior
        self._state = taken.state
        estimate = recursion.estimate(taken, smooth, log_epoch(log))
        silent = silent_sensors(recursion.sensors, samples.readings) if restart else ()
        return _with_warnings(estimate, *silent, *recursion.second_opinion(start, taken))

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
        if not (online := self._online):
            require_values(self.model)
            online = self._online = Online(self.recursion, self._settled)
        return online.update(time, readings, inputs)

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
        edges, values = forecast_inputs(self.model, self._now, times, inputs)
        blanks = np.full((len(edges), len(self.recursion.sensors.names)), np.nan)
        start = self._state
        state, rows, track = taken = self.recursion.take(start, Samples(edges, blanks, values))
        wanted = np.isin(edges, times)
        estimate = self.recursion.estimate(Pass(state, rows.part(wanted), track.part(wanted)))
        return _with_warnings(estimate, *self.recursion.second_opinion(start, taken))

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, from which `resume` goes on with exactly the same results.

        Parameters
        ----------
        path : str or path-like
        """
        checkpoints.save(path, self._identity(), self.recursion.checkpoint(self._state))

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
        template = self.recursion.checkpoint(self._state)
        self._state = self.recursion.restored(checkpoints.load(path, self._identity(), template))
        return self

    def _identity(self) -> dict[str, object]:
        """Return what must agree for a checkpoint to mean the same."""
        settings = self.recursion.settings(self._state)
        return {
            "method": self.recursion.method,
            "params": self.model.params,
            "states": list(self.model.states),
            "inputs": list(self.model.inputs),
            "sensors": list(self.recursion.sensors.names),
            "order": settings.order,
            "accuracy": settings.accuracy,
            **({"particles": settings.particles} if settings.particles else {}),
        }


def _with_warnings(estimate: Estimate, *first: str) -> Estimate:
    """Put more warnings before an estimate's own, and issue them all."""
    warnings = warn((*first, *estimate.warnings))
    return dataclasses.replace(estimate, warnings=warnings) if first else estimate
