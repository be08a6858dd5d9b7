"""Known inputs: at design time, in evaluate and in each call."""

import numpy as np
import pandas
import pytest

from itokit import control, filtering, sde
from itokit.engine.compiler import Program

MODEL = sde.Model(
    lambda t, x, u, p: u[1] + u[2],
    lambda t, x, u, p: 0.01,
    states=["x"],
    inputs=["aim", "u", "wind"],
    known=["aim", "wind"],
)
TRACK = control.Cost(lambda t, x, u, p: (x[0] - u[0]) ** 2 + 0.1 * u[1] ** 2, horizon=2)
FORECAST = {"aim": np.repeat([0, 1], 4), "wind": [0.5, 0.5, 0, 0, 0, -1, -1, -1]}


def best_plan(aim, wind, x=0.0, h=0.25):
    """Return the inputs and the cost without noise, by least squares at each period's two Gauss points."""
    periods = len(aim)
    rows = [h * (np.tri(periods, k=-1) + share * np.eye(periods)) for share in 0.5 + np.array([-1, 1]) / 12**0.5]
    matrix = np.vstack([*np.sqrt(h / 2) * np.array(rows), np.sqrt(0.1 * h) * np.eye(periods)])
    wanted = np.concatenate([*(np.sqrt(h / 2) * (aim - x - row @ wind) for row in rows), np.zeros(periods)])
    inputs, (cost,), *_ = np.linalg.lstsq(matrix, wanted)
    return inputs, cost


@pytest.mark.slow
def test_every_designer_foresees_a_forecast_and_chooses_only_its_own_input(design):
    controller = design(MODEL, TRACK, 0, period=0.25, inputs=FORECAST)
    result = control.evaluate(MODEL, TRACK, 0, controller, paths=20)
    assert controller.inputs == result.input_names == ("u",)
    assert result.cost == pytest.approx(best_plan(**FORECAST)[1], rel=0.02)


@pytest.mark.parametrize(("method", "error"), [("mpc", 0.003), ("mppi", 0.25)])
def test_each_call_can_bring_a_forecast_and_compiles_nothing(monkeypatch, method, error):
    controller = getattr(control, method)(MODEL, TRACK, 0, period=0.25, lookahead=2)
    with pytest.raises(sde.InputError, match="No values are given"):
        controller(0, [0])
    monkeypatch.setattr(Program, "compile", None)
    assert controller(0, [0], FORECAST) == pytest.approx(best_plan(**FORECAST)[0][0], abs=error)
    later = {"aim": np.linspace(1, -1, 7), "wind": np.zeros(7)}
    log = pandas.DataFrame(later, pandas.Index(np.arange(1, 8) / 4, name="time"))
    assert controller(0.25, [0.3], log) == pytest.approx(best_plan(**later, x=0.3)[0][0], abs=error)
    # The last forecast holds until the next.
    rest = {name: values[1:] for name, values in later.items()}
    assert controller(0.5, [0.5]) == pytest.approx(best_plan(**rest, x=0.5)[0][0], abs=error)


def test_mpc_lands_on_every_row_of_a_forecast_that_is_finer_than_its_periods():
    controller = control.mpc(MODEL, TRACK, 0, period=0.25, lookahead=2)
    # The wind changes sign 50 times in each period, so it moves the state by 0.005 at most.
    times = np.arange(401) / 200
    log = pandas.DataFrame({"aim": 1.0, "wind": (-1.0) ** np.arange(401)}, pandas.Index(times, name="time"))
    assert controller(0, [0], log) == pytest.approx(best_plan(np.full(8, 1 - 0.0025), np.zeros(8))[0][0], abs=0.003)


def test_evaluate_shows_other_weather_to_mpc_but_not_to_ilqg():
    other = {"aim": -FORECAST["aim"], "wind": np.zeros(8)}
    fixed, planning = (each(MODEL, TRACK, 0, period=0.25, inputs=FORECAST) for each in (control.ilqg, control.mpc))
    surprised, told = (control.evaluate(MODEL, TRACK, 0, each, inputs=other, paths=20) for each in (fixed, planning))
    assert told.cost == pytest.approx(best_plan(**other)[1], rel=0.02) and surprised.cost > 5 * told.cost
    with pytest.warns(sde.AccuracyWarning, match="keeps to the known inputs of its design"):
        fixed(0, [0], other)


