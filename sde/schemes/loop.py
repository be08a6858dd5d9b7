"""The one loop that advances a path, and its adjoint.

A step that follows the state is judged before its noise is looked at, because rejecting a step for its noise
would bias the law. Each attempt takes the next normals of its interval's own block, so a path does not depend on
how many attempts its neighbours need.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from ...engine.compiler import Inline, Program
from ...engine.compiler.formula import Symbolic, ca, column, finite, pulled_back, split
from ...engine.floats import HUGE
from ..dynamics import Dynamics
from .integrator import Allowance, Integrator, Step
from .scheme import Point
from .stability import HARMLESS, squared_rate
from .steps import Interval

# The next step aims at this share of the error that is allowed, since the noise moves the state on meanwhile.
_AIM = 1 / 5
_LEAST_GROWTH, _MOST_GROWTH = 0.1, 4
# That leaves room to stretch a step by this share, where it saves one at the end of an interval.
_STRETCH = 1 / 4
# The weights of a shadow's errors. Its second half has seen the first one's noise, so it may only prevent a disaster.
_SAY_OF_HALVES = 2, 1 / 30
# A shorter step than this share of the time gone, or this share squared of the interval, is lost in round-off.
_RESOLUTION = 2.0**-48, 2.0**-21  # in double and in single precision
_PLAINLY_UNSTABLE = 100


class Draw(NamedTuple):
    """A step's noise, and assignments to make only if the step is taken."""

    values: Symbolic
    updates: Sequence[tuple[Symbolic, Symbolic]] = ()


# Supplies the noise for a step of the given length from a point.
Noise = Callable[[Point, Symbolic], Draw]


class Path:
    """The variables of one path: its state, and an account of its steps."""

    def __init__(self, program: Program, dynamics: Dynamics, state: Symbolic, first: Symbolic) -> None:
        self.state = program.variable(state)
        self.x = self.state[: dynamics.states]
        self.stop_time = self.state[-1] if dynamics.stop else ca.SX(math.inf)
        self.next_step = program.variable(first)
        self.attempts, self.steps, self.longest, self.reached = (program.variable(0) for _ in range(4))
        # Steps that a bound or a root changed, and steps that were taken although their error was too large.
        self.touched, self.forced = program.variable(0), program.variable(0)
        self.unresolved = program.variable(0 * self.x)
        self.low, self.high = program.variable(self.x), program.variable(self.x)
        # Where a fixed step came closest to being unstable: a measure of that, the step, and (t, x, u).
        self.stiffest = program.variable(column(HARMLESS, ca.SX.zeros(1 + sum(dynamics.sizes[:3]))))


