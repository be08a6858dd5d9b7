"""Test a filter's innovations, and give the flags of its rows the facts that their wording needs."""

import math
from collections.abc import Callable, Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..engine import checks
from ..engine.checks import Array
from ..engine.errors import InputError, listing
from ..engine.floats import HUGE, LARGE
from ..sde import Model
from ..sde.findings import StepDoubt
from ..sde.model import parameter_values
from .findings import MOST_SPLITS, OUTLIER, STRAY_READINGS, Doubt, Misfit
from .rows import LogRows, Track
from .sensors import SensorBank
from .state import FilterState

# A sound model fails each test of its innovations this rarely.
_FALSE_ALARMS = 1e-4
# A cloud has collapsed when less than this share of it carries the weight.
_COLLAPSED = 0.01
# A right model's readings now and then fall in a tail. That does little harm while it happens in no more than this
# share of the rows, and leaves so many particles that the mean is good to half an sd.
_RARE, _MILD_ESS = 0.05, 5
_LAGS = 10
# Fewer readings than this say too little about a sensor's innovations.
_LEAST_READINGS = 20
# An rms of the innovations within this range is harmless, however significant.
_HARMLESS_RMS = 0.7, 1.3


class Verdict(NamedTuple):
    """One sensor's scores. A right model has mean 0, rms 1 and no correlation."""

    readings: int
    mean: float
    rms: float
    largest: float
    lag_one: float
    whiteness_p: float  # Ljung and Box's test; a small value means correlation


def band_width(level: float) -> float:
    """Return how many sd to each side of a Gaussian's mean hold this share of it."""
    if not 0 < checks.number("level", level) < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.9, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def tamed(innovations: Array, median_size: float) -> Array:
    """Clip and centre innovations, so that a few outliers can neither hide nor fake a correlation."""
    clipped = np.minimum(np.maximum(innovations, -5 * median_size), 5 * median_size)
    return clipped - clipped.sum() / len(clipped)


