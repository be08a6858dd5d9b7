"""Four plants against their least costs without noise, which IPOPT and a linear program gave."""

import math
from typing import NamedTuple

import pytest

from itokit import control, files, filtering

pytestmark = pytest.mark.slow


class Target(NamedTuple):
    period: float
    optimum: float
    most: float  # share above the optimum


TARGETS = {
    "cartpole": Target(0.05, 22.955, 0.03),
    "quadrotor": Target(0.02, 16.337, 0.02),
    "bicycle": Target(0.1, 4.355, 0.17),
    "building": Target(1800, 3.4627, 0.08),
}
METHODS = ["ilqg", "mpc", "gradient"]


@pytest.fixture(scope="module")
def excess(study, root):
    """Design with the defaults, check that the risk is kept, and return a likely upper limit on the excess cost."""

    designs = {}

    def measure(method, name, sensors=False, paths=None, seed=None):
        plant, target = study(name), TARGETS[name]
        parts = plant.model, plant.cost, plant.prior
        forecast = files.read_log(root / "data" / "forecast_simulated.csv") if plant.model.known else None
        seeing = (
            {"feedback": filtering.ExtendedKalmanFilter(plant.model, plant.sensors, plant.prior)} if sensors else {}
        )
        # A filter changes a design only through its constraints.
        options = ({} if seed is None else {"seed": seed}) | (seeing if plant.cost.constraints else {})
        if (key := (method, name, *options, seed)) not in designs:
            designs[key] = getattr(control, method)(*parts, period=target.period, inputs=forecast, **options)
        controller = designs[key]
        paths = paths or (4000 if plant.cost.constraints else 250)
        result = control.evaluate(*parts, controller, paths=paths, **seeing)
        print(f"{result.cost / target.optimum - 1:+.2%} +- {result.cost_se / target.optimum:.2%}", result.violation)
        assert controller.converged and not result.failed
        assert (result.violation or 0) <= plant.cost.risk + 2 * math.sqrt(plant.cost.risk / paths)
        return (result.cost + 2 * result.cost_se) / target.optimum - 1

    return measure


# Tests that share a design are neighbours, so that one worker gets both.
@pytest.mark.parametrize(
    ("name", "seed", "sensors"),
    [
        (name, *run)
        for name in TARGETS
        for run in [(0, True)] * (name != "bicycle") + [(0, False), (1, False), (2, False)]
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_designs_come_close_to_the_optimum_and_sensors_cost_at_most_three_points(excess, method, name, seed, sensors):
    assert 0 < excess(method, name, sensors, seed=seed) <= TARGETS[name].most + 0.03 * sensors


def test_lqr_flies_the_quadrotor(excess):
    assert excess("lqr", "quadrotor") <= 0.04


@pytest.mark.parametrize(("name", "most"), [("cartpole", 0.08), ("quadrotor", 0.12)])
def test_mppi_comes_close(excess, name, most):
    assert excess("mppi", name, paths=8) <= most


def test_lqr_does_not_claim_to_swing_the_cart_pole_up(problem):
    with pytest.warns(match="no control costs only"):
        assert not control.lqr(*problem("cartpole"), period=0.05).converged
