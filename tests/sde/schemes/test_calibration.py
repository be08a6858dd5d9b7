"""Default steps on long, superlinear, switching and chaotic models: right, or with a warning."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from itokit import filtering, sde


def lorenz(x):
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


@pytest.mark.slow
def test_a_day_in_orbit_ends_on_the_circle(model, last):
    mu, radius = 398600.4, 6778
    rate = np.sqrt(mu / radius**3)
    orbit = model(lambda x: [*x[2:], *(-mu * x[:2] / (x[:2] @ x[:2]) ** 1.5)], lambda x: 1e-8 * np.eye(4)[:, 2:], 4)
    x = last(orbit, [radius, 0, 0, radius * rate], 86400, 1000)[:, :2]
    assert np.linalg.norm(x.mean(axis=0) - radius * np.array([np.cos(rate * 86400), np.sin(rate * 86400)])) < 0.1
    assert np.hypot(*x.std(axis=0)) == pytest.approx(0.43, rel=3 / np.sqrt(2000))


@pytest.mark.parametrize("scheme", ["auto", "taylor"])
def test_a_hundred_periods_keep_their_phase(model, last, assert_mean, scheme):
    ringing = model(lambda x: [x[1], -x[0] - 0.002 * x[1]], lambda x: [[0], [np.sqrt(0.004)]], 2)
    assert_mean(last(ringing, [30, 0], 200 * np.pi, 2000, scheme=scheme), [16.005, 0.005], share=0.001)


def test_a_superlinear_drift_survives_its_excursions(model, last, assert_mean):
    cubic = model(lambda x: x - x**3, lambda x: x)
    assert_mean(np.concatenate([last(cubic, 1, 3, 1000, seed=seed) for seed in range(20)]) ** 2, 0.586)


def test_noise_in_proportion_is_followed_on_paths_that_fall_far(model, last):
    x = last(model(lambda x: 0, lambda x: x), 1, 10, 20_000)[:, 0]
    assert x.min() > 0
    assert stats.kstest(np.log(x), stats.norm(-5, np.sqrt(10)).cdf).pvalue > 0.001


def test_a_transient_is_paid_for_once(model):
    falling = model(lambda x: -(x**3), lambda x: 0.3)
    calm, far = (sde.simulate(falling, x0, [0, 10], paths=100, seed=1, scheme="taylor").steps for x0 in (0.5, 1000))
    assert far < calm + 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "x0", "until"),
    [
        (lambda x: [*x[2:], *(-x[:2] / (x[:2] @ x[:2]) ** 1.5)], [0.1, 0, 0, np.sqrt(19)], 20 * np.pi + 1),
        (lambda x: [x[0] * (1 - x[1]), x[1] * (x[0] - 1)], [5, 1], 200),
        (lambda x: [x[1], 1e6 * np.maximum(-x[0], 0) - 9.81], [1, 0], 3),
        (lambda x: -x, [1], 10),
        (lorenz, [1, 1, 20], 10),
    ],
    ids=["eccentric orbit", "predator and prey", "bounce", "decay", "short chaos"],
)
def test_models_without_noise_agree_with_scipy(model, last, drift, x0, until):
    exact = solve_ivp(lambda t, x: drift(x), [0, until], x0, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    assert last(model(drift, states=len(x0)), x0, until)[0] == pytest.approx(exact, rel=0.01)


def test_chaos_without_noise_says_how_far_it_is_off(model, last):
    with pytest.warns(sde.AccuracyWarning, match=r"not met.*error in 'x\d' is about .*chaotic"):
        last(model(lorenz, states=3), [1, 1, 20], 100, scheme="taylor")


def test_chaos_with_noise_is_judged_by_its_law(model, last, assert_mean):
    x = last(model(lorenz, lambda x: np.eye(3), 3), [1, 1, 20], 30, 4000)
    assert_mean(x[:, 0] * x[:, 1] - 8 / 3 * x[:, 2], 0)  # the mean of z no longer moves


def test_a_switch_in_the_drift_meets_the_tolerance(model, last, assert_mean):
    assert_mean(abs(last(model(lambda x: -np.sign(x), lambda x: 1), 0, 20, 20_000)), 0.5)  # Laplace's law


def test_a_path_that_is_frozen_by_a_switch_has_the_right_time(model, last, assert_mean):
    def inside(x):
        return np.where(abs(x[0]) < 1, 1, 0)

    frozen = model(lambda x: [inside(x), inside(x)], lambda x: [[inside(x)], [0]], 2)
    assert_mean(last(frozen, [0, 0], 20, 20_000)[:, 1], np.tanh(1))


def test_a_switch_that_cannot_be_resolved_is_named(model, last):
    with pytest.warns(sde.AccuracyWarning, match="switches in the drift of x1, on x1"):
        last(model(lambda x: 0.3 - np.sign(x)), 0, 5)


def test_a_pulse_in_time_is_found_however_short(last):
    pulsed = sde.Model(lambda t, x, u, p: np.where((t > 3.3) & (t < 3.300001), 1e6, 0), states=1)
    assert last(pulsed, 0, 10).item() == pytest.approx(1, abs=1e-3)


def test_a_run_begins_at_the_priors_start(model):
    clock = model(lambda x: 1)
    assert sde.simulate(clock, filtering.Prior(0, start=-5), [0, 1]).states.ravel() == pytest.approx([5, 6])
    with pytest.raises(sde.InputError, match="before the prior's start"):
        sde.simulate(clock, filtering.Prior(0, start=0.5), [0, 1])


@pytest.mark.parametrize("scheme", ["taylor", "exponential"])
def test_a_path_does_not_depend_on_its_neighbours_or_on_threads(model, scheme):
    cubic = model(lambda x: x - x**3, lambda x: x, positive=[1])
    starts, options = np.linspace(0.1, 8, 5000)[:, None], {"times": [0, 0.5, 1], "seed": 1, "scheme": scheme}
    one, three = (sde.simulate(cubic, starts, threads=threads, **options).states for threads in (1, 3))
    assert np.array_equal(one, three)
    # The trials start from some of the first states, and path 1 is not among those.
    starts[1] = 300
    assert np.array_equal(sde.simulate(cubic, starts, **options).states[2:8], one[2:8])


def test_a_long_job_on_a_grid_still_survives_the_rare_excursion(model):
    cubic, starts = model(lambda x: x - x**3, lambda x: 0.3), np.ones((50_000, 1))
    starts[1] = 1000  # no trial path starts here, and the grid is unstable
    paths = sde.simulate(cubic, starts, np.linspace(0, 3, 31), seed=1)
    assert paths.states[1, 1, 0] == pytest.approx(1 / np.sqrt(1 - np.exp(-0.2)), abs=0.3)


def test_close_outputs_get_a_fixed_grid_that_is_still_right(linear, assert_mean):
    paths = sde.simulate(linear[0], [1, 0.5, -1], np.linspace(0, 1, 401), paths=12_000, seed=1)
    assert paths.steps < 410
    assert_mean(paths.states[:, -1], expm(linear[1]) @ [1, 0.5, -1], share=0)


RELAXING = sde.Model(lambda t, x, u, p: -p["k"] * x, lambda t, x, u, p: p["s"], states=1, params={"k": 1, "s": 1})


@settings(max_examples=25)
@given(st.floats(-3, 7), st.floats(-4, 2), st.floats(-2, 2))
def test_any_rate_noise_and_span_give_the_exact_law(rate, noise, span):
    k, s, until = 10.0**rate, 10.0**noise, 10.0**span
    x = sde.simulate(RELAXING.with_params(k=k, s=s), 1, [0, until], paths=4000, seed=1).states[:, -1]
    mean, sd = np.exp(-k * until), s * np.sqrt(-np.expm1(-2 * k * until) / (2 * k))
    allowed = 0.01 * max(sd, 1e-5 * (1 - mean))
    assert abs(x.mean() - mean) < allowed + 4 * sd / np.sqrt(4000)
    assert abs(x.std() - sd) < allowed + 4 * sd / np.sqrt(8000)


@pytest.mark.parametrize(
    ("drift", "times", "step", "message"),
    [
        (lambda x: [-100 * x[0], 0], [0, 0.001, 1], 0.03, "unstable at time 0.001"),
        (lambda x: [x[1], -x[0] - 0.4 * x[1]], [0, 600], 1.5, "oscillation grow"),
        (lambda x: [x[1], -np.sin(x[0]) - 0.4 * x[1]], [0, 600], 1.5, "oscillation grow"),
        (lambda x: [-50 * np.exp(-4 * (x[1] - 5) ** 2) * x[0], 1], [0, 10], 0.05, "unstable at time 5"),
    ],
)
def test_a_given_step_is_refused_wherever_it_becomes_unstable(model, drift, times, step, message):
    with pytest.raises(sde.NumericalError, match=message):
        sde.simulate(model(drift, lambda x: [[0.1], [0]], 2), [1, 0], times, step=step, seed=14)


def test_a_given_step_is_the_papers_scheme_without_the_higher_terms(model, last):
    assert last(model(lambda x: -x), 1, 1, step=0.5).item() == pytest.approx((1 - 0.5 + 0.5**2 / 2) ** 2, rel=1e-15)


def test_a_state_without_noise_goes_on_decaying_far_below_its_first_size():
    decay = sde.Model(lambda t, x, u, p: [-x[0], x[0]], states=2)
    assert sde.simulate(decay, [1, 0], [0, 20]).states[0, -1, 0] == pytest.approx(np.exp(-20), rel=0.01)
