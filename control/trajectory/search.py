"""Find the best plan over a problem's whole span: from several starts, with steps that are checked."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...engine.checks import Array
from ...engine.errors import NumericalError, state_text
from ...engine.floats import LARGE
from ...sde.model import parameter_values
from ..draft import Draft
from ..equilibrium import settled_time
from ..findings import DesignDoubt, DesignNote
from ..laws import Affine, Feedback, affine_feedback
from ..problem import Problem
from .neighbourhood import Neighbourhood, expanded
from .optimiser import EXPORT, FROM_AFAR, FROM_NEARBY, MOST_STEPS, CostToGo, Optimiser, Solution, Start
from .schedule import Span, Timing
from .stages import Stages
from .starts import following, holding, shaken, spliced
from .stationary import BLOCK, Stationary
from .workspace import Effort, Settings

STARTS = 24
_ROLL_OUT = FROM_NEARBY.replace(iterations=0)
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


@dataclass
class OptimalPlan:
    """One solution with its optimiser, its `Neighbourhood`, and what is in doubt."""

    optimiser: Optimiser
    solution: Solution
    law: Affine
    endings: Array
    at_limit: Array
    stiffness: Array
    warnings: list[str]
    exact: bool  # whether shorter steps change nothing

    @property
    def rows(self) -> Array:
        """The (period, entry) plan."""
        return self.solution.plans[..., 0]


class MultiStart:
    """Plans for one problem. Without a horizon, they end in the cost to go at the operating point."""

    def __init__(self, draft: Draft, problem: Problem) -> None:
        self.problem = problem
        self.trim = draft.trim
        self._draft = draft
        mean, cov = problem.start.moments(problem.model)
        self._start = Start(np.append(problem.model.space.project(mean), self.trim.u if problem.remembers else []), cov)
        self._after: CostToGo | None = None

    def optima(self, starts: int = STARTS, most: int = 1) -> list[OptimalPlan]:
        """Return the best few of the different optima that the starts lead to."""
        optimiser, plain = self._prepared()
        if self.problem.endless:
            self._after = self.stationary(optimiser).cost_to_go
        found = self._explored(optimiser, plain, starts)
        cost, breach = found.outcome.cost, found.outcome.breach
        best, *others = found.ranking
        if not np.isfinite(cost[best]):
            raise NumericalError(
                f"No plan from the state {state_text(self.problem.model.states, self._start.x)} stays finite. "
                "Check the model and the cost there, bound the inputs, or give an `about` where the plant can rest."
            )
        chosen = [best]
        for other in others:
            sound = np.isfinite(cost[other]) and breach[other] <= 0 and found.outcome.converged[other]
            close = cost[other] - cost[best] <= _CLOSE * abs(cost[best])
            if sound and close and len(chosen) < most and cost[other] - cost[chosen[-1]] > _DISTINCT * abs(cost[best]):
                chosen.append(other)
        return [self.polished(optimiser, found.plans[..., [each]]) for each in chosen]

    def _explored(self, optimiser: Optimiser, plain: Array, starts: int) -> Solution:
        """Solve from some starts. Unless a third of them agree, go on with more for as long as that finds better."""
        random = np.random.default_rng(self.problem.options.seed)
        found = self._solve(optimiser, shaken(optimiser, plain, starts, random), FROM_AFAR)
        costs = found.outcome.cost[found.ranking].tolist()
        if not costs[len(costs) // 3] - costs[0] > _DISTINCT * abs(costs[0]):
            return found
        work = found.outcome.iterations.max() * starts * self.problem.periods * optimiser.operations
        rounds = min(int(_EXPLORING_WORK / work), _MOST_ROUNDS)
        idle = 0
        for _ in range(rounds):
            best = found.ranking[0]
            fresh = shaken(optimiser, plain[..., -1:], 1 + starts, random)[..., 1:]
            cut = slice(starts // 3, None)
            fresh[..., cut] = spliced(optimiser, found.plans[..., best], plain[..., 0], fresh[..., cut], random)
            before = found.outcome.cost[best]
            found = found.joined(self._solve(optimiser, fresh, FROM_AFAR))
            found = found.of(found.ranking[: 4 * starts])
            idle = 0 if abs(before - found.outcome.cost[0]) > _DISTINCT * abs(before) else idle + 1
            if idle == _IDLE_ROUNDS:
                return found
        self._draft.notes.append(DesignNote.STARTS_CUT_SHORT(rounds=rounds))
        return found

    def polished(self, optimiser: Optimiser, plans: Array) -> OptimalPlan:
        """Converge from a plan that is near its optimum, and shorten the steps until halving them changes nothing."""
        while True:
            found = self._solve(optimiser, plans, FROM_NEARBY)
            finer = self._finer(optimiser, found)
            if finer is None or finer.timing.steps > MOST_STEPS:
                break
            optimiser, plans = finer, found.plans if np.isfinite(found.plans).all() else plans
        if not np.isfinite(found.outcome.cost[0]):
            raise NumericalError("The plan does not stay finite at shorter steps. Check that the model cannot blow up.")
        return self._plan(optimiser, found, exact=not finer)

    def solved(self, optimiser: Optimiser, plans: Array, effort: Effort = FROM_NEARBY) -> OptimalPlan:
        """Converge from a plan whose steps have been checked."""
        return self._plan(optimiser, self._solve(optimiser, plans, effort))

    def about(self, optimiser: Optimiser, found: Solution, effort: Effort = EXPORT) -> Neighbourhood:
        """Return the law and the endings about a plan."""
        return expanded(optimiser, found.plans[..., 0], self._solve(optimiser, found.plans, effort))

    def _plan(self, optimiser: Optimiser, found: Solution, exact: bool = True) -> OptimalPlan:
        warnings: list[str] = []
        if not found.outcome.converged[0] and found.outcome.breach[0] <= 0:
            warnings.append(DesignDoubt.PLAN_UNSETTLED(iterations=found.outcome.iterations[0]))
        return OptimalPlan(optimiser, found, *self.about(optimiser, found), warnings, exact)

    def feedback(self, plan: OptimalPlan, problem: Problem | None = None) -> Feedback:
        """Return a plan's controller."""
        controller = affine_feedback(problem or self.problem, "ilqg", plan.law)
        controller.params["states"] = _states(plan.optimiser, plan.solution)
        controller.params["inputs"] = plan.optimiser.parts(plan.rows).u
        return controller

    def _solve(self, optimiser: Optimiser, plans: Array, effort: Effort) -> Solution:
        problem = self.problem
        span = Span(problem.edges[0], problem.periods, problem.span, final=not problem.endless, follows=False)
        schedule = optimiser.schedule(problem.forecast, span)
        return optimiser.solve(schedule, self._start, plans, effort, self._after, problem.options.threads)

    def _prepared(self) -> tuple[Optimiser, Array]:
        """Return an optimiser whose scales suit the problem, and the plain first guesses."""
        problem, trim = self.problem, self.trim
        periods = problem.periods
        half_range = problem.limits.half_range
        ones = np.ones(len(problem.task.constraints.outputs))
        reach = np.where((half_range > 0) & (half_range < math.inf), half_range, np.abs(trim.u) + 1)
        ends = np.array([self._start.x[: len(trim.x)], trim.x])
        implicit, steps = self._steps_for(ends, np.array([trim.u] * 2), [0, -1])
        optimiser = Optimiser(
            Stages(problem.task, implicit, problem.remembers),
            Settings(
                *problem.limits,
                reach=reach,
                scales=ones,
                prices=0 * ones,
                unseen=0 * ones,
                caution=first_caution(problem),
            ),
            parameter_values(problem.model),
            Timing(problem.period, steps, problem.cost.discount),
        )
        optimiser.require_memory(periods)

        def plain() -> Array:
            regulator = self._draft.regulator
            guesses = [holding(optimiser, periods, trim.x, u) for u in (trim.u, problem.rest[:, 0])]
            return np.dstack([following(optimiser, periods, trim.x, regulator), *guesses] if regulator else guesses)

        # Bounds that are far wider than what the regulator uses say nothing about the scale.
        used = np.abs(optimiser.parts(self._solve(optimiser, plain(), _ROLL_OUT).plans).u[..., 0] - trim.u).max(axis=0)
        optimiser = optimiser.but(
            reach=np.where((used > 1e-3 * reach) & (used < LARGE) & (3 * used < half_range), used, reach)
        )
        if len(ones):
            tried = self._solve(optimiser, shaken(optimiser, plain(), STARTS, np.random.default_rng(0)), _ROLL_OUT)
            margins = np.abs(optimiser.parts(tried.plans).margins)
            scales = np.array([_modest(each) for each in np.where(margins < LARGE, margins, 0).max(axis=0)])
            optimiser = optimiser.but(scales=scales, prices=_modest(np.abs(tried.outcome.cost)) / (periods * scales))
        return optimiser, plain()

    def _steps_for(self, x: Array, u: Array, edges: Array | list[int]) -> tuple[bool, int]:
        """Return whether the modes at some (point, state) states call for implicit steps, and how many in a period."""
        problem = self.problem
        if problem.options.step:
            return problem.options.scheme == "exponential", math.ceil(problem.period / problem.options.step - 1e-9)
        point = problem.edges[edges][None], np.pad(x, ((0, 0), (0, 1))).T, np.hstack([u, problem.known[edges]]).T
        modes = problem.task.dynamics.eigenvalues(*point, problem.values())[:, 0] * problem.period
        explicit = max(math.ceil(np.abs(modes).max() / _EXPLICIT_SHARE), 1)
        lasting = np.abs(modes)[-modes.real < np.abs(modes) / 2].max(initial=0)
        implicit = max(math.ceil(lasting / _IMPLICIT_SHARE), _IMPLICIT_COST)
        stiff = explicit > _IMPLICIT_COST * implicit
        return stiff, min(implicit if stiff else explicit, MOST_STEPS)

    def _finer(self, optimiser: Optimiser, found: Solution) -> Optimiser | None:
        """Return an optimiser with shorter or implicit steps, if the plan needs one."""
        options, stages = self.problem.options, optimiser.stages
        if options.step:
            return None
        halved = optimiser.with_steps(2 * optimiser.timing.steps, stages.implicit)
        if not np.isfinite(found.outcome.cost[0]):
            return halved
        plan = optimiser.parts(found.plans[..., 0])
        implicit, steps = self._steps_for(plan.z[:, : stages.parts.x], plan.u, np.arange(len(plan.z)))
        if (implicit, steps) > (stages.implicit, optimiser.timing.steps):
            return optimiser.with_steps(steps, implicit)
        # Both are rolled out, since a solve's cost also holds terms that have nothing to do with the steps.
        found, check = (self._solve(each, found.plans, _ROLL_OUT) for each in (optimiser, halved))
        ours, theirs = (_states(optimiser, each) for each in (found, check))
        allowed = _STATE_SHARE * options.tolerance * np.ptp(ours, axis=0) + 1e-6 * np.abs(ours).max()
        cost = found.outcome.cost[0]
        same_cost = abs(check.outcome.cost[0] - cost) <= _COST_SHARE * options.tolerance * abs(cost) + 1e-12
        return None if same_cost and (np.abs(ours - theirs) <= allowed + 1e-12).all() else halved

    def stationary(self, optimiser: Optimiser) -> Stationary:
        """Return what holds at the operating point without end, by planning from there for longer and longer.

        A problem that changes with time or has a stop has no such point, and gets no cost to go and no feedback.
        """
        problem, trim, stages = self.problem, self.trim, optimiser.stages
        plans = holding(optimiser, BLOCK, trim.x, trim.u)
        x = np.append(trim.x, trim.u if stages.remembers else [])
        ending = np.zeros((2 + stages.size, stages.size))
        law = Affine(np.zeros((1, len(trim.u), len(x))), trim.u[None], x[None])
        found = Stationary(CostToGo(ending[None], trim.known[None]), plans[0, :, 0], law)
        if problem.timed or stages.parts.stop:
            return found
        if regulator := self._draft.regulator:
            plans = np.repeat(following(optimiser, 1, trim.x, regulator), BLOCK, axis=0)
        return found.settled(optimiser, problem.forecast.held_from(settled_time(problem)), plans, moving=False)


def _states(optimiser: Optimiser, found: Solution) -> Array:
    """Return the plant's state at each edge of a plan."""
    return np.vstack([optimiser.parts(found.plans).z[..., 0], found.end.T])[:, : optimiser.stages.parts.x]


def first_caution(problem: Problem) -> float:
    """Return the standard deviations that would keep the risk if a few periods ran it, each on its own."""
    from scipy.special import ndtri

    return float(-ndtri(problem.cost.risk / min(problem.periods, 3)))


def _modest(sizes: Array) -> float:
    """Return a typical one of some trial plans' sizes, among which some are zero and some have blown up."""
    sound = sizes[(sizes > 0) & (sizes < LARGE)]
    return float(np.quantile(sound, 1 / 4)) if sound.size else 1.0
