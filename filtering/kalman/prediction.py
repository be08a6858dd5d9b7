"""Carry a Gaussian belief from one row to the next, in steps that adapt inside the compiled program."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from ...engine.caching import built_once, lazy
from ...engine.checks import Array
from ...engine.compiler import Program
from ...engine.compiler.formula import Formula, Symbolic, ca, column, finite, split, symbols
from ...engine.compiler.matrices import Matrix, read, row_sums
from ...engine.floats import HUGE, SMALL, TINY
from ...sde import Model
from ...sde.dynamics import Dynamics
from ...sde.edges import find_edges
from ...sde.forcing import forcing_steps
from ...sde.model import parameter_values
from ...sde.schemes.method import Method
from ...sde.schemes.scheme import Point
from ...sde.schemes.stability import STABLE_UP_TO, Suspects, instability, squared_rate
from ...sde.schemes.taylor import TaylorScheme
from ...sde.stretches import spacing, step_count
from ...sde.timeline import step_counts
from ..rows import LogRows
from .belief import Belief
from .columns import Moving, Points
from .exponential import Exponential, LinearGap, is_linear
from .runge_kutta import RungeKutta
from .steps import Rule, StepError
from .taylor import TaylorMoments

MOST_ATTEMPTS = 100_000
# How an `Account` says that the gap needs the exponential step.
STALLED = 2
# The mark of a gap that used up its attempts.
EXHAUSTED = 3
# A step this short, as a share of the gap, is taken whatever its error: at a jump, no step is accurate.
# Such pairs are for double and for single precision.
_SHORTEST = 1e-12, 1e-6
# A state that slides along a switch crosses it at every step, however short. So a model with a switch gets the first
# number of attempts freely, and must then keep up the pace that crosses the gap in the second.
_FREE_ATTEMPTS, _SLIDING_STEPS = 256, 2048
# The longest step under forcing, as a share of the gap. It is irrational, so stages cannot all fall on a period.
_LONGEST = 0.382
# The next step aims this far below the tolerance, and changes by a factor within these limits.
_SAFETY, _LEAST_GROWTH, _MOST_GROWTH = 0.85, 0.1, 4
# An exponential step costs about this many explicit ones. It gets a trial whenever a gap has taken this many more.
_DEARER, _BETWEEN_TRIALS = 20, 64
# An error below this share of a state, or of the widest sd, may be round-off.
_ROUND_OFF = 1e-14, 2e-7

Scheme = Literal["explicit", "either", "exponential", "taylor"]


@dataclass(frozen=True)
class Moments:
    """How a belief is predicted. The scheme "explicit" gives up where "either" would try an exponential step."""

    dynamics: Dynamics
    points: Points
    scheme: Scheme
    adaptive: bool = True
    order: float | None = None  # of the scheme "taylor"

    @classmethod
    def of(cls, dynamics: Dynamics, points: Points, method: Method, order: float | None) -> Moments:
        """Follow the user's settings, in which an `order` asks for the Taylor-Ito step."""
        if method.scheme == "exponential":
            return cls(dynamics, points, "exponential", not method.step)
        if method.scheme == "taylor" or order is not None:
            return cls(dynamics, points, "taylor", not method.step, method.order)
        return cls(dynamics, points, "explicit", not method.step)

    @property
    def when_stiff(self) -> Moments:
        """The same, for a model that has stalled the explicit step."""
        return dataclasses.replace(self, scheme="either") if self.scheme == "explicit" else self

    def settings(self, stiff: bool) -> dict[str, Any]:
        """Return what an estimate reports of this."""
        exponential = stiff or self.exact or self.scheme == "exponential"
        return {
            "scheme": "taylor" if self.order else "exponential" if exponential else None,
            "order": self.order,
            "accuracy": "law",
        }

    def step_warnings(self, model: Model, step: float | None, rows: LogRows, means: Array) -> list[str]:
        """Return a warning if a given step is unstable at the estimates. Readings could hide that it is."""
        if not (step and self.may_be_unstable):
            return []
        lengths, p = (rows.times - rows.starts) / step_counts(rows.starts, rows.times, step), parameter_values(model)
        points = rows.times[None], means.T, rows.held.T
        stiffness = squared_rate(self.dynamics)(*points, p[:, None]) * lengths**2
        if not (stiffness > STABLE_UP_TO**2).any():
            return []
        scheme = TaylorScheme(self.dynamics, self.order or 1.5, "law", flow=not self.order)
        suspects = Suspects.stiffest(self.dynamics, np.vstack([stiffness, lengths, *points]))
        return [message] if (message := instability(scheme, model.states, suspects, p)) else []

    @lazy
    def may_be_unstable(self) -> bool:
        """Whether the drift's slope tells if the step is too long. Near a root, it says nothing of that."""
        explicit = not (self.adaptive or self.exact or self.scheme == "exponential")
        return explicit and not find_edges(self.dynamics.drift).roots.any()

    @lazy
    def exact(self) -> bool:
        """Whether a whole gap is one exact step."""
        return self.scheme != "taylor" and is_linear(self.dynamics)


