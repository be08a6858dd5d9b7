"""What the filters that carry a cloud of states share: their settings, and the choice of step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.compiler import random_key, thread_count
from ...engine.errors import NumericalError, state_text
from ...sde import Model
from ...sde.model import parameter_values
from ...sde.schemes import stepsize
from ...sde.schemes.method import Method, share_of_pieces
from ...sde.schemes.scheme import Point
from ...sde.schemes.steps import StepTable
from ...sde.timeline import step_counts
from ..filter import Filter
from ..prior import Prior
from ..recursion import Memory, Recursion
from ..rows import LogRows
from ..sensors import Sensor
from .resampling import systematic

_PROBES = 8
_ROWS_BETWEEN_PROBES = 256


class CloudFilter(Filter):
    """A filter whose belief is many simulated states."""

    @property
    def particles(self) -> Array:
        """The cloud now, as (particle, state)."""
        return self._memory["x"].T.copy()

    @property
    def weights(self) -> Array:
        """The particles' weights, which add up to 1."""
        return self._memory["weights"] / self._memory["weights"].sum()


class CloudRecursion(Recursion):
    """Keeps the states "x", as (state, particle), with their "weights", and chooses their steps."""

    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor] | Sensor,
        prior: Prior,
        particles: int,
        numerics: Method,
        seed: int | None,
        threads: int | None,
    ) -> None:
        super().__init__(model, sensors, prior)
        self._count = checks.count("particles", particles, least=2)
        checks.memory("The particles", self._count * (3 * len(model.states) + 6), "Use fewer.")
        self._numerics = numerics
        self._scheme = self._numerics.scheme(model.dynamics)
        self.seed = checks.seed(seed)
        self._threads = thread_count(threads)

    def samples(self, memory: Memory, count: int) -> Array:
        # In order along the widest state, evenly spaced picks give every peak its share.
        x, weights = memory["x"], memory["weights"]
        order = np.argsort(x[np.argmax(np.diag(memory["cov"]))])
        return x[:, order[systematic(weights[order], count, self._random(memory))]].T

    def own_memory(self) -> Memory:
        inputs = len(self.model.inputs)
        return {
            "x": self.prior.draw(self.model, self.seed, 0, self._count),
            "weights": np.ones(self._count),
            "seed": self.seed,
            "key": random_key(self.seed, "particles"),
            "rows": 0,
            "moves": 0,
            "step": np.inf,
            "longest": 0.0,
            "time_scale": 0.0,
            "probed_gap": 0.0,
            "probed_inputs": np.zeros((2, inputs)),
            "doubts": [],
        }

    def _random(self, memory: Memory) -> np.random.Generator:
        """Return the generator of this row, which depends only on the seed and the row's number."""
        return np.random.default_rng([memory["key"], memory["rows"]])

    def _steps(self, memory: Memory, row: LogRows) -> StepTable:
        """Return the steps that lead up to the row."""
        inputs = {"inputs": row.held[None], "slopes": row.slopes[None]}
        if row.times == row.starts:
            return StepTable(*np.array([[row.starts], [0], [0], [1]]), **inputs)
        memory["moves"] += 1
        if self._probe_is_due(memory, row):
            self._probe(memory, row)
        gap = float(row.times - row.starts)
        step = memory["step"]
        if not self._numerics.step and self.model.dynamics.timed:
            step = min(
                step,
                *self.model.dynamics.forcing_steps(row.starts[None], row.times[None], parameter_values(self.model)),
            )
        count = int(step_counts(row.starts, row.times, step))
        longest = memory["longest"] = max(memory["longest"], gap / count)
        pieces = share_of_pieces(
            self._numerics.pieces(self._scheme, longest, memory["time_scale"]), gap / count, longest
        )
        return StepTable(*np.array([[row.starts], [gap / count], [count], [pieces]]), **inputs)

    def _probe_is_due(self, memory: Memory, row: LogRows) -> bool:
        """Look at the step often at first, and whenever the gaps or inputs outgrow those seen."""
        moves = memory["moves"]
        if moves == 1 or row.times - row.starts > 1.5 * memory["probed_gap"]:
            return True
        if self._numerics.step:
            return moves % _ROWS_BETWEEN_PROBES == 0
        if moves.bit_count() == 1 or moves % _ROWS_BETWEEN_PROBES == 0:
            return True
        low, high = memory["probed_inputs"]
        driving = np.where(self.model.dynamics.ramps, row.inputs, row.held)
        return bool((np.abs(driving - (low + high) / 2) > high - low).any())

    def _probe(self, memory: Memory, row: LogRows) -> None:
        gap, first = float(row.times - row.starts), memory["moves"] == 1
        x = memory["x"][:, systematic(memory["weights"], _PROBES, np.random.default_rng(0))]
        start = Point(
            np.full((1, 1), row.starts),
            x,
            row.held[:, None],
            row.slopes[:, None],
            parameter_values(self.model)[:, None],
        )
        probes = start.after(gap * np.linspace(0, 0.9, _PROBES) ** 1.3, x)
        choice = stepsize.choose_step(self._numerics, self._scheme, probes, gap)
        if self._numerics.step:
            centre = start._replace(x=np.median(x, axis=1, keepdims=True))
            stepsize.require_stable(self._scheme, self.model.states, centre, gap / np.ceil(gap / choice.step))
        if choice.step < gap or self._numerics.step:
            memory["step"] = min(memory["step"], choice.step)
        seen = [*probes.u.T, row.held + gap * row.slopes, *([] if first else memory["probed_inputs"])]
        memory["probed_inputs"] = np.array([np.min(seen, axis=0), np.max(seen, axis=0)])
        memory["probed_gap"] = max(gap, memory["probed_gap"])
        memory["time_scale"] = memory["time_scale"] or choice.time_scale
        memory["doubts"] = memory["doubts"] or list(choice.warnings)

    def _failure(self, memory: Memory, row: LogRows, who: str) -> NumericalError:
        centre = state_text(self.model.states, np.median(memory["x"], axis=1))
        return NumericalError(
            f"{who} stopped being finite between the times {row.starts:.12g} and {row.times:.12g}, from the state "
            f"{centre}. Use a step below {memory['longest']:.3g}, or bound a state that is under a root or a logarithm."
        )

    def settings(self, memory: Memory) -> dict[str, Any]:
        return {
            "order": self._numerics.order,
            "accuracy": self._numerics.accuracy,
            "step": min(memory["step"], memory["longest"]),
            "seed": memory["seed"],
            "particles": self._count,
        }

    def warnings(self, memory: Memory) -> list[str]:
        return list(memory["doubts"])
