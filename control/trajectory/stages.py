"""A task in discrete time, as the optimiser sees it: its state, and the cost and the limits of one period."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...engine.caching import built_once, lazy
from ...engine.compiler.formula import Symbolic, ca, column, entries, nonzero, split, symbols
from ..task import Task
from .schedule import Period


class PlanState(NamedTuple):
    """The parts of the optimiser's state z. Those that a task has no use for are empty."""

    x: Any
    stop: Any  # the time so far, and 1 until the stop
    held: Any  # the last input
    shift: Any  # zero in every plan: it is added to the known inputs, to learn how the cost to go depends on them


class PeriodVariables(NamedTuple):
    """All that is differentiated within a period: z, and what belongs to the period."""

    x: Any
    stop: Any
    held: Any  # from the start of the period on, this is its own input
    shift: Any
    cost: Any
    u: Any
    before: Any  # the input of the period before
    noise: Any  # zero too: a steady push from each noise, to learn the spread of the closed loop

    @property
    def z(self) -> Symbolic:
        """The state."""
        return column(*self[:4])

    @property
    def running(self) -> Symbolic:
        """Whether the stop is yet to come."""
        return self.stop[1] if self.stop.numel() else ca.SX(1)


@dataclass(frozen=True)
class Stages:
    """What a kernel is made for. An `implicit` rule serves a stiff model."""

    task: Task
    implicit: bool
    remembers: bool

    @lazy
    def parts(self) -> PeriodVariables:
        """The length of each part of a point."""
        dynamics, inputs = self.task.dynamics, self.task.chosen
        held, noises = inputs * self.remembers, dynamics.noises if self.constraints else 0
        known = dynamics.sizes[2] - inputs
        return PeriodVariables(dynamics.states - 1, 2 * bool(dynamics.stop), held, known, 1, inputs, held, noises)

    @lazy
    def size(self) -> int:
        """The length of z."""
        return sum(self.parts[:4])

    @property
    def dimensions(self) -> dict[str, int]:
        """The sizes that records name."""
        return self.task.dimensions | {"z": self.size}

    @lazy
    def places(self) -> PeriodVariables:
        """The places of each part in a point."""
        return PeriodVariables(
            *(part.tolist() for part in np.split(np.arange(sum(self.parts)), np.cumsum(self.parts)[:-1]))
        )

    @property
    def constraints(self) -> int:
        """The number of constraints."""
        return len(self.task.constraints.outputs)

    @property
    def noise_pairs(self) -> list[tuple[int, int]]:
        """The entries of the cost to go's Hessian that price the noise which depends on state or input."""
        return _varying_noise(self.task)[1]

    def point(self, vector: Symbolic) -> PeriodVariables:
        """Name the parts of a vector."""
        return PeriodVariables(*split(vector, *self.parts))

    def state(self, z: Symbolic) -> PlanState:
        """Name the parts of z."""
        return PlanState(*split(z, *self.parts[:4]))

    def opening(self, z: Symbolic, u: Symbolic, noise: Symbolic | None = None) -> PeriodVariables:
        """Return the point at which a period starts."""
        x, stop, held, shift = self.state(z)
        noise = ca.SX.zeros(self.parts.noise) if noise is None else noise
        return PeriodVariables(x, stop, u if self.remembers else held, shift, ca.SX(0), u, held, noise)

    def arguments(self, t: Symbolic, point: PeriodVariables, known: Symbolic, p: Symbolic) -> tuple[Symbolic, ...]:
        """Return the task's (t, x, u, p)."""
        x = self.task.dynamics.space.project(column(point.x, 0))
        return t, x, column(point.u, known + point.shift), p

    def at_end(self, t: Symbolic, point: PeriodVariables, known: Symbolic, p: Symbolic) -> tuple[Symbolic, ...]:
        """Return the same at the end of a period, or at the stop if that came sooner."""
        return self.arguments(point.stop[0] if self.parts.stop else t, point, known, p)

    def rates(
        self, t: Symbolic, point: PeriodVariables, known: Symbolic, p: Symbolic, curvatures: Symbolic
    ) -> Symbolic:
        """Return the rates of x and of the cost.

        Noise b(x, u) adds b'Vb / 2 to the expected cost, where V is the Hessian of the cost to go. Its
        `noise_pairs` are the `curvatures` (Todorov and Li, 2005).
        """
        arguments = self.arguments(t, point, known, p)
        rates, noise = column(self.task.dynamics.drift.symbolic(*arguments)), self.task.dynamics.diffusion
        columns, pairs = _varying_noise(self.task)
        varying = noise.symbolic(*arguments)[:, columns] if columns else None
        for (i, j), curvature in zip(pairs, entries(curvatures)):
            assert varying is not None
            rates[-1] += curvature * ca.dot(varying[i, :], varying[j, :]) * (1 / 2 if i == j else 1)
        return column(rates + noise.symbolic(*arguments) @ point.noise) if self.parts.noise else rates

    def margins(self, t: Symbolic, point: PeriodVariables, period: Period, p: Symbolic) -> tuple[Symbolic, Symbolic]:
        """Return the constraints at the end of a period, and whether each one counts there."""
        counts = [1 if index < self.task.always else period.last for index in range(self.constraints)]
        return column(self.task.constraints.symbolic(*self.at_end(t, point, period.known, p))), column(*counts)


@built_once
def _varying_noise(task: Task) -> tuple[list[int], list[tuple[int, int]]]:
    """Return the noises that depend on state or input, and the pairs of states on which one of them acts."""
    _, x, u, _ = point = symbols(*task.dynamics.sizes)
    noise = task.dynamics.diffusion.symbolic(*point)
    columns = [index for index in range(noise.shape[1]) if ca.depends_on(noise[:, index], column(x, u))]
    acts = nonzero(noise)[:, columns].astype(int)
    return columns, [(int(i), int(j)) for i, j in zip(*np.nonzero(np.tril(acts @ acts.T)))]