class Gap(NamedTuple):
    """The time up to a row. `most` is the given step, or the limit of adaptive ones."""

    start: Symbolic
    end: Symbolic
    rounded: Symbolic  # the length, alike for gaps that differ only by round-off in the times
    most: Symbolic

    @classmethod
    def read(cls, program: Program) -> Gap:
        """Return the next record of `gap_table`."""
        start, end, rounded, most = split(program.shared("gaps", 4), 1, 1, 1, 1)
        return cls(program.instant(start), program.instant(end), rounded, most)


def gap_record(start: Symbolic, end: Symbolic, length: Symbolic, step: Symbolic, forcing: Symbolic | None) -> Symbolic:
    """Return the fields of a `Gap`, for a given step or zero, and the longest step that any `forcing` allows."""
    quantum = ca.fmin(spacing(ca.fabs(start) + length) * 2**10, spacing(length) * 2**30) + TINY
    # An error estimate cannot see what no stage has sampled.
    adaptive = length if forcing is None else ca.fmin(forcing, _LONGEST * length)
    most = ca.if_else(step, length / step_count(start, length, step), adaptive)
    return column(start, end, ca.floor(length / quantum + 1 / 2) * quantum, most)


@built_once
def _gap_formula(timed: bool) -> Formula:
    *times, forcing = arguments = symbols(1, 1, 1, 1, 1)
    return Formula.of(arguments, gap_record(*times, forcing=forcing if timed else None))


def gap_table(model: Model, starts: Array, ends: Array, step: float | None) -> Array:
    """Return the fields of each `Gap`."""
    if step:
        step_counts(starts, ends, step)  # which refuses too many
    timed = model.dynamics.timed and not step
    forcing = forcing_steps(model.dynamics, starts, ends, parameter_values(model))[None] if timed else 0
    return _gap_formula(timed)(starts[None], ends[None], (ends - starts)[None], step or 0, forcing).T


class Account(NamedTuple):
    """How a gap went. Where it is `unfinished`, the belief means nothing."""

    longest: Symbolic
    forced: Symbolic  # steps that missed the tolerance as the state slid along a switch
    unfinished: Symbolic


class BetweenSteps(Protocol):
    """What happens to a belief before a gap's first step, and after each."""

    def __call__(
        self, moving: Moving, point: Point, before: Matrix, active: Symbolic, last: Symbolic, taken: Symbolic
    ) -> Symbolic:
        """Change the belief where it is `active`, and return the longest next step.

        If a step was `taken`, which may be the gap's `last`, `before` has the mean and the variances from before it.
        """
        ...


class _Progress:
    """The variables of the way through one gap."""

    def __init__(self, program: Program, gap: Gap) -> None:
        self.span, self.most = gap.end - gap.start, gap.most
        counters = (program.variable(0, constant=True) for _ in range(6))
        self.elapsed, self.attempts, self.taken, self.longest, self.forced, self.stalled = counters
        self.going, self.moved, self.limit = (program.variable(value, constant=True) for value in (1, 1, HUGE))

    @property
    def rest(self) -> Symbolic:
        return self.span - self.elapsed

    @property
    def cap(self) -> Symbolic:
        """The longest step that anything but the error allows."""
        return ca.fmin(self.most, self.limit)


