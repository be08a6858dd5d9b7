"""Tell the encoding of a user's file."""

import codecs


def marked_encoding(content: bytes) -> str:
    """Return the Unicode encoding that a byte-order mark or the pattern of zero bytes shows."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    head = content[:400]
    for half, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if half and half.count(0) > 0.6 * len(half):
            return encoding
    return "utf-8"
