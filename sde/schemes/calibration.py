"""Choose the scheme and its local tolerance, so that the user's tolerance holds at the outputs.

Nothing is taken on trust from the start of a run. Trial paths cover its whole span, each with a shadow at half the
step. The steps are refined until the two agree, and if they never do the choice carries a warning.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...engine import checks
from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.errors import listing
from ...engine.floats import HUGE, TINY
from ..dynamics import Dynamics
from ..edges import find_edges
from ..timeline import Timeline
from .integrator import Integrator
from .method import Method
from .scheme import Point, Scheme
from .steps import Stepping
from .surroundings import whole_model
from .taylor import TaylorScheme
from .trial import ROUND_OFF, Trial, Verdict, judge, units

# The first local tolerance, as a share of the user's. It meets that on most models that forget their errors.
_FIRST_SHARE = 1 / 2
# The first trial only learns the states' sizes, at this tolerance and from this share of their first values.
_ROUGH_TOLERANCE, _FIRST_SCALE = 0.01, 1e-6
# A refinement aims at this share of the tolerance.
_AIM = 2 / 3
_LEAST_TOLERANCE = 1e-13
_ROUNDS, _MOST_STALLS = 12, 3
_FEWEST_PAIRS = 16
# The trials take at most this share of the paths of the run itself. Edges make errors that are harder to measure.
_SHARE_OF_PATHS, _SHARE_WITH_EDGES, _PAIRS_WITH_EDGES = 1 / 64, 1 / 16, 256
# No more steps than this go into one trial's paths together, once there are the fewest pairs.
_TRIAL_STEPS = 4e6
# A path takes no more than this many steps for the sake of the tolerance, beyond those that it must.
MOST_REFINED_STEPS = 2_000_000
# Below this many steps, another scheme could not repay its compilation.
_FEW_STEPS = 300
# The schemes first get the work of this many of the first one's steps.
_FIRST_BUDGET = 2000
# A step on a grid costs this share of a chosen one.
_COST_ON_GRID = 0.6
# A path leaves that grid where its error is this many times the local tolerance.
_MARGIN = 10
# A decaying mode limits the steps if they last this share of its time scale.
_STIFF = 0.02
# The modes are worked out along this many trial paths.
_VISITORS = 4


class Trials(Protocol):
    """Runs trial paths of some job."""

    def __call__(self, stepping: Stepping, longest: Array, pairs: int, by_interval: bool) -> Trial:
        """Run pairs of paths with these longest steps in each interval. Count steps `by_interval` if asked."""
        ...


@dataclass(frozen=True, eq=False)
class Job:
    """What the steps are for. `start` has a last axis of points, and the timeline's steps may be `longest` at most."""

    dynamics: Dynamics
    names: Sequence[str]
    start: Point
    timeline: Timeline
    longest: Array
    trials: Trials
    paths: int
    tolerance: float
    least_unit: Array | float = 0.0  # of each state, such as a filter's own uncertainty
    effort: float = 1.0  # the share of the usual budgets of steps that the job gets

    @property
    def p(self) -> Array:
        """The parameters."""
        return self.start.p[:, 0]

    @lazy
    def least_steps(self) -> int:
        """The steps that a path takes whatever the tolerance."""
        return int(self.timeline.counts(self.longest).sum())

    @lazy
    def may_chatter(self) -> bool:
        """Whether a switch may hold a path, which then crosses it in every step however short."""
        return bool(find_edges(self.dynamics.drift).switches.any())

    @lazy
    def has_edges(self) -> bool:
        """Whether a path may meet something that makes the scheme of first order."""
        dynamics = self.dynamics
        edges = find_edges(whole_model(dynamics))
        return bool(dynamics.stop or edges.sides.outputs or (dynamics.bounded and dynamics.noises))


