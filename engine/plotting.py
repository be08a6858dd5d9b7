"""What all plots share. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from .checks import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


MOST_PANELS = 12
_LONGEST_DATED = 3e10  # seconds, or about a thousand years


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def figure(rows: int = 1, columns: int = 1, height: float = 3.6, **options: Any) -> tuple[Figure, list[Any]]:
    """Return a new figure and its flat list of axes."""
    from matplotlib import pyplot

    made, axes = pyplot.subplots(rows, columns, figsize=(9, height), squeeze=False, layout="constrained", **options)
    return made, list(map(_styled, axes.flat))


def mosaic(layout: Any, heights: Sequence[float]) -> tuple[Figure, dict[str, Axes]]:
    """Return a new figure with rows of these heights, and its axes by the names that `layout` places."""
    from matplotlib import pyplot

    size = 9, 1 + sum(heights)
    made, axes = pyplot.subplot_mosaic(layout, height_ratios=heights, figsize=size, layout="constrained")
    return made, {str(name): _styled(axis) for name, axis in axes.items()}


def _styled(axis: Any) -> Any:
    axis.grid(alpha=0.25)
    axis.spines[["top", "right"]].set_visible(False)
    return axis


def clock(axis: Any, times: Array, epoch: datetime | None) -> Array:
    """Label a time axis, and return the times to draw on it. Those are dates if time 0 is the date `epoch`."""
    if epoch is None or np.abs(times).max(initial=0) > _LONGEST_DATED:
        axis.set_xlabel("time")
        return times
    from matplotlib import dates

    zone = epoch.tzinfo or UTC
    axis.xaxis_date(zone)
    axis.xaxis.set_major_locator(locator := dates.AutoDateLocator(zone, minticks=3, maxticks=8))
    axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    axis.set_xlabel(f"date ({epoch.tzinfo})" if epoch.tzinfo else "date")
    return dates.date2num(epoch) + times / 86_400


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
