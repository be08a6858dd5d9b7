"""Whole commands, how soon Ctrl-C stops one, and the memory that dropped models leave."""

import functools
import os
import signal
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import COMMAND, DUFFING_LOG, MODELS, best_times, in_new_process, report

from itokit import sde


def command(*line, **options):
    return functools.partial(subprocess.run, line, check=True, capture_output=True, **options)


def second_run():
    with tempfile.TemporaryDirectory() as folder:
        place = {"cwd": folder, "env": os.environ | {"ITOKIT_CACHE": folder}}
        command(COMMAND, "new", "rig", **place)()
        ours, pandas = best_times(
            command(COMMAND, "filter", "rig/model.toml", "rig/log.csv", "--method", "ekf", **place),
            command(sys.executable, "-c", "import pandas", **place),
        )
    report(f"a second itokit filter --method ekf ({ours:.2f} s), against importing pandas", ours / pandas, "x", most=2)


def interruption():
    process = subprocess.Popen(
        [COMMAND, "simulate", MODELS / "duffing.toml", "--until=1e6", "--step=1e-3"], stderr=subprocess.DEVNULL
    )
    time.sleep(4)
    start = time.perf_counter()
    process.send_signal(signal.SIGINT)
    assert process.wait() == 130
    report("from Ctrl-C to exit, in a compiled run of 1e9 steps", time.perf_counter() - start, "s", most=1)


def simulate_pendulums(count):
    for k in range(count):
        model = sde.Model(
            lambda t, x, u, p, k=k: [x[1], -(1 + k / 100) * np.sin(x[0]) - x[1]],
            lambda t, x, u, p: [[0], [0.3 + 0.1 * x[0]]],
            states=2,
        )
        sde.simulate(model, [1, 0], [0, 1], seed=1)


def dropped_models():
    one, many = (in_new_process(f"import startup; startup.simulate_pendulums({count})")[0] for count in (1, 400))
    report(f"peak memory of 400 models, each used once, beyond that of one ({one:.0f} MB)", many - one, "MB", most=60)


def run():
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    usage, first = best_times(
        command(COMMAND, "--help"), command(COMMAND, "filter", MODELS / "duffing.toml", DUFFING_LOG)
    )
    report("itokit --help", usage, "s", most=0.3)
    report("itokit filter, compilation included", first, "s", most=2)
    second_run()
    interruption()
    dropped_models()
