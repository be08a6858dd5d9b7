"""Run the optimiser's kernel: its steps in time, its plans as arrays, and its place in a saved file."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...engine import checks
from ...engine.caching import lazy
from ...engine.checks import Array
from ...sde.schemes.steps import StepTable
from ..forecast import Forecast
from ..task import Task, period_timeline
from .kernel import Compiled, optimiser_kernel
from .multipliers import FINEST_BLUR
from .stages import Period, Stages
from .workspace import Effort, Outcome, PlanRow, Settings

MOST_STEPS = 1024  # in a period
# A multiplier follows the plan in full from this share of the plan's length on. Nearer ones give way to the noise.
RIGID_FROM = 0.5
FROM_AFAR = Effort(iterations=400, rounds=25, tolerance=1e-5, damping=1e-2, blur=0.1, learning=10)
FROM_NEARBY = Effort(iterations=1500, rounds=80, tolerance=1e-8, damping=1e-4, blur=FINEST_BLUR)
EXPORT = FROM_NEARBY._replace(iterations=1, damping=1e-8, export=1)


class Schedule(NamedTuple):
    """The arrays that describe a plan's periods, whatever the time at which it starts; and the rest of "span"."""

    arrays: dict[str, Array]
    length: float
    final: bool
    known: Array

    @property
    def periods(self) -> int:
        """The number of periods."""
        return len(self.arrays["periods"])

    def span(self, t: float, follows: bool) -> list[float]:
        """Return the array "span" of a plan that starts at this time, and perhaps follows an input."""
        return [t, self.periods, self.final, follows, self.length, *self.known.tolist()]


class Solution(NamedTuple):
    """The plans as (period, entry, path), their last z, how each solve ended, and perhaps the quadratic models."""

    plans: Array
    end: Array
    report: Outcome
    models: Array

    def of(self, paths: Any) -> Solution:
        """Return those of some paths."""
        report = Outcome(*(each[paths] for each in self.report))
        return Solution(self.plans[..., paths], self.end[..., paths], report, self.models[..., paths])

    def joined(self, other: Solution) -> Solution:
        """Return these paths and then another's."""
        report = Outcome(*map(np.append, self.report, other.report))
        plans, end, _, models = (np.concatenate(both, axis=-1) for both in zip(self, other))
        return Solution(plans, end, report, models)


