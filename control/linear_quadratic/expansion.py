"""A problem expanded about an operating point, in z = (x - x*, 1, u - u*). A cost to go is a quadratic form in z."""

from __future__ import annotations

import functools

import numpy as np

from ...engine.caching import built_once, exclusive
from ...engine.checks import Array
from ...engine.compiler.formula import Formula, Symbolic, ca, column, dependence, entries, split, symbols
from ...engine.errors import NumericalError
from ...engine.floats import SMALL
from ...sde.edges import find_edges
from ...sde.schemes.nearby import whole_model
from ..equilibrium import Trim
from ..problem import Problem
from ..task import Task

# With more time scales than this in a period, an implicit solver is the quicker.
_STIFF = 100


class QuadraticExpansion:
    """The matrices of the terminal cost, the running cost, the drift and each noise."""

    def __init__(self, problem: Problem, trim: Trim) -> None:
        self._problem, self._trim, self._formula = problem, trim, _matrices(problem.task)
        self.size = len(trim.x) + 1 + len(trim.u)
        self._last = last = self.at(problem.edges[-1], problem.edges[-1], problem.known[-1])
        if not np.isfinite(last).all():
            raise NumericalError(
                f"The model or the cost has no finite derivatives at the state {trim.x}, as a root or a length has "
                "none at zero. Write a squared length as x @ x, or give another `about`."
            )
        self.terminal, self.noisy = last[0], bool(np.delete(last[3:], len(trim.x), axis=2).any())
        self._stiff = -np.real(np.linalg.eigvals(last[2])).min() * problem.period > _STIFF

    def at(self, t: float, origin: float, known: Array) -> Array:
        """Return the stacked matrices at a time, with costs discounted to the origin."""
        point = t, self._trim.x, np.append(self._trim.u, known), self._problem.values(origin)
        return self._formula(*point).reshape(-1, self.size, self.size)

    def before(self, form: Array, start: float, end: float) -> Array:
        """Return the cost to go at a period's start, from that at its end. The result is NaN if this fails.

        Each period discounts to its own start, so nothing underflows however long the horizon is.
        """
        form = form * np.exp(-self._problem.cost.discount * (end - start))
        line = self._problem.forecast.timeline(np.array([start, end]))
        for row in reversed(range(len(line.inputs))):
            form = self._across(form, start, line.edges[row], line.edges[row + 1], line.inputs[row], line.slopes[row])
        return form

    def _across(self, form: Array, origin: float, start: float, end: float, known: Array, slope: Array) -> Array:
        """Solve -dS/dt = A'S + SA + sum(B'SB) + Q backwards."""
        from scipy.integrate import solve_ivp

        length, alike = end - start, self._problem.steady and not self._problem.cost.discount

        def matrices(share: float) -> Array:
            elapsed = (1 - share) * length
            return self._last if alike else self.at(start + elapsed, origin, known + elapsed * slope)

        def rate(share: float, flat: Array) -> Array:
            _, running, drift, *noises = matrices(share)
            form = flat.reshape(drift.shape)
            return length * (drift.T @ form + form @ drift + sum(b.T @ form @ b for b in noises) + running).ravel()

        def jacobian(share: float, flat: Array) -> Array:
            (_, _, drift, *noises), identity = matrices(share), np.eye(self.size)
            return length * (np.kron(drift, identity) + np.kron(identity, drift) + sum(np.kron(b, b) for b in noises)).T

        solve = functools.partial(solve_ivp, jac=jacobian) if self._stiff else solve_ivp
        method = "LSODA" if self._stiff else "DOP853"
        size = np.abs(form).max() + length * np.abs(matrices(1)[1]).max() + SMALL
        precision = max(1e-9, 100 * np.spacing(abs(end)) / length)  # Unix times are coarse
        with np.errstate(all="ignore"):
            solution = solve(rate, (0, 1), form.ravel(), method, rtol=precision, atol=1e-14 * size)
        return solution.y[:, -1].reshape(form.shape) * (1 if solution.success else np.nan)


@built_once
def _matrices(task: Task) -> Formula:
    _, states, inputs, parameters = task.dynamics.sizes
    arguments = t, x, every, p = symbols(1, states - 1, inputs, parameters)
    point, (u, _) = [t, column(x, 0), every, p], split(every, task.chosen, inputs - task.chosen)
    drift, noise = task.dynamics.drift.symbolic(*point), task.dynamics.diffusion.symbolic(*point)
    order = [*range(x.numel()), x.numel() + u.numel(), *range(x.numel(), x.numel() + u.numel())]

    def quadratic(value: Symbolic) -> Symbolic:
        hessian, slope = ca.hessian(value, column(x, u))
        return ca.blockcat(hessian / 2, slope / 2, slope.T / 2, value)[order, order]

    def linear(field: Symbolic) -> Symbolic:
        return ca.vertcat(
            ca.horzcat(ca.jacobian(field, x), field, ca.jacobian(field, u)), ca.SX(1 + u.numel(), len(order))
        )

    fields = [drift[:-1], *(noise[:-1, index] for index in range(noise.shape[1]))]
    blocks = [quadratic(task.terminal.symbolic(*point)), quadratic(drift[-1]), *map(linear, fields)]
    return Formula.of(arguments, ca.vertcat(*blocks), matrix=True)


@exclusive
def is_exact(problem: Problem) -> bool:
    """Tell whether the model is linear, the cost quadratic, and nothing has a limit."""
    task, matrices = problem.task, _matrices(problem.task)
    if task.dynamics.space.bounded or problem.limits.finite:
        return False
    _, x, u, _ = arguments = symbols(*matrices.sizes)
    one, size = x.numel(), x.numel() + 1 + task.chosen
    stacked = matrices.symbolic(*arguments)
    slopes = stacked[[row for row in range(stacked.shape[0]) if row % size != one], :][
        :, np.delete(range(size), one).tolist()
    ]
    smooth = not any(find_edges(each).sides.outputs for each in (whole_model(task.dynamics), task.terminal))
    return smooth and not dependence(slopes, column(x, u[: task.chosen])).any()


@built_once
def has_quadratic_cost(task: Task) -> bool:
    """Tell whether the running and the terminal cost are quadratic in the state and the chosen inputs."""
    _, x, u, _ = point = symbols(*task.dynamics.sizes)
    z = column(x, u[: task.chosen])
    costs = Formula.of(point, column(task.dynamics.drift.symbolic(*point)[-1], task.terminal.symbolic(*point)))
    hessians = [ca.vec(ca.hessian(each, z)[0]) for each in entries(costs.symbolic(*point))]
    return not (find_edges(costs).sides.outputs or dependence(column(*hessians), z).any())
