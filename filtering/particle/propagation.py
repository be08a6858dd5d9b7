"""The part of a cloud's step that lays out the steps up to a row, asks for trials of them, and keeps their account."""

from __future__ import annotations

from dataclasses import dataclass

from ...engine.compiler import Field, Record, Status, Value, entry
from ...engine.compiler.formula import Symbolic, ca, column, split
from ...engine.compiler.statements import Index
from ...engine.floats import HUGE, TINY
from ...sde.forcing import SAMPLES, each_segment, has_switches
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.loop import Path
from ...sde.schemes.method import share_of_pieces
from ...sde.schemes.stability import STABLE_UP_TO
from ...sde.schemes.steps import Interval, StepSettings
from ...sde.timeline import step_count
from ..findings import Doubt
from ..rows import LogRows
from ..state import FilterState, dimensions
from ..step import FilterStep, Frame, Request

# A cloud that takes this many times the steps of its last trial has come to where another choice may be better.
_SURGE = 10
_EARLY_PROBES, _ROWS_BETWEEN_PROBES = (4, 16, 64), 256


class CloudState(FilterState):
    """The states `x`, with their weights, and the choice of their steps."""

    x: Value = entry("states", "particles")
    weights: Value = entry("particles")
    rows: Value = entry(kind="whole")
    moves: Value = entry(kind="whole")  # the rows over which time has passed
    forced: Value = entry(kind="whole")
    longest: Value = entry(kind="precise")
    # What the last trial chose: the scheme's number, the fields of a `Stepping`, and the longest step.
    scheme: Value = entry(kind="whole")
    tolerance: Value = entry()
    scale: Value = entry("states")
    first_step: Value = entry()
    budget: Value = entry()
    step: Value = entry(kind="precise")
    # What trials have seen.
    time_scale: Value = entry()
    probed_gap: Value = entry()
    probed_steps: Value = entry()
    probed_inputs: Value = entry(2, "inputs")
    warnings: list[str]
    seed: int
    key: int


class CloudAccount(Record):
    """What a kernel totals about the steps of its paths."""

    taken: Value = entry()
    forced: Value = entry()
    doubtful: Value = entry()  # the paths on which a given step may be unstable
    log_steps: Value = entry()  # of those to try next

    @classmethod
    def of(cls, integrator: Integrator, path: Path) -> CloudAccount:
        """Return one path's share."""
        log_step = ca.log(path.next_step) if integrator.adaptive else 0
        return cls(path.steps, path.forced, path.stiffest[0] > STABLE_UP_TO**2, log_step)


@dataclass(frozen=True)
class CloudStep(FilterStep):
    """A step that simulates. An exported one keeps the choice of steps that it starts with."""

    state = CloudState
    row_by_row = True

    integrator: Integrator
    step_given: bool
    in_pieces: bool


