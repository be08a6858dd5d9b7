"""The controller of `mpc`, which improves its last plan at every call."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...engine import checks
from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.compiler import Job
from ..controller import Common, Controller
from ..findings import CallDoubt
from ..forecast import Forecast
from ..laws import Affine
from ..problem import MOST_PERIODS
from ..step import BoundStep, Use
from ..trajectory.optimiser import CostToGo, Optimiser, SavedOptimiser
from ..trajectory.schedule import Period, Span
from ..trajectory.starts import holding, shaken
from ..trajectory.stationary import BLOCK, Stationary
from .replanning import AFRESH, STARTS, replanning_step, starts_at_once

_MOST_ENDINGS = 200


class SavedReceding(SavedOptimiser):
    """A `Receding` in a file."""

    lookahead: float
    cost_to_go: tuple[Array, Array]
    guesses: Array
    tube: Array
    memory: Array | None


@dataclass(kw_only=True, eq=False)
class Receding(Controller):
    """Plans ahead at every call, and returns the plan's first input.

    Attributes
    ----------
    lookahead : float
    optimiser, cost_to_go, guesses, tube
        The problem, the cost after each period of the design, the design's plan, and how far trial paths strayed from
        that. Each of the middle two ends with a row for the operating point. They may change.
    """

    kind = "receding"
    replans = True
    batch = 512
    failure = "No plan from time {t:.12g} and the state {x} stays finite. Check the model and the cost there."

    lookahead: float
    optimiser: Optimiser = field(repr=False)
    cost_to_go: CostToGo = field(repr=False)
    guesses: Array = field(repr=False)
    tube: Array = field(repr=False)

    @property
    def feasible(self) -> bool:
        """Whether the last call found a plan that keeps the constraints. A call that does not also warns."""
        return not int(self.state.flags[0]) & (CallDoubt.UNKEPT.bit | CallDoubt.NO_PLAN.bit)

    @property
    def operations(self) -> int:
        return 3 * self._ahead * self.optimiser.operations

    @property
    def _ahead(self) -> int:
        return round(self.lookahead / self.period)

    @property
    def _first_memory(self) -> Array:
        return np.zeros((self._ahead, self.optimiser.layout.size))

    def program(self, use: Use) -> Job:
        optimiser, ahead = self.optimiser, self._ahead
        launches = STARTS // starts_at_once(use)
        starts = np.stack(np.split(self._starts, launches, axis=2))
        tables = optimiser.tables | {
            "guesses": self.guesses,
            "tube": self.tube,
            "start rows": starts[:, 0],
            "start inputs": optimiser.layout.unpack(starts, axis=2).u,
            # With known inputs, `_prepare` changes the last row.
            "endings": self.cost_to_go.endings.copy() if self.forecast.names else self.cost_to_go.endings,
            "endings known": self.cost_to_go.known.copy(),
        }
        room = {"periods": ahead, "segments": ahead, "edges": len(self.times), "launches": launches}
        if use == "export":
            room |= self._room_in_c()
            tables |= self.forecast.rows(room["forecast"]).named()
        return Job(replanning_step(optimiser.stages, ahead, use), tables, room)

    def _room_in_c(self) -> dict[str, int]:
        """Return the bounds on its loops. Rows of a forecast and switches in time add steps, wherever they fall."""
        optimiser, ahead, clock = self.optimiser, self._ahead, self._clock
        span = Span(clock.first, clock.periods, clock.last - clock.first, False, False)
        schedule = optimiser.schedule(self.forecast.or_zero(), span)
        intervals = Period.layout(optimiser.stages.dimensions).unpack(schedule.periods, axis=1).intervals
        segments = max(int(np.convolve(intervals, np.ones(ahead)).max()), ahead)
        steps = int(optimiser.steps_in(schedule).max())
        if self.forecast.names or optimiser.stages.task.dynamics.timed:
            segments = 2 * (segments + ahead)
            steps = 2 * (max(steps, optimiser.timing.steps) + ahead)
        rows = max(len(self.forecast.times), ahead + 1)
        return {"segments": segments, "attempts": steps + 1, "forecast": rows, "iterations": AFRESH.iterations}

    @lazy
    def _starts(self) -> Array:
        """The (period, entry, start) guesses for when the last plan and the design's are of no use."""
        steady = self.optimiser.layout.unpack(self.guesses[-1])
        plain = [
            np.repeat(self.guesses[-1][None, :, None], self._ahead, axis=0),
            holding(self.optimiser, self._ahead, steady.z[: len(self.states)], steady.u),
        ]
        return shaken(self.optimiser, np.dstack(plain), STARTS, np.random.default_rng(0))

    def _prepare(self, bound: BoundStep, t: float, cloud: Array, forecast: Forecast) -> None:
        """Let a plan that ends at rest, under known inputs that no longer change, end at their operating point."""
        if not forecast.names:
            return
        after = self._as_designed
        if t >= forecast.steady_from and after.endings.any() and (forecast.values[-1] != after.known).any():
            _, length, final = self._clock.lookahead(t, self._ahead, np)
            if not final and self._clock.row_at(t + length, np) == self._clock.periods:
                after = self._at_rest(forecast, t)
        bound.binding.arrays["endings"][-after.endings.size :] = after.endings.ravel()
        bound.binding.arrays["endings known"][-after.known.size :] = after.known.ravel()

    @lazy
    def _as_designed(self) -> CostToGo:
        return CostToGo(self.cost_to_go.endings[-1:], self.cost_to_go.known[-1:])

    @lazy
    def _endings(self) -> dict[bytes, CostToGo]:
        return {}

    def _at_rest(self, forecast: Forecast, t: float) -> CostToGo:
        """Return the cost to go at the operating point of a forecast's last values. The design's leaves an offset."""
        key = forecast.values[-1].tobytes()
        if found := self._endings.get(key):
            return found
        if len(self._endings) > _MOST_ENDINGS:
            self._endings.clear()
        places = self.optimiser.stages.places
        centre = self._as_designed.endings[:, 0, places.x + places.held]
        design = Stationary(self._as_designed, self.guesses[-1], Affine(np.zeros(0), np.zeros(0), centre))
        plans = np.repeat(design.row[None, :, None], BLOCK, axis=0)
        found = design.settled(self.optimiser, forecast.held_from(t), plans, moving=True).cost_to_go
        return self._endings.setdefault(key, found)

    def compiled(self) -> Receding:
        """Compile now, so that no call on the plant has to. This serves `mpc` and `load`, and may change.

        Returns
        -------
        Controller
        """
        _ = self._online
        return self

    def stored(self) -> SavedReceding:
        plans = None
        if np.isfinite(t := self.state.called_at[0]):
            plans = self.state.memory[: int(self._clock.lookahead(t, self._ahead, np).periods)].copy()
            self.optimiser.parts(plans).time[0] = t
        return SavedReceding(
            **self.optimiser.stored(),
            lookahead=self.lookahead,
            cost_to_go=self.cost_to_go,
            guesses=self.guesses,
            tube=self.tube,
            memory=plans,
        )


def restored_receding(content: SavedReceding, common: Common) -> Receding:
    """Return a saved controller, or raise ValueError if its parts do not fit."""
    optimiser = Optimiser.restored(content, common)
    stages = optimiser.stages
    after = CostToGo(*content["cost_to_go"])
    guesses = content["guesses"]
    tube = content["tube"]
    rows = len(common["times"])
    shapes = [(rows, 2 + stages.size, stages.size), (rows, stages.parts.shift), (rows, optimiser.layout.size)]
    if [each.shape for each in (*after, guesses)] != shapes or tube.shape != (stages.parts.x,):
        raise ValueError("its plan does not fit its model")
    lookahead = checks.positive("Its lookahead", content["lookahead"])
    if not 0.5 < lookahead / common["period"] <= MOST_PERIODS:
        raise ValueError("its lookahead is impossible")
    return Receding(
        lookahead=lookahead, optimiser=optimiser, cost_to_go=after, guesses=guesses, tube=tube, **common
    ).compiled()
