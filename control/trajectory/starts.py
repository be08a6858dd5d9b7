"""First guesses at a plan. The optimiser finds the optimum nearest to each, so they should differ in kind."""

from __future__ import annotations

import numpy as np

from ...engine.checks import Array
from ..interpolation import hat_functions
from ..laws import Feedback
from .optimiser import Optimiser

# Random inputs are straight between this many knots, in turn, so that some swing slowly and some quickly.
_KNOTS = (3, 6, 12, 24)
# Breaches that agree to so many decimals count as equal.
BREACH_DIGITS = 3


def holding(optimiser: Optimiser, periods: int, x: Array, u: Array, gains: Array | None = None) -> Array:
    """Return the (period, entry, 1) plan of these inputs, with (period, input, seen) gains about the state x."""
    plans, columns, stages = optimiser.blank_plans(periods, 1), optimiser.columns, optimiser.stages
    plans[:, columns.z][:, stages.places.x, 0], plans[:, columns.u, 0] = x, u
    if gains is not None:
        whole = np.zeros((periods, stages.parts.u, stages.size))
        whole[..., (stages.places.x + stages.places.held)[: gains.shape[2]]] = gains
        plans[:, columns.gains, 0] = whole.reshape(periods, -1)
    return plans


def following(optimiser: Optimiser, periods: int, x: Array, regulator: Feedback) -> Array:
    """Return the plan that an affine controller makes, with its angles measured from the state x."""
    gains, offsets, _ = regulator.affine(periods, len(x) + optimiser.stages.parts.held)
    return holding(optimiser, periods, x, offsets + gains[..., : len(x)] @ x, gains)


def shaken(optimiser: Optimiser, plans: Array, count: int, random: np.random.Generator) -> Array:
    """Return so many plans: the given ones, and then the same with smooth random changes in opposite pairs."""
    periods, given = len(plans), plans.shape[2]
    settings, changed = optimiser.settings, []
    half_range = (settings.upper - settings.lower) / 2
    for pair in range(-(-(count - given) // 2)):
        knots = np.linspace(0, periods - 1, min(_KNOTS[pair % len(_KNOTS)], periods))
        size = np.where(np.isfinite(half_range) & (pair % 3 == 2), half_range, settings.reach)
        change = hat_functions(periods, knots) @ random.standard_normal((len(knots), len(size))) * size
        for sign in (1, -1):
            changed.append(plans[..., pair % given, None].copy())
            changed[-1][:, optimiser.columns.u, 0] += sign * change
    return np.concatenate([plans, *changed], axis=2)[..., :count]


def spliced(optimiser: Optimiser, best: Array, settling: Array, others: Array, random: np.random.Generator) -> Array:
    """Return as many plans as `others`, which follow one of those or the best, and then cut into the best or settle.

    A manoeuvre that wastes time is often a local optimum, from which no small change leads to a quicker one.
    """
    periods, plans = len(best), others.copy()
    for path in range(others.shape[2]):
        head, tail = [(others[..., path], best), (best, settling), (best, best), (others[..., path], settling)][
            path % 4
        ]
        # Most of what can go wrong happens early.
        leaves, joins = np.sort((periods * random.random(2) ** 1.5).astype(int))
        later = tail.take(range(joins, joins + periods - leaves), axis=0, mode="clip")
        plans[..., path] = np.vstack([head[:leaves], later])
    plans[:, optimiser.columns.multipliers] = optimiser.settings.prices[:, None]
    return plans


def ranking(cost: Array, breach: Array) -> Array:
    """Order plans along the last axis: those that keep the constraints by cost, then the others by their breach."""
    lost = ~np.isfinite(cost)
    return np.lexsort([cost, np.where(lost, np.inf, np.round(np.maximum(breach, 0), BREACH_DIGITS) + (breach > 0))])
