"""A log's columns, whatever kind of file they came from, and the limits on their size."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.errors import InputError
from ...sde.timeline import find_column, has_column
from .cells import is_blank, read_numbers
from .digits import WHOLE, integer_remainders

MOST_BYTES = 256 * 2**20
MOST_UNPACKED = 2 * MOST_BYTES
MOST_COLUMNS = 10_000
MOST_CELLS = 50_000_000
_SAMPLE = 200


def require_room(rows: int, columns: int) -> None:
    """Refuse a table that is too large."""
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise InputError(f"The log has more than {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells. Split it.")


def require_unpackable(size: int) -> None:
    """Refuse a file that unpacks to so many bytes, if those are too many."""
    if size > MOST_UNPACKED:
        raise InputError(f"The file unpacks to more than {MOST_UNPACKED // 2**20} MiB. Split it.")


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Report whatever a library's parser raises as damage to this kind of file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"This is not a readable {kind} ({type(error).__name__}). Save it again.") from None


def as_text(cells: Array) -> Array:
    """Return cells that may be bytes as text."""
    return np.array([cell.decode() for cell in cells.tolist()], dtype=object) if cells.dtype.kind == "S" else cells


@dataclass(frozen=True, eq=False)
class Column:
    """`data` has the cells as text or bytes, to be read with a decimal `mark`. Without one, it has been read."""

    name: str
    data: Array
    mark: str | None = None
    unit: str = ""
    sample: Sequence[str] = ()  # some cells that are not blank, as they are written
    decimal: str = "."  # the mark with which those are read
    remainders: Array | None = None  # of numbers that are too long for a double, what rounding took from each
    duration: bool = False  # whether the file's own type makes them seconds, whatever the name or the user says
    alias: str = ""  # another name by which a model may ask for it

    @classmethod
    def of_numbers(cls, name: str, numbers: Array, alias: str = "") -> Column:
        """Return a column of numbers of any type."""
        values = numbers.astype(float)
        long = numbers.dtype.kind in "iu" and np.abs(values).max() >= WHOLE
        return cls(name, values, remainders=integer_remainders(numbers) if long else None, alias=alias)

    @classmethod
    def of_text(cls, name: str, cells: Sequence[str], mark: str = ".", unit: str = "") -> Column:
        """Return a column of cells, with a sample from all along it."""
        filled = [cell for cell in cells if not is_blank(cell)]
        return cls(name, np.array(cells, dtype=object), mark, unit, filled[:: len(filled) // _SAMPLE + 1], mark)

    @lazy
    def values(self) -> Array:
        """Floats, with NaN for blanks. If some cell is text, the array keeps it as an object."""
        return self.data if self.mark is None else read_numbers(self.texts, self.mark)

    @property
    def numeric(self) -> bool:
        """Whether it holds only numbers and blanks."""
        return self.values.dtype == float

    @lazy
    def texts(self) -> Array:
        """The cells as text."""
        if self.mark is not None:
            return as_text(self.data)
        cells = (
            each if isinstance(each, str) else f"{each:.16g}" if each == each else "" for each in self.data.tolist()
        )
        return np.fromiter(cells, dtype=object, count=len(self.data))

    def empty(self, rows: Array | slice = slice(None)) -> Array:
        """Tell which of some rows have nothing in them."""
        data = self.data[rows]
        return data != data if self.mark is None else data == (b"" if data.dtype.kind == "S" else "")

    def without(self, rows: Array) -> Column:
        """Return the column less some rows."""
        remainders = None if self.remainders is None else np.delete(self.remainders, rows)
        return dataclasses.replace(self, data=np.delete(self.data, rows), remainders=remainders)


@dataclass(frozen=True, eq=False)
class LogTable:
    """Columns, the line of the file on which each row ends, and what was in doubt."""

    columns: list[Column]
    lines: Array
    warnings: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return [column.name for column in self.columns]

    @property
    def aliases(self) -> dict[str, str]:
        """The other names of columns, as far as each stands for one alone."""
        uses = Counter([*self.names, *(column.alias for column in self.columns)])
        return {column.alias: column.name for column in self.columns if column.alias and uses[column.alias] == 1}

    def own_name(self, wanted: str) -> str:
        """Return the name of the column that is wanted by its alias, and any other name as it is."""
        if has_column(self.names, wanted) or not has_column(self.aliases, wanted):
            return wanted
        return self.aliases[find_column(self.aliases, wanted, "option")]

    def without_empty_rows(self) -> LogTable:
        """Return the table less the rows that hold nothing at all."""
        empty = np.flatnonzero(self.columns[0].empty())
        for column in self.columns[1:]:
            empty = empty[column.empty(empty)]
        if not empty.size:
            return self
        if len(empty) == len(self.lines):
            raise InputError("There are no rows of numbers. If there should be, check --separator and --header.")
        columns = [column.without(empty) for column in self.columns]
        return LogTable(columns, np.delete(self.lines, empty), self.warnings)
