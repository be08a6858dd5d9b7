"""The step of `mpc`: lay out the periods, improve the last plan, and start afresh where that is in doubt."""

from __future__ import annotations

import math

import numpy as np

from ...engine.caching import built_once
from ...engine.compiler import CompiledRoutine, Field
from ...engine.compiler.formula import Symbolic, ca, column, entries, finite
from ...engine.compiler.statements import Index
from ..findings import CallDoubt
from ..step import ControlStep, Use, places_of
from ..trajectory.kernel import optimiser_kernel
from ..trajectory.optimiser import FROM_AFAR, FROM_NEARBY
from ..trajectory.schedule import Span, lay_out
from ..trajectory.stages import Stages
from ..trajectory.workspace import EFFORT_SIZE, Effort, PlanRow, Settings, SolveOutcome

# A call always takes the step that it has found, so it can stop at a gain that would be too large for a design.
WARM = FROM_NEARBY.replace(iterations=60, rounds=8, tolerance=1e-3, damping=1e-6, learning=1, hurried=1, receding=1)
COLD = FROM_NEARBY.replace(iterations=300, rounds=12, tolerance=1e-4, learning=4, receding=1)
AFRESH = FROM_AFAR.replace(receding=1)
STARTS = 8


def starts_at_once(use: Use) -> int:
    """Return how many of the fresh starts one launch solves. One loop has the room for only one."""
    return STARTS if use == "batch" else 1


@built_once
def replanning_step(stages: Stages, ahead: int, use: Use) -> CompiledRoutine:
    """Return the step for plans of so many periods. Its memory is the last plans, as (period, entry, path)."""
    return _Replanning(stages, ahead, use).finished()


