"""itokit filter"""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from ... import files, filtering
from ...engine.errors import AccuracyWarning, warn
from ..loading import NUMERICS, given, load_log, load_study, make_filter
from ..outcome import Outcome, Table, settings
from ..output import write_csv


def run(arguments: Namespace) -> Outcome:
    """Filter a log."""
    study, log = load_study(arguments), load_log(arguments)
    filter, estimate = _filtered(arguments, study, log)
    if arguments.out:
        write_csv(arguments.out, estimate.to_pandas())
    outcome = describe(study.model.name, estimate)
    if arguments.runs is None:
        return outcome
    trials = filtering.monte_carlo(filter, log, progress=True, **given(arguments, "runs", "smooth", "seed", "executor"))
    errors = trials.to_pandas()
    table = Table(
        f"On {len(trials.errors)} simulated logs",
        ("state", "rms error", "claimed sd", "in the 90% band"),
        list(errors.itertuples()),
    )
    details = outcome.details | {"simulated": errors.to_dict("index")}
    return Outcome(outcome.title, outcome.facts, details, [*outcome.tables, table], [*outcome.figures, trials.plot])


def _filtered(arguments: Namespace, study: files.Study, log: Any) -> tuple[filtering.Filter, filtering.Estimate]:
    """Run the chosen filter. If the user chose nothing and the particles fail, run the mixture filter instead."""
    options = given(arguments, "particles", *NUMERICS)
    filter = make_filter(arguments.method or "particle", study, options)
    if given(arguments, "method", "particles") or arguments.accuracy == "path":
        return filter, filter.run(log, smooth=arguments.smooth, progress=True)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        estimate = filter.run(log, smooth=arguments.smooth, progress=True)
    if not (failures := np.append(estimate.collapsed, estimate.lost)).size:
        warn(estimate.warnings)
        return filter, estimate
    filter = make_filter("mixture", study, options)
    estimate = filter.run(log, smooth=arguments.smooth, progress=True)
    change = (
        f"The particle filter's cloud collapsed or lost track at time {failures.min():.12g}, so these are the results "
        "of the mixture filter. Give --method mixture to go straight to it, or --method particle to see the failure."
    )
    warn([change])
    return filter, estimate


def describe(name: str, estimate: filtering.Estimate) -> Outcome:
    """Return the outcome of a filter's run."""
    facts = {"log_likelihood": estimate.log_likelihood, "rows": len(estimate.times)}
    facts |= settings(estimate, "method", "particles", "scheme", "order", "accuracy", "step", "seed")
    if estimate.ess is not None:
        facts["least_ess"] = float(estimate.ess.min())
    last = list(zip(estimate.names, estimate.mean[-1].tolist(), estimate.sd[-1].tolist()))
    details = {
        "last_state": {state: {"mean": mean, "sd": sd} for state, mean, sd in last},
        "collapsed": estimate.collapsed,
        "lost": estimate.lost,
        "innovations": estimate.diagnostics().to_dict("index"),
    }
    tables = [Table(f"At time {estimate.times[-1]:.12g}", ("state", "mean", "sd"), last), innovation_table(estimate)]
    return Outcome(
        f"{'Smoothed' if estimate.smoothed else 'Filtered'}: {name}", facts, details, tables, [estimate.plot]
    )


def innovation_table(estimate: filtering.Estimate) -> Table:
    """Return the diagnostics of each sensor."""
    header = ("sensor", "readings", "mean", "rms", "largest", "lag-one correlation", "whiteness p")
    return Table("Innovations, in sd", header, list(estimate.diagnostics().itertuples()))
