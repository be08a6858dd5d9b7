"""Users' own threads may build and run different models at once."""

import subprocess
import sys

import pytest

# A deadlock would hang the test process too, so the work runs in another.
WORK = """
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from itokit import control, filtering, sde

sys.setswitchinterval(1e-5)


def work(k):
    model = sde.Model(
        lambda t, x, u, p: [x[1], u[0] - (k + 1) * np.sin(x[0]) - x[1]],
        lambda t, x, u, p: [[0], [0.3 + 0.01 * k * x[0]]],
        states=2,
        inputs=1,
        calculus="stratonovich",
    )
    prior, sensors = filtering.Prior([1, 0], sd=0.1), [filtering.Sensor("y", lambda t, x, u, p: x[0], 0.5)]
    figures = [sde.simulate(model, prior, [0, 1], seed=1).states[0, -1]]
    if k % 3 == 1:
        kind = filtering.ParticleFilter(model, sensors, prior, particles=100, seed=1)
        figures.append(kind.update(0, [1], [0]) + kind.update(0.1, [1]))
    if k % 3 == 2:
        cost = control.Cost(lambda t, x, u, p: x @ x + u @ u, horizon=0.5)
        figures.append(control.lqr(model, cost, prior, period=0.25)(0, [1, 0]))
    return np.concatenate(figures).tolist()


with ThreadPoolExecutor(4) as pool:
    together = list(pool.map(work, range(8)))
print(together == [work(k) for k in range(8)])
"""


@pytest.mark.slow
def test_threads_that_build_different_models_finish_with_the_results_of_one_thread():
    finished = subprocess.run([sys.executable, "-P", "-c", WORK], capture_output=True, text=True, timeout=240)
    assert finished.stdout.split() == ["True"], finished.stderr
