"""The bootstrap particle filter."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.compiler import Kernel
from ...engine.progress import Progress
from ...sde import Model
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.method import DEFAULT_TOLERANCE, Accuracy, Method, SchemeName
from ..algebra import packed_places
from ..prior import Prior
from ..recursion import Memory
from ..rows import LogRows, Track
from ..sensors import Sensor
from .cloud import ACCOUNT_SIZE, CloudFilter, CloudRecursion, Steps
from .genealogy import Genealogy
from .resampling import RESAMPLERS, jitter_constants
from .screening import Weighed, failure_warnings, screen
from .weighing import bootstrap, summing_kernel, weighing_kernel


class ParticleRecursion(CloudRecursion):
    """Sequential importance resampling. A subclass may bring another proposal."""

    method = "particle"
    proposal = staticmethod(bootstrap)

    def __init__(self, *cloud: Any, resampling: str, threshold: float, jitter: bool) -> None:
        super().__init__(*cloud)
        model = self.model
        self._resampling = checks.choice("resampling", resampling, RESAMPLERS)
        self._threshold = checks.fraction("threshold", threshold)
        self._constants = model.dynamics.constants() if jitter else []
        self._kernels: dict[Integrator, Kernel] = {}
        # Freeing one large block teaches the C library to keep each row's arrays, not page them in afresh.
        np.empty(min(20 * self._count * len(model.states), 4_000_000))
        self._summing = summing_kernel(len(model.states))
        self._places = packed_places(len(model.states))

    def own_memory(self) -> Memory:
        return super().own_memory() | self._equal_weights() | {"failed": 0}

    def checkpoint(self, memory: Memory) -> Memory:
        return memory | {"log_weights": np.broadcast_to(memory["log_weights"], (1, self._count))}

    def _equal_weights(self) -> Memory:
        """`log_total` is what must be taken from the log-weights to normalise them."""
        return {
            "log_weights": np.zeros((1, 1)),
            "log_total": math.log(self._count),
            "ess": float(self._count),
        }

    def process(self, memory: Memory, rows: LogRows, smooth: bool, tick: Progress) -> Track:
        track = Track.empty(len(rows.times), len(self.model.states), len(self.sensors.names))
        smoother = Genealogy(track, self._count, self.model.angles) if smooth else None
        for index in range(len(rows.times)):
            row, parents = rows.part(index), None
            steps = self._steps(memory, row)
            if row.times > row.starts and memory["ess"] < self._threshold * self._count:
                parents = self._resample(memory)
            weigh = functools.partial(self._weigh, memory, row, steps)
            everything = weigh(~np.isnan(row.readings))
            self._account(memory, row, steps, everything.account)
            if not (weighed := screen(weigh, everything, row, self.gates, track, index)):
                raise self._failure(memory, row, "All particles")
            track.mean[index], track.cov[index] = self._accept(memory, weighed)
            memory["mean"] = track.mean[index].copy()
            if (~np.isnan(row.readings) & ~track.rejected[index]).any():
                track.log_likelihoods[index] += memory["log_total"]
            track.ess[index] = memory["ess"]
            if smoother:
                smoother.extend(parents, memory["x"], memory["weights"])
            tick(1)
        if smoother:
            smoother.finish()
        return track

    def _resample(self, memory: Memory) -> Array:
        random = self._random(memory)
        parents = RESAMPLERS[self._resampling](memory["weights"], self._count, random)
        memory.update(self._equal_weights(), x=memory["x"].take(parents, axis=1, mode="clip"))
        if self._constants:
            memory["x"] = self.model.dynamics.clip(jitter_constants(memory["x"], self._constants, random))
        return parents

    def _weigh(self, memory: Memory, row: LogRows, steps: Steps, used: Array) -> Weighed:
        reading = np.concatenate([[memory["log_total"], row.times], row.inputs, np.where(used, row.readings, 0), used])
        arrays = steps.arrays() | {"reading": reading} | self._guidance(memory, steps)
        if (integrator := steps.stepping.integrator) not in self._kernels:
            self._kernels[integrator] = weighing_kernel(integrator, self.sensors, self.proposal)
        outputs = self._kernels[integrator](
            self._count,
            arrays | {"x": memory["x"], "log_weights": memory["log_weights"]},
            key=memory["key"],
            stream=memory["rows"],
            threads=self._threads,
            rounds=steps.work,
        )
        account, prediction = outputs["prediction"][:ACCOUNT_SIZE], outputs["prediction"][ACCOUNT_SIZE:]
        return Weighed.of(outputs["moved"], outputs["posterior"], prediction, used, account)

    def _guidance(self, memory: Memory, steps: Steps) -> dict[str, Any]:
        """Return the arrays that the proposal reads."""
        return {}

    def _accept(self, memory: Memory, weighed: Weighed) -> tuple[Array, Array]:
        """Make the weighed cloud the belief, and return its mean and covariance."""
        x = (
            self.model.angles.gathered(weighed.x, np.exp(weighed.log_weights[0] - weighed.top))
            if self.model.angles
            else weighed.x
        )
        centre = x[:, weighed.best]
        arrays = {"x": x, "log_weights": weighed.log_weights}
        outputs = self._summing(self._count, arrays | {"best": [weighed.top, *centre]}, threads=self._threads)
        total, squares = outputs["sums"][:2].tolist()
        moments = outputs["sums"][2:] / total
        memory.update(arrays, weights=outputs["weights"][0], log_total=weighed.top + math.log(total))
        memory.update(ess=total**2 / squares, rows=memory["rows"] + 1, failed=memory["failed"] + weighed.failed)
        offset = moments[: len(centre)]
        return centre + offset, moments[len(centre) :][self._places] - offset * offset[:, None]

    def warnings(self, memory: Memory) -> list[str]:
        return [*super().warnings(memory), *failure_warnings(memory["failed"])]


class ParticleFilter(CloudFilter):
    """The bootstrap particle filter: simulate the model, and weigh by the readings.

    It is exact as the particles grow in number, for any model, prior and likelihood. If the cloud
    collapses, because a sensor is precise or the states are many, use `MixtureFilter`.

    A reading that has zero likelihood for every particle is skipped and reported, and makes the
    log-likelihood minus infinity. A particle that stops being finite loses its weight and is counted.

    Parameters
    ----------
    model : sde.Model
    sensors : sequence of Sensor
    prior : Prior
    particles : int
    scheme, order, step, accuracy, tolerance, seed, threads
        As for `sde.simulate`. By default each particle's steps follow its state, and trials on the cloud
        check them as the filter goes.
    resampling : {"systematic", "stratified", "residual", "multinomial"}
    threshold : float
        Resample when the effective sample size falls below this share of the particles.
    jitter : bool
        After resampling, spread out the states that have no drift and no noise, keeping the cloud's mean
        and covariance. Turn it off if such a state is a label, not a quantity.
    """

    _recursion = ParticleRecursion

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
        resampling: Literal["systematic", "stratified", "residual", "multinomial"] = "systematic",
        threshold: float = 0.5,
        jitter: bool = True,
        seed: int | None = None,
        threads: int | None = None,
    ) -> None:
        cloud = model, sensors, prior, particles, Method.of(order, step, accuracy, tolerance, scheme), seed, threads
        super().__init__(self._recursion(*cloud, resampling=resampling, threshold=threshold, jitter=jitter))
