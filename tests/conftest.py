import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from itokit import files, sde

# The test processes inherit these. With one for each core, BLAS threads would only spin against each other.
os.environ.update(MPLBACKEND="agg", OPENBLAS_NUM_THREADS="1")
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]
# `python -m pytest` puts the checkout on the path, where the folder control/ would hide python-control.
sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != ROOT.resolve()]


def pytest_configure(config):
    """Start with an empty cache, which the workers and their subprocesses inherit."""
    if not hasattr(config, "workerinput"):
        folder = os.environ["ITOKIT_CACHE"] = tempfile.mkdtemp(prefix="itokit-cache-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def study():
    """Load a model of examples/models by name."""
    return lambda name: files.load(ROOT / "examples" / "models" / f"{name}.toml")


@pytest.fixture(scope="session")
def measured():
    """Find a measured log, which belongs to other people and is not part of the repository."""

    def find(name):
        path = ROOT.parent / "shared" / "logs" / name
        if not path.exists():
            pytest.skip(f"the measured log {name} is not in ../shared/logs")
        return path

    return find


@pytest.fixture(scope="session")
def duffing_log():
    return files.read_log(ROOT / "data" / "duffing_simulated.csv")


@pytest.fixture(scope="session")
def linear():
    """A linear system whose two noises do not commute: its model, A and the list of B."""
    a = np.array([[-0.5, 1.0, 0.0], [-1.0, -0.3, 0.4], [0.2, 0.0, -0.8]])
    b = np.array([[[0.3, 0.5, 0], [0, -0.2, 0], [0.1, 0, 0.2]], [[0, 0, 0.3], [0.6, 0.1, 0], [0, -0.4, 0]]])
    return sde.Model(lambda t, x, u, p: a @ x, lambda t, x, u, p: (b @ x).T, states=3), a, b


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
