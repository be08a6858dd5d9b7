"""itokit convergence"""

from argparse import Namespace

from ... import sde
from ..loading import given, load_inputs, load_study
from ..outcome import Outcome, Table, settings
from ..output import write_csv


def run(arguments: Namespace) -> Outcome:
    """Study the strong error, from the prior."""
    study = load_study(arguments)
    start, log = load_inputs(arguments, study)
    options = given(arguments, "until", "tolerance", "paths", "seed", "threads")
    if arguments.order:
        options["orders"] = sorted(set(arguments.order))
    if arguments.step is not None:
        options["steps"] = [arguments.step / 2**halvings for halvings in range(5)]
    result = sde.convergence(study.model, study.prior, start=start, inputs=log, progress=True, **options)
    frame = result.to_pandas()
    if arguments.out:
        write_csv(arguments.out, frame)
    summary = [(str(order), result.slopes[order], result.steps_for_tolerance[order]) for order in result.orders]
    runs = frame.reset_index()
    header = "order", "step", "error", "with the series (modelled)", "seconds a path (extrapolated)"
    return Outcome(
        f"Strong convergence: {study.model.name}",
        {"paths": int(arguments.paths), **settings(result, "tolerance", "error_floor", "resolution", "seed")},
        settings(result, "slopes", "steps_for_tolerance") | {"runs": runs.to_dict("records")},
        [
            Table("Orders", ("order", "fitted slope", "step for the tolerance"), summary),
            Table("Runs", header, runs.to_numpy().tolist()),
        ],
        [result.plot],
    )
