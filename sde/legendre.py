"""Fourier-Legendre coefficients of iterated integrals, and the exact errors of their truncations.

Index tuples are innermost integral first. Weight l is the factor ``(t - s)**l``, where t is the start
of the step; on [-1, 1] it is ``(-(1 + x))**l``.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ..engine import checks
from ..engine.errors import InputError
from .integrals.basis import BASES, Basis, fourier_coefficients, legendre_coefficients, require_small_tensor

__all__ = ["coefficient", "error_bound", "least_truncation", "mean_square_error"]


def coefficient(degrees: Sequence[int], weights: Sequence[int] | None = None) -> Fraction:
    """Return the paper's C-bar, the iterated integral of Legendre polynomials over [-1, 1].

    Parameters
    ----------
    degrees : sequence of int
        The degree of the polynomial in each integral.
    weights : sequence of int, optional
        The power of the weight in each integral. Zero by default.

    Returns
    -------
    fractions.Fraction

    Examples
    --------
    >>> coefficient((3, 2, 1))
    Fraction(-2, 105)
    """
    degrees, weights = _indices("degrees", degrees, weights, least=0)
    if sum(degrees) + sum(weights) > 2000:
        raise InputError("The degrees and weights of one coefficient may add up to 2000 at most.")
    return Fraction(legendre_coefficients([[degree] for degree in degrees], weights, exact=True).item())


def mean_square_error(
    noises: Sequence[int],
    q: int,
    weights: Sequence[int] | None = None,
    step: float = 1.0,
    *,
    basis: Basis = "legendre",
) -> float:
    """Return the mean-square error of an Ito integral whose series stops at degree q (Theorem 8).

    The formula is exact, and is summed in floating point to about 1e-15 of the integral's variance.

    Parameters
    ----------
    noises : sequence of int
        The noise of each integral, from 1. Only which of them are equal matters.
    q : int
        The last basis function kept, in every variable.
    weights : sequence of int, optional
        The power of the weight in each integral.
    step : float
        The length of the interval.
    basis : {"legendre", "trigonometric"}

    Returns
    -------
    float
    """
    noises, weights = _indices("noises", noises, weights, least=1)
    q = checks.count("q", q, least=0)
    basis = checks.choice("basis", basis, BASES)
    scale = checks.positive("step", step) ** (len(noises) + 2 * sum(weights))
    if len(set(noises)) == 1 and not any(weights):
        return 0.0
    if weights == (0, 0) and basis == "legendre":
        return scale / (4 * (2 * q + 1))
    tensor = fourier_coefficients(q, weights, basis)
    kept = sum(np.vdot(tensor, tensor.transpose(order)) for order in _symmetries(noises))
    error = float(_kernel_norm(weights) - kept)
    return scale * error if error > 4e-16 * _kernel_norm(weights) else 0.0


def error_bound(multiplicity: int, q: int, weights: Sequence[int] | None = None, step: float = 1.0) -> float:
    """Return the paper's k! bound on the mean-square error, which holds for any noises.

    Parameters
    ----------
    multiplicity : int
        The number of integrals, k.
    q, weights, step
        As for `mean_square_error`.

    Returns
    -------
    float
    """
    distinct = range(1, min(checks.count("multiplicity", multiplicity), 99) + 1)
    return mean_square_error(distinct, q, weights, step) * math.factorial(len(distinct))


def least_truncation(
    noises: Sequence[int],
    tolerance: float,
    weights: Sequence[int] | None = None,
    step: float = 1.0,
    *,
    basis: Basis = "legendre",
) -> int:
    """Return the least q whose mean-square error is within the tolerance (Algorithm 1, step 3).

    Parameters
    ----------
    noises, weights, step, basis
        As for `mean_square_error`.
    tolerance : float
        The largest mean-square error allowed, such as ``C * step**4`` at order 1.5.

    Returns
    -------
    int
    """
    tolerance = checks.positive("tolerance", tolerance)

    def enough(q: int) -> bool:
        return mean_square_error(noises, q, weights, step, basis=basis) <= tolerance

    too_few, plenty = -1, 0
    while not enough(plenty):
        too_few, plenty = plenty, plenty + 1 + plenty // 3
    return bisect.bisect_left(range(plenty), True, lo=too_few + 1, key=enough)


def _kernel_norm(weights: Sequence[int]) -> float:
    """Return the squared norm of the kernel K on a unit step, which is the integral's variance."""
    return 1 / math.prod(itertools.accumulate(2 * weight + 1 for weight in weights))


def _symmetries(noises: Sequence[int]) -> list[tuple[int, ...]]:
    """Return the permutations that exchange only equal noises."""
    orders = itertools.permutations(range(len(noises)))
    return [order for order in orders if all(noises[new] == old for new, old in zip(order, noises))]


def _indices(
    name: str, indices: Sequence[int], weights: Sequence[int] | None, least: int
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    if np.ndim(indices) != 1:
        raise InputError(f"{name} must be a tuple with one entry for each integral, not {indices!r}.")
    if least and 0 in indices:
        raise InputError("Theorem 8 has no time letter 0. Integrate over time first, which gives weights.")
    require_small_tensor(0, len(indices))
    weights = [0] * len(indices) if weights is None else weights
    if np.shape(weights) != (len(indices),):
        raise InputError(f"weights needs one power for each of the {len(indices)} integrals, not {weights!r}.")
    return (
        tuple(checks.count(f"Each of the {name}", index, least) for index in indices),
        tuple(checks.count("Each weight", weight, least=0) for weight in weights),
    )
