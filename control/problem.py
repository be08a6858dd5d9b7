"""A model, a cost and a period, as the formulas and the time grid that designers and evaluation share."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..filtering.prior import Start
from ..sde import InputError, Model, checks, stepsize
from ..sde.checks import Array
from ..sde.dynamics import Dynamics
from ..sde.formula import Formula, built_once, ca, column, symbols
from ..sde.machine import Kernel, Program, random_key
from ..sde.method import Method, rounds
from ..sde.stepper import Point, Stepper
from ..sde.timeline import Timeline, step_counts
from .cost import Cost

MOST_PERIODS = 100_000
# A design needs only to rank inputs, so it can take longer steps than an evaluation.
DESIGN_TOLERANCE = 0.1
_MOST_STEPS_IN_A_PERIOD = 1024
_PILOTS = 256
NO_CONSTRAINT = -1e300


class Task(NamedTuple):
    """Formulas of (t, x, u, p), where x ends with the cost so far. Discounting is inside them.

    `margin` is the largest constraint, so a run is safe while it is not above zero.
    """

    dynamics: Dynamics
    terminal: Formula
    margin: Formula
    final_margin: Formula

    @classmethod
    def of(cls, model: Model, cost: Cost, start: float) -> Task:
        """Trace the cost, and add it to the model as one more state."""
        plain = model._dynamics
        t, x, u, p = symbols(*plain.sizes)
        point, worth = [t, column(x, *symbols(1)), u, p], ca.exp(-cost.discount * (t - start))
        terminal = model._trace_vector("the terminal cost", cost.terminal or 0.0)
        if terminal.uses(2):
            raise InputError("The terminal cost depends on an input, but no input acts after the horizon.")
        running = model._trace_vector("the running cost", cost.running or 0.0).symbolic(t, x, u, p)
        always, finally_ = (
            model._trace_vector("a constraint", given, None).symbolic(t, x, u, p) if given else column()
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


@built_once
def _period_kernel(stepper: Stepper, task: Task) -> Kernel:
    program, (_, states, inputs, parameters) = Program(), stepper.dynamics.sizes
    x, p = program.variable(program.read("x", states)), program.shared("p", parameters)
    row = stepper.read_row(program)._replace(u=program.read("u", inputs))
    stepper.advance(program, row, x, p)
    end = row.t + row.h * row.steps, x, row.u, p
    program.write("moved", x, task.margin_at(program.shared("last", 1), *end), task.terminal.symbolic(*end))
    return program.compile()


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that defines the runs, apart from the controller."""

    model: Model
    cost: Cost
    start: Start
    period: float
    method: Method
    task: Task
    edges: Array
    steady: bool  # whether time enters through the discount alone

    @classmethod
    def of(cls, model: Model, cost: Cost, prior: Any, period: float, method: Method) -> Problem:
        """Check the user's arguments."""
        if not isinstance(cost, Cost):
            raise InputError("Control needs a cost: a control.Cost, or a [cost] table in the model file.")
        if not model.inputs:
            raise InputError("The model has no inputs to control. Declare one, and use it in a drift.")
        start, period = Start.of(model, prior), checks.positive("period", period)
        if cost.horizon / period > MOST_PERIODS:
            raise InputError(f"The horizon has more than {MOST_PERIODS:,} periods. Lengthen the period.")
        first, count = start.time or 0.0, int(step_counts(0.0, cost.horizon, period))
        edges = first + np.append(period * np.arange(count), cost.horizon)
        # The traced cost replaces the user's functions, which another process might not be able to load.
        numbers = Cost(horizon=cost.horizon, discount=cost.discount, risk=cost.risk)
        task = Task.of(model, cost, first)
        plain = Task.of(model, dataclasses.replace(cost, discount=0), first) if cost.discount else task
        steady = not any(part.uses(0) for part in (plain.dynamics.drift, plain.dynamics.diffusion, plain.margin))
        return cls(model, numbers, start, period, method, task, edges, steady)

    @property
    def periods(self) -> int:
        """The number of periods."""
        return len(self.edges) - 1

    @property
    def stepper(self) -> Stepper:
        """The scheme of the model with its cost."""
        return self.method.stepper(self.task.dynamics)

    @property
    def constrained(self) -> bool:
        """Whether there is any constraint."""
        return self.task.final_margin.nodes != (("const", NO_CONSTRAINT),)

    @functools.cached_property
    def limits(self) -> Array:
        """The inputs' lower and upper bounds, as (2, input, 1)."""
        return self.model._limits(self.model.inputs)[..., None]

    @property
    def rest(self) -> Array:
        """The input of no control: zero, or the nearest bound."""
        return np.clip(0.0, *self.limits)

    def first_states(self, count: int, seed: int, purpose: str, first: int = 0) -> Array:
        """Return draws from the prior, with a cost of zero so far."""
        return np.vstack([self.start.draw(self.model, seed, first, count, f"{purpose} prior"), np.zeros(count)])

    @functools.cached_property
    def rows(self) -> Array:
        """One row of steps for each period. The step does not depend on the controller, so runs compare."""
        x = self.first_states(8, 0, "pilot")
        probes = Point(self.edges[:1, None], x, self.rest, 0 * self.rest, self.model._values[:, None])
        choice = stepsize.choose_step(self.method, self.stepper, probes, self.cost.horizon)
        if not self.method.step:
            rough = dataclasses.replace(self.method, step=self._within_period(choice.step), path=None)
            states, inputs = dataclasses.replace(self, method=rough).wander(stepsize.PROBES)
            period, path = np.linspace(0, self.periods - 1, stepsize.PROBES).astype(int), np.arange(stepsize.PROBES)
            x = states[period, :, path].T
            x = np.vstack([np.where(self.stable(x, (rough.step or 0) / 10), x, states[0]), 0 * path])
            probes = probes._replace(t=self.edges[None, period], x=x, u=inputs[period, :, path].T)
            step = stepsize.choose_step(self.method, self.stepper, probes, self.cost.horizon).step
            choice = choice._replace(step=self._within_period(step))
        nothing = np.zeros((self.periods, len(self.model.inputs)))
        rows = self.method.rows(self.stepper, Timeline(self.edges, nothing, nothing), choice.step, choice.time_scale)
        start = Point(self.edges[:1, None], self.first_states(1, 0, "pilot"), self.rest, 0 * self.rest, probes.p)
        stepsize.require_stable(self.stepper, self.model.states, start, rows[0, 1])
        return rows

    def _within_period(self, step: float) -> float:
        """A controller can move the state much within a period, which trial runs without it do not show."""
        longest = self.period / math.ceil(math.sqrt(DESIGN_TOLERANCE / self.method.tolerance))
        return max(min(step, longest), self.period / _MOST_STEPS_IN_A_PERIOD)

    def stable(self, states: Array, step: float) -> Array:
        """Tell at which (state, point) states this step is stable. Trial runs that went beyond are noise."""
        modes = self.model._dynamics.eigenvalues(self.edges[0], states, self.rest, self.model._values)[:, 0]
        return np.abs(modes).max(axis=-1) * step < 2

    def move(self, period: int, x: Array, u: Array, **selection: Any) -> tuple[Array, Array, Array]:
        """Return the states after a period of held input, their margins and their terminal costs."""
        row = self.rows[period : period + 1]
        arrays = {"x": x, "u": u, "p": self.model._values, "rows": row, "last": [period == self.periods - 1]}
        moved = self._kernel(x.shape[1], arrays, stream=period, rounds=rounds(row), **selection)["moved"]
        return moved[:-2], moved[-2], moved[-1]

    @functools.cached_property
    def _kernel(self) -> Kernel:
        return _period_kernel(self.stepper, self.task)

    def wander(self, count: int = _PILOTS, share: float = 0.3) -> tuple[Array, Array]:
        """Return (time, state, path) and the inputs of trial runs that use a share of each bounded input.

        A run that blows up stays where it last was.
        """
        random, (low, high) = np.random.default_rng(0), self.limits
        bounded = np.isfinite(high - low)
        reach, holds = np.where(bounded, high - low, 0) * share, max(self.periods // 8, 1)
        draws = random.standard_normal((self.periods // holds + 1, len(low), count))
        inputs = np.clip(self.rest + reach * np.repeat(draws, holds, axis=0)[: self.periods], low, high)
        states = [self.first_states(count, 0, "pilot")]
        for period, u in enumerate(inputs):
            moved, _, _ = self.move(period, states[-1], u, key=random_key(0, "pilot"))
            states.append(np.where((np.abs(moved) < 1e100).all(axis=0), moved, states[-1]))
        return np.array(states)[:, :-1], inputs


def tents(periods: int, knots: Array) -> Array:
    """Return the (period, knot) matrix that joins values at the knots by straight lines."""
    return np.column_stack([np.interp(np.arange(periods), knots, row) for row in np.eye(len(knots))])
