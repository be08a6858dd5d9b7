"""Bellman's recursion on one grid, with simulated transitions."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ...engine import checks
from ...engine.caching import built_once, lazy
from ...engine.checks import Array
from ...engine.compiler import Kernel, Program, Record, Value, entry, random_key
from ...engine.compiler.formula import ca, column, finite
from ...engine.errors import NumericalError
from ...engine.floats import HUGE
from ...engine.progress import Progress, silent
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.loop import Stepper
from ..controller import common_fields
from ..problem import Problem
from ..scenarios import scenario_arrays, scenarios, through_scenario
from ..task import Task, with_known
from .tabulated import Tabulated, interpolate

# By the number of states, and of inputs.
_SCENARIOS = {1: 64, 2: 16, 3: 8}
_CANDIDATES = {1: 21, 2: 7, 3: 5}


class _PeriodEnd(Record):
    """Where a period leads in one scenario."""

    x: Value = entry("states")
    going_on: Value = entry()
    cost: Value = entry()
    margin: Value = entry()


@built_once
def _kernel(integrator: Integrator, task: Task) -> Kernel:
    program, states, inputs = Program(), task.dynamics.states, task.chosen
    stepper = Stepper(program, integrator)
    start, u, last = program.read("x", states), program.read("u", inputs), program.shared("last", 1)
    with program.loop(program.shared("scenarios", 1)):
        path = stepper.start(start)
        end = task.ending(path.state, through_scenario(stepper, path, u), with_known(stepper, u), stepper.p)
        x, going_on = path.x, ca.logic_not(ca.logic_or(last, path.stop_time < HUGE))
        cost = x[-1] + ca.if_else(going_on, 0, task.terminal.symbolic(*end))
        sound = finite(column(x, cost))
        margin = task.margin_at(ca.logic_not(going_on), *end)
        result = _PeriodEnd(ca.if_else(sound, x[:-1], start[:-1]), going_on, ca.if_else(sound, cost, math.inf), margin)
        program.write("ends", *result)
    return program.compile()


class _Transitions(NamedTuple):
    """From each pair of input and grid point: (state, scenario, pair) ends, which go on, the cost with its penalty."""

    ends: Array
    going_on: Array
    costs: Array


def _scenarios(problem: Problem) -> int:
    return _SCENARIOS[len(problem.model.states)] if problem.task.dynamics.noises else 1


def transitions_from_a_point(problem: Problem) -> int:
    """Return how many are simulated: one for each choice of the inputs and each scenario."""
    return _CANDIDATES[len(problem.inputs)] ** len(problem.inputs) * _scenarios(problem)


class Grid:
    """Even points over a box, whose columns are the ends of the states and then of the inputs."""

    def __init__(self, problem: Problem, box: Array, points: int) -> None:
        self.problem = problem
        self.box = box
        states, inputs = len(problem.model.states), len(problem.inputs)
        self.shape, self.choices = (points,) * states, (_CANDIDATES[inputs],) * inputs
        self.scenarios = _scenarios(problem)
        self.cost_range = 0.0  # of one period, over the grid
        cells = math.prod(self.shape)
        floats = cells * (transitions_from_a_point(problem) * 3 * (states + 3) + problem.periods * (inputs + 1))
        checks.memory("The grid", floats, "Use fewer points.")
        self.axes = [np.linspace(low, high, size) for low, high, size in zip(*box, self.shape + self.choices)]
        pairs = np.array(np.meshgrid(*self.axes[states:], *self.axes[:states], indexing="ij")).reshape(
            states + inputs, -1
        )
        self.arrays = {
            "u": pairs[:inputs],
            "x": np.vstack([pairs[inputs:], np.zeros(pairs.shape[1])]),
        }

    @lazy
    def _stable(self) -> Array:
        return self.problem.stable(self.arrays["x"][:-1, : math.prod(self.shape)])

    def solve(self, penalty: float = 0, softness: float = 1, tick: Progress = silent) -> Tabulated:
        """Run the recursion backwards, with a penalty on each period's margin above zero."""
        problem, states = self.problem, len(self.shape)
        values, policy = [np.zeros(self.shape)], []
        transitions = functools.lru_cache(1)(functools.partial(self._transitions, penalty=penalty, softness=softness))
        for period in reversed(range(problem.periods)):
            # The transitions of the first period serve all, unless something depends on time.
            model = 0 if problem.steady and period < problem.periods - 1 else period
            ends, going_on, costs = transitions(model)
            worth = math.exp(-problem.cost.discount * (problem.edges[period + 1] - problem.edges[period]))
            ahead = (going_on * interpolate(values[-1], self.box[:, :states], ends)).mean(axis=0)
            value, inputs = self._minimum((costs + worth * ahead).reshape(*self.choices, -1))
            values.append(value.reshape(self.shape))
            policy.append(inputs.reshape(-1, *self.shape))
            tick(1)
        return Tabulated(
            box=self.box[:, :states],
            values=np.array(values[:0:-1]),
            policy=np.array(policy[::-1]),
            **common_fields(problem, "dp"),
        )

    def _transitions(self, period: int, penalty: float, softness: float) -> _Transitions:
        problem = self.problem
        steps = problem.steps.of_period(period)
        integrator = problem.steps.integrator
        key = random_key(problem.options.seed, "dp")
        noise = scenarios(integrator, self.scenarios, steps.total_steps, steps.pieces.max(), key)
        arrays = self.arrays | problem.steps.stepping.arrays(problem.values(steps.start[0]), steps)
        arrays |= scenario_arrays(noise) | {"last": [period == problem.periods - 1], "known": problem.known[period + 1]}
        outputs = _kernel(integrator, problem.task)(
            self.arrays["x"].shape[1],
            arrays,
            records={"ends": self.scenarios},
            threads=problem.options.threads,
            rounds=self.scenarios * steps.total_steps,
        )
        ends = _PeriodEnd.layout(problem.task.dimensions).unpack(outputs["ends"].swapaxes(0, 1))
        costs = ends.cost.mean(axis=0)
        # Far corners of the grid can be too stiff for the step. They count as bad places, whatever came out.
        if not (sound := np.isfinite(costs) & np.tile(self._stable, math.prod(self.choices))).any():
            raise NumericalError(
                f"No transition from time {steps.start[0]:.12g} has a finite cost. "
                "Use a smaller step, or check the cost."
            )
        costs[~sound] = costs[sound].max()
        ends.x[..., ~sound] = self.arrays["x"][:-1, None, ~sound]
        self.cost_range = float(np.ptp(costs))
        margins = np.clip(np.nan_to_num(ends.margin), -100 * softness, 1e6 * softness)
        penalties = penalty * softness * np.logaddexp(0, margins / softness).mean(axis=0) if penalty else 0
        return _Transitions(np.ascontiguousarray(ends.x), ends.going_on, costs + penalties)

    def _minimum(self, totals: Array) -> tuple[Array, Array]:
        """Return the least total at each point and its input, refined by a parabola along each input."""
        cells = np.arange(totals.shape[-1])
        best = np.unravel_index(totals.reshape(-1, len(cells)).argmin(axis=0), self.choices)
        value, inputs = totals[(*best, cells)], []
        for axis, (index, candidates) in enumerate(zip(best, self.axes[len(self.shape) :])):
            middle = np.clip(index, 1, len(candidates) - 2)
            left, centre, right = (
                totals[(*best[:axis], middle + side, *best[axis + 1 :], cells)] for side in (-1, 0, 1)
            )
            slope, bend = (right - left) / 2, left + right - 2 * centre
            place = np.where(bend > 0, np.clip(-slope / np.where(bend > 0, bend, 1), -1, 1), index - middle)
            value = value + slope * (place - (index - middle)) + bend / 2 * (place**2 - (index - middle) ** 2)
            inputs.append(np.interp(middle + place, np.arange(len(candidates)), candidates))
        return value, np.array(inputs)
