"""NumPy code becomes formulas, or is told what to write instead."""

import math
import random

import numpy as np
import pytest

from itokit import sde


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
