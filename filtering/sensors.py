"""Sensors, and the likelihood of their readings."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from ..engine import checks
from ..engine.caching import exclusive, lazy
from ..engine.checks import Array
from ..engine.compiler import random_key, standard_normals
from ..engine.compiler.formula import Formula, Symbolic, ca, column, dependence, entries, symbols
from ..engine.compiler.tracing import trace
from ..engine.errors import InputError
from ..engine.pickling import Portable
from ..sde import Model
from ..sde.model import ModelFunction, sample_arguments, trace_vector
from ..sde.space import StateSpace
from .algebra import gaussian_log_density
from .distributions import DISTRIBUTIONS, Distribution, count_formulas, drawn_counts, student_log_density

MOST_SENSORS = 100
_LEAST_COUNT_VARIANCE = 0.5
_HALF_TURNS = -math.pi, math.pi


@dataclass(frozen=True)
class Sensor(Portable):
    """One column of readings. A blank reading is skipped, so sensors may run at any rates.

    Parameters
    ----------
    name : str
    value : callable
        What a perfect sensor would read, or the mean of a count, as a function of ``(t, x, u, p)``.
    sd : float or callable
        The standard deviation of the error, or a function of ``(t, x, u, p)`` that gives it. A count has none.
        If the log gives an accuracy with each reading, make that an input. It may be blank where the reading is.
    column : str, optional
        The column of the log, where it is not the name.
    dof : float, optional
        Makes the error Student-t with these degrees of freedom, and `sd` its scale.
    wrap : float, optional
        The full turn of an angle, such as ``2 * np.pi`` or 360. Errors are taken the short way round.
        A sensor that reads a wrapped state, or a fixed multiple of one, needs none.
    gate : float, optional
        Skip and report a reading that is more than this many standard deviations from its prediction, or from what
        the row's other readings make of that. By default 1000 for Gaussian errors, or 1e12 on a linear model.
    correlation : mapping of str to float, optional
        The correlation of a Gaussian error with that of other sensors, by their names.
    log_density : callable, optional
        Your own likelihood: the log-density of the reading, as a function of ``(y, t, x, u, p)``.
        `value` and `sd` then serve only diagnostics, the gate and the guided filter's aim.
    distribution : {"gaussian", "poisson", "negative_binomial"}
        The last two are for counts, and need a particle or the mixture filter.
    dispersion : float or callable, optional
        The k of a negative binomial count, whose variance is ``value + value**2 / k``.
    integrated : bool
        The reading is the integral of `value` since this sensor's last one, as in ``dY = value dt + sd dV``.
        So `sd` is per root of time. A reading at the time where the filter begins only starts the integral.
    repeats : {"use", "skip"}
        With "skip", a value that equals this sensor's last one is no new reading.
    """

    name: str
    value: ModelFunction
    sd: float | ModelFunction | None = None
    _: KW_ONLY
    column: str | None = None
    dof: float | None = None
    wrap: float | None = None
    gate: float | None = None
    correlation: Mapping[str, float] | None = None
    log_density: Callable[[float, float, Array, Array, dict[str, float]], float] | None = None
    distribution: Distribution = "gaussian"
    dispersion: float | ModelFunction | None = None
    integrated: bool = False
    repeats: Literal["use", "skip"] = "use"

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A sensor's first argument is its name, not {self.name!r}.")
        for setting in ("sd", "dispersion", "dof", "wrap", "gate"):
            given = getattr(self, setting)
            if given is not None and not (setting in ("sd", "dispersion") and callable(given)):
                checks.positive(f"The {setting} of sensor {self.name!r}", given)
        if self.dof and self.log_density:
            raise InputError(f"Sensor {self.name!r} has both dof and log_density. Keep one.")
        checks.choice(f"The repeats of sensor {self.name!r}", self.repeats, ("use", "skip"))
        kind = checks.choice(f"The distribution of sensor {self.name!r}", self.distribution, DISTRIBUTIONS)
        if kind == "gaussian" and self.sd is None:
            raise InputError(f"Sensor {self.name!r} needs an sd, or a distribution if it counts.")
        if (kind == "negative_binomial") != (self.dispersion is not None):
            raise InputError(
                f"Sensor {self.name!r}: the distribution 'negative_binomial' and a dispersion go together."
            )
        if kind != "gaussian":
            self._refuse("counts", "sd", "dof", "wrap", "correlation", "log_density")
            if self.repeats == "skip":
                raise InputError(
                    f"Sensor {self.name!r} counts, and true counts repeat too. Blank the stale ones instead."
                )
        if self.integrated:
            self._refuse("is integrated", "correlation", "log_density")

    def _refuse(self, reason: str, *settings: str) -> None:
        for setting in settings:
            if getattr(self, setting):
                raise InputError(f"Sensor {self.name!r} {reason}, so it can have no {setting}. Leave that out.")


@dataclass(frozen=True)
class SensorBank:
    """A model's sensors as formulas."""

    names: tuple[str, ...]
    columns: tuple[str, ...]
    values: tuple[Formula, ...]
    sds: tuple[Formula, ...]
    densities: tuple[Formula | None, ...]
    dofs: tuple[float | None, ...]
    wraps: tuple[float, ...]  # 0 for none
    gates: tuple[float, ...]
    correlation: tuple[tuple[float, ...], ...]
    counts: tuple[bool, ...]
    dispersions: tuple[Formula | None, ...]
    skips_repeats: tuple[bool, ...]
    integrated: tuple[bool, ...]  # the value is still a rate, which `with_integrals` must add up
    owners: tuple[int, ...] = ()  # after that, the sensor whose readings restart each of the model's last states

    @classmethod
    def of(cls, model: Model, sensors: Sequence[Sensor] | Sensor | SensorBank) -> SensorBank:
        """Trace and check the sensors."""
        if isinstance(sensors, SensorBank):
            return sensors
        sensors = [sensors] if isinstance(sensors, Sensor) else list(sensors)
        if not 0 < len(sensors) <= MOST_SENSORS or not all(isinstance(sensor, Sensor) for sensor in sensors):
            raise InputError(
                f"A filter needs from 1 to {MOST_SENSORS} sensors: filtering.Sensor objects, or [sensors.NAME] "
                "tables in the model file."
            )
        names = tuple(sensor.name for sensor in sensors)
        if len(set(names)) < len(names):
            raise InputError(f"The sensors need distinct names, not {list(names)}.")
        values = tuple(trace_vector(model, f"the value of sensor {s.name!r}", s.value) for s in sensors)
        sds, densities, dispersions = zip(*(_errors(model, *each) for each in zip(sensors, values)))
        return cls(
            names,
            tuple(sensor.column or sensor.name for sensor in sensors),
            values,
            sds,
            densities,
            tuple(sensor.dof for sensor in sensors),
            tuple(_turn(model, *each) for each in zip(sensors, values)),
            tuple(sensor.gate or math.inf for sensor in sensors),
            tuple(map(tuple, _correlation(sensors).tolist())),
            tuple(sensor.distribution != "gaussian" for sensor in sensors),
            dispersions,
            tuple(sensor.repeats == "skip" for sensor in sensors),
            tuple(bool(sensor.integrated) for sensor in sensors),
        )

    @exclusive
    def as_gaussian(self) -> SensorBank:
        """Return Gaussian sensors with about the same means and sd. A count's gets a floor, as its mean may be 0."""
        point, nothing = symbols(*self.values[0].sizes), (None,) * len(self.names)
        sds = [
            Formula.of(point, ca.sqrt(sd.symbolic(*point) ** 2 + _LEAST_COUNT_VARIANCE)) if counts else sd
            for sd, counts in zip(self.sds, self.counts)
        ]
        return dataclasses.replace(self, sds=tuple(sds), densities=nothing, dofs=nothing)

    @lazy
    @exclusive
    def inputs_read(self) -> Array:
        """Tell, as (sensor, input), which inputs appear in each sensor."""
        y, *point = symbols(1, *self.values[0].sizes)
        own = column(*(density.symbolic(y, *point) if density else 0 for density in self.densities))
        return np.logical_or.reduce([dependence(each, point[2]) for each in (self.value(*point), self.sd(*point), own)])

    @property
    def space(self) -> StateSpace:
        """The space of the readings."""
        return StateSpace.circles(self.wraps)

    @property
    def gaussian(self) -> list[int]:
        """The sensors whose errors are Gaussian."""
        return [index for index, pair in enumerate(zip(self.dofs, self.densities)) if not any(pair)]

    @property
    def others(self) -> list[int]:
        """The sensors whose errors are not Gaussian."""
        return sorted(set(range(len(self.names))) - set(self.gaussian))

    @property
    def cross_checked(self) -> bool:
        """Whether gates must weigh a row's readings together."""
        return len(self.gates) > 1 and min(self.gates) < math.inf

    @lazy
    def with_logged_sd(self) -> list[int]:
        """The sensors whose sd comes from the inputs, and not from the state."""
        return [index for index, sd in enumerate(self.sds) if sd.uses(2) and not (sd.uses(1) or self.counts[index])]

    @property
    def singular(self) -> bool:
        """Whether a value's derivative may be infinite somewhere."""
        return any(formula.singular for formula in self.values)

    def require_gaussian(self, method: str) -> None:
        """Refuse sensors that a Kalman update would misread."""
        if others := [self.names[index] for index in self.others]:
            raise InputError(
                f"The method {method!r} needs Gaussian errors, and sensor {others[0]!r} has others. "
                "Use the mixture or a particle filter, or a Gaussian sensor with a gate."
            )

    def require_noise(self, point: tuple[Any, ...]) -> None:
        """Refuse an sd or a dispersion that the parameters alone put at zero or below."""
        for name, counts, sd, dispersion in zip(self.names, self.counts, self.sds, self.dispersions):
            setting, formula = ("dispersion", dispersion) if counts else ("sd", sd)
            if formula and not any(map(formula.uses, range(3))) and not formula(*point)[0] > 0:
                raise InputError(f"The {setting} of sensor {name!r} must be above zero. Check its parameters.")

    def value(self, *point: Symbolic) -> Symbolic:
        """Return what perfect sensors would read at (t, x, u, p)."""
        return column(*(formula.symbolic(*point) for formula in self.values))

    def sd(self, *point: Symbolic) -> Symbolic:
        """Return the errors' standard deviations."""
        return column(*(formula.symbolic(*point) for formula in self.sds))

    def noise_factor(self, *point: Symbolic) -> Symbolic:
        """Return S, for which the errors' covariance is S S'."""
        return ca.diag(self.sd(*point)) @ ca.sparsify(ca.DM(np.linalg.cholesky(self.correlation)))

    def cuts(self, *point: Symbolic) -> Iterator[tuple[int, Symbolic, Symbolic]]:
        """Yield each sensor that has an arctan2 but no wrap, with its values at the angles -pi and pi."""
        for sensor, formula in enumerate(self.values):
            for place, (operation, *_) in enumerate(() if self.wraps[sensor] else formula.nodes):
                if operation == "atan2":
                    before, after = formula.nodes[:place], formula.nodes[place + 1 :]
                    ends = (
                        dataclasses.replace(formula, nodes=(*before, ("const", end), *after)) for end in _HALF_TURNS
                    )
                    low, high = (end.symbolic(*point) for end in ends)
                    yield sensor, low, high

    def wrapped(self, difference: Symbolic) -> Symbolic:
        """Take each angle's difference the short way round."""
        return self.space.nearest(column(difference), 0 * difference)

    def log_likelihood(self, y: Symbolic, present: Symbolic, *point: Symbolic) -> Symbolic:
        """Return the log-density of the readings that are present."""
        residual, total = self.wrapped(y - self.value(*point)), ca.SX(0)
        if gaussian := self.gaussian:
            factor = self.noise_factor(*point)[gaussian, gaussian]
            total += gaussian_log_density(residual[gaussian], factor @ factor.T, present[gaussian])
        for index in self.others:
            total += ca.if_else(present[index], self.own_log_density(index, y, *point), 0)
        return total

    def own_log_density(self, index: int, y: Symbolic, *point: Symbolic) -> Symbolic:
        """Return the log-density of one sensor's reading, if its errors are not Gaussian."""
        if density := self.densities[index]:
            return density.symbolic(y[index], *point)
        residual = self.wrapped(y - self.value(*point))[index]
        return student_log_density(residual, self.sds[index].symbolic(*point), self.dofs[index] or math.inf)

    def read(self, *point: Any) -> tuple[Array, Array]:
        """Return the perfect readings and the errors' sd at (t, x, u, p), for x of (state, path), as (sensor, path)."""
        values, sds = (np.concatenate([formula(*point) for formula in part]) for part in (self.values, self.sds))
        return values, sds

    def noisy(self, point: tuple[Any, ...], seed: int, row: int, first_path: int) -> Array:
        """Return simulated readings, as (sensor, path) or, if x has an axis of rows, as (sensor, row, path)."""
        if any(density and not counts for density, counts in zip(self.densities, self.counts)):
            raise InputError("Readings cannot be drawn from a log_density. Give the plant sensors that have none.")
        values, sds = self.read(*point)
        rows = math.prod(values.shape[1:-1])
        normals = standard_normals(len(values), values.shape[-1], random_key(seed, "sensors"), row, first_path, rows)
        normals = normals.reshape(rows, len(values), -1).swapaxes(0, 1).reshape(values.shape)
        errors = np.einsum("ij,j...->i...", np.linalg.cholesky(self.correlation), normals)
        for sensor, dof in enumerate(self.dofs):
            if dof:
                from scipy.special import ndtr, stdtrit

                errors[sensor] = stdtrit(dof, ndtr(errors[sensor]))
        readings = values + sds * errors
        for sensor in np.flatnonzero(self.counts):
            dispersion = self.dispersions[sensor]
            readings[sensor] = drawn_counts(values[sensor], dispersion and dispersion(*point)[0], normals[sensor])
        return readings


