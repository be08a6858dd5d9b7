"""Closed loops and designers see what a simulation sees: stiffness, pulses, walls and stops."""

import numpy as np
import pytest

from itokit import control, sde


def plant(drift, noise=0, **options):
    return sde.Model(lambda t, x, u, p: drift(t, x) + u, lambda t, x, u, p: noise, states=1, inputs=["u"], **options)


STIFF = plant(lambda t, x: -1000 * x, 1)
PULSED = plant(lambda t, x: np.where((t > 0.52) & (t < 0.53), 100, 0))
ESCAPE = plant(lambda t, x: 0, 1, bounds={"u": (-1, 1)})
LEAVE = control.Cost(lambda t, x, u, p: 1, horizon=6, stop=lambda t, x, u, p: abs(x[0]) >= 1)


def test_a_stiff_plant_has_its_variance():
    result = control.evaluate(STIFF, control.Cost(None, lambda t, x, u, p: x @ x, horizon=2), 0, None, period=0.5)
    assert result.scheme == "exponential"
    assert result.cost == pytest.approx(0.0005, abs=3 * result.cost_se)


def test_a_stiff_plants_running_cost_has_its_mean_and_its_spread():
    result = control.evaluate(STIFF, control.Cost(lambda t, x, u, p: x @ x, horizon=1), 0, None, period=0.5, paths=2000)
    assert result.cost == pytest.approx(0.0005, rel=0.01)
    assert result.costs.std() == pytest.approx(0.0005 * np.sqrt(2 / 1000), rel=0.06)


def test_an_unstable_given_step_is_refused():
    with pytest.raises(sde.NumericalError, match="unstable"):
        control.evaluate(STIFF, control.Cost(horizon=1), 0, None, period=0.5, step=0.01)


@pytest.mark.parametrize("step", [None, 0.05])
def test_a_pulse_within_a_period_acts_in_full(step):
    result = control.evaluate(PULSED, control.Cost(horizon=1), 0, None, period=0.1, paths=1, step=step)
    assert result.states[0, -1] == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gradient", "dp", "mppi"])
def test_designers_foresee_the_pulse(method):
    cost = control.Cost(lambda t, x, u, p: 0.1 * u @ u, lambda t, x, u, p: x @ x, horizon=1)
    controller = getattr(control, method)(PULSED, cost, 0, period=0.1)
    assert control.evaluate(PULSED, cost, 0, controller, paths=1).cost == pytest.approx(1 / 11, rel=0.005)


@pytest.mark.slow
def test_a_fast_actuator_costs_the_designers_nothing(design):
    cost = control.Cost(lambda t, x, u, p: x[0] ** 2 + u @ u, horizon=2)
    ideal = plant(lambda t, x: 0, 0.2)
    lagged = sde.Model(
        lambda t, x, u, p: [x[1], 1e5 * (u[0] - x[1])], lambda t, x, u, p: [[0.2], [0]], states=2, inputs=["u"]
    )
    best = control.evaluate(ideal, cost, 1, control.lqr(ideal, cost, 1, period=0.2))
    controller = design(lagged, cost, [1, 0], period=0.2)
    result = control.evaluate(lagged, cost, [1, 0], controller, paths=300)
    assert controller.scheme == (None if design.method == "lqr" else "exponential")
    assert result.cost == pytest.approx(best.cost, abs=3 * result.cost_se)


def test_a_run_pays_until_its_stop_and_then_its_terminal_cost():
    cost = control.Cost(lambda t, x, u, p: 1, lambda t, x, u, p: x[0] * t, horizon=10, stop=LEAVE.stop)
    result = control.evaluate(ESCAPE, cost, 0, control.Law(lambda t, x, memory, k: 1), period=0.5, paths=40_000)
    # The side and the time of the exit are independent, and both have the mean tanh(1).
    assert result.stop_times.mean() == pytest.approx(np.tanh(1), rel=0.015)
    assert result.cost == pytest.approx(np.tanh(1) + np.tanh(1) ** 2, abs=3 * result.cost_se)


@pytest.mark.slow
def test_dp_finds_the_quickest_way_out():
    result = control.evaluate(ESCAPE, LEAVE, 0, control.dp(ESCAPE, LEAVE, 0, period=0.025))
    assert result.cost == pytest.approx((1 + np.exp(-2)) / 2, rel=0.04)


@pytest.mark.slow
def test_designers_that_cannot_make_full_use_of_a_stop_say_so():
    with pytest.warns(sde.AccuracyWarning) as caught:
        control.gradient(ESCAPE, LEAVE, 0, period=0.5, iterations=12, paths=64)
        control.lqr(ESCAPE, LEAVE, 0, period=0.5)
    assert sum("stop" in str(each.message).replace("search stopped", "") for each in caught) == 2


@pytest.mark.slow
def test_a_saved_planner_keeps_its_stop_and_its_scheme(tmp_path):
    planner = control.mppi(ESCAPE, LEAVE, 0, period=0.25, lookahead=2.5, scheme="exponential")
    planner.save(tmp_path / "planner")
    loaded = control.load(tmp_path / "planner")
    assert loaded.scheme == "exponential"
    assert loaded(0, [0.5]) == planner(0, [0.5]) > 0.5


def test_controllers_meet_the_same_noise_although_their_steps_differ():
    cubic, cost = plant(lambda t, x: -(x**3), 1), control.Cost(lambda t, x, u, p: x @ x, horizon=2)
    coarse, fine = (control.evaluate(cubic, cost, 1, None, period=0.1, tolerance=e, paths=2000) for e in (0.01, 1e-4))
    assert 0 < fine.minus(coarse)[1] < coarse.cost_se / 4
