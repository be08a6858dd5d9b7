"""What all plots share. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .checks import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MOST_PANELS = 12


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def figure(rows: int = 1, columns: int = 1, height: float = 3.6, **options: Any) -> tuple[Figure, list[Any]]:
    """Return a new figure and its flat list of axes."""
    from matplotlib import pyplot

    made, axes = pyplot.subplots(rows, columns, figsize=(9, height), squeeze=False, layout="constrained", **options)
    for axis in axes.flat:
        axis.grid(alpha=0.25)
        axis.spines[["top", "right"]].set_visible(False)
    return made, list(axes.flat)


def panels(names: Sequence[str], title: str) -> tuple[Figure, list[Any]]:
    """Return a figure with one panel against time for each of the first names."""
    shown = names[:MOST_PANELS]
    made, axes = figure(len(shown), height=1.2 + 1.8 * len(shown), sharex=True)
    for axis, name in zip(axes, shown):
        axis.set_ylabel(literal(name))
    axes[-1].set_xlabel("time")
    made.suptitle(literal(title) + (f" (first {len(shown)} of {len(names)})" if shown != names else ""))
    return made, axes


def band(axis: Any, times: Array, middle: Array, lower: Array, upper: Array, label: str, **style: Any) -> None:
    """Draw a line with a shaded band."""
    (line,) = axis.plot(times, middle, label=label, linewidth=1.4, **style)
    axis.fill_between(times, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)


def legend(axis: Any) -> None:
    """Put the legend above a panel, where it hides nothing."""
    axis.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize="small")
