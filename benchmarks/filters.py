"""Filters on the Duffing log, against particles and filterpy."""

import bisect

import numba
import numpy as np
import particles
from common import DUFFING_LOG, best_times, duffing_euler, report, study
from filterpy import kalman

from itokit import files, filtering, sde

STEP = 0.125

euler = numba.njit(duffing_euler, fastmath=True)


@numba.njit(fastmath=True)
def propagate(states, substeps, random):
    moved, h = np.empty_like(states), 0.25 / substeps
    for index in range(len(states)):
        x, v = states[index, 0], states[index, 1]
        for _ in range(substeps):
            x, v = euler(x, v, h, h**0.5 * random.standard_normal(), h**0.5 * random.standard_normal())
        moved[index, 0], moved[index, 1] = x, v
    return moved


class Bootstrap(particles.FeynmanKac):
    """Written against the library's lowest interface, which skips its distribution objects."""

    def __init__(self, readings, substeps):
        super().__init__(len(readings))
        self.readings, self.substeps, self.random = readings, substeps, np.random.Generator(np.random.SFC64(1))

    def M0(self, count):
        return self.M(0, self.random.normal([1, 0], 0.1, (count, 2)))

    def M(self, t, states):
        return propagate(states, self.substeps, self.random)

    def logG(self, t, before, states):
        return -50 * (states[:, 0] - self.readings[t]) ** 2 - np.log(0.1 * np.sqrt(2 * np.pi))


def peer_particles(readings, count, substeps):
    run = particles.SMC(fk=Bootstrap(readings, substeps), N=count, collect="off")
    run.run()
    return run.logLt


@numba.njit(fastmath=True)
def runge_kutta(state, dt):
    """Two substeps, compiled, which is the best that filterpy's callback can be."""
    for _ in range(2):
        slope, total = np.zeros(2), np.zeros(2)
        for share, weight in ((0.0, 1), (0.5, 2), (0.5, 2), (1.0, 1)):
            x, v = state + share * dt / 2 * slope
            slope = np.array([v, -x - x**3 - 0.3 * v])
            total += weight * slope
        state = state + dt / 12 * total
    return state


def peer_unscented(readings):
    filter = kalman.UnscentedKalmanFilter(
        2, 1, 0.25, lambda x: x[:1], runge_kutta, kalman.MerweScaledSigmaPoints(2, 1, 0, 1)
    )
    filter.x, filter.P, filter.R = np.array([1.0, 0]), 0.01 * np.eye(2), np.array([[0.01]])
    for reading in readings:
        noise = np.array([[0, 0.2 * filter.x[1]], [0.4 * filter.x[0], 0.3]])
        filter.Q = 0.25 * noise @ noise.T
        filter.predict()
        filter.update(reading)


def substeps_for_equal_bias(model, starts, paths=1_000_000):
    """Return the fewest Euler substeps that move a particle over one row as well as our steps do.

    The bias is the root mean square of the errors in the means and sds, as shares of those sds, from each start.
    """

    def moments(**options):
        ends = (sde.simulate(model, x, [0, 0.25], paths=paths, seed=1, **options).states[:, -1] for x in starts)
        return np.array([(x.mean(axis=0), x.std(axis=0)) for x in ends])

    reference = moments(order=2, step=0.25 / 32)

    def bias(**options):
        return np.sqrt(np.mean(((moments(**options) - reference) / reference[:, 1:]) ** 2))

    ours = bias(step=STEP)
    substeps = 1 + bisect.bisect_left(range(1, 128), True, key=lambda count: bias(order=0.5, step=0.25 / count) <= ours)
    report(f"Euler substeps for our bias of {ours:.2%} of an sd", substeps)
    return substeps


def run():
    duffing, log = study("duffing"), files.read_log(DUFFING_LOG)
    parts, readings = (duffing.model, duffing.sensors, duffing.prior), log["y"].to_numpy()
    substeps = substeps_for_equal_bias(duffing.model, filtering.ExtendedKalmanFilter(*parts).run(log).mean[::10])
    for count, least in ((100_000, 9), (20_000, 9), (1000, None), (100, 3)):
        filter = filtering.ParticleFilter(*parts, particles=count, step=STEP, seed=1, threads=1)
        jobs = lambda n=count: peer_particles(readings, n, substeps), lambda f=filter: f.run(log).log_likelihood
        peer, ours = (
            best_times(*jobs, repeats=3 if count > 20_000 else 9 if count > 1000 else 30) / len(log) / count * 1e9
        )
        report(
            f"{count} particles: {ours:.0f} ns a particle and row, against particles' {peer:.0f}",
            peer / ours,
            "x",
            least,
        )
        if count == 100_000:
            report(f"their log-likelihood is {jobs[0]():.2f}, and ours", jobs[1]())
    unscented = filtering.UnscentedKalmanFilter(*parts, step=STEP)
    peer, ours = best_times(lambda: peer_unscented(readings), lambda: unscented.run(log), repeats=30)
    report(
        f"unscented, 2 substeps: {ours * 1e3:.2f} ms a log, against filterpy's {peer * 1e3:.1f}", peer / ours, "x", 20
    )
