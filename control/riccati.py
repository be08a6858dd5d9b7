"""The linear-quadratic regulator for a held input and noise that grows with state and input."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from ..engine import checks
from ..engine.caching import built_once
from ..engine.checks import Array, Vector
from ..engine.compiler.formula import Formula, Symbolic, ca, column, symbols
from ..engine.errors import InputError, NumericalError, warn
from ..engine.floats import LARGE, SMALL
from ..filtering.algebra import divide
from ..sde import Model
from ..sde.schemes.method import Method
from ..sde.simulation.ensemble import InitialState
from .closed_loop.loop import Loop
from .closed_loop.trials import with_chosen_steps
from .controller import Controller
from .cost import Cost
from .laws import Feedback, affine_feedback, no_feedback
from .problem import DESIGN_TOLERANCE, Problem
from .task import Task
from .trim import operating_point

_TRIALS = 256
# With more time scales than this in a period, an implicit solver is the quicker.
_STIFF = 100


def lqr(
    model: Model, cost: Cost, prior: InitialState, *, period: float, about: tuple[Vector, Vector] | None = None
) -> Controller:
    """Design the affine feedback that is exactly optimal for a linear model and a quadratic cost.

    The input is held over each period, and the noise may depend on state and input. Other problems are
    expanded about an operating point. Bounds only clip the input, and constraints are ignored.

    Parameters
    ----------
    model : sde.Model
    cost : Cost
    prior : filtering.Prior or array_like
        The first state, and the time at which the horizon starts.
    period : float
    about : (state, input), optional
        The operating point. By default, an equilibrium of locally least cost.

    Returns
    -------
    Controller
        Its ``params`` hold the "gain" and "offset" of each period.
    """
    problem = Problem.of(model, cost, prior, period, Method.of(1.5, None, "law", DESIGN_TOLERANCE))
    point = None
    if about is not None:
        if not isinstance(about, tuple | list) or len(about) != 2:
            raise InputError("about must be a pair: the state and the input of the operating point.")
        point = (
            checks.vector("The state of about", about[0], model.states),
            checks.vector("The input of about", about[1], model.inputs),
        )
    controller = regulator(problem, point)
    warnings = []
    if problem.constrained:
        warnings.append("lqr ignores the constraints. Use gradient or dp to keep them.")
    if cost.stop:
        warnings.append("lqr designs as if no run ever stopped. Use dp or mppi to make use of the stop.")
    with contextlib.suppress(NumericalError):
        warnings += _no_better_than_nothing(problem, controller)
    controller.converged, controller.warnings = not warnings, warn(warnings)
    return controller


def trial_costs(problem: Problem, controller: Feedback) -> Array:
    """Return the costs with the controller and without, on the same few paths. A failure counts as huge."""
    costs = [Loop(problem, each, 0, "survey").run(0, _TRIALS).costs for each in (controller, no_feedback(problem))]
    return np.clip(np.nan_to_num(costs, nan=LARGE), -LARGE, LARGE)


def _no_better_than_nothing(problem: Problem, controller: Feedback) -> list[str]:
    """Catch, on a few trial paths, a problem that its linear-quadratic expansion does not describe."""
    ours, idle = trial_costs(with_chosen_steps(Loop(problem, controller, 0, "survey"), _TRIALS), controller)
    excess = ours - idle
    worse = excess.mean() > 3 * excess.std() / _TRIALS**0.5 + 1e-3 * np.abs(idle).mean()
    inert = not (controller.params["gain"].any() or controller.params["offset"].any())
    if not (worse or (inert and idle.any())):
        return []
    return [
        "The regulator does no better than no control: about its operating point, the problem is not close to "
        "linear and quadratic. Give another `about`, or use gradient, dp or mppi."
    ]


def regulator(problem: Problem, about: tuple[Array, Array] | None = None) -> Feedback:
    """Solve backwards for the cost to go, a quadratic form in z = (x - x*, 1, u - u*)."""
    from scipy.integrate import solve_ivp

    x, u = about or operating_point(problem)
    expansion, known = _expansion(problem.task), len(x) + 1

    def expanded(t: float, origin: float) -> Array:
        return expansion(t, x, u, problem.values(origin)).reshape(-1, known + len(u), known + len(u))

    def rate(share: float, flat: Array, start: float, end: float) -> Array:
        _, running, drift, *noises = expanded(end - share * (end - start), start)
        form = flat.reshape(drift.shape)
        return (end - start) * (drift.T @ form + form @ drift + sum(b.T @ form @ b for b in noises) + running).ravel()

    def jacobian(share: float, flat: Array, start: float, end: float) -> Array:
        _, _, drift, *noises = expanded(end - share * (end - start), start)
        identity = np.eye(len(drift))
        return (end - start) * (
            np.kron(drift, identity) + np.kron(identity, drift) + sum(np.kron(b, b) for b in noises)
        ).T

    last = expanded(problem.edges[-1], problem.edges[-1])
    if not np.isfinite(last).all():
        raise NumericalError(
            f"The model or the cost has no finite derivatives at the state {x}, as a root or a length has none "
            "at zero. Write a squared length as x @ x, or give another `about`."
        )
    stiff = -np.real(np.linalg.eigvals(last[2])).min() * problem.period > _STIFF
    solver: dict[str, Any] = {"method": "LSODA", "jac": jacobian} if stiff else {"method": "DOP853"}
    form, laws, largest = last[0], [], np.zeros(len(u))
    free = np.ptp(problem.limits, axis=0)[:, 0] > 0
    for start, end in zip(problem.edges[-2::-1], problem.edges[:0:-1]):
        # Each period discounts to its own start, so nothing underflows however long the horizon is.
        form = form * np.exp(-problem.cost.discount * (end - start))
        size = np.abs(form).max() + (end - start) * np.abs(expanded(start, start)[1]).max() + SMALL
        precision = max(1e-9, 100 * np.spacing(abs(end)) / (end - start))  # Unix times are coarse
        with np.errstate(all="ignore"):
            solution = solve_ivp(
                rate, (0, 1), form.ravel(), **solver, args=(start, end), rtol=precision, atol=1e-14 * size
            )
        form = solution.y[:, -1].reshape(form.shape)
        # After a period that cancels all cost, what is left of an input's curvature is round-off.
        largest = np.maximum(largest, np.abs(np.diag(form)[known:]))
        acting = free & (np.abs(np.diag(form)[known:]) > 1e-12 * largest)
        on_input = form[known:, known:] * np.outer(acting, acting)
        if not solution.success or np.linalg.eigvalsh(on_input).min() < -1e-9 * np.abs(on_input).max():
            raise NumericalError(
                f"About the state {x}, the cost has no minimum in the input at time {start:.12g}. "
                "Give an operating point where the cost is convex, or use gradient or dp."
            )
        laws.append(-divide(form[:known, known:], on_input).T)
        closed = np.vstack([np.eye(known), laws[-1]])
        form = np.pad(closed.T @ form @ closed, (0, len(u)))
    gains, offsets = np.array(laws)[::-1, :, :-1], np.array(laws)[::-1, :, -1]
    return affine_feedback(problem, "lqr", gains, u + offsets - gains @ x)


def _arguments(task: Task) -> tuple[list[Symbolic], list[Symbolic]]:
    """Return symbols (t, x, u, p) without the cost's state, and the same with it."""
    _, states, inputs, parameters = task.dynamics.sizes
    t, x, u, p = symbols(1, states - 1, inputs, parameters)
    return [t, x, u, p], [t, column(x, 0), u, p]


@built_once
def _expansion(task: Task) -> Formula:
    """Return the matrices in z of the terminal cost, the running cost, the drift and each noise, stacked."""
    arguments, point = _arguments(task)
    _, x, u, _ = arguments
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
