"""Exported controllers against calls in Python, on states that their self-tests have not seen."""

import numpy as np
import pandas
import pytest

from itokit import control, filtering, sde

BAD_TIME, BAD_VALUE = 1, 2
UNKEPT = 1
PERIOD = 0.1
MODEL = sde.Model(
    lambda t, x, u, p: [x[1], u[0] - p["g"] * np.sin(x[0]) - 0.2 * x[1]],
    lambda t, x, u, p: [[0], [0.2 + 0.05 * x[0]]],
    states=["angle", "rate"],
    inputs=["torque"],
    params={"g": 1},
    bounds={"torque": (-1.5, 1)},
)
OPTIONS = {"gradient": {"iterations": 20, "paths": 64}}
pytestmark = pytest.mark.filterwarnings("ignore::itokit.sde.AccuracyWarning")


def cost(**options):
    return control.Cost(lambda t, x, u, p: x @ x + 0.1 * u[0] ** 2, **{"horizon": 2} | options)


def compare(board, controller, times, allowed, model=MODEL, start=(0.7, -0.4)):
    x = np.array(start)
    for number, t in enumerate(times):
        (status, chosen), expected = board.control(t, x, 1), controller(t, x)
        assert (status, chosen) == (0, pytest.approx(expected, abs=allowed)), t
        x = sde.simulate(model, x, [t, t + PERIOD], inputs=expected, step=0.05, seed=100 + number).states[0, -1]


@pytest.mark.parametrize(
    "method", ["lqr", *(pytest.param(name, marks=pytest.mark.slow) for name in ("ilqg", "gradient", "dp", "mpc"))]
)
def test_a_saved_controller_agrees_at_uneven_times(machine, tmp_path, method):
    getattr(control, method)(MODEL, cost(), [1, 0], period=PERIOD, **OPTIONS.get(method, {})).save(tmp_path / "saved")
    times = PERIOD * (np.arange(19) + np.random.default_rng(0).uniform(0, 0.4, 19))
    for float32, allowed in ((False, 1e-8), (True, 0.01 if method == "mpc" else 1e-5)):
        controller = control.load(tmp_path / "saved")
        board = machine(controller=controller, model=MODEL, prior=[1, 0], float32=float32)
        assert board.selftest() <= 1
        compare(board, controller, times, allowed)


@pytest.mark.slow
def test_a_table_that_design_has_made_for_all_time_agrees_after_a_month(machine):
    model = sde.Model(lambda t, x, u, p: u, lambda t, x, u, p: 0.7, states=1, inputs=1, bounds={"u1": (-2, 2)})
    wells = control.Cost(lambda t, x, u, p: (x[0] ** 2 - 1) ** 2 + 0.1 * u[0] ** 2, horizon=np.inf)
    controller = control.design(model, wells, 1, period=PERIOD)
    board = machine(controller=controller, model=model, prior=[1])
    assert controller.method == "dp" and board.selftest() <= 1
    compare(board, controller, 31 * 86400 + PERIOD * np.arange(30), 1e-8, model, [0.5])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lqr", "mpc"])
def test_a_regulator_keeps_its_slew_limit_after_a_month(machine, method):
    endless = cost(horizon=np.inf, rates={"torque": 2}, moves={"torque": 0.1})
    controller = getattr(control, method)(MODEL, endless, [1, 0], period=PERIOD)
    for float32, allowed in ((False, 1e-8), (True, 0.01)):
        controller.reset()
        board = machine(controller=controller, model=MODEL, prior=[1, 0], float32=float32)
        compare(board, controller, 31 * 86400 + PERIOD * np.arange(30), allowed)


@pytest.mark.slow
def test_mpc_follows_a_new_parameter_and_reports_a_constraint_that_it_cannot_keep(machine):
    limited = cost(constraints=lambda t, x, u, p: x[0] - 1.2)
    controller = control.mpc(MODEL, limited, [1, 0], period=PERIOD)
    board = machine(controller=controller, model=MODEL, prior=[1, 0])
    _, usual = board.control(0, [0.2, 0], 1)
    assert not board.warnings("control")
    board.c.itokit_init(board.state)
    board.params[0] = -3  # the pendulum now falls away from zero
    assert board.control(0, [0.2, 0], 1)[1] < usual - 0.3
    assert board.control(PERIOD, [1.19, 3], 1) == (0, pytest.approx(-1.5))
    assert board.warnings("control") & UNKEPT


