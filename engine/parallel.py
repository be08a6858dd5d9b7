"""Spread independent jobs over an executor, with results in order whoever runs them."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from .errors import InputError
from .progress import Progress

Result = TypeVar("Result")
_IN_FLIGHT = 64


def each(
    job: Callable[..., Result], arguments: Iterable[tuple[Any, ...]], executor: Executor | None
) -> Iterator[Result]:
    """Yield ``job(*item)`` for each item. Only a few are under way at once, which bounds the memory.

    A job depends on its arguments alone, so an executor may run it again after losing a worker.
    """
    if executor is None:
        yield from itertools.starmap(job, arguments)
        return
    if not hasattr(executor, "submit"):
        raise InputError("executor must be a concurrent.futures.Executor, or a Dask client.")
    waiting: deque[Any] = deque()
    try:
        for item in arguments:
            waiting.append(executor.submit(job, *item))
            if len(waiting) >= _IN_FLIGHT:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


@contextmanager
def own_threads(count: int, tick: Progress) -> Iterator[tuple[Executor | None, Progress]]:
    """Yield threads for long jobs, or None for one thread, and a `tick` that ends a job once the caller has left."""
    left = threading.Event()

    def checked(done: float) -> None:
        if left.is_set():
            raise CancelledError
        tick(done)

    pool = ThreadPoolExecutor(count, thread_name_prefix="itokit") if count > 1 else None
    try:
        yield pool, checked
    finally:
        left.set()
        if pool:
            pool.shutdown(wait=False, cancel_futures=True)


def batches(total: int, size: int) -> Iterator[tuple[int, int]]:
    """Yield the first index and the length of each batch."""
    return ((first, min(size, total - first)) for first in range(0, total, size))
