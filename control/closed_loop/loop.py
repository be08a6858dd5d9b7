"""The closed loop: plant, sensors, filter and controller, for a batch of paths."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.compiler import random_key
from ...engine.errors import InputError
from ...engine.parallel import batches, each
from ...engine.progress import Progress, silent
from ...filtering import Filter, Sensor
from ...filtering.kalman.recursion import GAUSSIAN_TOLERANCE, KalmanRecursion
from ...filtering.rows import LogRows
from ...filtering.sensors import SensorBank
from ...sde.model import parameter_values
from ...sde.schemes.stability import require_mostly_stable
from ..controller import Controller, places
from ..problem import Problem
from ..task import NO_CONSTRAINT
from .batch import ControllerBatch

# Where each call is slow, a batch is a share of the paths for one worker.
SLOW_BATCH = 32
# Where steps adapt, a period has about so many. A filter with a cloud takes about so many operations for one.
_USUAL_STEPS, _CLOUD = 4, 2e5


class Episodes(NamedTuple):
    """Figures for each path, and some trajectories as (time, signal, path)."""

    costs: Array  # NaN if the path failed
    margins: Array  # the worst
    stop_times: Array  # NaN if it never stopped
    longest: Array  # step
    forced: Array  # steps that missed the tolerance
    unstable: Array  # the largest share of its batch on which a given step was unstable in a period
    states: Array
    inputs: Array
    estimates: Array
    flags: Array  # of the controller's findings in any period


class Estimators:
    """The sensors and a filter for each of a batch of loops."""

    def __init__(self, problem: Problem, filter: Filter, sensors: SensorBank, key: int, first: int, count: int) -> None:
        self._problem = problem
        self._filter = filter
        self._sensors = sensors
        self._key = key
        self._first = first
        self._observers = filter.recursion.observers(first, count, key, problem.options.threads)

    def observe(self, period: int, x: Array, held: Array, samples: int = 1) -> tuple[Array, Array]:
        """Read the plant's states x at the start of a period. Return the filters' means and some samples."""
        return self._observers.observe(self._rows(period, x, held), samples)

    def _rows(self, period: int, x: Array, held: Array) -> LogRows:
        """Return the log of the last period: a row for each of the forecast's, and the readings at its end."""
        problem, filter, sensors = self._problem, self._filter, self._sensors
        times = problem.edges[[max(period - 1, 0), period]]
        times = problem.forecast.timeline(times).edges if period and not problem.forecast.constant else times
        inputs = np.array([problem.model_inputs(held, known) for known in problem.forecast.at(times)])
        readings = np.full((len(times) - 1, len(sensors.names), x.shape[1]), np.nan)
        point = times[-1], x, inputs[-1], parameter_values(problem.model)
        readings[-1] = sensors.noisy(point, self._key, period, self._first)
        dynamics = filter.model.dynamics
        rates = np.outer(1 / np.diff(times) if period else 0, np.greater(dynamics.degrees, 0))
        slopes = np.zeros((len(readings), dynamics.slope_size, x.shape[1]))
        slopes[:, : len(dynamics.degrees)] = np.diff(inputs, axis=0) * rates[..., None]
        return LogRows(times[:-1], times[1:], inputs[:-1], slopes, inputs[1:], readings, readings[:, :0])


class Agent:
    """A controller with its state and its filters, at work in a batch of loops."""

    def __init__(self, loop: ClosedLoop, first: int, count: int) -> None:
        self._loop = loop
        problem = loop.problem
        seen_model, owner = (loop.filter.model, "filter") if loop.filter else (problem.model, "plant")
        self._seen = places(loop.controller.states, seen_model.states, owner)
        self._estimators = None
        if loop.filter and loop.sensors:
            self._estimators = Estimators(problem, loop.filter, loop.sensors, loop.key, first, count)
        self.batch = ControllerBatch(loop.controller, count, problem.limits, problem.options.threads)

    def choose(self, period: int, x: Array, held: Array) -> tuple[Array, Array, Any]:
        """Return the inputs for the plant's states x, the estimates of those, and which filters are sound."""
        problem, controller = self._loop.problem, self._loop.controller
        mean, cloud, sound = x, x[None], True
        if self._estimators:
            mean, cloud = self._estimators.observe(period, x, held, controller.belief_samples)
            sound, cloud = np.isfinite(cloud).all(axis=(0, 1)), np.nan_to_num(cloud)
        t = float(problem.edges[period])
        forecast = problem.forecast if controller.forecast.names else controller.forecast
        return self.batch.step(t, cloud[:, self._seen], held if period else None, forecast), mean, sound


