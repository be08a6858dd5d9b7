"""A particle filter's whole row as statements of a routine: resample, move, weigh, screen the readings and sum up.

The fields that it keeps are named as the entries of the filter's memory.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...engine.compiler import Field, Routine, Status
from ...engine.compiler.formula import Symbolic, ca, column, split
from ...engine.compiler.statements import Role
from ...engine.floats import HUGE, TINY
from ...sde.forcing import SAMPLES, each_stretch, has_switches
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.scheme import Point
from ...sde.space import StateSpace
from ...sde.timeline import step_count
from ..algebra import unpack
from ..online.row import Row, params_field
from ..sensors import SensorBank
from .cloud import ACCOUNT_SIZE, SURGE, probe_is_due
from .resampling import Purpose, Resampler
from .weighing import Proposal, circling_kernel, copying_kernel, summing_kernel, weighing_kernel


@dataclass(frozen=True)
class Sampling:
    """What a routine is made for. One that is `exported` keeps the choice of steps that it starts with."""

    integrator: Integrator
    bank: SensorBank
    proposal: Proposal
    resampling: str
    jittered: tuple[int, ...]
    turns: tuple[float, ...]  # of each state
    step_given: bool
    in_pieces: bool
    exported: bool


class Outcome(NamedTuple):
    """What a row gave."""

    log_likelihood: Symbolic
    ess: Symbolic
    resampled: Symbolic
    innovations: Symbolic
    spreads: Symbolic
    used: Symbolic
    mean: Symbolic
    cov: Symbolic

    @classmethod
    def sizes(cls, states: int, sensors: int) -> list[int]:
        """Return the length of each."""
        return [1, 1, 1, sensors, sensors, sensors, states, states**2]


class Cycle:
    """Appends the work up to the `outcome`, which changes nothing that is kept until `keep` follows.

    Where Python must choose or check the steps, it ends with that status. The field "cleared" then tells the next
    call the highest such status that has been dealt with.
    """

    def __init__(self, routine: Routine, sampling: Sampling, row: Row) -> None:
        self._routine, self._sampling, self._row = routine, sampling, row
        self._dynamics, self._sensors = sampling.integrator.dynamics, len(sampling.bank.names)
        states = self._dynamics.states
        self._x = routine.field("x", "kept", states, "particles")
        self._before = routine.field("copies", "scratch", states, "particles")
        self._moved = routine.field("moved", "scratch", states, "particles")
        self._posterior, self._weights = (self._per_particle(name, "scratch") for name in ("posterior", "new weights"))
        self._rows = routine.field("rows", "kept", precise=True)
        key = routine.field("key halves", "table", 2, precise=True).get()
        self._random = routine.scratch("random", key, self._rows.get(), precise=True)
        self._resampler, self._moving = Resampler(routine, self._random), routine.variable(row.length > 0)
        self._count, self._size = self._resampler.count, self._resampler.size
        self._top, self._best = routine.variable(0), routine.variable(0)

        self._longest = self._lay_out_steps()
        if not sampling.exported:
            self._ask_python(self._moving * self._due(), Status.NEEDS_TRIAL)
        self._resampled = self._resample()
        self._weigh(row.signals.present)
        self._account, innovations, spreads = self._predictions()
        self.unstable = self._account[2] > self._size / 2
        if not sampling.exported:
            self._ask_python(self.unstable, Status.NEEDS_CHECK)
        used, impossible = self._screen(innovations)
        self._failed = self._prediction.part(ACCOUNT_SIZE).get()
        self._log_total, ess, mean, cov = self._sum_up()
        log_likelihood = ca.if_else(impossible, -math.inf, ca.if_else(ca.sum1(used), self._log_total, 0))
        self.outcome = Outcome(log_likelihood, ess, self._resampled, innovations, spreads, used, mean, cov)

    @property
    def inaccurate(self) -> Symbolic:
        """Whether a step missed its tolerance or may be unstable, or a particle stopped being finite."""
        return column(self._account[1], self.unstable, self._failed)

    def keep(self) -> None:
        """Make the weighed cloud the belief."""
        routine, states = self._routine, self._dynamics.states
        log_weights, weights = (self._per_particle(name, "kept") for name in ("log_weights", "weights"))
        for copy, original in (self._x, self._moved), (log_weights, self._posterior), (weights, self._weights):
            arrays = {"copy": copy, "original": original}
            routine.launch(f"copying {copy.size}", copying_kernel(copy.size), arrays, paths=self._count)
        self._kept("mean", states).put(self.outcome.mean)
        self._kept("cov", states**2).put(self.outcome.cov)
        self._kept("log_total").put(self._log_total)
        self._kept("ess").put(self.outcome.ess)
        self._rows.put(self._rows.get() + 1)
        taken, forced, _, log_steps = ca.vertsplit(self._account)
        if self._sampling.integrator.adaptive:
            with routine.when(taken):
                self._kept("first_step").put(ca.exp(log_steps / self._size))
        if not self._sampling.exported:
            self._keep_account(taken, forced)

    def _keep_account(self, taken: Symbolic, forced: Symbolic) -> None:
        """Note what Python needs for its reports, and for the next choice of steps."""
        for name, more in ("moves", self._moving), ("forced", forced), ("failed", self._failed):
            self._kept(name).put(self._kept(name).get() + more)
        longest, probed_gap = self._longest, self._kept("probed_gap")
        if self._sampling.integrator.adaptive:
            longest = ca.if_else(taken, self._row.length * self._size / taken, 0)
            surged = taken / self._size > SURGE * self._table("probed_steps")
            probed_gap.put(ca.if_else(surged, 0, probed_gap.get()))
        self._kept("longest").put(ca.fmax(self._kept("longest").get(), longest))
        self._routine.field("cleared", "result").put(0)

    def _kept(self, name: str, size: int = 1) -> Field:
        return self._routine.field(name, "kept", size)

    def _table(self, name: str, size: int = 1) -> Symbolic:
        return self._routine.field(name, "table", size).get()

    def _per_particle(self, name: str, role: Role) -> Field:
        return self._routine.field(name, role, per="particles")

    def _ask_python(self, condition: Symbolic, status: Status) -> None:
        cleared = self._routine.field("cleared", "result").get() >= int(status)
        self._routine.require(ca.logic_or(cleared, ca.logic_not(condition)), status)

    def _due(self) -> Symbolic:
        """Tell whether the steps must be chosen afresh, or need other pieces."""
        signals, inputs = self._row.signals, self._dynamics.sizes[2]
        driving = ca.if_else(column(*self._dynamics.degrees), signals.inputs, signals.held)
        low, high = split(self._table("probed_inputs", 2 * inputs), inputs, inputs)
        strayed = ca.sum1(ca.fabs(driving - (low + high) / 2) > high - low)
        moves, probed_gap = self._kept("moves").get() + 1, self._kept("probed_gap").get()
        due = probe_is_due(moves, self._row.length, probed_gap, strayed, self._sampling.step_given)
        return ca.logic_or(due, self._longest > self._kept("longest").get()) if self._sampling.in_pieces else due

    def _lay_out_steps(self) -> Symbolic:
        """Fill the fields that the loop of steps reads, as `Stepping.arrays` does. Return the longest step."""
        routine, dynamics, (origin, _, length, signals) = self._routine, self._dynamics, self._row
        p, given = params_field(routine, dynamics).get(), self._sampling.step_given
        most = routine.field("longest step", "table", precise=True).get()
        width, per = (
            4 + signals.held.numel() + signals.slopes.numel(),
            "stretches" if has_switches(dynamics) else None,
        )
        self._intervals = routine.field("intervals", "scratch", width, per, precise=True)
        count, longest = routine.variable(0), routine.variable(0)
        with each_stretch(routine, dynamics, origin, ca.SX(0), length, p, None if given else SAMPLES) as stretch:
            routine.require(count < routine.limit("stretches"), Status.TOO_MANY_STEPS)
            point = Point(origin, None, signals.held, signals.slopes, p).after(stretch.start, None)
            steps = routine.precise(step_count(point.t, (stretch.end - stretch.start), ca.fmin(stretch.longest, most)))
            step, pieces = routine.precise((stretch.end - stretch.start) / steps), 1
            if self._sampling.in_pieces:
                share = step / (self._kept("longest").get() + TINY)
                pieces = ca.ceil(self._table("pieces") * share * (1 - 1e-12))
            record = self._intervals[routine.index(count, "stretches") if per else 0]
            record.put(point.t, step, steps * self._moving, pieces, point.u, point.slope)
            routine.set((count, count + 1), (longest, ca.fmax(longest, step)))
        self._stretches = routine.index(count, "stretches")
        states, budget = dynamics.states, self._table("budget")
        numbers = self._table("tolerance"), 0, ca.fmin(self._kept("first_step").get(), HUGE), budget, length / budget
        units = self._table("scale", states), self._kept("mean", states).get()
        totals = self._table("totals", self._sampling.integrator.totals * states)
        self._steps = {
            "p": params_field(routine, dynamics),
            "stepping": routine.scratch("stepping", *numbers, *units, totals),
            "counts": routine.scratch("counts", count),
            "intervals": self._intervals,
        }
        return longest

    def _resample(self) -> Symbolic:
        routine, sampling = self._routine, self._sampling
        due = routine.variable(self._moving * (self._kept("ess").get() < self._table("threshold") * self._size))
        with routine.when(due):
            self._resampler.resample(sampling.resampling, self._per_particle("weights", "kept"), self._x, self._before)
            if sampling.jittered:
                self._resampler.jitter(self._before, self._dynamics, sampling.jittered)
        return due

    def _weigh(self, used: Symbolic) -> None:
        """Move and weigh the particles by these readings, and find the best."""
        routine, sampling, (_, end, length, signals) = self._routine, self._sampling, self._row
        shift = ca.if_else(self._resampled, ca.log(self._size), self._kept("log_total").get())
        time_scale = self._table("time_scale")
        reading = (
            signals.inputs,
            ca.if_else(used, signals.readings, 0),
            used,
            ca.if_else(time_scale, length / time_scale, 0),
        )
        self._prediction = routine.field("prediction", "scratch", ACCOUNT_SIZE + 2 + 2 * self._sensors)
        arrays = self._steps | {
            "reading": routine.scratch("reading", self._resampled, shift, signals.restarts, *reading),
            "time": routine.scratch("reading time", end, precise=True),
            "log_weights": self._per_particle("log_weights", "kept"),
            "moved": self._moved,
            "posterior": self._posterior,
            "prediction": self._prediction,
        }
        kernel = weighing_kernel(sampling.integrator, sampling.bank, sampling.proposal)
        options = {"paths": self._count, "random": self._random, "purpose": Purpose.MOVING}
        for source, wanted in (self._before, self._resampled), (self._x, 1 - self._resampled):
            with routine.when(wanted):
                routine.launch("weighing", kernel, arrays | {"x": source}, {"intervals": self._stretches}, **options)
        number = routine.variable(0)
        routine.set((self._top, -math.inf))
        with routine.count(self._count) as particle:
            log_weight = self._posterior[particle].get()
            with routine.when(log_weight > self._top):
                routine.set((self._top, log_weight), (self._best, number))
            routine.set((number, number + 1))

    def _predictions(self) -> list[Symbolic]:
        """Return the `account` of the steps, and each residual's mean in its standard deviations, with that sd."""
        routine, sensors = self._routine, self._sensors
        account, _, weight, first, second = split(self._prediction.get(), ACCOUNT_SIZE, 1, 1, sensors, sensors)
        mean, square = first / weight, second / weight
        variance = ca.fmax(square - mean**2, routine.by_precision(1e-15, 1e-6) * square + TINY)
        sd = routine.variable(ca.if_else(self._row.signals.present, ca.sqrt(variance), math.nan))
        return [account, routine.variable(mean / sd), sd]

    def _screen(self, innovations: Symbolic) -> tuple[Symbolic, Symbolic]:
        """Weigh without the readings beyond a gate and those that no particle explains.

        Return which are used, and whether one was impossible.
        """
        routine, present = self._routine, self._row.signals.present
        used = routine.variable(present * ca.logic_not(ca.fabs(innovations) > self._table("gates", self._sensors)))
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
        routine, turns, states = self._routine, self._sampling.turns, self._dynamics.states
        place = routine.index(self._best, "particles")
        best = column(*(self._moved.part(self._count * state + place).get() for state in range(states)))
        arrays = {"x": self._moved, "log_weights": self._posterior, "best": routine.scratch("best", self._top, best)}
        if any(turns):
            centre = self._centre(arrays)
            best = routine.variable(StateSpace.circles(turns).nearest(best, centre))
            arrays["best"].put(self._top, best)
            arrays |= {"centre": routine.scratch("centre", centre), "gathered": self._moved}
        sums = routine.field("sums", "scratch", 2 + states * (states + 3) // 2)
        routine.launch(
            "summing", summing_kernel(turns), arrays | {"weights": self._weights, "sums": sums}, paths=self._count
        )
        total, squares, first, second = split(sums.get(), 1, 1, states, sums.size - 2 - states)
        offset = first / total
        cov = column(unpack(second, states) / total - offset @ offset.T)
        return [routine.variable(each) for each in (self._top + ca.log(total), total**2 / squares, best + offset, cov)]

    def _centre(self, arrays: dict[str, Field]) -> Symbolic:
        """Return each angle's circular mean, in the turn where its plain mean is."""
        routine, turns = self._routine, self._sampling.turns
        angles = np.flatnonzero(turns).tolist()
        sums = routine.field("arrows", "scratch", 1 + 3 * len(angles))
        routine.launch("circling", circling_kernel(turns), arrays | {"sums": sums}, paths=self._count)
        total, first, cosines, sines = split(sums.get(), 1, *[len(angles)] * 3)
        plain, circular = ca.SX.zeros(len(turns)), ca.SX.zeros(len(turns))
        plain[angles] = first / total
        circular[angles] = ca.atan2(sines, cosines) * column(*(turns[state] / (2 * math.pi) for state in angles))
        return routine.variable(StateSpace.circles(turns).nearest(circular, plain))
