"""Roll candidate plans out on noise scenarios. A plan is a change to what a guiding feedback would do."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Kernel, Layout, Program, Record, Value, entry
from ...engine.compiler.formula import ca, column
from ...engine.floats import HUGE
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.loop import Stepper
from ..laws import Affine
from ..limits import InputLimits
from ..scenarios import through_scenario
from ..task import NO_CONSTRAINT, Task, with_known
from ..trajectory.optimiser import CostToGo


class GuideRow(Record):
    """A period of an `Affine` law."""

    gains: Value = entry("chosen", "seen")
    offset: Value = entry("chosen")
    centre: Value = entry("seen")


class Ending(Record):
    """The quadratic cost after a plan. Unless it `counts`, the terminal cost does."""

    counts: Value = entry()
    centre: Value = entry("seen")
    slope: Value = entry("seen")
    hessian: Value = entry("seen", "seen")


def _layouts(inputs: int, seen: int) -> tuple[Layout[GuideRow], Layout[Ending]]:
    return GuideRow.layout({"chosen": inputs, "seen": seen}), Ending.layout({"seen": seen})


class Guide(NamedTuple):
    """An affine law and perhaps its cost to go, with a row for each period and then one for the operating point.

    Both see the state and then the last input. The cost to go also has the shift of the known inputs.
    """

    law: Affine
    cost_to_go: CostToGo | None

    @classmethod
    def holding(cls, u: Array, states: int) -> Guide:
        """Return the guide that only holds an input."""
        seen = states + len(u)
        return cls(Affine(np.zeros((1, len(u), seen)), u[None], np.zeros((1, seen))), None)

    def arrays(self, rows: Array, known: Array, final: bool) -> dict[str, Array]:
        """Return what the kernel reads for a plan whose edges have these rows, and that ends at these known inputs."""
        _, inputs, seen = self.law.gains.shape
        guide, endings = _layouts(inputs, seen)
        ending = np.zeros(endings.size)
        if self.cost_to_go and not final:
            centre, slope, *_ = whole = self.cost_to_go.endings[rows[-1]]
            hessian = whole[2:, :seen]
            shift = known - self.cost_to_go.known[rows[-1]]
            ending = endings.pack(Ending(True, centre[:seen], slope[:seen] + shift @ hessian[seen:], hessian[:seen]))
        return {"guide": guide.pack(self._at(rows), len(rows) - 1), "ending": ending}

    def _at(self, rows: Array) -> GuideRow:
        return GuideRow(*(each.take(rows[:-1], axis=0, mode="clip") for each in self.law))

    def fits(self, states: int, inputs: int, known: int, edges: int) -> bool:
        """Tell whether the arrays suit a controller of these sizes."""
        seen = states + inputs
        rows = edges if self.cost_to_go else 1
        shapes = [(rows, inputs, seen), (rows, inputs), (rows, seen)]
        if self.cost_to_go:
            shapes += [(rows, 2 + seen + known, seen + known), (rows, known)]
        return [each.shape for each in (*self.law, *(self.cost_to_go or ()))] == shapes

    def room(self, rows: Array, bounds: Array) -> Array:
        """Return the least and the greatest (period, input, 1) changes that can still make a difference."""
        gains, offsets, _ = self._at(rows)
        fixed = np.clip(offsets[..., None], *bounds)
        return bounds[:, None] - np.where(gains.any(axis=2, keepdims=True), bounds[::-1, None], fixed)


@built_once
def rollout_kernel(integrator: Integrator, task: Task) -> Kernel:
    """Each path is a candidate plan, which runs through every scenario. It also writes the guide's first input."""
    program = Program()
    stepper = Stepper(program, integrator)
    space = task.dynamics.space
    states, inputs = task.dynamics.states - 1, task.chosen
    seen = states + inputs
    guides, endings = _layouts(inputs, seen)
    periods, final, follows = (program.shared(name, 1) for name in ("periods", "final", "follows"))
    limits = InputLimits.layout(task.dimensions).read(program, "limits", shared=True)
    mean = program.read("mean", states)
    held = program.read("held", inputs)
    first_guided = program.variable(held)
    with program.loop(program.shared("scenarios", 1)):
        path = stepper.start(space.project(column(program.read("x", states), 0)))
        # The guide will not know which sample of the belief is true, so it keeps the error with which it starts.
        error = program.variable(path.x[:-1] - mean)
        u = program.variable(held)
        margin = program.variable(NO_CONSTRAINT)
        terminal = program.variable(0)
        with program.loop(periods) as period:
            gains, offset, centre = guides.read(program, "guide", shared=True)
            moved = ca.logic_or(follows, period > 0)
            estimate = space.nearest(column(path.x[:-1] - error, ca.if_else(moved, u, centre[states:])), centre)
            guided = program.variable(limits.bounded(ca.reshape(gains, seen, inputs).T @ estimate + offset))
            new = program.variable(limits.applied(guided + program.read("plans", inputs), u, moved))
            move = moved * (path.stop_time > HUGE) * program.shared("worth", 1) * limits.cost_of_move(new, u)
            program.set((u, new), (path.x[-1], path.x[-1] + move))
            with program.when(period == 0):
                program.set((first_guided, guided))
            end = task.ending(path.state, through_scenario(stepper, path, u), with_known(stepper, u), stepper.p)
            program.set(
                (margin, ca.fmax(margin, task.margin_at(final * (period == periods - 1), *end))),
                (terminal, task.terminal.symbolic(*end)),
            )
        counts, centre, slope, hessian = endings.read(program, "ending", shared=True)
        away = program.variable(space.minus(column(path.x[:-1], u), centre))
        to_go = program.shared("worth", 1) * ca.dot(away, slope + ca.reshape(hessian, seen, seen) @ away / 2)
        program.write("rollouts", path.x[-1] + ca.if_else(counts, to_go, terminal), margin)
    program.write("guided", first_guided)
    return program.compile()
