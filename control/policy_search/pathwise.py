"""Exact gradients of the simulated cost, by running the compiled scheme forwards and then backwards."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Kernel, Layout, Program, Record, Value, entry, random_key
from ...engine.compiler.formula import Formula, Symbolic, ca, column, pulled_back, split
from ...engine.floats import HUGE
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.loop import Stepper
from ..limits import InputLimits
from ..problem import Problem
from ..task import Task, through_period, with_known
from .families import Family


class _PeriodTimes(Record):
    """A period's edges, and what a cost counts at its start."""

    start: Value = entry()
    end: Value = entry()
    worth: Value = entry()


class _PeriodTape(Record):
    """What the backward run needs of a period, beside its steps."""

    x: Value = entry("x")  # as the law saw it at the start, with the cost so far
    held: Value = entry("chosen")
    memory: Value = entry("memory")
    worth: Value = entry()  # of a move
    wanted: Value = entry("chosen")
    u: Value = entry("chosen")
    end: Value = entry("width")


def _tape_layout(integrator: Integrator, task: Task, law: Formula) -> Layout[_PeriodTape]:
    sizes = {"x": task.dynamics.states, "memory": law.sizes[2], "width": integrator.width}
    return _PeriodTape.layout(task.dimensions | sizes)


def _acted(law: Formula, t: Symbolic, x: Symbolic, held: Symbolic, memory: Symbolic, weights: Symbolic) -> Symbolic:
    """Return the law's inputs and its next memory. x ends with the cost so far."""
    return law.symbolic(t, column(x[:-1], held) if law.sizes[1] >= x.numel() else x[:-1], memory, weights)


def _applied(limits: InputLimits, wanted: Symbolic, held: Symbolic, follows: Symbolic, worth: Symbolic) -> Symbolic:
    """Return the input within its limits, and then the cost of the move to it."""
    u = limits.applied(wanted, held, follows)
    return column(u, follows * worth * limits.cost_of_move(u, held))


@built_once
def _forward(integrator: Integrator, task: Task, law: Formula, filtered: bool) -> Kernel:
    """If `filtered`, the law sees the state plus each period's record of "errors"."""
    _, _, remembered, weights = law.sizes
    program = Program()
    stepper = Stepper(program, integrator)
    limits = InputLimits.layout(task.dimensions).read(program, "limits", shared=True)
    path = stepper.start(program.read("x0", task.dynamics.states))
    memory = program.variable(program.shared("memory", remembered))
    u = program.variable(program.shared("held", task.chosen))
    terminal = program.variable(0)
    periods = program.shared("periods", 1)
    with program.loop(periods) as period:
        times = _PeriodTimes.layout().read(program, "times", shared=True)
        seen = path.x + column(program.read("errors", task.dynamics.states - 1), 0) if filtered else path.x
        x, held, before, worth = map(program.variable, (seen, u, memory, times.worth * (path.stop_time > HUGE)))
        acted = program.variable(column(_acted(law, times.start, x, held, before, program.shared("weights", weights))))
        wanted, next_memory = split(acted, task.chosen, remembered)
        applied, move = split(_applied(limits, wanted, held, period > 0, worth), task.chosen, 1)
        program.set((u, applied), (memory, next_memory), (path.x[-1], path.x[-1] + move))
        through_period(stepper, u, lambda interval: stepper.advance_on_tape(interval, path))
        end = task.ending(path.state, times.end, with_known(stepper, u), stepper.p)
        program.write("ends", *_PeriodTape(x, held, before, worth, wanted, u, path.state))
        program.write("margins", task.margin_at(period == periods - 1, *end))
        program.set((terminal, task.terminal.symbolic(*end)))
    program.write("costs", path.x[-1] + terminal)
    return program.compile()


