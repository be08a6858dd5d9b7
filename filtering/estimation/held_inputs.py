"""Find inputs that are held between rows although they are smooth, where that costs accuracy.

A trial moves each interval's input so that its mean is the spline's. That takes away most of a hold's error, and
needs nothing to be compiled.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...engine.checks import Array
from ...engine.errors import NumericalError
from ...sde import Model
from ...sde.holds import CUBIC, Hold, slopes_between
from .climbing import climb
from .findings import FitDoubt
from .likelihood import Likelihood
from .records import Recording

# A spline is clearly better if it gains this much log-likelihood, and this much for each reading.
_GAIN, _GAIN_OF_A_READING = 10, 0.002
_ITERATIONS = 8
# A signal moves in steps if a tenth of its changes make up this share of their squares.
_IN_STEPS = 0.9
# A signal is smooth if it changes in this share of its rows, and has under this share of its power in the top fifth of
# its frequencies, where white noise has 0.2.
_CHANGING, _ROUGHNESS, _LEAST_ROWS = 0.8, 0.02, 20
# Before a fit, a hold matters if it moves the predictions by this many sd. The model fits if its innovations' rms is
# under the second number, and its likelihood can then judge.
_MATTERS, _FITS = 0.3, 1.3


def _candidates(model: Model) -> list[int]:
    return np.flatnonzero(model.dynamics.driving & np.less(model.dynamics.degrees, CUBIC)).tolist()


def _evened(record: Recording, index: int) -> Recording:
    rows = record.rows
    first, second, third = np.pad(slopes_between(rows.times, rows.inputs[:, [index]], [CUBIC]), ((1, 0), (0, 0))).T
    h, held = rows.times - rows.starts, rows.held.copy()
    held[:, index] += (first - rows.slopes[:, index]) * h / 2 + second * h**2 / 6 + third * h**3 / 24
    return record.replace(rows=rows.replace(held=held))


def _advice(model: Model, index: int, evidence: str, better: Hold = "cubic") -> str:
    hold = "runs straight" if model.dynamics.degrees[index] else "is held"
    return FitDoubt.WRONG_HOLD(name=model.inputs[index], hold=hold, evidence=evidence, better=better)


def after_fit(likelihood: Likelihood, z: Array) -> Iterator[str]:
    """Yield a warning for each input with which a short search does clearly better as a spline."""
    records, model = likelihood.records, likelihood.records[0].recursion.model
    for index in _candidates(model):
        changes = np.sort(np.concatenate([np.diff(record.rows.inputs[:, index]) for record in records]) ** 2)
        # A spline would ring at steps, so a straight line is the best for those.
        stepwise = changes[-len(changes) // 10 :].sum() > _IN_STEPS * changes.sum()
        if changes.any() and not (stepwise and model.dynamics.degrees[index]):
            trial = likelihood.but(records=[_evened(record, index) for record in records])
            gain = climb(trial, z, _ITERATIONS, enough=_GAIN / 20).value - likelihood(z).value
            if _GAIN + _GAIN_OF_A_READING * likelihood.readings < gain < np.inf:
                evidence = f"the log-likelihood rises by about {gain:.0f} or more if it is smooth"
                yield _advice(model, index, evidence, "linear" if stepwise else "cubic")


def before_fit(record: Recording) -> Iterator[str]:
    """Yield a warning for each input that looks smooth, and whose hold shows in a Gaussian filter's predictions."""
    model = record.recursion.model
    for index in _candidates(model):
        if not _is_smooth(record.rows.inputs[:, index]):
            continue
        try:
            held, smooth = (each.run({}, gated=False)[1].track for each in (record, _evened(record, index)))
        except NumericalError:
            return  # these parameters cannot tell, and `fit` will look again
        effect, misfit = (
            np.sqrt(np.nanmean(each**2)) for each in (smooth.innovations - held.innovations, held.innovations)
        )
        if effect > _MATTERS and (misfit > _FITS or smooth.log_likelihoods.sum() > held.log_likelihoods.sum()):
            yield _advice(model, index, f"it looks smooth, and the difference moves the predictions by {effect:.2g} sd")


def _is_smooth(signal: Array) -> bool:
    if len(signal) < _LEAST_ROWS or np.mean(np.diff(signal) != 0) < _CHANGING:
        return False
    power = np.abs(np.fft.rfft((signal - signal.mean()) * np.hanning(len(signal)))) ** 2
    return bool(power[-len(power) // 5 :].sum() < _ROUGHNESS * power.sum())
