"""A log's bytes, which may be compressed, as a stream that can be read more than once."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from ...engine.errors import InputError
from ...engine.storage import PathLike, read_bytes
from .table import MOST_BYTES, require_unpackable

ZIP = b"PK\x03\x04"
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_DAMAGE = EOFError, OSError, NotImplementedError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error


class _Limited(io.RawIOBase):
    """Passes on a stream until it has given too much, or proves damaged."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._given = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = self._stream.readinto(buffer)
        except _DAMAGE as error:
            raise InputError(f"The file is damaged or cut short ({error}). Copy or pack it again.") from None
        self._given += count
        require_unpackable(self._given)
        return count


class Source:
    """The content of a file, or of the one file that it packs. `head` has the first bytes."""

    def __init__(self, path: PathLike) -> None:
        # A pipe can be read only once. Reading also gives the error for a file that is missing or too large.
        plain = os.path.isfile(path) and os.access(path, os.R_OK) and os.path.getsize(path) <= MOST_BYTES
        self._path, self._content = path, None if plain else read_bytes(path, MOST_BYTES)

    @property
    def head(self) -> bytes:
        with self.opened() as stream:
            return stream.read(4096)

    def whole(self) -> bytes:
        """Return all bytes."""
        with self.opened() as stream:
            return b"".join(iter(lambda: stream.read(2**22), b""))

    @contextmanager
    def opened(self) -> Iterator[io.BufferedReader]:
        """Yield the stream from its start."""
        with ExitStack() as stack:
            stream: IO[bytes] = (
                stack.enter_context(open(self._path, "rb")) if self._content is None else io.BytesIO(self._content)
            )
            magic = stream.read(10)
            stream.seek(0)
            if magic.startswith(b"\x28\xb5\x2f\xfd"):
                raise InputError("This file is packed with Zstandard. Unpack it, or pack it with gzip.")
            for mark, opener in _OPENERS.items():
                if magic.startswith(mark) and (mark != b"BZh" or magic[4:7] == b"1AY"):
                    stream = stack.enter_context(opener(stream))
            if magic.startswith(ZIP):
                stream = stack.enter_context(_only_member(stream))
            yield io.BufferedReader(_Limited(stream), 2**16)


def _only_member(stream: IO[bytes]) -> IO[bytes]:
    """Open the file in a zip archive. A workbook is a zip too, and stays as it is."""
    try:
        archive = zipfile.ZipFile(stream)
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(names) == 1:
            return archive.open(names[0])
    except (*_DAMAGE, ValueError) as error:
        raise InputError(f"This is not a readable workbook or zip file ({str(error)[:80]}). Save it again.") from None
    if "[Content_Types].xml" not in names:
        raise InputError(
            f"This zip file holds {len(names)} files, and is no xlsx workbook. Take out the log, or save it as xlsx."
        )
    stream.seek(0)
    return stream
