"""A model, a cost and a period, with the steps that designers and evaluation share."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..engine import checks
from ..engine.caching import lazy
from ..engine.checks import Array
from ..engine.compiler import Kernel, random_key
from ..engine.errors import InputError
from ..engine.floats import LARGE
from ..filtering.prior import TracedPrior
from ..sde import Model
from ..sde.model import bounds_of, parameter_values, require_model
from ..sde.schemes.integrator import Integrator
from ..sde.schemes.method import Method, time_scale
from ..sde.schemes.scheme import Point
from ..sde.schemes.stability import STABLE_UP_TO, require_stable_from
from ..sde.schemes.steps import Stepping, StepTable
from ..sde.simulation.ensemble import InitialState
from ..sde.timeline import Timeline, step_counts
from .cost import Cost
from .task import NO_CONSTRAINT, Moved, Task, period_kernel, period_timeline

MOST_PERIODS = 100_000
# A design needs only to rank inputs, so it can take longer steps than an evaluation.
DESIGN_TOLERANCE = 0.1
_PILOTS = 16


class Steps(NamedTuple):
    """How a problem's paths step. `firsts` is the number of each period's first interval, and then their count."""

    stepping: Stepping
    table: StepTable
    firsts: Array
    warnings: tuple[str, ...]

    @property
    def integrator(self) -> Integrator:
        """What the kernels are made for."""
        return self.stepping.integrator

    def of_period(self, period: int) -> StepTable:
        """Return one period's part of the table."""
        return self.table[self.firsts[period] : self.firsts[period + 1]]


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that defines the runs, apart from the controller."""

    model: Model
    cost: Cost
    start: TracedPrior
    period: float
    method: Method
    task: Task
    edges: Array
    steady: bool  # whether time enters through the discount alone
    timeline: Timeline  # the periods, cut again at the jumps of a forcing
    forcing_steps: Array  # the longest step in each of its intervals
    chosen: Steps | None = None

    @classmethod
    def of(cls, model: Model, cost: Cost, prior: InitialState, period: float, method: Method) -> Problem:
        """Check the user's arguments."""
        require_model(model)
        if not isinstance(cost, Cost):
            raise InputError("Control needs a cost: a control.Cost, or a [cost] table in the model file.")
        if not model.inputs:
            raise InputError("The model has no inputs to control. Declare one, and use it in a drift.")
        start, period = TracedPrior.of(model, prior), checks.positive("period", period)
        if cost.horizon / period > MOST_PERIODS:
            raise InputError(f"The horizon has more than {MOST_PERIODS:,} periods. Lengthen the period.")
        first, count = start.time or 0.0, int(step_counts(0.0, cost.horizon, period))
        edges = first + np.append(period * np.arange(count), cost.horizon)
        # The traced cost replaces the user's functions, which another process might not be able to load.
        numbers = Cost(horizon=cost.horizon, discount=cost.discount, risk=cost.risk)
        task = Task.of(model, cost)
        plain = Task.of(model, dataclasses.replace(cost, discount=0)) if cost.discount else task
        steady = not (plain.dynamics.timed or plain.margin.uses(0))
        steady &= not (plain.dynamics.stop and plain.dynamics.stop.uses(0))
        values = np.append(parameter_values(model), first)
        lines = period_timeline(task.dynamics, edges, values, follow_forcing=not method.step)
        problem = cls(model, numbers, start, period, method, task, edges, steady, *lines)
        if not method.step:
            return problem
        (scheme,) = method.schemes(task.dynamics)
        problem = problem.with_steps(Stepping.of(scheme, values), method.step)
        require_stable_from(scheme, problem.names, problem.first_points(), problem.steps.table)
        return problem

    @property
    def periods(self) -> int:
        """The number of periods."""
        return len(self.edges) - 1

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the task's states."""
        return *self.model.states, "cost"

    @property
    def steps(self) -> Steps:
        """The steps. Unless the user gave one, `closed_loop.trials` must have chosen them."""
        assert self.chosen
        return self.chosen

    def with_steps(self, stepping: Stepping, longest: Array | float, warnings: Sequence[str] = ()) -> Problem:
        """Return the problem with these steps."""
        scale = time_scale(self.task.dynamics, self.first_points(), self.cost.horizon) if self.method.path else 1.0
        table = self.method.table(stepping.integrator.scheme, self.timeline, longest, scale)
        steps = Steps(stepping, table, np.searchsorted(self.timeline.edges, self.edges), tuple(warnings))
        return dataclasses.replace(self, chosen=steps)

    @property
    def shortest_step(self) -> float:
        """The shortest step that the grid takes for the sake of the state, and not of a forcing."""
        table = self.steps.table
        return float(table.step[(table.steps > 1) & np.isinf(self.forcing_steps)].min(initial=self.period))

    def evenly_stepped(self) -> Problem:
        """Return the problem with its shortest step everywhere, so that one period's steps can serve for all."""
        longest = np.minimum(self.forcing_steps, self.method.step or self.shortest_step)
        return self.with_steps(self.steps.stepping, longest, self.steps.warnings)

    def first_points(self) -> Point:
        """Return some points at which runs start, without control."""
        return Point(
            self.edges[None, :1],
            self.first_states(_PILOTS, 0, "pilot"),
            self.rest,
            0 * self.rest,
            self.values()[:, None],
        )

    @property
    def constrained(self) -> bool:
        """Whether there is any constraint."""
        return self.task.final_margin.nodes != (("const", NO_CONSTRAINT),)

    @lazy
    def limits(self) -> Array:
        """The inputs' lower and upper bounds, as (2, input, 1)."""
        return bounds_of(self.model, self.model.inputs)[..., None]

    @property
    def rest(self) -> Array:
        """The input of no control: zero, or the nearest bound."""
        return np.clip(0.0, *self.limits)

    def values(self, origin: float | None = None) -> Array:
        """Return the task's parameters, with costs discounted to this time or to the start."""
        return np.append(parameter_values(self.model), self.edges[0] if origin is None else origin)

    def first_states(self, count: int, seed: int, purpose: str, first: int = 0) -> Array:
        """Return draws from the prior, with a cost of zero so far."""
        return np.vstack([self.start.draw(self.model, seed, first, count, f"{purpose} prior"), np.zeros(count)])

    def stable(self, states: Array) -> Array:
        """Tell at which (state, point) states the first step is stable. Trial runs that went beyond are noise."""
        if self.steps.integrator.scheme.name != "taylor":
            return np.ones(states.shape[1], dtype=bool)
        modes = self.model.dynamics.eigenvalues(self.edges[0], states, self.rest, parameter_values(self.model))[:, 0]
        return np.abs(modes).max(axis=-1) * self.steps.of_period(0).longest < STABLE_UP_TO

    def move(self, period: int, states: Array, u: Array, next_step: Array | None = None, **selection: Any) -> Moved:
        """Take paths through a period of held input, beginning with the steps that the last period suggested."""
        stepping, table = self.steps.stepping, self.steps.of_period(period)
        length, last = self.edges[period + 1] - self.edges[period], period == self.periods - 1
        arrays = stepping.arrays(self.values(), table) | {"x": states, "u": u, "length": [length], "last": [last]}
        arrays["next step"] = [[stepping.first]] if next_step is None else next_step[None]
        outputs = self._kernel(states.shape[1], arrays, stream=period, rounds=stepping.work(table), **selection)
        width = stepping.integrator.width
        return Moved(outputs["moved"][:width], *outputs["moved"][width:], stiffest=outputs.get("stiffest"))

    @lazy
    def _kernel(self) -> Kernel:
        return period_kernel(self.steps.integrator, self.task, bool(self.method.step))

    def wander(self, reach: Array | float, count: int) -> tuple[Array, Array]:
        """Return the (time, signal, path) states and inputs of trial runs, whose inputs have this sd.

        A run that blows up stays where it last was.
        """
        random, (low, high), holds = np.random.default_rng(0), self.limits, max(self.periods // 8, 1)
        draws = random.standard_normal((self.periods // holds + 1, len(low), count))
        inputs = np.clip(self.rest + reach * np.repeat(draws, holds, axis=0)[: self.periods], low, high)
        states = [self.steps.integrator.started(self.first_states(count, 0, "pilot"))]
        plant = len(self.model.states)
        for period, u in enumerate(inputs):
            moved = self.move(period, states[-1], u, key=random_key(0, "pilot")).states
            states.append(np.where((np.abs(moved[:plant]) < LARGE).all(axis=0), moved, states[-1]))
        return np.array(states)[:, :plant], inputs
