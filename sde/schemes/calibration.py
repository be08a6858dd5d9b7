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
from ...engine.floats import HUGE
from ..dynamics import Dynamics
from ..edges import find_edges
from ..timeline import Timeline
from .integrator import Integrator
from .method import Method
from .scheme import Point, Scheme
from .steps import Stepping
from .surroundings import whole_model
from .trial import ROUND_OFF, Trial, Verdict, judge, units

# The first local tolerance, as a share of the user's. It meets that on most models that forget their errors.
_FIRST_SHARE = 1 / 2
# The first trial only learns the states' sizes, at this tolerance and from this share of their first values.
_ROUGH_TOLERANCE, _FIRST_SCALE = 0.01, 1e-6
_LEAST_TOLERANCE = 1e-14
_ROUNDS = 10
_FEWEST_PAIRS = 16
# The trials take at most this share of the paths of the run itself. Edges make errors that are harder to measure.
_SHARE_OF_PATHS, _SHARE_WITH_EDGES, _PAIRS_WITH_EDGES = 1 / 64, 1 / 16, 256
# No more steps than this go into one trial's paths together, once there are the fewest pairs.
_TRIAL_STEPS = 4e6
# A path takes no more than this many steps for the sake of the tolerance, beyond those that it must.
MOST_REFINED_STEPS = 1_000_000
# Below this many steps, another scheme could not repay its compilation.
_FEW_STEPS = 300
# The explicit scheme gets this many steps before the exponential one has its turn.
_FIRST_BUDGET = 3000
# Above this many steps in all, a fixed grid is worth having, if it is good enough by this factor.
_LONG_JOB, _MARGIN = 1e6, 100
# A decaying mode limits the steps if they last this share of its time scale.
_STIFF = 0.05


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

    @property
    def p(self) -> Array:
        """The parameters."""
        return self.start.p[:, 0]

    @lazy
    def least_steps(self) -> int:
        """The steps that a path takes whatever the tolerance."""
        return int(self.timeline.counts(self.longest).sum())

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

    def meets(self, tolerance: float) -> bool:
        """Tell whether the trial ran to its end, and showed no error above the tolerance."""
        return self.verdict is not None and not self.verdict.exceeds(tolerance) and not self.exhausted

    @property
    def exhausted(self) -> bool:
        """Whether a trial path used up its budget of steps, and then took longer ones than it should."""
        return bool(((self.trial.attempts > self.stepping.budget) & (self.trial.forced > 0)).any())


def choose(method: Method, job: Job, common_grid: bool = False, keep_adaptive: bool = False) -> Choice:
    """Return the cheaper of the schemes that meet the tolerance, with steps that follow the state or a common grid.

    A choice that will serve other times than the job's must `keep_adaptive` steps, however easy the job is.
    """
    schemes = method.schemes(job.dynamics)
    choice = _cheaper(job, *schemes) if len(schemes) > 1 else _with_any_budget(job, schemes[0])
    if common_grid:
        scheme = dataclasses.replace(choice.stepping.integrator.scheme, accuracy=method.accuracy)
        fixed = Stepping.of(scheme, job.p)
        return _on_common_grid(job, choice, fixed)._replace(stepping=fixed)
    if not keep_adaptive and _grid_is_ample(job, choice):
        return choice._replace(stepping=Stepping.of(choice.stepping.integrator.scheme, job.p))
    # Other paths may need more steps than the trial's, but none may go on without end.
    budget = choice.stepping.budget if choice.exhausted else max(100 * choice.steps, MOST_REFINED_STEPS / 10)
    limits = {"budget": budget, "least": job.timeline.span / budget, "learning": 0.0, "first": choice.usual_step}
    return choice._replace(stepping=dataclasses.replace(choice.stepping, **limits))


def _grid_is_ample(job: Job, choice: Choice) -> bool:
    """Tell whether a long, smooth job has outputs so close together that no path will want a step between them."""
    if job.has_edges or job.paths * job.least_steps < _LONG_JOB or choice.steps > job.least_steps * (1 + 1 / _MARGIN):
        return False
    strict = dataclasses.replace(choice.stepping, tolerance=choice.stepping.tolerance / _MARGIN, first=HUGE)
    return bool(job.trials(strict, job.longest, _FEWEST_PAIRS, False).attempts.max() == job.least_steps)


def _cheaper(job: Job, explicit: Scheme, exponential: Scheme) -> Choice:
    first = _calibrated(job, explicit, _FIRST_BUDGET + 4 * job.least_steps)
    met = first.meets(job.tolerance)
    if met and first.steps < _FEW_STEPS + 2 * job.least_steps:
        return first
    if not _looks_stiff(job, first):
        return first if met else _with_any_budget(job, explicit)
    ratio = Integrator(exponential).cost / Integrator(explicit).cost
    second = _calibrated(
        job, exponential, first.steps / ratio if met else MOST_REFINED_STEPS / 10 + 4 * job.least_steps
    )
    if second.meets(job.tolerance):
        if not met and second.steps * ratio > first.stepping.budget:
            first = _calibrated(job, explicit, second.steps * ratio)
        return first if first.meets(job.tolerance) and first.cost < second.cost else second
    if met:
        return first
    first = _calibrated(job, explicit, MOST_REFINED_STEPS + 4 * job.least_steps)
    if not first.exhausted:
        return first
    return _with_any_budget(job, exponential) if second.exhausted else second


