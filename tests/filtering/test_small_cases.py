"""Small inputs on which filters tend to go wrong, for every filter."""

import numpy as np
import pytest
from scipy import stats

from itokit import filtering, sde
from itokit.filtering import Prior, Sensor

UNIT = Prior(0, 1, start=0)


def last(estimate):
    return estimate.mean[-1, 0], estimate.cov[-1, 0, 0]


def test_one_step_of_a_random_walk(make, walk, sensor, table):
    estimate = make(walk, [sensor()], UNIT).run(table([1], y=[1]))
    assert last(estimate) == pytest.approx((2 / 3, 2 / 3), abs=make.error)
    assert estimate.log_likelihood == pytest.approx(stats.norm.logpdf(1, 0, 3**0.5), abs=make.error)
    assert estimate.innovations[0, 0] == pytest.approx(3**-0.5, abs=make.error)


@pytest.mark.parametrize(
    "rows", [{"times": [1], "a": [1], "b": [1]}, {"times": [1, 1], "a": [1, None], "b": [None, 1]}]
)
def test_two_sensors_on_one_row_or_two(make, walk, sensor, table, rows):
    estimate = make(walk, [sensor("a"), sensor("b")], UNIT).run(table(**rows))
    assert estimate.times.tolist() == [1]
    assert last(estimate) == pytest.approx((0.8, 0.4), abs=make.error)


@pytest.mark.parametrize("start", [None, 5])
def test_a_reading_at_the_priors_time_is_used(make, walk, sensor, table, start):
    estimate = make(walk, [sensor()], Prior(0, 1, start=start)).run(table([5], y=[1]))
    assert last(estimate) == pytest.approx((0.5, 0.5), abs=make.error)


def test_a_blank_alone_is_skipped(make, walk, sensor, table):
    log = table([1, 2, 3], a=[0, np.nan, 0], b=[np.nan] * 3)
    with pytest.warns(sde.AccuracyWarning, match="'b' has no readings"):
        estimate = make(walk, [sensor("a"), sensor("b")], UNIT).run(log)
    assert estimate.cov.ravel() == pytest.approx([2 / 3, 5 / 3, 8 / 11], abs=make.error)
    assert estimate.log_likelihoods[1] == 0
    assert estimate.log_likelihood == pytest.approx(stats.norm.logpdf(0, 0, np.sqrt([3, 11 / 3])).sum(), abs=make.error)


def test_log_weights_far_below_zero_give_a_finite_mean(walk, table):
    steep = Sensor("y", lambda t, x, u, p: x[0], 1, log_density=lambda y, t, x, u, p: -1000 - x[0])
    estimate = filtering.ParticleFilter(walk, [steep], Prior.from_samples([0, 1]), particles=2).run(table([0], y=[0]))
    assert estimate.mean[0, 0] == pytest.approx(1 / (1 + np.e))
    assert estimate.log_likelihood == pytest.approx(-1000 + np.log((1 + 1 / np.e) / 2))


def test_a_far_reading_is_named_and_used(make, walk, sensor, table):
    with pytest.warns(sde.AccuracyWarning) as caught:
        estimate = make(walk, [sensor("gps")], UNIT).run(table([1, 2.5], gps=[0, 1e4]))
    assert "Sensor 'gps' was more than 6 sd from its prediction at the times 2.5" in str(caught[0].message)
    assert np.isfinite(estimate.mean).all() and not estimate.rejected.any()


def test_an_impossible_reading_is_named_and_skipped(make_particles, walk, sensor, table):
    box = sensor("box", log_density=lambda y, t, x, u, p: np.where(abs(y - x[0]) < 1, np.log(0.5), -np.inf))
    with pytest.warns(sde.AccuracyWarning, match="'box': skipped 1 .* times 1"):
        estimate = make_particles(walk, [box, sensor()], UNIT).run(table([1], box=[50], y=[1]))
    assert last(estimate) == pytest.approx((2 / 3, 2 / 3), abs=make_particles.error)
    assert estimate.log_likelihood == -np.inf


