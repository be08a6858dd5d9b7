"""Exact gradients of the simulated cost, by running the compiled scheme forwards and then backwards."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..sde.checks import Array
from ..sde.formula import Formula, Symbolic, built_once, ca, column, split
from ..sde.machine import Kernel, Program, random_key
from ..sde.method import rounds
from ..sde.stepper import Point, Stepper
from .problem import Problem, Task


def _pulled_back(value: Symbolic, weights: Symbolic, *variables: Symbolic) -> list[Symbolic]:
    """Return the gradient of weights' value by each variable."""
    gradient = ca.jtimes(value, column(*variables), weights, True)
    return split(ca.densify(gradient), *(variable.numel() for variable in variables))


@built_once
def _forward(stepper: Stepper, task: Task, law: Formula) -> Kernel:
    program, (_, states, inputs, parameters), (_, _, remembered, weights) = Program(), stepper.dynamics.sizes, law.sizes
    x, memory = program.variable(program.read("x0", states)), program.variable(program.shared("memory", remembered))
    p, periods = program.shared("p", parameters), program.shared("periods", 1)
    u, end = program.variable(ca.SX.zeros(inputs)), program.variable(0)
    with program.loop(periods) as period:
        row = stepper.read_row(program)._replace(u=u)
        start = program.variable(column(x, memory))
        program.set((column(u, memory), law.symbolic(row.t, x[:-1], memory, program.shared("weights", weights))))

        def taped(point: Point, index: Symbolic, row: Any = row) -> Symbolic:
            integrals = program.variable(stepper.sampler.draw(program, row.h, row.pieces))
            program.write("steps", x, integrals)
            return integrals

        stepper.advance(program, row, x, p, taped)
        program.set((end, row.end))
        program.write("ends", start, u, x)
        program.write("margins", task.margin_at(period == periods - 1, end, x, u, p))
    program.write("costs", x[-1] + task.terminal.symbolic(end, x, u, p))
    return program.compile()


@built_once
def _backward(stepper: Stepper, task: Task, law: Formula) -> Kernel:
    """Read the forward run's records in reverse, and total the gradient by each period's weights."""
    (_, states, inputs, parameters), (_, _, remembered, count) = stepper.dynamics.sizes, law.sizes
    program = Program(firm_zero=stepper.dynamics.singular or law.singular or task.terminal.singular)
    p, cost_weight = program.shared("p", parameters), program.read("cost weights", 1)
    limit, largest = program.shared("limit", 1), program.variable(0)
    by_x, by_memory = (program.variable(ca.SX.zeros(size)) for size in (states, remembered))
    with program.loop(program.shared("periods", 1)) as back:
        start, memory, u, x = split(
            program.read("ends", 2 * states + remembered + inputs), states, remembered, inputs, states
        )
        row, weights = stepper.read_row(program)._replace(u=u), program.shared("weights", count)
        end, by_u = (row.end, x, u, p), program.variable(ca.SX.zeros(inputs))
        figures = column(x[-1] + task.terminal.symbolic(*end), task.margin_at(back == 0, *end))
        seeds = column(cost_weight, program.read("margin weights", 1))
        margin_x, margin_u = _pulled_back(figures[1], seeds[1], x, u)
        (cost_x,) = _pulled_back(figures[0], seeds[0], x)
        program.set(
            (by_x, by_x + ca.if_else(back == 0, cost_x, 0) + ca.if_else(seeds[1], margin_x, 0)),
            (by_u, ca.if_else(seeds[1], margin_u, 0)),
        )
        with program.loop(row.steps) as index:
            before, integrals = split(
                program.read("steps", states + len(stepper.scheme.terms)), states, len(stepper.scheme.terms)
            )
            moved, _ = stepper.step(row.point(row.steps - 1 - index, before, p), row.h, integrals)
            step_x, step_u = _pulled_back(moved, by_x, before, u)
            program.set((by_x, step_x), (by_u, by_u + step_u))
        # Near a separatrix one path's sensitivity can dwarf all others together, so it may be capped.
        size = ca.sum1(ca.fabs(by_u))
        shrink = ca.if_else(size > limit, limit / size, 1)
        program.set((by_x, shrink * by_x), (by_u, shrink * by_u), (largest, ca.if_else(size > largest, size, largest)))
        acted = law.symbolic(row.t, start[:-1], memory, weights)
        law_x, law_memory, gradient = _pulled_back(acted, column(by_u, by_memory), start, memory, weights)
        # A path that blew up must not poison the total.
        program.total("gradient", ca.if_else(ca.fabs(gradient) < 1e300, gradient, 0))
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
        self.problem, self._memory, self._seed, self._threads = problem, memory, seed, threads
        self._kernels = [build(problem.stepper, problem.task, law) for build in (_forward, _backward)]

    @property
    def floats_per_path(self) -> int:
        """The size of one path's tape."""
        return int(self.problem.rows[:, 2].sum()) * (
            self._kernels[0].ports["steps"].size + self._kernels[0].ports["ends"].size
        )

    def __call__(self, weights: Array, paths: int, batch: int) -> Rollouts:
        """Run with (period, weight) weights, or one row for all periods."""
        problem, first = self.problem, batch * paths
        shared = {"p": problem.values(), "periods": [problem.periods]}
        arrays = {
            "x0": problem.first_states(paths, self._seed, "design", first),
            "memory": self._memory,
            "rows": problem.rows,
        }
        records = {"steps": int(problem.rows[:, 2].sum()), "ends": problem.periods, "margins": problem.periods}
        options = {"threads": self._threads, "rounds": rounds(problem.rows)}
        key = random_key(self._seed, "design")
        outputs = self._kernels[0](
            paths, shared | arrays | {"weights": weights}, records=records, key=key, first_path=first, **options
        )
        tape = {"steps": outputs["steps"], "ends": outputs["ends"], "rows": problem.rows, "weights": weights}
        reversed_tape = shared | {name: np.asarray(values)[::-1] for name, values in tape.items()}
        return Rollouts(outputs["costs"][0], outputs["margins"][:, 0], self._kernels[1], reversed_tape, options)
