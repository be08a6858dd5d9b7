"""A request for many paths, cut into batches that any process can run."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ...engine import checks
from ...engine.checks import Array, Vector
from ...engine.errors import InputError
from ...engine.progress import Progress, silent
from ..integrals.wiener import Cutting, WienerPath
from ..model import Model
from ..schemes.method import Method
from ..timeline import input_timeline
from .run import Simulation, part_of

# Returns the first states of the paths from `first` on, as (state, path), with one path if all share it.
Starts = Callable[[int, int], Array]

_FLOATS_IN_A_BATCH = 2**22
_MOST_PATHS_IN_A_BATCH = 2**17


@runtime_checkable
class Distribution(Protocol):
    """A random first state, such as `filtering.Prior`, which this package cannot import."""

    def traced(self, model: Model) -> Any:
        """Return an object whose ``draw(model, seed, first, count)`` gives (state, path) states."""
        ...


InitialState = Vector | Distribution


def first_states(model: Model, x0: Any, paths: int | None, seed: int) -> tuple[Starts, int]:
    """Read x0, which is a state, one state for each path, or a prior; and settle the number of paths."""
    paths = None if paths is None else checks.count("paths", paths)
    if isinstance(x0, Distribution):
        return functools.partial(x0.traced(model).draw, model, seed), paths or 1
    if hasattr(x0, "keys") or checks.array("x0", x0).ndim < 2:
        states = checks.vector("x0", x0, model.states)[:, None]
    else:
        states = checks.array("x0", x0).T
        if states.shape != (len(model.states), paths or states.shape[1]) or not states.size:
            raise InputError(f"x0 has shape {states.T.shape}, but must be ({paths or 'paths'}, {len(model.states)}).")
    if (outside := np.flatnonzero((model.dynamics.clip(states) != states).any(axis=1))).size:
        name = model.states[outside[0]]
        raise InputError(f"x0 puts {name!r} outside its bounds {model.bounds[name]}.")
    return functools.partial(part_of, states), paths or states.shape[1]


@dataclass(frozen=True)
class Ensemble:
    """A prepared run, with where its paths start and, if it is given, their noise."""

    run: Simulation
    starts: Starts
    paths: int
    cutting: Cutting | None

    @classmethod
    def of(
        cls,
        model: Model,
        x0: Any,
        times: Any,
        inputs: Any,
        method: Method,
        paths: int | None,
        seed: int | None,
        noise: WienerPath | None = None,
    ) -> Ensemble:
        """Check the user's arguments, and choose the step."""
        times = checks.times("times", times)
        seed = checks.seed(seed)
        starts, paths = first_states(model, x0, paths if noise is None else _paths_of(noise, model, paths), seed)
        timeline = input_timeline(model, times, inputs)
        run = Simulation.prepare(model, method, starts(0, min(paths, 1024)), times, timeline, seed, drawn=noise is None)
        return cls(
            run,
            starts,
            paths,
            Cutting(noise, run.table.start, run.table.step, run.table.steps) if noise and len(run.table) else None,
        )

    @property
    def batch_size(self) -> int:
        """The paths in a batch. It depends on the job alone, so sums do not depend on the workers."""
        floats = len(self.run.times) * len(self.run.model.states) + (self.cutting.floats if self.cutting else 0)
        size = min(_FLOATS_IN_A_BATCH // floats, _MOST_PATHS_IN_A_BATCH, max(self.paths // 16, 256))
        return max(size // 8 * 8, 8)

    def batch(self, first: int, count: int, threads: int = 1, tick: Progress = silent) -> tuple[Array, int]:
        """Return some paths as (time, state, path), and how many steps the policy for bounds touched."""
        given = self.cutting and self.cutting.arrays(first, count)
        return self.run.paths(self.starts(first, count), first, count, threads, tick, given)


def _paths_of(noise: WienerPath, model: Model, paths: int | None) -> int:
    if not isinstance(noise, WienerPath):
        raise InputError("noise must be a WienerPath. Wrap increments with WienerPath.from_increments(dW, step).")
    if noise.shape[2] != len(model.noises) or paths not in (None, noise.shape[0]):
        raise InputError(
            f"The noise has shape {noise.shape}, but must be ({paths or 'paths'}, intervals, {len(model.noises)})."
        )
    return noise.shape[0]
