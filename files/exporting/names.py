"""Users' names in C, where they must stay inside an identifier or a comment."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ...engine.compiler.c.functions import identifier
from ...engine.errors import InputError

_LONGEST_PREFIX, _LONGEST_NAME, _LONGEST_REMARK = 24, 28, 400
# A header of one of these names would hide the C library's own.
_TAKEN = {"math", "stdint", "stdio", "stddef", "stdlib", "string", "float", "limits", "time", "features"}


def checked_prefix(prefix: object) -> str:
    """Return a prefix that makes sound names of files, functions and constants."""
    if not isinstance(prefix, str) or not re.fullmatch(rf"[A-Za-z]\w{{0,{_LONGEST_PREFIX - 1}}}", prefix, re.ASCII):
        raise InputError(
            f"The prefix {prefix!r} is no name in C. Give up to {_LONGEST_PREFIX} ASCII letters, digits and "
            "underscores, with a letter first."
        )
    if prefix.lower() in _TAKEN:
        raise InputError(f"With the prefix {prefix!r}, the header would hide one of the C library's. Choose another.")
    return prefix


def remark(text: str) -> str:
    """Return text for a comment. What could end one, or join lines, stands as its code point."""
    return re.sub(r"[^ -~]|[*?\\]", lambda found: f"<U+{ord(found[0]):04X}>", text[:_LONGEST_REMARK])


def constants(prefix: str, names: Sequence[str]) -> list[str]:
    """Return a different constant for each name. One that is empty or taken gets its number."""
    made: list[str] = []
    for number, name in enumerate(names):
        constant = f"{prefix}_{identifier(identifier(name)[:_LONGEST_NAME]) or number}".upper()
        while constant in made:
            constant += f"_{number}"
        made.append(constant)
    return made
