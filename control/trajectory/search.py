"""Find the best plan over a problem's whole span: from several starts, with steps that are checked."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.errors import NumericalError, state_text
from ...engine.floats import LARGE
from ...sde.model import parameter_values
from ..controller import Controller
from ..equilibrium import Trim, settled_time
from ..laws import Affine, Feedback, affine_feedback
from ..linear_quadratic.riccati import possible_regulator
from ..problem import Problem
from .neighbourhood import CostToGo, expanded
from .optimiser import EXPORT, FROM_AFAR, FROM_NEARBY, MOST_STEPS, Optimiser, Solution
from .stages import Stages
from .starts import following, holding, ranking, shaken, spliced
from .stationary import BLOCK, Stationary
from .workspace import Effort, Settings

STARTS = 24
_ROLL_OUT = FROM_NEARBY._replace(iterations=0)
# A step lasts at most this share of a mode's time scale: any mode's if explicit, else of those that do not decay.
_EXPLICIT_SHARE, _IMPLICIT_SHARE = 0.7, 0.3
# An implicit step costs about as much as this many explicit ones, and a period gets at least as many.
_IMPLICIT_COST = 4
# At half the step, the cost may change by this share of the tolerance, and a state by this share of it times its range.
_COST_SHARE, _STATE_SHARE = 0.01, 0.1
# Plans are different optima if their costs differ by the first share. Noise will not make up for the second.
_DISTINCT, _CLOSE = 2e-3, 0.25
# More starts are tried until so many rounds have found nothing better, within limits on the rounds and the operations.
_IDLE_ROUNDS, _MOST_ROUNDS, _EXPLORING_WORK = 8, 30, 3e9


class OptimalPlan(NamedTuple):
    """One solution with its optimiser, the law and the endings about it, and what is in doubt."""

    optimiser: Optimiser
    solution: Solution
    law: Affine
    endings: Array
    warnings: list[str]
    exact: bool = True  # whether shorter steps change nothing

    @property
    def records(self) -> Array:
        """The (period, entry) plan."""
        return self.solution.plans[..., 0]


class MultiStart:
    """Plans for one problem. Without a horizon, they end in the cost to go at the operating point."""

    def __init__(self, problem: Problem, trim: Trim, regulator: Feedback | None, threads: int = 1) -> None:
        self.problem, self.trim, self.regulator, self._threads = problem, trim, regulator, threads
        mean, cov = problem.start.moments(problem.model)
        self._x = np.append(problem.model.space.project(mean), trim.u if problem.remembers else [])[:, None]
        self._cov, self._ending = cov, None

    def optima(self, starts: int = STARTS, seed: int = 0, most: int = 1) -> list[OptimalPlan]:
        """Return the best few of the different optima that the starts lead to."""
        optimiser, plain = self._prepared()
        if self.problem.endless:
            self._ending = self.stationary(optimiser).cost_to_go.ending(0, self.problem.known[-1])
        found = self._explored(optimiser, plain, starts, np.random.default_rng(seed))
        cost, breach = found.report.cost, found.report.breach
        best, *others = ranking(cost, breach)
        if not np.isfinite(cost[best]):
            raise NumericalError(
                f"No plan from the state {state_text(self.problem.model.states, self._x[:, 0])} stays finite. "
                "Check the model and the cost there, bound the inputs, or give an `about` where the plant can rest."
            )
        chosen = [best]
        for other in others:
            sound = np.isfinite(cost[other]) and breach[other] <= 0 and found.report.converged[other]
            close = cost[other] - cost[best] <= _CLOSE * abs(cost[best])
            if sound and close and len(chosen) < most and cost[other] - cost[chosen[-1]] > _DISTINCT * abs(cost[best]):
                chosen.append(other)
        return [self.polished(optimiser, found.plans[..., [each]]) for each in chosen]

    def _explored(self, optimiser: Optimiser, plain: Array, starts: int, random: np.random.Generator) -> Solution:
        """Solve from some starts. Unless a third of them agree, go on with more for as long as that finds better."""
        found, idle = self._solve(optimiser, shaken(optimiser, plain, starts, random), FROM_AFAR), 0
        order = ranking(found.report.cost, found.report.breach)
        costs = found.report.cost[order]
        if not costs[len(order) // 3] - costs[0] > _DISTINCT * abs(costs[0]):
            return found
        # The operations of a round of starts: those of the Riccati recursion, for each step.
        work = (
            found.report.iterations.max()
            * starts
            * self.problem.periods
            * optimiser.steps
            * (optimiser.stages.size + 4) ** 3
        )
        for _ in range(min(int(_EXPLORING_WORK / work), _MOST_ROUNDS)):
            best = ranking(found.report.cost, found.report.breach)[0]
            fresh = shaken(optimiser, plain[..., -1:], 1 + starts, random)[..., 1:]
            cut = slice(starts // 3, None)
            fresh[..., cut] = spliced(optimiser, found.plans[..., best], plain[..., 0], fresh[..., cut], random)
            found = found.joined(self._solve(optimiser, fresh, FROM_AFAR))
            order, cost = ranking(found.report.cost, found.report.breach), found.report.cost
            idle = 0 if abs(cost[best] - cost[order[0]]) > _DISTINCT * abs(cost[best]) else idle + 1
            found = found.of(order[: 4 * starts])
            if idle == _IDLE_ROUNDS:
                break
        return found

    def polished(self, optimiser: Optimiser, plans: Array) -> OptimalPlan:
        """Converge from a plan that is near its optimum, and shorten the steps until halving them changes nothing."""
        while True:
            found = self._solve(optimiser, plans, FROM_NEARBY)
            finer = self._finer(optimiser, found)
            if finer is None or finer.steps > MOST_STEPS:
                break
            optimiser, plans = finer, found.plans if np.isfinite(found.plans).all() else plans
        if not np.isfinite(found.report.cost[0]):
            raise NumericalError("The plan does not stay finite at shorter steps. Check that the model cannot blow up.")
        return self._plan(optimiser, found)._replace(exact=not finer)

    def solved(self, optimiser: Optimiser, plans: Array, effort: Effort = FROM_NEARBY) -> OptimalPlan:
        """Converge from a plan whose steps have been checked."""
        return self._plan(optimiser, self._solve(optimiser, plans, effort))

    def about(self, optimiser: Optimiser, found: Solution, effort: Effort = EXPORT) -> tuple[Affine, Array]:
        """Return the law and the endings about a plan."""
        return expanded(optimiser, found.plans[..., 0], self._solve(optimiser, found.plans, effort))

    def _plan(self, optimiser: Optimiser, found: Solution) -> OptimalPlan:
        warnings = []
        if not found.report.converged[0] and found.report.breach[0] <= 0:
            warnings.append(
                f"The plan has not converged in {found.report.iterations[0]:.0f} iterations, so it may not be optimal. "
                "Smooth any kink in the model or the cost, bound the inputs, or use mppi or dp."
            )
        return OptimalPlan(optimiser, found, *self.about(optimiser, found), warnings)

    def feedback(self, plan: OptimalPlan, problem: Problem | None = None) -> Feedback:
        """Return a plan's controller."""
        controller = affine_feedback(problem or self.problem, "ilqg", plan.law)
        columns, states = plan.optimiser.columns, len(self.trim.x)
        controller.params["states"] = np.vstack([plan.records[:, columns.z], plan.solution.end.T])[:, :states]
        controller.params["inputs"] = plan.records[:, columns.u]
        controller.about = self.trim.point(self.problem)
        return controller

    def _solve(self, optimiser: Optimiser, plans: Array, effort: Effort) -> Solution:
        problem, size = self.problem, optimiser.stages.size
        schedule = optimiser.schedule(problem.forecast, problem.edges, final=not problem.endless)
        covariance = np.pad(self._cov, (0, size - len(self._cov)))
        return optimiser.solve(
            schedule, problem.edges[0], self._x, plans, effort, self._ending, covariance, threads=self._threads
        )

    def _prepared(self) -> tuple[Optimiser, Array]:
        """Return an optimiser whose scales suit the problem, and the plain first guesses."""
        problem, trim, periods = self.problem, self.trim, self.problem.periods
        low, high = problem.limits[..., 0]
        half_range, ones = (high - low) / 2, np.ones(len(problem.task.constraints.outputs))
        reach = np.where((half_range > 0) & (half_range < math.inf), half_range, np.abs(trim.u) + 1)
        settings = Settings(
            low,
            high,
            problem.slew[:, 0],
            problem.moves,
            reach,
            ones,
            0 * ones,
            0 * ones,
            first_caution(problem),
            parameter_values(problem.model),
        )
        implicit, steps = self._steps_for(
            np.array([self._x[: len(trim.x), 0], trim.x]), np.array([trim.u] * 2), [0, -1]
        )
        optimiser = Optimiser(
            Stages(problem.task, implicit, problem.remembers, problem.model.space.turns),
            settings,
            steps,
            problem.cost.discount,
        )
        optimiser.require_memory(periods)

        def plain() -> Array:
            guesses = [holding(optimiser, periods, trim.x, u) for u in (trim.u, problem.rest[:, 0])]
            return np.dstack(
                [following(optimiser, periods, trim.x, self.regulator), *guesses] if self.regulator else guesses
            )

        # Bounds that are far wider than what the regulator uses say nothing about the scale.
        used = np.abs(self._solve(optimiser, plain(), _ROLL_OUT).plans[:, optimiser.columns.u, 0] - trim.u).max(axis=0)
        optimiser = optimiser.but(
            reach=np.where((used > 1e-3 * reach) & (used < LARGE) & (3 * used < half_range), used, reach)
        )
        if len(ones):
            tried = self._solve(optimiser, shaken(optimiser, plain(), STARTS, np.random.default_rng(0)), _ROLL_OUT)
            margins = np.abs(tried.plans[:, optimiser.columns.margins])
            scales = np.array([_modest(each) for each in np.where(margins < LARGE, margins, 0).max(axis=0)])
            optimiser = optimiser.but(scales=scales, prices=_modest(np.abs(tried.report.cost)) / (periods * scales))
        return optimiser, plain()

    def _steps_for(self, x: Array, u: Array, edges: Array | list[int]) -> tuple[bool, int]:
        """Return whether the modes at some (point, state) states call for implicit steps, and how many in a period."""
        problem = self.problem
        if problem.method.step:
            return problem.method.scheme == "exponential", math.ceil(problem.period / problem.method.step - 1e-9)
        point = problem.edges[edges][None], np.pad(x, ((0, 0), (0, 1))).T, np.hstack([u, problem.known[edges]]).T
        modes = problem.task.dynamics.eigenvalues(*point, problem.values())[:, 0] * problem.period
        explicit = max(math.ceil(np.abs(modes).max() / _EXPLICIT_SHARE), 1)
        lasting = np.abs(modes)[-modes.real < np.abs(modes) / 2].max(initial=0)
        implicit = max(math.ceil(lasting / _IMPLICIT_SHARE), _IMPLICIT_COST)
        stiff = explicit > _IMPLICIT_COST * implicit
        return stiff, min(implicit if stiff else explicit, MOST_STEPS)

    def _finer(self, optimiser: Optimiser, found: Solution) -> Optimiser | None:
        """Return an optimiser with shorter or implicit steps, if the plan needs one."""
        problem, columns, stages = self.problem, optimiser.columns, optimiser.stages
        if problem.method.step:
            return None
        halved = dataclasses.replace(optimiser, steps=2 * optimiser.steps)
        if not np.isfinite(found.report.cost[0]):
            return halved
        z, u = found.plans[:, columns.z, 0], found.plans[:, columns.u, 0]
        implicit, steps = self._steps_for(z[:, : stages.parts.x], u, np.arange(len(z)))
        if implicit and not stages.implicit:
            return dataclasses.replace(optimiser, stages=dataclasses.replace(stages, implicit=True), steps=steps)
        if implicit == stages.implicit and steps > optimiser.steps:
            return dataclasses.replace(optimiser, steps=steps)
        # Both are rolled out, since a solve's cost also holds terms that have nothing to do with the steps.
        found, check = (self._solve(each, found.plans, _ROLL_OUT) for each in (optimiser, halved))
        tolerance = problem.method.tolerance
        ours, theirs = (
            np.vstack([each.plans[:, columns.z, 0], each.end.T])[:, : stages.parts.x] for each in (found, check)
        )
        allowed = _STATE_SHARE * tolerance * np.ptp(ours, axis=0) + 1e-6 * np.abs(ours).max()
        cost_error = abs(check.report.cost[0] - found.report.cost[0])
        fine = (np.abs(ours - theirs) <= allowed + 1e-12).all() and cost_error <= _COST_SHARE * tolerance * abs(
            found.report.cost[0]
        ) + 1e-12
        return None if fine else halved

    def stationary(self, optimiser: Optimiser) -> Stationary:
        """Return what holds at the operating point without end, by planning from there for longer and longer.

        A problem that changes with time or has a stop has no such point, and gets no cost to go and no feedback.
        """
        problem, trim, stages = self.problem, self.trim, optimiser.stages
        t, plans = settled_time(problem), holding(optimiser, BLOCK, trim.x, trim.u)
        x, ending = np.append(trim.x, trim.u if stages.remembers else []), np.zeros((2 + stages.size, stages.size))
        law = Affine(np.zeros((1, len(trim.u), len(x))), trim.u[None], x[None])
        found = Stationary(CostToGo(ending[None], trim.known[None]), plans[0, :, 0], law)
        if problem.timed or stages.parts.stop:
            return found
        if self.regulator:
            plans = np.repeat(following(optimiser, 1, trim.x, self.regulator), BLOCK, axis=0)
        return found.settled(optimiser, problem.forecast.held_from(t), problem.period, plans, moving=False)


def first_caution(problem: Problem) -> float:
    """Return the standard deviations that would keep the risk if a few periods ran it, each on its own."""
    from scipy.special import ndtri

    return float(-ndtri(problem.cost.risk / min(problem.periods, 3)))


def _modest(sizes: Array) -> float:
    """Return a typical one of some trial plans' sizes, among which some are zero and some have blown up."""
    sound = sizes[(sizes > 0) & (sizes < LARGE)]
    return float(np.quantile(sound, 1 / 4)) if sound.size else 1.0


def planned_baseline(problem: Problem, trim: Trim) -> dict[str, Controller | None]:
    """Return the controller of a plain plan, if there is one, to judge another design by."""
    regulator = possible_regulator(problem, trim)
    search = MultiStart(problem, trim, regulator and regulator.controller)
    try:
        return {"ilqg": search.feedback(search.optima()[0])}
    except NumericalError:
        return {}