def test_a_gate_skips_only_the_outlier(make, walk, sensor, table):
    with pytest.warns(sde.AccuracyWarning, match="'a': skipped 1"):
        estimate = make(walk, [sensor("a", gate=4), sensor("b", gate=4)], UNIT).run(table([1], a=[30], b=[1]))
    assert estimate.rejected.tolist() == [[True, False]]
    assert last(estimate) == pytest.approx((2 / 3, 2 / 3), abs=make.error)


def test_a_bearing_crosses_pi_without_a_jump(make, table):
    turning = sde.Model(lambda t, x, u, p: [-x[1], x[0]], lambda t, x, u, p: 0.02 * np.eye(2), states=2)
    bearing = Sensor("y", lambda t, x, u, p: np.arctan2(x[1], x[0]), 0.05, wrap=2 * np.pi)
    angles = np.pi + np.linspace(-0.3, 0.3, 7)
    prior = Prior([np.cos(angles[0]), np.sin(angles[0])], sd=0.03)
    estimate = make(turning, [bearing], prior).run(table(angles, y=np.angle(np.exp(1j * angles))))
    assert estimate.mean == pytest.approx(np.column_stack([np.cos(angles), np.sin(angles)]), abs=0.005)
    assert abs(estimate.innovations).max() < 0.05


def test_a_covariance_may_be_asymmetric_by_round_off_only(make, sensor, table):
    still = sde.Model(lambda t, x, u, p: [0, 0], states=2)
    estimate = make(still, [sensor()], Prior([0, 0], [[1, 0.5], [0.5 + 1e-15, 1]])).run(table([0], y=[1]))
    assert estimate.mean[0] == pytest.approx([0.5, 0.25], abs=make.error)
    for cov in ([[1, 0.5], [0.4, 1]], [[1, 2], [2, 1]], [1, 1]):
        with pytest.raises(sde.InputError, match="cov"):
            make(still, [sensor()], Prior([0, 0], cov))


def test_correlated_sensors(make, walk, sensor, table):
    estimate = make(walk, [sensor("a", correlation={"b": 0.5}), sensor("b", 2)], UNIT).run(table([1], a=[1], b=[-1]))
    spread = np.array([[3, 3], [3, 6]])
    assert last(estimate) == pytest.approx(([2, 2] @ np.linalg.solve(spread, [1, -1]), 2 / 3), abs=make.error)
    assert estimate.log_likelihood == pytest.approx(
        stats.multivariate_normal(cov=spread).logpdf([1, -1]), abs=make.error
    )


def test_student_errors_and_a_uniform_prior(make_particles, walk, sensor, table):
    x = np.linspace(-1, 3, 40_001)
    density = stats.t.pdf(2.5, 3, x, 0.5)
    estimate = make_particles(walk, [sensor(sd=0.5, dof=3)], Prior.uniform(-1, 3)).run(table([0], y=[2.5]))
    expected = np.average(x, weights=density), np.log(density.mean())
    assert (estimate.mean[0, 0], estimate.log_likelihood) == pytest.approx(expected, abs=make_particles.error)
    with pytest.raises(sde.InputError, match="needs Gaussian"):
        filtering.UnscentedKalmanFilter(walk, [sensor(dof=3)], UNIT)


@pytest.mark.filterwarnings("ignore:Sensor .* has no readings")
def test_noise_that_depends_on_the_state_is_averaged_over_the_belief(make, sensor, table):
    growth = sde.Model(lambda t, x, u, p: 0, lambda t, x, u, p: 0.5 * x, states=1)
    estimate = make(growth, [sensor()], UNIT).run(table([1], y=[np.nan]))
    assert estimate.cov[0, 0, 0] == pytest.approx(np.exp(0.25), abs=1.5 * make.error)


def test_a_rows_sensors_see_its_input_which_then_acts(make, table):
    integrator = sde.Model(lambda t, x, u, p: u, states=1, inputs=["u"])
    log = table([0, 1, 2, 3], u=[1, -1, np.nan, 2], y=[1, 0, -1, 1])
    estimate = make(integrator, [Sensor("y", lambda t, x, u, p: x[0] + u[0], 1)], Prior(0)).run(log)
    assert estimate.mean[:, 0] == pytest.approx([0, 1, 0, -1], abs=1e-9)
    assert estimate.innovations == pytest.approx(np.zeros((4, 1)), abs=1e-9)


