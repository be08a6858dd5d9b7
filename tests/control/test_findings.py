"""A design says what it had to do without, and a closed loop says where its controller failed."""

import numpy as np
import pytest

from itokit import control, filtering, sde
from itokit.control.findings import CallDoubt, DesignNote, EvaluationDoubt

REGULATE = control.Cost(lambda t, x, u, p: x[0] ** 2 + 0.1 * u @ u, horizon=1)


def kinds(findings):
    return [each.kind for each in findings]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gradient", "mppi"])
def test_a_design_notes_that_it_had_no_regulator_and_no_plan(method, tmp_path):
    """The cost is infinite at the prior's mean, where both of those begin, but on no path."""
    model = sde.Model(lambda t, x, u, p: [u[0], 0], states=2, inputs=1, bounds={"u1": (-2, 2)})
    cost = control.Cost(lambda t, x, u, p: (x[0] ** 2 + u[0] ** 2) / x[1] ** 2, horizon=1)
    parts = model, cost, filtering.Prior.from_samples([[1, 1], [1, -1]])
    controller = getattr(control, method)(*parts, period=0.25)
    assert kinds(controller.notes) == [DesignNote.NO_REGULATOR, DesignNote.NO_PLAN]
    assert control.evaluate(*parts, controller, paths=2).cost == pytest.approx(np.tanh(1), rel=0.02)
    controller.save(tmp_path / "saved")
    assert control.load(tmp_path / "saved").notes == controller.notes


@pytest.mark.slow
def test_ilqg_notes_that_its_search_among_optima_was_cut_short(problem, monkeypatch):
    def notes():
        with pytest.warns(sde.AccuracyWarning, match="dp costs only"):
            return control.ilqg(*problem("swing_up"), period=0.05).notes

    assert not notes()
    monkeypatch.setattr("itokit.control.trajectory.search._MOST_ROUNDS", 2)
    assert kinds(notes()) == [DesignNote.STARTS_CUT_SHORT]


def test_mpc_notes_that_no_lookahead_was_good_enough(integrator, monkeypatch):
    parts = integrator(u=(-2, 2)), REGULATE, 1
    assert not control.mpc(*parts, period=0.25).notes
    monkeypatch.setattr("itokit.control.predictive.mpc._ENOUGH", -1)
    assert kinds(control.mpc(*parts, period=0.25).notes) == [DesignNote.NO_LOOKAHEAD]


@pytest.mark.slow
def test_gradient_notes_that_it_left_out_slopes_that_are_not_finite(integrator):
    law = control.Law(lambda t, x, m, k: np.sqrt(k["stuck"]) - k["p"] * x[0], {"stuck": 0, "p": 1})
    controller = control.gradient(integrator(u=(-2, 2)), REGULATE, 1, period=0.25, policy=law)
    assert kinds(controller.notes) == [DesignNote.GRADIENTS_LEFT_OUT]
    assert controller.params["p"] > 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mpc", "mppi"])
def test_a_state_that_a_call_refuses_is_a_failed_path_in_closed_loop(integrator, method):
    model = integrator(u=(-2, 2))
    below_nine = control.Cost(lambda t, x, u, p: x[0] ** 2 + u @ u - np.log(9 - x[0]), horizon=1)
    controller = getattr(control, method)(model, below_nine, 1, period=0.25, lookahead=1)
    with pytest.raises(sde.NumericalError, match="finite"):
        controller(0, [20])
    with pytest.warns(sde.AccuracyWarning):
        result = control.evaluate(model, REGULATE, filtering.Prior.from_samples([20, 1, 1, 1]), controller, paths=4)
    assert result.failed == 1 and EvaluationDoubt.FAILED_PATHS in kinds(result.warnings)


def test_mpc_keeps_to_its_last_plan_where_it_finds_none(integrator):
    controller = control.mpc(integrator(u=(-2, 2)), REGULATE, 1, period=0.25, lookahead=1)
    exact = control.lqr(integrator(), REGULATE, 1, period=0.25)
    first = controller(0, [0.5])
    with pytest.warns(sde.AccuracyWarning) as caught:
        assert controller(0.25, [1e200]) == pytest.approx(exact(0.25, 0.5 + 0.25 * first), abs=1e-3)
    assert kinds(each.message.args[0] for each in caught) == [CallDoubt.NO_PLAN] and not controller.feasible
