"""The linear-quadratic regulator, and the check that it suits the problem."""

from __future__ import annotations

from ...engine.checks import Vector
from ...engine.errors import NumericalError
from ...engine.floats import LARGE
from ...sde import Model
from ...sde.simulation.ensemble import InitialState
from ...sde.timeline import Inputs
from ..closed_loop.baselines import TRIAL_PATHS, TrialCosts
from ..closed_loop.loop import ClosedLoop
from ..closed_loop.trials import with_chosen_steps
from ..controller import Controller
from ..cost import Cost
from ..draft import Draft
from ..findings import REMEDIES, DesignDoubt
from ..laws import Feedback, no_feedback
from ..options import ControlOptions
from ..portfolio import Portfolio
from ..problem import Problem
from .expansion import is_exact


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
    Without a horizon, the gain is the cheapest that stabilises the plant, also where the cost does not count a state.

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
    draft = Draft("lqr", Problem.of(model, cost, prior, period, ControlOptions.checked(), inputs, about))
    problem = draft.problem
    controller = draft.own_regulator()
    if not (problem.constrained or (is_exact(problem) and controller.params["gain"].any())):
        try:
            _check_on_trial_paths(draft, controller)
        except NumericalError as error:
            draft.warnings.append(DesignDoubt.UNCHECKED(error=error))
    return draft.finished(controller)


def _check_on_trial_paths(draft: Draft, controller: Feedback) -> None:
    """Catch a problem that its linear-quadratic expansion does not describe."""
    remedy = REMEDIES["lqr"]
    problem = with_chosen_steps(ClosedLoop(draft.until_settled(), controller), TRIAL_PATHS)
    inert = not (controller.params["gain"].any() or controller.params["offset"].any())
    if inert and TrialCosts.of(problem, no_feedback(problem)).costs.any():
        draft.warnings.append(DesignDoubt.LQR_INERT(remedy=remedy))
        return
    ours = TrialCosts.of(problem, controller)
    before = len(draft.warnings)
    # Others would do better only by letting the plant run away.
    if not draft.riccati.uncounted:
        draft.compare(ours)
        Portfolio(draft).challenge(ours)
    if len(draft.warnings) == before and ours.costs.max() >= LARGE:
        draft.warnings.append(DesignDoubt.FAILS(remedy=remedy))
