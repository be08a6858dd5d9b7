"""Try the designers that apply, and keep the one whose controller costs least."""

from __future__ import annotations

import math

import numpy as np

from ..engine.checks import Vector
from ..engine.errors import NumericalError
from ..engine.findings import kind_of
from ..engine.floats import LARGE
from ..engine.progress import Progress, progress_bar
from ..filtering import Filter
from ..sde import Model
from ..sde.schemes.method import Accuracy, SchemeName
from ..sde.simulation.ensemble import InitialState
from ..sde.timeline import Inputs
from .closed_loop.baselines import TRIAL_PATHS, TrialCosts, affordable_paths
from .closed_loop.loop import ClosedLoop, plant_sensors
from .closed_loop.trials import with_steps_for_comparisons
from .controller import Attempt, Controller
from .cost import Cost
from .draft import Draft
from .findings import REMEDIES, DesignDoubt, LeftOut
from .linear_quadratic.expansion import is_exact
from .options import DESIGN_TOLERANCE, ControlOptions
from .portfolio import Portfolio
from .predictive.mpc import replanning
from .problem import Problem

# From the simplest controller to the one that asks most of the machine that runs it.
_DESIGNERS = ("lqr", "ilqg", "gradient", "dp", "mpc", "mppi")
# A simpler controller is kept if it costs at most the first share more, and one without a warning up to the second.
_FOR_SIMPLICITY, _FOR_NO_WARNING = 0.005, 0.02
_FEWEST_PATHS = 64


