"""Exported filters against `Filter.run`: the same routine, through the other back end."""

import numpy as np
import pandas as pd
import pytest

from itokit import files, filtering, sde
from itokit.filtering import Prior, Sensor

EKF, UKF = filtering.ExtendedKalmanFilter, filtering.UnscentedKalmanFilter
BAD_TIME, BAD_VALUE, NOT_FINITE, TOO_MANY_STEPS = 1, 2, 3, 4
SKIPPED, BENT, UNWRAPPED = 1, 32, 64
slow = pytest.mark.slow
# The logs have faults on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::itokit.sde.AccuracyWarning")


def pendulum(forcing=lambda t: 0, **options):
    return sde.Model(
        lambda t, x, u, p: [x[1], u[0] + forcing(t) - np.sin(x[0]) - p["c"] * x[1]],
        lambda t, x, u, p: [[0], [0.3 + 0.1 * x[0]]],
        states=["angle", "rate"],
        inputs=["torque"],
        params={"c": 0.3},
        **options,
    )


def sensors(**first):
    return [Sensor("y", lambda t, x, u, p: x[0], 0.1, **first), Sensor("z", lambda t, x, u, p: np.tanh(x[1]), 0.2)]


def stiff():
    return sde.Model(
        lambda t, x, u, p: [u[0] - x[0] ** 3 - x[1], 1e5 * (x[0] - x[1])],
        lambda t, x, u, p: [[0.3], [0]],
        states=2,
        inputs=["torque"],
    )


PRIOR = Prior([0.2, 0], sd=0.3, start=0)
CASES = {
    "plain": lambda: (pendulum(), sensors()),
    "linear hold": lambda: (pendulum(hold="linear"), sensors()),
    "forced": lambda: (pendulum(lambda t: np.sin(3 * t) + np.where(t % 2 < 0.3, 1, 0)), sensors()),
    "bounded": lambda: (pendulum(bounds={"angle": (-0.3, 0.6)}), sensors()),
    "wrapped": lambda: (pendulum(lambda t: 1.5, wrap={"angle": 2 * np.pi}), sensors()),
    "stiff": lambda: (stiff(), sensors()),
    "integrated": lambda: (pendulum(), sensors(integrated=True)),
    "stale": lambda: (pendulum(), sensors(repeats="skip")),
    "gated": lambda: (pendulum(), sensors(gate=1.5)),
    "correlated": lambda: (pendulum(), sensors(correlation={"z": 0.6})),
}


def uneven_log(model, readers, rows=60):
    """A simulated log at uneven times, with blanks and with readings that repeat."""
    random = np.random.default_rng(1)
    times = np.cumsum(random.choice([0.013, 0.1, 0.17, 0.6], rows))
    log = filtering.simulate_log(model, readers, PRIOR, times, inputs={"torque": 0.5 * np.sin(times)}, seed=2)
    log.iloc[5::7, log.columns.get_loc("y")] = log["y"].to_numpy()[4:-1:7]
    log[["y", "z"]] = log[["y", "z"]].mask(random.random((rows, 2)) < 0.25)
    return log


def replayed(board, filter, log):
    """Return the means and covariances that the C code has after each row."""
    names, states = list(filter.recursion.sensors.names), len(filter.model.states)
    means, covs = [], []
    for t, readings, inputs in zip(log.index, log[names].to_numpy(), log[list(filter.model.inputs)].to_numpy()):
        assert board.update(t, readings, inputs) == 0
        means.append(board.mean(states))
        covs.append(board.cov(states))
    return np.array(means), np.array(covs)


@pytest.mark.parametrize(
    ("kind", "case"),
    [
        pytest.param(kind, case, marks=[] if (kind, case) == (EKF, "plain") else slow)
        for case in CASES
        for kind in (EKF, UKF)
    ],
)
def test_a_gaussian_filter_agrees_with_its_run_over_a_log(machine, kind, case):
    model, readers = CASES[case]()
    filter, log = kind(model, readers, PRIOR), uneven_log(model, readers)
    board = machine(filter)
    assert board.selftest() <= 1
    (means, covs), estimate = replayed(board, filter, log), filter.run(log)
    np.testing.assert_allclose(means, estimate.mean, rtol=0, atol=1e-8)
    np.testing.assert_allclose(covs, estimate.cov, rtol=0, atol=1e-8)
    assert board.log_likelihood == pytest.approx(estimate.log_likelihood, abs=1e-8)


