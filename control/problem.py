"""A model, a cost and a period, with the steps that designers and evaluation share."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..engine import checks
from ..engine.caching import lazy
from ..engine.checks import Array
from ..engine.compiler import Kernel, Layout
from ..engine.errors import InputError
from ..filtering.prior import TracedPrior
from ..sde import Model
from ..sde.model import bounds_of, parameter_values, require_model, require_values
from ..sde.schemes.integrator import Integrator
from ..sde.schemes.job import timeline_warnings
from ..sde.schemes.method import time_scale
from ..sde.schemes.scheme import Point
from ..sde.schemes.stability import STABLE_UP_TO, require_stable_from
from ..sde.schemes.steps import Stepping, StepTable
from ..sde.simulation.ensemble import InitialState
from ..sde.timeline import Timeline, step_counts
from .cost import Cost
from .forecast import Forecast
from .limits import InputLimits
from .options import ControlOptions
from .task import NO_CONSTRAINT, Moved, Task, chosen_inputs, period_kernel, period_timeline

MOST_PERIODS = 100_000
_PILOTS = 16
# The first trials of a run without end last this many periods.
TRIAL_PERIODS = 100


class PeriodSteps(NamedTuple):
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
    cost: Cost  # its numbers alone
    start: TracedPrior
    period: float
    options: ControlOptions
    task: Task
    timed: bool  # whether time appears, other than in the discount
    forecast: Forecast
    edges: Array  # of the periods; for a cost without end, of those that trials run
    about: tuple[Array, Array] | None = None  # the user's operating point: the state and the chosen inputs
    chosen: PeriodSteps | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        cost: Cost,
        prior: InitialState,
        period: float,
        options: ControlOptions,
        inputs: Any = None,
        about: Any = None,
        forecast: Forecast | None = None,
        until: float | None = None,
    ) -> Problem:
        """Check the user's arguments. `inputs` revise the `forecast`, and `until` ends a run that has no horizon."""
        require_model(model)
        require_values(model)
        if not isinstance(cost, Cost):
            raise InputError("Control needs a cost: a control.Cost, or a [cost] table in the model file.")
        if not chosen_inputs(model):
            raise InputError(
                "The model has no inputs to control. Declare one that is not known, and use it in a drift."
            )
        for name in (*(cost.rates or {}), *(cost.moves or {})):
            checks.choice("A name in rates or moves", name, chosen_inputs(model))
        start, period = TracedPrior.of(model, prior), checks.positive("period", period)
        forecast = forecast or Forecast.blank(model)
        if hasattr(inputs, "columns"):
            forecast, inputs = forecast.revised(inputs, 0, period), None
        # Without a start, a run begins at time 0, unless the forecast's clock is another.
        first = float(forecast.times[0]) if not forecast.times[0] <= 0 <= forecast.times[-1] else 0.0
        first = first if start.time is None else start.time
        edges = _edges(first, _span(cost, first, period, until), period)
        forecast = forecast.revised(inputs, first, period, len(edges) - 1 if cost.horizon < math.inf else 1)
        task = Task.of(model, cost)
        plain = Task.of(model, dataclasses.replace(cost, discount=0)) if cost.discount else task
        timed = (
            plain.dynamics.timed or plain.margin.uses(0) or bool(plain.dynamics.stop and plain.dynamics.stop.uses(0))
        )
        # The traced cost replaces the user's functions, which another process might not be able to load.
        numbers = dataclasses.replace(
            cost, running=None, terminal=None, constraints=None, terminal_constraints=None, stop=None
        )
        return cls(model, numbers, start, period, options, task, timed, forecast, edges, _checked_point(model, about))

    def ready(self) -> Problem:
        """Return the problem with the user's step, if there is one, once every known input has values."""
        self.forecast.require_complete()
        if not self.options.step:
            return self
        (scheme,) = self.options.schemes(self.task.dynamics)
        problem = self.with_steps(
            Stepping.of(scheme, self.values()), self.options.step, timeline_warnings(self.timeline)
        )
        require_stable_from(scheme, problem.names, problem.first_points(), problem.steps.table)
        return problem

    def with_options(self, **changes: Any) -> Problem:
        """Return the problem with some other options."""
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **changes))

    def over(self, periods: int) -> Problem:
        """Return a problem without end, whose trials run for so many periods."""
        edges = self.edges[0] + self.period * np.arange(periods + 1)
        return dataclasses.replace(self, edges=edges, chosen=None).ready()

    @property
    def endless(self) -> bool:
        """Whether the cost has no horizon."""
        return self.cost.horizon == math.inf

    @property
    def steady(self) -> bool:
        """Whether all periods are alike, but for the discount."""
        return not self.timed and self.forecast.constant

    @property
    def span(self) -> float:
        """The length of a run."""
        return float(self.edges[-1] - self.edges[0])

    @lazy
    def _intervals(self) -> tuple[Timeline, Array]:
        return period_timeline(self.task, self.forecast, self.edges, self.values(), not self.options.step)

    @property
    def timeline(self) -> Timeline:
        """The periods, cut again at the forecast's rows and at the jumps of a forcing."""
        return self._intervals[0]

    @property
    def forcing_steps(self) -> Array:
        """The longest step in each of the timeline's intervals."""
        return self._intervals[1]

    @lazy
    def worth(self) -> Array:
        """What a cost counts at each edge."""
        return np.exp(-self.cost.discount * (self.edges - self.edges[0]))

    @lazy
    def known(self) -> Array:
        """The known inputs at each edge."""
        return self.forecast.at(self.edges)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the chosen inputs."""
        return chosen_inputs(self.model)

    def all_inputs(self, u: Array, known: Array) -> Array:
        """Return (input, path) chosen inputs and a vector of known ones as the task takes them."""
        return np.vstack([u, np.repeat(known[:, None], u.shape[1], axis=1)])

    def model_inputs(self, u: Array, known: Array) -> Array:
        """Return the same in the model's order."""
        order = self.inputs + self.model.known
        return self.all_inputs(u, known)[[order.index(name) for name in self.model.inputs]]

    @lazy
    def limits(self) -> InputLimits:
        """The limits of the chosen inputs."""
        rates = np.array([(self.cost.rates or {}).get(name, math.inf) for name in self.inputs])
        moves = np.array([(self.cost.moves or {}).get(name, 0) for name in self.inputs], dtype=float)
        lower, upper = bounds_of(self.model, self.inputs)
        return InputLimits(lower, upper, rates * self.period, moves)

    @property
    def remembers(self) -> bool:
        """Whether the last input matters to the next."""
        return bool(self.limits.moves.any() or np.isfinite(self.limits.slew).any())

    @property
    def periods(self) -> int:
        """The number of periods."""
        return len(self.edges) - 1

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the task's states."""
        return *self.model.states, "cost"

    @property
    def steps(self) -> PeriodSteps:
        """The steps. Unless the user gave one, `closed_loop.trials` must have chosen them."""
        assert self.chosen
        return self.chosen

    def with_steps(self, stepping: Stepping, longest: Array | float, warnings: Sequence[str] = ()) -> Problem:
        """Return the problem with these steps."""
        scale = time_scale(self.task.dynamics, self.first_points(), self.span) if self.options.path else 1.0
        table = self.options.with_pieces(stepping.integrator.scheme, StepTable.over(self.timeline, longest), scale)
        steps = PeriodSteps(stepping, table, np.searchsorted(self.timeline.edges, self.edges), tuple(warnings))
        return dataclasses.replace(self, chosen=steps)

    @property
    def shortest_step(self) -> float:
        """The shortest step that the grid takes for the sake of the state, and not of a forcing."""
        table = self.steps.table
        return float(table.step[(table.steps > 1) & np.isinf(self.forcing_steps)].min(initial=self.period))

    def evenly_stepped(self) -> Problem:
        """Return the problem with its shortest step everywhere, so that one period's steps can serve for all."""
        longest = np.minimum(self.forcing_steps, self.options.step or self.shortest_step)
        return self.with_steps(self.steps.stepping, longest, self.steps.warnings)

    def first_points(self) -> Point:
        """Return some points at which runs start, without control."""
        u = self.all_inputs(self.rest, self.known[0])
        return Point(self.edges[None, :1], self.first_states(_PILOTS, 0, "pilot"), u, 0 * u, self.values()[:, None])

    @property
    def constrained(self) -> bool:
        """Whether there is any constraint."""
        return self.task.final_margin.nodes != (("const", NO_CONSTRAINT),)

    @lazy
    def rest(self) -> Array:
        """The input of no control, as (input, 1): zero, or the nearest bound."""
        return np.clip(0.0, self.limits.lower, self.limits.upper)[:, None]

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
        u = self.model_inputs(self.rest, self.known[0])
        modes = self.model.dynamics.eigenvalues(self.edges[0], states, u, parameter_values(self.model))[:, 0]
        return np.abs(modes).max(axis=-1) * self.steps.of_period(0).longest < STABLE_UP_TO

    def move(
        self, period: int, states: Array, u: Array, key: int, first_path: int = 0, next_step: Array | None = None
    ) -> Moved:
        """Take paths through a period of held input, beginning with the steps that the last period suggested."""
        stepping = self.steps.stepping
        table = self.steps.of_period(period)
        arrays = stepping.arrays(self.values(), table) | {
            "x": states,
            "u": u,
            "length": [self.edges[period + 1] - self.edges[period]],
            "last": [period == self.periods - 1],
            "known": self.known[period + 1],
            "next step": [[stepping.first]] if next_step is None else next_step[None],
        }
        kernel, layout = self._kernel
        threads = self.options.threads
        work = stepping.work(table)
        outputs = kernel(
            u.shape[1], arrays, key=key, stream=period, first_path=first_path, threads=threads, rounds=work
        )
        return layout.unpack(outputs["moved"])

    @lazy
    def _kernel(self) -> tuple[Kernel, Layout[Moved]]:
        given_step = bool(self.options.step)
        return period_kernel(self.steps.integrator, self.task, given_step), Moved.of(self.steps.integrator, given_step)