@dataclass(frozen=True)
class ClosedLoop:
    """In each period: read the sensors, which still see the last input; filter; choose; hold."""

    problem: Problem
    controller: Controller
    filter: Filter | None = None
    sensors: SensorBank | None = None
    seed: int = 0
    purpose: str = "survey"  # of the random numbers. Designs and evaluations use others, and so never share a path
    watch: bool = False  # whether to refuse a given step that is unstable on most paths

    @lazy
    def key(self) -> int:
        """The key of all random numbers."""
        return random_key(self.seed, self.purpose)

    @property
    def slow(self) -> bool:
        """Whether the controller or the filter takes far longer than the plant."""
        return self.controller.batch <= SLOW_BATCH or (self.filter is not None and not self.filter.recursion.batched)

    @property
    def operations(self) -> float:
        """About how many one path takes in a period."""
        problem = self.problem
        steps = max(problem.steps.table.total_steps / problem.periods, _USUAL_STEPS)
        plant = steps * len(problem.names) * len(problem.task.dynamics.drift.nodes)
        filter = 0 if self.filter is None else len(problem.names) * plant if self.filter.recursion.batched else _CLOUD
        return plant + filter + self.controller.operations

    def run_all(self, paths: int, kept: int, executor: Executor | None = None, tick: Progress = silent) -> Episodes:
        """Run the paths in batches, and keep the trajectories of the first `kept`."""
        job = functools.partial(self.run, tick=tick)
        if executor:
            job = dataclasses.replace(self, problem=self.problem.with_options(threads=1)).run
        ranges = (
            (first, count, max(kept - first, 0))
            for first, count in batches(paths, SLOW_BATCH if self.slow else self.controller.batch)
        )
        parts = []
        for part in each(job, ranges, executor):
            parts.append(part)
            tick(len(part.costs) if executor else 0)
        return Episodes(*(np.concatenate(values, axis=-1) for values in zip(*parts)))

    def run(self, first: int, count: int, kept: int = 0, tick: Progress = silent) -> Episodes:
        """Run `count` paths from `first` on, and keep the trajectories of the first `kept`."""
        problem = self.problem
        agent = Agent(self, first, count)
        plant = len(problem.model.states)
        integrator = problem.steps.integrator
        x = integrator.started(problem.first_states(count, self.key, "plant", first))
        u = np.tile(problem.rest, count)
        alive = np.ones(count, dtype=bool)
        margins = np.full(count, NO_CONSTRAINT)
        longest, forced, unstable, terminal = np.zeros((4, count))
        next_step = None
        states, inputs, estimates = [x[:plant, :kept].copy()], [], []
        for period in range(problem.periods):
            held = u
            running = np.isinf(x[-1]) if problem.task.dynamics.stop else True
            u, mean, sound = agent.choose(period, x[:plant], held)
            if period and problem.limits.moves.any():
                x[plant] += running * alive * problem.worth[period] * problem.limits.cost_of_move(u, held)
            moved = problem.move(period, x, u, self.key, first, next_step)
            if self.watch and problem.options.step:
                share = require_mostly_stable(integrator.scheme, problem.names, moved.stiffest, problem.values())
                unstable = np.maximum(unstable, share)
            alive &= sound & np.isfinite(moved.states[: plant + 1]).all(axis=0) & ~np.isnan(moved.margins)
            # A failed path stands still, so that it hands the controller and the filter nothing harmful.
            x = moved.states if alive.all() else np.where(alive, moved.states, x)
            u = u if alive.all() else np.where(alive, u, problem.rest)
            # What the inputs do after a stop breaks no constraint.
            counts = running | (problem.task.always < len(problem.task.constraints.outputs))
            np.fmax(margins, moved.margins, out=margins, where=counts)
            np.maximum(longest, moved.longest, out=longest)
            forced += moved.forced
            terminal = moved.terminal
            next_step = moved.next_step
            for history, values in ((states, x[:plant]), (inputs, u), (estimates, mean)):
                history.append(values[:, :kept].copy())
            tick(count / problem.periods)
        costs = np.where(alive & np.isfinite(x[plant] + terminal), x[plant] + terminal, np.nan)
        stop_times = np.where(np.isfinite(x[-1]) & (len(x) > plant + 1), x[-1], np.nan)
        kept_paths = map(np.array, (states, inputs, estimates))
        return Episodes(
            costs, margins, stop_times, longest, forced * alive, unstable, *kept_paths, flags=agent.batch.flags
        )


def quick_loop(problem: Problem, controller: Controller, filter: Filter | None) -> ClosedLoop:
    """Return a loop that can run thousands of paths. An unscented filter stands in for one that has a cloud."""
    sensors = plant_sensors(problem, filter)
    if filter and not filter.recursion.batched:
        model, own, prior = filter.recursion.given
        filter = Filter(KalmanRecursion("ukf", model, own.as_gaussian(), prior, None, None, GAUSSIAN_TOLERANCE, "auto"))
    return ClosedLoop(problem, controller, filter, sensors)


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
    bank = filter.recursion.plant_sensors(problem.model, sensors)
    if any(bank.integrated) or filter.recursion.sensors.owners:
        raise InputError(
            "A simulated closed loop cannot read an integrated sensor. Read its rate once a period instead, with its "
            "sd over the root of the period. In your own loop, the filter can stay as it is."
        )
    return bank
