"""Wide priors, long gaps, stiffness, chaos and bounds, against closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, io, linalg, stats

from itokit import filtering, sde
from itokit.filtering import Prior, Sensor

pytestmark = pytest.mark.parametrize(
    "kind", [filtering.ExtendedKalmanFilter, pytest.param(filtering.UnscentedKalmanFilter, marks=pytest.mark.slow)]
)
MU = 398600.4


def orbit(t, x, u=None, p=None):
    return [x[2], x[3], *(-MU * x[:2] / (x[0] ** 2 + x[1] ** 2) ** 1.5)]


@pytest.mark.slow
def test_an_orbit_keeps_its_thin_directions_for_ten_revolutions(kind, sensor):
    perigee, sds = 24400 * 0.27, np.array([0.01, 0.01, 1e-5, 1e-5])
    start, end = np.array([perigee, 0, 0, np.sqrt(MU * 1.73 / perigee)]), 20 * np.pi * np.sqrt(24400**3 / MU)
    ahead = kind(sde.Model(orbit, states=4), [sensor()], Prior(start, sd=sds, start=0), check=False).forecast([end])
    assert np.hypot(*ahead.sd[0, :2]) == pytest.approx(98.0, rel=0.005)
    assert ahead.mean[0, :2] == pytest.approx(start[:2], abs=1)
    assert (ahead.sd > 0).all()


def test_a_bound_far_from_the_posterior_leaves_it_alone(kind, sensor, table):
    positive = sde.Model(lambda t, x, u, p: 0, states=["x"], bounds={"x": (0, None)})
    estimate = kind(positive, [sensor(sd=0.5)], Prior(1, sd=10)).run(table([0], y=[5]))
    assert (estimate.mean[0, 0], estimate.sd[0, 0]) == pytest.approx((4.99, 0.4994), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(("reading", "upper"), [(-0.2, np.inf), (0.3, 0.4), (-2.5, np.inf)])
def test_a_bounded_constant_is_truncated_once_however_many_rows_pass(kind, sensor, table, reading, upper, smooth):
    model = sde.Model(lambda t, x, u, p: 0, states=["x"], bounds={"x": (0, upper)})
    log = table(range(104), y=[reading] * 4 + [np.nan] * 100)
    estimate, precision = kind(model, [sensor()], Prior(0.2, sd=2)).run(log, smooth=smooth), 4 + 1 / 4
    mean, sd = (4 * reading + 0.2 / 4) / precision, precision**-0.5
    exact = stats.truncnorm(-mean / sd, (upper - mean) / sd, mean, sd)
    assert (estimate.mean[-1, 0], estimate.sd[-1, 0]) == pytest.approx((exact.mean(), exact.std()), rel=1e-5)


@pytest.mark.filterwarnings("ignore:Sensor .* has no readings")
@pytest.mark.parametrize("rows", [11, 1001])
def test_a_state_that_is_driven_into_a_wall_leaves_it_on_time(kind, sensor, table, rows):
    tank = sde.Model(lambda t, x, u, p: [u[0], x[0]], states=["level", "sum"], inputs=1, bounds={"level": (0, 1)})
    times = np.linspace(0, 5, rows)
    log = table(times, u1=np.where(times < 4, 1, -0.5), y=np.nan)
    estimate = kind(tank, [sensor()], Prior([0.5, 0], sd=[0.1, 0]), check=False).run(log)
    assert estimate.mean[-1] == pytest.approx([0.5, 0.37 + 3.5 + 0.75], abs=0.03)
    assert estimate.sd[-1, 0] < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "noise", "start", "upper", "mean"),
    [
        (lambda x: 0.05 * x, lambda x: 0.3 * x, 1, None, np.exp(0.5)),
        (lambda x: 0.04 - x, lambda x: 0.4 * np.sqrt(x), 0.04, None, 0.04),
        (lambda x: 0, lambda x: 0.3 * np.sqrt(x * (1 - x)), 0.1, 1, 0.1),
    ],
    ids=["growth", "cir", "wright-fisher"],
)
def test_a_bound_at_which_the_noise_vanishes_adds_no_mass(kind, sensor, drift, noise, start, upper, mean):
    model = sde.Model(lambda t, x, u, p: drift(x), lambda t, x, u, p: noise(x), states=["x"], bounds={"x": (0, upper)})
    assert kind(model, [sensor()], Prior(start, start=0)).forecast([10]).mean[0, 0] == pytest.approx(mean, rel=1e-4)


@pytest.mark.slow
def test_a_tank_runs_empty(kind, sensor, table):
    tank = sde.Model(lambda t, x, u, p: [-x[1] * np.sqrt(x[0]), 0], states=["h", "k"], bounds={"h": (0, None)})
    times = np.arange(0, 10, 0.25)
    levels = np.maximum(2 - times / 4, 0) ** 2 + np.random.default_rng(0).normal(0, 0.05, 40)
    estimate = kind(tank, [sensor(sd=0.05)], Prior([4, 0.4], sd=[1, 0.2]), check=False).run(table(times, y=levels))
    assert estimate.mean[-1] == pytest.approx([0, 0.5], abs=0.015)


def test_a_state_that_fills_its_room_gives_the_likelihood_of_a_uniform_one(kind, sensor, table):
    box = sde.Model(lambda t, x, u, p: 0, lambda t, x, u, p: 0.3, states=["x"], bounds={"x": (0, 1)})
    estimate = kind(box, [sensor(sd=0.2)], Prior(0.9, start=0)).run(table([1000], y=[0.8]))
    assert estimate.log_likelihood == pytest.approx(stats.norm.logcdf(1), abs=0.02)


def test_three_precise_sensors_on_a_wide_prior(kind, sensor, table):
    sensors = [sensor(name, 0.01) for name in "abc"]
    estimate = kind(sde.Model(lambda t, x, u, p: 0, states=1), sensors, Prior(0, sd=1e6)).run(
        table([0], a=[5.01], b=[4.99], c=[5.03])
    )
    assert (estimate.mean[0, 0], estimate.sd[0, 0]) == pytest.approx((5.01, 0.01 / 3**0.5), rel=1e-6)
    assert estimate.log_likelihood == pytest.approx(-11.911, abs=1e-3)


def test_a_prior_too_wide_for_the_digits_is_reported(kind, walk, sensor, table):
    with pytest.warns(sde.AccuracyWarning, match="round-off has spoilt the covariance"):
        kind(walk, [sensor(sd=0.01)], Prior(0, sd=1e15)).run(table([0], y=[1]))


def test_smoothing_from_a_wide_prior(kind, sensor, table):
    model = sde.Model(lambda t, x, u, p: [x[1], 0], lambda t, x, u, p: [[0], [1]], states=2)
    estimate = kind(model, [sensor()], Prior([0, 0], sd=1e7)).run(table(range(5), y=[1, 0, 4, 3, 3]), smooth=True)
    assert (*estimate.mean[0], estimate.sd[0, 0]) == pytest.approx((0.6087, 0.8146, 0.871), abs=5e-4)


def test_four_integrators_over_a_long_gap(kind, sensor, table):
    model = sde.Model(lambda t, x, u, p: [*x[1:], 0], lambda t, x, u, p: np.eye(4)[:, 3:], states=4)
    log = table([*np.arange(6) / 8, *31 + np.arange(8) / 8], y=0.0)
    estimate = kind(model, [sensor(sd=0.001)], Prior(np.zeros(4), sd=1)).run(log)
    assert estimate.sd[-1, 0] == pytest.approx(0.000957, abs=1e-6)


def test_a_fast_state_over_an_hour(kind, sensor, table):
    model = sde.Model(lambda t, x, u, p: -100 * x, lambda t, x, u, p: np.sqrt(200), states=1)
    estimate = kind(model, [sensor()], Prior(0, sd=1)).run(table([0, 3600], y=[1, 1]))
    assert (estimate.mean[-1, 0], estimate.sd[-1, 0]) == pytest.approx((0.5, 0.5**0.5), rel=1e-9)


LINEAR = sde.Model(
    lambda t, x, u, p: np.array(list(p.values())).reshape(5, 5) @ x + np.eye(5)[0] * (u[0] + t),
    lambda t, x, u, p: np.eye(5)[:, 3:],
    states=5,
    inputs=1,
    params=dict.fromkeys(map(str, range(25)), 0.0),
    hold="linear",
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Sensor .* has no readings")
@given(st.integers(0, 1000), st.floats(-3, 3))
def test_any_linear_model_is_exact_over_any_gap(kind, sensor, table, seed, decades):
    random, gap = np.random.default_rng(seed), 10.0**decades
    skew, rates = random.normal(size=(5, 5)), 10 ** random.uniform(-1, 4, 5)
    a = skew - skew.T - np.diag(rates)
    model = LINEAR.with_params(**dict(zip(LINEAR.params, a.ravel())))
    estimate = kind(model, [sensor()], Prior(np.ones(5), sd=1)).run(table([0, gap], u1=[1, 1 + 2 * gap], y=np.nan))
    transition, settled = linalg.expm(a * gap), linalg.solve_continuous_lyapunov(a, -np.diag([0, 0, 0, 1, 1.0]))
    slope = -np.linalg.solve(a, 3 * np.eye(5)[0])
    offset = np.linalg.solve(a, slope - np.eye(5)[0])
    assert estimate.mean[-1] == pytest.approx(offset + slope * gap + transition @ (1 - offset), rel=1e-7, abs=1e-9)
    assert estimate.cov[-1] == pytest.approx(settled + transition @ (np.eye(5) - settled) @ transition.T, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("stiffness", [1e3, 1e8])
def test_a_stiff_nonlinear_model_follows_its_moment_equations(kind, sensor, stiffness):
    """The belief is narrow, so both filters must give the linearisation about the mean."""

    def drift(t, x, u=None, p=None):
        return [stiffness * (np.sin(x[1]) - x[0] * (1 + x[1] ** 2)), 1 - 0.5 * x[0] - 0.1 * x[1]]

    def moments(t, z):
        x, cov = z[:2], z[2:].reshape(2, 2)
        slope = np.array([[-stiffness * (1 + x[1] ** 2), stiffness * (np.cos(x[1]) - 2 * x[0] * x[1])], [-0.5, -0.1]])
        return [*drift(t, x), *(slope @ cov + cov @ slope.T + noise @ noise.T).ravel()]

    noise = 1e-3 * np.diag([stiffness**0.5, 1])
    exact = integrate.solve_ivp(moments, (0, 3), [1, 0, 1e-6, 0, 0, 1e-6], "Radau", rtol=1e-9, atol=1e-15).y[:, -1]
    model = sde.Model(drift, lambda t, x, u, p: noise, states=2)
    ahead = kind(model, [sensor()], Prior([1, 0], sd=1e-3, start=0)).forecast([3])
    assert ahead.scheme == "exponential"
    assert ahead.mean[0] == pytest.approx(exact[:2], abs=1e-5)
    assert ahead.cov[0].ravel() == pytest.approx(exact[2:], rel=0.01)


def test_a_given_step_is_of_fourth_order(kind, sensor):
    model = sde.Model(lambda t, x, u, p: [x[1], -np.sin(x[0])], lambda t, x, u, p: [[0], [1e-4]], states=2)
    *runs, exact = (kind(model, [sensor()], Prior([1, 0], start=0), step=h).forecast([2]) for h in (0.1, 0.05, 0.002))
    for field in ("mean", "cov"):
        coarse, fine = (abs(getattr(run, field) - getattr(exact, field)).max() for run in runs)
        assert np.log2(coarse / fine) == pytest.approx(4, abs=0.2)


def test_a_given_step_that_is_unstable_is_reported(kind, sensor, table):
    model = sde.Model(lambda t, x, u, p: -35 * np.tanh(x), lambda t, x, u, p: 0.01, states=1)
    with pytest.warns(sde.AccuracyWarning, match="The step 0.1 is unstable"):
        kind(model, [sensor(sd=0.001)], Prior(0), step=0.1).run(table(np.arange(10) / 10, y=0.0))


def test_noise_within_a_gap_moves_the_unscented_mean(kind, sensor):
    model = sde.Model(lambda t, x, u, p: [0, x[0] ** 2], lambda t, x, u, p: [[1], [0]], states=2)
    mean = kind(model, [sensor()], Prior([0, 0], sd=[1, 0], start=0), check=False).forecast([2]).mean[0, 1]
    assert mean == pytest.approx(2 + 2 if kind is filtering.UnscentedKalmanFilter else 0, abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::itokit.sde.AccuracyWarning")
def test_a_drive_with_dry_friction(kind, study, measured, table):
    drive, record = study("emps"), io.loadmat(measured("emps.mat"), squeeze_me=True)
    log = table(record["t"], vir=record["vir"], qm=record["qm"])
    estimate = kind(drive.model, drive.sensors, drive.prior).run(log)
    assert abs(estimate.mean[:, 0] - record["qm"]).max() < 1e-5 and (estimate.sd > 0).all()


@pytest.mark.slow
def test_forty_range_sensors_find_a_point(kind, table):
    beacons, truth = np.random.default_rng(0).normal(0, 100, (40, 3)), np.array([1, -2, 0.5])
    sensors = [Sensor(f"r{i}", lambda t, x, u, p, b=b: np.linalg.norm(x - b), 0.1) for i, b in enumerate(beacons)]
    ranges = np.linalg.norm(truth - beacons, axis=1)
    log = table([0], **{sensor.name: [value] for sensor, value in zip(sensors, ranges)})
    estimate = kind(sde.Model(lambda t, x, u, p: 0 * x, states=3), sensors, Prior(truth + 0.3, sd=1)).run(log)
    slopes = (truth - beacons) / ranges[:, None]
    assert estimate.mean[0] == pytest.approx(truth, abs=0.01)
    assert estimate.cov[0] == pytest.approx(np.linalg.inv(np.eye(3) + slopes.T @ slopes / 0.01), abs=3e-5)
