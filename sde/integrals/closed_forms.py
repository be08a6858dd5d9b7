"""The paper's explicit formulas, on a unit step. Each zeta is an array of (path, Legendre degree).

Equations are named by their labels in the paper's source.
"""

import math

import numpy as np

from ...engine.checks import Array
from .words import hermite


def equal_noises(multiplicity: int, zeta: Array, ito: bool) -> Array:
    """Return I(0...0) of one noise, which is exact: 4001, sad003 and their kin."""
    return (hermite(multiplicity, zeta[:, 0]) if ito else zeta[:, 0] ** multiplicity) / math.factorial(multiplicity)


def weighted_single(zeta: Array) -> Array:
    """Return I(1), which is exact: 4002."""
    return -(zeta[:, 0] + zeta[:, 1] / math.sqrt(3)) / 2


def double(inner: Array, outer: Array, q: int) -> Array:
    """Return the Stratonovich I(00): 4004."""
    i = np.arange(1, q + 1)
    area = (inner[:, i - 1] * outer[:, i] - inner[:, i] * outer[:, i - 1]) @ (1 / np.sqrt(4.0 * i**2 - 1))
    return (inner[:, 0] * outer[:, 0] + area) / 2


def weighted_double(inner: Array, outer: Array, q: int, weight_outside: bool, centre: bool) -> Array:
    """Return the Stratonovich I(01) or I(10): 4005 and 4006.

    `centre` subtracts the series' own trace, which gives the Ito integral of equal noises. The constant
    of 4004a is only that trace's limit, and would leave a mean.
    """
    i, sign = np.arange(q + 1), 1 if weight_outside else -1
    plain, weighted = (inner, outer) if weight_outside else (outer, inner)
    band = (i + 2) * plain[:, i] * weighted[:, i + 2] - (i + 1) * plain[:, i + 2] * weighted[:, i]
    series = band @ (1 / (np.sqrt((2.0 * i + 1) * (2 * i + 5)) * (2 * i + 3)))
    series -= (plain[:, i] * weighted[:, i] - centre) @ (1 / ((2.0 * i - 1) * (2 * i + 3)))
    return (
        -(double(inner, outer, q) - centre / 2) / 2 - (plain[:, 0] * weighted[:, 1] / math.sqrt(3) + sign * series) / 4
    )


def evaluate(word: tuple[int, ...], weights: tuple[int, ...], q: int, normals: Array, ito: bool) -> Array | None:
    """Return the integral from (path, noise, degree) normals, or None if it has no closed form."""
    inner, outer, equal = normals[:, word[0] - 1], normals[:, word[-1] - 1], len(set(word)) == 1
    if equal and not any(weights):
        return equal_noises(len(word), inner, ito)
    if weights == (1,):
        return weighted_single(inner)
    if weights == (0, 0):
        return double(inner, outer, q)
    if weights in ((0, 1), (1, 0)):
        return weighted_double(inner, outer, q, weights == (0, 1), centre=ito and equal)
    return None
