"""A model with its cost, as formulas; and the kernel that takes it through one period of held input."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np

from ..engine.caching import built_once, exclusive
from ..engine.checks import Array
from ..engine.compiler import Kernel, Layout, Program, Record, Value, entry
from ..engine.compiler.formula import Formula, Symbolic, ca, column, dependence, entries, symbols
from ..engine.errors import InputError
from ..engine.floats import HUGE
from ..sde import Model
from ..sde.dynamics import Dynamics
from ..sde.forcing import SAMPLES, around_forcing
from ..sde.model import ModelFunction, interval, trace_vector
from ..sde.schemes.integrator import Integrator
from ..sde.schemes.loop import Draw, Noise, Stepper
from ..sde.schemes.scheme import Point
from ..sde.schemes.steps import Interval, each_interval
from ..sde.simulation.ensemble import with_stop
from ..sde.space import StateSpace
from ..sde.timeline import Timeline
from .cost import Cost
from .forecast import Forecast

NO_CONSTRAINT = -HUGE


class SavedTask(TypedDict):
    """A `Task` in a file, which holds its angles elsewhere. Format 1 has no stop, and only the margins."""

    dynamics: tuple[Formula, Formula, tuple[float, ...], tuple[float, ...]]
    cost: tuple[Formula, Formula, Formula]
    stop: NotRequired[Formula | None]
    constraints: NotRequired[tuple[Formula, int]]


class Task(NamedTuple):
    """Formulas of (t, x, u, p), where x ends with the cost so far, and p with the time that costs are discounted to.

    In u, the `chosen` inputs come before the known ones. `margin` is the largest constraint, so a run is safe while
    it is not above zero. Of the `constraints`, the first `always` hold in every period.
    """

    dynamics: Dynamics
    terminal: Formula
    margin: Formula
    final_margin: Formula
    constraints: Formula
    always: int
    chosen: int

    @classmethod
    @exclusive
    def of(cls, model: Model, cost: Cost) -> Task:
        """Trace the cost, and add it to the model as one more state."""
        plain, order = model.dynamics, [*chosen_inputs(model), *model.known]
        t, x, ordered, p = symbols(*plain.sizes)
        so_far, origin = symbols(1, 1)
        u, chosen = column(*(ordered[order.index(name)] for name in model.inputs)), len(order) - len(model.known)
        point, worth = [t, column(x, so_far), ordered, column(p, origin)], ca.exp(-cost.discount * (t - origin))
        terminal, running = (
            trace_vector(model, f"the {name} cost", given or 0.0).symbolic(t, x, u, p)
            for name, given in (("terminal", cost.terminal), ("running", cost.running))
        )
        if cost.horizon == math.inf and not (cost.stop or terminal.is_zero()):
            raise InputError("A run without end has no terminal cost. Drop it, or give a horizon or a stop.")
        if dependence(terminal, ordered)[0, :chosen].any():
            raise InputError("The terminal cost depends on an input, but no input acts after the horizon.")
        if cost.stop and dependence(terminal, ordered).any():
            raise InputError(
                "With a stop, the terminal cost cannot depend on a known input. Write that as a function of t."
            )
        always, finally_ = (
            _constraints(model, given).symbolic(t, x, u, p) if given else column()
            for given in (cost.constraints, cost.terminal_constraints)
        )
        stop = with_stop(model, cost.stop).stop
        dynamics = Dynamics(
            Formula.of(point, column(plain.drift.symbolic(t, x, u, p), worth * running)),
            Formula.of(point, ca.vertcat(plain.diffusion.symbolic(t, x, u, p), ca.SX(1, plain.noises)), matrix=True),
            plain.space.extended(1),
            (0,) * chosen + Forecast.blank(model).ramps,
            stop and Formula.of(point, stop.symbolic(t, x, u, p)),
            ledgers=1,
        )
        every = column(always, finally_)
        margins = (ca.mmax(g) if g.numel() else NO_CONSTRAINT for g in (always, every))
        ending, margin, final_margin, each = (Formula.of(point, part) for part in (worth * terminal, *margins, every))
        return cls(dynamics, ending, margin, final_margin, each, always.numel(), chosen)

    @property
    def dimensions(self) -> dict[str, int]:
        """The sizes that records name. The states are the plant's."""
        _, states, inputs, params = self.dynamics.sizes
        return {
            "states": states - 1,
            "chosen": self.chosen,
            "known": inputs - self.chosen,
            "constraints": len(self.constraints.outputs),
            "params": params - 1,
        }

    @property
    def turns(self) -> tuple[float, ...]:
        """The full turn of each of the plant's states, as a file holds them."""
        return self.dynamics.space.turns[:-1]

    def stored(self) -> SavedTask:
        """Return the task for a saved controller."""
        dynamics = self.dynamics
        return SavedTask(
            dynamics=(dynamics.drift, dynamics.diffusion, dynamics.space.lower, dynamics.space.upper),
            cost=(self.terminal, self.margin, self.final_margin),
            stop=dynamics.stop,
            constraints=(self.constraints, self.always),
        )

    @classmethod
    def restored(
        cls, content: SavedTask, names: Sequence[str], turns: Sequence[float], chosen: int, forecast: Forecast
    ) -> Task:
        """Undo `stored`, for a plant whose states have these names and turns, and with so many chosen inputs."""
        drift, diffusion, lower, upper = content["dynamics"]
        terminal, margin, final_margin = content["cost"]
        constraints, always = content.get("constraints", (final_margin, 0))
        stop = content.get("stop")
        states = len(names) + 1
        ramps = (0,) * chosen + forecast.ramps
        for name, ends in zip((*names, "cost"), zip(lower, upper, strict=True), strict=True):
            interval(name, ends)
        formulas = [drift, diffusion, constraints, *content["cost"], *([] if stop is None else [stop])]
        shapes = [(states,), (states, diffusion.shape[1]), (len(constraints.outputs),), (1,), (1,), (1,), (1,)]
        sizes = 1, states, len(ramps), drift.sizes[3]
        fits = all(formula.sizes == sizes and formula.shape == shape for formula, shape in zip(formulas, shapes))
        if not fits or len(turns) not in (0, len(names)) or always not in range(len(constraints.outputs) + 1):
            raise ValueError("the model does not fit the controller")
        turns = *turns, *[0] * (states - len(turns))
        space = StateSpace(*(tuple(map(float, each)) for each in (lower, upper, turns)))
        dynamics = Dynamics(drift, diffusion, space, ramps, stop, ledgers=1)
        return cls(dynamics, terminal, margin, final_margin, constraints, int(always), chosen)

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


