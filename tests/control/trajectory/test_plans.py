"""ilqg and mpc against other solvers and closed forms."""

import copy
import pickle

import casadi
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from itokit import control, filtering, sde
from itokit.control.trajectory.box import minimise_in_box
from itokit.engine.compiler import Program

PLANNERS = [control.ilqg, control.mpc]
REGULATE = control.Cost(lambda t, x, u, p: x @ x + 0.1 * u @ u, horizon=2)


@pytest.fixture(scope="module")
def box_kernel():
    program = Program()
    hessian = casadi.reshape(program.read("hessian", 9), 3, 3)
    best = minimise_in_box(program, hessian, *(program.read(name, 3) for name in ("gradient", "low", "high")))
    program.write("step", best.step)
    return program.compile()


@given(seed=st.integers(0, 10**6))
def test_the_step_in_a_box_is_that_of_bounded_least_squares(box_kernel, seed):
    random = np.random.default_rng(seed)
    root, wanted, (low, high) = (
        random.normal(size=(4, 3)),
        2 * random.normal(size=4),
        random.random((2, 3)) * [[-1], [1]],
    )
    arrays = {"hessian": root.T @ root, "gradient": -root.T @ wanted, "low": low, "high": high}
    step = box_kernel(1, {name: values.reshape(-1, 1) for name, values in arrays.items()})["step"][:, 0]
    assert step == pytest.approx(optimize.lsq_linear(root, wanted, (low, high), "bvls").x, abs=1e-7)


def test_with_noise_that_grows_with_state_and_input_the_gains_are_the_regulators(problem):
    ours, exact = (each(*problem("lq_multiplicative"), period=0.05) for each in (control.ilqg, control.lqr))
    assert ours.params["gain"] == pytest.approx(exact.params["gain"], abs=0.03 * abs(exact.params["gain"]).max())


@pytest.mark.slow
@pytest.mark.parametrize("designer", PLANNERS)
def test_a_stiff_plant_is_planned_as_exactly_as_the_regulator_does(designer):
    model = sde.Model(lambda t, x, u, p: [x[1], 1e5 * (u[0] - x[1])], states=2, inputs=1)
    ours, exact = (each(model, REGULATE, [1, 0], period=0.1) for each in (designer, control.lqr))
    assert ours.converged and ours(0, [1, 0]) == pytest.approx(exact(0, [1, 0]), rel=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_quickest_swing_up_is_found_among_many_slower_ones(problem, seed):
    """The local optima swing once more each, and cost 33, 46, 59, 71 and 83."""
    with pytest.warns(sde.AccuracyWarning, match="dp costs only"):  # whose feedback copes better with the noise
        plan = control.ilqg(*problem("swing_up"), period=0.05, seed=seed).params["states"]
    assert (np.cos(plan[60:, 0]) > 0.99).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["ilqg", "mpc", "gradient"])
def test_an_input_is_shared_out_up_to_a_constraint(integrator, method, seed):
    cost = control.Cost(lambda t, x, u, p: (u[0] - 1) ** 2, horizon=2, terminal_constraints=lambda t, x, u, p: x[0] - 1)
    parts = integrator(0, u=(0, 2)), cost, 0
    result = control.evaluate(*parts, getattr(control, method)(*parts, period=0.2, seed=seed), paths=2)
    assert result.cost == pytest.approx(0.5, rel=0.01) and result.violation == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ilqg", "mpc", "gradient"])
def test_a_room_is_heated_although_heating_is_all_that_costs(method):
    room = sde.Model(
        lambda t, x, u, p: 0.5 - 0.1 * x + 5.5 * u,
        lambda t, x, u, p: 0.1,
        states=["T"],
        inputs=["u"],
        bounds={"u": (0, 1)},
    )
    cost = control.Cost(lambda t, x, u, p: u[0], horizon=12, constraints=lambda t, x, u, p: 19 - x[0])
    controller = getattr(control, method)(room, cost, 20, period=1)
    result = control.evaluate(room, cost, 20, controller, paths=20_000)
    # Holding 19 degrees costs 3.05 less the heat in store, and u = 0.3 costs 3.6.
    assert controller.converged and result.violation <= 0.05 and 2.85 < result.cost < 3.05


@pytest.mark.slow
@pytest.mark.parametrize("designer", PLANNERS)
@pytest.mark.parametrize("from_sensor", [False, True])
def test_the_risk_is_kept_but_not_by_far(integrator, designer, from_sensor):
    model, prior = integrator(0.3, u=(-3, 3)), filtering.Prior(0, sd=0.1)
    cost = control.Cost(
        lambda t, x, u, p: (x[0] - 1) ** 2 + 0.1 * u[0] ** 2, horizon=2, constraints=lambda t, x, u, p: x[0] - 1
    )
    sensor = filtering.Sensor("y", lambda t, x, u, p: x[0], 0.1)
    feedback = filtering.ExtendedKalmanFilter(model, [sensor], prior) if from_sensor else None
    controller = designer(model, cost, prior, period=0.1, feedback=feedback)
    assert 0.025 < control.evaluate(model, cost, prior, controller, feedback=feedback, paths=50_000).violation <= 0.05


@pytest.mark.parametrize("designer", PLANNERS)
def test_a_constraint_that_is_out_of_reach_is_reported(integrator, designer):
    cost = control.Cost(lambda t, x, u, p: u[0] ** 2, horizon=1, terminal_constraints=lambda t, x, u, p: 5 - x[0])
    with pytest.warns(sde.AccuracyWarning, match="out of reach"):
        assert not designer(integrator(u=(-1, 1)), cost, 0, period=0.5).converged


