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
from ...engine.compiler.formula import Formula, Symbolic, ca, column, entries, pulled_back, split
from ...engine.floats import HUGE
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.loop import Stepper
from ..problem import Problem
from ..task import Task, through_period, with_known


class _Actuator:
    """What stands between a law and the plant: the inputs' limits, and the costs of their moves."""

    def __init__(self, program: Program, task: Task, law: Formula) -> None:
        self._law, self._sees_held = law, law.sizes[1] >= task.dynamics.states
        self._lower, self._upper, self._slew, self._moves = split(
            program.shared("limits", 4 * task.chosen), *[task.chosen] * 4
        )

    def wanted(self, t: Symbolic, x: Symbolic, held: Symbolic, memory: Symbolic, weights: Symbolic) -> Symbolic:
        """Return the law's inputs and its next memory. x ends with the cost so far."""
        return self._law.symbolic(t, column(x[:-1], held) if self._sees_held else x[:-1], memory, weights)

    def applied(self, wanted: Symbolic, held: Symbolic, follows: Symbolic, worth: Symbolic) -> Symbolic:
        """Return the input within its limits, and then the cost of the move to it."""
        slewed = ca.if_else(follows, _clipped(wanted, held - self._slew, held + self._slew), wanted)
        u = _clipped(slewed, self._lower, self._upper)
        return column(u, follows * worth * ca.dot(self._moves, (u - held) ** 2))


def _clipped(value: Symbolic, low: Symbolic, high: Symbolic) -> Symbolic:
    return ca.if_else(value < low, low, ca.if_else(value > high, high, value))


@built_once
def _forward(integrator: Integrator, task: Task, law: Formula) -> Kernel:
    program, states, (_, _, remembered, weights) = Program(), task.dynamics.states, law.sizes
    stepper, actuator = Stepper(program, integrator), _Actuator(program, task, law)
    path, memory = stepper.start(program.read("x0", states)), program.variable(program.shared("memory", remembered))
    periods, u = program.shared("periods", 1), program.variable(program.shared("held", task.chosen))
    terminal = program.variable(0)
    with program.loop(periods) as period:
        t, following, worth = split(program.shared("times", 3), 1, 1, 1)
        start = program.variable(column(path.x, u, memory, worth * (path.stop_time > HUGE)))
        wanted = program.variable(actuator.wanted(t, path.x, u, memory, program.shared("weights", weights)))
        applied, move = split(actuator.applied(wanted[: task.chosen], u, period > 0, start[-1]), task.chosen, 1)
        program.set((u, applied), (memory, column(*entries(wanted)[task.chosen :])), (path.x[-1], path.x[-1] + move))
        through_period(stepper, u, lambda interval: stepper.advance_on_tape(interval, path))
        end = task.ending(path.state, following, with_known(stepper, u), stepper.p)
        program.write("ends", start, wanted[: task.chosen], u, path.state)
        program.write("margins", task.margin_at(period == periods - 1, *end))
        program.set((terminal, task.terminal.symbolic(*end)))
    program.write("costs", path.x[-1] + terminal)
    return program.compile()


