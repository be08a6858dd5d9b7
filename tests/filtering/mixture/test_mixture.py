"""The mixture filter against exact filters, a filter on a grid, and the reference figures."""

import numpy as np
import pytest
from scipy import stats

from itokit import control, files, filtering, sde
from itokit.filtering import MixtureFilter, Prior, Sensor

GRID = np.linspace(-6, 6, 2401)
DECAY = sde.Model(lambda t, x, u, p: -0.2 * x, lambda t, x, u, p: 0.5, states=1)
DECAY_STEP = stats.norm.pdf(GRID[:, None], np.exp(-0.2) * GRID, 0.5 * np.sqrt((1 - np.exp(-0.4)) / 0.4)) * 0.005


def on_grid(prior, step, likelihoods):
    """Return the log-likelihood, and the filtered and the smoothed shares of the grid's points."""
    filtered, total, shares = [], 0, prior / prior.sum()
    for likelihood in likelihoods:
        total += np.log(shares @ likelihood)
        filtered.append(shares * likelihood / (shares @ likelihood))
        shares = step @ filtered[-1]
    smoothed = [filtered[-1]]
    for shares in filtered[-2::-1]:
        smoothed.insert(0, shares * (step.T @ (smoothed[0] / (step @ shares + 1e-300))))
    return total, np.array(filtered), np.array(smoothed)


def moments(shares, grid=GRID):
    return shares @ grid, np.sqrt(shares @ grid**2 - (shares @ grid) ** 2)


def test_a_precise_reading_of_a_square_leaves_two_peaks(table):
    readings = [1.9, 1.2, 2.3, 0.8, 0.5]
    total, shares, _ = on_grid(
        stats.norm.pdf(GRID, 0.3, 1.5), DECAY_STEP, [stats.norm.pdf(y, GRID**2, 0.05) for y in readings]
    )
    filter = MixtureFilter(DECAY, [Sensor("y", lambda t, x, u, p: x[0] ** 2, 0.05)], Prior(0.3, sd=1.5), seed=1)
    assert filter.run(table(range(5), y=readings)).log_likelihood == pytest.approx(total, abs=0.15)
    assert filter.weights @ (filter.particles[:, 0] > 0) == pytest.approx(shares[-1] @ (GRID > 0), abs=0.06)
    assert abs(filter.samples(100)) == pytest.approx(np.full((100, 1), 0.5**0.5), abs=0.12)
    assert filter.covariances.shape == (20_000, 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(
    ("options", "density"),
    [
        ({"value": lambda t, x, u, p: np.tanh(x[0]), "sd": 0.2}, lambda y: stats.norm.pdf(y, np.tanh(GRID), 0.2)),
        ({"value": 0, "sd": lambda t, x, u, p: np.exp(x[0])}, lambda y: stats.norm.pdf(y, 0, np.exp(GRID))),
        ({"value": lambda t, x, u, p: x[0], "sd": 0.3, "dof": 3}, lambda y: stats.t.pdf(y, 3, GRID, 0.3)),
    ],
    ids=["saturating", "volatility", "student"],
)
def test_sensors_that_one_gaussian_cannot_read(options, density, smooth):
    parts = DECAY, [Sensor("y", **options)], Prior(0, sd=1)
    log = filtering.simulate_log(*parts, range(30), seed=2)
    total, *shares = on_grid(stats.norm.pdf(GRID), DECAY_STEP, [density(y) for y in log["y"]])
    estimate, (mean, sd) = MixtureFilter(*parts, seed=1).run(log, smooth=smooth), moments(shares[smooth])
    assert estimate.log_likelihood == pytest.approx(total, abs=0.2)
    assert np.sqrt(np.mean(((estimate.mean[:, 0] - mean) / sd) ** 2)) < 0.08
    assert estimate.sd[:, 0] == pytest.approx(sd, rel=0.15)


def test_a_wall_reflects_the_particles(sensor):
    wall = sde.Model(lambda t, x, u, p: -1, lambda t, x, u, p: 1, states=["x"], bounds={"x": (0, None)})
    ahead = MixtureFilter(wall, [sensor()], Prior(0.5, start=0), seed=1).forecast(np.arange(1, 11))
    assert (ahead.mean[-1, 0], ahead.sd[-1, 0]) == pytest.approx((0.5, 0.5), abs=0.02)


@pytest.mark.parametrize("time", [30, pytest.param(10_000, marks=pytest.mark.slow)])
def test_particles_fill_the_room_between_two_walls(sensor, time):
    box = sde.Model(lambda t, x, u, p: 0, lambda t, x, u, p: 0.3, states=["x"], bounds={"x": (0, 1)})
    ahead = MixtureFilter(box, [sensor()], Prior(0.9, start=0), particles=4000, seed=1).forecast([time])
    assert (ahead.mean[0, 0], ahead.sd[0, 0]) == pytest.approx((0.5, 12**-0.5), abs=0.015)


def test_the_smoother_finds_a_heading_that_was_unknown(table):
    robot = sde.Model(
        lambda t, x, u, p: [np.cos(x[2]), np.sin(x[2]), 0],
        lambda t, x, u, p: 0.02 * np.eye(3),
        states=3,
        wrap={"x3": 2 * np.pi},
    )
    sensors, times = [Sensor(name, lambda t, x, u, p, i=i: x[i], 0.1) for i, name in enumerate("ab")], np.arange(10) / 2
    log = table(times, a=times * np.cos(1), b=times * np.sin(1))
    estimate = MixtureFilter(robot, sensors, Prior([0, 0, 0], sd=[1, 1, 3]), seed=0).run(log, smooth=True)
    assert estimate.mean[:, 2] == pytest.approx(np.ones(10), abs=0.02) and estimate.sd[:, 2].max() < 0.05


def test_a_bounded_constant_stays_one_gaussian(sensor, table):
    positive = sde.Model(lambda t, x, u, p: 0, states=["x"], bounds={"x": (0, None)})
    estimate = MixtureFilter(positive, [sensor(sd=0.5)], Prior(1, sd=10)).run(table([0], y=[5]))
    assert estimate.mean[0, 0] == pytest.approx(4.99, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
def test_it_is_the_kalman_filter_on_the_armadillo_log(study, measured, smooth):
    cell, log = study("armadillo"), files.read_log(measured("armadillo.csv")).loc[:415800]
    with pytest.warns(sde.AccuracyWarning):
        mixture, kalman = (
            kind(cell.model, cell.sensors, cell.prior).run(log, smooth=smooth)
            for kind in (MixtureFilter, filtering.ExtendedKalmanFilter)
        )
    assert mixture.log_likelihood == pytest.approx(331.058, abs=1e-3)
    assert mixture.mean == pytest.approx(kalman.mean, rel=1e-10) and mixture.sd == pytest.approx(kalman.sd, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"order": 1.5, "step": 1 / 16}])