@pytest.mark.slow
def test_mpc_takes_a_forecast_or_the_present_value_of_a_known_input(machine):
    model = sde.Model(lambda t, x, u, p: u[1], lambda t, x, u, p: 0.01, states=1, inputs=["aim", "u"], known=["aim"])
    track = control.Cost(lambda t, x, u, p: (x[0] - u[0]) ** 2 + 0.1 * u[1] ** 2, horizon=2)
    controller = control.mpc(model, track, 0, period=0.25, lookahead=2, inputs={"aim": 0})
    board, aims = machine(controller=controller, model=model, prior=0), np.linspace(1, -1, 5)[:, None]
    assert board.forecast(0, aims) == 0
    assert board.control(0, [0], 1) == (0, pytest.approx(controller(0, [0], aims), abs=1e-8))
    assert board.control(0.25, [0.3], 1) == (0, pytest.approx(controller(0.25, [0.3]), abs=1e-8))
    assert board.control(0.5, [0.3], 1, [2]) == (0, pytest.approx(controller(0.5, [0.3], {"aim": 2}), abs=1e-8))
    assert board.forecast(0.75, [[np.nan]]) == board.control(0.75, [0], 1, [np.inf])[0] == BAD_VALUE


def random_plant(random):
    """Return a pendulum with a pulse, a known load and limits. Only numbers differ, so all share their code."""
    start = random.uniform(0.1, 0.7)
    model = sde.Model(
        lambda t, x, u, p: [
            x[1],
            u[0] + u[1] - p["g"] * np.sin(x[0]) + np.where((t > p["on"]) & (t < p["off"]), p["kick"], 0),
        ],
        lambda t, x, u, p: [[0], [0.2]],
        states=["angle", "rate"],
        inputs=["torque", "load"],
        known=["load"],
        params={"g": random.uniform(-1, 3), "on": start, "off": start + random.uniform(0.01, 0.2), "kick": 5},
        bounds={"torque": (-random.uniform(0.5, 2), random.uniform(0.5, 2)), "rate": (-3, 3)},
        wrap={"angle": 2 * np.pi},
        hold={"load": "linear"},
    )
    times = np.sort(np.append([0, 2], random.uniform(0, 1, 4)))
    load = pandas.DataFrame({"load": random.uniform(-0.3, 0.3, 6)}, pandas.Index(times, name="time"))
    return model, load


@pytest.mark.parametrize(
    ("method", "seed"),
    [
        pytest.param(method, seed, marks=[] if seed == 0 and method in ("lqr", "mpc") else pytest.mark.slow)
        for method, seeds in {"lqr": 2, "mpc": 4, "ilqg": 2, "gradient": 1, "dp": 1, "mppi": 1}.items()
        for seed in range(seeds)
    ],
)
def test_calls_a_closed_loop_a_saved_copy_and_the_c_code_choose_the_same(machine, tmp_path, method, seed):
    random = np.random.default_rng([seed, *method.encode()])
    model, load = random_plant(random)
    limits = {} if method == "dp" else {"rates": {"torque": random.uniform(2, 8)}, "moves": {"torque": random.random()}}
    upright = control.Cost(lambda t, x, u, p: 1 - np.cos(x[0]) + x[1] ** 2 + 0.1 * u[0] ** 2, horizon=0.95, **limits)
    start = random.uniform(-1, 1, 2)
    options = {"mpc": {"lookahead": 0.5}, "mppi": {"lookahead": 0.5}, "dp": {"points": 15}, **OPTIONS}.get(method, {})
    options = options | ({} if method == "lqr" else {"step": 0.05})
    controller = getattr(control, method)(model, upright, start, period=PERIOD, inputs=load, **options)
    board = None if method == "mppi" else machine(controller=controller, model=model, prior=start)
    # Some paths begin far from the design, or whole turns away.
    prior = filtering.Prior(start, sd=[5, 0.5])
    runs = control.evaluate(model, upright, prior, controller, paths=11, step=0.05, seed=seed)
    for states, inputs in zip(runs.states, runs.inputs):
        controller.reset()
        resumed = None
        saved_after = random.integers(len(inputs) - 1)
        if board:
            board.c.itokit_init(board.state)
        for number, (t, x, u) in enumerate(zip(runs.times.tolist(), states, inputs)):
            called = controller(t, x)
            assert called == pytest.approx(u, abs=1e-8)
            assert not board or board.control(t, x, 1) == (0, pytest.approx(u, abs=1e-8))
            assert not resumed or resumed(t, x) == called
            if number == saved_after:
                controller.save(tmp_path / "saved")
                resumed = control.load(tmp_path / "saved")


def test_after_a_failed_call_the_input_is_the_last_one(machine):
    board = machine(controller=control.lqr(MODEL, cost(), [1, 0], period=PERIOD), model=MODEL, prior=[1, 0])
    status, last = board.control(0, [0.1, 0], 1)
    assert status == 0
    for t, x, expected in [(0.1, [np.nan, 0], BAD_VALUE), (0.1, None, BAD_VALUE), (np.inf, [0, 0], BAD_TIME)]:
        assert board.control(t, x, 1) == (expected, last)
    assert board.control(9, [0, 0], 1) == (BAD_TIME, last)
