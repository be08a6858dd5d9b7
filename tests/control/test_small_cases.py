"""Small inputs on which controllers tend to go wrong."""

from pathlib import Path

import numpy as np
import pytest

from itokit import control, filtering, sde

WANTS_FIVE = control.Cost(lambda t, x, u, p: (u[0] - 5) ** 2, horizon=1)
REGULATE = control.Cost(lambda t, x, u, p: x[0] ** 2 + 0.1 * u @ u, horizon=1)


def test_inputs_reach_their_bound_and_never_pass_it(design, integrator):
    parts = integrator(u=(-1, 1)), WANTS_FIVE, 0
    inputs = control.evaluate(*parts, design(*parts, period=0.25), paths=20).inputs
    assert inputs.min() == inputs.max() == 1


def test_a_min_alone_sets_no_upper_bound(design, integrator):
    parts = integrator(u=(-1, None)), WANTS_FIVE, 0
    inputs = control.evaluate(*parts, design(*parts, period=0.25), paths=20).inputs
    assert inputs == pytest.approx(np.full_like(inputs, 5), abs=0.1)


@pytest.mark.slow
def test_a_ramp_is_tracked_on_time(design, integrator):
    parts = (
        integrator(0, u=(-3, 3)),
        control.Cost(lambda t, x, u, p: (x[0] - t) ** 2, horizon=2),
        filtering.Prior(10, start=10),
    )
    result = control.evaluate(*parts, design(*parts, period=0.25), paths=2)
    assert result.states[0, :, 0] == pytest.approx(10 + np.arange(9) / 4, abs=0.04)


