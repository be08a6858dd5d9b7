"""The extended and the unscented Kalman filter."""

from __future__ import annotations

from collections.abc import Sequence

from ...sde import Model
from ...sde.schemes.method import SchemeName
from ..filter import Filter
from ..findings import SLIGHT_BEND
from ..prior import Prior
from ..recursion import Pass
from ..sensors import Sensor
from ..state import FilterState
from .recursion import GAUSSIAN_TOLERANCE, KalmanRecursion


class CheckedRecursion(KalmanRecursion):
    """Asks the mixture filter about a pass that was bent."""

    def second_opinion(self, start: FilterState, taken: Pass) -> list[str]:
        if taken.track.bends.max() <= SLIGHT_BEND:
            return []
        from ..mixture.second_opinion import second_opinion  # most runs need not load the mixture filter

        return second_opinion(self, self.numerics, self.order, start, taken)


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
        check: bool = True,
    ) -> None:
        super().__init__(CheckedRecursion(self._method, model, sensors, prior, order, step, tolerance, scheme, check))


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
    check : bool
        Measure how the model and the sensors bend across the belief, and warn if one Gaussian will not do. Where they
        bend, `run` and `forecast` compare some rows with the mixture filter, which may take seconds.
    """


class UnscentedKalmanFilter(GaussianFilter):
    """A Kalman filter that linearises through sigma points, so it feels curvature across the belief.

    The points are carried across the whole gap between rows. It costs a few times as much as the extended filter.

    Parameters
    ----------
    model, sensors, prior, scheme, order, step, tolerance, check
        As for `ExtendedKalmanFilter`.
    """

    _method = "ukf"
