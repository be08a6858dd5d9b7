"""The recursion of the extended and the unscented filter: their kernel over a log, for `fit`, and in closed loops."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.compiler import Job, Kernel
from ...engine.errors import NumericalError, listing, state_text
from ...engine.floats import HUGE, LARGE, TINY
from ...engine.progress import Progress
from ...sde import Model
from ...sde.integrals.sampler import balanced_normals
from ...sde.model import model_arguments, parameter_values
from ...sde.schemes.method import Method
from ...sde.timeline import step_counts
from ..algebra import lower_factor, root
from ..diagnostics import MODEL_REMEDY
from ..online.live import as_fields
from ..prior import Prior, TracedPrior
from ..recursion import Memory, Observers, Recursion, Sensors
from ..rows import LogRows, Track
from ..sensors import SensorBank
from .bounds import confined
from .correction import reads_linearly
from .exponential import is_linear
from .kernel import MOST_SHARPENING, Figures, Variant, gaussian_kernel
from .online import LIMITS, gaussian_routine
from .prediction import MOST_ATTEMPTS, STALLED, Moments, sliding_warnings
from .smoother import rauch_tung_striebel

GAUSSIAN_TOLERANCE = 1e-4
_ROWS_AT_ONCE = 20_000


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
        sensors: Sensors,
        prior: Prior | TracedPrior,
        order: float | None,
        step: float | None,
        tolerance: float,
        scheme: str,
    ) -> None:
        super().__init__(model, sensors, prior)
        self.method, model = method, self.model
        self.sensors.require_gaussian(method)
        self._numerics = Method.of(1.5 if order is None else order, step, "law", tolerance, scheme)
        self._moments = Moments.of(model.dynamics, "held" if method == "ukf" else "none", self._numerics, order)
        # No other method does better on a linear model.
        linear = is_linear(model.dynamics) and reads_linearly(self.sensors)
        self.remedy = MODEL_REMEDY if linear else f"{self.remedy} {MODEL_REMEDY}"
        self._kernels: dict[tuple[bool, Variant], Kernel] = {}
        # This only tells how long a run may take, so that a long one can be interrupted.
        start = model_arguments(model, self.prior.time or 0, self.prior.moments(model)[0], None)
        self._time_scale = 1 / (float(model.dynamics.rate(*start)) + TINY)

    def own_memory(self) -> Memory:
        mean, cov = self.prior.moments(self.model)
        belief = np.vstack([mean, lower_factor(cov)])
        return {"belief": belief, "steps": np.array([HUGE, 0.0]), "longest": 0.0, "forced": 0}

    def samples(self, memory: Memory, count: int) -> Array:
        return self.model.space.project(_gaussian_samples(memory["mean"][None], memory["cov"][None], count)[..., 0])

    def observers(self, first: int, count: int, seed: int, threads: int) -> Observers:
        memory = self.first_memory()
        return _Batch(self, memory["belief"][..., None], memory["steps"][:, None], threads)

    def online(self, memory: Memory) -> Job:
        return self._job(self._moments.when_stiff if memory["steps"][1] > 0 else self._moments, memory, False)

    def exported(self, times: Array, inputs: Array, readings: Array) -> Job:
        # On the machine, the exponential step cannot be compiled when it turns out to be needed.
        return self._job(self._moments.when_stiff, self.first_memory(), True)

    def _job(self, moments: Moments, memory: Memory, exported: bool) -> Job:
        values = {
            "params": parameter_values(self.model),
            "settings": [1, *self.gates],
            "limits": [self._numerics.tolerance, MOST_ATTEMPTS, self._numerics.step or 0],
        }
        routine = gaussian_routine(moments, self.sensors, exported)
        return Job(routine, as_fields(memory) | values, LIMITS)

    def advance_all(self, beliefs: Array, steps: Array, rows: LogRows, threads: int) -> dict[str, Array]:
        """Take many filters through one row, and return the kernel's outputs. The last axis is the filter's."""
        arrays = self._arrays(rows, self.gates) | {"belief": beliefs, "steps": steps}
        return self._call(Variant(), rows.readings.shape[-1], arrays, bool(steps[1].any()), threads=threads)

    def within(self, tolerance: float) -> KalmanRecursion:
        """Return a copy whose steps keep this tolerance, if that is looser."""
        changed = copy.copy(self)
        changed._numerics = dataclasses.replace(self._numerics, tolerance=max(tolerance, self._numerics.tolerance))
        return changed

    def differentiate(self, rows: LogRows, attempts: int, threads: int) -> Callable[[Array, Array], Derivatives | None]:
        """Return the rows' log-likelihood with every gate open, as a function of parameters and directions in them.

        It gives None where the filter breaks down, or needs more than `attempts` steps in one gap.
        """
        arrays = self._arrays(rows, [np.inf] * len(self.sensors.names), attempts) | {"steps": [[HUGE], [0]]}
        return functools.partial(self._derivatives, arrays, threads)

    def _derivatives(self, arrays: dict[str, Any], threads: int, p: Array, directions: Array) -> Derivatives | None:
        variant, count = Variant(prior=(self.prior.mean, self.prior.cov)), directions.shape[1]
        found = self._call(variant, count, arrays | {"p": p, "directions": directions}, False, threads)["figures"]
        if not (np.abs(found := found[:, 1:]) < LARGE).all():
            return None
        return Derivatives(float(found[:, 0, 0].sum()), found[:, 1].sum(axis=0), found[:, 2:].reshape(-1, count))

    def _arrays(self, rows: LogRows, gates: Sequence[float], attempts: int = MOST_ATTEMPTS) -> dict[str, Any]:
        """Return what the kernel reads about the rows. Their signals may have a last axis of filters."""
        step_counts(rows.starts, rows.times, self._numerics.step or np.inf)
        return {
            "settings": [len(rows.times), *gates],
            "limits": [self._numerics.tolerance, attempts, self._numerics.step or 0],
            "p": parameter_values(self.model),
            "gaps": np.column_stack([rows.starts, rows.times]),
            "signals": np.atleast_3d(rows.signals(~np.isnan(rows.readings), axis=1)),
        }

    def _call(
        self, variant: Variant, paths: int, arrays: dict[str, Any], stiff: bool, threads: int = 1
    ) -> dict[str, Array]:
        """Run a kernel. The exponential step is compiled only for a model that has been `stiff`, or proves so."""
        if (kernel := self._kernels.get((stiff, variant))) is None:
            kernel = gaussian_kernel(self._moments.when_stiff if stiff else self._moments, self.sensors, variant)
            self._kernels[stiff, variant] = kernel
        gaps, size = arrays["gaps"], len(self.model.states) * (1 + variant.linked)
        steps = min((gaps[-1, 1] - gaps[0, 0]) / (self._numerics.step or self._time_scale), MOST_ATTEMPTS * len(gaps))
        records = {"figures": 1, "means": 1, "covs": size, "linked": 1 + size}
        records = {name: count * len(gaps) for name, count in records.items()} | {"last": 1 + len(self.model.states)}
        outputs = kernel(paths, arrays, records=records, rounds=size * (steps + 10 * len(gaps)), threads=threads)
        if not stiff and (outputs["figures"][:, 0] == STALLED).any():
            return self._call(variant, paths, arrays, True, threads)
        return outputs

    def process(self, memory: Memory, rows: LogRows, smooth: bool, tick: Progress) -> Track:
        states, count, parts = len(self.model.states), len(rows.times), []
        for first in range(0, count, _ROWS_AT_ONCE):
            part = rows.part(slice(first, first + _ROWS_AT_ONCE))
            arrays = self._arrays(part, self.gates)
            arrays |= {"belief": memory["belief"][..., None], "steps": memory["steps"][:, None]}
            outputs = self._call(Variant(solo=True, linked=smooth), 1, arrays, memory["steps"][1] > 0)
            parts.append({name: values[..., 0] for name, values in outputs.items()})
            self._require_finite(part, parts[-1], memory["belief"][0])
            memory.update(belief=parts[-1]["last"], steps=Figures.of(parts[-1]["figures"]).steps[-1].copy())
            tick(len(part.times))
        whole = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts[1:] else parts[0]
        if smooth:
            mean, cov = rauch_tung_striebel(whole["linked"].reshape(count, -1, 2 * states))
            if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
                raise NumericalError(
                    "The smoother overflowed. Give a little noise to the states that decay without any."
                )
            mean, cov = confined(self.model, rows.times, rows.inputs, mean, cov)
        else:
            mean, cov = whole["means"], whole["covs"].reshape(count, states, states)
        figures, blank = Figures.of(whole["figures"]), np.isnan(rows.readings)
        memory["longest"] = max(memory["longest"], float(figures.longest.max()))
        memory["forced"] += int(figures.forced.sum())
        warnings = _sharpening_warnings(rows.times[figures.sharpening > MOST_SHARPENING[0]])
        return Track(
            mean,
            cov,
            figures.log_likelihoods,
            np.where(blank, np.nan, figures.innovations),
            np.where(blank, np.nan, figures.spreads),
            ~blank & (figures.used == 0),
            np.full(count, np.nan),
            warnings + self._moments.step_warnings(self.model, self._numerics.step, rows, mean),
        )

    def _require_finite(self, rows: LogRows, outputs: dict[str, Array], first: Array) -> None:
        if (sound := Figures.of(outputs["figures"]).status == 0).all():
            return
        means = outputs["means"] if "means" in outputs else outputs["linked"][:: 1 + 2 * len(first)]
        row = int(sound.argmin())
        state = state_text(self.model.states, means[row - 1] if row else first)
        cause = f"It blows up, or the gap needs over {MOST_ATTEMPTS:,} steps"
        raise NumericalError(
            f"The belief broke down between the times {rows.starts[row]:.12g} and {rows.times[row]:.12g}, from the "
            f"state {state}. {'Use a smaller step, or none' if self._numerics.step else cause}. Check the "
            "parameters, narrow the prior, or give bounds to a state under a root or a logarithm."
        )

    def settings(self, memory: Memory) -> dict[str, Any]:
        return self._moments.settings(memory["steps"][1] > 0) | {"step": memory["longest"]}

    def warnings(self, memory: Memory) -> list[str]:
        return sliding_warnings(memory["forced"])


def gaussian_twin(model: Model, sensors: SensorBank, prior: TracedPrior) -> KalmanRecursion:
    """Return the extended filter in which all sensors' errors count as Gaussian."""
    return KalmanRecursion("ekf", model, sensors.as_gaussian(), prior, None, None, GAUSSIAN_TOLERANCE, "auto")


