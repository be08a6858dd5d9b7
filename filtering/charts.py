"""Figures of readings beside their predictions."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..engine import plotting
from ..engine.checks import Array
from .diagnostics import band_width, tamed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LAGS = 30
# Up to this many series get a row each. More share rows, as small panels without their errors.
_MOST_ROWS, _ACROSS = 4, 3
# From so many readings on, they are drawn as a line and not as dots.
_DENSE = 1500


class Series(NamedTuple):
    """One sensor's readings in one experiment, their errors against the prediction, and the sd of that."""

    experiment: str
    epoch: datetime | None
    sensor: str
    times: Array
    readings: Array
    errors: Array
    spreads: Array

    @property
    def predictions(self) -> Array:
        """What was expected. An angle is in its reading's own turn."""
        return self.readings - self.errors

    @property
    def label(self) -> str:
        """The sensor, with the experiment if there are several."""
        return plotting.literal(f"{self.sensor} in {self.experiment}" if self.experiment else self.sensor)


def readings_figure(series: Sequence[Series], title: str, autocorrelation: bool) -> Figure:
    """Draw each series. With `autocorrelation`, errors are in sd, and a last panel shows how they are correlated."""
    series = [each for each in series if each.times.size]
    shown = series[: plotting.MOST_PANELS]
    across = 1 if len(shown) <= _MOST_ROWS else _ACROSS
    if across == 1:
        layout = [[f"{kind} {place}"] for place in range(len(shown)) for kind in ("readings", "errors")]
    else:
        cells = [f"readings {place}" for place in range(len(shown))] + ["."] * (-len(shown) % across)
        layout = [cells[first : first + across] for first in range(0, len(cells), across)]
    layout += [["lags"] * across] if autocorrelation or not layout else []
    figure, axes = plotting.mosaic(layout, [1.2 if row[0].startswith("errors") else 2 for row in layout])
    figure.suptitle(title + (f" (first {len(shown)} of {len(series)})" if len(shown) < len(series) else ""))
    for place, each in enumerate(shown):
        _draw_readings(axes[f"readings {place}"], each)
        if across == 1:
            axes[f"errors {place}"].sharex(axes[f"readings {place}"])
            axes[f"readings {place}"].set_xlabel("")
            axes[f"readings {place}"].tick_params(labelbottom=False)
            _draw_errors(axes[f"errors {place}"], each, in_sd=autocorrelation)
    if shown:
        plotting.legend(axes[f"readings {across - 1}"])
    if autocorrelation:
        _draw_lags(axes["lags"], series)
    return figure


def _draw_readings(axis: Any, series: Series) -> None:
    times, reach = plotting.clock(axis, series.times, series.epoch), band_width(0.9) * series.spreads
    style = (
        {"linewidth": 0.6} if len(times) > _DENSE else {"linestyle": "", "marker": ".", "markersize": 4, "zorder": 3}
    )
    axis.plot(times, series.readings, color="0.15", label="readings", **style)
    middle = series.predictions
    plotting.band(axis, times, middle, middle - reach, middle + reach, "prediction and 90% band", color="C0")
    axis.lines[-1].set_linewidth(0.6 if len(times) > _DENSE else 1.2)
    # The wide band of a vague prior must not flatten the rest.
    low, high = np.quantile([series.readings, middle - reach, middle + reach], [0.02, 0.98], axis=1)
    low, high = min(low.min(), series.readings.min()), max(high.max(), series.readings.max())
    if high > low:
        axis.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))
    axis.set_ylabel(series.label)


def _draw_errors(axis: Any, series: Series, in_sd: bool) -> None:
    times, unit = plotting.clock(axis, series.times, series.epoch), series.spreads if in_sd else 1
    reach = band_width(0.9) * series.spreads / unit
    axis.plot(times, series.errors / unit, ".", color="0.15", markersize=1 if len(times) > _DENSE else 3)
    axis.fill_between(times, -reach, reach, color="C0", alpha=0.2, linewidth=0, zorder=3)
    axis.set_ylabel("innovation / sd" if in_sd else "error")


def _draw_lags(axis: Any, series: Sequence[Series]) -> None:
    fewest = np.inf
    for sensor in dict.fromkeys(each.sensor for each in series):
        runs = [each.errors / each.spreads for each in series if each.sensor == sensor]
        lags = np.arange(1, min(_MOST_LAGS, max(map(len, runs)) // 2) + 1)
        whole = np.concatenate(runs)
        runs = np.split(tamed(whole, float(np.median(np.abs(whole)))), np.cumsum(list(map(len, runs)))[:-1])
        fewest = min(fewest, len(whole))
        if power := sum(run @ run for run in runs):
            products = [sum(run[lag:] @ run[: max(len(run) - lag, 0)] for run in runs) for lag in lags]
            axis.plot(
                lags,
                np.array(products) / power,
                "o-",
                markersize=3,
                linewidth=0.8,
                label=" " + plotting.literal(sensor),
            )
    reach = band_width(0.95) / np.sqrt(fewest)
    axis.axhspan(-reach, reach, color="0.5", alpha=0.2, linewidth=0, label="95% band of white noise")
    axis.set(xlabel="lag, in readings", ylabel="innovations'\nautocorrelation")
    axis.xaxis.get_major_locator().set_params(integer=True)
    plotting.legend(axis)