def chosen_inputs(model: Model) -> tuple[str, ...]:
    """Return the names of the inputs that a controller chooses."""
    return tuple(name for name in model.inputs if name not in model.known)


def period_timeline(
    task: Task, forecast: Forecast, edges: Array, p: Array, follow_forcing: bool
) -> tuple[Timeline, Array]:
    """Return the intervals of some periods and the longest step in each. Kernels supply the chosen inputs.

    They land on every switch in time. Only if they `follow_forcing` does a smooth forcing limit their steps.
    """
    known = forecast.timeline(edges)
    zeros = np.zeros((len(known.inputs), task.chosen))
    timeline = Timeline(known.edges, np.hstack([zeros, known.inputs]), np.hstack([zeros, known.slopes]))
    return around_forcing(task.dynamics, timeline, p, SAMPLES if follow_forcing else 0)


def through_period(stepper: Stepper, u: Symbolic, advance: Callable[[Interval], None]) -> Symbolic:
    """Call `advance` on each interval of the next period, with the chosen input held. Return the time at its end."""
    end = stepper.program.variable(0)
    with each_interval(stepper.program, stepper.dynamics) as each:
        advance(each.replace(inputs=column(u, *entries(each.inputs)[u.numel() :])))
        stepper.program.set((end, each.end))
    return end


def with_known(stepper: Stepper, u: Symbolic) -> Symbolic:
    """Return all inputs at the end of a period, where the known ones are the next record of the array "known"."""
    return column(u, stepper.program.shared("known", stepper.dynamics.sizes[2] - u.numel()))


class Moved(Record):
    """Paths after a period: their states, margins and terminal costs, and the account of their steps."""

    states: Value = entry("width")
    margins: Value = entry()
    terminal: Value = entry()
    next_step: Value = entry()
    longest: Value = entry()
    forced: Value = entry()
    stiffest: Value = entry("stiffest")  # as a `Path` has it, if the step was given

    @classmethod
    def of(cls, integrator: Integrator, given_step: bool) -> Layout[Moved]:
        """Return the layout that `period_kernel` writes."""
        return Moved.layout(
            {"width": integrator.width, "stiffest": given_step * (2 + sum(integrator.dynamics.sizes[:3]))}
        )


@built_once
def period_kernel(integrator: Integrator, task: Task, given_step: bool) -> Kernel:
    program = Program()
    stepper = Stepper(program, integrator, watch=given_step)
    u = program.read("u", task.chosen)
    path = stepper.start(program.read("x", integrator.width))
    program.set((path.next_step, program.read("next step", 1)))
    bridge = (
        None if given_step or integrator.scheme.accuracy == "path" else _Bridge(stepper, program.shared("length", 1))
    )
    end = through_period(stepper, u, lambda each: stepper.advance(each, path, bridge and bridge.noise(each)))
    point = task.ending(path.state, end, with_known(stepper, u), stepper.p)
    moved = Moved(
        states=path.state,
        margins=task.margin_at(program.shared("last", 1), *point),
        terminal=task.terminal.symbolic(*point),
        next_step=path.next_step,
        longest=path.longest,
        forced=path.forced,
        stiffest=path.stiffest if given_step else column(),
    )
    program.write("moved", *moved)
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
