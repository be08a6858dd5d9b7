"""Simulate paths of a model."""

from __future__ import annotations

import functools
from concurrent.futures import Executor

import numpy as np
from numpy.typing import ArrayLike

from ...engine import checks
from ...engine.compiler import thread_count
from ...engine.parallel import batches, each
from ...engine.progress import progress_bar
from ..integrals.wiener import WienerPath
from ..model import Model, ModelFunction
from ..schemes.method import DEFAULT_TOLERANCE, Accuracy, Method, SchemeName
from ..timeline import Inputs
from .ensemble import Ensemble, InitialState
from .paths import Paths
from .run import Account, Batch
from .short import short_path


def simulate(
    model: Model,
    x0: InitialState,
    times: ArrayLike,
    *,
    inputs: Inputs | None = None,
    stop: ModelFunction | None = None,
    scheme: SchemeName = "auto",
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
        The state at ``times[0]``, or at a prior's `start` if it has one.
    times : array_like
        When to record the state. Steps land on each of these times and on each row of the inputs.
    inputs : DataFrame, mapping or array_like, optional
        A log indexed by time; or, by name, constants or arrays along `times`; or an array of times by
        inputs. They are held or linear in between, as the model says. Inputs left out are zero.
    stop : callable, optional
        A function of ``(t, x, u, p)``. A path ends, and keeps its state, when that rises above zero.
    scheme : {"auto", "taylor", "exponential"}
        The explicit Taylor-Ito scheme, or the exponential one for a stiff drift. "auto" takes the cheaper,
        but always the first if a step, an order below 1.5 or accuracy "path" is asked for.
    order : {0.5, 1.0, 1.5, 2.0, 2.5, 3.0}
        The strong order of the Taylor-Ito scheme. In law, 1.5 is the best buy. Higher orders compile slowly.
    step : float, optional
        The longest step of a fixed grid. By default the steps follow the state, and meet `tolerance`.
    accuracy : {"law", "path"} or PathAccuracy, optional
        "law" gets the distribution right, with a few normals a step. "path" also gets each path right
        to the strong order, and costs more as the step shrinks.
    tolerance : float
        For the default steps: the error at each of the times, as a share of the state's spread there.
        It is checked on trial paths, and a warning says if it is not met.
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
    method = Method.of(order, step, accuracy or ("law" if noise is None else "path"), tolerance, scheme)
    threads = thread_count(threads)
    seed = checks.seed(seed)
    alone = paths is None and stop is None and noise is None and executor is None and not progress
    if alone and (short := short_path(model, x0, times, inputs, method, seed)):
        return short
    ensemble = Ensemble.of(model, x0, times, inputs, method, paths, seed, noise, stop, threads, in_memory=True)
    if executor or noise or progress:
        states, stop_times, account = _in_batches(ensemble, threads, executor, progress)
    else:
        states, stop_times, account = ensemble.batch(0, ensemble.paths, threads)
    settings = ensemble.run.settings(account)
    if noise and method.path:
        settings["seed"] = noise.seed
    return Paths(times=ensemble.times, states=states.transpose(2, 0, 1), stop_times=stop_times, **settings)


def _in_batches(ensemble: Ensemble, threads: int, executor: Executor | None, progress: bool) -> Batch:
    """Return all paths. They are cut into batches for an executor, or to bound the memory of a given noise."""
    parts, size = [], ensemble.batch_size if executor or ensemble.cutting else ensemble.paths
    with progress_bar(progress, ensemble.paths, "Simulating") as tick:
        here = functools.partial(ensemble.batch, threads=threads, tick=tick)
        for part in each(ensemble.batch if executor else here, batches(ensemble.paths, size), executor):
            parts.append(part)
            tick(len(part.stop_times) if executor else 0)
    if len(parts) == 1:
        return parts[0]
    states, stop_times, accounts = zip(*parts)
    return Batch(np.concatenate(states, axis=2), np.concatenate(stop_times), functools.reduce(Account.merged, accounts))
