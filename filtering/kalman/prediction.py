"""Carry a Gaussian belief from one row to the next, in steps that adapt inside the compiled program."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from ...engine.checks import Array
from ...engine.compiler import Program
from ...engine.compiler.formula import Symbolic, ca, column, finite, split
from ...engine.compiler.matrices import Matrix, read, row_sums
from ...engine.floats import HUGE, SMALL
from ...sde import Model
from ...sde.dynamics import Dynamics
from ...sde.edges import find_edges
from ...sde.forcing import forcing_steps
from ...sde.model import parameter_values
from ...sde.schemes.method import Method
from ...sde.schemes.scheme import Point
from ...sde.timeline import step_counts
from .belief import Belief
from .columns import Moving, Points
from .exponential import Exponential, LinearGap, is_linear
from .runge_kutta import RungeKutta
from .steps import Rule, StepError
from .taylor import TaylorMoments

MOST_ATTEMPTS = 100_000
# How an `Account` says that the gap needs the exponential step.
STALLED = 2
# A step this short, as a share of the gap, is taken whatever its error: at a jump, no step is accurate.
_SHORTEST = 1e-12
# A state that slides along a switch crosses it at every step. After this many attempts in one gap, no step of such a
# model is shorter than the same share of the time that it has come, nor of the time scale of its other steps.
_SLIDING = 256
# The longest step under forcing, as a share of the gap. It is irrational, so stages cannot all fall on a period.
_LONGEST = 0.382
# The next step aims this far below the tolerance, and changes by a factor within these limits.
_SAFETY, _LEAST_GROWTH, _MOST_GROWTH = 0.85, 0.1, 4
# An exponential step costs about this many explicit ones. It gets a trial whenever a gap has taken this many more.
_DEARER, _BETWEEN_TRIALS = 20, 64
# An error below this share of a state, or of the widest sd, may be round-off.
_ROUND_OFF = 1e-14

Scheme = Literal["explicit", "either", "exponential", "taylor"]


@dataclass(frozen=True)
class Moments:
    """How a belief is predicted. The scheme "explicit" gives up where "either" would try an exponential step."""

    dynamics: Dynamics
    points: Points
    scheme: Scheme
    order: float | None = None  # of the scheme "taylor"

    @classmethod
    def of(cls, dynamics: Dynamics, points: Points, method: Method, order: float | None) -> Moments:
        """Follow the user's settings, in which an `order` asks for the Taylor-Ito step."""
        if method.scheme == "exponential":
            return cls(dynamics, points, "exponential")
        if method.scheme == "taylor" or order is not None:
            return cls(dynamics, points, "taylor", method.order)
        return cls(dynamics, points, "explicit")

    @property
    def when_stiff(self) -> Moments:
        """The same, for a model that has stalled the explicit step."""
        return dataclasses.replace(self, scheme="either") if self.scheme == "explicit" else self

    def settings(self, stiff: bool) -> dict[str, Any]:
        """Return what an estimate reports of this."""
        exponential = stiff or self.exact or self.scheme == "exponential"
        return {"scheme": "taylor" if self.order else "exponential" if exponential else None, "order": self.order, "accuracy": "law"}

    @property
    def exact(self) -> bool:
        """Whether a whole gap is one exact step."""
        return self.scheme != "taylor" and is_linear(self.dynamics)


class Gap(NamedTuple):
    """The time up to a row. `fixed` is the step, or 0 to adapt up to `most`."""

    start: Symbolic
    end: Symbolic
    rounded: Symbolic  # the length, alike for gaps that differ only by round-off in the times
    fixed: Symbolic
    most: Symbolic

    @classmethod
    def read(cls, program: Program) -> Gap:
        """Return the next record of `gap_table`."""
        return cls(*split(program.shared("gaps", 5), 1, 1, 1, 1, 1))


def gap_table(model: Model, starts: Array, ends: Array, step: float | None) -> Array:
    """Return the fields of each `Gap`."""
    table, lengths = np.zeros((len(starts), 5)), ends - starts
    table[:, 0], table[:, 1], table[:, 4] = starts, ends, lengths
    quantum = np.minimum(np.spacing(np.abs(starts) + lengths) * 2**10, np.spacing(lengths) * 2**30)
    table[:, 2] = np.rint(lengths / quantum) * quantum
    if step:
        table[:, 3] = lengths / step_counts(starts, ends, step)
    elif model.dynamics.timed:
        # An error estimate cannot see what no stage has sampled.
        table[:, 4] = np.minimum(forcing_steps(model.dynamics, starts, ends, parameter_values(model)), _LONGEST * lengths)
    return table


