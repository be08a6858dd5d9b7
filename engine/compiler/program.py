"""A small language for what happens along one path: variables, loops, normals, reads and writes.

Schemes, filters and controllers describe their work here with CasADi expressions, and need not know how
it is vectorised or threaded.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from . import statements as st
from .formula import Formula, Symbolic, ca, column, entries, split, symbolic
from .llvm.ir import LANES
from .llvm.kernel import Kernel
from .statements import SPARE, Expression, FieldType, Index, Listing, Most, Port, Statement


class Program:
    """Statements that every path runs on its own.

    Arrays are named sequences of records. Each read or write moves on to the array's next record, and
    starts again after the last one.

    Parameters
    ----------
    tangents : bool
        Carry a directional derivative beside each variable (forward-mode differentiation).
    firm_zero : bool
        Make zero times infinity zero, so that derivatives survive a branch that is not taken.
    solo : bool
        The program will run one path, without tangents or normals. So it may work on a `span` of memory at once.

    Attributes
    ----------
    span : int
        How many neighbouring places a wide `load` or `store` covers. Arithmetic treats each of them on its own.
    """

    def __init__(self, tangents: bool = False, firm_zero: bool = False, solo: bool = False) -> None:
        assert not (solo and tangents)
        self.span = LANES if solo else 1
        self._tangents: dict[int, Symbolic] | None = {} if tangents else None
        self._firm_zero = firm_zero
        self._slots: dict[int, int] = {}
        self._symbols: list[Symbolic] = []  # keeps alive the addresses that key the dicts above
        self._ports: dict[str, Port] = {}
        self._block: list[Statement] = []
        self._cached: list[int] = []
        self._instants: set[int] = set()
        self._precise: set[int] = set()
        self._memory = 0
        self._counters = itertools.count()

    @property
    def differentiates(self) -> bool:
        """Whether variables and memory carry derivatives."""
        return self._tangents is not None

    def variable(self, value: Any, constant: bool = False) -> Symbolic:
        """Return a new variable that starts at `value`. A `constant` one has no derivative."""
        value = symbolic(value)
        variable = self._declare(*value.shape)
        if self._tangents is not None and not constant:
            self._tangents.update(zip(_keys(variable), entries(self._declare(value.numel()))))
        self.set((variable, value))
        return variable

    def instant(self, value: Any) -> Symbolic:
        """Return a new variable for a reading of the clock.

        In single precision it stays a double, and so does what is computed from it, up to a bounded function such as
        a sine, or the time between two instants.
        """
        variable = self.variable(value, constant=True)
        self._instants.update(self._places(variable))
        return variable

    def precise(self, value: Any) -> Symbolic:
        """Return a new variable that stays a double as an `instant` does, and whose differences do too."""
        variable = self.variable(value, constant=True)
        self._precise.update(self._places(variable))
        return variable

    def by_precision(self, double: float, single: float) -> Symbolic:
        """Return the constant that suits the precision of the arithmetic, such as the size of round-off."""
        constant = self._declare(1)
        self._block.append(st.ByPrecision(self._places(constant)[0], double, single))
        return constant

    def cache(self, rows: int, columns: int = 1) -> Symbolic:
        """Return a variable that starts at zero, or as an earlier path left it. Results must not depend on which."""
        variable = self._declare(rows, columns)
        self._cached += self._places(variable)
        return variable

    def keep(self, *values: Symbolic) -> list[Symbolic]:
        """Compute the values here, once. Their zeros and constants stay visible to later expressions."""
        values = tuple(ca.sparsify(symbolic(value)) for value in values)
        nonzeros = [value.nonzeros() for value in values]
        varying = [entry for part in nonzeros for entry in part if not entry.is_constant()]
        kept = iter(entries(self.variable(column(*varying))))
        parts = (column(*(entry if entry.is_constant() else next(kept) for entry in part)) for part in nonzeros)
        return [ca.SX(value.sparsity(), part) for value, part in zip(values, parts)]

    def rarely(self, condition: Symbolic, compute: Callable[[], Symbolic], otherwise: Symbolic) -> Symbolic:
        """Return ``compute()`` where the condition holds, and skip that work while it holds on no path."""
        if symbolic(condition).is_zero():
            return otherwise
        result, holds = self.variable(otherwise), self.variable(condition)
        with self.when(holds):
            self.set((result, ca.if_else(holds, compute(), result)))
        return result

    def set(self, *assignments: tuple[Symbolic, Any]) -> None:
        """Assign values to variables, all at the same moment."""
        targets = column(*(target for target, _ in assignments))
        values = column(*(value for _, value in assignments))
        assert targets.shape == values.shape
        if self._tangents and (rows := [i for i, key in enumerate(_keys(targets)) if key in self._tangents]):
            slopes = self.tangent(values[rows])
            targets, values = column(targets, self.tangent(targets[rows])), column(values, slopes)
        self._block.append(st.Assign(self._places(targets), self._expression(values)))

    def tangent(self, value: Symbolic) -> Symbolic:
        """Return the directional derivative of an expression; for a variable, it can be `set`."""
        value, tangents = column(value), self._tangents or {}
        moving = [symbol for symbol in ca.symvar(value) if symbol.element_hash() in tangents]
        if not moving:
            return ca.SX.zeros(value.numel())
        seeds = column(*(tangents[symbol.element_hash()] for symbol in moving))
        return ca.jtimes(value, column(*moving), seeds)

    def read(self, name: str, size: int) -> Symbolic:
        """Return the path's next record, from an array of shape (record, size, path)."""
        return self._read(name, Port("read", size))

    def shared(self, name: str, size: int) -> Symbolic:
        """Return the next record of an array of shape (record, size), the same for all paths."""
        return self._read(name, Port("shared", size))

    def write(self, name: str, *values: Any) -> None:
        """Append a record to an output of shape (record, size, path)."""
        self._write(name, "write", column(*values))

    def total(self, name: str, *values: Any) -> None:
        """Append a record, summed over the paths, to an output of shape (record, size)."""
        self._write(name, "total", column(*values))

    def normals(self, count: int) -> Symbolic:
        """Return the path's next independent standard normals."""
        drawn = self._declare(count)
        self._block.append(st.Normals(self._places(drawn)))
        return drawn

    def aside(self) -> AbstractContextManager[None]:
        """Draw the enclosed normals from a block of their own, so that a loop's extra rounds change no other draw."""
        return self._nested(st.Aside)

    def allocate(self, size: int) -> Index:
        """Return the first of `size` new places in memory, a whole number of spans. They start as a `cache` does."""
        assert size % self.span == 0
        self._memory += size
        return Index(self._memory - size)

    @property
    def spare(self) -> Index:
        """The first place of the memory whose size each call of the kernel chooses."""
        assert not self.differentiates
        return Index(0, ((SPARE, 1),))

    def index(self, value: Symbolic, most: Most | None = None) -> Index:
        """Return a whole number, which must be the same on all paths and from 0 to `most`, as an index or a count."""
        counter = next(self._counters)
        self._block.append(st.Bind(counter, self._expression(value), most))
        return Index(0, ((counter, 1),))

    def load(self, *places: Index, wide: bool = False) -> Symbolic:
        """Return what is at these places in memory or, if `wide`, the spans that start there."""
        loaded = self._declare(len(places) * (1 + self.differentiates))
        self._block.append(st.Load(self._places(loaded), self._with_tangents(places), wide))
        if self._tangents is None:
            return loaded
        values, slopes = split(loaded, len(places), len(places))
        self._tangents.update(zip(_keys(values), entries(slopes)))
        return values

    def store(self, places: Sequence[Index], values: Any, wide: bool = False) -> None:
        """Put values at places in memory or, if `wide`, into the spans that start there."""
        values = column(values, self.tangent(values)) if self.differentiates else values
        self._block.append(st.Store(self._with_tangents(places), self._expression(values), wide))

    def sum_spans(self, values: Symbolic) -> Symbolic:
        """Return, for values that come from wide loads, the sum over the span."""
        sums = self.variable(values)
        if self.span > 1:
            self._block.append(st.SumSpans(self._places(sums)))
        return sums

    @contextmanager
    def count(self, count: Index | int) -> Iterator[Index]:
        """Repeat the enclosed statements, and yield 0, 1, ... as an index into memory."""
        counter = next(self._counters)
        limit = Index() + count
        if limit == Index(1):
            # Small matrices are full of such loops, and LLVM would spend half of its time on removing them.
            yield Index()
            return
        with self._nested(functools.partial(st.For, counter, limit)):
            yield Index(0, ((counter, 1),))

    def when(self, condition: Symbolic) -> AbstractContextManager[None]:
        """Run the enclosed statements if the condition holds. They must be harmless where it does not."""
        return self._nested(functools.partial(st.When, self._expression(condition)))

    @contextmanager
    def loop(self, count: Any, most: Most | None = None) -> Iterator[Symbolic]:
        """Repeat the enclosed statements `count` times, the same for all paths. Yields 0, 1, ..."""
        index = self.variable(0, constant=True)
        with self.loop_while(index < count, count if isinstance(count, int) else most, shared=True):
            yield index
            self.set((index, index + 1))

    @contextmanager
    def loop_while(self, condition: Symbolic, most: Most | None = None, shared: bool = False) -> Iterator[None]:
        """Repeat while the condition holds. Unless it is `shared`, a path may get extra rounds.

        To be exported, a loop must state the `most` rounds that it may take. One more is then an error.
        """
        with self._nested(functools.partial(st.Loop, self._expression(condition), shared, most)):
            yield

    def compile(self) -> Kernel:
        """Return the program as a kernel."""
        return Kernel.of(self._listing({}, {}), self._memory // self.span * (1 + self.differentiates))

    def _listing(self, fields: dict[str, FieldType], callees: dict[str, Listing]) -> Listing:
        layout = self._ports, len(self._slots), self._cached, self._memory, self._firm_zero, self.span > 1
        return Listing(self._block, *layout, self._instants, self._precise, fields, callees)

    @contextmanager
    def _nested(self, statement: Callable[[list[Statement]], Statement]) -> Iterator[None]:
        outer, self._block = self._block, []
        yield
        outer.append(statement(self._block))
        self._block = outer

    def _with_tangents(self, places: Sequence[Index]) -> tuple[Index, ...]:
        """A derivative lies just after its value."""
        if not self.differentiates:
            return tuple(places)
        return (*(place * 2 for place in places), *(place * 2 + 1 for place in places))

    def _declare(self, rows: int, columns: int = 1) -> Symbolic:
        variables = ca.SX.sym("v", rows, columns)
        self._symbols += variables.nonzeros()
        for key in _keys(variables):
            self._slots[key] = len(self._slots)
        return variables

    def _places(self, variables: Symbolic) -> tuple[int, ...]:
        return tuple(self._slots[key] for key in _keys(variables))

    def _expression(self, values: Symbolic) -> Expression:
        values = column(values)
        if values.is_valid_input():  # many statements only copy variables, or set constants, and need no simplifying
            return Expression.of_leaves([("input", place) for place in range(values.numel())], self._places(values))
        if values.is_constant():
            return Expression.of_leaves([("const", float(entry)) for entry in values.nonzeros()], ())
        used = column(*ca.symvar(values))
        return Expression(Formula.of([used], values), self._places(used))

    def _read(self, name: str, port: Port) -> Symbolic:
        assert self._ports.setdefault(name, port) == port
        record = self._declare(port.size)
        self._block.append(st.Read(name, self._places(record)))
        return record

    def _write(self, name: str, kind: str, values: Symbolic) -> None:
        port = Port(kind, values.numel())
        assert self._ports.setdefault(name, port) == port
        self._block.append(st.Write(name, self._expression(values)))


class Inline:
    """Stands in for a program where the result must stay one expression, so that it can be differentiated."""

    def keep(self, *values: Symbolic) -> list[Symbolic]:
        """Return the values."""
        return [ca.sparsify(symbolic(value)) for value in values]

    def rarely(self, condition: Symbolic, compute: Callable[[], Symbolic], otherwise: Symbolic) -> Symbolic:
        """Return ``compute()`` where the condition holds."""
        return otherwise if symbolic(condition).is_zero() else ca.if_else(condition, compute(), otherwise)


Builder = Program | Inline


def _keys(variables: Symbolic) -> list[int]:
    return [entry.element_hash() for entry in variables.nonzeros()]
