"""A Gaussian filter's log-likelihood of some experiments, with its exact gradient and its information matrix."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np

from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.floats import TINY
from ...engine.parallel import each
from ...sde.model import parameter_values
from ..kalman.recursion import KalmanRecursion
from .parameters import Coordinates
from .records import Placement, Recording

# A trial point that makes the model this stiff is given up, not waited for.
_ATTEMPTS = 5000
_ROUGH_TOLERANCE = 0.01
# Differences are taken well within a standard error, and within 1% of a parameter that is barely determined.
_NUDGE_IN_SD, _LARGEST_NUDGE = 0.05, 0.01


class Score(NamedTuple):
    """The log-likelihood, its gradient and Fisher's information, in the free coordinates."""

    value: float
    gradient: Array
    information: Array

    @classmethod
    def impossible(cls, size: int) -> Score:
        """Return the score of a point at which the filter breaks down."""
        return cls(-np.inf, np.zeros(size), np.eye(size))


Scoring = Callable[[Array], Score]


class _Exact:
    """One experiment's score in its own coordinates, by derivatives through the filter. Every gate is open."""

    def __init__(self, record: Recording, coordinates: Coordinates, threads: int) -> None:
        model, self._coordinates = record.recursion.model, coordinates
        self._derivatives = cast(KalmanRecursion, record.recursion).differentiate(record.rows, _ATTEMPTS, threads)
        self._values = parameter_values(model)
        self._free = [list(model.params).index(name) for name in coordinates.names]

    def __call__(self, z: Array) -> Score:
        p, count = self._values.copy(), len(z)
        directions = np.zeros((len(p), count))
        p[self._free], directions[self._free, range(count)] = self._coordinates.values(z)
        if (found := self._derivatives(p, directions)) is None:
            return Score.impossible(count)
        return Score(found.value, found.slopes, found.scores.T @ found.scores)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The sum over the experiments, which the `workers` share."""

    records: Sequence[Recording]
    layout: Placement
    threads: int = 1
    workers: Executor | None = None
    _last: list[tuple[bytes, Score]] = field(default_factory=list, init=False)

    def but(self, **changes: object) -> Likelihood:
        """Return the likelihood with other records or other workers."""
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
    def _scorings(self) -> list[Scoring]:
        return [_Exact(record, self.layout.own, self.threads) for record in self.records]

    def __call__(self, z: Array) -> Score:
        """Return the score; where the filter breaks down, its value is minus infinity."""
        for key, score in self._last[:]:
            if key == z.tobytes():
                return score
        value, gradient, information = 0.0, np.zeros(len(z)), np.zeros((len(z), len(z)))
        places = self.layout.places
        for own, score in zip(places, self._scores(list(zip(self._scorings, z[places])))):
            value += score.value
            gradient[own] += score.gradient
            information[np.ix_(own, own)] += score.information
        score = Score(value, gradient, information) if value > -np.inf else Score.impossible(len(z))
        # A search goes back and forth between its point and a trial.
        self._last[:] = [*self._last[-3:], (z.tobytes(), score)]
        return score

    def curvature(self, z: Array) -> Array:
        """Return the observed information, by central differences of each experiment's gradient."""
        sizes = np.minimum(_NUDGE_IN_SD / np.sqrt(np.diag(self(z).information) + TINY), _LARGEST_NUDGE)
        places, total = self.layout.places, np.zeros((len(z), len(z)))
        jobs = [
            (scoring, z[own] + sign * nudge)
            for scoring, own in zip(self._scorings, places)
            for nudge in np.diag(sizes[own])
            for sign in (-1, 1)
        ]
        gradients = np.array([score.gradient for score in self._scores(jobs)]).reshape(*places.shape, 2, -1)
        for own, (before, after) in zip(places, gradients.swapaxes(1, 2)):
            total[np.ix_(own, own)] += (before - after) / (2 * sizes[own, None])
        return (total + total.T) / 2

    def _scores(self, jobs: list[tuple[Scoring, Array]]) -> Iterable[Score]:
        return each(cast(Callable[..., Score], operator.call), jobs, self.workers if len(jobs) > 1 else None)
