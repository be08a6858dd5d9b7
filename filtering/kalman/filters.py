"""The extended and the unscented Kalman filter."""

from __future__ import annotations

from collections.abc import Sequence

from ...sde import Model
from ...sde.schemes.method import SchemeName
from ..filter import Filter
from ..prior import Prior
from ..sensors import Sensor
from .recursion import GAUSSIAN_TOLERANCE, KalmanRecursion


class GaussianFilter(Filter):
    """What the extended and the unscented filter share."""

    _method = "ekf"

    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor] | Sensor,
        prior: Prior,
        *,
        scheme: SchemeName = "auto",
        order: float | None = None,
        step: float | None = None,
        tolerance: float = GAUSSIAN_TOLERANCE,
    ) -> None:
        super().__init__(KalmanRecursion(self._method, model, sensors, prior, order, step, tolerance, scheme))


class ExtendedKalmanFilter(GaussianFilter):
    """The Kalman filter of the model's linearisation about the mean. It is exact for a linear model.

    It carries a square root of the covariance. Noise that depends on the state is averaged over the belief, and
    the estimate is truncated at the bounds.

    Parameters
    ----------
    model : sde.Model
    sensors : sequence of Sensor
        They must be Gaussian.
    prior : Prior
    scheme : {"auto", "taylor", "exponential"}
        By default steps are explicit, and exponential where the model is stiff. "taylor" asks for the moments of
        the Taylor-Ito step, as an `order` does.
    order : {0.5, 1.0, 1.5, 2.0, 2.5, 3.0}, optional
        Predict with the mean and covariance of this scheme's step. The default Runge-Kutta rule is more accurate
        for the same work.
    step : float, optional
        The longest step. By default steps adapt. Without an `order`, a linear model needs none.
    tolerance : float
        The error of the adaptive steps between two rows, in standard deviations of the belief.
    """


class UnscentedKalmanFilter(GaussianFilter):
    """A Kalman filter that linearises through sigma points, so it feels curvature across the belief.

    The points are carried across the whole gap between rows. It costs a few times as much as the extended filter.

    Parameters
    ----------
    model, sensors, prior, scheme, order, step, tolerance
        As for `ExtendedKalmanFilter`.
    """

    _method = "ukf"
