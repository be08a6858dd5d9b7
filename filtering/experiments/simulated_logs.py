"""Simulated logs, whose truth is known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ...engine import checks
from ...engine.checks import Array
from ...engine.compiler import random_key
from ...sde import Model
from ...sde.model import parameter_values
from ...sde.schemes.method import Method
from ...sde.simulation.ensemble import Ensemble
from ...sde.timeline import Inputs, input_values
from ..prior import Prior, TracedPrior
from ..sensors import Sensor, SensorBank

if TYPE_CHECKING:
    import pandas

# The truth must be far more exact than any filter that is tested on it.
_TRUTH = Method.of(1.5, None, "law", 0.001)


@dataclass(frozen=True)
class Experiment:
    """Simulated runs of a plant, with its sensors read at given rows."""

    truths: Ensemble
    bank: SensorBank
    times: Array
    inputs: Array

    @classmethod
    def of(
        cls, plant: Model, bank: SensorBank, start: TracedPrior, times: Array, inputs: Array, runs: int, seed: int
    ) -> Experiment:
        """Prepare the runs."""
        import pandas

        log = pandas.DataFrame(inputs, times, [plant.columns[name] for name in plant.inputs])
        edges = np.append(times[0] if start.time is None else start.time, times)
        return cls(Ensemble.of(plant, start, edges, log, _TRUTH, runs, random_key(seed, "truth")), bank, times, inputs)

    def batch(self, first: int, count: int) -> tuple[Array, Array]:
        """Return the (time, state, run) truths and the (time, sensor, run) readings."""
        run, states = self.truths.run, self.truths.batch(first, count).states[1:]
        points = enumerate(zip(self.times.tolist(), states, self.inputs))
        return states, np.array(
            [self.bank.noisy((*at, parameter_values(run.model)), run.seed, row, first) for row, at in points]
        )


def simulate_log(
    model: Model,
    sensors: Sequence[Sensor],
    prior: Prior,
    times: ArrayLike,
    *,
    inputs: Inputs | None = None,
    seed: int | None = None,
) -> pandas.DataFrame:
    """Simulate one run, and return the log that its sensors would write.

    Parameters
    ----------
    model, sensors, prior
        As for a filter.
    times : array_like
    inputs : DataFrame, mapping or array_like, optional
        As for `sde.simulate`, but taken only at the times. Zero by default.
    seed : int, optional

    Returns
    -------
    pandas.DataFrame
        The inputs, the readings and a column "true_NAME" for each state, indexed by time.
    """
    import pandas

    times = checks.times("times", times)
    bank = SensorBank.of(model, sensors)
    values = input_values(model, times, inputs)
    states, readings = Experiment.of(
        model, bank, TracedPrior.of(model, prior), times, values, 1, checks.seed(seed)
    ).batch(0, 1)
    labels = [
        *(model.columns[name] for name in model.inputs),
        *bank.columns,
        *(f"true_{name}" for name in model.states),
    ]
    return pandas.DataFrame(
        np.hstack([values, readings[..., 0], states[..., 0]]), pandas.Index(times, name="time"), labels
    )
