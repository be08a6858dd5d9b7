"""Stochastic gradient descent on a policy, with a multiplier that keeps a chance constraint."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.errors import NumericalError
from ...engine.floats import LARGE, SMALL, TINY
from ...engine.progress import Progress
from ..closed_loop.risk import RISK_AIM, robust_sd
from .families import Family
from .pathwise import Rollouts, Simulator

_LEARNING_RATE = 0.02
_MULTIPLIER_RATE = 0.03
# A path's sensitivity is capped at this many times the median.
_OUTLIER = 30
# Adam's running means of the gradient and of its square: what each keeps of its past, and takes of the present.
_DECAYS, _GAINS = (0.9, 0.99), (0.1, 0.01)


def _limit_for(sensitivities: Array, cost_weights: Array, margin_weights: Array) -> float:
    """Return a cap far above the usual sensitivity of the paths that serve the cost, or the constraint."""
    groups = (
        sensitivities[(weights > 0) & (sensitivities > 0)] for weights in (cost_weights, margin_weights.sum(axis=0))
    )
    return max((_OUTLIER * float(np.median(group)) for group in groups if len(group)), default=math.inf)


@dataclass
class Descent:
    """Adam, on fresh paths at every iteration so that the policy cannot learn their noise.

    The chance constraint is kept as a bound on a quantile of each path's worst margin. Unlike the
    probability itself, that has a gradient even when every path breaks the constraint.
    """

    simulator: Simulator
    family: Family
    weights: Array
    paths: int
    tail: float  # the share of the worst paths whose mean is minimised
    batches: Iterator[int]
    pace: float = 1.0  # a share of the full learning rate
    back_off: float = 0.0  # added to every margin
    multiplier: float = 0.0
    moved: bool = False
    _moments: list[Array] = field(default_factory=list)
    _count: int = 0
    _limit: float | None = None

    def run(self, iterations: int, first_rate: float, last_rate: float, tick: Progress, leak: bool = False) -> None:
        """Descend, with a rate that falls from one share of the pace to another. A leak frees saturated inputs."""
        for rate in np.geomspace(first_rate, last_rate, iterations) * self.pace * _LEARNING_RATE:
            rollouts = self.simulator(self.weights, self.paths, next(self.batches))
            self.weights = self.weights - rate * self._direction(self.gradient(rollouts, True, leak))
            tick(1)

    def cost(self, rollouts: Rollouts) -> float:
        """Return the mean or the CVaR. A failed path counts as the worst one."""
        if not (sound := np.isfinite(rollouts.costs)).any():
            return math.inf
        costs = np.sort(np.where(sound, rollouts.costs, rollouts.costs[sound].max()))
        return float(costs[-math.ceil(self.tail * len(costs)) :].mean())

    def objective(self, rollouts: Rollouts) -> float:
        """Return the cost with the constraint's penalty."""
        margins = np.nan_to_num(rollouts.margins.max(axis=0))
        return self.cost(rollouts) + self.multiplier * (self.quantile(margins) + self.back_off)

    def quantile(self, margins: Array) -> float:
        """Return the margin that a little less than the accepted share of the paths exceeds."""
        return float(np.quantile(margins, 1 - RISK_AIM * self.simulator.problem.cost.risk))

    def gradient(self, rollouts: Rollouts, learn: bool = False, leak: bool = False) -> Array:
        """Return the gradient of the objective in the family's coordinates."""
        sound = np.flatnonzero((np.abs(rollouts.costs) < LARGE) & (rollouts.margins < LARGE).all(axis=0))
        if not len(sound):
            raise NumericalError(
                "Every path stopped being finite under the policy. Use a smaller step, bound the inputs, "
                "or start from a Law that stabilises the model."
            )
        cost_weights, margin_weights = np.zeros_like(rollouts.costs), np.zeros_like(rollouts.margins)
        worst = (
            sound if self.tail == 1 else sound[np.argsort(rollouts.costs[sound])[-math.ceil(self.tail * len(sound)) :]]
        )
        cost_weights[worst] = 1 / len(worst)
        if self.simulator.problem.constrained:
            margins = rollouts.margins.max(axis=0)[sound]
            pressure = self._pressure(rollouts.costs[sound], margins) if learn else self.multiplier
            near = sound[self._borderline(margins)]
            margin_weights[rollouts.margins[:, near].argmax(axis=0), near] = pressure / len(near)
        if self._limit is None:
            _, sensitivities = self.simulator.gradient(rollouts, cost_weights, margin_weights)
            self._limit = _limit_for(sensitivities, cost_weights, margin_weights)
        by_period, sensitivities = self.simulator.gradient(rollouts, cost_weights, margin_weights, self._limit, leak)
        self._limit = _limit_for(sensitivities, cost_weights, margin_weights)
        blend = self.family.blend
        return blend.T @ (by_period if len(blend) > 1 else by_period.sum(axis=0, keepdims=True)) * self.family.scale

    def _borderline(self, margins: Array) -> Array:
        """Return the paths at the quantile or, while too many break the constraint, those that barely do.

        A path far beyond the limit has often run away with its input saturated, and teaches nothing.
        """
        edge = max(self.simulator.problem.cost.risk * len(margins), np.sum(margins + self.back_off > 0))
        width = max(0.6 * self.simulator.problem.cost.risk * len(margins), 0.15 * edge)
        return np.argsort(-margins)[int(edge - width) : math.ceil(edge + width)]

    def _pressure(self, costs: Array, margins: Array) -> float:
        """Steer the multiplier's logarithm by the quantile's error, with integral and proportional action."""
        excess = self.quantile(margins) + self.back_off
        margin_sd = robust_sd(margins) + 0.05 * abs(excess) + SMALL
        natural = (robust_sd(costs) + 0.1 * abs(costs.mean()) + self._effort) / (margin_sd + abs(np.median(margins)))
        error = float(np.clip(2 * excess / margin_sd, -1, 1))
        wanted = (self.multiplier or natural) * math.exp(_MULTIPLIER_RATE * error)
        self.multiplier = min(max(wanted, 1e-3 * natural), 1e3 * natural)
        return self.multiplier * math.exp(1.5 * error)

    def _direction(self, gradient: Array) -> Array:
        self._count += 1
        self.moved |= bool(gradient.any())
        first, second = self._moments or (0 * gradient, 0 * gradient)
        if typical := math.sqrt(second.sum() / (1 - _DECAYS[1] ** self._count)):
            # One wild batch must not throw the weights far.
            gradient = gradient * min(1, 3 * typical / (np.linalg.norm(gradient) + TINY))
        self._moments = [
            _DECAYS[0] * first + _GAINS[0] * gradient,
            _DECAYS[1] * second + _GAINS[1] * np.minimum(gradient**2, LARGE**2),
        ]
        first, second = (moment / (1 - keep**self._count) for moment, keep in zip(self._moments, _DECAYS))
        return self.expand(first / (np.sqrt(second) + 1e-4 * math.sqrt(second.mean()) + TINY))

    def expand(self, coordinates: Array) -> Array:
        """Return the change in weights for a change in coordinates."""
        return self.family.blend @ coordinates * self.family.scale

    def best_of(self, candidates: list[Array]) -> Array:
        """Return the weights that cost least on common paths."""
        judges = next(self.batches)
        return min(candidates, key=lambda each: self.cost(self.simulator(each, 4 * self.paths, judges)))

    def _nudged(self, sign: int) -> float:
        """Return the cost after a small change of all weights."""
        nudge = self.expand(np.full((self.family.blend.shape[1], len(self.family.scale)), 0.02))
        return self.cost(self.simulator(self.weights + sign * nudge, self.paths, 0))

    def at_a_minimum(self) -> bool:
        """Tell a gradient that is zero at a minimum from one that is zero because nothing has any effect."""
        return min(self._nudged(-1), self._nudged(1)) > self._nudged(0)

    @lazy
    def _effort(self) -> float:
        """The cost of a small change of policy, which scales the multiplier even where the cost is zero."""
        here, there = self._nudged(0), self._nudged(1)
        return min(abs(there - here), abs(here) or math.inf, LARGE) or 1.0

    def promise(self, take: bool = False) -> float:
        """Return the relative gain that a step along the gradient gives, on paths that did not choose it."""
        gradient = self.gradient(self.simulator(self.weights, 4 * self.paths, next(self.batches)))
        direction, judges = self.expand(gradient / (np.abs(gradient).max() + TINY)), next(self.batches)
        own = self.simulator(self.weights, 4 * self.paths, judges)

        def sure_gain(size: float) -> float:
            """A few lucky paths must not pass for a gain, so two standard errors are taken off."""
            trial = self.simulator(self.weights - size * direction, 4 * self.paths, judges)
            # The multiplier is too noisy to price a trade between cost and risk, so none is counted.
            before, after = (self.quantile(np.nan_to_num(each.margins.max(axis=0))) for each in (own, trial))
            if after > max(before, -self.back_off):
                return 0.0
            ours, theirs = (np.clip(np.nan_to_num(each.costs), -LARGE, LARGE) for each in (own, trial))
            return self.cost(own) - self.cost(trial) - 2 * (ours - theirs).std() / math.sqrt(len(ours))

        gain, size = max((sure_gain(size), size) for size in (0.003, 0.02, 0.1, 1, 10))
        if take and gain > 0:
            self.weights = self.weights - size * direction
        return max(gain, 0) / (np.abs(own.costs[np.isfinite(own.costs)]).mean() + TINY)
