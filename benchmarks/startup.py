"""Whole commands, and how soon Ctrl-C stops one."""

import os
import signal
import subprocess
import time

from common import COMMAND, DUFFING_LOG, MODELS, best_times, report


def run():
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    lines = ["--help"], ["filter", MODELS / "duffing.toml", DUFFING_LOG]
    jobs = [lambda line=line: subprocess.run([COMMAND, *line], check=True, capture_output=True) for line in lines]
    for line, seconds, most in zip(lines, best_times(*jobs), (0.3, 2)):
        report(f"itokit {line[0]}", seconds, "s", most=most)
    process = subprocess.Popen(
        [COMMAND, "simulate", MODELS / "duffing.toml", "--until=1e6", "--step=1e-3"], stderr=subprocess.DEVNULL
    )
    time.sleep(4)
    start = time.perf_counter()
    process.send_signal(signal.SIGINT)
    assert process.wait() == 130
    report("from Ctrl-C to exit, in a compiled run of 1e9 steps", time.perf_counter() - start, "s", most=1)
