"""Roll candidate plans out on noise scenarios. A plan is a change to what a guiding feedback would do."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Kernel, Program
from ...engine.compiler.formula import ca, column, split
from ...engine.floats import HUGE
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.loop import Stepper
from ...sde.space import StateSpace
from ..laws import Affine
from ..scenarios import through_scenario
from ..task import NO_CONSTRAINT, Task, with_known
from ..trajectory.neighbourhood import CostToGo


class Guide(NamedTuple):
    """An affine law and perhaps its cost to go, with a row for each period and then one for the operating point.

    Both see the state and then the last input. The cost to go also has the shift of the known inputs.
    """

    law: Affine
    cost_to_go: CostToGo | None
    turns: tuple[float, ...]

    @classmethod
    def holding(cls, u: Array, states: int) -> Guide:
        """Return the guide that only holds an input."""
        seen = states + len(u)
        return cls(Affine(np.zeros((1, len(u), seen)), u[None], np.zeros((1, seen))), None, ())

    def arrays(self, rows: list[int], known: Array, final: bool) -> dict[str, Any]:
        """Return what the kernel reads for a plan whose edges have these rows, and that ends at these known inputs."""
        gains, offsets, centres = (each.take(rows[:-1], axis=0, mode="clip") for each in self.law)
        seen, counts = centres.shape[1], self.cost_to_go is not None and not final
        ending = np.zeros((2 + seen, seen))
        if self.cost_to_go and counts:
            whole = self.cost_to_go.ending(rows[-1], known)
            whole = np.vstack([whole[0], whole[1] - whole[0, seen:] @ whole[2 + seen :], whole[2 : 2 + seen]])
            ending = whole[:, :seen]
        guide = np.hstack([gains.reshape(len(gains), -1), offsets, centres])
        return {"guide": guide, "ending": np.append(counts, ending), "final": [final]}

    def inputs(self, row: int, x: Array, held: Array | None) -> Array:
        """Return the law's (input, path) inputs, before any limit."""
        gains, offsets, centre = (each.take(row, axis=0, mode="clip") for each in self.law)
        near = StateSpace.circles(self.turns).nearest(x.T, centre[: len(x)]).T
        last = centre[len(x) :, None] if held is None else held
        return gains[:, : len(x)] @ near + gains[:, len(x) :] @ last + offsets[:, None]

    def fits(self, states: int, inputs: int, known: int, edges: int) -> bool:
        """Tell whether the arrays suit a controller of these sizes."""
        seen, rows = states + inputs, edges if self.cost_to_go else 1
        shapes = [(rows, inputs, seen), (rows, inputs), (rows, seen)]
        if self.cost_to_go:
            shapes += [(rows, 2 + seen + known, seen + known), (rows, known)]
        return [each.shape for each in (*self.law, *(self.cost_to_go or ()))] == shapes and len(self.turns) in (
            0,
            states,
        )

    def room(self, rows: list[int], bounds: Array) -> Array:
        """Return the least and the greatest (period, input, 1) changes that can still make a difference."""
        gains, offsets, _ = (each.take(rows[:-1], axis=0, mode="clip") for each in self.law)
        fixed = np.clip(offsets[..., None], *bounds)
        return bounds[:, None] - np.where(gains.any(axis=2, keepdims=True), bounds[::-1, None], fixed)


@built_once
def rollout_kernel(integrator: Integrator, task: Task, turns: tuple[float, ...]) -> Kernel:
    """Each path is a candidate plan, which runs through every scenario."""
    program, states, inputs = Program(), task.dynamics.states - 1, task.chosen
    stepper, seen = Stepper(program, integrator), states + inputs
    periods, final = program.shared("periods", 1), program.shared("final", 1)
    follows, lower, upper, slew, moves = split(program.shared("limits", 1 + 4 * inputs), 1, *[inputs] * 4)
    mean, first_held = program.read("mean", states), program.read("held", inputs)
    with program.loop(program.shared("scenarios", 1)):
        path = stepper.start(task.dynamics.space.project(column(program.read("x", states), 0)))
        # The guide will not know which sample of the belief is true, so it keeps the error with which it starts.
        error, u = program.variable(path.x[:-1] - mean), program.variable(first_held)
        margin, terminal = program.variable(NO_CONSTRAINT), program.variable(0)
        with program.loop(periods) as period:
            gains, offset, centre = split(
                program.shared("guide", (inputs + 1) * seen + inputs), inputs * seen, inputs, seen
            )
            moved, running = ca.logic_or(follows, period > 0), program.variable(path.stop_time > HUGE)
            estimate = StateSpace.circles(turns).nearest(
                column(path.x[:-1] - error, ca.if_else(moved, u, centre[states:])), centre
            )
            wanted = ca.reshape(gains, seen, inputs).T @ estimate + offset
            wanted = ca.fmin(ca.fmax(wanted, lower), upper) + program.read("plans", inputs)
            wanted = ca.if_else(moved, ca.fmin(ca.fmax(wanted, u - slew), u + slew), wanted)
            new = program.variable(ca.fmin(ca.fmax(wanted, lower), upper))
            move = moved * running * program.shared("worth", 1) * ca.dot(moves, (new - u) ** 2)
            program.set((u, new), (path.x[-1], path.x[-1] + move))
            end = task.ending(path.state, through_scenario(stepper, path, u), with_known(stepper, u), stepper.p)
            program.set(
                (margin, ca.fmax(margin, task.margin_at(final * (period == periods - 1), *end))),
                (terminal, task.terminal.symbolic(*end)),
            )
        counts, centre, slope, hessian = split(program.shared("ending", 1 + (2 + seen) * seen), 1, seen, seen, seen**2)
        away = program.variable(StateSpace.circles(turns).nearest(column(path.x[:-1], u), centre) - centre)
        to_go = program.shared("worth", 1) * ca.dot(away, slope + ca.reshape(hessian, seen, seen) @ away / 2)
        program.write("rollouts", path.x[-1] + ca.if_else(counts, to_go, terminal), margin)
    return program.compile()
