"""The interface that all filters share."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from ..sde import InputError, Model, checks
from ..sde.errors import warn
from ..sde.progress import progress_bar
from .diagnostics import doubts
from .estimate import Estimate
from .prior import Prior, Start
from .rows import Rows, Track, log_arrays
from .sensors import Bank, Sensor

# All that a filter remembers. Its arrays are never changed in place, so a failed call loses nothing.
Memory = dict[str, Any]


class Filter(abc.ABC):
    """What every filter can do."""

    _method: ClassVar[str]

    def __init__(self, model: Model, sensors: Sequence[Sensor] | Sensor, prior: Prior) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model must be an sde.Model, not {type(model).__name__}. Of a study, pass .model.")
        self.model = model
        self._bank = Bank.of(model, sensors)
        self._start = Start.of(model, prior)
        self._memory: Memory = {}
        mean, _ = self._start.moments(model)
        for name, formula in zip(self._bank.names, self._bank.sds):
            if not any(map(formula.uses, range(3))) and not formula(*model._point(0, mean, None))[0] > 0:
                raise InputError(f"The sd of sensor {name!r} must be above zero. Check its parameters.")

    def reset(self) -> None:
        """Go back to the prior."""
        self._memory = self._first_memory() | {
            "time": self._start.time,
            "inputs": None,
            "log_likelihood": 0.0,
        }

    def run(self, log: Any, *, smooth: bool = False, progress: bool = False) -> Estimate:
        """Filter a log, starting from the prior. The filter then stands at the log's last row.

        Parameters
        ----------
        log : DataFrame
            Indexed by time, with a column for each sensor and input, as from `files.read_log`.
        smooth : bool
            Let later readings improve each row's estimate too.
        progress : bool
            Show a progress bar on a terminal.

        Returns
        -------
        Estimate
        """
        arrays = log_arrays(self.model, self._bank, log)
        checks.memory("The estimate", len(log) * len(self.model.states) ** 2 * 4, "Filter the log in parts.")
        self.reset()
        with progress_bar(progress, len(log), "Filtering") as advance:
            rows, track = self._take(*arrays, smooth=smooth, advance=advance)
        return self._estimate(rows, track, smooth)

    def _take(
        self,
        times: checks.Array,
        inputs: checks.Array,
        readings: checks.Array,
        smooth: bool = False,
        advance: Callable[[float], object] = lambda done: None,
    ) -> tuple[Rows, Track]:
        rows = Rows.after(self.model, self._memory["time"], self._memory["inputs"], times, inputs, readings)
        memory = dict(self._memory)
        track = self._process(memory, rows, smooth, advance)
        total = memory["log_likelihood"] + float(track.log_likelihoods.sum())
        self._memory = memory | {"time": float(times[-1]), "inputs": inputs[-1], "log_likelihood": total}
        return rows, track

    def _estimate(self, rows: Rows, track: Track, smoothed: bool) -> Estimate:
        settings = self._settings()
        warnings = [*self._doubts(), *doubts(self._bank.names, rows, track, settings.get("particles"))]
        return Estimate._of(
            rows,
            track,
            names=self.model.states,
            sensors=self._bank.names,
            method=self._method,
            smoothed=smoothed,
            warnings=warn(warnings),
            **settings,
        )

    @abc.abstractmethod
    def _first_memory(self) -> Memory:
        """Return the belief that the prior gives."""

    @abc.abstractmethod
    def _process(self, memory: Memory, rows: Rows, smooth: bool, advance: Callable[[float], object]) -> Track:
        """Take the belief in `memory` through the rows."""

    @abc.abstractmethod
    def _settings(self) -> dict[str, Any]:
        """Return the settings that an estimate reports."""

    def _doubts(self) -> list[str]:
        """Return warnings that the track does not show."""
        return []
