"""Exact gradients of the simulated cost, by running the compiled scheme forwards and then backwards."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Kernel, Program, random_key
from ...engine.compiler.formula import Formula, ca, column, pulled_back, split
from ...engine.floats import HUGE
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.loop import Stepper
from ..problem import Problem
from ..task import Task, through_period


@built_once
def _forward(integrator: Integrator, task: Task, law: Formula) -> Kernel:
    program, (_, states, inputs, _), (_, _, remembered, weights) = Program(), task.dynamics.sizes, law.sizes
    stepper = Stepper(program, integrator)
    path, memory = stepper.start(program.read("x0", states)), program.variable(program.shared("memory", remembered))
    periods, u, end = program.shared("periods", 1), program.variable(ca.SX.zeros(inputs)), program.variable(0)
    with program.loop(periods) as period:
        t, following = split(program.shared("times", 2), 1, 1)
        start = program.variable(column(path.x, memory))
        program.set((column(u, memory), law.symbolic(t, path.x[:-1], memory, program.shared("weights", weights))))
        through_period(stepper, u, lambda interval: stepper.advance_on_tape(interval, path))
        program.set((end, following))
        program.write("ends", start, u, path.state)
        program.write("margins", task.margin_at(period == periods - 1, *task.ending(path.state, end, u, stepper.p)))
    program.write("costs", path.x[-1] + task.terminal.symbolic(*task.ending(path.state, end, u, stepper.p)))
    return program.compile()


@built_once
def _backward(integrator: Integrator, task: Task, law: Formula) -> Kernel:
    """Read the forward run's records in reverse, and total the gradient by each period's weights."""
    dynamics, (_, _, remembered, count) = task.dynamics, law.sizes
    _, states, inputs, _ = dynamics.sizes
    has_roots = dynamics.singular or law.singular or task.terminal.singular or integrator.scheme.name != "taylor"
    program = Program(firm_zero=has_roots or dynamics.bounded or dynamics.stop is not None)
    stepper, cost_weight = Stepper(program, integrator), program.read("cost weights", 1)
    limit, largest = program.shared("limit", 1), program.variable(0)
    by_x, by_memory = (program.variable(ca.SX.zeros(size)) for size in (integrator.width, remembered))
    with program.loop(program.shared("periods", 1)) as back:
        sizes = states, remembered, inputs, integrator.width
        start, memory, u, x = split(program.read("ends", sum(sizes)), *sizes)
        (t, following), weights = split(program.shared("times", 2), 1, 1), program.shared("weights", count)
        end, by_u = task.ending(x, following, u, stepper.p), program.variable(ca.SX.zeros(inputs))
        figures = column(x[states - 1] + task.terminal.symbolic(*end), task.margin_at(back == 0, *end))
        seeds = column(cost_weight, program.read("margin weights", 1))
        margin_x, margin_u = pulled_back(figures[1], seeds[1], x, u)
        (cost_x,) = pulled_back(figures[0], seeds[0], x)
        program.set(
            (by_x, by_x + ca.if_else(back == 0, cost_x, 0) + ca.if_else(seeds[1], margin_x, 0)),
            (by_u, ca.if_else(seeds[1], margin_u, 0)),
        )
        through_period(stepper, u, functools.partial(stepper.retrace, by_state=by_x, by_u=by_u))
        # Near a separatrix one path's sensitivity can dwarf all others together, so it may be capped.
        size = ca.sum1(ca.fabs(by_u))
        shrink = ca.if_else(size > limit, limit / size, 1)
        program.set((by_x, shrink * by_x), (by_u, shrink * by_u), (largest, ca.if_else(size > largest, size, largest)))
        acted = law.symbolic(t, start[:-1], memory, weights)
        law_x, law_memory, gradient = pulled_back(acted, column(by_u, by_memory), start, memory, weights)
        # A path that blew up must not poison the total.
        program.total("gradient", ca.if_else(ca.fabs(gradient) < HUGE, gradient, 0))
        program.set((by_x[:states], by_x[:states] + law_x), (by_memory, law_memory))
    program.write("sensitivities", largest)
    return program.compile()


@dataclass(frozen=True)
class Rollouts:
    """Paths under one law: each one's cost, its margins as (period, path), and the tape for gradients."""

    costs: Array
    margins: Array
    _backward: Kernel
    _tape: dict[str, Any]
    _options: dict[str, Any]

    def gradient(self, cost_weights: Array, margin_weights: Array, limit: float = math.inf) -> tuple[Array, Array]:
        """Return the (period, weight) gradient of a weighted sum of the costs and the margins.

        Also return each path's largest sensitivity to its input. Above `limit`, it is scaled down.
        """
        seeds = {"cost weights": cost_weights[None], "margin weights": margin_weights[::-1, None], "limit": [limit]}
        outputs = self._backward(
            len(self.costs), self._tape | seeds, records={"gradient": len(self.margins)}, **self._options
        )
        return outputs["gradient"][::-1], outputs["sensitivities"][0]


class Simulator:
    """Rolls a law out on the paths of a numbered batch."""

    def __init__(self, problem: Problem, law: Formula, memory: Array, seed: int, threads: int) -> None:
        self.problem, self.memory, self._seed, self._threads = problem, memory, seed, threads
        self._kernels = [build(problem.steps.integrator, problem.task, law) for build in (_forward, _backward)]

    @property
    def floats_per_path(self) -> int:
        """The size of one path's tape."""
        return self.problem.steps.table.total_steps * (
            self._kernels[0].ports["tape"].size + self._kernels[0].ports["ends"].size
        )

    def __call__(self, weights: Array, paths: int, batch: int) -> Rollouts:
        """Run with (period, weight) weights, or one row for all periods."""
        problem, first, (stepping, table, firsts, _) = self.problem, batch * paths, self.problem.steps
        shared = stepping.arrays(problem.values(), table, np.diff(firsts)) | {"periods": [problem.periods]}
        shared |= {"times": np.column_stack([problem.edges[:-1], problem.edges[1:]]), "weights": weights}
        arrays = {"x0": problem.first_states(paths, self._seed, "design", first), "memory": self.memory}
        records = {"tape": table.total_steps, "ends": problem.periods, "margins": problem.periods}
        options = {"threads": self._threads, "rounds": table.total_pieces}
        key = random_key(self._seed, "design")
        outputs = self._kernels[0](paths, shared | arrays, records=records, key=key, first_path=first, **options)
        tape = shared | outputs
        tape |= {name: tape[name][::-1] for name in ("tape", "ends", "intervals", "counts", "times", "weights")}
        return Rollouts(outputs["costs"][0], outputs["margins"][:, 0], self._kernels[1], tape, options)
