"""Simulate paths of a model."""

from __future__ import annotations

import functools
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...engine import checks
from ...engine.compiler import thread_count
from ...engine.parallel import batches, each
from ...engine.progress import progress_bar
from ..integrals.wiener import WienerPath
from ..model import Model
from ..schemes.method import DEFAULT_TOLERANCE, Accuracy, Method
from ..timeline import Inputs
from .ensemble import Ensemble, InitialState
from .paths import Paths


def simulate(
    model: Model,
    x0: InitialState,
    times: ArrayLike,
    *,
    inputs: Inputs | None = None,
    order: float = 1.5,
    step: float | None = None,
    accuracy: Accuracy | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    noise: WienerPath | None = None,
    paths: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Paths:
    """Simulate paths of the model.

    Parameters
    ----------
    model : Model
    x0 : array_like, shape (state,) or (path, state), mapping, or filtering.Prior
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
    executor : concurrent.futures.Executor, optional
        Runs batches of paths, in other processes or on a Dask cluster. The result does not depend on it.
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
    ensemble = Ensemble.of(model, x0, times, inputs, method, paths, seed, noise)
    floats = ensemble.paths * len(ensemble.run.times) * len(model.states)
    checks.memory("The paths", floats, "Ask for fewer paths or times, or use summarize.")
    parts, size = [], ensemble.batch_size if executor or noise else ensemble.paths
    with progress_bar(progress, ensemble.paths, "Simulating") as tick:
        here = functools.partial(ensemble.batch, threads=thread_count(threads), tick=tick)
        for part in each(ensemble.batch if executor else here, batches(ensemble.paths, size), executor):
            parts.append(part)
            tick(part[0].shape[2] if executor else 0)
    states = parts[0][0] if len(parts) == 1 else np.concatenate([states for states, _ in parts], axis=2)
    settings: dict[str, Any] = ensemble.run.settings() | ({"seed": noise.seed} if noise and method.path else {})
    return Paths(states=states.transpose(2, 0, 1), bounded_steps=sum(touched for _, touched in parts), **settings)
