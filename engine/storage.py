"""Write files atomically."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a new file that takes the place of `path` only once it is complete."""
    target = Path(path)
    temporary = None
    try:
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


def read_bytes(path: PathLike, most: int) -> bytes:
    """Return a file's content, unless it is longer than `most` bytes."""
    try:
        with open(path, "rb") as stream:
            content = b"" if (large := os.fstat(stream.fileno()).st_size > most) else stream.read(most + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None
    if large or len(content) > most:
        raise InputError(f"{path} is larger than the limit of {most // 2**20} MiB for such a file.")
    return content
