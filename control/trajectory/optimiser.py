"""Run the optimiser's kernel: its schedules, its plans as arrays, and its place in a saved file."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...engine import checks
from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.compiler import Job, Layout, Value
from ..controller import Common
from ..forecast import Forecast
from ..step import with_more_room
from ..task import SavedTask, Task
from .kernel import optimiser_kernel
from .multipliers import FINEST_BLUR
from .schedule import Period, Schedule, Span, Timing, interval_layout, schedule_routine
from .stages import Stages
from .workspace import Effort, PlanRow, Settings, SolveOutcome

MOST_STEPS = 1024  # in a period
FROM_AFAR = Effort(iterations=400, rounds=25, tolerance=1e-5, damping=1e-2, blur=0.1, learning=10)
FROM_NEARBY = Effort(iterations=1500, rounds=80, tolerance=1e-8, damping=1e-4, blur=FINEST_BLUR)
EXPORT = FROM_NEARBY.replace(iterations=1, damping=1e-8, export=1)


class CostToGo(NamedTuple):
    """A quadratic cost after each of some times, and the known inputs for which it holds.

    A plan that ends at other known inputs takes them to stay as far from these as they are then.
    """

    endings: Array  # (time, 2 + z, z): the centre, the gradient and the Hessian
    known: Array  # (time, known input)


class Start(NamedTuple):
    """Where plans begin: x, which ends with the last input if that matters, and the covariance of the plant's state."""

    x: Array
    cov: Array


class Solution(NamedTuple):
    """The plans as (period, entry, path), their last z, how each solve ended, and perhaps the quadratic models."""

    plans: Array
    end: Array
    outcome: SolveOutcome
    models: Array

    def of(self, paths: Array) -> Solution:
        """Return those of some paths."""
        outcome = self.outcome.map(lambda values: values[paths])
        return Solution(self.plans[..., paths], self.end[..., paths], outcome, self.models[..., paths])

    def joined(self, other: Solution) -> Solution:
        """Return these paths and then another's."""
        outcome = self.outcome.map(np.append, other.outcome)
        plans = np.dstack([self.plans, other.plans])
        return Solution(plans, np.hstack([self.end, other.end]), outcome, np.dstack([self.models, other.models]))

    @property
    def ranking(self) -> Array:
        """The paths, from the best plan to the worst."""
        return np.lexsort([self.outcome.cost, self.outcome.rank])


class SavedOptimiser(SavedTask):
    """An `Optimiser` in a file. The settings end with the model's parameters."""

    stages: tuple[bool, bool, tuple[float, ...]]
    steps: int
    discount: float
    settings: list[Array]


