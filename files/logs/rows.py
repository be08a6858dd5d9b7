"""What the order and the form of a log's rows say: runs that start again, and one row for each signal."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ...engine.checks import Array
from ...engine.errors import listing
from .names import bare, words_of
from .table import require_room

if TYPE_CHECKING:
    import pandas

RUN = "run"
_VALUES = {"value", "values", "val", "state", "reading", "measurement", "wert"}
_KEYS = {
    "entity",
    "sensor",
    "tag",
    "variable",
    "channel",
    "signal",
    "metric",
    "parameter",
    "field",
    "topic",
    "key",
    "device",
    "name",
    "id",
}


def newest_first(times: Array) -> bool:
    """Tell whether a log runs backwards."""
    return bool(times[0] > times[-1] and (times[1:] <= times[:-1]).all())


def run_starts(times: Array) -> Array:
    """Return the rows at which time falls back so far that at least two rows lie among at least two earlier ones."""
    if np.count_nonzero(times[1:] < times[:-1]) > np.count_nonzero(times[1:] > times[:-1]):
        times = -times
    falls = np.flatnonzero(times[1:] < times[:-1]) + 1
    falls = falls[(falls > 1) & (falls + 1 < len(times))]
    following = times[falls + 1]
    lowest = np.minimum.accumulate(times)[falls - 1] if falls.size else times[:0]
    last = times[np.append(falls[1:], len(times))[: len(falls)] - 1]
    among_earlier = (times[falls] <= times[falls - 2]) & (times[falls] <= following) & (following <= times[falls - 1])
    return falls[among_earlier & (last >= lowest)]


def restart_warnings(log: pandas.DataFrame, lines: Array) -> Iterator[str]:
    """Yield a warning if time starts again, with the column that tells the runs apart if there is one."""
    if not (starts := run_starts(log.index.to_numpy())).size:
        return
    changes = (
        (name, np.flatnonzero(cells[1:] != cells[:-1]) + 1)
        for name, column in log.items()
        for cells in [column.to_numpy()]
    )
    group = next((name for name, rows in changes if np.array_equal(rows, starts)), RUN)
    yield (
        f"time starts again on {'the lines' if starts[1:].size else 'line'} {listing(lines[starts].tolist(), 6)}, and "
        f"the rows were sorted together. If these are separate runs, give --group {group!r} to fit or validate them "
        "apart, or save each in a file of its own."
    )


def key_column(log: pandas.DataFrame, group: object) -> tuple[str, str | None] | None:
    """Return the column that names each row's signal, and the one column of values if there is just one."""
    if not log.columns.is_unique:
        return None
    values = [name for name in log.columns if bare(name).strip("_").lower() in _VALUES]
    texts = [name for name, kind in log.dtypes.items() if kind.kind != "f"]
    named = [
        name for name in log.columns if (words := words_of(bare(name))) and words[0] in _KEYS and set(words) <= _KEYS
    ]
    others = [name for name in log.columns if name not in (*texts, *named, *values, group)]
    # A number that only goes with a name, such as its channel's, is no second value.
    single = len(values) == 1 and (not others or any(_follow(log, others, name) for name in named))
    for name in [*named, *(texts if single else ())]:
        if name not in (*values, group) and (name in texts or single) and not log[name].hasnans:
            keys = log[name].to_numpy()
            count, changes = len(set(keys.tolist())), np.count_nonzero(keys[1:] != keys[:-1])
            # Names that merely follow each other through time, such as a test's phases, are no signals.
            mixed = changes >= count or not log.index.is_unique or not log.index.is_monotonic_increasing
            if count > 1 and (name in named or (mixed and count < len(keys))) and (single or mixed):
                return name, values[0] if single else None
    return None


def _follow(log: pandas.DataFrame, names: list[str], key: str) -> bool:
    return len(log[[key, *names]].drop_duplicates()) == log[key].nunique() < len(log)


def widened(log: pandas.DataFrame, key: str, value: str, group: object) -> pandas.DataFrame:
    """Return a column for each name. Readings of one time share a row, unless one signal has several."""
    import pandas

    columns, names = pandas.factorize(log[key].to_numpy())
    parts = [log.index.to_numpy(), *([] if group is None else [pandas.factorize(log[group].to_numpy())[0]])]
    repeats = pandas.Series(columns).groupby([*parts, columns]).cumcount().to_numpy()
    rows = pandas.Series(columns).groupby([*parts, repeats]).ngroup().to_numpy()
    require_room(rows.max() + 1, len(names))
    firsts, values, cells = np.unique(rows, return_index=True)[1], log[value].to_numpy(), {}
    for number, name in enumerate(names):
        own = np.full(len(firsts), np.nan, dtype=values.dtype)
        own[rows[columns == number]] = values[columns == number]
        cells[name if isinstance(name, str) else f"{name:.15g}"] = own
    wide = pandas.DataFrame(cells, log.index[firsts]).infer_objects()
    return wide if group is None else wide.assign(**{str(group): log[group].to_numpy()[firsts]})
