"""Carry a Gaussian belief from one row to the next, in steps that adapt inside the compiled program."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np

from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.compiler import Record, Value, entry
from ...engine.compiler.formula import Symbolic, ca, column, finite
from ...engine.compiler.matrices import Matrix, read, row_sums
from ...engine.floats import HUGE, SMALL
from ...sde import Model
from ...sde.advance import Attempt, Carrier, Rule, Way, advance
from ...sde.dynamics import Dynamics
from ...sde.edges import find_edges
from ...sde.forcing import SAMPLES, duration, each_segment
from ...sde.model import parameter_values
from ...sde.schemes.method import Method
from ...sde.schemes.scheme import Point
from ...sde.schemes.stability import STABLE_UP_TO, Suspects, instability, squared_rate
from ...sde.schemes.taylor import TaylorScheme
from ...sde.timeline import step_count, step_counts
from ..recursion import FilterSettings
from ..rows import LogRows
from .belief import Belief
from .bend import BendGauge
from .columns import Moving, Points
from .exponential import Exponential, LinearGap, is_linear
from .runge_kutta import RungeKutta
from .steps import BeliefRule, StepError
from .taylor import TaylorMoments

MOST_ATTEMPTS = 100_000
# Why a gap is unfinished: the belief is not finite, it needs the exponential step, or it has used up its attempts.
BROKEN, STALLED, EXHAUSTED = 1, 2, 3
# A step this short, as a share of the gap, is taken whatever its error: at a jump, no step is accurate.
# Such pairs are for double and for single precision.
_SHORTEST = 1e-12, 1e-6
# A state that slides along a switch crosses it at every step, however short. So a model with a switch gets the first
# number of attempts freely, and must then keep up the pace that crosses the gap in the second.
_FREE_ATTEMPTS, _SLIDING_STEPS = 256, 2048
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

    def settings(self, stiff: bool, longest: float) -> FilterSettings:
        """Return what an estimate reports of this."""
        exponential = stiff or self.exact or self.scheme == "exponential"
        return FilterSettings(
            "taylor" if self.order else "exponential" if exponential else None, self.order, "law", longest
        )

    def suspect(self, end: Point, h: Symbolic) -> Symbolic:
        """Tell whether a given step may be unstable at an estimate. Readings could hide that it is."""
        if not self.may_be_unstable:
            return ca.SX(0)
        return squared_rate(self.dynamics).symbolic(*end.arguments) * h**2 > STABLE_UP_TO**2

    def instability(self, model: Model, step: float, rows: LogRows, means: Array) -> str | None:
        """Return a message if it is so, by the eigenvalues at the estimates."""
        p = parameter_values(model)
        lengths = (rows.times - rows.starts) / step_counts(rows.starts, rows.times, step)
        points = rows.times[None], np.pad(means, ((0, 0), (0, len(model.states) - means.shape[1]))).T, rows.held.T
        stiffness = squared_rate(self.dynamics)(*points, p[:, None]) * lengths**2
        if not (stiffness > STABLE_UP_TO**2).any():
            return None
        scheme = TaylorScheme(self.dynamics, self.order or 1.5, "law", flow=not self.order)
        suspects = Suspects.stiffest(self.dynamics, np.vstack([stiffness, lengths, *points]))
        return instability(scheme, model.states, suspects, p)

    @lazy
    def may_be_unstable(self) -> bool:
        """Whether the drift's slope tells if the step is too long. Near a root, it says nothing of that."""
        explicit = not (self.adaptive or self.exact or self.scheme == "exponential")
        return explicit and not find_edges(self.dynamics.drift).roots.any()

    @lazy
    def exact(self) -> bool:
        """Whether a whole gap is one exact step."""
        return self.scheme != "taylor" and is_linear(self.dynamics)


class Limits(Record):
    """What the steps of a prediction must keep to."""

    tolerance: Value = entry()
    attempts: Value = entry()  # the most in one gap, if steps are adaptive
    step: Value = entry(kind="precise")  # the longest, if they are not

    @classmethod
    def of(cls, method: Method, attempts: int = MOST_ATTEMPTS) -> Array:
        """Return the packed record for the user's settings."""
        return np.array([*cls(method.tolerance, attempts, method.step or 0)])


