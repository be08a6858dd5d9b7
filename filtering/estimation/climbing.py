"""Maximise a likelihood that has a gradient: in a trust region, and from several starts."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np

from ...engine.checks import Array
from ...engine.compiler import Record
from ...engine.floats import TINY
from ...engine.parallel import each
from ...engine.progress import Progress, approaching, silent
from .likelihood import Likelihood
from .slopes import Score

# Converged means that a Newton step promises less than this gain in log-likelihood.
GAIN = 1e-3
# Fisher's scoring hands over to Newton's method at the first promise, and that ends at the second.
_CLOSE, _FINEST = 1e-5, 1e-11
# A search has come to rest once so many steps have gained next to nothing.
_PATIENCE = 15
# The curvature is measured again after a move of this many sd and this much in a coordinate, so many times at most.
_MOVED, _UNMOVED, _CURVATURES = 0.01, 1e-4, 12
# On a long log, the starts see only its first part: this share of it, with at least so many readings.
_FIRST_SHARE, _FIRST_READINGS = 1 / 16, 4000
# Most steps of a start go on getting near. They are taken on this share of that part, until they promise this little.
_OPENING, _NEAR = 1 / 4, 1.0


class Summit(Record):
    """Where a search ended. If it was `cut_short` by the limit on iterations, going on will help."""

    z: Array
    value: Array
    cut_short: bool = False


def climb(
    likelihood: Callable[[Array], Score],
    z: Array,
    iterations: int,
    tick: Progress = silent,
    curvature: Array | None = None,
    enough: float = _CLOSE,
) -> Summit:
    """Maximise in a trust region, which keeps a poor guess from leaping to where the likelihood is flat.

    Steps follow Fisher's information, unless a `curvature` is given. The search ends at a step that promises less than
    `enough`.
    """
    radius, values, score = 0.5, [], likelihood(z)
    for _ in range(iterations):
        value, gradient, information = score
        step = _step_within(radius, gradient, matrix := information if curvature is None else curvature)
        promised = gradient @ step - step @ matrix @ step / 2
        values.append(value)
        if promised < enough or (len(values) > _PATIENCE and value - values[-_PATIENCE] < GAIN / 100):
            return Summit(z, value)
        share = ((trial := likelihood(z + step)).value - value) / promised
        tick(1)
        # The usual rule: shrink if the step gave under a quarter of its promise, and grow above three quarters.
        if share < 1 / 4:
            radius = float(np.linalg.norm(step)) / 4
        elif share > 3 / 4:
            radius = min(2 * radius, 2)
        if share > 0:
            z, score = z + step, trial
        elif promised < _CLOSE:
            return Summit(z, value)  # round-off hides so small a gain
    return Summit(z, score.value, cut_short=True)


def _step_within(radius: float, gradient: Array, curvature: Array) -> Array:
    """Return the least damped Newton step that stays in the region.

    Each system is equilibrated: SciPy's solver stalls when one parameter is known 1e9 times better than another.
    """

    def damped_by(damping: float) -> Array | None:
        damped = curvature + damping * np.eye(len(gradient))
        scale = 1 / np.sqrt(np.abs(np.diag(damped)) + TINY)
        strengths, directions = np.linalg.eigh(damped * np.outer(scale, scale))
        if strengths[0] < 1e-14:
            return None
        step = scale * (directions @ (scale * gradient @ directions / strengths))
        return step if np.linalg.norm(step) <= radius else None

    # The damping is halved as often as is safe, and bisection finds how often that is.
    most = np.linalg.norm(gradient) / radius + np.abs(curvature).sum() + 1e-8
    step, safe, unsafe = 0 * gradient, -1, int(np.log2(most / 1e-9)) + 1
    while unsafe - safe > 1:
        halvings = (safe + unsafe) // 2
        if (trial := damped_by(most / 2.0**halvings)) is None:
            unsafe = halvings
        else:
            step, safe = trial, halvings
    return step


def polished(
    likelihood: Likelihood, curvature_at: Callable[[Array], Array], summit: Summit, iterations: int, tick: Progress
) -> tuple[Summit, Array]:
    """Finish by Newton's method, and return the observed information too."""
    curvature = curvature_at(summit.z)
    for _ in range(min(iterations, _CURVATURES)):
        before, information = summit.z, likelihood(summit.z).information
        summit = climb(likelihood, before, min(iterations, 4), tick, curvature, _FINEST)
        moved = summit.z - before
        if moved @ information @ moved < _MOVED**2 or (np.abs(moved).max() < _UNMOVED and not summit.cut_short):
            return summit.replace(cut_short=False), curvature
        curvature = curvature_at(summit.z)
    return summit.replace(cut_short=True), curvature


def _climb_in_turn(stages: Sequence[Likelihood], z: Array, iterations: int, tick: Progress) -> Summit:
    """Climb the last likelihood. The earlier ones are quicker, and each moves the start if the next one agrees."""
    for stage, following in itertools.pairwise(stages):
        nearer = climb(stage, z, iterations, tick, enough=_NEAR).z
        z = nearer if following(nearer).value > following(z).value else z
    return climb(stages[-1], z, iterations, tick)


def best_of(
    stages: Sequence[Likelihood],
    starts: Sequence[Array],
    iterations: int,
    workers: Executor | None,
    tick: Progress,
    near: bool,
) -> Summit:
    """Climb from every start. `tick` is told of shares of the work, also within a start if the workers are `near`."""
    if len(starts) == 1:
        return _climb_in_turn(stages, starts[0], iterations, approaching(tick, 1))
    job = functools.partial(_climb_in_turn, [stage.but(workers=None) for stage in stages])
    jobs = ((start, iterations, approaching(tick, 1 / len(starts)) if near else silent) for start in starts)
    summits = []
    for summit in each(job, jobs, workers):
        summits.append(summit)
        tick(0 if near else 1 / len(starts))
    # The first one, which is from the user's own guess, wins a tie.
    top = max(summit.value for summit in summits)
    return next(summit for summit in summits if summit.value >= top - GAIN)


def beginnings(likelihood: Likelihood) -> list[Likelihood]:
    """Return the likelihoods of growing first parts of each log, if the logs are so long that this saves time."""
    if (share := max(_FIRST_SHARE, _FIRST_READINGS / likelihood.readings)) > 1 / 4:
        return []
    records, parts = likelihood.records, []
    for part in (_OPENING * share, share):
        lengths = [int(part * len(record.rows.times)) for record in records]
        if min(lengths) >= _FIRST_READINGS / 20:
            cut = [each.replace(rows=each.rows.part(slice(rows))) for each, rows in zip(records, lengths)]
            parts.append(likelihood.but(records=cut))
    return parts
