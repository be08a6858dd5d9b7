"""One update, and one call of a controller, against NumPy and filterpy."""

import numpy as np
from common import DUFFING_LOG, best_times, report, study
from filterpy import kalman
from filters import peer_unscented

from itokit import control, files, filtering

# Both peers get a linear model whose matrices are ready. Our filters integrate the nonlinear one.
F, Q = np.array([[0.97, 0.24], [-0.24, 0.9]]), np.array([[1e-3, 3e-3], [3e-3, 0.03]])
H, R = np.array([[1.0, 0]]), np.array([[0.01]])


def numpy_kalman(readings):
    """The bare step: no checks, no likelihood, and a division in place of a solve."""
    x, cov = np.array([1.0, 0]), 0.01 * np.eye(2)
    for reading in readings:
        x, cov = F @ x, F @ cov @ F.T + Q
        cross = cov @ H.T
        gain = cross / (H @ cross + R)
        x, cov = x + gain @ (reading - H @ x), cov - gain @ cross.T
    return x


def filterpy_extended(readings):
    filter = kalman.ExtendedKalmanFilter(2, 1)
    filter.x, filter.P, filter.F, filter.Q, filter.R = np.array([1.0, 0]), 0.01 * np.eye(2), F, Q, R
    jacobian, sensor = (lambda x: H), (lambda x: x[:1])
    for reading in readings:
        filter.predict_update(reading, jacobian, sensor)
    return filter.x


def updating(filter, readings):
    """Return a job that goes on through the readings, as a loop on a plant does."""

    def job():
        time = filter.time
        for reading in readings:
            time += 0.25
            filter.update(time, [reading])

    return job


def updates():
    duffing, readings = study("duffing"), files.read_log(DUFFING_LOG)["y"].tolist()
    parts, rows = (duffing.model, duffing.sensors, duffing.prior), len(readings)
    # The log there and back has no jump, so it can be repeated.
    loop = readings + readings[::-1]
    extended, unscented = filtering.ExtendedKalmanFilter(*parts), filtering.UnscentedKalmanFilter(*parts)
    cloud = filtering.ParticleFilter(*parts, particles=100, seed=1)
    jobs = [updating(filter, loop) for filter in (extended, unscented, cloud)]
    jobs += [lambda peer=peer: peer(loop) for peer in (numpy_kalman, filterpy_extended, peer_unscented)]
    ekf, ukf, particles, bare, peer_ekf, peer_ukf = best_times(*jobs, repeats=30) / (2 * rows) * 1e6
    report(f"extended update ({ekf:.1f} us), against a linear step in NumPy ({bare:.1f})", bare / ekf, "x", 1)
    report(f"  against filterpy's extended filter ({peer_ekf:.1f})", peer_ekf / ekf, "x", 3)
    report(f"unscented update ({ukf:.1f} us), against filterpy's ({peer_ukf:.0f})", peer_ukf / ukf, "x", 3)
    report("update of 100 particles", particles, "us")


def calls():
    cartpole = study("cartpole")
    controller = control.ilqg(cartpole.model, cartpole.cost, cartpole.prior, period=0.05)
    times, x = controller.times[:-1].tolist(), np.array([0, 0, 0.1, 0])
    plans, gains, nominal = np.ones((len(times), 1)), np.ones((len(times), 1, 4)), np.ones((len(times), 4))

    def ours():
        controller.reset()
        for t in times:
            controller(t, x)

    def bare():
        for t in times:
            k = int(t / 0.05)
            np.minimum(np.maximum(plans[k] - gains[k] @ (x - nominal[k]), -10), 10)

    peer, own = best_times(bare, ours, repeats=30) / len(times) * 1e6
    report(f"call of ilqg ({own:.1f} us), against the bare feedback in NumPy ({peer:.1f})", peer / own, "x")


def run():
    updates()
    calls()
