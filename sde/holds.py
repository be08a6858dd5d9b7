"""How inputs move between their samples: held, on a straight line, or on a cubic spline.

Over an interval, an input is a polynomial. Its "slopes" are all inputs' first derivatives at the interval's start. If
any input is cubic, their second and then their third derivatives follow.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from ..engine.checks import Array

Hold = Literal["zero", "linear", "cubic"]
DEGREES: dict[Hold, int] = {"zero": 0, "linear": 1, "cubic": 3}
CUBIC = DEGREES["cubic"]
# Two values at one time are a jump if they differ by more than this share of the signal's size.
JUMP = 1e-10


def derivative_count(degrees: Sequence[int]) -> int:
    """Return how many derivatives of each input the slopes hold."""
    return max((1, *degrees))


def shifted(derivatives: Sequence[Any], elapsed: Any) -> list[Any]:
    """Take a polynomial's value and derivatives to a later time. They may be numbers or symbols."""
    later = []
    for order in range(len(derivatives)):
        total = derivatives[-1]
        for term in reversed(range(order, len(derivatives) - 1)):
            total = derivatives[term] + elapsed / (term - order + 1) * total
        later.append(total)
    return later


def advanced(inputs: Array, slopes: Array, elapsed: Any) -> tuple[Array, Array]:
    """Return the inputs and their slopes, which are the last axis, at a later time."""
    if slopes.shape[-1] == inputs.shape[-1]:
        return inputs + elapsed * slopes, slopes
    inputs, *derivatives = shifted([inputs, *np.split(slopes, CUBIC, axis=-1)], elapsed)
    return inputs, np.concatenate(derivatives, axis=-1)


def slopes_between(times: Array, inputs: Array, degrees: Sequence[int]) -> Array:
    """Return the slopes from each row of (row, input) samples to the next."""
    gaps = np.where(times[1:] > times[:-1], times[1:] - times[:-1], np.inf)
    chords = (inputs[1:] - inputs[:-1]) / gaps[:, None] * np.greater(degrees, 0)
    if CUBIC not in degrees:
        return chords
    slopes = np.pad(chords[:, None], ((0, 0), (0, CUBIC - 1), (0, 0)))
    for place in np.flatnonzero(np.equal(degrees, CUBIC)):
        slopes[..., place] = _spline_slopes(times, inputs[:, place])
    return slopes.reshape(len(gaps), CUBIC * len(degrees))


def _spline_slopes(times: Array, signal: Array) -> Array:
    """Return (interval, derivative) values of the not-a-knot spline, which starts afresh after each jump."""
    from scipy.interpolate import CubicSpline

    slopes, moving = np.zeros((len(times) - 1, CUBIC)), times[1:] > times[:-1]
    jumps = ~moving & (np.abs(np.diff(signal)) > JUMP * np.abs(signal).max())
    intervals = np.flatnonzero(moving)
    for run in np.split(intervals, np.flatnonzero(np.diff(np.cumsum(jumps)[intervals])) + 1):
        if len(run) == 1:
            slopes[run, 0] = (signal[run + 1] - signal[run]) / (times[run + 1] - times[run])
        elif len(run):
            knots = np.append(run, run[-1] + 1)
            slopes[run] = CubicSpline(times[knots], signal[knots]).c[2::-1].T * [1, 2, 6]
    return slopes


def sampled(times: Array, signal: Array, degree: int, at: Array) -> Array:
    """Return one input at other times. The first sample also holds before its time, and the last one after."""
    if degree == 1:
        return np.interp(at, times, signal)
    # A time that misses a row only by round-off belongs to it.
    rows = np.searchsorted(times, at + 4 * np.spacing(np.abs(at).max(initial=0)), side="right") - 1
    rows = np.maximum(rows, 0)
    if not degree:
        return signal[rows]
    slopes = np.vstack([_spline_slopes(times, signal), np.zeros(CUBIC)])
    return shifted([signal[rows], *slopes[rows].T], np.maximum(at - times[rows], 0))[0]
