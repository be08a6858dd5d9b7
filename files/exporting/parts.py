"""Where the fields of an exported routine lie in C: in the state, in constant tables, or in a call's arguments."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.compiler import Job
from ...engine.compiler.c.expressions import Type
from ...engine.compiler.c.functions import Unit, identifier, wrapped
from ...engine.compiler.statements import Launch, flattened
from ...engine.errors import InputError

_MOST_NUMBERS = 4_000_000
_BYTES = {"float": 4, "double": 8}


class Member(NamedTuple):
    """An array of the state."""

    name: str
    type: Type
    size: int

    @property
    def declaration(self) -> str:
        """Its line in a structure. C has no empty arrays."""
        return f"{self.type} {self.name}[{max(self.size, 1)}];"

    @property
    def bytes(self) -> int:
        """Its size in memory."""
        return _BYTES[self.type] * max(self.size, 1)


class Part:
    """The filter or the controller. Its `name` is that of its member of the state.

    `elsewhere` spells the fields that are given to each call, or that it shares with the other part.
    """

    def __init__(self, unit: Unit, prefix: str, name: str, job: Job, elsewhere: Mapping[str, str]) -> None:
        self.name, self.limits, self._unit, self._prefix = name, job.limits, unit, prefix
        listing, sizes, given = job.routine.listing, job.routine.sizes(job.limits), job.first_values
        launches = [each for each in flattened(listing.statements) if isinstance(each, Launch)]
        callees = max((listing.callees[each.callee].memory + each.spare for each in launches), default=0)
        self.places = {"": f"state->{name}.work.own", "callee memory": f"state->{name}.work.kernels", **elsewhere}
        self.kept: dict[Member, Array] = {}
        self.work = [
            Member("own", unit.arithmetic.real, listing.memory),
            Member("kernels", unit.arithmetic.real, callees),
        ]
        tables: dict[str, tuple[Type, Array]] = {}
        for field, kind in listing.fields.items():
            if field in elsewhere:
                continue
            member = Member(identifier(field), "double" if kind.precise else unit.arithmetic.real, sizes[field])
            values = np.broadcast_to(np.ravel(np.asarray(given.get(field, 0), dtype=float)), member.size)
            if kind.role == "table":
                self.places[field] = self._table_name(member)
                tables[self.places[field]] = member.type, values
            elif kind.role == "kept":
                self.places[field], self.kept[member] = f"state->{name}.{member.name}", values
            else:
                self.places[field] = f"state->{name}.work.{member.name}"
                self.work.append(member)
        self.body = unit.routine(listing, job.limits, self.places)
        self._tables = {name: table for name, table in tables.items() if f"{name}[" in self.body}
        self._tables |= {
            self._table_name(member): (member.type, values)
            for member, values in self.kept.items()
            if not _alike(values)
        }
        if (numbers := sum(len(values) for _, values in self._tables.values())) > _MOST_NUMBERS:
            raise InputError(
                f"The {name} has tables of {numbers:,} numbers, and the limit for export is {_MOST_NUMBERS:,}. "
                "Use fewer particles, periods or points of a grid."
            )

    def _table_name(self, member: Member) -> str:
        return f"{self._prefix}_data_{self.name}_{member.name}"

    @property
    def state_bytes(self) -> int:
        """Its size in the state. A structure starts with its doubles and, if it has any, is padded to whole ones."""
        aligned = any(member.type == "double" for member in self.work)
        groups = [self.kept, self.work] if aligned else [[*self.kept, *self.work]]
        return sum(-(-sum(member.bytes for member in group) // 8) * 8 for group in groups)

    @property
    def table_bytes(self) -> int:
        """The size of its constants."""
        return sum(_BYTES[type] * len(values) for type, values in self._tables.values())

    def structure(self) -> list[str]:
        """Return the lines of its member of the state."""
        kept, work = (
            [member.declaration for member in sorted(group, key=lambda member: member.type)]
            for group in (self.kept, self.work)
        )
        inner = ["struct { /* of no use between calls */", *(f"    {line}" for line in work), "} work;"]
        return ["struct {", *(f"    {line}" for line in (*kept, *inner)), f"}} {self.name};"]

    def tables(self) -> Iterator[str]:
        """Yield the definition of each table."""
        for name, (type, values) in self._tables.items():
            yield table(self._unit, name, type, values)

    def starting(self) -> Iterator[str]:
        """Yield the statements that give it its first values."""
        literal = self._unit.arithmetic.literal
        for member, values in self.kept.items():
            first = literal(values[0], member.type) if member.size else "0"
            yield filling(
                f"state->{self.name}.{member.name}",
                first if _alike(values) else f"{self._table_name(member)}[i]",
                member.size,
            )
        for member in self.work:
            yield filling(f"state->{self.name}.work.{member.name}", "0", member.size)


def _alike(values: Array) -> bool:
    return len(np.unique(values)) <= 1


def table(unit: Unit, name: str, type: Type, values: Array) -> str:
    """Return the definition of a constant array."""
    numbers = ", ".join(unit.arithmetic.literal(value, type) for value in np.ravel(values).tolist()) or "0"
    return f"static const {type} {name}[] = {{\n{wrapped(numbers)}\n}};"


def filling(array: str, value: str, size: int | str) -> str:
    """Return the statement that sets each entry i of an array."""
    if size in (0, 1):
        return f"{array}[0] = {value.replace('[i]', '[0]') if size else 0};"
    return f"for (long i = 0; i < {size}; ++i) {array}[i] = {value}; /* {size} rounds */"
