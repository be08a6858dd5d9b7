"""Narrow a particle's Gaussian until the model is nearly linear across it.

A split moves part of the covariance into the mean: m += d z and P -= d d', with z standard normal. That leaves the
mixture as it was, in expectation. Here d is along one state at a time, with all that is correlated with it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.compiler import Program
from ...engine.compiler.factors import root
from ...engine.compiler.formula import Symbolic, ca, column, dependence, symbols
from ...engine.compiler.matrices import Matrix, elementwise, read, squared_lengths, variable
from ...engine.floats import HUGE, SMALL
from ...sde.dynamics import Dynamics
from ...sde.schemes.scheme import Point
from ..findings import MOST_SPLITS
from ..kalman.belief import Belief
from ..kalman.bounds import at_nearer_wall
from ..kalman.columns import Moving
from ..kalman.linearisation import Function, Linearisation, find_curvature, with_slope
from ..sensors import SensorBank

# The bend is measured this many sd to each side, where sigma points would lie.
_REACH = math.sqrt(3)
# One split keeps at least this share of the sd. Then the bend is measured again, where the mean has moved to.
_LEAST_KEPT = 0.25
# A split of a bend up to this many times the allowed one needs no second look.
_SLIGHT = 2
# Steps aim to end with this many times the allowed bend, and grow by no more than the second number.
_OVERSHOOT, _MOST_GROWTH = 4, 2
# The limit on a step may run this far ahead of the steps taken, which is what an exponential one needs for its trial.
_ROOM = 64
# A noise that changes across a Gaussian skews every step. On the Duffing log it needs this share of a slope's
# allowance for an error of under 0.1 in the log-likelihood.
_NOISE_ALLOWANCE = 0.5
# A sensor's bend counts against the prediction's variance, up to this many times that of its own error.
_SHARPEST = 250
# A wrapped reading is Gaussian only while its prediction's sd is below this share of a turn.
_SHARE_OF_TURN = 1 / 8
# A wall is within reach at this many sd.
_NEAR = 3
# Between two walls, the sd of a step's noise is kept below this share of the room.
_SHARE_OF_ROOM = 1 / 4


class Mapping(NamedTuple):
    """A function of the state, with the variance that noise adds to each output."""

    value: Function
    noise: Function
    wrapped: tuple[int, ...] = ()  # the outputs that are angles
    difference: Function = lambda change: change


class Spread(NamedTuple):
    """The sizes that a bend is held against, for each output of a function."""

    slope: Symbolic
    linear: Symbolic  # the sd of the function's tangent across the Gaussian
    noise: Symbolic  # the variance that is added to it


class Bend(NamedTuple):
    """What a function does along one state, for each output."""

    value: Symbolic  # the sd of its departure from the tangent
    noise: Symbolic  # the change in the added variance, over one sd
    along: Symbolic  # the change in the tangent, over one sd


# Returns, for each output, the bend over what is allowed.
Excess = Callable[[Bend, Spread], Symbolic]


def cover(pairs: Array) -> list[int]:
    """Return few states such that, given them, a function with these pairs of `Curvature` is linear in the rest."""
    chosen, pairs = np.flatnonzero(pairs.diagonal()).tolist(), pairs.copy()
    while True:
        pairs[chosen], pairs[:, chosen] = False, False
        if not pairs.any():
            return chosen
        chosen.append(int(pairs.sum(axis=1).argmax()))


class Splitter:
    """Appends splits to a program. `splits` counts them, and `unfinished` the times that they were not enough."""

    def __init__(self, belief: Belief, dynamics: Dynamics, singular: bool) -> None:
        self.belief, self._dynamics, self._singular = belief, dynamics, singular
        self.program: Program = belief.program
        self.splits = self.program.variable(0)
        self.unfinished = self.program.variable(0)

    def split(self, row: Matrix, direction: Matrix, sd: Symbolic, kept: Symbolic) -> None:
        """Keep this share of a state's sd, and draw the rest."""
        program, mean = self.program, self.belief.mean
        shift = program.variable(program.normals(1) * root(1 - kept**2))
        with program.when(kept < 1):
            elementwise(lambda centre, moved: centre + shift * moved, mean, direction, out=mean)
            self.belief.narrow(row, direction, sd, kept)
        program.set((self.splits, self.splits + (kept < 1) * (sd > 0)))

    def sample(self, state: int, where: Symbolic) -> None:
        """Draw a state's value, on the paths where the condition holds."""
        row = variable(self.program, self.belief.factor.rows(state))
        self.split(row, *self.belief.direction(row), self.program.variable(1 - where))

    def straighten(self, mapping: Mapping, excess: Excess, active: Symbolic, may_split: Symbolic = 1) -> Symbolic:
        """Split until the `excess` is slight, and return how large it was at first."""
        program, belief, (x,) = self.program, self.belief, symbols(self.belief.states)
        # The states that the noise or a wrapped value reads need splits, however linear the function is.
        read_by = column(mapping.noise(x), *(mapping.value(x)[output] for output in mapping.wrapped))
        pairs = find_curvature(mapping.value, belief.states).pairs | np.diag(dependence(read_by, x).any(axis=0))
        if not (states := cover(pairs)):
            return 0
        selectors = Matrix.of(program, ca.SX(np.eye(belief.states)[states]))
        first, rounds, going = program.variable(0), program.variable(0), program.variable(active)
        with program.loop_while(going):
            worst = program.variable(0)
            with program.count(len(states)) as number:
                row = selectors.rows(number) @ belief.factor.rows(0, belief.states)
                direction, sd = belief.direction(row)
                ratio = program.variable(going * ca.mmax(column(excess(*self._measure(mapping, direction)))))
                kept = ca.if_else(may_split * (ratio > 1), ca.fmax(1 / ca.sqrt(ratio), _LEAST_KEPT), 1)
                self.split(row, direction, sd, program.variable(kept))
                program.set((worst, ca.if_else(ratio > worst, ratio, worst)))
            bent = going * may_split * (worst > _SLIGHT)
            again = bent * (rounds < MOST_SPLITS)
            program.set((self.unfinished, self.unfinished + bent - again))
            program.set((first, ca.if_else(rounds, first, worst)), (rounds, rounds + 1), (going, again))
        return first

    def _measure(self, mapping: Mapping, direction: Matrix) -> tuple[Bend, Spread]:
        program, inside, (function, noise, *_) = self.program, self._dynamics.space.project, mapping
        line = Linearisation(
            program, function, self.belief.own_mean(), self._dynamics, self._singular, mapping.difference
        )
        along, variance = read(direction.columns(0, self.belief.states)).T, program.variable(column(noise(line.centre)))
        squares, changes = (program.variable(0 * variance) for _ in range(2))
        with program.loop(2) as side:
            deviation = program.variable((2 * side - 1) * _REACH * along)
            point = inside(line.centre + deviation)
            turned = ca.diag(column(*line.curved.astype(float))) @ (
                with_slope(function, point, self._singular)[1] - line.slope
            )
            # The change of slope finds products of two states. The remainder finds switches, which have no slope.
            by_slope = self._variances(program.keep(turned)[0]) / (2 * _REACH**2)
            by_value = 2 * (line.remainder(deviation) / _REACH**2) ** 2
            change = ca.fabs(column(noise(point)) - variance) / _REACH
            program.set((squares, squares + ca.fmax(by_slope, by_value) / 2), (changes, changes + change / 2))
        bend = Bend(ca.sqrt(squares), changes, ca.fabs(line.slope @ along))
        return bend, Spread(line.slope, ca.sqrt(self._variances(line.slope)), variance)

    def _variances(self, slope: Symbolic) -> Symbolic:
        """Return the diagonal of slope P slope'."""
        factor, total = self.belief.own_factor, self.program.variable(ca.SX.zeros(slope.shape[0]))
        with factor.spans() as start:
            self.program.set((total, total + (slope @ factor.span(start)) ** 2))
        return self.program.sum_spans(total)


