"""The bootstrap particle filter."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..sde import Model, PathAccuracy, checks
from ..sde.checks import Array
from ..sde.method import DEFAULT_TOLERANCE
from .algebra import packed_places
from .base import Memory
from .cloud import CloudFilter
from .prior import Prior
from .resampling import RESAMPLERS, shake_constants
from .rows import Rows, Track
from .sensors import Sensor
from .smoothing import Genealogy
from .weighing import bootstrap, summing_kernel, weighing_kernel


class _Weighed(NamedTuple):
    x: Array
    log_weights: Array
    best: int
    failed: int
    innovations: Array

    @property
    def top(self) -> float:
        return float(self.log_weights[0, self.best])


def _in_sd(mean: float, mean_square: float) -> float:
    """Return a residual's mean over its standard deviation."""
    return mean / math.sqrt(max(mean_square - mean * mean, 1e-15 * mean_square, 1e-300))


class ParticleFilter(CloudFilter):
    """The bootstrap particle filter: simulate the model, and weigh by the readings.

    It is exact as the particles grow in number, for any model, prior and likelihood. If the cloud
    collapses because a sensor is precise, use `GuidedFilter`.

    A reading that has zero likelihood for every particle is skipped and reported. A particle that stops
    being finite loses its weight and is counted.

    Parameters
    ----------
    model : sde.Model
    sensors : sequence of Sensor
    prior : Prior
    particles : int
    order, step, accuracy, tolerance, seed, threads
        As for `sde.simulate`. The default step is chosen from the cloud as the filter goes.
    resampling : {"systematic", "stratified", "residual", "multinomial"}
    threshold : float
        Resample when the effective sample size falls below this share of the particles.
    jitter : bool
        After resampling, spread out the states that have no drift and no noise, keeping the cloud's mean
        and covariance. Turn it off if such a state is a label, not a quantity.
    """

    _method = "particle"
    _proposal = staticmethod(bootstrap)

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
        resampling: str = "systematic",
        threshold: float = 0.5,
        jitter: bool = True,
        seed: int | None = None,
        threads: int | None = None,
    ) -> None:
        super().__init__(model, sensors, prior, particles, order, step, accuracy, tolerance, seed, threads)
        self._resampling = checks.choice("resampling", resampling, RESAMPLERS)
        self._threshold = checks.fraction("threshold", threshold)
        self._constants = model._dynamics.constants() if jitter else []
        self._weighing = weighing_kernel(self._stepper, self._bank, self._proposal)
        # Freeing one large block teaches the C library to keep each row's arrays, not page them in afresh.
        np.empty(min(20 * self._count * len(model.states), 4_000_000))
        self._summing = summing_kernel(len(model.states))
        self._places = packed_places(len(model.states))

    def _first_memory(self) -> Memory:
        return super()._first_memory() | self._equal_weights() | {"failed": 0}

    def _checkpoint(self) -> Memory:
        return self._memory | {"log_weights": np.broadcast_to(self._memory["log_weights"], (1, self._count))}

    def _equal_weights(self) -> Memory:
        """`log_total` is what must be taken from the log-weights to normalise them."""
        return {
            "log_weights": np.zeros((1, 1)),
            "log_total": math.log(self._count),
            "ess": float(self._count),
        }

    def _process(self, memory: Memory, rows: Rows, smooth: bool, advance: Callable[[float], object]) -> Track:
        track = Track.empty(len(rows.times), len(self.model.states), len(self._bank.names))
        smoother = Genealogy(track, self._count) if smooth else None
        for index in range(len(rows.times)):
            row, parents = rows.part(index), None
            steps = self._steps(memory, row)
            if row.times > row.starts and memory["ess"] < self._threshold * self._count:
                parents = self._resample(memory)
            weighed, track.innovations[index], track.rejected[index] = self._screen(memory, row, steps)
            track.mean[index], track.cov[index] = self._accept(memory, weighed)
            if (~np.isnan(row.readings) & ~track.rejected[index]).any():
                track.log_likelihoods[index] = memory["log_total"]
            track.ess[index] = memory["ess"]
            if smoother:
                smoother.extend(parents, memory["x"], memory["weights"])
            advance(1)
        if smoother:
            smoother.finish()
        return track

    def _resample(self, memory: Memory) -> Array:
        random = self._random(memory)
        parents = RESAMPLERS[self._resampling](memory["weights"], self._count, random)
        memory.update(self._equal_weights(), x=memory["x"].take(parents, axis=1, mode="clip"))
        if self._constants:
            memory["x"] = self.model._dynamics.clip(shake_constants(memory["x"], self._constants, random))
        return parents

    def _screen(self, memory: Memory, row: Rows, steps: Array) -> tuple[_Weighed, Array, Array]:
        """Weigh by the row's readings, less those beyond a gate and those that no particle explains."""
        present = ~np.isnan(row.readings)
        weighed = self._weigh(memory, row, steps, present)
        innovations = weighed.innovations
        used = present & ~(np.abs(innovations) > self._bank.gates)
        if (used != present).any():
            weighed = self._weigh(memory, row, steps, used)
        if weighed.top == -np.inf:
            candidates, used = np.flatnonzero(used), np.zeros_like(used)
            weighed = self._weigh(memory, row, steps, used)
            if weighed.top == -np.inf:
                raise self._failure(memory, row, "All particles")
            for sensor in candidates:
                used[sensor] = True
                trial = self._weigh(memory, row, steps, used)
                used[sensor] = trial.top > -np.inf
                weighed = trial if used[sensor] else weighed
        return weighed, innovations, present & ~used

    def _weigh(self, memory: Memory, row: Rows, steps: Array, used: Array) -> _Weighed:
        reading = np.concatenate([[memory["log_total"], row.times], row.inputs, np.where(used, row.readings, 0), used])
        arrays = {"p": self.model._values, "rows": steps, "reading": reading, **self._guidance(memory, steps)}
        outputs = self._weighing(
            self._count,
            arrays | {"x": memory["x"], "log_weights": memory["log_weights"]},
            key=memory["key"],
            stream=memory["rows"],
            threads=self._threads,
            rounds=1 + steps[0, 2] * steps[0, 3],
        )
        failed, weight, *sums = outputs["prediction"].tolist()
        innovations = [
            _in_sd(first / weight, second / weight) if is_used and weight > 0 else math.nan
            for first, second, is_used in zip(sums, sums[len(used) :], used.tolist())
        ]
        best = int(outputs["posterior"].argmax())
        return _Weighed(outputs["moved"], outputs["posterior"], best, int(failed), np.array(innovations))

    def _guidance(self, memory: Memory, steps: Array) -> dict[str, Any]:
        """Return the arrays that the proposal reads."""
        return {}

    def _accept(self, memory: Memory, weighed: _Weighed) -> tuple[Array, Array]:
        """Make the weighed cloud the belief, and return its mean and covariance."""
        centre = weighed.x[:, weighed.best]
        arrays = {"x": weighed.x, "log_weights": weighed.log_weights}
        outputs = self._summing(self._count, arrays | {"best": [weighed.top, *centre]}, threads=self._threads)
        total, squares = outputs["sums"][:2].tolist()
        moments = outputs["sums"][2:] / total
        memory.update(arrays, weights=outputs["weights"][0], log_total=weighed.top + math.log(total))
        memory.update(ess=total**2 / squares, rows=memory["rows"] + 1, failed=memory["failed"] + weighed.failed)
        offset = moments[: len(centre)]
        return centre + offset, moments[len(centre) :][self._places] - offset * offset[:, None]

    def _doubts(self) -> list[str]:
        lost = (
            f"{self._memory['failed']} times a particle or its likelihood stopped being finite, and it lost its "
            "weight. Use a smaller step, or give bounds to a state under a root or a logarithm."
        )
        return super()._doubts() + [lost] * bool(self._memory["failed"])
