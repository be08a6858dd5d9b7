"""NumPy code becomes formulas, or is told what to write instead."""

import math
import random

import numpy as np
import pytest
from numpy.linalg import solve
from scipy import special

from itokit import control, filtering, sde

NUMPY_NAMES_CLIPS = np.lib.NumpyVersion(np.__version__) >= "2.1.0"


def drift_of(function, states=2, **options):
    return sde.Model(function, states=states, **options)


def in_place(t, x, u, p):
    rate = np.zeros(2, dtype=object)
    rate[0] = x[1]
    rate += x
    rate[1] -= t
    return rate


@pytest.mark.parametrize(
    "function",
    [
        in_place,
        lambda t, x, u, p: np.select([x < 0, x < 1], [-x, x**2], 1.0),
        lambda t, x, u, p: np.sin(x) * np.exp(-t) + np.array([[1, 2], [3, 4]]) @ x,
        lambda t, x, u, p: np.where((x > 0) & ~(x > 1), x**2, abs(x) ** 1.5),
        lambda t, x, u, p: np.maximum(x, 0) + np.clip(x[::-1], -0.1, 0.2) + x.sum() + np.max(x),
        lambda t, x, u, p: [np.interp(x[0], [0, 1, 2], [0, 3, 1]), np.arctan2(x[0], x[1]) % 1],
        lambda t, x, u, p: np.linalg.solve([[2 + np.cos(x[0]), 1], [1, 3]], x) / np.linalg.norm(x),
        lambda t, x, u, p: np.cross([x[0], x[1], 1], np.array([1, x[0], 2]))[:2] + np.dot(x, x),
        lambda t, x, u, p: np.tanh(np.array([x[0], 2 * x[1]])) + np.concatenate([x[1:], [1.0]]),
        lambda t, x, u, p: np.diag(x) @ np.hstack([x[1], np.sign(x[0])]) + np.outer(x, x)[0],
    ],
)
def test_numpy_code_is_traced(function):
    model = drift_of(function)
    for x in np.random.default_rng(0).normal(size=(10, 2)):
        assert model.drift(0.7, x) == pytest.approx(np.array(function(0.7, x, [], {}), dtype=float))


def into_floats(t, x, u, p):
    rate = np.zeros(2)
    rate[0] = x[1]
    return rate


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (lambda t, x, u, p: [math.sin(x[0]), 0], "np.sin"),
        (lambda t, x, u, p: [x[0] if x[0] > 0 else 0, 0], "np.where"),
        (lambda t, x, u, p: [max(x[0], 0), 0], "np.maximum"),
        (lambda t, x, u, p: np.sinc(x), "np.sinc cannot"),
        (into_floats, "dtype=object"),
        (lambda t, x, u, p: [p["mas"], 0], "Did you mean 'mass'"),
        (lambda t, x, u, p: [x[2], 0], "indices"),
        (lambda x: x, "arguments"),
        (lambda t, x, u, p: x * random.random(), "no random numbers"),
        (lambda t, x, u, p: [x[0]], r"shape \(1,\).*\(2,\)"),
        (lambda t, x, u, p: None, "number was expected"),
    ],
)
def test_untraceable_code_is_told_what_to_write(function, remedy):
    with pytest.raises(sde.InputError, match=remedy):
        drift_of(function, params={"mass": 1})


def mass(x):
    return np.array([[2 + np.cos(x[0]), 1], [1, 1]])


def filled(t, x, u, p):
    matrix = np.zeros((2, 2), dtype=object if x.dtype == object else float)
    matrix[:] = [[2 + x[1] ** 2, 1], [1, 1]]
    return np.linalg.solve(matrix, [1, x[0]]) * np.linalg.det(matrix)


@pytest.mark.parametrize(
    "function",
    [
        filled,
        lambda t, x, u, p: np.linalg.solve(mass(x), np.array([-x[0], -x[1]])),
        lambda t, x, u, p: solve(mass(x), [-x[0], -x[1]]),
        lambda t, x, u, p: np.linalg.inv(mass(x)) @ np.array([-x[0], -x[1]]),
        lambda t, x, u, p: np.maximum(np.array([x[0], x[1]]), 0),
        lambda t, x, u, p: [np.max([x[0], x[1]]), np.min([x[0], 0.1, x[1]])],
        lambda t, x, u, p: [np.linalg.norm(x, 2), np.linalg.norm([x[0], 1], 1) + np.linalg.norm(x, np.inf)],
        lambda t, x, u, p: x.clip(0, 1) + x[0].clip(-0.5, 0.2),
        lambda t, x, u, p: np.clip(x, min=0) if NUMPY_NAMES_CLIPS else np.clip(x, 0, None),
    ],
)
def test_plain_arrays_and_lists_of_symbols_are_traced(function):
    before = np.array, np.linalg.solve
    test_numpy_code_is_traced(function)
    assert (np.array, np.linalg.solve) == before


@pytest.mark.parametrize("name", ["gammaln", "log_ndtr", "ndtr", "erfc", "expit"])
def test_special_functions_are_scipys(name):
    function = getattr(special, name)
    model = drift_of(lambda t, x, u, p: function(x), states=1)
    for x in [-37.5, -8.2, -3.01, -2.99, -0.5, 1e-8, 0.3, 1, 2.99, 3.01, 8, 25, 1e6]:
        assert model.drift(0, x)[0] == pytest.approx(function(x), rel=1e-10, abs=1e-13 * (name == "gammaln") + 1e-300)


@pytest.mark.parametrize(
    ("function", "value"),
    [
        (lambda x: np.log(special.expit(x - 40)), -40),
        (lambda x: np.fmax(np.sqrt(x - 1), 1), 1),
        (lambda x: np.fmin(2, np.log(x - 1)), 2),
        (lambda x: 1e12 * (x + 1), 1e12),
    ],
)
def test_extreme_values_are_right_when_called_and_when_compiled(function, value):
    model = drift_of(lambda t, x, u, p: [0, function(x[0])])
    assert model.drift(0, [0, 0])[1] == pytest.approx(value)
    assert sde.simulate(model, [0, 0], [0, 1], step=1, order=0.5).states[0, -1, 1] == pytest.approx(value)


def test_a_prior_may_name_its_states_in_a_function():
    model = drift_of(lambda t, x, u, p: -x, states=["c"], params={"a": 3})
    assert filtering.Prior(lambda p: {"c": p["a"]}).draw(model, 1).item() == 3


def test_lqr_names_a_foreign_model_and_takes_a_squared_length():
    import control as python_control

    cost = control.Cost(lambda t, x, u, p: np.hypot(*x) ** 2 + u @ u, horizon=1)
    with pytest.raises(sde.InputError, match=r"sde\.Model, not StateSpace"):
        control.lqr(python_control.ss(0, 1, 1, 0), cost, 1, period=0.5)
    model = drift_of(lambda t, x, u, p: [x[1], u[0]], inputs=1)
    plain = control.Cost(lambda t, x, u, p: x @ x + u @ u, horizon=1)
    ours, expected = (control.lqr(model, each, [1, 0], period=0.5).params["gain"] for each in (cost, plain))
    assert ours == pytest.approx(expected)
