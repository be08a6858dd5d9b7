"""Statistics over more paths than memory could hold."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...engine import plotting
from ...engine.checks import Array
from ...engine.compiler import thread_count
from ...engine.errors import InputError, NumericalError
from ...engine.parallel import batches, each
from ...engine.progress import progress_bar
from ..model import Model, ModelFunction
from ..schemes.method import DEFAULT_TOLERANCE, Accuracy, Method, SchemeName
from ..timeline import Inputs
from .ensemble import Ensemble, InitialState
from .paths import Simulated, method_text
from .run import Account

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

Observer = Callable[[Array], ArrayLike]


@dataclass(frozen=True, kw_only=True, eq=False)
class Summary(Simulated):
    """Statistics of simulated paths.

    Attributes
    ----------
    paths : int
    mean, sd, min, max : ndarray, shape (time, state)
        An angle is taken within half a turn of its circular mean.
    stopped, stop_time : float
        The share of the paths that reached their `stop`, and the mean time at which they did, or NaN.
    times, names, space, scheme, order, accuracy, step, steps, time_scale, seed, bounded_steps, warnings
        As for `Paths`.
    """

    paths: int
    stopped: float
    stop_time: float
    mean: Array = field(repr=False)
    sd: Array = field(repr=False)
    min: Array = field(repr=False)
    max: Array = field(repr=False)

    @property
    def se(self) -> Array:
        """The standard error of the mean."""
        return self.sd / np.sqrt(self.paths)

    def to_pandas(self) -> pandas.DataFrame:
        """Return each state's mean, sd, least and greatest value, indexed by time.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas

        values = np.stack([self.mean, self.sd, self.min, self.max], axis=-1).reshape(len(self.times), -1)
        labels = [name + suffix for name in self.names for suffix in ("", "_sd", "_min", "_max")]
        return pandas.DataFrame(values, pandas.Index(self.times, name="time"), labels)

    def plot(self) -> Figure:
        """Return a figure of each mean, with a band of one sd.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure, axes = plotting.panels(self.names, f"{self.paths:,} simulated paths, {method_text(self)}")
        for axis, mean, sd in zip(axes, self.mean.T, self.sd.T):
            plotting.band(axis, self.times, mean, mean - sd, mean + sd, "mean and one sd")
        plotting.legend(axes[0])
        return figure


class _Tally(NamedTuple):
    paths: int
    mean: Array
    squares: Array  # about the mean
    least: Array
    most: Array
    account: Account
    stopped: int
    stop_total: float
    centre: Array | None  # of the half turns to each side in which angles are counted


def _tally(
    ensemble: Ensemble, observe: Observer | None, threads: int, centre: Array | None, first: int, count: int
) -> _Tally:
    values, stop_times, account = ensemble.batch(first, count, threads)
    if observe:
        observed = np.asarray(observe(values.transpose(2, 0, 1)), dtype=float)
        if observed.shape[:2] != (count, len(values)) or observed.ndim > 3:
            raise InputError(
                f"observe must keep the axes of paths and times, {count} by {len(values)}, not give {observed.shape}."
            )
        if not np.isfinite(observed).all():
            raise NumericalError("observe gave a value that is not finite. Guard its roots and divisions.")
        values = np.atleast_3d(observed).transpose(1, 2, 0)
    elif (space := ensemble.run.model.space).angles:
        centre = space.mean(values) if centre is None else centre
        values = space.gathered(values, centre=centre)
    mean, least, most = values.mean(axis=-1), values.min(axis=-1), values.max(axis=-1)
    stops = stop_times[~np.isnan(stop_times)]
    centred = values - mean[..., None]
    squares = np.einsum("tsp,tsp->ts", centred, centred)
    return _Tally(count, mean, squares, least, most, account, len(stops), float(stops.sum()), centre)


def _merged(one: _Tally, other: _Tally) -> _Tally:
    paths, gap = one.paths + other.paths, other.mean - one.mean
    return _Tally(
        paths,
        one.mean + gap * (other.paths / paths),
        one.squares + other.squares + gap**2 * (one.paths * other.paths / paths),
        np.minimum(one.least, other.least),
        np.maximum(one.most, other.most),
        one.account.merged(other.account),
        one.stopped + other.stopped,
        one.stop_total + other.stop_total,
        one.centre,
    )


def summarize(
    model: Model,
    x0: InitialState,
    times: ArrayLike,
    *,
    paths: int,
    observe: Observer | None = None,
    inputs: Inputs | None = None,
    stop: ModelFunction | None = None,
    scheme: SchemeName = "auto",
    order: float = 1.5,
    step: float | None = None,
    accuracy: Accuracy = "law",
    tolerance: float = DEFAULT_TOLERANCE,
    seed: int | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Summary:
    """Return statistics of the paths that `simulate` would give, in memory that does not grow with them.

    Parameters
    ----------
    model, x0, times, paths, inputs, stop, scheme, order, step, accuracy, tolerance, seed, threads, executor, progress
        As for `simulate`.
    observe : callable, optional
        Turns a batch of states, (path, time, state), into the (path, time) or (path, time, k) values to
        summarise in their place. The mean of ``lambda x: x[..., 0] > 1`` is a probability.

    Returns
    -------
    Summary
    """
    method = Method.of(order, step, accuracy, tolerance, scheme)
    ensemble = Ensemble.of(model, x0, times, inputs, method, paths, seed, stop=stop, threads=thread_count(threads))
    job, total = functools.partial(_tally, ensemble, observe, 1 if executor else thread_count(threads)), None
    with progress_bar(progress, ensemble.paths, "Simulating") as tick:
        parts = batches(ensemble.paths, ensemble.batch_size)
        if model.space.angles and not observe:
            # All batches must cut the circle at the same place, so the first one chooses it.
            total = job(None, *next(parts))
            tick(total.paths)
        for tally in each(functools.partial(job, total.centre if total else None), parts, executor):
            total = _merged(total, tally) if total else tally
            tick(tally.paths)
    assert total
    names = {"names": tuple(f"observed{index + 1}" for index in range(total.mean.shape[1]))} if observe else {}
    settings: dict[str, Any] = ensemble.run.settings(total.account) | names
    sd = np.sqrt(total.squares / max(total.paths - 1, 1))
    return Summary(
        paths=total.paths,
        mean=total.mean,
        sd=sd,
        min=total.least,
        max=total.most,
        times=ensemble.times,
        stopped=total.stopped / total.paths,
        stop_time=total.stop_total / total.stopped if total.stopped else math.nan,
        **settings,
    )
