"""itokit simulate"""

import math
from argparse import Namespace

import numpy as np

from .. import sde
from ..sde import checks
from ..sde.checks import Array
from .loading import NUMERICS, given, load_inputs, load_study
from .outcome import Outcome, Table, settings
from .output import write_csv


def run(arguments: Namespace) -> Outcome:
    """Simulate from the prior."""
    study = load_study(arguments)
    start, log = load_inputs(arguments, study)
    times = _times(start, arguments.until, arguments.every)
    x0 = study.prior.draw(study.model, checks.count("--paths", arguments.paths), arguments.seed)
    paths = sde.simulate(study.model, x0, times, inputs=log, progress=True, **given(arguments, *NUMERICS))
    if arguments.out:
        frame = paths.to_pandas()
        write_csv(arguments.out, frame.swaplevel() if len(x0) > 1 else frame.loc[0])
    last = paths.states[:, -1]
    rows = list(zip(paths.names, last.mean(axis=0).tolist(), last.std(axis=0).tolist()))
    return Outcome(
        f"Simulated: {study.model.name}",
        {
            "paths": len(x0),
            **settings(paths, "order", "accuracy", "step", "steps", "time_scale", "bounded_steps", "seed"),
        },
        {"last_state": {name: {"mean": mean, "sd": sd} for name, mean, sd in rows}},
        [Table(f"At time {times[-1]:.12g}", ("state", "mean", "sd"), rows)],
        [paths.plot],
    )


def _times(start: float, until: float, every: float | None) -> Array:
    if not checks.number("--until", until) > start:
        raise sde.InputError(f"--until {until:g} must be after the start, {start:.12g}.")
    if every is None:
        return np.linspace(start, until, 101)
    count = (until - start) / checks.positive("--every", every)
    checks.memory("The output times", 10 * count, "Use a larger --every.")
    return np.append(start + every * np.arange(math.ceil(count * (1 - 1e-9))), until)
