"""Draw the integrals that a scheme needs, as part of a program."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.compiler import Program
from ...engine.compiler.formula import Symbolic, ca, column, entries
from .truncation import AREA_Q, joined_error, levy_areas, truncation
from .words import Term, Word, chen, degree, evaluate, moment, series_of_sum, straight_line, with_prefixes


@dataclass(frozen=True)
class Sampler:
    """The source of a step's integrals, for accuracy "law" or "path"."""

    terms: tuple[Term, ...]
    noises: int
    accuracy: str

    @lazy
    def areas(self) -> list[Word]:
        """The pairs of noises that need a Levy area."""
        return levy_areas(self.terms)

    @property
    def area_q(self) -> int:
        """The truncation of the plain double integrals."""
        return AREA_Q if self.accuracy == "path" and self.areas else 1

    @lazy
    def in_pieces(self) -> bool:
        """Whether steps are cut into pieces. They are not where one short series is exact."""
        return self.accuracy == "path" and any(joined_error(term, self.area_q, 1) for term in self.terms)

    @lazy
    def words(self) -> list[Word]:
        """The integrals to carry from piece to piece."""
        return with_prefixes(word for term in self.terms for word in term)

    @lazy
    def degrees(self) -> int:
        """The number of Legendre normals for each noise, on a step or a piece."""
        terms = [(word,) for word in self.words] if self.in_pieces else self.terms
        series = [series_of_sum(term, truncation(term[0], self.area_q)) for term in terms]
        return max((j + 1 for part in series for monomial in part for _, j in monomial), default=0)

    @property
    def normals(self) -> int:
        """The number of normals on a step or a piece: degree by degree, then the areas' tails."""
        return self.degrees * self.noises + (len(self.areas) if self.accuracy == "law" else 0)

    @property
    def leading(self) -> int:
        """How many of a step's first normals the caller of `draw` may supply."""
        return self.noises * min(self.degrees, 1 if self.in_pieces else 2)

    def integral(self, term: Term, normals: Symbolic) -> Symbolic:
        """Return the sum of the words' integrals on a unit step."""
        word = term[0]
        q = truncation(word, self.area_q)
        value = evaluate(series_of_sum(term, q), lambda noise, j: normals[j * self.noises + noise - 1])
        if self.accuracy == "law" and len(term) == 1 and (pair := tuple(sorted(word))) in self.areas:
            tail = normals[2 * self.noises + self.areas.index(pair)]
            value += math.copysign(1 / math.sqrt(4 * (2 * q + 1)), word[1] - word[0]) * tail
        return value

    def whole_step(self, h: Symbolic, normals: Symbolic) -> Symbolic:
        """Return each term's integral on a step that is not cut."""
        return self.scaled(column(*(self.integral(term, normals) for term in self.terms)), h)

    def scaled(self, unit: Symbolic, h: Symbolic) -> Symbolic:
        """Scale the terms' integrals from a unit step to a step h."""
        powers = [h ** int(degree(term[0])) * (ca.sqrt(h) if degree(term[0]) % 1 else 1) for term in self.terms]
        return unit * column(*powers)

    def draw(self, program: Program, h: Symbolic, pieces: Symbolic, lead: Symbolic | None = None) -> Symbolic:
        """Return each term's integral on a step h. `lead` replaces the `leading` normals."""
        if not self.in_pieces:
            given = column() if lead is None else lead
            return self.whole_step(h, column(given, program.normals(self.normals - given.numel())))
        joined = program.variable(ca.SX.zeros(len(self.words)))
        rest = None if lead is None else program.variable(lead * ca.sqrt(pieces))
        with program.loop(pieces) as done:
            normals = program.normals(self.normals)
            if rest is not None:
                # A Brownian bridge makes the pieces' increments add up to the one supplied.
                left = pieces - done
                rise = program.variable(rest / left + ca.sqrt(1 - 1 / left) * normals[: self.noises])
                program.set((rest, rest - rise))
                normals = column(rise, *entries(normals)[self.noises :])
            program.set((joined, self.extended(joined, lambda word: self.integral((word,), normals))))
        return self.scaled(self.sums(joined), h / pieces)

    def follow(self, program: Program, h: Symbolic, pieces: Symbolic) -> Symbolic:
        """Return each term's integral along straight pieces, whose "lengths" and "rises" are read."""
        if self.accuracy == "law":
            increment = program.variable(ca.SX.zeros(self.noises))
            with program.loop(pieces):
                program.set((increment, increment + program.read("rises", self.noises)))
            return self.draw(program, h, 1, increment / ca.sqrt(h) if self.degrees else None)
        joined = program.variable(ca.SX.zeros(len(self.words)))
        with program.loop(pieces):
            length, rise = program.shared("lengths", 1), program.read("rises", self.noises)
            program.set(
                (joined, self.extended(joined, lambda word: straight_line(word, length, lambda i: rise[i - 1])))
            )
        return self.sums(joined)

    def extended(self, joined: Symbolic, piece: Callable[[Word], Symbolic]) -> Symbolic:
        """Return the integrals of `words` after one more piece."""
        so_far, piece = dict(zip(self.words, entries(joined))), functools.cache(piece)
        return column(*(chen(word, so_far, piece) for word in self.words))

    def sums(self, joined: Symbolic) -> Symbolic:
        """Return each term's integral, from those of `words`."""
        integrals = dict(zip(self.words, entries(joined)))
        return column(*(sum(integrals[word] for word in term) for term in self.terms))

    def moments(self) -> tuple[Array, Array]:
        """Return the mean of the terms' integrals on a unit step, and a factor of their covariance."""

        def expectation(left: Term, right: Term) -> float:
            return float(sum(moment(word, other) for word in left for other in right))

        mean = np.array([expectation(term, ((),)) for term in self.terms])
        factor = np.zeros((len(mean), len(mean)))
        blocks: dict[Word, list[int]] = {}
        for index, term in enumerate(self.terms):
            if any(term[0]):
                blocks.setdefault(tuple(letter for letter in sorted(term[0]) if letter), []).append(index)
        for block in blocks.values():
            covariance = [[expectation(self.terms[i], self.terms[j]) for j in block] for i in block]
            # Some sums of integrals are fixed by others, such as I(i,0) + I(0,i) = I(i).
            values, vectors = np.linalg.eigh(covariance)
            factor[np.ix_(block, block)] = vectors * np.sqrt(np.where(values > 1e-12, values, 0))
        return mean, factor[:, factor.any(axis=0)]

    @property
    def normals_for_halves(self) -> int:
        """The normals of each half in `two_halves`."""
        return 2 * self.noises + len(self.areas)

    def two_halves(self, h: Symbolic, *normals: Symbolic) -> list[Symbolic]:
        """Return the terms' integrals in law on the two halves of a step, from each one's normals, and on the whole."""
        law = Sampler(self.terms, self.noises, "law")
        first, second = ({word: law.integral((word,), part) for word in self.words} for part in normals)
        both = {word: chen(word, first, second.__getitem__) for word in self.words}
        return [self.scaled(self.sums(column(*integrals.values())), h / 2) for integrals in (first, second, both)]


def balanced_normals(size: int, count: int, seed: int) -> Array:
    """Return (size, count) normals in opposite pairs, with exact variances and, if they can, covariances."""
    half = np.random.default_rng(seed).standard_normal((size, -(-count // 2)))
    if 2 * size <= count and size:
        half = np.linalg.solve(np.linalg.cholesky(half @ half.T), half)
    half /= np.sqrt(np.mean(half**2, axis=1, keepdims=True))
    return np.stack([half, -half], axis=-1).reshape(size, -1)[:, :count] if size else np.zeros((0, count))