class Propagation:
    """Fills the `arrays` that the loop of steps reads, which have so many `records`, for the frame's row."""

    def __init__(self, frame: Frame, step: CloudStep) -> None:
        routine = frame.routine
        self._frame = frame
        self._step = step
        self.row = LogRows.layout(dimensions(step.dynamics, step.bank)).load(routine, frame.rows)
        self.length = routine.precise(self.row.times - self.row.starts)
        self.moves = routine.variable(self.length > 0)
        self.size = routine.limit("particles")
        key = routine.field("key halves", "table", 2, precise=True).get()
        self.random = routine.scratch("random", key, frame.kept.rows.get(), precise=True)
        self._longest = routine.precise(0)
        self._unsure = routine.variable(0)
        self.arrays, self.records = self._lay_out()
        frame.ask(Request.TRIAL, self.moves * self._trial_is_due())
        if step.in_pieces:
            routine.scratch("longest now", self._longest, precise=True)
            frame.ask(Request.PIECES, self._longest > frame.kept.longest.get())

    def _lay_out(self) -> tuple[dict[str, Field], dict[str, Index]]:
        routine, kept, row = self._frame.routine, self._frame.kept, self.row
        dynamics, integrator = self._step.dynamics, self._step.integrator
        p = self._frame.params.get()
        most = ca.fmin(routine.field("given step", "table", precise=True).get(), kept.step.get())
        per = "segments" if has_switches(dynamics) else None
        intervals = routine.field("intervals", "scratch", Interval.layout(dynamics.dimensions).size, per, precise=True)
        count = routine.variable(0)
        samples = None if self._step.step_given else SAMPLES
        with each_segment(routine, dynamics, row.starts, ca.SX(0), self.length, p, samples) as segment:
            routine.require(count < routine.limit("segments") - 1, Status.TOO_MANY_STEPS)
            point = row.start(dynamics, p).after(segment.start, None)
            lasting = segment.end - segment.start
            steps = routine.precise(step_count(point.t, lasting, ca.fmin(segment.longest, most)))
            h = routine.precise(lasting / steps)
            pieces = 1
            if self._step.in_pieces:
                pieces = share_of_pieces(routine.field("pieces", "table").get(), h, kept.longest.get() + TINY, ca)
            interval = Interval(point.t, h, steps * self.moves, pieces, point.u, point.slope)
            intervals[routine.index(count, "segments") if per else 0].put(*interval)
            routine.set(
                (count, count + 1),
                (self._longest, ca.fmax(self._longest, h)),
                (self._unsure, self._unsure + segment.unsure),
            )
        settings = StepSettings(
            tolerance=kept.tolerance.get(),
            learning=0,
            first=ca.fmin(kept.first_step.get(), HUGE),
            budget=kept.budget.get(),
            least=self.length / kept.budget.get(),
            scale=kept.scale.get(),
            centre=kept.mean.get(),
            totals=routine.field("totals", "table", integrator.totals * dynamics.states).get(),
        )
        arrays = {
            "p": self._frame.params,
            "stepping": routine.scratch("stepping", *settings),
            "counts": routine.scratch("counts", count),
            "intervals": intervals,
        }
        return arrays, {"intervals": routine.index(count, "segments")}

    def _trial_is_due(self) -> Symbolic:
        """Look at the steps often at first, and whenever the gaps or the inputs outgrow those that trials have seen."""
        kept, dynamics = self._frame.kept, self._step.dynamics
        moves = kept.moves.get() + 1
        reasons = (
            (moves == 1) + (self.length > 1.5 * kept.probed_gap.get()) + (ca.fmod(moves, _ROWS_BETWEEN_PROBES) == 0)
        )
        if self._step.step_given:
            return reasons
        driving = ca.if_else(column(*dynamics.degrees), self.row.inputs, self.row.held)
        low, high = split(kept.probed_inputs.get(), driving.numel(), driving.numel())
        strayed = ca.sum1(ca.fabs(driving - (low + high) / 2) > high - low)
        return reasons + sum(moves == each for each in _EARLY_PROBES) + strayed

    def doubts(self, account: CloudAccount) -> dict[Doubt, Symbolic]:
        """Return the doubts about the steps. Python is asked to refuse a step that is unstable for most paths."""
        unstable = account.doubtful > self.size / 2
        self._frame.ask(Request.STABILITY, unstable)
        unchecked = 0 if self._frame.agenda else unstable
        return {Doubt.FORCED: account.forced, Doubt.UNSTABLE: unchecked, Doubt.UNSEEN_SWITCH: self._unsure}

    def keep(self, account: CloudAccount) -> None:
        """Note what the reports need, and the next choice of steps."""
        routine, kept = self._frame.routine, self._frame.kept
        for field, more in (kept.rows, 1), (kept.moves, self.moves), (kept.forced, account.forced):
            field.put(field.get() + more)
        if not self._step.integrator.adaptive:
            kept.longest.put(ca.fmax(kept.longest.get(), self._longest))
            return
        with routine.when(account.taken):
            steps = account.taken / self.size
            kept.longest.put(ca.fmax(kept.longest.get(), self.length / steps))
            kept.first_step.put(ca.exp(account.log_steps / self.size))
            # With no gap that counts as seen, the next row chooses afresh.
            kept.probed_gap.put(ca.if_else(steps > _SURGE * kept.probed_steps.get(), 0, kept.probed_gap.get()))
