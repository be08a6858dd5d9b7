"""Judge where a search ended: how well each parameter is known, and whether that is a peak."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...engine.checks import Array
from ...engine.compiler import Record
from ...engine.errors import listing
from ...engine.floats import TINY
from .climbing import GAIN, Summit
from .findings import TIED, FitDoubt
from .parameters import Coordinates
from .result import correlations

# A parameter is on its bound if it is within this many standard errors of it, and still pressing.
_PINNED = 0.01
# It must also have come this much closer than its guess, or else it may merely have no effect.
_APPROACHED = 0.5
# A parameter without bounds is not determined if its error exceeds its value, and this many times its guess.
_BEYOND_THE_GUESS = 10
# With less information than this, a factor of a million in a parameter would change the log-likelihood by under 1e-4.
_FLAT = 1e-6
# A surface averages over its design, so it shows a likelihood that is flat on one side as a peak with this sd or more.
_WIDE_SURFACE = 0.6


class Peak(Record):
    """A search's end, with its covariance in the free coordinates.

    That is NaN for a parameter on its bound, and has an infinite variance for one that is not determined at all.
    """

    z: Array
    cov: Array
    complaint: str = ""  # why it has not converged
    noise: Array | None = None  # the sd of z between seeds, if the likelihood is noisy
    resting: bool = False  # the search can get no further, although it has not converged
    runner_up: Array | None = None  # the coordinates of a distant peak that is nearly as high

    @classmethod
    def of(cls, coordinates: Coordinates, summit: Summit, curvature: Array) -> Peak:
        """Judge by the gradient and the observed information."""
        (_, gradient, information), (values, slopes) = summit.score, coordinates.values(summit.z)
        sd = 1 / np.sqrt(np.diag(information) + TINY)
        room = np.where(gradient < 0, values - coordinates.lower, coordinates.upper - values)
        guess = coordinates.values(coordinates.start)[0]
        approached = room < _APPROACHED * np.where(gradient < 0, guess - coordinates.lower, coordinates.upper - guess)
        pinned = (
            approached & (np.diag(information) > 0) & (room < _PINNED * sd * slopes) & (np.abs(gradient) * sd > _PINNED)
        )

        # In units of each parameter's own precision, a flat direction of the information is a trade-off.
        acting = ~pinned & (np.diag(information) > _FLAT)
        inner = np.ix_(acting, acting)
        units = np.outer(sd, sd)[inner]
        strengths, directions = np.linalg.eigh(information[inner] * units)
        seen = directions[:, strengths > 1e-9]
        vague = ~pinned
        vague[acting] = np.sum(seen**2, axis=1) < 1 - 1e-4
        observed = seen.T @ (curvature[inner] * units) @ seen
        peaked = bool((np.linalg.eigvalsh(observed) > 0).all())
        inverse = np.linalg.inv(observed) if peaked else np.diag(1 / strengths[strengths > 1e-9])
        cov = np.where(pinned | pinned[:, None], np.nan, 0.0)
        cov[inner] = seen @ inverse @ seen.T * units
        gain = float(gradient[acting] @ cov[inner] @ gradient[acting] / 2)
        cov[vague, vague] = np.inf
        if peaked and gain < GAIN:
            return cls(summit.z, cov)
        reason = f"the log-likelihood can still rise by about {gain:.2g}" if peaked else "it stopped at no peak"
        # From a point at which the search came to rest, it would go nowhere.
        remedy = (
            "It ran out of iterations, so go on from the fitted values."
            if summit.cut_short
            else "Give other guesses or more starts, or free fewer parameters."
        )
        return cls(summit.z, cov, f"{reason}. {remedy}", resting=not summit.cut_short)

    @property
    def flat(self) -> Array:
        """Which coordinates can change, alone or together, with no effect on the likelihood."""
        return np.isinf(np.diag(self.cov))

    @property
    def converged(self) -> bool:
        """Whether this is a peak."""
        return not (self.complaint or self.flat.any())

    @property
    def wide(self) -> Array:
        """Which coordinates are so uncertain that, as logarithms, they leave even the order of magnitude open."""
        return np.sqrt(np.diag(self.cov)) > (1 if self.noise is None else _WIDE_SURFACE)

    def intervals(self, coordinates: Coordinates, reach: float) -> Array:
        """Return the (parameter, end) values so many sd to each side. They keep within the bounds."""
        (values, slopes), steps = coordinates.values(self.z), reach * np.sqrt(np.diag(self.cov))
        logarithmic, ends = coordinates.bounded & ~self._near_a_bound(coordinates), []
        for side, bound in ((-1, coordinates.lower), (1, coordinates.upper)):
            end = np.where(logarithmic, coordinates.values(self.z + side * steps)[0], values + side * steps * slopes)
            ends.append(np.where(np.isinf(steps), bound, np.clip(end, coordinates.lower, coordinates.upper)))
        return np.column_stack(ends)

    def _near_a_bound(self, coordinates: Coordinates) -> Array:
        """Tell which parameters are known well for their size, but lie within two errors of a bound."""
        (values, slopes), sd = coordinates.values(self.z), np.sqrt(np.diag(self.cov))
        return coordinates.bounded & (sd > 1 / 2) & (sd * slopes < np.abs(values) / 4)

    def warnings(self, coordinates: Coordinates) -> Iterator[str]:
        """Yield what is in doubt."""
        names = np.array(coordinates.names)
        values, slopes = coordinates.values(self.z)
        sd = np.sqrt(np.diag(self.cov))
        vague = self.flat
        near = self._near_a_bound(coordinates)
        if self.complaint:
            yield FitDoubt.NOT_CONVERGED(complaint=self.complaint)
        doubts = {FitDoubt.ON_A_BOUND: np.isnan(sd), FitDoubt.UNDETERMINED: vague, FitDoubt.NEAR_A_BOUND: near}
        for kind, where in doubts.items():
            if where.any():
                yield kind(names=listing(names[where]))
        se = sd * slopes
        far = se > np.maximum(np.abs(values), _BEYOND_THE_GUESS * coordinates.scale)
        # With a bound, a coordinate is a logarithm.
        if (loose := np.where(coordinates.bounded, self.wide, far) & ~vague & ~near).any():
            shown = [f"{names[each]} ({values[each]:.2g} +- {se[each]:.2g})" for each in np.flatnonzero(loose)]
            yield FitDoubt.SIZE_UNKNOWN(names=listing(shown, 6))
        if (tied := (np.abs(correlations(self.cov)) > TIED).sum(axis=1) > 1).any():
            yield FitDoubt.ENTANGLED(names=listing(names[tied]))
        if self.runner_up is not None:
            others = coordinates.values(self.runner_up)[0]
            differing = np.flatnonzero(np.abs(self.runner_up - self.z) > sd)
            yield FitDoubt.SECOND_PEAK(values=listing([f"{names[each]} = {others[each]:.3g}" for each in differing], 6))
