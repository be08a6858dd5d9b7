"""itokit filter"""

from argparse import Namespace

from .. import filtering
from .loading import NUMERICS, given, load_log, load_study
from .outcome import Outcome, Table, settings
from .output import write_csv


def run(arguments: Namespace) -> Outcome:
    """Filter a log."""
    study, log = load_study(arguments), load_log(arguments)
    options = given(arguments, "particles", *NUMERICS)
    estimate = filtering.ParticleFilter(study.model, study.sensors, study.prior, **options).run(log, progress=True)
    if arguments.out:
        write_csv(arguments.out, estimate.to_pandas())
    return describe(study.model.name, estimate)


def describe(name: str, estimate: filtering.Estimate) -> Outcome:
    """Return the outcome of a filter's run."""
    facts = {"log_likelihood": estimate.log_likelihood, "rows": len(estimate.times)}
    facts |= settings(estimate, "method", "particles", "order", "accuracy", "step", "seed")
    last = list(zip(estimate.names, estimate.mean[-1].tolist(), estimate.sd[-1].tolist()))
    return Outcome(
        f"{'Smoothed' if estimate.smoothed else 'Filtered'}: {name}",
        facts,
        {
            "last_state": {state: {"mean": mean, "sd": sd} for state, mean, sd in last},
            "collapsed": estimate.collapsed,
        },
        [Table(f"At time {estimate.times[-1]:.12g}", ("state", "mean", "sd"), last)],
        [estimate.plot],
        estimate.warnings,
    )
