"""The controller of `mpc`, which improves its last plan at every call."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ...engine import checks
from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.compiler import Binding
from ...engine.errors import NumericalError
from ...sde.angles import Angles
from ..controller import UNKEPT, Controller, Decision, Situation
from ..forecast import Forecast
from ..laws import Affine
from ..problem import MOST_PERIODS
from ..trajectory.neighbourhood import CostToGo
from ..trajectory.optimiser import FROM_AFAR, FROM_NEARBY, Optimiser, Schedule, Solution
from ..trajectory.starts import holding, ranking, shaken
from ..trajectory.stationary import BLOCK, Stationary
from ..trajectory.workspace import Effort, Report

# A call always takes the step that it has found, so it can stop at a gain that would be too large for a design.
_WARM = FROM_NEARBY._replace(iterations=60, rounds=8, tolerance=1e-3, damping=1e-6, learning=1, hurried=1, receding=1)
_COLD = FROM_NEARBY._replace(iterations=300, rounds=12, tolerance=1e-4, learning=4, receding=1)
_AFRESH, _STARTS = FROM_AFAR._replace(receding=1), 8
_MOST_KEPT = 200  # schedules, and bindings
LOST = "the controller found no plan that stays finite, and kept to its last one. Check the state and the model."
UNSETTLED = "the controller's plan had not settled at the limit on iterations, so its input may be far from the best."


@dataclass(kw_only=True, eq=False)
class Receding(Controller):
    """Plans ahead at every call, and returns the plan's first input.

    Attributes
    ----------
    lookahead : float
    feasible : bool
        Whether the last call found a plan that keeps the constraints. A call that does not also warns.
    optimiser, cost_to_go, guesses, tube
        The problem, the cost after each period of the design, the design's plan, and how far trial paths strayed from
        that. Each of the middle two ends with a row for the operating point. They may change.
    """

    kind = "receding"
    replans = True
    batch = 512

    lookahead: float
    feasible: bool = True
    optimiser: Optimiser = field(repr=False)
    cost_to_go: CostToGo = field(repr=False)
    guesses: Array = field(repr=False)
    tube: Array = field(repr=False)

    @lazy
    def _schedules(self) -> dict[Any, Schedule]:
        return {}

    @lazy
    def _bindings(self) -> dict[Any, Binding]:
        return {}

    @lazy
    def _alike(self) -> bool:
        return not (self.forecast.names or self.optimiser.stages.task.dynamics.timed)

    def _schedule(self, t: float, forecast: Forecast) -> Schedule:
        """Return the periods ahead. Where they are all alike, those of an earlier call serve again."""
        reach = periods, length, final = self._reach(t, round(self.lookahead / self.period))
        if not self._alike:
            return self.optimiser.schedule(forecast, t + self._edges(periods, length), final)
        if (key := (periods, round(length / self.period * 1e9), final)) not in self._schedules:
            if len(self._schedules) > _MOST_KEPT:
                self._schedules.clear()
            self._schedules[key] = self.optimiser.schedule(forecast, self._edges(*reach[:2]), final)
        return self._schedules[key]

    def _shifted(self, t: float, memory: Array | None, periods: int) -> Array | None:
        """Return what is left of the last plans, if this call follows on from them."""
        gone = -1 if memory is None else round((t - memory.item(0)) / self.period)
        if memory is None or not 0 <= gone < max(len(memory), 2):
            return None
        return memory.take(np.arange(gone, gone + periods), axis=0, mode="clip")

    def _start(self, situation: Situation, schedule: Schedule) -> tuple[Array, Array | None]:
        """Return the states, with the last input where that matters, and the cost to go after the plan."""
        t, x, held = situation.t, situation.cloud[0], situation.held
        if self.optimiser.stages.remembers:
            x = np.vstack([x, np.zeros((len(self.inputs), x.shape[1])) if held is None else held])
        if schedule.final:
            return x, None
        row = self._row_at(t + schedule.length)
        if row == len(self.guesses) - 1 and schedule.known.size and situation.forecast.steady_from(t):
            return x, self._ending_at_rest(situation.forecast.held_from(t))
        return x, self.cost_to_go.ending(row, schedule.known)

    @lazy
    def _endings(self) -> dict[bytes, Array]:
        return {}

    def _ending_at_rest(self, forecast: Forecast) -> Array:
        """Return the cost to go at these constant inputs' operating point. The design's would leave an offset."""
        known, stages, (endings, knowns) = forecast.values[0], self.optimiser.stages, self.cost_to_go
        if (known == knowns[-1]).all() or not endings[-1].any():
            return self.cost_to_go.ending(-1, known)
        if (key := known.tobytes()) not in self._endings:
            if len(self._endings) > _MOST_KEPT:
                self._endings.clear()
            record, centre = self.guesses[-1], endings[-1:, 0, stages.places.x + stages.places.held]
            design = Stationary(CostToGo(endings[-1:], knowns[-1:]), record, Affine(np.zeros(0), np.zeros(0), centre))
            plans = np.repeat(record[None, :, None], BLOCK, axis=0)
            found = design.settled(self.optimiser, forecast, self.period, plans, moving=True)
            self._endings[key] = found.cost_to_go.ending(0, known)
        return self._endings[key]

    def _decide(self, situation: Situation) -> Decision:
        """Do what `act` does after a warm start, with the least overhead."""
        t, schedule = situation.t, self._schedule(situation.t, situation.forecast)
        if (plans := self._shifted(t, situation.memory, schedule.periods)) is None:
            return self.act(situation)
        x, ending = self._start(situation, schedule)
        if (key := (schedule.periods, len(schedule.arrays["steps"]))) not in self._bindings:
            if len(self._bindings) > _MOST_KEPT:
                self._bindings.clear()
            self._bindings[key] = self.optimiser.bound(schedule, x, plans, _WARM)
        arrays = (solve := self._bindings[key]).arrays
        for name, values in schedule.arrays.items():
            arrays[name][:] = values
        arrays["span"][:], arrays["x"][:], arrays["plan"][:] = schedule.span(t, situation.held is not None), x, plans
        arrays["ending"][:] = 0 if ending is None else ending
        solve()
        report = Report(*arrays["report"].ravel().tolist())
        if math.isnan(report.cost) or report.breach > 0 or report.iterations >= _WARM.iterations:
            return self.act(situation)
        plans = arrays["new plan"].copy()
        return Decision(plans[0, self.optimiser.columns.u], plans)

    def compiled(self) -> Self:
        """Compile now, so that no call on the plant has to. This serves `mpc` and `load`, and may change.

        Returns
        -------
        Controller
        """
        optimiser, t = self.optimiser, float(self.times[0])
        schedule = self._schedule(t, self.forecast.or_zero())
        x, plans = np.zeros((optimiser.stages.parts.x + optimiser.stages.parts.held, 1)), optimiser.blank_plans(1, 1)
        optimiser.solve(schedule, t, x, plans, _WARM._replace(iterations=0))
        optimiser.bound(schedule, x, plans, _WARM)
        return self

    def act(self, situation: Situation) -> Decision:
        t, _, held, memory, forecast, threads = situation
        optimiser, schedule = self.optimiser, self._schedule(t, forecast)
        x, ending = self._start(situation, schedule)

        def solve(x: Array, plans: Array, effort: Effort) -> Solution:
            return optimiser.solve(schedule, t, x, plans, effort, ending, None, held is not None, threads)

        if (plans := self._shifted(t, memory, schedule.periods)) is not None:
            found = solve(x, plans, effort := _WARM)
            doubtful = np.isnan(found.report.cost)
        else:
            first = 0 if self.endless else self._row_at(t)
            plans = self.guesses.take(np.arange(first, first + schedule.periods), axis=0, mode="clip")[..., None]
            found = solve(x, plans, effort := _COLD)
            doubtful = np.isnan(found.report.cost) | self._unforeseen(x, plans[0, :, 0])
        if doubtful.any():
            found = self._afresh(solve, x, plans, found, np.flatnonzero(doubtful))
        lost, broken = np.isnan(found.report.cost), found.report.breach > 0
        if lost.all() and memory is None:
            raise NumericalError(
                f"No plan from time {t:.12g} and the state {x[:, 0]} stays finite. Check the model and the cost there."
            )
        unsettled = (found.report.iterations >= effort.iterations) & ~broken & ~doubtful
        return Decision(
            found.plans[0, optimiser.columns.u], found.plans, {LOST: lost, UNKEPT: broken & ~lost, UNSETTLED: unsettled}
        )

    def _unforeseen(self, x: Array, record: Array) -> Array:
        """Tell which states lie so far from the design's plan that it may lead to a poor optimum."""
        planned = record[self.optimiser.columns.z][: len(self.states)]
        near = Angles(self.optimiser.stages.turns).nearest(x[: len(self.states)].T, planned)
        return (np.abs(near - planned) - self.tube).max(axis=1) > 0

    def _afresh(self, solve: Any, x: Array, plans: Array, found: Solution, paths: Array) -> Solution:
        """Try several starts on some paths. One on which all fail keeps the plan that it came with."""
        optimiser, periods, columns = self.optimiser, len(plans), self.optimiser.columns
        steady = self.guesses[-1]
        plain = [
            np.repeat(steady[None, :, None], periods, axis=0),
            holding(optimiser, periods, steady[columns.z][: len(self.states)], steady[columns.u]),
        ]
        tried = solve(
            x[:, paths].repeat(_STARTS, axis=1),
            np.tile(shaken(optimiser, np.dstack(plain), _STARTS, np.random.default_rng(0)), len(paths)),
            _AFRESH,
        )
        cost, breach = (
            np.column_stack([own[paths], others.reshape(-1, _STARTS)])
            for own, others in ((found.report.cost, tried.report.cost), (found.report.breach, tried.report.breach))
        )
        best = ranking(cost, breach)[:, 0]
        better, sources = paths[best > 0], (_STARTS * np.arange(len(paths)) + best - 1)[best > 0]
        for ours, theirs in zip((found.plans, *found.report), (tried.plans, *tried.report)):
            ours[..., better] = theirs[..., sources]
        lost = np.isnan(found.report.cost)
        times = found.plans[:, 0].copy()
        found.plans[..., lost] = np.broadcast_to(plans, found.plans.shape)[..., lost]
        found.plans[:, 0] = times
        return found

    def _report(self, t: float, troubles: dict[str, Array]) -> None:
        self.feasible = not (troubles and (troubles[UNKEPT][0] or troubles[LOST][0]))
        super()._report(t, troubles)

    def stored(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("lookahead", "cost_to_go", "guesses", "tube")}
        return self.optimiser.stored() | own

    @classmethod
    def restored(cls, content: dict[str, Any], common: dict[str, Any]) -> Self:
        optimiser, cost_to_go = Optimiser.restored(content, common), CostToGo(*content["cost_to_go"])
        guesses, tube, memory = content["guesses"], content["tube"], common["memory"]
        size, entries, rows = optimiser.stages.size, optimiser.columns.gains.stop, len(common["times"])
        shapes = [
            (rows, 2 + size, size),
            (rows, optimiser.stages.parts.shift),
            (rows, entries),
            (len(common["states"]),),
        ]
        if [each.shape for each in (*cost_to_go, guesses, tube)] != shapes:
            raise ValueError("its plan does not fit its model")
        if memory is not None and (memory.shape[1:] != (entries, 1) or not len(memory)):
            raise ValueError("its memory is malformed")
        lookahead = checks.positive("Its lookahead", content["lookahead"])
        if not 0.5 < lookahead / common["period"] <= MOST_PERIODS:
            raise ValueError("its lookahead is impossible")
        return cls(
            lookahead=lookahead, optimiser=optimiser, cost_to_go=cost_to_go, guesses=guesses, tube=tube, **common
        ).compiled()
