"""The ensemble Kalman filter."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Kernel, Program
from ...engine.progress import Progress
from ...sde import Model
from ...sde.model import parameter_values
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.loop import Stepper
from ...sde.schemes.method import DEFAULT_TOLERANCE, Accuracy, Method, SchemeName
from ...sde.schemes.steps import each_interval
from ..algebra import LOG_ROOT_TWO_PI, weighted_moments
from ..prior import Prior
from ..recursion import Memory
from ..rows import LogRows, Track
from ..sensors import Sensor
from .cloud import CloudFilter, CloudRecursion, account
from .genealogy import longest_lag

# Further back, chance correlations in the ensemble do more harm than the readings do good.
_SMOOTHED_ROWS = 30


@built_once
def _moving_kernel(integrator: Integrator) -> Kernel:
    program = Program()
    stepper = Stepper(program, integrator, watch=True)
    path = stepper.start(program.read("x", integrator.dynamics.states))
    with each_interval(program, integrator.dynamics) as interval:
        stepper.advance(interval, path)
    program.write("moved", path.x)
    program.total("account", account(path))
    return program.compile()


class EnsembleRecursion(CloudRecursion):
    """Moves the members by a Kalman gain with perturbed readings."""

    method = "enkf"

    def __init__(self, *cloud: Any) -> None:
        super().__init__(*cloud)
        self.sensors.require_gaussian(self.method)

    def process(self, memory: Memory, rows: LogRows, smooth: bool, tick: Progress) -> Track:
        track = Track.empty(len(rows.times), len(self.model.states), len(self.sensors.names))
        lag = min(_SMOOTHED_ROWS, longest_lag(memory["x"].size)) if smooth else 1
        recent: deque[Array] = deque(maxlen=lag)
        for index in range(len(rows.times)):
            row = rows.part(index)
            steps = self._steps(memory, row)
            selection = {"key": memory["key"], "stream": memory["rows"], "threads": self._threads}
            kernel = _moving_kernel(steps.stepping.integrator)
            outputs = kernel(self._count, steps.arrays() | {"x": memory["x"]}, rounds=steps.work, **selection)
            self._account(memory, row, steps, outputs["account"])
            recent.append(outputs["moved"])
            with np.errstate(all="ignore"):
                correct = self._correction(memory, row, recent[-1], track, index)
                for age in range(len(recent)):
                    recent[-1 - age] = self.model.dynamics.clip(correct(recent[-1 - age]))
                    track.mean[index - age], track.cov[index - age] = weighted_moments(recent[-1 - age])
            if not np.isfinite(track.cov[index]).all():
                raise self._failure(memory, row, "A member of the ensemble")
            memory.update(x=recent[-1], mean=track.mean[index].copy(), rows=memory["rows"] + 1)
            tick(1)
        return track

    def _correction(self, memory: Memory, row: LogRows, x: Array, track: Track, index: int) -> Callable[[Array], Array]:
        """Record the row's innovations, and return the update of this ensemble or an earlier one."""
        bank = self.sensors
        predicted, sd = bank.read(float(row.times), x, row.inputs, parameter_values(self.model))
        residuals = row.readings[:, None] - predicted
        if any(bank.wraps):
            # Members are unwrapped about the mean state's reading, and only that is taken the short way round.
            centre = bank.read(
                float(row.times), x.mean(axis=1, keepdims=True), row.inputs, parameter_values(self.model)
            )[0]
            for sensor in np.flatnonzero(bank.wraps):
                turn, parts = (
                    bank.wraps[sensor],
                    (row.readings[sensor] - centre[sensor], centre[sensor] - predicted[sensor]),
                )
                residuals[sensor] = sum(part - turn * np.round(part / turn) for part in parts)
        innovation, present = residuals.mean(axis=1), ~np.isnan(row.readings)
        if not np.isfinite((residuals + sd)[present]).all():
            raise self._failure(memory, row, "A member of the ensemble, or its predicted reading,")
        anomalies = innovation[:, None] - residuals
        innovation_cov = anomalies @ anomalies.T / (self._count - 1) + sd @ sd.T / self._count * bank.correlation
        track.innovations[index] = innovation / np.sqrt(np.diag(innovation_cov))
        track.rejected[index] = np.abs(track.innovations[index]) > bank.gates
        if not (used := present & ~track.rejected[index]).any():
            return lambda ensemble: ensemble
        errors = sd * (np.linalg.cholesky(bank.correlation) @ self._random(memory).standard_normal(sd.shape))
        innovation_cov, innovation, errors = innovation_cov[np.ix_(used, used)], innovation[used], errors[used]
        weighted = np.linalg.solve(innovation_cov, residuals[used] + errors - errors.mean(axis=1, keepdims=True))
        distance = innovation @ np.linalg.solve(innovation_cov, innovation)
        track.log_likelihoods[index] = (
            -(distance + np.linalg.slogdet(innovation_cov)[1]) / 2 - used.sum() * LOG_ROOT_TWO_PI
        )

        def correct(ensemble: Array) -> Array:
            centred = ensemble - ensemble.mean(axis=1, keepdims=True)
            return ensemble + centred @ anomalies[used].T / (self._count - 1) @ weighted

        return correct


class EnsembleKalmanFilter(CloudFilter):
    """Simulates an ensemble, and moves its members by a Kalman gain with perturbed readings.

    It cannot collapse and suits many states, but it is exact only for a linear Gaussian model.

    Parameters
    ----------
    model, sensors, prior, particles, scheme, order, step, accuracy, tolerance, seed, threads
        As for `ParticleFilter`. The sensors must be Gaussian.
    """

    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor] | Sensor,
        prior: Prior,
        *,
        particles: int = 10_000,
        scheme: SchemeName = "auto",
        order: float = 1.5,
        step: float | None = None,
        accuracy: Accuracy = "law",
        tolerance: float = DEFAULT_TOLERANCE,
        seed: int | None = None,
        threads: int | None = None,
    ) -> None:
        numerics = Method.of(order, step, accuracy, tolerance, scheme)
        super().__init__(EnsembleRecursion(model, sensors, prior, particles, numerics, seed, threads))