@built_once
def _backward(integrator: Integrator, task: Task, law: Formula) -> Kernel:
    """Read the forward run's records in reverse, and total the gradient by each period's weights."""
    dynamics, (_, _, remembered, count), inputs = task.dynamics, law.sizes, task.chosen
    has_roots = dynamics.singular or law.singular or task.terminal.singular or integrator.scheme.name != "taylor"
    program, states = (
        Program(firm_zero=has_roots or dynamics.space.bounded or dynamics.stop is not None),
        dynamics.states,
    )
    stepper, actuator, cost_weight = (
        Stepper(program, integrator),
        _Actuator(program, task, law),
        program.read("cost weights", 1),
    )
    (limit, leak), largest, periods = (
        split(program.shared("options", 2), 1, 1),
        program.variable(0),
        program.shared("periods", 1),
    )
    by_x, by_held, by_memory = (program.variable(ca.SX.zeros(size)) for size in (integrator.width, inputs, remembered))
    with program.loop(periods) as back:
        sizes = states, inputs, remembered, 1, inputs, inputs, integrator.width
        start, held, memory, worth, wanted, u, x = split(program.read("ends", sum(sizes)), *sizes)
        (t, following, _), weights = split(program.shared("times", 3), 1, 1, 1), program.shared("weights", count)
        end, by_u = task.ending(x, following, with_known(stepper, u), stepper.p), program.variable(by_held)
        figures = column(x[states - 1] + task.terminal.symbolic(*end), task.margin_at(back == 0, *end))
        seeds = column(cost_weight, program.read("margin weights", 1))
        margin_x, margin_u = pulled_back(figures[1], seeds[1], x, u)
        (cost_x,) = pulled_back(figures[0], seeds[0], x)
        program.set(
            (by_x, by_x + ca.if_else(back == 0, cost_x, 0) + ca.if_else(seeds[1], margin_x, 0)),
            (by_u, by_u + ca.if_else(seeds[1], margin_u, 0)),
        )
        through_period(stepper, u, functools.partial(stepper.retrace, by_state=by_x, by_u=by_u))
        # Near a separatrix one path's sensitivity can dwarf all others together, so it may be capped.
        size = ca.sum1(ca.fabs(by_u))
        shrink = ca.if_else(size > limit, limit / size, 1)
        program.set((by_x, shrink * by_x), (by_u, shrink * by_u), (largest, ca.if_else(size > largest, size, largest)))
        applied = actuator.applied(wanted, held, back < periods - 1, worth)
        by_wanted, limits_held = pulled_back(applied, column(by_u, by_x[states - 1]), wanted, held)
        # A saturated input has no gradient. With a leak, it gets that of the input wherever this leads off the limit.
        by_wanted = program.variable(by_wanted + ca.if_else(leak * (wanted - u) * by_u > 0, by_u, 0))
        acted = actuator.wanted(t, start, held, memory, weights)
        law_x, law_held, law_memory, gradient = pulled_back(
            acted, column(by_wanted, by_memory), start, held, memory, weights
        )
        # A path that blew up must not poison the total.
        program.total("gradient", ca.if_else(ca.fabs(gradient) < HUGE, gradient, 0))
        program.set((by_x[:states], by_x[:states] + law_x), (by_held, limits_held + law_held), (by_memory, law_memory))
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

    def gradient(
        self, cost_weights: Array, margin_weights: Array, limit: float = math.inf, leak: bool = False
    ) -> tuple[Array, Array]:
        """Return the (period, weight) gradient of a weighted sum of the costs and the margins.

        Also return each path's largest sensitivity to its input. Above `limit`, it is scaled down. With `leak`, the
        result is no longer exact, but draws saturated inputs off their limits where that would pay.
        """
        seeds = {
            "cost weights": cost_weights[None],
            "margin weights": margin_weights[::-1, None],
            "options": [limit, leak],
        }
        outputs = self._backward(
            len(self.costs), self._tape | seeds, records={"gradient": len(self.margins)}, **self._options
        )
        return outputs["gradient"][::-1], outputs["sensitivities"][0]


class Simulator:
    """Rolls a law out on the paths of a numbered batch. The law sees `held` as the input before the first."""

    def __init__(self, problem: Problem, law: Formula, memory: Array, held: Array, seed: int, threads: int) -> None:
        self.problem, self._first, self._seed, self._threads = problem, {"memory": memory, "held": held}, seed, threads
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
        worth = np.exp(-problem.cost.discount * (problem.edges[:-1] - problem.edges[0]))
        shared |= {"times": np.column_stack([problem.edges[:-1], problem.edges[1:], worth]), "weights": weights}
        shared |= {"known": problem.known[1:], "limits": np.append([*problem.limits, problem.slew], problem.moves)}
        arrays = {"x0": problem.first_states(paths, self._seed, "design", first), **self._first}
        records = {"tape": table.total_steps, "ends": problem.periods, "margins": problem.periods}
        options = {"threads": self._threads, "rounds": table.total_pieces}
        key = random_key(self._seed, "design")
        outputs = self._kernels[0](paths, shared | arrays, records=records, key=key, first_path=first, **options)
        tape = shared | outputs
        tape |= {
            name: tape[name][::-1] for name in ("tape", "ends", "intervals", "counts", "times", "weights", "known")
        }
        return Rollouts(outputs["costs"][0], outputs["margins"][:, 0], self._kernels[1], tape, options)
