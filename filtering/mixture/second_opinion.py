"""Check one Gaussian against the mixture filter, on the stretches of a log where the model bends most across it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.errors import NumericalError, listing
from ...engine.floats import SMALL
from ...sde.schemes.method import Method
from ..algebra import standard_deviations
from ..findings import SLIGHT_BEND, Doubt
from ..recursion import Pass, Recursion
from ..rows import LogRows, Track
from ..state import FilterState
from .recursion import MIXTURE_TOLERANCE, MixtureRecursion, usual_particles

# A stretch has so many rows. The mixture starts a little before it, from the Gaussian's own belief.
_STRETCH, _LEAD = 100, 20
_MOST_STRETCHES = 4
# A small mixture clears most stretches. A large one decides those whose gap is above this share of its limit.
_SMALL, _LARGE, _CLEAR = 1000, 8000, 0.5
# A particle may try so many steps in a stretch, or in each gap if that is more. No more than this share may fail.
_ATTEMPTS, _ATTEMPTS_IN_A_GAP, _MOST_FAILED = 2000, 150, 0.02
# The mixture is no judge from a row on in which fewer particles count than this.
_LEAST_ESS = 10
# The limits on the gap over a stretch, in standard deviations: on its rms, and in any one row.
_RMS, _WORST = 0.23, 0.9
# An sd counts as none below these shares of the state's movement over a stretch, and of its value.
_OF_MOVEMENT, _OF_VALUE = 1e-5, 1e-10

# Returns the track of a mixture filter with at most so many particles, from a Gaussian's state.
Mixture = Callable[[int, FilterState, LogRows], Track]


class Gap(NamedTuple):
    """How far one track is from another, as (row, state): in the other's sd, and as the log of their sd's ratio."""

    means: Array
    sds: Array

    @classmethod
    def between(cls, track: Track, other: Track, recursion: Recursion) -> Gap:
        """Compare the tracks. Where both know a state all but exactly, they differ only by their steps."""
        floor = _OF_MOVEMENT * np.abs(other.mean - other.mean[:1]).max(axis=0, initial=0)
        floor = floor + _OF_VALUE * np.abs(other.mean) + SMALL
        sd, other_sd = (np.maximum(standard_deviations(each.cov), floor) for each in (track, other))
        shifts = recursion.given.model.space.minus(track.mean, other.mean) / other_sd
        return cls(np.where(np.maximum(sd, other_sd) > floor, shifts, 0), np.log(sd / other_sd))

    def beyond_chance(self, ess: Array) -> Gap:
        """Take out the variance of the mixture's own sampling. Over few rows, that must cover three standard errors."""
        chance = (1 + 8 / max(len(ess), 1)) / ess[:, None]
        return Gap(*(np.sign(part) * np.sqrt(np.maximum(part**2 - chance, 0)) for part in self))

    @property
    def sizes(self) -> Array:
        """The larger of the two."""
        return np.maximum(np.abs(self.means), np.abs(self.sds))

    @property
    def excess(self) -> float:
        """The gap as a multiple of its limit."""
        if not (sizes := self.sizes).size:
            return 0.0
        return float(max(np.sqrt(np.mean(sizes**2, axis=0)).max() / _RMS, sizes.max() / _WORST))


def second_opinion(
    gaussian: Recursion, numerics: Method, order: float | None, start: FilterState, taken: Pass
) -> list[str]:
    """Return a warning if the mixture filter disagrees with a pass, or cannot tell where the pass is strongly bent."""
    _, rows, track = taken
    # Once the filter has lost track, it is in doubt already. The question is whether its Gaussian led to that.
    lost = np.flatnonzero(Doubt.LOST.among(track.flags))
    if lost.size:
        rows = rows.part(slice(lost[0] + 1))
        track = track.part(slice(lost[0] + 1))
    # Both filters get the readings that the pass used.
    rows = rows.replace(readings=np.where(track.used, rows.readings, np.nan))
    gaussian = gaussian.with_gates(np.inf)
    mixture = functools.partial(_mixture_track, gaussian, numerics, order)
    undecided = np.zeros(len(rows.times), bool)
    state = start
    done = 0
    for stretch in _stretches(track.bends):
        if stretch.start > done:
            state = gaussian.follow(state, rows.part(slice(done, stretch.start))).state
            done = stretch.start
        part = rows.part(stretch)
        gap, decided = _measured(gaussian, mixture, state, part)
        if gap.excess > 1:
            return [_disagreement(gap, part, gaussian.given.model.states)]
        undecided[stretch][decided:] = True
    if not lost.size and (bent := undecided & Doubt.BENT.among(track.flags)).any():
        when = f"at the times {listing(rows.times[bent].tolist())}"
        return [Doubt.BENT(when=when, check="A small mixture filter could not measure the error")]
    return []


