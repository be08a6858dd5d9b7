"""The continuous-discrete Kalman recursion, compiled over whole logs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Kernel, Program
from ...engine.compiler.formula import Formula, ca, split
from ...engine.errors import InputError, NumericalError, state_text
from ...engine.floats import HUGE, LARGE, TINY
from ...engine.progress import Progress
from ...sde import Model
from ...sde.integrals.sampler import balanced_normals
from ...sde.model import model_arguments, parameter_values
from ...sde.schemes.method import Method
from ...sde.schemes.scheme import Point
from ...sde.timeline import step_counts
from ..algebra import packed_places, root
from ..prior import Prior
from ..recursion import Memory, Observers, Recursion
from ..rows import LogRows, Track
from ..sensors import Sensor, SensorBank
from .moments import Moments
from .prediction import StepControl, longest_steps, predict
from .smoother import rauch_tung_striebel

GAUSSIAN_TOLERANCE = 1e-4
MOST_ATTEMPTS = 100_000
_ROWS_AT_ONCE = 20_000


@built_once
def gaussian_kernel(moments: Moments, bank: SensorBank, prior: tuple[Formula, Formula] | None = None) -> Kernel:
    """Compile a filter over many rows. Each path is a filter of its own.

    With the formulas of a `prior`, it starts there, and each path differentiates along a parameter direction.
    """
    dynamics, sensors = moments.dynamics, len(bank.names)
    _, states, inputs, parameters = dynamics.sizes
    program = Program(tangents=bool(prior), firm_zero=dynamics.singular or any(f.singular for f in bank.values))
    rows, tolerance, attempts, gates = split(program.shared("settings", 3 + sensors), 1, 1, 1, sensors)
    p, identity = program.variable(program.shared("p", parameters)), ca.SX.eye(states)
    stored = program.read("belief", moments.size + 1)
    first, _ = moments.parts(ca.vertcat(stored[:-1], ca.vec(identity)))
    if prior:
        program.set((program.tangent(p), program.read("directions", parameters)))
    mean, cov = (formula.symbolic(p) for formula in prior) if prior else (first.mean, first.cov)
    belief, h = program.variable(moments.join(mean, cov, identity)), program.variable(stored[-1], constant=True)
    with program.loop(rows):
        start, end, fixed, most = split(program.shared("times", 4), 1, 1, 1, 1)
        record = program.read("signals", 3 * inputs + 2 * sensors)
        held, slope, u, y, present = split(record, inputs, inputs, inputs, sensors, sensors)
        point = Point(start, belief[:states], held, dynamics.ramp(slope), p)
        longest = predict(
            program, moments, point, belief, h, StepControl(end - start, fixed, most, tolerance, attempts)
        )
        if moments.linked:
            program.write("predictions", belief)
        result = moments.parts(belief)[0].corrected(bank, point._replace(t=end, u=u), y, present, gates)
        corrected = moments.clipped(moments.join(result.mean, result.cov, identity))
        if prior:
            scores = ca.vertcat(program.tangent(result.residuals), 2**0.5 * program.tangent(result.sds))
            slope = program.tangent(result.log_likelihood)
            program.write("track", result.log_likelihood, slope, scores / ca.vertcat(result.sds, result.sds))
        else:
            figures = result.log_likelihood, longest, result.innovations, result.used
            program.write("track", corrected[: moments.size], h, *figures)
        program.set((belief, corrected))
    return program.compile()


class Derivatives(NamedTuple):
    """A log-likelihood, its slope along each direction, and (reading, direction) scores.

    The scores' products with each other add up to Fisher's information.
    """

    value: float
    slopes: Array
    scores: Array


class KalmanRecursion(Recursion):
    """The recursion of the extended filter, "ekf", or the unscented one, "ukf"."""

    batched = True

    def __init__(
        self,
        method: str,
        model: Model,
        sensors: Sequence[Sensor] | Sensor,
        prior: Prior,
        order: float | None,
        step: float | None,
        tolerance: float,
        scheme: str,
    ) -> None:
        super().__init__(model, sensors, prior)
        self.method = method
        self.sensors.require_gaussian(method)
        self._numerics = Method.of(1.5 if order is None else order, step, "law", tolerance, scheme)
        if scheme == "exponential":
            raise InputError(
                f"The method {method!r} has no exponential scheme. Use a particle filter, or leave scheme out."
            )
        order = self._numerics.order if scheme == "taylor" else order
        self._moments = Moments(model.dynamics, method == "ukf", None if order is None else self._numerics.order)
        self._kernel = gaussian_kernel(self._moments, self.sensors)
        self._places = len(model.states) + packed_places(len(model.states))
        # This only tells how long a run may take, so that a long one can be interrupted.
        start = model_arguments(model, self.prior.time or 0, self.prior.moments(model)[0], None)
        self._time_scale = 1 / (float(model.dynamics.rate(*start)) + TINY)

    def samples(self, memory: Memory, count: int) -> Array:
        return _gaussian_samples(memory["mean"][None], memory["cov"][None], count)[..., 0]

    def observers(self, first: int, count: int, seed: int, threads: int) -> Observers:
        return _Batch(self, self._belief(self.first_memory()), threads)

    def advance_all(self, beliefs: Array, rows: LogRows, threads: int) -> tuple[Array, Array, Array]:
        """Take many filters through one row, whose signals have a last axis of filters.

        Return their new records, and from those the (state, filter) means and (filter, state, state) covariances.
        """
        arrays = self._arrays(rows, self.sensors.gates) | {"belief": beliefs}
        beliefs = self._kernel(rows.readings.shape[-1], arrays, threads=threads, rounds=5)["track"][: len(beliefs)]
        return beliefs, beliefs[: len(self.model.states)], beliefs[self._places].T

    def differentiate(self, rows: LogRows, attempts: int) -> Callable[[Array, Array], Derivatives | None]:
        """Return the rows' log-likelihood with every gate open, as a function of parameters and directions in them.

        It gives None where the filter breaks down, or needs more than `attempts` steps in one gap.
        """
        kernel = gaussian_kernel(self._moments, self.sensors, (self.prior.mean, self.prior.cov))
        arrays = self._arrays(rows, [np.inf] * len(self.sensors.names), attempts)
        arrays["belief"] = self._belief(self.first_memory())
        size = len(rows.times)

        def derivatives(p: Array, directions: Array) -> Derivatives | None:
            count, varied = directions.shape[1], arrays | {"p": p, "directions": directions}
            track = kernel(count, varied, records={"track": size}, rounds=20 * size)["track"]
            if not (np.abs(track) < LARGE).all():
                return None
            return Derivatives(float(track[:, 0, 0].sum()), track[:, 1].sum(axis=0), track[:, 2:].reshape(-1, count))

        return derivatives

    def own_memory(self) -> Memory:
        return {"next_step": HUGE, "longest": 0.0}

    def _belief(self, memory: Memory) -> Array:
        """Return the kernel's record of a belief: the mean, the packed covariance and the next step."""
        belief = np.empty(self._moments.size + 1)
        belief[: len(memory["mean"])], belief[self._places], belief[-1] = (
            memory["mean"],
            memory["cov"],
            memory["next_step"],
        )
        return belief[:, None]

    def _arrays(self, rows: LogRows, gates: Sequence[float], attempts: int = MOST_ATTEMPTS) -> dict[str, Any]:
        """Return what the kernel reads about the rows. Their signals may have a last axis of filters."""
        gaps, present, step = rows.times - rows.starts, ~np.isnan(rows.readings), self._numerics.step
        fixed = gaps / step_counts(rows.starts, rows.times, step) if step else 0 * gaps
        most = fixed if step else longest_steps(self.model, rows.starts, rows.times)
        signals = [rows.held, rows.slopes, rows.inputs, np.where(present, rows.readings, 0), present]
        return {
            "settings": [len(gaps), self._numerics.tolerance, attempts, *gates],
            "p": parameter_values(self.model),
            "times": np.array([rows.starts, rows.times, fixed, most]).T.copy(),
            "signals": np.atleast_3d(np.concatenate(signals, axis=1)),
        }

    def process(self, memory: Memory, rows: LogRows, smooth: bool, tick: Progress) -> Track:
        moments, states, count = self._moments, len(self.model.states), len(rows.times)
        kernel = (
            gaussian_kernel(Moments(moments.dynamics, moments.unscented, moments.order, True), self.sensors)
            if smooth
            else self._kernel
        )
        belief, parts = self._belief(memory), []
        for first in range(0, count, _ROWS_AT_ONCE):
            part = rows.part(slice(first, first + _ROWS_AT_ONCE))
            arrays, size = self._arrays(part, self.sensors.gates) | {"belief": belief}, len(part.times)
            steps = (part.times[-1] - part.starts[0]) / min(self._numerics.step or self._time_scale, belief[-1, 0])
            parts.append(kernel(1, arrays, records={"track": size, "predictions": size}, rounds=5 * steps + 100 * size))
            self._require_finite(part, parts[-1]["track"][..., 0], belief[:, 0])
            belief = parts[-1]["track"][-1, : moments.size + 1]
            tick(size)
        output = np.concatenate([part["track"][..., 0] for part in parts])
        figures, sensors = output[:, moments.size + 1 :], len(self.sensors.names)
        log_likelihoods, longest, innovations, used = (
            figures[:, 0],
            figures[:, 1],
            figures[:, 2:-sensors],
            figures[:, -sensors:],
        )
        memory.update(next_step=float(belief[-1, 0]), longest=max(memory["longest"], float(longest.max())))
        blank = np.isnan(rows.readings)
        track = Track(
            output[:, :states],
            output[:, self._places],
            log_likelihoods,
            np.where(blank, np.nan, innovations),
            ~blank & (used == 0),
            np.full(count, np.nan),
        )
        if smooth:
            ahead = np.concatenate([part["predictions"][..., 0] for part in parts])
            transitions = ahead[:, moments.size :].reshape(count, states, states)
            rauch_tung_striebel(track, ahead[:, :states], ahead[:, self._places], transitions)
            if not (np.isfinite(track.mean).all() and np.isfinite(track.cov).all()):
                raise NumericalError(
                    "The smoother overflowed. Give a little noise to the states that decay without any."
                )
        return track

    def _require_finite(self, rows: LogRows, output: Array, first: Array) -> None:
        sound = np.isfinite(output[:, : self._moments.size + 2]).all(axis=1)
        variances = output[:, self._places.diagonal()]
        if self._numerics.step and variances.min() < 0:
            sound &= (variances >= -1e-6 * np.fmax.accumulate(np.abs(variances)) - 1e-200).all(axis=1)
        if not sound.all():
            row = int(sound.argmin())
            state = state_text(self.model.states, output[row - 1] if row else first)
            remedy = (
                "Use a smaller step, or none"
                if self._numerics.step
                else f"It blows up, or the gap needs over {MOST_ATTEMPTS:,} steps"
            )
            raise NumericalError(
                f"The belief broke down between the times {rows.starts[row]:.12g} and {rows.times[row]:.12g}, from the "
                f"state {state}. {remedy}. Check the "
                "parameters, narrow the prior, or give bounds to a state under a root or a logarithm."
            )

    def settings(self, memory: Memory) -> dict[str, Any]:
        scheme = "taylor" if self._moments.order else None
        return {"scheme": scheme, "order": self._moments.order, "accuracy": "law", "step": memory["longest"]}


def _gaussian_samples(means: Array, covs: Array, count: int) -> Array:
    return (means[..., None] + root(covs) @ balanced_normals(means.shape[1], count, 0)).T


@dataclass
class _Batch:
    """Closed loops whose filters are the paths of one kernel."""

    recursion: KalmanRecursion
    beliefs: Array
    threads: int

    def observe(self, before: float, t: float, held: Array, readings: Array, samples: int) -> tuple[Array, Array]:
        inputs = held[None]
        rows = LogRows(np.array([before]), np.array([t]), inputs, 0 * inputs, inputs, readings[None])
        self.beliefs, means, covs = self.recursion.advance_all(self.beliefs, rows, self.threads)
        return means, means[None] if samples == 1 else _gaussian_samples(means.T, np.nan_to_num(covs), samples)
