"""`design` finds the least cost where a plan does not, and a single designer says so where it does not."""

import numpy as np
import pytest

from itokit import control, filtering, sde
from itokit.control.findings import DesignDoubt, DesignNote


def kinds(findings):
    return [each.kind for each in findings]


def plant(drift, noise, **bounds):
    return sde.Model(
        lambda t, x, u, p: drift(x[0], u[0]),
        lambda t, x, u, p: noise(x[0], u[0]),
        states=["x"],
        inputs=["u"],
        bounds=bounds,
    )


def wells(x):
    return (x**2 - 1) ** 2 / (1 + 0.2 * x**2)


def well_cost(horizon):
    terminal = None if horizon == np.inf else lambda t, x, u, p: wells(x[0])
    return control.Cost(lambda t, x, u, p: wells(x[0]) + 0.1 * u[0] ** 2, terminal, horizon=horizon)


# The first least cost is Merton's, and the second is from `by_grid` of benchmarks/audit/controllers_exact.py.
FORTUNE = (
    plant(lambda w, a: w * (0.02 + 0.08 * a), lambda w, a: 0.25 * a * w, u=(0, 2)),
    control.Cost(terminal=lambda t, x, u, p: 1 / x[0], horizon=5),
    1,
)
WELLS = plant(lambda x, u: 0.5 * x + u, lambda x, u: 0.71, u=(-2, 2)), well_cost(2), -0.93
HARD = {"fortune": (FORTUNE, 0.25, 0.7961), "wells": (WELLS, 0.2, 1.44)}


