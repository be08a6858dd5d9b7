"""Every filter and smoother against filters that are exact."""

import numpy as np
import pytest
from filterpy import kalman
from filterpy.common import van_loan_discretization
from scipy import stats

from itokit import filtering, sde
from itokit.filtering import Prior, Sensor

A, B, H = np.array([[0, 1], [-1, -0.4]]), np.array([[0], [0.8]]), np.array([[1.0, 0]])
OSCILLATOR = sde.Model(lambda t, x, u, p: A @ x, lambda t, x, u, p: B, states=2)
POSITION = Sensor("y", lambda t, x, u, p: x[0], 0.5)
TIMES = np.array([0.3, 1, 1.1, 2, 3.5, 3.6, 4, 5])
READINGS = np.array([0.8, 0.9, 0.3, -0.5, -1.1, -0.6, -0.2, 0.7])


def reference(cov):
    """Return filterpy's filtered and smoothed moments, and its log-likelihood."""
    exact = kalman.KalmanFilter(2, 1)
    exact.x, exact.P, exact.H, exact.R = np.array([1.0, 0]), cov, H, np.array([[0.25]])
    steps = [van_loan_discretization(A, B, dt) for dt in np.diff(TIMES, prepend=0)]
    means, covs, total = [], [], 0
    for (transition, noise), reading in zip(steps, READINGS):
        exact.predict(F=transition, Q=noise)
        exact.update(reading)
        means, covs, total = [*means, exact.x.copy()], [*covs, exact.P.copy()], total + exact.log_likelihood
    filtered = np.array(means), np.array(covs)
    return {False: filtered, True: exact.rts_smoother(*filtered, *map(list, zip(*steps)))[:2]}, total


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("variance", [0, 0.5])
def test_filters_and_smoothers_agree_with_filterpy(make, table, variance, smooth):
    moments, log_likelihood = reference(variance * np.eye(2))
    prior = Prior([1, 0], variance * np.eye(2), start=0)
    estimate = make(OSCILLATOR, [POSITION], prior).run(table(TIMES, y=READINGS), smooth=smooth)
    assert estimate.mean == pytest.approx(moments[smooth][0], abs=make.error)
    assert estimate.cov == pytest.approx(moments[smooth][1], abs=make.error)
    assert estimate.log_likelihood == pytest.approx(log_likelihood, abs=2 * make.error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"threshold": 0}, {"threshold": 1}, {"accuracy": "path", "order": 2}]
    + [{"resampling": name} for name in ("systematic", "stratified", "residual", "multinomial")],
)
def test_the_likelihood_does_not_depend_on_how_particles_are_drawn(make_points, table, options):
    cloud = make_points(OSCILLATOR, [POSITION], Prior([1, 0], start=0), **options)
    estimate = cloud.run(table(TIMES, y=READINGS))
    assert estimate.log_likelihood == pytest.approx(reference(np.zeros((2, 2)))[1], abs=2 * make_points.error)


@pytest.mark.parametrize("kind", [filtering.ExtendedKalmanFilter, filtering.UnscentedKalmanFilter])
@pytest.mark.parametrize(("order", "slope"), [(0.5, 1), (1.5, 2)])
def test_gaussian_filters_converge_at_their_schemes_order(table, kind, order, slope):
    exact = reference(np.eye(2))[0][False][0]
    runs = [kind(OSCILLATOR, [POSITION], Prior([1, 0], sd=1, start=0), order=order, step=h) for h in (0.05, 0.025)]
    coarse, fine = (abs(each.run(table(TIMES, y=READINGS)).mean - exact).max() for each in runs)
    assert np.log2(coarse / fine) == pytest.approx(slope, abs=0.15)


def test_the_smoother_conditions_on_all_data_at_once(make, walk, sensor, table):
    times, readings = np.array([1, 6, 6.1]), np.array([0.5, -1, -0.2])
    prior = 1 + np.minimum.outer(times, times)
    gain = prior @ np.linalg.inv(prior + np.eye(3))
    estimate = make(walk, [sensor()], Prior(0, 1, start=0)).run(table(times, y=readings), smooth=True)
    assert estimate.mean[:, 0] == pytest.approx(gain @ readings, abs=make.error)
    assert estimate.cov[:, 0, 0] == pytest.approx(np.diag(gain), abs=make.error)


@pytest.mark.slow
def test_particle_filters_agree_with_the_benes_filter(make_particles, sensor, table):
    m = variance = total = 0
    means, variances = [], []
    for dt, y in zip(np.diff(TIMES, prepend=0), READINGS):
        before, predicted = m, variance + dt
        m, variance = m + predicted / (predicted + 1) * (y - m), predicted / (predicted + 1)
        total += stats.norm.logpdf(y, before, np.sqrt(predicted + 1))
        total += np.log(np.cosh(m) / np.cosh(before)) + (variance - predicted) / 2
        means.append(m + variance * np.tanh(m))
        variances.append(variance + variance**2 / np.cosh(m) ** 2)
    benes = sde.Model(lambda t, x, u, p: np.tanh(x), lambda t, x, u, p: 1, states=1)
    estimate = make_particles(benes, [sensor()], Prior(0, start=0)).run(table(TIMES, y=READINGS))
    assert estimate.mean[:, 0] == pytest.approx(means, abs=make_particles.error)
    assert estimate.cov[:, 0, 0] == pytest.approx(variances, abs=make_particles.error)
    assert estimate.log_likelihood == pytest.approx(total, abs=2 * make_particles.error)


def test_the_unscented_update_is_filterpys(table):
    def sense(x):
        return np.array([np.hypot(x[0], x[1]) + x[0] ** 2])

    mean, cov = np.array([1, 0.5]), np.array([[0.2, 0.05], [0.05, 0.1]])
    theirs = kalman.UnscentedKalmanFilter(2, 1, 1, sense, lambda x, dt: x, kalman.MerweScaledSigmaPoints(2, 1, 0, 1))
    theirs.x, theirs.P, theirs.Q, theirs.R = mean, cov, np.zeros((2, 2)), np.array([[0.01]])
    theirs.predict()
    theirs.update(np.array([2.5]))
    ours = filtering.UnscentedKalmanFilter(
        OSCILLATOR, [Sensor("y", lambda t, x, u, p: sense(x), 0.1)], Prior(mean, cov)
    )
    with pytest.warns(sde.AccuracyWarning, match="One Gaussian may not do"):
        assert ours.update(0, [2.5]) == pytest.approx(theirs.x)
    assert ours.cov == pytest.approx(theirs.P)


def test_the_bridge_drives_a_filterpy_filter():
    step, (transition, noise) = filtering.Transition(OSCILLATOR), van_loan_discretization(A, B, 0.7)
    assert step.jacobian([1, 2], 0.7) == pytest.approx(transition, abs=1e-6)
    assert step.noise([1, 2], 0.7, cov=np.eye(2)) == pytest.approx(noise, abs=1e-6)
    theirs = kalman.UnscentedKalmanFilter(2, 1, 0.7, lambda x: H @ x, step, kalman.MerweScaledSigmaPoints(2, 1, 0, 1))
    theirs.x = np.array([1.0, 2])
    theirs.Q = step.noise(theirs.x, 0.7)
    theirs.predict()
    assert theirs.x == pytest.approx(transition @ [1, 2], abs=1e-6)
    assert pytest.approx(transition @ transition.T + noise, abs=1e-6) == theirs.P
