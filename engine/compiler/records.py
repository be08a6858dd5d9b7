"""Records: named values with declared shapes, from which packing, a routine's fields and saved files all follow.

One class describes the values wherever they are: symbols in a program, `Field`s of a routine, or arrays in Python.

>>> class Belief(Record):
...     time: Value = entry(kind="instant")
...     mean: Value = entry("states")
>>> layout = Belief.layout({"states": 2})
>>> layout.pack(Belief(0.5, [1, 2]))
array([0.5, 1. , 2. ])
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Self, TypeVar, dataclass_transform

import numpy as np

from ..checks import Array
from .formula import Symbolic, split
from .program import Program
from .routine import Routine
from .statements import Role

# What an entry holds: a symbol, a field, an array or a number.
Value = Any
# A "whole" number is an int in Python. For the last two kinds, see `Program.instant` and `Program.precise`.
Kind = Literal["real", "whole", "instant", "precise"]

_Record = TypeVar("_Record", bound="Record")


class Declaration(NamedTuple):
    """An entry's shape, in numbers or in the names of sizes, and its kind."""

    shape: tuple[int | str, ...]
    kind: Kind


def entry(*shape: int | str, kind: Kind = "real") -> Any:
    """Declare an entry of a record. Without a shape it is one number."""
    return dataclasses.field(metadata={"entry": Declaration(shape, kind)})


@dataclass_transform(eq_default=False, field_specifiers=(entry, dataclasses.field))
class Record:
    """A dataclass that unpacks like a tuple. Those of its fields that are an `entry` have a place in its `Layout`."""

    # Comes before an entry's name where that is a port or a field of its own.
    prefix: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(eq=False)(cls)

    def __iter__(self) -> Iterator[Any]:
        return iter(vars(self).values())

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some other values."""
        return type(self)(**vars(self) | changes)

    def map(self, function: Callable[..., Any], *others: Record) -> Self:
        """Apply a function to each value, along with the same value of other records."""
        return type(self)(*map(function, self, *others))

    def named(self) -> dict[str, Value]:
        """Return the values by the names of their ports or fields."""
        return {self.prefix + name: value for name, value in vars(self).items()}

    @classmethod
    def layout(cls, sizes: Mapping[str, int] | None = None) -> Layout[Self]:
        """Return where the entries lie, for these values of the sizes that their shapes name."""
        return Layout(cls, sizes or {})


class Layout(Generic[_Record]):
    """A record's entries at given sizes: packed into one vector in their order, or each in an array of its own.

    In a program, every entry is a column, and a matrix lies in it row by row. A last size that is not given is a limit
    of the routine, such as the number of particles. Fields that are no entries are None in what a layout returns.
    """

    def __init__(self, record: type[_Record], sizes: Mapping[str, int]) -> None:
        declared = dataclasses.fields(record)  # pyright: ignore[reportArgumentType]
        self.record = record
        self.entries: dict[str, Declaration] = {each.name: each.metadata["entry"] for each in declared if each.metadata}
        self.shapes = {name: _shape(each, sizes) for name, each in self.entries.items()}
        self.lengths = {name: math.prod(shape) for name, shape in self.shapes.items()}
        self.size = sum(self.lengths.values())
        self._others = dict.fromkeys(each.name for each in declared if not each.metadata)
        self._sizes = sizes
        self._places: dict[str, int | slice] = {}
        first = 0
        for name, length in self.lengths.items():
            self._places[name] = slice(first, first + length) if self.shapes[name] else first
            first += length

    def each(self, value: Callable[[str], Value]) -> _Record:
        """Return the record that has a function's value for the name of each entry."""
        return self.record(**{name: value(name) for name in self.entries}, **self._others)

    def pack(self, record: _Record, *rows: int) -> Array:
        """Return a record as a vector or, with a number of `rows`, as a table. Numbers and vectors are broadcast."""
        packed = np.empty((*rows, self.size))
        for name, place in self._places.items():
            value = getattr(record, name)
            packed[..., place] = np.reshape(value, (*rows, self.lengths[name])) if len(self.shapes[name]) > 1 else value
        return packed

    def unpack(self, packed: Array, axis: int = 0) -> _Record:
        """Return views of the entries that lie along one axis of an array."""
        before = (slice(None),) * axis

        def view(name: str) -> Array:
            values = packed[(*before, self._places[name])]
            return values.reshape(packed.shape[:axis] + self.shapes[name] + packed.shape[axis + 1 :])

        return self.each(view)

    def split(self, vector: Symbolic, program: Program | None = None) -> _Record:
        """Cut a symbolic vector into the entries. The `program` is told which of them must stay doubles."""
        parts = dict(zip(self.entries, split(vector, *self.lengths.values())))
        return self.each(lambda name: self._marked(name, parts[name], program))

    def read(self, program: Program, port: str, shared: bool = False) -> _Record:
        """Return the next record of a port in which it is packed."""
        return self.split((program.shared if shared else program.read)(port, self.size), program)

    def read_each(self, program: Program) -> _Record:
        """Return the next record of the ports that `Record.named` names."""
        prefix = self.record.prefix
        return self.each(lambda name: self._marked(name, program.read(prefix + name, self.lengths[name]), program))

    def fields(self, routine: Routine, role: Role, per: str | None = None) -> _Record:
        """Return a routine's field for each entry, with one value of it or one `per` unit of a limit."""

        def field(name: str) -> Value:
            shape, kind = self.entries[name]
            limit = next((size for size in shape if isinstance(size, str) and size not in self._sizes), per)
            return routine.field(self.record.prefix + name, role, self.lengths[name], limit, kind != "real")

        return self.each(field)

    def load(self, routine: Routine, fields: _Record) -> _Record:
        """Return the values in these `fields`."""
        return self.each(lambda name: self._marked(name, getattr(fields, name).get(), routine))

    def arrays(self, arrays: Mapping[str, Array], *rows: int) -> _Record:
        """Return views of the arrays that `Record.named` names, in the entries' shapes."""
        return self.each(lambda name: arrays[self.record.prefix + name].reshape(rows + self.shapes[name]))

    def _marked(self, name: str, value: Symbolic, program: Program | None) -> Symbolic:
        kind = self.entries[name].kind
        if program is None or kind == "real" or not value.numel():
            return value
        return program.instant(value) if kind == "instant" else program.precise(value)


def _shape(entry: Declaration, sizes: Mapping[str, int]) -> tuple[int, ...]:
    """Leave out a size that is a limit."""
    known = (sizes.get(size) if isinstance(size, str) else size for size in entry.shape)
    return tuple(size for size in known if size is not None)
