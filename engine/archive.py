"""The container of saved filters and controllers: a zip of one JSON document and raw arrays.

Nothing in it is code. An array is stored as little-endian doubles, and stands in the document as
``{"array": member, "shape": [...]}``.
"""

import dataclasses
import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from .compiler.formula import Formula
from .errors import InputError
from .storage import PathLike, read_bytes, replacing

MOST_BYTES = 2 * 2**30


def save(path: PathLike, kind: str, version: int, content: Mapping[str, object]) -> None:
    """Write nested dicts and lists of numbers, text, arrays and formulas."""
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as members:

        def encode(value: Any) -> Any:
            if isinstance(value, Formula):
                return {"formula": dataclasses.astuple(value)}
            if isinstance(value, np.generic):
                return value.item()
            name = f"{len(members.namelist())}.bin"
            members.writestr(name, value.astype("<f8").tobytes())
            return {"array": name, "shape": value.shape}

        document = {"itokit": kind, "format": version, "content": content}
        members.writestr("document.json", json.dumps(document, default=encode))
        if sum(member.file_size for member in members.infolist()) > MOST_BYTES - 2**20:
            raise InputError(f"This {kind} is above the limit of {MOST_BYTES // 2**30} GiB for a saved file.")


@contextmanager
def opened(path: PathLike, kind: str, version: int) -> Iterator[tuple[dict[str, Any], int]]:
    """Yield a file's content and its format, which is `version` at most. Whatever goes wrong is reported as damage."""
    stored = read_bytes(path, MOST_BYTES)
    try:
        members = zipfile.ZipFile(io.BytesIO(stored))
        # Members may be compressed, or named twice, but must not multiply the file's size.
        budget = min(MOST_BYTES, 100 * len(stored))

        def read(name: str) -> bytes:
            nonlocal budget
            if (budget := budget - members.getinfo(name).file_size) < 0:
                raise ValueError("it unpacks to an implausible size")
            return members.read(name)

        def decode(value: Mapping[str, object]) -> object:
            match value:
                case {"array": str(member), "shape": list(shape)} if len(value) == 2:
                    return np.frombuffer(read(member), "<f8").reshape(shape).astype(float)
                case {"formula": list(parts)} if len(value) == 1:
                    return Formula.from_lists(*parts)
            return value

        document = json.loads(read("document.json"), object_hook=decode)
        if document["itokit"] != kind:
            raise InputError(f"It holds a saved {str(document['itokit'])[:40]}, not a {kind}.")
        if document["format"] not in range(1, version + 1):
            raise InputError(
                f"It has format {str(document['format'])[:9]}, and we read up to {version}. Upgrade itokit."
            )
        yield document["content"], document["format"]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (MemoryError, Warning):
        raise
    except Exception as error:  # a damaged or forged file can make its reader raise anything
        raise InputError(
            f"{path} is damaged, or is not a saved {kind} ({type(error).__name__}: {str(error)[:100]}). Save it again."
        ) from None
