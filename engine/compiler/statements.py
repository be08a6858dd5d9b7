"""The statements of a program: what every back end translates."""

from __future__ import annotations

import enum
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from .formula import Formula

# The most rounds of a loop: a number, or the name of a limit that is set when the program is exported.
Most = int | str
# The name of a field that holds a limit starts with this.
LIMIT = "limit on "
# A routine's array is kept between calls, given by the caller, a constant table, a result, or of no use after a call.
Role = Literal["kept", "given", "table", "result", "scratch"]


class Status(enum.IntEnum):
    """How a routine ended. Unless all is well, it has changed nothing that it keeps."""

    OK = 0
    BAD_TIME = 1
    BAD_VALUE = 2
    NOT_FINITE = 3
    TOO_MANY_STEPS = 4
    NEEDS_CHECK = 5  # asks Python to step in, and is in no exported routine


class Port(NamedTuple):
    """How a program uses an array: "read", "shared", "write" or "total", and the size of a record."""

    kind: str
    size: int


class FieldType(NamedTuple):
    """A routine's array: `size` values, or so many `per` unit of a limit. A `precise` one is always of doubles."""

    role: Role
    size: int
    per: str | None
    precise: bool


class Expression(NamedTuple):
    """A formula of the variables in these slots."""

    formula: Formula
    slots: tuple[int, ...]

    @classmethod
    def of_leaves(cls, nodes: list[tuple[str, float]], slots: tuple[int, ...]) -> Expression:
        """Return the expression whose outputs are just these inputs or constants."""
        return cls(Formula((len(slots),), tuple(nodes), tuple(range(len(nodes))), (len(nodes),)), slots)


class Assign(NamedTuple):
    """Set variables, all at the same moment."""

    slots: tuple[int, ...]
    values: Expression


class ByPrecision(NamedTuple):
    """Set a variable to the constant that suits the precision of the arithmetic."""

    slot: int
    double: float
    single: float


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
    most: Most | None
    body: list[Statement]


class When(NamedTuple):
    """Run the body if the condition holds on some path."""

    condition: Expression
    body: list[Statement]


NORMALS_IN_A_BLOCK = 2**36


class Aside(NamedTuple):
    """Run the body on a new block of the path's normals, so that no other draw depends on how many it takes."""

    body: list[Statement]


@dataclass(frozen=True)
class Index:
    """A whole number that is the same on all paths: an offset plus multiples of the counters of `For` loops.

    As a place, it is in the program's memory, unless it names a routine's `field`.
    """

    offset: int = 0
    strides: tuple[tuple[int, int], ...] = ()  # (counter, its multiple)
    field: str = ""

    def __add__(self, other: Index | int) -> Index:
        other = other if isinstance(other, Index) else Index(other)
        return Index(self.offset + other.offset, self.strides + other.strides, self.field or other.field)

    def __mul__(self, factor: int) -> Index:
        strides = tuple((counter, stride * factor) for counter, stride in self.strides)
        return Index(self.offset * factor, strides, self.field)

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
    most: Most | None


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


class Require(NamedTuple):
    """End a routine with this status, unless the condition holds."""

    condition: Expression
    status: Status


class Passed(NamedTuple):
    """Where the array for a port starts, and how many records it has. They lie as (record, size, path)."""

    first: Index
    records: Index


class Launch(NamedTuple):
    """Run one of a routine's callees on some paths. What it writes to a port that is not passed is dropped.

    `random` is the place of the upper and the lower half of its key and then of its stream. The key is raised by
    `purpose`.
    """

    callee: str
    paths: Index
    arrays: dict[str, Passed]
    spare: int
    random: Index | None
    purpose: int


Statement = (
    Assign
    | ByPrecision
    | Normals
    | Read
    | Write
    | Loop
    | When
    | Aside
    | For
    | Bind
    | Load
    | Store
    | SumSpans
    | Require
    | Launch
)


class Listing(NamedTuple):
    """A whole program. The `cached` variables and the memory start at zero, and pass from one path to another.

    Even in single precision, the `instants` and the `precise` variables are doubles. Only a routine has `fields` and
    `callees`.
    """

    statements: list[Statement]
    ports: dict[str, Port]
    variables: int
    cached: list[int]
    memory: int
    firm_zero: bool
    solo: bool
    instants: set[int]
    precise: set[int]
    fields: dict[str, FieldType]
    callees: dict[str, Listing]


def flattened(statements: list[Statement]) -> Iterator[Statement]:
    """Yield the statements at every depth."""
    for statement in statements:
        yield statement
        if isinstance(statement, Loop | When | For | Aside):
            yield from flattened(statement.body)


def with_selects(formula: Formula) -> Formula:
    """CasADi writes a choice as the sum of two masked values. One operation, "select", does the same."""
    nodes = list(formula.nodes)
    for index, (name, *operands) in enumerate(nodes):
        if name == "add" and all(nodes[operand][0] == "if_else_zero" for operand in operands):
            for (_, condition, yes), (_, opposite, no) in itertools.permutations(nodes[each] for each in operands):
                if nodes[opposite] == ("not", condition):
                    nodes[index] = ("select", condition, yes, no)
    return Formula(formula.sizes, tuple(nodes), formula.outputs, formula.shape)
