"""The Silverbox fit. Set SILVERBOX to the path of the measured CSV file."""

import os
import time
import warnings

from common import report, study

from itokit import files, filtering


def run():
    if not (path := os.environ.get("SILVERBOX")):
        print("  skipped: SILVERBOX is not set")
        return
    log, start = files.read_log(path, period=1 / 610.35).loc[67.2:173.2], time.perf_counter()
    box = study("silverbox")
    with warnings.catch_warnings(action="ignore"):
        fit = filtering.fit(filtering.ExtendedKalmanFilter(box.model, box.sensors, box.prior), log, box.free)
    assert fit.converged
    report(f"fit to {len(log)} rows on one thread, compilation included", time.perf_counter() - start, "s", most=30)
