"""filterpy's own unscented filter and IMM, on itokit's transition and on Euler steps. All data are simulated.

An aircraft flies straight, turns twice, and is seen every 6 s. Needs: pip install ".[filterpy]"
"""

import sys
import time

import numpy as np
from common import options, save
from matplotlib import pyplot

from itokit import filtering, sde

arguments = options()
try:
    from filterpy.kalman import IMMEstimator, MerweScaledSigmaPoints, UnscentedKalmanFilter
except ImportError:
    sys.exit('This example needs filterpy. Install it with: pip install ".[filterpy]"')

INTERVAL, SENSOR_SD, START, SPREAD = 6.0, 30, np.array([0, 0, 200, 0, 0.0]), np.array([30, 30, 5, 5, 0.01])


def drift(t, x, u, p):
    """The states are east, north, their speeds and the rate of turn."""
    return np.array([x[2], x[3], -x[4] * x[3], x[4] * x[2], -p["settling"] * x[4]])


def diffusion(t, x, u, p):
    return np.array([[0, 0, 0], [0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, p["steering"]]])


turning = sde.Model(drift, diffusion, states=5, params={"settling": 0, "steering": 0.008})
straight = turning.with_params(settling=0.15, steering=0.0005)


def exact(model):
    """Return filterpy's fx, and its Q as a function of the state."""
    step = filtering.Transition(model)
    return step, lambda x: step.noise(x, INTERVAL)


def euler(model, steps):
    def path(x):
        for _ in range(steps):
            yield x
            x = x + INTERVAL / steps * drift(0, x, None, p)
        yield x

    def noise(x):
        """Each step's noise passes through the later steps' Jacobians."""
        cov, kicks = np.zeros((5, 5)), diffusion(0, x, None, p)
        for _, _, east, north, turn in list(path(x))[:-1]:
            slopes = [[0, 0, 1, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, -turn, -north], [0, 0, turn, 0, east]]
            carry = np.eye(5) + INTERVAL / steps * np.array([*slopes, [0, 0, 0, 0, -p["settling"]]])
            cov = carry @ cov @ carry.T + INTERVAL / steps * kicks @ kicks.T
        return cov

    p = model.params
    return lambda x, dt: list(path(x))[-1], noise


def track(discretise, models, readings):
    """Return the estimates of one unscented filter, or of an IMM of several."""
    steps = [discretise(model) for model in models]
    points = MerweScaledSigmaPoints(5, alpha=1, beta=0, kappa=0)
    filters = [UnscentedKalmanFilter(5, 2, dt=INTERVAL, hx=lambda x: x[:2], fx=fx, points=points) for fx, _ in steps]
    for each in filters:
        each.x, each.P, each.R = START.copy(), np.diag(SPREAD**2), SENSOR_SD**2 * np.eye(2)
    whole = IMMEstimator(filters, [0.5, 0.5], np.array([[0.9, 0.1], [0.1, 0.9]])) if filters[1:] else filters[0]
    estimates = []
    for reading in readings:
        for each, (_, noise) in zip(filters, steps):
            each.Q = noise(whole.x)
        whole.predict()
        whole.update(reading)
        estimates.append(whole.x.copy())
    return estimates


# The pilot commands the rate of turn, which the filters do not know.
piloted = sde.Model(
    lambda t, x, u, p: drift(t, [*x, u[0]], u, {"settling": 0})[:4],
    lambda t, x, u, p: np.eye(4, 2, -2),
    states=4,
    inputs=1,
)
times, runs = INTERVAL * np.arange(41), 5 if arguments.quick else 100
rates = np.radians(np.repeat([0, 4, 0, -4, 0], [8, 8, 8, 8, 9]))
truth = sde.simulate(
    piloted, filtering.Prior(START[:4], sd=SPREAD[:4]), times, inputs=rates, paths=runs, seed=1
).states[:, 1:]
readings = np.random.default_rng(1).normal(truth[..., :2], SENSOR_SD)

ways = {
    "one Euler step": lambda model: euler(model, 1),
    "ten Euler steps": lambda model: euler(model, 10),
    "Transition": exact,
}
figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for axis, (name, models) in zip(axes, {"UKF": [turning], "IMM": [straight, turning]}.items()):
    for way, discretise in ways.items():
        track(discretise, models, readings[0, :1])  # compiles
        began = time.perf_counter()
        errors = np.array([track(discretise, models, run) for run in readings])[..., :4] - truth
        seconds = (time.perf_counter() - began) / readings[..., 0].size
        position, velocity = (np.sum(part**2, axis=-1).mean(axis=0) for part in np.split(errors, 2, axis=-1))
        print(
            f"{name}, {way}: position RMSE {np.sqrt(position.mean()):.1f} m, "
            f"velocity RMSE {np.sqrt(velocity.mean()):.1f} m/s, {1e3 * seconds:.2f} ms a row"
        )
        axis.plot(times[1:], np.sqrt(velocity), label=way)
    axis.set(xlabel="time, s", title=f"filterpy's {name}, simulated")
axes[0].set_ylabel("velocity RMSE, m/s")
axes[0].legend(frameon=False)
save(figure, arguments.out)
