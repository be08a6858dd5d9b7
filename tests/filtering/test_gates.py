"""Gates that weigh a row's readings together, and readings that are wild."""

import itertools

import numpy as np
import pytest

from itokit import filtering, sde
from itokit.filtering import Prior, Sensor, gates
from itokit.filtering.findings import Doubt

EKF = filtering.ExtendedKalmanFilter


@pytest.fixture(scope="module")
def spiked(table):
    """A random walk, three sensors of sd 0.1, and spikes of 1.5 that move from sensor to sensor."""
    generator = np.random.default_rng(1)
    x = generator.normal(size=30).cumsum()
    spikes = np.zeros((30, 3), bool)
    spikes[range(4, 30, 4), np.arange(7) % 3] = True
    y = x[:, None] + generator.normal(0, 0.1, (30, 3)) + 1.5 * spikes
    return table(range(30), a=y[:, 0], b=y[:, 1], c=y[:, 2]), spikes, np.nanmean(np.where(spikes, np.nan, y), axis=1)


def test_sensors_expose_a_spike_that_the_prediction_cannot(make, walk, sensor, spiked):
    log, spikes, average = spiked
    filter = make(walk, [sensor(name, 0.1, gate=5) for name in "abc"], Prior(0, sd=1), default=True)
    with pytest.warns(sde.AccuracyWarning, match="beyond its gate|collapsed"):
        estimate = filter.run(log)
    assert (estimate.rejected == spikes).all()
    assert estimate.mean[:, 0] == pytest.approx(average, abs=0.03)


@pytest.mark.slow
def test_a_spike_on_a_sensor_without_a_gate_is_used_and_discredits_no_other(walk, sensor, spiked):
    log, spikes, _ = spiked
    sensors = [sensor("a", 0.1), sensor("b", 0.1, gate=5), sensor("c", 0.1, gate=5)]
    with pytest.warns(sde.AccuracyWarning):
        estimate = EKF(walk, sensors, Prior(0, sd=1)).run(log)
    assert (estimate.rejected == spikes * [0, 1, 1]).all()
    (conflict,) = (each for each in estimate.warnings if each.kind is Doubt.CONFLICT)
    assert "at the times 4, 16, 28 were" in conflict


@pytest.mark.slow
def test_a_very_wide_prior_does_not_blind_the_gates(walk, sensor, table):
    sensors = [sensor(name, 0.1, gate=5) for name in "abc"]
    with pytest.warns(sde.AccuracyWarning, match="'b': skipped 1"):
        estimate = EKF(walk, sensors, Prior(0, sd=1e9)).run(table([0], a=7, b=8.5, c=7.1))
    assert estimate.mean.item() == pytest.approx(7.05)


def test_the_joint_test_is_that_of_each_readings_conditional_law():
    def conditional(residuals, cov, own, others):
        gain = np.linalg.solve(cov[np.ix_(others, others)], cov[others, own])
        return abs(residuals[own] - gain @ residuals[others]) / np.sqrt(cov[own, own] - gain @ cov[others, own])

    generator = np.random.default_rng(0)
    counts = set()
    for _ in range(50):
        factor = np.hstack([generator.normal(size=(9, 2)), 0.1 * np.eye(9)])
        cov = factor @ factor.T
        residuals = factor @ generator.normal(size=11) + generator.normal(size=9) * (generator.random(9) < 0.3)
        present = generator.random(9) < 0.8
        left = list(np.flatnonzero(present))
        for count in itertools.count():
            sizes = [conditional(residuals, cov, own, [each for each in left if each != own]) for own in left]
            if max(sizes) <= 4:
                counts.add(count)
                break
            del left[np.argmax(sizes)]
        found = gates.passing([4] * 9, present, np.zeros(9), residuals, cov)
        assert np.flatnonzero(found).tolist() == left
    assert counts >= {0, 1, 2}


@pytest.fixture(scope="module")
def spring():
    """It hardens, so a state that is thrown far out swings very fast."""
    model = sde.Model(lambda t, x, u, p: [x[1], -x[0] - x[0] ** 3 - x[1]], lambda t, x, u, p: [[0], [0.3]], states=2)
    parts = model, [Sensor("y", lambda t, x, u, p: x[0], 0.05)], Prior([1, 0], sd=0.1)
    return parts, filtering.simulate_log(*parts, np.arange(12) / 5, seed=1)


@pytest.mark.parametrize("wild", [-9999, 1e30, 1.7e308])
def test_a_wild_reading_is_named_and_changes_nothing(make, spring, wild):
    parts, log = spring
    filter = make(*parts, default=True)
    blank = filter.run(log.assign(y=log.y.where(log.index != 1)))
    with pytest.warns(sde.AccuracyWarning, match="skipped 1 readings .* at the times 1. "):
        estimate = filter.run(log.assign(y=log.y.where(log.index != 1, wild)))
    assert (estimate.mean - blank.mean) / blank.sd == pytest.approx(0, abs=0.1)


@pytest.mark.filterwarnings("ignore::itokit.sde.AccuracyWarning")
def test_far_readings_that_agree_mend_a_wrong_prior_but_a_repeated_code_does_not(table):
    furnace = sde.Model(lambda t, x, u, p: 8.1 - 1e-9 * x**4, lambda t, x, u, p: 0.3, states=1)
    times = np.arange(80) / 10
    readings = 300 + 0.1 * np.random.default_rng(1).normal(size=80)
    readings[50:70] = -9999
    parts = furnace, [filtering.Sensor("y", lambda t, x, u, p: x[0], sd=0.1)], Prior(0, sd=0.1)
    estimate = EKF(*parts).run(table(times, y=readings))
    assert estimate.mean[40:, 0] == pytest.approx(300, abs=0.5)
    online = EKF(*parts)
    assert np.array([online.update(time, [y]) for time, y in zip(times, readings)]) == pytest.approx(estimate.mean)


def test_a_linear_model_follows_a_far_reading_but_not_one_that_leaves_no_digits(walk, sensor, table):
    with pytest.warns(sde.AccuracyWarning):
        estimate = EKF(walk, sensor(), Prior(0, sd=1)).run(table([0, 1], y=[-9999, 1e30]))
    assert estimate.mean[:, 0] == pytest.approx(-9999 / 2)


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
def test_a_mixture_that_is_thrown_far_out_goes_on_as_one_gaussian(spring, smooth):
    parts, log = spring
    filter = filtering.MixtureFilter(*parts, seed=1)
    with pytest.warns(sde.AccuracyWarning) as caught:
        filter.run(log.assign(y=log.y.where(log.index != 0, 40)).iloc[:3], smooth=smooth)
    assert any("from its prediction at the times 0," in str(each.message) for each in caught)
    assert len(np.unique(filter.particles, axis=0)) == 1


@pytest.mark.slow
def test_a_failure_names_the_far_reading_before_it(sensor, table):
    model = sde.Model(lambda t, x, u, p: x**2, lambda t, x, u, p: 0.1, states=1)
    with pytest.raises(sde.NumericalError, match=r"from its prediction at the times 1\. .* broke down"):
        EKF(model, sensor(sd=0.1), Prior(0, sd=0.1)).run(table([0, 1, 2], y=[0, 50, 0]))