def _looks_stiff(job: Job, choice: Choice) -> bool:
    """Tell whether the exponential scheme might gain: the drift is linear, or a decaying mode limits the steps."""
    sound = choice.trial.sound
    if (job.dynamics.structure.linear.all() and not job.has_edges) or (choice.exhausted and not sound.all()):
        return True
    visited = choice.trial.halves[:, : job.dynamics.states, sound][..., :4]
    x = np.hstack([job.start.x[:, :4], *visited])
    modes = np.real(job.dynamics.eigenvalues(job.start.t[:, :1], x, job.start.u[:, :1], job.start.p)[:, 0])
    damping = -modes.min(axis=-1) - np.maximum(modes.max(axis=-1), 0)
    return bool(np.quantile(damping, 3 / 4) * job.timeline.span / choice.steps > _STIFF)


def _with_any_budget(job: Job, scheme: Scheme) -> Choice:
    """A long run gets the steps that it needs. A switch that chatters would take any number, and so does not."""
    budget = (MOST_REFINED_STEPS if scheme.name == "taylor" else MOST_REFINED_STEPS / 10) + 4 * job.least_steps
    chatters = find_edges(whole_model(job.dynamics)).switches.any()
    while True:
        choice = _calibrated(job, scheme, budget)
        if not choice.exhausted or chatters or 100 * budget > checks.MOST_STEPS:
            return choice
        budget *= 100


def _calibrated(job: Job, scheme: Scheme, budget: float) -> Choice:
    """Learn the states' units from a rough trial, and then lower the local tolerance until the outputs agree."""
    x, span = job.start.x, job.timeline.span
    scale = x.std(axis=1) + _FIRST_SCALE * np.where(x.any(axis=1), np.abs(x).max(axis=1), np.abs(x).max() or 1)
    stepping = dataclasses.replace(
        Stepping.of(_in_law(scheme), job.p, adaptive=True),
        tolerance=_ROUGH_TOLERANCE,
        scale=scale,
        centre=np.median(x, axis=1),
        learning=1 / 2,
        budget=budget,
        least=span / budget,
    )
    strong = scheme.accuracy == "path"
    best = choice = _tried(job, stepping, job.longest, strong, rough=True)
    tolerance, stalls = _FIRST_SHARE * job.tolerance, 0
    for done in range(_ROUNDS):
        if choice.verdict is None or (choice.exhausted and not done):
            return best
        unit = np.median(choice.unit, axis=0)[: len(x)]
        # A few paths' spread at a few times can be small by chance, but then their furthest points still differ.
        unit = np.maximum(unit, choice.trial.movement[:, choice.trial.sound].std(axis=1) / 2)
        centre = np.median(choice.trial.halves[:, : len(x), choice.trial.sound], axis=(0, 2))
        stepping = dataclasses.replace(
            stepping, tolerance=tolerance, scale=unit, centre=centre, learning=0.0, first=choice.usual_step
        )
        choice = _tried(job, stepping, job.longest, strong)
        if choice.verdict is None or choice.exhausted:
            return best if done and budget >= MOST_REFINED_STEPS / 10 else choice
        if choice.meets(job.tolerance):
            return choice
        assert best.verdict
        if not done or choice.verdict.likely < best.verdict.likely * 2 / 3:
            best, stalls = choice, 0
        else:
            stalls += 1
        # The error at the outputs goes about as the local tolerance to the power 3/4.
        tolerance *= float(np.clip((job.tolerance / 2 / choice.verdict.likely) ** (4 / 3), 1e-4, 1 / 4))
        if tolerance < _LEAST_TOLERANCE or stalls > 2:
            break
    return best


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
        undecided = not verdict.exceeds(job.tolerance) and verdict.most > job.tolerance and not choice.exhausted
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


def _on_common_grid(job: Job, adaptive: Choice, fixed: Stepping) -> Choice:
    """Give each interval as many equal steps as any trial path took there, and then more until they are enough."""
    lengths, stepping = np.diff(job.timeline.edges), adaptive.stepping
    trial = job.trials(stepping, job.longest, _FEWEST_PAIRS // 2, True)
    taken = trial.steps[:, trial.sound] if trial.sound.any() else np.ones((len(lengths), 1))
    longest = np.minimum(job.longest, lengths / np.maximum(np.quantile(taken, 0.9, axis=1), 1))
    choice = on_grid(job, fixed, longest)
    for _ in range(_ROUNDS):
        lost = choice.trial.sound.mean() < trial.sound.mean() - 1 / 8
        if not adaptive.meets(job.tolerance) or (choice.meets(job.tolerance) and not lost):
            break
        shrink = (
            1 / 4
            if lost or not choice.verdict
            else np.clip(math.sqrt(job.tolerance / 2 / choice.verdict.likely), 1 / 8, 2 / 3)
        )
        if choice.steps / shrink > MOST_REFINED_STEPS + job.least_steps:
            break
        choice = on_grid(job, fixed, lengths / job.timeline.counts(choice.longest) * shrink)
    return choice


def on_grid(job: Job, stepping: Stepping, longest: Array) -> Choice:
    """Return what a trial shows of a fixed grid."""
    integrator = dataclasses.replace(stepping.integrator, scheme=_in_law(stepping.integrator.scheme), adaptive=True)
    return _tried(
        job, Stepping(integrator, stepping.totals), longest, strong=stepping.integrator.scheme.accuracy == "path"
    )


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
    found = (
        f"The tolerance {job.tolerance:g} is not {'met' if sure else 'assured'}: with {choice.steps:,.0f} steps, "
        f"the error in {name} {'is about' if sure else 'may reach'} {share * choice.unit[verdict.output, verdict.value]:.2g}, "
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
