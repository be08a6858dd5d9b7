"""First guesses at a plan. The optimiser finds the optimum nearest to each, so they should differ in kind."""

from __future__ import annotations

import numpy as np

from ...engine.checks import Array
from ..interpolation import hat_functions
from ..laws import Feedback
from .optimiser import Optimiser

# Random inputs are straight between this many knots, in turn, so that some swing slowly and some quickly.
_KNOTS = (3, 6, 12, 24)


def holding(optimiser: Optimiser, periods: int, x: Array, u: Array, gains: Array | None = None) -> Array:
    """Return the (period, entry, 1) plan of these inputs, with (period, input, seen) gains about the state x."""
    plans = np.zeros((periods, optimiser.layout.size, 1))
    parts = optimiser.parts(plans[..., 0])
    places = optimiser.stages.places
    parts.z[:, places.x] = x
    parts.u[:] = u
    parts.multipliers[:] = optimiser.settings.prices
    if gains is not None:
        parts.gains[..., (places.x + places.held)[: gains.shape[2]]] = gains
    return plans


def following(optimiser: Optimiser, periods: int, x: Array, regulator: Feedback) -> Array:
    """Return the plan that an affine controller makes, with its angles measured from the state x."""
    gains, offsets, _ = regulator.affine(periods, len(x) + optimiser.stages.parts.held)
    return holding(optimiser, periods, x, offsets + gains[..., : len(x)] @ x, gains)


def shaken(optimiser: Optimiser, plans: Array, count: int, random: np.random.Generator) -> Array:
    """Return so many plans: the given ones, and then the same with smooth random changes in opposite pairs."""
    periods, _, given = plans.shape
    settings = optimiser.settings
    pairs = np.arange(max(-(-(count - given) // 2), 0))
    changed = plans[..., np.repeat(pairs % given, 2)]
    inputs = optimiser.parts(changed).u
    for pair in pairs:
        knots = np.linspace(0, periods - 1, min(_KNOTS[pair % len(_KNOTS)], periods))
        size = np.where(np.isfinite(settings.half_range) & (pair % 3 == 2), settings.half_range, settings.reach)
        change = hat_functions(periods, knots) @ random.standard_normal((len(knots), len(size))) * size
        inputs[..., 2 * pair] += change
        inputs[..., 2 * pair + 1] -= change
    return np.dstack([plans, changed])[..., :count]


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
    optimiser.parts(plans).multipliers[:] = optimiser.settings.prices[:, None]
    return plans
