"""Set up model-predictive path-integral control (MPPI) for a problem."""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np

from ...engine import checks
from ...engine.checks import Vector
from ...engine.compiler import random_key
from ...engine.errors import InputError, warn
from ...sde import Model
from ...sde.model import parameter_values
from ...sde.schemes.method import Accuracy, Method, SchemeName
from ...sde.simulation.ensemble import InitialState
from ...sde.timeline import step_counts
from ..controller import fields_for
from ..cost import Cost
from ..problem import DESIGN_TOLERANCE, Problem
from ..survey import Survey, survey
from ..trim import operating_point
from .planner import Planner, Search, check_search

_PERIODS_AHEAD = 40
# On an unstable plant, every scenario of a longer plan falls, and the plans can no longer be told apart.
_E_FOLDINGS = 3.2


def mppi(
    model: Model,
    cost: Cost,
    prior: InitialState,
    *,
    period: float,
    lookahead: float | None = None,
    candidates: int = 64,
    scenarios: int = 16,
    iterations: int = 3,
    exploration: Vector | None = None,
    belief: Literal["cloud", "mean"] = "cloud",
    scheme: SchemeName = "auto",
    order: float = 1.5,
    step: float | None = None,
    accuracy: Accuracy = "law",
    tolerance: float = DESIGN_TOLERANCE,
    seed: int = 0,
) -> Planner:
    """Make a controller that plans afresh at every call. It needs no gradient of the cost, and no design time.

    It plans inputs, not feedback, so it does not foresee its own later corrections. It prefers plans that
    keep the constraints in its scenarios, but promises no risk. It goes on planning past the horizon.

    Parameters
    ----------
    model, cost, prior, period
        As for `lqr`.
    lookahead : float, optional
        How far to plan. By default 40 periods, or the time in which an error at `lqr`'s operating point
        grows 25-fold, if that is less. The terminal cost is charged where the plan ends.
    candidates, scenarios : int
        Each of the candidate plans is rolled out on each of the noise scenarios.
    iterations : int
        Improvements of the plan in each call. The first call makes ten times as many.
    exploration : array_like, optional
        The largest sd of the changes tried in each input. Zero keeps an input fixed. By default half
        its range, or what `lqr` uses if that is far less.
    belief : {"cloud", "mean"}
        Start each scenario from its own sample of a filter's belief, or all from its mean.
    scheme, order, step, accuracy, tolerance, seed
        As for `sde.simulate`.

    Returns
    -------
    Controller
    """
    problem = Problem.of(model, cost, prior, period, Method.of(order, step, accuracy, tolerance, scheme))
    ahead = None if lookahead is None else math.ceil(checks.positive("lookahead", lookahead) / period - 1e-9)
    cloud = checks.choice("belief", belief, ("cloud", "mean")) == "cloud"
    sizes = [
        checks.count(*pair)
        for pair in (("candidates", candidates), ("scenarios", scenarios), ("iterations", iterations))
    ]
    found = survey(problem)
    controller = planner(found, checks.count("seed", seed, least=0), exploration, ahead, cloud, *sizes)
    controller.warnings = warn(found.problem.steps.warnings)
    controller.converged = not controller.warnings
    return controller


def planner(
    found: Survey,
    seed: int,
    exploration: Any = None,
    ahead: int | None = None,
    cloud: bool = True,
    candidates: int = 64,
    scenarios: int = 16,
    iterations: int = 3,
) -> Planner:
    """Return the planner for a problem."""
    problem, model = found.problem.evenly_stepped(), found.problem.model
    if ahead is None:
        growth = model.dynamics.eigenvalues(problem.edges[-1], *operating_point(problem), parameter_values(model))[
            0
        ].real.max()
        ahead = math.ceil(np.clip(_E_FOLDINGS / max(growth * problem.period, 1e-9), 5, _PERIODS_AHEAD))
    exploration = checks.vector("exploration", found.reach if exploration is None else exploration, model.inputs)
    if (exploration < 0).any():
        raise InputError(f"exploration is a standard deviation and must not be negative, not {exploration}.")
    search = Search(
        candidates=candidates,
        scenarios=scenarios,
        iterations=iterations,
        ahead=min(max(ahead, 1), problem.periods),
        cloud=cloud,
        risk=problem.cost.risk if problem.constrained else None,
        order=problem.method.order,
        accuracy=problem.method.accuracy,
        steps=int(step_counts(0.0, problem.period, problem.shortest_step)),
        pieces=int(problem.steps.table.pieces.max()),
        key=random_key(seed, "mppi") >> 1,
        scheme=problem.steps.integrator.scheme.name,
        flow=getattr(problem.steps.integrator.scheme, "flow", False),
        follows_forcing=not problem.method.step,
    )
    check_search(search, problem.task.dynamics)
    return Planner(
        search=search,
        task=problem.task,
        model_params=parameter_values(model),
        exploration=exploration,
        **fields_for(problem, "mppi"),
    )
