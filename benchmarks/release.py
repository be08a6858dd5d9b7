"""The default steps on the Duffing model, against the first release's single guessed step."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import ROOT, report

RELEASE = "69b815e"
TURNS = 9
JOBS = {
    "one path to t = 10": "simulate([0, 10], 1)",
    "1,000 paths to t = 10": "simulate([0, 10], 1000)",
    "100,000 paths to t = 1": "simulate([0, 1], 100_000)",
    "100,000 paths to t = 10": "simulate([0, 10], 100_000)",
    "20,000 paths to t = 100": "simulate([0, 100], 20_000)",
    "20,000 paths, 100 outputs to t = 25": "simulate(np.linspace(0, 25, 101), 20_000)",
    "20,000 paths, 500 outputs to t = 5": "simulate(np.linspace(0, 5, 501), 20_000)",
    "the particle filter on its log": "cloud.run(log)",
}
# Times each line that it is given.
WORKER = f"""
import sys, time
import numpy as np
from itokit import files, filtering, sde
study = files.load({str(ROOT / "examples" / "models" / "duffing.toml")!r})
log = files.read_log({str(ROOT / "data" / "duffing_simulated.csv")!r})
cloud = None
def simulate(times, paths):
    # The noise in x pumps a wide swing, so a few paths in a million explode by t = 100. None does with this seed.
    sde.simulate(study.model, study.prior, times, paths=paths, seed=2, threads=1)
for line in sys.stdin:
    start = time.perf_counter()
    exec(line)
    print(time.perf_counter() - start, flush=True)
"""


def worker(**environment):
    command = [sys.executable, "-P", "-c", WORKER]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=os.environ | environment
    )


def timed(process, job):
    print(job, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def run():
    with tempfile.TemporaryDirectory() as folder:
        package = Path(folder, "itokit")
        package.mkdir()
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x"], input=archive, cwd=package, check=True)
        with worker() as ours, worker(PYTHONPATH=folder) as release:
            both = ours, release
            for each in both:
                timed(each, "pass")
            new, old = (timed(each, JOBS["1,000 paths to t = 10"]) for each in both)
            report(f"the first call, which compiles ({new:.2f} s), against the release", new / old, "x")
            for each in both:
                timed(
                    each, "cloud = filtering.ParticleFilter(study.model, study.sensors, study.prior, seed=1, threads=1)"
                )
            for name, job in JOBS.items():
                new, old = np.min([[timed(each, job) for each in both] for _ in range(TURNS)], axis=0)
                report(f"{name} ({new * 1e3:.0f} ms), against the release", new / old, "x", most=1.3)
