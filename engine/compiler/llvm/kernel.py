"""Run a compiled program over many paths, on threads, interruptibly."""

from __future__ import annotations

import ctypes
import functools
import os
import threading
import zlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ... import checks
from ...caching import lazy
from ...checks import Array
from ...progress import Progress, silent
from ..statements import Listing, Port
from .codegen import BLOCK, HEADER, Generator
from .ir import LANES
from .jit import Code, machine_code
from .normals import generator_source

# Costs count vector instructions. Below the first, waking a thread takes longer than the work;
# above the second, the caller's thread must stay free to notice Ctrl-C.
_WORTH_A_THREAD = 500_000
_LONG = 200_000_000
_LINE = 8 * LANES

Effort = Literal["short", "medium", "long"]


@functools.lru_cache(maxsize=256)
def random_key(seed: int, purpose: str) -> int:
    """Return the generator's key. Different purposes get independent numbers from one seed."""
    entropy = [seed, zlib.crc32(purpose.encode())]
    # NumPy would cut the list into the same words, in three times as long.
    words = np.array(entropy, np.uint32) if seed < 2**32 else entropy
    low, high = np.random.SeedSequence(words).generate_state(2).tolist()
    return (high << 32 | low) >> 1


def thread_count(threads: int | None) -> int:
    """Check a number of threads; None means one for each processor that is available."""
    if threads is not None:
        return min(checks.count("threads", threads), 1024)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return the process's pool: threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="itokit")


@functools.cache
def generator() -> Code:
    """Return the function that makes normals."""
    return machine_code(generator_source())


@dataclass(frozen=True)
class Kernel:
    """A compiled program. It pickles as its source, without the listing, and is compiled where it runs."""

    source: str
    ports: dict[str, Port] = field(hash=False)
    memory: int  # the vectors that it needs
    listing: Listing | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, listing: Listing, memory: int) -> Kernel:
        """Translate a listing."""
        return cls(Generator(listing).function.text(), listing.ports, memory, listing)

    def __reduce__(self) -> tuple[Any, ...]:
        return Kernel, (self.source, self.ports, self.memory)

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
        words, held, outputs = [0, 0, generator().address, key, stream, first_path], [], {}
        for name, (kind, size) in self.ports.items():
            if kind in ("write", "total"):
                array = outputs[name] = _output(kind, records.get(name, 1), size, paths, words)
            else:
                array = _input(kind, arrays[name], size, paths, words)
            held.append(array)
        table: Any = (ctypes.c_int64 * len(words))(*words)
        table.arrays = held  # so that they live on for a thread that outlasts an interrupted caller
        self.run(table, paths, threads, rounds, spare, progress)
        for name, output in outputs.items():
            output = np.add.reduce(np.add.reduce(output), axis=-1) if output.ndim == 4 else output
            outputs[name] = output if name in records else output[0]
        return outputs

    @lazy
    def code(self) -> Code:
        """The machine code, which is freed with the kernel."""
        return machine_code(self.source)

    @lazy
    def _instructions(self) -> int:
        return self.source.count("\n")

    def effort(self, paths: int, rounds: float) -> Effort:
        """Tell how long a run takes."""
        cost = self._cost(paths, rounds)
        return "long" if cost >= _LONG else "medium" if cost >= _WORTH_A_THREAD else "short"

    def _cost(self, paths: int, rounds: float) -> float:
        return -(-paths // LANES) * rounds * self._instructions

    def run(self, table: Any, paths: int, threads: int, rounds: float, spare: int, progress: Progress) -> None:
        """Run the paths of a table, on threads where that pays."""
        code = self.code
        cost = self._cost(paths, rounds)
        vectors = self.memory + spare

        def run(first: int, last: int) -> int:
            memory = aligned_zeros(vectors) if vectors else None
            code.call(table, None if memory is None else address(memory), first, last)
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
        futures = [pool(threads, os.getpid()).submit(run, *part) for part in ranges]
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


def aligned_zeros(vectors: int) -> Array:
    """Return zeros for so many vectors. Those that straddle two cache lines would be slow."""
    memory = np.zeros((vectors + 2) * LANES)
    return memory[-address(memory) % _LINE // 8 :]


def address(array: Any) -> int:
    """Return where an array's data are."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # several times quicker, where it works
    except (TypeError, ValueError):
        return array.ctypes.data


def _output(kind: str, records: int, size: int, paths: int, words: list[int]) -> Array:
    """Return a new array for a port, and append its words to the table."""
    if kind == "write":
        array = np.empty((records, size, paths))
        words += address(array), records, size * paths, paths, 1
    else:
        array = np.zeros((-(-paths // BLOCK), records, size, LANES))
        words += address(array), records, size * LANES, LANES, records * size * LANES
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
    words += address(array) if size else 0, shape[0], array.strides[0] // 8, array.strides[1] // 8, path_stride
    return array
