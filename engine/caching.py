"""Results that are built once and freed with their model, in a way that threads cannot deadlock on.

Symbols may be touched by one thread at a time, so all work with them holds one lock. No other lock is
held while waiting for it, which is why `functools.cached_property` is banned: up to Python 3.11 it holds
a lock of its own while it computes.
"""

from __future__ import annotations

import dataclasses
import functools
import os
import threading
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, TypeVar, cast

from .disk_cache import stored

# How many results of one function stay in memory: of the latest calls, and for one owner.
_RECENT = 8
_OWNED = 64
# How many calls of one function are still known by their hash, once their results are gone.
_RECOGNISED = 4096

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Value = TypeVar("_Value")
_SYMBOLS = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child process must not inherit the lock from a thread that it does not have.
    os.register_at_fork(before=_SYMBOLS.acquire, after_in_parent=_SYMBOLS.release, after_in_child=_SYMBOLS.release)


def exclusive(function: _Function) -> _Function:
    """Keep other threads out of CasADi and LLVM while the function runs."""

    @functools.wraps(function)
    def locked(*arguments: Any, **options: Any) -> Any:
        with _SYMBOLS:
            return function(*arguments, **options)

    return cast(_Function, locked)


class lazy(Generic[_Value]):
    """An attribute that is computed at its first use, without a lock. Threads that race may each compute it."""

    def __init__(self, compute: Callable[[Any], _Value]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> _Value:
        if instance is None:
            return cast(_Value, self)
        return instance.__dict__.setdefault(self._compute.__name__, self._compute(instance))


@dataclasses.dataclass(eq=False)
class _Entry:
    call: Hashable
    result: object


class Owner:
    """An argument, such as a formula, that keeps alive what `remembered` functions have made from it."""

    @lazy
    def _entries(self) -> dict[object, deque[_Entry]]:
        return defaultdict(lambda: deque(maxlen=_OWNED))

    def own(self, function: object, entry: _Entry) -> None:
        """Keep a function's result for as long as this object lives."""
        if entry not in self._entries[function]:
            self._entries[function].append(entry)


def _owners(value: object) -> Iterator[Owner]:
    if isinstance(value, Owner):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from _owners(part)
    elif dataclasses.is_dataclass(value):
        yield from _owners(tuple(getattr(value, field.name, None) for field in dataclasses.fields(value)))


def remembered(function: _Function) -> _Function:
    """Cache a function by its arguments, without a lock. Threads that race may each call it.

    A result stays while an `Owner` among the arguments lives, or while it is one of the latest. The function itself
    owns results that have no owner, and those that it had to make twice, as for equal models that come and go.
    """
    # Only owners hold an entry. It holds them in turn, so the garbage collector frees them together.
    entries: weakref.WeakValueDictionary[int, _Entry] = weakref.WeakValueDictionary()
    made: deque[int] = deque(maxlen=_RECOGNISED)
    itself = Owner()

    @functools.lru_cache(maxsize=_RECENT)
    def find(*arguments: Any, **options: Any) -> object:
        call = arguments, tuple(options.items())
        key = hash(call)
        owners = list(_owners(call))
        entry = entries.get(key)
        if entry is None or entry.call != call:
            entry = entries[key] = _Entry(call, function(*arguments, **options))
            if key in made or not owners:
                owners.append(itself)
            made.append(key)
        for owner in owners:
            owner.own(function, entry)
        return entry.result

    return cast(_Function, functools.update_wrapper(find, function, updated=()))


def built_once(builder: _Function) -> _Function:
    """Cache an `exclusive` function in memory and on disk. Its result must depend on its arguments alone."""
    return cast(_Function, exclusive(remembered(stored(builder))))
