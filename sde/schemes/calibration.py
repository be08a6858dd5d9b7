"""Choose the scheme and its local tolerance, so that the user's tolerance holds at the outputs.

Nothing is taken on trust from the start of a run. Trial paths cover its whole span, each with a shadow at half the
step. The steps are refined until the two agree, and if they never do the choice carries a warning.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from .integrator import Integrator
from .job import FEWEST_PAIRS, Choice, TrialJob, in_law, on_grid, tried
from .method import Method
from .scheme import Scheme
from .steps import Stepping
from .taylor import TaylorScheme

# The first local tolerance, as a share of the user's. It meets that on most models that forget their errors.
_FIRST_SHARE = 1 / 2
# The first trial only learns the states' sizes, at this tolerance and from this share of their first values.
_ROUGH_TOLERANCE, _FIRST_SCALE = 0.01, 1e-6
# A refinement aims at this share of the tolerance.
_AIM = 2 / 3
# So many times, a trial too noisy to rule out an error divides the local tolerance by this. In chaos it stays so.
_PRECAUTIONS, _PRECAUTION = 2, 8
_LEAST_TOLERANCE = 1e-13
_ROUNDS, _MOST_STALLS = 12, 3
# A path takes no more than this many steps for the sake of the tolerance, beyond those that it must.
MOST_REFINED_STEPS = 2_000_000
# Below this many steps, another scheme could not repay its compilation.
_FEW_STEPS = 300
# The schemes first get the work of this many of the first one's steps.
_FIRST_BUDGET = 2000
# A common grid starts with as many steps as sufficed for this share of the trial paths.
_SHARE_SERVED = 0.9
# A step on a grid costs this share of a chosen one.
_COST_ON_GRID = 0.6
# A path leaves that grid where its error is this many times the local tolerance.
_MARGIN = 10
# A decaying mode limits the steps if they last this share of its time scale.
_STIFF = 0.02
# The modes are worked out along this many trial paths.
_VISITORS = 4


def choose(method: Method, job: TrialJob, common_grid: bool = False) -> Choice:
    """Return the cheaper of the schemes that meet the tolerance, with chosen steps or on a common grid."""
    choice = _cheapest(job, method.schemes(job.dynamics))
    if common_grid:
        scheme = dataclasses.replace(choice.stepping.integrator.scheme, accuracy=method.accuracy)
        fixed = Stepping.of(scheme, job.p)
        return _on_common_grid(job, choice, fixed, _SHARE_SERVED, MOST_REFINED_STEPS + job.least_steps).replace(
            stepping=fixed
        )
    # Other paths may need more steps than the trial's, but none may go on without end.
    spare = job.effort * (_FIRST_BUDGET if job.may_chatter else MOST_REFINED_STEPS)
    budget = choice.stepping.budget if choice.exhausted else 100 * choice.steps + spare
    limits = {"budget": budget, "least": job.timeline.span / budget, "learning": 0.0, "first": choice.usual_step}
    return choice.replace(stepping=dataclasses.replace(choice.stepping, **limits))


def quickest(job: TrialJob, adaptive: Choice, lean: bool = False) -> Choice:
    """Give a smooth job a grid, if one is good enough and quicker. Only the odd path then chooses its own steps."""
    stepping = adaptive.stepping
    if job.has_edges or not adaptive.meets(job.tolerance):
        return adaptive
    grid = _on_common_grid(job, adaptive, stepping, share=1 / 2, most=adaptive.steps / _COST_ON_GRID)
    good = grid.meets(job.tolerance) and grid.doubt(job) <= 1 and grid.trial.sound.all()
    if not good or grid.steps * _COST_ON_GRID > adaptive.steps:
        return adaptive
    # Outputs may lie so close together that the drift's higher terms do not pay.
    lean = lean and grid.steps == job.least_steps
    scheme = (_leanest(job, stepping, grid.longest) if lean else stepping).integrator.scheme
    integrator = dataclasses.replace(stepping.integrator, scheme=scheme, grid_first=True)
    return grid.replace(
        stepping=dataclasses.replace(stepping, integrator=integrator, tolerance=_MARGIN * stepping.tolerance)
    )


def _cheapest(job: TrialJob, schemes: list[Scheme]) -> Choice:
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
            steps = max(budget * share, _FEW_STEPS) + 4 * job.least_steps
            assured = any(choice.meets(job.tolerance) and choice.doubt(job) <= 1 for choice in results.values())
            results[scheme], limited = _calibrated(job, scheme, steps, 0 if assured else _PRECAUTIONS)
            if not limited:
                racing.remove(scheme)
        if met := [choice for choice in results.values() if choice.meets(job.tolerance)]:
            return min(met, key=lambda choice: (choice.doubt(job) > 1, choice.cost))
        cheap = cheap or next((choice for choice in results.values() if choice.trial.sound.all()), None)
        finished = [choice for choice in results.values() if not choice.exhausted]
        # A long run gets the steps that it needs. A switch that chatters would take any number, and so gets few.
        if not finished and job.may_chatter and cheap and budget >= job.effort * MOST_REFINED_STEPS / 10:
            return cheap
        limit = job.effort * MOST_REFINED_STEPS if finished else checks.MOST_STEPS / 10
        if budget >= limit or not set(racing) & set(results):
            return min(finished or results.values(), key=lambda choice: choice.error)
        budget *= 10


def _could_gain(job: TrialJob, explicit: Choice) -> bool:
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


def _calibrated(job: TrialJob, scheme: Scheme, budget: float, precautions: int) -> tuple[Choice, bool]:
    """Learn the states' units from a rough trial, and then lower the local tolerance until the outputs agree.

    Return the best choice, and whether it was the budget of steps that ended the search.
    """
    x, span, strong = job.start.x, job.timeline.span, scheme.accuracy == "path"
    rough = dataclasses.replace(
        Stepping.of(in_law(scheme), job.p, adaptive=True),
        tolerance=_ROUGH_TOLERANCE,
        scale=x.std(axis=1) + _FIRST_SCALE * np.where(x.any(axis=1), np.abs(x).max(axis=1), np.abs(x).max() or 1),
        centre=np.median(x, axis=1),
        learning=1 / 2,
        budget=budget,
        least=span / budget,
    )
    choice = tried(job, rough, job.longest, strong, rough=True)
    tolerance, longest, best, stalls = _FIRST_SHARE * job.tolerance, job.longest, None, 0
    for _ in range(_ROUNDS):
        spent = choice.exhausted or (best is not None and choice.steps > budget / 2)
        if choice.verdict is None or spent or stalls > _MOST_STALLS:
            break
        choice = tried(job, _learnt(job, choice, tolerance), longest, strong)
        if choice.meets(job.tolerance):
            if choice.doubt(job) <= 1 or not precautions:
                return choice, False
            precautions -= 1
            tolerance /= _PRECAUTION
            best = None
            continue
        improved = best is None or (choice.error < best.error * 2 / 3 and not choice.exhausted)
        best, stalls = (choice, 0) if improved else (best, stalls + 1)
        wanted = _AIM * job.tolerance / max(choice.error, job.tolerance)
        if stalls or tolerance <= _LEAST_TOLERANCE:
            # The error is of a kind that a step cannot see in itself, so all steps must be shorter.
            longest = np.minimum(longest, span / choice.trial.attempts.max() * np.clip(wanted, 1 / 4, 1 / 2))
        else:
            # The error at the outputs goes about as the local tolerance to the power 3/4.
            tolerance = max(tolerance * float(np.clip(wanted ** (4 / 3), 1e-4, 1 / 2)), _LEAST_TOLERANCE)
    return best or choice, choice.exhausted or choice.steps > budget / 2


def _learnt(job: TrialJob, choice: Choice, tolerance: float) -> Stepping:
    """Return a stepping with the states' sizes that a trial has shown."""
    trial, states = choice.trial, choice.stepping.integrator.dynamics.states
    # A few paths' spread at a few times can be small by chance, but then their ranges still differ.
    scale = np.maximum(np.median(choice.unit[:, :states], axis=0), trial.movement[:, trial.sound].std(axis=1) / 2)
    # Near its centre, a state may still use its share of the user's tolerance in each step. The limit keeps
    # errors of variance, which go with the scale squared, falling as the tolerance does.
    most = (_FIRST_SHARE * job.tolerance / tolerance) ** (1 / 4)
    scale *= float(np.clip(job.tolerance / (2 * choice.steps * tolerance), 1, most))
    centre = np.median(trial.halves[:, :states, trial.sound], axis=(0, 2))
    learnt = {"scale": scale, "centre": centre, "learning": 0.0, "first": choice.usual_step}
    return dataclasses.replace(choice.stepping, tolerance=tolerance, **learnt)