def test_the_duffing_log_likelihood(study, duffing_log, options):
    duffing = study("duffing")
    runs = [MixtureFilter(duffing.model, duffing.sensors, duffing.prior, seed=seed, **options) for seed in range(3)]
    assert np.mean([filter.run(duffing_log).log_likelihood for filter in runs]) == pytest.approx(49.1, abs=0.3)


@pytest.mark.slow
def test_too_few_particles_give_wider_gaussians_and_a_warning():
    model = sde.Model(lambda t, x, u, p: 1 - x, lambda t, x, u, p: np.diag(0.2 * x), states=6)
    parts = model, [Sensor(f"y{i}", lambda t, x, u, p, i=i: x[i], 0.02) for i in range(6)], Prior(np.ones(6), sd=0.1)
    log = filtering.simulate_log(*parts, np.arange(20) / 4, seed=1)
    with pytest.warns(sde.AccuracyWarning, match="too few for a bend"):
        estimate = MixtureFilter(*parts, particles=200, bend=0.02, seed=1).run(log)
    assert estimate.mean == pytest.approx(filtering.UnscentedKalmanFilter(*parts).run(log).mean, abs=0.01)


@pytest.mark.slow
def test_a_stiff_model_takes_long_steps(sensor, table):
    def slow(x):
        return np.sin(x) - 0.3 * x

    stiff = sde.Model(lambda t, x, u, p: [x[1], 1e5 * (slow(x[0]) - x[1])], lambda t, x, u, p: [[0.7], [0]], states=2)
    reduced, log = (
        sde.Model(lambda t, x, u, p: slow(x), lambda t, x, u, p: 0.7, states=1),
        table(range(4), y=[0, 1, 2.5, 2]),
    )
    estimate = MixtureFilter(stiff, [sensor(sd=0.5)], Prior([0, 0], sd=[1, 0]), particles=1000, seed=1).run(log)
    expected = filtering.ParticleFilter(reduced, [sensor(sd=0.5)], Prior(0, sd=1), particles=100_000, seed=1).run(log)
    assert estimate.scheme == "exponential" and estimate.step > 0.01
    assert estimate.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.15)


@pytest.mark.slow
def test_it_closes_a_loop_as_the_kalman_filter_does(study):
    plant = study("lqg")
    parts, problem = (plant.model, plant.sensors, plant.prior), (plant.model, plant.cost, plant.prior)
    controller = control.lqr(*problem, period=0.1)
    mixture, kalman = (
        control.evaluate(*problem, controller, feedback=kind(*parts), paths=8, seed=1)
        for kind in (MixtureFilter, filtering.ExtendedKalmanFilter)
    )
    assert mixture.costs == pytest.approx(kalman.costs, rel=1e-8)
