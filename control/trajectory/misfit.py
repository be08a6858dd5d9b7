"""How far a plan's expansion is from the problem itself, at the places where noise takes the closed loop.

The expansion foretells each period's cost, and by the cost to go V it prices each period's drift f and noise B. On
trial paths, these parts of Bellman's equation are compared with what was foretold:

    |r - quadratic r| + |V_x (f - linear f)| + |V_xx : (B B' - linear B linear B')| / 2

The differences count without their signs. In the total cost, one that is too high could hide one that is too low.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.compiler.formula import Formula
from ...engine.floats import TINY
from ..closed_loop.loop import ClosedLoop, Episodes
from .planning import PlannedDesign

# The paths have about so many values of a state in all, within these limits on their number.
_VALUES, _FEWEST_PATHS, _MOST_PATHS = 50_000, 32, 1024
# Derivatives along the way from the plan to a path are differences over this share of that way.
_SHARE = 0.01


class _Along(NamedTuple):
    """A function's value on the paths, its tangent's value there, and what its second derivative adds to that."""

    actual: Array
    linear: Array
    bend: Array

    @property
    def beyond_convex(self) -> Array:
        """The error of a quadratic that is not allowed to curve downwards, as a plan's is not."""
        return np.abs(self.actual - self.linear - np.maximum(self.bend, 0))


def misfit(design: PlannedDesign) -> float:
    """Return the mean of what the expansion gets wrong in a run, as a share of the cost."""
    problem, plan = design.problem, design.plan
    controller = design.controller()
    states = len(problem.model.states)
    paths = int(np.clip(_VALUES / (states * problem.periods), _FEWEST_PATHS, _MOST_PATHS))
    runs = ClosedLoop(problem, controller).run(0, paths, paths)
    if np.isnan(runs.costs).any():
        return np.inf
    # Arrays are (entry, period, path), at the end of each period.
    x = controller.params["states"][1:].T[..., None]
    u = np.vstack([controller.params["inputs"].T, problem.known[1:].T])[..., None]
    dx = problem.model.space.minus(runs.states[1:].swapaxes(0, 1), x, axis=0)
    du = np.zeros((len(u), *dx.shape[1:]))
    du[: len(problem.inputs)] = runs.inputs.swapaxes(0, 1) - u[: len(problem.inputs)]

    def along(formula: Formula) -> _Along:
        def at(share: float) -> Array:
            state = np.pad(problem.model.space.project(x + share * dx, axis=0), ((0, 1), (0, 0), (0, 0)))
            return formula(problem.edges[None, 1:, None], state, u + share * du, problem.values())

        behind, here, ahead = at(-_SHARE), at(0), at(_SHARE)
        return _Along(at(1), here + (ahead - behind) / (2 * _SHARE), (ahead - 2 * here + behind) / (2 * _SHARE**2))

    dynamics = problem.task.dynamics
    drift, noise = along(dynamics.drift), along(dynamics.diffusion)
    # The last period has no ending after it, so its own stands in.
    endings = np.concatenate([plan.endings[1:], plan.endings[-1:]]) * problem.worth[1:, None, None]
    hessian = endings[:, 2 : 2 + states, :states]
    slope = endings[:, 1, :states].T[..., None] + np.einsum("kij,jkp->ikp", hessian, dx)

    def price(columns: Array) -> Array:
        by_period = columns[:states].transpose(2, 0, 1, 3)
        return (by_period * np.einsum("kij,kjwp->kiwp", hessian, by_period, optimize=True)).sum(axis=(1, 2)) / 2

    rates = (
        drift.beyond_convex[-1]
        + np.abs((slope * (drift.actual - drift.linear)[:states]).sum(axis=0))
        + np.abs(price(noise.actual) - price(noise.linear))
    )
    total = np.diff(problem.edges) @ rates + along(problem.task.terminal).beyond_convex[0, -1] + _limits(design, runs)
    return float(np.nan_to_num(total.mean() / (abs(runs.costs.mean()) + TINY), nan=np.inf))


def _limits(design: PlannedDesign, runs: Episodes) -> Array:
    """Return what it costs each path that inputs meet a limit which the plan's do not, or leave one."""
    plan = design.plan
    gains, offsets, centres = plan.law
    planned = plan.optimiser.parts(plan.rows).u[..., None]
    seen = runs.states[:-1]
    if design.problem.remembers:
        held = np.concatenate([centres[:1, seen.shape[1] :, None] + 0 * runs.inputs[:1], runs.inputs[:-1]])
        seen = np.concatenate([seen, held], axis=1)
    wanted = gains @ design.problem.model.space.nearest(seen, centres[..., None], axis=1) + offsets[..., None]
    foretold = np.where(plan.at_limit[..., None], planned, wanted)
    return np.einsum("k,ku,kup->p", design.problem.worth[:-1], plan.stiffness, (runs.inputs - foretold) ** 2) / 2
