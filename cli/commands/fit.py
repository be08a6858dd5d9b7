"""itokit fit"""

from argparse import Namespace

from ... import filtering
from ..loading import NUMERICS, given, load_log, load_study, make_filter
from ..outcome import Outcome, Table, settings
from .filter import innovation_table

_PARTICLES = 1000


def run(arguments: Namespace) -> Outcome:
    """Maximise a Gaussian filter's likelihood, or sample with another filter's."""
    study, log = load_study(arguments), load_log(arguments)
    filter = make_filter(arguments.method, study, {"particles": _PARTICLES} | given(arguments, "particles", *NUMERICS))
    if arguments.method in ("ekf", "ukf"):
        result = filtering.fit(filter, log, study.free, progress=True)
        extra, tables = {"rows": len(result.estimate.times)}, [innovation_table(result.estimate)]
    else:
        options = given(arguments, "samples", "chains", "seed", "executor")
        result = filtering.sample_posterior(filter, log, study.free, progress=True, **options)
        extra, tables = settings(result, "acceptance", "seed") | {"largest_r_hat": max(result.r_hat.values())}, []
    if arguments.out:
        study.with_params(**result.params).save(arguments.out)
    rows = [(name, value, result.se[name], study.model.params[name]) for name, value in result.params.items()]
    return Outcome(
        f"Fitted: {study.model.name}",
        settings(result, "log_likelihood", "converged") | {"method": arguments.method} | extra,
        {"params": {name: {"value": value, "se": se} for name, value, se, _ in rows}},
        [Table("Parameters", ("name", "value", "standard error", "first guess"), rows), *tables],
        [result.plot],
    )