@built_once
def _backward(integrator: Integrator, task: Task, law: Formula) -> Kernel:
    """Read the forward run's records in reverse, and total the gradient by each period's weights."""
    _, _, remembered, count = law.sizes
    dynamics = task.dynamics
    states, inputs = dynamics.states, task.chosen
    has_roots = dynamics.singular or law.singular or task.terminal.singular or integrator.scheme.name != "taylor"
    program = Program(firm_zero=has_roots or dynamics.space.bounded or dynamics.stop is not None)
    stepper = Stepper(program, integrator)
    limits = InputLimits.layout(task.dimensions).read(program, "limits", shared=True)
    cost_weight = program.read("cost weights", 1)
    limit, leak, periods = (program.shared(name, 1) for name in ("limit", "leak", "periods"))
    largest = program.variable(0)
    left_out = program.variable(0)
    by_x, by_held, by_memory = (program.variable(ca.SX.zeros(size)) for size in (integrator.width, inputs, remembered))
    with program.loop(periods) as back:
        start, held, memory, worth, wanted, u, x = _tape_layout(integrator, task, law).read(program, "ends")
        times = _PeriodTimes.layout().read(program, "times", shared=True)
        weights = program.shared("weights", count)
        end = task.ending(x, times.end, with_known(stepper, u), stepper.p)
        by_u = program.variable(by_held)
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
        applied = _applied(limits, wanted, held, back < periods - 1, worth)
        by_wanted, limits_held = pulled_back(applied, column(by_u, by_x[states - 1]), wanted, held)
        # A saturated input has no gradient. With a leak, it gets that of the input wherever this leads off the limit.
        by_wanted = program.variable(by_wanted + ca.if_else(leak * (wanted - u) * by_u > 0, by_u, 0))
        acted = _acted(law, times.start, start, held, memory, weights)
        law_x, law_held, law_memory, gradient = pulled_back(
            acted, column(by_wanted, by_memory), start, held, memory, weights
        )
        # A path that blew up must not poison the total.
        gradient = program.variable(gradient)
        program.total("gradient", ca.if_else(ca.fabs(gradient) < HUGE, gradient, 0))
        program.set((left_out, ca.logic_or(left_out, ca.logic_not(ca.norm_1(gradient) < HUGE))))
        program.set((by_x[:states], by_x[:states] + law_x), (by_held, limits_held + law_held), (by_memory, law_memory))
    program.write("paths", largest, left_out)
    return program.compile()


@dataclass(frozen=True)
class Rollouts:
    """Paths under one law: each one's cost, its margins as (period, path), and the tape for gradients."""

    costs: Array
    margins: Array
    tape: dict[str, Array]


class Simulator:
    """Rolls a family's law out on the paths of a numbered batch, and differentiates the result.

    It counts the paths that it has `differentiated`, and those whose gradient it `left_out` as it was not finite.
    """

    filtered: ClassVar[bool] = False

    def __init__(self, problem: Problem, family: Family) -> None:
        self.problem = problem
        self.differentiated = 0
        self.left_out = 0
        stepping, table, firsts, _ = problem.steps
        self._forward = _forward(stepping.integrator, problem.task, family.template.law, self.filtered)
        self._tape = _tape_layout(stepping.integrator, problem.task, family.template.law)
        self._backward = _backward(stepping.integrator, problem.task, family.template.law)
        times = _PeriodTimes(problem.edges[:-1], problem.edges[1:], problem.worth[:-1])
        self._arrays = stepping.arrays(problem.values(), table, np.diff(firsts)) | {
            "periods": np.array([problem.periods]),
            "times": _PeriodTimes.layout().pack(times, problem.periods),
            "known": problem.known[1:],
            "limits": np.ravel([*problem.limits]),
            "memory": family.template.first_memory,
            "held": family.held,
        }

    @property
    def floats_per_path(self) -> int:
        """The size of one path's tape."""
        ports = self._forward.ports
        return self.problem.steps.table.total_steps * (ports["tape"].size + ports["ends"].size)

    def __call__(self, weights: Array, paths: int, batch: int) -> Rollouts:
        """Run with (period, weight) weights, or one row for all periods."""
        return self._run({"weights": weights}, paths, batch * paths)

    def renew(self) -> None:
        """Forget whatever was found with earlier weights, as the next ones are unlike those."""

    def _run(self, given: dict[str, Array], paths: int, first: int) -> Rollouts:
        problem, options, table = self.problem, self.problem.options, self.problem.steps.table
        arrays = self._arrays | given
        arrays |= self._forward(
            paths,
            arrays | {"x0": problem.first_states(paths, options.seed, "design", first)},
            records={"tape": table.total_steps, "ends": problem.periods, "margins": problem.periods},
            key=random_key(options.seed, "design"),
            first_path=first,
            threads=options.threads,
            rounds=table.total_pieces,
        )
        reverse = {
            name: arrays[name][::-1] for name in ("tape", "ends", "intervals", "counts", "times", "weights", "known")
        }
        return Rollouts(arrays["costs"][0], arrays["margins"][:, 0], arrays | reverse)

    def gradient(
        self,
        rollouts: Rollouts,
        cost_weights: Array,
        margin_weights: Array,
        limit: float = math.inf,
        leak: bool = False,
    ) -> tuple[Array, Array]:
        """Return the (period, weight) gradient of a weighted sum of the costs and the margins.

        Also return each path's largest sensitivity to its input. Above `limit`, it is scaled down. With `leak`, the
        result is no longer exact, but draws saturated inputs off their limits where that would pay.
        """
        problem = self.problem
        seeds = {"cost weights": cost_weights[None], "margin weights": margin_weights[::-1, None]}
        outputs = self._backward(
            len(rollouts.costs),
            rollouts.tape | seeds | {"limit": [limit], "leak": [leak]},
            records={"gradient": problem.periods},
            threads=problem.options.threads,
            rounds=problem.steps.table.total_pieces,
        )
        sensitivities, left_out = outputs["paths"]
        self.differentiated += len(left_out)
        self.left_out += np.count_nonzero(left_out)
        return outputs["gradient"][::-1], sensitivities
