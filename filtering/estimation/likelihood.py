"""A Gaussian filter's log-likelihood of some experiments, with its gradient and its information matrix."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.errors import InputError
from ...engine.floats import TINY
from ...engine.parallel import each
from ..kalman.recursion import KalmanRecursion
from .records import Placement, Recording
from .slopes import Breaks, Score, Slopes

_ROUGH_TOLERANCE = 0.01
# Differences are taken well within a standard error, and within 1% of a parameter that is barely determined.
_NUDGE_IN_SD, _LARGEST_NUDGE = 0.05, 0.01
# Before the errors are known, they are taken over this much: far more than the steps' error, and less than a feature.
_FIRST_NUDGE = 0.003
# Noise in the gradient that moves the peak by this many sd would keep Newton's method from converging.
_NOISE_IN_SD = 0.05


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The sum over the experiments, which the `workers` share."""

    records: Sequence[Recording]
    layout: Placement
    threads: int = 1
    workers: Executor | None = None
    attempts: int = 5000  # a point that needs more steps in one gap is given up, not waited for
    nudges: Array | float = _FIRST_NUDGE  # of each coordinate, for the gradient of a model with jumps
    _last: list[tuple[bytes, Score]] = field(default_factory=list, init=False)

    def but(self, **changes: object) -> Likelihood:
        """Return the likelihood with other records or other settings."""
        return dataclasses.replace(self, **changes)

    def rough(self) -> Likelihood:
        """Return the likelihood with longer steps, which will do for all but the last moves of a search."""
        loosened = (cast(KalmanRecursion, each.recursion).within(_ROUGH_TOLERANCE) for each in self.records)
        return self.but(records=[each.replace(recursion=new) for each, new in zip(self.records, loosened)])

    @lazy
    def readings(self) -> int:
        """How many readings there are."""
        return sum(int(np.sum(~np.isnan(record.rows.readings))) for record in self.records)

    @lazy
    def breaks(self) -> Breaks:
        """Where it may not be smooth."""
        return Breaks.of(self.records[0].recursion, self.layout.own.names)

    def __call__(self, z: Array) -> Score:
        """Return the score of one point."""
        for key, score in self._last[:]:
            if key == z.tobytes():
                return score
        score = self.scores(z[None]).at(0)
        # A search goes back and forth between its point and a trial.
        self._last[:] = [*self._last[-3:], (z.tobytes(), score)]
        return score

    def scores(self, points: Array) -> Score:
        """Return the scores of (point, coordinate) values."""
        count, size = points.shape
        total = Score(np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size)))
        places = self.layout.places
        for own, score in zip(places, self._own_scores([points[:, own] for own in places])):
            total.value[:] += score.value
            total.gradient[:, own] += score.gradient
            total.information[:, own[:, None], own] += score.information
        total.gradient[total.value == -np.inf] = 0
        return total

    def values(self, points: Array) -> Array:
        """Return the (experiment, point) log-likelihoods alone, which is quicker."""
        jobs = [(slopes, points[:, own]) for slopes, own in zip(self._slopes, self.layout.places)]
        return np.array(list(self._each(Slopes.values, jobs)))

    def allows(self, z: Array) -> bool:
        """Tell whether a filter takes these values. The likelihood alone does not mind a negative sd."""
        try:
            for record, params in zip(self.records, self.layout.params(z)):
                record.recursion.varied(params).first_state()
        except InputError:
            return False
        return True

    def nudges_at(self, z: Array) -> Array:
        """Return the sizes of differences that suit the standard errors here."""
        return np.minimum(_NUDGE_IN_SD / np.sqrt(np.diag(self(z).information) + TINY), _LARGEST_NUDGE)

    def is_noisy(self, z: Array) -> bool:
        """Tell whether the steps' errors swamp the differences, as they do where a state slides along a jump."""
        nudges = self.nudges_at(z)
        first, second = (self.but(nudges=share * nudges)(z).gradient for share in (1, 1 / 2))
        return bool((np.square(first - second) > _NOISE_IN_SD**2 * np.diag(self(z).information) + TINY).any())

    def information_about(self, z: Array) -> Array:
        """Return Fisher's information as the mean from both sides of a point, which may be on a kink."""
        nudge = self.nudges_at(z) / 10
        return self.scores(np.array([z - nudge, z + nudge])).information.mean(axis=0)

    def curvature(self, z: Array, widening: float = 1) -> Array:
        """Return the observed information, by central differences of each experiment's gradient."""
        sizes = widening * self.nudges_at(z)
        places = self.layout.places
        points = [z[own] + np.vstack([-np.diag(sizes[own]), np.diag(sizes[own])]) for own in places]
        total = np.zeros((len(z), len(z)))
        for own, score in zip(places, self._own_scores(points)):
            before, after = np.split(score.gradient, 2)
            total[np.ix_(own, own)] += (before - after) / (2 * sizes[own, None])
        return (total + total.T) / 2

    @lazy
    def _slopes(self) -> list[Slopes]:
        return [Slopes(record, self.layout.own, self.attempts, self.threads) for record in self.records]

    def _own_scores(self, points: Sequence[Array]) -> Iterable[Score]:
        """Score each experiment at its own points."""
        nudges = np.broadcast_to(self.nudges, len(self.layout.whole.names))
        sizes = [nudges[own] if self.breaks.moving else None for own in self.layout.places]
        return self._each(Slopes.scores, list(zip(self._slopes, points, sizes)))

    def _each(self, job: Callable[..., Any], jobs: list[tuple[Any, ...]]) -> Iterable[Any]:
        return each(job, jobs, self.workers if len(jobs) > 1 else None)
