"""Maximum likelihood where the likelihood is noisy."""

import numpy as np
import pytest

from itokit import filtering, sde
from itokit.filtering import Prior, Sensor
from itokit.filtering.estimation.surface import noisy_peak

POSITIVE = (0, None)


def skewed(z, random, noise):
    """Gamma log-likelihoods of two mixed coordinates. The peak is at zero, with the information below."""
    mixed = z @ np.array([[1, 0], [0.8, 0.6]])
    return 30 * (mixed - np.exp(mixed)).sum(axis=1) + noise * random.normal(size=len(z))


INFORMATION = 30 * np.array([[1, 0.8], [0.8, 1]])


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.3, 1])
def test_monte_carlo_errors_are_the_spread_between_seeds_about_the_true_peak(noise):
    peaks = []
    for seed in range(100):
        values = lambda z, random=np.random.default_rng([seed, 1]): skewed(z, random, noise)  # noqa: B008, E731
        peaks.append(noisy_peak(values, values, np.array([2.0, -1]), 1e-3 * np.eye(2), np.random.default_rng(seed), ""))
    assert not any(peak.complaint for peak in peaks)
    assert np.sqrt(np.mean([(peak.z / peak.noise) ** 2 for peak in peaks])) == pytest.approx(1, abs=0.2)
    assert np.median([peak.cov for peak in peaks], axis=0) == pytest.approx(np.linalg.inv(INFORMATION), rel=0.12)


def test_noise_that_drowns_the_peak_is_reported():
    values = lambda z, random=np.random.default_rng(0): skewed(z, random, 300)  # noqa: B008, E731
    peak = noisy_peak(values, values, np.zeros(2), np.eye(2), np.random.default_rng(0), "Use more particles.")
    assert peak.complaint.endswith("Use more particles.") or (np.diag(peak.cov) >= 1).all()


@pytest.mark.slow
def test_particles_find_the_kalman_filters_peak(walk, sensor):
    parts = walk, [sensor()], Prior(0, 1)
    logs = [filtering.simulate_log(*parts, np.arange(15), seed=seed) for seed in range(2)]
    exact = filtering.fit(filtering.ExtendedKalmanFilter(*parts), logs, {"q": POSITIVE})
    filter = filtering.ParticleFilter(*parts, particles=1000, step=1, seed=1).with_params(q=3)
    result = filtering.fit(filter, logs, {"q": POSITIVE})
    assert result.converged and result.mc_se["q"] < 0.1 * exact.se["q"]
    assert result.params["q"] == pytest.approx(exact.params["q"], abs=4 * result.mc_se["q"])
    assert result.se["q"] == pytest.approx(exact.se["q"], rel=0.2)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=4 * result.log_likelihood_se)


@pytest.mark.slow
def test_an_epidemic_is_fitted_to_counts_of_the_ill(table):
    def noise(t, x, u, p):
        infections, recoveries = np.sqrt(p["beta"] * x[0] * x[1] / 763), np.sqrt(p["gamma"] * x[1])
        return [[-infections, 0], [infections, -recoveries]]

    model = sde.Model(
        lambda t, x, u, p: [-p["beta"] * x[0] * x[1] / 763, p["beta"] * x[0] * x[1] / 763 - p["gamma"] * x[1]],
        noise,
        states=["well", "ill"],
        params={"beta": 1, "gamma": 0.3},
        bounds={"well": POSITIVE, "ill": POSITIVE},
    )
    sensor = Sensor("y", lambda t, x, u, p: x[1], distribution="poisson")
    filter = filtering.ParticleFilter(model, [sensor], Prior([762, 1], start=0), particles=2000, seed=1)
    log = table(range(1, 15), y=[1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])
    result = filtering.fit(filter, log, dict.fromkeys(model.params, POSITIVE))
    assert result.converged
    assert result.params == {"beta": pytest.approx(1.85, abs=0.15), "gamma": pytest.approx(0.478, abs=0.025)}
