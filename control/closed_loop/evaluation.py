"""What a controller will cost, and how surely."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...engine import checks, plotting
from ...engine.checks import Array
from ...engine.errors import InputError, NumericalError, warn
from ...engine.progress import progress_bar
from ...filtering import Filter, Sensor
from ...sde import Model
from ...sde.schemes.job import forced_warnings
from ...sde.schemes.method import DEFAULT_TOLERANCE, Accuracy, SchemeName
from ...sde.simulation.ensemble import InitialState
from ...sde.space import StateSpace
from ...sde.timeline import Inputs
from ..controller import Controller, common_fields
from ..cost import Cost
from ..findings import CallDoubt, EvaluationDoubt
from ..forecast import Forecast
from ..laws import Law, PlainFunction, no_feedback, own_feedback
from ..options import ControlOptions
from ..problem import Problem
from .loop import ClosedLoop, Episodes, plant_sensors
from .trials import with_steps_for_risks

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

KEPT_PATHS = 200


@dataclass(frozen=True, kw_only=True, eq=False)
class Evaluation:
    """A controller's cost on fresh paths.

    Attributes
    ----------
    costs : ndarray, shape (path,)
        NaN for a path that failed.
    failed : int
        Paths that stopped being finite. They are left out of the statistics of the cost.
    violation : float or None
        The share of paths that broke a constraint or failed. None without constraints.
    stop_times : ndarray, shape (path,)
        When each path reached the cost's `stop`. NaN if it never did.
    times : ndarray, shape (period + 1,)
    states : ndarray, shape (path, period + 1, state)
        This and the next two hold the first 200 paths.
    inputs : ndarray, shape (path, period, input)
        The chosen ones.
    estimates : ndarray, shape (path, period, state), or None
        The filter's mean at the start of each period.
    names, input_names : tuple of str
    space
        As for `sde.Paths`.
    scheme, order, accuracy, step, seed
    warnings : tuple of str
    """

    costs: Array = field(repr=False)
    failed: int
    violation: float | None
    stop_times: Array = field(repr=False)
    times: Array = field(repr=False)
    states: Array = field(repr=False)
    inputs: Array = field(repr=False)
    estimates: Array | None = field(repr=False)
    names: tuple[str, ...]
    input_names: tuple[str, ...]
    space: StateSpace = field(default=StateSpace(), repr=False)
    scheme: str
    order: float
    accuracy: str
    step: float
    seed: int
    warnings: tuple[str, ...]

    @property
    def cost(self) -> float:
        """The mean cost."""
        return _mean_and_error(self.costs)[0]

    @property
    def cost_se(self) -> float:
        """The standard error of the mean cost."""
        return _mean_and_error(self.costs)[1]

    @property
    def violation_se(self) -> float | None:
        """The standard error of `violation`."""
        return self.violation and math.sqrt(self.violation * (1 - self.violation) / len(self.costs))

    def quantile(self, level: float) -> float:
        """Return the cost that a share of the paths stays under.

        Parameters
        ----------
        level : float
            The share, from 0 to 1.

        Returns
        -------
        float
        """
        return float(np.nanquantile(self.costs, checks.fraction("level", level)))

    def cvar(self, level: float = 0.95) -> float:
        """Return the mean cost of the worst ``1 - level`` of the paths.

        Parameters
        ----------
        level : float
            From 0, which gives the mean, to 1.

        Returns
        -------
        float
        """
        costs = -np.sort(-self.costs[~np.isnan(self.costs)])
        # The path at the edge counts in part, so that paths of equal cost cannot swell the tail.
        weights = np.clip((1 - checks.fraction("level", level)) * len(costs) - np.arange(len(costs)), 0, 1)
        return float(np.average(costs, weights=weights) if weights.any() else costs[0])

    def minus(self, other: Evaluation) -> tuple[float, float]:
        """Return how much more this costs than another, and the standard error, pairing path with path.

        With one seed and period, and one `step` or none, both met the same noise, and most of it cancels.

        Parameters
        ----------
        other : Evaluation
            With the same seed and number of paths.

        Returns
        -------
        difference, se : float
        """
        if not isinstance(other, Evaluation) or (self.seed, len(self.costs)) != (other.seed, len(other.costs)):
            raise InputError("To compare on common random numbers, evaluate both with the same seed and paths.")
        return _mean_and_error(self.costs - other.costs)

    def to_pandas(self) -> pandas.DataFrame:
        """Return the kept states and inputs, indexed by path and time. No input starts at the last time.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas

        inputs = np.pad(self.inputs, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        index = pandas.MultiIndex.from_product([range(len(self.states)), self.times], names=["path", "time"])
        values = np.dstack([self.states, inputs]).reshape(len(index), -1)
        return pandas.DataFrame(values, index, [*self.names, *self.input_names])

    def plot(self, baseline: Evaluation | None = None, labels: tuple[str, str] = ("controlled", "baseline")) -> Figure:
        """Return a figure of the states, the inputs and the cost's distribution, beside a baseline's.

        Parameters
        ----------
        baseline : Evaluation, optional
        labels : (str, str)
            The legend's names for this and the baseline.

        Returns
        -------
        matplotlib.figure.Figure
        """
        states, inputs = self.names[:8], self.input_names[:3]
        count = len(states) + len(inputs) + 1
        columns = 2 if count == 4 else 3
        figure, axes = plotting.figure(rows := -(-count // columns), columns, height=0.9 + 2.2 * rows)
        runs = [(self, labels[0], "C0")] + ([(baseline, labels[1], "C1")] if baseline else [])
        for run, label, colour in runs:
            stairs = [(np.repeat(run.times, 2)[1:-1], np.repeat(values, 2, axis=0)) for values in run.inputs.T]
            gathered = run.space.gathered(run.states.transpose(1, 2, 0)).swapaxes(0, 1)
            signals = [(run.times, values) for values in gathered[: len(states)]] + stairs
            for axis, name, (times, values) in zip(axes, states + inputs, signals):
                middle, lower, upper = np.quantile(values, [0.5, 0.05, 0.95], axis=1)
                caption = f" {plotting.literal(label)}: median, 90% band and one path"
                plotting.band(axis, times, middle, lower, upper, caption, color=colour)
                axis.plot(times, values[:, 0], color=colour, linewidth=0.5)
                axis.set(xlabel="time", ylabel=plotting.literal(name))
            levels = np.linspace(0, 0.99, 199)
            axes[count - 1].plot(np.nanquantile(run.costs, levels), levels, color=colour)
            axes[count - 1].axvline(run.cost, color=colour, linestyle="--", linewidth=0.8)
        axes[count - 1].set(xlabel="cost (dashed: mean)", ylabel="share of paths below")
        for unused in axes[count:]:
            unused.set_visible(False)
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
        return figure


def _mean_and_error(values: Array) -> tuple[float, float]:
    values = values[~np.isnan(values)]
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else math.inf


def evaluate(
    model: Model,
    cost: Cost,
    prior: InitialState,
    controller: Controller | Law | Callable[[float, Array], ArrayLike] | None,
    *,
    period: float | None = None,
    inputs: Inputs | None = None,
    until: float | None = None,
    feedback: Filter | None = None,
    sensors: Sequence[Sensor] | None = None,
    paths: int = 10_000,
    scheme: SchemeName = "auto",
    order: float = 1.5,
    step: float | None = None,
    accuracy: Accuracy = "law",
    tolerance: float = DEFAULT_TOLERANCE,
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Evaluation:
    """Run a controller in closed loop, on paths that no design has seen, whatever its seed.

    Parameters
    ----------
    model : sde.Model
        The plant, which may differ from the model of the design or the filter.
    cost : Cost
    prior : filtering.Prior or array_like
        The plant's first state.
    controller : Controller, Law, callable or None
        A function of ``(t, x)`` is called for each path in turn, so it must keep no memory; a `Law` may.
        None means no control.
    period : float, optional
        Needed unless the controller was designed for one.
    inputs : DataFrame, mapping or array_like, optional
        The known inputs that act on the plant, as for `lqr`. By default those of the controller's design. `mpc` and
        `mppi` foresee them, and the other controllers keep to what they were designed for.
    until : float, optional
        The last time, for a cost without a horizon.
    feedback : filtering.Filter, optional
        The controller then sees only this filter. Sensors are read at the start of each period, while
        the last input is still held.
    sensors : sequence of filtering.Sensor, optional
        The plant's sensors, if they differ from the filter's.
    paths : int
    scheme, order, step, accuracy, tolerance, threads, progress
        As for `sde.simulate`.
    seed : int
        Fixed by default, so that evaluations share their random numbers.
    executor : concurrent.futures.Executor, optional
        Runs batches of paths. The result does not depend on it.

    Returns
    -------
    Evaluation
    """
    period = _period_of(controller, period)
    options = ControlOptions.checked(scheme, order, step, accuracy, tolerance, seed, threads, progress)
    forecast = _forecast_of(controller, model)
    problem = Problem.of(model, cost, prior, period, options, inputs, forecast=forecast, until=until).ready()
    if problem.endless and until is None:
        raise InputError("The cost has no horizon, so give until, the time at which the runs end.")
    paths = checks.count("paths", paths)
    checks.memory("The costs", 4 * paths, "Ask for fewer paths.")
    bank = plant_sensors(problem, feedback, sensors)
    loop = ClosedLoop(
        problem, _as_controller(problem, controller, feedback), feedback, bank, options.seed, "evaluation"
    )
    problem = with_steps_for_risks(loop, paths)
    loop = dataclasses.replace(loop, problem=problem, watch=True)
    with progress_bar(progress, paths, "Evaluating") as tick:
        runs = loop.run_all(paths, KEPT_PATHS, executor, tick)
    failed = np.isnan(runs.costs)
    if failed.all():
        raise NumericalError(
            f"All {paths} paths or their costs stopped being finite; the first path got as far as the state "
            f"{runs.states[-1, :, 0]}. Shorten a step that you gave. Check that the loop is stable, "
            "and that the controller, the cost and the constraints give finite values."
        )
    violation = float((failed | (runs.margins > 0)).mean()) if problem.constrained else None
    return Evaluation(
        costs=runs.costs,
        failed=int(failed.sum()),
        violation=violation,
        stop_times=runs.stop_times,
        times=problem.edges,
        states=runs.states.transpose(2, 0, 1),
        inputs=runs.inputs.transpose(2, 0, 1),
        estimates=runs.estimates.transpose(2, 0, 1) if feedback else None,
        names=model.states,
        input_names=problem.inputs,
        space=model.space,
        scheme=problem.steps.integrator.scheme.name,
        order=options.order,
        accuracy=options.accuracy,
        step=float(runs.longest.max()),
        seed=options.seed,
        warnings=warn(_warnings(problem, runs)),
    )


def _warnings(problem: Problem, runs: Episodes) -> list[str]:
    warnings: list[str] = [*(problem.steps.warnings or forced_warnings(runs.forced.sum()))]
    warnings += problem.forecast.shortfall(problem.edges[0], problem.edges[-1])
    paths = len(runs.costs)
    for kind in (CallDoubt.NO_PLAN, CallDoubt.UNKEPT, CallDoubt.UNSETTLED):
        # Noise is allowed to carry a share of the paths where the controller can do nothing.
        accepted = problem.cost.risk * paths if kind is CallDoubt.UNKEPT else 0
        if (count := kind.among(runs.flags).sum()) > accepted + 3 * math.sqrt(accepted):
            warnings.append(kind(place=f"On {count} of {paths} paths"))
    if failed := np.isnan(runs.costs).sum():
        warnings.append(EvaluationDoubt.FAILED_PATHS(failed=failed, paths=paths))
    elif runs.unstable.any():
        warnings.append(EvaluationDoubt.UNSTABLE_STEP(share=runs.unstable.mean()))
    return warnings


def _period_of(controller: Any, period: float | None) -> float:
    if not isinstance(controller, Controller):
        if period is None:
            raise InputError("Give the period at which the controller is called.")
        return period
    if period is not None and not math.isclose(checks.positive("period", period), controller.period):
        raise InputError(f"The controller was designed for the period {controller.period:g}, not {period:g}.")
    return controller.period


def _forecast_of(controller: Any, model: Model) -> Forecast | None:
    """Return the known inputs of a controller's design, to be read and held as the plant says."""
    if not (isinstance(controller, Controller) and isinstance(model, Model) and controller.forecast.names):
        return None
    designed = controller.forecast
    if designed.names != model.known:
        raise InputError(f"The controller has the known inputs {designed.names}, but the plant has {model.known}.")
    return dataclasses.replace(Forecast.blank(model), times=designed.times, values=designed.values)


def _as_controller(problem: Problem, controller: Any, feedback: Filter | None) -> Controller:
    if isinstance(controller, Controller):
        if controller.inputs != problem.inputs:
            raise InputError(f"The controller has the inputs {controller.inputs}, but the plant has {problem.inputs}.")
        return controller
    seeing = dataclasses.replace(problem, model=feedback.model) if feedback else problem
    if controller is None:
        return no_feedback(seeing)
    if isinstance(controller, Law):
        return own_feedback(seeing, controller, "law")
    if not callable(controller):
        raise InputError(f"A controller must be callable as controller(t, x), not {type(controller).__name__}.")
    return PlainFunction(function=controller, **common_fields(seeing, "function"))