@slow
def test_a_cubic_input_is_followed_as_by_updates_in_python(machine):
    model = pendulum(hold="cubic")
    filter, log = EKF(model, sensors(), PRIOR), uneven_log(model, sensors())
    means, _ = replayed(machine(filter), filter, log)
    online = [filter.update(t, [row.y, row.z], [row.torque]) for t, row in log.iterrows()]
    np.testing.assert_allclose(means, online, rtol=0, atol=1e-8)


@slow
@pytest.mark.parametrize("float32", [False, True])
def test_a_particle_filter_finds_the_kalman_filters_answer(machine, float32):
    model = sde.Model(
        lambda t, x, u, p: [x[1], u[0] - x[0] - x[1]], lambda t, x, u, p: [[0], [0.4]], states=2, inputs=["torque"]
    )
    readers = [Sensor("y", lambda t, x, u, p: x[0], 0.2), Sensor("z", lambda t, x, u, p: x[1], 0.3)]
    log, cloud = uneven_log(model, readers), filtering.ParticleFilter(model, readers, PRIOR, particles=4000, seed=1)
    board, exact = machine(cloud, float32=float32), EKF(model, readers, PRIOR).run(log)
    assert board.selftest() <= 1
    means, covs = replayed(board, cloud, log)
    # A mean of 4000 independent samples is 0.016 sd off. Weights and resampling about double that.
    assert np.sqrt(np.mean(((means - exact.mean) / exact.sd) ** 2)) < 0.05
    assert np.diagonal(covs, axis1=1, axis2=2).mean(axis=0) == pytest.approx((exact.sd**2).mean(axis=0), rel=0.03)
    assert board.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.6)


@slow
@pytest.mark.parametrize("kind", [EKF, UKF])
@pytest.mark.parametrize(("name", "options"), [("armadillo", {}), ("drive", {"time_unit": "ms"})])
def test_measured_logs_in_both_precisions(machine, study, measured, kind, name, options):
    loaded, log = study(name), files.read_log(measured(f"{name}.csv"), **options)
    filter = kind(loaded.model, loaded.sensors, loaded.prior)
    estimate = filter.run(log)
    for float32, allowed in ((False, 1e-8), (True, 0.05)):
        means, _ = replayed(machine(filter, log=log, float32=float32), filter, log)
        last_at_its_time = ~log.index.duplicated(keep="last")
        assert (np.abs(means[last_at_its_time] - estimate.mean) / estimate.sd).max() < allowed


@slow
@pytest.mark.parametrize(("float32", "allowed"), [(False, 1e-8), (True, 0.01)])
def test_time_stays_precise_after_a_month(machine, float32, allowed):
    """A float's clock would then tick in quarters of a second, against rows 2 ms apart and a forcing of 5 Hz."""
    model = sde.Model(lambda t, x, u, p: 30 * np.sin(10 * np.pi * t) - x, lambda t, x, u, p: 0.1, states=1)
    parts = model, [Sensor("y", lambda t, x, u, p: x[0], 0.05)], Prior(0, sd=0.1)
    log = filtering.simulate_log(*parts, 31 * 86400 + 0.002 * np.arange(300), seed=1)
    estimate = EKF(*parts).run(log)
    means, _ = replayed(machine(EKF(*parts), period=0.002, float32=float32), EKF(*parts), log)
    assert np.abs(means - estimate.mean).max() < allowed * (estimate.sd.min() if float32 else 1)


@pytest.fixture(scope="module")
def growth():
    """The state blows up a time 1 / (k x) later."""
    model = sde.Model(
        lambda t, x, u, p: p["k"] * x**2 + u, lambda t, x, u, p: 0.01, states=1, inputs=1, params={"k": 1}
    )
    return model, [Sensor("y", lambda t, x, u, p: x[0], 0.1, gate=8)], Prior(1, sd=0.01)


