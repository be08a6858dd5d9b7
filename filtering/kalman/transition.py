"""A model in the discrete-time form that filterpy and other Kalman libraries take."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...engine import checks
from ...engine.caching import built_once
from ...engine.checks import Array, Vector
from ...engine.compiler import Kernel, Program
from ...engine.compiler.formula import ca, split
from ...engine.errors import InputError, NumericalError
from ...sde import Model
from ...sde.model import model_arguments
from ...sde.schemes.scheme import Point
from ..algebra import packed_places
from .moments import Moments
from .prediction import StepControl, longest_steps, predict
from .recursion import GAUSSIAN_TOLERANCE, MOST_ATTEMPTS


@built_once
def _kernel(moments: Moments) -> Kernel:
    program, (_, states, inputs, parameters) = Program(firm_zero=moments.dynamics.singular), moments.dynamics.sizes
    record = program.shared("arguments", 3 + states + states**2 + inputs + parameters)
    t, x, u, p, cov, dt, most = split(record, 1, states, inputs, parameters, states**2, 1, 1)
    belief = program.variable(moments.join(x, ca.reshape(cov, states, states), ca.SX.eye(states)))
    control = StepControl(dt, 0, most, GAUSSIAN_TOLERANCE / 100, MOST_ATTEMPTS)
    predict(program, moments, Point(t, x, u, 0, p), belief, program.variable(dt), control)
    program.write("belief", belief)
    return program.compile()


class Transition:
    """The model over a time ``dt``, for a filter that you already have.

    Calling it is filterpy's ``fx(x, dt)``. Every method also takes the held input `u` and the time `t`.

    Parameters
    ----------
    model : sde.Model
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._moments = Moments(model.dynamics, unscented=False, order=None, linked=True)
        self._kernel = _kernel(self._moments)

    def __call__(self, x: ArrayLike, dt: float, u: Vector | None = None, t: float = 0.0) -> Array:
        """Return the state after `dt` without noise, in the shape of x.

        Parameters
        ----------
        x : array_like
            The state at time t.
        dt : float
        u : array_like or mapping, optional
            The held inputs. Zero by default.
        t : float

        Returns
        -------
        ndarray
        """
        return self._predict(x, dt, u, t, None)[0].reshape(np.shape(x))

    def jacobian(self, x: ArrayLike, dt: float, u: Vector | None = None, t: float = 0.0) -> Array:
        """Return the transition matrix F.

        Parameters
        ----------
        x, dt, u, t
            As for a call.

        Returns
        -------
        ndarray, shape (state, state)
        """
        return self._predict(x, dt, u, t, None)[2]

    def noise(
        self, x: ArrayLike, dt: float, u: Vector | None = None, t: float = 0.0, cov: ArrayLike | None = None
    ) -> Array:
        """Return the process noise Q.

        Parameters
        ----------
        x, dt, u, t
            As for a call.
        cov : array_like, optional
            The belief's covariance, which matters if the noise depends on the state.

        Returns
        -------
        ndarray, shape (state, state)
        """
        _, predicted, transition = self._predict(x, dt, u, t, cov)
        return predicted if cov is None else predicted - transition @ np.asarray(cov) @ transition.T

    def _predict(self, x: ArrayLike, dt: float, u: Any, t: float, cov: Any) -> tuple[Array, Array, Array]:
        states = len(self.model.states)
        cov = np.zeros((states, states)) if cov is None else checks.array("cov", cov)
        if cov.shape != (states, states) or checks.number("dt", dt) < 0:
            raise InputError(f"dt must not be negative and cov must be {states} by {states}, not {dt} and {cov.shape}.")
        point = model_arguments(self.model, t, np.ravel(x), u)
        arguments = np.hstack([*point, cov.ravel(), dt, longest_steps(self.model, np.array([t]), np.array([t + dt]))])
        belief = self._kernel(1, {"arguments": arguments})["belief"][:, 0]
        if not np.isfinite(belief).all():
            raise NumericalError(
                f"The model blows up within {dt:g} of time {t:g}, from the state {x}. Use a shorter dt."
            )
        transition = belief[self._moments.size :].reshape(states, states)
        return belief[:states], belief[states + packed_places(states)], transition
