"""Write files atomically."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .errors import InputError

PathLike = str | os.PathLike[str]


def _standard_stream(path: Path) -> int | None:
    """Return the descriptor that a path such as /dev/stdout leads to. Replacing its file would cut that off."""
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def require_writable(path: Path) -> None:
    """Refuse a read-only file, which a rename would replace all the same."""
    if path.is_file() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another name, or allow writing.")


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a new file that takes the place of `path` only once it is complete."""
    target = Path(path)
    temporary = None
    try:
        if (descriptor := _standard_stream(target)) is not None:
            with os.fdopen(os.dup(descriptor), "wb") as stream:
                yield stream
            return
        require_writable(target)
        if target.exists() and not target.is_file():
            # Renaming would remove a device or a pipe.
            with target.open("wb") as stream:
                yield stream
            return
        target = target.resolve()
        temporary = target.with_name(f".{secrets.token_hex(6)}.tmp")
        with temporary.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    finally:
        if temporary is not None and temporary.exists():
            temporary.unlink()


def make_folder(path: PathLike) -> Path:
    """Return the folder, which is made if need be."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {path}: {error.strerror}. Choose another place.") from None
    return Path(path)


def read_bytes(path: PathLike, most: int) -> bytes:
    """Return a file's content, unless it is longer than `most` bytes."""
    try:
        with open(path, "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            # A read reserves all that it asks for. A pipe has no size, so it takes several.
            parts = [b"" if (large := size > most) else stream.read(size)]
            while not large and (part := stream.read(2**20)):
                parts.append(part)
                large = (size := size + len(part)) > most
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None
    if large:
        raise InputError(f"{path} is larger than the limit of {most // 2**20} MiB for such a file.")
    return b"".join(parts)
