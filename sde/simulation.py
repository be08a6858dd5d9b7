"""Simulate paths of a model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from . import checks
from .checks import Array
from .errors import InputError
from .machine import thread_count
from .method import DEFAULT_TOLERANCE, Method, PathAccuracy
from .model import Model
from .paths import Paths
from .progress import progress_bar
from .runs import Run, initial_states, part_of
from .timeline import input_timeline
from .wiener import Cutting, WienerPath

_INCREMENTS_AT_ONCE = 2**22


def simulate(
    model: Model,
    x0: Any,
    times: Any,
    *,
    inputs: Any = None,
    order: float = 1.5,
    step: float | None = None,
    accuracy: str | PathAccuracy | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    noise: WienerPath | None = None,
    paths: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Paths:
    """Simulate paths of the model.

    Parameters
    ----------
    model : Model
    x0 : array_like, shape (state,) or (path, state), or mapping
        The state at ``times[0]``.
    times : array_like
        When to record the state. Steps land on each of these times and on each row of the inputs.
    inputs : DataFrame, mapping or array_like, optional
        A log indexed by time; or, by name, constants or arrays along `times`; or an array of times by
        inputs. They are held or linear in between, as the model says. Inputs left out are zero.
    order : {0.5, 1.0, 1.5, 2.0}
        The strong order of the scheme. In law, 1.5 is the best buy and 2.0 adds little.
    step : float, optional
        The longest step. By default it is chosen to meet `tolerance`.
    accuracy : {"law", "path"} or PathAccuracy, optional
        "law" gets the distribution right, with a few normals a step. "path" also gets each path right
        to the strong order, and costs more as the step shrinks.
    tolerance : float
        For the default step: the error over one time scale of the model, as a share of the spread that
        the noise causes in that time.
    noise : WienerPath, optional
        A given Brownian path, which makes "path" the default accuracy. In law, only the increment of
        each step is taken from it.
    paths : int, optional
        One by default, or as many as `x0` or `noise` has.
    seed : int, optional
        By default a new one, which the result reports.
    threads : int, optional
        All processors by default. The result does not depend on it.
    progress : bool
        Show a progress bar on a terminal.

    Returns
    -------
    Paths

    Raises
    ------
    NumericalError
        If the step is unstable, or a path stops being finite.
    """
    method = Method.of(order, step, accuracy or ("law" if noise is None else "path"), tolerance)
    times, seed = checks.times("times", times), checks.seed(seed)
    if noise is not None:
        paths = _paths_of(noise, model, paths)
    starts = initial_states(model, x0, paths)
    count = starts.shape[1] if paths is None else checks.count("paths", paths)
    checks.memory("The paths", count * len(times) * len(model.states), "Ask for fewer paths or times.")
    run = Run.prepare(model, method, starts, times, input_timeline(model, times, inputs), seed, drawn=noise is None)
    with progress_bar(progress, count, "Simulating") as advance:
        if noise is None or not len(run.rows):
            states, touched = run.paths(starts, 0, count, thread_count(threads), advance)
        else:
            states, touched = _follow(noise, run, starts, thread_count(threads), advance)
    settings: dict[str, Any] = run.settings() | ({"seed": noise.seed} if noise and method.path else {})
    return Paths(states=states.transpose(2, 0, 1), bounded_steps=touched, **settings)


def _paths_of(noise: WienerPath, model: Model, paths: int | None) -> int:
    if not isinstance(noise, WienerPath):
        raise InputError("noise must be a WienerPath. Wrap increments with WienerPath.from_increments(dW, step).")
    if noise.shape[2] != len(model.noises) or paths not in (None, noise.shape[0]):
        raise InputError(
            f"The noise has shape {noise.shape}, but must be ({paths or 'paths'}, intervals, {len(model.noises)})."
        )
    return noise.shape[0]


def _follow(
    noise: WienerPath, run: Run, starts: Array, threads: int, advance: Callable[[int], object]
) -> tuple[Array, int]:
    """Run on a given path, in batches whose increments fit in a fixed memory."""
    checks.memory("The steps on a given path", 8 * run.rows[:, 2].sum(), "Use a longer step.")
    cutting, total, parts = Cutting(noise, run.rows), noise.shape[0], []
    size = 8 * max(_INCREMENTS_AT_ONCE // (8 * max(len(cutting.shares), noise.shape[1]) * max(noise.shape[2], 1)), 1)
    for first in range(0, total, size):
        count = min(size, total - first)
        parts.append(
            run.paths(part_of(starts, first, count), first, count, threads, advance, cutting.arrays(first, count))
        )
    return np.concatenate([states for states, _ in parts], axis=-1), sum(touched for _, touched in parts)
