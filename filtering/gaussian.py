"""The continuous-discrete extended and unscented Kalman filters, compiled over whole logs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from ..sde import Model, NumericalError
from ..sde.checks import Array
from ..sde.errors import state_text
from ..sde.formula import Formula, built_once, ca, split
from ..sde.machine import Kernel, Program
from ..sde.method import Method
from ..sde.stepper import Point
from ..sde.timeline import step_counts
from .algebra import packed_places
from .base import Filter, Memory
from .moments import Moments
from .prediction import Control, longest_steps, predict
from .prior import Prior
from .rows import Rows, Track
from .sensors import Bank, Sensor
from .smoothing import rauch_tung_striebel

GAUSSIAN_TOLERANCE = 1e-4
MOST_ATTEMPTS = 100_000
_ROWS_AT_ONCE = 20_000


@built_once
def gaussian_kernel(moments: Moments, bank: Bank, prior: tuple[Formula, Formula] | None = None) -> Kernel:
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
        longest = predict(program, moments, point, belief, h, Control(end - start, fixed, most, tolerance, attempts))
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


class GaussianFilter(Filter):
    """What the extended and the unscented filter share."""

    _unscented: ClassVar[bool]

    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor] | Sensor,
        prior: Prior,
        *,
        order: float | None = None,
        step: float | None = None,
        tolerance: float = GAUSSIAN_TOLERANCE,
    ) -> None:
        super().__init__(model, sensors, prior)
        self._bank.require_gaussian(self._method)
        self._numerics = Method.of(1.5 if order is None else order, step, "law", tolerance)
        self._moments = Moments(model._dynamics, self._unscented, None if order is None else self._numerics.order)
        self._kernel = gaussian_kernel(self._moments, self._bank)
        self._places = len(model.states) + packed_places(len(model.states))
        self.reset()
        # This only tells how long a run may take, so that a long one can be interrupted.
        self._time_scale = 1 / (float(model._dynamics.rate(*model._point(self.time or 0, self.mean, None))) + 1e-300)

    def _first_memory(self) -> Memory:
        return {"next_step": 1e300, "longest": 0.0}

    def _belief(self, memory: Memory) -> Array:
        """Return the kernel's record of a belief: the mean, the packed covariance and the next step."""
        belief = np.empty(self._moments.size + 1)
        belief[: len(memory["mean"])], belief[self._places], belief[-1] = (
            memory["mean"],
            memory["cov"],
            memory["next_step"],
        )
        return belief[:, None]

    def _arrays(self, rows: Rows, gates: Sequence[float], attempts: int = MOST_ATTEMPTS) -> dict[str, Any]:
        """Return what the kernel reads about the rows. Their signals may have a last axis of filters."""
        gaps, present, step = rows.times - rows.starts, ~np.isnan(rows.readings), self._numerics.step
        fixed = gaps / step_counts(rows.starts, rows.times, step) if step else 0 * gaps
        most = fixed if step else longest_steps(self.model, rows.starts, rows.times)
        signals = [rows.held, rows.slopes, rows.inputs, np.where(present, rows.readings, 0), present]
        return {
            "settings": [len(gaps), self._numerics.tolerance, attempts, *gates],
            "p": self.model._values,
            "times": np.array([rows.starts, rows.times, fixed, most]).T.copy(),
            "signals": np.atleast_3d(np.concatenate(signals, axis=1)),
        }

    def _process(self, memory: Memory, rows: Rows, smooth: bool, advance: Callable[[float], object]) -> Track:
        moments, states, count = self._moments, len(self.model.states), len(rows.times)
        kernel = (
            gaussian_kernel(Moments(moments.dynamics, moments.unscented, moments.order, True), self._bank)
            if smooth
            else self._kernel
        )
        belief, parts = self._belief(memory), []
        for first in range(0, count, _ROWS_AT_ONCE):
            part = rows.part(slice(first, first + _ROWS_AT_ONCE))
            arrays, size = self._arrays(part, self._bank.gates) | {"belief": belief}, len(part.times)
            steps = (part.times[-1] - part.starts[0]) / min(self._numerics.step or self._time_scale, belief[-1, 0])
            parts.append(kernel(1, arrays, records={"track": size, "predictions": size}, rounds=5 * steps + 100 * size))
            self._require_finite(part, parts[-1]["track"][..., 0], belief[:, 0])
            belief = parts[-1]["track"][-1, : moments.size + 1]
            advance(size)
        output = np.concatenate([part["track"][..., 0] for part in parts])
        figures, sensors = output[:, moments.size + 1 :], len(self._bank.names)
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

    def _require_finite(self, rows: Rows, output: Array, first: Array) -> None:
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

    def _settings(self) -> dict[str, Any]:
        return {"order": self._moments.order, "accuracy": "law", "step": self._memory["longest"]}


class ExtendedKalmanFilter(GaussianFilter):
    """The Kalman filter of the model's linearisation about the mean. It is exact for a linear model.

    Noise that depends on the state is averaged over the belief. Bounds clip the mean.

    Parameters
    ----------
    model : sde.Model
    sensors : sequence of Sensor
        They must be Gaussian.
    prior : Prior
    order : {0.5, 1.0, 1.5, 2.0}, optional
        Predict with the mean and covariance of this scheme's step. By default the moment equations are
        integrated with a fourth-order rule, which is more accurate for the same work.
    step : float, optional
        The longest step. By default steps adapt.
    tolerance : float
        The error of an adaptive step, in standard deviations of the belief.
    """

    _method = "ekf"
    _unscented = False


class UnscentedKalmanFilter(GaussianFilter):
    """A Kalman filter that linearises through sigma points, so it feels curvature across the belief.

    It takes the arguments of `ExtendedKalmanFilter`, and costs about as many times more as there are states.
    """

    _method = "ukf"
    _unscented = True
