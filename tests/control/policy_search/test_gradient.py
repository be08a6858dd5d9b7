import dataclasses

import numpy as np
import pytest
from scipy import stats

from itokit import control, filtering, sde
from itokit.control.closed_loop.pilot import pilot_runs
from itokit.control.equilibrium import operating_point
from itokit.control.laws import no_feedback
from itokit.control.options import ControlOptions
from itokit.control.policy_search.families import network_family, own_family
from itokit.control.policy_search.pathwise import Simulator
from itokit.control.problem import Problem

PID = control.Law(
    lambda t, x, memory, k: -k["p"] * x[0] - k["i"] * memory[0] - k["d"] * x[1],
    {"p": 1, "i": 0.1, "d": 0.5},
    memory=[0],
    update=lambda t, x, memory, k: memory + 0.1 * x[0],
)


@pytest.mark.slow
@pytest.mark.parametrize("policy", [PID, "network"])
@pytest.mark.parametrize(("order", "accuracy"), [(0.5, "law"), (1, "law"), (1.5, "law"), (2, "law"), (2, "path")])
def test_pathwise_gradients_agree_with_finite_differences(order, accuracy, policy):
    model = sde.Model(
        lambda t, x, u, p: [x[1] + u[1], u[0] * np.cos(t) - np.sin(x[0])],
        lambda t, x, u, p: [[0.2 * x[1], 0.1], [0.3 * u[0], 0.4 * x[0]]],
        states=2,
        inputs=["u", "wind"],
        known=["wind"],
        bounds={"u": (-1.1, 2)},
    )
    cost = control.Cost(
        lambda t, x, u, p: x @ x + u[0] ** 2,
        lambda t, x, u, p: x[0] ** 4,
        horizon=0.55,
        discount=0.3,
        constraints=lambda t, x, u, p: x[1] * u[0] + u[1],
        rates={"u": 1.5},
        moves={"u": 2},
    )
    problem = Problem.of(
        model, cost, [1, 0], 0.1, ControlOptions.checked("auto", order, 0.05, accuracy), np.arange(6) / 5
    ).ready()
    random = np.random.default_rng(0)
    if policy is PID:
        family = own_family(problem, PID)
    else:
        family = network_family(pilot_runs(problem, None), operating_point(problem), [no_feedback(problem)], 12)
    simulator = Simulator(problem, family)
    weights, direction = (
        family.starts[0] + 0.1 * random.normal(size=family.starts[0].shape),
        random.normal(size=family.starts[0].shape),
    )
    on_costs, on_margins = random.normal(size=21), random.normal(size=(6, 21))

    def total(shift):
        rollouts = simulator(weights + shift * direction, 21, 0)
        return on_costs @ rollouts.costs + np.sum(on_margins * rollouts.margins)

    slope = np.sum(simulator.gradient(simulator(weights, 21, 0), on_costs, on_margins)[0] * direction)
    assert slope == pytest.approx((total(1e-6) - total(-1e-6)) / 2e-6, rel=1e-6)


@pytest.mark.slow
def test_an_affine_policy_and_a_pid_come_close_to_the_regulator(problem):
    parts = problem("lqg")
    designs = [control.gradient(*parts, period=0.1, policy=policy) for policy in ("affine", PID)]
    best, affine, tuned, guess = (
        control.evaluate(*parts, c, period=0.1) for c in (control.lqr(*parts, period=0.1), *designs, PID)
    )
    assert affine.minus(best)[0] < 0.002 * best.cost
    assert tuned.cost < 1.05 * best.cost < 0.9 * guess.cost
    assert designs[0].params["gain"].shape == (20, 1, 2) and designs[1].params["d"] > 1


