"""The series against sums over a fine Brownian path, and against algebraic identities."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import eval_hermitenorm

from itokit import sde
from itokit.engine.compiler.formula import Formula, ca, symbols
from itokit.sde.integrals.truncation import joined_error
from itokit.sde.schemes.taylor import TaylorScheme

STEP, INTERVALS = 0.5, 1024


@pytest.fixture(scope="module")
def increments():
    drawn = np.random.default_rng(5).normal(size=(4000, INTERVALS, 3)) * math.sqrt(STEP / INTERVALS)
    return np.asfortranarray(drawn)  # so that the paths of an interval lie together


def path_sum(increments, noises, weights=None, ito=True):
    """Left-point sums for Ito, and trapezoids for Stratonovich."""
    weights = weights or [0] * len(noises)
    sums = np.zeros((len(noises) + 1, len(increments)))
    sums[0] = 1
    for interval in range(INTERVALS):
        middle, before = (interval + 0.5) * STEP / INTERVALS, sums.copy()
        for level, (noise, weight) in enumerate(zip(noises, weights)):
            height = before[level] if ito else (before[level] + sums[level]) / 2
            rise = increments[:, interval, noise - 1] if noise else STEP / INTERVALS
            sums[level + 1] += height * (-middle) ** weight * rise
    return sums[-1]


def assert_mean_square(differences, expected):
    squares = differences**2
    assert abs(squares.mean() - expected) < 4 * squares.std() / math.sqrt(len(squares))


CASES = [
    ((1, 2), None),
    ((1, 2), (0, 1)),
    ((2, 1), (2, 1)),
    ((1, 2, 3), None),
    ((1, 1, 2), None),
    ((1, 2, 1), (1, 0, 0)),
    ((1, 1, 2, 2), None),
    ((1, 2, 1, 2), None),
    ((3, 2, 1, 3), None),
]


@pytest.mark.parametrize("basis", ["legendre", "trigonometric"])
@pytest.mark.parametrize(("noises", "weights"), CASES)
def test_ito_series_miss_the_path_by_the_predicted_error(increments, noises, weights, basis):
    series = sde.IteratedIntegrals.from_increments(increments, 2, step=STEP, basis=basis).ito(noises, weights)
    predicted = sde.legendre.mean_square_error(noises, 2, weights, STEP, basis=basis)
    assert_mean_square(series - path_sum(increments, noises, weights), predicted)


@pytest.mark.parametrize("ito", [True, False])
@pytest.mark.parametrize(("noises", "weights"), [*CASES, ((0, 1, 1), None), ((1, 0, 2, 1), None), ((1, 1), (1, 0))])
def test_both_forms_converge_to_their_own_path_sums(increments, noises, weights, ito):
    draw = sde.IteratedIntegrals.from_increments(increments[:1000], 24, step=STEP)
    own = path_sum(increments[:1000], noises, weights, ito)
    coarse, fine = (np.mean(((draw.ito if ito else draw.stratonovich)(noises, weights, q) - own) ** 2) for q in (0, 24))
    assert fine < min(coarse / 5, 0.1 * np.mean(own**2))


@pytest.mark.parametrize("k", [5, 6])
def test_high_multiplicities_satisfy_the_hermite_identity(k):
    # The trigonometric basis has no shortcut for equal noises, so this goes through every pairing.
    draw = sde.IteratedIntegrals(1, 2, step=STEP, paths=20, seed=1, basis="trigonometric")
    zeta, scale = draw.normals[:, 0, 0], STEP ** (k / 2) / math.factorial(k)
    assert draw.ito((1,) * k) == pytest.approx(scale * eval_hermitenorm(k, zeta))
    assert draw.stratonovich((1,) * k) == pytest.approx(scale * zeta**k)


@given(st.lists(st.integers(0, 2), min_size=5, max_size=6), st.integers(1, 4))
def test_stratonovich_products_are_sums_over_shuffles(letters, cut):
    draw, left, right = sde.IteratedIntegrals(2, 2, step=STEP, paths=5, seed=2), letters[:cut], letters[cut:]
    total = 0
    for places in itertools.combinations(range(len(letters)), cut):
        sides = iter(right), iter(left)
        total += draw.stratonovich([next(sides[place in places]) for place in range(len(letters))])
    assert total == pytest.approx(draw.stratonovich(left) * draw.stratonovich(right), abs=1e-12)


@pytest.mark.parametrize(("ones", "twos"), [(3, 2), (3, 3), (2, 4)])
def test_ito_sums_over_orderings_are_products_of_hermite_polynomials(ones, twos):
    draw = sde.IteratedIntegrals(2, 2, paths=20, seed=3)
    total = sum(draw.ito(word) for word in set(itertools.permutations((1,) * ones + (2,) * twos)))
    factors = [eval_hermitenorm(k, zeta) / math.factorial(k) for k, zeta in zip((ones, twos), draw.normals[..., 0].T)]
    assert total == pytest.approx(factors[0] * factors[1])


@pytest.mark.parametrize("weights", [(0, 1), (1, 0)])
def test_weighted_closed_forms_have_the_papers_errors(increments, weights):
    draw, i = sde.IteratedIntegrals.from_increments(increments, 1, step=STEP), np.arange(2)
    band = (2 * i + 1) * (2 * i + 5) * (2 * i + 3) ** 2
    distinct = 5 / 9 - 1 / 25 - (((i + 2) ** 2 + (i + 1) ** 2) / band).sum()  # 2007ura at q = 1
    equal = 1 / 9 - (1 / band).sum() - 2 / 25  # 2007ura1
    for noises, error in (((1, 2), distinct), ((1, 1), equal)):
        # The left-point sum of equal noises has an error of its own, which the trapezoid has not.
        exact = path_sum(increments, noises, weights, ito=False) + (noises == (1, 1)) * STEP**2 / 4
        assert_mean_square(draw.closed_form(noises, weights) - exact, STEP**4 / 16 * error)


def test_closed_forms_and_polynomial_weights_agree_with_the_general_series():
    draw = sde.IteratedIntegrals(2, 5, step=STEP, paths=9, seed=4)
    assert draw.closed_form((2,), (1,)) == pytest.approx(draw.ito((2,), (1,)))
    assert draw.ito((1, 0)) == pytest.approx(STEP * draw.closed_form((1,)) + draw.closed_form((1,), (1,)))
    assert draw.ito((1, 2, 0)) == pytest.approx(draw.ito((1, 2), (0, [STEP, 1])))
    assert draw.ito((0, 0)) == pytest.approx([STEP**2 / 2] * 9)
    with pytest.raises(sde.InputError, match="no closed form"):
        draw.closed_form((1, 2, 1))


@pytest.mark.parametrize("pieces", [1, 4])
def test_joined_pieces_miss_the_path_by_the_planned_error(increments, linear, pieces):
    sampler = TaylorScheme(linear[0].dynamics, 2.0, "path").sampler
    joined, (normals,) = ca.SX.zeros(len(sampler.words)), symbols(pieces * sampler.normals)
    for part in ca.vertsplit(normals, sampler.normals):
        joined = sampler.extended(joined, lambda word, part=part: sampler.integral((word,), part))
    parts = np.split(increments[..., :2], pieces, axis=1)
    zeta = [sde.IteratedIntegrals.from_increments(part, 1, step=STEP / pieces).normals.T for part in parts]
    ours = Formula.of([normals], sampler.scaled(sampler.sums(joined), ca.SX(STEP / pieces)))(
        np.reshape(zeta, (-1, 4000))
    )
    for word in [(1, 2), (2, 1, 1), (1, 2, 1), (0, 1, 2), (1, 0, 2), (1, 2, 2, 1)]:
        planned = joined_error((word,), sampler.area_q, pieces) * STEP ** (len(word) + word.count(0))
        assert_mean_square(ours[sampler.terms.index((word,))] - path_sum(increments, word), planned)
