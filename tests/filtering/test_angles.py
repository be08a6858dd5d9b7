"""States that are angles, in every filter, summary and plot."""

import numpy as np
import pytest
from scipy import stats

from itokit import files, filtering, sde
from itokit.filtering import Prior, Sensor

TURN = 2 * np.pi
HEADING = sde.Model(lambda t, x, u, p: 0, lambda t, x, u, p: 0.05, states=["heading"], wrap={"heading": TURN})
COMPASS = [3.1, -3.1, 3.12, -3.13, 3.14]


def off(angle, expected, turn=TURN):
    return abs((angle - expected + turn / 2) % turn - turn / 2)


@pytest.mark.filterwarnings("ignore:The cloud collapsed")
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("wrap", [TURN, None])
def test_a_compass_that_reads_across_the_cut(make, sensor, table, wrap, smooth):
    filter = make(HEADING, [sensor(sd=0.1, wrap=wrap)], Prior.uniform(-np.pi, np.pi), default=True)
    estimate = filter.run(table(range(5), y=COMPASS), smooth=smooth)
    assert off(estimate.mean[-1, 0], 3.141) < 0.005 and estimate.sd[-1, 0] == pytest.approx(0.063, abs=0.003)
    assert np.ptp(estimate.mean) < 0.1 and estimate.sd.max() < 0.11
    assert np.ptp(filter.samples(20)) < 0.5


def test_a_sensor_in_degrees_takes_its_turn_from_the_state(make, table):
    degrees = Sensor("y", lambda t, x, u, p: 90 - x[0] * 180 / np.pi, 1)
    estimate = make(HEADING, [degrees], Prior(0, sd=0.03)).run(table([0], y=[450]))
    assert abs(estimate.innovations[0, 0]) < 0.02


def test_a_heading_that_is_forgotten_is_uniform(make, sensor):
    ahead = make(HEADING, [sensor()], Prior(1, start=0)).forecast([1e5])
    assert ahead.sd[0, 0] == pytest.approx(TURN / 12**0.5, rel=0.02)


def test_errors_are_taken_the_short_way(sensor, table):
    filter = filtering.ExtendedKalmanFilter(HEADING, [sensor(sd=0.1)], Prior(0, sd=10))
    estimate = filter.run(table(range(5), y=COMPASS))
    assert estimate.coverage(np.full((5, 1), -3.14)) == 1
    truth = next(line for line in estimate.plot(np.full((5, 1), -3.14)).axes[0].lines if line.get_label() == "truth")
    assert truth.get_ydata() == pytest.approx([TURN - 3.14] * 5)
    assert filtering.monte_carlo(filter, range(20), runs=50).coverage() == pytest.approx([0.9], abs=0.05)


def test_summaries_are_taken_on_the_circle():
    start = Prior.from_samples([3.1, -3.1])
    summary = sde.summarize(HEADING, start, [0, 1], paths=300_000, seed=1)
    assert off(summary.mean[1, 0], np.pi) < 1e-3
    assert summary.sd[1, 0] == pytest.approx(np.hypot(np.pi - 3.1, 0.05), rel=0.01)
    low, high = sde.simulate(HEADING, start, [0, 1], paths=100, seed=1).plot().axes[0].get_ylim()
    assert high - low < 1


def test_a_mean_at_the_cut_does_not_jump_between_turns(make, sensor):
    start, times = Prior.from_samples([3.1, -3.1], start=0), np.arange(30)
    assert np.ptp(sde.summarize(HEADING, start, times, paths=200, seed=1).mean) < 0.2
    assert np.ptp(make(HEADING, [sensor()], start, default=True).forecast(times).mean) < 0.2


def test_the_spread_of_a_gaussian_on_the_circle():
    x = np.linspace(-np.pi, np.pi, 20_001)
    for sd in (0.4, 0.6, 1.5, 3):
        density = sum(stats.norm.pdf(x + TURN * k, scale=sd) for k in range(-5, 6))
        expected = np.trapezoid(x**2 * density, x)
        still = sde.Model(lambda t, x, u, p: 0, states=1, wrap={"x1": TURN})
        filter = filtering.ExtendedKalmanFilter(
            still, filtering.Sensor("y", lambda t, x, u, p: x[0], 1), Prior(0, sd=sd)
        )
        assert filter.forecast([0]).cov.item() == pytest.approx(expected, rel=1e-6)


def test_a_model_file_gives_the_turn(tmp_path):
    (path := tmp_path / "model.toml").write_text('[states.a]\ndrift = 1\ninitial = 0\nwrap = "2*pi"')
    assert files.load(path).model.space.turns == (TURN,)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"wrap": {"b": 1}}, "'b' in wrap"), ({"wrap": {"a": 0}}, "wrap of 'a'"), ({"bounds": {"a": (0, 1)}}, "no ends")],
)
def test_bad_turns_are_refused(options, message):
    with pytest.raises(sde.InputError, match=message):
        sde.Model(lambda t, x, u, p: 0, states=["a"], **{"wrap": {"a": 1}} | options)
