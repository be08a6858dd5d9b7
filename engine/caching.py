"""Results that are built once, in a way that threads cannot deadlock on.

Symbols may be touched by one thread at a time, so all work with them holds one lock. No other lock is
held while waiting for it, which is why `functools.cached_property` is banned: up to Python 3.11 it holds
a lock of its own while it computes.
"""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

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


def built_once(builder: _Function) -> _Function:
    """Cache an `exclusive` function by its arguments."""
    return cast(_Function, exclusive(functools.lru_cache(maxsize=256)(builder)))


class lazy(Generic[_Value]):
    """An attribute that is computed at its first use, without a lock. Threads that race may each compute it."""

    def __init__(self, compute: Callable[[Any], _Value]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> _Value:
        if instance is None:
            return cast(_Value, self)
        return instance.__dict__.setdefault(self._compute.__name__, self._compute(instance))