class Predictor:
    """Appends predictions to a program. `steps` holds the explicit and the exponential step to try next."""

    def __init__(self, program: Program, moments: Moments, steps: Symbolic, tolerance: Symbolic) -> None:
        self._program, self._moments, self._tolerance = program, moments, tolerance
        self.steps = program.variable(steps, constant=True)
        self._linear = LinearGap(program, moments.dynamics) if moments.exact else None
        kinds = {
            "taylor": [functools.partial(TaylorMoments, order=moments.order or 1.5)],
            "explicit": [RungeKutta],
            "either": [RungeKutta, Exponential],
            "exponential": [Exponential],
        }[moments.scheme]
        arguments = program, moments.dynamics, moments.points, moments.adaptive
        self._rules: list[Rule] = [] if self._linear else [kind(*arguments) for kind in kinds]

    def predict(
        self, belief: Belief, point: Point, gap: Gap, attempts: Symbolic, between: BetweenSteps | None
    ) -> Account:
        """Take the belief over the gap, in no more than these adaptive attempts. The point is that of the start."""
        program, adaptive = self._program, self._moments.adaptive
        before, way = Matrix.empty(program, 2, belief.states), _Progress(program, gap)
        if self._linear:
            self._linear.advance(belief, point, way.span, gap.rounded)
            if between:
                between(Moving(belief, None), point, before, 1, 1, 0)
            return Account(way.span, 0, 0)
        moving = Moving.of(belief, self._moments.points)
        first = moving.draw_points()
        with program.loop_while(way.going, "attempts"):
            with program.when(way.moved):
                if between:
                    limit = between(
                        moving, point.after(way.elapsed, point.x), before, way.moved, way.rest <= 0, way.taken
                    )
                    program.set((way.limit, ca.if_else(way.moved, limit, way.limit)))
                if between or adaptive:
                    _note(moving, before)
            allowed = (way.attempts < attempts if adaptive else 1) * ca.logic_not(way.stalled)
            program.set((way.going, way.going * (way.rest > 0) * allowed * finite(belief.own_mean())), (way.moved, 0))
            for number, mine in enumerate(self._choose(way)):
                with program.when(mine):
                    self._attempt(number, mine, moving, before, point, way)
            if not between:
                program.set((way.going, way.going * (way.rest > 0)))
        moving.merge_points(first)
        cause = ca.if_else(way.stalled, STALLED, ca.if_else(way.attempts < attempts if adaptive else 1, 1, EXHAUSTED))
        return Account(way.longest, way.forced, (way.rest > 0) * cause)

    def _choose(self, way: _Progress) -> list[Symbolic]:
        """Tell for each rule whether it takes the next step. The exponential one must outrun its cost."""
        if self._moments.scheme not in ("explicit", "either") or not self._moments.adaptive:
            return [way.going]
        program, room = self._program, ca.fmin(way.cap, way.rest)
        exponential, worthwhile = self.steps[1], _DEARER * self.steps[0]
        due = way.going * (ca.fmod(way.attempts + 1, _BETWEEN_TRIALS) == 0) * (room > 2 * worthwhile)
        if self._moments.scheme == "explicit":
            program.set((way.stalled, ca.logic_or(way.stalled, due)), (way.going, way.going - due))
            return [way.going]
        program.set((exponential, ca.if_else(due, ca.fmax(exponential, 2 * worthwhile), exponential)))
        stiff = program.variable(ca.fmin(exponential, room) > worthwhile, constant=True)
        return [way.going * (1 - stiff), way.going * stiff]

    def _attempt(
        self, number: int, mine: Symbolic, moving: Moving, before: Matrix, point: Point, way: _Progress
    ) -> None:
        """Try one step of a rule, and keep it on the paths where it is wanted and good enough."""
        program, rule, h, belief = self._program, self._rules[number], self.steps[number], moving.belief
        shortest = least = program.by_precision(*_SHORTEST) * way.span
        if find_edges(rule.dynamics.drift).switches.any():
            behind = way.attempts > _FREE_ATTEMPTS + _SLIDING_STEPS * way.elapsed / way.span
            shortest = program.variable(ca.if_else(behind, way.span / _SLIDING_STEPS, shortest), constant=True)
        proposed = ca.fmax(ca.fmin(h, way.cap), shortest) if rule.adaptive else way.most
        length = program.variable(ca.if_else(proposed * 1.001 >= way.rest, way.rest, proposed), constant=True)
        trial = Moving.of(Belief.empty(program, belief.states, belief.size > belief.states), self._moments.points)
        error, accepted = rule.attempt(moving, trial, point.after(way.elapsed, point.x), length), mine
        if error:
            ratio = program.variable(self._error_ratio(rule, error, before, trial, length, way), constant=True)
            accepted = program.variable(mine * ca.logic_or(ratio <= 1, proposed <= shortest), constant=True)
            growth = ca.fmin(ca.fmax(_SAFETY * ca.exp(-ca.log(ratio) / rule.power), _LEAST_GROWTH), _MOST_GROWTH)
            # A step that was cut short says nothing against the longer one.
            following = ca.fmax(length * growth, ca.if_else(accepted * (length < h), ca.fmin(h, HUGE), 0))
            forced = accepted * (ratio > 1) * (shortest > least)
            program.set((h, ca.if_else(mine, following, h)), (way.forced, way.forced + forced))
        moving.copy(trial, accepted)
        reached = ca.if_else(length == way.rest, way.span, way.elapsed + length)
        program.set(
            (way.elapsed, ca.if_else(accepted, reached, way.elapsed)),
            (way.longest, ca.if_else(accepted, ca.fmax(way.longest, length), way.longest)),
            (way.taken, ca.if_else(accepted, length, way.taken)),
            (way.moved, ca.logic_or(way.moved, accepted)),
            (way.attempts, way.attempts + mine),
        )

    def _error_ratio(
        self, rule: Rule, error: StepError, before: Matrix, after: Moving, h: Symbolic, way: _Progress
    ) -> Symbolic:
        """Return the error over what is allowed. It is measured in the sd that each state will have reached."""
        program, variances = self._program, after.variances()
        floor = program.variable(_ROUND_OFF[0] ** 2 * read(row_sums(lambda variance: variance, variances)) + SMALL**2)
        share, steps_left = program.keep(ca.fmax(h / way.span, rule.least_share), way.rest / h - 1)
        resolution = program.by_precision(*_ROUND_OFF)

        def squared(*values: Symbolic) -> Symbolic:
            squares, missed, old_mean, old_variance, mean, variance = values
            expected = ca.fmax(variance, old_variance) + ca.fmax(variance - old_variance, 0) * steps_left
            unit = ca.sqrt(expected) + rule.movement_share * ca.fabs(mean - old_mean)
            round_off = (resolution * mean) ** 2 + floor
            in_deviations = squares / ((self._tolerance * share * unit) ** 2 + round_off)
            return in_deviations + (missed / (self._tolerance * expected + round_off)) ** 2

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