class Choice(NamedTuple):
    """How to step, the longest step in each interval, and what the last trial showed."""

    stepping: Stepping
    longest: Array
    trial: Trial
    unit: Array  # (output, value)
    verdict: Verdict | None  # None if no trial path stayed finite

    @property
    def steps(self) -> float:
        """The steps that a path tries."""
        return float(self.trial.attempts.mean())

    @property
    def usual_step(self) -> float:
        """The step that a path would take next."""
        steps = self.trial.next_step[self.trial.sound]
        return float(np.median(steps)) if steps.size else HUGE

    @property
    def cost(self) -> float:
        """The operations on a path."""
        return self.steps * self.stepping.integrator.cost

    @property
    def error(self) -> float:
        """The likely error at the outputs, in units."""
        return self.verdict.likely if self.verdict else math.inf

    def meets(self, tolerance: float) -> bool:
        """Tell whether the trial ran to its end, and showed no error above the tolerance."""
        return self.verdict is not None and not self.verdict.exceeds(tolerance) and not self.exhausted

    @property
    def exhausted(self) -> bool:
        """Whether a trial path used up its budget of steps, and then took longer ones than it should."""
        return bool(((self.trial.attempts > self.stepping.budget) & (self.trial.forced > 0)).any())


def choose(method: Method, job: Job, common_grid: bool = False) -> Choice:
    """Return the cheaper of the schemes that meet the tolerance, with chosen steps or on a common grid."""
    choice = _cheapest(job, method.schemes(job.dynamics))
    if common_grid:
        scheme = dataclasses.replace(choice.stepping.integrator.scheme, accuracy=method.accuracy)
        fixed = Stepping.of(scheme, job.p)
        return _on_common_grid(job, choice, fixed, 0.9, MOST_REFINED_STEPS + job.least_steps)._replace(stepping=fixed)
    # Other paths may need more steps than the trial's, but none may go on without end.
    spare = job.effort * (_FIRST_BUDGET if job.may_chatter else MOST_REFINED_STEPS)
    budget = choice.stepping.budget if choice.exhausted else 100 * choice.steps + spare
    limits = {"budget": budget, "least": job.timeline.span / budget, "learning": 0.0, "first": choice.usual_step}
    return choice._replace(stepping=dataclasses.replace(choice.stepping, **limits))


def quickest(job: Job, adaptive: Choice, lean: bool = False) -> Choice:
    """Give a smooth job a grid, if one is good enough and quicker. Only the odd path then chooses its own steps."""
    stepping = adaptive.stepping
    if job.has_edges or not adaptive.meets(job.tolerance):
        return adaptive
    grid = _on_common_grid(job, adaptive, stepping, share=1 / 2, most=adaptive.steps / _COST_ON_GRID)
    if not grid.meets(job.tolerance) or not grid.trial.sound.all() or grid.steps * _COST_ON_GRID > adaptive.steps:
        return adaptive
    # Outputs may lie so close together that the drift's higher terms do not pay.
    lean = lean and grid.steps == job.least_steps
    scheme = (leanest(job, stepping, grid.longest) if lean else stepping).integrator.scheme
    integrator = dataclasses.replace(stepping.integrator, scheme=scheme, grid_first=True)
    return grid._replace(
        stepping=dataclasses.replace(stepping, integrator=integrator, tolerance=_MARGIN * stepping.tolerance)
    )


def _cheapest(job: Job, schemes: list[Scheme]) -> Choice:
    """Give the schemes equal work, and ten times more in each round, until one meets the tolerance."""
    costs = {scheme: Integrator(scheme).cost for scheme in schemes[:1]}
    results: dict[Scheme, Choice] = {}
    racing, budget, first = list(schemes), _FIRST_BUDGET * job.effort, schemes[0]
    cheap = None  # the first choice that stayed finite
    while True:
        for scheme in list(racing):
            if scheme != first and scheme not in results and not _could_gain(job, results[first]):
                continue
            share = costs[first] / costs.setdefault(scheme, Integrator(scheme).cost)
            results[scheme], limited = _calibrated(job, scheme, max(budget * share, _FEW_STEPS) + 4 * job.least_steps)
            if not limited:
                racing.remove(scheme)
        if met := [choice for choice in results.values() if choice.meets(job.tolerance)]:
            return min(met, key=lambda choice: choice.cost)
        cheap = cheap or next((choice for choice in results.values() if choice.trial.sound.all()), None)
        finished = [choice for choice in results.values() if not choice.exhausted]
        # A long run gets the steps that it needs. A switch that chatters would take any number, and so gets few.
        if not finished and job.may_chatter and cheap and budget >= job.effort * MOST_REFINED_STEPS / 10:
            return cheap
        limit = job.effort * MOST_REFINED_STEPS if finished else checks.MOST_STEPS / 10
        if budget >= limit or not set(racing) & set(results):
            return min(finished or results.values(), key=lambda choice: choice.error)
        budget *= 10


