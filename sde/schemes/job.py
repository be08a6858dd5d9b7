"""A job that needs steps, what trials show of one way to step through it, and what the user is told."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.compiler import Record
from ...engine.errors import listing
from ...engine.findings import Finding
from ...engine.floats import HUGE
from ..dynamics import Dynamics
from ..edges import find_edges
from ..findings import StepDoubt
from ..timeline import Timeline
from .nearby import whole_model
from .scheme import Point, Scheme
from .steps import Stepping
from .trial import ROUND_OFF, Trial, TrialError, judge, units

FEWEST_PAIRS = 16
# The trials take at most this share of the paths of the run itself. Edges make errors that are harder to measure.
_SHARE_OF_PATHS, _SHARE_WITH_EDGES, _PAIRS_WITH_EDGES = 1 / 64, 1 / 16, 256
# No more steps than this go into one trial's paths together, once there are the fewest pairs.
_TRIAL_STEPS = 4e6


class TrialRunner(Protocol):
    """Runs trial paths of some job."""

    def __call__(self, stepping: Stepping, longest: Array, pairs: int, by_interval: bool) -> Trial:
        """Run pairs of paths with these longest steps in each interval. Count steps `by_interval` if asked."""
        ...


@dataclass(frozen=True, eq=False)
class TrialJob:
    """What the steps are for. `start` has a last axis of points, and the timeline's steps may be `longest` at most."""

    dynamics: Dynamics
    names: Sequence[str]
    start: Point
    timeline: Timeline
    longest: Array
    trials: TrialRunner
    paths: int
    tolerance: float
    least_unit: Array | float = 0.0  # of each state, such as a filter's own uncertainty
    effort: float = 1.0  # the share of the usual budgets of steps that the job gets
    # Whether nothing draws parted paths together again, as feedback or readings would, so that errors add up unseen.
    open_loop: bool = False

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
        return bool(dynamics.stop or edges.sides.outputs or (dynamics.space.bounded and dynamics.noises))


class Choice(Record):
    """How to step, the longest step in each interval, and what the last trial showed."""

    stepping: Stepping
    longest: Array
    trial: Trial
    unit: Array  # (output, value)
    verdict: TrialError | None  # None if no trial path stayed finite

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

    def doubt(self, job: TrialJob) -> float:
        """Return the error that the trial cannot rule out, over what the job's own paths could show.

        Paths that part from their shadows, as at a barrier between two wells, leave the trial too noisy to see a small
        error. The fewest paths are too few to say even that. Nor does it count for steps longer than a fast mode, whose
        noise a shadow cannot share.
        """
        if not job.open_loop or self.verdict is None or len(self.trial.attempts) <= 2 * FEWEST_PAIRS:
            return 0
        doubt = self.verdict.most / (job.tolerance + 2 / math.sqrt(job.paths))
        if doubt > 1 and self.stepping.integrator.scheme.normals:
            last = self.trial.halves[-1, : job.dynamics.states][:, self.trial.sound][:, :FEWEST_PAIRS]
            rates = job.dynamics.rate(job.timeline.edges[None, -1:], last, job.timeline.inputs[-1], job.p)
            return 0 if np.median(rates) * job.timeline.span > self.steps else doubt
        return doubt

    @property
    def exhausted(self) -> bool:
        """Whether a trial path used up its budget of steps, and then took longer ones than it should."""
        return bool(((self.trial.attempts > self.stepping.budget) & (self.trial.forced > 0)).any())


def in_law(scheme: Scheme) -> Scheme:
    """A trial's shadow shares its noise, so short series show the scheme's own error as well as long ones."""
    return dataclasses.replace(scheme, accuracy="law")


def tried(job: TrialJob, stepping: Stepping, longest: Array, strong: bool, rough: bool = False) -> Choice:
    """Run a trial, and again with more paths while that could settle its verdict."""
    dynamics, scheme = job.dynamics, stepping.integrator.scheme
    order = _order(job, scheme, strong)
    most = max(_PAIRS_WITH_EDGES, job.paths * _SHARE_WITH_EDGES) if job.has_edges else job.paths * _SHARE_OF_PATHS
    pairs = FEWEST_PAIRS // 2 if rough or not (dynamics.noises or np.ptp(job.start.x, axis=1).any()) else FEWEST_PAIRS
    while True:
        trial = job.trials(stepping, longest, pairs, False)
        if not trial.sound.any():
            return Choice(stepping, longest, trial, np.ones(trial.whole.shape[:2]), None)
        unit = units(trial, dynamics, np.maximum(job.least_unit, _round_off(job, trial)))
        verdict = judge(trial, unit, order, strong)
        choice = Choice(stepping, longest, trial, unit, verdict)
        pairs = 4 * pairs
        undecided = verdict.least <= job.tolerance < verdict.most and not choice.exhausted
        if rough or not undecided or pairs > min(most, _TRIAL_STEPS / 2 / choice.steps):
            return choice


