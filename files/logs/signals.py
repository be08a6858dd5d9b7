"""Logs in long form, where each row holds one reading and other columns say of which signal."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...engine.checks import Array
from .names import bare, words_of
from .table import require_room

if TYPE_CHECKING:
    import pandas

_VALUES = {"value", "values", "val", "state", "reading", "measurement", "wert"}
# Words for what a signal is, for where it comes from, and for remarks on a reading.
_KEYS = "entity sensor tag variable channel signal metric parameter field topic key device name id"
_TAGS = f"{_KEYS} tags host node location site station room zone source instance measurement axis"
_REMARKS = "quality status flag flags unit units uom note notes comment remark phase mode"
# InfluxDB's columns that describe the query and not the signal.
_OF_THE_QUERY = "table", "_start", "_stop"
# What happens in this share of the rows is no accident.
_OFTEN = 0.25


class LongForm(NamedTuple):
    """The columns that name each row's signal, the one of its values if there is just one, and any that may name it."""

    keys: list[str]
    value: str | None
    doubtful: list[str]


def long_form(log: pandas.DataFrame, group: object) -> LongForm | None:
    """Return how a log's rows name their signals, if they do. The column `group` names experiments."""
    if not log.columns.is_unique:
        return None
    if form := _influx_form(log, group):
        return form
    key, value = _first_key(log, group) or (None, None)
    if not (key and value):
        return LongForm([key], None, []) if key else None
    form = LongForm([key], value, [])
    # Columns whose names speak for a tag come first, so that no other stands in for one.
    for name in sorted(log.columns, key=lambda name: not _is_named(name, _TAGS)):
        if name not in (key, value, group) and set(words_of(name)).isdisjoint(_REMARKS.split()):
            _weigh_tag(log, form, name, group)
    return form


def _influx_form(log: pandas.DataFrame, group: object) -> LongForm | None:
    """To InfluxDB, every column but its own is a tag. Its numbers of tables may stand for tags that were dropped."""
    own = [name for name in ("_field", "_measurement") if name in log.columns and name != group]
    tags = [name for name in log.columns if name not in (*own, "_value", group, *_OF_THE_QUERY)]
    if not (own and "_value" in log.columns and all(_holds_labels(log[name]) for name in tags)):
        return None
    keys = own[:1]
    for name in [*own[1:], *tags]:
        if _signals(log, [*keys, name], group).max() > _signals(log, keys, group).max():
            keys.append(name)
    if "table" in log.columns and _parts_times(log, keys, "table", group):
        keys.append("table")
    return LongForm(keys, "_value", [])


def _is_named(name: str, vocabulary: str) -> bool:
    words = words_of(bare(name))
    return bool(words) and set(words) <= set(vocabulary.split())


def _holds_labels(column: pandas.Series | pandas.DataFrame) -> bool:
    """Tell whether a column has text or whole numbers."""
    cells = column.to_numpy()
    return cells.dtype != float or not (cells > np.floor(cells)).any()


def _first_key(log: pandas.DataFrame, group: object) -> tuple[str, str | None] | None:
    """Return a column that names each row's signal, and the one column of values if there is just one."""
    texts = [name for name, kind in log.dtypes.items() if kind.kind != "f"]
    values = [name for name in log.columns if bare(name).strip("_").lower() in _VALUES]
    # A column "measurement" may hold the readings, or their names.
    values = [name for name in values if not (_is_named(name, _TAGS) and set(map(type, log[name].head(20))) == {str})]
    named = [name for name in log.columns if _is_named(name, _KEYS)]
    tags = [name for name in log.columns if _is_named(name, _TAGS) and name not in values and _holds_labels(log[name])]
    others = [name for name in log.columns if name not in (*texts, *named, *tags, *values, group)]
    # A number that only goes with a name, such as its channel's, is no second value.
    followed = [*([name] for name in named), tags] if tags else [[name] for name in named]
    single = len(values) == 1 and (not others or any(_follow(log, others, keys) for keys in followed))
    value = values[0] if single else None
    for name in [*named, *(texts if single else ())]:
        if name not in (*values, group) and (name in texts or single) and not log[name].hasnans:
            keys = log[name].to_numpy()
            count = len(set(keys.tolist()))
            if name not in texts and count == len(keys) and log.index.is_unique:
                continue  # it numbers the rows
            # Names that merely follow each other through time, such as a test's phases, are no signals.
            interleaved = np.count_nonzero(keys[1:] != keys[:-1]) >= count
            mixed = interleaved or not log.index.is_unique or not log.index.is_monotonic_increasing
            if count > 1 and (name in named or (mixed and count < len(keys))) and (single or mixed):
                return name, value
    # Any other label must tell apart rows of one time. Where time starts again, those may as well be experiments.
    if single or log.index.is_monotonic_increasing:
        for name in dict.fromkeys([*tags, *texts]):
            if name not in (*values, group) and _parts_times(log, [], name, group):
                return name, value
    return None


