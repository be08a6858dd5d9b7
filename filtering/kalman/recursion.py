"""The recursion of the extended and the unscented filter: their kernel over a log, for `fit`, and in closed loops."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Binding, Job, Status
from ...engine.errors import NumericalError, state_text
from ...engine.floats import HUGE, TINY
from ...engine.progress import Progress
from ...sde import Model
from ...sde.dynamics import Dynamics
from ...sde.integrals.sampler import balanced_normals
from ...sde.model import model_arguments, parameter_values
from ...sde.schemes.method import Method
from ...sde.timeline import step_counts
from ..algebra import lower_factor, root
from ..findings import MODEL_REMEDY, Doubt
from ..prior import Prior, TracedPrior
from ..recursion import FilterSettings, Observers, Recursion, Sensors
from ..rows import LogRows, Samples, Track
from ..run import Run
from ..sensors import SensorBank
from ..state import FilterState
from ..step import Request
from .bounds import confined
from .correction import reads_linearly
from .exponential import is_linear
from .kernel import BeliefAccount, Variant, gaussian_kernel
from .prediction import MOST_ATTEMPTS, STALLED, Limits, Moments
from .smoother import rauch_tung_striebel
from .step import GaussianState, GaussianStep

GAUSSIAN_TOLERANCE = 1e-4
_ROWS_AT_ONCE = 20_000
# The loop of attempts also has a round before the first, and one after the last.
_LIMITS = {"attempts": MOST_ATTEMPTS + 2, "segments": MOST_ATTEMPTS}
_ACCOUNT = BeliefAccount.layout()


class KalmanRecursion(Recursion):
    """The recursion of the extended filter, "ekf", or the unscented one, "ukf"."""

    kept = GaussianState
    batched = True

    def __init__(
        self,
        method: str,
        model: Model,
        sensors: Sensors,
        prior: Prior | TracedPrior,
        order: float | None,
        step: float | None,
        tolerance: float,
        scheme: str,
        check: bool = False,
    ) -> None:
        super().__init__(model, sensors, prior)
        self.method, model = method, self.model
        self.sensors.require_gaussian(method)
        self.numerics = Method.of(1.5 if order is None else order, step, "law", tolerance, scheme)
        self.order = order
        self._moments = Moments.of(model.dynamics, "held" if method == "ukf" else "none", self.numerics, order)
        # No other method does better on a linear model.
        linear = is_kalman_exact(model.dynamics, self.sensors)
        self.remedy = MODEL_REMEDY if linear else f"{self.remedy} {MODEL_REMEDY}"
        self.gauged = check and (not linear or any(self.sensors.wraps))
        # This only tells how long a run may take, so that a long one can be interrupted.
        start = model_arguments(model, self.prior.time or 0, self.prior.moments(model)[0], None)
        self._time_scale = 1 / (float(model.dynamics.rate(*start)) + TINY)

    def with_belief(self, state: FilterState) -> GaussianState:
        belief = np.vstack([state.mean, lower_factor(state.cov)])
        wild = np.full(len(self.gates), HUGE)
        return GaussianState(*state, belief=belief, steps=np.array([HUGE, 0.0]), longest=0.0, forced=0, wild=wild)

    def job(self, state: GaussianState, smooth: bool) -> Job:
        """The exponential step is compiled only for a model that has proved stiff."""
        return self._job(state, state.stiff, smooth, exported=False)

    def exported(self, samples: Samples) -> Job:
        # On the machine, the exponential step cannot be compiled when it turns out to be needed.
        return self._job(self.first_state(), stiff=True, smooth=False, exported=True)

    def _job(self, state: FilterState, stiff: bool, smooth: bool, exported: bool) -> Job:
        moments = self._moments.when_stiff if stiff else self._moments
        step = GaussianStep(self.model.dynamics, self.sensors, moments, smooth, self.gauged)
        return self.job_for(step, state, {"limits": Limits.of(self.numerics)}, _LIMITS, exported)

    def caller(self, state: GaussianState, binding: Binding, span: float, rows: int) -> Callable[[], int]:
        if binding.callee("filter").effort(1, self._rounds(span, rows)) == "long":
            return functools.partial(binding.call_at_length, 1, {})
        return binding.call

    def _rounds(self, span: float, rows: int) -> float:
        """Return about how often a kernel's inner loops run."""
        step = self.numerics.step
        steps = span / step if step else min(span / self._time_scale, MOST_ATTEMPTS * rows)
        return len(self.model.states) * (steps + 10 * rows)

    def process(self, run: Run, tick: Progress) -> None:
        states = len(self.model.states)
        linked = np.empty((len(run.rows.times) * run.smooth, 1 + 2 * states, 2 * states))
        if run.smooth:
            run.attach("linked", linked)
        run.take_all(_ROWS_AT_ONCE, tick)
        if not run.smooth:
            return
        mean, cov = rauch_tung_striebel(linked)
        if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
            raise NumericalError("The smoother overflowed. Give a little noise to the states that decay without any.")
        run.track.mean[:], run.track.cov[:] = confined(self.model, run.rows.times, run.rows.inputs, mean, cov)

    def answer(self, request: Request, run: Run) -> GaussianState | None:
        if request == Request.PATIENCE:
            rows = run.rows.part(run.pending)
            step_counts(rows.starts, rows.times, self.numerics.step or np.inf)  # which refuses too many
            return None
        state = run.state()
        return state.replace(steps=np.array([state.steps[0], TINY]))

    def failure(self, status: Status, run: Run) -> NumericalError:
        sound = int(_ACCOUNT.unpack(run.binding.arrays["account"]).sound_rows)
        row = run.pending.start + sound
        state = state_text(self.model.states, run.track.mean[row - 1] if sound else run.kept.mean)
        cause = f"It blows up, or the gap needs over {MOST_ATTEMPTS:,} steps"
        return NumericalError(
            f"The belief broke down between the times {run.rows.starts[row]:.12g} and {run.rows.times[row]:.12g}, from "
            f"the state {state}. {'Use a smaller step, or none' if self.numerics.step else cause}. Check the "
            "parameters, narrow the prior, or give bounds to a state under a root or a logarithm."
        )

    def instability(self, rows: LogRows, means: Array) -> str | None:
        return self._moments.instability(self.model, self.numerics.step or np.inf, rows, means)

    def settings(self, state: GaussianState) -> FilterSettings:
        return self._moments.settings(state.stiff, state.longest)

    def warnings(self, state: GaussianState) -> list[str]:
        return [Doubt.SLIDING(count=state.forced)] if state.forced else []

    def samples(self, state: GaussianState, count: int) -> Array:
        return self.model.space.project(_gaussian_samples(state.mean[None], state.cov[None], count)[..., 0])

    def observers(self, first: int, count: int, seed: int, threads: int) -> Observers:
        state: GaussianState = self.first_state()
        return _Lanes(self, state.belief[..., None], state.steps[:, None], threads)

    def within(self, tolerance: float) -> KalmanRecursion:
        """Return a copy whose steps keep this tolerance, if that is looser."""
        changed = copy.copy(self)
        changed.numerics = dataclasses.replace(self.numerics, tolerance=max(tolerance, self.numerics.tolerance))
        return changed

    def in_lanes(
        self,
        variant: Variant,
        paths: int,
        rows: LogRows,
        own: Mapping[str, ArrayLike],
        threads: int,
        stiff: bool = False,
    ) -> dict[str, Array]:
        """Run the step's kernel with a filter on each path. Of the track, only the last row is kept."""
        count, states = len(rows.times), len(self.model.states)
        arrays = {
            "count": [count],
            "gates": self.gates,
            "wild": np.full(len(self.gates), HUGE),
            "limits": Limits.of(self.numerics),
            "p": parameter_values(self.model),
        }
        kernel = gaussian_kernel(self._moments.when_stiff if stiff else self._moments, self.sensors, variant)
        outputs = kernel(
            paths,
            {**arrays, **rows.ports(), **own},
            records={"scores": count, f"{Track.prefix}cov": states, "last": 1 + states},
            rounds=self._rounds(rows.times[-1] - rows.starts[0], count),
            threads=threads,
        )
        if not stiff and (_ACCOUNT.unpack(outputs["account"]).status == STALLED).any():
            return self.in_lanes(variant, paths, rows, own, threads, stiff=True)
        return outputs


