import numpy as np
import pandas as pd
import pytest

from itokit import filtering, sde

METHODS = {
    "ekf": filtering.ExtendedKalmanFilter,
    "ukf": filtering.UnscentedKalmanFilter,
    "particle": filtering.ParticleFilter,
    "guided": filtering.GuidedFilter,
    "mixture": filtering.MixtureFilter,
    "enkf": filtering.EnsembleKalmanFilter,
}


class Maker:
    """Makes one kind of filter. `error` is how close its figures of size 1 must come."""

    def __init__(self, method):
        self.method, self.exact = method, method in ("ekf", "ukf")
        self.error = 1e-4 if self.exact else 4 / np.sqrt(20_000)  # a fifth of the particles count, at worst

    def __call__(self, *parts, default=False, **options):
        """Clouds are large, unless they are to have their `default` size."""
        cloud = {"seed": 1} if default else {"particles": 100_000, "seed": 1}
        return METHODS[self.method](*parts, **({} if self.exact else cloud) | options)


def cases(*methods):
    """The quick tests run the shared cases on the extended filter, and on the plain cloud."""
    return [pytest.param(name, marks=[] if name in ("ekf", "particle") else pytest.mark.slow) for name in methods]


@pytest.fixture(params=cases(*METHODS))
def make(request):
    return Maker(request.param)


@pytest.fixture(params=cases("particle", "guided", "mixture"))
def make_particles(request):
    return Maker(request.param)


@pytest.fixture(params=cases("particle", "guided"))
def make_points(request):
    return Maker(request.param)


@pytest.fixture(scope="session")
def walk():
    return sde.Model(lambda t, x, u, p: 0, lambda t, x, u, p: p["q"], states=["x"], params={"q": 1})


@pytest.fixture(scope="session")
def sensor():
    return lambda name="y", sd=1, **options: filtering.Sensor(name, lambda t, x, u, p: x[0], sd, **options)


@pytest.fixture(scope="session")
def table():
    return lambda times, **columns: pd.DataFrame(columns, index=np.array(times, dtype=float))
