"""A controller's step program in many closed loops at once."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ...engine.checks import Array
from ...engine.parallel import each
from ..controller import Controller
from ..forecast import Forecast
from ..limits import InputLimits
from ..step import BoundStep

# In operations. Less is not worth waking a thread for, and during more Ctrl-C would go unheard for long.
_LEAST_SHARE, _MOST_SHARE = 1e6, 3e7
# Kernels work on whole groups of so many paths.
_GROUP = 8


class ControllerBatch:
    """Splits the loops into shares for the threads. `flags` holds each path's findings so far."""

    def __init__(self, controller: Controller, paths: int, plant: InputLimits, threads: int) -> None:
        work = min(max(controller.operations * paths / threads, _LEAST_SHARE), _MOST_SHARE)
        size = _GROUP * int(np.ceil(work / controller.operations / _GROUP))
        self._controller = controller
        self._shares = [
            (slice(first, first + size), controller.in_batch(min(size, paths - first), plant, threads))
            for first in range(0, paths, size)
        ]
        self._executor = ThreadPoolExecutor(threads, "itokit") if threads > 1 and size < paths else None
        self.flags = np.zeros(paths, dtype=np.int64)

    def step(self, t: float, cloud: Array, held: Array | None, forecast: Forecast) -> Array:
        """Return the (input, path) inputs for a (sample, state, path) cloud, after the inputs that the plant got."""

        def step(paths: slice, bound: BoundStep) -> Array:
            if held is not None:
                # NaN would say that there was no last input.
                bound.state.held[:] = np.where(np.isnan(held[:, paths]), 0, held[:, paths])
            self._controller.step(bound, t, cloud[..., paths], forecast)
            if bound.state.flags.any():
                self.flags[paths] |= bound.state.flags.astype(np.int64)
            return bound.state.held

        return np.concatenate(list(each(step, self._shares, self._executor)), axis=1)