@pytest.mark.parametrize("kind", [filtering.UnscentedKalmanFilter, filtering.ParticleFilter])
def test_plant_and_filter_agree_on_which_input_a_reading_saw(integrator, kind):
    model, prior = integrator(0.01), filtering.Prior(0, sd=0.01)
    filter = kind(model, [filtering.Sensor("y", lambda t, x, u, p: x[0] + u[0] + t, 0.01)], prior)
    result = control.evaluate(
        model, REGULATE, prior, lambda t, x: (-1) ** round(t / 0.1), period=0.1, feedback=filter, paths=3
    )
    assert result.inputs[0, :3, 0].tolist() == [1, -1, 1]
    assert result.estimates == pytest.approx(result.states[:, :-1], abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gradient", "dp", "mppi"])
def test_a_constraint_at_the_final_time_is_enforced(integrator, method):
    cost = control.Cost(lambda t, x, u, p: u[0] ** 2, horizon=1, terminal_constraints=lambda t, x, u, p: 1 - x[0])
    parts = integrator(0.02, u=(-3, 3)), cost, 0
    result = control.evaluate(*parts, getattr(control, method)(*parts, period=0.25), paths=2000)
    assert result.violation <= 0.05 and 1 < result.cost < 1.3


def test_lqr_says_that_it_ignores_constraints(integrator):
    with pytest.warns(sde.AccuracyWarning, match="ignores the constraints"):
        control.lqr(integrator(), control.Cost(horizon=1, constraints=lambda t, x, u, p: x), 0, period=0.5)


@pytest.mark.slow
def test_failed_rollouts_are_ignored_and_counted_and_do_no_harm(integrator):
    cost = control.Cost(
        lambda t, x, u, p: np.where(x[0] > 50, np.inf, np.where(x[0] < -50, np.nan, x[0] ** 2)), horizon=1
    )
    planners = [
        control.mppi(integrator(u=(-1, 1)), cost, 0, period=0.25, candidates=16, iterations=1) for _ in range(2)
    ]
    for planner in planners:
        assert planner(0, [[1]] * 15 + [[-99]]) < -0.5
    assert planners[0].failed_rollouts == 10 * 16
    with pytest.raises(sde.NumericalError, match="Every rollout"):
        planners[0](0.25, [99])
    assert planners[0](0.25, [0.1]) == planners[1](0.25, [0.1])


def test_failed_paths_are_left_out_and_counted(integrator):
    cost = control.Cost(terminal=lambda t, x, u, p: np.sqrt(x[0]), horizon=1)
    with pytest.warns(sde.AccuracyWarning, match="1 of 256 paths"):
        result = control.evaluate(
            integrator(0), cost, filtering.Prior.from_samples([-1] + [4] * 255), None, period=1, paths=256
        )
    assert (result.failed, result.cost) == (1, 2)
    with pytest.raises(sde.NumericalError, match="All 256"):
        control.evaluate(integrator(0), cost, -1, None, period=1, paths=256)


def test_an_input_without_exploration_stays_fixed():
    model = sde.Model(lambda t, x, u, p: u.sum(), lambda t, x, u, p: 0.1, states=1, inputs=2)
    planner = control.mppi(model, REGULATE, 1, period=0.1, exploration=[1, 0])
    inputs = control.evaluate(model, REGULATE, 1, planner, paths=3).inputs
    assert (inputs[..., 1] == 0).all() and (inputs[:, 0, 0] < -1).all()


def test_the_discount_and_the_statistics_have_their_closed_forms(integrator):
    cost = control.Cost(
        lambda t, x, u, p: 1,
        lambda t, x, u, p: np.e * x[0],
        horizon=1,
        discount=1,
        terminal_constraints=lambda t, x, u, p: x - 1,
    )
    result, mean = control.evaluate(integrator(1), cost, 0, None, period=0.3, paths=200_000), 1 - 1 / np.e
    figures = result.cost, result.quantile(0.975), result.cvar(0.95), result.violation
    assert figures == pytest.approx((mean, mean + 1.96, mean + 2.0627, 0.1587), abs=0.015)
    assert result.cost_se == pytest.approx(200_000**-0.5, rel=0.01)


def test_the_plant_may_differ_from_the_model(integrator):
    model, prior = integrator(), filtering.Prior(1, sd=0.1)
    lagging = sde.Model(lambda t, x, u, p: [20 * (u[0] - x[0]), x[0]], states=["valve", "x"], inputs=["u"])
    filter = filtering.ExtendedKalmanFilter(model, [filtering.Sensor("y", lambda t, x, u, p: x[0], 0.01)], prior)
    arguments = lagging, control.Cost(horizon=1), [0, 1], control.lqr(model, REGULATE, prior, period=0.1)
    with pytest.raises(sde.InputError, match="its own sensors"):
        control.evaluate(*arguments, feedback=filter)
    biased = [filtering.Sensor("y", lambda t, x, u, p: x[1] + 0.5, 0.01)]
    seen, direct = (
        control.evaluate(*arguments, paths=10, **how) for how in ({"feedback": filter, "sensors": biased}, {})
    )
    assert (direct.states[:, -1, 1].mean(), seen.states[:, -1, 1].mean()) == pytest.approx((0.05, -0.45), abs=0.06)


def test_a_saved_controller_goes_on_as_it_would_have(design, integrator, tmp_path):
    controller = design(integrator(u=(-2, 2)), REGULATE, 1, period=0.25)
    controller(0, [1])
    controller.save(tmp_path / "controller")
    loaded = control.load(tmp_path / "controller")
    assert (loaded.method, loaded.period, loaded(0.25, [0.4])) == (design.method, 0.25, controller(0.25, [0.4]))


@pytest.mark.parametrize("method", ["lqr", "gradient", "dp", "mppi"])
def test_controllers_of_format_1_still_open(integrator, method):
    """These files hold the designs of the test above. They must never be written again."""
    parts = integrator(u=(-2, 2)), REGULATE, 1
    stored, fresh = (
        control.load(Path(__file__).with_name("format_1") / f"{method}.controller"),
        control.lqr(*parts, period=0.25),
    )
    assert control.evaluate(*parts, stored, paths=50).cost == pytest.approx(
        control.evaluate(*parts, fresh, paths=50).cost, rel=0.03
    )


def test_a_controller_runs_in_the_users_own_loop(design, integrator):
    model, prior, x = integrator(u=(-2, 2)), filtering.Prior(1, sd=0.1), np.array([1.0])
    controller = design(model, REGULATE, prior, period=0.1)
    filter = filtering.UnscentedKalmanFilter(model, [filtering.Sensor("y", lambda t, x, u, p: x[0], 0.05)], prior)
    u = [0]
    for t in np.cumsum([0] + [0.1] * 9):
        filter.update(t, x, u)
        filter.update(t, inputs=(u := controller(t, filter)))
        x = x + 0.1 * u
    assert abs(x) < 0.15


def test_a_law_that_asks_for_an_infinite_input_gets_the_bound_in_closed_loop(integrator):
    endless, bound = (control.Law(lambda t, x, m, k: -k["one"] / k["by"], {"one": 1, "by": by}) for by in (0, 0.5))
    costs = [control.evaluate(integrator(u=(-2, 2)), REGULATE, 1, law, period=0.25).cost for law in (endless, bound)]
    assert costs[0] == costs[1]


def test_a_time_outside_the_design_is_refused(integrator):
    with pytest.raises(sde.InputError, match="outside the design"):
        control.lqr(integrator(), REGULATE, 1, period=0.1)(2, [0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effort", "period", "bounds"),
    [(0.01, 0.5, {}), (1, 0.2, {"u": (-1e4, 1e4)}), (1, 1, {}), (1, 3, {"u": (-2, 2)})],
    ids=["cheap input", "idle bounds", "one period", "period past the horizon"],
)
def test_designs_match_the_regulator_on_awkward_scales(design, integrator, effort, period, bounds):
    parts = integrator(**bounds), control.Cost(lambda t, x, u, p: x[0] ** 2 + effort * u[0] ** 2, horizon=1), 1
    ours = control.evaluate(*parts, design(*parts, period=period), paths=200)
    best = control.evaluate(*parts, control.lqr(*parts, period=period), paths=200, step=0.002)
    assert ours.cost == pytest.approx(best.cost, rel=0.04)


def test_the_default_step_follows_a_forceful_controller(integrator):
    cost = control.Cost(lambda t, x, u, p: x[0] ** 2, horizon=0.5)
    assert control.evaluate(integrator(0), cost, 1, lambda t, x: -4, period=0.5, paths=2).cost == pytest.approx(
        1 / 6, rel=0.002
    )


@pytest.mark.slow
def test_a_discount_means_the_same_at_any_time(integrator):
    cost = control.Cost(lambda t, x, u, p: x[0] ** 2 + u[0] ** 2, horizon=3, discount=1)
    early, late = (
        control.lqr(integrator(), cost, filtering.Prior(1, start=t), period=0.25)(t, [1]) for t in (0, 1.7e9)
    )
    planner = control.mppi(integrator(), cost, 1, period=0.25)
    assert late == pytest.approx(early, rel=1e-4)
    assert planner(1e4, [1]) == pytest.approx(early, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gradient", "dp"])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_least_effort_to_a_target_needs_no_bounds(integrator, method, noise):
    parts = (
        integrator(noise),
        control.Cost(lambda t, x, u, p: u[0] ** 2, horizon=1, terminal_constraints=lambda t, x, u, p: 1 - x),
        0,
    )
    result = control.evaluate(*parts, getattr(control, method)(*parts, period=0.25))
    assert result.violation <= 0.05 and 1 <= result.cost < 1.4


def test_lqr_with_a_terminal_cost_alone_or_a_fixed_input(integrator):
    deadbeat = control.lqr(integrator(), control.Cost(terminal=lambda t, x, u, p: x[0] ** 2, horizon=1), 1, period=0.1)
    assert deadbeat(0.9, [1]) == pytest.approx([-10])
    model = sde.Model(lambda t, x, u, p: u.sum(), states=1, inputs=2, bounds={"u2": (0.5, 0.5)})
    cost = control.Cost(lambda t, x, u, p: u @ u, lambda t, x, u, p: x[0] ** 2, horizon=1)
    assert control.lqr(model, cost, 1, period=1)(0, [1]) == pytest.approx([-0.75, 0.5])


def test_lqr_says_when_its_expansion_is_useless(integrator):
    with pytest.warns(sde.AccuracyWarning, match="no better than no control"):
        control.lqr(integrator(u=(-1, 1)), control.Cost(terminal=lambda t, x, u, p: x[0], horizon=1), 0, period=0.5)


def test_a_constraint_written_as_a_comparison_is_refused(integrator):
    with pytest.raises(sde.InputError, match="at or below zero"):
        control.evaluate(
            integrator(), control.Cost(horizon=1, constraints=lambda t, x, u, p: x[0] <= 5), 0, None, period=1
        )


def test_cvar_counts_only_its_share_of_paths_that_cost_the_same(integrator):
    cost = control.Cost(terminal=lambda t, x, u, p: np.maximum(x[0] - 2, 0), horizon=1)
    result = control.evaluate(integrator(1), cost, 0, None, period=1, paths=400_000)
    assert result.cvar(0.95) == pytest.approx(0.170, abs=3 * 20 * result.cost_se)
