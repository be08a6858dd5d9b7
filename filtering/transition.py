"""A model in the discrete-time form that filterpy and other Kalman libraries take."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..engine import checks
from ..engine.caching import built_once
from ..engine.checks import Array, Vector
from ..engine.compiler import Kernel, Program
from ..engine.compiler.formula import Formula, ca, column, split
from ..engine.errors import InputError, NumericalError
from ..engine.floats import HUGE
from ..sde import Model
from ..sde.dynamics import Dynamics
from ..sde.model import model_arguments
from ..sde.schemes.scheme import Point
from .algebra import lower_factor
from .kalman.belief import Belief
from .kalman.bounds import Walls
from .kalman.prediction import MOST_ATTEMPTS, STALLED, Limits, Moments, Predictor
from .kalman.recursion import GAUSSIAN_TOLERANCE

_NARROW = 2.0**-20


@built_once
def _kernel(moments: Moments, linked: bool) -> Kernel:
    dynamics = moments.dynamics
    program = Program(firm_zero=dynamics.singular, solo=True)
    _, states, inputs, parameters = dynamics.sizes
    u, p = split(program.shared("arguments", inputs + parameters), inputs, parameters)
    start, end = split(program.shared("times", 2), 1, 1)
    belief = Belief.empty(program, states, linked)
    belief.read("belief")
    belief.mark_origin()
    walls = Walls(program, dynamics, singular=False) if dynamics.space.bounded else None
    predictor = Predictor(belief, moments, column(HUGE, 0), Limits(GAUSSIAN_TOLERANCE / 100, MOST_ATTEMPTS, 0), walls)
    crossing = predictor.predict(Point(start, None, u, ca.SX.zeros(dynamics.slope_size), p), end)
    program.write("unfinished", crossing.unfinished)
    belief.write("result")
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
        # With no noise to cover it, an error in the transition matrix shows in full.
        silent = Formula(model.dynamics.sizes, (), (), (len(model.states), 0))
        self._without_noise = dataclasses.replace(model.dynamics, diffusion=silent)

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
        known = np.zeros((len(self.model.states),) * 2)
        return self._predict(self._without_noise, x, dt, u, t, known, linked=False)[0].reshape(np.shape(x))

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
        states = len(self.model.states)
        # The belief is too narrow to feel a bound. Its covariance with the origin is F times its own.
        factor = self._predict(self._without_noise, x, dt, u, t, _NARROW * np.eye(states), linked=True)[1:] / _NARROW
        return factor[:states] @ factor[states:].T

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
        states = len(self.model.states)
        cov = np.zeros((states, states)) if cov is None else checks.array("cov", cov)
        if cov.shape != (states, states):
            raise InputError(f"cov must be {states} by {states}, not {cov.shape}.")
        factor = self._predict(self.model.dynamics, x, dt, u, t, lower_factor(cov), linked=False)[1:]
        transition = self.jacobian(x, dt, u, t) if cov.any() else cov
        return factor @ factor.T - transition @ cov @ transition.T

    def _predict(
        self, dynamics: Dynamics, x: ArrayLike, dt: float, u: Any, t: float, factor: Array, linked: bool
    ) -> Array:
        """Return the records of the belief after dt."""
        if checks.number("dt", dt) < 0:
            raise InputError(f"dt must not be negative, but is {dt}.")
        t, mean, inputs, p = model_arguments(self.model, t, np.ravel(x), u)
        arrays = {
            "arguments": np.append(inputs, p),
            "times": [t, t + dt],
            "belief": np.vstack([mean, factor])[..., None],
        }
        moments = Moments(dynamics, "none", "explicit")
        records = {"result": 1 + len(mean) * (1 + linked)}
        outputs = _kernel(moments, linked)(1, arrays, records=records)
        if outputs["unfinished"] == STALLED:
            outputs = _kernel(moments.when_stiff, linked)(1, arrays, records=records)
        if outputs["unfinished"] or not np.isfinite(outputs["result"]).all():
            raise NumericalError(
                f"The model blows up within {dt:g} of time {t:g}, from the state {x}. Use a shorter dt."
            )
        return outputs["result"][..., 0]