class _Replanning:
    def __init__(self, stages: Stages, ahead: int, use: Use) -> None:
        self._step = step = ControlStep(stages.parts.x, stages.parts.u)
        self._routine = routine = step.routine
        self._stages = stages
        self._ahead = ahead
        self._use: Use = use
        layout = PlanRow.layout(stages.dimensions)
        self._entries = layout.size
        self._places = layout.unpack(np.arange(layout.size))

        periods, length, final = step.clock.lookahead(step.t, ahead)
        self._span = Span(
            step.t, routine.variable(periods), routine.precise(length), routine.variable(final), step.follows
        )
        self._schedule = lay_out(routine, stages.task, self._span)
        self._periods = self._schedule.records["periods"]
        self._x = step.seen(stages.remembers)
        self._effort = routine.field("effort", "scratch", EFFORT_SIZE, precise=True)
        self._guess = routine.field("guess", "scratch", 1, "memory")

    def finished(self) -> CompiledRoutine:
        routine, step = self._routine, self._step
        warm = self._first_guess()
        effort = Effort(*entries(ca.if_else(warm, column(*WARM), column(*COLD))))
        self._effort.put(*effort)
        outcomes = routine.field("outcomes", "scratch", SolveOutcome.layout().size, "paths")
        self._solve(self._x, self._guess, step.next_memory, outcomes, step.paths)
        with routine.count(step.paths) as path:
            best = SolveOutcome(*entries(step.of_path(outcomes, path)))
            doubtful = routine.variable(ca.logic_or(1 - finite(best.cost), (1 - warm) * self._unforeseen(path)))
            with routine.when(doubtful):
                self._start_afresh(path, best)
            lost = routine.variable(1 - finite(best.cost))
            with routine.when(lost):
                self._copy_plan(step.next_memory.part(path), self._guess.part(path), step.count)
            u = self._first_period(step.next_memory, self._places.u, path)
            # A first call has no last plan to keep to.
            step.set_path(step.wanted, path, ca.if_else(lost * (1 - finite(step.called_at)), math.nan, u))
            broken = best.breach > 0
            found = {
                CallDoubt.NO_PLAN: lost,
                CallDoubt.UNKEPT: broken * (1 - lost),
                CallDoubt.UNSETTLED: (best.iterations >= effort.iterations) * (1 - broken) * (1 - doubtful),
            }
            step.doubts[path].put(CallDoubt.flags(found))
        return step.finish(self._stages.parts.shift)

    def _first_period(self, plans: Field, places: np.ndarray, path: Index) -> Symbolic:
        """Return some entries of the first period of a path's plan."""
        return self._step.of_path(plans.part(self._step.paths * int(places[0]), len(places)), path)

    def _period(self, plans: Field, number: Symbolic) -> Field:
        """Return where a period of all paths' plans begins."""
        return plans.part(0, self._entries)[self._routine.index(number * self._step.count, "periods")]

    def _first_guess(self) -> Symbolic:
        """Take what is left of the last plans if this call follows on from them, and else the design's. Tell which."""
        routine, step, clock = self._routine, self._step, self._step.clock
        kept = routine.variable(clock.lookahead(step.called_at, self._ahead).periods)
        gone = routine.variable(clock.periods_between(step.called_at, step.t))
        warm = routine.variable(ca.logic_and(gone >= 0, gone < ca.fmax(kept, 2)))
        first = routine.variable(ca.if_else(clock.endless, 0, clock.row_at(step.t)))
        designed = routine.field("guesses", "table", self._entries, "edges")
        with routine.loop(self._span.periods, "periods") as number:
            guess = self._period(self._guess, number)
            with routine.when(warm):
                guess.copy(self._period(step.state.memory, ca.fmin(gone + number, kept - 1)), step.paths)
            with routine.when(1 - warm), routine.loop(self._entries) as item:
                row = designed[routine.index(ca.fmin(first + number, clock.periods), "edges")]
                value = row.part(routine.index(item, self._entries)).get()
                target = guess.part(routine.index(item * step.count, self._entries))
                with routine.count(step.paths) as path:
                    target[path].put(value)
        return warm

    def _unforeseen(self, path: Index) -> Symbolic:
        """Tell whether the state lies so far from the first guess that this may lead to a poor optimum."""
        states = self._stages.parts.x
        planned = self._first_period(self._guess, self._places.z[:states], path)
        away = self._stages.task.dynamics.space.minus(self._step.of_path(self._step.x, path), planned)
        return ca.sum1(ca.fabs(away) > self._routine.field("tube", "table", states).get()) > 0

    def _start_afresh(self, path: Index, best: SolveOutcome) -> None:
        """Solve one path from each of the starts, and take the plan and the outcome of any that is better."""
        routine, step = self._routine, self._step
        width = starts_at_once(self._use)
        inputs = self._stages.parts.u * width
        x = routine.scratch("fresh x", ca.repmat(step.of_path(self._x, path).T, width, 1))
        plans = routine.field("fresh plans", "scratch", self._entries * width, "periods")
        outcomes = routine.field("fresh outcomes", "scratch", SolveOutcome.layout().size * width)
        self._effort.put(*AFRESH)
        with routine.count(STARTS // width) as launch:
            first = routine.field("start rows", "table", plans.size, "launches")[launch]
            moves = routine.field("start inputs", "table", self._ahead * inputs, "launches")[launch].part(0, inputs)
            with routine.count(self._periods) as period:
                plans[period].copy(first)
                plans[period].part(int(self._places.u[0]) * width, inputs).copy(moves[period])
            self._solve(x, plans, plans, outcomes, width)
            with routine.count(width) as start:
                tried = SolveOutcome(*entries(routine.load(*places_of(outcomes.part(0, len([*best])), start, width))))
                with routine.when(
                    ca.logic_or(tried.rank < best.rank, (tried.rank == best.rank) * (tried.cost < best.cost))
                ):
                    self._copy_plan(step.next_memory.part(path), plans.part(start), width)
                    routine.set((column(*best), column(*tried)))

    def _copy_plan(self, target: Field, source: Field, among: Symbolic | int) -> None:
        """Set one path's plan to another, which lies `among` so many."""
        routine = self._routine
        with routine.loop(self._span.periods * self._entries, "memory") as item:
            value = source[routine.index(item * among, "memory")].get()
            target[routine.index(item * self._step.count, "memory")].put(value)

    def _solve(self, x: Field, guesses: Field, plans: Field, outcomes: Field, paths: Index | int) -> None:
        routine, stages = self._routine, self._stages
        row = routine.index(self._step.clock.row_at(self._step.t + self._span.length), "edges")
        arrays = self._schedule.fields.named() | {
            "settings": routine.field("settings", "table", Settings.layout(stages.dimensions).size, precise=True),
            "effort": self._effort,
            "ending": routine.field("endings", "table", (2 + stages.size) * stages.size, "edges")[row],
            "ending known": routine.field("endings known", "table", stages.parts.shift, "edges")[row],
            "covariance": routine.field("no covariance", "table", stages.size * starts_at_once(self._use), "paths"),
            "x": x,
            "plan": guesses,
            "new plan": plans,
            "outcome": outcomes,
        }
        records = self._schedule.records | {"plan": self._periods, "new plan": self._periods, "ending": 2 + stages.size}
        kernel, stride = optimiser_kernel(stages, self._use == "call")
        routine.launch("optimiser", kernel, arrays, records, paths=paths, spare=(self._ahead + 1) * stride)