def _on_common_grid(job: TrialJob, adaptive: Choice, fixed: Stepping, share: float, most: float) -> Choice:
    """Give each interval as many equal steps as a share of the trial paths took, then more, up to the `most`."""
    lengths, stepping = np.diff(job.timeline.edges), adaptive.stepping
    trial = job.trials(stepping, adaptive.longest, FEWEST_PAIRS // 2, True)
    taken = trial.steps[:, trial.sound] if trial.sound.any() else np.ones((len(lengths), 1))
    longest = np.minimum(adaptive.longest, lengths / np.maximum(np.quantile(taken, share, axis=1, method="higher"), 1))
    choice = on_grid(job, fixed, longest)
    for _ in range(_ROUNDS):
        lost = choice.trial.sound.mean() < trial.sound.mean() - 1 / 8
        if not adaptive.meets(job.tolerance) or (choice.meets(job.tolerance) and not lost):
            break
        wanted = _AIM * job.tolerance / max(choice.error, job.tolerance)
        shrink = 1 / 4 if lost else np.clip(math.sqrt(wanted), 1 / 8, 2 / 3)
        if choice.steps / shrink > most:
            break
        choice = on_grid(job, fixed, lengths / job.timeline.counts(choice.longest) * shrink)
    return choice


def _leanest(job: TrialJob, stepping: Stepping, longest: Array) -> Stepping:
    """Return a fixed grid's stepping without the drift's higher terms, if the tolerance has no need of them."""
    scheme = stepping.integrator.scheme
    if not (isinstance(scheme, TaylorScheme) and scheme.flow):
        return stepping
    lean = Stepping.of(dataclasses.replace(scheme, flow=False), job.p)
    verdict = on_grid(job, lean, longest).verdict
    return lean if verdict and verdict.most < job.tolerance else stepping
