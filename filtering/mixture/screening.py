"""The mixture's particles after a row, and which of the row's readings may weigh them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ..particle.predictive import Prediction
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


def screen(weigh: Callable[[Array], Weighed], weighed: Weighed, used: Array) -> tuple[Weighed, Array, bool]:
    """Leave out the readings that no particle explains, if the particles as `weighed` by the `used` ones show any.

    Also return which are used then, and whether one was impossible.
    """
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
