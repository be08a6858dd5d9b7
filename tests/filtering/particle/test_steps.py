"""The steps of a cloud follow its states, through the same loop as a simulation's."""

import numpy as np
import pytest

from itokit import filtering, sde
from itokit.filtering import Prior

TIMES = np.arange(1, 41) / 10


@pytest.mark.parametrize(
    ("drift", "noise", "bounds", "prior"),
    [
        (lambda x: -(x**3), 0.3, {}, Prior(30, start=0)),
        (lambda x: -0.3, 0, {"x1": (0, 1)}, Prior(0.8, sd=0.05, start=0)),
    ],
    ids=["cubic from far", "battery"],
)
def test_the_step_is_long_again_once_it_can_be(sensor, drift, noise, bounds, prior):
    parts = (
        sde.Model(lambda t, x, u, p: drift(x), lambda t, x, u, p: noise, states=1, bounds=bounds),
        [sensor(sd=0.3)],
        prior,
    )
    log, online = (
        filtering.simulate_log(*parts, TIMES, seed=1),
        filtering.ParticleFilter(*parts, particles=1000, seed=1),
    )
    estimate = online.run(log)
    assert estimate.step >= 0.05
    assert abs(estimate.mean[:, 0] - log["true_x1"]).max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", [filtering.ParticleFilter, filtering.GuidedFilter, filtering.EnsembleKalmanFilter])
def test_a_stiff_cloud_agrees_with_the_exact_filter(kind, sensor, table):
    fast = sde.Model(lambda t, x, u, p: -1e6 * x, lambda t, x, u, p: np.sqrt(2e6), states=1)
    estimate = kind(fast, [sensor()], Prior(0, sd=1), seed=1).run(table([0, 1, 2], y=[1, -1, 2]))
    assert estimate.scheme == "exponential"
    assert estimate.mean[:, 0] == pytest.approx([0.5, -0.5, 1], abs=0.05)
    assert estimate.log_likelihood == pytest.approx(-1.5 * np.log(4 * np.pi) - 1.5, abs=0.05)


def test_a_cloud_is_reflected_at_a_wall(make_particles, sensor):
    pressed = sde.Model(lambda t, x, u, p: -1, lambda t, x, u, p: 1, states=1, bounds={"x1": (0, None)})
    ahead = make_particles(pressed, [sensor()], Prior(0.5, start=0)).forecast([10])
    assert (ahead.mean.item(), ahead.sd.item()) == pytest.approx((0.5, 0.5), abs=0.01)


def test_a_given_step_is_refused_when_the_cloud_reaches_where_it_is_unstable(sensor, table):
    stiffening = sde.Model(lambda t, x, u, p: -10 * t * x, lambda t, x, u, p: 1, states=1)
    cloud = filtering.ParticleFilter(stiffening, [sensor()], Prior(0), particles=200, step=0.1, seed=1)
    with pytest.raises(sde.NumericalError, match=r"between the times 2 and 2\.5.*unstable"):
        cloud.run(table(np.arange(8) / 2, y=np.zeros(8)))


def test_a_tolerance_that_is_missed_reaches_the_estimate(sensor, table):
    sticking = sde.Model(lambda t, x, u, p: 0.3 - np.sign(x), states=1)
    with pytest.warns(sde.AccuracyWarning, match="Before time 5.*switches in the drift"):
        filtering.ParticleFilter(sticking, [sensor()], Prior(0), particles=8, seed=1).run(table([0, 5], y=[0, 0]))
