"""What a command found, before it is printed or saved."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple


class Table(NamedTuple):
    """A small table for people to read."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


@dataclass(frozen=True)
class Outcome:
    """A command's result.

    `facts` and `details` go into the JSON object. People see the facts, and the tables in place of the
    details. Figures are drawn only if they are asked for.
    """

    title: str
    facts: dict[str, Any]
    details: dict[str, Any] = field(default_factory=dict)
    tables: Sequence[Table] = ()
    figures: Sequence[Callable[[], Any]] = ()
    report: Path | None = None  # a page that is written even without --report

    @property
    def headline(self) -> Table:
        """The facts as a table."""
        return Table(self.title, (), [(name.replace("_", " "), value) for name, value in self.facts.items()])


def cell(value: Any) -> str:
    """Return a value as people like to read it."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}" if value == value else "-"
    return "-" if value is None else str(value)


def settings(result: Any, *names: str) -> dict[str, Any]:
    """Return those of a result's attributes that apply."""
    return {name: value for name in names if (value := getattr(result, name)) is not None}


def render(figure: Any, stream: Any, kind: str) -> None:
    """Draw a figure into a stream, and close it."""
    from matplotlib import pyplot

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a name may hold letters that the font lacks
        figure.savefig(stream, format=kind, dpi=110)
    pyplot.close(figure)
