"""Maximise a log-likelihood that is noisy or rough, by fitting a smooth surface to many of its values.

The points lie within a few standard errors of the estimate, where the likelihood's own fall outweighs its noise.
The regression's residuals then tell how far the noise has moved the peak.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from .verdict import Peak

# Returns the log-likelihood at each row of coordinates, with fresh noise.
Values = Callable[[Array], Array]

_MOST_ROUNDS, _REPEATS = 40, 12
# A round has this many points for each term of the surface, and no fewer than the second number.
_POINTS_FOR_A_TERM, _FEWEST_POINTS = 3, 60
# In the design's units: the longest step; a step that is short enough to end on; curvatures that show a design to fit.
_LONGEST_STEP, _SETTLED, _FITTING = 3, 0.7, (1 / 3, 3)
# In each direction, the likelihood falls across the design by at least this many times its noise.
_WIDENING = 2
# No design is wider than this in any coordinate. A likelihood that is flat across that does not determine a parameter.
_WIDEST, _FLATTEST = 1.0, 1e-2
# The peak must be placed to this share of a standard error. Points are added for the first, and the second will do.
_PRECISION, _TOLERABLE = 0.1, 0.25
_MOST_BATCHES = 12


def _terms(u: Array) -> Array:
    """Return a quadratic's terms, and the part of a cubic that would pass for a slope on a round design."""
    upper = np.triu_indices(u.shape[1])
    return np.column_stack([np.ones(len(u)), u, u[:, upper[0]] * u[:, upper[1]], u * (u**2).sum(axis=1)[:, None]])


class _Surface(NamedTuple):
    """A regression on the terms, and the covariance of its coefficients, which allows for uneven noise."""

    coefficients: Array
    cov: Array
    scatter: float

    @classmethod
    def through(cls, u: Array, values: Array) -> _Surface:
        terms = _terms(u)
        solver = np.linalg.pinv(terms)
        residuals = values - terms @ (coefficients := solver @ (values - values.max())) - values.max()
        # A residual understates its point's noise by the point's own pull on the surface.
        free = np.maximum(1 - np.einsum("ij,ji->i", terms, solver), 0.05)
        return cls(coefficients, solver * (residuals / free) ** 2 @ solver.T, math.sqrt(np.mean(residuals**2 / free)))

    def slopes(self, u: Array) -> Array:
        """Return the (direction, term) derivatives."""
        nudges = 1e-4 * np.eye(len(u))
        return (_terms(u + nudges) - _terms(u - nudges)) / 2e-4

    def curvature(self, u: Array) -> Array:
        rows = np.array([self.slopes(u - nudge) - self.slopes(u + nudge) for nudge in 1e-2 * np.eye(len(u))])
        return (matrix := rows @ self.coefficients / 2e-2) / 2 + matrix.T / 2


class _Design(NamedTuple):
    """The points are ``centre + u @ axes.T``, for u in a ball."""

    centre: Array
    axes: Array

    @classmethod
    def of(cls, centre: Array, cov: Array) -> _Design:
        variances, directions = np.linalg.eigh(cov)
        return cls(centre, directions * np.sqrt(np.clip(variances, 1e-24, _WIDEST**2)))

    def moved(self, step: Array, cov: Array) -> _Design:
        """Return the design about a point, with a covariance, both in this one's units."""
        return _Design.of(self.centre + self.axes @ step, self.axes @ cov @ self.axes.T)

    def draw(self, random: np.random.Generator) -> Array:
        size = len(self.centre)
        count = max(_POINTS_FOR_A_TERM * _terms(np.zeros((1, size))).size, _FEWEST_POINTS)
        u = random.standard_normal((count, size))
        return u * np.sqrt(random.uniform(0, 2 * size + 1, (count, 1)) / (u**2).sum(axis=1, keepdims=True))

    def points(self, u: Array) -> Array:
        return self.centre + u @ self.axes.T


