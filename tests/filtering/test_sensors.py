"""Counts, integrals, stale repeats, logged accuracies and cubic inputs, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

from itokit import control, filtering, sde
from itokit.filtering import ExtendedKalmanFilter, Prior, Sensor
from itokit.filtering.readings import stale_warnings
from itokit.filtering.sensors import SensorBank

nan = np.nan
CONSTANT = sde.Model(lambda t, x, u, p: 0, states=["x"], params={"k": 4})
DECAY = sde.Model(lambda t, x, u, p: -x, lambda t, x, u, p: 1, states=["x"])


def level(t, x, u, p):
    return x[0]


@pytest.mark.parametrize(
    ("options", "law"),
    [
        ({"distribution": "poisson"}, stats.poisson),
        (
            {"distribution": "negative_binomial", "dispersion": lambda t, x, u, p: p["k"]},
            lambda mean: stats.nbinom(4, 4 / (4 + mean)),
        ),
    ],
    ids=["poisson", "negative_binomial"],
)
def test_counts_give_the_posterior_of_a_grid(make_points, table, options, law):
    counts, grid = [3, 0, 7, 4], np.linspace(0.5, 10, 4001)
    density = np.prod([law(grid).pmf(count) for count in counts], axis=0)
    filter = make_points(CONSTANT, [Sensor("y", level, **options)], Prior.uniform(0.5, 10), jitter=False)
    estimate = filter.run(table(range(4), y=counts))
    assert estimate.log_likelihood == pytest.approx(np.log(density.mean()), abs=0.02)
    assert estimate.mean[-1, 0] == pytest.approx(np.average(grid, weights=density), abs=0.03)


def test_a_mixture_takes_counts(table):
    counts, grid = [3, 0, 7, 4], np.linspace(0.01, 10, 4001)
    density = stats.norm(5, 1).pdf(grid) * stats.poisson(grid[:, None]).pmf(counts).prod(axis=1)
    sensor = Sensor("y", level, distribution="poisson")
    filter = filtering.MixtureFilter(CONSTANT, [sensor], Prior(5, sd=1), particles=4000, seed=1)
    mean = filter.run(table(range(4), y=counts)).mean[-1, 0]
    assert mean == pytest.approx(np.average(grid, weights=density), abs=4 * 0.75 / np.sqrt(2000))


def test_simulated_counts_have_their_mean_and_variance():
    sensors = [
        Sensor("plain", level, distribution="poisson"),
        Sensor("wide", level, distribution="negative_binomial", dispersion=2),
        Sensor("events", level, distribution="poisson", integrated=True),
    ]
    log = filtering.simulate_log(CONSTANT, sensors, Prior(6, start=0), np.arange(1, 1001) / 2, seed=1)[
        ["plain", "wide", "events"]
    ]
    assert (log % 1 == 0).all(axis=None)
    assert log.mean().tolist() == pytest.approx([6, 6, 3], rel=0.08)
    assert log.var().tolist() == pytest.approx([6, 24, 3], rel=0.2)


def test_counts_of_events_between_readings(make_particles, table):
    times, counts = np.array([0.5, 2, 2.5, 4]), np.array([1, 6, nan, 9])
    sensor = Sensor("y", level, distribution="poisson", integrated=True)
    estimate = make_particles(CONSTANT, [sensor], Prior(3, start=0), particles=100).run(table(times, y=counts))
    assert estimate.log_likelihood == pytest.approx(stats.poisson.logpmf([1, 6, 9], [1.5, 4.5, 6]).sum(), abs=1e-6)


def test_a_count_of_zero_is_certain_where_its_mean_is(make_points, table):
    filter = make_points(CONSTANT, [Sensor("y", level, distribution="poisson")], Prior(0), particles=10)
    assert filter.run(table([0, 1], y=[0, 0])).log_likelihood == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("wrong", [2.5, -1])
def test_a_count_that_is_not_one_is_named(table, wrong):
    filter = filtering.ParticleFilter(CONSTANT, [Sensor("y", level, distribution="poisson")], Prior(1), particles=10)
    with pytest.raises(sde.InputError, match=f"reads {wrong} at time 7"):
        filter.run(table([0, 7], y=[1, wrong]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs an sd"),
        ({"sd": 1, "distribution": "poisson"}, "no sd"),
        ({"distribution": "negative_binomial"}, "go together"),
        ({"distribution": "poisson", "dispersion": 2}, "go together"),
        ({"distribution": "Poison"}, "'poisson'"),
        ({"distribution": "poisson", "repeats": "skip"}, "true counts repeat"),
        ({"sd": 1, "repeats": True}, "repeats"),
        ({"sd": 1, "integrated": True, "correlation": {"z": 0.5}}, "no correlation"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(options, message):
    with pytest.raises(sde.InputError, match=message):
        Sensor("y", level, **options)


@pytest.mark.slow
def test_continuous_observation_has_the_variance_of_kalman_and_bucy():
    parts = DECAY, [Sensor("dY", level, 0.5, integrated=True)], Prior(0, 1, start=0)
    log = filtering.simulate_log(*parts, 0.001 * np.arange(1, 5001), seed=1)
    estimate = ExtendedKalmanFilter(*parts).run(log)
    assert estimate.names == ("x",) and estimate.cov.shape == (5000, 1, 1)
    assert estimate.cov[-1, 0, 0] == pytest.approx((np.sqrt(5) - 1) / 4, abs=2e-4)
    assert estimate.diagnostics().loc["dY", "rms"] == pytest.approx(1, abs=0.03)


INTEGRALS = pd.DataFrame(
    {"dY": [0.3, nan, -0.4, nan, 1.2, 0.1], "y": [nan, 0.2, nan, 0.9, 1.1, nan]}, [0.5, 1, 1.5, 1.5, 3, 3.4]
)
READS_BOTH = DECAY, [Sensor("dY", level, 0.5, integrated=True), Sensor("y", level, 0.6)], Prior(0, 0.5, start=0)


def conditioned_on_all():
    """The stationary process on a fine grid, on which every reading is a weighted sum."""
    grid = np.arange(0, 3.4001, 0.005)
    cov, weights, variances = np.exp(-np.abs(grid - grid[:, None])) / 2, [], []
    for start, end in [(0, 0.5), (0.5, 1.5), (1.5, 3), (3, 3.4)]:
        weights.append(0.005 * np.clip(np.minimum(grid - start, end - grid) / 0.005 / 2 + 0.5, 0, 1).round(6))
        variances.append(0.25 * (end - start))
    weights += [np.isclose(grid, time) for time in (1, 1.5, 3)]
    weights, values = np.array(weights, dtype=float), [0.3, -0.4, 1.2, 0.1, 0.2, 0.9, 1.1]
    joint = weights @ cov @ weights.T + np.diag(variances + [0.36] * 3)
    means = cov @ weights.T @ np.linalg.solve(joint, values)
    return stats.multivariate_normal(cov=joint).logpdf(values), np.interp([0.5, 1, 1.5, 3, 3.4], grid, means)


def test_integrals_over_uneven_spans_are_smoothed_as_a_joint_gaussian(make):
    log_likelihood, means = conditioned_on_all()
    filter = make(*READS_BOTH)
    estimate = filter.run(INTEGRALS, smooth=True)
    assert estimate.log_likelihood == pytest.approx(log_likelihood, abs=make.error)
    assert estimate.mean[:, 0] == pytest.approx(means, abs=make.error)
    assert (filter.model, filter.mean.shape, filter.cov.shape, filter.samples(3).shape) == (DECAY, (1,), (1, 1), (3, 1))
    assert make.exact or filter.particles.shape[1] == 1


def test_history_goes_on_through_updates_and_a_checkpoint(make, tmp_path):
    sensors = [READS_BOTH[1][0], Sensor("y", level, 0.6, repeats="skip")]
    first, second, whole = (
        make(DECAY, sensors, READS_BOTH[2], **({} if make.exact else {"particles": 500})) for _ in range(3)
    )
    for number, (time, row) in enumerate(INTEGRALS.assign(y=INTEGRALS["y"].ffill()).iterrows()):
        if number == 2:
            first.save(tmp_path / "half")
            first = second.resume(tmp_path / "half")
        first.update(time, row)
    assert first.log_likelihood == pytest.approx(whole.run(INTEGRALS).log_likelihood, abs=1e-9)


def test_the_first_reading_only_starts_an_integral_and_a_second_one_at_its_time_is_refused(table):
    filter = ExtendedKalmanFilter(CONSTANT, [Sensor("y", level, 1, integrated=True)], Prior(1))
    assert filter.run(table([5, 9], y=[77, 6])).log_likelihood == pytest.approx(stats.norm(4, 2).logpdf(6))
    with pytest.raises(sde.InputError, match="twice at time 9"):
        filter.run(table([5, 9, 9], y=[0, 6, 1]))


def test_simulated_integrals_span_the_blanks_of_a_log():
    trials = filtering.monte_carlo(ExtendedKalmanFilter(*READS_BOTH), INTEGRALS, runs=600)
    assert np.mean((trials.errors / trials.sd) ** 2) == pytest.approx(1, abs=0.1)


def test_a_simulated_closed_loop_refuses_an_integrated_sensor():
    model = sde.Model(lambda t, x, u, p: u - x, states=1, inputs=1)
    filter = ExtendedKalmanFilter(model, [Sensor("y", level, 1, integrated=True)], Prior(0, 1))
    with pytest.raises(sde.InputError, match="integrated"):
        control.evaluate(model, control.Cost(horizon=1), 0, None, period=0.5, feedback=filter)


def test_repeated_values_are_no_readings(table):
    filter = ExtendedKalmanFilter(CONSTANT, [Sensor("y", level, 1, repeats="skip")], Prior(0, 1))
    estimate = filter.run(table(range(7), y=[1, 1, nan, 1, 2, 2, 1]))
    assert (estimate.mean[-1, 0], estimate.cov[-1, 0, 0]) == pytest.approx((1, 1 / 4))
    assert estimate.readings().index.tolist() == [0, 4, 6]


@pytest.mark.parametrize(
    ("column", "stale"),
    [
        (lambda noise: noise[:200].repeat(5), True),
        (lambda noise: noise[:200].cumsum().round().repeat(5), True),
        (lambda noise: noise[:300].repeat(1 + np.arange(300) % 7), True),
        (lambda noise: noise, False),
        (lambda noise: (0.1 * noise.cumsum()).round(), False),
        (lambda noise: np.minimum(np.sin(np.arange(1000) / 40) + 0.01 * noise, 0.2), False),
    ],
    ids=["copied", "rounded and copied", "unevenly copied", "fresh", "rounded", "saturated"],
)
def test_copies_look_stale_and_rounding_does_not(column, stale):
    values = column(np.random.default_rng(0).normal(size=1000))
    assert any(stale_warnings(SensorBank.of(CONSTANT, Sensor("y", level, 1)), values[:, None])) == stale


def test_an_accuracy_that_comes_with_each_reading(table):
    model = sde.Model(lambda t, x, u, p: 0, states=1, inputs=["accuracy"])
    filter = ExtendedKalmanFilter(model, [Sensor("y", level, lambda t, x, u, p: u[0])], Prior(0, sd=1e4))
    estimate = filter.run(table([0, 1, 2, 2], y=[nan, 1, 2, 4], accuracy=[nan, 1, 2, 0.5]))
    assert estimate.mean[-1, 0] == pytest.approx(np.average([1, 2, 4], weights=[1, 1 / 4, 4]), rel=1e-6)
    with pytest.raises(sde.InputError, match="first reading that needs it, at 1"):
        filter.run(table([0, 1, 2], y=[nan, 1, 2], accuracy=[nan, nan, 2]))
    with pytest.warns(sde.AccuracyWarning):
        assert "sd of 0 at the times 2" in " ".join(filter.run(table([1, 2], y=[1, 2], accuracy=[1, 0])).warnings)


SUMMING = sde.Model(lambda t, x, u, p: u, states=1, inputs=["u"], hold="cubic")
UNEVEN = np.array([0, 0.4, 1.1, 1.5, 2.3, 2.6, 3.4, 4])


def test_every_filter_follows_a_cubic_input(make, table):
    filter = make(SUMMING, [Sensor("y", level, 1)], Prior(0), **({} if make.exact else {"particles": 50}))
    estimate = filter.run(table(UNEVEN, u=np.sin(2 * UNEVEN), y=[0] + [nan] * 7))
    assert estimate.mean[:, 0] == pytest.approx(
        CubicSpline(UNEVEN, np.sin(2 * UNEVEN)).antiderivative()(UNEVEN), abs=1e-7
    )


def test_updates_and_forecasts_follow_a_cubic_input():
    filter = ExtendedKalmanFilter(SUMMING, [Sensor("y", level, 1)], Prior(0))
    means = np.array([filter.update(time, inputs=[time**3])[0] for time in UNEVEN])
    assert np.diff(means)[2:] == pytest.approx(np.diff(UNEVEN**4 / 4)[2:])
    later = np.linspace(4, 6, 6)
    ahead = filter.forecast([4.7, 6], pd.DataFrame({"u": later**3}, later))
    assert ahead.mean[:, 0] - means[-1] == pytest.approx((ahead.times**4 - 4**4) / 4)


def test_the_accuracy_of_an_integral_is_that_of_its_own_row(table):
    model = sde.Model(lambda t, x, u, p: 0, states=1, inputs=["accuracy"])
    filter = ExtendedKalmanFilter(
        model, [Sensor("y", level, lambda t, x, u, p: u[0], integrated=True)], Prior(0, sd=100)
    )
    estimate = filter.run(table([0, 1, 2, 6], y=[nan, 3, 4, 12.4], accuracy=[nan, 0.1, 10, 0.1]))
    assert estimate.mean[-1, 0] == pytest.approx(np.average([3, 4, 3.1], weights=[100, 0.01, 400]), rel=1e-6)


def test_a_column_without_readings_is_named(table):
    with pytest.warns(sde.AccuracyWarning, match="Sensor 'y' has no readings"):
        ExtendedKalmanFilter(CONSTANT, [Sensor("y", level, 1)], Prior(0, 1)).run(table([0, 1], y=[nan, nan]))