def _follow(log: pandas.DataFrame, names: list[str], keys: list[str]) -> bool:
    return _signals(log, [*keys, *names]).max() == _signals(log, keys).max() < len(log) - 1


def _signals(log: pandas.DataFrame, keys: list[str], group: object = None) -> Array:
    """Number the combinations of some columns' cells, in the order in which they appear."""
    columns = [log[name] for name in (*keys, group) if name is not None]
    return log.groupby(columns, sort=False, dropna=False).ngroup().to_numpy() if columns else np.zeros(len(log), int)


def _weigh_tag(log: pandas.DataFrame, form: LongForm, name: str, group: object) -> None:
    """Add a column to the keys if it parts signals that run side by side, or to the doubts if it may."""
    signals = _signals(log, form.keys, group)
    parts = _signals(log, [*form.keys, name], group)
    added = parts.max() - signals.max()
    if not added or not _recurs(log, name):
        return
    order = np.lexsort((log.index.to_numpy(), signals))
    changes = np.count_nonzero(np.diff(parts[order])) - signals.max()
    # Without more changes than that, one part follows the other, as when a device is replaced.
    side_by_side = changes > added
    if (side_by_side and _is_named(name, _TAGS)) or _parts_times(log, form.keys, name, group):
        form.keys.append(name)
    elif side_by_side and changes >= _OFTEN * len(log):
        form.doubtful.append(name)


def _parts_times(log: pandas.DataFrame, keys: list[str], name: str, group: object) -> bool:
    """Tell whether a column often tells apart rows that have the same time and the same keys."""
    if log.index.is_unique or not _recurs(log, name):
        return False
    before, after = (_repeats(_signals(log, each, group), log.index.to_numpy()) for each in (keys, [*keys, name]))
    return before - after >= _OFTEN * len(log)


def _recurs(log: pandas.DataFrame, name: str) -> bool:
    """Tell whether a column's cells come again, unlike a second date or a row's number."""
    return 2 * (_signals(log, [name]).max() + 1) <= len(log)


def _repeats(signals: Array, times: Array) -> int:
    """Count the rows whose signal has had a reading at their time already."""
    order = np.lexsort((times, signals))
    return int(np.count_nonzero((np.diff(signals[order]) == 0) & (np.diff(times[order]) == 0)))


def widened(log: pandas.DataFrame, keys: list[str], value: str, group: object) -> pandas.DataFrame:
    """Return a column for each signal. Readings of one time share a row, unless one signal has several."""
    import pandas

    signals = _signals(log, keys)
    names, aliases = _signal_names(log[keys].iloc[np.unique(signals, return_index=True)[1]], value)
    parts = [log.index.to_numpy(), *([] if group is None else [pandas.factorize(log[group].to_numpy())[0]])]
    repeats = pandas.Series(signals).groupby([*parts, signals]).cumcount().to_numpy()
    rows = pandas.Series(signals).groupby([*parts, repeats]).ngroup().to_numpy()
    require_room(rows.max() + 1, len(names))
    firsts = np.unique(rows, return_index=True)[1]
    values, cells = log[value].to_numpy(), {}
    for number, name in enumerate(names):
        cells[name] = np.full(len(firsts), np.nan, dtype=values.dtype)
        cells[name][rows[signals == number]] = values[signals == number]
    wide = pandas.DataFrame(cells, log.index[firsts]).infer_objects()
    wide = wide if group is None else wide.assign(**{str(group): log[group].to_numpy()[firsts]})
    wide.attrs = {"aliases": aliases} if aliases else {}
    return wide


def _signal_names(keys: pandas.DataFrame, value: str) -> tuple[list[str], dict[str, str]]:
    """Join each signal's keys, as in "temp attic". A key that only one signal has is another name for it."""
    rows = [
        {
            name: cell if isinstance(cell, str) else f"{cell:.15g}"
            for name, cell in zip(keys.columns, row)
            if cell == cell
        }
        for row in keys.itertuples(index=False)
    ]
    names = [" ".join(row.values()) or value for row in rows]
    if len(set(names)) < len(names):
        names = [" ".join(f"{key}={cell}" for key, cell in row.items()) for row in rows]
    uses = Counter(cell for row in rows for cell in row.values())
    aliases = {cell: name for row, name in zip(rows, names) for cell in row.values() if uses[cell] == 1}
    aliases |= {value: names[0]} if len(names) == 1 else {}
    return names, {alias: name for alias, name in aliases.items() if alias not in names}
