"""Order 2.0 on the path against the paper's rule and its normals; a series of small calls against a Python loop."""

import itertools
import math

import numpy as np
from common import best_times, drawing, in_new_process, report, study

from itokit import sde

CALLS = 50


def job():
    accuracy = sde.PathAccuracy(constant=1, time_scale=1)
    options = {"order": 2, "step": 1 / 64, "accuracy": accuracy}
    model = study("duffing").model
    return sde.plan(model, [1, 0], **options), lambda: sde.simulate(
        model, [1, 0], [0, 1], paths=100, threads=1, **options
    )


def python_euler(random, steps, h=0.01):
    """The quickest plain loop for duffing.toml: on floats, without calls, and with its normals drawn at once."""
    x, v = 1.0, 0.0
    path = [(x, v)]
    for dw1, dw2 in zip(*random.normal(0, math.sqrt(h), (2, steps)).tolist()):
        x, v = x + v * (h + 0.2 * dw2), v - (x + x * x * x + 0.3 * v) * h + 0.4 * x * dw1 + 0.3 * dw2
        path.append((x, v))
    return path


def small_calls():
    """Time calls for one path. Each has a new seed, and gets a number `k` that no earlier call had."""
    model, random, numbers = study("duffing").model, np.random.default_rng(0), itertools.count()
    plant = sde.Model(
        lambda t, x, u, p: [x[1], u[0] - x[0] - x[0] ** 3 - p["c"] * x[1]],
        lambda t, x, u, p: [[0, 0.2 * x[1]], [0.4 * x[0], 0.3]],
        states=2,
        inputs=1,
        params={"c": 0.3},
    )
    times = np.linspace(0, 1, 101)

    def repeated(call):
        return lambda: [call(next(numbers)) for _ in range(CALLS)]

    def all_new(k):
        change = 1e-6 * k
        return sde.simulate(plant.with_params(c=0.3 + change), [1 + change, 0], [k, k + 1], inputs=[change], step=0.01)

    for what, steps, call in [
        ("100 steps", 100, lambda k: sde.simulate(model, [1, 0], [0, 1], step=0.01)),
        ("100 steps, all kept", 100, lambda k: sde.simulate(model, [1, 0], times, step=0.01)),
        ("100 steps, new x0, times, input, parameter", 100, all_new),
        ("1,000 steps", 1000, lambda k: sde.simulate(model, [1, 0], [0, 10], step=0.01)),
        ("default steps", 100, lambda k: sde.simulate(model, [1, 0], [0, 1])),
        ("default steps, new x0", 100, lambda k: sde.simulate(model, [1 + 1e-6 * k, 0], [0, 1])),
    ]:
        peer, ours = best_times(repeated(lambda k, n=steps: python_euler(random, n)), repeated(call), repeats=15)
        report(f"{what} ({ours / CALLS * 1e6:.0f} us), against Python Euler", peer / ours, "x", least=1)


def run():
    plan, simulate = job()
    asked = 2 * (sde.legendre.least_truncation((1, 2), 64.0**-5, step=1 / 64) + 1)
    report(f"normals a step ({plan.normals}), against the paper's rule ({asked})", plan.normals / asked, "x", most=1.5)
    ours, normals = best_times(simulate, drawing(64 * plan.normals, 100), repeats=3)
    report(f"100 paths ({ours:.2f} s), against drawing their normals", ours / normals, "x", most=3)
    report("peak memory", in_new_process("import series; series.job()[1]()")[0], "MB", most=500)
    small_calls()
