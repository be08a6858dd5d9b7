"""Print and save outcomes. No output may replace an input, and users' names stay text."""

from __future__ import annotations

import json
import math
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.errors import InputError
from ..engine.storage import PathLike, replacing, require_writable
from .outcome import Outcome, Table, cell, render
from .report import files_read, page

_FIGURE_FORMATS = (".png", ".svg", ".pdf")
_TO_A_FOLDER = ("demo", "new", "export")


def check_outputs(arguments: Namespace) -> None:
    """Refuse, before any work, an output that cannot be written or would overwrite another file in use."""
    given = {name: Path(path) for name, path in files_read(arguments).items()}
    if arguments.command == "new":
        given = {"model": Path(arguments.out, "model.toml"), "log": Path(arguments.out, "log.csv")}
    for option in ("out", "plot", "report"):
        if not getattr(arguments, option, None) or (option == "out" and arguments.command in _TO_A_FOLDER):
            continue
        path = Path(getattr(arguments, option))
        try:
            for name, other in given.items():
                if path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other)):
                    raise InputError(f"--{option} {path} would replace the {name} file. Choose another name.")
            coming = arguments.command in _TO_A_FOLDER and path.resolve().parent == Path(arguments.out).resolve()
            if path.is_dir() or not (coming or path.resolve().parent.is_dir()):
                raise InputError(f"--{option} {path} must be a file in a folder that exists.")
            require_writable(path)
        except OSError as error:
            raise InputError(f"--{option} {path}: {error.strerror}. Choose another name.") from None
        if option == "plot" and path.suffix.lower() not in _FIGURE_FORMATS:
            raise InputError(f"--plot {path} must end in one of {', '.join(_FIGURE_FORMATS)}.")
        given[f"--{option}"] = path


def deliver(outcome: Outcome, messages: list[str], arguments: Namespace) -> None:
    """Save what was asked for, and print the outcome."""
    if getattr(arguments, "plot", None):
        write_figure(arguments.plot, outcome.figures[0]())
    for path in filter(None, (arguments.report, outcome.report)):
        with replacing(path) as stream:
            stream.write(page(outcome, messages, arguments).encode(errors="backslashreplace"))
    if arguments.json:
        print(json.dumps(_plain({**outcome.facts, **outcome.details, "warnings": messages})))
    else:
        print(_printable("\n\n".join(map(_as_text, [outcome.headline, *outcome.tables]))), flush=True)
    for warning in messages:
        print(_printable(f"warning: {warning}"), file=sys.stderr)


def write_csv(path: PathLike, frame: Any, note: str = "") -> None:
    """Write a table. A header or a name that a spreadsheet would run as a formula gets an apostrophe."""
    headers = list(map(_inert, frame.columns))
    frame = frame.set_axis(range(len(headers)), axis=1)
    for place in frame.select_dtypes(exclude=["number", "bool"]):
        frame[place] = frame[place].map(_inert)
    with replacing(path) as stream:
        stream.write(f"# {note}\n".encode() if note else b"")
        frame.set_axis(headers, axis=1).to_csv(stream, lineterminator="\n")


def _inert(text: str) -> str:
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") else text


def write_figure(path: PathLike, figure: Any) -> None:
    """Save a figure in the format that the name ends in."""
    with replacing(path) as stream:
        render(figure, stream, Path(path).suffix[1:].lower())


def _as_text(table: Table) -> str:
    rows = [[cell(value) for value in row] for row in (table.header, *table.rows) if row]
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ["  " + "  ".join(text.ljust(width) for text, width in zip(row, widths)).rstrip() for row in rows]
    return "\n".join([table.title, *lines])


def _printable(text: str) -> str:
    """Keep control characters in users' names from reaching the terminal."""
    shown = "".join(letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text)
    encoding = sys.stdout.encoding or "utf-8"
    return shown.encode(encoding, "backslashreplace").decode(encoding)


def _plain(value: Any) -> Any:
    """Return strict JSON's kinds of value, with null for a number that is not finite."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def packaged(name: str) -> Path:
    """Return the path of a file that ships with the command."""
    return Path(__file__).with_name(name)


def copy_packaged(name: str, target: Path) -> None:
    """Write out a file that ships with itokit."""
    with replacing(target) as stream:
        stream.write(packaged(name).read_bytes())
