"""The mixture's particles after a row, and which of the row's readings may weigh them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ..particle.weighing import Prediction
from ..sensors import within_gates
from .kernel import Totals


class Weighed(NamedTuple):
    """Particles after a row, along the last axis, with the kernel's totals."""

    beliefs: Array
    steps: Array
    log_weights: Array
    totals: Totals
    prediction: Prediction

    @property
    def top(self) -> float:
        """The largest log-weight."""
        return float(self.log_weights.max())

    @property
    def ess(self) -> float:
        """The effective sample size."""
        if self.top == -np.inf:
            return 0.0
        weights = np.exp(self.log_weights[0] - self.top)
        return float(weights.sum() ** 2 / (weights @ weights))


def screen(
    weigh: Callable[[Array], Weighed], everything: Weighed, present: Array, innovations: Array, gates: Sequence[float]
) -> tuple[Weighed, Array, bool]:
    """Weigh by the readings, less those beyond a gate and those that no particle explains.

    `everything` is the result with all readings. Also return which are used, and whether one was impossible.
    """
    used = within_gates(present, innovations, gates) > 0
    weighed = everything if (used == present).all() else weigh(used)
    if weighed.top > -np.inf:
        return weighed, used, False
    candidates = np.flatnonzero(used)
    used = np.zeros_like(used)
    weighed = weigh(used)
    for sensor in candidates if weighed.top > -np.inf else ():
        used[sensor] = True
        trial = weigh(used)
        used[sensor] = trial.top > -np.inf
        weighed = trial if used[sensor] else weighed
    return weighed, used, True
