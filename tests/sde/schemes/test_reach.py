"""Default steps see what the model does where they may land, though nothing at their start foretells it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.integrate import cumulative_trapezoid

from itokit import filtering, sde
from itokit.engine.compiler.formula import Formula, ca, column, symbols
from itokit.engine.compiler.variation import variation

PATHS = 20_000
SCHEMES = ["taylor", pytest.param("exponential", marks=pytest.mark.slow)]


def bump(x):
    return -x + 6 * np.exp(-16 * (x - 1) ** 2)


def assert_law(x, mean, sd):
    """The tolerance is 1% of an sd, and chance may add three standard errors."""
    assert [x.mean(), x.std()] == pytest.approx([mean, sd], abs=sd * (0.01 + 3 / np.sqrt(len(x))))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_bump_in_the_drift_is_not_jumped(model, last, scheme):
    assert_law(last(model(bump, lambda x: 1), 0, 10, PATHS // 4, scheme=scheme), 1.269, 0.604)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["auto", "taylor", "exponential"])
def test_a_washboard_is_refined_while_the_trial_is_in_doubt(model, last, scheme):
    x = last(model(lambda x: -0.3 * x + 2 * np.sin(5 * x), lambda x: 1), -1, 12, 3 * PATHS, scheme=scheme)
    assert x.std() == pytest.approx(1.289, rel=0.015)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_steep_walls_are_seen_from_a_flat_bottom(model, scheme):
    x0 = np.random.default_rng(1).normal(0, 5, (5 * PATHS, 1))
    x = sde.simulate(model(lambda x: -(x**5), lambda x: 1), x0, [0, 6], seed=1, scheme=scheme).states[:, -1]
    assert np.sqrt(np.mean(x**2)) == pytest.approx(np.sqrt(0.4592), rel=0.0125)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feature", "noise"),
    [
        (lambda x: 10 / (1 + ((x - 0.5) / 0.03) ** 2), 0),
        (lambda x: np.where((x - 0.5) ** 2 < 0.05**2, 8, 0), 0),
        (lambda x: np.interp(x, [0.4, 0.45, 0.5], [0, 15, 0]), 0),
        (lambda x: 0 * x, -0.7),
    ],
    ids=["Lorentzian", "box", "spike", "dip in the noise"],
)
def test_a_stationary_law_outlasts_a_narrow_feature(model, feature, noise):
    def spread(x):
        return 1 + noise * np.exp(-(((x - 0.5) / 0.1) ** 2))

    x = np.linspace(-5, 5, 100_001)
    density = np.exp(cumulative_trapezoid(2 * (feature(x) - x) / spread(x) ** 2, x, initial=0)) / spread(x) ** 2
    x0 = np.interp((np.arange(PATHS) + 0.5) / PATHS, density.cumsum() / density.sum(), x)
    paths = sde.simulate(model(lambda x: feature(x[0]) - x[0], spread), x0[:, None], [0, 2], seed=1)
    assert_law(paths.states[:, -1], x0.mean(), x0.std())


@pytest.mark.parametrize("carrier", ["state", "time", "input"])
def test_a_narrow_peak_is_met_on_the_way(carrier):
    """Something sweeps from 0 to 10 at unit speed, and the second state adds up a peak of unit area."""

    def drift(t, x, u, p):
        place = {"state": x[0], "time": t + 1e-9 * x[0], "input": u[0]}[carrier]
        return [1, 100 / np.sqrt(np.pi) * np.exp(-(((place - 3.3) * 100) ** 2))]

    sweep = sde.Model(drift, states=2, inputs=["u"], hold="linear")
    paths = sde.simulate(sweep, [0, 0], [0, 10], inputs={"u": [0, 10]})
    assert paths.states[0, -1, 1] == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
def test_particles_do_not_jump_a_bump(model):
    blind = filtering.Sensor("y", lambda t, x, u, p: x[0], sd=1000)
    cloud = filtering.ParticleFilter(model(bump, lambda x: 1), [blind], filtering.Prior(0), particles=10_000, seed=1)
    estimate = cloud.run(pd.DataFrame({"y": np.zeros(3)}, index=[0, 5, 10]))
    assert [estimate.mean[-1, 0], estimate.sd[-1, 0]] == pytest.approx([1.269, 0.604], abs=0.604 * 0.04)


@pytest.mark.parametrize(
    ("pole", "words"), [(1, "singular at time 1, .*End just before"), (0, "singular at time 0, .*Start just after")]
)
def test_a_singular_end_is_named(pole, words):
    bridge = sde.Model(
        lambda t, x, u, p: -x / abs(p["pole"] - t), lambda t, x, u, p: 1, states=1, params={"pole": pole}
    )
    with pytest.raises(sde.NumericalError, match=words):
        sde.simulate(bridge, 0, [0, 1], paths=10, seed=1)
    sensor = filtering.Sensor("y", lambda t, x, u, p: x[0], sd=1)
    filter = filtering.ExtendedKalmanFilter(bridge, [sensor], filtering.Prior(0, sd=0.1))
    with pytest.raises(sde.NumericalError, match=words):
        filter.run(pd.DataFrame({"y": np.zeros(3)}, index=[0, 0.5, 1]))


def test_a_bridge_closes_just_before_its_end():
    bridge = sde.Model(lambda t, x, u, p: -x / (1 - t), lambda t, x, u, p: 1, states=1)
    assert_law(sde.simulate(bridge, 0, [0, 0.5, 0.99], paths=4000, seed=1).states[:, -1], 0, np.sqrt(0.99 * 0.01))


X, ENDS = symbols(1, 3)
SMOOTH = column(X**7 - X**3, ca.exp(-4 * X**2), ca.sin(3 * X) * X, ca.exp(ca.cos(2 * X)), ca.cosh(X) * ca.sinh(X / 2))
SMOOTH = column(SMOOTH, ca.tanh(2 * X), ca.erf(X), ca.atan(3 * X))
THIRD = Formula.of([X], ca.jacobian(ca.jacobian(ca.jacobian(SMOOTH, X), X), X))
BOUNDS = Formula.of([ENDS], column(*variation(Formula.of([X], SMOOTH), ENDS[1], (ENDS[0], ENDS[2]), ca.SX(0.1))))


@given(st.floats(-2, 2), st.floats(0.1, 2), st.floats(0.1, 2))
def test_the_bounds_hold_throughout_the_box(x, below, above):
    low, high, third = BOUNDS([x - below, x, x + above]).reshape(3, -1, 1)
    inside = np.linspace(x - below, x + above, 200)[None]
    values = Formula.of([X], SMOOTH)(inside)
    assert np.allclose(values[-2], special.erf(inside))
    assert (low - 1e-9 <= values).all() and (values <= high + 1e-9).all()
    assert (abs(THIRD(inside)) * 0.1**3 <= third * (1 + 1e-9)).all()