@pytest.mark.filterwarnings("ignore:The cloud collapsed at the times 201 ")  # that reading is far out by chance
def test_a_constant_state_does_not_collapse(make_points, sensor, table):
    drifting = sde.Model(lambda t, x, u, p: [x[1], 0], lambda t, x, u, p: [[1], [0]], states=2)
    random = np.random.default_rng(1)
    log = table(range(300), y=np.cumsum(random.normal(0.5, 1, 300)) + random.normal(size=300))
    parts = drifting, [sensor()], Prior([0, 0], sd=1)
    exact, cloud = filtering.ExtendedKalmanFilter(*parts).run(log), make_points(*parts, particles=3000)
    estimate = cloud.run(log)
    assert len(np.unique(cloud.particles[:, 1])) == 3000
    assert estimate.mean[-1, 1] == pytest.approx(exact.mean[-1, 1], abs=exact.sd[-1, 1])
    assert estimate.sd[-1, 1] == pytest.approx(exact.sd[-1, 1], rel=0.3)


@pytest.mark.slow
def test_a_blow_up_is_an_error_that_leaves_the_filter_as_it_was(make, sensor):
    options = {} if make.exact else {"particles": 10, "step": 0.01}
    online = make(sde.Model(lambda t, x, u, p: x**2, states=1), [sensor()], Prior(1, start=0), **options)
    with pytest.raises(sde.NumericalError, match=r"between the times 0 and 2.*x1 = 1"):
        online.update(2, [1])
    assert online.update(0.5) == pytest.approx([2], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forcing", "area"),
    [(lambda t: np.sin(2 * np.pi * t) ** 2, 6), (lambda t: np.where((t >= 8) & (t < 8.5), 2, 0), 1)],
)
def test_forcing_between_rows_is_not_stepped_over(make, sensor, table, forcing, area):
    forced = sde.Model(lambda t, x, u, p: forcing(t), lambda t, x, u, p: 0.1, states=1)
    options = {} if make.exact else {"particles": 1000}
    with pytest.warns(sde.AccuracyWarning, match="no readings"):
        estimate = make(forced, [sensor()], UNIT, **options).run(table([12], y=[np.nan]))
    assert estimate.mean[0, 0] == pytest.approx(area, abs=0.002 if make.exact else 0.15)
    assert filtering.Transition(forced)([0], 12) == pytest.approx([area], abs=0.002)


def test_an_unknown_heading_is_found_from_one_reading(make, walk, sensor, table):
    # An ensemble's members at the very cut may settle a whole turn away, which is the same heading.
    reach = 3 if make.method == "enkf" else np.pi
    estimate = make(walk, [sensor(sd=0.1, wrap=2 * np.pi)], Prior.uniform(-reach, reach)).run(table([0], y=[1]))
    assert last(estimate) == pytest.approx((1, 0.01), abs=0.005)


@pytest.mark.parametrize("kind", [filtering.ExtendedKalmanFilter, filtering.UnscentedKalmanFilter])
def test_smoothing_survives_a_wide_prior(kind, sensor, table):
    """Without noise, the smoother is a straight line's least-squares fit."""
    coasting = sde.Model(lambda t, x, u, p: [x[1], 0], states=2)
    estimate = kind(coasting, [sensor(sd=1e-3)], Prior([0, 0], sd=100)).run(
        table(range(4), y=np.arange(4.0)), smooth=True
    )
    assert estimate.sd[0] == pytest.approx(1e-3 * np.sqrt([0.7, 0.2]), rel=1e-3)


@pytest.mark.slow
def test_smoothing_survives_a_state_that_decays_to_nothing(sensor, table):
    fading = sde.Model(lambda t, x, u, p: [x[1] - x[0], -2 * x[1]], lambda t, x, u, p: [[1], [0]], states=2)
    parts = fading, [sensor(sd=0.1)], Prior([1, 1], sd=1)
    log = filtering.simulate_log(*parts, np.arange(400), seed=1)
    long, short = (filtering.ExtendedKalmanFilter(*parts).run(rows, smooth=True) for rows in (log, log.iloc[:15]))
    assert long.mean[0] == pytest.approx(short.mean[0], abs=1e-6)
    assert long.cov[0] == pytest.approx(short.cov[0], abs=1e-6)