@pytest.mark.parametrize("designer", PLANNERS)
def test_a_cost_without_slopes_is_reported(integrator, designer):
    cost = control.Cost(lambda t, x, u, p: np.where(x[0] > 1, 0, 1), horizon=2)
    with pytest.warns(sde.AccuracyWarning, match="jumps"):
        assert not designer(integrator(0, u=(-1, 1)), cost, 0, period=0.5).converged


@pytest.fixture(scope="module")
def walled(integrator):
    cost = control.Cost(
        lambda t, x, u, p: (x[0] - 2) ** 2 + u[0] ** 2, horizon=3, constraints=lambda t, x, u, p: x[0] - 1
    )
    return integrator(0, u=(-1, 1)), cost, 0


@pytest.mark.slow
def test_mpc_says_when_a_call_cannot_keep_a_constraint_and_then_recovers(walled):
    controller = control.mpc(*walled, period=0.1)
    assert controller(0, [0]) == 1 and controller.feasible
    with pytest.warns(sde.AccuracyWarning, match="At time 0.1, the controller found no plan that keeps"):
        assert controller(0.1, [3]) == -1
    assert not controller.feasible
    assert 0.5 < controller(0.2, [0]) <= 1 and controller.feasible


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::itokit.sde.AccuracyWarning")
def test_mpc_returns_an_input_within_bounds_from_any_state_at_any_time(walled):
    controller = control.mpc(*walled, period=0.1)
    controller(0, [0])

    @given(st.floats(-1e6, 1e6), st.floats(-1e300, 1e300))
    def check(t, x):
        assert -1 <= controller(t, [x]) <= 1

    check()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:On trial paths the design costs")
def test_mpc_called_in_turn_does_what_it_does_in_a_batch_also_as_a_copy(problem):
    controller = control.mpc(*problem("double_well"), period=0.05)
    run = control.evaluate(*problem("double_well"), controller, paths=3)
    for t, x, u in zip(run.times, run.states[2], run.inputs[2]):
        assert controller(t, x) == pytest.approx(u, abs=1e-9)
        if round(t, 9) in (0.25, 0.5):
            controller = copy.deepcopy(controller) if t < 0.4 else pickle.loads(pickle.dumps(controller))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::itokit.sde.AccuracyWarning")
def test_mpc_starts_afresh_far_from_its_design_alike_in_a_call_and_on_any_threads(problem):
    model, cost, prior = problem("swing_up")
    controller = control.mpc(model, cost, prior, period=0.05)
    anywhere = filtering.Prior([0, 0], sd=[5, 20])
    one, two = (control.evaluate(model, cost, anywhere, controller, paths=99, step=0.05, threads=n) for n in (1, 2))
    assert (one.inputs == two.inputs).all()
    for states, inputs in zip(one.states[-12:], one.inputs[-12:]):
        controller.reset()
        assert controller(0, states[0]) == pytest.approx(inputs[0], abs=1e-6)


@pytest.mark.slow
def test_a_crane_whose_best_plan_saturates_its_drive_still_keeps_the_risk():
    """IPOPT's least cost without noise is 79.84. Tightening alone leaves that plan's feedback no room."""

    def drift(t, x, u, p):
        _, speed, rope, hoist, angle, swing = x
        return [
            speed,
            u[0],
            hoist,
            u[1],
            swing,
            (-9.81 * np.sin(angle) - u[0] * np.cos(angle) - 2 * hoist * swing) / rope,
        ]

    noise, bounds = 0.02 * np.eye(6)[:, [1, 5]], {"u1": (-1.5, 1.5), "u2": (-1, 1)}
    model = sde.Model(drift, lambda t, x, u, p: noise, states=6, inputs=2, bounds=bounds)
    cost = control.Cost(
        lambda t, x, u, p: (x[0] - 6) ** 2 + (x[2] - 4) ** 2 + 0.1 * x[1] ** 2 + 10 * x[4] ** 2 + 0.1 * u @ u,
        horizon=10,
        constraints=lambda t, x, u, p: [x[4] - 0.15, -x[4] - 0.15, x[2] - 4.2 + 2 * np.exp(-((x[0] - 3) ** 2))],
        rates={"u1": 3},
    )
    prior = filtering.Prior([0, 0, 4, 0, 0, 0], sd=[0.01, 0, 0.01, 0, 0.005, 0])
    result = control.evaluate(model, cost, prior, control.ilqg(model, cost, prior, period=0.2), paths=4000)
    assert result.violation <= cost.risk + 0.007 and 79.84 < result.cost < 1.2 * 79.84


@pytest.mark.slow
def test_the_penalty_of_a_constraint_does_not_pass_for_an_error_of_the_steps():
    def drift(t, x, u, p):
        flow = 0.4 * (x[0] - x[1])
        return [u[0] - flow, flow - 0.35 * np.sqrt(x[1]) * (1 + 0.5 * np.sin(t * np.pi / 12))]

    model = sde.Model(
        drift,
        lambda t, x, u, p: np.diag([0.01, 0.03 * np.sqrt(x[1])]),
        states=2,
        inputs=["pump", "price"],
        known=["price"],
        bounds={"pump": (0, 1.5), "x1": (0, None), "x2": (0, None)},
    )
    cost = control.Cost(
        lambda t, x, u, p: u[1] * u[0] * (1 + 0.3 * u[0]),
        horizon=24,
        constraints=lambda t, x, u, p: [1 - x[1], x[0] - 5],
    )
    prices = {"price": np.tile(np.repeat([2.5, 1], 12), 2)}
    assert control.ilqg(model, cost, filtering.Prior([3, 2], sd=0.02), period=0.5, inputs=prices).converged
