"""The ensemble Kalman filter."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...engine.caching import built_once, exclusive
from ...engine.checks import Array
from ...engine.compiler import Kernel, Program, Status
from ...engine.compiler.formula import ca, column, dependence, nonzero, symbols
from ...engine.errors import NumericalError
from ...engine.progress import Progress
from ...sde import Model
from ...sde.dynamics import Dynamics
from ...sde.model import parameter_values
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.loop import Stepper
from ...sde.schemes.method import DEFAULT_TOLERANCE, Accuracy, Method, SchemeName
from ...sde.schemes.steps import each_interval
from ..algebra import LOG_ROOT_TWO_PI, weighted_moments
from ..findings import Doubt
from ..gates import passing
from ..prior import Prior, TracedPrior
from ..rows import LogRows
from ..run import Run
from ..sensors import Sensor, SensorBank
from ..step import Frame, Request
from .cloud import CloudFilter, CloudRecursion
from .genealogy import longest_lag
from .propagation import CloudAccount, CloudState, CloudStep, Propagation

# Further back, chance correlations in the ensemble do more harm than the readings do good.
_SMOOTHED_ROWS = 30
# The inflations to choose from: none, and then from 0.01% up to a hundredfold, each 10% further from none.
_FACTORS = 1 + np.append(0, np.geomspace(1e-4, 100, 146))


@built_once
def _moving_kernel(integrator: Integrator, integrals: int) -> Kernel:
    program = Program()
    stepper = Stepper(program, integrator, watch=True)
    states = integrator.dynamics.states
    restarts = column(ca.SX.zeros(states - integrals), program.shared("restarts", integrals))
    path = stepper.start(ca.if_else(restarts, 0, program.read("x", states)))
    with each_interval(program, integrator.dynamics) as interval:
        stepper.advance(interval, path)
    program.write("moved", path.x)
    program.total("account", *CloudAccount.of(integrator, path))
    return program.compile()


@dataclass(frozen=True)
class _EnsembleStep(CloudStep):
    """Moves the members into the field "moved", which Python then updates."""

    def write(self, frame: Frame) -> Callable[[], None]:
        routine = frame.routine
        moving = Propagation(frame, self)
        count = routine.index(moving.size)
        moved = routine.field("moved", "scratch", self.dynamics.states, "particles")
        totals = routine.field("account", "scratch", CloudAccount.layout().size)
        arrays = moving.arrays | {"x": frame.kept.x, "restarts": frame.rows.restarts, "moved": moved, "account": totals}
        with routine.when(frame.unanswered(Request.UPDATE)):
            kernel = _moving_kernel(self.integrator, len(self.bank.owners))
            routine.launch("moving", kernel, arrays, moving.records, paths=count, random=moving.random)
        account = CloudAccount.layout().split(totals.get())
        frame.track.flags.put(Doubt.flags(moving.doubts(account)))
        frame.track.ess.put(math.nan)
        frame.ask(Request.UPDATE)

        def keep() -> None:
            frame.kept.x.copy(moved, count)
            moving.keep(account)

        return keep


class _Update:
    """The ensemble transform update, in the singular vectors of the predicted readings' anomalies.

    Those and the innovation come in units of the sensors' errors.
    """

    def __init__(self, innovation: Array, anomalies: Array) -> None:
        left, spreads, self._right = np.linalg.svd(anomalies, full_matrices=False)
        along = left.T @ innovation
        self._inflation = _inflation(along, spreads, anomalies.shape[1])
        self._spreads = spreads * self._inflation
        self._along = along
        unexplained = np.square(innovation - left @ along).sum()
        distance = unexplained + np.sum(along**2 / (1 + spreads**2))
        self.log_likelihood = -(distance + np.log1p(spreads**2).sum()) / 2 - len(innovation) * LOG_ROOT_TWO_PI

    def __call__(self, ensemble: Array, inflate: bool) -> Array:
        """Return the updated members. An earlier ensemble is moved as the present one is, but is not inflated."""
        mean = ensemble.mean(axis=1, keepdims=True)
        spreads = self._spreads
        freedom = ensemble.shape[1] - 1
        seen = (ensemble - mean) @ self._right.T
        unseen = ensemble - mean - seen @ self._right
        if inflate:
            # Chance correlations take this share of its variance even from a state that the readings know nothing of.
            taken = np.sum(spreads**2 / (1 + spreads**2)) / max(freedom - len(spreads), freedom / 2)
            seen = seen * self._inflation
            unseen = unseen * math.sqrt(1 + taken)
        shift = seen @ (spreads * self._along / (1 + spreads**2)) / math.sqrt(freedom)
        return mean + shift[:, None] + seen / np.sqrt(1 + spreads**2) @ self._right + unseen


def _inflation(innovation: Array, spreads: Array, members: int) -> float:
    """Return the factor on the anomalies that the readings make most likely, given that so few members estimate them.

    This minimises the dual cost of Bocquet's finite-size filter (Nonlinear Processes in Geophysics, 2011), whose
    variable is (members - 1) / factor**2. It tends to 1 as the ensemble grows.
    """
    variances = _FACTORS**2
    costs = (innovation**2 / (1 + variances[:, None] * spreads**2)).sum(axis=1)
    costs += (members + 1) * ((members - 1) / members / variances + np.log(variances))
    return float(_FACTORS[costs.argmin()])


@exclusive
def _informed(dynamics: Dynamics, bank: SensorBank, prior: TracedPrior) -> Array:
    """Tell which states the model or the prior connects with a sensor. Any other is correlated only by chance."""
    _, x, _, p = point = symbols(*dynamics.sizes)
    fields = dynamics.fields(*point)
    loadings = dynamics.structure.loadings
    reads = np.array([dependence(fields[state, :], x).any(axis=0) for state in range(dynamics.states)])
    links = reads | reads.T | (loadings @ loadings.T) | nonzero(prior.cov.symbolic(p))
    informed = dependence(bank.value(*point), x).sum(axis=0) > 0
    for _ in range(dynamics.states):
        informed = informed | (links @ informed)
    return informed


class EnsembleRecursion(CloudRecursion):
    """Moves the members by a square-root update, which draws no random numbers."""

    method = "enkf"
    mover = "moving"

    def __init__(self, *cloud: Any) -> None:
        super().__init__(*cloud)
        self.sensors.require_gaussian(self.method)
        self._informed = _informed(self.model.dynamics, self.sensors, self.prior)

    def step(self, integrator: Integrator, step_given: bool, in_pieces: bool) -> CloudStep:
        return _EnsembleStep(self.model.dynamics, self.sensors, integrator, step_given, in_pieces)

    def process(self, run: Run, tick: Progress) -> None:
        if run.smooth:
            run.smoother = deque(maxlen=min(_SMOOTHED_ROWS, longest_lag(run.kept.x.size)))
        run.take_all(1, tick)

    def answer(self, request: Request, run: Run) -> CloudState | None:
        if request != Request.UPDATE:
            return super().answer(request, run)
        space, track, index = self.model.space, run.track, run.pending.start
        moved = run.binding.arrays["moved"].reshape(-1, self.particles)
        recent: deque[Array] = deque() if run.smoother is None else run.smoother
        with np.errstate(all="ignore"):
            recent.append(space.gathered(moved, centre=moved.mean(axis=1)))
            update = self._correction(run, recent[-1])
            for age in range(len(recent) if update else 1):
                members = recent[-1 - age].copy()
                if update:
                    members[self._informed] = update(members[self._informed], inflate=age == 0)
                recent[-1 - age] = space.gathered(space.project(members, axis=0))
                track.mean[index - age], track.cov[index - age] = weighted_moments(recent[-1 - age])
        if not np.isfinite(track.cov[index]).all():
            raise self.failure(Status.NOT_FINITE, run, "A member of the ensemble")
        moved[:] = recent[-1]
        return None

    def _residuals(self, row: LogRows, x: Array) -> tuple[Array, Array, Array]:
        """Return the readings less their mean prediction, the members' offsets from it, and the errors' covariance."""
        bank = self.sensors
        p = parameter_values(self.model)
        predicted, sd = bank.read(float(row.times), x, row.inputs, p)
        # Members are unwrapped about the mean state's reading, and only that is taken the short way round.
        centre = predicted[:, :1]
        if any(bank.wraps):
            centre = bank.read(float(row.times), x.mean(axis=1, keepdims=True), row.inputs, p)[0]
        offsets = bank.space.minus(predicted, centre, axis=0)
        shift = offsets.mean(axis=1, keepdims=True)
        innovation = bank.space.minus(row.readings[:, None], centre, axis=0) - shift
        return innovation[:, 0], offsets - shift, sd @ sd.T / self.particles * bank.correlation

    def _correction(self, run: Run, x: Array) -> _Update | None:
        """Record the row's innovations, and return the update by the readings that are used."""
        track, index = run.track, run.pending.start
        row = run.rows.part(index)
        innovation, offsets, error_cov = self._residuals(row, x)
        present = ~np.isnan(row.readings)
        if not np.isfinite((offsets + error_cov.diagonal()[:, None])[present]).all():
            raise self.failure(Status.NOT_FINITE, run, "A member of the ensemble, or its predicted reading,")
        anomalies = offsets / math.sqrt(self.particles - 1)
        spreads = np.sqrt(np.square(anomalies).sum(axis=1) + error_cov.diagonal())
        track.innovations[index] = track.scores[index] = innovation / spreads
        track.spreads[index] = spreads
        cov = anomalies @ anomalies.T + error_cov if self.sensors.cross_checked else None
        track.used[index] = passing(self.gates, present, track.scores[index], innovation, cov)
        track.log_likelihoods[index] = 0
        if not (used := track.used[index] > 0).any():
            return None
        try:
            errors = np.linalg.cholesky(error_cov[np.ix_(used, used)])
        except np.linalg.LinAlgError:
            raise NumericalError(f"A sensor's sd is zero at time {row.times:.12g}. Keep it above zero.") from None
        whitened = np.linalg.solve(errors, np.column_stack([innovation[used], anomalies[used]]))
        update = _Update(whitened[:, 0], whitened[:, 1:])
        track.log_likelihoods[index] = update.log_likelihood - np.log(errors.diagonal()).sum()
        return update


class EnsembleKalmanFilter(CloudFilter):
    """Simulates an ensemble, and moves its members by a square-root Kalman update.

    It cannot collapse, and works with about as many members as there are states. Before each update it widens the
    ensemble by as much as the readings ask for, so there is no inflation to tune. It is exact only for a linear
    Gaussian model, in the limit of many members.

    Parameters
    ----------
    model, sensors, prior, particles, scheme, order, step, accuracy, tolerance, seed, threads
        As for `ParticleFilter`. The sensors must be Gaussian.
    """

    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor] | Sensor,
        prior: Prior,
        *,
        particles: int = 10_000,
        scheme: SchemeName = "auto",
        order: float = 1.5,
        step: float | None = None,
        accuracy: Accuracy = "law",
        tolerance: float = DEFAULT_TOLERANCE,
        seed: int | None = None,
        threads: int | None = None,
    ) -> None:
        numerics = Method.of(order, step, accuracy, tolerance, scheme)
        super().__init__(EnsembleRecursion(model, sensors, prior, particles, numerics, seed, threads))
