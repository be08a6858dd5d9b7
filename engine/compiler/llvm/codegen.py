"""Translate a program's statements to LLVM, one vector lane per path.

A solo program has one path. Its values fill all lanes alike, except for spans, which hold neighbours in memory.

The result is ``entry(table, memory, first, last)``, which runs the paths from `first` to `last`. The table
holds the words of `HEADER`, then those of `PORT_WORDS` for each array. Strides count doubles.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from .. import statements as st
from ..formula import Formula
from ..statements import NORMALS_IN_A_BLOCK, SPARE, Expression, Index, Listing, Statement, flattened, with_selects
from . import elementary
from .ir import LANES, Function, Slot, Value
from .normals import BATCH
from .packing import interpret_packed, slots_with_spans

# A loop ends the run once "stop" is set: in its own table, or in that of a "caller" if there is one.
HEADER = ("stop", "caller", "generator", "key", "stream", "first_path")
PORT_WORDS = ("address", "records", "record_stride", "item_stride", "path_stride")
# Totals are kept per block of paths and added in order, so they do not depend on the threads.
BLOCK = 256


class _Stream(NamedTuple):
    """A buffer of normals, with the positions at which its block starts, and up to which it is used and filled."""

    ring: Value
    start: Slot
    used: Slot
    generated: Slot


class Generator:
    """Writes a program's `function`."""

    lanes = LANES

    def __init__(self, listing: Listing) -> None:
        statements, ports, variables, cached, memory, firm_zero = listing[:6]
        self.solo = listing.solo or self.lanes == 1
        function = self.function = Function("ptr %table, ptr noalias %memory, i64 %first, i64 %last")
        self.ports = ports
        self.spans = slots_with_spans(statements) if self.solo else set()
        self.apply = elementary.apply_with_firm_zero if firm_zero else elementary.apply
        self.table = Value(function, "ptr", 0, "%table")
        self.header = self._words(HEADER, 0)
        caller = self.header["caller"]
        self.stop = caller.equals(0).choose(self.table, caller.cast("inttoptr", "ptr")).at(HEADER.index("stop"), "i64")
        self.arrays = {
            name: self._words(PORT_WORDS, len(HEADER) + index * len(PORT_WORDS)) for index, name in enumerate(ports)
        }
        self.variables = [function.slot("double", self.lanes) for _ in range(variables)]
        for slot in cached:
            self.variables[slot].store(0)
        self.memory = Value(function, "ptr", 0, "%memory")
        self.counters = {SPARE: function.constant("i64", 0, memory)}
        self.cursors = {name: function.slot("i64") for name in ports}
        draws = [len(each.slots) for each in flattened(statements) if isinstance(each, st.Normals)]
        self.ring_size = 1 << (max(draws, default=0) + BATCH - 1).bit_length()
        self.stream, self.side_stream = (
            _Stream(function.slot("double", LANES, self.ring_size).pointer, *(function.slot("i64") for _ in range(3)))
            for _ in range(2)
        )

        self.path, last = (Value(function, "i64", 0, name) for name in ("%first", "%last"))
        self.preloaded = {} if self.solo else self._preload(statements)
        next_path = function.slot("i64")
        next_path.store(self.path)
        with function.forever() as self.finish:
            self.path = next_path.load()
            function.leave_unless(self.path < last, self.finish)
            self.mask = self.path.broadcast() + function.integers(list(range(LANES))) < last.broadcast()
            self.full = self.path + (LANES - 1) < last
            for counter in (*self.cursors.values(), *self.stream[1:], *self.side_stream[1:]):
                counter.store(0)
            self._block(statements)
            next_path.store(self.path + LANES)

    def _words(self, names: tuple[str, ...], offset: int) -> dict[str, Value]:
        return {name: self.table.at(offset + index, "i64").load() for index, name in enumerate(names)}

    def _block(self, statements: list[Statement]) -> None:
        for statement in statements:
            self._statement(statement)

    def _statement(self, statement: Statement) -> None:
        match statement:
            case st.Assign(slots, values):
                for slot, value in zip(slots, self._evaluate(values)):
                    self.variables[slot].store(value)
            case st.ByPrecision(slot, double, _):
                self.variables[slot].store(double)
            case st.Normals(slots):
                self._draw(slots)
            case st.Read(name, slots):
                for slot, value in zip(slots, self.preloaded.get(name) or self._read(name)):
                    self.variables[slot].store(value)
            case st.Write(name, values):
                self._write(name, list(zip(self._evaluate(values), list(self._next_record(name)))))
            case st.Loop(condition, shared, _, body):
                with self.function.forever() as after:
                    self.function.leave_unless(self._holds(condition, shared or self.solo), after)
                    self._leave_if_stopped()
                    self._block(body)
            case st.When(condition, body):
                with self.function.when(self._holds(condition, self.solo)):
                    self._block(body)
            case st.Aside(body):
                self._aside(body)
            case st.For(counter, limit, body) if limit != Index(0):
                with self.function.counting(self._index(limit)) as self.counters[counter]:
                    self._block(body)
            case st.Bind(counter, value, _):
                self.counters[counter] = self._evaluate(value)[0].lane(0).cast("fptosi", "i64")
            case st.Load(slots, places, wide):
                for slot, place in zip(slots, places):
                    value = self._in_memory(place, wide).load()
                    self.variables[slot].store(value if value.width else value.broadcast(self.lanes))
            case st.Store(places, values, wide):
                for place, value in zip(places, self._evaluate(values)):
                    target = self._in_memory(place, wide)
                    target.store(value if target.width else value.lane(0))
            case st.SumSpans(slots):
                for slot in slots:
                    self.variables[slot].store(self.variables[slot].load().sum())

    def _read(self, name: str) -> list[Value]:
        shared = self.solo or self.ports[name].kind == "shared"
        return [
            place.load().broadcast() if shared else place.load(self.mask) for place in list(self._next_record(name))
        ]

    def _preload(self, statements: list[Statement]) -> dict[str, list[Value]]:
        """Read what is the same for all paths before the first, so that LLVM does the work on it only once."""
        reads = Counter(each.name for each in flattened(statements) if isinstance(each, st.Read))
        outermost = (each.name for each in statements if isinstance(each, st.Read))
        names = [name for name in outermost if reads[name] == 1 and self.ports[name].kind == "shared"]
        for name in names:
            self.cursors[name].store(0)
        return {name: self._read(name) for name in names}

    def _write(self, name: str, items: list[tuple[Value, Slot]]) -> None:
        if self.ports[name].kind == "total":
            for value, place in items:
                place.store(place.load() + self.mask.choose(value, 0))
        elif self.solo:
            for value, place in items:
                place.store(value.lane(0))
        else:
            # A masked store is several times slower on some processors, and only the last paths need one.
            for wanted, mask in (self.full, None), (self.full ^ 1, self.mask):
                with self.function.when(wanted):
                    for value, place in items:
                        place.store(value, mask)

    def _evaluate(self, expression: Expression) -> list[Value]:
        inputs = [self.variables[slot].load() for slot in expression.slots]
        packs = self.solo and self.lanes > 1 and self.spans.isdisjoint(expression.slots)
        constant = functools.partial(self.function.constant, "double", self.lanes)
        interpret = interpret_packed if packs else Formula.interpret
        return interpret(with_selects(expression.formula), inputs, constant, self.apply)

    def _holds(self, condition: Expression, shared: bool) -> Value:
        holds = self._evaluate(condition)[0].differs(0)
        return holds.lane(0) if shared else (holds & self.mask).any()

    def _leave_if_stopped(self) -> None:
        self.function.leave_unless(self.stop.load(volatile=True).equals(0), self.finish)

    def _aside(self, body: list[Statement]) -> None:
        assert self.stream is not self.side_stream
        outer, self.stream = self.stream, self.side_stream
        start = self.stream.start.load() + NORMALS_IN_A_BLOCK
        for counter in self.stream[1:]:
            counter.store(start)
        self._block(body)
        self.stream = outer

    def _index(self, index: Index) -> Value:
        terms = [self.counters[counter] * stride for counter, stride in index.strides]
        return sum(terms, self.function.constant("i64", 0, index.offset))

    def _in_memory(self, place: Index, wide: bool) -> Slot:
        place = place if self.solo else place * LANES
        width = 0 if self.solo and not wide else LANES
        return self.memory.at(self._index(place) if place.strides else place.offset, width=width)

    def _next_record(self, name: str) -> Iterator[Slot]:
        port, array, cursor = self.ports[name], self.arrays[name], self.cursors[name].load()
        self.cursors[name].store((cursor + 1 < array["records"]).choose(cursor + 1, 0))
        path = self.path / BLOCK if port.kind == "total" else self.path
        start = cursor * array["record_stride"] + path * array["path_stride"]
        address = array["address"].cast("inttoptr", "ptr")
        width = 0 if port.kind == "shared" or (self.solo and port.kind != "total") else LANES
        for item in range(port.size):
            yield address.at(start + array["item_stride"] * item, width=width)

    def _draw(self, slots: tuple[int, ...]) -> None:
        function, header, stream = self.function, self.header, self.stream

        def in_ring(position: Value) -> Slot:
            return stream.ring.at((position & (self.ring_size - 1)) * LANES, width=LANES)

        used = stream.used.load()
        with function.forever() as enough:
            generated = stream.generated.load()
            function.leave_unless(generated < used + len(slots), enough)
            start, path = generated & -BATCH, self.path + header["first_path"]
            # A filter's row may need only a few normals, so an early batch is first made by half.
            whole = (start - stream.start.load() > BATCH) | (used + len(slots) > start + BATCH // 2)
            arguments = (in_ring(start).pointer, header["key"], header["stream"], path, start, whole)
            generator = header["generator"].cast("inttoptr", "ptr")
            function.do(f"call void {generator.name}({', '.join(map(str, arguments))})")
            stream.generated.store(whole.choose(start + BATCH, start + BATCH // 2))
        for offset, slot in enumerate(slots):
            self.variables[slot].store(in_ring(used + offset).load())
        stream.used.store(used + len(slots))
