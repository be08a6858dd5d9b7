"""Where the series stop, and the exact error of a step that is joined from equal pieces.

Algorithm 1 lengthens each series until its error is small enough, at a cost that grows as q**k. Here the
series are short and fixed, and the step is cut into more pieces, at a cost that is linear in the normals.
"""

import bisect
import functools
import itertools
import math
from collections import Counter
from fractions import Fraction

from .words import Term, Word, degree, moment, noise_letters, truncated_moment

# Four normals for each noise and piece come within 8/7 of the unbroken series' accuracy per normal.
AREA_Q = 3


def levy_areas(terms: tuple[Term, ...]) -> list[Word]:
    """Return the pairs i < j of noises that do not commute."""
    doubles = [term[0] for term in terms if len(term) == 1 and len(term[0]) == 2 and 0 not in term[0]]
    return sorted({noise_letters(word) for word in doubles if word[0] != word[1]})


def truncation(word: Word, area_q: int) -> int:
    """Return the last Legendre degree of the word's series."""
    noises = len(noise_letters(word))
    if noises == len(word) and (noises > 3 or len(set(word)) == 1):
        return 0
    return area_q if noises == len(word) == 2 else min(noises, 1)


@functools.cache
def _joined_moment(word: Word, other: Word, busy: int, cut: tuple[int | None, int | None]) -> Fraction:
    """Return the part of E[I(word) I(other)] in which the letters fall on `busy` given unit pieces.

    `cut` holds each side's `area_q`, or None for the exact integral.
    """
    if noise_letters(word) != noise_letters(other) or not busy:
        return Fraction(not word and not other and not busy)
    total = Fraction(0)
    for left, right in itertools.product(range(len(word) + 1), range(len(other) + 1)):
        ends = word[left:], other[right:]
        if any(ends) and (earlier := _joined_moment(word[:left], other[:right], busy - 1, cut)):
            limits = [truncation(end, area_q) for end, area_q in zip(ends, cut) if area_q is not None]
            total += earlier * (truncated_moment(*ends, min(limits)) if limits else moment(*ends))
    return total


@functools.cache
def _error_parts(term: Term, area_q: int) -> tuple[float, ...]:
    signs = {(None, None): 1, (None, area_q): -2, (area_q, area_q): 1}
    # Where noises commute, a term has hundreds of words, but most pairs differ only in the noises' names.
    pairs = Counter(map(_renamed, itertools.product(term, term)))
    cases = [(sign * count, pair, cut) for cut, sign in signs.items() for pair, count in pairs.items()]
    return tuple(
        float(sum(weight * _joined_moment(*pair, busy, cut) for weight, pair, cut in cases))
        for busy in range(1, int(2 * degree(term[0])) + 1)
    )


def _renamed(words: Term) -> Term:
    """Number the noises in the order in which the first word has them."""
    names = {letter: index for index, letter in enumerate(dict.fromkeys((0, *words[0])))}
    return tuple(tuple(names[letter] for letter in word) for word in words)


def joined_error(term: Term, area_q: int, pieces: int) -> float:
    """Return the mean-square error of the term's integral on a unit step that is cut into pieces."""
    parts = enumerate(_error_parts(tuple(sorted(_renamed(term))), area_q), start=1)
    return sum(part * math.comb(pieces, busy) for busy, part in parts) / pieces ** (2 * degree(term[0]))


@functools.lru_cache(maxsize=256)
def least_pieces(terms: tuple[Term, ...], area_q: int, order: float, constant: float, h: float) -> int:
    """Return the fewest pieces that keep every term's error within ``C h**(2 order + 1)``."""
    allowed = [constant * h ** (2 * order + 1 - 2 * degree(term[0])) * (1 + 1e-12) for term in terms]

    def enough(pieces: int) -> bool:
        return all(joined_error(term, area_q, pieces) <= most for term, most in zip(terms, allowed))

    return bisect.bisect_left(range(2**60), True, lo=1, key=enough)
