"""The known inputs over time: weather, prices and references, which no controller chooses."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from ..engine import checks
from ..engine.caching import lazy
from ..engine.checks import Array
from ..engine.compiler import Record, Routine, Value, entry
from ..engine.compiler.formula import ca
from ..engine.errors import InputError, listing
from ..engine.findings import Finding
from ..sde import Model
from ..sde.holds import CUBIC, sampled
from ..sde.timeline import Timeline, has_column, has_own_times, log_signal, log_times, own_name, spacing
from .findings import CallDoubt

# Planners know only straight pieces. So many between two samples are 64 times as close to a spline as one is.
_PIECES = 8


class ForecastRows(Record):
    """A forecast as a routine keeps it. The limit "forecast" is its room for rows."""

    prefix = "forecast "

    times: Value = entry("forecast", kind="precise")
    values: Value = entry("known", "forecast")  # row by row
    rows: Value = entry()
    covered: Value = entry(2, kind="precise")  # from when, and until when

    @classmethod
    def of(cls, routine: Routine, known: int) -> ForecastRows:
        """Return a routine's fields."""
        return cls.layout({"known": known}).fields(routine, "kept")


def uncovered(covered: Value, start: Value, end: Value, library: Any = ca) -> Value:
    """Return a count above zero if a span of time goes beyond what a forecast covers, by more than round-off."""
    slack = 1e-9 * (end - start) + 4 * spacing(library.fabs(end), library)
    return (covered[0] > start + slack) + (covered[1] < end - slack)


class SavedForecast(TypedDict):
    """A `Forecast` in a file."""

    names: list[str]
    columns: list[str]
    degrees: list[int]
    times: Array
    values: Array
    open_ended: bool


