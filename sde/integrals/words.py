"""Words, which name iterated Ito integrals: letters are noises, 0 is time, and the innermost is first.

Everything here is on a step of length 1; on a step h, multiply I(word) by ``h**degree(word)``.
"""

import functools
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import Any

from .basis import legendre_coefficients

Word = tuple[int, ...]
# Words with one and the same coefficient. Only the sum of their integrals is needed.
Term = tuple[Word, ...]
# A Wick product of the normals zeta(noise, degree), as their sorted indices.
Monomial = tuple[tuple[int, int], ...]


def degree(word: Word) -> float:
    """Return the power of h in the size of the word's integral."""
    return (len(word) + word.count(0)) / 2


def noise_letters(word: Word) -> Word:
    """Return the word's noises, sorted."""
    return tuple(sorted(letter for letter in word if letter))


def belongs(word: Word, order: float) -> bool:
    """Tell whether the scheme of this strong order keeps the word."""
    return degree(word) <= order or (not any(word) and len(word) == order + 0.5)


def with_prefixes(words: Iterable[Word]) -> list[Word]:
    """Return the words and their beginnings, which Chen's relation needs too."""
    return sorted({word[:length] for word in words for length in range(1, len(word) + 1)})


def chen(word: Word, first: Mapping[Word, Any], second: Callable[[Word], Any]) -> Any:
    """Return the word's integral over two intervals in a row, from the integrals over each."""
    crossing = sum(first[word[:cut]] * second(word[cut:]) for cut in range(1, len(word)))
    return first[word] + second(word) + crossing


@functools.cache
def _exact_coefficients(degrees: tuple[range, ...]) -> Any:
    return legendre_coefficients(degrees, [0] * len(degrees), exact=True)


@functools.cache
def series(word: Word, q: int) -> dict[Monomial, Fraction]:
    """Return Theorem 1's series up to degree q, without each normal's factor sqrt(2j + 1).

    For a time letter only degree 0 counts, and its zeta is 1.
    """
    degrees = tuple(range(q + 1 if letter else 1) for letter in word)
    tensor = _exact_coefficients(degrees)
    terms: dict[Monomial, Fraction] = defaultdict(Fraction)
    for indices in itertools.product(*degrees):
        monomial = tuple(sorted((letter, j) for letter, j in zip(word, indices) if letter))
        terms[monomial] += Fraction(tensor[indices]) / 2 ** len(word)
    return terms


def series_of_sum(words: Iterable[Word], q: int) -> dict[Monomial, Fraction]:
    """Return the series of a sum of integrals. Terms that cancel, as Levy areas may, are gone."""
    terms: dict[Monomial, Fraction] = defaultdict(Fraction)
    for word in words:
        for monomial, value in series(word, q).items():
            terms[monomial] += value
    return {monomial: value for monomial, value in terms.items() if value}


def hermite(n: int, x: Any) -> Any:
    """Return the probabilists' Hermite polynomial, which is the Wick power of a standard normal."""
    lower, value = 0, 1
    for k in range(n):
        lower, value = value, x * value - k * lower
    return value


def evaluate(terms: Mapping[Monomial, Fraction], zeta: Callable[[int, int], Any]) -> Any:
    """Sum a series for the normals ``zeta(noise, degree)``. Wick powers stand for Theorem 2's pairings."""
    total = 0.0
    for monomial, value in terms.items():
        product = math.prod(hermite(power, zeta(*index)) for index, power in Counter(monomial).items())
        total = total + float(value) * math.sqrt(math.prod(2 * j + 1 for _, j in monomial)) * product
    return total


def straight_line(word: Word, length: Any, rise: Callable[[int], Any]) -> Any:
    """Return the integral along a straight piece of path, with the Ito correction for its length.

    This is the word's entry in exp(increment - length/2 * sum of the words (i, i)).
    """
    ways: list[dict[int, Any]] = [{0: 1.0}]  # for each prefix: number of factors -> sum of products
    for end, letter in enumerate(word, start=1):
        step = rise(letter) if letter else length
        ways.append({count + 1: value * step for count, value in ways[-1].items()})
        if end > 1 and letter and word[end - 2] == letter:
            for count, value in ways[-3].items():
                ways[-1][count + 1] = ways[-1].get(count + 1, 0) - value * length / 2
    return sum(value * (1 / math.factorial(count)) for count, value in ways[-1].items())


@functools.cache
def moment(word: Word, other: Word) -> Fraction:
    """Return E[I(word) I(other)], by Ito's product rule on the outermost integrals."""
    if not word and not other:
        return Fraction(1)
    rate = Fraction(0)
    if word and word[-1] == 0:
        rate += moment(word[:-1], other)
    if other and other[-1] == 0:
        rate += moment(word, other[:-1])
    if word and other and word[-1] == other[-1] != 0:
        rate += moment(word[:-1], other[:-1])
    return rate / Fraction(degree(word) + degree(other))


@functools.cache
def truncated_moment(word: Word, other: Word, q: int) -> Fraction:
    """Return E[I(word) I(other)] when at least one series stops at degree q (Theorem 8)."""
    if not noise_letters(word):
        return moment(word, other)
    others, total = series(other, q), Fraction(0)
    for monomial, value in series(word, q).items():
        variance = math.prod(map(math.factorial, Counter(monomial).values()))
        total += value * others.get(monomial, 0) * variance * math.prod(2 * j + 1 for _, j in monomial)
    return total
