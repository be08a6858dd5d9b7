"""The operating point about which a problem is expanded."""

import numpy as np

from ..engine.checks import Array
from ..engine.floats import LARGE
from ..sde.model import bounds_of
from .problem import Problem


def operating_point(problem: Problem) -> tuple[Array, Array]:
    """Return the cheaper equilibrium of those found from the origin and from the prior's mean."""
    from scipy.optimize import minimize

    model, task, states = problem.model, problem.task, len(problem.model.states)
    mean, rest = problem.start.moments(model)[0], problem.rest[:, 0]

    def figures(z: Array) -> Array:
        """Return the change over the horizon at this rate: in each state, and in the cost."""
        point = problem.edges[-1], [*z[:states], 0], z[states:], problem.values(problem.edges[-1])
        change = task.dynamics.drift(*point) * problem.cost.horizon
        return np.nan_to_num(np.append(change[:-1], change[-1] + task.terminal(*point)), nan=LARGE)

    bounds, found = bounds_of(model, model.states + model.inputs).T, []
    for guess in (model.dynamics.clip(np.zeros(states)), mean):
        first = np.append(guess, rest)
        units = np.abs(figures(first)) + 1
        balance = {"type": "eq", "fun": lambda z, units=units: (figures(z) / units)[:-1]}
        result = minimize(
            lambda z, units=units: figures(z)[-1] / units[-1],
            first,
            method="SLSQP",
            bounds=bounds,
            constraints=balance,
            tol=1e-12,
        )
        if np.abs(balance["fun"](result.x)).max() < 1e-5:
            found.append(result.x)
    best = min(found, key=lambda z: figures(z)[-1], default=np.append(mean, rest))
    return best[:states], best[states:]
