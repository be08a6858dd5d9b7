"""The result of filtering."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..engine import checks, plotting
from ..engine.checks import Array
from ..engine.errors import InputError
from ..sde.space import StateSpace
from .algebra import standard_deviations
from .charts import Series, readings_figure
from .diagnostics import band_width, collapse_limit, judge
from .findings import Doubt
from .rows import LogRows, Track

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class RowInnovations(NamedTuple):
    """The innovations of each row of a log, before rows that share a time are merged."""

    times: Array
    readings: Array
    innovations: Array
    spreads: Array  # the sd of the prediction
    rejected: Array
    lost: Array
    scores: Array

    @property
    def used(self) -> Array:
        """The scores, with NaN for the readings that were rejected."""
        return np.where(self.rejected, np.nan, self.scores)

    def series(self, sensors: Sequence[str], epoch: datetime | None, experiment: str = "") -> list[Series]:
        """Return each sensor's readings beside their predictions, in the rows that have an innovation."""
        found = []
        for sensor, readings, innovations, spreads in zip(sensors, self.readings.T, self.innovations.T, self.spreads.T):
            kept = ~np.isnan(innovations)
            errors = innovations[kept] * spreads[kept]
            found.append(Series(experiment, epoch, sensor, self.times[kept], readings[kept], errors, spreads[kept]))
        return found


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """The state at each distinct time, with the evidence for it.

    Attributes
    ----------
    times : ndarray, shape (time,)
    mean : ndarray, shape (time, state)
        An angle goes on from turn to turn without a jump.
    cov : ndarray, shape (time, state, state)
    log_likelihoods : ndarray, shape (time,)
        What each time's readings add to `log_likelihood`. Minus infinity where one was impossible.
    innovations : ndarray, shape (time, sensor)
        Each reading less its prediction, in standard deviations. NaN where there was no reading. If a sensor
        read several times at once, this is the last; `readings` has them all.
    rejected : ndarray of bool, shape (time, sensor)
        The readings that were skipped, as beyond a gate or impossible.
    ess : ndarray, shape (time,), or None
        The effective sample size of a particle filter.
    by_row, space
        What `readings`, `lost` and `coverage` draw on. These may change.
    names, sensors : tuple of str
    method : str
    smoothed : bool
    scheme, order, accuracy, step, particles, seed
        The settings of the run; None where they do not apply. A cloud's `step` is its longest mean step in a gap.
    epoch : datetime or None
        The date of time 0, if the log had dates. Plots then show dates.
    warnings : tuple of str
    """

    times: Array = field(repr=False)
    mean: Array = field(repr=False)
    cov: Array = field(repr=False)
    log_likelihoods: Array = field(repr=False)
    innovations: Array = field(repr=False)
    rejected: Array = field(repr=False)
    ess: Array | None = field(repr=False)
    by_row: RowInnovations = field(repr=False)
    space: StateSpace = field(repr=False)
    names: tuple[str, ...]
    sensors: tuple[str, ...]
    method: str
    smoothed: bool
    scheme: str | None
    order: float | None
    accuracy: str
    step: float
    particles: int | None = None
    seed: int | None = None
    epoch: datetime | None = None
    warnings: tuple[str, ...]

    @property
    def log_likelihood(self) -> float:
        """The log-density of all readings, but for those beyond a gate."""
        return float(self.log_likelihoods.sum())

    @property
    def sd(self) -> Array:
        """The states' standard deviations, as (time, state)."""
        return standard_deviations(self.cov)

    @property
    def collapsed(self) -> Array:
        """The times at which under 1% of the particles, or fewer than three, carried the weight."""
        return self.times[:0] if self.ess is None else self.times[(self.ess < collapse_limit(self.particles or 0))]

    @property
    def lost(self) -> Array:
        """The times at which a sensor had been over 4 sd from its prediction ten times in a row."""
        return np.unique(self.by_row.times[self.by_row.lost])

    def band(self, level: float = 0.9) -> tuple[Array, Array]:
        """Return the edges of a Gaussian band around the mean.

        Parameters
        ----------
        level : float
            The share of the belief that the band holds.

        Returns
        -------
        lower, upper : ndarray, shape (time, state)
        """
        reach = band_width(level) * self.sd
        return self.mean - reach, self.mean + reach

    def coverage(self, truth: ArrayLike, level: float = 0.9) -> Array:
        """Return the share of times at which the band holds a known truth.

        Parameters
        ----------
        truth : array_like, shape (time, state)
        level : float
            The share of the belief that the band holds.

        Returns
        -------
        ndarray, shape (state,)
        """
        lower, upper = self.band(level)
        truth = self._truth(truth)
        return ((lower <= truth) & (truth <= upper)).mean(axis=0)

    def diagnostics(self) -> pandas.DataFrame:
        """Return, for each sensor, the size and the whiteness of the innovations that were used.

        Each counts as the standard normal number with the reading's quantile of its prediction, whatever that
        prediction's shape.

        A right model has mean 0, rms 1, a lag-one correlation near 0 and a Ljung-Box p that is not small.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas

        return pandas.DataFrame(list(map(judge, self.by_row.used.T)), pandas.Index(self.sensors, name="sensor"))

    def readings(self) -> pandas.DataFrame:
        """Return each reading's sensor, its innovation in sd, and whether it was rejected, indexed by time.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas

        times, _, innovations, _, rejected, *_ = self.by_row
        places = row, sensor = np.nonzero(~np.isnan(innovations))
        columns = {
            "sensor": np.array(self.sensors)[sensor],
            "innovation": innovations[places],
            "rejected": rejected[places],
        }
        return pandas.DataFrame(columns, pandas.Index(times[row], name="time"))

    def to_pandas(self) -> pandas.DataFrame:
        """Return each state and its sd, then the diagnostics, indexed by time.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas

        columns: list[tuple[str, Array]] = []
        for name, mean, sd in zip(self.names, self.mean.T, self.sd.T):
            columns += [(name, mean), (f"{name}_sd", sd)]
        columns += [("log_likelihood", self.log_likelihoods)]
        columns += [] if self.ess is None else [("ess", self.ess)]
        columns += [(f"{name}_innovation", values) for name, values in zip(self.sensors, self.innovations.T)]
        labels, values = zip(*columns)
        return pandas.DataFrame(np.column_stack(values), pandas.Index(self.times, name="time"), list(labels))

    def plot(self, truth: ArrayLike | None = None) -> Figure:
        """Return a figure of each state with its 90% band, and of the innovations.

        Parameters
        ----------
        truth : array_like, shape (time, state), optional
            Known states to compare with.

        Returns
        -------
        matplotlib.figure.Figure
        """
        shown = self.names[: plotting.MOST_PANELS - 1]
        kind = "Smoothed" if self.smoothed else "Filtered"
        figure, axes = plotting.panels([*shown, "innovation / sd"], f"{kind} states ({self.method})")
        lower, upper = self.band()
        times, rows, collapses = (
            plotting.clock(axes[-1], each, self.epoch) for each in (self.times, self.by_row.times, self.collapsed)
        )
        for index, axis in enumerate(axes[:-1]):
            plotting.band(axis, times, self.mean[:, index], lower[:, index], upper[:, index], "mean and 90% band")
            if truth is not None:
                axis.plot(times, self._truth(truth)[:, index], "k--", linewidth=0.8, label="truth")
        for name, values in zip(self.sensors, self.by_row.innovations.T):
            axes[-1].plot(rows, values, ".", markersize=3, label=" " + plotting.literal(name))
        axes[-1].axhspan(-2, 2, color="0.5", alpha=0.12, linewidth=0)
        if self.collapsed.size:
            axes[-1].plot(collapses, 0 * collapses, "rx", label="cloud collapsed")
        plotting.legend(axes[0])
        plotting.legend(axes[-1])
        return figure

    def plot_readings(self) -> Figure:
        """Return a figure of the readings beside the filter's predictions, and of the innovations' autocorrelation.

        Returns
        -------
        matplotlib.figure.Figure
        """
        series = self.by_row.series(self.sensors, self.epoch)
        return readings_figure(series, f"Readings and their predictions ({self.method})", autocorrelation=True)

    def _truth(self, truth: ArrayLike) -> Array:
        values = checks.array("truth", truth)
        if values.shape != self.mean.shape:
            raise InputError(f"truth has shape {values.shape}, but must be {self.mean.shape}, times by states.")
        return self.space.nearest(values, self.mean)


def estimate_from(rows: LogRows, track: Track, **settings: Any) -> Estimate:
    """Merge the rows that share a time. Of a sensor's innovations at one time, the last is kept."""
    times, innovations = rows.times, track.innovations
    log_likelihoods, rejected = track.log_likelihoods, track.rejected
    lost = Doubt.LOST.among(track.flags)
    by_row = RowInnovations(
        times.copy(), rows.readings.copy(), innovations, track.spreads, track.rejected, lost, track.scores
    )
    last: Array | slice = slice(None)
    if (times[1:] == times[:-1]).any():
        times, first, group = np.unique(times, return_index=True, return_inverse=True)
        last = np.append(first[1:], len(group)) - 1
        log_likelihoods, rejected = np.add.reduceat(log_likelihoods, first), np.logical_or.reduceat(rejected, first)
        row, sensor = np.nonzero(~np.isnan(innovations))
        innovations = np.full((len(times), innovations.shape[1]), np.nan)
        innovations[group[row], sensor] = track.innovations[row, sensor]
    return Estimate(
        times=times.copy(),
        mean=track.mean[last],
        cov=track.cov[last],
        log_likelihoods=log_likelihoods,
        innovations=innovations,
        rejected=rejected,
        by_row=by_row,
        ess=None if math.isnan(track.ess[last][0]) else track.ess[last],
        **settings,
    )
