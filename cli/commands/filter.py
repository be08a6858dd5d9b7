"""itokit filter"""

import dataclasses
import warnings
from argparse import Namespace
from collections.abc import Collection
from typing import Any

import numpy as np

from ... import files, filtering
from ...engine.errors import AccuracyWarning, warn
from ...engine.findings import kind_of
from ...filtering.diagnostics import judge
from ...filtering.findings import Doubt
from ..arguments import NUMERICS
from ..choosing import choose_filter, choose_for_one_run
from ..loading import given, load_log, load_study, make_filter
from ..outcome import LIKELIHOOD_PRECISION, Outcome, Table, digits, rounded, settings, with_error
from ..output import write_csv


def run(arguments: Namespace) -> Outcome:
    """Filter a log."""
    study, log = load_study(arguments), load_log(arguments)
    filter, estimate, reason = _filtered(arguments, study, log)
    if arguments.out:
        write_csv(arguments.out, estimate.to_pandas())
    outcome = describe(study.model.name, estimate, reason)
    if arguments.runs is None:
        return outcome
    trials = filtering.monte_carlo(filter, log, progress=True, **given(arguments, "runs", "smooth", "seed", "executor"))
    errors = trials.to_pandas()
    table = Table(
        f"On {len(trials.errors)} simulated logs",
        ("state", "rms error", "claimed sd", "in the 90% band"),
        [(state, *map(digits, figures)) for state, *figures in errors.itertuples()],
    )
    details = {**outcome.details, "simulated": errors.to_dict("index")}
    return dataclasses.replace(
        outcome, details=details, tables=[*outcome.tables, table], figures=[*outcome.figures, trials.plot]
    )


def _filtered(
    arguments: Namespace, study: files.Study, log: Any
) -> tuple[filtering.Filter, filtering.Estimate, str | None]:
    """Run the filter that the user named, or else the one that the log calls for. Also return why it was chosen."""
    options = given(arguments, "particles", *NUMERICS)
    method, reason = arguments.method or "particle", None
    if not given(arguments, "method", "particles"):
        method, reason = choose_for_one_run(study, log, options)
    filter = make_filter(method, study, options)
    if not reason or method != "particle" or arguments.accuracy == "path":
        return filter, filter.run(log, smooth=arguments.smooth, progress=True), reason
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        estimate = filter.run(log, smooth=arguments.smooth, progress=True)
    if not {Doubt.COLLAPSED, Doubt.LOST} & set(map(kind_of, estimate.warnings)):
        warn(estimate.warnings)
        return filter, estimate, reason
    failures = np.append(estimate.collapsed, estimate.lost)
    method, evidence = choose_filter(study, log, options=options)
    reason = f"The particle filter's cloud collapsed or lost track at time {failures.min():.12g}. {evidence}"
    if method in ("particle", "mixture"):
        method = "mixture"
        reason += " So these are the results of the mixture filter."
    filter = make_filter(method, study, options)
    return filter, filter.run(log, smooth=arguments.smooth, progress=True), reason


def describe(name: str, estimate: filtering.Estimate, reason: str | None = None) -> Outcome:
    """Return the outcome of a filter's run."""
    facts = {"log_likelihood": estimate.log_likelihood, "rows": len(estimate.times)}
    facts |= {"method": estimate.method} | ({"chosen_because": reason} if reason else {})
    facts |= settings(estimate, "particles", "scheme", "order", "accuracy", "step", "seed")
    if estimate.ess is not None:
        facts["least_ess"] = float(estimate.ess.min())
    last = list(zip(estimate.names, estimate.mean[-1].tolist(), estimate.sd[-1].tolist()))
    details = {
        "last_state": {state: {"mean": mean, "sd": sd} for state, mean, sd in last},
        "collapsed": estimate.collapsed,
        "lost": estimate.lost,
        "innovations": estimate.diagnostics().to_dict("index"),
    }
    shown = [(state, *with_error(mean, sd)) for state, mean, sd in last]
    return Outcome(
        f"{'Smoothed' if estimate.smoothed else 'Filtered'}: {name}",
        facts,
        details,
        [Table(f"At time {estimate.times[-1]:.12g}", ("state", "mean", "sd"), shown), innovation_table([estimate])],
        [estimate.plot, estimate.plot_readings],
        precisions={"log_likelihood": LIKELIHOOD_PRECISION, "least_ess": 1.0},
    )


def innovation_table(estimates: Collection[filtering.Estimate]) -> Table:
    """Return the diagnostics of each sensor, over some experiments."""
    header, rows = ("sensor", "readings", "mean", "rms", "largest", "lag-one correlation", "whiteness p"), []
    first, *_ = estimates
    innovations = np.vstack([each.by_row.used for each in estimates])
    for sensor, (readings, *figures, p) in zip(first.sensors, map(judge, innovations.T)):
        rows.append((sensor, readings, *(rounded(figure, 0.1) for figure in figures), digits(p, 2)))
    return Table("Innovations, in sd", header, rows)
