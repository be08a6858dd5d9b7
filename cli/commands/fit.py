"""itokit fit"""

import itertools
from argparse import Namespace

import numpy as np

from ... import files, filtering
from ...engine.errors import InputError, listing, warn
from ..arguments import NUMERICS
from ..loading import FEW_PARTICLES, given, load_experiments, load_study, make_filter, usual_method
from ..outcome import LIKELIHOOD_PRECISION, Outcome, Table, rounded, settings, with_error
from .filter import innovation_table

# Up to this many parameters get a whole table of correlations. Of more, only the strongest pairs are listed.
_MOST_IN_A_MATRIX = 8


def run(arguments: Namespace) -> Outcome:
    """Maximise a filter's likelihood, or sample with it."""
    study, logs = load_study(arguments), load_experiments(arguments, arguments.logs)
    method = arguments.method or ("particle" if arguments.maximize and arguments.particles else usual_method(study))
    filter = make_filter(method, study, {"particles": FEW_PARTICLES} | given(arguments, "particles", *NUMERICS))
    common = {"each": study.each, "progress": True} | given(arguments, "seed", "executor")
    if arguments.maximize or arguments.method in (None, "ekf", "ukf"):
        options = given(arguments, "starts", "profile", "threads")
        result = filtering.fit(filter, logs, study.free, **common, **options)
        outcome = _maximum(study, result, method, arguments.profile)
    elif arguments.starts is not None or arguments.profile:
        raise InputError(f"--method {method} samples by MCMC, which has no --starts or --profile. Add --maximize.")
    else:
        result = filtering.sample_posterior(filter, logs, study.free, **common, **given(arguments, "samples", "chains"))
        outcome = _posterior(study, result, method)
    if arguments.out:
        study.with_params(**{name: result.model.params[name] for name in study.free}).save(arguments.out)
        if apart := [name for name in study.each if name not in result.params]:
            warn([f"{arguments.out} has the median of the experiments' values for {listing(apart)}."])
    return outcome


def _guess(study: files.Study, name: str) -> float:
    return study.model.params[name.partition("[")[0]]


def _maximum(study: files.Study, result: filtering.Fit, method: str, profiled: bool) -> Outcome:
    facts = settings(result, "log_likelihood", "log_likelihood_se", "aic", "bic", "converged")
    facts |= {"method": method, "rows": sum(len(each.times) for each in result.estimates.values())}
    facts |= {"experiments": len(result.estimates)} if len(result.estimates) > 1 else {}
    params, rows = {}, []
    for name, value in result.params.items():
        se, ends, noise = result.se[name], result.intervals[name], [result.mc_se[name]] if result.mc_se else []
        params[name] = {"value": value, "se": se, "interval": ends} | ({"mc_se": noise[0]} if noise else {})
        shown = (rounded(end, min(se, abs(end)) if end > 0 else se) for end in ends)
        rows.append(
            (name, *with_error(value, se), *shown, *(rounded(each, each) for each in noise), _guess(study, name))
        )
    noisy = ["Monte Carlo error"] if result.mc_se else []
    interval = "95% profile from" if profiled else "95% from"
    header = "name", "value", "standard error", interval, "to", *noisy, "first guess"
    error = result.log_likelihood_se or LIKELIHOOD_PRECISION
    return Outcome(
        f"Fitted: {study.model.name}",
        facts,
        {"params": params, "correlation": result.correlation},
        [Table("Parameters", header, rows), *_correlations(result), innovation_table(result.estimates.values())],
        [result.plot] if len(result.estimates) > 1 else [result.plot, result.estimate.plot],
        precisions=dict.fromkeys(("log_likelihood", "log_likelihood_se", "aic", "bic"), error),
    )


def _correlations(result: filtering.Fit) -> list[Table]:
    names, matrix = list(result.params), result.correlation
    if len(names) == 1:
        return []
    if len(names) <= _MOST_IN_A_MATRIX:
        rows = [(name, *(rounded(each, 0.1) for each in row)) for name, row in zip(names, matrix.tolist())]
        return [Table("Correlations", ("", *names), rows)]
    pairs = sorted(itertools.combinations(range(len(names)), 2), key=lambda pair: -abs(np.nan_to_num(matrix[pair])))
    rows = [(names[i], names[j], rounded(matrix[i, j], 0.1)) for i, j in pairs[:_MOST_IN_A_MATRIX]]
    return [Table("The strongest correlations", ("of", "with", "correlation"), rows)]


def _posterior(study: files.Study, result: filtering.Posterior, method: str) -> Outcome:
    facts = settings(result, "log_likelihood", "converged") | {"method": method}
    facts |= settings(result, "acceptance", "seed") | {"largest_r_hat": max(result.r_hat.values())}
    rows = [(name, *with_error(value, result.se[name]), _guess(study, name)) for name, value in result.params.items()]
    return Outcome(
        f"Fitted: {study.model.name}",
        facts,
        {"params": {name: {"value": value, "se": result.se[name]} for name, value in result.params.items()}},
        [Table("Parameters", ("name", "value", "standard error", "first guess"), rows)],
        [result.plot],
        precisions={"log_likelihood": 1.0, "acceptance": 0.1, "largest_r_hat": 0.1},
    )
