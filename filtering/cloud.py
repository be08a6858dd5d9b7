"""What the filters that carry a cloud of states share: their settings, and the choice of step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..sde import Model, NumericalError, PathAccuracy, checks, stepsize
from ..sde.checks import Array
from ..sde.errors import state_text
from ..sde.machine import random_key, thread_count
from ..sde.method import Method, share_of_pieces
from ..sde.stepper import Point
from ..sde.timeline import step_counts
from .base import Filter, Memory
from .prior import Prior
from .resampling import systematic
from .rows import Rows
from .sensors import Sensor

_PROBES = 8
_ROWS_BETWEEN_PROBES = 256


class CloudFilter(Filter):
    """A filter whose belief is many simulated states."""

    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor] | Sensor,
        prior: Prior,
        particles: int,
        order: float,
        step: float | None,
        accuracy: str | PathAccuracy,
        tolerance: float,
        seed: int | None,
        threads: int | None,
    ) -> None:
        super().__init__(model, sensors, prior)
        self._count = checks.count("particles", particles, least=2)
        checks.memory("The particles", self._count * (3 * len(model.states) + 6), "Use fewer.")
        self._numerics = Method.of(order, step, accuracy, tolerance)
        self._stepper = self._numerics.stepper(model._dynamics)
        self._seed, self._threads = checks.seed(seed), thread_count(threads)
        self.reset()

    @property
    def particles(self) -> Array:
        """The cloud now, as (particle, state)."""
        return self._memory["x"].T.copy()

    @property
    def weights(self) -> Array:
        """The particles' weights, which add up to 1."""
        return self._memory["weights"] / self._memory["weights"].sum()

    def _first_memory(self) -> Memory:
        inputs = len(self.model.inputs)
        return {
            "x": self._start.draw(self.model, self._seed, 0, self._count),
            "weights": np.ones(self._count),
            "seed": self._seed,
            "key": random_key(self._seed, "particles"),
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

    def _steps(self, memory: Memory, row: Rows) -> Array:
        """Return the row's record for `Stepper.read_row`."""
        if row.times == row.starts:
            return np.concatenate([[row.starts, 0, 0, 1], row.held, row.slopes])[None]
        memory["moves"] += 1
        if self._probe_is_due(memory, row):
            self._probe(memory, row)
        gap = float(row.times - row.starts)
        step = memory["step"]
        if not self._numerics.step and self.model._dynamics.timed:
            step = min(step, *self.model._dynamics.forcing_steps(row.starts[None], row.times[None], self.model._values))
        count = int(step_counts(row.starts, row.times, step))
        longest = memory["longest"] = max(memory["longest"], gap / count)
        pieces = share_of_pieces(
            self._numerics.pieces(self._stepper, longest, memory["time_scale"]), gap / count, longest
        )
        return np.array([[row.starts, gap / count, count, pieces, *row.held, *row.slopes]])

    def _probe_is_due(self, memory: Memory, row: Rows) -> bool:
        """Look at the step often at first, and whenever the gaps or inputs outgrow those seen."""
        moves = memory["moves"]
        if moves == 1 or row.times - row.starts > 1.5 * memory["probed_gap"]:
            return True
        if self._numerics.step:
            return moves % _ROWS_BETWEEN_PROBES == 0
        if moves.bit_count() == 1 or moves % _ROWS_BETWEEN_PROBES == 0:
            return True
        low, high = memory["probed_inputs"]
        driving = np.where(self.model._dynamics.ramps, row.inputs, row.held)
        return bool((np.abs(driving - (low + high) / 2) > high - low).any())

    def _probe(self, memory: Memory, row: Rows) -> None:
        gap, first = float(row.times - row.starts), memory["moves"] == 1
        x = memory["x"][:, systematic(memory["weights"], _PROBES, np.random.default_rng(0))]
        start = Point(
            np.full((1, 1), row.starts),
            x,
            row.held[:, None],
            row.slopes[:, None],
            self.model._values[:, None],
        )
        probes = start.after(gap * np.linspace(0, 0.9, _PROBES) ** 1.3, x)
        choice = stepsize.choose_step(self._numerics, self._stepper, probes, gap)
        if self._numerics.step:
            centre = start._replace(x=np.median(x, axis=1, keepdims=True))
            stepsize.require_stable(self._stepper, self.model.states, centre, gap / np.ceil(gap / choice.step))
        if choice.step < gap or self._numerics.step:
            memory["step"] = min(memory["step"], choice.step)
        seen = [*probes.u.T, row.held + gap * row.slopes, *([] if first else memory["probed_inputs"])]
        memory["probed_inputs"] = np.array([np.min(seen, axis=0), np.max(seen, axis=0)])
        memory["probed_gap"] = max(gap, memory["probed_gap"])
        memory["time_scale"] = memory["time_scale"] or choice.time_scale
        memory["doubts"] = memory["doubts"] or list(choice.warnings)

    def _failure(self, memory: Memory, row: Rows, who: str) -> NumericalError:
        centre = state_text(self.model.states, np.median(memory["x"], axis=1))
        return NumericalError(
            f"{who} stopped being finite between the times {row.starts:.12g} and {row.times:.12g}, from the state "
            f"{centre}. Use a step below {memory['longest']:.3g}, or bound a state that is under a root or a logarithm."
        )

    def _settings(self) -> dict[str, Any]:
        return {
            "order": self._numerics.order,
            "accuracy": self._numerics.accuracy,
            "step": min(self._memory["step"], self._memory["longest"]),
            "seed": self._memory["seed"],
            "particles": self._count,
        }

    def _doubts(self) -> list[str]:
        return list(self._memory["doubts"])
