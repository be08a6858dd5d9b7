"""A log, online updates, a checkpoint and exported C are routes to one result, for any model."""

import numpy as np
import pandas as pd
import pytest

from itokit import filtering, sde
from itokit.filtering import Prior, Sensor

ROWS = 25
SKIPPED = 1
# The logs have faults on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::itokit.sde.AccuracyWarning")


def random_setup(random):
    """Draw an angle, a bounded state and a plain one. Some have a pulse, and the bound may be a wall or not."""
    a, b, c = random.uniform(0.3, 1.5, 3)
    begins, lasts = random.uniform(0.5, 2.5), 10 ** random.uniform(-3, -0.5)
    pulse = [
        lambda t: np.where((t > begins) & (t < begins + lasts), 0.5 / lasts, 0),
        lambda t: np.where(abs(t % 1 - 0.4) < lasts / 2, 0.2 / lasts, 0),
        lambda t: np.exp(-(((t - begins) / lasts) ** 2)) / (3 * lasts),
    ][random.integers(3)]
    vanishes = random.random() < 0.5

    def drift(t, x, u, p):
        return [a * x[2] + 1, b * (0.7 - x[1]) + 0.1 * np.cos(x[0]), u[0] + pulse(t) - c * x[2] - np.sin(x[0])]

    def diffusion(t, x, u, p):
        return np.diag([0.1, 0.3 * np.sqrt(x[1] * (p["full"] - x[1])) if vanishes else 0.2, 0.2])

    model = sde.Model(
        drift,
        diffusion,
        states=["angle", "level", "rate"],
        inputs=["u"],
        params={"full": 1},
        bounds={"level": (0, 1)},
        wrap={"angle": 2 * np.pi},
        hold=str(random.choice(["zero", "linear"])),
    )
    sensors = [
        Sensor("heading", lambda t, x, u, p: x[0], 0.1, gate=5, repeats=str(random.choice(["use", "skip"]))),
        Sensor("gauge", lambda t, x, u, p: x[1] + 0.1 * x[2], 0.1, integrated=bool(random.random() < 0.5)),
    ]
    return model, sensors, Prior([3, 0.8, 0], sd=[0.2, 0.1, 0.2])


def random_log(random, setup):
    """Simulate rows at uneven times, and then add blanks, a stale copy and a wild reading."""
    times = np.cumsum(random.uniform(0.02, 0.25, ROWS))
    log = filtering.simulate_log(*setup, times, inputs=random.normal(size=ROWS), seed=1)[["u", "heading", "gauge"]]
    log.loc[times[5], "heading"] = log.heading.iloc[4]
    log.loc[times[15], "heading"] += 3
    blank = random.random((ROWS, 2)) < [0.25, 0 if setup[1][1].integrated else 0.25]
    blank[15] = False
    log[["heading", "gauge"]] = log[["heading", "gauge"]].mask(blank)
    return log


def updates(filter, log):
    """Return the mean, the covariance and the log-likelihood after each row."""
    rows = zip(log.index, log[["heading", "gauge"]].to_numpy(), log[["u"]].to_numpy())
    return np.array([[*filter.update(*row), *filter.cov.ravel(), filter.log_likelihood] for row in rows])


def assert_python_agrees(make, log, split, path):
    estimate = make().run(log)
    expected = np.column_stack([estimate.mean, estimate.cov.reshape(ROWS, -1), np.cumsum(estimate.log_likelihoods)])
    assert updates(make(), log) == pytest.approx(expected, rel=1e-10, abs=1e-12)
    first = make()
    first.run(log.iloc[:split])
    first.save(path)
    assert updates(make().resume(path), log.iloc[split:]) == pytest.approx(expected[split:], rel=1e-10, abs=1e-12)
    return estimate


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_a_gaussian_filter_gives_one_result_on_every_route(seed, machine, tmp_path):
    random = np.random.default_rng(seed)
    setup = random_setup(random)
    log = random_log(random, setup)
    kind = (filtering.ExtendedKalmanFilter, filtering.UnscentedKalmanFilter)[seed % 2]
    estimate = assert_python_agrees(lambda: kind(*setup), log, random.integers(1, ROWS), tmp_path / "checkpoint")
    assert estimate.rejected[15, 0]

    in_c = machine(kind(*setup), log=log)
    for row, (time, (u, *readings)) in enumerate(zip(log.index, log.to_numpy())):
        assert in_c.update(time, readings, [u]) == 0
        assert in_c.mean(3) == pytest.approx(estimate.mean[row], abs=1e-8)
        assert in_c.cov(3) == pytest.approx(estimate.cov[row], abs=1e-8)
        assert in_c.warnings("filter") & SKIPPED == estimate.rejected[row].any()
    assert in_c.log_likelihood == pytest.approx(estimate.log_likelihood, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ParticleFilter", "GuidedFilter", "EnsembleKalmanFilter", "MixtureFilter"])
def test_a_cloud_gives_one_result_on_every_route(name, machine, tmp_path):
    random = np.random.default_rng(len(name))
    setup = random_setup(random)
    log = random_log(random, setup)

    def make():
        # Exported particles keep the steps that they start with, so only given ones are the same as Python's.
        return getattr(filtering, name)(*setup, particles=200, seed=1, step=0.05 if name == "ParticleFilter" else None)

    estimate = assert_python_agrees(make, log, random.integers(1, ROWS), tmp_path / "checkpoint")
    if name == "ParticleFilter":
        in_c = machine(make(), log=log)
        for row, (time, (u, *readings)) in enumerate(zip(log.index, log.to_numpy())):
            assert in_c.update(time, readings, [u]) == 0
            assert in_c.mean(3) == pytest.approx(estimate.mean[row], abs=1e-6)


@pytest.mark.parametrize("single", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_exported_c_sees_a_short_dose(machine, single):
    model = sde.Model(lambda t, x, u, p: np.where(abs(t - 5.3) < 1 / 120, 60, 0), lambda t, x, u, p: 0.01, states=1)
    filter = filtering.ExtendedKalmanFilter(model, Sensor("y", lambda t, x, u, p: x[0], 1), Prior(0))
    in_c = machine(filter, float32=single, log=pd.DataFrame({"y": [0.0, 1.0]}, index=[0.0, 24.0]))
    assert (in_c.update(0), in_c.update(24)) == (0, 0)
    assert in_c.mean(1) == pytest.approx([1], abs=1e-3 if single else 1e-9)
