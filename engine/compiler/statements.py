"""The statements of a program: what every back end translates."""

from __future__ import annotations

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


class Draw(NamedTuple):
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


Statement = Assign | Draw | Read | Write | Loop