@dataclass(frozen=True, eq=False)
class Forecast:
    """`values` is (time, known input), with NaN for an input that nobody has given yet.

    The first row also holds before its time, and the last one after. If the user has said so, it is `open_ended`.
    """

    names: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    degrees: tuple[int, ...] = ()
    times: Array = dataclasses.field(default_factory=lambda: np.zeros(1))
    values: Array = dataclasses.field(default_factory=lambda: np.zeros((1, 0)))
    open_ended: bool = False

    @classmethod
    def blank(cls, model: Model) -> Forecast:
        """Return a model's forecast, with nothing given."""
        degrees = tuple(model.dynamics.degrees[model.inputs.index(name)] for name in model.known)
        columns = tuple(model.columns[name] for name in model.known)
        return cls(model.known, columns, degrees, np.zeros(1), np.full((1, len(degrees)), np.nan))

    @lazy
    def ramps(self) -> tuple[int, ...]:
        """The degree of each input between the rows of `values`, which have cut any spline into straight pieces."""
        return tuple(min(degree, 1) for degree in self.degrees)

    @lazy
    def missing(self) -> list[str]:
        """The inputs that have not been given."""
        return [name for name, value in zip(self.names, self.values[0]) if np.isnan(value)]

    @lazy
    def constant(self) -> bool:
        """Whether nothing changes."""
        return not np.ptp(self.values, axis=0).any()

    def require_complete(self) -> None:
        """Refuse to guess an input."""
        if self.missing:
            raise InputError(
                f"No values are given for the known inputs {listing(self.missing)}. "
                "Give a log or a dict of them as inputs, or with --inputs."
            )

    def or_zero(self) -> Forecast:
        """Return the forecast with zeros for what is missing."""
        return dataclasses.replace(self, values=np.nan_to_num(self.values))

    def held_from(self, t: float) -> Forecast:
        """Return the forecast that keeps the values of this time for ever."""
        return dataclasses.replace(self, times=np.array([t]), values=self.at(np.array([t])))

    @lazy
    def steady_from(self) -> float:
        """The time from which nothing changes, less round-off."""
        changing = np.flatnonzero((self.values != self.values[-1]).any(axis=1))
        time = self.times[changing[-1] + 1] if len(changing) else -math.inf
        return float(time - 4 * math.ulp(time))

    def revised(self, inputs: Any, start: float, period: float, least: int = 1) -> Forecast:
        """Return the forecast with a user's inputs. Arrays have `least` values or more, a period apart from `start`."""
        if inputs is None:
            return self
        if not self.names:
            raise InputError(
                "inputs is for the known inputs, but the model has none. Mark them with known = true in a model file, "
                "or name them in Model(known=...)."
            )
        if hasattr(inputs, "columns"):
            times = log_times(inputs)
            columns = zip(self.names, self.columns, self.degrees)
            # An input that has values already may be left out, as long as another one is there.
            there = {column for column in self.columns if has_column(inputs.columns, own_name(inputs, column))}
            given = [each for each in columns if each[0] in self.missing or each[1] in there]
            given = given or [(self.names[0], self.columns[0], self.degrees[0])]
            return self._with({each[0]: (times, log_signal(inputs, times, *each)) for each in given}, False)
        signals = self._signals(inputs, least)
        series = {name: (start + period * np.arange(len(signal)), signal) for name, signal in signals.items()}
        dated = [name for name in signals if isinstance(inputs, Mapping) and has_own_times(inputs[name])]
        series |= {name: (checks.times(f"The index of {name!r}", inputs[name].index), signals[name]) for name in dated}
        return self._with(series, least == 1 and not dated) if series else self

    def _with(self, series: dict[str, tuple[Array, Array]], open_ended: bool) -> Forecast:
        """Return the forecast with new times and values for some inputs."""
        longest = max((times for times, _ in series.values()), key=len)
        others = [times for times, _ in series.values() if times is not longest]
        kept = len(series) < len(self.names)
        others += [self.times[self.times > min(times[0] for times, _ in series.values())]] if kept else []
        # A time that comes twice is a jump, and both its rows stay.
        every = np.sort(np.append(longest, np.setdiff1d(np.concatenate(others), longest))) if others else longest
        every = self._in_pieces(every)
        values = self.at(every) if kept else np.empty((len(every), len(self.names)))
        for name, (times, signal) in series.items():
            place = self.names.index(name)
            values[:, place] = signal if times is every else sampled(times, signal, self.degrees[place], every)
            if times is longest and times is not every:
                values[np.isin(every, times), place] = signal
        steady = not np.ptp(self.values[:, [name not in series for name in self.names]], axis=0).any()
        open_ended = open_ended and (self.open_ended or steady)
        return dataclasses.replace(self, times=every, values=values, open_ended=open_ended)

    def _in_pieces(self, times: Array) -> Array:
        """Return the times of the rows, and more between them if an input is a spline."""
        if CUBIC not in self.degrees:
            return times
        between = times[:-1, None] + np.diff(times)[:, None] * np.arange(1, _PIECES) / _PIECES
        return np.sort(np.append(times, np.setdiff1d(between, times)))

    def _signals(self, inputs: Any, least: int) -> dict[str, Array]:
        if not isinstance(inputs, Mapping):
            table = checks.array("inputs", inputs)
            table = table.reshape(-1, 1) if len(self.names) == 1 and table.ndim < 2 else np.atleast_2d(table)
            if table.ndim != 2 or table.shape[1] != len(self.names):
                raise InputError(f"inputs has shape {table.shape}, but must be times by {list(self.names)}.")
            inputs = dict(zip(self.names, table.T))
        signals = {}
        for name, given in inputs.items():
            checks.choice("A known input's name", name, self.names)
            signals[name] = signal = np.atleast_1d(checks.array(f"The input {name!r}", given))
            if signal.ndim != 1 or (len(signal) != 1 and len(signal) < (1 if has_own_times(given) else max(least, 1))):
                raise InputError(
                    f"The input {name!r} has shape {signal.shape}. Give one number, or one for each period"
                    f"{f', of which there are {least}' if least > 1 else ''}."
                )
        return signals

    def at(self, times: Array) -> Array:
        """Return (time, known input) values. At a jump, the new value counts."""
        values = np.empty((len(times), len(self.names)))
        for place, ramps in enumerate(self.ramps):
            values[:, place] = sampled(self.times, self.values[:, place], ramps, times)
        return values

    def timeline(self, edges: Array) -> Timeline:
        """Return the intervals between some edges, cut again at each row."""
        return Timeline.through(edges, self.times, self.values, self.ramps)

    @lazy
    def covered(self) -> Array:
        """From when until when the rows hold. Unless it is open ended, the last holds as long as the one before."""
        if self.constant:
            return np.array([-math.inf, math.inf])
        return np.array([self.times[0], math.inf if self.open_ended else 2 * self.times[-1] - self.times[-2:][0]])

    def rows(self, room: int = 0) -> ForecastRows:
        """Return the forecast for a routine, padded to the `room`."""
        count = len(self.times)
        kept = np.minimum(np.arange(room), count - 1) if room else slice(None)
        return ForecastRows(self.times[kept], self.values[kept], np.array([count], dtype=float), self.covered)

    def shortfall(self, start: float, end: float) -> list[Finding]:
        """Return a warning if the rows do not cover a span of time."""
        finding = CallDoubt.NO_FORECAST(first=self.times[0], last=self.times[-1], start=start, end=end)
        return [finding] if uncovered(self.covered, start, end, np) else []

    @classmethod
    def restored(cls, content: SavedForecast) -> Forecast:
        """Return the forecast whose fields a file holds."""
        names = tuple(map(str, content["names"]))
        columns = tuple(map(str, content["columns"]))
        times = checks.times("Its forecast's times", content["times"])
        values = content["values"]
        degrees = tuple(CUBIC if degree == CUBIC else int(bool(degree)) for degree in content["degrees"])
        if values.shape != (len(times), len(names)) or not len(names) == len(columns) == len(degrees):
            raise ValueError("its forecast is malformed")
        return cls(names, columns, degrees, times, values, bool(content["open_ended"]))