@dataclass(frozen=True, eq=False)
class Optimiser:
    """A problem as the kernel takes it, with at least `steps` Runge-Kutta steps in each period."""

    stages: Stages
    settings: Settings
    steps: int
    discount: float

    def but(self, **settings: Any) -> Optimiser:
        """Return the optimiser with other settings."""
        return dataclasses.replace(self, settings=self.settings._replace(**settings))

    def schedule(self, forecast: Forecast, edges: Array, final: bool) -> Schedule:
        """Return the periods between some edges. With `final`, the last of those is the horizon."""
        task, p = self.stages.task, np.append(self.settings.params, edges[0])
        timeline, longest = period_timeline(task, forecast, edges, p, follow_forcing=True)
        lengths, period_of = np.diff(edges), np.searchsorted(edges, timeline.edges[:-1], side="right") - 1
        table = StepTable.over(timeline, np.minimum(longest, lengths[period_of] / self.steps))
        counts = table.steps.astype(int)
        row = np.repeat(np.arange(len(counts)), counts)
        elapsed = (np.arange(len(row)) - (np.cumsum(counts) - counts)[row]) * table.step[row]
        values, slopes = table.inputs[row, task.chosen :], table.slopes[row, task.chosen :]
        steps = np.column_stack(
            [table.start[row] - edges[0] + elapsed, table.step[row], values + elapsed[:, None] * slopes, slopes]
        )
        known, number = forecast.at(edges[1:]), np.arange(len(lengths))
        period = Period(
            start=edges[:-1] - edges[0],
            end=edges[1:] - edges[0],
            steps=np.bincount(period_of, counts),
            decay=np.exp(-self.discount * lengths),
            last=final & (number == number[-1]),
            follows=number > 0,
            rigidity=np.minimum((number + 1) / (RIGID_FROM * len(number)), 1) ** 2,
            known=known,
        )
        periods, back = np.column_stack(period), steps[np.argsort(-period_of[row], kind="stable")]
        arrays = {"periods": periods, "periods back": periods[::-1].copy(), "steps": steps, "steps back": back}
        return Schedule(arrays, edges[-1] - edges[0], final, known[-1])

    def solve(
        self,
        schedule: Schedule,
        t: float,
        x: Array,
        plans: Array,
        effort: Effort,
        ending: Array | None = None,
        covariance: Array | None = None,
        follows: bool = False,
        threads: int = 1,
    ) -> Solution:
        """Improve plans from the time t and the (state, path) states x, which end with the last input if it matters.

        `follows` tells whether there was one. `covariance` is that of z at the start.
        """
        (kernel, stride), periods, paths = self._batch, schedule.periods, max(x.shape[1], plans.shape[2])
        arrays, columns = self._arrays(schedule, t, x, plans, effort, ending, follows), kernel.ports["models"].size
        if covariance is not None:
            arrays["covariance"] = covariance[..., None]
        records = {"new plan": periods, "models": periods * (1 + columns) if effort.export else 1}
        work = len(arrays["steps"]) * min(effort.iterations, 10)
        outputs = kernel(paths, arrays, records=records, spare=(periods + 1) * stride, threads=threads, rounds=work)
        return Solution(outputs["new plan"], outputs["end"], Outcome(*outputs["report"]), outputs["models"])

    def _arrays(
        self, schedule: Schedule, t: float, x: Array, plans: Array, effort: Effort, ending: Array | None, follows: bool
    ) -> dict[str, Any]:
        nothing = np.zeros((1, self.stages.size))
        return schedule.arrays | {
            "settings": np.hstack([*self.settings, effort], dtype=float),
            "span": schedule.span(t, follows),
            "ending": nothing if ending is None else ending,
            "covariance": nothing[..., None],
            "x": x,
            "plan": plans,
        }

    @lazy
    def _batch(self) -> Compiled:
        return optimiser_kernel(self.stages, False)

    @lazy
    def columns(self) -> PlanRow:
        """The slice of a plan's entries that each field takes."""
        ends = np.cumsum([0, *PlanRow.sizes(self.stages)]).tolist()
        return PlanRow(*map(slice, ends, ends[1:]))

    def blank_plans(self, periods: int, paths: int) -> Array:
        """Return plans of no input and no feedback, with the first multipliers."""
        plans = np.zeros((periods, self.columns.gains.stop, paths))
        plans[:, self.columns.multipliers] = self.settings.prices[:, None]
        return plans

    def require_memory(self, periods: int) -> None:
        """Refuse a plan that is too long."""
        floats = 8 * self._batch.stride + 64 * self.columns.gains.stop + self.steps * 4 * (1 + self.stages.parts.shift)
        checks.memory("The plans", periods * floats, "Lengthen the period, or plan less far.")

    def stored(self) -> dict[str, Any]:
        """Return the optimiser for a saved controller."""
        task, implicit, remembers, turns = (getattr(self.stages, each.name) for each in dataclasses.fields(Stages))
        own = {"stages": [implicit, remembers, turns], "steps": self.steps, "discount": self.discount}
        return task.stored() | own | {"settings": [np.atleast_1d(each) for each in self.settings]}

    @classmethod
    def restored(cls, content: dict[str, Any], common: dict[str, Any]) -> Optimiser:
        """Undo `stored`."""
        implicit, remembers, turns = content["stages"]
        settings = Settings(*content["settings"])
        stages = Stages(
            Task.restored(content, common, settings.params), bool(implicit), bool(remembers), tuple(map(float, turns))
        )
        fits = [each.shape for each in settings] == [(size,) for size in Settings.sizes(stages)]
        if not fits or len(turns) > stages.parts.x or content["steps"] not in range(1, MOST_STEPS + 1):
            raise ValueError("its settings do not fit its model")
        return cls(stages, settings, int(content["steps"]), checks.number("Its discount", content["discount"]))
