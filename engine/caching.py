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


class _Memo:
    """A function's arguments, by which calls compare, and its result."""

    result: object

    def __init__(self, arguments: tuple[Hashable, ...]) -> None:
        self.arguments = arguments
        self._hash = hash(arguments)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Memo) and self.arguments == other.arguments


class Owner:
    """An argument, such as a formula, that keeps alive what `remembered` functions have made from it."""

    @lazy
    def _calls(self) -> dict[object, deque[_Memo]]:
        return defaultdict(lambda: deque(maxlen=_OWNED))

    def own(self, function: object, call: _Memo) -> None:
        """Keep a function's result for as long as this object lives."""
        self._calls[function].append(call)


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
    owns results that have no owner, and those that it soon had to make again, as for equal models that come and go.
    """
    # Only owners hold a call. It holds them in turn, so the garbage collector frees them together.
    calls: weakref.WeakKeyDictionary[_Memo, weakref.ref[_Memo]] = weakref.WeakKeyDictionary()
    made: deque[int] = deque(maxlen=_OWNED)  # the hashes of the latest calls that were not found
    itself = Owner()

    @functools.lru_cache(maxsize=_RECENT)
    def find(*arguments: Any, **options: Any) -> object:
        call = _Memo((arguments, *options.items()))
        if (known := calls.get(call)) and (earlier := known()):
            return earlier.result
        call.result = function(*arguments, **options)
        calls[call] = weakref.ref(call)
        owners = {id(owner): owner for owner in _owners(call.arguments)}
        for owner in owners.values():
            owner.own(function, call)
        if hash(call) in made or not owners:
            itself.own(function, call)
        made.append(hash(call))
        return call.result

    return cast(_Function, functools.update_wrapper(find, function, updated=()))


def built_once(builder: _Function) -> _Function:
    """Cache an `exclusive` function in memory and on disk. Its result must depend on its arguments alone."""
    return cast(_Function, exclusive(remembered(stored(builder))))
