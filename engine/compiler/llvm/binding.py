"""Call a routine again and again, at the cost of little more than its machine code."""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from collections.abc import Mapping
from concurrent.futures import wait
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...progress import silent
from ..statements import Launch, Listing, flattened
from .codegen import BLOCK, HEADER
from .jit import Code, machine_code
from .kernel import Kernel, address, aligned_zeros, generator, pool
from .routines import ROUTINE_WORDS, RoutineGenerator

_HOST = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.POINTER(ctypes.c_int64), ctypes.c_int64)
_LARGE_TABLE = 10_000
_STOP = HEADER.index("stop")
_STATUS, _HOSTED = (len(HEADER) + ROUTINE_WORDS.index(word) for word in ("status", "host"))


@dataclass(frozen=True, eq=False)
class CompiledRoutine:
    """A routine's listing, the kernels that it launches, and its LLVM text."""

    listing: Listing
    callees: dict[str, Kernel]
    source: str

    @classmethod
    def of(cls, listing: Listing, callees: dict[str, Kernel]) -> CompiledRoutine:
        """Translate a listing."""
        return cls(listing, callees, RoutineGenerator(listing).function.text())

    def sizes(self, limits: Mapping[str, int]) -> dict[str, int]:
        """Return the length of each field."""
        return {name: size * (limits[per] if per else 1) for name, (_, size, per, _) in self.listing.fields.items()}

    @lazy
    def codes(self) -> list[Code]:
        """The machine code of the routine, and then of each callee."""
        return [machine_code(self.source, hot=False), *(callee.code for callee in self.callees.values())]

    @lazy
    def room(self) -> tuple[int, int]:
        """The most vectors that a callee needs for its memory, and for the totals of a block."""
        launches = [each for each in flattened(self.listing.statements) if isinstance(each, Launch)]
        totals = [size for each in self.callees.values() for kind, size in each.ports.values() if kind == "total"]
        return max((self.callees[each.callee].memory + each.spare for each in launches), default=0), max([0, *totals])


class Binding:
    """A routine with arrays for its fields. Write into `arrays`, `call` it, and read them. It serves one thread.

    Parameters
    ----------
    routine : CompiledRoutine
    values : mapping
        What some fields start with. The others start at zero.
    limits : mapping
        The limits that the routine names. No launch may have more paths than the largest.
    """

    def __init__(self, routine: CompiledRoutine, values: Mapping[str, Any], limits: Mapping[str, int]) -> None:
        self._routine, self._places = routine, {}
        self.arrays: dict[str, Array] = {}
        (code, *callees), (memory, totals), sizes = routine.codes, routine.room, routine.sizes(limits)
        blocks = -(-max([1, *limits.values()]) // BLOCK)
        own, *room = self._room = [aligned_zeros(size) for size in (routine.listing.memory, memory, totals * blocks, 1)]
        words = [0, 0, generator().address, 0, 0, 0, 0, 0, *map(address, room)]
        whole = np.zeros(1 + sum(sizes.values()))
        first, start = 0, address(whole)
        for name, size in sizes.items():
            self.arrays[name], self._places[name] = whole[first : first + size], len(words)
            words.append(start + 8 * first)
            first += size
        words += [callee.address for callee in callees]
        self._table = (ctypes.c_int64 * len(words))(*words)
        arguments = ctypes.c_void_p(ctypes.addressof(self._table)), ctypes.c_void_p(address(own))
        self._enter = functools.partial(code.call, *arguments, ctypes.c_int64(0), ctypes.c_int64(1))
        for name, value in values.items():
            # A large table is not copied.
            if name in sizes and routine.listing.fields[name].role == "table" and sizes[name] > _LARGE_TABLE:
                self.point(name, value)
            else:
                self.fill({name: value})

    def fill(self, values: Mapping[str, Any]) -> None:
        """Copy values into the fields of these names, where there are any."""
        for name, value in values.items():
            if (array := self.arrays.get(name)) is not None:
                array[:] = value.ravel() if isinstance(value, np.ndarray) else value

    def point(self, name: str, values: Array) -> None:
        """Let a field be this array, of whatever length."""
        self.arrays[name] = np.ascontiguousarray(values, dtype=float).reshape(-1)
        self._table[self._places[name]] = address(self.arrays[name])

    def start_paths_at(self, first: int) -> None:
        """Number the paths of every launch from this one on, which selects their normals."""
        self._table[HEADER.index("first_path")] = first

    def callee(self, name: str) -> Kernel:
        """Return the kernel that the routine launches under this name."""
        return self._routine.callees[name]

    def call(self) -> int:
        """Run the routine on this thread, and return its `Status`."""
        self._enter()
        if status := self._table[_STATUS]:
            self._table[_STATUS] = 0
        return status

    def call_at_length(self, threads: int, rounds: Mapping[Kernel, float]) -> int:
        """Do as `call`, with launches on threads, and so that Ctrl-C ends it. `rounds` guide the use of threads."""
        failures: list[BaseException] = []

        def launch(number: int, table: Any, paths: int) -> None:
            callee = list(self._routine.callees.values())[number]
            try:
                callee.run(table, paths, threads, rounds.get(callee, 1), 0, silent)
            except BaseException as failure:  # it cannot pass through machine code
                failures.append(failure)
                self._table[_STOP] = 1

        def hosted() -> int:
            host = _HOST(launch)
            self._table[_HOSTED] = (threads > 1 and ctypes.cast(host, ctypes.c_void_p).value) or 0
            status = self.call()
            self._table[_HOSTED] = self._table[_STOP] = 0
            if failures:
                raise failures[0]
            return status

        if threading.current_thread() is not threading.main_thread():
            return hosted()
        future = pool(1, os.getpid()).submit(hosted)
        try:
            while not wait([future], timeout=0.2).done:
                pass
        except BaseException:
            self._table[_STOP] = 1
            wait([future])
            self._table[_STOP] = 0
            raise
        return future.result()
