"""The mixture filter against the bootstrap at equal run time, on simulated logs of a partly linear model."""

import time

import numpy as np
from common import report

from itokit import filtering, sde

SEEDS = 30


def terrain():
    """A vehicle's position, speed and acceleration, and the bias of an altimeter that reads hilly ground."""
    model = sde.Model(
        lambda t, x, u, p: [x[1], x[2], -0.5 * x[2], -0.01 * x[3]],
        lambda t, x, u, p: [[0, 0], [0, 0], [0.1, 0], [0, 0.05]],
        states=["position", "speed", "acceleration", "bias"],
    )
    sensors = [
        filtering.Sensor("height", lambda t, x, u, p: 5 * np.sin(x[0] / 4) + 2 * np.sin(x[0] / 1.7) + x[3], 0.3),
        filtering.Sensor("accelerometer", lambda t, x, u, p: x[2], 0.05),
    ]
    return model, sensors, filtering.Prior([0, 2, 0, 0], sd=[5, 0.3, 0.1, 0.5])


def runs(kind, parts, log, particles, seeds=SEEDS):
    """Return the log-likelihoods, and the median time of a run."""
    # The bootstrap is quickest with one given step a row, which is accurate enough here.
    values, times, step = [], [], 0.5 if kind is filtering.ParticleFilter else None
    for seed in range(seeds):
        start = time.perf_counter()
        values.append(kind(*parts, particles=particles, step=step, seed=seed, threads=1).run(log).log_likelihood)
        times.append(time.perf_counter() - start)
    return np.array(values), np.median(times)


def run():
    parts = terrain()
    for number in range(3):
        log = filtering.simulate_log(*parts, np.arange(100) / 2, seed=number)
        mixture, allowed = runs(filtering.MixtureFilter, parts, log, 2500)
        particles = 10_000
        for _ in range(3):
            particles = round(particles * allowed / runs(filtering.ParticleFilter, parts, log, particles, 3)[1])
        bootstrap, taken = runs(filtering.ParticleFilter, parts, log, particles)
        ratio = bootstrap.var() * taken / (mixture.var() * allowed)
        report(
            f"log {number}: variance of {particles} particles over 2500 Gaussians', in {allowed:.2f} s", ratio, "x", 10
        )
        reference = runs(filtering.ParticleFilter, parts, log, 2_000_000, 2)[0].mean()
        report(f"log {number}: the mixture's mean, less that of two million particles", mixture.mean() - reference)
