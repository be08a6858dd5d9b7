"""Run the benchmarks: python benchmarks/run.py [GROUP ...], or python benchmarks/run.py audit [--help]"""

import importlib
import os
import re
import sys
import warnings
from pathlib import Path

GROUPS = [
    "steps",
    "release",
    "stiff",
    "series",
    "estimation",
    "fitting",
    "reading",
    "strong",
    "filters",
    "online",
    "gaussian",
    "mixture",
    "planning",
    "plants",
    "optima",
    "transcendental",
    "scaling",
    "processors",
    "startup",
]

if __name__ == "__main__":
    # Peers get one thread, like us. This must come before NumPy is imported.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="agg")
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["audit"]:
        sys.exit(importlib.import_module("audit").run(sys.argv[2:]))
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # JAX has no setting for it
    if unknown := set(sys.argv[1:]) - set(GROUPS):
        sys.exit(f"There is no group {min(unknown)!r}. Choose from: {', '.join(GROUPS)}.")
    facts = dict(re.findall(r"(?m)^(.*?)\s*: (.*)", Path("/proc/cpuinfo").read_text()))
    print(f"{facts.get('model name')}, {'with' if 'avx512f' in facts.get('flags', '') else 'without'} AVX-512")
    for group in sys.argv[1:] or GROUPS:
        module = importlib.import_module(group)
        print(f"{group}: {module.__doc__}", flush=True)
        module.run()
