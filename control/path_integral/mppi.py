"""Set up model-predictive path-integral control (MPPI) for a problem."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from typing import Literal

import numpy as np

from ...engine import checks
from ...engine.checks import Array, Vector
from ...engine.compiler import random_key, thread_count
from ...engine.errors import InputError, NumericalError, warn
from ...sde import Model
from ...sde.model import parameter_values
from ...sde.schemes.method import Accuracy, Method, SchemeName
from ...sde.simulation.ensemble import InitialState
from ...sde.timeline import Inputs, step_counts
from ..closed_loop.baselines import TrialCosts, constant_baselines, outdone
from ..closed_loop.pilot import pilot_runs
from ..controller import fields_for
from ..cost import Cost
from ..equilibrium import operating_point
from ..laws import Affine, Feedback
from ..linear_quadratic.riccati import possible_regulator
from ..predictive.mpc import cost_to_go, periods_ahead
from ..problem import DESIGN_TOLERANCE, Problem
from ..trajectory.ilqg import PlannedDesign, planned
from ..trajectory.neighbourhood import CostToGo
from .planner import Planner, Sampling, check_search
from .rollouts import Guide

# The lookaheads to try, in periods, for as long as each saves the first share of the cost. A kind of planner is
# given up once it costs the second share more than the best.
_PERIODS_AHEAD, _SAVING, _HOPELESS = (10, 20, 40, 80), 0.005, 0.5
# A trial has the paths that take about this many updates of a state's entry, within these limits.
_TRIAL_WORK, _FEWEST_TRIALS, _MOST_TRIALS = 2e8, 3, 32


def mppi(
    model: Model,
    cost: Cost,
    prior: InitialState,
    *,
    period: float,
    lookahead: float | None = None,
    inputs: Inputs | None = None,
    about: tuple[Vector, Vector] | None = None,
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
    threads: int | None = None,
) -> Planner:
    """Make a controller that plans afresh at every call, by sampling. It needs no gradient of the cost.

    It samples changes to the feedback of `ilqg`, and ends each plan in that design's cost to go. Where plain inputs
    do better on trial paths, it samples those, and charges the terminal cost where a plan ends. It prefers plans
    that keep the constraints in its scenarios, but promises no risk. It goes on planning past the horizon.

    Parameters
    ----------
    model, cost, prior, period, about
        As for `lqr`.
    lookahead : float, optional
        How far to plan. By default 10, 20, 40 or 80 periods, by trial.
    inputs : DataFrame, mapping or array_like, optional
        As for `mpc`.
    candidates, scenarios : int
        Each of the candidate plans is rolled out on each of the noise scenarios.
    iterations : int
        Improvements of the plan in each call. The first call makes ten times as many.
    exploration : array_like, optional
        The largest sd of the changes tried in each input. Zero keeps an input fixed. By default half
        its range, or what the feedback uses if that is far less.
    belief : {"cloud", "mean"}
        Start each scenario from its own sample of a filter's belief, or all from its mean.
    scheme, order, step, accuracy, tolerance, seed, threads
        As for `sde.simulate`.

    Returns
    -------
    Controller
    """
    problem = Problem.of(model, cost, prior, period, Method.of(order, step, accuracy, tolerance, scheme), inputs, about)
    ahead, seed, threads = periods_ahead(lookahead, problem), checks.count("seed", seed, least=0), thread_count(threads)
    cloud = checks.choice("belief", belief, ("cloud", "mean")) == "cloud"
    sizes = {"candidates": candidates, "scenarios": scenarios, "iterations": iterations}
    sizes = {name: checks.count(name, size) for name, size in sizes.items()}
    sds = None if exploration is None else checks.vector("exploration", exploration, problem.inputs)
    if sds is not None and (sds < 0).any():
        raise InputError(f"exploration is a standard deviation and must not be negative, not {sds}.")

    forecast, problem = problem.forecast, dataclasses.replace(problem, forecast=problem.forecast.or_zero()).ready()
    design = _design(problem, seed, threads) if sds is None or sds.all() else None
    trim = design.search.trim if design else operating_point(problem)
    regulator = design.search.regulator if design else (each := possible_regulator(problem, trim)) and each.controller
    found = pilot_runs(design.problem if design else problem, trim, design.controller() if design else regulator)
    problem, sds = found.problem.evenly_stepped(), found.reach if sds is None else sds
    plain = Planner(
        search=_search(problem, sizes, cloud, seed),
        task=problem.task,
        model_params=parameter_values(model),
        exploration=sds,
        moves=problem.moves,
        guide=Guide.holding(np.where(sds > 0, trim.u, problem.rest[:, 0]), len(model.states)),
        about=trim.point(problem),
        **fields_for(problem, "mppi"),
    )
    kinds = [dataclasses.replace(plain, guide=_guide(design)), plain] if design else [plain]
    controller, score = _best_by_trial(problem, kinds, (ahead,) if ahead else _PERIODS_AHEAD, found.guess, threads)
    warnings = [*problem.steps.warnings, *problem.forecast_warnings]
    if not (warnings or forecast.missing) and sds.all():
        baselines = constant_baselines(problem, trim) | {"lqr": regulator, "ilqg": design and design.controller()}
        warnings += outdone(problem, score, baselines, "Use mpc, or give more candidates, scenarios or lookahead.")
    controller.forecast, controller.failed_rollouts = forecast, 0
    controller.converged, controller.warnings = not warnings, warn(warnings)
    return controller


def _design(problem: Problem, seed: int, threads: int) -> PlannedDesign | None:
    """Return a plan with feedback, if there is one that can guide. A plan does not see the chance of a stop."""
    with contextlib.suppress(NumericalError):
        return None if problem.task.dynamics.stop else planned(problem, seed=seed, threads=threads)


def _search(problem: Problem, sizes: dict[str, int], cloud: bool, seed: int) -> Sampling:
    scheme = problem.steps.integrator.scheme
    return Sampling(
        candidates=sizes["candidates"],
        scenarios=sizes["scenarios"],
        iterations=sizes["iterations"],
        ahead=1,
        cloud=cloud,
        risk=problem.cost.risk if problem.constrained else None,
        order=problem.method.order,
        accuracy=problem.method.accuracy,
        steps=int(step_counts(0.0, problem.period, problem.shortest_step)),
        pieces=int(problem.steps.table.pieces.max()),
        key=random_key(seed, "mppi") >> 1,
        scheme=scheme.name,
        flow=getattr(scheme, "flow", False),
        follows_forcing=not problem.method.step,
        discount=float(problem.cost.discount),
    )


def _guide(design: PlannedDesign) -> Guide:
    """Return a design's law and cost to go, with room for the last input even where that does not matter."""
    stages, stationary = design.plan.optimiser.stages, design.search.stationary(design.plan.optimiser)
    absent, (endings, known) = stages.parts.u - stages.parts.held, cost_to_go(design, stationary)

    def widened(values: Array, axis: int, before: int = 0) -> Array:
        return np.insert(values, [before + stages.parts.x] * absent, 0, axis=axis)

    gains, offsets, centres = (np.concatenate(parts) for parts in zip(design.plan.law, stationary.law))
    law = Affine(widened(gains, 2), offsets, widened(centres, 1))
    return Guide(law, CostToGo(widened(widened(endings, 2), 1, before=2), known), stages.turns)