class Crossing(NamedTuple):
    """How a gap went. Where it is `unfinished`, the belief means nothing."""

    longest: Symbolic
    forced: Symbolic  # steps that missed the tolerance as the state slid along a switch
    unfinished: Symbolic
    unsure: Symbolic  # as in `Segment`


class BetweenSteps(Protocol):
    """What happens to a belief before a gap's first step, and after each."""

    def __call__(
        self, moving: Moving, point: Point, before: Matrix, active: Symbolic, last: Symbolic, taken: Symbolic
    ) -> Symbolic:
        """Change the belief where it is `active`, and return the longest next step.

        If a step was `taken`, which may be the gap's `last`, `before` has the mean and the variances from before it.
        """
        ...


class Predictor(Carrier):
    """Appends predictions of a belief to a program. `steps` holds the explicit and the exponential step to try next."""

    def __init__(
        self,
        belief: Belief,
        moments: Moments,
        steps: Symbolic,
        limits: Limits,
        hook: BetweenSteps | None,
        gauge: BendGauge | None = None,
    ) -> None:
        program = self._program = belief.program
        self._moments = moments
        self._limits = limits
        self._hook = hook
        self._gauge = gauge
        self._moving = Moving.of(belief, moments.points)
        self._before = Matrix.empty(program, 2, belief.states)
        self._linear = LinearGap(program, moments.dynamics) if moments.exact else None
        self.steps = program.variable(steps, constant=True)
        self.between = self._between if hook else None
        kinds = {
            "taylor": [functools.partial(TaylorMoments, order=moments.order or 1.5)],
            "explicit": [RungeKutta],
            "either": [RungeKutta, Exponential],
            "exponential": [Exponential],
        }[moments.scheme]
        rules = (
            []
            if self._linear
            else [kind(program, moments.dynamics, moments.points, moments.adaptive) for kind in kinds]
        )
        self.rules = [
            Rule(functools.partial(self._attempt, rule), rule.pace, self.steps[number])
            for number, rule in enumerate(rules)
        ]

    def predict(self, point: Point, end: Symbolic) -> Crossing:
        """Take the belief from the point to the time `end`."""
        program, moving, adaptive = self._program, self._moving, self._moments.adaptive
        length = program.precise(end - point.t)
        self._span = duration(program, point.t, end)
        if self._linear:
            self._linear.advance(moving.belief, point, length)
            if self._hook:
                self._hook(Moving(moving.belief, None), point, self._before, 1, 1, 0)
            return Crossing(self._span, 0, 0, 0)
        counters = (program.variable(0, constant=True) for _ in range(7))
        self.attempts, self._taken, self._longest, self._forced, self._stalled, unfinished, unsure = counters
        self._sound = program.variable(finite(moving.belief.own_mean()), constant=True)
        has_attempts = self.attempts < self._limits.attempts if adaptive else 1
        self.alive = self._sound * has_attempts * ca.logic_not(self._stalled)
        first = moving.draw_points()
        samples = SAMPLES if adaptive else None
        segments = each_segment(
            program, self._moments.dynamics, point.t, ca.SX(0), length, point.p, samples, 1 - unfinished
        )
        with segments as segment:
            self._gone = duration(program, 0, segment.start)
            self._start = point.after(self._gone, point.x).replace(t=program.instant(point.t + segment.start))
            self._is_last = program.variable(segment.end >= length, constant=True)
            self._moved = program.variable(1, constant=True)
            self._limit = program.variable(HUGE, constant=True)
            program.set((self._taken, 0))
            lasting = segment.end - segment.start
            if adaptive:
                longest = ca.fmin(segment.longest, lasting)
            else:
                longest = lasting / step_count(self._start.t, lasting, self._limits.step)
            way = advance(program, self, duration(program, segment.start, segment.end), duration(program, 0, longest))
            program.set((unfinished, ca.logic_or(unfinished, way.rest > 0)), (unsure, unsure + segment.unsure))
        moving.merge_points(first)
        cause = ca.if_else(self._stalled, STALLED, ca.if_else(has_attempts, BROKEN, EXHAUSTED))
        return Crossing(self._longest, self._forced, unfinished * cause, unsure)

    def _between(self, way: Way) -> Symbolic:
        program = self._program
        assert self._hook
        with program.when(self._moved):
            point = self._start.after(way.elapsed, None)
            last = self._is_last * (way.rest <= 0)
            limit = self._hook(self._moving, point, self._before, self._moved, last, self._taken)
            program.set((self._limit, ca.if_else(self._moved, limit, self._limit)), (self._moved, 0))
        return self._limit if self._moments.adaptive else ca.SX(HUGE)

    def least_step(self, way: Way) -> Symbolic:
        least = self._program.by_precision(*_SHORTEST) * self._span
        self._sliding = ca.SX(0)
        if not find_edges(self._moments.dynamics.drift).switches.any():
            return least
        pace = _SLIDING_STEPS * (self._gone + way.elapsed) / self._span
        self._sliding = self._program.variable(self.attempts > _FREE_ATTEMPTS + pace, constant=True)
        return ca.if_else(self._sliding, self._span / _SLIDING_STEPS, least)

    def choose(self, active: Symbolic, room: Symbolic) -> list[Symbolic]:
        """The exponential step must outrun its cost."""
        program, moments = self._program, self._moments
        if self._hook or moments.adaptive:
            self._before.rows(0).put(self._moving.belief.own_mean().T)
            self._before.rows(1).copy(self._moving.variances())
        if moments.scheme not in ("explicit", "either") or not moments.adaptive:
            return [active]
        exponential = self.steps[1]
        worthwhile = _DEARER * self.steps[0]
        due = active * (ca.fmod(self.attempts + 1, _BETWEEN_TRIALS) == 0) * (room > 2 * worthwhile)
        if moments.scheme == "explicit":
            program.set((self._stalled, ca.logic_or(self._stalled, due)))
            return [program.variable(active * ca.logic_not(self._stalled), constant=True)]
        program.set((exponential, ca.if_else(due, ca.fmax(exponential, 2 * worthwhile), exponential)))
        stiff = program.variable(ca.fmin(exponential, room) > worthwhile, constant=True)
        return [active * (1 - stiff), active * stiff]

    def _attempt(self, rule: BeliefRule, elapsed: Symbolic, h: Symbolic) -> Attempt:
        program, moving = self._program, self._moving
        belief = moving.belief
        trial = Moving.of(Belief.empty(program, belief.states, belief.size > belief.states), self._moments.points)
        error = rule.attempt(moving, trial, self._start.after(elapsed, None), h)
        ratio = self._error_ratio(rule, error, trial, self._gone + elapsed, h) if error else 0

        def keep(taken: Symbolic, forced: Symbolic) -> None:
            moving.copy(trial, taken)
            program.set(
                (self._sound, finite(belief.own_mean())),
                (self._forced, self._forced + forced * self._sliding),
                (self._longest, ca.if_else(taken, ca.fmax(self._longest, h), self._longest)),
                (self._taken, ca.if_else(taken, h, self._taken)),
                (self._moved, ca.logic_or(self._moved, taken)),
            )
            if self._gauge:
                with program.when(taken):
                    self._gauge.across_step(moving, self._start.after(elapsed + h, None), self._span, rule.line)

        return Attempt(program.variable(ratio, constant=True), keep)

    def _error_ratio(self, rule: BeliefRule, error: StepError, after: Moving, gone: Symbolic, h: Symbolic) -> Symbolic:
        """Return the error over what is allowed. It is measured in the sd that each state will have reached."""
        program, before, tolerance = self._program, self._before, self._limits.tolerance
        variances = after.variances()
        floor = program.variable(_ROUND_OFF[0] ** 2 * read(row_sums(lambda variance: variance, variances)) + SMALL**2)
        share, steps_left = program.keep(ca.fmax(h / self._span, rule.least_share), (self._span - gone) / h - 1)
        resolution = program.by_precision(*_ROUND_OFF)

        def squared(*values: Symbolic) -> Symbolic:
            squares, missed, old_mean, old_variance, mean, variance = values
            expected = ca.fmax(variance, old_variance) + ca.fmax(variance - old_variance, 0) * steps_left
            unit = ca.sqrt(expected) + rule.movement_share * ca.fabs(mean - old_mean)
            round_off = (resolution * mean) ** 2 + floor
            in_deviations = squares / ((tolerance * share * unit) ** 2 + round_off)
            return in_deviations + (missed / (tolerance * expected + round_off)) ** 2

        mean = Matrix.of(program, after.belief.own_mean().T)
        total = read(row_sums(squared, *error, before.rows(0), before.rows(1), mean, variances))
        return ca.if_else(finite(column(total, floor)), ca.sqrt(total), HUGE)