def design(
    model: Model,
    cost: Cost,
    prior: InitialState,
    *,
    period: float,
    inputs: Inputs | None = None,
    about: tuple[Vector, Vector] | None = None,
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
    """Return the best controller of the designers that apply, and a table of what each of them costs.

    It tries `lqr`, `ilqg` and `dp`, polishes their results with `gradient`, and tries `mpc` where that may do better.
    All then run on the same fresh paths. Of those within half a percent of the least cost, the simplest is kept.

    Parameters
    ----------
    model, cost, prior, period, inputs, about
        As for `lqr`.
    feedback : filtering.Filter, optional
        The filter that the controller will see. Designs are tuned, tightened and compared in that loop.
    scheme, order, step, accuracy, tolerance, seed, threads, progress
        As for `sde.simulate`.

    Returns
    -------
    Controller
        Its ``method`` names the designer that made it, and ``tried`` is the table.
    """
    options = ControlOptions.checked(scheme, order, step, accuracy, tolerance, seed, threads, progress)
    problem = Problem.of(model, cost, prior, period, options, inputs, about)
    draft = Draft("design", problem.with_options(progress=False), feedback)
    with progress_bar(progress, len(_DESIGNERS), "Designing") as tick:
        candidates, reasons = _candidates(draft, tick)
        if not candidates:
            raise NumericalError(" ".join(["No designer succeeded.", *(f"{a}: {b}" for a, b in reasons.items())]))
        scores = _scores(draft, candidates)
        tick(1)
    costs = _mean_costs(scores)
    name = _choice(candidates, scores, costs)
    chosen = candidates[name]
    chosen.tried = tuple(
        _attempt(candidates[each], scores[each], costs[each], each == name)
        if each in candidates
        else Attempt(each, None, None, None, reasons[each])
        for each in _DESIGNERS
    )
    draft.notes += chosen.notes
    draft.warnings += chosen.warnings
    if not (draft.warnings or (name == "lqr" and draft.riccati.uncounted)):
        draft.compare(TrialCosts.in_loop(scores[name].loop, min(len(scores[name].costs), TRIAL_PATHS)))
    if not draft.warnings and costs[name] == math.inf:
        draft.warnings.append(DesignDoubt.FAILS(remedy=REMEDIES["design"]))
    return draft.finished(chosen)


def _candidates(draft: Draft, tick: Progress) -> tuple[dict[str, Controller], dict[str, str]]:
    """Return the controllers by their designers, from the simplest, and why each other designer made none."""
    problem, portfolio = draft.problem, Portfolio(draft)
    reasons = portfolio.refusals
    reasons["mppi"] = LeftOut.NO_EXPORT()

    found: dict[str, Controller | None] = {}
    if problem.constrained:
        reasons["lqr"] = LeftOut.CONSTRAINTS()
    else:
        found["lqr"] = portfolio.made("lqr", Draft.own_regulator)
    tick(1)
    if problem.endless:
        reasons["ilqg"] = LeftOut.NO_HORIZON()
    else:
        found["ilqg"] = portfolio.ilqg
    tick(1)
    lqr = found.get("lqr")
    exact = lqr and not problem.task.dynamics.stop and is_exact(problem) and not draft.feedback
    if exact or (lqr and draft.riccati.uncounted):
        reasons |= dict.fromkeys(("gradient", "dp", "mpc"), LeftOut.EXACT() if exact else LeftOut.RUNAWAY())
        tick(3)
    else:
        found["dp"] = portfolio.dp
        tick(1)
        found["gradient"] = portfolio.gradient
        tick(1)
        if problem.endless or not (portfolio.grid_suffices or portfolio.plan_suffices):
            found["mpc"] = portfolio.made("mpc", lambda own: replanning(own, portfolio.required_plan()).compiled())
        else:
            reasons["mpc"] = LeftOut.GRID_SUFFICES() if portfolio.grid_suffices else LeftOut.PLAN_SUFFICES()
        tick(1)
    return {name: controller for name in _DESIGNERS if (controller := found.get(name))}, reasons


def _scores(draft: Draft, candidates: dict[str, Controller]) -> dict[str, TrialCosts]:
    """Run all on paths that no design has seen, with finer steps than theirs. A slow one runs only the first paths."""
    likely = next(candidates[name] for name in ("gradient", "ilqg", "dp", "mpc", "lqr") if name in candidates)
    problem = with_steps_for_comparisons(draft.until_settled(), likely, TRIAL_PATHS)
    sensors = plant_sensors(problem, draft.feedback)
    loops = {
        name: ClosedLoop(problem, controller, draft.feedback, sensors, problem.options.seed, "comparison")
        for name, controller in candidates.items()
    }
    return {name: TrialCosts.in_loop(loop, max(affordable_paths(loop), _FEWEST_PATHS)) for name, loop in loops.items()}


def _mean_costs(scores: dict[str, TrialCosts]) -> dict[str, float]:
    """Return each mean, or infinity after a failed path. One of fewer paths is corrected for the luck of those."""
    sound = {name: score.costs for name, score in scores.items() if score.costs.max() < LARGE}
    reference = min(sound.values(), key=lambda costs: (-len(costs), costs.mean()), default=np.zeros(1))
    means = {name: reference.mean() + (costs - reference[: len(costs)]).mean() for name, costs in sound.items()}
    return {name: float(means.get(name, math.inf)) for name in scores}


def _choice(candidates: dict[str, Controller], scores: dict[str, TrialCosts], costs: dict[str, float]) -> str:
    """Keeping the risk comes first, then failing on few paths, and then the cost."""

    def shortcomings(name: str) -> tuple[float, float]:
        risky = DesignDoubt.TOO_RISKY in map(kind_of, candidates[name].warnings)
        return 1 + scores[name].violation if risky else 0, float(np.mean(scores[name].costs >= LARGE))

    fewest = min(map(shortcomings, candidates))
    eligible = [name for name in candidates if shortcomings(name) == fewest]
    least = min(costs[name] for name in eligible)

    def within(share: float) -> list[str]:
        return [name for name in eligible if costs[name] <= least + share * abs(least)]

    trusted = [name for name in within(_FOR_SIMPLICITY) if candidates[name].converged]
    trusted += sorted((name for name in within(_FOR_NO_WARNING) if candidates[name].converged), key=costs.__getitem__)
    return (trusted or within(_FOR_SIMPLICITY))[0]


def _attempt(controller: Controller, score: TrialCosts, cost: float, chosen: bool) -> Attempt:
    error = float(score.costs.std() / math.sqrt(len(score.costs))) if cost < math.inf else math.inf
    violation = score.violation if score.loop.problem.constrained else None
    remark = "Chosen." if chosen else " ".join(controller.warnings)
    return Attempt(controller.method, cost, error, violation, remark)