@pytest.mark.slow
def test_cvar_is_minimised_at_its_closed_form():
    """The cost -x(1) + u^2 is normal, with mean u^2 - u and sd u/4."""
    model = sde.Model(lambda t, x, u, p: u, lambda t, x, u, p: u[0] / 4, states=1, inputs=1)
    cost = control.Cost(lambda t, x, u, p: u[0] ** 2, lambda t, x, u, p: -x[0], horizon=1)
    tail = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1 / 4
    controller = control.gradient(
        model, cost, 0, period=1, policy=control.Law(lambda t, x, m, k: k["u"], {"u": 1}), cvar=0.9
    )
    assert controller.params["u"] == pytest.approx((1 - tail) / 2, abs=0.01)
    assert control.evaluate(model, cost, 0, controller, paths=100_000).cvar(0.9) == pytest.approx(
        -((1 - tail) ** 2) / 4, abs=0.003
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gradient", "dp"])
@pytest.mark.parametrize("from_sensor", [False, True])
def test_a_5_percent_chance_constraint_holds_on_fresh_paths(integrator, method, from_sensor):
    model, prior = integrator(0.3, u=(-3, 3)), filtering.Prior(0, sd=0.1)
    cost = control.Cost(
        lambda t, x, u, p: (x[0] - 1) ** 2 + 0.1 * u[0] ** 2, horizon=2, constraints=lambda t, x, u, p: x[0] - 1
    )
    sensor = filtering.Sensor("y", lambda t, x, u, p: x[0], 0.1)
    feedback = filtering.ExtendedKalmanFilter(model, [sensor], prior) if from_sensor else None
    designs = [getattr(control, method)(model, cost, prior, period=0.1, feedback=feedback)]
    designs.append(control.lqr(model, dataclasses.replace(cost, constraints=None), prior, period=0.1))
    careful, careless = (
        control.evaluate(model, cost, prior, each, feedback=feedback, paths=100_000) for each in designs
    )
    print(careful.violation, careful.cost)
    assert 0.02 < careful.violation <= 0.05 < 0.5 < careless.violation


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"iterations": 0}, {"policy": control.Law(lambda t, x, m, k: np.sign(k["a"]), {"a": 1})}]
)
def test_a_search_that_stops_at_its_first_guess_has_not_converged(problem, options):
    with pytest.warns(sde.AccuracyWarning, match="first guess"):
        assert not control.gradient(*problem("bounded"), period=0.5, **{"iterations": 20} | options).converged


def test_a_search_that_is_cut_short_has_not_converged(problem):
    with pytest.warns(sde.AccuracyWarning, match="can still fall"):
        assert not control.gradient(*problem("lqg"), period=0.1, policy=PID, iterations=2).converged


@pytest.mark.slow
def test_a_constraint_that_is_out_of_reach_is_reported(integrator):
    cost = control.Cost(horizon=1, terminal_constraints=lambda t, x, u, p: 5 - x[0])
    with pytest.warns(sde.AccuracyWarning) as caught:
        assert not control.gradient(integrator(u=(-1, 1)), cost, 0, period=0.5, iterations=40).converged
    assert "out of reach" in str(caught[0].message)


def test_a_law_that_starts_saturated_comes_off_its_bound(integrator):
    cost = control.Cost(lambda t, x, u, p: (u[0] - 0.5) ** 2, horizon=1)
    law = control.Law(lambda t, x, m, k: k["u"], {"u": 5})
    tuned = control.gradient(integrator(u=(0, 1)), cost, 0, period=0.5, policy=law)
    assert tuned.converged and tuned.params["u"] == pytest.approx(0.5, abs=0.005)


def test_a_law_that_loses_to_a_constant_input_has_not_converged(integrator):
    cost = control.Cost(lambda t, x, u, p: u[0] ** 2, horizon=1)
    law = control.Law(lambda t, x, m, k: 1 + k["u"] ** 2, {"u": 1})
    with pytest.warns(sde.AccuracyWarning, match="no control costs only 0"):
        assert not control.gradient(integrator(), cost, 0, period=0.5, policy=law).converged