def _errors(model: Model, sensor: Sensor, value: Formula) -> tuple[Formula, Formula | None, Formula | None]:
    """Return a sensor's sd, its log-density unless that follows from the sd, and its dispersion."""
    if sensor.sd is not None:
        return trace_vector(model, f"the sd of sensor {sensor.name!r}", sensor.sd), _density(model, sensor), None
    what = f"the dispersion of sensor {sensor.name!r}"
    dispersion = None if sensor.dispersion is None else trace_vector(model, what, sensor.dispersion)
    return *count_formulas(value, dispersion), dispersion


def _turn(model: Model, sensor: Sensor, value: Formula) -> float:
    plain = sensor.distribution == "gaussian" and not sensor.integrated
    return sensor.wrap or (_inherited_turn(model, value) if plain else 0.0)


@exclusive
def _inherited_turn(model: Model, value: Formula) -> float:
    """Return by how much a value changes with a turn of the model's angles, if that is one fixed number; else 0."""
    if not model.space.angles:
        return 0.0
    point = symbols(*value.sizes)
    slopes = entries(column(ca.jacobian(value.symbolic(*point), point[1])))
    changes = {abs(float(slope)) * turn for slope, turn in zip(slopes, model.space.turns) if slope.is_constant()} - {0}
    return changes.pop() if len(changes) == 1 else 0.0