class Stepper:
    """Writes the loop into a program, which then reads the arrays of `Stepping.arrays`."""

    def __init__(self, program: Program, integrator: Integrator, watch: bool = False) -> None:
        self.program, self.integrator, self.dynamics = program, integrator, integrator.dynamics
        self._watch = watch and not integrator.adaptive
        states = self.dynamics.states
        self.p = program.shared("p", self.dynamics.sizes[3])
        sizes = 1, 1, 1, 1, 1, states, states, integrator.totals * states
        *numbers, self._scale, self._centre, totals = split(program.shared("stepping", sum(sizes)), *sizes)
        self._tolerance, self._learning, self._first, self._budget, self._least = numbers
        self._strictness = program.variable(1 / self._tolerance)
        self._totals = ca.reshape(totals, integrator.totals, states)

    def start(self, state: Symbolic) -> Path:
        """Return a new path. Its state may leave out the time of a stop, which has then not come."""
        waiting = [math.inf] * (self.integrator.width - state.numel())
        return Path(self.program, self.dynamics, column(state, *waiting), self._first)

    def seeded(self, interval: Interval, h: Symbolic, lead: Symbolic | None = None) -> Symbolic:
        """Draw a step's noise. `lead` replaces the sampler's `leading` normals."""
        integrals = self.integrator.scheme.sampler.draw(self.program, h, interval.pieces, lead)
        return self.integrator.with_normals(self.program, integrals)

    def advance(self, interval: Interval, path: Path, noise: Noise | None = None, shadow: Shadow | None = None) -> None:
        """Move a path through an interval. It stands still once it has stopped, or is no longer finite."""
        program = self.program
        going = self._running(path.state)
        if shadow:
            # Once either has overflowed there is nothing to compare, and the other has no unit for its error.
            comparable = ca.logic_and(finite(path.x), finite(shadow.path.x))
            going = ca.logic_and(ca.logic_or(going, self._running(shadow.path.state)), comparable)
        gone, integrator = program.variable(0), self.integrator
        if integrator.grid_first or not integrator.adaptive:
            self._repeat(self._grid_steps(interval, gone), interval, path, noise, shadow)
        if integrator.adaptive:
            self._repeat(self._chosen_steps(interval, gone, path, going), interval, path, noise, shadow)

    def _repeat(
        self,
        pace: contextlib.AbstractContextManager[_Pace],
        interval: Interval,
        path: Path,
        noise: Noise | None,
        shadow: Shadow | None,
    ) -> None:
        program = self.program
        with pace as (elapsed, h, decide):
            point = interval.point(elapsed, path.x, self.p)
            if shadow:
                step, updates = self._with_shadow(point, h, path, shadow)
            else:
                draw, updates = noise(point, h) if noise else (self.seeded(interval, h), ())
                step = self._step(point, h, path.state, draw, self._unit(path.x))
            state, touched, error = map(column, program.keep(step.state, step.touched, step.error))
            taken = decide(error)
            moved = ca.logic_and(taken, self._running(path.state))
            if self._watch:
                self._note_stiffness(path, point, h, ca.logic_and(moved, ca.logic_not(touched)))
            program.set(
                (path.state, ca.if_else(moved, state, path.state)),
                (path.steps, path.steps + moved),
                (path.touched, path.touched + moved * touched),
                (path.longest, ca.if_else(moved * h > path.longest, h, path.longest)),
                (path.reached, ca.if_else(moved, point.t + h, path.reached)),
                *((variable, ca.if_else(taken, value, variable)) for variable, value in updates),
            )

    def advance_on_tape(self, interval: Interval, path: Path) -> None:
        """Advance on a fixed grid, and write to the array "tape" what `retrace` needs."""

        def taped(point: Point, h: Symbolic) -> Draw:
            draw = self.program.variable(self.seeded(interval, h))
            self.program.write("tape", path.state, draw)
            return Draw(draw)

        self.advance(interval, path, taped)

    def retrace(self, interval: Interval, by_state: Symbolic, by_u: Symbolic) -> None:
        """Read the tape in reverse, and carry a gradient by the state and the first inputs to the interval's start."""
        program, integrator, h = self.program, self.integrator, interval.step
        sizes = integrator.width, sum(integrator.draw_sizes)
        with program.loop(interval.steps) as back:
            state, draw = split(program.read("tape", sum(sizes)), *sizes)
            point = interval.point((interval.steps - 1 - back) * h, state[: self.dynamics.states], self.p)
            prepared = integrator.scheme.prepare(program, point, h, differentiable=True)
            moved = integrator.step(Inline(), prepared, point, h, draw, self._totals).state
            moved = ca.if_else(self._running(state), moved, state) if self.dynamics.stop else moved
            step_state, step_u = pulled_back(moved, by_state, state, interval.inputs[: by_u.numel()])
            program.set((by_state, step_state), (by_u, by_u + step_u))

    def _running(self, state: Symbolic) -> Symbolic:
        sound = finite(state[: self.dynamics.states])
        return ca.logic_and(sound, state[-1] > HUGE) if self.dynamics.stop else sound

    def _unit(self, x: Symbolic) -> Symbolic:
        return self._scale + ca.fabs(x - self._centre)

    def _step(self, point: Point, h: Symbolic, state: Symbolic, draw: Symbolic, unit: Symbolic) -> Step:
        allowance = Allowance(self._strictness, self.program.variable(1 / unit)) if self.integrator.adaptive else None
        prepared = self.integrator.scheme.prepare(self.program, point, h)
        return self.integrator.step(self.program, prepared, point, h, draw, self._totals, allowance)

    @contextmanager
    def _grid_steps(self, interval: Interval, elapsed: Symbolic) -> Iterator[_Pace]:
        """Take the table's steps. A path whose error is too large leaves off, at the time `elapsed`."""
        program = self.program
        on_grid = program.variable(1)
        with program.loop(interval.steps, "attempts") as index:

            def decide(error: Symbolic) -> Symbolic:
                if not self.integrator.adaptive:
                    return ca.SX(1)
                program.set((on_grid, ca.logic_and(on_grid, error <= 1)))
                program.set((elapsed, ca.if_else(on_grid, interval.step * (index + 1), elapsed)))
                return on_grid

            yield index * interval.step, interval.step, decide

    @contextmanager
    def _chosen_steps(self, interval: Interval, elapsed: Symbolic, path: Path, going: Symbolic) -> Iterator[_Pace]:
        """Choose each step from the error of the last attempt, from the time `elapsed` to the interval's end."""
        program, length = self.program, interval.step * interval.steps
        h, resolution = program.variable(interval.step), program.by_precision(*_RESOLUTION)
        with program.aside(), program.loop_while(ca.logic_and(elapsed < length, going), "attempts"):
            rest, active = length - elapsed, program.variable(ca.logic_and(elapsed < length, going))
            overdue = ca.if_else(path.attempts > self._budget, self._least, 0)
            least = resolution * (elapsed + resolution * length) + overdue
            wanted = _at_most(_at_least(path.next_step, least), interval.step)
            # Equal steps to the end of the interval leave no short one over.
            count = program.variable(
                _at_least(ca.ceil(rest / wanted - ca.if_else(wanted < interval.step, _STRETCH, 1e-6)), 1)
            )
            shortest, start = program.variable(wanted <= least), program.variable(elapsed)
            program.set((h, ca.if_else(active, rest / count, h)))

            def decide(
                error: Symbolic, active: Symbolic = active, count: Symbolic = count, shortest: Symbolic = shortest
            ) -> Symbolic:
                fine = ca.logic_or(error <= 1, self._tolerance > HUGE)
                taken = program.variable(ca.logic_and(active, ca.logic_or(fine, shortest)))
                growth = ca.sqrt(ca.sqrt(_AIM / error))
                following = h * _at_most(_at_least(growth, _LEAST_GROWTH), _MOST_GROWTH)
                # A step that the interval cut short is no reason to go on with short ones.
                following = ca.if_else(growth >= _MOST_GROWTH, _at_least(following, path.next_step), following)
                program.set(
                    (elapsed, ca.if_else(taken, ca.if_else(count > 1, elapsed + h, length), elapsed)),
                    (
                        path.next_step,
                        ca.if_else(ca.logic_and(active, self._tolerance < HUGE), following, path.next_step),
                    ),
                    (path.attempts, path.attempts + active),
                    (path.forced, path.forced + taken * ca.logic_not(fine)),
                )
                return taken

            yield start, h, decide

    def _with_shadow(
        self, point: Point, h: Symbolic, path: Path, shadow: Shadow
    ) -> tuple[Step, list[tuple[Symbolic, Symbolic]]]:
        """Take the path's step whole, and the shadow's in halves on the same noise. Both must find it short enough."""
        program, integrator, states = self.program, self.integrator, self.dynamics.states
        size, extra = integrator.scheme.sampler.normals_for_halves, sum(integrator.draw_sizes[1:])
        normals = [shadow.sign * program.normals(size + extra) for _ in range(2)]
        first, second, both = integrator.scheme.sampler.two_halves(h, *(part[:size] for part in normals))
        others = [split(part, size, extra)[1] for part in normals]
        draws = program.keep(column(both, others[1]), column(first, others[0]), column(second, others[1]))
        whole, halves = program.variable(path.state), program.variable(shadow.path.state)
        error, unresolved = program.variable(0), program.variable(path.unresolved)
        with program.loop(3) as stage:
            own = stage == 0
            state = program.variable(ca.if_else(own, whole, halves))
            draw = program.variable(ca.if_else(own, draws[0], ca.if_else(stage == 1, draws[1], draws[2])))
            start = point._replace(u=point.u + ca.if_else(own, 0, shadow.offset)).after(
                h / 2 * (stage == 2), state[:states]
            )
            t, u, length = map(column, program.keep(start.t, start.u, ca.if_else(own, h, h / 2)))
            unit = self._unit(start.x) + self._learning * (path.high - path.low)
            step = self._step(start._replace(t=t, u=u), length, state, draw, unit)
            running = self._running(state)
            moved = ca.if_else(running, step.state, state)
            say = ca.if_else(own, 1, ca.if_else(stage == 1, *_SAY_OF_HALVES))
            judged = ca.if_else(running, step.error * say, 0)
            program.set(
                (whole, ca.if_else(own, moved, whole)),
                (halves, ca.if_else(own, halves, moved)),
                (error, ca.fmax(error, judged)),
                (unresolved, ca.if_else(own * running, unresolved * step.retained + step.unresolved, unresolved)),
            )
        ranges = [(path.low, ca.fmin(path.low, whole[:states])), (path.high, ca.fmax(path.high, whole[:states]))]
        updates = [(shadow.path.state, halves), (path.unresolved, unresolved), *ranges]
        return Step(whole, ca.SX(0), error, unresolved, ca.SX(1)), updates

    def _note_stiffness(self, path: Path, point: Point, h: Symbolic, counts: Symbolic) -> None:
        program, highest = self.program, path.stiffest[0]
        stiffness = program.variable(squared_rate(self.dynamics).symbolic(*point.arguments) * h**2)
        with program.when(stiffness > highest):
            # What follows a plainly unstable step would only hide where the trouble began.
            news = ca.logic_and(
                counts, ca.logic_and(stiffness > highest, highest < _PLAINLY_UNSTABLE * self.dynamics.states**2)
            )
            program.set((path.stiffest, ca.if_else(news, column(stiffness, h, *point.arguments[:3]), path.stiffest)))


class Shadow(NamedTuple):
    """A second path that takes each step in two halves, to measure the first one's error."""

    path: Path
    offset: Symbolic  # its inputs less the first path's
    sign: Symbolic  # of all normals, so that trials can come in opposite pairs


# The time gone in the interval, the step to try, and a function that decides from its error whether to take it.
_Pace = tuple[Symbolic, Symbolic, Callable[[Symbolic], Symbolic]]


def _at_least(value: Symbolic, least: Symbolic) -> Symbolic:
    """NaN counts as too little."""
    return ca.if_else(value > least, value, least)


def _at_most(value: Symbolic, most: Symbolic) -> Symbolic:
    return ca.if_else(value < most, value, most)
