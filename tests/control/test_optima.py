"""Each designer against least costs that were found independently, with standard errors small enough to tell."""

import numpy as np
import pytest

from itokit import control, filtering

OPTIMA = {"lq_multiplicative": 1.897857, "double_well": 1.5459, "bounded": 0.5638}


def assert_within(result, optimum, share):
    print(f"{result.cost:.4f} +- {result.cost_se:.4f}: {result.cost / optimum - 1:+.2%}")
    assert abs(result.cost - optimum) + 2 * result.cost_se < share * optimum


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name", "share", "paths"),
    [
        ("lqr", "lq_multiplicative", 0.005, 1_000_000),
        ("dp", "double_well", 0.01, 400_000),
        ("dp", "bounded", 0.01, 400_000),
        ("gradient", "lq_multiplicative", 0.02, 200_000),
        ("gradient", "double_well", 0.02, 200_000),
        ("gradient", "bounded", 0.02, 200_000),
    ],
)
def test_designs_reach_the_optimum(problem, method, name, share, paths):
    controller = getattr(control, method)(*problem(name), period=0.05)
    assert controller.converged
    assert_within(control.evaluate(*problem(name), controller, paths=paths), OPTIMA[name], share)


@pytest.mark.slow
def test_lqg_from_the_sensor_and_from_the_state(problem, study):
    lqg, parts = study("lqg"), problem("lqg")
    controller, filter = (
        control.lqr(*parts, period=0.1),
        filtering.ExtendedKalmanFilter(lqg.model, lqg.sensors, lqg.prior),
    )
    assert_within(control.evaluate(*parts, controller, feedback=filter, paths=800_000), 2.416100, 0.005)
    assert_within(control.evaluate(*parts, controller, paths=800_000), 1.907595, 0.005)


@pytest.mark.slow
def test_a_plain_function_and_no_control_cost_what_is_known(problem):
    bang = control.evaluate(*problem("bounded"), lambda t, x: -np.sign(x), period=0.05)
    assert bang.cost == pytest.approx(0.5655, abs=3 * bang.cost_se)
    assert_within(control.evaluate(*problem("double_well"), None, period=0.05, paths=200_000), 6.17, 0.01)


@pytest.mark.slow
def test_mppi_on_the_double_well_and_the_value_function(problem):
    parts = problem("double_well")
    best = control.dp(*parts, period=0.05)
    assert best.value(0, [-1]) == pytest.approx(1.5459, rel=0.01)
    # Pairing with the optimal controller removes most of the noise.
    ours, optimal = (control.evaluate(*parts, each, paths=1000) for each in (control.mppi(*parts, period=0.05), best))
    excess, error = ours.minus(optimal)
    print(f"{excess / 1.5459:+.2%} +- {error / 1.5459:.2%}")
    assert excess + 2 * error < 0.06 * 1.5459 and error < ours.cost_se / 2


@pytest.mark.slow
def test_mppi_swings_up_from_the_state_and_from_the_sensor(problem, study):
    pendulum, parts = study("swing_up"), problem("swing_up")
    controller = control.mppi(*parts, period=0.05)
    for feedback in (None, filtering.ParticleFilter(pendulum.model, pendulum.sensors, pendulum.prior, particles=500)):
        result = control.evaluate(*parts, controller, feedback=feedback, paths=100)
        last_second = result.states[:, result.times >= 6 - 1e-9, 0]
        upright = (abs(np.angle(np.exp(1j * last_second))) < 0.3).all(axis=1).sum()
        print(upright)
        assert upright >= 95
