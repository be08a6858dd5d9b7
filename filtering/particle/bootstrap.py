"""The bootstrap particle filter."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.compiler import Binding, CompiledRoutine, Job, Status, random_key
from ...engine.errors import InputError, NumericalError
from ...engine.progress import Progress
from ...sde import Model
from ...sde.model import parameter_values
from ...sde.schemes.method import DEFAULT_TOLERANCE, Accuracy, Method, SchemeName
from ..diagnostics import collapse_limit
from ..online.live import as_fields
from ..prior import Prior
from ..recursion import Memory, Observers
from ..rows import LogRows, Track
from ..sensors import Sensor
from .cloud import CHOICE, CloudFilter, CloudRecursion
from .cycle import Sampling
from .genealogy import Genealogy
from .resampling import RESAMPLERS
from .screening import failure_warnings
from .sweep import Sweep, log_table, named, online_routine, sweeping_routine
from .weighing import bootstrap

# One call takes so many particles through a row, in all. Then the progress bar moves.
_AT_ONCE = 2_000_000
# The most stretches between jumps of the forcing in one row: here, and in exported code.
_STRETCHES, _EXPORTED_STRETCHES = 4096, 33
_EXPORTED_ATTEMPTS = 100_000


class ParticleRecursion(CloudRecursion):
    """Sequential importance resampling. A subclass may bring another proposal."""

    method = "particle"
    proposal = staticmethod(bootstrap)

    def __init__(self, *cloud: Any, resampling: str, threshold: float, jitter: bool) -> None:
        super().__init__(*cloud)
        checks.memory("The particles", self._count * (5 * len(self.model.states) + 10), "Use fewer.")
        self._resampling = checks.choice("resampling", resampling, RESAMPLERS)
        self._threshold = checks.fraction("threshold", threshold)
        self._constants = tuple(self.model.dynamics.constants()) if jitter else ()

    def own_memory(self) -> Memory:
        """`log_total` is what must be taken from the log-weights to normalise them."""
        equal = {"log_weights": np.zeros((1, self._count)), "log_total": math.log(self._count)}
        return super().own_memory() | equal | {"ess": float(self._count), "failed": 0}

    def process(self, memory: Memory, rows: LogRows, smooth: bool, tick: Progress) -> Track:
        states, sensors, count = len(self.model.states), len(self.sensors.names), len(rows.times)
        track, sweep, (log,) = Track.empty(count, states, sensors), Sweep(self, memory), log_table(rows)
        smoother = Genealogy(track, self._count, self.model.space) if smooth else None
        size = 1 if smoother else max(_AT_ONCE // self._count, 1)
        for first in range(0, count, size):
            part = slice(first, first + size)
            found = named(sweep.take(log[part], rows.part(part).part), states, sensors)
            track.mean[part], track.cov[part] = found.mean, found.cov.reshape(-1, states, states)
            track.log_likelihoods[part], track.ess[part] = found.log_likelihood[:, 0], found.ess[:, 0]
            track.innovations[part], track.spreads[part] = found.innovations, found.spreads
            track.rejected[part] = ~np.isnan(rows.readings[part]) & (found.used == 0)
            if smoother:
                x, weights, parents = (sweep.arrays[name].copy() for name in ("x", "weights", "parents"))
                smoother.extend(
                    parents.astype(np.intp) if found.resampled.item() else None, x.reshape(states, -1), weights
                )
            tick(len(found.mean))
        memory.update(sweep.memory())
        if smoother:
            smoother.finish()
        return track

    def sweeping(self, memory: Memory) -> Job:
        """Return the routine that takes many rows from this memory."""
        return self._job(sweeping_routine, memory, exported=False)

    def online(self, memory: Memory) -> Job:
        return self._job(online_routine, memory, exported=False)

    def exported(self, times: Array, inputs: Array, readings: Array) -> Job:
        """The steps are those that trials have chosen by the end of the rows."""
        first = self.first_memory()
        last = self.take(first, times, inputs, readings).memory
        if not last["moves"]:
            raise InputError("The log spans no time, so the particles' steps cannot be chosen. Give a longer one.")
        return self._job(online_routine, first | {name: last[name] for name in CHOICE}, exported=True)

    def _job(self, routine: Callable[[Sampling], CompiledRoutine], memory: Memory, exported: bool) -> Job:
        p, numerics, states = parameter_values(self.model), self._numerics, len(self.model.states)
        stepping = self._stepping(memory, p, 0)
        scheme, turns = stepping.integrator.scheme, self.model.space.turns or (0.0,) * states
        in_pieces = bool(numerics.path and scheme.sampler.in_pieces)
        kind = self._resampling, self._constants, turns, bool(numerics.step), in_pieces, exported
        values = {
            "params": p,
            "key halves": divmod(memory["key"], 2**32),
            "longest step": min(numerics.step or math.inf, memory["step"]),
            "pieces": memory["longest"] and numerics.pieces(scheme, memory["longest"], memory["time_scale"]),
            "totals": stepping.totals.T,
            "gates": self.gates,
            "threshold": self._threshold,
            "collapse": collapse_limit(self._count),
        }
        stretches = _EXPORTED_STRETCHES if exported else _STRETCHES
        limits = {"particles": self._count, "stretches": stretches, "attempts": _EXPORTED_ATTEMPTS * exported}
        return Job(
            routine(Sampling(stepping.integrator, self.sensors, self.proposal, *kind)),
            as_fields(memory) | values,
            limits,
        )

    def caller(self, memory: Memory, binding: Binding, gap: float = 0, rows: int = 1) -> Callable[[], int]:
        kernel, step = (
            binding.callee("weighing"),
            min(self._numerics.step or math.inf, memory["step"], memory["first_step"]),
        )
        pieces = binding.arrays["pieces"].item() if "pieces" in binding.arrays else 1
        rounds = (1 + (gap or memory["probed_gap"]) / step) * max(pieces, 1)
        shared = self._threads > 1 and kernel.effort(self._count, rounds) != "short"
        if shared or kernel.effort(self._count, rounds * rows) == "long":
            return functools.partial(binding.call_at_length, self._threads if shared else 1, {kernel: rounds})
        return binding.call

    def step_in(self, status: Status, memory: Memory, row: LogRows) -> None:
        """Choose or check the steps up to a row, as a routine has asked. Or raise the error that it has met."""
        if status == Status.NOT_FINITE:
            raise self._failure(memory, row, "All particles")
        if status == Status.TOO_MANY_STEPS:
            raise NumericalError(
                f"The model jumps in time over {_STRETCHES // 2} times {self._place(memory, row)}. Add rows between "
                "them, which may be blank, or give a step."
            )
        trial = dict(memory)
        steps = self._steps(trial, row)
        memory.update({name: trial[name] for name in CHOICE})
        if status == Status.NEEDS_CHECK:
            self._require_stable(trial, row, steps)

    def observers(self, first: int, count: int, seed: int, threads: int) -> Observers:
        return _Clouds([self.varied(seed=random_key(seed, f"loop {first + n}")) for n in range(count)])

    def warnings(self, memory: Memory) -> list[str]:
        return [*super().warnings(memory), *failure_warnings(memory["failed"])]


class _Clouds:
    """Closed loops whose clouds stay inside their routines. They are alike, so one trial of the steps serves all."""

    def __init__(self, recursions: list[ParticleRecursion]) -> None:
        self._recursion = recursions[0]
        self._sweeps = [Sweep(recursion, recursion.first_memory()) for recursion in recursions]

    def observe(self, rows: LogRows, samples: int) -> tuple[Array, Array]:
        recursion, chosen = self._recursion, {}
        shape = len(recursion.model.states), len(self._sweeps)
        means, cloud = np.full(shape, np.nan), np.full((samples, *shape), np.nan)

        def step_in(status: Status, memory: Memory, row: LogRows) -> None:
            if status != Status.NEEDS_TRIAL or row.times not in chosen:
                recursion.step_in(status, memory, row)
                chosen[row.times] = {name: memory[name] for name in CHOICE}
            seen = [
                row.held,
                *chosen[row.times]["probed_inputs"],
                *(memory["probed_inputs"] if memory["moves"] else []),
            ]
            memory.update(chosen[row.times], probed_inputs=np.array([np.min(seen, axis=0), np.max(seen, axis=0)]))

        for loop, (sweep, log) in enumerate(zip(self._sweeps, log_table(rows))):
            try:
                sweep.take(log, functools.partial(_row_of_loop, rows, loop), step_in)
            except NumericalError:
                continue  # the NaN makes the evaluation count this loop as failed
            means[:, loop] = sweep.arrays["mean"]
            if samples > 1:
                cloud[..., loop] = recursion.samples(sweep.memory(), samples)
        return means, means[None] if samples == 1 else cloud


def _row_of_loop(rows: LogRows, loop: int, index: int) -> LogRows:
    return LogRows(rows.starts[index], rows.times[index], *(values[index, :, loop] for values in rows[2:]))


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
