import numpy as np
import pytest

from itokit import sde


@pytest.fixture(scope="session")
def model():
    """Make a model from functions of the state alone. The states in `positive` have a min of 0."""

    def make(drift, diffusion=None, states=1, positive=(), **options):
        options.setdefault("bounds", {f"x{number}": (0, None) for number in positive})
        noise = diffusion and (lambda t, x, u, p: diffusion(x))
        return sde.Model(lambda t, x, u, p: drift(x), noise, states=states, **options)

    return make


@pytest.fixture(scope="session")
def last():
    """Return the last states of a seeded run with default options, as (path, state)."""

    def run(model, x0, until, paths=1, **options):
        return sde.simulate(model, x0, [0, until], paths=paths, **{"seed": 1} | options).states[:, -1]

    return run


@pytest.fixture(scope="session")
def assert_mean():
    """Require a mean within a share of the right one, or within three standard errors."""

    def check(samples, expected, share=0.02):
        samples = np.asarray(samples, dtype=float)
        allowed = np.maximum(share * np.abs(expected), 3 * samples.std(axis=0) / np.sqrt(len(samples)))
        assert (abs(samples.mean(axis=0) - expected) <= allowed).all(), (samples.mean(axis=0), expected, allowed)

    return check
