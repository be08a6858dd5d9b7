"""A rigid body full of sines and exponentials, and a single long path."""

import math
import random
from unittest import mock

import numpy as np
from common import best_times, drawing, duffing_euler, report, rigid_body, rigid_body_drift, rigid_body_noise, study

from itokit import sde
from itokit.engine.compiler.llvm import elementary
from itokit.sde.schemes.integrator import Integrator
from itokit.sde.schemes.steps import Stepping
from itokit.sde.schemes.taylor import TaylorScheme
from itokit.sde.simulation import run as simulation

PATHS, STEPS = 2048, 200


def numpy_euler():
    random, x, h = np.random.Generator(np.random.SFC64(1)), np.full((6, PATHS), 0.1), 1 / STEPS
    for _ in range(STEPS):
        rises = np.sqrt(h) * random.standard_normal((3, PATHS))
        kicks = [
            sum(b * rise for b, rise in zip(row, rises) if np.ndim(b) or b)
            for row in rigid_body_noise(0, x, None, None)
        ]
        x = x + h * np.array(rigid_body_drift(0, x, None, None)) + kicks


def with_library_calls(scheme):
    """Return a job whose kernel calls the C library once for each lane, as LLVM would by itself."""
    scalar = {name: lambda x, name=name: elementary._library(name, x) for name in ("sin", "cos", "exp")}
    with mock.patch.dict(elementary._OPERATIONS, scalar):
        kernel = simulation.path_kernel.__wrapped__.__wrapped__(Integrator(scheme), False, True)
    arrays = {
        "x0": np.full((6, 1), 0.1),
        "p": [],
        "intervals": [0, 1 / STEPS, STEPS, 1],
        "outputs": [1],
        "counts": [1],
        "stepping": Stepping.of(scheme, np.zeros(0)).record,
    }
    return lambda: kernel(PATHS, arrays)


def python_euler(steps):
    x, v, h = 1.0, 0.0, 0.01
    for _ in range(steps):
        x, v = duffing_euler(x, v, h, random.gauss(0, math.sqrt(h)), random.gauss(0, math.sqrt(h)))


def run():
    body = rigid_body()
    for order in (0.5, 1.5, 2.0):
        scheme = TaylorScheme(body.dynamics, order, "law")
        peer, scalar, normals, ours = best_times(
            numpy_euler,
            with_library_calls(scheme),
            drawing(STEPS * scheme.sampler.normals, PATHS),
            lambda g=order: sde.simulate(body, [0.1] * 6, [0, 1], order=g, step=1 / STEPS, paths=PATHS, threads=1),
        ) / (PATHS * STEPS * 1e-9)
        report(
            f"rigid body, order {order} ({ours:.0f} ns; normals {normals:.0f} ns), against NumPy Euler",
            peer / ours,
            "x",
        )
        report("  against the same step with scalar sin, cos and exp", scalar / ours, "x")

    duffing = study("duffing").model
    for steps in (1_000_000, 100):
        peer, ours = best_times(
            lambda n=steps: python_euler(n),
            lambda n=steps: sde.simulate(duffing, [1, 0], [0, n / 100], step=0.01),
            repeats=3,
        )
        report(
            f"one Duffing path, {steps} steps of order 1.5 ({ours * 1e3:.2f} ms), against Python Euler",
            peer / ours,
            "x",
        )
