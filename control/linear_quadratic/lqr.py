"""The linear-quadratic regulator, and the check that it suits the problem."""

from __future__ import annotations

from ...engine.checks import Vector
from ...engine.errors import NumericalError, warn
from ...engine.floats import LARGE
from ...sde import Model
from ...sde.schemes.method import Method
from ...sde.simulation.ensemble import InitialState
from ...sde.timeline import Inputs
from ..closed_loop.baselines import TRIAL_PATHS, TrialCosts, constant_baselines, outdone
from ..closed_loop.loop import ClosedLoop
from ..closed_loop.trials import with_chosen_steps
from ..controller import Controller
from ..cost import Cost
from ..equilibrium import Trim, operating_point, runaway_warnings
from ..laws import Feedback, no_feedback
from ..problem import DESIGN_TOLERANCE, Problem
from ..trajectory.search import planned_baseline
from .expansion import is_exact
from .riccati import regulator, until_settled


def lqr(
    model: Model,
    cost: Cost,
    prior: InitialState,
    *,
    period: float,
    inputs: Inputs | None = None,
    about: tuple[Vector, Vector] | None = None,
) -> Controller:
    """Design the affine feedback that is exactly optimal for a linear model and a quadratic cost.

    The input is held over each period, and the noise may depend on state and input. Other problems are
    expanded about an operating point. Bounds and slew limits only clip the input, and constraints are ignored.

    Parameters
    ----------
    model : sde.Model
    cost : Cost
    prior : filtering.Prior or array_like
        The first state, and the time at which the horizon starts.
    period : float
    inputs : DataFrame, mapping or array_like, optional
        The model's known inputs: a log; or, by name, a constant or a value for each period.
    about : (state, input), optional
        The operating point. By default that of `trim`.

    Returns
    -------
    Controller
        Its ``params`` hold each period's "gain" and "offset" in ``u = gain @ x + offset``, so python-control's K is
        minus the gain. "riccati" is its S: the cost to go is ``x @ S @ x`` plus terms of lower order.
    """
    method = Method.of(1.5, None, "law", DESIGN_TOLERANCE)
    problem = Problem.of(model, cost, prior, period, method, inputs, about).ready()
    exact, trim = is_exact(problem), operating_point(problem)
    controller, time_constant = regulator(problem, trim)
    # An expansion that is exact is so about any point.
    warnings = [*problem.forecast_warnings, *(() if exact else trim.warnings), *runaway_warnings(problem, trim)]
    if problem.constrained:
        warnings.append("lqr ignores the constraints. Use ilqg, mpc, gradient or dp to keep them.")
    if cost.stop:
        warnings.append("lqr designs as if no run ever stopped. Use dp or mppi to make use of the stop.")
    if not (problem.constrained or (exact and controller.params["gain"].any())):
        try:
            warnings += _unsuited(until_settled(problem, time_constant), trim, controller, plan=not warnings)
        except NumericalError as error:
            warnings.append(f"The design could not be checked on trial paths. {error}")
    controller.converged, controller.warnings = not warnings, warn(warnings)
    return controller


def _unsuited(problem: Problem, trim: Trim, controller: Feedback, plan: bool) -> list[str]:
    """Catch, on trial paths, a problem that its linear-quadratic expansion does not describe."""
    problem = with_chosen_steps(ClosedLoop(problem, controller, 0, "survey"), TRIAL_PATHS)
    ours, cause = (
        TrialCosts.of(problem, controller),
        "About its operating point, the problem is not close to linear and quadratic.",
    )
    remedy = f"{cause} Give another `about`, or use ilqg or mpc."
    inert = not (controller.params["gain"].any() or controller.params["offset"].any())
    if inert and TrialCosts.of(problem, no_feedback(problem)).costs.any():
        return [f"The regulator does no better than no control. {remedy}"]
    if beaten := outdone(problem, ours, constant_baselines(problem, trim), remedy):
        return beaten
    if plan and (beaten := outdone(problem, ours, planned_baseline(problem, trim), remedy)):
        return beaten
    return [f"On trial paths the design does not stay finite. {remedy}"] if ours.costs.max() >= LARGE else []
