"""The times at which a run must land, with the inputs that act between them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..engine import checks
from ..engine.checks import Array
from ..engine.compiler.formula import ca
from ..engine.errors import InputError, listing, suggest
from .holds import advanced, sampled, slopes_between
from .model import Model

if TYPE_CHECKING:
    import pandas

# A log; or, by name, constants or arrays along the times; or an array of times by inputs.
Inputs: TypeAlias = "pandas.DataFrame | Mapping[str, ArrayLike] | ArrayLike"
# A step may be longer than asked by round-off, so that this share of an interval decides its number of steps.
NEARLY_ALL = 1 - 1e-12


@dataclass(frozen=True)
class Timeline:
    """Increasing `edges`, and a row of inputs and of their slopes from each edge to the next."""

    edges: Array
    inputs: Array
    slopes: Array
    unsure: bool = False  # whether a switch in time may have been missed

    @classmethod
    def through(cls, times: Array, input_times: Array, inputs: Array, degrees: Sequence[int]) -> Timeline:
        """Land on all of `times`, and on every row of the inputs between them.

        The first row's inputs also act before it, and the last row's after it.
        """
        inside = input_times[(input_times > times[0]) & (input_times < times[-1])]
        # A row that misses a requested time only by round-off must not cost a step of its own.
        after = np.searchsorted(times, inside)
        slack = 4 * np.spacing(np.abs(times).max())
        edges = np.union1d(times, inside[np.minimum(times[after] - inside, inside - times[after - 1]) > slack])
        row = np.searchsorted(input_times, (edges[:-1] + edges[1:]) / 2, side="right") - 1
        slopes = np.pad(slopes_between(input_times, inputs, degrees), ((1, 1), (0, 0)))[row + 1]
        left = np.maximum(row, 0)
        return cls(edges, *advanced(inputs[left], slopes, (edges[:-1] - input_times[left])[:, None]))

    @classmethod
    def along(cls, times: Array, inputs: Array, degrees: Sequence[int]) -> Timeline:
        """Land on all of `times`, which have a row of the inputs each."""
        if np.count_nonzero(times[1:] == times[:-1]):
            return cls.through(times, times, inputs, degrees)
        slopes = slopes_between(times, inputs, degrees) if any(degrees) else np.zeros((len(times) - 1, len(degrees)))
        return cls(times.copy(), inputs[:-1], slopes)

    @property
    def span(self) -> float:
        """The time from the first edge to the last."""
        return float(self.edges[-1] - self.edges[0])

    def refined(self, times: Array, unsure: bool = False) -> Timeline:
        """Return the same inputs on a timeline that also lands on these times."""
        edges = np.union1d(self.edges, times)
        row = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        elapsed = (edges[:-1] - self.edges[row])[:, None]
        inputs, slopes = advanced(self.inputs[row], self.slopes[row], elapsed)
        return Timeline(edges, inputs, slopes, self.unsure or unsure)

    def until(self, edge: float) -> Timeline:
        """Return the part up to one of the edges."""
        count = self.edges.searchsorted(edge)
        return Timeline(self.edges[: count + 1], self.inputs[:count], self.slopes[:count], self.unsure)

    def counts(self, step: Array | float) -> Array:
        """Return each row's least number of equal steps that are no longer than `step`."""
        return step_counts(self.edges[:-1], self.edges[1:], step)


def spacing(size: Any, library: Any = ca) -> Any:
    """Return the gap between a double that is not negative and the one below it. Arrays need NumPy as the `library`."""
    return size - library.fabs(size * (1 - 2.0**-53))


def step_count(start: Any, length: Any, step: Any, library: Any = ca) -> Any:
    """Count the equal steps in a time so that round-off in the times, even in Unix times, adds none."""
    slack = 2 * spacing(library.fmax(library.fabs(start), library.fabs(start + length)), library)
    return library.fmax(library.ceil((length - slack) / step * NEARLY_ALL), 1)


def step_counts(start: Any, end: Any, step: Array | float) -> Array:
    """Return the `step_count` of each interval, or refuse that many."""
    counts = step_count(start, end - start, step, np)
    if counts.sum() > checks.MOST_STEPS:
        raise InputError(
            f"A step of {np.min(step):.3g} needs {counts.sum():.3g} steps on each path, and the limit is "
            f"{checks.MOST_STEPS:.0e}. Give a longer step, or check the unit of time."
        )
    return counts


def find_column(columns: Iterable[Any], wanted: str, role: str) -> Any:
    """Return the column of this name. Letter case and a unit after the name may differ."""
    labels = list(columns)
    tests = (str, lambda label: str(label).strip().lower(), _bare_name)
    for test in tests:
        matches = [label for label in labels if test(label) == (wanted if test is str else wanted.lower())]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(f"The columns {matches} all match the {role} {wanted!r}. Set its column to one.")
    raise InputError(
        f"The log has no column {wanted!r} for the {role}. {suggest(wanted, map(str, labels))} "
        "The setting 'column' names another one."
    )


def has_column(columns: Iterable[Any], wanted: str) -> bool:
    """Tell whether `find_column` would find any."""
    return any(wanted.lower() in (str(label).strip().lower(), _bare_name(label)) for label in columns)


def own_name(log: Any, wanted: str) -> str:
    """Return the name of the column that is wanted by an alias from `read_log`, and any other name as it is."""
    aliases = getattr(log, "attrs", {}).get("aliases", {})
    if has_column(log.columns, wanted) or not has_column(aliases, wanted):
        return wanted
    return aliases[find_column(aliases, wanted, "alias")]


