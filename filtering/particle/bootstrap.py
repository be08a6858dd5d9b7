"""The bootstrap particle filter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from ...engine import checks
from ...engine.compiler import Job
from ...engine.errors import InputError
from ...engine.progress import Progress
from ...sde import Model
from ...sde.forcing import around_forcing
from ...sde.model import parameter_values
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.method import DEFAULT_TOLERANCE, Accuracy, Method, SchemeName
from ...sde.timeline import Timeline
from ..findings import Doubt
from ..prior import Prior
from ..rows import Samples
from ..run import Run
from ..sensors import Sensor
from ..state import FilterState
from .cloud import CloudFilter, CloudRecursion, with_choice
from .cycle import ParticleState, ParticleStep
from .genealogy import Genealogy
from .propagation import CloudState
from .resampling import RESAMPLERS
from .weighing import bootstrap

# One call takes so many particles through a row, in all. Then the progress bar moves.
_AT_ONCE = 2_000_000
# Exported code has room for twice the segments of its log's busiest row, and for so many more.
_SPARE_SEGMENTS = 33


class ParticleRecursion(CloudRecursion):
    """Sequential importance resampling. A subclass may bring another proposal."""

    method = "particle"
    kept = ParticleState
    mover = "weighing"
    proposal = staticmethod(bootstrap)

    def __init__(self, *cloud: Any, resampling: str, threshold: float, jitter: bool) -> None:
        super().__init__(*cloud)
        checks.memory("The particles", self.particles * (5 * len(self.model.states) + 10), "Use fewer.")
        self._resampling = checks.choice("resampling", resampling, RESAMPLERS)
        self._tables = {"threshold": checks.fraction("threshold", threshold)}
        self._constants = tuple(self.model.dynamics.constants()) if jitter else ()

    def with_belief(self, state: FilterState) -> ParticleState:
        return ParticleState(
            *super().with_belief(state),
            log_weights=np.zeros((1, self.particles)),
            log_total=math.log(self.particles),
            ess=float(self.particles),
            failed=0,
        )

    def step(self, integrator: Integrator, step_given: bool, in_pieces: bool) -> ParticleStep:
        common = self.model.dynamics, self.sensors, integrator, step_given, in_pieces
        return ParticleStep(*common, self.proposal, self._resampling, self._constants)

    def job(self, state: CloudState, smooth: bool) -> Job:
        return self._job(state, self._tables, exported=False)

    def exported(self, samples: Samples) -> Job:
        """The steps are those that trials have chosen by the end of the samples."""
        first = self.first_state()
        last: Any = self.take(first, samples).state
        if not last.moves:
            raise InputError("The log spans no time, so the particles' steps cannot be chosen. Give a longer one.")
        rows = np.unique(samples.now)
        timeline = Timeline.along(rows, np.zeros((len(rows), 0)), ())
        edges = around_forcing(self.model.dynamics, timeline, parameter_values(self.model))[0].edges
        segments = _SPARE_SEGMENTS + 2 * int(np.diff(edges.searchsorted(rows)).max(initial=1))
        return self._job(with_choice(first, last), self._tables, exported=True, segments=segments)

    def process(self, run: Run, tick: Progress) -> None:
        if not run.smooth:
            run.take_all(max(_AT_ONCE // self.particles, 1), tick)
            return
        smoother = Genealogy(run.track, self.particles, self.model.space)

        def extend() -> None:
            fields = run.binding.arrays
            parents = fields["parents"].astype(np.intp) if fields["resampled"].item() else None
            smoother.extend(parents, run.kept.x.copy(), run.kept.weights.copy())

        run.take_all(1, tick, extend)
        smoother.finish()

    def warnings(self, state: Any) -> list[str]:
        return super().warnings(state) + ([Doubt.FAILED(count=state.failed)] if state.failed else [])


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
