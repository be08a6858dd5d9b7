"""One experiment's log-likelihood and its derivatives at many points, which run side by side in a Gaussian filter.

A derivative that is carried through the filter does not see that the time of a jump moves: that at which
``where(t > lag, ...)`` switches, or at which a state crosses ``where(x > level, ...)``. So for such a model, each row's
residuals are differenced between neighbouring lanes. That needs no rule for each kind of event.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler.formula import Formula, column, dependence, symbols
from ...engine.floats import HUGE, LARGE
from ...sde.edges import jumps_at, side
from ...sde.model import parameter_values
from ...sde.timeline import step_counts
from ..kalman.kernel import Variant
from ..kalman.prediction import Limits
from ..kalman.recursion import KalmanRecursion
from ..recursion import Recursion
from .parameters import Coordinates
from .records import Recording

# Points are run in groups of about this many readings times lanes, which bounds the memory.
_AT_ONCE = 500_000


class Score(NamedTuple):
    """The log-likelihood, its gradient and Fisher's information, in the free coordinates.

    For several points, each has a first axis. Where the filter breaks down, the value is minus infinity.
    """

    value: Array
    gradient: Array
    information: Array

    def at(self, index: int | Array) -> Score:
        """Return the score of one point, or of some."""
        return Score(*(part[index] for part in self))


class Breaks(NamedTuple):
    """Where a model or its sensors are not smooth, as far as the free parameters can move that."""

    state_jumps: bool  # a state decides the side of a jump
    parameter_jumps: bool  # a free parameter does
    # One of these moves through the time between rows. Any other makes steps in the likelihood, which have no slope.
    moving: bool
    kinks: bool  # a state or a free parameter decides the side of a jump or of a kink, as in a saturation

    @classmethod
    def of(cls, recursion: Recursion, free: tuple[str, ...]) -> Breaks:
        """Look at the formulas."""
        dynamics = recursion.model.dynamics
        bank = recursion.sensors
        found = [_edges(each) for each in (dynamics.drift, dynamics.diffusion, *bank.values, *bank.sds)]
        jumps, reads = map(np.concatenate, zip(*found))
        t, x, u, p = np.split(reads, np.cumsum(dynamics.sizes[:3]), axis=1)
        by_state = x.any(axis=1)
        by_parameter = p[:, np.isin(list(recursion.model.params), free)].any(axis=1)
        in_dynamics = np.arange(len(jumps)) < len(found[0][0]) + len(found[1][0])
        in_time = t[:, 0] | u[:, np.greater(dynamics.degrees, 0)].any(axis=1)
        moving = by_state | (by_parameter & in_dynamics & in_time)
        kinds = jumps & by_state, jumps & by_parameter, jumps & moving, by_state | by_parameter
        return cls(*(bool(each.any()) for each in kinds))


@built_once
def _edges(formula: Formula) -> tuple[Array, Array]:
    """Tell for each jump or kink whether it is a jump, and which of the formula's arguments decide its side."""
    point = symbols(*formula.sizes)
    values = formula.values(*point)
    jumps = []
    sides = []
    for value, (name, *operands) in zip(values, formula.nodes):
        if jumps_at(name) or name in ("fmin", "fmax", "fabs"):
            jumps.append(jumps_at(name))
            sides.append(side(name, value, *(values[each] for each in operands)))
    return np.array(jumps, dtype=bool), dependence(column(*sides), column(*point))