def judge(innovations: Array) -> Verdict:
    """Summarise one sensor's innovations, in which NaN is a blank."""
    values = innovations[innovations == innovations]
    count = len(values)
    sizes = np.sort(np.minimum(np.abs(values), LARGE))
    if not count:
        return Verdict(0, *[math.nan] * 5)
    size = float(values.sum()) / count, math.sqrt(sizes @ sizes / count), float(sizes[-1])
    centred = tamed(values, sizes[count // 2])
    lags = min(_LAGS, count // 5)
    power, *products = np.asarray(np.correlate(np.concatenate([centred, np.zeros(lags)]), centred), float).tolist()
    if count < _LEAST_READINGS or not power:
        return Verdict(count, *size, math.nan, math.nan)
    statistic = count * (count + 2) * sum((value / power) ** 2 / (count - lag) for lag, value in enumerate(products, 1))
    return Verdict(count, *size, products[0] / power, chi_square_tail(statistic, lags))


def chi_square_tail(statistic: float, freedom: int) -> float:
    """Sum the finite series. Importing SciPy's function would take longer than most logs take to filter."""
    if not 0 < (half := statistic / 2) < math.inf:
        return float(half == 0)
    powers = np.arange(freedom % 2 / 2, freedom / 2)
    gammas = np.log(np.where(powers, powers, 1)).cumsum() + freedom % 2 * math.lgamma(1 / 2)
    odd = freedom % 2 * math.erfc(math.sqrt(half))
    return min(odd + float(np.exp(powers * math.log(half) - half - gammas).sum()), 1.0)


def misfits(bank: SensorBank, scores: Array, fitted: float = 0) -> Iterator[str]:
    """Yield a warning for each sensor whose scores, taken together, contradict the model.

    So many values were `fitted` for each reading. That alone correlates neighbours by about minus as much.
    """
    for index in bank.gaussian:
        verdict = judge(scores[:, index])
        name = bank.names[index]
        if verdict.readings < _LEAST_READINGS:
            continue
        tail = chi_square_tail(verdict.readings * verdict.rms**2, verdict.readings)
        if min(tail, 1 - tail) < _FALSE_ALARMS and not _HARMLESS_RMS[0] < verdict.rms < _HARMLESS_RMS[1]:
            effect = "narrow. Raise" if verdict.rms > 1 else "wide. Lower"
            remedy = "set one more free" if fitted else "fit them"
            yield Misfit.WRONG_SIZE(name=name, rms=verdict.rms, effect=effect, remedy=remedy)
        if verdict.whiteness_p < _FALSE_ALARMS and not -2 * fitted < verdict.lag_one < 0:
            remedy = (
                "The standard errors may then be too small. Look for a missing state, noise, input or delay."
                if fitted
                else "Fit the parameters, or look for a missing state, input or delay."
            )
            yield Misfit.NOT_WHITE(name=name, lag_one=verdict.lag_one, p=verdict.whiteness_p, remedy=remedy)


def _times(rows: LogRows, where: Array) -> str:
    return listing(rows.times[where].tolist())


def exact_readings(model: Model, bank: SensorBank, rows: LogRows) -> Iterator[str]:
    """Yield a warning for readings whose sd, as the log gives it, is not above zero. It also explains a failure."""
    for sensor in bank.with_logged_sd:
        (sds,) = bank.sds[sensor](rows.times[None], np.zeros(len(model.states)), rows.inputs.T, parameter_values(model))
        if (exact := (sds <= 0) & ~np.isnan(rows.readings[:, sensor])).any():
            yield Doubt.EXACT(name=bank.names[sensor], sd=sds[exact][0], times=_times(rows, exact))


def lost_track(bank: SensorBank, state: FilterState, rows: LogRows, track: Track, remedy: str) -> Iterator[str]:
    """Yield a warning if the readings have left the belief behind."""
    if not (lost := Doubt.LOST.among(track.sensor_flags)).any():
        return
    row, sensor = np.argwhere(lost)[0]
    outcome = f"It was last lost at time {rows.times[lost.any(axis=1)][-1]:.12g}"
    if state.strays.max() >= STRAY_READINGS:
        outcome = "It is still lost at the last row"
    yield Doubt.LOST(time=rows.times[row], name=bank.names[sensor], outcome=outcome, remedy=remedy)


def numerical_doubts(rows: LogRows, track: Track, instability: Callable[[LogRows, Array], str | None]) -> Iterator[str]:
    """Yield the warnings about the filter's own work on single rows."""
    for kind in Doubt.ROUND_OFF, Doubt.UNSEEN_SWITCH, Doubt.UNSPLIT:
        if (where := kind.among(track.flags)).any():
            yield kind(times=_times(rows, where), message=StepDoubt.UNSEEN_SWITCH(), rounds=MOST_SPLITS)
    suspect = Doubt.UNSTABLE.among(track.flags)
    if suspect.any() and (message := instability(rows.part(suspect), track.mean[suspect])):
        yield Doubt.UNSTABLE(message=message)
    if count := Doubt.UNSMOOTHED.among(track.flags).sum():
        yield Doubt.UNSMOOTHED(count=count, rows=len(rows.times))


def wild_readings(bank: SensorBank, rows: LogRows, track: Track) -> Iterator[str]:
    """Yield a warning for each sensor whose readings were near a jump, far out or skipped, and for conflicts."""
    for kind in Doubt.UNWRAPPED, Doubt.OUTLIER, Doubt.SKIPPED:
        for name, where in zip(bank.names, kind.among(track.sensor_flags).T):
            if where.any():
                yield kind(name=name, count=where.sum(), times=_times(rows, where))
    if (where := Doubt.CONFLICT.among(track.flags)).any():
        yield Doubt.CONFLICT(times=_times(rows, where))


def singular_ends(model: Model, rows: LogRows, x: Array) -> Iterator[str]:
    """Yield a cause for a failure, if the model is singular where a log's first or last gap begins or ends."""
    gaps = np.flatnonzero(rows.times > rows.starts)
    for row in np.unique([*gaps[:1], *gaps[-1:]]):
        point = x, rows.held[row], parameter_values(model)
        if cause := model.dynamics.singular_end(rows.starts[row], rows.times[row], *point):
            yield cause


def first_outlier(bank: SensorBank, gates: Sequence[float], rows: LogRows, track: Track) -> Iterator[str]:
    """Yield the warning about the first far reading that a failed pass used, which may be the failure's cause."""
    sizes = np.abs(track.scores)
    far = (sizes > OUTLIER) & (sizes <= gates) & ~np.isnan(rows.readings)
    for row, sensor in np.argwhere(far[:, bank.gaussian])[:1]:
        yield Doubt.OUTLIER(name=bank.names[bank.gaussian[sensor]], times=_times(rows, np.array([row])))


def collapse_limit(particles: int) -> float:
    """Return the effective sample size of a cloud that rests on 1% of the particles, or on three."""
    return min(max(_COLLAPSED * particles, 3), particles / 2)


def collapses(bank: SensorBank, rows: LogRows, track: Track, particles: int, remedy: str) -> Iterator[str]:
    """Yield a warning if the cloud collapsed, unless that was both rare and mild."""
    thin = np.flatnonzero(Doubt.COLLAPSED.among(track.flags))
    if len(thin) <= _RARE * len(rows.times) and (track.ess[thin] >= _MILD_ESS).all():
        return
    worst = thin[np.argmin(track.ess[thin])]
    surprise = np.nan_to_num(np.abs(track.innovations[worst]), posinf=HUGE)
    yield Doubt.COLLAPSED(
        times=_times(rows, thin),
        rows=listing(thin + 1),
        ess=track.ess[worst],
        particles=particles,
        time=rows.times[worst],
        name=bank.names[int(surprise.argmax())],
        surprise=surprise.max(),
        remedy=remedy,
    )
