"""The families of policies that `gradient` searches, in coordinates where a step of 1 is large."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...engine import checks
from ...engine.caching import exclusive
from ...engine.checks import Array
from ...engine.compiler.formula import ca, column, split, symbols
from ...engine.errors import InputError, NumericalError
from ..closed_loop.loop import Loop
from ..controller import fields_for
from ..interpolation import hat_functions
from ..laws import Feedback, Law, affine_feedback, bounded_law, own_feedback
from ..path_integral.mppi import planner
from ..problem import Problem
from ..survey import Survey

_HIDDEN_UNITS = 12
_KNOTS = 17


@dataclass(frozen=True)
class Family:
    """A law whose (period, weight) weights are ``start + blend @ coordinates * scale``."""

    template: Feedback
    starts: list[Array]
    blend: Array
    scale: Array
    finish: Callable[[Array], Feedback]  # makes the controller from weights


def family_for(found: Survey, policy: str | Law, seed: int) -> Family:
    """Return the named family, or that of a user's law."""
    if isinstance(policy, Law):
        return _own(found.problem, policy)
    hidden = _HIDDEN_UNITS if checks.choice("policy", policy, ("affine", "network")) == "network" else 0
    return _network(found, hidden, np.random.default_rng(seed))


def _own(problem: Problem, law: Law) -> Family:
    template = own_feedback(problem, law, "gradient")
    if not law.params:
        raise InputError("The law has no params to tune. To measure it as it is, use evaluate.")

    def finish(weights: Array) -> Feedback:
        return dataclasses.replace(template, params=dict(zip(law.params, weights[0].tolist())), weights=weights)

    # These have no layers behind them, so they can move faster than a network's weights.
    scale = 3 * np.where(template.weights[0] == 0, 1, np.abs(template.weights[0]))
    return Family(template, [template.weights], np.ones((1, 1)), scale, finish)


@exclusive
def _network(found: Survey, hidden: int, random: np.random.Generator) -> Family:
    """An affine law plus one layer of tanh units. All weights are piecewise linear in time."""
    problem, linear, visited, reach = found
    states, inputs = len(visited), len(reach)
    centre, width = np.median(visited, axis=1), np.ptp(np.quantile(visited, [0.05, 0.95], axis=1), axis=0) / 3
    width = np.where(width > 0, width, 1)

    sizes = inputs * (states + 1), hidden * (states + 1), inputs * hidden
    arguments = _, x, _, weights = symbols(1, states, 0, sum(sizes))
    direct, inner, outer = split(weights, *sizes)
    scaled = column((x - column(*centre)) / column(*width), 1)
    output = ca.reshape(direct, states + 1, inputs).T @ scaled
    if hidden:
        output += ca.reshape(outer, inputs, hidden) @ ca.tanh(ca.reshape(inner, hidden, states + 1) @ scaled)
    law = bounded_law(problem, arguments, column(*reach) * output)
    template = Feedback(
        params={},
        law=law,
        weights=np.zeros((1, sum(sizes))),
        first_memory=np.zeros(0),
        **fields_for(problem, "gradient"),
    )

    def start(gains: Array, offsets: Array) -> Array:
        direct = np.dstack([gains * width, offsets + gains @ centre]) / reach[:, None]
        rest = np.append(random.standard_normal(sizes[1]), np.zeros(sizes[2]))
        return np.hstack([direct.reshape(problem.periods, -1), np.tile(rest, (problem.periods, 1))])

    def finish(weights: Array) -> Feedback:
        if hidden:
            return dataclasses.replace(template, weights=weights)
        direct = weights.reshape(problem.periods, inputs, -1) * reach[:, None]
        gains = direct[..., :-1] / width
        return affine_feedback(problem, "gradient", gains, direct[..., -1] - gains @ centre)

    # Start just inside the bounds, where the clipped input still has a gradient.
    low, high = problem.limits[..., 0]
    inset = np.minimum(reach, high - low) / 10
    idle = np.clip(np.zeros((problem.periods, inputs)), low + inset, high - inset)
    starts = [start(np.zeros((problem.periods, inputs, states)), idle)]
    if linear:
        starts.append(start(linear.params["gain"], linear.params["offset"]))
    with contextlib.suppress(NumericalError):
        # Gradients cannot find a manoeuvre such as a swing-up, but they can polish a planner's.
        tour = Loop(problem, planner(found, 0), 0, "tour").run(0, 1, 1)
        gains = linear.params["gain"] if linear else np.zeros((problem.periods, inputs, states))
        starts.append(start(gains, (tour.inputs - gains @ tour.states[:-1])[..., 0]))
    blend = hat_functions(problem.periods, np.linspace(0, problem.periods - 1, min(_KNOTS, problem.periods)))
    # The last column moves all periods together.
    return Family(template, starts, np.column_stack([blend, np.ones(problem.periods)]), np.ones(sum(sizes)), finish)
