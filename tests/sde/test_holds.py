"""Cubic inputs, against SciPy's spline and its ODE solver."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from itokit import control, sde
from itokit.sde.timeline import input_values

TIMES = np.array([0, 0.4, 1.1, 1.5, 2.3, 2.6, 3.4, 4])
LOG = pd.DataFrame({"smooth": np.sin(2 * TIMES), "held": TIMES, "straight": np.cos(TIMES)}, TIMES)
HOLDS = {"smooth": "cubic", "held": "zero", "straight": "linear"}


def drift(t, x, u, p):
    return [x[1], u[0] * (1 + u[2]) + 0.1 * u[1] - np.sin(x[0])]


@pytest.mark.parametrize(
    "options", [{"tolerance": 1e-7}, {"order": 2, "step": 0.002}, {"scheme": "exponential", "step": 0.004}]
)
def test_a_path_follows_the_spline_beside_other_holds(options):
    spline, times = CubicSpline(TIMES, LOG["smooth"]), np.linspace(0.2, 3.9, 7)

    def inputs(t):
        return spline(t), TIMES[t >= TIMES][-1], np.interp(t, TIMES, LOG["straight"])

    exact = solve_ivp(
        lambda t, x: drift(t, x, inputs(t), 0), times[[0, -1]], [1, 0], t_eval=times, rtol=1e-11, atol=1e-11
    )
    model = sde.Model(drift, states=2, inputs=list(HOLDS), hold=HOLDS)
    assert sde.simulate(model, [1, 0], times, inputs=LOG, **options).states[0] == pytest.approx(exact.y.T, abs=2e-5)


def test_order_two_expands_a_noise_that_grows_with_a_cubic_input():
    """For dx = u dW, the variance is the integral of u^2."""
    model = sde.Model(lambda t, x, u, p: 0, lambda t, x, u, p: u[0], states=1, inputs=["smooth"], hold="cubic")
    fine = np.linspace(0, 4, 4001)
    ends = sde.simulate(model, 0, [0, 4], inputs=LOG, order=2, step=0.1, paths=200_000, seed=1).states[:, -1, 0]
    assert ends.var() == pytest.approx(np.trapezoid(CubicSpline(TIMES, LOG["smooth"])(fine) ** 2, fine), rel=0.012)


@pytest.fixture(scope="module")
def summing():
    return sde.Model(lambda t, x, u, p: u, states=1, inputs=["u"], hold="cubic")


@given(seed=st.integers(0, 10**6))
def test_cubics_come_back_exactly_across_blanks_repeats_and_a_jump(summing, seed):
    random = np.random.default_rng(seed)
    before, after = (np.polynomial.Polynomial(random.normal(size=4)) for _ in range(2))
    early, late = (np.concatenate([[start], start + np.sort(random.random(6)), [start + 1]]) for start in (0, 1))
    early = np.sort(np.append(early, early[3]))
    values = np.append(before(early), after(late))
    values[[1, len(early) + 2]] = np.nan
    at = np.sort(2 * random.random(20))
    found = input_values(summing, at, pd.DataFrame({"u": values}, np.append(early, late)))[:, 0]
    assert found == pytest.approx(np.where(at < 1, before(at), after(at)), abs=1e-5)


def test_a_controller_sees_a_known_spline():
    model = sde.Model(
        lambda t, x, u, p: u[0] + u[1], states=1, inputs=["u", "smooth"], known=["smooth"], hold={"smooth": "cubic"}
    )
    cost = control.Cost(lambda t, x, u, p: x[0] ** 2 + u[0] ** 2, horizon=4)
    end = control.evaluate(model, cost, 0, None, period=0.5, inputs=LOG, paths=2).states[0, -1, 0]
    exact = CubicSpline(TIMES, LOG["smooth"]).integrate(0, 4)
    assert abs(end - exact) < abs(np.trapezoid(LOG["smooth"], TIMES) - exact) / 50
