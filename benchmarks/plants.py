"""The time to design for four plants, and a call of mpc against Fatrop."""

import dataclasses
import time

import numpy as np
from common import in_new_process, report, study
from fatrop_peer import fatrop_controller, rk4_stage

from itokit import control
from itokit.filtering.prior import TracedPrior

PERIODS = {"cartpole": 0.05, "quadrotor": 0.02, "bicycle": 0.1, "building": 1800}
DESIGN = """
from itokit import control
start, plant = time.perf_counter(), study({name!r})
inputs = files.read_log(ROOT / "data" / "forecast_simulated.csv") if plant.model.known else None
control.{method}(plant.model, plant.cost, plant.prior, period={period}, inputs=inputs, threads=1)
print(time.perf_counter() - start)
"""
AHEAD, RUNS, REPLAYS = 20, 20, 5


def closed_loop(quadrotor, controller, seed):
    """Return a simulated run's states and its cost. The plant takes a Runge-Kutta step, and then the period's noise."""
    model, period, random = quadrotor.model, PERIODS["quadrotor"], np.random.default_rng(seed)
    stage, (mean, cov) = rk4_stage(quadrotor, period), TracedPrior.of(model, quadrotor.prior).moments(model)
    x, states, cost = random.multivariate_normal(mean, cov), [], 0.0
    noise = model.diffusion(0, x, np.zeros(4)) * period**0.5
    controller.reset()
    for step in range(round(quadrotor.cost.horizon / period)):
        states.append(x)
        end, paid = stage(np.append(x, controller(step * period, x)))
        x, cost = end.full()[:, 0] + noise @ random.standard_normal(noise.shape[1]), cost + float(paid)
    return states, cost


def call_times(controller, states):
    """Return the time of each call, as the controller meets a run's states again."""
    controller.reset()
    times = []
    for step, x in enumerate(states):
        start = time.perf_counter()
        controller(step * PERIODS["quadrotor"], x)
        times.append(time.perf_counter() - start)
    return times


def against_fatrop():
    quadrotor, period = study("quadrotor"), PERIODS["quadrotor"]
    # Without a horizon, our plans stay 20 periods long to the end of a run, as the peer's do.
    endless = dataclasses.replace(quadrotor.cost, horizon=np.inf)
    ours = control.mpc(quadrotor.model, endless, quadrotor.prior, period=period, lookahead=AHEAD * period)
    controllers = ours, fatrop_controller(AHEAD, period)
    runs = [[closed_loop(quadrotor, each, seed) for each in controllers] for seed in range(RUNS)]
    # They take turns, and each call counts with its best time, so that a busy moment hits both alike.
    replays = [
        [[call_times(each, states) for each, (states, _) in zip(controllers, run)] for _ in range(REPLAYS)]
        for run in runs
    ]
    times = np.min(replays, axis=1) * 1e3
    (mean, peer_mean), (slowest, peer_slowest) = times.mean(axis=(0, 2)), times.max(axis=(0, 2))
    cost, peer_cost = np.mean([[cost for _, cost in run] for run in runs], axis=0)
    report(f"mean call of mpc ({mean:.3f} ms), against Fatrop ({peer_mean:.3f} ms)", peer_mean / mean, "x", 3)
    report(f"slowest call ({slowest:.2f} ms), against Fatrop's ({peer_slowest:.2f} ms)", peer_slowest / slowest, "x")
    report(f"closed-loop cost ({cost:.4f}), over Fatrop's ({peer_cost:.4f})", 100 * (cost / peer_cost - 1), "%", most=2)


def run():
    against_fatrop()
    for method, most in {"ilqg": 10, "gradient": 40, "mpc": None}.items():
        for name, period in PERIODS.items():
            seconds, _ = in_new_process(DESIGN.format(name=name, method=method, period=period))
            report(f"design by {method} on {name}, compilation included", seconds, "s", most=most)
