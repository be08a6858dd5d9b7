"""What controllers see of many closed loops at once: the true state, or filters fed by noisy sensors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..filtering import Filter, Sensor
from ..filtering.algebra import root
from ..filtering.cloud import CloudFilter
from ..filtering.gaussian import GaussianFilter
from ..filtering.resampling import systematic
from ..filtering.rows import Rows
from ..filtering.sensors import Bank
from ..sde import InputError, NumericalError
from ..sde.checks import Array
from ..sde.machine import random_key
from ..sde.stepsize import balanced_normals
from .problem import Problem


def belief_samples(filter: Filter, count: int) -> Array:
    """Return (sample, state) that stand for a filter's belief; one sample is its mean."""
    if count == 1:
        return filter.mean[None]
    if not isinstance(filter, CloudFilter):
        return _gaussian_samples(filter.mean[None], filter.cov[None], count)[..., 0]
    # In order along the widest state, evenly spaced picks give every peak its share.
    x, weights = filter._memory["x"], filter._memory["weights"]
    order = np.argsort(x[np.argmax(np.diag(filter.cov))])
    return x[:, order[systematic(weights[order], count, filter._random(filter._memory))]].T


def _gaussian_samples(means: Array, covs: Array, count: int) -> Array:
    return (means[..., None] + root(covs) @ balanced_normals(means.shape[1], count, 0)).T


def plant_sensors(problem: Problem, filter: Filter | None, sensors: Sequence[Sensor] | None = None) -> Bank | None:
    """Check the feedback, and return the sensors that make its readings."""
    if filter is None:
        if sensors is not None:
            raise InputError("sensors feed a filter. Give one as feedback, or leave both out for the true state.")
        return None
    if not isinstance(filter, Filter):
        raise InputError(f"feedback must be a filter, not {type(filter).__name__}. Leave it out for the true state.")
    if filter._start.time not in (None, problem.edges[0]):
        raise InputError(
            f"The filter's prior starts at {filter._start.time:.12g}, but the run at {problem.edges[0]:.12g}."
        )
    return filter._plant_sensors(problem.model, sensors)


class Observers(Protocol):
    """One filter for each of many loops."""

    def observe(self, before: float, t: float, held: Array, readings: Array, samples: int) -> tuple[Array, Array]:
        """Take the readings at t, after inputs held since `before`. Return (state, path) means and the cloud."""
        ...


def observers(filter: Filter, first: int, count: int, seed: int, threads: int) -> Observers:
    """Return fresh copies of a filter, for the loops from `first` on."""
    if isinstance(filter, GaussianFilter):
        return _GaussianBatch(filter.with_params(), threads)
    return _OneByOne([filter._restarted(filter.model, random_key(seed, f"loop {first + n}")) for n in range(count)])


class _GaussianBatch:
    """All loops are paths of one compiled filter."""

    def __init__(self, filter: GaussianFilter, threads: int) -> None:
        self._filter, self._threads = filter, threads
        self._beliefs = filter._belief(filter._memory)

    def observe(self, before: float, t: float, held: Array, readings: Array, samples: int) -> tuple[Array, Array]:
        filter, inputs = self._filter, held[None]
        arrays = filter._arrays(
            Rows(np.array([before]), np.array([t]), inputs, 0 * inputs, inputs, readings[None]), filter._bank.gates
        )
        track = filter._kernel(held.shape[1], arrays | {"belief": self._beliefs}, threads=self._threads, rounds=5)[
            "track"
        ]
        self._beliefs = track[: len(self._beliefs)]
        means = self._beliefs[: len(filter.model.states)]
        if samples == 1:
            return means, means[None]
        return means, _gaussian_samples(means.T, np.nan_to_num(self._beliefs[filter._places].T), samples)


class _OneByOne:
    def __init__(self, filters: list[Filter]) -> None:
        self._filters = filters

    def observe(self, before: float, t: float, held: Array, readings: Array, samples: int) -> tuple[Array, Array]:
        shape = len(self._filters[0].model.states), len(self._filters)
        means, cloud = np.full(shape, np.nan), np.full((samples, *shape), np.nan)
        for loop, filter in enumerate(self._filters):
            filter._memory |= {"time": before, "inputs": held[:, loop]}
            try:
                filter._take(np.array([t]), held[None, :, loop], readings[None, :, loop])
            except NumericalError:
                continue  # the NaN makes the evaluation count this loop as failed
            means[:, loop], cloud[..., loop] = filter.mean, belief_samples(filter, samples)
        return means, cloud
