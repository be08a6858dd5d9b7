"""Read a text file in blocks. Its beginning settles the layout."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from ...engine.errors import InputError
from ..text import marked_encoding
from .body import Body, MarksChanged
from .cells import DecimalMarks
from .formats import Format, recognise
from .headings import with_whole_names
from .influx import Section, is_influx, sections, stacked
from .layout import find_layout
from .sheets import find_separator, split_rows
from .source import Source
from .table import LogTable

# The layout comes from so many first characters, and at least so many lines. Blocks have about the third number.
_HEAD, _HEAD_LINES, _BLOCK = 2**14, 300, 2**22
_LONGEST_LINE = 2**22
# A quoted cell may run over this many lines at the end of a block.
_QUOTED_LINES = 100
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class TextOptions:
    """What the user has said about a text file."""

    header: int | None
    separator: str | None
    decimal: str | None
    encoding: str | None


def read_text(source: Source, options: TextOptions) -> LogTable:
    """Return the table of a text file."""
    head = source.head
    encoding, guessed = options.encoding or marked_encoding(head), False
    while True:
        try:
            return _tables(source, encoding, options, guessed)
        except UnicodeError:
            if options.encoding or encoding != "utf-8" or head.startswith(b"\xef\xbb\xbf"):
                line = _first_bad_line(source, encoding)
                raise InputError(
                    f"Line {line} is not valid {encoding} text. Name the right one with --encoding."
                ) from None
            # Numbers read the same in every code page. Names that do not are refused later.
            encoding, guessed = "latin-1", True


def _tables(source: Source, encoding: str, options: TextOptions, guessed: bool) -> LogTable:
    """Return a text's one table, or all of InfluxDB's as one."""
    marks = DecimalMarks()
    while True:
        with source.opened() as stream, suppress(MarksChanged):
            blocks = _blocks(stream, encoding)
            head = next(blocks, "")
            if options.header is None and is_influx(head):
                parts = sections("".join([head, *blocks]))
                return stacked([_section_table(part, options, guessed) for part in parts])
            return _table(head, blocks, options, marks, guessed)


def _section_table(section: Section, options: TextOptions, guessed: bool) -> LogTable:
    marks, options = DecimalMarks(), replace(options, header=section.line)
    while True:
        with suppress(MarksChanged):
            blocks = _blocks(io.BytesIO(section.text.encode()), "utf-8")
            return section.filled(_table(next(blocks), blocks, options, marks, guessed, section.line))


def _first_bad_line(source: Source, encoding: str) -> int:
    with source.opened() as stream:
        lines = io.TextIOWrapper(stream, encoding, errors="replace")
        try:
            return next((number for number, line in enumerate(lines, 1) if "\ufffd" in line), 1)
        except UnicodeError:
            return 1


def _blocks(stream: io.BufferedReader | io.BytesIO, encoding: str) -> Iterator[str]:
    """Yield the text in whole lines, with uniform newlines."""
    try:
        text = io.TextIOWrapper(stream, encoding)
    except (LookupError, ValueError):
        raise InputError(f"There is no text encoding {encoding!r}. Try 'cp1252' or 'utf-8'.") from None

    def line() -> str:
        if len(found := text.readline(_LONGEST_LINE)) == _LONGEST_LINE and found.strip("\0"):
            raise InputError(f"A line has more than {_LONGEST_LINE:,} characters. Check that this is a log.")
        return found

    block = text.read(_HEAD).lstrip("\ufeff") + line()
    while block.count("\n") < _HEAD_LINES and len(block) < _BLOCK and (more := text.read(_HEAD)):
        block += more + line()
    while block:
        if '"' in block and block.count('"') % 2:
            rest = [line() for _ in range(_QUOTED_LINES)]
            closing = next((count for count, each in enumerate(rest, 1) if each.count('"') % 2), 0)
            block, following = block + "".join(rest[:closing]), "".join(rest[closing:])
        else:
            following = ""
        following = "".join([following, text.read(_BLOCK), line()])
        # Loggers pad their files with zero bytes, and DOS ended them with Ctrl-Z.
        if "\0" in (block := block if following.strip("\0\x1a") else block.rstrip("\0\x1a")):
            raise InputError("This is not a text file, a workbook, a MAT or a Parquet file. Export it as CSV.")
        yield block
        block = following if following.strip("\0\x1a") else ""


def _table(
    head: str, blocks: Iterator[str], options: TextOptions, marks: DecimalMarks, guessed: bool, line: int = 1
) -> LogTable:
    """Read the table that has this head, from this line on, and then these blocks."""
    separator = options.separator
    if declared := re.match(r'"?sep=(.)"?\n', head):
        head, separator = head[declared.end() - 1 :], separator or declared[1]
    form = recognise(head) if options.header is None else Format()
    head = form.rewrite(head)
    separator = form.separator or _NAMED_SEPARATORS.get(separator or "", separator) or find_separator(head)
    if len(separator) != 1 or separator in '"\n\r':
        raise InputError(f"--separator must be one character, 'tab' or 'space', not {separator!r}.")
    sheet = split_rows(head, separator, line)
    header = form.header if options.header is None else options.header
    if header != 0:
        sheet = with_whole_names(sheet, dict(enumerate(head.split("\n"), line)))
    body = Body(find_layout(sheet, header, form.names, guessed), sheet, marks, options.decimal)
    line += head.count("\n")
    for block in map(form.rewrite, blocks):
        line += body.add_text(block, line)
    return form.finish(body.table())
