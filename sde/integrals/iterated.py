"""Sample iterated stochastic integrals, without any differential equation."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ...engine import checks
from ...engine.checks import Array
from ...engine.compiler import random_key, standard_normals
from ...engine.errors import InputError
from . import closed_forms
from .basis import BASES, Basis, basis_values, fourier_coefficients, require_small_tensor

Weights = Sequence[int | Sequence[float]] | None
_CHUNK = 4_000_000


class IteratedIntegrals:
    """Iterated integrals over one step, all from the same normals, so that they are jointly right.

    An integral is named by its noises, innermost first, where 0 is time. A weight is a power l of
    ``(t - s)``, with t the start of the step, or a list of a polynomial's coefficients in ``(t - s)``,
    lowest first. Every method returns one value for each path.

    Parameters
    ----------
    noises : int
    q : int
        The last basis function in each series, unless a call asks for a lower one.
    step : float
    paths : int
    seed : int, optional
    basis : {"legendre", "trigonometric"}

    Attributes
    ----------
    normals : ndarray, shape (path, noise, q + 3)
        The paper's zeta. The closed forms of the weighted doubles reach two degrees past q.

    Examples
    --------
    >>> draw = IteratedIntegrals(noises=2, q=6, paths=1000, seed=1)
    >>> product = draw.ito((1,)) * draw.ito((2,))
    >>> np.allclose(draw.ito((1, 2)) + draw.ito((2, 1)), product)
    True
    """

    def __init__(
        self,
        noises: int,
        q: int,
        *,
        step: float = 1.0,
        paths: int = 1,
        seed: int | None = None,
        basis: Basis = "legendre",
    ) -> None:
        self.q = checks.count("q", q, least=0)
        self.step = checks.positive("step", step)
        self.basis = checks.choice("basis", basis, BASES)
        self.seed = checks.seed(seed)
        noises = checks.count("noises", noises)
        paths = checks.count("paths", paths)
        checks.memory("The normals", noises * (self.q + 3) * paths, "Lower q or the number of paths.")
        # Degree by degree, so that a larger q refines the same Brownian path.
        drawn = standard_normals(noises * (self.q + 3), paths, key=random_key(self.seed, "integrals"))
        self.normals = drawn.reshape(-1, noises, paths).T

    @classmethod
    def from_increments(
        cls, increments: ArrayLike, q: int, *, step: float = 1.0, basis: Basis = "legendre"
    ) -> IteratedIntegrals:
        """Return the series for given paths.

        Use many more intervals than q: the path is taken as straight within each.

        Parameters
        ----------
        increments : array_like, shape (path, interval, noise)
            They span the whole `step`.
        q, step, basis
            As for the class.

        Returns
        -------
        IteratedIntegrals
        """
        increments = checks.array("increments", increments)
        if increments.ndim != 3 or not increments.size:
            raise InputError(f"increments has shape {increments.shape}, but must be (path, interval, noise).")
        paths, intervals, noises = increments.shape
        made = cls(noises, q, step=step, paths=paths, seed=0, basis=basis)
        nodes, masses = np.polynomial.legendre.leggauss(4)
        starts = np.arange(intervals) / intervals
        means = sum(
            basis_values(made.q + 2, starts + (x + 1) / 2 / intervals, basis) * w / 2 for x, w in zip(nodes, masses)
        )
        made.normals = (means @ increments).mT / math.sqrt(made.step)
        return made

    def ito(self, noises: Sequence[int], weights: Weights = None, q: int | None = None) -> Array:
        """Return the Ito integral by Theorems 1 and 2. Its error is `legendre.mean_square_error`.

        Parameters
        ----------
        noises : sequence of int
            The noise of each integral, innermost first. 0 is time.
        weights : sequence, optional
            The weight in each integral. None by default.
        q : int, optional
            A lower truncation than that of the draw.

        Returns
        -------
        ndarray, shape (path,)
        """
        return self._weighted(noises, weights, q, ito=True)

    def stratonovich(self, noises: Sequence[int], weights: Weights = None, q: int | None = None) -> Array:
        """Return the Stratonovich integral by Theorems 3 to 7: the plain sum of products.

        Parameters
        ----------
        noises : sequence of int
            The noise of each integral, innermost first. 0 is time.
        weights : sequence, optional
            The weight in each integral. None by default.
        q : int, optional
            A lower truncation than that of the draw.

        Returns
        -------
        ndarray, shape (path,)
        """
        return self._weighted(noises, weights, q, ito=False)

    def closed_form(
        self,
        noises: Sequence[int],
        weights: Sequence[int] | None = None,
        q: int | None = None,
        calculus: Literal["ito", "stratonovich"] = "ito",
    ) -> Array:
        """Return I(0), I(1), I(00), I(01), I(10) or an integral of equal noises by the paper's explicit formula.

        Parameters
        ----------
        noises, weights, q
            As for `ito`, but each weight is a power.
        calculus : {"ito", "stratonovich"}

        Returns
        -------
        ndarray, shape (path,)
        """
        word, q = self._checked(noises, q)
        powers = (0,) * len(word) if weights is None else tuple(weights)
        ito = checks.choice("calculus", calculus, ("ito", "stratonovich")) == "ito"
        known = 0 not in word and len(powers) == len(word) and self.basis == "legendre"
        value = closed_forms.evaluate(word, powers, q, self.normals, ito) if known else None
        if value is None:
            raise InputError(
                f"Noises {word} with weights {powers} have no closed form here. Use .ito or .stratonovich."
            )
        return value * self.step ** (len(word) / 2 + sum(powers))

    def _checked(self, noises: Sequence[int], q: int | None) -> tuple[tuple[int, ...], int]:
        if np.ndim(noises) != 1:
            raise InputError(f"noises must be a tuple with one entry for each integral, not {noises!r}.")
        require_small_tensor(0, len(noises))
        word = tuple(checks.count("Each noise", noise, least=0) for noise in noises)
        q = self.q if q is None else checks.count("q", q, least=0)
        if max(word) > self.normals.shape[1] or q > self.q:
            raise InputError(
                f"Only {self.normals.shape[1]} noises were drawn, up to q = {self.q}. "
                f"Draw more for the noises {word} at q = {q}."
            )
        return word, q

    def _weighted(self, noises: Sequence[int], weights: Weights, q: int | None, ito: bool) -> Array:
        word, q = self._checked(noises, q)
        weights = [0] * len(word) if weights is None else weights
        if len(weights) != len(word):
            raise InputError(f"weights needs one entry for each of the {len(word)} integrals, not {weights!r}.")
        total = np.zeros(len(self.normals))
        for monomials in itertools.product(*map(_monomials, weights)):
            powers, factors = zip(*monomials)
            scale = self.step ** ((len(word) + word.count(0)) / 2 + sum(powers))
            total += math.prod(factors) * scale * self._series(word, powers, q, ito)
        return total

    def _series(self, word: tuple[int, ...], powers: tuple[int, ...], q: int, ito: bool) -> Array:
        if self.basis == "legendre" and 0 not in word and not any(powers):
            # These closed forms equal the square truncation, and need no tensor.
            value = closed_forms.evaluate(word, powers, q, self.normals, ito)
            if value is not None:
                return value
        tensor = fourier_coefficients(tuple(q if noise else 0 for noise in word), powers, self.basis)
        word = tuple(noise for noise in word if noise)
        tensor, total = tensor.reshape((q + 1,) * len(word)), np.zeros(len(self.normals))
        for pairs in _pairings(word, tuple(range(len(word)))) if ito else [()]:
            labels = [dict(pairs).get(place, place) for place in range(len(word))]
            free = [place for place in range(len(word)) if place not in np.ravel(pairs)]
            factors = [self.normals[:, word[place] - 1, : q + 1] for place in free]
            total += (-1) ** len(pairs) * _contract(np.einsum(tensor, labels, free), factors)
        return total


def _monomials(weight: int | Sequence[float]) -> list[tuple[int, float]]:
    if np.ndim(weight) == 0:
        return [(checks.count("Each weight", weight, least=0), 1.0)]
    return list(enumerate(checks.array("A weight's coefficients", weight).ravel().tolist()))


def _pairings(word: tuple[int, ...], places: tuple[int, ...]) -> Iterator[tuple[tuple[int, int], ...]]:
    """Yield every set of disjoint pairs of places with equal noises: the partitions of Theorem 2."""
    if not places:
        yield ()
        return
    first, *rest = places
    yield from _pairings(word, tuple(rest))
    for partner in rest:
        if word[partner] == word[first]:
            for pairs in _pairings(word, tuple(place for place in rest if place != partner)):
                yield ((first, partner), *pairs)


def _contract(tensor: Array, factors: list[Array]) -> Array:
    """Sum the tensor against one (path, degree) array for each axis, a few paths at a time."""
    if not factors:
        return tensor
    parts, size = [], max(_CHUNK * len(tensor) // tensor.size, 1)
    for first in range(0, len(factors[0]), size):
        partial = factors[0][first : first + size] @ tensor.reshape(len(tensor), -1)
        for factor in factors[1:]:
            partial = (factor[first : first + size, None] @ partial.reshape(len(partial), len(tensor), -1))[:, 0]
        parts.append(partial[:, 0])
    return np.concatenate(parts)