def _could_gain(job: Job, explicit: Choice) -> bool:
    """Tell whether the exponential scheme may gain: the drift is linear, or a decaying mode limits the steps."""
    trial, met = explicit.trial, explicit.meets(job.tolerance)
    if met and explicit.steps < _FEW_STEPS + 2 * job.least_steps:
        return False
    if (job.dynamics.structure.linear.all() and not job.has_edges) or (explicit.exhausted and not trial.sound.all()):
        return True
    visited = trial.halves[:, : job.dynamics.states, trial.sound][..., :_VISITORS]
    x = np.hstack([job.start.x[:, :_VISITORS], *visited])
    modes = np.real(job.dynamics.eigenvalues(job.start.t[:, :1], x, job.start.u[:, :1], job.start.p)[:, 0])
    damping = -modes.min(axis=-1) - np.maximum(modes.max(axis=-1), 0)
    return bool(damping.max() * job.timeline.span / explicit.steps > _STIFF)


def _calibrated(job: Job, scheme: Scheme, budget: float) -> tuple[Choice, bool]:
    """Learn the states' units from a rough trial, and then lower the local tolerance until the outputs agree.

    Return the best choice, and whether it was the budget of steps that ended the search.
    """
    x, span, strong = job.start.x, job.timeline.span, scheme.accuracy == "path"
    rough = dataclasses.replace(
        Stepping.of(_in_law(scheme), job.p, adaptive=True),
        tolerance=_ROUGH_TOLERANCE,
        scale=x.std(axis=1) + _FIRST_SCALE * np.where(x.any(axis=1), np.abs(x).max(axis=1), np.abs(x).max() or 1),
        centre=np.median(x, axis=1),
        learning=1 / 2,
        budget=budget,
        least=span / budget,
    )
    choice = _tried(job, rough, job.longest, strong, rough=True)
    tolerance, longest, best, stalls = _FIRST_SHARE * job.tolerance, job.longest, None, 0
    for _ in range(_ROUNDS):
        spent = choice.exhausted or (best is not None and choice.steps > budget / 2)
        if choice.verdict is None or spent or stalls > _MOST_STALLS:
            break
        choice = _tried(job, _learnt(job, choice, tolerance), longest, strong)
        if choice.meets(job.tolerance):
            return choice, False
        improved = best is None or (choice.error < best.error * 2 / 3 and not choice.exhausted)
        best, stalls = (choice, 0) if improved else (best, stalls + 1)
        wanted = _AIM * job.tolerance / (choice.error + TINY)
        if stalls or tolerance <= _LEAST_TOLERANCE:
            # The error is of a kind that a step cannot see in itself, so all steps must be shorter.
            longest = np.minimum(longest, span / choice.steps * np.clip(wanted, 1 / 4, 1 / 2))
        else:
            # The error at the outputs goes about as the local tolerance to the power 3/4.
            tolerance = max(tolerance * float(np.clip(wanted ** (4 / 3), 1e-4, 1 / 2)), _LEAST_TOLERANCE)
    return best or choice, choice.exhausted or choice.steps > budget / 2