def _stretches(bends: Array) -> Iterator[slice]:
    """Yield, in their order, the first stretch that is bent and those that are bent most, at a peak or on the whole."""
    firsts = np.arange(0, len(bends), _STRETCH)
    peaks = np.maximum.reduceat(bends, firsts)
    totals = np.add.reduceat(np.minimum(bends, 1) ** 2, firsts)
    by_turns = np.column_stack([np.argsort(-peaks), np.argsort(-totals)]).ravel()
    bent = peaks > SLIGHT_BEND
    chosen = dict.fromkeys([*np.flatnonzero(bent)[:1].tolist(), *by_turns[bent[by_turns]].tolist()])
    for first in firsts[sorted(list(chosen)[:_MOST_STRETCHES])].tolist():
        # A short end is judged together with the rows before it.
        yield slice(max(min(first - _LEAD, len(bends) - _STRETCH), 0), first + _STRETCH)


def _mixture_track(
    gaussian: Recursion, numerics: Method, order: float | None, most: int, state: FilterState, rows: LogRows
) -> Track:
    """The seed is fixed, so that the Gaussian filter's warnings are as repeatable as its estimate."""
    model, sensors, prior = gaussian.given
    if state.begun:
        prior = dataclasses.replace(prior, samples=None, uniform_states=())  # its shape is long gone
    numerics = dataclasses.replace(numerics, tolerance=max(numerics.tolerance, MIXTURE_TOLERANCE))
    particles = min(most, usual_particles(len(gaussian.model.states)))
    attempts = max(_ATTEMPTS_IN_A_GAP, _ATTEMPTS // len(rows.times))
    mixture = MixtureRecursion(model, sensors, prior, particles, None, numerics, order, most, None, attempts)
    common = mixture.layouts.state.each(lambda name: getattr(state, name))
    last: Any
    last, _, track = mixture.with_gates(np.inf).follow(mixture.with_belief(common), rows)
    if last.failed > _MOST_FAILED * particles:
        raise NumericalError("Too many particles failed.")
    return track


def _measured(gaussian: Recursion, mixture: Mixture, state: FilterState, rows: LogRows) -> tuple[Gap, int]:
    """Return the Gaussian's gap to the mixture over the first rows, and how many those are: all that it can judge."""
    own = gaussian.follow(state, rows).track
    nothing = Gap(own.mean[:0], own.mean[:0]), 0
    tracks: list[Track] = []
    for particles in _SMALL, _LARGE:
        try:
            track = mixture(particles, state, rows)
        except NumericalError:
            return nothing
        failed = (track.ess < _LEAST_ESS) | Doubt.UNSPLIT.among(track.flags)
        sound = slice(int(failed.argmax()) if failed.any() else len(failed))
        gap = Gap.between(own.part(sound), track.part(sound), gaussian)
        if gap.excess < _CLEAR and not failed.any():
            break
        if tracks and 1 < gap.excess < Gap.between(tracks[0].part(sound), track.part(sound), gaussian).excess:
            return nothing  # the two mixtures are further apart than that
        tracks.append(track)
    return gap.beyond_chance(track.ess[sound]), sound.stop


def _disagreement(gap: Gap, rows: LogRows, names: tuple[str, ...]) -> str:
    row, state = np.unravel_index(gap.sizes.argmax(), gap.sizes.shape)
    return Doubt.NOT_GAUSSIAN(
        first=rows.times[0],
        last=rows.times[len(gap.means) - 1],
        rms=np.sqrt(np.mean(gap.sizes[:, state] ** 2)),
        name=names[state],
        time=rows.times[row],
        shift=abs(gap.means[row, state]),
        ratio=np.exp(gap.sds[row, state]),
    )