@pytest.mark.slow
@pytest.mark.parametrize(("parts", "period", "least"), HARD.values(), ids=HARD)
def test_design_finds_the_least_cost_where_noise_meets_a_cost_that_is_not_quadratic(parts, period, least, tmp_path):
    best = control.design(*parts, period=period)
    assert best.converged
    assert control.evaluate(*parts, best, paths=100_000).cost == pytest.approx(least, rel=0.015)
    rows = {row.method: row for row in best.tried}
    assert rows[best.method].cost == pytest.approx(least, abs=0.01 + 3 * rows[best.method].cost_se)
    assert rows["ilqg"].cost > 1.2 * least and rows["mppi"].cost is None and "exported" in rows["mppi"].remark
    best.save(tmp_path / "saved")
    loaded = control.load(tmp_path / "saved")
    assert (loaded.tried, loaded(0, [0.9])) == (best.tried, best(0, [0.9]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name"), [("ilqg", "fortune"), ("mpc", "fortune"), ("ilqg", "wells"), ("mpc", "wells"), ("lqr", "wells")]
)
def test_a_designer_that_expands_says_where_that_fails(method, name):
    parts, period, least = HARD[name]
    with pytest.warns(sde.AccuracyWarning, match="costs only|no better than no control"):
        controller = getattr(control, method)(*parts, period=period)
    assert not controller.converged
    assert control.evaluate(*parts, controller, paths=2000).cost > 1.05 * least


@pytest.mark.slow
def test_a_plan_among_more_states_than_a_grid_takes_is_checked_by_gradients():
    model = sde.Model(
        lambda t, x, u, p: [x[0] - 2 * x[0] ** 3 + u[0], *(-x[1:])],
        lambda t, x, u, p: [[0.8], [0], [0], [0]],
        states=4,
        inputs=1,
    )
    cost = control.Cost(lambda t, x, u, p: (x[0] - 0.3) ** 2 + 0.2 * u[0] ** 2, horizon=2)
    with pytest.warns(sde.AccuracyWarning, match="gradient costs only"):
        control.ilqg(model, cost, [0, 0, 0, 0], period=0.2)


@pytest.mark.slow
def test_gradient_leaves_the_optimum_of_the_plan_for_a_better_one():
    assert (
        control.evaluate(*WELLS, control.gradient(*WELLS, period=0.2, iterations=300), paths=50_000).cost < 1.03 * 1.44
    )


@pytest.mark.slow
def test_a_grid_that_blurs_the_problem_is_reported():
    model = plant(lambda x, u: u, lambda x, u: 0.3, u=(-2, 2))
    cost = control.Cost(lambda t, x, u, p: x[0] ** 2 + 0.1 * u[0] ** 2, horizon=1)
    with pytest.warns(sde.AccuracyWarning, match="costs only|too coarse"):
        assert not control.dp(model, cost, 1, period=0.2, points=5).converged


@pytest.mark.slow
def test_design_without_end_beats_the_regulator_and_holds_at_any_time(tmp_path):
    parts = WELLS[0], well_cost(np.inf), -0.93
    best = control.design(*parts, period=0.2)
    assert [row.method for row in best.tried if row.cost is not None] == ["lqr", "dp", "mpc"]
    assert best.method == "dp" and best.converged
    best.save(tmp_path / "saved")
    assert control.load(tmp_path / "saved")(1e6, [1.5]) == best(0, [1.5]) < -1


@pytest.mark.slow
def test_design_keeps_the_risk(integrator):
    cost = control.Cost(
        lambda t, x, u, p: (x[0] - 1) ** 2 + 0.1 * u[0] ** 2, horizon=1, constraints=lambda t, x, u, p: x[0] - 1
    )
    parts = integrator(0.3, u=(-3, 3)), cost, 0
    best = control.design(*parts, period=0.2)
    assert best.converged and "ignores the constraints" in best.tried[0].remark
    assert 0.02 < control.evaluate(*parts, best, paths=50_000).violation <= 0.05


def test_design_keeps_the_regulator_where_that_is_exact(integrator):
    cost = control.Cost(lambda t, x, u, p: x[0] ** 2 + u[0] ** 2, horizon=1)
    best = control.design(integrator(0), cost, 1, period=0.05)
    assert best.method == "lqr" and best.tried[0].cost == pytest.approx(np.tanh(1), rel=0.001)


EFFORT = control.Cost(lambda t, x, u, p: u[0] ** 2, horizon=np.inf)


@pytest.mark.parametrize("method", ["lqr", "design"])
def test_a_state_that_costs_nothing_gets_the_cheapest_stabilising_gain(method):
    controller = getattr(control, method)(plant(lambda x, u: x + u, lambda x, u: 0.1), EFFORT, 0, period=0.01)
    assert controller.params["gain"].item() == pytest.approx(-2, rel=0.01)
    assert kinds(controller.notes) == [DesignNote.UNCOUNTED]


def test_the_cheapest_stabilising_gain_mirrors_the_unstable_poles_and_leaves_the_others():
    a = np.array([[0, 1, 0, 0], [4, 0, 1, 0], [0, 0, -3, 0], [1, 0, 0, 0]])
    model = sde.Model(lambda t, x, u, p: a @ x + np.array([0, 0, 1, 0]) * u[0], states=4, inputs=1)
    gain = control.lqr(model, EFFORT, [0, 0, 0, 0], period=1e-4).params["gain"][0]
    poles = np.linalg.eigvals(a + np.eye(4)[:, [2]] @ gain)
    assert np.sort(poles.real) == pytest.approx([-3, -2, -2, 0], abs=0.1)


def test_a_discount_that_makes_it_cheapest_to_let_the_plant_go_is_reported():
    cost = control.Cost(lambda t, x, u, p: 0.1 * x[0] ** 2 + u[0] ** 2, horizon=np.inf, discount=5)
    with pytest.warns(sde.AccuracyWarning):
        controller = control.lqr(plant(lambda x, u: x + u, lambda x, u: 0.1), cost, 0, period=0.01)
    assert kinds(controller.warnings) == [DesignDoubt.LQR_UNSTABLE]


def jumpy(kind, gain=1, **options):
    """Return a filter whose model is so noisy that its estimate is nearly the reading."""
    sensor = filtering.Sensor("y", lambda t, x, u, p: x[0], 0.5)
    return kind(plant(lambda x, u: gain * u, lambda x, u: 100), [sensor], filtering.Prior(0, sd=100), **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [filtering.ExtendedKalmanFilter, filtering.EnsembleKalmanFilter])
def test_a_law_is_tuned_with_the_estimates_error_in_the_loop(integrator, kind):
    """The variance of x follows a recursion, whose cost is least at k = 1.40. On the true state k would be over 6."""
    cost = control.Cost(lambda t, x, u, p: x[0] ** 2 + 0.01 * u[0] ** 2, horizon=10)
    law = control.Law(lambda t, x, m, k: -k["k"] * x[0], {"k": 3})
    tuned = control.gradient(integrator(0.3), cost, 0, period=0.1, policy=law, feedback=jumpy(kind), iterations=200)

    def exact(k):
        variance, total = 0, 0
        for _ in range(100):
            inputs = k**2 * (variance + 0.25)
            total += 0.1 * (variance * (1 - 0.1 * k) + inputs * (0.01 / 3 + 0.01) + 0.09 * 0.05)
            variance = (1 - 0.2 * k) * variance + 0.01 * inputs + 0.009
        return total

    assert exact(tuned.params["k"]) < 1.005 * min(map(exact, np.linspace(0.1, 7, 700)))
    assert kinds(tuned.notes) == [DesignNote.STAND_IN] * (kind is filtering.EnsembleKalmanFilter)


@pytest.mark.slow
def test_design_tunes_and_chooses_in_the_loop_with_the_filter(integrator):
    parts = integrator(0.3), control.Cost(lambda t, x, u, p: x[0] ** 2 + 0.01 * u[0] ** 2, horizon=2), 0
    filter = jumpy(filtering.ExtendedKalmanFilter)
    best = control.design(*parts, period=0.1, feedback=filter)
    steady = control.evaluate(*parts, control.Law(lambda t, x, m, k: -0.45 * x), period=0.1, feedback=filter)
    assert (best.method, best.feedback.method) == ("gradient", "ekf")
    assert control.evaluate(*parts, best, feedback=filter).cost < 1.01 * steady.cost
