"""Long logs and many states: a filter keeps track, or says that it has not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

from itokit import filtering, sde
from itokit.filtering import Prior, Sensor

pytestmark = pytest.mark.filterwarnings("ignore::itokit.sde.AccuracyWarning")


def read_in_full(drift, start, times, sd, seed):
    """Return a truth from SciPy, a sensor on each state, and their simulated log."""
    truth = integrate.solve_ivp(drift, times[[0, -1]], start, t_eval=times, rtol=1e-8, atol=1e-8, method="DOP853").y.T
    sensors = [Sensor(f"y{i}", lambda t, x, u, p, i=i: x[i], sd) for i in range(len(start))]
    readings = truth + np.random.default_rng(seed).normal(0, sd, truth.shape)
    return truth, sensors, pd.DataFrame(readings, times, [sensor.name for sensor in sensors])


def test_the_unscented_filter_follows_lorenz_63_without_noise():
    def drift(t, x, u=None, p=None):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    start = np.array([1.509, -1.531, 25.46])
    truth, sensors, log = read_in_full(drift, start + 1, np.arange(400) / 4, 2**0.5, seed=0)
    estimate = filtering.UnscentedKalmanFilter(sde.Model(drift, states=3), sensors, Prior(start, sd=2**0.5)).run(log)
    assert np.sqrt(np.mean((estimate.mean - truth) ** 2)) < 1


@pytest.mark.slow
def test_forty_members_follow_lorenz_96():
    def drift(t, x, u=None, p=None):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    random = np.random.default_rng(0)
    start = integrate.solve_ivp(drift, (0, 5), random.normal(8, 1, 40)).y[:, -1]
    truth, sensors, log = read_in_full(drift, start, np.arange(600) / 20, 1, seed=1)
    parts = sde.Model(drift, states=40), sensors, Prior(start + random.normal(size=40), sd=1)
    estimate = filtering.EnsembleKalmanFilter(*parts, particles=40, seed=1).run(log)
    assert np.sqrt(np.mean((estimate.mean - truth) ** 2)) < 0.26
    assert 0.8 < estimate.coverage(truth).mean() < 0.95


@pytest.mark.slow
@pytest.mark.parametrize("coupling", [0, 1e-6])
def test_a_small_ensemble_keeps_the_spread_of_a_state_that_it_learns_nothing_of(sensor, coupling):
    model = sde.Model(lambda t, x, u, p: [coupling * x[1] - x[0], 0], lambda t, x, u, p: [[1], [0]], states=2)
    parts = model, [sensor()], Prior([0, 0], sd=1)
    log = filtering.simulate_log(*parts, np.arange(1000), seed=1)
    estimate = filtering.EnsembleKalmanFilter(*parts, particles=40, seed=1).run(log)
    assert 0.5 < estimate.sd[:, 1].min() <= estimate.sd[:, 1].max() < 2
    assert coupling or np.ptp(estimate.mean[:, 1]) < 1e-12


@pytest.fixture
def drive(study, measured):
    car, log = study("drive"), pd.read_csv(measured("drive.csv"))
    return (car.model, car.sensors, car.prior), log.set_index(log["millis"] / 1000)


@pytest.mark.parametrize(
    "kind",
    [
        filtering.ExtendedKalmanFilter,
        filtering.UnscentedKalmanFilter,
        pytest.param(filtering.MixtureFilter, marks=pytest.mark.slow),
    ],
)
def test_a_car_is_followed_to_the_end_of_its_log(drive, kind):
    estimate = kind(*drive[0], **{"seed": 1} if kind is filtering.MixtureFilter else {}).run(drive[1])
    assert estimate.mean[-1, :2] == pytest.approx([-7.52, -7.63], abs=0.01)
    assert estimate.log_likelihood == pytest.approx(-83_705, abs=10)
    assert not estimate.lost.size


@pytest.mark.slow
def test_particles_that_lose_the_car_say_so_first(drive):
    estimate = filtering.ParticleFilter(*drive[0], particles=2000, seed=1).run(drive[1])
    assert estimate.lost.size and "lost track" in estimate.warnings[0] and "MixtureFilter" in estimate.warnings[0]


def test_a_lost_filter_says_so_first_and_online_too(make, walk, sensor, table):
    parts, log = (
        (walk.with_params(q=0.01), [sensor(sd=0.1, gate=5)], Prior(0, sd=0.1)),
        table(range(30), y=[0] * 10 + [9] * 20),
    )
    estimate, online = make(*parts, default=True).run(log), make(*parts, default=True)
    assert estimate.lost.tolist() == list(range(19, 30))
    assert estimate.warnings[0].startswith("The filter lost track by time 19: sensor 'y'")
    online.run(log.iloc[:19])
    with warnings.catch_warnings(record=True, action="always") as caught:
        online.update(19, [9])
    assert "lost track by time 19" in str(caught[0].message)


def test_readings_that_share_a_time_all_have_their_innovations(make, walk, sensor, table):
    estimate = make(walk, [sensor()], Prior(0, 1)).run(table([0, 0, 0, 1], y=[1, 1, np.nan, 1]))
    assert estimate.times.tolist() == [0, 1] and estimate.diagnostics().loc["y", "readings"] == 3
    readings = estimate.readings()
    assert readings.index.tolist() == [0, 0, 1]
    assert readings["innovation"].to_numpy() == pytest.approx([2**-0.5, 6**-0.5, 21**-0.5], abs=make.error)


def test_all_132_theophylline_readings_are_judged(walk, sensor, measured):
    log = pd.read_csv(measured("theophylline.csv")).set_index("Time").sort_index()
    estimate = filtering.ExtendedKalmanFilter(walk, [sensor("DV")], Prior(0, 1)).run(log)
    assert (len(estimate.times), len(estimate.readings()), estimate.diagnostics().loc["DV", "readings"]) == (
        78,
        132,
        132,
    )


def test_an_impossible_log_survives_a_checkpoint(make_particles, walk, sensor, tmp_path):
    box = sensor(log_density=lambda y, t, x, u, p: np.where(abs(y - x[0]) < 1, np.log(0.5), -np.inf))
    first, second = (make_particles(walk, [box], Prior(0, 1), particles=100) for _ in range(2))
    first.update(0, [50])
    first.save(tmp_path / "checkpoint")
    assert second.resume(tmp_path / "checkpoint").log_likelihood == -np.inf


def navigator():
    """Position, velocity, a quaternion, and the biases of accelerometers and gyros, whose readings are the inputs."""

    def drift(t, x, u, p):
        scalar, vector, force, rate = x[6], x[7:10], u[:3] - x[10:13], u[3:] - x[13:]
        acceleration = force + 2 * np.cross(vector, np.cross(vector, force) + scalar * force) - np.array([0, 0, 9.81])
        return [
            *x[3:6],
            *acceleration,
            -vector @ rate / 2,
            *(scalar * rate + np.cross(vector, rate)) / 2,
            *-x[10:] / 300,
        ]

    def noise(t, x, u, p):
        (w, a, b, c), loadings = x[6:10], np.zeros((16, 12), dtype=object)
        loadings[3:6, :3], loadings[10:, 6:] = 0.02 * np.eye(3), np.diag([0.004] * 3 + [2e-4] * 3)
        loadings[6:10, 3:6] = 0.001 * np.array([[-a, -b, -c], [w, -c, b], [c, w, -a], [-b, a, w]])
        return loadings

    gps = [Sensor(f"gps{i}", lambda t, x, u, p, i=i: x[i], sd) for i, sd in enumerate([1.5, 1.5, 3, 0.1, 0.1, 0.2])]
    sds = [3] * 3 + [0.3] * 3 + [1e-4, 0.01, 0.01, 0.05] + [0.05] * 3 + [0.002] * 3
    return sde.Model(drift, noise, states=16, inputs=6), gps, Prior([0, 0, 0, 10, 0, 0, 1] + [0] * 9, sd=sds)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [filtering.ExtendedKalmanFilter, filtering.UnscentedKalmanFilter, filtering.MixtureFilter]
)
def test_the_bands_of_an_inertial_navigator_hold_the_truth(kind):
    parts, times = navigator(), np.arange(401) / 10
    waves = np.sin(np.outer(times, [0.3, 0.2, 0, 1, 0.7, 0.2])) * [0.5, 2, 0, 0.02, 0.02, 0.2] + [0, 0, 9.81, 0, 0, 0]
    log = pd.DataFrame(waves, times, parts[0].inputs)
    log[[sensor.name for sensor in parts[1]]] = np.where(times % 1, np.nan, 0)[:, None].repeat(6, axis=1)
    coverage = filtering.monte_carlo(kind(*parts), log, runs=60).coverage()
    assert coverage == pytest.approx([0.9] * 16, abs=0.05)
