"""A Brownian path that stays the same for every step and order."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from ...engine import checks
from ...engine.checks import Array
from ...engine.compiler import random_key, standard_normals
from ...engine.errors import InputError


class WienerPath:
    """Brownian paths, known at a fixed resolution and straight in between.

    Within an interval the path has no area, and the Ito correction comes from the interval's length.
    Any step can follow it, on the grid or off it. The path starts at the simulation's first time.
    A seeded path is made as it is needed, a few paths at a time.

    Parameters
    ----------
    noises : int
    duration : float
    step : float, optional
        The resolution. By default the duration has 2**14 intervals.
    paths : int
    seed : int, optional

    Attributes
    ----------
    step : float
        The resolution.
    shape : tuple of int
        The numbers of paths, intervals and noises.
    seed : int or None
    """

    def __init__(
        self, noises: int, duration: float, *, step: float | None = None, paths: int = 1, seed: int | None = None
    ) -> None:
        duration = checks.positive("duration", duration)
        self.step = duration / 2**14 if step is None else checks.positive("step", step)
        noises = checks.count("noises", noises, least=0)
        checks.memory("One path", 8 * duration / self.step * (noises + 1), "Use a coarser resolution.")
        self.shape = (checks.count("paths", paths), math.ceil(duration / self.step * (1 - 1e-12)), noises)
        self.seed: int | None = checks.seed(seed)
        self._given: Array | None = None

    @classmethod
    def from_increments(cls, increments: ArrayLike, step: float) -> WienerPath:
        """Return the paths that have these increments.

        Parameters
        ----------
        increments : array_like, shape (path, interval, noise)
        step : float
            The time that each increment takes.

        Returns
        -------
        WienerPath
        """
        increments = checks.array("increments", increments)
        if increments.ndim != 3 or 0 in increments.shape[:2]:
            raise InputError(
                f"increments has shape {increments.shape}, but must be (path, interval, noise). "
                "For one path, pass increments[None]."
            )
        paths, intervals, noises = increments.shape
        made = cls(noises, intervals * checks.positive("step", step), step=step, paths=paths)
        made.seed, made._given = None, increments.transpose(1, 2, 0).copy()
        return made

    @property
    def duration(self) -> float:
        """The time that the path covers."""
        return self.shape[1] * self.step

    @property
    def increments(self) -> Array:
        """The increments, as (path, interval, noise)."""
        checks.memory("The increments", math.prod(self.shape), "Use fewer paths or a coarser resolution.")
        return self._rises(0, self.shape[0]).transpose(2, 0, 1).copy()

    @property
    def error_floor(self) -> float:
        """The root-mean-square Levy area of two noises that the straight pieces miss over the duration.

        A solution misses that of the unresolved Brownian path by about this, times the size of the
        commutator of its noises. `sde.convergence` measures the product for a model.
        """
        return math.sqrt(self.duration * self.step) / 2

    def __repr__(self) -> str:
        return f"WienerPath(shape={self.shape}, step={self.step:g}, error_floor={self.error_floor:.3g})"

    def _rises(self, first: int, count: int) -> Array:
        """Return some paths' increments, as (interval, noise, path)."""
        _, intervals, noises = self.shape
        if self._given is not None:
            return self._given[..., first : first + count]
        key = random_key(self.seed or 0, "wiener")
        normals = standard_normals(max(intervals * noises, 1), count, key=key, first_path=first)[: intervals * noises]
        normals *= math.sqrt(self.step)
        return normals.reshape(intervals, noises, count)


class Cutting:
    """A path's intervals, cut again at the ends of a run's steps, which are given as in a `StepTable`."""

    def __init__(self, path: WienerPath, start: Array, step: Array, steps: Array) -> None:
        checks.memory("The steps on a given path", 8 * steps.sum(), "Use a longer step.")
        self.path = path
        lengths = np.repeat(step, steps.astype(int))
        starts = np.repeat(start - start[0], steps.astype(int))
        within = np.concatenate([np.arange(1, count + 1) for count in steps])
        ends = (starts + within * lengths) / path.step
        slack = 1e-7 + 4 * np.spacing(np.abs(start).max()) / path.step
        ends = np.maximum.accumulate(np.where(np.abs(ends - np.round(ends)) < slack, np.round(ends), ends))
        if ends[-1] > path.shape[1]:
            raise InputError(
                f"The noise covers a time of {path.duration:.12g}, but the run needs {ends[-1] * path.step:.12g}. "
                "Give a longer path, or check its step."
            )
        edges = np.union1d(np.arange(math.ceil(ends[-1])), ends)
        self.intervals, self.shares = edges[:-1].astype(int), np.diff(edges)
        self.pieces = np.diff(np.searchsorted(edges, ends), prepend=0)
        self.floats = max(len(self.shares), path.shape[1]) * path.shape[2]  # for each path

    def arrays(self, first: int, count: int) -> dict[str, Array]:
        """Return what `Sampler.follow` reads, for some of the paths."""
        rises = self.path._rises(first, count)
        if (self.shares != 1).any():
            rises = rises[self.intervals] * self.shares[:, None, None]
        return {"pieces": self.pieces[:, None], "lengths": self.shares[:, None] * self.path.step, "rises": rises}
