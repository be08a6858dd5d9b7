"""Translate a routine to LLVM: scalar code that reaches into its fields and launches kernels.

After `HEADER`, its table holds the words of `ROUTINE_WORDS`, the address of each field, and that of each callee.
"""

from __future__ import annotations

from ..statements import Index, Launch, Listing, Loop, Passed, Port, Require, Statement, flattened
from .codegen import BLOCK, HEADER, PORT_WORDS, Generator
from .ir import LANES, Slot, Value

# The "host" is a function of (callee, table, paths) that runs a launch on threads, or zero. The last three are the
# addresses of a callee's memory, of its totals for each block of paths, and of room for what it writes in vain.
ROUTINE_WORDS = ("status", "host", "callee_memory", "totals", "dropped")


class RoutineGenerator(Generator):
    """Writes a routine's `function`."""

    lanes = 1

    def __init__(self, listing: Listing) -> None:
        names = [*HEADER, *ROUTINE_WORDS, *(f"field {name}" for name in listing.fields)]
        self._places = {name: place for place, name in enumerate(names)}
        self._callees = listing.callees
        self._loaded: dict[str, Value] = {}
        super().__init__(listing)

    def _words(self, names: tuple[str, ...], offset: int) -> dict[str, Value]:
        """Load the routine's own words along with the header's, so that no loop has to."""
        self._loaded = super()._words(tuple(self._places), 0)
        return self._loaded

    def _pointer(self, word: str) -> Value:
        return self._loaded[word].cast("inttoptr", "ptr")

    def _in_memory(self, place: Index, wide: bool) -> Slot:
        return (self._pointer(f"field {place.field}") if place.field else self.memory).at(self._index(place))

    def _statement(self, statement: Statement) -> None:
        match statement:
            case Require(condition, status):
                holds = self._holds(condition, True)
                with self.function.when(holds ^ 1):
                    self.table.at(self._places["status"], "i64").store(status)
                self.function.leave_unless(holds, self.finish)
            case Launch():
                self._launch(statement)
            case _:
                super()._statement(statement)

    def _launch(self, launch: Launch) -> None:
        function = self.function
        callee, number = self._callees[launch.callee], list(self._callees).index(launch.callee)
        paths = self._index(launch.paths)
        table = function.slot("i64", 0, len(HEADER) + len(PORT_WORDS) * len(callee.ports)).pointer
        caller = self.table.cast("ptrtoint", "i64")
        words = [0, caller, self.header["generator"], *self._random(launch), self.header["first_path"]]
        for name, port in callee.ports.items():
            words += self._port_words(port, launch.arrays.get(name), paths)
        for place, word in enumerate(words):
            table.at(place, "i64").store(word)
        totals = [(launch.arrays[name].first, size) for name, (kind, size) in callee.ports.items() if kind == "total"]
        assert len(totals) <= 1
        blocks = (paths + (BLOCK - 1)) / BLOCK
        for _, size in totals:
            self._clear("totals", blocks * size)

        hosted = self._loaded["host"].differs(0) & (paths > BLOCK)
        with function.when(hosted):
            function.do(f"call void {self._pointer('host').name}(i64 {number}, {table}, {paths})")
        with function.when(hosted ^ 1):
            if vectors := callee.memory // (LANES if callee.solo else 1) + launch.spare:
                self._clear("callee_memory", function.constant("i64", 0, vectors))
            code = self.table.at(len(self._places) + number, "i64").load().cast("inttoptr", "ptr")
            function.do(f"call void {code.name}({table}, {self._pointer('callee_memory')}, i64 0, {paths})")
        # Only a callee with a loop can be cut short, so a routine can use the others to keep its results.
        if any(isinstance(statement, Loop) for statement in flattened(callee.statements)):
            self._leave_if_stopped()
        for first, size in totals:
            self._add_up(first, size, blocks)

    def _random(self, launch: Launch) -> list[Value | int]:
        """Return the key and the stream."""
        if launch.random is None:
            return [0, 0]
        upper, lower, stream = (
            self._in_memory(launch.random + i, False).load().cast("fptosi", "i64") for i in range(3)
        )
        return [(upper << 32) + lower + launch.purpose, stream]

    def _port_words(self, port: Port, passed: Passed | None, paths: Value) -> list[Value | int]:
        if port.kind == "total":
            return [self._loaded["totals"], 1, 0, LANES, port.size * LANES]
        if passed is None:
            return [self._loaded["dropped"], 1, 0, 0, 0]
        first = self._in_memory(passed.first, False).pointer.cast("ptrtoint", "i64")
        records = self._index(passed.records)
        if port.kind == "shared":
            return [first, records, port.size, 1, 0]
        return [first, records, paths * port.size, paths, 1]

    def _clear(self, word: str, vectors: Value) -> None:
        zero, unordered = self.function.constant("i8", 0, 0), self.function.constant("i1", 0, 0)
        self.function.call("llvm.memset.p0.i64", "void", 0, self._pointer(word), zero, vectors * (8 * LANES), unordered)

    def _add_up(self, first: Index, size: int, blocks: Value) -> None:
        """Add the blocks in order, so that the totals do not depend on the threads."""
        function, total = self.function, self.function.slot("double", LANES)
        with function.counting(function.constant("i64", 0, size)) as item:
            total.store(0)
            with function.counting(blocks) as block:
                part = self._pointer("totals").at((block * size + item) * LANES, width=LANES)
                total.store(total.load() + part.load())
            self._in_memory(first, False).pointer.at(item).store(total.load().sum().lane(0))
