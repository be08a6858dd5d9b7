"""What a command found, before it is printed or saved."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

# A log-likelihood is shown as if this were its error, since only differences near 1 matter.
LIKELIHOOD_PRECISION = 0.1

Fact = str | float | bool | None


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
    facts: dict[str, Fact]
    details: Mapping[str, object] = field(default_factory=dict)
    tables: Sequence[Table] = ()
    figures: Sequence[Callable[[], Any]] = ()
    report: Path | None = None  # a page that is written even without --report
    precisions: dict[str, float] = field(default_factory=dict)  # the errors of some facts, to round them by

    @property
    def headline(self) -> Table:
        """The facts as a table."""
        rows = [
            (name.replace("_", " "), rounded(value, self.precisions.get(name)) if isinstance(value, float) else value)
            for name, value in self.facts.items()
        ]
        return Table(self.title, (), rows)


def rounded(value: float, error: float | None) -> str | float:
    """Return a value with the digits that its error leaves meaningful, which end at the error's second one."""
    if not (error and math.isfinite(error) and math.isfinite(value)):
        return value
    last = math.floor(math.log10(float(f"{abs(error):.1e}"))) - 1
    size = math.floor(math.log10(max(abs(value), abs(error))))
    if -5 < size < 7 and last > -13:
        return f"{round(value, -last) + 0.0:.{max(-last, 0)}f}"
    mantissa = round(value / 10.0**size, size - last) + 0.0
    return f"{mantissa:.{min(max(size - last, 0), 15)}f}e{size}"


def with_error(value: float, error: float) -> tuple[str | float, str | float]:
    """Return a value and its error, as they should be read."""
    return rounded(value, error), rounded(error, error)


def digits(value: float, count: int = 3) -> str | float:
    """Return a figure that is known only roughly."""
    return f"{value:.{count}g}" if math.isfinite(value) else value


def cell(value: Any) -> str:
    """Return a value as people like to read it."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}" if value == value else "-"
    return "-" if value is None else str(value)


def settings(result: object, *names: str) -> dict[str, Fact]:
    """Return those of a result's attributes that apply."""
    return {name: value for name in names if (value := getattr(result, name)) is not None}


def render(figure: Any, stream: Any, kind: str) -> None:
    """Draw a figure into a stream, and close it."""
    from matplotlib import pyplot

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a name may hold letters that the font lacks
        figure.savefig(stream, format=kind, dpi=110)
    pyplot.close(figure)