def _learnt(job: Job, choice: Choice, tolerance: float) -> Stepping:
    """Return a stepping with the states' sizes that a trial has shown."""
    trial, states = choice.trial, choice.stepping.integrator.dynamics.states
    # A few paths' spread at a few times can be small by chance, but then their ranges still differ.
    scale = np.maximum(np.median(choice.unit[:, :states], axis=0), trial.movement[:, trial.sound].std(axis=1) / 2)
    # Near its centre, a state may still use its share of the user's tolerance in each step.
    scale *= max(job.tolerance / (2 * choice.steps * tolerance), 1)
    centre = np.median(trial.halves[:, :states, trial.sound], axis=(0, 2))
    learnt = {"scale": scale, "centre": centre, "learning": 0.0, "first": choice.usual_step}
    return dataclasses.replace(choice.stepping, tolerance=tolerance, **learnt)


def _in_law(scheme: Scheme) -> Scheme:
    """A trial's shadow shares its noise, so short series show the scheme's own error as well as long ones."""
    return dataclasses.replace(scheme, accuracy="law")


def _tried(job: Job, stepping: Stepping, longest: Array, strong: bool, rough: bool = False) -> Choice:
    """Run a trial, and again with more paths while that could settle its verdict."""
    dynamics, scheme = job.dynamics, stepping.integrator.scheme
    order = scheme.order if strong else 1 if job.has_edges or (scheme.name == "taylor" and scheme.order < 1.5) else 2
    order = 1 / 2 if find_edges(dynamics.diffusion).switches.any() else order
    most = max(_PAIRS_WITH_EDGES, job.paths * _SHARE_WITH_EDGES) if job.has_edges else job.paths * _SHARE_OF_PATHS
    pairs = _FEWEST_PAIRS // 2 if rough or not (dynamics.noises or np.ptp(job.start.x, axis=1).any()) else _FEWEST_PAIRS
    while True:
        trial = job.trials(stepping, longest, pairs, False)
        if not trial.sound.any():
            return Choice(stepping, longest, trial, np.ones(trial.whole.shape[:2]), None)
        unit = units(trial, dynamics, np.maximum(job.least_unit, _round_off(job, trial)))
        verdict = judge(trial, unit, order, strong)
        choice, pairs = Choice(stepping, longest, trial, unit, verdict), 4 * pairs
        undecided = verdict.least <= job.tolerance < verdict.most and not choice.exhausted
        if rough or not undecided or pairs > min(most, _TRIAL_STEPS / 2 / choice.steps):
            return choice


def _round_off(job: Job, trial: Trial) -> Array:
    """Return how far round-off in the states may move each one. One that cancels to zero has no other error."""
    states = job.dynamics.states
    x = np.column_stack([job.start.x[:, 0], trial.halves[-1, :states, trial.sound.argmax()]])[..., None]
    nudges = ROUND_OFF * np.abs(x).max(axis=1) * np.eye(states, states + 1)
    rates = job.dynamics.drift(job.start.t[0, 0], x + nudges[:, None], job.start.u[:, 0], job.p)
    with np.errstate(all="ignore"):
        changes = np.nan_to_num(np.abs(rates[..., :-1] - rates[..., -1:]), posinf=0).max(axis=1)
        # A fast state does not add up a push for the whole span.
        return changes.sum(axis=1) / np.fmax(np.diag(changes) / np.diag(nudges), 1 / job.timeline.span)


