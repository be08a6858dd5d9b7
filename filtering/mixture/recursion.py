"""The recursion of the mixture filter: resample, run the kernel, and merge."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.compiler import random_key, thread_count
from ...engine.errors import NumericalError, state_text
from ...engine.floats import HUGE, TINY
from ...engine.progress import Progress
from ...sde import Model
from ...sde.integrals.sampler import balanced_normals
from ...sde.model import model_arguments, parameter_values
from ...sde.schemes.method import Method
from ..algebra import lower_factor, standard_deviations, weighted_moments
from ..diagnostics import MODEL_REMEDY
from ..kalman.bounds import confined
from ..kalman.prediction import MOST_ATTEMPTS, Moments, sliding_warnings
from ..particle.resampling import systematic
from ..particle.screening import Weighed, failure_warnings, screen
from ..prior import Prior
from ..recursion import Memory, Recursion
from ..rows import LogRows, Track
from ..sensors import Sensor
from .kernel import Totals, mixture_kernel
from .merging import merged
from .smoother import Lineages

# A particle's work goes with the cube of the states. By default there is this much, within these numbers of particles.
_USUAL_WORK, _FEWEST, _MOST = 160_000, 200, 20_000
# The default bend falls with the root of the particles, as the error of sampling does.
_BEND_TIMES_ROOT = 2
# The test for a merge costs about a row's work.
_ROWS_BETWEEN_MERGES = 8
# A row should leave this many particles that count. Otherwise the bend is eased by the first factor at a time, up to
# the second. It is tightened again by the third after each row that leaves plenty.
_ENOUGH = 100
_EASING, _MOST_EASED, _TIGHTENING = 4, 256, 0.8
# The particles are resampled when fewer than this share of them count.
_THRESHOLD = 0.5
# A bend may ask for this many steps in a time scale of the model, within these numbers in a gap.
_STEPS_IN_A_TIME_SCALE, _STEPS_IN_A_GAP = 16, (8, 1024)


def _single(belief: Array, steps: Array) -> Memory:
    """Return the entries with which one particle stands for all."""
    return {"beliefs": belief[..., None], "steps": steps[:, None], "log_weights": np.zeros((1, 1))}


class MixtureRecursion(Recursion):
    """Keeps each particle's mean and factor as "beliefs". While it is one Gaussian, one particle serves."""

    method = "mixture"
    remedy = f"Use more particles. {MODEL_REMEDY}"

    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor] | Sensor,
        prior: Prior,
        particles: int | None,
        bend: float | None,
        numerics: Method,
        order: float | None,
        seed: int | None,
        threads: int | None,
    ) -> None:
        super().__init__(model, sensors, prior)
        model = self.model
        usual = min(max(_USUAL_WORK // len(model.states) ** 3, _FEWEST), _MOST)
        self._count = checks.count("particles", usual if particles is None else particles, least=2)
        checks.memory("The particles", 4 * self._count * (len(model.states) + 2) ** 2, "Use fewer.")
        self._bend = _BEND_TIMES_ROOT / math.sqrt(self._count) if bend is None else checks.positive("bend", bend)
        self._numerics = numerics
        self._moments = Moments.of(model.dynamics, "redrawn", numerics, order)
        self.seed = checks.seed(seed)
        self._threads = thread_count(threads)

    def own_memory(self) -> Memory:
        (mean, cov), states = self.prior.moments(self.model), len(self.model.states)
        rate = float(self.model.dynamics.rate(*model_arguments(self.model, self.prior.time or 0, mean, None)))
        means, factor = mean[:, None], lower_factor(cov)
        if drawn := list(range(states) if self.prior.samples is not None else self.prior.uniform_states):
            # Gaussians about as wide as the draws are apart fill the space between, with the prior's covariance.
            width = self._count ** (-1 / len(drawn))
            draws = self.prior.draw(self.model, self.seed, 0, self._count)[drawn]
            means = means.repeat(self._count, axis=1)
            means[drawn] += math.sqrt(1 - width**2) * (draws - means[drawn])
            factor[drawn] *= width
        count = means.shape[1]
        return {
            "beliefs": np.concatenate([means[None], factor[..., None].repeat(count, axis=2)]),
            "steps": np.array([[HUGE], [0], [0]]).repeat(count, axis=1),
            "log_weights": np.full((1, count), -math.log(count)),
            "seed": self.seed,
            "key": random_key(self.seed, "mixture"),
            "rows": 0,
            "failed": 0,
            "forced": 0,
            "longest": 0.0,
            "eased": 1.0,  # the factor on the bend that the dynamics are allowed
            "eased_rows": 0,
            "time_scale": 1 / (rate + TINY),
        }

    def checkpoint(self, memory: Memory) -> Memory:
        return self._multiplied(memory) | {"distinct": memory["log_weights"].size}

    def restored(self, memory: Memory) -> Memory:
        return memory | _single(memory["beliefs"][..., 0], memory["steps"][:, 0]) if memory["distinct"] == 1 else memory

    def _multiplied(self, memory: Memory) -> Memory:
        """Return the memory with all particles, if one stood for them."""
        if memory["log_weights"].size > 1:
            return memory
        copies = {name: memory[name].repeat(self._count, axis=-1) for name in ("beliefs", "steps")}
        return memory | copies | {"log_weights": np.full((1, self._count), -math.log(self._count))}

    def components(self, memory: Memory) -> tuple[Array, Array, Array]:
        """Return all particles' means, covariances and weights."""
        memory = self._multiplied(memory)
        factors = np.moveaxis(memory["beliefs"][1:], -1, 0)
        means, covs = confined(
            self.model,
            memory["time"] or 0,
            np.zeros(len(self.model.inputs)) if memory["inputs"] is None else memory["inputs"],
            memory["beliefs"][0].T.copy(),
            factors @ factors.mT,
        )
        states = len(self.given.model.states)
        return means[:, :states], covs[:, :states, :states], np.exp(memory["log_weights"][0])

    def samples(self, memory: Memory, count: int) -> Array:
        # In order along the widest state, evenly spaced picks give every peak its share.
        beliefs, weights = memory["beliefs"], np.exp(memory["log_weights"][0])
        order = np.argsort(beliefs[0, np.argmax(np.diag(memory["cov"]))])
        picks = beliefs[..., order[systematic(weights[order], count, self._random(memory))]]
        offsets = np.einsum("ijn,jn->in", picks[1:], balanced_normals(len(picks[0]), count, 0))
        return self.model.space.nearest(self.model.space.plus(picks[0].T, offsets.T), memory["mean"])

    def _random(self, memory: Memory) -> np.random.Generator:
        return np.random.default_rng([memory["key"], memory["rows"]])

    def process(self, memory: Memory, rows: LogRows, smooth: bool, tick: Progress) -> Track:
        states = len(self.model.states)
        track = Track.empty(len(rows.times), states, len(self.sensors.names))
        smoother = (
            Lineages(track, lambda index, *parts: self._moments_of(rows.part(index), *parts), self.model.space)
            if smooth
            else None
        )
        gaps = np.column_stack([rows.starts, rows.times])
        for index in range(len(rows.times)):
            row = rows.part(index)
            parents = self._resample(memory) if row.times > row.starts else np.arange(memory["log_weights"].size)
            weigh = functools.partial(self._weigh, memory, row, gaps[index], smooth)
            everything = self._weigh_or_ease(memory, weigh, ~np.isnan(row.readings))
            if not (weighed := screen(weigh, everything, row, self.gates, track, index)):
                raise self._failure(memory, row)
            log_total, weights = self._accept(memory, weighed)
            if (~np.isnan(row.readings) & ~track.rejected[index]).any():
                track.log_likelihoods[index] += log_total
            track.ess[index] = 1 / (weights @ weights) if len(weights) > 1 else self._count
            track.mean[index], track.cov[index] = self._summary(row, memory["beliefs"], weights)
            memory["cov"] = track.cov[index].copy()
            if smoother:
                smoother.extend(np.resize(parents, len(weights)), np.moveaxis(weighed.x[0], -1, 0), weights)
            elif len(weights) > 1 and memory["rows"] % _ROWS_BETWEEN_MERGES == 0:
                self._merge(memory, weights)
            tick(1)
        if smoother:
            smoother.finish()
        track.warnings.extend(self._moments.step_warnings(self.model, self._numerics.step, rows, track.mean))
        return track

    def _resample(self, memory: Memory) -> Array:
        weights = np.exp(memory["log_weights"][0])
        if _THRESHOLD * len(weights) * (weights @ weights) <= 1:
            return np.arange(len(weights))
        parents = systematic(weights, self._count, self._random(memory))
        memory.update({name: memory[name].take(parents, axis=-1) for name in ("beliefs", "steps")})
        memory["log_weights"] = np.full((1, self._count), -math.log(self._count))
        return parents

    def _weigh_or_ease(self, memory: Memory, weigh: Callable[[Array], Weighed], used: Array) -> Weighed:
        """Weigh the particles. If splits have left too few that count, and wider Gaussians mend that, take those."""
        weighed, enough, before = weigh(used), min(_ENOUGH, self._count / 8), memory["eased"]
        if weighed.log_weights.size == 1 or weighed.ess > 2 * enough:
            memory["eased"] = max(before * _TIGHTENING, 1.0) if used.any() else before
            return weighed
        best, eased = weighed, before
        while weighed.ess < enough and weighed.account.splits and memory["eased"] < _MOST_EASED:
            memory["eased"] *= _EASING
            if (weighed := weigh(used)).ess > min(2 * best.ess, enough):
                best, eased = weighed, memory["eased"]
        memory["eased"] = eased
        return best

    def _weigh(
        self, memory: Memory, row: LogRows, gap: Array, linked: bool, used: Array, stiff: bool = False
    ) -> Weighed:
        """Take every particle through the row. The result's `x` has their records and their steps."""
        count, length, size = memory["log_weights"].size, gap[1] - gap[0], len(self.model.states) * (1 + linked)
        shortest = length / np.clip(_STEPS_IN_A_TIME_SCALE * length / memory["time_scale"], *_STEPS_IN_A_GAP)
        strides = np.where(memory["steps"][2:], memory["steps"][2:], shortest)
        stiff = stiff or bool(memory["steps"][1].any())
        arrays = {
            "settings": [self._bend, memory["eased"], shortest],
            "limits": [self._numerics.tolerance, MOST_ATTEMPTS, self._numerics.step or 0],
            "sds": standard_deviations(memory["cov"]),
            "p": parameter_values(self.model),
            "gaps": gap,
            "signals": row.signals(used),
            "belief": memory["beliefs"],
            "carried": np.concatenate([memory["steps"][:2], strides, memory["log_weights"]]),
        }
        outputs = mixture_kernel(self._moments.when_stiff if stiff else self._moments, self.sensors, linked)(
            count,
            arrays,
            records={"beliefs": 1 + size},
            key=memory["key"],
            stream=memory["rows"],
            threads=self._threads,
            rounds=10 * size,
        )
        totals, prediction = np.split(outputs["prediction"], [len(Totals._fields)])
        account = Totals(*totals.tolist())
        if account.stalled and not stiff:
            return self._weigh(memory, row, gap, linked, used, stiff=True)
        if account.splits and count == 1:
            return self._weigh(self._multiplied(memory), row, gap, linked, used, stiff)
        return Weighed.of((outputs["beliefs"], outputs["steps"]), outputs["posterior"], prediction, used, account)

    def _accept(self, memory: Memory, weighed: Weighed) -> tuple[float, Array]:
        """Make the weighed particles the belief. Return the log of their total weight, and their shares of it."""
        (records, steps), states = weighed.x, len(self.model.states)
        weights = np.exp(weighed.log_weights[0] - weighed.top)
        log_total, account = weighed.top + math.log(weights.sum()), weighed.account
        # Peaks that lie whole turns apart would let the mean jump between them.
        records[0, :states] = self.model.space.gathered(records[0, :states], weights)
        memory.update(beliefs=records[: 1 + states, :states], steps=steps, log_weights=weighed.log_weights - log_total)
        memory["eased_rows"] += int(memory["eased"] > 1)
        memory.update(rows=memory["rows"] + 1, failed=memory["failed"] + weighed.failed)
        memory["forced"] += int(account.forced)
        memory["longest"] = max(memory["longest"], account.longest / len(weights))
        return log_total, weights / weights.sum()

    def _merge(self, memory: Memory, weights: Array) -> None:
        beliefs = memory["beliefs"]
        if (belief := merged(self.model.space.gathered(beliefs[0], weights), beliefs[1:], weights)) is not None:
            memory.update(_single(belief, np.median(memory["steps"], axis=1)))

    def _summary(self, row: LogRows, beliefs: Array, weights: Array) -> tuple[Array, Array]:
        if self.model.space.bounded or self.model.space.angles:
            factors = np.moveaxis(beliefs[1:], -1, 0).copy()
            return self._moments_of(row, beliefs[0].T, factors @ factors.mT.copy(), weights)
        mean, between = weighted_moments(beliefs[0], weights)
        columns = (beliefs[1:] * np.sqrt(weights)).reshape(len(mean), -1)
        return mean, between + columns @ columns.T

    def _moments_of(self, row: LogRows, means: Array, covs: Array, weights: Array) -> tuple[Array, Array]:
        means, covs = confined(self.model, row.times, row.inputs, means, covs)
        mean, between = weighted_moments(self.model.space.gathered(means.T, weights), weights)
        return mean, between + np.tensordot(weights, covs, 1) / weights.sum()

    def _failure(self, memory: Memory, row: LogRows) -> NumericalError:
        state = state_text(self.model.states, np.median(memory["beliefs"][0], axis=1))
        return NumericalError(
            f"All particles stopped being finite between the times {row.starts:.12g} and {row.times:.12g}, from the "
            f"state {state}. Bound a state that is under a root or a logarithm, or shorten a step that you gave. "
            "Otherwise the model blows up."
        )

    def settings(self, memory: Memory) -> dict[str, Any]:
        settings = {"step": memory["longest"], "seed": memory["seed"], "particles": self._count}
        return self._moments.settings(bool(memory["steps"][1].any())) | settings

    def warnings(self, memory: Memory) -> list[str]:
        warnings = [*sliding_warnings(memory["forced"]), *failure_warnings(memory["failed"])]
        if memory["eased_rows"]:
            warnings.append(
                f"On {memory['eased_rows']} of {memory['rows']} rows the particles were too few for a bend of "
                f"{self._bend:.2g}, so their Gaussians stayed wider, as in an unscented filter. Use more particles if "
                "the shape of the belief matters, or a larger bend."
            )
        return warnings
