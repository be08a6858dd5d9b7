"""A routine: the program of one whole online call, which keeps its state in named arrays and launches kernels.

Python calls it through a `Binding`, and `c.functions.Unit` writes it in C. So both run the same statements.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from .formula import Symbolic, column
from .llvm.binding import Binding, CompiledRoutine
from .llvm.kernel import Kernel
from .program import Program
from .statements import LIMIT, FieldType, Index, Launch, Passed, Require, Role, Status


@dataclass(frozen=True)
class Field:
    """One of a routine's arrays, as records of `size` values."""

    routine: Routine
    first: Index
    size: int

    def __getitem__(self, record: Index | int) -> Field:
        return Field(self.routine, self.first + record * self.size, self.size)

    def part(self, first: Index | int, size: int = 1) -> Field:
        """Return the values from this place on, as records of another size."""
        return Field(self.routine, self.first + first, size)

    def get(self) -> Symbolic:
        """Return the first record."""
        return self.routine.load(*(self.first + item for item in range(self.size)))

    def put(self, *values: Any) -> None:
        """Set the first record."""
        record = column(*values)
        assert record.numel() == self.size
        self.routine.store([self.first + item for item in range(self.size)], record)

    def copy(self, source: Field, records: Index | int = 1) -> None:
        """Set so many records to those of another field."""
        with self.routine.count(records * self.size) as item:
            self.part(item).put(source.part(item).get())


class Routine(Program):
    """A program with one path, and without ports or normals. It changes what it keeps only once nothing can fail."""

    def __init__(self) -> None:
        super().__init__()
        self._fields: dict[str, FieldType] = {}
        self._callees: dict[str, Kernel] = {}

    def field(self, name: str, role: Role, size: int = 1, per: str | None = None, precise: bool = False) -> Field:
        """Return the array of this name, which has one record, or one `per` unit of a limit."""
        kind = FieldType(role, size, per, precise)
        assert self._fields.setdefault(name, kind) == kind
        return Field(self, Index(field=name), size)

    def scratch(self, name: str, *values: Any, precise: bool = False) -> Field:
        """Return a field that holds these values, for a launch to read."""
        field = self.field(name, "scratch", column(*values).numel(), precise=precise)
        field.put(*values)
        return field

    def limit(self, name: str) -> Symbolic:
        """Return the value of a limit."""
        return self.field(LIMIT + name, "table", precise=True).get()

    def require(self, condition: Symbolic, status: Status) -> None:
        """End the call with this status, unless the condition holds."""
        self._block.append(Require(self._expression(condition), status))

    def launch(
        self,
        name: str,
        kernel: Kernel,
        arrays: Mapping[str, Field],
        records: Mapping[str, Index | int] | None = None,
        *,
        paths: Index | int = 1,
        spare: int = 0,
        random: Field | None = None,
        purpose: int = 0,
    ) -> None:
        """Run a kernel on fields, which have one record for it unless `records` says more. See `Launch`."""
        assert self._callees.setdefault(name, kernel) == kernel
        assert all(port in arrays or kind == "write" for port, (kind, _) in kernel.ports.items())
        arrays = {port: field for port, field in arrays.items() if port in kernel.ports}
        passed = {port: Passed(field.first, Index() + (records or {}).get(port, 1)) for port, field in arrays.items()}
        self._block.append(Launch(name, Index() + paths, passed, spare, random and random.first, purpose))

    def finished(self) -> CompiledRoutine:
        """Return the routine for a `Job`."""
        callees = {name: kernel.listing for name, kernel in self._callees.items() if kernel.listing}
        return CompiledRoutine.of(self._listing(self._fields, callees), self._callees)


class Job(NamedTuple):
    """A routine, with the first values of its fields and the limits that it names."""

    routine: CompiledRoutine
    values: Mapping[str, Any]
    limits: Mapping[str, int]

    @property
    def first_values(self) -> Mapping[str, ArrayLike]:
        """The values, with those of the fields that hold limits."""
        return {LIMIT + name: limit for name, limit in self.limits.items()} | dict(self.values)

    def bound(self) -> Binding:
        """Return it ready to be called."""
        return Binding(self.routine, self.first_values, self.limits)
