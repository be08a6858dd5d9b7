"""Monte Carlo studies of a filter, against simulated truths."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...engine import checks, plotting
from ...engine.checks import Array
from ...engine.compiler import random_key
from ...engine.errors import InputError, NumericalError, warn
from ...engine.parallel import batches, each
from ...engine.progress import progress_bar
from ...sde import Model
from ...sde.timeline import Inputs, input_values, logged_params
from ..algebra import standard_deviations
from ..diagnostics import band_width
from ..estimation.findings import FitDoubt
from ..filter import Filter
from ..integrals import Setup
from ..recursion import Recursion
from ..rows import Samples, log_samples
from ..sensors import Sensor
from .simulated_logs import Experiment

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_RUNS_IN_A_BATCH = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class Trials:
    """A filter's errors on simulated runs.

    Attributes
    ----------
    times : ndarray, shape (time,)
    errors, sd : ndarray, shape (run, time, state)
        The estimate less the truth, and the sd that the filter claimed. Failed runs are left out.
    failed : int
    names : tuple of str
    seed : int
    warnings : tuple of str
    """

    times: Array = field(repr=False)
    errors: Array = field(repr=False)
    sd: Array = field(repr=False)
    failed: int
    names: tuple[str, ...]
    seed: int
    warnings: tuple[str, ...]

    @property
    def rmse(self) -> Array:
        """Each state's root-mean-square error, over runs and times."""
        return np.sqrt(np.mean(self.errors**2, axis=(0, 1)))

    def coverage(self, level: float = 0.9) -> Array:
        """Return how often each state's band held the truth.

        Parameters
        ----------
        level : float
            The share of the belief that the band holds.

        Returns
        -------
        ndarray, shape (state,)
        """
        return np.mean(np.abs(self.errors) <= band_width(level) * self.sd, axis=(0, 1))

    def to_pandas(self) -> pandas.DataFrame:
        """Return each state's actual and claimed error, and the coverage of its 90% band.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas

        columns = {"rmse": self.rmse, "sd": np.sqrt(np.mean(self.sd**2, axis=(0, 1))), "coverage": self.coverage()}
        return pandas.DataFrame(columns, pandas.Index(self.names, name="state"))

    def plot(self) -> Figure:
        """Return a figure of the actual and the claimed error against time.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure, axes = plotting.panels(self.names, f"Errors on {len(self.errors)} simulated runs")
        for axis, errors, sd in zip(axes, self.errors.T, self.sd.T):
            axis.plot(self.times, np.sqrt(np.mean(errors**2, axis=1)), label="actual rms error")
            axis.plot(self.times, np.sqrt(np.mean(sd**2, axis=1)), "--", label="claimed sd")
        plotting.legend(axes[0])
        return figure


def monte_carlo(
    filter: Filter,
    times: ArrayLike | pandas.DataFrame,
    *,
    runs: int = 100,
    inputs: Inputs | None = None,
    plant: Model | None = None,
    sensors: Sequence[Sensor] | None = None,
    smooth: bool = False,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool = False,
) -> Trials:
    """Simulate truths from the filter's prior, read the sensors at these times, and filter each log.

    Parameters
    ----------
    filter : Filter
    times : array_like or DataFrame
        When the sensors read. A log lends its times, its inputs and its pattern of blanks.
    runs : int
    inputs : mapping or array_like, optional
        Constants, or values along the times.
    plant : sde.Model, optional
        The true model, with the same states, if it is not the filter's.
    sensors : sequence of Sensor, optional
        The true sensors, if they are not the filter's.
    smooth : bool
    seed : int
        Fixed by default, so that filters are compared on the same runs.
    executor : concurrent.futures.Executor, optional
        Runs batches of runs. The result does not depend on it.
    progress : bool

    Returns
    -------
    Trials
    """
    recursion = filter.recursion
    plant = plant or filter.model
    seed = checks.count("seed", seed, least=0)
    runs = checks.count("runs", runs)
    if plant.states != filter.model.states:
        raise InputError(f"The plant has the states {plant.states}, but the filter estimates {filter.model.states}.")
    bank = recursion.plant_sensors(plant, sensors)
    if hasattr(times, "columns"):
        given = logged_params(filter.model, times)
        recursion = recursion.varied(given)
        plant = plant.with_params(**{name: value for name, value in given.items() if name in plant.params})
        samples = log_samples(recursion.model, recursion.sensors, times)
        times = np.asarray(samples.now)
        values = samples.new_inputs
        blank = np.isnan(recursion.rows_after(recursion.first_state(), samples).readings)
    else:
        times = checks.times("times", times)
        values, blank = input_values(plant, times, inputs), None
    checks.memory("The errors", 4 * runs * len(times) * len(plant.states), "Ask for fewer runs.")
    experiment = Experiment.of(Setup(plant, bank, recursion.given.prior), times, values, runs, seed, blank)
    job, results = functools.partial(_batch, recursion, experiment, smooth), []
    with progress_bar(progress, runs, "Filtering") as tick:
        for part in each(job, batches(runs, _RUNS_IN_A_BATCH), executor):
            results += part
            tick(len(part))
    if not (sound := [result for result in results if not isinstance(result, str)]):
        raise NumericalError(f"The filter failed on every run. {results[0]}")
    causes = [result for result in results if isinstance(result, str)]
    errors, sd = np.array(sound).swapaxes(0, 1)
    return Trials(
        times=np.unique(times),
        errors=errors,
        sd=sd,
        failed=len(causes),
        names=plant.states,
        seed=seed,
        warnings=warn(FitDoubt.RUNS_FAILED(failed=len(causes), runs=runs, cause=cause) for cause in causes[:1]),
    )


def _batch(recursion: Recursion, experiment: Experiment, smooth: bool, first: int, count: int) -> list[Any]:
    """Return each run's errors and sd, or the message with which it failed."""
    (states, readings), times, results = experiment.batch(first, count), experiment.times, []
    last = np.append(np.diff(times) > 0, True)
    for path in range(count):
        trial = recursion.varied(seed=random_key(experiment.truths.run.seed, f"run {first + path}"))
        try:
            _, _, track = trial.take(
                trial.first_state(), Samples(times, readings[..., path], experiment.inputs), smooth
            )
        except NumericalError as error:
            results.append(str(error))
        else:
            errors = -recursion.given.model.space.minus(states[..., path], track.mean)
            results.append([errors[last], standard_deviations(track.cov[last])])
    return results