def _order(job: TrialJob, scheme: Scheme, strong: bool) -> float:
    """Return the power of the step with which the error falls."""
    if find_edges(job.dynamics.diffusion).switches.any():
        return 1 / 2
    if strong:
        return scheme.order
    return 1 if job.has_edges or (scheme.name == "taylor" and scheme.order < 1.5) else 2


def _round_off(job: TrialJob, trial: Trial) -> Array:
    """Return how far round-off in the states may move each one. One that cancels to zero has no other error."""
    states = job.dynamics.states
    x = np.column_stack([job.start.x[:, 0], trial.halves[-1, :states, trial.sound.argmax()]])[..., None]
    nudges = ROUND_OFF * np.abs(x).max(axis=1) * np.eye(states, states + 1)
    rates = job.dynamics.drift(job.start.t[0, 0], x + nudges[:, None], job.start.u[:, 0], job.p)
    with np.errstate(all="ignore"):
        changes = np.nan_to_num(np.abs(rates[..., :-1] - rates[..., -1:]), posinf=0).max(axis=1)
        # A fast state does not add up a push for the whole span.
        return changes.sum(axis=1) / np.fmax(np.diag(changes) / np.diag(nudges), 1 / job.timeline.span)


def on_grid(job: TrialJob, stepping: Stepping, longest: Array) -> Choice:
    """Return what a trial shows of a fixed grid."""
    integrator = dataclasses.replace(stepping.integrator, scheme=in_law(stepping.integrator.scheme), adaptive=True)
    return tried(
        job, Stepping(integrator, stepping.totals), longest, strong=stepping.integrator.scheme.accuracy == "path"
    )


def step_warnings(job: TrialJob, choice: Choice) -> list[Finding]:
    """Return what the user must know if the tolerance is not met, or a switch keeps it from being checked."""
    verdict = choice.verdict
    if verdict is None:
        return [StepDoubt.UNCHECKED()]
    switches = _switches(job)
    unsure = bool(switches) and verdict.most > job.tolerance + 3 / math.sqrt(job.paths)
    if choice.meets(job.tolerance) and not unsure:
        return timeline_warnings(job.timeline)
    sure = verdict.exceeds(job.tolerance)
    name = repr(job.names[verdict.value]) if verdict.value < len(job.names) else "the time of the stop"
    share = verdict.likely if sure else verdict.most
    if switches:
        remedy = f"The model switches in {switches}. Smooth that, as with tanh for sign, or use stop to end a path."
    elif choice.exhausted:
        remedy = "The paths needed more steps than the limit. Shorten the run, or raise the tolerance."
    else:
        remedy = "If the model is chaotic, shorten the run or give it noise. Otherwise raise the tolerance."
    finding = (StepDoubt.TOLERANCE_MISSED if sure else StepDoubt.TOLERANCE_UNSURE)(
        tolerance=job.tolerance,
        steps=choice.steps,
        name=name,
        error=share * choice.unit[verdict.output, verdict.value],
        ratio=share / job.tolerance,
        remedy=remedy,
    )
    return [finding, *timeline_warnings(job.timeline)]


def timeline_warnings(timeline: Timeline) -> list[Finding]:
    """Return the warning for a timeline that may have missed a switch."""
    return [StepDoubt.UNSEEN_SWITCH()] if timeline.unsure else []


def forced_warnings(forced: float) -> list[Finding]:
    """Return the warning for steps that the run itself could not make short enough."""
    return [StepDoubt.FORCED(count=forced)] if forced else []


def _switches(job: TrialJob) -> str:
    """Return where the model jumps with the state, in words."""
    edges = find_edges(whole_model(job.dynamics))
    names = np.array(job.names)
    states = job.dynamics.states
    acts_on = edges.acts_on[:, edges.switches].any(axis=1).reshape(-1, states)
    places = [
        f"the {part} of {listing(names[rows])}"
        for part, rows in (("drift", acts_on[0]), ("noise", acts_on[1:].any(axis=0)))
        if rows.any()
    ]
    return f"{' and '.join(places)}, on {listing(names[edges.reads[edges.switches].any(axis=0)])}" if places else ""
