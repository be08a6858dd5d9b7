"""The controller of `mpc`, which improves its last plan at every call."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ...engine import checks
from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.errors import NumericalError
from ...sde.angles import Angles
from ..controller import UNKEPT, Controller, Decision, Situation
from ..forecast import Forecast
from ..problem import MOST_PERIODS
from .neighbourhood import CostToGo
from .optimiser import Optimiser, Schedule, Solution
from .search import FROM_AFAR, FROM_NEARBY
from .starts import holding, ranking, shaken

# A call always takes the step that it has found, so it can stop at a gain that would be too large for a design.
_WARM = FROM_NEARBY._replace(iterations=60, rounds=8, tolerance=1e-3, damping=1e-6, learning=1, hurried=1, receding=1)
_COLD = FROM_NEARBY._replace(iterations=300, rounds=12, tolerance=1e-4, learning=4, receding=1)
_AFRESH, _STARTS = FROM_AFAR._replace(receding=1), 8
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

    def _schedule(self, t: float, forecast: Forecast) -> Schedule:
        """Return the periods ahead. Where they are all alike, those of an earlier call serve again."""
        edges, final = self._edges_ahead(t, round(self.lookahead / self.period))
        if forecast.names or self.optimiser.stages.task.dynamics.timed:
            return self.optimiser.schedule(forecast, t + edges, final)
        key = len(edges), final, round(edges[-1] / self.period, 9)
        if key not in self._schedules:
            if len(self._schedules) > len(self.times):
                self._schedules.clear()
            self._schedules[key] = self.optimiser.schedule(forecast, edges, final)
        return self._schedules[key]

    def act(self, situation: Situation) -> Decision:
        t, (x,), held, memory, forecast, threads = situation
        optimiser, schedule = self.optimiser, self._schedule(t, forecast)
        if optimiser.stages.remembers:
            x = np.vstack([x, np.zeros((len(self.inputs), x.shape[1])) if held is None else held])
        ending = None if schedule.final else self.cost_to_go.ending(self._row_at(t + schedule.length), schedule.known)

        def solve(x: Array, plans: Array, effort: Any) -> Solution:
            solo = max(x.shape[1], plans.shape[2]) == 1
            return optimiser.solve(schedule, t, x, plans, effort, ending, None, held is not None, solo, threads)

        gone = -1 if memory is None else round((t - memory[0, 0, 0]) / self.period)
        if memory is not None and 0 <= gone < max(len(memory), 2):
            plans = memory.take(np.arange(gone, gone + schedule.periods), axis=0, mode="clip")
            found = solve(x, plans, _WARM)
            doubtful = np.isnan(found.report.cost)
        else:
            first = 0 if self.endless else self._row_at(t)
            plans = self.guesses.take(np.arange(first, first + schedule.periods), axis=0, mode="clip")[..., None]
            found = solve(x, plans, _COLD)
            doubtful = np.isnan(found.report.cost) | self._unforeseen(x, plans[0, :, 0])
        if doubtful.any():
            found = self._afresh(solve, x, plans, found, np.flatnonzero(doubtful))
        lost, broken = np.isnan(found.report.cost), found.report.breach > 0
        if lost.all() and memory is None:
            raise NumericalError(
                f"No plan from time {t:.12g} and the state {x[:, 0]} stays finite. Check the model and the cost there."
            )
        unsettled = (found.report.iterations >= (_COLD if memory is None else _WARM).iterations) & ~broken & ~doubtful
        return Decision(
            found.plans[0, optimiser.columns.u], found.plans, {LOST: lost, UNKEPT: broken & ~lost, UNSETTLED: unsettled}
        )

    def _unforeseen(self, x: Array, record: Array) -> Array:
        """Tell which states lie so far from the design's plan that it may lead to a poor optimum."""
        planned = record[self.optimiser.columns.z][: len(self.states)]
        near = Angles(self.optimiser.stages.turns).nearest(x[: len(self.states)].T, planned)
        return (np.abs(near - planned) > self.tube).any(axis=1)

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
            np.tile(shaken(optimiser, np.dstack(plain), _STARTS, 0), len(paths)),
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
        self.feasible = not (troubles[UNKEPT][0] or troubles[LOST][0])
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
        )
