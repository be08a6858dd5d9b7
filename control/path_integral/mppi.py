"""Set up model-predictive path-integral control (MPPI) for a problem."""

from __future__ import annotations

import dataclasses
import math
from typing import Literal

import numpy as np

from ...engine import checks
from ...engine.checks import Array, Vector
from ...engine.compiler import random_key
from ...engine.errors import InputError
from ...sde import Model
from ...sde.model import parameter_values
from ...sde.schemes.method import Accuracy, SchemeName
from ...sde.simulation.ensemble import InitialState
from ...sde.timeline import Inputs, step_counts
from ..closed_loop.baselines import TrialCosts
from ..closed_loop.pilot import pilot_runs
from ..controller import common_fields
from ..cost import Cost
from ..draft import Draft
from ..laws import Affine, Feedback
from ..options import DESIGN_TOLERANCE, ControlOptions
from ..portfolio import Portfolio
from ..predictive.mpc import periods_ahead
from ..problem import Problem
from ..trajectory.optimiser import CostToGo
from ..trajectory.planning import PlannedDesign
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
    options = ControlOptions.checked(scheme, order, step, accuracy, tolerance, seed, threads)
    draft = Draft("mppi", Problem.of(model, cost, prior, period, options, inputs, about), replans=True)
    ahead = periods_ahead(lookahead, draft.problem)
    cloud = checks.choice("belief", belief, ("cloud", "mean")) == "cloud"
    candidates = checks.count("candidates", candidates)
    scenarios = checks.count("scenarios", scenarios)
    iterations = checks.count("iterations", iterations)
    sds = None if exploration is None else checks.vector("exploration", exploration, draft.problem.inputs)
    if sds is not None and (sds < 0).any():
        raise InputError(f"exploration is a standard deviation and must not be negative, not {sds}.")

    portfolio = Portfolio(draft)
    # A plan would move every input, and does not see the chance of a stop.
    design = portfolio.plan if (sds is None or sds.all()) and not cost.stop else None
    guess = design.controller() if design else draft.regulator
    pilot = pilot_runs(design.problem if design else draft.problem, guess)
    problem = pilot.problem.evenly_stepped()
    sds = pilot.reach if sds is None else sds
    stepper = problem.steps.integrator.scheme
    search = Sampling(
        candidates=candidates,
        scenarios=scenarios,
        iterations=iterations,
        ahead=1,
        cloud=cloud,
        risk=cost.risk if problem.constrained else None,
        order=options.order,
        accuracy=options.accuracy,
        steps=int(step_counts(0.0, problem.period, problem.shortest_step)),
        pieces=int(problem.steps.table.pieces.max()),
        key=random_key(options.seed, "mppi") >> 1,
        scheme=stepper.name,
        flow=getattr(stepper, "flow", False),
        follows_forcing=not options.step,
        discount=float(cost.discount),
    )
    plain = Planner(
        search=search,
        task=problem.task,
        model_params=parameter_values(model),
        exploration=sds,
        moves=problem.limits.moves,
        guide=Guide.holding(np.where(sds > 0, draft.trim.u, problem.rest[:, 0]), len(model.states)),
        **common_fields(problem, "mppi"),
    )
    kinds = [dataclasses.replace(plain, guide=_guide(design)), plain] if design else [plain]
    controller, ours = _best_by_trial(problem, kinds, (ahead,) if ahead else _PERIODS_AHEAD, guess)
    controller.failed_rollouts = 0
    draft.warnings += problem.steps.warnings
    if not (draft.warnings or draft.forecast.missing) and sds.all():
        draft.compare(ours, lqr=draft.regulator)
        portfolio.challenge(ours)
    return draft.finished(controller)


def _guide(design: PlannedDesign) -> Guide:
    """Return a design's law and cost to go, with room for the last input even where that does not matter."""
    parts = design.plan.optimiser.stages.parts
    stationary = design.search.stationary(design.plan.optimiser)
    endings, known = design.cost_to_go(stationary)

    def widened(values: Array, axis: int, before: int = 0) -> Array:
        return np.insert(values, [before + parts.x] * (parts.u - parts.held), 0, axis=axis)

    gains, offsets, centres = (np.concatenate(both) for both in zip(design.plan.law, stationary.law))
    law = Affine(widened(gains, 2), offsets, widened(centres, 1))
    return Guide(law, CostToGo(widened(widened(endings, 2), 1, before=2), known))


def _best_by_trial(
    problem: Problem, kinds: list[Planner], aheads: tuple[int, ...], feedback: Feedback | None
) -> tuple[Planner, TrialCosts]:
    """Lengthen each kind's lookahead while that pays, and return the best on common paths."""
    search, tried = kinds[0].search, []
    work = search.candidates * search.scenarios * search.iterations * aheads[0] * search.steps * problem.periods
    paths = int(np.clip(_TRIAL_WORK / (work * len(problem.names)), _FEWEST_TRIALS, _MOST_TRIALS))
    first = TrialCosts.of(problem, feedback).typical(paths) if feedback else 0
    for kind in kinds:
        last = math.inf, math.inf
        for ahead in sorted({each if problem.endless else min(each, problem.periods) for each in aheads}):
            check_search(longer := dataclasses.replace(search, ahead=ahead), problem.task.dynamics)
            planner = dataclasses.replace(kind, search=longer)
            score = TrialCosts.of(problem, planner, paths, first)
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