class Account(NamedTuple):
    """How a gap went. Where it is `unfinished`, the belief means nothing."""

    longest: Symbolic
    forced: Symbolic  # steps that missed the tolerance as the state slid along a switch
    unfinished: Symbolic


class BetweenSteps(Protocol):
    """What happens to a belief before a gap's first step, and after each."""

    def __call__(self, moving: Moving, before: Matrix, active: Symbolic, last: Symbolic, taken: Symbolic) -> Symbolic:
        """Change the belief where it is `active`, and return the longest next step.

        `before` has the mean and the variances from before the step that was `taken`, which may be the gap's `last`.
        """
        ...


class Predictor:
    """Appends predictions to a program. `steps` holds the explicit and the exponential step to try next."""

    def __init__(self, program: Program, moments: Moments, steps: Symbolic, tolerance: Symbolic) -> None:
        self._program, self._moments, self._tolerance = program, moments, tolerance
        self.steps = program.variable(steps, constant=True)
        dynamics, points, scheme = moments.dynamics, moments.points, moments.scheme
        self._linear = LinearGap(program, dynamics) if moments.exact else None
        self._rules: list[Rule] = []
        if self._linear:
            return
        if scheme == "taylor":
            self._rules.append(TaylorMoments(program, dynamics, points, moments.order or 1.5))
        if scheme in ("explicit", "either"):
            self._rules.append(RungeKutta(program, dynamics, points))
        if scheme in ("either", "exponential"):
            self._rules.append(Exponential(program, dynamics, points))

    def predict(
        self, belief: Belief, point: Point, gap: Gap, attempts: Symbolic, between: BetweenSteps | None
    ) -> Account:
        """Take the belief over the gap, in no more than these attempts. The point is that of the start."""
        program, length = self._program, gap.end - gap.start
        before = Matrix.empty(program, 2, belief.states)
        if self._linear:
            self._linear.advance(belief, point, length, gap.rounded)
            if between:
                _note(Moving(belief, None), before)
                between(Moving(belief, None), before, 1, 1, 0)
            return Account(length, 0, 0)
        moving, first = Moving.of(belief, self._moments.points), belief.factor * 1
        moving.draw_points()
        account = self._step_through(moving, before, point, gap, attempts, between)
        moving.merge_points(first)
        return account

    def _step_through(
        self, moving: Moving, before: Matrix, point: Point, gap: Gap, most: Symbolic, between: BetweenSteps | None
    ) -> Account:
        program, belief, span = self._program, moving.belief, gap.end - gap.start
        trial = Moving.of(Belief.empty(program, belief.states, belief.size > belief.states), self._moments.points)
        elapsed, attempts, longest, forced, stalled, taken = (program.variable(0, constant=True) for _ in range(6))
        going, moved, limit = (program.variable(value, constant=True) for value in (1, 1, HUGE))
        explicit, exponential = self.steps[0], self.steps[1]
        _note(moving, before)
        with program.loop_while(going):
            if between:
                with program.when(moved):
                    allowed = between(moving, before, moved, elapsed >= span, taken)
                    program.set((limit, ca.if_else(moved, allowed, limit)))
                    _note(moving, before)
            rest = span - elapsed
            if self._moments.scheme in ("explicit", "either"):
                due = (attempts > 0) * (ca.fmod(attempts, _BETWEEN_TRIALS) == 0) * ca.logic_not(gap.fixed)
                due *= ca.fmin(ca.fmin(gap.most, limit), rest) > 2 * _DEARER * explicit
                tried = ca.if_else(due * going, ca.fmax(exponential, 2 * _DEARER * explicit), exponential)
                program.set((exponential, tried), (stalled, ca.logic_or(stalled, due * going * (len(self._rules) == 1))))
            within = ca.logic_or(attempts < most, gap.fixed) * ca.logic_not(stalled)
            program.set((going, going * (rest > 0) * within * finite(belief.own_mean())), (moved, 0))
            cap = ca.fmin(gap.most, limit)
            stiff = program.variable(ca.fmin(ca.fmin(exponential, cap), rest) > _DEARER * explicit, constant=True)
            for number, rule in enumerate(self._rules):
                mine = going * (stiff == number) if len(self._rules) > 1 else going
                with program.when(mine):
                    h, shortest = self.steps[number], self._shortest(rule, span, attempts)
                    proposed = ca.if_else(gap.fixed, gap.fixed, ca.fmax(ca.fmin(h, cap), shortest))
                    length = program.variable(ca.if_else(proposed * 1.001 >= rest, rest, proposed), constant=True)
                    error = rule.attempt(moving, trial, point.after(elapsed, point.x), length, gap.fixed)
                    ratio = program.variable(0, constant=True)
                    with program.when(ca.logic_not(gap.fixed)):
                        program.set((ratio, self._error_ratio(rule, error, before, trial, length, rest, span)))
                    accepted = program.variable(mine * ca.logic_or(ratio <= 1, proposed <= shortest), constant=True)
                    moving.copy(trial, accepted)
                    growth = ca.fmin(ca.fmax(_SAFETY * ca.exp(-ca.log(ratio) / rule.power), _LEAST_GROWTH), _MOST_GROWTH)
                    following = ca.fmax(length * growth, ca.if_else(accepted * (length < h), ca.fmin(h, HUGE), 0))
                    program.set(
                        (elapsed, ca.if_else(accepted, ca.if_else(length == rest, span, elapsed + length), elapsed)),
                        (h, ca.if_else(mine * ca.logic_not(gap.fixed), following, h)),
                        (longest, ca.if_else(accepted, ca.fmax(longest, length), longest)),
                        (forced, forced + accepted * (ratio > 1) * (shortest > _SHORTEST * span)),
                        (taken, ca.if_else(accepted, length, taken)),
                        (moved, ca.logic_or(moved, accepted)),
                        (attempts, attempts + mine),
                    )
            if not between:
                program.set((going, going * (elapsed < span)))
                with program.when(moved * going):
                    _note(moving, before)
        return Account(longest, forced, (elapsed < span) * ca.if_else(stalled, STALLED, 1))

    def _shortest(self, rule: Rule, span: Symbolic, attempts: Symbolic) -> Symbolic:
        if not find_edges(self._moments.dynamics.drift).switches.any():
            return _SHORTEST * span
        return ca.if_else(attempts < _SLIDING, _SHORTEST, 1 / _SLIDING) * span

    def _error_ratio(
        self, rule: Rule, error: StepError, before: Matrix, after: Moving, h: Symbolic, rest: Symbolic, span: Symbolic
    ) -> Symbolic:
        """Return the error over what is allowed. It is measured in the sd that each state will have reached."""
        program, variances = self._program, after.variances()
        floor = program.variable(_ROUND_OFF**2 * read(row_sums(lambda variance: variance, variances)) + SMALL**2)
        share, steps_left = program.keep(ca.fmax(h / span, rule.least_share), rest / h - 1)

        def squared(*values: Symbolic) -> Symbolic:
            squares, missed, old_mean, old_variance, mean, variance = values
            expected = ca.fmax(variance, old_variance) + ca.fmax(variance - old_variance, 0) * steps_left
            unit = ca.sqrt(expected) + rule.movement_share * ca.fabs(mean - old_mean)
            round_off = (_ROUND_OFF * mean) ** 2 + floor
            return squares / ((self._tolerance * share * unit) ** 2 + round_off) + (
                missed / (self._tolerance * expected + round_off)
            ) ** 2

        mean = Matrix.of(program, after.belief.own_mean().T)
        total = read(row_sums(squared, *error, before.rows(0), before.rows(1), mean, variances))
        return ca.if_else(finite(column(total, floor)), ca.sqrt(total), HUGE)


def sliding_warnings(forced: int) -> list[str]:
    """Return the warning for steps that an `Account` calls forced."""
    if not forced:
        return []
    return [
        f"{forced} steps missed the tolerance, where the state kept crossing a switch in the drift. "
        "Smooth the switch, such as sign(v) to tanh(v / 0.001), or give a step."
    ]


def _note(moving: Moving, before: Matrix) -> None:
    before.rows(0).put(moving.belief.own_mean().T)
    before.rows(1).copy(moving.variances())
