"""The optimiser's compiled loop: iterate until the plan has settled, then update the multipliers, and so on."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...engine.caching import built_once
from ...engine.compiler import Kernel, Program
from ...engine.compiler.formula import Symbolic, ca, column, finite, split
from ...engine.compiler.matrices import read
from ...engine.compiler.statements import Index
from ...engine.floats import HUGE
from .passes import Passes, Promise, Rollout
from .stages import Stages
from .workspace import PlanRow, SolveOutcome, Workspace

# The line search shortens a step by this factor, down to the shortest, until it gains a share of what it promised.
_SHORTER, _SHORTEST, _SUFFICIENT = 0.4, 0.005, 0.01
_MOST_SHARES = 1 + math.ceil(math.log(_SHORTEST, _SHORTER))
# A damping of 1 makes a step of each input's whole reach cost as much as the plan does.
_LEAST_DAMPING, _NOTICEABLE_DAMPING, _MOST_DAMPING = 1e-9, 1e-4, 1e6
_RELIEF, _RESTRAINT = 5, 8
# After so many iterations without a gain, the plan has settled. It has converged unless they promised this share.
_PATIENCE, _MISSED = 8, 1e-3
# Breaches that agree to this share of their scale count as equal.
_SAME_BREACH = 1e-3


class Compiled(NamedTuple):
    """A kernel, and the vectors of spare memory that it needs for each period."""

    kernel: Kernel
    stride: int


@built_once
def optimiser_kernel(stages: Stages, solo: bool) -> Compiled:
    """Each path improves its own plan from its own state."""
    program = Program(solo=solo)
    work = Workspace(program, stages)
    start = _read_plan(work)
    search = _Iteration(work, start)
    with program.loop_while(search.going, "iterations"):
        search.iterate()
    _write_plan(work)
    cost, breach = search.plan.cost, search.plan.breach
    rank = ca.if_else(finite(cost), ca.if_else(breach > 0, 1 + ca.floor(breach / _SAME_BREACH + 1 / 2), 0), math.inf)
    program.write("outcome", *SolveOutcome(cost, search.converged, breach, search.iterations, rank))
    return Compiled(program.compile(), work.stride // program.span)


def _read_plan(work: Workspace) -> Symbolic:
    """Load the first guess, and return the z from which it starts."""
    program, stages = work.program, work.stages
    with program.count(work.periods) as k:
        row = PlanRow.layout(stages.dimensions).read(program, "plan")
        work.put("path", k, row.z, row.u, row.margins)
        work.put("multipliers", k, row.multipliers)
        work.put("spreads", k, row.spreads)
        work.matrix("gains", k).put(ca.reshape(row.gains, stages.size, stages.parts.u).T)
        work.put("step", k, 0 * row.u)
        work.put("curvatures", k, ca.SX.zeros(len(stages.noise_pairs)))
    x, held = split(program.read("x", stages.parts.x + stages.parts.held), stages.parts.x, stages.parts.held)
    x = stages.task.dynamics.space.nearest(x, work.path(Index())[0])
    stop = column(work.span.origin, 1) if stages.parts.stop else column()
    return program.variable(column(x, stop, held, ca.SX.zeros(stages.parts.shift)))


def _write_plan(work: Workspace) -> None:
    with work.program.count(work.periods) as k:
        time = work.span.origin + work.period("periods").start
        z, u, margins = work.path(k)
        gains = read(work.matrix("gains", k)).T
        row = PlanRow(time, z, u, margins, work.get("multipliers", k), work.get("spreads", k), gains)
        work.program.write("new plan", *row)
    work.program.write("end", work.path(work.periods)[0])


class _Iteration:
    """The variables of one path's search. A path that has finished changes nothing while its neighbours go on."""

    def __init__(self, work: Workspace, start: Symbolic) -> None:
        self._work, self._start, self._passes, variable = work, start, Passes(work), work.program.variable
        self.plan = Rollout(*map(variable, self._passes.forward(start, ca.SX(0))))
        self._adopt_trial(ca.SX(1))
        self.going = variable(ca.logic_and(ca.fabs(self.plan.total) < HUGE, work.effort.iterations > 0))
        self.converged, self.iterations, self._rounds, self._idle = (variable(0) for _ in range(4))
        self._damping = variable(work.effort.damping)

    def _adopt_trial(self, where: Symbolic) -> None:
        with self._work.program.count(self._work.periods + 1) as k:
            self._work.matrix("path", k).copy(self._work.matrix("trial", k), where)

    def iterate(self) -> None:
        """Take one step. If that shows the plan to have settled, end the round."""
        work, program, effort, damping = self._work, self._work.program, self._work.effort, self._damping
        weights = program.variable(damping * self.plan.size / (work.span.periods * work.settings.reach**2))
        promise = self._passes.backward(weights, self.going)
        # Damping shrinks the promise without bringing the optimum any nearer.
        promised = program.variable(-(promise.slope + promise.curvature) * ca.fmax(1, damping))
        little = program.variable(promised <= effort.tolerance * self.plan.size)
        share = self._line_search(promise, little)
        gained = ca.logic_and(share > 0, promise.total - self.plan.total > effort.tolerance * self.plan.size)
        restrained = ca.fmin(ca.fmax(_RESTRAINT * damping, _NOTICEABLE_DAMPING), _MOST_DAMPING)
        relieved = ca.fmax(damping / _RELIEF, _LEAST_DAMPING)
        program.set(
            (
                damping,
                ca.if_else(
                    ca.logic_or(share == 1, little), relieved, ca.if_else(share < _SHORTER**1.5, restrained, damping)
                ),
            ),
            (self._idle, ca.if_else(gained, 0, self._idle + 1)),
            (self.iterations, self.iterations + self.going),
        )
        spent = self.iterations >= effort.iterations
        settled = program.variable(ca.logic_and(self.going, ca.logic_or(little, self._idle >= _PATIENCE)))
        finished = (
            self._end_round(program.variable(ca.logic_or(settled, self.going * spent)))
            if work.stages.constraints
            else ca.SX(1)
        )
        done = ca.logic_and(settled, finished)
        stopping = ca.logic_or(done, ca.logic_or(spent, self._rounds >= effort.rounds))
        program.set(
            (
                self.converged,
                ca.if_else(done, promised <= ca.fmax(_MISSED, effort.tolerance) * self.plan.size, self.converged),
            ),
            (self.going, ca.logic_and(self.going, ca.logic_not(stopping))),
        )

    def _line_search(self, promise: Promise, little: Symbolic) -> Symbolic:
        """Adopt the longest of the steps that lowers the cost enough, and return its share, or zero."""
        program = self._work.program
        share, searching, found = program.variable(1), program.variable(self.going), program.variable(0)
        with program.loop_while(searching, _MOST_SHARES):
            trial = self._passes.forward(self._start, share)
            enough = trial.total <= promise.total + _SUFFICIENT * share * (promise.slope + share * promise.curvature)
            taken = program.variable(ca.logic_and(searching, enough))
            again = ca.logic_and(searching, ca.logic_not(ca.logic_or(ca.logic_or(taken, little), share < _SHORTEST)))
            program.set(
                *((ours, ca.if_else(taken, theirs, ours)) for ours, theirs in zip(self.plan, trial)),
                (found, ca.logic_or(found, taken)),
                (share, ca.if_else(again, _SHORTER * share, share)),
                (searching, again),
            )
        self._adopt_trial(found)
        return program.variable(share * found)

    def _end_round(self, where: Symbolic) -> Symbolic:
        """Update the multipliers, and tell whether no further round is needed."""
        program, effort, finished = self._work.program, self._work.effort, self._work.program.variable(0)
        with program.when(where):
            hurried = program.variable(ca.logic_and(effort.hurried, self.plan.breach <= 0))
            settled = self._passes.multipliers.update(where, self._rounds < effort.learning, hurried, self.plan.size)
            program.set(
                (finished, ca.logic_or(hurried, settled)),
                (self._rounds, self._rounds + where),
                (self._idle, ca.if_else(where, 0, self._idle)),
            )
        return finished
