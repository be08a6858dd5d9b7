"""Maximise a likelihood that has a gradient, in a trust region. Several searches can take their steps together."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.floats import TINY
from ...engine.progress import Progress, silent
from .likelihood import Likelihood
from .slopes import Score

# Converged means that a Newton step promises less than this gain in log-likelihood.
GAIN = 1e-3
# Fisher's scoring hands over to Newton's method at the first promise, and that ends at the second.
_CLOSE, _FINEST = 1e-5, 1e-11
# A search has come to rest once so many steps have gained next to nothing.
_PATIENCE = 15
# The curvature is measured again after a move of this many sd and this much in a coordinate, so many times at most.
_MOVED, _UNMOVED, _CURVATURES = 0.01, 1e-4, 12

# Is told the searches' points, their next steps and their (iteration, search) values so far. It tells which may end.
Futile = Callable[[Array, Array, Array], Array]


class Summit(NamedTuple):
    """Where a search ended. If it was `cut_short` by the limit on iterations, going on will help."""

    z: Array
    score: Score
    cut_short: bool = False

    @property
    def value(self) -> float:
        """The log-likelihood."""
        return float(self.score.value)


def climb(
    likelihood: Callable[[Array], Score],
    z: Array,
    iterations: int,
    tick: Progress = silent,
    curvature: Array | None = None,
    enough: float = _CLOSE,
) -> Summit:
    """Maximise from one point."""

    def scores(points: Array) -> Score:
        return Score(*(np.array([part]) for part in likelihood(points[0])))

    return climb_together(scores, z[None], iterations, tick, curvature, enough)[0]


def climb_together(
    scores: Callable[[Array], Score],
    points: Array,
    iterations: int,
    tick: Progress = silent,
    curvature: Array | None = None,
    enough: float = _CLOSE,
    futile: Futile | None = None,
) -> list[Summit]:
    """Maximise from each point in a trust region, which keeps a poor guess from leaping onto a plateau.

    Steps follow Fisher's information, unless a `curvature` is given. A search ends at a step that promises less than
    `enough`. No search depends on the others.
    """
    points = points.copy()
    best = scores(points)
    radii = np.full(len(points), 0.5)
    going = np.arange(len(points))
    history = np.empty((0, len(points)))
    for _ in range(iterations):
        value, gradient, information = best.at(going)
        matrices = information if curvature is None else curvature[None]
        steps = _steps_within(radii[going], gradient, matrices)
        promised = np.sum(steps * (gradient - (matrices @ steps[..., None])[..., 0] / 2), axis=1)
        history = np.vstack([history, best.value])
        worthwhile = promised >= enough
        if len(history) > _PATIENCE:
            worthwhile &= value - history[-_PATIENCE, going] >= GAIN / 100
        if futile:
            worthwhile &= ~futile(points[going], steps, history[:, going])
        going, steps, promised = (each[worthwhile] for each in (going, steps, promised))
        if not going.size:
            break
        trial = scores(points[going] + steps)
        share = (trial.value - best.value[going]) / promised
        tick(1)
        # The usual rule: shrink if the step gave under a quarter of its promise, and grow above three quarters.
        grown = np.minimum(np.where(share > 3 / 4, 2, 1) * radii[going], 2)
        radii[going] = np.where(share < 1 / 4, np.linalg.norm(steps, axis=1) / 4, grown)
        taken = share > 0
        points[going[taken]] += steps[taken]
        for kept, tried in zip(best, trial):
            kept[going[taken]] = tried[taken]
        # Round-off hides a smaller gain.
        if not (going := going[taken | (promised >= _CLOSE)]).size:
            break
    return [Summit(z, best.at(index), index in going) for index, z in enumerate(points)]


def _steps_within(radii: Array, gradients: Array, curvatures: Array) -> Array:
    """Return the least damped Newton steps that stay in their regions.

    Each system is equilibrated: SciPy's solver stalls when one parameter is known 1e9 times better than another.
    """
    identity = np.eye(gradients.shape[1])
    diagonals = curvatures.diagonal(axis1=1, axis2=2)

    def damped_by(damping: Array) -> tuple[Array, Array]:
        scale = 1 / np.sqrt(diagonals + damping[:, None])
        # The ridge keeps round-off from making a system singular.
        matrices = curvatures * (1 - identity) * scale[:, None] * scale[..., None] + (1 + 1e-13) * identity
        steps = scale * np.linalg.solve(matrices, (scale * gradients)[..., None])[..., 0]
        return steps, np.sum(steps**2, axis=1) <= radii**2

    # Bisection on a scale of logarithms finds the damping within a factor of two.
    unsafe = np.full(len(radii), 1e-9)
    safe = np.linalg.norm(gradients, axis=1) / radii + unsafe
    steps, inside = damped_by(unsafe)
    if inside.all():
        return steps
    safe[inside] = unsafe[inside]
    while (wide := safe > 2 * unsafe).any():
        middle = np.sqrt(safe * unsafe)
        inside = damped_by(middle)[1]
        safe = np.where(wide & inside, middle, safe)
        unsafe = np.where(wide & ~inside, middle, unsafe)
    return damped_by(safe)[0]


def _positive(curvature: Array) -> Array:
    """Turn each negative curvature over, so that Newton's steps lead away from a saddle."""
    scale = np.sqrt(np.abs(np.diag(curvature)) + TINY**0.5)
    strengths, directions = np.linalg.eigh(curvature / np.outer(scale, scale))
    return directions * np.abs(strengths) @ directions.T * np.outer(scale, scale)


def polished(
    likelihood: Likelihood, curvature_at: Callable[[Array], Array], summit: Summit, iterations: int, tick: Progress
) -> tuple[Summit, Array]:
    """Finish by Newton's method, and return the observed information too."""
    curvature = curvature_at(summit.z)
    summit = summit._replace(score=likelihood(summit.z))
    for _ in range(min(iterations, _CURVATURES)):
        before = summit
        summit = climb(likelihood, before.z, min(iterations, 4), tick, _positive(curvature), _FINEST)
        moved = summit.z - before.z
        in_sd = moved @ before.score.information @ moved
        if in_sd < _MOVED**2 or (np.abs(moved).max() < _UNMOVED and not summit.cut_short):
            return summit._replace(cut_short=False), curvature
        curvature = curvature_at(summit.z)
    return summit._replace(cut_short=True), curvature