def test_the_filter_knows_the_known_inputs():
    prior = filtering.Prior(0, sd=0.01)
    filter = filtering.ExtendedKalmanFilter(MODEL, [filtering.Sensor("y", lambda t, x, u, p: x[0], 100)], prior)
    result = control.evaluate(MODEL, TRACK, prior, None, period=0.25, inputs=FORECAST, feedback=filter, paths=2)
    assert result.estimates[0, 1:, 0] == pytest.approx(np.cumsum(FORECAST["wind"])[:-1] / 4, abs=1e-4)


def test_a_forecast_that_is_missing_or_too_short_is_reported():
    with pytest.raises(sde.InputError, match="known inputs wind"):
        control.ilqg(MODEL, TRACK, 0, period=0.25, inputs={"aim": 1})
    with pytest.raises(sde.InputError, match="of which there are 8"):
        control.ilqg(MODEL, TRACK, 0, period=0.25, inputs={"aim": [0, 1], "wind": 0})
    log = pandas.DataFrame({"aim": [0, 1], "wind": [0, 0]}, pandas.Index([0, 0.5], name="time"))
    with pytest.warns(sde.AccuracyWarning, match="given from 0 to 0.5, but needed from 0 to 2"):
        assert not control.ilqg(MODEL, TRACK, 0, period=0.25, inputs=log).converged


@pytest.mark.parametrize("method", ["mpc", "mppi"])
def test_a_saved_planner_keeps_its_latest_forecast(tmp_path, method):
    controller = getattr(control, method)(MODEL, TRACK, 0, period=0.25, lookahead=1, inputs={"aim": 0, "wind": 0})
    controller(0, [0], FORECAST)
    controller.save(tmp_path / "controller")
    assert control.load(tmp_path / "controller")(0.25, [0]) == controller(0.25, [0]) != 0


@pytest.mark.slow
def test_mpc_keeps_the_risk_under_a_forecast_that_presses_on_a_constraint_which_its_design_never_met():
    model = sde.Model(lambda t, x, u, p: u[0] - x[0], lambda t, x, u, p: 0.1, states=1, inputs=["u", "r"], known=["r"])
    cost = control.Cost(
        lambda t, x, u, p: (x[0] - u[1]) ** 2 + 0.01 * u[0] ** 2,
        horizon=3,
        constraints=lambda t, x, u, p: x[0] - 1,
        risk=0.1,
    )
    controller = control.mpc(model, cost, 0.5, period=0.1, inputs={"r": 0.5})
    assert 0.02 < control.evaluate(model, cost, 0.5, controller, inputs={"r": 1.2}, paths=2000).violation <= 0.1


@pytest.fixture(scope="module")
def tank_follower():
    tank = sde.Model(
        lambda t, x, u, p: u[0] - 0.5 * np.sqrt(x[0]) + u[2],
        states=["h"],
        inputs=["q", "wanted", "rain"],
        known=["wanted", "rain"],
        bounds={"q": (0, 2)},
    )
    cost = control.Cost(lambda t, x, u, p: (x[0] - u[1]) ** 2, horizon=np.inf, moves={"q": 20})
    return tank, cost, control.mpc(tank, cost, 1, period=0.25, lookahead=2, inputs={"wanted": 1, "rain": 0})


@pytest.mark.slow
def test_mpc_leaves_no_offset_at_a_set_point_far_from_that_of_its_design(tank_follower):
    tank, cost, controller = tank_follower
    result = control.evaluate(tank, cost, 1, controller, inputs={"wanted": 9}, until=60, paths=2)
    assert result.states[0, -1, 0] == pytest.approx(9, abs=1e-3)


def test_a_new_forecast_means_the_same_as_a_list_a_series_and_a_log_of_some_inputs(tank_follower):
    controller, step, inputs = tank_follower[2], pandas.Series([1.0, 3.0], [0, 1.0]), []
    for forecast in ({"wanted": [1, 1, 1, 1, 3]}, {"wanted": step}, step.to_frame("wanted")):
        controller.reset([0.5])
        inputs.append(controller(0, [1], inputs=forecast)[0])
    assert inputs[0] > 0.55 and inputs == pytest.approx([inputs[0]] * 3)
    controller(0, [1], inputs={"wanted": [1, 3]})
    assert controller(9, [1])[0] > 0.5  # a list's last value holds without a warning
