"""Exact gradients of the simulated cost, by running the compiled scheme forwards and then backwards."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Kernel, Program, random_key
from ...engine.compiler.formula import Formula, ca, column, pulled_back, split
from ...engine.floats import HUGE
from ...sde.schemes.loop import advance_on_tape, retrace
from ...sde.schemes.scheme import Scheme
from ...sde.schemes.steps import read_interval
from ..problem import Problem, Task


@built_once
def _forward(scheme: Scheme, task: Task, law: Formula) -> Kernel:
    program, (_, states, inputs, parameters), (_, _, remembered, weights) = Program(), scheme.dynamics.sizes, law.sizes
    x, memory = program.variable(program.read("x0", states)), program.variable(program.shared("memory", remembered))
    p, periods = program.shared("p", parameters), program.shared("periods", 1)
    u, end = program.variable(ca.SX.zeros(inputs)), program.variable(0)
    with program.loop(periods) as period:
        interval = read_interval(program, scheme.dynamics)._replace(inputs=u)
        start = program.variable(column(x, memory))
        program.set(
            (column(u, memory), law.symbolic(interval.start, x[:-1], memory, program.shared("weights", weights)))
        )
        advance_on_tape(program, scheme, interval, x, p)
        program.set((end, interval.end))
        program.write("ends", start, u, x)
        program.write("margins", task.margin_at(period == periods - 1, end, x, u, p))
    program.write("costs", x[-1] + task.terminal.symbolic(end, x, u, p))
    return program.compile()


@built_once
def _backward(scheme: Scheme, task: Task, law: Formula) -> Kernel:
    """Read the forward run's records in reverse, and total the gradient by each period's weights."""
    (_, states, inputs, parameters), (_, _, remembered, count) = scheme.dynamics.sizes, law.sizes
    program = Program(firm_zero=scheme.dynamics.singular or law.singular or task.terminal.singular)
    p, cost_weight = program.shared("p", parameters), program.read("cost weights", 1)
    limit, largest = program.shared("limit", 1), program.variable(0)
    by_x, by_memory = (program.variable(ca.SX.zeros(size)) for size in (states, remembered))
    with program.loop(program.shared("periods", 1)) as back:
        start, memory, u, x = split(
            program.read("ends", 2 * states + remembered + inputs), states, remembered, inputs, states
        )
        interval, weights = read_interval(program, scheme.dynamics)._replace(inputs=u), program.shared("weights", count)
        end, by_u = (interval.end, x, u, p), program.variable(ca.SX.zeros(inputs))
        figures = column(x[-1] + task.terminal.symbolic(*end), task.margin_at(back == 0, *end))
        seeds = column(cost_weight, program.read("margin weights", 1))
        margin_x, margin_u = pulled_back(figures[1], seeds[1], x, u)
        (cost_x,) = pulled_back(figures[0], seeds[0], x)
        program.set(
            (by_x, by_x + ca.if_else(back == 0, cost_x, 0) + ca.if_else(seeds[1], margin_x, 0)),
            (by_u, ca.if_else(seeds[1], margin_u, 0)),
        )
        retrace(program, scheme, interval, p, by_x, by_u)
        # Near a separatrix one path's sensitivity can dwarf all others together, so it may be capped.
        size = ca.sum1(ca.fabs(by_u))
        shrink = ca.if_else(size > limit, limit / size, 1)
        program.set((by_x, shrink * by_x), (by_u, shrink * by_u), (largest, ca.if_else(size > largest, size, largest)))
        acted = law.symbolic(interval.start, start[:-1], memory, weights)
        law_x, law_memory, gradient = pulled_back(acted, column(by_u, by_memory), start, memory, weights)
        # A path that blew up must not poison the total.
        program.total("gradient", ca.if_else(ca.fabs(gradient) < HUGE, gradient, 0))
        program.set((by_x, by_x + law_x), (by_memory, law_memory))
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
        self._kernels = [build(problem.scheme, problem.task, law) for build in (_forward, _backward)]

    @property
    def floats_per_path(self) -> int:
        """The size of one path's tape."""
        return self.problem.table.total_steps * (
            self._kernels[0].ports["tape"].size + self._kernels[0].ports["ends"].size
        )

    def __call__(self, weights: Array, paths: int, batch: int) -> Rollouts:
        """Run with (period, weight) weights, or one row for all periods."""
        problem, first = self.problem, batch * paths
        shared = {"p": problem.values(), "periods": [problem.periods]}
        arrays = {
            "x0": problem.first_states(paths, self._seed, "design", first),
            "memory": self.memory,
            "intervals": problem.table.records,
        }
        records = {"tape": problem.table.total_steps, "ends": problem.periods, "margins": problem.periods}
        options = {"threads": self._threads, "rounds": problem.table.total_pieces}
        key = random_key(self._seed, "design")
        outputs = self._kernels[0](
            paths, shared | arrays | {"weights": weights}, records=records, key=key, first_path=first, **options
        )
        tape = {
            "tape": outputs["tape"],
            "ends": outputs["ends"],
            "intervals": problem.table.records,
            "weights": weights,
        }
        reversed_tape = shared | {name: np.asarray(values)[::-1] for name, values in tape.items()}
        return Rollouts(outputs["costs"][0], outputs["margins"][:, 0], self._kernels[1], reversed_tape, options)
