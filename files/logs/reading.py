"""Read a log as people save it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.errors import InputError, warn
from ...engine.storage import PathLike
from ...sde.timeline import find_column, has_column
from ..tables import Entry
from .cells import may_be_thousands
from .delimited import TextOptions, read_text
from .formats import with_sample_times
from .mat import is_mat, read_mat
from .parquet import PARQUET, read_parquet
from .rows import RUN, newest_first, restart_warnings, run_starts
from .signals import long_form, widened
from .source import ZIP, Source
from .table import LogTable
from .timing.calendar import Times
from .timing.clock import SECONDS_IN, Clock, ClockFinder, Columns
from .workbook import read_workbook

if TYPE_CHECKING:
    import pandas


def read_log(
    path: PathLike,
    *,
    time: Columns | None = None,
    period: float | None = None,
    time_format: str | None = None,
    timezone: str | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: Sequence[float] = (),
    time_unit: str | None = None,
    group: str | None = None,
) -> pandas.DataFrame:
    """Read a text file, which may be compressed, an xlsx workbook, a MAT or a Parquet file into a table by time.

    Titles, unit rows, encodings, separators and decimal commas are detected. Where a file can be read
    in two ways, the error names the option that settles it; ``--time-format`` is `time_format` here.
    Headers keep their spelling. Rows are sorted by time; repeated times and blank readings stay.
    Dates become seconds from the earliest row, and so do milliseconds, microseconds and nanoseconds since 1970.
    Other numbers keep their unit unless `time_unit` names it.

    Parameters
    ----------
    path : str or path-like
    time : str, int or a sequence of them, optional
        The time column, if its name or its dates do not show it. Columns count from 1. Several go together, as in
        "Date,Hour".
    period : float, optional
        The time between rows, in place of a time column.
    time_format : str, optional
        As for `datetime.strptime`, or "serial" for a spreadsheet's day numbers.
    timezone : str, optional
        Such as "Europe/Paris", for local dates across a change of daylight saving.
    header : int, optional
        The line that holds the names, counted from 1. With 0 there is none, and the columns are named "1", "2" and on.
    separator, decimal, encoding : str, optional
    sheet : str, optional
        The sheet of a workbook; or one of a MAT file's vectors, whose length the columns then have.
    missing : sequence of float
        Numbers that the logger writes for no reading, such as -9999.
    time_unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        The unit of a time column of numbers, or of `period`. The times are then converted to seconds.
    group : str, optional
        The column that tells experiments apart, so that their times may overlap. If there is none, "run" adds one
        that counts how often time has started again. Pass ``log.groupby(group)`` to `filtering.fit`.

    Returns
    -------
    pandas.DataFrame
        A column that holds text keeps it, and gives an error only if a model uses it. If the file had dates,
        ``attrs["epoch"]`` is that of time 0. If a model may ask for some columns by other names too,
        ``attrs["aliases"]`` maps those to the columns' own.
    """
    if time is not None and period is not None:
        raise InputError("Give a time column or a period, not both.")
    unit = None if time_unit is None else checks.choice("time_unit", time_unit, SECONDS_IN)
    source, notes = Source(path), []
    try:
        with Entry(None, str(path)).blamed():
            table = _table(source, TextOptions(header, separator, decimal, encoding), sheet, notes)
            group = group and table.own_name(group)
            if period is None:
                table = with_sample_times(table) if time is None else table
                finder = ClockFinder(table := table.without_empty_rows(), time_format, timezone, unit)
                clock = finder.found() if time is None else finder.named(time)
            else:
                gap = checks.positive("period", period) * SECONDS_IN[unit or "s"]
                clock = Clock([], Times(gap * _row_numbers(table, group)))
            notes += clock.doubts
            log = _frame(table, clock, checks.array("missing", missing).ravel())
            log = _arranged(log, table.lines, clock, group, notes)
    except InputError as error:
        # What was in doubt may well be the cause.
        raise InputError(" ".join([str(error), *(f"Also, {note}" for note in notes)])) from None
    first = table.columns[clock.places[0]] if clock.places else None
    if first and decimal is None and first.decimal == "," and may_be_thousands(first.sample):
        notes.append("the commas in the times were read as decimal marks, like the others. Confirm with --decimal.")
    if clock.times.epoch:
        log.attrs["epoch"] = clock.times.epoch
    warn(f"{path}: {note}" for note in (*table.warnings, *notes))
    return log


def _table(source: Source, options: TextOptions, sheet: str | None, notes: list[str]) -> LogTable:
    head = source.head
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old or an encrypted Excel file. Save it as xlsx or CSV.")
    if is_mat(head):
        return read_mat(source.whole(), sheet)
    if head.startswith(PARQUET) and b"\x15" in head[:8]:
        return read_parquet(source.whole())
    if not head.startswith(ZIP):
        return read_text(source, options)
    return read_workbook(source.whole(), sheet, options, notes)


def _row_numbers(table: LogTable, group: str | None) -> Array:
    """Count the rows, from zero in each group."""
    import pandas

    if not (group and has_column(table.names, group)):
        return np.arange(len(table.lines))
    keys = pandas.factorize(table.columns[table.names.index(find_column(table.names, group, "groups"))].values)[0]
    return pandas.Series(keys).groupby(keys).cumcount().to_numpy()


def _frame(table: LogTable, clock: Clock, missing: Array) -> pandas.DataFrame:
    """Return the columns that are not the clock's, in the file's order of rows."""
    import pandas

    others = (column for place, column in enumerate(table.columns) if place not in clock.places)
    kept = [column for column in others if column.name or not column.empty().all()]
    name = table.names[clock.places[0]] if clock.places else "time"
    index = pandas.Index(clock.times.seconds, dtype=float, name=name, copy=False)
    log = pandas.DataFrame({place: column.values for place, column in enumerate(kept)}, index, copy=False)
    log = log.mask(log.isin(missing.tolist())) if missing.size else log
    log.columns = [column.name for column in kept]
    if aliases := {alias: name for alias, name in table.aliases.items() if name in log.columns}:
        log.attrs["aliases"] = aliases
    return log


def _arranged(
    log: pandas.DataFrame, lines: Array, clock: Clock, group: str | None, notes: list[str]
) -> pandas.DataFrame:
    """Return the log in order of time, with a column for each signal."""
    times = clock.times.seconds
    if group == RUN and not has_column(log.columns, RUN):
        log = log.assign(**{RUN: 1.0 + np.searchsorted(run_starts(times), np.arange(len(times)), side="right")})
    group = group and find_column(log.columns, group, "groups")
    form = long_form(log, group)
    if form and form.value:
        notes += [
            f"the column {name!r} keeps changing among one signal's readings, which were left together. If it tells "
            "signals apart, name it 'tag'. If it does not, name it 'note'."
            for name in form.doubtful
        ]
        return widened(log, form.keys, form.value, group)
    if form:
        key = form.keys[0]
        notes.append(
            f"the column {key!r} names several signals, whose readings are mixed in the other columns. "
            f"Give each signal columns of its own, or --group {key!r} if they are experiments."
        )
    elif group is None:
        notes += restart_warnings(log, lines)
        if clock.daily and 2 * len(np.unique(times)) <= len(times):
            notes.append(
                "several rows share each date. If a column has the time of day, name both with --time DATE,TIME."
            )
    if log.index.is_monotonic_increasing:
        return log
    # A log with the newest row first has its repeated times in reverse too.
    return (log.iloc[::-1] if newest_first(times) else log).sort_index(kind="stable")