def _best_by_trial(
    problem: Problem, kinds: list[Planner], aheads: tuple[int, ...], feedback: Feedback | None, threads: int
) -> tuple[Planner, TrialCosts]:
    """Lengthen each kind's lookahead while that pays, and return the best on common paths."""
    search, tried = kinds[0].search, []
    work = search.candidates * search.scenarios * search.iterations * aheads[0] * search.steps * problem.periods
    paths = int(np.clip(_TRIAL_WORK / (work * len(problem.names)), _FEWEST_TRIALS, _MOST_TRIALS))
    first = TrialCosts.of(problem, feedback).typical(paths) if feedback else 0
    for kind in kinds:
        last = math.inf, math.inf
        for ahead in sorted({each if problem.endless else min(each, problem.periods) for each in aheads}):
            planner = dataclasses.replace(kind, search=dataclasses.replace(search, ahead=ahead))
            check_search(planner.search, problem.task.dynamics)
            score = TrialCosts.of(problem, planner, paths, threads, first)
            # A few paths cannot resolve a risk, so only one that is plainly too high counts.
            risk, mean = max(score.violation - problem.cost.risk - 1 / 4, 0), float(score.costs.mean())
            if not (risk, mean + _SAVING * abs(mean)) < last:
                break
            last = risk, mean
            tried.append((last, planner, score))
            least = min(each[0] for each in tried)
            if ahead > aheads[0] and last > (least[0], least[1] + _HOPELESS * abs(least[1])):
                break
    return min(tried, key=lambda each: each[0])[1:]
