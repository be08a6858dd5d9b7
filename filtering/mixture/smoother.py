"""Rauch-Tung-Striebel smoothing along the particles' lines of descent."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...engine.checks import Array
from ...sde.space import StateSpace
from ..findings import Doubt
from ..particle.genealogy import enough_ancestors, longest_lag
from ..rows import Track

# A Gaussian remembers further back than a point does, and its lines die out more slowly.
_MOST_LAG = 2000
Summarise = Callable[[int, Array, Array, Array], tuple[Array, Array]]


@dataclass
class _LinkedRow:
    """A row's particles, along the first axis. Given the state x, the last row's is origin + gain (x - mean)."""

    row: int
    parents: Array
    mean: Array
    cov: Array
    origin: Array
    gain: Array
    rest: Array  # the covariance of that


class Lineages:
    """Along one line the model is linear, so a pass back from the present is exact for the lines that are left.

    Resampling thins them out. When too few reach the oldest open row, the older half of the open rows is settled.
    """

    def __init__(self, track: Track, summarise: Summarise, space: StateSpace) -> None:
        """`summarise` gives the moments of a row's mixture, from its means, covariances and weights."""
        self._track, self._summarise, self._space = track, summarise, space
        self._open: list[_LinkedRow] = []
        self._roots, self._weights = np.zeros(1, dtype=int), np.ones(1)  # each particle's ancestor in the oldest row
        self._rows = 0

    def extend(self, parents: Array, linked: Array, weights: Array) -> None:
        """Add a row's records, as (particle, record, entry), of beliefs that are linked to these parents."""
        states = linked.shape[2] // 2
        while self._open and self._too_old(parents, weights, linked.size):
            self._track.flags[self._open[0].row] += Doubt.UNSMOOTHED.bit * (len(self._open) == 1)
            self._settle(max(len(self._open) // 2, 1))
        factor, cross, rest = linked[:, 1 : 1 + states, :states], *np.split(linked[:, 1 + states :], 2, axis=2)
        # A direction without variance has a zero column in both, so any pivot will do there.
        solvable = factor + np.eye(states) * (factor.diagonal(axis1=1, axis2=2) == 0)[:, None]
        gain, (mean, origin) = np.linalg.solve(solvable.mT, cross.mT).mT, np.split(linked[:, 0].copy(), 2, axis=1)
        self._roots = self._roots[parents] if self._open else np.arange(len(weights))
        self._open.append(_LinkedRow(self._rows, parents, mean, factor @ factor.mT, origin, gain, rest @ rest.mT))
        self._weights, self._rows = weights, self._rows + 1

    def finish(self) -> None:
        """Settle the remaining rows."""
        self._settle(len(self._open))

    def _too_old(self, parents: Array, weights: Array, floats: int) -> bool:
        if len(self._open) >= longest_lag(floats, _MOST_LAG):
            return True
        shares = np.bincount(self._roots[parents], weights)
        return shares.sum() ** 2 < enough_ancestors(len(self._open[0].mean)) * (shares @ shares)

    def _settle(self, count: int) -> None:
        """Pass back through all open rows, and close the oldest."""
        mean, cov, weights = self._open[-1].mean, self._open[-1].cov, self._weights
        for age, generation in reversed(list(enumerate(self._open))):
            if age < count:
                self._track.mean[generation.row], self._track.cov[generation.row] = self._summarise(
                    generation.row, mean, cov, weights
                )
            if age:
                mean = generation.origin + (generation.gain @ (mean - generation.mean)[..., None])[..., 0]
                cov = generation.rest + generation.gain @ cov @ generation.gain.mT
                if self._space.angles:
                    mean = self._space.nearest(mean, mean[_heaviest_sibling(generation.parents, weights)])
                mean, cov, weights = _merged(generation.parents, len(self._open[age - 1].mean), mean, cov, weights)
        del self._open[:count]
        self._roots = np.arange(len(self._weights))
        for generation in self._open[:0:-1]:
            self._roots = generation.parents[self._roots]


def _heaviest_sibling(parents: Array, weights: Array) -> Array:
    return np.lexsort((-weights, parents))[np.searchsorted(parents, parents)]


def _merged(parents: Array, count: int, mean: Array, cov: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return each parent's moments and weight from those of its children, which come in the parents' order."""
    living, firsts = np.unique(parents, return_index=True)
    if len(living) == len(parents) == count:
        return mean, cov, weights
    totals, means, covs = np.zeros(count), np.zeros((count, *mean.shape[1:])), np.zeros((count, *cov.shape[1:]))
    totals[living] = np.add.reduceat(weights, firsts)
    shares = (weights / np.where(totals, totals, 1)[parents])[:, None]
    means[living] = np.add.reduceat(shares * mean, firsts)
    offsets = mean - means[parents]
    covs[living] = np.add.reduceat(shares[..., None] * (cov + offsets[..., None] * offsets[:, None]), firsts)
    return means, covs, totals