@built_once
def is_kalman_exact(dynamics: Dynamics, bank: SensorBank) -> bool:
    """Tell whether a Gaussian belief stays Gaussian."""
    return is_linear(dynamics) and reads_linearly(bank) and not any(sd.uses(1) for sd in bank.sds)


def gaussian_twin(model: Model, sensors: SensorBank, prior: TracedPrior) -> KalmanRecursion:
    """Return the extended filter in which all sensors' errors count as Gaussian."""
    return KalmanRecursion("ekf", model, sensors.as_gaussian(), prior, None, None, GAUSSIAN_TOLERANCE, "auto")


def _gaussian_samples(means: Array, covs: Array, count: int) -> Array:
    """Return (sample, state, Gaussian) points."""
    return (means[..., None] + root(covs) @ balanced_normals(means.shape[1], count, 0)).T


@dataclass
class _Lanes:
    """Closed loops whose filters are the paths of one kernel."""

    recursion: KalmanRecursion
    beliefs: Array
    steps: Array
    threads: int

    def observe(self, rows: LogRows, samples: int) -> tuple[Array, Array]:
        own = {"belief": self.beliefs, "steps": self.steps}
        outputs = self.recursion.in_lanes(
            Variant(), rows.readings.shape[-1], rows, own, self.threads, self.steps[1].any()
        )
        self.beliefs = outputs["last"]
        self.steps = _ACCOUNT.unpack(outputs["account"]).steps
        means, covs = (outputs[Track.prefix + name].T for name in ("mean", "cov"))
        return means.T, means.T[None] if samples == 1 else _gaussian_samples(means, np.nan_to_num(covs), samples)
