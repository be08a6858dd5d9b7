"""The controller of `mpc`, which improves its last plan at every call."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ...engine import checks
from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.compiler import Binding, Job
from ...engine.errors import NumericalError
from ...sde.space import StateSpace
from ..controller import LOST, UNKEPT, UNSETTLED, Controller, Decision, Situation
from ..forecast import Forecast
from ..laws import Affine
from ..online import common_values
from ..problem import MOST_PERIODS
from ..trajectory.neighbourhood import CostToGo
from ..trajectory.optimiser import Optimiser, Schedule, Solution
from ..trajectory.stages import Period
from ..trajectory.starts import holding, ranking, shaken
from ..trajectory.stationary import BLOCK, Stationary
from ..trajectory.workspace import Effort
from .replanning import AFRESH, COLD, STARTS, WARM, replanning_routine

_MOST_KEPT = 200  # schedules, and endings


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
    def _alike(self) -> bool:
        return not (self.forecast.names or self.optimiser.stages.task.dynamics.timed)

    @property
    def _ahead(self) -> int:
        return round(self.lookahead / self.period)

    def _schedule(self, t: float, forecast: Forecast) -> Schedule:
        """Return the periods ahead. Where they are all alike, those of an earlier call serve again."""
        reach = periods, length, final = self._reach(t, self._ahead)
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
        if self._rests(t, schedule.length, situation.forecast):
            return x, self._ending_at_rest(situation.forecast.held_from(t))
        return x, self.cost_to_go.ending(self._row_at(t + schedule.length), schedule.known)

    def _rests(self, t: float, length: float, forecast: Forecast) -> bool:
        """Tell whether a plan ends at an operating point, under known inputs that no longer change."""
        return bool(forecast.names) and self._row_at(t + length) == len(self.guesses) - 1 and forecast.steady_from(t)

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

    def online(self, exported: bool = False) -> Job:
        optimiser, ahead, starts = self.optimiser, self._ahead, self._starts
        values = {
            "numbers": np.hstack(optimiser.settings[:-1]),
            "params": optimiser.settings.params,
            "pace": [optimiser.steps, optimiser.discount],
            "guesses": self.guesses,
            "endings": self.cost_to_go.endings,
            "knowns": self.cost_to_go.known,
            "tube": self.tube,
            "start records": starts[0].T,
            "start inputs": starts[:, optimiser.columns.u].transpose(2, 0, 1),
            "ramps": self.forecast.ramps,
        }
        forecast = self.revision or self.forecast
        rows = max(len(forecast.times), ahead + 1)
        values |= _forecast_fields(forecast, rows) | self._plan_fields()
        limits = {"periods": ahead, "edges": len(self.times), "starts": STARTS, "forecast": rows}
        limits |= {"steps": self._most_steps, "stretches": self._most_steps, "iterations": AFRESH.iterations}
        return Job(replanning_routine(optimiser.stages, ahead, exported), common_values(self) | values, limits)

    @lazy
    def _most_steps(self) -> int:
        """The room for a plan's steps. Rows of a forecast and jumps in time add some, wherever they fall."""
        least = self._ahead * self.optimiser.steps
        if self._alike:
            return least
        periods = self.optimiser.schedule(self.forecast.or_zero(), self.times, False).arrays["periods"]
        steps = np.cumsum([0, *periods[:, Period._fields.index("steps")]])
        most = np.max(steps[np.minimum(np.arange(len(steps)) + self._ahead, len(steps) - 1)] - steps)
        return 2 * (max(int(most), least) + self._ahead)

    def _plan_fields(self) -> dict[str, Any]:
        plans = np.zeros((self._ahead, self.guesses.shape[1]))
        if self.memory is None:
            return {"plans": plans, "planned": 0, "planned at": 0}
        kept = self.memory[: self._ahead, :, 0]
        plans[: len(kept)] = kept
        return {"plans": plans, "planned": len(kept), "planned at": kept[0, 0]}

    def _hand_over(self, binding: Binding, t: float, forecast: Forecast) -> None:
        if self.memory is None or self.memory is not binding.notes.get("memory"):
            binding.fill(self._plan_fields())
        if not forecast.names:
            return
        if forecast is not binding.notes.get("forecast"):
            for name, values in _forecast_fields(forecast, len(forecast.times)).items():
                binding.point(name, values)
            binding.notes["forecast"] = forecast
        _, length, final = self._reach(t, self._ahead)
        rests = binding.arrays["ending given"][0] = not final and self._rests(t, length, forecast)
        if rests:
            binding.fill({"ending": self._ending_at_rest(forecast.held_from(t))})

    def _taken_back(self, binding: Binding) -> Array:
        arrays = binding.arrays
        plans = arrays["plans"].reshape(self._ahead, -1, 1)[: int(arrays["planned"].item())].copy()
        plans[0, 0], binding.notes["memory"] = arrays["planned at"], plans
        return plans

    def compiled(self) -> Self:
        """Compile now, so that no call on the plant has to. This serves `mpc` and `load`, and may change.

        Returns
        -------
        Controller
        """
        _ = self._binding
        return self

    def act(self, situation: Situation) -> Decision:
        t, _, held, memory, forecast, threads = situation
        optimiser, schedule = self.optimiser, self._schedule(t, forecast)
        x, ending = self._start(situation, schedule)

        def solve(x: Array, plans: Array, effort: Effort) -> Solution:
            return optimiser.solve(schedule, t, x, plans, effort, ending, None, held is not None, threads)

        if (plans := self._shifted(t, memory, schedule.periods)) is not None:
            found = solve(x, plans, effort := WARM)
            doubtful = np.isnan(found.report.cost)
        else:
            first = 0 if self.endless else self._row_at(t)
            plans = self.guesses.take(np.arange(first, first + schedule.periods), axis=0, mode="clip")[..., None]
            found = solve(x, plans, effort := COLD)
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
        near = StateSpace.circles(self.optimiser.stages.turns).nearest(x[: len(self.states)].T, planned)
        return (np.abs(near - planned) - self.tube).max(axis=1) > 0

    @lazy
    def _starts(self) -> Array:
        """The (period, entry, start) guesses for when the last plan and the design's are of no use."""
        optimiser, columns, steady = self.optimiser, self.optimiser.columns, self.guesses[-1]
        plain = [
            np.repeat(steady[None, :, None], self._ahead, axis=0),
            holding(optimiser, self._ahead, steady[columns.z][: len(self.states)], steady[columns.u]),
        ]
        return shaken(optimiser, np.dstack(plain), STARTS, np.random.default_rng(0))

    def _afresh(self, solve: Any, x: Array, plans: Array, found: Solution, paths: Array) -> Solution:
        """Try several starts on some paths. One on which all fail keeps the plan that it came with."""
        tried = solve(x[:, paths].repeat(STARTS, axis=1), np.tile(self._starts[: len(plans)], len(paths)), AFRESH)
        cost, breach = (
            np.column_stack([own[paths], others.reshape(-1, STARTS)])
            for own, others in ((found.report.cost, tried.report.cost), (found.report.breach, tried.report.breach))
        )
        best = ranking(cost, breach)[:, 0]
        better, sources = paths[best > 0], (STARTS * np.arange(len(paths)) + best - 1)[best > 0]
        for ours, theirs in zip((found.plans, *found.report), (tried.plans, *tried.report)):
            ours[..., better] = theirs[..., sources]
        lost = np.isnan(found.report.cost)
        times = found.plans[:, 0].copy()
        found.plans[..., lost] = np.broadcast_to(plans, found.plans.shape)[..., lost]
        found.plans[:, 0] = times
        return found

    def _report(self, t: float, troubles: list[str]) -> None:
        self.feasible = not (UNKEPT in troubles or LOST in troubles)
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


def _forecast_fields(forecast: Forecast, room: int) -> dict[str, Any]:
    """Return a forecast as a routine keeps it, with room for so many rows."""
    rows = len(forecast.times)
    times, values = np.zeros(room), np.zeros((room, len(forecast.names)))
    times[:rows], values[:rows] = forecast.times, forecast.values
    endless = forecast.open_ended or forecast.constant
    return {"forecast times": times, "forecast values": values, "forecast rows": rows, "open ended": endless}