@dataclass(frozen=True, eq=False)
class Optimiser:
    """A problem as the kernel takes it."""

    stages: Stages
    settings: Settings
    params: Array
    timing: Timing

    def but(self, **settings: Value) -> Optimiser:
        """Return the optimiser with other settings."""
        return dataclasses.replace(self, settings=self.settings.replace(**settings))

    def with_steps(self, steps: int, implicit: bool) -> Optimiser:
        """Return the optimiser that takes at least so many Runge-Kutta steps in each period."""
        stages = dataclasses.replace(self.stages, implicit=implicit)
        return dataclasses.replace(self, stages=stages, timing=self.timing.replace(steps=steps))

    @lazy
    def tables(self) -> dict[str, Array]:
        """The fields and ports that are the same for every plan."""
        settings = Settings.layout(self.stages.dimensions).pack(self.settings)
        return {"settings": settings, "params": self.params, "timing": Timing.layout().pack(self.timing)}

    def schedule(self, forecast: Forecast, span: Span) -> Schedule:
        """Lay out a plan in time."""
        task = self.stages.task
        values = self.tables | forecast.rows().named() | {"given span": [*span]}
        room = {"periods": span.periods, "segments": span.periods, "forecast": len(forecast.times)}
        job = Job(schedule_routine(task), values, room)
        while (binding := job.bound()).call():
            job = with_more_room(job)
        arrays = binding.arrays
        periods = [arrays[name].reshape(span.periods, -1) for name in ("periods", "periods_back")]
        count = int(Period.layout(task.dimensions).unpack(periods[0], axis=1).intervals.sum())
        intervals = [
            arrays[name].reshape(job.limits["segments"], -1)[:count] for name in ("intervals", "intervals_back")
        ]
        return Schedule(arrays["span"], self.params, arrays["known"], *periods, *intervals)

    def steps_in(self, schedule: Schedule) -> Array:
        """Return the number of steps in each interval."""
        return interval_layout(self.stages.task).unpack(schedule.intervals, axis=1).steps

    def solve(
        self, schedule: Schedule, start: Start, plans: Array, effort: Effort, after: CostToGo | None, threads: int = 1
    ) -> Solution:
        """Improve some plans, which end in the first row of a cost to go, or at the horizon."""
        kernel, stride = optimiser_kernel(self.stages, False)
        periods, _, paths = plans.shape
        size = self.stages.size
        arrays = self.tables | schedule.named()
        arrays |= {
            "effort": [*effort],
            "ending": after.endings[0] if after else np.zeros(size),
            "ending known": after.known[0] if after else schedule.known,
            "covariance": np.pad(start.cov, (0, size - len(start.cov)))[..., None],
            "x": start.x[:, None],
            "plan": plans,
        }
        records = {"new plan": periods, "models": periods * (1 + kernel.ports["models"].size) if effort.export else 1}
        work = self.steps_in(schedule).sum() * min(effort.iterations, 10)
        outputs = kernel(paths, arrays, records=records, spare=(periods + 1) * stride, threads=threads, rounds=work)
        return Solution(outputs["new plan"], outputs["end"], SolveOutcome(*outputs["outcome"]), outputs["models"])

    @lazy
    def layout(self) -> Layout[PlanRow]:
        """That of a plan's period."""
        return PlanRow.layout(self.stages.dimensions)

    @property
    def operations(self) -> int:
        """About how many an iteration takes for each period: those of the Riccati recursion, for each step."""
        return self.timing.steps * (self.stages.size + 4) ** 3

    def parts(self, plans: Array) -> PlanRow:
        """Return views of the parts of (period, entry, ...) plans."""
        return self.layout.unpack(plans, axis=1)

    def require_memory(self, periods: int) -> None:
        """Refuse a plan that is too long."""
        floats = 8 * optimiser_kernel(self.stages, False).stride + 64 * self.layout.size
        checks.memory("The plans", periods * floats, "Lengthen the period, or plan less far.")

    def stored(self) -> SavedOptimiser:
        """Return the optimiser for a saved controller."""
        return SavedOptimiser(
            **self.stages.task.stored(),
            stages=(self.stages.implicit, self.stages.remembers, self.stages.task.turns),
            steps=self.timing.steps,
            discount=self.timing.discount,
            settings=[np.atleast_1d(each) for each in (*self.settings, self.params)],
        )

    @classmethod
    def restored(cls, content: SavedOptimiser, common: Common) -> Optimiser:
        """Undo `stored`."""
        implicit, remembers, turns = content["stages"]
        *settings, caution, params = content["settings"]
        task = Task.restored(content, common["states"], turns, len(common["inputs"]), common["forecast"])
        sizes = [*Settings.layout(task.dimensions).lengths.values(), task.dimensions["params"]]
        fits = [each.shape for each in content["settings"]] == [(size,) for size in sizes]
        if not fits or content["steps"] not in range(1, MOST_STEPS + 1):
            raise ValueError("its settings do not fit its model")
        timing = Timing(common["period"], int(content["steps"]), checks.number("Its discount", content["discount"]))
        return cls(
            Stages(task, bool(implicit), bool(remembers)), Settings(*settings, caution=caution.item()), params, timing
        )
