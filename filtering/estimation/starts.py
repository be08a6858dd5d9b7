"""Look for the highest of a likelihood's peaks, in rounds of starts that are spread over decades.

A round has two kinds of start. Some are drawn about the guess and about the best peak so far. The others are the humps
on a line through that peak along each coordinate, which finds the edge of a plateau, a lag or a frequency. The first
round is light. Thorough ones follow if it shows that the likelihood has more than one plain peak.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.parallel import each
from ...engine.progress import Progress, silent
from .climbing import Summit, climb, climb_together
from .likelihood import Likelihood

ROUNDS = 8
# Log-likelihoods within the first number are equal, as by symmetry. A gain above the second is another peak's.
_TIE, HIGHER = 0.01, 0.05
# A peak that is lower by less than the first number is in a 95% interval. It is another one so many errors away.
_PLAUSIBLE, _APART = 1.92, 5
# A peak with such an error in a coordinate may be a mere bump on a ridge.
_LOOSE = 0.5
# The sd by which starts are moved lies between these, which are a factor of 1.6 and two and a half decades.
_SPREADS = 0.5, 6.0
_FARTHEST = 21  # nine decades
# With kinks, a light round also has so many pairs of starts near the best point.
_NEIGHBOURS = 4
# A start ends at a step that promises less than this.
_ENOUGH = 0.002
# It also ends if it would not catch up with the best peak in the first number of steps, at the pace of so many last.
_HORIZON, _PACE = 100, 5
# From a part of the logs, so many of the best ends go on to a longer one, unless they are so far behind.
_PROMOTED, _BEHIND = 3, 20
# The shortest part on which starts are tried has this many readings, and the guess's has the second number.
_FEWEST, _FEWEST_FOR_THE_GUESS = 200, 1000
# Climbing a part only serves to get near, so it ends at this promise.
_NEAR = 1.0
# The limits on a gap's steps that are tried in turn. Up to 60, no stiff step has to be compiled.
_ATTEMPTS = 4, 8, 15, 30, 60, 120, 250, 500, 1000, 2000, 4000
# A jump may take this many, even if the best point never meets it. So may a model of which that point shows little.
_GENEROUS = 250
# An executor's jobs have this many starts each.
_IN_A_JOB = 4


class _Effort(NamedTuple):
    """How hard a round looks."""

    starts: int  # for each that the user asks for
    steps: int  # in which a start must show its worth
    places: int  # on each line
    finest: float  # the least spread of those
    humps: int  # that each line may give
    attempts: int  # the steps that a gap may take, or twice as many as at the best peak


_LIGHT = _Effort(starts=1, steps=16, places=16, finest=0.5, humps=1, attempts=8)
_THOROUGH = _Effort(starts=2, steps=60, places=256, finest=0.02, humps=3, attempts=60)


class Highest(NamedTuple):
    """The best summit, whether the last round found nothing better, and any distant peak that is nearly as high."""

    summit: Summit
    settled: bool = True
    runner_up: Summit | None = None


def _beginnings(likelihood: Likelihood, fewest: int) -> list[Likelihood]:
    """Return the likelihoods of the logs' first quarter, its first quarter and so on, with the shortest first."""
    parts: list[Likelihood] = []
    for divisor in (4**power for power in itertools.count(1)):
        lengths = [len(record.rows.times) // divisor for record in likelihood.records]
        cut = [each.replace(rows=each.rows.part(slice(rows))) for each, rows in zip(likelihood.records, lengths)]
        part = likelihood.but(records=cut)
        if part.readings < fewest or min(lengths) < fewest / 5:
            break
        parts.insert(0, part)
    return parts


def _variances(information: Array) -> Array:
    """Return each coordinate's variance, which is about 100 at most."""
    scale = 1 / np.sqrt(np.diag(information) + 0.01)
    scaled = information * np.outer(scale, scale)
    np.fill_diagonal(scaled, 1 + 1e-12)
    return np.diag(np.linalg.inv(scaled)) * scale**2


def _fixed(summit: Summit) -> Array:
    """Tell which coordinates the data fix within a factor e."""
    return _variances(summit.score.information) < 1


def _is_plain(summit: Summit) -> bool:
    """Tell whether a search ended near a peak that fixes the size of every parameter."""
    value, gradient, information = summit.score
    rising = np.square(gradient) > np.diag(information)
    return bool(value > -np.inf and not rising.any() and _fixed(summit).all())


def _distances(home: Summit, points: Array) -> Array:
    """Return squared distances in standard errors, none of which counts as more than a factor e."""
    offsets = points - home.z
    return np.sum(offsets * (offsets @ home.score.information + offsets), axis=-1)


def _is_another_peak(summit: Summit, home: Summit) -> bool:
    return bool(_distances(home, summit.z) > _APART**2) and _is_plain(summit)


def _is_sound(likelihood: Likelihood, summit: Summit, home: Summit) -> bool:
    """Tell whether a filter takes these values, and round-off has not made their gain, as it can at a rate of 1e13."""
    neighbours = likelihood.values(summit.z + 1e-12 * np.arange(1, 9)[:, None]).sum(axis=0)
    round_off = np.abs(neighbours - summit.value).max()
    return round_off < max(_TIE, (summit.value - home.value) / 100) and likelihood.allows(summit.z)


def _futile(home: Summit, points: Array, steps: Array, history: Array) -> Array:
    """Tell which searches are heading for a known summit, or are too slow to get above it."""
    behind = home.value - history[-1]
    heading = _distances(home, points + steps) < 1 / 4
    slow = len(history) > _PACE and (history[-1] - history[-1 - _PACE]) * _HORIZON / _PACE < behind
    return (behind > -_TIE) & (heading | slow)


def _race(likelihood: Likelihood, home: Summit, iterations: int, tick: Progress, points: Array) -> list[Summit]:
    futile = functools.partial(_futile, home)
    with np.errstate(invalid="ignore"):  # a start may be impossible
        return climb_together(likelihood.scores, points, iterations, tick, None, _ENOUGH, futile)


@dataclass(frozen=True)
class Starts:
    """Searches a likelihood from `count` starts in the first round."""

    likelihood: Likelihood
    count: int
    iterations: int
    executor: Executor | None
    tick: Progress

    def highest(self, z: Array) -> Highest:
        """Climb from a first point, and go on until the rounds have found nothing better."""
        best = self._climbed(z)
        if self.count == 1 or not self.iterations:
            return Highest(best)
        random = np.random.default_rng(0)
        summits = [best]
        rugged = self.likelihood.breaks.parameter_jumps
        better = False
        fruitless = 0  # thorough rounds in a row
        for effort in _LIGHT, *[_THOROUGH] * (ROUNDS - 1):
            found, peaks = self._round(best, effort, random)
            better = any(summit.value > best.value + HIGHER for summit in found)
            summits = self._ranked([*summits, *found])
            best = summits[0]
            rugged |= peaks > 0 or _variances(best.score.information).max() > _LOOSE**2
            fruitless = 0 if better else fruitless + (effort is _THOROUGH)
            # Among many peaks, or on what may be a plateau, one round can miss the way.
            needed = 2 if peaks > 1 or not _fixed(best).all() else int(better or rugged)
            if fruitless >= needed:
                break
        close = (each for each in summits[1:] if each.value > best.value - _PLAUSIBLE)
        return Highest(best, not better, next((each for each in close if _is_another_peak(each, best)), None))

    @property
    def _guess(self) -> Array:
        return self.likelihood.layout.whole.start

    def _climbed(self, z: Array) -> Summit:
        """Get near on parts of a long log. Each moves the start if the next one agrees."""
        parts = _beginnings(self.likelihood, _FEWEST_FOR_THE_GUESS) if self.iterations else []
        for part, following in itertools.pairwise([*parts, self.likelihood]):
            nearer = climb(part, z, self.iterations, self.tick, enough=_NEAR).z
            z = nearer if following(nearer).value > following(z).value else z
        return climb(self.likelihood, z, self.iterations, self.tick)

    def _round(self, best: Summit, effort: _Effort, random: np.random.Generator) -> tuple[list[Summit], int]:
        """Return the summits that can compete with the best one, and how many other peaks were seen."""
        stages = [_within_reach(each, best, effort) for each in self._telling_parts(best)]
        *parts, whole = stages
        params = whole.layout.places.T
        points = [*self._drawn(stages[0], best, effort, random), *self._humps(stages[0], best, effort, params, random)]
        peaks = 0
        for part in parts:
            if not points:
                break
            home = climb(part, best.z, effort.steps, self.tick, enough=_ENOUGH)
            ends, seen = self._challengers(part, home, points, effort)
            peaks = max(peaks, seen)
            points = [end.z for end in ends if end.value > home.value - _BEHIND]
            # The basin of a peak may be wider on a part, as that of a frequency is.
            if home.value > part(best.z).value + _BEHIND + len(best.z):
                points.append(home.z)
        if parts and effort is _THOROUGH:
            # Where the best point shows nothing of a parameter, it cannot tell which part of the logs would.
            points += self._humps(whole, best, _LIGHT, params[~_fixed(best)[params].all(axis=1)], random)
        if whole.breaks.kinks:
            points += _neighbours(best, effort.starts * _NEIGHBOURS, random)
        ends, seen = self._challengers(whole, best, points, effort) if points else ([], 0)
        close = [end for end in ends if end.value > max(best.value, ends[0].value) - _PLAUSIBLE]
        return [climb(self.likelihood, end.z, self.iterations, self.tick) for end in close], max(peaks, seen)

    def _challengers(
        self, stage: Likelihood, home: Summit, points: list[Array], effort: _Effort
    ) -> tuple[list[Summit], int]:
        """Climb from the points. Return the best ends above home or at other peaks, and the number of those peaks."""
        ends = self._ranked([home, *self._ends(stage, home, np.array(points), effort)])
        peaks = sum(abs(end.value - home.value) > _TIE and _is_another_peak(end, home) for end in ends)
        news = (end for end in ends if end.value > home.value + _TIE or _is_another_peak(end, home))
        return list(itertools.islice((end for end in news if _is_sound(stage, end, home)), _PROMOTED)), peaks

    def _telling_parts(self, best: Summit) -> list[Likelihood]:
        """Return the beginnings of the logs that show what each parameter does, and then the whole."""
        whole = self.likelihood
        variances = _variances(best.score.information)

        def tells(part: Likelihood) -> bool:
            fair = 4 * variances * whole.readings / part.readings
            return bool((_variances(part(best.z).information) < np.maximum(fair, 0.1)).all())

        return [*itertools.dropwhile(lambda part: not tells(part), _beginnings(whole, _FEWEST)), whole]

    def _spread(self, best: Summit, count: int, least: float, share: float, random: np.random.Generator) -> Array:
        """Return points at all distances from the guess and from the best point, in turn.

        Those about the best point begin at the `least` spread. This share of the parameters moves in full, and the
        others less. The experiments' own values of one parameter move alike.
        """
        layout = self.likelihood.layout
        shape = count, len(layout.own.names)
        # A value that the data do not fix may have run off along a plateau, or have begun far out on one.
        fixed = _fixed(best)
        most = np.where(fixed, 1, 2) * _SPREADS[1]
        spreads = np.geomspace(_SPREADS[0], most, count)
        spreads[1::2] = np.geomspace(least, most, count)[1::2]
        offsets = spreads * np.where(random.random(shape) < share, 1, 1 / 4)[:, layout.sources]
        offsets *= random.standard_normal(shape)[:, layout.sources]
        crossing = random.random(shape)[:, layout.sources] < share / 4
        centres = np.resize([self._guess, np.where(fixed, best.z, self._guess)], offsets.shape)
        return layout.whole.moved(centres, offsets.clip(-_FARTHEST, _FARTHEST), crossing)

    def _drawn(self, stage: Likelihood, best: Summit, effort: _Effort, random: np.random.Generator) -> Array:
        """Return starts. Those at which the filter fails are drawn in towards the best point."""
        points = self._spread(best, effort.starts * self.count - 1, _SPREADS[0], 1 / 2, random)
        for _ in range(3):
            if not (failed := stage.values(points).sum(axis=0) == -np.inf).any():
                break
            points[failed] = (points[failed] + best.z) / 2
        return points

    def _humps(
        self, stage: Likelihood, best: Summit, effort: _Effort, along: Array, random: np.random.Generator
    ) -> Iterator[Array]:
        """Yield the highest other humps along some parameters. Each experiment also picks its own best value."""
        places = self._spread(best, effort.places - 1, effort.finest, 1, random)
        places[0] = np.where(stage.layout.whole.bounded, places[0], -best.z)
        for own in along:
            line = np.tile(best.z, (effort.places, 1))
            line[1:, own] = places[:, own]
            values = stage.values(line)
            if len(set(own)) > 1:
                point = best.z.copy()
                point[own] = line[values.argmax(axis=1), own]
                yield point
            order = np.argsort(line[:, own[0]])
            heights = np.pad(values.sum(axis=0)[order], 1, constant_values=-np.inf)
            humps = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]) & (order > 0))
            yield from line[order[humps[np.argsort(-heights[1 + humps])[: effort.humps]]]]

    def _ends(self, stage: Likelihood, home: Summit, points: Array, effort: _Effort) -> list[Summit]:
        iterations = min(self.iterations, effort.steps)
        if not self.executor:
            return _race(stage, home, iterations, self.tick, points)
        job = functools.partial(_race, stage.but(workers=None), home, iterations, silent)
        groups = [(points[first : first + _IN_A_JOB],) for first in range(0, len(points), _IN_A_JOB)]
        return list(itertools.chain.from_iterable(each(job, groups, self.executor)))

    def _ranked(self, summits: Sequence[Summit]) -> list[Summit]:
        """Return the summits with the highest first. Of equal ones, only that nearest the guess is kept."""
        kept: list[Summit] = []
        for summit in sorted(summits, key=lambda each: np.linalg.norm(each.z - self._guess)):
            if not any(math.isclose(summit.value, other.value, rel_tol=0, abs_tol=_TIE) for other in kept):
                kept.append(summit)
        return sorted(kept, key=lambda each: -each.value)


def _neighbours(best: Summit, pairs: int, random: np.random.Generator) -> list[Array]:
    """Return pairs of points about two errors to each side. Kinks can cut one hill into several peaks."""
    strengths, directions = np.linalg.eigh(best.score.information)
    offsets = 2 * random.standard_normal((pairs, len(best.z))) / np.sqrt(np.abs(strengths) + 1) @ directions.T
    return [*(best.z + offsets), *(best.z - offsets)]


def _within_reach(stage: Likelihood, best: Summit, effort: _Effort) -> Likelihood:
    """Give up the points that need many more steps than the best one. Each would hold up all lanes beside it."""
    least = _GENEROUS if stage.breaks.moving or _fixed(best).mean() < 1 / 2 else effort.attempts
    for needed, twice in itertools.pairwise(_ATTEMPTS):
        if stage.but(attempts=needed).values(best.z[None]).sum() > -np.inf:
            return stage.but(attempts=max(twice, least))
    return stage