class Slopes:
    """Scores points in one experiment's own coordinates, with every gate open.

    A point is given up where the filter needs more than `attempts` steps in one gap.
    """

    def __init__(self, record: Recording, coordinates: Coordinates, attempts: int, threads: int) -> None:
        recursion = self._recursion = cast(KalmanRecursion, record.recursion)
        rows = self._rows = record.rows
        step_counts(rows.starts, rows.times, recursion.numerics.step or np.inf)  # which refuses too many
        self._coordinates = coordinates
        self._threads = threads
        self._params = parameter_values(recursion.model)
        self._free = [list(recursion.model.params).index(name) for name in coordinates.names]
        self._settings = {
            "gates": [np.inf] * len(recursion.gates),
            "limits": Limits.of(recursion.numerics, attempts),
            "steps": [[HUGE], [0]],
        }

    def values(self, points: Array) -> Array:
        """Return the log-likelihoods alone, which take one lane each."""
        with np.errstate(all="ignore"):
            values = np.concatenate(
                [self._run(each, 0 * each)[0][:, 0].sum(axis=0) for each in self._groups(points, 1)]
            )
        return np.where(np.abs(values) < LARGE, values, -np.inf)

    def scores(self, points: Array, nudges: Array | None) -> Score:
        """Differentiate through the filter or, with `nudges`, take central differences of these sizes."""
        lanes = points.shape[1] if nudges is None else 1 + 2 * points.shape[1]
        with np.errstate(all="ignore"):
            found = [
                _score(*(self._carried(each) if nudges is None else self._differenced(each, nudges)))
                for each in self._groups(points, lanes)
            ]
        return Score(*map(np.concatenate, zip(*found)))

    def _groups(self, points: Array, lanes: int) -> list[Array]:
        size = max(_AT_ONCE // (self._rows.readings.size * lanes), 8 // lanes, 1)
        return [points[first : first + size] for first in range(0, len(points), size)]

    def _carried(self, points: Array) -> tuple[Array, Array]:
        count, size = points.shape
        terms, slopes = self._run(points.repeat(size, axis=0), np.tile(np.eye(size), (count, 1)))
        return terms[..., ::size], slopes.reshape(*slopes.shape[:2], count, size)

    def _differenced(self, points: Array, nudges: Array) -> tuple[Array, Array]:
        count, size = points.shape
        lanes = (points[:, None] + np.vstack([0 * nudges, np.diag(nudges), -np.diag(nudges)])).reshape(-1, size)
        terms = self._run(lanes, 0 * lanes)[0]
        centre, after, before = np.split(terms.reshape(*terms.shape[:2], count, -1), [1, 1 + size], axis=-1)
        return centre[..., 0], (after - before) / (2 * nudges)

    def _run(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """Return the (row, term, lane) log-likelihood, residuals and sds, and their slopes along the directions."""
        recursion = self._recursion
        values, slopes = self._coordinates.values(points)
        p = np.repeat(self._params[:, None], len(points), axis=1)
        p[self._free] = values.T
        along = np.zeros_like(p)
        along[self._free] = (slopes * directions).T
        variant = Variant(prior=(recursion.prior.mean, recursion.prior.cov))
        arrays = {**self._settings, "p": p, "directions": along}
        found = recursion.in_lanes(variant, len(points), self._rows, arrays, self._threads)["scores"]
        return found[:, : found.shape[1] // 2], found[:, found.shape[1] // 2 :]


def _score(terms: Array, slopes: Array) -> Score:
    """Fisher's information is the sum of (de' de + 2 ds' ds) / s^2, over the residuals e and their sds s."""
    sensors = terms.shape[1] // 2
    sds = terms[:, 1 + sensors :]
    scaled = slopes[:, 1:] / np.concatenate([sds, sds / 2**0.5], axis=1)[..., None]
    scaled = scaled.reshape(-1, *slopes.shape[2:]).swapaxes(0, 1)
    value = terms[:, 0].sum(axis=0)
    gradient = slopes[:, 0].sum(axis=0)
    information = scaled.swapaxes(1, 2) @ scaled
    sound = np.abs(value) + np.abs(gradient).sum(axis=1) + np.abs(information).sum(axis=(1, 2)) < LARGE
    value[~sound] = -np.inf
    gradient[~sound] = 0
    information[~sound] = np.eye(gradient.shape[1])
    return Score(value, gradient, information)
