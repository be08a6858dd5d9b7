"""Read a log as people save it."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import TYPE_CHECKING

import numpy as np

from ..engine import checks
from ..engine.checks import Array
from ..engine.errors import InputError, listing, warn
from ..engine.storage import PathLike, read_bytes
from ..sde.timeline import find_column
from .cells import MOMENT, decimal_marks, is_blank, is_moment, is_number, may_be_thousands, read_numbers
from .clock import read_moments, time_rank
from .layout import Table, find_table
from .mat import is_mat, read_mat
from .sheets import MOST_BYTES, read_sheet
from .tables import Entry

if TYPE_CHECKING:
    import pandas

_SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86_400}


def read_log(
    path: PathLike,
    *,
    time: str | None = None,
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
) -> pandas.DataFrame:
    """Read a text file, an xlsx workbook or a MAT file into a table indexed by time.

    Titles, unit rows, encodings, separators and decimal commas are detected. Where a file can be read
    in two ways, the error names the option that settles it; ``--time-format`` is `time_format` here.
    Headers keep their spelling. Rows are sorted by time; repeated times and blank readings stay.
    Dates become seconds from the earliest row, and numbers keep their unit unless `time_unit` names it.

    Parameters
    ----------
    path : str or path-like
    time : str, optional
        The time column, if its name or its dates do not show it.
    period : float, optional
        The time between rows, in place of a time column.
    time_format : str, optional
        As for `datetime.strptime`, or "serial" for a spreadsheet's day numbers.
    timezone : str, optional
        Such as "Europe/Paris", for local dates across a change of daylight saving.
    header : int, optional
        The line that holds the names, counted from 1.
    separator, decimal, encoding : str, optional
    sheet : str, optional
        The sheet of a workbook.
    missing : sequence of float
        Numbers that the logger writes for no reading, such as -9999.
    time_unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        The unit of a time column of numbers, or of `period`. The times are then converted to seconds.

    Returns
    -------
    pandas.DataFrame
        A column that holds text keeps it, and gives an error only if a model uses it. If the file had dates,
        ``attrs["epoch"]`` is that of time 0.
    """
    import pandas

    if time is not None and period is not None:
        raise InputError("Give a time column or a period, not both.")
    seconds = _SECONDS_IN[checks.choice("time_unit", "s" if time_unit is None else time_unit, _SECONDS_IN)]
    content = read_bytes(path, MOST_BYTES)
    with Entry(None, str(path)).blamed():
        if is_mat(content):
            table, separator = read_mat(content), ""
        else:
            cells = read_sheet(content, encoding, separator, sheet)
            table = find_table(cells, None if header is None else checks.count("header", header))
            separator = cells.separator
        if decimal is None:
            marks = decimal_marks(table.names, table.columns, separator)
        else:
            marks = [checks.choice("decimal", decimal, (".", ",")) if separator else "."] * len(table.names)
        if period is not None:
            used, times, epoch = [], checks.positive("period", period) * np.arange(len(table.lines)) * seconds, None
        else:
            table = _without_empty_rows(table)
            used, times, epoch = _times(table, marks, time, time_format, timezone, time_unit)
    if used and decimal is None and may_be_thousands(table.columns[used[0]]) and marks[used[0]] == ",":
        warn([f"{path}: the commas in the times were read as decimal marks, like the others. Confirm with --decimal."])
    kept = [
        place
        for place, (name, column) in enumerate(zip(table.names, table.columns))
        if place not in used and (name or any(column))
    ]
    index = pandas.Index(times, dtype=float, name=table.names[used[0]] if used else "time")
    log = pandas.DataFrame({place: read_numbers(table.columns[place], marks[place]) for place in kept}, index)
    log = log.mask(log.isin(checks.array("missing", missing).ravel().tolist())) if np.size(missing) else log
    log.columns = [table.names[place] for place in kept]
    if epoch:
        log.attrs["epoch"] = epoch
    if table.skipped:
        warn([f"{path}: left out what follows the table, on the lines {listing(table.skipped)}."])
    # A log with the newest row first has its repeated times in reverse too.
    newest_first = times[0] > times[-1] and (np.diff(times) <= 0).all()
    return (log.iloc[::-1] if newest_first else log).sort_index(kind="stable")


def _without_empty_rows(table: Table) -> Table:
    kept = [index for index, row in enumerate(zip(*table.columns)) if any(row)]
    if len(kept) == len(table.lines):
        return table
    columns = [tuple(column[index] for index in kept) for column in table.columns]
    return table._replace(columns=columns, lines=[table.lines[index] for index in kept])


def _times(
    table: Table, marks: list[str], time: str | None, time_format: str | None, timezone: str | None, unit: str | None
) -> tuple[list[int], Array, datetime | None]:
    """Return the columns that make up the time, the times, and the date of time 0."""
    lowered = [name.lower() for name in table.names]
    if time is None and {"x", "start", "increment"} <= set(lowered):
        # An oscilloscope numbers its samples, and gives their timing once, in the row of units.
        counter, *timing = (lowered.index(name) for name in ("x", "start", "increment"))
        start, increment = read_numbers([table.units[place] for place in timing], ".")
        if isinstance(start, float) and isinstance(increment, float) and np.isfinite(start) and 0 < increment < np.inf:
            return (
                [counter, *timing],
                _in_seconds(start + increment * _numeric_times(table, counter, marks[counter]), unit),
                None,
            )
    used = _time_columns(table) if time is None else [table.names.index(find_column(table.names, time, "time"))]
    cells = [" ".join(parts).strip() for parts in zip(*(table.columns[place] for place in used))]
    if (dated := time_format or _mostly(is_moment, cells)) and unit not in (None, "s"):
        raise InputError(
            f"Column {table.names[used[0]]!r} holds dates or clock times, which become seconds. Drop --time-unit."
        )
    if dated and time_format != "serial":
        return used, *read_moments(cells, table.lines, time_format, timezone)
    times, name = _numeric_times(table, used[0], marks[used[0]]), table.names[used[0]]
    if time_format:
        return used, np.round((times - times.min()) * 86_400, 3), _serial_date(times.min())
    if (
        time is None
        and unit is None
        and re.search("date|stamp", name.lower())
        and ((times > 25_569) & (times < 73_050)).all()
    ):
        raise InputError(
            f"Column {name!r} may hold a spreadsheet's day numbers. Give --time-format serial to turn them "
            f"into seconds, or --time {name!r} to keep them as they are."
        )
    return used, _in_seconds(times, unit), None


def _in_seconds(times: Array, unit: str | None) -> Array:
    seconds = _SECONDS_IN[unit or "s"]
    # Dividing by a whole number keeps 300 ms at exactly 0.3 s.
    return times * seconds if seconds >= 1 else times / round(1 / seconds)


def _serial_date(day: float) -> datetime | None:
    return datetime(1899, 12, 30) + timedelta(seconds=round(day * 86_400, 3)) if 61 < day < 2e6 else None


def _mostly(test: Callable[[str], bool], cells: Sequence[str]) -> bool:
    sample = cells[:: len(cells) // 20 + 1]
    return 2 * sum(map(test, sample)) > len(sample)


def _time_columns(table: Table) -> list[int]:
    moments = [place for place, column in enumerate(table.columns) if _mostly(is_moment, column)]
    if len(moments) == 2:
        samples = [MOMENT.fullmatch(next(filter(is_moment, table.columns[place]))) for place in moments]
        kinds = [match and (bool(match["date"]), bool(match["hour"])) for match in samples]
        if set(kinds) == {(True, False), (False, True)}:
            return moments if kinds[0] == (True, False) else moments[::-1]

    def rank(place: int) -> float:
        name, column = table.names[place], table.columns[place]
        if place in moments:
            return 2.5
        if time_rank(name) != 1:
            return time_rank(name)
        values = read_numbers(column, ".") if all(map(is_number, column)) else np.array([], dtype=object)
        return float(place == 0 and values.dtype == float and (np.diff(values) >= 0).all())

    ranks = list(map(rank, range(len(table.names))))
    best = [place for place, value in enumerate(ranks) if value == max(ranks) > 0]
    if len(best) != 1:
        problem = (
            f"{listing(repr(table.names[place]) for place in best)} may each be the time"
            if best
            else f"None of {listing(map(repr, table.names))} is clearly the time"
        )
        raise InputError(f"{problem}. Name the column with --time, or give the time between rows with --period.")
    return best


def _numeric_times(table: Table, place: int, decimal: str) -> Array:
    values = read_numbers(table.columns[place], decimal)
    for line, cell, value in zip(table.lines, table.columns[place], values):
        if isinstance(value, str) or not abs(value) < 1e300:
            problem = "is blank" if is_blank(cell) else f"holds {cell[:40]!r}, which is not a number"
            raise InputError(
                f"Line {line}: the time column {table.names[place]!r} {problem}. "
                "Correct or remove the line, or give --time-format."
            )
    return values
