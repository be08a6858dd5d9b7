"""The statements of a program: what every back end translates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from .formula import Formula


class Port(NamedTuple):
    """How a program uses an array: "read", "shared", "write" or "total", and the size of a record."""

    kind: str
    size: int


class Expression(NamedTuple):
    """A formula of the variables in these slots."""

    formula: Formula
    slots: tuple[int, ...]


class Assign(NamedTuple):
    """Set variables, all at the same moment."""

    slots: tuple[int, ...]
    values: Expression


class Normals(NamedTuple):
    """Fill variables with the path's next normals."""

    slots: tuple[int, ...]


class Read(NamedTuple):
    """Fill variables with an array's next record."""

    name: str
    slots: tuple[int, ...]


class Write(NamedTuple):
    """Append a record to an array."""

    name: str
    values: Expression


class Loop(NamedTuple):
    """Repeat the body while the condition holds on some path. A `shared` one is the same on all."""

    condition: Expression
    shared: bool
    body: list[Statement]


class When(NamedTuple):
    """Run the body if the condition holds on some path."""

    condition: Expression
    body: list[Statement]


class Aside(NamedTuple):
    """Run the body on a new block of the path's normals, so that no other draw depends on how many it takes."""

    body: list[Statement]


@dataclass(frozen=True)
class Index:
    """A whole number that is the same on all paths: an offset plus multiples of the counters of `For` loops."""

    offset: int = 0
    strides: tuple[tuple[int, int], ...] = ()  # (counter, its multiple)

    def __add__(self, other: Index | int) -> Index:
        other = other if isinstance(other, Index) else Index(other)
        return Index(self.offset + other.offset, self.strides + other.strides)

    def __mul__(self, factor: int) -> Index:
        return Index(self.offset * factor, tuple((counter, stride * factor) for counter, stride in self.strides))

    def __sub__(self, other: Index | int) -> Index:
        return self + other * -1

    def __rsub__(self, other: int) -> Index:
        return self * -1 + other

    __radd__ = __add__


# The counter that stands for the size of the program's own memory, after which its spare memory starts.
SPARE = -1


class For(NamedTuple):
    """Run the body with a counter from 0 to below the limit."""

    counter: int
    limit: Index
    body: list[Statement]


class Bind(NamedTuple):
    """Set a counter to a value that is a whole number, and the same on all paths."""

    counter: int
    value: Expression


class Load(NamedTuple):
    """Fill variables from these places of the path's memory. If `wide`, each takes the span that starts there."""

    slots: tuple[int, ...]
    places: tuple[Index, ...]
    wide: bool


class Store(NamedTuple):
    """Set these places of the path's memory or, if `wide`, the spans that start there."""

    places: tuple[Index, ...]
    values: Expression
    wide: bool


class SumSpans(NamedTuple):
    """Replace variables that hold spans by their sums."""

    slots: tuple[int, ...]


Statement = Assign | Normals | Read | Write | Loop | When | Aside | For | Bind | Load | Store | SumSpans


class Listing(NamedTuple):
    """A whole program. The `cached` variables and the memory start at zero, and pass from one path to another."""

    statements: list[Statement]
    ports: dict[str, Port]
    variables: int
    cached: list[int]
    memory: int
    firm_zero: bool
    solo: bool
