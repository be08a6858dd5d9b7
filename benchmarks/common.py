"""Timing, reporting and the models that the benchmarks share."""

import contextlib
import dataclasses
import itertools
import os
import subprocess
import sys
import timeit
from pathlib import Path

import numpy as np

from itokit import files, filtering, sde
from itokit.engine.compiler import Program

# Times that include compilation must not be those of an earlier run's code.
os.environ["ITOKIT_CACHE"] = "off"

ROOT = Path(__file__).parents[1]
COMMAND = Path(sys.executable).with_name("itokit")
ALL_PROCESSORS = os.sched_getaffinity(os.getppid())
MODELS = ROOT / "examples" / "models"
DUFFING_LOG = ROOT / "data" / "duffing_simulated.csv"


def study(name):
    return files.load(MODELS / f"{name}.toml")


def simulated_log(rows, sd=0.1, seed=0):
    """Simulate duffing.toml's sensor every 0.25."""
    duffing = study("duffing")
    sensors = [dataclasses.replace(duffing.sensors[0], sd=sd)]
    return filtering.simulate_log(duffing.model, sensors, duffing.prior, np.arange(1, rows + 1) / 4, seed=seed)


def best_times(*jobs, repeats=5):
    """Return each job's best warm time. They take turns three times, so that a busy moment hits all alike."""
    times = np.full(len(jobs), np.inf)
    for turn, (index, job) in itertools.product(range(3), enumerate(jobs)):
        if not turn:
            job()
        times[index] = min(times[index], *timeit.repeat(job, number=1, repeat=-(-repeats // 3)))
    return times


@contextlib.contextmanager
def on_all_processors():
    pinned = os.sched_getaffinity(0)
    os.sched_setaffinity(0, ALL_PROCESSORS)
    yield
    os.sched_setaffinity(0, pinned)


def report(what, value, unit="", least=None, most=None):
    """Print a figure, and say whether it meets its target."""
    target = "" if least is None and most is None else f"target {'>=' if most is None else '<='} {least or most:g}"
    missed = (least is not None and value < least) or (most is not None and value > most)
    print(f"  {what:<72}{value:>10.4g} {unit:<6}{target}{'  MISSED' * bool(missed)}", flush=True)


def in_new_process(code):
    """Run code beside these helpers, and return the numbers that it prints, then its peak memory in MB."""
    # VmHWM starts afresh in the new process, whereas getrusage would inherit this one's peak.
    peak = "print(int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1024)"
    command = [sys.executable, "-c", f"import time\nfrom common import *\n{code}\n{peak}"]
    output = subprocess.run(command, cwd=ROOT / "benchmarks", check=True, capture_output=True, text=True).stdout
    return [float(word) for word in output.split()]


def drawing(count, paths):
    """Return a job that only draws `count` normals on each path, with our generator."""
    program = Program()
    total = program.variable(0)
    with program.loop(count // 16):
        program.set((total, total + program.normals(16)[0]))
    program.write("total", total)
    kernel = program.compile()
    return lambda: kernel(paths, {})


def duffing_euler(x, v, h, dw1, dw2):
    """One Euler step of duffing.toml, as a user would write it for arrays."""
    return x + v * (h + 0.2 * dw2), v - (x + x * x * x + 0.3 * v) * h + 0.4 * x * dw1 + 0.3 * dw2


def rigid_body_drift(t, x, u, p):
    (s0, s1, s2), (c0, c1), w = np.sin(x[:3]), np.cos(x[:2]), x[3:]
    turn = (w[1] * s0 + w[2] * c0) / c1
    return [
        w[0] + turn * s1,
        w[1] * c0 - w[2] * s0,
        turn,
        -0.5 * w[1] * w[2] - s0 - w[0],
        w[0] * w[2] - s1 - w[1],
        -0.3 * w[0] * w[1] - s2 - w[2] * np.exp(-w[2] * w[2]),
    ]


def rigid_body_noise(t, x, u, p):
    (s0, s1), (c0, c1, c2), w = np.sin(x[:2]), np.cos(x[:3]), x[3:]
    rows = [
        [1, s0 * s1 / c1, c0 * s1 / c1],
        [0, c0, -s0],
        [0, s0 / c1, c0 / c1],
        [c1, w[2], 0],
        [0, np.exp(-w[0] * w[0]), w[0]],
        [w[1], 0, c2],
    ]
    return [[0.1 * entry for entry in row] for row in rows]


def rigid_body():
    """Euler angles and body rates, with three noises that do not commute."""
    return sde.Model(rigid_body_drift, rigid_body_noise, states=6)
