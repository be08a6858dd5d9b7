"""Decide which of a row's readings may weigh the particles."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.floats import TINY
from ..rows import LogRows, Track


class Weighed(NamedTuple):
    """Particles after a row, along the last axis, with the kernel's `account` of their steps."""

    x: Any
    log_weights: Array
    best: int
    failed: int
    innovations: Array
    spreads: Array
    account: Any

    @classmethod
    def of(cls, x: Any, log_weights: Array, prediction: Array, used: Array, account: Any) -> Weighed:
        """`prediction` has the totals of failures, of weights, and of weighted residuals and their mean squares."""
        failed, weight, *sums = prediction.tolist()
        judged = [
            _in_sd(first / weight, second / weight) if is_used and weight > 0 else (math.nan, math.nan)
            for first, second, is_used in zip(sums, sums[len(used) :], used.tolist())
        ]
        innovations, spreads = np.array(judged).T
        return cls(x, log_weights, int(log_weights.argmax()), int(failed), innovations, spreads, account)

    @property
    def top(self) -> float:
        """The largest log-weight."""
        return float(self.log_weights[0, self.best])

    @property
    def ess(self) -> float:
        """The effective sample size."""
        if self.top == -np.inf:
            return 0.0
        weights = np.exp(self.log_weights[0] - self.top)
        return float(weights.sum() ** 2 / (weights @ weights))


def _in_sd(mean: float, mean_square: float) -> tuple[float, float]:
    """Return a residual's mean in its standard deviations, and that sd."""
    sd = math.sqrt(max(mean_square - mean * mean, 1e-15 * mean_square, TINY))
    return mean / sd, sd


def screen(
    weigh: Callable[[Array], Weighed],
    everything: Weighed,
    row: LogRows,
    gates: Sequence[float],
    track: Track,
    index: int,
) -> Weighed | None:
    """Weigh by the readings, less those beyond a gate and those that no particle explains, and note them in the track.

    `everything` is the result with all readings. None means that no particle is left even without any.
    """
    present = ~np.isnan(row.readings)
    used = present & ~(np.abs(everything.innovations) > gates)
    weighed = everything if (used == present).all() else weigh(used)
    if weighed.top == -np.inf:
        candidates, used = np.flatnonzero(used), np.zeros_like(used)
        if (weighed := weigh(used)).top == -np.inf:
            return None
        track.log_likelihoods[index] = -np.inf
        for sensor in candidates:
            used[sensor] = True
            trial = weigh(used)
            used[sensor] = trial.top > -np.inf
            weighed = trial if used[sensor] else weighed
    track.innovations[index], track.rejected[index] = everything.innovations, present & ~used
    track.spreads[index] = everything.spreads
    return weighed


def failure_warnings(failed: int) -> list[str]:
    """Return the warning for particles that stopped being finite."""
    if not failed:
        return []
    return [
        f"{failed} times a particle or its likelihood stopped being finite, and it lost its "
        "weight. Give bounds to a state under a root or a logarithm, or shorten a step that you gave."
    ]
