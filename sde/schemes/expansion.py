"""Taylor-Ito expansions of every order from one rule: x + sum(coefficient(word) * I(word))."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import MOST_OPERATIONS, MOST_TERMS, Array
from ...engine.compiler.formula import Formula, Symbolic, ca, column, curvature, nonzero, symbols
from ...engine.errors import InputError
from ...engine.floats import HUGE
from ..dynamics import Dynamics
from ..integrals.words import Term, Word, belongs
from .scheme import Point

ORDERS = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0)
# Above this order, to derive all terms and then count them could take minutes. So their size is foreseen.
_COUNTED_UP_TO = 2.0


@dataclass(frozen=True)
class Expansion:
    """The terms that a model needs at one order.

    `coefficients` is a formula of (t, x, u, the inputs' slopes, p) with one column for each term.
    """

    terms: tuple[Term, ...]
    coefficients: Formula


@built_once
def taylor_expansion(dynamics: Dynamics, order: float, longest: int | None = None) -> Expansion:
    """Derive the expansion, without zero terms and with the words that commute gathered. Words end at `longest`."""
    t, x, u, p = symbols(*dynamics.sizes)
    (slope,) = symbols(dynamics.slope_size)
    point = [t, x, u, slope, p]
    found = coefficients(dynamics, order, longest, Point(*point))
    terms = _gather(list(found), Formula.of(point, column(*found.values())))
    columns = ca.horzcat(ca.SX(x.numel(), 0), *(found[term[0]] for term in terms))
    return Expansion(terms, Formula.of(point, columns, matrix=True))


def coefficients(dynamics: Dynamics, order: float, longest: int | None, point: Point) -> dict[Word, Symbolic]:
    """Apply each word's operators to the identity: L for the letter 0, and G_i for i."""
    t, x, u, slope, _ = point
    drift, noise = dynamics.drift.symbolic(*point.arguments), ca.sparsify(dynamics.diffusion.symbolic(*point.arguments))
    covariance = noise @ noise.T

    def apply_g(letter: int, field: Symbolic) -> Symbolic:
        return ca.jtimes(field, x, ca.densify(noise[:, letter - 1]))

    def apply_l(field: Symbolic) -> Symbolic:
        flow = ca.jtimes(field, column(t, x, dynamics.moving(u, slope)), column(1, drift, dynamics.ramp(slope)))
        return flow + curvature(field, x, covariance)

    def letters(field: Symbolic) -> list[int]:
        """Only a noise that moves a state on which the field depends gives a term."""
        moved = nonzero(ca.DM(ca.jacobian_sparsity(field, x), 1)).any(axis=0)
        return [0, *(1 + np.flatnonzero(moved @ dynamics.structure.loadings)).tolist()]

    found: dict[Word, Symbolic] = {}
    level: dict[Word, Symbolic] = {(): x}
    while level:
        growing = [word for word in level if len(word) != longest and belongs((1, *word), order + 1 / 2)]
        words = [(letter, *word) for word in growing for letter in letters(level[word])]
        if len(words := [word for word in words if belongs(word, order)]) + len(found) > MOST_TERMS:
            raise InputError(f"At order {order}, this model has more than {MOST_TERMS:,} terms. Use a lower order.")
        fields = (apply_g(word[0], level[word[1:]]) if word[0] else apply_l(level[word[1:]]) for word in words)
        earlier = level
        level = {word: ca.densify(field) for word, field in zip(words, fields) if not field.is_zero()}
        found |= level
        if order > _COUNTED_UP_TO and words and len(words[0]) > 2:
            _require_room(earlier, level, order, int(2 * order) - len(words[0]))
    return found


def _require_room(earlier: dict[Word, Symbolic], level: dict[Word, Symbolic], order: float, levels: int) -> None:
    """Refuse an expansion whose words of noises alone outgrow a limit, if they grow as they did for `levels` more."""

    def size(fields: dict[Word, Symbolic]) -> Array:
        noisy = [field for word, field in fields.items() if all(word)]
        return np.array([len(noisy), ca.n_nodes(ca.cse(column(*noisy)))])

    before, now = size(earlier), size(level)
    terms, operations = now * (now / np.maximum(before, 1)) ** levels
    if terms > MOST_TERMS or operations > MOST_OPERATIONS:
        raise InputError(
            f"At order {order}, this model would have about {terms:,.0f} terms with {operations:,.0f} operations. "
            f"The limits are {MOST_TERMS:,} and {MOST_OPERATIONS:,}. Use a lower order."
        )


def _gather(words: list[Word], fields: Formula) -> tuple[Term, ...]:
    if not words:
        return ()
    values, sizes = (part.reshape(len(words), -1) for part in _fingerprints(fields))
    by_letters: dict[Word, list[list[int]]] = defaultdict(list)
    for index, word in enumerate(words):
        groups = by_letters[tuple(sorted(word))]
        for group in groups:
            if (np.abs(values[index] - values[group[0]]) <= 1e-14 * (sizes[index] + sizes[group[0]])).all():
                group.append(index)
                break
        else:
            groups.append([index])
    return tuple(tuple(words[index] for index in group) for groups in by_letters.values() for group in groups)


def _fingerprints(formula: Formula) -> tuple[Array, Array]:
    """Evaluate at random points, to find identities that hold for all states and parameters.

    Every operation beyond arithmetic counts as a new unknown, so a branch or an underflow cannot fake
    an identity. The second array bounds the size of what was added up, and hence the round-off.
    """
    random = np.random.default_rng(0)
    decades = np.repeat([0.3, 3.0, 8.0], 8)

    def unknown() -> tuple[Array, Array]:
        value = 10 ** (decades * random.uniform(-1, 1, len(decades)))
        return value, value

    def constant(number: float) -> tuple[Array, Array]:
        value = np.full(len(decades), number if math.isfinite(number) else 1.0)
        return value, np.abs(value)

    def apply(name: str, *operands: tuple[Array, Array]) -> tuple[Array, Array]:
        if name in ("sq", "twice", "inv", "neg"):
            first = {"sq": operands[0], "twice": constant(2), "inv": constant(1), "neg": constant(-1)}[name]
            return apply("div" if name == "inv" else "mul", first, operands[0])
        if name not in ("add", "sub", "mul", "div"):
            return unknown()
        (a, a_size), (b, b_size) = operands
        if name == "mul":
            return a * b, a_size * b_size
        if name == "div":
            return a / b, a_size * b_size / b**2
        return (a + b if name == "add" else a - b), a_size + b_size

    with np.errstate(all="ignore"):
        outputs = formula.interpret([unknown() for _ in range(sum(formula.sizes))], constant, apply)
    values, sizes = np.array(outputs).transpose(1, 0, 2)
    sound = np.isfinite(sizes).all(axis=0) & (sizes < HUGE).all(axis=0)
    # With too few sound points, NaN keeps every word apart, which is always safe.
    return (values[:, sound], sizes[:, sound]) if sound.sum() >= 4 else (values * np.nan, sizes * np.nan)
