"""One call of `mpc` as a routine: lay out the periods, improve the last plan, and start afresh if that fails."""

from __future__ import annotations

import math

from ...engine.caching import built_once
from ...engine.compiler import CompiledRoutine, Field, Routine, Status
from ...engine.compiler.formula import Symbolic, ca, column, finite
from ...sde.space import StateSpace
from ..online import Call, Trouble
from ..trajectory.kernel import optimiser_kernel
from ..trajectory.optimiser import FROM_AFAR, FROM_NEARBY
from ..trajectory.stages import Stages
from ..trajectory.starts import BREACH_DIGITS
from ..trajectory.workspace import Effort, Outcome, PlanRow, Settings
from .schedule import lay_out

# A call always takes the step that it has found, so it can stop at a gain that would be too large for a design.
WARM = FROM_NEARBY._replace(iterations=60, rounds=8, tolerance=1e-3, damping=1e-6, learning=1, hurried=1, receding=1)
COLD = FROM_NEARBY._replace(iterations=300, rounds=12, tolerance=1e-4, learning=4, receding=1)
AFRESH, STARTS = FROM_AFAR._replace(receding=1), 8


@built_once
def replanning_routine(stages: Stages, ahead: int, exported: bool) -> CompiledRoutine:
    """Return the routine for plans of so many periods. It does for one state what `Receding.act` does for many."""
    routine = Routine()
    _Replanning(routine, stages, ahead, exported).decide()
    return routine.finished()


