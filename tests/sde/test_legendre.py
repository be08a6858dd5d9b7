from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itokit import sde
from itokit.sde import legendre


@pytest.mark.parametrize(
    ("degrees", "weights", "value"),
    [
        ((0, 0, 0), None, "4/3"),
        ((1, 0, 0), None, "-2/3"),
        ((0, 0, 1), None, "2/3"),
        ((3, 2, 1), (0, 0, 0), "-2/105"),
        ((2, 1, 0, 1), None, "-2/45"),
        ((1, 0, 0, 0, 0, 1), None, "-2/45"),
        ((0, 1), (0, 1), "-4/3"),
        ((0, 1), (1, 0), "-2/3"),
        ((2, 0), (1, 0), "4/15"),
    ],
)
def test_coefficients_are_the_exact_fractions(degrees, weights, value):
    assert legendre.coefficient(degrees, weights) == Fraction(value)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 2)), min_size=1, max_size=5))
def test_coefficients_agree_with_numpy_polynomials(levels):
    inner = np.polynomial.Legendre([1])
    for degree, weight in levels:
        inner = (inner * inner.basis(degree) * np.polynomial.Legendre([-1, -1]) ** weight).integ(lbnd=-1)
    assert float(legendre.coefficient(*zip(*levels))) == pytest.approx(inner(1), abs=1e-11)


@pytest.mark.parametrize(
    ("noises", "weights", "q", "error"),
    [
        ((1, 2), None, 3, 1 / 28),
        ((1, 2, 3), None, 6, 0.0195538576069),
        ((1, 1, 2), None, 6, 0.0097769288034),
        ((1, 2, 1), None, 6, 0.0198769459830),
        ((1, 2, 3, 4), None, 2, 0.0229139922728),
        ((1, 1, 2, 2), None, 2, 0.0090076866376),
        ((1, 2, 3, 4, 5), None, 1, 0.0075895219199),
        ((1, 2), (0, 1), 2, 0.0168027210884),
        ((1, 1), (0, 1), 2, 0.0002721088435),
        ((1, 1, 1), None, 0, 0),
    ],
)
def test_exact_errors_and_their_bound(noises, weights, q, error):
    assert legendre.mean_square_error(noises, q, weights) == pytest.approx(error, abs=1e-13)
    assert legendre.error_bound(len(noises), q, weights) >= error


def test_the_bound_is_k_factorial_times_the_error_of_distinct_noises():
    assert legendre.error_bound(3, 6, step=0.5) == pytest.approx(6 * 0.0195538576069 / 8)


@pytest.mark.parametrize(("h", "q"), [(0.011, 12), (0.008, 16), (0.0045, 28), (0.0035, 36), (0.0027, 47), (0.0025, 50)])
def test_the_authors_least_truncations(h, q):
    assert legendre.least_truncation((1, 2, 3), h**4, step=h) == q


def test_a_long_double_series_needs_no_tensor():
    assert legendre.least_truncation((1, 2), 64.0**-5, step=1 / 64) == 32768


@pytest.mark.parametrize("r", [1, 2, 5])
def test_legendre_beats_the_trigonometric_basis(r):
    alpha = np.pi**2 / 6 - sum(1 / k**2 for k in range(1, r + 1))
    single, double = (
        legendre.mean_square_error(*case, basis="trigonometric") for case in [((1,), 2 * r, (1,)), ((1, 2), 2 * r)]
    )
    assert (single, double) == pytest.approx((alpha / (2 * np.pi**2), 3 * alpha / (2 * np.pi**2)))
    assert legendre.mean_square_error((1,), 1, (1,)) == 0
    assert legendre.mean_square_error((1, 2), 2 * r) < double


@pytest.mark.parametrize("arguments", [((0, 1), 2), ((1, 2), -1), ((1, 2), 2, (0,)), ((), 1), ((1, 2, 3), 5000)])
def test_bad_requests_are_refused(arguments):
    with pytest.raises(sde.InputError):
        legendre.mean_square_error(*arguments)