def _sharpening_warnings(times: Array) -> list[str]:
    if not times.size:
        return []
    return [
        f"At the times {listing(times.tolist())} a reading was over {MOST_SHARPENING[0] ** 0.5:.0e} times as precise "
        "as its prediction, so round-off has spoilt the covariance. Narrow the prior."
    ]


def _gaussian_samples(means: Array, covs: Array, count: int) -> Array:
    """Return (sample, state, Gaussian) points."""
    return (means[..., None] + root(covs) @ balanced_normals(means.shape[1], count, 0)).T


@dataclass
class _Batch:
    """Closed loops whose filters are the paths of one kernel."""

    recursion: KalmanRecursion
    beliefs: Array
    steps: Array
    threads: int

    def observe(self, rows: LogRows, samples: int) -> tuple[Array, Array]:
        outputs = {}
        for row in range(len(rows.times)):
            outputs = self.recursion.advance_all(self.beliefs, self.steps, rows.part(slice(row, row + 1)), self.threads)
            self.beliefs, self.steps = outputs["last"], Figures.of(outputs["figures"]).steps[0]
        means, covs = outputs["means"][0].T, outputs["covs"].T
        return means.T, means.T[None] if samples == 1 else _gaussian_samples(means, np.nan_to_num(covs), samples)
