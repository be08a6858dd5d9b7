"""The ensemble Kalman filter."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from ..sde import Model, PathAccuracy
from ..sde.checks import Array
from ..sde.formula import built_once
from ..sde.machine import Kernel, Program
from ..sde.method import DEFAULT_TOLERANCE, rounds
from ..sde.stepper import Stepper
from .algebra import LOG_ROOT_TWO_PI, weighted_moments
from .base import Memory
from .cloud import CloudFilter
from .prior import Prior
from .rows import Rows, Track
from .sensors import Sensor
from .smoothing import longest_lag

# Further back, chance correlations in the ensemble do more harm than the readings do good.
_SMOOTHED_ROWS = 30


@built_once
def _moving_kernel(stepper: Stepper) -> Kernel:
    program, (_, states, _, parameters) = Program(), stepper.dynamics.sizes
    x = program.variable(program.read("x", states))
    stepper.advance(program, stepper.read_row(program), x, program.shared("p", parameters))
    program.write("moved", x)
    return program.compile()


class EnsembleKalmanFilter(CloudFilter):
    """Simulates an ensemble, and moves its members by a Kalman gain with perturbed readings.

    It cannot collapse and suits many states, but it is exact only for a linear Gaussian model.

    Parameters
    ----------
    model, sensors, prior, particles, order, step, accuracy, tolerance, seed, threads
        As for `ParticleFilter`. The sensors must be Gaussian.
    """

    _method = "enkf"

    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor] | Sensor,
        prior: Prior,
        *,
        particles: int = 10_000,
        order: float = 1.5,
        step: float | None = None,
        accuracy: str | PathAccuracy = "law",
        tolerance: float = DEFAULT_TOLERANCE,
        seed: int | None = None,
        threads: int | None = None,
    ) -> None:
        super().__init__(model, sensors, prior, particles, order, step, accuracy, tolerance, seed, threads)
        self._bank.require_gaussian(self._method)
        self._moving = _moving_kernel(self._stepper)

    def _process(self, memory: Memory, rows: Rows, smooth: bool, advance: Callable[[float], object]) -> Track:
        track = Track.empty(len(rows.times), len(self.model.states), len(self._bank.names))
        lag = min(_SMOOTHED_ROWS, longest_lag(memory["x"].size)) if smooth else 1
        recent: deque[Array] = deque(maxlen=lag)
        for index in range(len(rows.times)):
            row = rows.part(index)
            steps = self._steps(memory, row)
            arrays = {"x": memory["x"], "rows": steps, "p": self.model._values}
            selection = {"key": memory["key"], "stream": memory["rows"], "threads": self._threads}
            recent.append(self._moving(self._count, arrays, rounds=rounds(steps), **selection)["moved"])
            with np.errstate(all="ignore"):
                correct = self._correction(memory, row, recent[-1], track, index)
                for age in range(len(recent)):
                    recent[-1 - age] = self.model._dynamics.clip(correct(recent[-1 - age]))
                    track.mean[index - age], track.cov[index - age] = weighted_moments(recent[-1 - age])
            if not np.isfinite(track.cov[index]).all():
                raise self._failure(memory, row, "A member of the ensemble")
            memory.update(x=recent[-1], rows=memory["rows"] + 1)
            advance(1)
        return track

    def _correction(self, memory: Memory, row: Rows, x: Array, track: Track, index: int) -> Callable[[Array], Array]:
        """Record the row's innovations, and return the update of this ensemble or an earlier one."""
        bank = self._bank
        predicted, sd = bank.read(float(row.times), x, row.inputs, self.model._values)
        misses = row.readings[:, None] - predicted
        if any(bank.wraps):
            # Members are unwrapped about the mean state's reading, and only that is taken the short way round.
            centre = bank.read(float(row.times), x.mean(axis=1, keepdims=True), row.inputs, self.model._values)[0]
            for sensor in np.flatnonzero(bank.wraps):
                turn, parts = (
                    bank.wraps[sensor],
                    (row.readings[sensor] - centre[sensor], centre[sensor] - predicted[sensor]),
                )
                misses[sensor] = sum(part - turn * np.round(part / turn) for part in parts)
        miss, present = misses.mean(axis=1), ~np.isnan(row.readings)
        if not np.isfinite((misses + sd)[present]).all():
            raise self._failure(memory, row, "A member of the ensemble, or its predicted reading,")
        anomalies = miss[:, None] - misses
        spread = anomalies @ anomalies.T / (self._count - 1) + sd @ sd.T / self._count * bank.correlation
        track.innovations[index] = miss / np.sqrt(np.diag(spread))
        track.rejected[index] = np.abs(track.innovations[index]) > bank.gates
        if not (used := present & ~track.rejected[index]).any():
            return lambda ensemble: ensemble
        errors = sd * (np.linalg.cholesky(bank.correlation) @ self._random(memory).standard_normal(sd.shape))
        spread, miss, errors = spread[np.ix_(used, used)], miss[used], errors[used]
        pulls = np.linalg.solve(spread, misses[used] + errors - errors.mean(axis=1, keepdims=True))
        distance = miss @ np.linalg.solve(spread, miss)
        track.log_likelihoods[index] = -(distance + np.linalg.slogdet(spread)[1]) / 2 - used.sum() * LOG_ROOT_TWO_PI

        def correct(ensemble: Array) -> Array:
            centred = ensemble - ensemble.mean(axis=1, keepdims=True)
            return ensemble + centred @ anomalies[used].T / (self._count - 1) @ pulls

        return correct
