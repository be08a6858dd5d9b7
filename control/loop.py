"""The closed loop: plant, sensors, filter and controller, for a batch of paths."""

from __future__ import annotations

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..filtering import Filter
from ..filtering.cloud import CloudFilter
from ..filtering.sensors import Bank
from ..sde.checks import Array
from ..sde.machine import random_key
from ..sde.parallel import batches, each
from .beliefs import observers
from .controller import Controller, places
from .problem import NO_CONSTRAINT, Problem


class Runs(NamedTuple):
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
    sensors: Bank | None = None

    def run_all(
        self,
        paths: int,
        kept: int,
        threads: int,
        executor: Executor | None = None,
        advance: Callable[[float], object] = lambda done: None,
    ) -> Runs:
        """Run the paths in batches that fit in the processor's cache, or that give each worker a share."""
        slow = self.controller.method == "mppi" or isinstance(self.filter, CloudFilter)
        _ = self.problem.rows  # chosen here once, not in every worker
        job, parts = self.run if executor else functools.partial(self.run, threads=threads, advance=advance), []
        ranges = ((first, count, max(kept - first, 0)) for first, count in batches(paths, 32 if slow else 16_384))
        for part in each(job, ranges, executor):
            parts.append(part)
            advance(len(part.costs) if executor else 0)
        return Runs(*(np.concatenate(values, axis=-1) for values in zip(*parts)))

    def run(
        self, first: int, count: int, kept: int = 0, threads: int = 1, advance: Callable[[float], object] | None = None
    ) -> Runs:
        """Run `count` paths from `first` on, and keep the trajectories of the first `kept`."""
        problem, controller, seed = self.problem, self.controller, random_key(self.seed, self.purpose)
        seen_model, owner = (self.filter.model, "filter") if self.filter else (problem.model, "plant")
        seen = places(controller.states, seen_model.states, owner)
        watchers = self.filter and observers(self.filter, first, count, seed, threads)
        x, u = problem.first_states(count, seed, "plant", first), np.tile(problem.rest, count)
        alive, margins, memory = np.ones(count, dtype=bool), np.full(count, NO_CONSTRAINT), None
        states, inputs, estimates, terminal = [x[:-1, :kept].copy()], [], [], 0
        for period, t in enumerate(problem.edges[:-1].tolist()):
            mean, cloud = x[:-1], x[None, :-1]
            if watchers and self.sensors:
                readings = self.sensors.noisy((t, x[:-1], u, problem.model._values), seed, period, first)
                before = problem.edges[max(period - 1, 0)]
                mean, cloud = watchers.observe(before, t, u, readings, controller._samples_wanted)
                alive &= np.isfinite(cloud).all(axis=(0, 1))
                cloud = np.nan_to_num(cloud)
            u, memory = controller._act(t, cloud[:, seen], memory, threads)
            u = np.clip(u, *problem.limits)
            moved, margin, terminal = problem.move(period, x, u, key=seed, first_path=first, threads=threads)
            alive &= np.isfinite(moved).all(axis=0) & ~np.isnan(margin)
            # A failed path stands still, so that it hands the controller and the filter nothing harmful.
            x, u = (moved, u) if alive.all() else (np.where(alive, moved, x), np.where(alive, u, problem.rest))
            margins = np.fmax(margins, margin)
            for history, values in ((states, x[:-1]), (inputs, u), (estimates, mean)):
                history.append(values[:, :kept].copy())
            if advance:
                advance(count / problem.periods)
        costs = x[-1] + terminal
        return Runs(
            np.where(alive & np.isfinite(costs), costs, np.nan), margins, *map(np.array, (states, inputs, estimates))
        )
