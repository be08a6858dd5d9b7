"""The families of policies that `gradient` searches, in coordinates where a step of 1 is large."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...engine.caching import exclusive
from ...engine.checks import Array
from ...engine.compiler.formula import Formula, ca, column, split, symbols
from ...engine.errors import InputError
from ..closed_loop.loop import ClosedLoop
from ..closed_loop.pilot import PilotRuns
from ..controller import Controller, common_fields
from ..equilibrium import Trim
from ..interpolation import hat_functions
from ..laws import Affine, Feedback, Law, affine_feedback, own_feedback
from ..problem import Problem

_KNOTS = 17
# An imitation is fitted on so many paths, with this penalty on its weights. A path that runs away counts as this far.
_EXAMPLES, _RIDGE, _FAR = 1024, 1e-3, 10


@dataclass(frozen=True)
class Family:
    """A law whose (period, weight) weights are ``start + blend @ coordinates * scale``."""

    template: Feedback
    starts: list[Array]
    blend: Array
    scale: Array
    held: Array  # what the law sees as the input before the first
    finish: Callable[[Array], Feedback]  # makes the controller from weights
    own: bool = False  # whether it is a user's law, which has few weights


def own_family(problem: Problem, law: Law) -> Family:
    """Return a user's law with any values of its parameters."""
    template = own_feedback(problem, law, "gradient")
    if not law.params:
        raise InputError("The law has no params to tune. To measure it as it is, use evaluate.")

    def finish(weights: Array) -> Feedback:
        return dataclasses.replace(template, params=dict(zip(law.params, weights[0].tolist())), weights=weights)

    # These have no layers behind them, so they can move faster than a network's weights.
    scale = 3 * np.where(template.weights[0] == 0, 1, np.abs(template.weights[0]))
    return Family(template, [template.weights], np.ones((1, 1)), scale, problem.rest[:, 0], finish, own=True)


@exclusive
def network_family(
    pilot: PilotRuns, trim: Trim, guesses: Sequence[Feedback], hidden: int, example: Controller | None = None
) -> Family:
    """Return an affine law plus one layer of tanh units, which starts from each of some affine controllers.

    Before those comes a start that imitates the `example`, which may be any controller without a memory.
    The search changes the weights by amounts that are piecewise linear in time.
    """
    problem, visited, reach = pilot
    states, inputs, periods = len(visited), len(reach), problem.periods
    middle, width = np.median(visited, axis=1), np.ptp(np.quantile(visited, [0.05, 0.95], axis=1), axis=0) / 3
    width = np.where(width > 0, width, 1)
    if problem.remembers:
        middle, width = np.append(middle, trim.u), np.append(width, reach)
    seen = len(middle)
    first = guesses[0].affine(periods, seen).centres[0]

    # The last weights are no part of the search. They tell in which turn each angle is expected.
    sizes = inputs * (seen + 1), hidden * (seen + 1), inputs * hidden, seen
    arguments = _, x, _, weights = symbols(1, seen, 0, sum(sizes))
    direct, inner, outer, centre = split(weights, *sizes)
    scaled = column((problem.model.space.nearest(x, centre) - column(*middle)) / column(*width), 1)
    output = ca.reshape(direct, seen + 1, inputs).T @ scaled
    if hidden:
        output += ca.reshape(outer, inputs, hidden) @ ca.tanh(ca.reshape(inner, seen + 1, hidden).T @ scaled)
    template = Feedback(
        params={},
        law=Formula.of(arguments, column(*reach) * output),
        weights=np.zeros((1, sum(sizes))),
        first_memory=np.zeros(0),
        **common_fields(problem, "gradient"),
    )
    layer = np.append(
        np.random.default_rng(problem.options.seed).standard_normal(sizes[1]) / math.sqrt(max(seen / 2, 1)),
        np.zeros(sizes[2]),
    )

    def start(law: Affine) -> Array:
        direct = np.dstack([law.gains * width, law.offsets + law.gains @ middle]) / reach[:, None]
        return np.hstack([direct.reshape(periods, -1), np.tile(layer, (periods, 1)), law.centres])

    def imitation(controller: Controller) -> Array:
        """With the inner weights given, each period's others follow from a ridge regression on the example's runs."""
        runs = ClosedLoop(problem, controller).run(0, _EXAMPLES, _EXAMPLES)
        rows = []
        for x, u in zip(runs.states, runs.inputs):
            centre = np.median(x, axis=1)
            near = problem.model.space.nearest(x.T, centre)
            plain = np.column_stack([np.clip((near - middle) / width, -_FAR, _FAR), np.ones(_EXAMPLES)])
            features = np.hstack([plain, np.tanh(plain @ layer[: sizes[1]].reshape(hidden, seen + 1).T)])
            gram = features.T @ features + _RIDGE * _EXAMPLES * np.eye(features.shape[1])
            direct, outer = np.split(np.linalg.solve(gram, features.T @ u.T / reach), [seen + 1])
            rows.append(np.concatenate([direct.T.ravel(), layer[: sizes[1]], outer.ravel(), centre]))
        return np.array(rows)

    def finish(weights: Array) -> Feedback:
        centres, opening = weights[:, -seen:].copy(), weights.copy()
        centres[0, states:] = first[states:]
        rows = weights[:, : sizes[0] + sizes[1]].reshape(periods, inputs + hidden, seen + 1).copy()
        if not hidden:
            gains = rows[..., :-1] * reach[:, None] / width
            return affine_feedback(problem, "gradient", Affine(gains, rows[..., -1] * reach - gains @ middle, centres))
        # Where there was no last input, the expected one goes into each unit's constant.
        rows[..., -1] += np.einsum("krs,ks->kr", rows[..., states:-1], centres[:, states:] / width[states:])
        opening[:, : sizes[0] + sizes[1]] = rows.reshape(periods, -1)
        return dataclasses.replace(template, weights=weights, opening=opening if problem.remembers else None)

    blend = hat_functions(periods, np.linspace(0, periods - 1, min(_KNOTS, periods)))
    # The last column moves all periods together.
    blend, scale = np.column_stack([blend, np.ones(periods)]), np.repeat([1.0, 0.0], [sum(sizes[:3]), seen])
    return Family(
        template,
        ([imitation(example)] if example else []) + [start(each.affine(periods, seen)) for each in guesses],
        blend,
        scale,
        first[states:] if problem.remembers else trim.u,
        finish,
    )
