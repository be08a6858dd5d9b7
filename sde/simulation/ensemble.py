"""A request for many paths, cut into batches that any process can run."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeGuard

import numpy as np

from ...engine import checks
from ...engine.checks import Array, Vector
from ...engine.errors import InputError
from ...engine.progress import Progress, silent
from ..dynamics import Dynamics
from ..integrals.wiener import Cutting, WienerPath
from ..model import Model, ModelFunction, require_model, require_values, trace_vector
from ..schemes.method import Method
from ..schemes.stopping import boundary
from ..timeline import Timeline, input_timeline, input_values
from .run import Batch, Simulation, part_of

# Returns the first states of the paths from `first` on, as (state, path), with one path if all share it.
Starts = Callable[[int, int], Array]

_TRIAL_STARTS = 1024
_FLOATS_IN_A_BATCH = 2**22
_MOST_PATHS_IN_A_BATCH = 2**17


class Distribution(Protocol):
    """A random first state, such as `filtering.Prior`, which this package cannot import."""

    def traced(self, model: Model) -> Any:
        """Return an object whose ``draw(model, seed, first, count)`` gives (state, path) states."""
        ...


InitialState = Vector | Distribution


def _is_random(x0: object) -> TypeGuard[Distribution]:
    """Before Python 3.12, `isinstance` with a protocol takes as long as a hundred steps."""
    return hasattr(x0, "traced")


def first_states(model: Model, x0: Any, paths: int | None, seed: int) -> tuple[Starts, int]:
    """Read x0, which is a state, one state for each path, or a prior; and settle the number of paths."""
    require_model(model)
    require_values(model)
    paths = None if paths is None else checks.count("paths", paths)
    if _is_random(x0):
        return functools.partial(x0.traced(model).draw, model, seed), paths or 1
    states = _given_states(model, x0, paths)
    if model.space.bounded:
        _require_inside(model, states)
    return functools.partial(part_of, states), paths or states.shape[1]


def _given_states(model: Model, x0: Any, paths: int | None) -> Array:
    """Return x0 as (state, path), with one path if all share it."""
    if hasattr(x0, "keys"):
        return checks.vector("x0", x0, model.states)[:, None]
    values = checks.array("x0", x0)
    if values.ndim < 2:
        return checks.one_for_each("x0", values, model.states)[:, None]
    if values.shape != (paths or len(values), len(model.states)) or not values.size:
        raise InputError(f"x0 has shape {values.shape}, but must be ({paths or 'paths'}, {len(model.states)}).")
    return values.T


def _require_inside(model: Model, states: Array) -> None:
    outside = np.less(states.T, model.space.lower) | np.greater(states.T, model.space.upper)
    if np.count_nonzero(outside):
        name = model.states[outside.any(axis=0).argmax()]
        raise InputError(f"x0 puts {name!r} outside its bounds {model.bounds[name]}.")


@dataclass(frozen=True)
class Ensemble:
    """A prepared run, with where its paths start and, if it is given, their noise.

    The run may start before the first of the `times` that were asked for.
    """

    run: Simulation
    times: Array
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
        stop: ModelFunction | None = None,
        threads: int = 1,
        in_memory: bool = False,
    ) -> Ensemble:
        """Check the user's arguments, and choose the steps. Paths that are to be `in_memory` must fit there."""
        require_model(model)
        times = checks.times("times", times)
        seed = checks.seed(seed)
        starts, paths = first_states(model, x0, paths if noise is None else _paths_of(noise, model, paths), seed)
        if in_memory:
            floats = paths * len(times) * len(model.states)
            checks.memory("The paths", floats, "Ask for fewer paths or times, or use summarize.")
        random = _is_random(x0)
        outputs, timeline = _from_start(model, getattr(x0, "start", None) if random else None, times, inputs)
        dynamics = with_stop(model, stop)
        # The steps must not depend on the seed, so a prior's trial paths have draws of their own.
        sample = first_states(model, x0, paths, 0)[0](0, _TRIAL_STARTS) if random else starts(0, paths)
        run = Simulation.prepare(
            model, dynamics, method, sample, outputs, timeline, seed, paths, noise is None, threads
        )
        if noise and method.path:
            # The path is then the only source of chance, also for what happens at walls.
            run = dataclasses.replace(run, seed=noise.seed or 0)
        table = run.table
        return cls(
            run,
            times,
            starts,
            paths,
            Cutting(noise, table.start, table.step, table.steps) if noise and len(table) else None,
        )

    @property
    def batch_size(self) -> int:
        """The paths in a batch. It depends on the job alone, so sums do not depend on the workers."""
        floats = len(self.run.times) * len(self.run.model.states) + (self.cutting.floats if self.cutting else 0)
        size = min(_FLOATS_IN_A_BATCH // floats, _MOST_PATHS_IN_A_BATCH, max(self.paths // 16, 256))
        return max(size // 8 * 8, 8)

    def batch(self, first: int, count: int, threads: int = 1, tick: Progress = silent) -> Batch:
        """Return `count` paths from the one numbered `first`."""
        given = self.cutting and self.cutting.arrays(first, count)
        batch = self.run.paths(self.starts(first, count), first, count, threads, tick, given)
        return Batch(batch.states[-len(self.times) :], batch.stop_times, batch.account)


def with_stop(model: Model, stop: ModelFunction | None) -> Dynamics:
    """Return the model's dynamics, ended by a user's function."""
    if stop is None:
        return model.dynamics
    if not callable(stop):
        raise InputError("stop must be a function of (t, x, u, p), such as lambda t, x, u, p: x[0] - 1.")
    return dataclasses.replace(model.dynamics, stop=boundary(trace_vector(model, "stop", stop, None)))


def _from_start(model: Model, start: float | None, times: Array, inputs: Any) -> tuple[Array, Timeline]:
    """Return the run's outputs and its timeline, which begin at a prior's start if it has one."""
    if start is None or start == times[0]:
        return times, input_timeline(model, times, inputs)
    if start > times[0]:
        raise InputError(
            f"times begins at {times[0]:.12g}, before the prior's start, {start:.12g}. Begin no earlier than that."
        )
    outputs = np.append(start, times)
    if hasattr(inputs, "columns"):
        return outputs, input_timeline(model, outputs, inputs)
    return outputs, Timeline.through(outputs, times, input_values(model, times, inputs), model.dynamics.degrees)


def _paths_of(noise: WienerPath, model: Model, paths: int | None) -> int:
    if not isinstance(noise, WienerPath):
        raise InputError("noise must be a WienerPath. Wrap increments with WienerPath.from_increments(dW, step).")
    if noise.shape[2] != len(model.noises) or paths not in (None, noise.shape[0]):
        raise InputError(
            f"The noise has shape {noise.shape}, but must be ({paths or 'paths'}, intervals, {len(model.noises)})."
        )
    return noise.shape[0]