def _span(cost: Cost, first: float, period: float, until: float | None) -> float:
    if until is None:
        return cost.horizon if cost.horizon < math.inf else TRIAL_PERIODS * period
    if cost.horizon < math.inf:
        raise InputError(f"until ends a run that has no horizon, but this one's is {cost.horizon:g}. Leave it out.")
    if checks.number("until", until) <= first:
        raise InputError(f"until is the last time, and must be after the first, {first:.12g}.")
    return until - first


def _edges(first: float, span: float, period: float) -> Array:
    if span / period > MOST_PERIODS:
        raise InputError(f"The run has more than {MOST_PERIODS:,} periods. Lengthen the period.")
    return first + np.append(period * np.arange(int(step_counts(0.0, span, period))), span)


def _checked_point(model: Model, about: Any) -> tuple[Array, Array] | None:
    """Return the state and the chosen inputs of a user's operating point, which may also give the known ones."""
    if about is None:
        return None
    if not isinstance(about, tuple | list) or len(about) != 2:
        raise InputError("about must be a pair: the state and the input of the operating point.")
    chosen, given = chosen_inputs(model), about[1]
    count = len(given.keys()) if hasattr(given, "keys") else checks.array("The input of about", given).size
    names = model.inputs if count == len(model.inputs) else chosen
    u = checks.vector("The input of about", given, names)[[names.index(name) for name in chosen]]
    return checks.vector("The state of about", about[0], model.states), u
