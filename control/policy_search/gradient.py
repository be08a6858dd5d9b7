"""Design a feedback policy by its pathwise gradient."""

from __future__ import annotations

from typing import Literal

from ...engine import checks
from ...engine.checks import Vector
from ...engine.errors import InputError
from ...filtering import Filter
from ...sde import Model
from ...sde.schemes.method import Accuracy, SchemeName
from ...sde.simulation.ensemble import InitialState
from ...sde.timeline import Inputs
from ..closed_loop.baselines import TRIAL_PATHS, TrialCosts
from ..closed_loop.loop import quick_loop
from ..closed_loop.pilot import pilot_runs
from ..controller import Controller
from ..cost import Cost
from ..draft import Draft
from ..laws import Law
from ..options import DESIGN_TOLERANCE, ControlOptions
from ..portfolio import Portfolio
from ..problem import Problem
from .families import own_family
from .tuning import tuned


def gradient(
    model: Model,
    cost: Cost,
    prior: InitialState,
    *,
    period: float,
    inputs: Inputs | None = None,
    about: tuple[Vector, Vector] | None = None,
    policy: Literal["network", "affine"] | Law = "network",
    cvar: float | None = None,
    feedback: Filter | None = None,
    iterations: int = 600,
    paths: int | None = None,
    scheme: SchemeName = "auto",
    order: float = 1.5,
    step: float | None = None,
    accuracy: Accuracy = "law",
    tolerance: float = DESIGN_TOLERANCE,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> Controller:
    """Optimise a policy with exact gradients through the scheme. It suits many states, and finds a local optimum.

    The search starts from the best of `ilqg`, `lqr` and a constant input. With few states and no constraints, where
    noise takes the paths far from a plan, a network also starts as an imitation of `dp`. It never ends worse than a
    start that keeps the constraints. Those are kept with the probability ``1 - risk``, which is checked on fresh paths.

    Parameters
    ----------
    model, cost, prior, period, inputs, about
        As for `lqr`.
    policy : {"network", "affine"} or Law
        Time-varying affine feedback, with or without a layer of tanh units; or your own law.
    cvar : float, optional
        A level such as 0.9: minimise the mean of the worst tenth of the costs, not the mean of all.
    feedback : filtering.Filter, optional
        The filter that the controller will see. The policy is tuned on its estimates, and constraints are tightened
        until they hold in that loop.
    iterations : int
        Up to as many again are added while the cost still falls, and more to settle constraints.
    paths : int, optional
        Fresh paths for each iteration. By default 32 to 1,024, by the spread of the cost, and more for a small risk.
    scheme, order, step, accuracy, tolerance, seed, threads, progress
        As for `sde.simulate`.

    Returns
    -------
    Controller
        Look at its ``converged`` and ``warnings``.
    """
    options = ControlOptions.checked(scheme, order, step, accuracy, tolerance, seed, threads, progress)
    draft = Draft(
        "gradient", Problem.of(model, cost, prior, period, options, inputs, about), feedback, needs_horizon=True
    )
    iterations = checks.count("iterations", iterations, least=0)
    paths = None if paths is None else checks.count("paths", paths)
    if cvar is not None and not 0 <= checks.number("cvar", cvar) < 1:
        raise InputError(f"cvar is a level from 0 to below 1, such as 0.9, not {cvar!r}.")
    table = None
    if isinstance(policy, Law):
        problem = pilot_runs(draft.problem, draft.regulator).problem
        family = own_family(problem, policy)
    else:
        network = checks.choice("policy", policy, ("affine", "network")) == "network"
        portfolio = Portfolio(draft)
        # Neither a plan nor a slope leads from one optimum to a better one.
        # A grid knows no CVaR, and takes many solutions to settle a risk, which is left to `design`.
        if network and iterations and not (cvar or draft.problem.constrained or portfolio.plan_suffices):
            table = portfolio.dp
        problem, family = portfolio.family(network, table)
    controller = tuned(draft, problem, family, iterations, paths, cvar)
    if not (draft.warnings or cvar):
        draft.compare(TrialCosts.in_loop(quick_loop(problem, controller, feedback), TRIAL_PATHS), dp=table)
    return draft.finished(controller)
