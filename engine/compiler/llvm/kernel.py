"""Run a compiled program over many paths, on threads, interruptibly."""

from __future__ import annotations

import ctypes
import functools
import os
import threading
import zlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import checks
from ...caching import lazy
from ...checks import Array
from ...progress import Progress, silent
from ..statements import Port
from .codegen import BLOCK, HEADER
from .ir import LANES
from .jit import Code, machine_code
from .normals import generator_source

# Costs count vector instructions. Below the first, waking a thread takes longer than the work;
# above the second, the caller's thread must stay free to notice Ctrl-C.
_WORTH_A_THREAD = 500_000
_LONG = 200_000_000
_LINE = 8 * LANES


@functools.lru_cache(maxsize=256)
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
    memory: int  # the vectors that it needs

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
        spare: int = 0,
        progress: Progress = silent,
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
        spare : int
            The vectors of spare memory that the program will use.
        progress : callable, optional
            Told of each number of paths that is finished.
        """
        records = records or {}
        words, held, outputs = [0, _generator().address, key, stream, first_path], [], {}
        for name, (kind, size) in self.ports.items():
            if kind in ("write", "total"):
                array = outputs[name] = _output(kind, records.get(name, 1), size, paths, words)
            else:
                array = _input(kind, arrays[name], size, paths, words)
            held.append(array)
        self._run((ctypes.c_int64 * len(words))(*words), held, paths, threads, rounds, self.memory + spare, progress)
        for name, output in outputs.items():
            output = np.add.reduce(np.add.reduce(output), axis=-1) if output.ndim == 4 else output
            outputs[name] = output if name in records else output[0]
        return outputs

    @lazy
    def _instructions(self) -> int:
        return self.source.count("\n")

    def _run(
        self,
        table: Any,
        held: list[Array],
        paths: int,
        threads: int,
        rounds: float,
        vectors: int,
        progress: Progress,
    ) -> None:
        code, cost = machine_code(self.source), -(-paths // LANES) * rounds * self._instructions

        # The default argument keeps the arrays alive for a thread that outlasts an interrupted caller.
        def run(first: int, last: int, held: object = held) -> int:
            memory = np.zeros((vectors + 1) * LANES) if vectors else None
            # Vectors that straddle two cache lines are slow.
            code.call(table, None if memory is None else -(-_address(memory) // _LINE) * _LINE, first, last)
            return last - first

        # Only the main thread hears Ctrl-C. Others must not queue up for the one thread that stands in for it.
        elsewhere = threads == 1 and progress is silent and threading.current_thread() is not threading.main_thread()
        if elsewhere or cost < (_LONG if threads == 1 else _WORTH_A_THREAD):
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


class Binding:
    """A kernel on one path, with arrays of its own, so that a short run costs little more than its machine code.

    Write into `arrays`, call it, and read the outputs there. They keep the shapes that a kernel's call has. It serves
    one thread, and the kernel must draw no normals and total nothing.
    """

    def __init__(self, kernel: Kernel, arrays: Mapping[str, Any], records: Mapping[str, int], spare: int = 0) -> None:
        self._kernel, self._records, self._spare, words = kernel, records, spare, [0, _generator().address, 0, 0, 0]
        self.arrays: dict[str, Array] = {}
        for name, (kind, size) in kernel.ports.items():
            if kind == "write":
                output = _output(kind, records.get(name, 1), size, 1, words)
                self.arrays[name] = output if name in records else output[0]
            else:
                self.arrays[name] = np.array(arrays[name], dtype=float)
                _input(kind, self.arrays[name], size, 1, words)
        self._code, self._table = machine_code(kernel.source), (ctypes.c_int64 * len(words))(*words)
        self._memory = np.zeros((kernel.memory + spare + 1) * LANES)
        self._aligned = -(-_address(self._memory) // _LINE) * _LINE

    def __call__(self) -> None:
        self._memory.fill(0)
        self._code.call(self._table, self._aligned, 0, 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return Binding, (self._kernel, self.arrays, self._records, self._spare)


def _address(array: Any) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # several times quicker, where it works
    except (TypeError, ValueError):
        return array.ctypes.data


def _output(kind: str, records: int, size: int, paths: int, words: list[int]) -> Array:
    """Return a new array for a port, and append its words to the table."""
    if kind == "write":
        array = np.empty((records, size, paths))
        words += _address(array), records, size * paths, paths, 1
    else:
        array = np.zeros((-(-paths // BLOCK), records, size, LANES))
        words += _address(array), records, size * LANES, LANES, records * size * LANES
    return array


def _input(kind: str, given: Any, size: int, paths: int, words: list[int]) -> Array:
    """Return the given values as the port needs them, and append its words to the table."""
    array, rank = np.asarray(given, dtype=float), 2 if kind == "shared" else 3
    array = array[None] if array.ndim < rank else array
    shape, path_stride = array.shape, int(rank == 3 and array.shape[2] > 1)
    # The machine code trusts these shapes, so the check must survive python -O.
    if len(shape) != rank or shape[1] != size or not shape[0] or shape[2:] not in ((), (1,), (paths,)):
        raise AssertionError(f"an array of shape {shape} for records of {size} on {paths} paths")
    if path_stride and array.strides[2] != 8:
        array = np.ascontiguousarray(array)
    elif rank == 3 and not path_stride and paths > 1:
        array = array.repeat(LANES, axis=2)
    words += _address(array) if size else 0, shape[0], array.strides[0] // 8, array.strides[1] // 8, path_stride
    return array
