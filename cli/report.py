"""One self-contained HTML page for an outcome. Every text passes through `escape`, and nothing can run."""

import base64
import hashlib
import io
import platform
import shlex
from argparse import Namespace
from html import escape
from pathlib import Path
from typing import Any

from .outcome import Outcome, Table, cell, render

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(outcome: Outcome, messages: list[str], arguments: Namespace) -> str:
    """Return the page: results, warnings, figures, tables, and what it takes to repeat the run."""
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(outcome.title)}</title>",
        f"<style>{Path(__file__).with_name('report.css').read_text()}</style></head><body>",
        f"<h1>{escape(outcome.title)}</h1><dl>",
        *(f"<div><dt>{escape(name)}</dt><dd>{escape(cell(value))}</dd></div>" for name, value in outcome.headline.rows),
        "</dl>",
        *(f'<p class="warning"><b>Warning.</b> {escape(message)}</p>' for message in messages),
        *(_image(draw(), outcome.title) for draw in outcome.figures),
        *map(_table, outcome.tables),
        _table(Table("To repeat this run", (), _provenance(arguments))),
    ]
    if text := getattr(arguments, "model_text", None):
        parts.append(f"<details><summary>The model file</summary><pre>{escape(text)}</pre></details>")
    return "\n".join([*parts, "</body></html>\n"])


def _image(figure: Any, title: str) -> str:
    render(figure, stream := io.BytesIO(), "png")
    return (
        f'<img alt="Plot. {escape(title)}" src="data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}">'
    )


def _table(table: Table) -> str:
    def line(tag: str, values: Any) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell(value))}</{tag}>" for value in values) + "</tr>"

    lines = [line("th", table.header)] if table.header else []
    lines += [line("td", row) for row in table.rows]
    return f'<h2>{escape(table.title)}</h2><div class="table"><table>{"".join(lines)}</table></div>'


def files_read(arguments: Namespace) -> dict[str, str]:
    """Return the paths of a command's model, logs and saved controller, by what to call them."""
    logs = getattr(arguments, "logs", None) or [getattr(arguments, "log", None)]
    named = {f"log {number}" if logs[1:] else "log": path for number, path in enumerate(logs, 1)}
    others = {name: getattr(arguments, name, None) for name in ("model", "controller")}
    return {name: path for name, path in (others | named).items() if path}


def _provenance(arguments: Namespace) -> list[tuple[str, Any]]:
    from importlib.metadata import version  # slow to import

    rows = [("command", shlex.join(["itokit", *arguments.argv]))]
    rows += [("seed", arguments.seed)] if hasattr(arguments, "seed") else []
    for name, path in files_read(arguments).items():
        if Path(path).is_file():
            with open(path, "rb") as stream:
                rows.append((f"SHA-256 of the {name}", hashlib.file_digest(stream, "sha256").hexdigest()))
    versions = [f"{name} {version(name)}" for name in ("itokit", "numpy", "scipy", "casadi", "llvmlite")]
    return [*rows, ("versions", ", ".join([*versions, f"Python {platform.python_version()}"]))]
