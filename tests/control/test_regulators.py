"""Runs without end, limits on moves, stops and unknown loads."""

import dataclasses

import numpy as np
import pytest
from scipy import linalg, optimize

from itokit import control, filtering, sde

DOUBLE = sde.Model(lambda t, x, u, p: [x[1], u[0]], lambda t, x, u, p: [[0], [0.1]], states=["x", "v"], inputs=["u"])
FOR_EVER = control.Cost(lambda t, x, u, p: x @ x + u @ u, horizon=np.inf)
SLEWING = control.Cost(lambda t, x, u, p: x[0] ** 2 + 0.01 * u[0] ** 2, horizon=2, rates={"u": 1})
PERIOD, PERIODS = 0.25, 8


def test_without_end_the_gain_is_the_algebraic_one_at_any_time():
    controller = control.lqr(DOUBLE, FOR_EVER, [1, 0], period=0.001)
    assert controller.params["gain"] == pytest.approx(-np.array([[[1, 1.732]]]), abs=0.002)
    riccati = linalg.solve_continuous_are([[0, 1], [0, 0]], [[0], [1]], np.eye(2), [[1]])
    assert controller.params["riccati"][0] == pytest.approx(riccati, rel=1e-4)
    assert controller(1e9, [1, 1]) == controller(-5, [1, 1]) == pytest.approx(-2.732, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mpc", pytest.param("mppi", marks=pytest.mark.slow)])
def test_planners_without_end_match_the_regulator_with_a_short_lookahead(method):
    parts = DOUBLE, FOR_EVER, [1, 0]
    ours, best = getattr(control, method)(*parts, period=0.1, lookahead=0.3), control.lqr(*parts, period=0.1)
    ours, best = (control.evaluate(*parts, each, until=20, paths=8) for each in (ours, best))
    assert ours.times[-1] == 20 and ours.cost == pytest.approx(best.cost, rel=0.01)


@pytest.mark.parametrize("method", ["ilqg", "gradient", "dp"])
def test_the_other_designers_ask_for_a_horizon(method):
    with pytest.raises(sde.InputError, match="finite horizon"):
        getattr(control, method)(DOUBLE, FOR_EVER, [1, 0], period=0.1)


def test_a_run_without_end_needs_a_last_time_and_has_no_terminal_cost():
    with pytest.raises(sde.InputError, match="give until"):
        control.evaluate(DOUBLE, FOR_EVER, [1, 0], None, period=0.1)
    with pytest.raises(sde.InputError, match="no terminal cost"):
        control.lqr(DOUBLE, dataclasses.replace(FOR_EVER, terminal=lambda t, x, u, p: x[0]), [1, 0], period=0.1)


def least_cost(rate, move):
    """Solve dx = u dt from 1, with the cost x^2 + 0.1 u^2, as a quadratic program in the held inputs."""

    def cost(u):
        x, h = 1 + PERIOD * (np.cumsum(u) - u), PERIOD
        return np.sum(h * x**2 + h**2 * x * u + (h**3 / 3 + 0.1 * h) * u**2) + move * np.sum(np.diff(u) ** 2)

    slew = optimize.LinearConstraint(np.diff(np.eye(PERIODS), axis=0), -rate * PERIOD, rate * PERIOD)
    return optimize.minimize(cost, np.zeros(PERIODS), method="SLSQP", constraints=slew, tol=1e-12).fun


@pytest.mark.parametrize(("rate", "move"), [(1000, 0.5), (1, 0), (0.5, 0.2)])
@pytest.mark.parametrize(
    ("method", "share"), [("lqr", 1e-6), ("ilqg", 1e-4), ("mpc", 2e-3), ("gradient", 2e-3), ("mppi", 0.02)]
)
@pytest.mark.slow
def test_slew_limits_and_costs_of_moves_reach_the_quadratic_programs_optimum(integrator, method, share, rate, move):
    rates = {"u": rate} if rate < 1000 else None
    cost = control.Cost(lambda t, x, u, p: x[0] ** 2 + 0.1 * u[0] ** 2, horizon=2, rates=rates, moves={"u": move})
    parts = integrator(0), cost, 1
    if method == "lqr" and rates:
        with pytest.warns(sde.AccuracyWarning, match="costs only"):
            controller, share = control.lqr(*parts, period=PERIOD), np.inf
    else:
        controller = getattr(control, method)(*parts, period=PERIOD)
    result = control.evaluate(*parts, controller, paths=1, step=0.005)
    assert np.abs(np.diff(result.inputs[0, :, 0])).max() <= rate * PERIOD + 1e-12
    assert result.cost == pytest.approx(least_cost(rate, move), rel=max(share, 1e-4))


@pytest.mark.parametrize("method", ["ilqg", "mpc"])
def test_a_call_keeps_the_slew_limit_from_the_input_that_acts(integrator, method):
    controller = getattr(control, method)(integrator(), SLEWING, 1, period=PERIOD)
    controller.reset(held=[2])
    assert [controller(t, [1])[0] for t in (0, 0.25, 0.5)] == [1.75, 1.5, 1.25]
    controller.reset()
    assert controller(0, [1]) < 0


def test_dp_refuses_limits_on_moves(integrator):
    with pytest.raises(sde.InputError, match="no rates or moves"):
        control.dp(integrator(), control.Cost(horizon=1, rates={"u": 1}), 0, period=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ilqg", "mpc"])
def test_a_plan_makes_use_of_a_stop(integrator, method):
    """A time of 1/u at the cost rate 4 + u^2 is cheapest at u = 2."""
    cost = control.Cost(lambda t, x, u, p: 4 + u[0] ** 2, horizon=3, stop=lambda t, x, u, p: x[0] - 1)
    parts = integrator(0, u=(-5, 5)), cost, 0
    result = control.evaluate(*parts, getattr(control, method)(*parts, period=0.15), paths=1)
    assert (result.cost, result.stop_times[0]) == pytest.approx((4, 0.5), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["lqr", "mpc", pytest.param("mppi", marks=pytest.mark.filterwarnings("ignore:On trial paths.* lqr costs"))],
)
@pytest.mark.parametrize("outflow", [lambda h: h / 2, np.sqrt], ids=["linear", "root"])
def test_a_load_that_the_filter_estimates_leaves_no_offset(method, outflow):
    model = sde.Model(
        lambda t, x, u, p: [u[0] - outflow(x[0]) + x[1], 0],
        lambda t, x, u, p: [[0.01], [0]],
        states=["h", "d"],
        inputs=["q"],
    )
    cost = control.Cost(lambda t, x, u, p: (x[0] - 4) ** 2, horizon=np.inf, moves={"q": 1})
    prior = filtering.Prior([4, 0], sd=[0.1, 1])
    filter = filtering.ExtendedKalmanFilter(model, [filtering.Sensor("y", lambda t, x, u, p: x[0], 0.01)], prior)
    controller = getattr(control, method)(model, cost, prior, period=0.2)
    result = control.evaluate(model, cost, [4, -1.5], controller, feedback=filter, until=60, paths=8)
    assert result.states[:, -100:, 0].mean() == pytest.approx(4, abs=0.003)


def beyond_reach(rate):
    return sde.Model(lambda t, x, u, p: [rate * x[0], x[0] - x[1] + u[0]], states=2, inputs=1)


def test_a_fading_state_that_no_input_reaches_has_its_part_of_the_riccati_matrix():
    from scipy.linalg import solve_continuous_are

    cost = control.Cost(lambda t, x, u, p: x @ x + u @ u, horizon=np.inf)
    exact = solve_continuous_are([[-0.1, 0], [1, -1]], [[0], [1]], np.eye(2), 1)
    assert control.lqr(beyond_reach(-0.1), cost, [1, 0], period=0.01).params["riccati"][0] == pytest.approx(exact, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("designer", [control.lqr, control.mpc])
def test_an_unstable_state_that_no_input_reaches_is_reported(designer):
    cost = control.Cost(lambda t, x, u, p: x @ x + u @ u, horizon=np.inf)
    with pytest.warns(sde.AccuracyWarning, match="No input reaches x1"):
        assert not designer(beyond_reach(1), cost, [1, 0], period=0.1).converged


def test_calls_within_one_period_are_reported_where_they_could_beat_a_slew_limit(integrator):
    controller = control.ilqg(integrator(), SLEWING, 1, period=PERIOD)
    controller(0, [1])
    with pytest.warns(sde.AccuracyWarning, match="twice within a period"):
        controller(0.01, [1])