def noisy_peak(rough: Values, values: Values, z: Array, cov: Array, random: np.random.Generator, remedy: str) -> Peak:
    """Search from a point and a guess at the covariance, by `rough` values until the peak is near.

    `remedy` says how to get less noise.
    """
    design = _Design.of(z, cov)
    for _ in range(_MOST_ROUNDS):
        heights = rough(design.points(u := design.draw(random)))
        repeats = rough(design.points(0.02 * random.standard_normal((_REPEATS, len(z)))))
        if not np.isfinite(repeats).all() or np.mean(sound := np.isfinite(heights)) < 0.9:
            design = _towards_the_best(design, u, heights)
            continue
        # With more noise the design must be wider, for the likelihood to fall by more than that.
        unit, surface = max(_WIDENING * float(repeats.std(ddof=1)), 1.0), _Surface.through(u[sound], heights[sound])
        if surface.scatter > unit + 1:
            design = _towards_the_best(design, u, heights)
            continue
        strengths, directions = np.linalg.eigh(surface.curvature(0 * z) / unit)
        inverse = directions / np.clip(strengths, 1 / 4, 16) @ directions.T
        step = inverse @ surface.slopes(0 * z) @ surface.coefficients / unit
        widest = np.linalg.norm(design.axes @ directions, axis=0) > 0.7 * _WIDEST
        fitting = ((strengths > _FITTING[0]) | widest) & (strengths < _FITTING[1])
        # Going half the way to a curvature keeps its noise from throwing the design about.
        halfway = directions / np.sqrt(np.clip(strengths, 1 / 16, 256)) @ directions.T
        design = design.moved(step * _LONGEST_STEP / max(np.linalg.norm(step), _LONGEST_STEP), halfway)
        if fitting.all() and np.abs(step).max() < _SETTLED and (peak := _settled(values, design, unit, random, remedy)):
            return peak
    complaint = f"the likelihood is too noisy or too uneven for a peak to be found. {remedy}"
    return Peak(design.centre, design.axes @ design.axes.T, complaint, np.full(len(z), np.nan))


def _towards_the_best(design: _Design, u: Array, heights: Array) -> _Design:
    """Where no quadratic fits, go by rank, as an evolution strategy does. Spread about the old centre can grow."""
    best = u[np.argsort(-heights)[: len(u) // 5]]
    if not np.isfinite(heights).any():
        return design.moved(0 * u[0], 4 * np.eye(u.shape[1]))
    relative = best.T @ best / len(best) / np.mean(u**2)
    return design.moved(best.mean(axis=0), (relative + np.eye(len(relative)) / 4) / 1.25)


def _settled(values: Values, design: _Design, unit: float, random: np.random.Generator, remedy: str) -> Peak | None:
    """Place the peak on fresh points, which have had no say in the design, until its error is small.

    None means that it lies too far out for this design.
    """
    u, heights, batches = np.zeros((0, len(design.centre))), np.zeros(0), 0
    while True:
        fresh, batches = design.draw(random), batches + 1
        sound = np.isfinite(found := values(design.points(fresh)))
        u, heights = np.vstack([u, fresh[sound]]), np.append(heights, found[sound])
        surface, top = _Surface.through(u, heights), 0 * design.centre
        for _ in range(5):
            strengths, directions = np.linalg.eigh(surface.curvature(top))
            # Along a flat direction, any step is as good as another.
            inverse = directions / np.maximum(strengths, unit / 4) @ directions.T
            top = top + inverse @ surface.slopes(top) @ surface.coefficients * (np.linalg.norm(top) < _LONGEST_STEP)
        strengths, directions = np.linalg.eigh(surface.curvature(top))
        spread = design.axes @ (directions / np.maximum(strengths, _FLATTEST) @ directions.T)
        cov, response = spread @ design.axes.T, spread @ surface.slopes(top)
        noise = np.sqrt(np.diag(response @ surface.cov @ response.T))
        determined = np.diag(cov) < _WIDEST**2
        error = (noise / np.sqrt(np.diag(cov)))[determined].max(initial=0)
        if error < _PRECISION or batches == _MOST_BATCHES:
            break
    if np.abs(top).max() > 2 * _SETTLED:
        return None
    complaint = f"the likelihood's noise moves the peak by {error:.2g} standard errors. {remedy}"
    return Peak(design.points(top), cov, complaint if error > _TOLERABLE else "", noise)
