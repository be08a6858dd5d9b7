"""The experiments that a model is fitted to or scored on, and which parameters each of them has."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.compiler import Record
from ...engine.errors import InputError, NumericalError, listing
from ...engine.findings import Finding
from ...sde import Model
from ...sde.timeline import log_epoch, logged_params
from ..filter import Filter
from ..recursion import Pass, Recursion
from ..rows import LogRows, log_samples
from .parameters import Coordinates, Free

if TYPE_CHECKING:
    import pandas

# One log; or several, as a list, by name, or as the groups of a DataFrame.
Logs: TypeAlias = "pandas.DataFrame | Iterable[pandas.DataFrame] | Mapping[Any, pandas.DataFrame]"


class Recording(Record):
    """One experiment: its filter, with the parameters that its log gives, and its rows. A single one has no name."""

    name: str
    recursion: Recursion
    rows: LogRows
    epoch: datetime | None

    def run(self, params: Mapping[str, float], seed: int | None = None, gated: bool = True) -> tuple[Recursion, Pass]:
        """Filter the rows at these parameters."""
        trial = self.recursion.varied(params, seed)
        trial = trial if gated else trial.with_gates(np.inf)
        with about(self.name):
            return trial, trial.follow(trial.first_state(), self.rows)

    def without(self, readings: Array) -> Recording:
        """Return the experiment with blanks in place of some readings."""
        return self.replace(rows=self.rows.replace(readings=np.where(readings, np.nan, self.rows.readings)))


def labelled(name: str, message: str) -> str:
    """Return a message that says which experiment it is about."""
    text = f"Experiment {name}: {message}" if name else message
    return message.reworded(text) if isinstance(message, Finding) else text


@contextmanager
def about(name: str) -> Iterator[None]:
    """Name the experiment in any error that is raised inside."""
    try:
        yield
    except (InputError, NumericalError) as error:
        raise type(error)(labelled(name, str(error))) from None


def records_of(filter: Filter, logs: Logs) -> list[Recording]:
    """Check the user's logs."""
    if not isinstance(filter, Filter):
        raise InputError(f"filter must be a filter, such as ExtendedKalmanFilter, not {type(filter).__name__}.")
    records = []
    for name, log in _by_name(logs).items():
        with about(name):
            samples = log_samples(filter.recursion.model, filter.recursion.sensors, log)
            recursion = filter.recursion.varied(logged_params(filter.model, log))
            rows = recursion.rows_after(recursion.first_state(), samples)
            if np.isnan(rows.readings).all():
                raise InputError(
                    f"The log has no readings in the columns {listing(recursion.sensors.columns)}. "
                    "Check them, and the range of times."
                )
        records.append(Recording(name, recursion, rows, log_epoch(log)))
    return records


def _by_name(logs: Any) -> dict[str, pandas.DataFrame]:
    if isinstance(logs, str | np.ndarray) or not isinstance(logs, Iterable) or hasattr(type(logs), "to_numpy"):
        return {"": cast("pandas.DataFrame", logs)}
    items = logs.items() if isinstance(logs, Mapping) else logs
    pairs = [item if isinstance(item, tuple) and len(item) == 2 else (place, item) for place, item in enumerate(items)]
    if len(named := {_label(key): log for key, log in pairs}) < max(len(pairs), 1):
        raise InputError("Give at least one log, and each a name of its own.")
    return named


def _label(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(_label, key))
    return f"{key:.15g}" if isinstance(key, float) else str(key)


@dataclass(frozen=True)
class Placement:
    """Where each experiment finds its free parameters among all coordinates."""

    own: Coordinates  # those of one experiment
    whole: Coordinates
    places: Array  # (experiment, free parameter)

    @classmethod
    def of(cls, model: Model, free: Free, each: Sequence[str], records: Sequence[Recording]) -> Placement:
        """Give the parameters in `each` a coordinate for every experiment, and the others one for all."""
        own = Coordinates.of(model, free)
        for name in own.names:
            if name in model.param_columns:
                raise InputError(f"The parameter {name!r} comes from a log's column, so it cannot be fitted too.")
        each = [
            checks.choice("A name in each", name, own.names) for name in ([each] if isinstance(each, str) else each)
        ]
        names, sources, places = [], [], np.empty((len(records), len(own.names)), dtype=int)
        for column, name in enumerate(own.names):
            apart = name in each and len(records) > 1
            places[:, column] = len(names) + apart * np.arange(len(records))
            names += [f"{name}[{record.name}]" for record in records] if apart else [name]
            sources += [column] * (len(names) - len(sources))
        return cls(own, own.repeated(names, sources), places)

    @property
    def sources(self) -> Array:
        """The free parameter that each coordinate is a value of."""
        sources = np.empty(len(self.whole.names), dtype=int)
        sources[self.places] = np.arange(len(self.own.names))
        return sources

    def params(self, z: Array) -> list[dict[str, float]]:
        """Return each experiment's free parameters."""
        return list(map(self.own.named, self.whole.values(z)[0][self.places]))

    def typical(self, values: Array) -> dict[str, float]:
        """Return the shared parameters among all values, and the median of each other one."""
        return self.own.named(np.median(values[self.places], axis=0))
