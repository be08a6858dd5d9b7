"""A real Dask cluster of two local processes gives the results of one thread."""

import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

from itokit import control, filtering, sde


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


class Sabotaged:
    """An executor that kills one of its own workers when the first job is done and others are under way."""

    def __init__(self, client):
        self.client, self.futures, self.victim = client, [], None

    def submit(self, *job):
        self.futures.append(self.client.submit(*job, pure=False))
        if len(self.futures) == 8:
            self.victim = min(self.client.run(os.getpid).values())
            self.futures[0].result()
            os.kill(self.victim, signal.SIGKILL)
        return self.futures[-1]


@pytest.mark.slow
def test_an_ensemble_survives_the_loss_of_a_worker(client, study):
    duffing, executor = study("duffing"), Sabotaged(client)
    job = {"model": duffing.model, "x0": duffing.prior, "times": [0, 1], "paths": 40_000, "step": 1e-3, "seed": 1}
    np.testing.assert_array_equal(sde.simulate(**job, executor=executor).states, sde.simulate(**job, threads=1).states)
    client.wait_for_workers(2, timeout=60)
    assert executor.victim and executor.victim not in client.run(os.getpid).values()


@pytest.mark.slow
def test_every_kind_of_batch_gives_the_same_result(client, study, duffing_log):
    lqg, duffing = study("lqg"), study("duffing")
    parts = lqg.model, lqg.cost, lqg.prior
    cloud = filtering.ParticleFilter(lqg.model, lqg.sensors, lqg.prior, particles=100, step=0.1)
    level = sde.Model(lambda t, x, u, p: 0, lambda t, x, u, p: p["q"], states=1, params={"q": 0.5})
    gauge = filtering.ParticleFilter(
        level, filtering.Sensor("y", lambda t, x, u, p: x[0], 0.2), [1], particles=50, step=1
    )
    jobs = [
        lambda **how: sde.summarize(duffing.model, duffing.prior, [0, 1], paths=5000, seed=1, **how).sd,
        lambda **how: control.evaluate(*parts, control.mppi(*parts, period=0.5), feedback=cloud, paths=70, **how).costs,
        lambda **how: control.evaluate(*parts, control.lqr(*parts, period=0.5), paths=40_000, **how).costs,
        lambda **how: filtering.monte_carlo(cloud, [0, 1, 2], runs=20, **how).errors,
        lambda **how: filtering.sample_posterior(gauge, duffing_log[:1.0], ["q"], samples=10, seed=1, **how).samples,
    ]
    with warnings.catch_warnings(action="ignore", category=sde.AccuracyWarning):
        for job in jobs:
            np.testing.assert_array_equal(job(executor=client.get_executor(pure=False)), job())


@pytest.mark.slow
def test_a_command_takes_the_schedulers_address(client, root):
    line = [Path(sys.executable).with_name("itokit"), "simulate", root / "examples/models/duffing.toml"]
    line += ["--until=1", "--paths=3000", "--json"]
    here, there = (
        subprocess.run(line + extra, capture_output=True, check=True)
        for extra in ([], ["--scheduler", client.scheduler.address])
    )
    assert here.stdout == there.stdout
