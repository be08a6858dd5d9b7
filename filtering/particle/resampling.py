"""Unbiased resampling: each method turns weights into the sorted indices of the particles that live on."""

from collections.abc import Callable

import numpy as np

from ...engine.checks import Array
from ..algebra import divide, root

Random = np.random.Generator


def _scaled_sums(weights: Array, count: int) -> Array:
    sums = weights.cumsum()
    sums *= count / sums[-1]
    return sums


def _from_ends(ends: Array, count: int) -> Array:
    """Return the indices, given for each particle how many places it and those before it fill."""
    ends[ends.searchsorted(ends[-1]) :] = count  # round-off must not leave a place empty
    return np.bincount(ends, minlength=count + 1)[:count].cumsum()


def systematic(weights: Array, count: int, random: Random) -> Array:
    """Use evenly spaced points with one random offset. This is the quickest, and varies least."""
    sums = _scaled_sums(weights, count)
    sums += random.random()
    return _from_ends(sums.astype(np.intp), count)


def stratified(weights: Array, count: int, random: Random) -> Array:
    """Use one random point in each of `count` equal strata."""
    sums = _scaled_sums(weights, count)
    strata = np.minimum(sums.astype(np.intp), count - 1)
    return _from_ends(strata + (random.random(count)[strata] < sums - strata), count)


def multinomial(weights: Array, count: int, random: Random) -> Array:
    """Draw every place independently."""
    return _from_ends(np.cumsum(random.multinomial(count, weights / weights.sum())), count)


def residual(weights: Array, count: int, random: Random) -> Array:
    """Give each particle the whole part of its expected count, and draw the rest independently."""
    rest, whole = np.modf(weights * (count / weights.sum()))
    counts = whole.astype(np.intp)
    if missing := count - counts.sum():
        counts += random.multinomial(missing, rest / rest.sum())
    return _from_ends(np.cumsum(counts), count)


RESAMPLERS: dict[str, Callable[[Array, int, Random], Array]] = {
    method.__name__: method for method in (systematic, stratified, residual, multinomial)
}


def jitter_constants(x: Array, constants: list[int], random: Random) -> Array:
    """Give the copies of a constant state new values, by Liu and West's shrinking kernel.

    The kernel acts on what the other states do not explain, so correlations with them survive too.
    """
    constants = [state for state in constants if np.ptp(x[state])]
    if not constants:
        return x
    others, count = [state for state in range(len(x)) if state not in constants], x.shape[1]
    centred = x - x.mean(axis=1, keepdims=True)
    unexplained, known = centred[constants], centred[others]
    if others:
        unexplained = unexplained - divide(unexplained @ known.T, known @ known.T) @ known
    width = min((4 / (count * (len(constants) + 2))) ** (1 / (len(constants) + 4)), 1)  # Silverman's rule
    noise = root(unexplained @ unexplained.T / count) @ random.standard_normal(unexplained.shape)
    jittered = x.copy()
    jittered[constants] += (np.sqrt(1 - width**2) - 1) * unexplained + width * noise
    return jittered
