"""itokit new"""

import os
import shlex
from argparse import Namespace
from pathlib import Path

import numpy as np

from ... import files, filtering
from ...engine.errors import InputError
from ...engine.storage import make_folder
from ..outcome import Outcome, Table
from ..output import copy_packaged, packaged, write_csv

# The log comes from other values than the file's guesses, so that fitting has something to find.
_TRUTH = {"damping": 0.3, "stiffness": 1.0, "sensor_sd": 0.05}


def run(arguments: Namespace) -> Outcome:
    """Write the starter model and a log simulated from it."""
    model, log = Path(arguments.out, "model.toml"), Path(arguments.out, "log.csv")
    for path in (model, log):
        if os.path.lexists(path):
            raise InputError(f"{path} exists already, and is left as it is. Give a new folder, as in: itokit new rig")
    study, times = files.load(packaged("starter.toml")).with_params(**_TRUTH), np.arange(301) / 5
    force = np.where(times % 12 < 6, 1.0, -1.0)
    rows = filtering.simulate_log(study.model, study.sensors, study.prior, times, inputs=force, seed=arguments.seed)
    make_folder(arguments.out)
    copy_packaged("starter.toml", model)
    values = " ".join(f"{name}={value}" for name, value in _TRUTH.items())
    write_csv(log, rows[["force", "position"]].round(4), f"Simulated data from model.toml with {values}")
    both, fitted = shlex.join([str(model), str(log)]), shlex.quote(str(model.with_name("fitted.toml")))
    steps = [
        ("see how it reads", f"itokit check {both}"),
        ("fit the parameters", f"itokit fit {both} --out {fitted}"),
        ("estimate the states", f"itokit filter {fitted} {shlex.quote(str(log))} --report filter.html"),
        ("design a controller", f"itokit control {fitted} --period 0.2 --feedback filter"),
    ]
    return Outcome(
        "A starter model and a simulated log", {"model": str(model), "log": str(log)}, tables=[Table("Next", (), steps)]
    )