def has_own_times(signal: Any) -> bool:
    """Tell whether values come as a Series whose index is more than their row numbers."""
    return hasattr(signal, "to_numpy") and type(getattr(signal, "index", None)).__name__ in ("Index", "DatetimeIndex")


def _bare_name(label: Any) -> str:
    """Return "temp" for headers such as "Temp [K]", "Temp (K)" and "Temp, (K)"."""
    return str(label).replace("[", "(").partition("(")[0].strip(" ,").lower()


def log_times(log: Any) -> Array:
    """Return the index of a DataFrame as times."""
    if not hasattr(log, "columns"):
        raise InputError(f"A log must be a DataFrame indexed by time, not {type(log).__name__}. See files.read_log.")
    if type(log.index).__name__ == "RangeIndex" and (
        named := [c for c in log.columns if _bare_name(c) in ("t", "time")]
    ):
        raise InputError(f"The log is indexed by row number. Pass log.set_index({named[0]!r}).")
    return checks.times("The log's index", log.index.to_numpy())


def log_column(log: Any, wanted: str, role: str) -> Array:
    """Return a column as floats, with NaN for blanks."""
    label = find_column(log.columns.tolist(), own_name(log, wanted), role)
    cells = log[label]
    values = cells.to_numpy()
    if values.dtype == float:
        bad = np.isinf(values)
    else:
        import pandas

        values = np.asarray(pandas.to_numeric(cells.astype(object), errors="coerce"), dtype=float)
        bad = ~np.isfinite(values) & cells.notna().to_numpy()
    if bad.any():
        raise InputError(
            f"Column {label!r} holds {str(cells.iloc[bad.argmax()])[:40]!r} at time {log.index[bad.argmax()]:.12g}, "
            "which is not a finite number. Correct the cell or leave it blank."
        )
    return values


def log_signal(log: Any, times: Array, name: str, column: str, degree: int, needed: int | None = 0) -> Array:
    """Return an input at every row, from the first in which it is `needed`. A blank continues the hold."""
    values = log_column(log, column, "input")
    given = ~np.isnan(values)
    if given.all():
        return values
    if needed is not None and not given[times <= times[needed]].any():
        place = "the first reading that needs it, at" if needed else "the log's first time,"
        raise InputError(f"The input {name!r} is blank at {place} {times[needed]:.12g}. Fill it in.")
    if not given.any():
        return np.ones(len(times))
    if degree:
        return np.where(given, values, sampled(times[given], values[given], degree, times))
    return values[given][np.maximum(np.cumsum(given) - 1, 0)]


def log_inputs(model: Model, log: Any, times: Array) -> Array:
    """Return all inputs at every row."""
    inputs = np.empty((len(times), len(model.inputs)))
    for index, (name, degree) in enumerate(zip(model.inputs, model.dynamics.degrees)):
        inputs[:, index] = log_signal(log, times, name, model.columns[name], degree)
    return inputs


def logged_params(model: Model, log: Any) -> dict[str, float]:
    """Return the parameters that the log of one experiment gives."""
    params = {}
    for name, column in model.param_columns.items():
        cells = log_column(log, column, "parameter")
        values = np.unique(cells[~np.isnan(cells)]).tolist()
        if len(values) != 1:
            found = f"holds {listing(values, 4)}" if values else "is blank"
            raise InputError(
                f"The column {column!r} must give the parameter {name!r} one value, but it {found}. "
                "Take several experiments apart, as with --group. If it varies within one, make it an input."
            )
        params[name] = values[0]
    return params


def log_epoch(log: Any) -> datetime | None:
    """Return the date and time from which a log counts its seconds, if its file had dates."""
    return epoch if isinstance(epoch := getattr(log, "attrs", {}).get("epoch"), datetime) else None


def input_timeline(model: Model, times: Array, inputs: Any) -> Timeline:
    """Return the timeline for a log of inputs, or for what `input_values` reads."""
    if hasattr(inputs, "columns"):
        logged = log_times(inputs)
        return Timeline.through(times, logged, log_inputs(model, inputs, logged), model.dynamics.degrees)
    return Timeline.along(times, input_values(model, times, inputs), model.dynamics.degrees)


def input_values(model: Model, times: Array, inputs: Any) -> Array:
    """Return (time, input) values from None, a log, a mapping to constants or arrays along `times`, or an array."""
    if hasattr(inputs, "columns"):
        line = input_timeline(model, np.append(times, times[-1] + 1 + abs(times[-1])), inputs)
        return line.inputs[np.searchsorted(line.edges, times)]
    shape = (len(times), len(model.inputs))
    values = np.zeros(shape)
    if inputs is None:
        return values
    if isinstance(inputs, Mapping):
        for name, given in inputs.items():
            checks.choice("An input's name", name, model.inputs)
            signal = checks.array(f"The input {name!r}", given)
            if signal.shape not in ((), times.shape):
                raise InputError(f"The input {name!r} has shape {signal.shape}. Give one number, or one for each time.")
            values[:, model.inputs.index(name)] = signal
    else:
        given = checks.array("inputs", inputs)
        given = given.reshape(-1, 1) if shape[1] == 1 and given.ndim < 2 else given
        if given.shape not in (shape, shape[1:], (1, shape[1])):
            raise InputError(f"inputs has shape {given.shape}, but must be {shape}, times by inputs, or one row.")
        values[:] = given
    return values
