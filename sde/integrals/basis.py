"""The coefficient tensors of the multiple Fourier series, in the Legendre and trigonometric bases."""

import functools
from collections.abc import Sequence
from fractions import Fraction
from typing import Literal

import numpy as np
from numpy.polynomial import legendre as polynomials

from ...engine.checks import Array
from ...engine.errors import InputError

Basis = Literal["legendre", "trigonometric"]
BASES: tuple[Basis, ...] = ("legendre", "trigonometric")
MOST_COEFFICIENTS = 10_000_000
MOST_MULTIPLICITY = 8


def require_small_tensor(q: int, multiplicity: int) -> None:
    """Refuse a tensor that would not fit in memory."""
    if not 1 <= multiplicity <= MOST_MULTIPLICITY:
        raise InputError(f"The multiplicity must be from 1 to {MOST_MULTIPLICITY}, not {multiplicity}.")
    if (q + 1) ** max(multiplicity, 2) > MOST_COEFFICIENTS:
        raise InputError(
            f"Multiplicity {multiplicity} at q = {q} needs more than {MOST_COEFFICIENTS:,} coefficients. "
            "Lower q, or cut the step into pieces, as sde.plan does."
        )


def legendre_coefficients(degrees: Sequence[Sequence[int]], weights: Sequence[int], exact: bool) -> Array:
    """Return C-bar for every combination of the degrees, as fractions or as floats.

    Each inner integral is held as a Legendre series along the last axis.
    """
    size = sum(max(level) + 1 for level in degrees[:-1]) + sum(weights) + 2
    size = max(size, max(degrees[-1]) + 1)
    n = np.array([Fraction(degree) if exact else float(degree) for degree in range(size)])

    def shifted(up: Array, down: Array) -> Array:
        result = np.zeros_like(up)
        result[..., 1:] += up[..., :-1]
        result[..., :-1] += down[..., 1:]
        return result

    def times_x(series: Array) -> Array:
        return shifted(series * ((n + 1) / (2 * n + 1)), series * (n / (2 * n + 1)))

    def integral(series: Array) -> Array:
        result = shifted(series / (2 * n + 1), -series / (2 * n + 1))
        result[..., 0] += series[..., 0]
        return result

    def times_each_polynomial(series: Array, wanted: Sequence[int]) -> Array:
        products = [0 * series, series]
        for j in range(max(wanted)):
            products.append(((2 * j + 1) * times_x(products[-1]) - j * products[-2]) / (j + 1))
        return np.stack([products[j + 1] for j in wanted], axis=-2)

    series = 0 * n
    series[0] += 1
    for level, (wanted, weight) in enumerate(zip(degrees, weights), start=1):
        for _ in range(weight):
            series = -series - times_x(series)
        if level < len(degrees):
            series = integral(times_each_polynomial(series, wanted))
    # Orthogonality does the outermost integral.
    return (series * (2 / (2 * n + 1)))[..., list(degrees[-1])]


def basis_values(q: int, points: Array, basis: str) -> Array:
    """Return the orthonormal functions phi_0 to phi_q of [0, 1], as (function, point)."""
    index = np.arange(q + 1)[:, None]
    if basis == "legendre":
        return np.sqrt(2 * index + 1) * polynomials.legvander(2 * points - 1, q).T
    phase = 2 * np.pi * ((index + 1) // 2) * points
    return np.where(index == 0, 1.0, np.sqrt(2) * np.where(index % 2, np.sin(phase), np.cos(phase)))


def _by_quadrature(limits: Sequence[int], weights: Sequence[int], basis: str) -> Array:
    """Integrate spectrally on Gauss nodes, of which there are enough to reach round-off."""
    count = 2 * sum(limits) + sum(weights) + 40
    if count > 3000:
        raise InputError(f"The {basis} basis cannot reach q = {max(limits)} here. Use the Legendre basis.")
    nodes, masses = polynomials.leggauss(count)
    to_series = np.linalg.inv(polynomials.legvander(nodes, count - 1))
    running = polynomials.legvander(nodes, count) @ polynomials.legint(to_series, lbnd=-1) / 2
    points = (nodes + 1) / 2
    factors = [basis_values(q, points, basis) * (-points) ** weight for q, weight in zip(limits, weights)]
    inner = np.ones(count)
    for factor in factors[:-1]:
        inner = (inner[..., None, :] * factor) @ running.T
    return (inner * masses / 2) @ factors[-1].T


@functools.lru_cache(maxsize=16)
def fourier_coefficients(q: int | tuple[int, ...], weights: tuple[int, ...], basis: str) -> Array:
    """Return the paper's C on a unit step, up to index q in all variables or in each."""
    limits = (q,) * len(weights) if isinstance(q, int) else q
    require_small_tensor(max(limits), max(np.count_nonzero(limits), 1))  # type: ignore[arg-type]
    if basis != "legendre":
        return _by_quadrature(limits, weights, basis)
    degrees = [range(limit + 1) for limit in limits]
    norms = functools.reduce(np.multiply.outer, [np.sqrt(2.0 * np.array(level) + 1) for level in degrees])
    return legendre_coefficients(degrees, weights, exact=False) * norms / 2 ** (len(weights) + sum(weights))
