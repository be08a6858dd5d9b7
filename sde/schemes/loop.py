"""A path as the loop of `advance` carries it, and the adjoint of that.

A step that follows the state is judged before its noise is looked at, because rejecting a step for its noise
would bias the law. Each attempt takes the next normals of its interval's own block, so a path does not depend on
how many attempts its neighbours need.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...engine.compiler import Inline, Program
from ...engine.compiler.formula import Symbolic, ca, column, finite, pulled_back, split
from ...engine.floats import HUGE
from ..advance import Attempt, Carrier, Pace, Rule, Way, advance, advance_on_grid, whole_and_halves
from ..dynamics import Dynamics
from .integrator import Allowance, Integrator, Step
from .scheme import Point
from .stability import HARMLESS, squared_rate
from .steps import Interval, StepSettings

# The next step aims low, since the noise moves the state on meanwhile.
_PACE = Pace(power=4, aim=1 / 5, overrun=1 / 4, even=True)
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
        self.p = program.shared("p", self.dynamics.sizes[3])
        self._settings = StepSettings.of(integrator).read(program, "stepping", shared=True)
        self._strictness = program.variable(1 / self._settings.tolerance)
        self._totals = ca.reshape(self._settings.totals, integrator.totals, self.dynamics.states)

    def start(self, state: Symbolic) -> Path:
        """Return a new path. Its state may leave out the time of a stop, which has then not come."""
        waiting = [math.inf] * (self.integrator.width - state.numel())
        return Path(self.program, self.dynamics, column(state, *waiting), self._settings.first)

    def seeded(self, interval: Interval, h: Symbolic, lead: Symbolic | None = None) -> Symbolic:
        """Draw a step's noise. `lead` replaces the sampler's `leading` normals."""
        integrals = self.integrator.scheme.sampler.draw(self.program, h, interval.pieces, lead)
        return self.integrator.with_normals(self.program, integrals)

    def advance(self, interval: Interval, path: Path, noise: Noise | None = None, shadow: Shadow | None = None) -> None:
        """Move a path through an interval. It stands still once it has stopped, or is no longer finite."""
        integrator = self.integrator
        attempt = functools.partial(self._attempt, interval, path, noise, shadow)
        elapsed = 0
        if integrator.grid_first or not integrator.adaptive:
            elapsed = advance_on_grid(self.program, attempt, interval.step, interval.steps, integrator.adaptive)
        if integrator.adaptive:
            going = self._running(path.state)
            if shadow:
                # Once either has overflowed there is nothing to compare, and the other has no unit for its error.
                comparable = ca.logic_and(finite(path.x), finite(shadow.path.x))
                going = ca.logic_and(ca.logic_or(going, self._running(shadow.path.state)), comparable)
            carrier = _PathCarrier(self.program, path, attempt, going, self._settings)
            with self.program.aside():
                advance(self.program, carrier, interval.step * interval.steps, interval.step, elapsed)

    def _attempt(
        self, interval: Interval, path: Path, noise: Noise | None, shadow: Shadow | None, elapsed: Symbolic, h: Symbolic
    ) -> Attempt:
        program = self.program
        point = interval.point(elapsed, path.x, self.p)
        if shadow:
            step, updates = self._with_shadow(point, h, path, shadow)
        else:
            draw, updates = noise(point, h) if noise else (self.seeded(interval, h), ())
            step = self._step(point, h, path.state, draw, self._unit(path.x))
        state, touched, error = map(column, program.keep(step.state, step.touched, step.error))

        def keep(taken: Symbolic, forced: Symbolic) -> None:
            moved = ca.logic_and(taken, self._running(path.state))
            if self._watch:
                self._note_stiffness(path, point, h, ca.logic_and(moved, ca.logic_not(touched)))
            program.set(
                (path.state, ca.if_else(moved, state, path.state)),
                (path.steps, path.steps + moved),
                (path.touched, path.touched + moved * touched),
                (path.forced, path.forced + forced),
                (path.longest, ca.if_else(moved * h > path.longest, h, path.longest)),
                (path.reached, ca.if_else(moved, point.t + h, path.reached)),
                *((variable, ca.if_else(taken, value, variable)) for variable, value in updates),
            )

        return Attempt(ca.if_else(self._strictness, error, 0), keep)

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
        return self._settings.scale + ca.fabs(x - self._settings.centre)

    def _step(self, point: Point, h: Symbolic, state: Symbolic, draw: Symbolic, unit: Symbolic) -> Step:
        allowance = Allowance(self._strictness, self.program.variable(1 / unit)) if self.integrator.adaptive else None
        prepared = self.integrator.scheme.prepare(self.program, point, h)
        return self.integrator.step(self.program, prepared, point, h, draw, self._totals, allowance)

    def _with_shadow(
        self, point: Point, h: Symbolic, path: Path, shadow: Shadow
    ) -> tuple[Step, list[tuple[Symbolic, Symbolic]]]:
        """Take the path's step whole, and the shadow's in halves on the same noise. Both must find it short enough."""
        program, integrator, states = self.program, self.integrator, self.dynamics.states
        size = integrator.scheme.sampler.normals_for_halves
        extra = sum(integrator.draw_sizes[1:])
        normals = [shadow.sign * program.normals(size + extra) for _ in range(2)]
        first, second, both = integrator.scheme.sampler.two_halves(h, *(part[:size] for part in normals))
        others = [split(part, size, extra)[1] for part in normals]
        draws = program.keep(column(both, others[1]), column(first, others[0]), column(second, others[1]))
        whole, halves = program.variable(path.state), program.variable(shadow.path.state)
        error, unresolved = program.variable(0), program.variable(path.unresolved)
        with whole_and_halves(program, h) as stage:
            own = stage.is_whole
            state = program.variable(ca.if_else(own, whole, halves))
            draw = program.variable(ca.if_else(own, draws[0], ca.if_else(stage.is_second, draws[2], draws[1])))
            start = point.replace(u=point.u + ca.if_else(own, 0, shadow.offset)).after(stage.elapsed, state[:states])
            start.t, start.u = map(column, program.keep(start.t, start.u))
            unit = self._unit(start.x) + self._settings.learning * (path.high - path.low)
            step = self._step(start, stage.length, state, draw, unit)
            running = self._running(state)
            moved = ca.if_else(running, step.state, state)
            say = ca.if_else(own, 1, ca.if_else(stage.is_second, _SAY_OF_HALVES[1], _SAY_OF_HALVES[0]))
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
        program = self.program
        highest = path.stiffest[0]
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


class _PathCarrier(Carrier):
    """After its budget of attempts, a path takes no step under the least that the settings give."""

    def __init__(
        self,
        program: Program,
        path: Path,
        attempt: Callable[[Symbolic, Symbolic], Attempt],
        going: Symbolic,
        settings: StepSettings,
    ) -> None:
        self.rules = [Rule(attempt, _PACE, path.next_step)]
        self.attempts = path.attempts
        self.alive = going
        self._settings = settings
        self._resolution = program.by_precision(*_RESOLUTION)

    def least_step(self, way: Way) -> Symbolic:
        overdue = ca.if_else(self.attempts > self._settings.budget, self._settings.least, 0)
        return self._resolution * (way.elapsed + self._resolution * way.length) + overdue
