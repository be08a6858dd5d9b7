"""itokit demo"""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas

from .. import files, filtering, sde
from .filter import describe
from .outcome import Outcome
from .output import write_csv, write_figure


def run(arguments: Namespace) -> Outcome:
    """Simulate a log of the packaged model, and filter it."""
    study, folder = files.load(Path(__file__).with_name("demo.toml")), Path(arguments.out)
    folder.mkdir(parents=True, exist_ok=True)
    times = np.linspace(0, 25, 101)
    truth = sde.simulate(study.model, [1, 0], times, seed=arguments.seed).states[0]
    log = pandas.DataFrame({"y": np.random.default_rng(arguments.seed).normal(truth[:, 0], 0.1)}, times)
    estimate = filtering.ParticleFilter(study.model, study.sensors, study.prior, seed=arguments.seed).run(log)
    write_csv(folder / "estimate.csv", estimate.to_pandas())
    write_figure(folder / "estimate.png", estimate.plot(truth))
    return describe(f"{study.model.name}, on a simulated log", estimate)
