"""The course of a fit: which search runs when, and on which workers."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.errors import InputError, NumericalError
from ...engine.parallel import each
from ...engine.progress import Progress, approaching, scaled
from ..kalman.recursion import KalmanRecursion, gaussian_twin
from .climbing import Summit, polished
from .findings import FitDoubt
from .likelihood import Likelihood
from .records import Placement, Recording
from .starts import ROUNDS, Starts
from .surface import noisy_peak
from .verdict import Peak

# From this many readings on, all but the last moves take longer steps.
_MANY = 16_000
# An experiment is worth a thread from this many rows.
_LONG = 500
# Without a Gaussian filter's guidance, the first design has this sd in every coordinate.
_FIRST_SD = 0.2
# So many runs measure a noisy log-likelihood. Above this sd, its logarithm's bias may move the peak.
_RUNS, _NOISY = 16, 1.5
# A surface has terms for all pairs of values, so its work grows too quickly beyond this many.
_MOST_FOR_A_SURFACE = 30
# Values within so many standard errors of a peak bear on it.
_PLAUSIBLE = 3
# A curvature holds if differences that are so many times wider give the same variances within this share.
_WIDER, _SAME_VARIANCE = 4, 0.1
# The shares of the progress bar: the starts, Newton's steps, and a surface.
_SHARES = 0.7, 0.1, 0.2


def log_likelihood_at(
    records: Sequence[Recording], layout: Placement, z: Array, seed: int, gated: bool = False
) -> tuple[float, str]:
    """Return the experiments' log-likelihood, which is minus infinity where a filter breaks down, and why it did."""
    total = 0.0
    try:
        for place, (record, params) in enumerate(zip(records, layout.params(z))):
            _, (state, _, track) = record.run(params, seed + place, gated)
            # Skipping a reading would make the parameters that cannot explain it look good.
            total += -math.inf if track.rejected.any() else state.log_likelihood
    except InputError:
        return -math.inf, ""  # no model has these values, such as a negative sd
    except NumericalError as error:
        return -math.inf, str(error)
    return total, ""