def _on_common_grid(job: Job, adaptive: Choice, fixed: Stepping, share: float, most: float) -> Choice:
    """Give each interval as many equal steps as a share of the trial paths took, then more, up to the `most`."""
    lengths, stepping = np.diff(job.timeline.edges), adaptive.stepping
    trial = job.trials(stepping, adaptive.longest, _FEWEST_PAIRS // 2, True)
    taken = trial.steps[:, trial.sound] if trial.sound.any() else np.ones((len(lengths), 1))
    longest = np.minimum(adaptive.longest, lengths / np.maximum(np.quantile(taken, share, axis=1, method="higher"), 1))
    choice = on_grid(job, fixed, longest)
    for _ in range(_ROUNDS):
        lost = choice.trial.sound.mean() < trial.sound.mean() - 1 / 8
        if not adaptive.meets(job.tolerance) or (choice.meets(job.tolerance) and not lost):
            break
        shrink = (
            1 / 4
            if lost or not choice.verdict
            else np.clip(math.sqrt(_AIM * job.tolerance / choice.verdict.likely), 1 / 8, 2 / 3)
        )
        if choice.steps / shrink > most:
            break
        choice = on_grid(job, fixed, lengths / job.timeline.counts(choice.longest) * shrink)
    return choice


def on_grid(job: Job, stepping: Stepping, longest: Array) -> Choice:
    """Return what a trial shows of a fixed grid."""
    integrator = dataclasses.replace(stepping.integrator, scheme=_in_law(stepping.integrator.scheme), adaptive=True)
    return _tried(
        job, Stepping(integrator, stepping.totals), longest, strong=stepping.integrator.scheme.accuracy == "path"
    )


def leanest(job: Job, stepping: Stepping, longest: Array) -> Stepping:
    """Return a fixed grid's stepping without the drift's higher terms, if the tolerance has no need of them."""
    scheme = stepping.integrator.scheme
    if not (isinstance(scheme, TaylorScheme) and scheme.flow):
        return stepping
    lean = Stepping.of(dataclasses.replace(scheme, flow=False), job.p)
    verdict = on_grid(job, lean, longest).verdict
    return lean if verdict and verdict.most < job.tolerance else stepping


def step_warnings(job: Job, choice: Choice) -> list[str]:
    """Return what the user must know if the tolerance is not met, or a switch keeps it from being checked."""
    verdict, switches = choice.verdict, _switches(job)
    if verdict is None:
        return ["No trial path stayed finite, so the steps are not checked. Compare with a run at a smaller tolerance."]
    unsure = bool(switches) and verdict.most > job.tolerance + 3 / math.sqrt(job.paths)
    if choice.meets(job.tolerance) and not unsure:
        return []
    sure = verdict.exceeds(job.tolerance)
    name = repr(job.names[verdict.value]) if verdict.value < len(job.names) else "the time of the stop"
    share = verdict.likely if sure else verdict.most
    error = share * choice.unit[verdict.output, verdict.value]
    found = (
        f"The tolerance {job.tolerance:g} is not {'met' if sure else 'assured'}: with {choice.steps:,.0f} steps, "
        f"the error in {name} {'is about' if sure else 'may reach'} {error:.2g}, "
        f"which is {share / job.tolerance:.2g} times what it allows."
    )
    if switches:
        remedy = f"The model switches in {switches}. Smooth that, as with tanh for sign, or use stop to end a path."
    elif choice.exhausted:
        remedy = "The paths needed more steps than the limit. Shorten the run, or raise the tolerance."
    else:
        remedy = "If the model is chaotic, shorten the run or give it noise. Otherwise raise the tolerance."
    return [f"{found} {remedy}"]


def forced_warnings(forced: float) -> list[str]:
    """Return the warning for steps that the run itself could not make short enough."""
    if not forced:
        return []
    return [
        f"{forced:,.0f} steps missed the tolerance, as their paths had reached the limit on steps or on round-off. "
        "Look for a switch that chatters, or for a state that runs into a singularity and needs a bound."
    ]


def _switches(job: Job) -> str:
    """Return where the model jumps with the state, in words."""
    edges, names, states = find_edges(whole_model(job.dynamics)), np.array(job.names), job.dynamics.states
    acts_on = edges.acts_on[:, edges.switches].any(axis=1).reshape(-1, states)
    places = [
        f"the {part} of {listing(names[rows])}"
        for part, rows in (("drift", acts_on[0]), ("noise", acts_on[1:].any(axis=0)))
        if rows.any()
    ]
    return f"{' and '.join(places)}, on {listing(names[edges.reads[edges.switches].any(axis=0)])}" if places else ""
