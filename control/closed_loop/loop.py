"""The closed loop: plant, sensors, filter and controller, for a batch of paths."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.compiler import random_key
from ...engine.errors import InputError
from ...engine.parallel import batches, each
from ...engine.progress import Progress, silent
from ...filtering import Filter, Sensor
from ...filtering.sensors import SensorBank
from ...sde.model import parameter_values
from ..controller import Controller, places
from ..problem import NO_CONSTRAINT, Problem

# Paths in a batch: as many as fit in the processor's cache or, where each call is slow, a share for each worker.
_BATCH, _SLOW_BATCH = 16_384, 32


class Episodes(NamedTuple):
    """Each path's cost, NaN if it failed, and worst margin; and some trajectories, as (time, signal, path)."""

    costs: Array
    margins: Array
    states: Array
    inputs: Array
    estimates: Array


@dataclass(frozen=True)
class Loop:
    """In each period: read the sensors, which still see the last input; filter; choose; hold."""

    problem: Problem
    controller: Controller
    seed: int
    purpose: str  # designs and evaluations use different ones, and so never share a path
    filter: Filter | None = None
    sensors: SensorBank | None = None

    def run_all(
        self,
        paths: int,
        kept: int,
        threads: int,
        executor: Executor | None = None,
        tick: Progress = silent,
    ) -> Episodes:
        """Run the paths in batches, and keep the trajectories of the first `kept`."""
        slow = self.controller.method == "mppi" or (self.filter is not None and not self.filter.recursion.batched)
        _ = self.problem.table  # chosen here once, not in every worker
        job, parts = self.run if executor else functools.partial(self.run, threads=threads, tick=tick), []
        ranges = (
            (first, count, max(kept - first, 0)) for first, count in batches(paths, _SLOW_BATCH if slow else _BATCH)
        )
        for part in each(job, ranges, executor):
            parts.append(part)
            tick(len(part.costs) if executor else 0)
        return Episodes(*(np.concatenate(values, axis=-1) for values in zip(*parts)))

    def run(self, first: int, count: int, kept: int = 0, threads: int = 1, tick: Progress = silent) -> Episodes:
        """Run `count` paths from `first` on, and keep the trajectories of the first `kept`."""
        problem, controller, seed = self.problem, self.controller, random_key(self.seed, self.purpose)
        seen_model, owner = (self.filter.model, "filter") if self.filter else (problem.model, "plant")
        seen = places(controller.states, seen_model.states, owner)
        observers = self.filter and self.filter.recursion.observers(first, count, seed, threads)
        x, u = problem.first_states(count, seed, "plant", first), np.tile(problem.rest, count)
        alive, margins, memory = np.ones(count, dtype=bool), np.full(count, NO_CONSTRAINT), None
        states, inputs, estimates, terminal = [x[:-1, :kept].copy()], [], [], 0
        for period, t in enumerate(problem.edges[:-1].tolist()):
            mean, cloud = x[:-1], x[None, :-1]
            if observers and self.sensors:
                readings = self.sensors.noisy((t, x[:-1], u, parameter_values(problem.model)), seed, period, first)
                before = problem.edges[max(period - 1, 0)]
                mean, cloud = observers.observe(before, t, u, readings, controller.belief_samples)
                alive &= np.isfinite(cloud).all(axis=(0, 1))
                cloud = np.nan_to_num(cloud)
            u, memory = controller.act(t, cloud[:, seen], memory, threads)
            u = np.clip(u, *problem.limits)
            moved, margin, terminal = problem.move(period, x, u, key=seed, first_path=first, threads=threads)
            alive &= np.isfinite(moved).all(axis=0) & ~np.isnan(margin)
            # A failed path stands still, so that it hands the controller and the filter nothing harmful.
            x, u = (moved, u) if alive.all() else (np.where(alive, moved, x), np.where(alive, u, problem.rest))
            margins = np.fmax(margins, margin)
            for history, values in ((states, x[:-1]), (inputs, u), (estimates, mean)):
                history.append(values[:, :kept].copy())
            tick(count / problem.periods)
        costs = x[-1] + terminal
        return Episodes(
            np.where(alive & np.isfinite(costs), costs, np.nan), margins, *map(np.array, (states, inputs, estimates))
        )


def plant_sensors(
    problem: Problem, filter: Filter | None, sensors: Sequence[Sensor] | None = None
) -> SensorBank | None:
    """Check the feedback, and return the sensors that make its readings."""
    if filter is None:
        if sensors is not None:
            raise InputError("sensors feed a filter. Give one as feedback, or leave both out for the true state.")
        return None
    if not isinstance(filter, Filter):
        raise InputError(f"feedback must be a filter, not {type(filter).__name__}. Leave it out for the true state.")
    if filter.recursion.prior.time not in (None, problem.edges[0]):
        raise InputError(
            f"The filter's prior starts at {filter.recursion.prior.time:.12g}, but the run at {problem.edges[0]:.12g}."
        )
    return filter.recursion.plant_sensors(problem.model, sensors)
