"""A step of order 1.5 with this processor's vectors and with narrower ones, against NumPy Euler with all of its own."""

import os
import platform
from unittest import mock

from common import in_new_process, report

TIMING = """
from steps import numpy_euler
model = study("duffing").model
ours = lambda: sde.simulate(model, [1, 0], [0, 1], step=1 / 200, paths=8192, threads=1)
print(*best_times(lambda: numpy_euler(8192, 200), ours) / (8192 * 200))
"""
TARGETS = {"this processor": "", "AVX2, without AVX-512": "x86-64-v3", "SSE4 alone": "x86-64-v2"}


def run():
    for name, target in TARGETS.items():
        if not target or platform.machine() == "x86_64":
            with mock.patch.dict(os.environ, ITOKIT_CPU=target):
                peer, ours, _ = in_new_process(TIMING)
            report(f"{name} ({ours * 1e9:.1f} ns)", peer / ours, "x")
