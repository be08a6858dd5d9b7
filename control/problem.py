"""A model, a cost and a period, as the formulas and the time grid that designers and evaluation share."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..engine import checks
from ..engine.caching import built_once, exclusive, lazy
from ..engine.checks import Array
from ..engine.compiler import Kernel, Program, random_key
from ..engine.compiler.formula import Formula, ca, column, symbols
from ..engine.errors import InputError
from ..engine.floats import HUGE, LARGE
from ..filtering.prior import TracedPrior
from ..sde import Model
from ..sde.dynamics import Dynamics
from ..sde.model import ModelFunction, bounds_of, parameter_values, trace_vector
from ..sde.schemes import stepsize
from ..sde.schemes.loop import advance
from ..sde.schemes.method import Method
from ..sde.schemes.scheme import Point, Scheme
from ..sde.schemes.steps import StepTable, read_interval
from ..sde.simulation.ensemble import InitialState
from ..sde.timeline import Timeline, step_counts
from .cost import Cost

MOST_PERIODS = 100_000
# A design needs only to rank inputs, so it can take longer steps than an evaluation.
DESIGN_TOLERANCE = 0.1
_MOST_STEPS_IN_A_PERIOD = 256
NO_CONSTRAINT = -HUGE


class Task(NamedTuple):
    """Formulas of (t, x, u, p), where x ends with the cost so far, and p with the time that costs are discounted to.

    `margin` is the largest constraint, so a run is safe while it is not above zero.
    """

    dynamics: Dynamics
    terminal: Formula
    margin: Formula
    final_margin: Formula

    @classmethod
    @exclusive
    def of(cls, model: Model, cost: Cost) -> Task:
        """Trace the cost, and add it to the model as one more state."""
        plain = model.dynamics
        t, x, u, p = symbols(*plain.sizes)
        so_far, origin = symbols(1, 1)
        point, worth = [t, column(x, so_far), u, column(p, origin)], ca.exp(-cost.discount * (t - origin))
        terminal = trace_vector(model, "the terminal cost", cost.terminal or 0.0)
        if terminal.uses(2):
            raise InputError("The terminal cost depends on an input, but no input acts after the horizon.")
        running = trace_vector(model, "the running cost", cost.running or 0.0).symbolic(t, x, u, p)
        always, finally_ = (
            _constraints(model, given).symbolic(t, x, u, p) if given else column()
            for given in (cost.constraints, cost.terminal_constraints)
        )
        dynamics = Dynamics(
            Formula.of(point, column(plain.drift.symbolic(t, x, u, p), worth * running)),
            Formula.of(point, ca.vertcat(plain.diffusion.symbolic(t, x, u, p), ca.SX(1, plain.noises)), matrix=True),
            (*plain.lower, -math.inf),
            (*plain.upper, math.inf),
            (False,) * len(model.inputs),
        )
        margins = (ca.mmax(g) if g.numel() else NO_CONSTRAINT for g in (always, column(always, finally_)))
        return cls(dynamics, *(Formula.of(point, each) for each in (worth * terminal.symbolic(t, x, u, p), *margins)))

    def margin_at(self, last: Any, *point: Any) -> Any:
        """Return the margin at the end of a period, which may be the last."""
        return ca.if_else(last, self.final_margin.symbolic(*point), self.margin.symbolic(*point))


def _constraints(model: Model, function: ModelFunction) -> Formula:
    if not callable(function):
        raise InputError("Constraints must be one function of (t, x, u, p), which may return a list of values.")
    formula = trace_vector(model, "a constraint", function, None)
    if any(formula.nodes[output][0] in ("lt", "le") for output in formula.outputs):
        raise InputError("A constraint must give a value that stays at or below zero: write x[0] - 5, not x[0] <= 5.")
    return formula


@built_once
def _period_kernel(scheme: Scheme, task: Task) -> Kernel:
    program, (_, states, inputs, parameters) = Program(), scheme.dynamics.sizes
    x, p = program.variable(program.read("x", states)), program.shared("p", parameters)
    interval = read_interval(program, scheme.dynamics)._replace(inputs=program.read("u", inputs))
    advance(program, scheme, interval, x, p)
    end = interval.end, x, interval.inputs, p
    program.write("moved", x, task.margin_at(program.shared("last", 1), *end), task.terminal.symbolic(*end))
    return program.compile()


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

    @classmethod
    def of(cls, model: Model, cost: Cost, prior: InitialState, period: float, method: Method) -> Problem:
        """Check the user's arguments."""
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
        return cls(model, numbers, start, period, method, task, edges, steady)

    @property
    def periods(self) -> int:
        """The number of periods."""
        return len(self.edges) - 1

    @property
    def scheme(self) -> Scheme:
        """The scheme of the model with its cost."""
        return self.method.scheme(self.task.dynamics)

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

    @lazy
    def table(self) -> StepTable:
        """One interval of steps for each period. The default step suits the runs without control."""
        start = self._points(self.edges[:1], self.first_states(8, 0, "pilot")[:-1], self.rest)
        choice = stepsize.choose_step(self.method, self.scheme, start, self.cost.horizon)
        if not self.method.step:
            rough = self.with_step(self._within_period(choice.step), law=True)
            choice = choice._replace(step=rough._step_along(self.method, *rough.wander(0.0, stepsize.PROBES)))
        nothing = np.zeros((self.periods, len(self.model.inputs)))
        table = self.method.table(self.scheme, Timeline(self.edges, nothing, nothing), choice.step, choice.time_scale)
        middle = np.median(start.x, axis=1, keepdims=True)
        stepsize.require_stable(self.scheme, self.model.states, start._replace(x=middle), table.step[0])
        return table

    def with_step(self, step: float, law: bool = False) -> Problem:
        """Return the problem with a fixed step and, for a trial run, accuracy in law."""
        method = dataclasses.replace(self.method, step=step, path=None if law else self.method.path)
        return dataclasses.replace(self, method=method)

    def refined_along(self, states: Array, inputs: Array) -> Problem:
        """Return the problem with a shorter default step, if these (time, signal, path) runs clearly need one.

        A controller can move the state much within a period, which runs without it do not show.
        """
        if self.method.step or (step := self._step_along(self.method, states, inputs)) > self.table.step[0] / 1.5:
            return self
        return self.with_step(step)

    def _step_along(self, method: Method, states: Array, inputs: Array) -> float:
        # Early periods get more probes, since a controller acts hardest there.
        periods = (np.linspace(0, 1, stepsize.PROBES) ** 2 * (self.periods - 1)).astype(int)
        paths = np.arange(stepsize.PROBES) % states.shape[2]
        x, u = states[periods, :, paths].T, inputs[periods, :, paths].T
        trusted = self.stable(x, self.table.step[0] / 10) & (np.abs(np.vstack([x, u])) < 1e30).all(axis=0)
        probes = self._points(
            self.edges[periods], np.where(trusted, x, states[0, :, paths].T), np.where(trusted, u, self.rest)
        )
        scheme = method.scheme(self.task.dynamics)
        step = stepsize.choose_step(method, scheme, probes, self.cost.horizon).step
        return self._within_period(step)

    def _points(self, times: Array, states: Array, inputs: Array) -> Point:
        x = np.vstack([states, np.zeros(states.shape[1])])
        return Point(times[None], x, inputs, 0 * self.rest, self.values()[:, None])

    def _within_period(self, step: float) -> float:
        longest = self.period / math.ceil(math.sqrt(DESIGN_TOLERANCE / self.method.tolerance))
        return max(min(step, longest), self.period / _MOST_STEPS_IN_A_PERIOD)

    def stable(self, states: Array, step: float) -> Array:
        """Tell at which (state, point) states this step is stable. Trial runs that went beyond are noise."""
        modes = self.model.dynamics.eigenvalues(self.edges[0], states, self.rest, parameter_values(self.model))[:, 0]
        return np.abs(modes).max(axis=-1) * step < 2

    def move(self, period: int, x: Array, u: Array, **selection: Any) -> tuple[Array, Array, Array]:
        """Return the states after a period of held input, their margins and their terminal costs."""
        steps = self.table[period : period + 1]
        arrays = {"x": x, "u": u, "p": self.values(), "intervals": steps.records, "last": [period == self.periods - 1]}
        moved = self._kernel(x.shape[1], arrays, stream=period, rounds=steps.total_pieces, **selection)["moved"]
        return moved[:-2], moved[-2], moved[-1]

    @lazy
    def _kernel(self) -> Kernel:
        return _period_kernel(self.scheme, self.task)

    def wander(self, reach: Array | float, count: int) -> tuple[Array, Array]:
        """Return the (time, signal, path) states and inputs of trial runs, whose inputs have this sd.

        A run that blows up stays where it last was.
        """
        random, (low, high), holds = np.random.default_rng(0), self.limits, max(self.periods // 8, 1)
        draws = random.standard_normal((self.periods // holds + 1, len(low), count))
        inputs = np.clip(self.rest + reach * np.repeat(draws, holds, axis=0)[: self.periods], low, high)
        states = [self.first_states(count, 0, "pilot")]
        for period, u in enumerate(inputs):
            moved, _, _ = self.move(period, states[-1], u, key=random_key(0, "pilot"))
            states.append(np.where((np.abs(moved) < LARGE).all(axis=0), moved, states[-1]))
        return np.array(states)[:, :-1], inputs
