"""Run a compiled program over many paths, on threads, interruptibly."""

from __future__ import annotations

import functools
import os
import zlib
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from .codegen import BLOCK, HEADER, Port
from .ir import LANES
from .jit import Code, machine_code
from .normals import generator_source

# Costs count vector instructions. Below the first, waking a thread takes longer than the work;
# above the second, the caller's thread must stay free to notice Ctrl-C.
_WORTH_A_THREAD = 500_000
_LONG = 200_000_000


def random_key(seed: int, purpose: str) -> int:
    """Return the generator's key. Different purposes get independent numbers from one seed."""
    return int(np.random.SeedSequence([seed, zlib.crc32(purpose.encode())]).generate_state(1, np.uint64)[0] >> 1)


def thread_count(threads: int | None) -> int:
    """Check a number of threads; None means one for each processor that is available."""
    if threads is not None:
        return min(checks.count("threads", threads), 1024)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return the process's pool: threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="itokit")


@functools.cache
def _generator() -> Code:
    return machine_code(generator_source())


@dataclass(frozen=True)
class Kernel:
    """A compiled program. It pickles as its source, and is compiled where it runs."""

    source: str
    ports: dict[str, Port]

    def __call__(
        self,
        paths: int,
        arrays: Mapping[str, Any],
        *,
        records: Mapping[str, int] | None = None,
        key: int = 0,
        stream: int = 0,
        first_path: int = 0,
        threads: int = 1,
        rounds: float = 1,
        progress: Callable[[int], object] | None = None,
    ) -> dict[str, Array]:
        """Run the program and return what it wrote.

        Parameters
        ----------
        paths : int
        arrays : mapping
            What the program reads. The record axis may be left out, and a path axis of 1 is broadcast.
        records : mapping, optional
            The number of records of each output. The others have one, and no record axis.
        key, stream, first_path : int
            Select the normals.
        threads : int
        rounds : float
            About how often the innermost loop runs on a path. It only guides the use of threads.
        progress : callable, optional
            Told of each number of paths that is finished.
        """
        records = records or {}
        table, held = [0, _generator().address, key, stream, first_path], {}
        for name, port in self.ports.items():
            held[name], words = _bind(port, arrays.get(name), records.get(name, 1), paths)
            table += words
        self._run(np.array(table, dtype=np.int64), held, paths, threads, rounds, progress or (lambda done: None))
        outputs = {}
        for name, port in self.ports.items():
            if port.kind in ("write", "total"):
                output = held[name].sum(axis=0).sum(axis=-1) if port.kind == "total" else held[name]
                outputs[name] = output if name in records else output[0]
        return outputs

    @functools.cached_property
    def _instructions(self) -> int:
        return self.source.count("\n")

    def _run(
        self,
        table: Array,
        held: dict[str, Array],
        paths: int,
        threads: int,
        rounds: float,
        progress: Callable[[int], object],
    ) -> None:
        code, cost = machine_code(self.source), -(-paths // LANES) * rounds * self._instructions

        # The default argument keeps the arrays alive for a thread that outlasts an interrupted caller.
        def run(first: int, last: int, held: object = held) -> int:
            code.call(table.ctypes.data, first, last)
            return last - first

        if cost < (_LONG if threads == 1 else _WORTH_A_THREAD):
            progress(run(0, paths))
            return
        grain = BLOCK if any(port.kind == "total" for port in self.ports.values()) else LANES
        parts = threads * min(int(1 + cost / _LONG), 1000)
        size = grain * -(-paths // (grain * parts))
        ranges = [(first, min(first + size, paths)) for first in range(0, paths, size)]
        own = [ranges.pop()] if cost < _LONG else []
        futures = [_pool(threads, os.getpid()).submit(run, *part) for part in ranges]
        try:
            for part in own:
                progress(run(*part))
            for future in futures:
                # An endless wait would hide Ctrl-C on Windows.
                while not own and not wait([future], timeout=0.2).done:
                    progress(0)
                progress(future.result())
        except BaseException:
            table[HEADER.index("stop")] = 1
            for future in futures:
                future.cancel()
            raise


def _bind(port: Port, given: Any, records: int, paths: int) -> tuple[Array, list[int]]:
    """Return the array for a port, and its words in the table."""
    if port.kind == "write":
        array = np.empty((records, port.size, paths))
        return array, [array.ctypes.data, records, port.size * paths, paths, 1]
    if port.kind == "total":
        array = np.zeros((-(-paths // BLOCK), records, port.size, LANES))
        return array, [array.ctypes.data, records, port.size * LANES, LANES, records * port.size * LANES]
    array, rank = np.asarray(given, dtype=float), 2 if port.kind == "shared" else 3
    if array.ndim < rank:
        array = array[None]
    assert array.ndim == rank and array.shape[1] == port.size and len(array), (port, array.shape)
    path_stride = 0
    if port.kind == "read" and array.shape[2] == 1:
        array = array if paths == 1 else np.repeat(array, LANES, axis=2)
    elif port.kind == "read":
        assert array.shape[2] == paths, (port, array.shape)
        array, path_stride = array if array.strides[2] == 8 else np.ascontiguousarray(array), 1
    return array, [array.ctypes.data, len(array), array.strides[0] // 8, array.strides[1] // 8, path_stride]
