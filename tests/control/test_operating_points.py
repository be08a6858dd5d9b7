"""trim, and the designers' use of its point."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itokit import control, sde
from itokit.control.findings import DesignNote

ROCKET = sde.Model(lambda t, x, u, p: [-u[0] * np.sin(u[1]), u[0] * np.cos(u[1]) - 9.81], states=2, inputs=["T", "a"])
HOVER = control.Cost(lambda t, x, u, p: x @ x + (u[0] - 9.81) ** 2 + u[1] ** 2, horizon=3)
TANK = sde.Model(lambda t, x, u, p: [u[0] - np.sqrt(x[0]) + x[1], 0], states=["h", "d"], inputs=["q"])
LEVEL = control.Cost(lambda t, x, u, p: (x[0] - 4) ** 2 + 0.01 * u[0] ** 2, horizon=10)


def test_lqr_does_not_claim_a_plant_that_escapes_from_every_baseline_too():
    plant = sde.Model(
        lambda t, x, u, p: x**3 + u, lambda t, x, u, p: 0.3, states=1, inputs=["u"], bounds={"u": (-1, 1)}
    )
    cost = control.Cost(lambda t, x, u, p: x @ x + u @ u, horizon=3)
    with pytest.warns(sde.AccuracyWarning, match="does not stay finite"):
        controller = control.lqr(plant, cost, 3, period=0.1, about=([0], [0]))
    assert not controller.converged and [note.kind for note in controller.notes] == [DesignNote.NO_PLAN]


def test_lqr_does_not_linearise_in_free_fall():
    controller = control.lqr(ROCKET, HOVER, [1, 0], period=0.1)
    assert controller.about.u == pytest.approx([9.81, 0], abs=1e-6)
    assert control.evaluate(ROCKET, HOVER, [1, 0], controller, paths=1).cost == pytest.approx(0.1705, abs=2e-4)


@pytest.mark.slow
def test_a_state_without_drift_stays_where_it_is():
    controller = control.lqr(TANK, LEVEL, [3, 0], period=0.1)
    # The steady cost is (h - 4)^2 + 0.01 h.
    assert controller.about.x == pytest.approx([3.995, 0]) and controller.converged
    assert control.evaluate(TANK, LEVEL, [3, 0], controller, paths=1).states[0, 50, 0] == pytest.approx(3.995, abs=1e-3)


@pytest.mark.slow
@given(st.floats(0.01, 100), st.floats(-1, 1))
def test_the_tank_is_trimmed_at_its_closed_form(first, load):
    x, u = control.trim(TANK, LEVEL, [first, load])
    assert x[1] == load and u[0] == pytest.approx(np.sqrt(x[0]) - load, abs=1e-6)
    assert 2 * (x[0] - 4) + 0.01 * u[0] / np.sqrt(x[0]) == pytest.approx(0, abs=1e-4)


def test_the_quadrotor_hovers_at_its_target(problem):
    x, u = control.trim(*problem("quadrotor"))
    assert x == pytest.approx([1, 1, 1] + [0] * 9, abs=1e-6) and u == pytest.approx([0.5 * 9.81 / 4] * 4)


def test_a_plant_that_cannot_be_held_has_no_operating_point():
    weak = sde.Model(lambda t, x, u, p: u - 2, states=["x"], inputs=["u"], bounds={"u": (0, 1)})
    cost = control.Cost(lambda t, x, u, p: x[0] ** 2 + u[0] ** 2, horizon=1)
    with pytest.warns(sde.AccuracyWarning, match="No equilibrium.*'x' still drifts"):
        assert control.trim(weak, cost, 0).u == pytest.approx([1], abs=1e-5)
    with pytest.warns(sde.AccuracyWarning) as caught:
        assert not control.lqr(weak, cost, 0, period=0.5).converged
    assert "No equilibrium" in str(caught[0].message)


@pytest.mark.slow
def test_every_designer_takes_a_point_and_shows_it(design, integrator):
    cost = control.Cost(lambda t, x, u, p: (x[0] - 1) ** 2 + u[0] ** 2, horizon=1)
    about = design(integrator(), cost, 0, period=0.5, about=([0.9], [0])).about
    assert (about.x.tolist(), about.u.tolist()) == ([0.9], [0])


@pytest.fixture(scope="module")
def small_pump():
    return sde.Model(lambda t, x, u, p: u[0] - 0.5 * np.sqrt(x[0]), states=["h"], inputs=["q"], bounds={"q": (0, 1)})


def test_the_unit_of_the_cost_does_not_move_the_point(small_pump):
    cost = control.Cost(lambda t, x, u, p: 1e-12 * (x[0] - 2) ** 2, horizon=np.inf)
    assert control.trim(small_pump, cost, 1).x == pytest.approx([2], abs=1e-3)


def test_a_constraint_that_no_equilibrium_keeps_is_reported(small_pump):
    cost = control.Cost(lambda t, x, u, p: (x[0] - 2) ** 2, horizon=np.inf, constraints=lambda t, x, u, p: 5 - x[0])
    with pytest.warns(sde.AccuracyWarning, match="No equilibrium keeps the constraints"):
        control.trim(small_pump, cost, 1)


def test_a_cost_without_a_least_value_is_reported():
    lag = sde.Model(lambda t, x, u, p: u - x, states=1, inputs=1)
    with pytest.warns(sde.AccuracyWarning, match="No equilibrium is the cheapest"):
        control.trim(lag, control.Cost(lambda t, x, u, p: -x[0], horizon=np.inf), 0)
