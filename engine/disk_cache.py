"""The cache on disk: results of the package's own pure functions, such as programs and their machine code.

An entry is a file named after its key. It holds a checksum and a compressed pickle, which is read only if no other user
could have written it, and so is as safe as the machine code beside it. After any fault the function is just called.
"""

from __future__ import annotations

import copyreg
import dataclasses
import functools
import hashlib
import io
import os
import pickle
import stat
import sys
import tempfile
import time
import types
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import casadi
import numpy as np

MOST_BYTES = 256 * 2**20
# In seconds. What is made sooner is not worth a file.
_WORTH_A_FILE = 0.005
_PACKAGE = __name__.partition(".")[0]
# The modules whose behaviour a key pins down. A user's class or function could change without changing the key.
_PINNED = {_PACKAGE, "builtins", "copyreg", "fractions", "functools", "math", "numpy", "_operator"}

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def stored(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Keep a function's results on disk, where they and its arguments are plain data or of the package's classes."""

    @functools.wraps(function, updated=())
    def cached(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        path = None
        with suppress(Exception):
            if (folder := _own_folder()) and "<" not in function.__qualname__ and _pinned(function):
                call = _environment(), function.__module__, function.__qualname__, arguments, options
                path = folder / hashlib.sha256(_pickled(call, as_key=True)).hexdigest()
                return _read(path)
        start = time.perf_counter()
        result = function(*arguments, **options)
        if path and time.perf_counter() - start > _WORTH_A_FILE:
            with suppress(Exception):
                _write(path, result)
        return result

    return cached


def _own_folder() -> Path | None:
    """Return this user's folder of entries, or None if the cache is off or cannot be trusted."""
    chosen = os.environ.get("ITOKIT_CACHE", "")
    if chosen.lower() in ("off", "0") or not hasattr(os, "geteuid"):
        return None
    usual = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if not chosen and not usual.is_absolute():
        usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    folder = (Path(chosen).expanduser() if chosen else usual / "itokit") / f"code-{os.geteuid()}"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.lstat()
    return folder if stat.S_ISDIR(status.st_mode) and _is_private(status) else None


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(path: Path, content: bytes) -> bytes:
    """It covers the name too, so an entry cannot stand in for another."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> Any:
    # A link must not lead elsewhere, nor a pipe make us wait.
    with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK)) as stream:
        status = os.fstat(stream.fileno())
        if not (stat.S_ISREG(status.st_mode) and _is_private(status) and status.st_size <= MOST_BYTES):
            raise ValueError("the entry is not our own")
        checksum = stream.read(hashlib.sha256().digest_size)
        content = stream.read()
    if checksum != _checksum(path, content):
        raise ValueError("the entry is damaged")
    with suppress(OSError):
        os.utime(path)  # the entries that were used last stay longest
    return pickle.loads(zlib.decompress(content))


def _write(path: Path, result: object) -> None:
    content = zlib.compress(_pickled(result), 1)
    if len(content) > MOST_BYTES // 4 or _source_was_edited():
        return
    descriptor, temporary = tempfile.mkstemp(dir=path.parent)
    try:
        with open(descriptor, "wb") as stream:
            stream.write(_checksum(path, content) + content)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)
    _room[path.parent] = _room.get(path.parent, 0) - len(content)
    if _room[path.parent] < 0:
        _room[path.parent] = _trim(path.parent)


# The bytes that this process may still write to a folder before it looks at the folder's size again.
_room: dict[Path, int] = {}


def _trim(folder: Path) -> int:
    """Remove the files that were used longest ago, until there is some room below the cap. Return that room."""
    files = []
    for file in os.scandir(folder):
        with suppress(OSError):  # another process may be trimming too
            status = file.stat(follow_symlinks=False)
            files.append((status.st_mtime_ns, status.st_size, file.path))
    room = MOST_BYTES // 16
    total = room
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            with suppress(OSError):
                os.unlink(path)
    return room


def _pinned(value: Any) -> bool:
    named = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
    return str((value if named else type(value)).__module__).partition(".")[0] in _PINNED


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if not _pinned(obj):
            raise pickle.PicklingError(f"{type(obj)} is not the package's own")
        if isinstance(obj, type) or not dataclasses.is_dataclass(obj):
            return NotImplemented
        # All that the object was made with, even if it travels without some of it, and none of its lazy attributes.
        fields = {field.name for field in dataclasses.fields(obj)}
        state = {name: value for name, value in vars(obj).items() if name in fields or not hasattr(type(obj), name)}
        return copyreg.__newobj__, (type(obj),), state  # pyright: ignore[reportAttributeAccessIssue]


def _pickled(value: object, as_key: bool = False) -> bytes:
    stream = io.BytesIO()
    pickler = _Pickler(stream, pickle.HIGHEST_PROTOCOL)
    pickler.fast = as_key  # a key must not depend on which of its equal parts are one object
    pickler.dump(value)
    return stream.getvalue()


def _sources(package: str) -> Iterator[str]:
    """Yield a package's files. In a checkout, other folders lie among its subpackages."""
    for name in sorted(os.listdir(package)):
        path = os.path.join(package, name)
        if name.endswith(".py"):
            yield path
        elif os.path.exists(os.path.join(path, "__init__.py")):
            yield from _sources(path)


_ROOT = str(Path(__file__).parents[1])
# When each file was last changed, as of this import. It is empty if the package has no source on disk.
_CHANGED: dict[str, int] = {}
with suppress(OSError):
    _CHANGED = {path: os.stat(path).st_ctime_ns for path in _sources(_ROOT)}


def _source_was_edited() -> bool:
    """Tell whether the running code may differ from that on disk, so that its results belong to neither."""
    return __file__ not in _CHANGED or any(os.stat(path).st_ctime_ns != when for path, when in _CHANGED.items())


@functools.cache
def _environment() -> bytes:
    """Return a digest of all that a result depends on, beside its arguments."""
    # NumPy's last bits depend on the instructions that it finds.
    instructions = np.show_config("dicts").get("SIMD Extensions")
    versions = sys.version, np.__version__, casadi.CasadiMeta.version()
    digest = hashlib.sha256(repr((versions, instructions)).encode())
    for path in _CHANGED:
        digest.update(path.removeprefix(_ROOT).encode() + Path(path).read_bytes())
    if _source_was_edited():
        raise ValueError("the source on disk is not the one that runs")
    return digest.digest()