def _density(model: Model, sensor: Sensor) -> Formula | None:
    if sensor.log_density is None:
        return None
    what = f"the log_density of sensor {sensor.name!r}"
    formula = trace(what, sensor.log_density, 1.0, *sample_arguments(model))
    if len(formula.outputs) != 1:
        raise InputError(f"{what} gives shape {formula.shape}, but must give one number.")
    return formula


def _correlation(sensors: Sequence[Sensor]) -> Array:
    names, matrix = [sensor.name for sensor in sensors], np.eye(len(sensors))
    for index, sensor in enumerate(sensors):
        for name, value in (sensor.correlation or {}).items():
            what = f"The correlation of sensor {sensor.name!r}"
            other = names.index(checks.choice(what, name, [n for n in names if n != sensor.name]))
            if any(one.dof or one.log_density or not one.sd or one.integrated for one in (sensor, sensors[other])):
                raise InputError(f"{what} with {name!r} needs Gaussian errors in both, and neither to be integrated.")
            if matrix[index, other] not in (0, value):
                raise InputError(f"{what} with {name!r} is given twice, with different values. Keep one.")
            matrix[index, other] = matrix[other, index] = checks.number(what, value)
    if np.linalg.eigvalsh(matrix).min() <= 1e-12:
        raise InputError("The sensors' correlations are impossible together. Bring them closer to zero.")
    return matrix
