"""The mixture filter."""

from __future__ import annotations

from collections.abc import Sequence

from ...engine.checks import Array
from ...sde import Model
from ...sde.schemes.method import Method, SchemeName
from ..filter import Filter
from ..prior import Prior
from ..sensors import Sensor
from .recursion import MIXTURE_TOLERANCE, MixtureRecursion


class MixtureFilter(Filter):
    """Particles that carry Gaussians, and are split only where the model bends.

    Each particle is a Kalman filter, weighted by how well it predicts the readings. So this is the Kalman filter on a
    linear model and a Rao-Blackwellised particle filter on a partly linear one, and it keeps several peaks. For a
    sensor whose errors are not Gaussian, it draws the states that the sensor reads.

    Parameters
    ----------
    model : sde.Model
    sensors : sequence of Sensor
    prior : Prior
    particles : int, optional
        By default 20,000 for up to two states, and fewer for more: 160,000 over their cube, but at least 200.
    bend : float, optional
        How far the model may depart from its tangent across one Gaussian, as a share of the spread. A smaller
        one has less bias and needs more particles. By default ``2 / sqrt(particles)``.
    scheme, order, step, tolerance
        As for `ExtendedKalmanFilter`.
    seed, threads
        As for `sde.simulate`.
    """

    recursion: MixtureRecursion

    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor] | Sensor,
        prior: Prior,
        *,
        particles: int | None = None,
        bend: float | None = None,
        scheme: SchemeName = "auto",
        order: float | None = None,
        step: float | None = None,
        tolerance: float = MIXTURE_TOLERANCE,
        seed: int | None = None,
        threads: int | None = None,
    ) -> None:
        numerics = Method.of(1.5 if order is None else order, step, "law", tolerance, scheme)
        super().__init__(MixtureRecursion(model, sensors, prior, particles, bend, numerics, order, seed, threads))

    @property
    def particles(self) -> Array:
        """The Gaussians' means, as (particle, state)."""
        return self.recursion.components(self._state)[0]

    @property
    def covariances(self) -> Array:
        """The Gaussians' covariances, as (particle, state, state)."""
        return self.recursion.components(self._state)[1]

    @property
    def weights(self) -> Array:
        """The Gaussians' weights, which add up to 1."""
        return self.recursion.components(self._state)[2]
