"""A model with its cost, as formulas; and the kernel that takes it through one period of held input."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..engine.caching import built_once, exclusive
from ..engine.checks import Array
from ..engine.compiler import Kernel, Program
from ..engine.compiler.formula import Formula, Symbolic, ca, column, symbols
from ..engine.errors import InputError
from ..engine.floats import HUGE
from ..sde import Model
from ..sde.dynamics import Dynamics
from ..sde.forcing import around_forcing
from ..sde.model import ModelFunction, trace_vector
from ..sde.schemes.integrator import Integrator
from ..sde.schemes.loop import Draw, Noise, Stepper
from ..sde.schemes.scheme import Point
from ..sde.schemes.steps import Interval, each_interval
from ..sde.simulation.ensemble import with_stop
from ..sde.timeline import Timeline
from .cost import Cost

NO_CONSTRAINT = -HUGE


class Task(NamedTuple):
    """Formulas of (t, x, u, p), where x ends with the cost so far, and p with the time that costs are discounted to.

    `margin` is the largest constraint, so a run is safe while it is not above zero.
    """

    dynamics: Dynamics
    terminal: Formula
    margin: Formula
    final_margin: Formula

    @classmethod
    @exclusive
    def of(cls, model: Model, cost: Cost) -> Task:
        """Trace the cost, and add it to the model as one more state."""
        plain = model.dynamics
        t, x, u, p = symbols(*plain.sizes)
        so_far, origin = symbols(1, 1)
        point, worth = [t, column(x, so_far), u, column(p, origin)], ca.exp(-cost.discount * (t - origin))
        terminal = trace_vector(model, "the terminal cost", cost.terminal or 0.0)
        if terminal.uses(2):
            raise InputError("The terminal cost depends on an input, but no input acts after the horizon.")
        running = trace_vector(model, "the running cost", cost.running or 0.0).symbolic(t, x, u, p)
        always, finally_ = (
            _constraints(model, given).symbolic(t, x, u, p) if given else column()
            for given in (cost.constraints, cost.terminal_constraints)
        )
        stop = with_stop(model, cost.stop).stop
        dynamics = Dynamics(
            Formula.of(point, column(plain.drift.symbolic(t, x, u, p), worth * running)),
            Formula.of(point, ca.vertcat(plain.diffusion.symbolic(t, x, u, p), ca.SX(1, plain.noises)), matrix=True),
            (*plain.lower, -math.inf),
            (*plain.upper, math.inf),
            (False,) * len(model.inputs),
            stop and Formula.of(point, stop.symbolic(t, x, u, p)),
            ledgers=1,
        )
        margins = (ca.mmax(g) if g.numel() else NO_CONSTRAINT for g in (always, column(always, finally_)))
        return cls(dynamics, *(Formula.of(point, each) for each in (worth * terminal.symbolic(t, x, u, p), *margins)))

    def ending(self, state: Symbolic, end: Symbolic, u: Symbolic, p: Symbolic) -> tuple[Symbolic, ...]:
        """Return the (t, x, u, p) of a path's state at the time `end`, or at its stop if that came sooner."""
        return ca.fmin(end, state[-1]) if self.dynamics.stop else end, state[: self.dynamics.states], u, p

    def margin_at(self, last: Any, *point: Any) -> Any:
        """Return the margin at the end of a period, which may be the last."""
        return ca.if_else(last, self.final_margin.symbolic(*point), self.margin.symbolic(*point))


def _constraints(model: Model, function: ModelFunction) -> Formula:
    if not callable(function):
        raise InputError("Constraints must be one function of (t, x, u, p), which may return a list of values.")
    formula = trace_vector(model, "a constraint", function, None)
    if any(formula.nodes[output][0] in ("lt", "le") for output in formula.outputs):
        raise InputError("A constraint must give a value that stays at or below zero: write x[0] - 5, not x[0] <= 5.")
    return formula


def period_timeline(dynamics: Dynamics, edges: Array, p: Array, follow_forcing: bool) -> tuple[Timeline, Array]:
    """Return the intervals of some periods and the longest step in each. Kernels supply the inputs themselves."""
    no_inputs = np.zeros((len(edges) - 1, dynamics.sizes[2]))
    timeline = Timeline(edges, no_inputs, no_inputs)
    return around_forcing(dynamics, timeline, p) if follow_forcing else (timeline, np.full(len(edges) - 1, np.inf))


def through_period(stepper: Stepper, u: Symbolic, advance: Callable[[Interval], None]) -> Symbolic:
    """Call `advance` on each interval of the next period, with the input held, and return the time at its end."""
    end = stepper.program.variable(0)
    with each_interval(stepper.program, stepper.dynamics) as interval:
        advance(interval._replace(inputs=u))
        stepper.program.set((end, interval.end))
    return end


class Moved(NamedTuple):
    """Paths after a period: their states, margins and terminal costs, and the account of their steps."""

    states: Array
    margins: Array
    terminal: Array
    next_step: Array
    longest: Array
    forced: Array
    stiffest: Array | None


@built_once
def period_kernel(integrator: Integrator, task: Task, given_step: bool) -> Kernel:
    program, (_, _, inputs, _) = Program(), task.dynamics.sizes
    stepper, u = Stepper(program, integrator, watch=given_step), program.read("u", inputs)
    path = stepper.start(program.read("x", integrator.width))
    program.set((path.next_step, program.read("next step", 1)))
    bridge = (
        None if given_step or integrator.scheme.accuracy == "path" else _Bridge(stepper, program.shared("length", 1))
    )
    end = through_period(stepper, u, lambda each: stepper.advance(each, path, bridge and bridge.noise(each)))
    point = task.ending(path.state, end, u, stepper.p)
    figures = task.margin_at(program.shared("last", 1), *point), task.terminal.symbolic(*point)
    program.write("moved", path.state, *figures, path.next_step, path.longest, path.forced)
    if given_step:
        program.write("stiffest", path.stiffest)
    return program.compile()


class _Bridge:
    """Draws a period's increment first. Two controllers then meet the same noise, though their steps differ."""

    def __init__(self, stepper: Stepper, length: Symbolic) -> None:
        self._stepper, program = stepper, stepper.program
        noises = min(stepper.dynamics.noises, stepper.integrator.scheme.sampler.leading)
        self._time, self._rise = program.variable(length), program.variable(program.normals(noises) * ca.sqrt(length))

    def noise(self, interval: Interval) -> Noise:
        def bridged(point: Point, h: Symbolic) -> Draw:
            program, share = self._stepper.program, ca.if_else(self._time > h, h / self._time, 1)
            rise = program.variable(self._rise * share + ca.sqrt(h * (1 - share)) * program.normals(self._rise.numel()))
            draw = self._stepper.seeded(interval, h, rise / ca.sqrt(h))
            return Draw(draw, [(self._time, self._time - h), (self._rise, self._rise - rise)])

        return bridged
