"""The cost of one step, of compiling it, and of many of them in memory."""

import numpy as np
from common import best_times, drawing, duffing_euler, in_new_process, report, study

from itokit import sde


def numpy_euler(paths, steps):
    random, h = np.random.Generator(np.random.SFC64(1)), 1 / steps
    x, v = np.ones(paths), np.zeros(paths)
    for _ in range(steps):
        x, v = duffing_euler(x, v, h, *(np.sqrt(h) * random.standard_normal((2, paths))))


def run():
    model, paths, steps = study("duffing").model, 4096, 1000  # NumPy is quickest while its arrays fit in cache

    def ours(order):
        return lambda: sde.simulate(model, [1, 0], [0, 1], order=order, step=1 / steps, paths=paths, threads=1)

    peer, *times = best_times(lambda: numpy_euler(paths, steps), ours(0.5), ours(1.5), ours(2.0)) / paths / steps
    report("Duffing, NumPy Euler, a path and step", peer * 1e9, "ns")
    for order, seconds, least in zip((0.5, 1.5, 2.0), times, (4, 1.4, 1.1)):
        report(f"order {order} in law ({seconds * 1e9:.1f} ns), against NumPy Euler", peer / seconds, "x", least)
    for order, seconds in zip((0.5, 1.5, 2.0), times):
        normals = sde.plan(model, [1, 0], 1 / steps, order=order, accuracy="law").normals
        (alone,) = best_times(drawing(normals * steps, paths)) / paths / steps
        report(
            f"order {order}, against the cost of its {normals} normals alone ({alone * 1e9:.1f} ns)",
            seconds / alone,
            "x",
        )

    ready = "start = time.perf_counter(); sde.simulate(rigid_body(), [0.1] * 6, [0, 1], order=2)"
    seconds, _ = in_new_process(f"{ready}; print(time.perf_counter() - start)")
    report("6 states, 3 noises, order 2.0: from Python functions to a first path", seconds, "s", most=3)

    job = "sde.simulate(study('duffing').model, [1, 0], [0, 1], step={}, paths=1000)"
    (few,), (many,) = (in_new_process(job.format(step)) for step in (1e-2, 1e-5))
    report("peak memory with 100,000 substeps, against 100", many / few, "x", most=1.05)
