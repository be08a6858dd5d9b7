"""Simulated logs, whose truth is known."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ...engine import checks
from ...engine.checks import Array
from ...engine.compiler import random_key
from ...engine.errors import NumericalError
from ...sde import Model
from ...sde.model import parameter_values
from ...sde.schemes.method import Method
from ...sde.simulation.ensemble import Ensemble
from ...sde.timeline import Inputs, input_values
from ..integrals import Setup, with_integrals
from ..prior import Prior, TracedPrior
from ..sensors import Sensor, SensorBank

if TYPE_CHECKING:
    import pandas

# The truth must be far more exact than any filter that is tested on it.
_TRUTH = Method.of(1.5, None, "law", 0.001)
# A filter corrects itself at each row, so errors that take longer than this many rows to add up cannot mislead it.
_TRIED_ROWS = 256


@dataclass(frozen=True)
class Experiment:
    """Simulated runs of a plant, with its sensors read at given rows."""

    truths: Ensemble
    bank: SensorBank
    times: Array
    inputs: Array
    blank: Array  # (time, sensor)

    @classmethod
    def of(
        cls, setup: Setup, times: Array, inputs: Array, runs: int, seed: int, blank: Array | None = None
    ) -> Experiment:
        """Prepare the runs."""
        import pandas

        plant, bank, start = with_integrals(setup)
        blank = np.zeros((len(times), len(bank.names)), dtype=bool) if blank is None else blank
        log = pandas.DataFrame(inputs, times, [plant.columns[name] for name in plant.inputs])
        edges = np.append(times[0] if start.time is None else start.time, times)
        prepare = functools.partial(Ensemble.of, plant, start, edges, log, paths=runs, seed=random_key(seed, "truth"))
        truths = prepare(dataclasses.replace(_TRUTH, lead=_TRIED_ROWS))
        if len(edges) > _TRIED_ROWS and not _suffices(truths):
            truths = prepare(_TRUTH)
        return cls(truths, bank, times, inputs, blank)

    def batch(self, first: int, count: int) -> tuple[Array, Array]:
        """Return the (time, state, run) truths and the (time, sensor, run) readings."""
        run = self.truths.run
        states = self.truths.batch(first, count).states[1:]
        own = states.shape[1] - len(self.bank.owners)
        for state, sensor in enumerate(self.bank.owners, own):
            read = np.flatnonzero(~self.blank[:, sensor])
            states[read, state] = np.diff(states[read, state], axis=0, prepend=0)
        point = self.times[None, :, None], states.swapaxes(0, 1), self.inputs.T[..., None], parameter_values(run.model)
        readings = self.bank.noisy(point, run.seed, 0, first).swapaxes(0, 1)
        return states[:, :own], np.where(self.blank[..., None], np.nan, readings)


def _suffices(truths: Ensemble) -> bool:
    """Tell whether the steps that were chosen on the first rows keep their tolerance on all."""
    try:
        return not truths.batch(0, 1).account.forced
    except NumericalError:
        return False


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
        The inputs, logged parameters, the readings and a column "true_NAME" for each state, indexed by time.
    """
    import pandas

    times = checks.times("times", times)
    bank = SensorBank.of(model, sensors)
    values = input_values(model, times, inputs)
    setup = Setup(model, bank, TracedPrior.of(model, prior))
    states, readings = Experiment.of(setup, times, values, 1, checks.seed(seed)).batch(0, 1)
    constants = np.tile([model.params[name] for name in model.param_columns], (len(times), 1))
    labels = [
        *(model.columns[name] for name in model.inputs),
        *model.param_columns.values(),
        *bank.columns,
        *(f"true_{name}" for name in model.states),
    ]
    return pandas.DataFrame(
        np.hstack([values, constants, readings[..., 0], states[..., 0]]), pandas.Index(times, name="time"), labels
    )