@dataclass(frozen=True, eq=False)
class Search:
    """Finds the peak of some experiments' likelihood."""

    records: Sequence[Recording]
    layout: Placement
    iterations: int
    seed: int
    threads: int
    pool: Executor | None
    executor: Executor | None
    tick: Progress
    breakdowns: list[tuple[Array, str]] = dataclasses.field(default_factory=list)  # where, and why

    @property
    def gaussian(self) -> bool:
        """Whether the filter's own likelihood has a gradient."""
        return isinstance(self.records[0].recursion, KalmanRecursion)

    @property
    def workers(self) -> Executor | None:
        """What runs long jobs."""
        return self.executor or self.pool

    @lazy
    def likelihood(self) -> Likelihood:
        """The filter's own if it is Gaussian. Otherwise an extended filter's, which guides the search."""
        records = self.records
        if not self.gaussian:
            first = records[0].recursion
            twin = gaussian_twin(first.model, first.sensors, first.prior)
            records = [each.replace(recursion=twin.varied(each.recursion.model.params)) for each in records]
        long = np.mean([len(record.rows.times) for record in records]) >= _LONG
        return Likelihood(records, self.layout, self.threads, self.workers if long or self.executor else None)

    @lazy
    def _guide(self) -> Likelihood:
        """What leads the search, and gives the curvature. On a long log it takes longer steps."""
        return self.likelihood.rough() if self.likelihood.readings >= _MANY else self.likelihood

    @lazy
    def _random(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, 1])

    def from_starts(self, z: Array, count: int) -> Peak:
        """Search from a point, and from others all around."""
        if not self.gaussian and len(z) > _MOST_FOR_A_SURFACE:
            raise InputError(f"Particles can fit {_MOST_FOR_A_SURFACE} values at most. Share more, or use ekf or ukf.")
        tick = scaled(approaching(self.tick, _SHARES[0]), 1 / 4)
        highest = Starts(self._guide, count, self.iterations, self.executor, tick).highest(z)
        peak = self._finished(highest.summit)
        if highest.runner_up and self.gaussian:
            peak = peak.replace(runner_up=highest.runner_up.z)
        if highest.settled or peak.complaint:
            return peak
        complaint = (
            f"the last of {ROUNDS} rounds of starts still found a higher peak. Give other guesses or more starts."
        )
        return peak.replace(complaint=complaint)

    def _finished(self, summit: Summit) -> Peak:
        if not self.gaussian:
            return self._by_surface(summit.z, "Use more particles, or free fewer parameters.")
        if summit.value == -math.inf:
            for record, params in zip(self.records, self.layout.params(summit.z)):
                record.run(params)
            raise NumericalError("The likelihood has no finite gradient near the first guess. Try other values.")
        remedy = "Smooth the model's jumps, as with tanh for sign, or lower the tolerance."
        by_values = self.iterations and len(summit.z) <= _MOST_FOR_A_SURFACE
        state_jumps = self.likelihood.breaks.state_jumps
        if by_values and state_jumps and self._guide.is_noisy(summit.z):
            return self._by_surface(summit.z, remedy)
        peak = self._by_newton(summit)
        # A search that rests where the gradient still promises a gain has met a kink. Given steps make a state's
        # jump into stairs, which hide a peak from the gradient too.
        if not (by_values and (state_jumps if peak.flat.any() else peak.resting)):
            return peak
        smoothed = self._by_surface(peak.z, remedy)
        if peak.flat.any():
            return peak if smoothed.wide[peak.flat].any() else smoothed
        if smoothed.complaint:
            return peak.replace(complaint=smoothed.complaint)
        return self._on_a_kink(peak.z, smoothed) if self.likelihood.breaks.kinks else smoothed

    def _on_a_kink(self, rest: Array, smoothed: Peak) -> Peak:
        """The surface has shown that this is a peak. But it rounds off the tip, whose slopes give better errors."""
        tip, middle = (Summit(z, self.likelihood(z)) for z in (rest, smoothed.z))
        best = max(tip, middle, key=lambda summit: summit.value)
        cov = Peak.of(self.layout.whole, best, self.likelihood.information_about(best.z)).cov
        return Peak(best.z, cov, noise=None if best is tip else smoothed.noise)

    def _by_newton(self, summit: Summit) -> Peak:
        likelihood = self.likelihood
        guide = self._guide
        if likelihood.breaks.moving:
            nudges = guide.nudges_at(summit.z)
            likelihood = likelihood.but(nudges=nudges)
            guide = guide.but(nudges=nudges)
        tick = approaching(self.tick, _SHARES[1])
        summit, curvature = polished(likelihood, guide.curvature, summit, self.iterations, tick)
        judged = functools.partial(Peak.of, self.layout.whole, summit)
        peak = judged(curvature)
        if not likelihood.breaks.kinks:
            return peak
        # Across a kink, the curvature depends on the width over which it is measured. Fisher's information does not.
        variances = (np.diag(each.cov) for each in (peak, judged(guide.curvature(summit.z, _WIDER))))
        if np.allclose(*variances, rtol=_SAME_VARIANCE, atol=0, equal_nan=True):
            return peak
        return peak.replace(cov=judged(likelihood.information_about(summit.z)).cov)

    def _values(self, records: Sequence[Recording], points: Array, tick: Progress) -> Array:
        """A Gaussian filter takes the points side by side, and runs alone only to tell why one has failed."""
        found = np.full(len(points), -math.inf)
        if self.gaussian:
            found = self.likelihood.but(records=records).values(points).sum(axis=0)
            tick(0.05 * len(points))
        missing = np.flatnonzero(found == -math.inf)
        seeds = self._random.integers(2**62, size=len(missing)).tolist()
        job = functools.partial(log_likelihood_at, records, self.layout)
        runs = each(job, zip(points[missing], seeds), self.executor or self.likelihood.workers)
        for index, (value, cause) in zip(missing, runs):
            found[index] = value
            if cause:
                self.breakdowns.append((points[index], cause))
            tick(0.05)
        return found

    def _by_surface(self, z: Array, remedy: str) -> Peak:
        values = functools.partial(self._values, self.records, tick=(tick := approaching(self.tick, _SHARES[2])))
        rough = functools.partial(self._values, self._guide.records, tick=tick) if self.gaussian else values
        score, size = self._guide(z), len(z)
        cov = np.linalg.inv(score.information + np.eye(size))
        if not self.gaussian:
            # What the guide leaves open may have drifted to where no likelihood has a slope.
            guess = self.layout.whole.start
            z = np.where(np.diag(cov) > 1 / 2, guess, z)
            score = self._guide(z)
            cov = np.linalg.inv(score.information + np.eye(size))
            guided, unguided = np.median(values(np.repeat([z, guess], 5, axis=0)).reshape(2, -1), axis=1)
            if score.value == -math.inf or not guided > unguided - size:
                z, cov = guess, _FIRST_SD**2 * np.eye(size)
            if max(guided, unguided) == -math.inf:
                for record, params in zip(self.records, self.layout.params(guess)):
                    record.run(params, self.seed)
                raise NumericalError("At the first guess, no particle can explain some reading. Give better guesses.")
        if not self.iterations:
            return Peak(z, cov, "it had no iterations.")
        return noisy_peak(rough, values, z, cov, self._random, remedy)

    def log_likelihood(self, z: Array) -> tuple[float, float, list[str]]:
        """Return a noisy log-likelihood, its standard error and any warning. The likelihood itself has no bias."""
        values = self._values(self.records, np.tile(z, (_RUNS, 1)), scaled(self.tick, 0))
        if (top := values.max()) == -math.inf:
            return top, math.inf, []
        shares, sd = np.exp(values - top), values.std(ddof=1) if values.min() > -math.inf else math.inf
        error = shares.std(ddof=1) / shares.mean() / math.sqrt(_RUNS)
        return float(top + np.log(shares.mean())), float(error), [FitDoubt.NOISY(sd=sd)] if sd > _NOISY else []

    def breakdowns_near(self, peak: Peak) -> list[str]:
        """Return a warning if the filter broke down at values that the peak's errors leave plausible."""
        reach = _PLAUSIBLE * np.sqrt(np.diag(peak.cov))
        causes = [cause for z, cause in self.breakdowns if not (np.abs(z - peak.z) > reach).any()]
        return [FitDoubt.BREAKDOWNS(count=len(causes), cause=causes[0])] if causes else []
