"""Judge a filter's run, and say what to try."""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..engine import checks
from ..engine.checks import Array
from ..engine.errors import InputError, listing
from ..engine.floats import HUGE, LARGE
from ..sde import Model
from ..sde.model import parameter_values
from .rows import LogRows, Track
from .sensors import SensorBank

# An innovation of this many sd is named in a warning.
OUTLIER = 6
# A sound model fails each test of its innovations this rarely.
_FALSE_ALARMS = 1e-4
# A cloud has collapsed when less than this share of it carries the weight.
_COLLAPSED = 0.01
# A filter has lost track when this many readings of one sensor in a row are this many sd off. A fault that is over
# sooner counts as outliers.
STRAY_READINGS, STRAY = 10, 4
_LAGS = 10
# Fewer readings than this say too little about a sensor's innovations.
_LEAST_READINGS = 20
# An rms of the innovations within this range is harmless, however significant.
_HARMLESS_RMS = 0.7, 1.3
MODEL_REMEDY = "Check the model, the unit of time and the prior; raise the noise or fit it; widen any gate."
FITTED_REMEDY = "Check the model, the unit of time and the prior; add a noise that is missing; widen any gate."


class Verdict(NamedTuple):
    """One sensor's normalised innovations. A right model has mean 0, rms 1 and no correlation."""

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
    count, sizes = len(values), np.sort(np.minimum(np.abs(values), LARGE))
    if not count:
        return Verdict(0, *[math.nan] * 5)
    size = float(values.sum()) / count, math.sqrt(sizes @ sizes / count), float(sizes[-1])
    centred, lags = tamed(values, sizes[count // 2]), min(_LAGS, count // 5)
    power, *products = np.asarray(np.correlate(np.concatenate([centred, np.zeros(lags)]), centred), float).tolist()
    if count < _LEAST_READINGS or not power:
        return Verdict(count, *size, math.nan, math.nan)
    statistic = count * (count + 2) * sum((value / power) ** 2 / (count - lag) for lag, value in enumerate(products, 1))
    return Verdict(count, *size, products[0] / power, _chi_square_tail(statistic, lags))


def _chi_square_tail(statistic: float, freedom: int) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(freedom, statistic))


def misfits(bank: SensorBank, innovations: Array, fitted: float = 0) -> Iterator[str]:
    """Yield a warning for each sensor whose innovations, taken together, contradict the model.

    So many values were `fitted` for each reading. That alone correlates neighbours by about minus as much.
    """
    for index in bank.gaussian:
        verdict, name = judge(innovations[:, index]), bank.names[index]
        if verdict.readings < _LEAST_READINGS:
            continue
        tail = _chi_square_tail(verdict.readings * verdict.rms**2, verdict.readings)
        if min(tail, 1 - tail) < _FALSE_ALARMS and not _HARMLESS_RMS[0] < verdict.rms < _HARMLESS_RMS[1]:
            effect = "narrow. Raise" if verdict.rms > 1 else "wide. Lower"
            yield (
                f"Sensor {name!r}: the innovations have an rms of {verdict.rms:.3g} sd, not 1, so the bands are too "
                f"{effect} the sensor's sd or the model's noise, or {'set one more free' if fitted else 'fit them'}."
            )
        if verdict.whiteness_p < _FALSE_ALARMS and not -2 * fitted < verdict.lag_one < 0:
            remedy = (
                "The standard errors may then be too small. Look for a missing state, noise, input or delay."
                if fitted
                else "Fit the parameters, or look for a missing state, input or delay."
            )
            yield (
                f"Sensor {name!r}: the innovations are not white (lag-one correlation {verdict.lag_one:.2f}, "
                f"p = {verdict.whiteness_p:.1g}). {remedy}"
            )


def exact_readings(model: Model, bank: SensorBank, rows: LogRows) -> Iterator[str]:
    """Yield a warning for readings whose sd, as the log gives it, is not above zero. It often means no reading."""
    for name, counts, sd, readings in zip(bank.names, bank.counts, bank.sds, rows.readings.T):
        if not rows.inputs.size or counts or not sd.uses(2) or sd.uses(1):
            continue
        sds = sd(rows.times[None], np.zeros(len(model.states)), rows.inputs.T, parameter_values(model))[0]
        if (exact := (sds <= 0) & ~np.isnan(readings)).any():
            yield (
                f"Sensor {name!r} has an sd of {sds[exact][0]:.3g} at the times {listing(rows.times[exact].tolist())}, "
                "and its readings were used. If that accuracy stands for no reading, blank them."
            )


def stray_runs(before: Array, innovations: Array) -> Array:
    """Return, as (row, sensor), how many readings in a row have been far off, after so many `before` the rows."""
    sizes = np.abs(innovations)
    strays = sizes > STRAY
    if not (strays.any() or before.any()):
        return np.zeros(sizes.shape)
    counts = before + np.cumsum(strays, axis=0)
    return counts - np.maximum.accumulate(np.where(sizes <= STRAY, counts, 0), axis=0)


def astray(track: Track) -> Array:
    """Tell, as (row, sensor), which readings show that the filter has lost track."""
    return (track.strays >= STRAY_READINGS) & ~np.isnan(track.innovations)


def lost_track(bank: SensorBank, rows: LogRows, track: Track, remedy: str) -> Iterator[str]:
    """Yield a warning if the readings have left the belief behind."""
    if not (lost := astray(track)).any():
        return
    row, sensor = np.argwhere(lost)[0]
    outcome = (
        "It is still lost at the last row"
        if track.strays[-1].max() >= STRAY_READINGS
        else (f"It was last lost at time {rows.times[lost.any(axis=1)][-1]:.12g}")
    )
    yield (
        f"The filter lost track by time {rows.times[row]:.12g}: sensor {bank.names[sensor]!r} was over {STRAY} sd "
        f"from its prediction {STRAY_READINGS} times in a row. {outcome}. Do not trust the estimate or its bands "
        f"there. {remedy}"
    )


def collapse_limit(particles: int) -> float:
    """Return the effective sample size of a cloud that rests on 1% of the particles, or on three."""
    return min(max(_COLLAPSED * particles, 3), particles / 2)


def collapsed(ess: Array, particles: int | None) -> Array:
    """Tell where the cloud has collapsed."""
    return ess < (collapse_limit(particles) if particles else 0)


def incidents(bank: SensorBank, rows: LogRows, track: Track, particles: int | None, remedy: str) -> Iterator[str]:
    """Yield a warning for readings that were skipped or far out, and for a cloud that collapsed."""
    sensors = bank.names
    for index in bank.gaussian:
        if (far := (np.abs(track.innovations[:, index]) > OUTLIER) & ~track.rejected[:, index]).any():
            yield (
                f"Sensor {sensors[index]!r} was more than {OUTLIER} sd from its prediction at the times "
                f"{listing(rows.times[far].tolist())}. The readings were used. If they are faults, give it a gate."
            )
    for name, rejected in zip(sensors, track.rejected.T):
        if rejected.any():
            yield (
                f"Sensor {name!r}: skipped {rejected.sum()} readings that were beyond its gate or impossible, "
                f"at the times {listing(rows.times[rejected].tolist())}. If they are sound, widen the gate or sd."
            )
    if particles and (thin := np.flatnonzero(collapsed(track.ess, particles))).size:
        worst = thin[np.argmin(track.ess[thin])]
        surprise = np.nan_to_num(np.abs(track.innovations[worst]), posinf=HUGE)
        yield (
            f"The cloud collapsed at the times {listing(rows.times[thin].tolist())} (rows {listing(thin + 1)}), so "
            f"the estimate and the log-likelihood are noisy. At worst {track.ess[worst]:.1f} of {particles} particles "
            f"counted, at time {rows.times[worst]:.12g}, where sensor {sensors[int(surprise.argmax())]!r} read "
            f"{surprise.max():.3g} sd from its prediction. The readings were used. {remedy} "
            "For outliers, give the sensor a gate or dof."
        )
