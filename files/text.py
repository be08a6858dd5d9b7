"""Decode the bytes of a user's file."""

import codecs

from ..engine.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def marked_encoding(content: bytes) -> str:
    """Return the Unicode encoding that a byte-order mark or the pattern of zero bytes shows."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    for half, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if half and half.count(0) > 0.6 * len(half):
            return encoding
    return "utf-8"


def decode(content: bytes, encoding: str, remedy: str) -> str:
    """Return the text, with newlines made uniform."""
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is not valid {encoding} text. {remedy}") from None
    except (LookupError, ValueError):
        raise InputError(f"There is no text encoding {encoding!r}. Try 'cp1252' or 'utf-8'.") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
