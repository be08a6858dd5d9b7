"""The guided filter's variance, growth with the number of rows, and the time to fit."""

import dataclasses
import subprocess
import time
import tracemalloc
import warnings

import numpy as np
from common import COMMAND, MODELS, ROOT, best_times, report, simulated_log, study

from itokit import files, filtering

ARMADILLO = ROOT.parent / "shared" / "logs" / "armadillo.csv"


def guided(duffing):
    parts = duffing.model, [dataclasses.replace(duffing.sensors[0], sd=0.01)], duffing.prior
    for number in range(4):
        log = simulated_log(100, sd=0.01, seed=number)

        def estimates(kind, particles, runs, log=log):
            return np.array([kind(*parts, particles=particles, seed=n).run(log).log_likelihood for n in range(runs)])

        plain, aimed = estimates(filtering.ParticleFilter, 10_000, 40), estimates(filtering.GuidedFilter, 10_000, 40)
        report(
            f"log {number}: bootstrap's variance ({plain.var():.2f}) over the guided's",
            plain.var() / aimed.var(),
            "x",
            1,
        )
        gap = abs(aimed.mean() - estimates(filtering.ParticleFilter, 10**6, 1)[0])
        report(f"log {number}: guided mean, from a million bootstrap particles", gap, most=0.5)


def growth(duffing):
    parts = duffing.model, duffing.sensors, duffing.prior
    for name, filter, rows in (
        ("particle", filtering.ParticleFilter(*parts, particles=1000, step=0.125, seed=1), 500),
        ("unscented", filtering.UnscentedKalmanFilter(*parts), 10_000),
    ):
        logs = simulated_log(rows), simulated_log(10 * rows)
        short, long = best_times(*(lambda log=log, filter=filter: filter.run(log) for log in logs), repeats=3)
        report(f"{name}: time for {10 * rows} rows over that for {rows}", long / short, "x", most=12)

        filter.reset()
        tracemalloc.start()
        held = []
        for part in (logs[1].iloc[:500], logs[1].iloc[500:5000]):
            for moment, reading in zip(part.index, part["y"]):
                filter.update(moment, [reading])
            held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
        report(f"{name}: memory gained online from row 500 to row 5000", (held[1] - held[0]) / 1024, "kB", most=50)


def fitting():
    if not ARMADILLO.exists():
        return print("  The fit is skipped: the measured Armadillo log is not in ../shared/logs.")
    cell = study("armadillo")
    guesses = [f"--set={name}={cell.model.params[name] * 2 ** (-1) ** n}" for n, name in enumerate(cell.free)]
    start = time.perf_counter()
    command = [COMMAND, "fit", MODELS / "armadillo.toml", ARMADILLO, "--until=415800"]
    subprocess.run(command + guesses, check=True, capture_output=True)
    report(
        "itokit fit on the Armadillo log, guesses off by 2, whole process", time.perf_counter() - start, "s", most=10
    )
    log = files.read_log(ARMADILLO).loc[:415800]
    filter = filtering.ExtendedKalmanFilter(cell.model, cell.sensors, cell.prior)

    def fit(factor, **options):
        guess = {name: cell.model.params[name] * factor ** (-1) ** n for n, name in enumerate(cell.free)}
        with warnings.catch_warnings(action="ignore"):
            return filtering.fit(filter.with_params(**guess), log, cell.free, threads=1, **options)

    alone, checked, far = best_times(lambda: fit(2, starts=1), lambda: fit(2), lambda: fit(100))
    report("the same fit, warm, from the guess alone", 1e3 * alone, "ms")
    report("with the other starts", 1e3 * checked, "ms")
    report("from guesses off by 100", 1e3 * far, "ms")
    report(
        "its log-likelihood, below that from guesses off by 2",
        fit(2).log_likelihood - fit(100).log_likelihood,
        most=0.01,
    )


def run():
    fitting()
    growth(study("duffing"))
    guided(study("duffing"))
