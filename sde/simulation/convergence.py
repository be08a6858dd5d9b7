"""Measure how the strong error falls with the step and with the run time, on the user's own model."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ...engine import checks, plotting
from ...engine.checks import Array
from ...engine.errors import InputError, warn
from ...engine.progress import progress_bar
from ..findings import StepDoubt
from ..integrals.truncation import AREA_Q
from ..integrals.wiener import WienerPath
from ..model import Model, parameter_values
from ..schemes.method import Accuracy, Method
from ..timeline import Inputs, Timeline, input_timeline
from .ensemble import InitialState, first_states
from .planning import noise_structure
from .run import Simulation
from .simulate import simulate

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_INTERVALS_IN_A_STEP = 64
_REFERENCE_STEPS_IN_A_STEP = 8
_TIMED_PATHS = 64
_TIMED_PIECES = 2000
# An order whose fitted slope is below this is taken not to converge.
_LEAST_SLOPE = 0.25


@dataclass(frozen=True, kw_only=True, eq=False)
class Convergence:
    """Strong errors: the root mean square over paths of the distance from a reference at the last time.

    Attributes
    ----------
    orders : tuple of float
    steps : ndarray, shape (step,)
    errors : ndarray, shape (order, step)
        The scheme's error on one given path, measured.
    total_errors : ndarray, shape (order, step)
        With the estimated error of the truncated series added, as a run with ``accuracy="path"`` has it.
    seconds : ndarray, shape (order, step)
        That run's time for one path on one thread, extrapolated from a sample of its pieces.
        NaN where its plan is refused.
    slopes : dict of float to float
        The fitted order of `errors`. NaN where the scheme is exact to round-off.
    tolerance : float
    steps_for_tolerance : dict of float to float
        Each order's step at which `total_errors` meets the tolerance, extrapolated if need be.
        NaN for an order that does not converge.
    error_floor : float
        How far the reference is from the solution for the unresolved Brownian path.
    resolution : float
    seed : int
    warnings : tuple of str
    """

    orders: tuple[float, ...]
    steps: Array
    errors: Array = field(repr=False)
    total_errors: Array = field(repr=False)
    seconds: Array = field(repr=False)
    slopes: dict[float, float]
    tolerance: float
    steps_for_tolerance: dict[float, float]
    error_floor: float
    resolution: float
    seed: int
    warnings: tuple[str, ...]

    def to_pandas(self) -> pandas.DataFrame:
        """Return the errors and times, indexed by order and step.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas

        columns = {"error": self.errors, "total_error": self.total_errors, "seconds": self.seconds}
        index = pandas.MultiIndex.from_product([self.orders, self.steps], names=["order", "step"])
        return pandas.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    def plot(self) -> Figure:
        """Return a figure of the error against the step, and against the run time.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure, (by_step, by_time) = plotting.figure(columns=2, height=4.2, sharey=True)
        least = 1e-13 * self.tolerance  # keeps an exact scheme on a logarithmic axis
        for order, errors, totals, seconds in zip(self.orders, self.errors, self.total_errors, self.seconds):
            slope = "exact" if math.isnan(self.slopes[order]) else f"slope {self.slopes[order]:.2f}"
            by_step.loglog(self.steps, errors + least, "o-", markersize=4, label=f"order {order}: {slope}")
            by_time.loglog(seconds, totals + least, "o-", markersize=4)
        for axis in (by_step, by_time):
            axis.axhline(self.tolerance, color="k", linestyle="--", linewidth=0.8, label="tolerance")
        by_step.axhline(self.error_floor + least, color="0.5", linestyle=":", label="floor of the path's resolution")
        by_step.set_xticks(self.steps, [f"{step:.2g}" for step in self.steps])
        by_step.set_xticks([], minor=True)
        by_step.set(xlabel="step", ylabel="strong error", title="On one given path")
        by_time.set(xlabel="seconds a path", title="With the series: error modelled, time extrapolated")
        figure.legend(*by_step.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
        return figure


def convergence(
    model: Model,
    x0: InitialState,
    until: float | None = None,
    *,
    start: float = 0.0,
    inputs: Inputs | None = None,
    orders: Sequence[float] = (0.5, 1.0, 1.5, 2.0),
    steps: Sequence[float] | None = None,
    accuracy: Accuracy = "path",
    tolerance: float | None = None,
    paths: int = 200,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Convergence:
    """Run each order at several steps on one Brownian path, against the highest at a much finer step.

    Parameters
    ----------
    model, x0, inputs, seed, threads, progress
        As for `simulate`.
    until : float, optional
        The last time. By default two of the model's time scales after `start`.
    start : float
    orders : sequence of float
        From 0.5 to 3.0. The reference is of order 2.0 at least.
    steps : sequence of float, optional
        By default five, halving from about a quarter of the time scale.
    accuracy : "path" or PathAccuracy
    tolerance : float, optional
        The strong error wanted, in the states' units. By default 0.1% of the distance that they move.
    paths : int

    Returns
    -------
    Convergence
    """
    seed = checks.seed(seed)
    paths = checks.count("paths", paths)
    starts = first_states(model, x0, paths, seed)[0](0, paths)
    methods = [Method.of(order, None, accuracy) for order in orders]
    if not methods or not methods[0].path:
        raise InputError("A study of strong errors needs at least one order, and accuracy 'path'.")
    rate = float(np.median(model.dynamics.rate(start, starts, np.zeros(len(model.inputs)), parameter_values(model))))
    span = (2 / rate if rate else 1.0) if until is None else checks.positive("until - start", until - start)
    times, sizes = np.array([start, start + span]), _step_sizes(span, rate, steps)
    noise = WienerPath(len(model.noises), span, step=sizes[-1] / _INTERVALS_IN_A_STEP, paths=paths, seed=seed)
    x0 = starts.T if starts.shape[1] > 1 else starts[:, 0]

    def last_states(order: float, step: float, noise: WienerPath = noise) -> Array:
        run = simulate(model, x0, times, inputs=inputs, order=order, step=step, noise=noise, seed=seed, threads=threads)
        return run.states[:, -1]

    fine = sizes[-1] / _REFERENCE_STEPS_IN_A_STEP
    best = max(2.0, *(method.order for method in methods))
    reference = last_states(best, fine)
    # Halving the resolution loses as much area again as the path itself lacks.
    halved = noise.increments.reshape(paths, noise.shape[1] // 2, 2, len(model.noises)).sum(axis=2)
    floor = _size(last_states(best, fine, WienerPath.from_increments(halved, 2 * noise.step)) - reference)

    errors, totals, seconds = np.empty((3, len(methods), len(sizes)))
    with progress_bar(progress, errors.size, "Studying") as tick:
        for cell in np.ndindex(errors.shape):
            method = dataclasses.replace(methods[cell[0]], step=sizes[cell[1]])
            errors[cell] = _size(last_states(method.order, float(sizes[cell[1]])) - reference)
            seconds[cell], missed = _time_run(model, method, starts[:, :1], times, input_timeline(model, times, inputs))
            totals[cell] = math.hypot(errors[cell], floor * math.sqrt(missed / noise.step))
            tick(1)

    round_off = 1e-12 * _size(reference)
    wanted = (
        (1e-3 * _size(reference - starts.T) or 1e-3) if tolerance is None else checks.positive("tolerance", tolerance)
    )
    orders = tuple(method.order for method in methods)
    slopes = {order: _slope(sizes, row, round_off) for order, row in zip(orders, errors)}
    # Missing areas hold an order to its nominal slope in the end, whatever the coarse steps show.
    nominal = noise_structure(model) == "non-commutative"
    powers = [min(order, slopes[order]) if nominal else slopes[order] for order in orders]
    flat = [
        StepDoubt.NO_CONVERGENCE(order=order, slope=slope) for order, slope in slopes.items() if slope < _LEAST_SLOPE
    ]
    return Convergence(
        orders=orders,
        steps=sizes,
        errors=errors,
        total_errors=totals,
        seconds=seconds,
        slopes=slopes,
        tolerance=wanted,
        steps_for_tolerance={
            order: _step_for(wanted, sizes, row, power) for order, row, power in zip(orders, totals, powers)
        },
        error_floor=floor,
        resolution=noise.step,
        seed=seed,
        warnings=warn(flat),
    )


def _step_sizes(span: float, rate: float, steps: Sequence[float] | None) -> Array:
    """Return decreasing steps that divide the span."""
    if steps is None:
        return span / math.ceil(max(4 * span * rate * (1 - 1e-9), 4)) / 2.0 ** np.arange(5)
    counts = np.unique([math.ceil(span / checks.positive("Each step", step) * (1 - 1e-12)) for step in steps])
    if len(counts) < 2:
        raise InputError(f"A slope needs at least two different steps within the span {span:g}, not {steps!r}.")
    return span / counts


def _size(states: Array) -> float:
    return math.sqrt(np.mean(np.sum(states**2, axis=1)))


def _slope(steps: Array, errors: Array, round_off: float) -> float:
    if (kept := errors > round_off).sum() < 2:
        return math.nan
    return float(np.polyfit(np.log(steps[kept]), np.log(errors[kept]), 1)[0])


def _step_for(tolerance: float, steps: Array, errors: Array, slope: float) -> float:
    """Go down along the slope from the smallest step that fails, but not past one that passes."""
    if not (failing := np.flatnonzero(errors > tolerance)).size:
        return float(steps[0])
    if not slope >= _LEAST_SLOPE:
        return math.nan
    last = failing[-1]
    return float(max([steps[last] * (tolerance / errors[last]) ** (1 / slope), *steps[last + 1 : last + 2]]))


def _time_run(model: Model, method: Method, start: Array, times: Array, timeline: Timeline) -> tuple[float, float]:
    """Return a seeded run's seconds for each path, and the resolution of a path that lacks as much area."""
    try:
        run = Simulation.prepare(model, model.dynamics, method, start, times, timeline, seed=0)
    except InputError:
        return math.nan, 0.0
    # The cost is linear in the pieces, so a sample of them tells it.
    first = run.table[:1]
    pieces = np.minimum(first.pieces, _TIMED_PIECES)
    timed = dataclasses.replace(first, pieces=pieces, steps=np.minimum(first.steps, _TIMED_PIECES // pieces))
    count = _TIMED_PATHS * int(_TIMED_PIECES // timed.total_pieces)
    edges = timeline.edges[:2]
    sample = dataclasses.replace(run, table=timed, times=edges, timeline=input_timeline(model, edges, None))
    durations = []
    for _ in range(3):
        began = time.perf_counter()
        sample.launch(start, 0, count)
        durations.append(time.perf_counter() - began)
    missed = first.step[0] / first.pieces[0] / (2 * AREA_Q + 1) if run.stepping.integrator.scheme.sampler.areas else 0.0
    return min(durations) / count * run.table.total_pieces / timed.total_pieces, missed
