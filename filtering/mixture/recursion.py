"""The recursion of the mixture filter: resample, run the kernel, and merge."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.compiler import Job, Status, random_key, thread_count
from ...engine.errors import NumericalError, state_text
from ...engine.floats import HUGE, LARGE, TINY
from ...engine.progress import Progress
from ...sde import Model
from ...sde.integrals.sampler import balanced_normals
from ...sde.model import model_arguments, parameter_values
from ...sde.schemes.method import Method
from ...sde.timeline import step_counts
from ..algebra import lower_factor, standard_deviations, weighted_moments
from ..findings import MODEL_REMEDY, SLIGHT_BEND, STRAY, Doubt
from ..gates import passing
from ..kalman.bounds import confined
from ..kalman.prediction import MOST_ATTEMPTS, Limits, Moments
from ..particle.predictive import Prediction
from ..particle.resampling import evenly_picked, systematic
from ..prior import Prior, TracedPrior
from ..recursion import FilterSettings, Recursion, Sensors
from ..rows import LogRows, Track
from ..run import Run
from ..state import FilterState
from ..step import FilterStep, Frame, Request
from .kernel import BendLimits, Totals, mixture_kernel
from .merging import merged
from .screening import Weighed, screen
from .smoother import Lineages

MIXTURE_TOLERANCE = 0.003
# A particle's work goes with the cube of the states. By default there is this much, within these numbers of particles.
_USUAL_WORK, _FEWEST, _MOST = 160_000, 200, 20_000
# The default bend falls with the root of the particles, as the error of sampling does.
_BEND_TIMES_ROOT = 2
# The test for a merge costs about a row's work.
_ROWS_BETWEEN_MERGES = 8
# A row should leave this many particles that count. Otherwise the bend is eased by the first factor at a time, up to
# the second. It is tightened again by the third after each row that leaves plenty.
_ENOUGH = 100
_EASING, _MOST_EASED, _TIGHTENING = 4, 256, 0.8
# A reading this many sd off may throw the Gaussians to where steps are very short, and no split would mend that. So one
# of them goes on alone, until the readings agree with it again.
_THROWN = 100
# The particles are resampled when fewer than this share of them count.
_THRESHOLD = 0.5
# A bend may ask for this many steps in a time scale of the model, within these numbers in a gap.
_STEPS_IN_A_TIME_SCALE, _STEPS_IN_A_GAP = 16, (8, 1024)


# The progress bar moves after so many rows.
_ROWS_AT_ONCE = 8
_TOTALS = Totals.layout()


def usual_particles(states: int) -> int:
    """Return the default number of particles."""
    return min(max(_USUAL_WORK // states**3, _FEWEST), _MOST)


class MixtureState(FilterState):
    """The particles, along the last axis. While the belief is one Gaussian, one particle stands for all."""

    beliefs: Array  # each one's mean, above the rows of its factor
    steps: Array  # the explicit and the exponential step to try next, and the longest that its bend allows
    log_weights: Array
    seed: int
    key: int
    time_scale: float
    rows: int = 0
    failed: int = 0
    forced: int = 0
    longest: float = 0.0
    eased: float = 1.0  # the factor on the bend that the dynamics are allowed
    eased_rows: int = 0
    distinct: int = 0  # in a checkpoint, which has all particles: how many of them there really are

    @property
    def thrown(self) -> bool:
        """Whether nothing is split, since a wild reading."""
        return self.eased == LARGE

    def single(self, belief: Array, steps: Array) -> MixtureState:
        """Return the state in which this particle stands for all."""
        return self.replace(beliefs=belief[..., None], steps=steps[:, None], log_weights=np.zeros((1, 1)))

    def picked(self, parents: Array) -> MixtureState:
        """Return the state with copies of these particles, of equal weight."""
        return self.replace(
            beliefs=self.beliefs.take(parents, axis=-1),
            steps=self.steps.take(parents, axis=-1),
            log_weights=np.full((1, len(parents)), -math.log(len(parents))),
        )


@dataclass(frozen=True)
class _MixtureStep(FilterStep):
    """The number of particles changes as they split and merge, so Python launches their kernel."""

    def write(self, frame: Frame) -> Callable[[], None]:
        frame.ask(Request.UPDATE)
        return lambda: None


class MixtureRecursion(Recursion):
    """Particles that carry Gaussians."""

    method = "mixture"
    remedy = f"Use more particles. {MODEL_REMEDY}"

    def __init__(
        self,
        model: Model,
        sensors: Sensors,
        prior: Prior | TracedPrior,
        particles: int | None,
        bend: float | None,
        numerics: Method,
        order: float | None,
        seed: int | None,
        threads: int | None,
        attempts: int = MOST_ATTEMPTS,
    ) -> None:
        super().__init__(model, sensors, prior)
        model = self.model
        usual = usual_particles(len(model.states))
        self.particles = checks.count("particles", usual if particles is None else particles, least=2)
        checks.memory("The particles", 4 * self.particles * (len(model.states) + 2) ** 2, "Use fewer.")
        self._bend = _BEND_TIMES_ROOT / math.sqrt(self.particles) if bend is None else checks.positive("bend", bend)
        self._numerics = numerics
        self._attempts = attempts  # in a gap, after which a particle counts as failed
        self._gaussian = np.isin(range(len(self.sensors.names)), self.sensors.gaussian)
        self._moments = Moments.of(model.dynamics, "redrawn", numerics, order)
        self._prediction = Prediction.layout_for(self.sensors)
        self.seed = checks.seed(seed)
        self._threads = thread_count(threads)

    def with_belief(self, state: FilterState) -> MixtureState:
        mean = state.mean
        cov = state.cov
        states = len(self.model.states)
        rate = float(self.model.dynamics.rate(*model_arguments(self.model, self.prior.time or 0, mean, None)))
        means = mean[:, None]
        factor = lower_factor(cov)
        if drawn := list(range(states) if self.prior.samples is not None else self.prior.uniform_states):
            # Gaussians about as wide as the draws are apart fill the space between, with the prior's covariance.
            width = self.particles ** (-1 / len(drawn))
            draws = self.prior.draw(self.model, self.seed, 0, self.particles)[drawn]
            means = means.repeat(self.particles, axis=1)
            means[drawn] += math.sqrt(1 - width**2) * (draws - means[drawn])
            factor[drawn] *= width
        count = means.shape[1]
        return MixtureState(
            *state,
            beliefs=np.concatenate([means[None], factor[..., None].repeat(count, axis=2)]),
            steps=np.array([[HUGE], [0], [0]]).repeat(count, axis=1),
            log_weights=np.full((1, count), -math.log(count)),
            seed=self.seed,
            key=random_key(self.seed, "mixture"),
            time_scale=1 / (rate + TINY),
        )

    def checkpoint(self, state: MixtureState) -> MixtureState:
        return self._multiplied(state).replace(distinct=state.log_weights.size)

    def restored(self, state: MixtureState) -> MixtureState:
        return state.single(state.beliefs[..., 0], state.steps[:, 0]) if state.distinct == 1 else state

    def _multiplied(self, state: MixtureState) -> MixtureState:
        """Return the state with all particles, if one stood for them."""
        return state if state.log_weights.size > 1 else state.picked(np.zeros(self.particles, dtype=int))

    def components(self, state: MixtureState) -> tuple[Array, Array, Array]:
        """Return all particles' means, covariances and weights."""
        state = self._multiplied(state)
        factors = np.moveaxis(state.beliefs[1:], -1, 0)
        time = np.nan_to_num(state.time)
        means, covs = confined(self.model, time, state.inputs, state.beliefs[0].T.copy(), factors @ factors.mT)
        states = len(self.given.model.states)
        return means[:, :states], covs[:, :states, :states], np.exp(state.log_weights[0])

    def samples(self, state: MixtureState, count: int) -> Array:
        weights = np.exp(state.log_weights[0])
        picks = state.beliefs[..., evenly_picked(state.beliefs[0], weights, state.cov, count, [state.key, state.rows])]
        offsets = np.einsum("ijn,jn->ni", picks[1:], balanced_normals(len(picks[0]), count, 0))
        return self.model.space.nearest(self.model.space.plus(picks[0].T, offsets), state.mean)

    def job(self, state: MixtureState, smooth: bool) -> Job:
        return self.job_for(_MixtureStep(self.model.dynamics, self.sensors), state, {}, {}, exported=False)

    def process(self, run: Run, tick: Progress) -> None:
        if run.smooth:
            rows = run.rows
            run.smoother = Lineages(
                run.track, lambda row, *parts: self._moments_of(rows.part(row), *parts), self.model.space
            )
        run.take_all(_ROWS_AT_ONCE, tick)
        if run.smooth:
            run.smoother.finish()

    def answer(self, request: Request, run: Run) -> MixtureState:
        state = run.state()
        rows = run.rows.part(run.pending)
        step_counts(rows.starts, rows.times, self._numerics.step or np.inf)  # which refuses too many
        for index in range(run.pending.start, run.pending.stop):
            state = self._take_row(state, run, index)
        return state

    def _take_row(self, state: MixtureState, run: Run, index: int) -> MixtureState:
        row = run.rows.part(index)
        track = run.track
        weights = np.exp(state.log_weights[0])
        parents = np.arange(len(weights))
        if row.times > row.starts and _THRESHOLD * len(weights) * (weights @ weights) > 1:
            parents = systematic(weights, self.particles, np.random.default_rng([state.key, state.rows]))
            state = state.picked(parents)
        present = ~np.isnan(row.readings)
        weigh = functools.partial(self._weigh, state, row, run.smooth)
        weighed = weigh(present)
        used = self._judged(weighed, present, track, index)
        weighed = weighed if (used == present).all() else weigh(used)
        weighed, used, impossible = screen(weigh, self._eased(state, weigh, weighed, used), used)
        if weighed.top == -np.inf:
            raise self._breakdown(state, row)

        log_total, weights = self._accept(state, weighed)
        state.mean, state.cov = track.mean[index], track.cov[index] = self._summary(row, state.beliefs, weights)
        track.log_likelihoods[index] = -np.inf if impossible else log_total if used.any() else 0
        track.used[index] = used
        track.ess[index] = 1 / (weights @ weights) if len(weights) > 1 else self.particles
        doubts = {
            Doubt.UNSTABLE: self._moments.may_be_unstable,
            Doubt.UNSEEN_SWITCH: weighed.totals.unsure,
            # Less weight than one particle's is lost in the error of sampling.
            Doubt.UNSPLIT: weighed.totals.unsplit * track.ess[index] > 1,
        }
        track.flags[index] = Doubt.flags(doubts)
        beliefs = weighed.beliefs
        if self._is_thrown(state, track.scores[index], used):
            best = [int(weights.argmax())]
            state = state.picked(np.array(best))
            parents = np.resize(parents, len(weights))[best]
            beliefs = beliefs[..., best]
            weights = np.ones(1)
        if run.smoother:
            run.smoother.extend(np.resize(parents, len(weights)), np.moveaxis(beliefs, -1, 0), weights)
        elif len(weights) > 1 and state.rows % _ROWS_BETWEEN_MERGES == 0:
            means = self.model.space.gathered(state.beliefs[0], weights)
            if (belief := merged(means, state.beliefs[1:], weights)) is not None:
                return state.single(belief, np.median(state.steps, axis=1))
        return state

    def _is_thrown(self, state: MixtureState, scores: Array, used: Array) -> bool:
        """Note in the state whether a wild reading has thrown the belief, or a sound one has ended that."""
        if self._moments.exact:
            return False
        furthest = np.abs(scores).max(initial=0, where=used & self._gaussian)
        if furthest > _THROWN:
            state.eased = LARGE
        elif state.thrown and 0 < furthest < STRAY:
            state.eased = 1.0
        return state.thrown

    def _judged(self, weighed: Weighed, present: Array, track: Track, index: int) -> Array:
        """Note in the track where a row's readings lie in their prediction, and tell which pass their gates."""
        prediction = weighed.prediction
        particles = self.particles if weighed.log_weights.size > 1 else None
        with np.errstate(all="ignore"):
            residuals = prediction.summary(np, self.sensors, particles, 1e-15)
            track.innovations[index] = residuals.innovations
            cov = prediction.covariance(residuals.means) if self.sensors.cross_checked else None
        track.spreads[index] = residuals.spreads
        track.scores[index] = residuals.scores
        return passing(self.gates, present, residuals.scores, residuals.means, cov)

    def _eased(self, state: MixtureState, weigh: Callable[[Array], Weighed], weighed: Weighed, used: Array) -> Weighed:
        """If splits have left too few particles that count, and wider Gaussians mend that, return those."""
        if state.thrown:
            return weighed
        best = weighed
        enough = min(_ENOUGH, self.particles / 8)
        eased = state.eased
        if weighed.log_weights.size == 1 or weighed.ess > 2 * enough:
            state.eased = max(eased * _TIGHTENING, 1.0) if used.any() else eased
            return weighed
        while weighed.ess < enough and weighed.totals.splits and state.eased < _MOST_EASED:
            state.eased *= _EASING
            if (weighed := weigh(used)).ess > min(2 * best.ess, enough):
                best, eased = weighed, state.eased
        state.eased = eased
        return best

    def _weigh(self, state: MixtureState, row: LogRows, linked: bool, used: Array, stiff: bool = False) -> Weighed:
        """Take every particle through the row."""
        count = state.log_weights.size
        length = row.times - row.starts
        size = len(self.model.states) * (1 + linked)
        shortest = length / np.clip(_STEPS_IN_A_TIME_SCALE * length / state.time_scale, *_STEPS_IN_A_GAP)
        strides = np.where(state.steps[2:], state.steps[2:], shortest)
        stiff = stiff or bool(state.steps[1].any())
        arrays = {
            "allowed": [*BendLimits(LARGE if state.thrown else self._bend, self._bend * state.eased, shortest)],
            "limits": Limits.of(self._numerics, self._attempts),
            "row": self.layouts.rows.pack(row.replace(readings=np.where(used, row.readings, np.nan))),
            "sds": standard_deviations(state.cov),
            "p": parameter_values(self.model),
            "belief": state.beliefs,
            "carried": np.concatenate([state.steps[:2], strides, state.log_weights]),
        }
        outputs = mixture_kernel(self._moments.when_stiff if stiff else self._moments, self.sensors, linked)(
            count,
            arrays,
            records={"beliefs": 1 + size},
            key=state.key,
            stream=state.rows,
            threads=self._threads,
            rounds=10 * size,
        )
        totals = _TOTALS.unpack(outputs["prediction"][: _TOTALS.size])
        if totals.stalled and not stiff:
            return self._weigh(state, row, linked, used, stiff=True)
        if totals.splits and count == 1:
            return self._weigh(self._multiplied(state), row, linked, used, stiff)
        prediction = self._prediction.unpack(outputs["prediction"][_TOTALS.size :])
        return Weighed(outputs["beliefs"], outputs["steps"], outputs["posterior"], totals, prediction)

    def _accept(self, state: MixtureState, weighed: Weighed) -> tuple[float, Array]:
        """Make the weighed particles the belief. Return the log of their total weight, and their shares of it."""
        records = weighed.beliefs
        states = len(self.model.states)
        weights = np.exp(weighed.log_weights[0] - weighed.top)
        log_total = weighed.top + math.log(weights.sum())
        # Peaks that lie whole turns apart would let the mean jump between them.
        records[0, :states] = self.model.space.gathered(records[0, :states], weights)
        state.beliefs = records[: 1 + states, :states]
        state.steps = weighed.steps
        state.log_weights = weighed.log_weights - log_total
        state.rows += 1
        # One easing, as after any reading in a tail, does no harm while the bend stays slight.
        state.eased_rows += int(state.eased > min(max(SLIGHT_BEND / self._bend, 1), _EASING))
        state.failed += int(weighed.prediction.failed)
        state.forced += int(weighed.totals.forced)
        state.longest = max(state.longest, float(weighed.totals.longest) / len(weights))
        return log_total, weights / weights.sum()

    def _summary(self, row: LogRows, beliefs: Array, weights: Array) -> tuple[Array, Array]:
        if self.model.space.bounded or self.model.space.angles:
            factors = np.moveaxis(beliefs[1:], -1, 0).copy()
            return self._moments_of(row, beliefs[0].T, factors @ factors.mT.copy(), weights)
        mean, between = weighted_moments(beliefs[0], weights)
        columns = (beliefs[1:] * np.sqrt(weights)).reshape(len(mean), -1)
        return mean, between + columns @ columns.T

    def _moments_of(self, row: LogRows, means: Array, covs: Array, weights: Array) -> tuple[Array, Array]:
        means, covs = confined(self.model, row.times, row.inputs, means, covs)
        mean, between = weighted_moments(self.model.space.gathered(means.T, weights), weights)
        return mean, between + np.tensordot(weights, covs, 1) / weights.sum()

    def _breakdown(self, state: MixtureState, row: LogRows) -> NumericalError:
        centre = state_text(self.model.states, np.median(state.beliefs[0], axis=1))
        return NumericalError(
            f"All particles stopped being finite between the times {row.starts:.12g} and {row.times:.12g}, from the "
            f"state {centre}. Bound a state that is under a root or a logarithm, or shorten a step that you gave. "
            "Otherwise the model blows up."
        )

    def failure(self, status: Status, run: Run) -> NumericalError:
        return self._breakdown(run.state(), run.rows.part(run.pending.start))

    def instability(self, rows: LogRows, means: Array) -> str | None:
        return self._moments.instability(self.model, self._numerics.step or np.inf, rows, means)

    def settings(self, state: MixtureState) -> FilterSettings:
        common = self._moments.settings(bool(state.steps[1].any()), state.longest)
        return common.replace(seed=state.seed, particles=self.particles)

    def warnings(self, state: MixtureState) -> list[str]:
        counts = {Doubt.SLIDING: state.forced, Doubt.FAILED: state.failed, Doubt.EASED: state.eased_rows}
        return [kind(count=count, rows=state.rows, bend=self._bend) for kind, count in counts.items() if count]
