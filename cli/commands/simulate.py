"""itokit simulate"""

import functools
import math
from argparse import Namespace
from typing import Any

import numpy as np

from ... import sde
from ...engine import checks
from ...engine.checks import Array
from ..arguments import NUMERICS
from ..loading import given, load_inputs, load_study
from ..outcome import Outcome, Table, settings
from ..output import write_csv

_MOST_KEPT = 50_000


def run(arguments: Namespace) -> Outcome:
    """Simulate from the prior."""
    study = load_study(arguments)
    start, log = load_inputs(arguments, study)
    times = _times(start, arguments.until, arguments.every)
    options = given(arguments, "paths", "executor", *NUMERICS) | {"inputs": log, "progress": True}
    options["stop"] = stop = study.cost and study.cost.stop
    count = checks.count("--paths", arguments.paths)
    # Paths that nobody will look at need not be kept.
    if arguments.summary or (count > _MOST_KEPT and not arguments.out):
        result = sde.summarize(study.model, study.prior, times, **options)
        mean, sd, table = result.mean[-1], result.sd[-1], result.to_pandas
        stopped, stop_time = result.stopped, result.stop_time
    else:
        result = sde.simulate(study.model, study.prior, times, **options)
        last = study.model.space.gathered(result.states[:, -1].T)
        mean, sd = last.mean(axis=1), last.std(axis=1, ddof=count > 1)
        table = functools.partial(_time_first, result)
        stops = result.stop_times[~np.isnan(result.stop_times)]
        stopped, stop_time = len(stops) / count, float(stops.mean()) if len(stops) else math.nan
    if arguments.out:
        write_csv(arguments.out, table())
    rows = list(zip(result.names, mean.tolist(), sd.tolist()))
    return Outcome(
        f"Simulated: {study.model.name}",
        {"paths": count}
        | ({"stopped": stopped, "mean_stop_time": stop_time} if stop else {})
        | settings(result, "scheme", "order", "accuracy", "step", "steps", "time_scale", "bounded_steps", "seed"),
        {"last_state": {name: {"mean": mean, "sd": sd} for name, mean, sd in rows}},
        [Table(f"At time {times[-1]:.12g}", ("state", "mean", "sd"), rows)],
        [result.plot],
    )


def _time_first(paths: sde.Paths) -> Any:
    return paths.to_pandas().swaplevel() if len(paths.states) > 1 else paths.to_pandas().loc[0]


def _times(start: float, until: float, every: float | None) -> Array:
    if not checks.number("--until", until) > start:
        raise sde.InputError(f"--until {until:g} must be after the start, {start:.12g}.")
    if every is None:
        return np.linspace(start, until, 101)
    count = (until - start) / checks.positive("--every", every)
    checks.memory("The output times", 10 * count, "Use a larger --every.")
    return np.append(start + every * np.arange(math.ceil(count * (1 - 1e-9))), until)