class BeforeSteps:
    """Serves as `BetweenSteps`: it meets the walls, splits for the drift and the noise, and limits the next step.

    A bend is held against the rate at which the tangent and the noise renew a state's spread. So the error
    over a time scale is about `allowed`, however many steps that has.
    """

    def __init__(
        self,
        splitter: Splitter,
        dynamics: Dynamics,
        allowed: Symbolic,
        stride: Symbolic,
        shortest: Symbolic,
        sds: Symbolic,
    ) -> None:
        self._splitter, self._dynamics, self._allowed, self._shortest = splitter, dynamics, allowed, shortest
        self._sds = sds  # of the whole mixture
        self.stride = splitter.program.variable(stride)

    def __call__(
        self, moving: Moving, point: Point, before: Matrix, active: Symbolic, last: Symbolic, taken: Symbolic
    ) -> Symbolic:
        """Return the longest next step. After a gap's last, the sensors get the Gaussian as wide as it is."""
        program, dynamics, (t, _, u, p) = self._splitter.program, self._dynamics, point.arguments

        def noise(x: Symbolic) -> Symbolic:
            return ca.sum2(ca.horzcat(0 * x, dynamics.diffusion.symbolic(t, x, u, p)) ** 2)

        def excess(bend: Bend, spread: Spread) -> Symbolic:
            sd = ca.sqrt(read(moving.variances()).T + SMALL)  # a state without spread may be owed some by the bend
            rate = spread.linear + ca.fabs(column(ca.diag(spread.slope))) * sd
            in_drift = bend.value * sd / (rate * sd + spread.noise / 2 + SMALL)
            # Where a noise passes through zero, no Gaussian is narrow enough against its own size.
            whole = 2 * self._sds * (ca.fabs(spread.slope) @ self._sds)
            return (in_drift + bend.noise / (_NOISE_ALLOWANCE * (spread.noise + whole) + SMALL)) / self._allowed

        belief, limit = moving.belief, HUGE
        approaches = [self._approach(belief, point, state, before, active, taken) for state in dynamics.walled]
        drift = Mapping(lambda x: dynamics.drift.symbolic(t, x, u, p), noise)
        ratio = self._splitter.straighten(drift, excess, active, 1 - last)
        for state, approach in zip(dynamics.walled, approaches):
            self._push_back(belief, state, *approach)
            if (width := dynamics.space.upper[state] - dynamics.space.lower[state]) < math.inf:
                crossing = (_SHARE_OF_ROOM * width) ** 2 / (
                    noise(dynamics.space.project(belief.own_mean()))[state] + SMALL
                )
                limit = ca.fmin(limit, ca.fmax(crossing, self._shortest))
        if ca.SX(ratio).is_zero():
            return limit
        growth = ca.fmin(ca.fmax(_OVERSHOOT / (ratio + SMALL), _LEAST_KEPT), _MOST_GROWTH)
        # Where the error held a step back, the limit must leave room for an exponential one.
        tested = ca.if_else(last, taken, ca.fmin(self.stride, _ROOM * taken))
        stride = ca.if_else(growth < 1, taken * growth, ca.fmax(self.stride, tested * growth))
        program.set((self.stride, ca.if_else(active * (taken > 0), ca.fmax(stride, self._shortest), self.stride)))
        return ca.fmin(self.stride, limit)

    def _approach(
        self, belief: Belief, point: Point, state: int, before: Matrix, active: Symbolic, taken: Symbolic
    ) -> list[Symbolic]:
        """Return where a state began the step, whether it may have met a wall, and the step's noise at that wall."""
        program, mean = belief.program, belief.own_mean()
        lower, upper = self._dynamics.space.lower[state], self._dynamics.space.upper[state]
        start = ca.fmin(ca.fmax(program.load(before.at(0, state)), lower), upper)
        variance = read(squared_lengths(belief.factor.rows(state)))
        below, above = ca.fmin(start, mean[state]) - lower, upper - ca.fmax(start, mean[state])
        outward, noise = at_nearer_wall(self._dynamics, point.replace(x=mean), state, below < above)
        # Where nothing drives the state through its bound, a push would only add mass. It returns by itself.
        pressed = ca.logic_or(outward > 0, noise > 0)
        near = active * (taken > 0) * pressed * (ca.fmin(below, above) <= _NEAR * ca.sqrt(variance))
        # A fast state settles, and so spreads less than a Brownian motion would.
        spread = ca.fmin(noise * taken, 2 * variance)
        return program.keep(start, near, spread)

    def _push_back(self, belief: Belief, state: int, start: Symbolic, near: Symbolic, spread: Symbolic) -> None:
        """Draw a state that is near a wall, and reflect it by the extremes of a Brownian bridge."""
        program, place = belief.program, belief.mean.at(0, state)
        lower, upper = self._dynamics.space.lower[state], self._dynamics.space.upper[state]
        with program.when(near):
            self._splitter.sample(state, near)
            end = program.load(place)
            middle, half = (start + end) / 2, ca.sqrt((end - start) ** 2 + spread * ca.sumsqr(program.normals(2))) / 2
            pushed = end + ca.fmax(lower - (middle - half), 0) - ca.fmax(middle + half - upper, 0)
            if (width := upper - lower) < math.inf:
                # A step that is long enough to meet both walls is folded between them.
                folded = upper - ca.fabs(ca.fmod(ca.fabs(end - lower), 2 * width) - width)
                pushed = ca.if_else(spread > (2 * _SHARE_OF_ROOM * width) ** 2, folded, pushed)
            program.store([place], ca.if_else(near, ca.fmin(ca.fmax(pushed, lower), upper), end))


def split_for_sensors(splitter: Splitter, bank: SensorBank, point: Point, present: Symbolic, allowed: Symbolic) -> None:
    """Split until each reading that is present is nearly linear and Gaussian across the particle."""
    t, _, u, p = point.arguments
    turns = column(*(_SHARE_OF_TURN * turn if turn else HUGE for turn in bank.wraps))

    def excess(bend: Bend, spread: Spread) -> Symbolic:
        variance = spread.linear**2 + spread.noise
        curved = bend.value / (allowed * ca.sqrt(ca.fmin(variance, _SHARPEST * spread.noise)) + SMALL)
        noisy = bend.noise / (allowed * variance + SMALL)
        return ca.if_else(present, ca.fmax(curved + noisy, (bend.along / turns) ** 2), 0)

    wrapped = tuple(np.flatnonzero(bank.wraps).tolist())
    sensors = Mapping(lambda x: bank.value(t, x, u, p), lambda x: bank.sd(t, x, u, p) ** 2, wrapped, bank.wrapped)
    splitter.straighten(sensors, excess, ca.sum1(present) > 0)