@pytest.mark.parametrize(
    "kind", [EKF, pytest.param(UKF, marks=slow), pytest.param(filtering.ParticleFilter, marks=slow)]
)
def test_after_a_failed_update_the_state_is_the_last_good_one(machine, growth, kind):
    filter = kind(*growth, **({"particles": 200, "seed": 1} if kind is filtering.ParticleFilter else {}))
    board = machine(filter, period=0.005)

    def run(faults):
        board.c.itokit_init(board.state)
        assert not faults or board.update(0, [1]) == BAD_VALUE  # the first needs its input
        assert board.update(0, [1], [0]) == board.update(0.1, [1.1]) == 0
        before = board.mean(1)
        for arguments, expected in faults:
            assert board.update(*arguments) in expected
            assert board.mean(1) == before
        assert board.update(0.2, [1.25]) == 0
        return board.mean(1), board.cov(1), board.log_likelihood

    faults = [
        ((0.05, [1]), [BAD_TIME]),
        ((np.nan, [1]), [BAD_TIME]),
        ((0.2, [np.inf]), [BAD_VALUE]),
        ((0.2, [1], [-np.inf]), [BAD_VALUE]),
        ((5, [1], [3]), [NOT_FINITE, TOO_MANY_STEPS]),
        ((1e300, [1]), [NOT_FINITE, TOO_MANY_STEPS]),
    ]
    assert run(faults) == run([])
    assert not board.warnings("filter")
    assert board.update(0.21, [50]) == 0
    assert board.warnings("filter") == SKIPPED


@slow
@pytest.mark.parametrize(("kind", "float32"), [(EKF, False), (UKF, True), (filtering.ParticleFilter, False)])
def test_gates_weigh_a_row_together_and_skip_a_wild_reading(machine, kind, float32):
    model = sde.Model(lambda t, x, u, p: -np.sin(x), lambda t, x, u, p: 1, states=1)
    readers = [Sensor(name, lambda t, x, u, p: x[0], 0.1, gate=gate) for name, gate in zip("abc", (5, 5, None))]
    options = {"particles": 2000, "seed": 1} if kind is filtering.ParticleFilter else {}
    board = machine(kind(model, readers, Prior(0, sd=1), **options), float32=float32)
    for time, readings in enumerate([[0.2, 1.7, 0.3], [0.2, 0.3, -9999], [0.2, 0.3, 1e30]]):
        assert board.update(time, readings) == 0
        assert board.warnings("filter") & SKIPPED and board.mean(1) == pytest.approx(0.25, abs=0.02)


@slow
def test_a_strong_bend_and_a_missing_wrap_have_their_own_flags(machine):
    model = sde.Model(lambda t, x, u, p: -x, lambda t, x, u, p: 1, states=1)
    board = machine(EKF(model, Sensor("y", lambda t, x, u, p: np.arctan2(x[0], -10), 0.05), Prior(0.1, sd=0.5)))
    assert board.update(0, [3.13]) == 0
    assert board.warnings("filter") == BENT + UNWRAPPED


@slow
def test_a_parameter_can_be_changed_between_calls(machine):
    filter, log = EKF(pendulum(), sensors(), PRIOR), uneven_log(pendulum(), sensors())
    board = machine(filter)
    board.params[0] = 1.7
    np.testing.assert_allclose(replayed(board, filter, log)[0], filter.with_params(c=1.7).run(log).mean, atol=1e-8)


@slow
def test_a_time_may_repeat_to_add_a_reading(machine):
    log = pd.DataFrame({"y": [0.1, 0.3, np.nan], "z": [0, np.nan, 0.2], "torque": [0, 1, -1]}, index=[0.5, 1, 1])
    filter = EKF(pendulum(), sensors(), PRIOR)
    np.testing.assert_allclose(replayed(machine(filter), filter, log)[0][[0, 2]], filter.run(log).mean, atol=1e-8)


@slow
def test_a_new_input_hides_no_warning_and_a_long_gap_is_no_breakdown(machine):
    board = machine(EKF(pendulum(lambda t: np.sin(t)), sensors(gate=5), PRIOR))
    assert board.update(0.1, [60, 0], [0]) == 0
    innovations = board.read("innovations", 2)
    assert board.update(0.1, None, [1]) == 0
    assert (board.warnings("filter"), list(board.read("innovations", 2))) == (SKIPPED, list(innovations))
    assert board.update(1e7) == TOO_MANY_STEPS
    assert board.update(0.2) == board.warnings("filter") == 0
