"""A particle filter's step: resample, move, weigh, screen the readings and sum up."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from ...engine.compiler import Field, Layout, Status, Value, entry
from ...engine.compiler.formula import Symbolic, ca, column, split
from ..algebra import unpack
from ..findings import Doubt
from ..gates import by_covariance, consistent, within_gates
from ..rows import is_number
from ..step import Frame
from .predictive import Prediction, Residuals
from .propagation import CloudAccount, CloudState, CloudStep, Propagation
from .resampling import Purpose, Resampler
from .weighing import Proposal, circling_kernel, copying_kernel, summing_kernel, weighing_kernel


class ParticleState(CloudState):
    """`log_total` is what must be taken from the log-weights to normalise them."""

    log_weights: Value = entry(1, "particles")
    log_total: Value = entry()
    ess: Value = entry()
    failed: Value = entry(kind="whole")


@dataclass(frozen=True)
class ParticleStep(CloudStep):
    """The `jittered` states are spread out after resampling."""

    state = ParticleState

    proposal: Proposal
    resampling: str
    jittered: tuple[int, ...]

    def write(self, frame: Frame) -> Callable[[], None]:
        return _Cycle(frame, self).keep


class _Cycle:
    """Appends the work on one row."""

    def __init__(self, frame: Frame, step: ParticleStep) -> None:
        routine = self._routine = frame.routine
        self._frame = frame
        self._step = step
        self._sensors = len(step.bank.names)
        self._before = routine.field("copies", "scratch", step.dynamics.states, "particles")
        self._moved = routine.field("moved", "scratch", step.dynamics.states, "particles")
        self._posterior = routine.field("posterior", "scratch", per="particles")
        self._weights = routine.field("new weights", "scratch", per="particles")
        self._totals = routine.field("prediction", "scratch", CloudAccount.layout().size + self._prediction.size)
        self._moving = Propagation(frame, step)
        self._resampler = Resampler(routine, self._moving.random)
        self._count = self._resampler.count
        self._top = routine.variable(0)  # the largest log-weight
        self._best = routine.variable(0)  # whose that is

        present = routine.variable(is_number(self._moving.row.readings))
        self._resampled = self._resample()
        self._weigh(present)
        self._account = CloudAccount.layout().split(self._totals.part(0, CloudAccount.layout().size).get())
        summary = self._predicted().summary(ca, step.bank, self._moving.size, routine.by_precision(1e-15, 1e-6))
        residuals = Residuals(*map(routine.variable, summary))
        doubts = self._moving.doubts(self._account)
        used, impossible = self._screen(present, residuals)
        self._failed = self._predicted().failed
        self._log_total, self._ess, mean, cov = self._sum_up()

        track = frame.track
        track.mean.put(mean)
        track.cov.put(cov)
        track.log_likelihoods.put(ca.if_else(impossible, -math.inf, ca.if_else(ca.sum1(used), self._log_total, 0)))
        track.innovations.put(residuals.innovations)
        track.spreads.put(residuals.spreads)
        track.scores.put(residuals.scores)
        track.used.put(used)
        track.ess.put(self._ess)
        track.flags.put(Doubt.flags(doubts | {Doubt.FAILED: self._failed}))

    @property
    def _prediction(self) -> Layout[Prediction]:
        return Prediction.layout_for(self._step.bank)

    def _predicted(self) -> Prediction:
        return self._prediction.split(self._totals.part(CloudAccount.layout().size, self._prediction.size).get())

    def keep(self) -> None:
        """Make the weighed cloud the belief."""
        kept = self._frame.kept
        for copy, original in (kept.x, self._moved), (kept.log_weights, self._posterior), (kept.weights, self._weights):
            arrays = {"copy": copy, "original": original}
            self._routine.launch(f"copying {copy.size}", copying_kernel(copy.size), arrays, paths=self._count)
        kept.log_total.put(self._log_total)
        kept.ess.put(self._ess)
        kept.failed.put(kept.failed.get() + self._failed)
        self._moving.keep(self._account)

    def _resample(self) -> Symbolic:
        routine, kept, step = self._routine, self._frame.kept, self._step
        enough = routine.field("threshold", "table").get() * self._moving.size
        due = routine.variable(self._moving.moves * (kept.ess.get() < enough))
        routine.scratch("resampled", due)
        with routine.when(due):
            self._resampler.resample(step.resampling, kept.weights, kept.x, self._before)
            if step.jittered:
                self._resampler.jitter(self._before, step.dynamics, step.jittered)
        return due

    def _weigh(self, used: Symbolic) -> None:
        """Move and weigh the particles by these readings, and find the best."""
        routine, kept, moving, row = self._routine, self._frame.kept, self._moving, self._moving.row
        shift = ca.if_else(self._resampled, ca.log(moving.size), kept.log_total.get())
        time_scale = kept.time_scale.get()
        time_scales = ca.if_else(time_scale, moving.length / time_scale, 0)
        reading = row.restarts, row.inputs, ca.if_else(used, row.readings, 0), used, time_scales
        arrays = moving.arrays | {
            "reading": routine.scratch("reading", self._resampled, shift, *reading),
            "time": self._frame.rows.times,
            "log_weights": kept.log_weights,
            "moved": self._moved,
            "posterior": self._posterior,
            "prediction": self._totals,
        }
        kernel = weighing_kernel(self._step.integrator, self._step.bank, self._step.proposal)
        options = {"paths": self._count, "random": moving.random, "purpose": Purpose.MOVING}
        for source, wanted in (self._before, self._resampled), (kept.x, 1 - self._resampled):
            with routine.when(wanted):
                routine.launch("weighing", kernel, arrays | {"x": source}, moving.records, **options)
        number = routine.variable(0)
        routine.set((self._top, -math.inf))
        with routine.count(self._count) as particle:
            log_weight = self._posterior[particle].get()
            with routine.when(log_weight > self._top):
                routine.set((self._top, log_weight), (self._best, number))
            routine.set((number, number + 1))

    def _screen(self, present: Symbolic, residuals: Residuals) -> tuple[Symbolic, Symbolic]:
        """Weigh without the readings beyond a gate and those that no particle explains.

        Return which are used, and whether one was impossible.
        """
        routine = self._routine
        gates = self._frame.gates.get()
        used = routine.variable(within_gates(present, residuals.scores, gates))
        if self._step.bank.cross_checked:
            factor = by_covariance(routine, self._predicted().covariance(residuals.means))
            used = consistent(routine, used, residuals.means, gates, factor)
        with routine.when(ca.sum1(present - used)):
            self._weigh(used)
        impossible = routine.variable(self._top == -math.inf)
        with routine.when(impossible):
            # Begin with none, add each in turn if some particle is left, and end with those that were added.
            candidates = routine.variable(used)
            routine.set((used, 0 * used))
            with routine.loop(self._sensors + 2) as attempt:
                trial = routine.variable(used + candidates * (column(*range(self._sensors)) == attempt - 1))
                self._weigh(trial)
                routine.require(ca.logic_or(attempt > 0, self._top > -math.inf), Status.NOT_FINITE)
                routine.set((used, ca.if_else(self._top > -math.inf, trial, used)))
        return used, impossible

    def _sum_up(self) -> list[Symbolic]:
        """Return the log of the total weight, the effective sample size, the mean and the covariance."""
        routine, space, states = self._routine, self._step.dynamics.space, self._step.dynamics.states
        place = routine.index(self._best, "particles")
        best = column(*(self._moved.part(self._count * state + place).get() for state in range(states)))
        arrays = {"x": self._moved, "log_weights": self._posterior, "best": routine.scratch("best", self._top, best)}
        if space.angles:
            centre = self._centre(arrays)
            best = routine.variable(space.nearest(best, centre))
            arrays["best"].put(self._top, best)
            arrays |= {"centre": routine.scratch("centre", centre), "gathered": self._moved}
        sums = routine.field("sums", "scratch", 2 + states * (states + 3) // 2)
        routine.launch(
            "summing", summing_kernel(space), arrays | {"weights": self._weights, "sums": sums}, paths=self._count
        )
        total, squares, first, second = split(sums.get(), 1, 1, states, sums.size - 2 - states)
        offset = first / total
        cov = column(unpack(second, states) / total - offset @ offset.T)
        return [routine.variable(each) for each in (self._top + ca.log(total), total**2 / squares, best + offset, cov)]

    def _centre(self, arrays: dict[str, Field]) -> Symbolic:
        """Return the mean on the circles."""
        space, states = self._step.dynamics.space, self._step.dynamics.states
        sums = self._routine.field("arrows", "scratch", 1 + states + 2 * len(space.angles))
        self._routine.launch("circling", circling_kernel(space), arrays | {"sums": sums}, paths=self._count)
        total, first, cosines, sines = split(sums.get(), 1, states, len(space.angles), len(space.angles))
        return self._routine.variable(space.circular(first / total, cosines, sines))
