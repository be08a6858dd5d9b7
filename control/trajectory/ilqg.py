"""Design a trajectory with time-varying feedback: iterative linear-quadratic-Gaussian control."""

from __future__ import annotations

from ...engine import checks
from ...engine.checks import Vector
from ...filtering import Filter
from ...sde import Model
from ...sde.schemes.method import Accuracy, SchemeName
from ...sde.simulation.ensemble import InitialState
from ...sde.timeline import Inputs
from ..closed_loop.baselines import TrialCosts
from ..closed_loop.risk import RiskCheck
from ..controller import Controller
from ..cost import Cost
from ..draft import Draft
from ..options import DESIGN_TOLERANCE, ControlOptions
from ..portfolio import Portfolio
from ..problem import Problem
from .planning import keeping_the_risk, planned
from .search import STARTS

# This law is cheap to run, so its risk can be measured more finely than by default.
_BREACHES = 2000


def ilqg(
    model: Model,
    cost: Cost,
    prior: InitialState,
    *,
    period: float,
    inputs: Inputs | None = None,
    about: tuple[Vector, Vector] | None = None,
    starts: int = STARTS,
    feedback: Filter | None = None,
    scheme: SchemeName = "auto",
    order: float = 1.5,
    step: float | None = None,
    accuracy: Accuracy = "law",
    tolerance: float = DESIGN_TOLERANCE,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> Controller:
    """Plan a locally optimal trajectory, with feedback ``u = gain @ x + offset`` that changes along it.

    It suits many states and a noise that keeps the paths near the plan. Inputs keep their bounds and slew limits, and
    the noise may depend on state and input (Todorov and Li, 2005). Constraints are tightened by the spread of the
    closed loop, until they hold with the probability ``1 - risk`` on fresh paths. Where noise takes the paths beyond
    the reach of the plan's expansion, `dp` or `gradient` tells whether that matters.

    Parameters
    ----------
    model, cost, prior, period, inputs, about
        As for `lqr`.
    starts : int
        First guesses: the regulator, constant inputs, and random changes of those.
    feedback : filtering.Filter, optional
        The filter that the controller will see. Constraints are tightened until they hold in that loop.
    scheme, order, step, accuracy, tolerance, seed, threads, progress
        As for `sde.simulate`.

    Returns
    -------
    Controller
        Look at its ``converged`` and ``warnings``. Its ``params`` hold the "gain" and the "offset" of each period, and
        the planned "states" and "inputs".
    """
    options = ControlOptions.checked(scheme, order, step, accuracy, tolerance, seed, threads, progress)
    draft = Draft("ilqg", Problem.of(model, cost, prior, period, options, inputs, about), feedback, needs_horizon=True)
    with draft.progress(2) as tick:
        design = planned(draft, checks.count("starts", starts))
        tick(1)
        controller, complaints = keeping_the_risk(design, RiskCheck(design.problem, feedback, _BREACHES))
        tick(1)
    draft.warnings += complaints + design.warnings
    if not draft.warnings:
        ours = TrialCosts.of(design.problem, controller)
        draft.compare(ours, lqr=draft.regulator)
        Portfolio(draft, design).challenge(ours)
    return draft.finished(controller)