class _Replanning:
    def __init__(self, routine: Routine, stages: Stages, ahead: int, exported: bool) -> None:
        self._routine, self._stages, self._ahead, self._exported = routine, stages, ahead, exported
        self._call = call = Call(routine, stages.parts.x, stages.parts.u)
        self._params = routine.field("params", "kept", Settings.sizes(stages)[-1], precise=True).get()
        self._laid, self._rows = lay_out(routine, stages, call, ahead, self._params)
        self._count, self._entries = self._laid.records["periods"], sum(PlanRow.sizes(stages))
        self._plans = routine.field("plans", "kept", self._entries, "periods")
        self._guess, self._trial, self._best = (
            routine.field(name, "scratch", self._entries, "periods") for name in ("guess", "trial", "best")
        )
        self._guesses = routine.field("guesses", "table", self._entries, "edges")
        self._planned, self._planned_at = (
            routine.field("planned", "kept"),
            routine.field("planned at", "kept", precise=True),
        )
        self._kept_periods = self._planned.get()
        self._gone = routine.variable(_nearest((call.t - routine.instant(self._planned_at.get())) / call.period))
        in_reach = ca.logic_and(self._gone >= 0, self._gone < ca.fmax(self._kept_periods, 2))
        self._warm = routine.variable(ca.logic_and(self._kept_periods, in_reach))

    def decide(self) -> None:
        routine, warm, call = self._routine, self._warm, self._call
        arrays, effort = self._arrays(), routine.variable(ca.if_else(warm, column(*WARM), column(*COLD)))
        self._first_guess(self._guess)
        doubtful = routine.variable(ca.logic_and(1 - warm, self._unforeseen()))
        best, rank = Outcome(*ca.vertsplit(routine.variable(ca.SX.zeros(4)))), routine.variable(0)
        attempt, most = routine.variable(0), routine.variable(Effort(*ca.vertsplit(effort)).iterations)
        with routine.loop_while(attempt <= STARTS * doubtful, 1 + STARTS):
            with routine.when(attempt > 0):
                self._fresh_guess(attempt - 1)
                routine.set((effort, column(*AFRESH)))
            report = self._solve(arrays, effort)
            # As in `ranking`, those that keep the constraints come first.
            breach = _nearest(ca.fmax(report.breach, 0) * 10**BREACH_DIGITS) / 10**BREACH_DIGITS + (report.breach > 0)
            place = routine.variable(ca.if_else(finite(report.cost), breach, math.inf))
            better = ca.logic_or(place < rank, ca.logic_and(place == rank, report.cost < best.cost))
            with routine.when(ca.logic_or(attempt == 0, better)):
                self._best.copy(self._trial, self._count)
                routine.set((column(*best), column(*report)), (rank, place))
            routine.set((doubtful, ca.logic_or(doubtful, 1 - finite(report.cost))), (attempt, attempt + 1))

        lost, broken = routine.variable(1 - finite(best.cost)), best.breach > 0
        routine.require(ca.logic_or(1 - lost, self._kept_periods), Status.NOT_FINITE)
        with routine.when(lost):
            self._first_guess(self._best)
        troubles = {
            Trouble.NO_PLAN: lost,
            Trouble.UNKEPT: broken * (1 - lost),
            Trouble.UNSETTLED: (best.iterations >= most) * (1 - broken) * (1 - doubtful),
            Trouble.NO_FORECAST: self._rows.short(),
        }
        call.finish(self._inputs_of(self._best).get(), troubles)
        self._plans.copy(self._best, self._count)
        self._planned.put(self._laid.periods)
        self._planned_at.put(call.t)

    def _inputs_of(self, record: Field) -> Field:
        return record.part(1 + self._stages.size, self._stages.parts.u)

    def _row_at(self, t: Symbolic) -> Symbolic:
        """Return the design's edge at a time or, outside the design, the row after its periods."""
        call = self._call
        row = _nearest((t - call.first) / call.period)
        return ca.if_else((row >= 0) * (row <= call.periods) * ca.logic_not(call.endless), row, call.periods)

    def _first_guess(self, plans: Field) -> None:
        """Take what is left of the last plan if this call follows on from it, and else the design's."""
        routine, call = self._routine, self._call
        sources = (
            (self._warm, self._plans, self._gone, self._kept_periods - 1, "periods"),
            (1 - self._warm, self._guesses, ca.if_else(call.endless, 0, self._row_at(call.t)), call.periods, "edges"),
        )
        for wanted, source, first, last, most in sources:
            row = routine.variable(first)
            with routine.when(wanted), routine.count(self._count) as period:
                plans[period].copy(source[routine.index(ca.fmin(row, last), most)])
                routine.set((row, row + 1))

    def _fresh_guess(self, number: Symbolic) -> None:
        routine, inputs = self._routine, self._stages.parts.u
        start = routine.index(number, STARTS - 1)
        record = routine.field("start records", "table", self._entries, "starts")[start]
        moves = routine.field("start inputs", "table", self._ahead * inputs, "starts")[start].part(0, inputs)
        with routine.count(self._count) as period:
            self._guess[period].copy(record)
            self._inputs_of(self._guess[period]).copy(moves[period])

    def _unforeseen(self) -> Symbolic:
        """Tell whether the state lies so far from the first guess that this may lead to a poor optimum."""
        states = self._stages.parts.x
        planned, tube = self._guess.part(1, states).get(), self._routine.field("tube", "table", states).get()
        return (
            ca.sum1(ca.fabs(StateSpace.circles(self._stages.turns).nearest(self._call.x, planned) - planned) > tube) > 0
        )

    def _ending(self) -> Field:
        """Return the cost to go after the plan, as `CostToGo.ending` does, unless Python has given another."""
        routine, laid, size, known = self._routine, self._laid, self._stages.size, self._stages.parts.shift
        ending = routine.field("ending", "scratch", (2 + size) * size)
        row = routine.index(self._row_at(self._call.t + laid.length), "edges")
        given = ca.SX(0) if self._exported else routine.field("ending given", "given").get()
        with routine.when(1 - given):
            ending.copy(routine.field("endings", "table", ending.size, "edges")[row])
            ending.part(size - known, known).put(
                routine.field("knowns", "table", known, "edges")[row].get() - laid.known
            )
        with routine.when(laid.final), routine.count(ending.size) as item:
            ending.part(item).put(0)
        return ending

    def _arrays(self) -> dict[str, Field]:
        routine, call, laid, stages = self._routine, self._call, self._laid, self._stages
        span = call.t, laid.periods, laid.final, call.follows, laid.length, laid.known
        return laid.arrays | {
            "span": routine.scratch("span", *span, precise=True),
            "x": routine.scratch("start", call.x, call.held if stages.remembers else column()),
            "ending": self._ending(),
            "covariance": routine.scratch("no covariance", ca.SX.zeros(stages.size)),
            "plan": self._guess,
            "new plan": self._trial,
            "report": routine.field("report", "scratch", len(Outcome._fields)),
        }

    def _solve(self, arrays: dict[str, Field], effort: Symbolic) -> Outcome:
        routine, stages = self._routine, self._stages
        numbers = routine.field("numbers", "table", sum(Settings.sizes(stages)[:-1])).get()
        arrays = arrays | {"settings": routine.scratch("settings", numbers, self._params, effort, precise=True)}
        records = self._laid.records | {"plan": self._count, "new plan": self._count, "ending": 2 + stages.size}
        kernel, stride = optimiser_kernel(stages, not self._exported)
        routine.launch("optimiser", kernel, arrays, records, spare=(self._ahead + 1) * stride)
        return Outcome(*ca.vertsplit(arrays["report"].get()))


def _nearest(value: Symbolic) -> Symbolic:
    return ca.floor(value + 1 / 2)
