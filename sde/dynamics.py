"""A model as the schemes see it: an Ito equation in formulas, without names or parameter values."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.caching import built_once, exclusive, lazy
from ..engine.checks import Array
from ..engine.compiler.formula import Formula, Symbolic, ca, column, symbols

_GOLDEN_SHARE = 0.618034


@dataclass(frozen=True)
class Dynamics:
    """``dx = drift dt + diffusion dW``. Both are formulas of (t, x, u, p)."""

    drift: Formula
    diffusion: Formula
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    ramps: tuple[bool, ...]  # which inputs are linear between rows

    @property
    def sizes(self) -> tuple[int, ...]:
        """The lengths of t, x, u and p."""
        return self.drift.sizes

    @property
    def noises(self) -> int:
        """The number of Wiener processes."""
        return self.diffusion.shape[1]

    @property
    def bounded(self) -> bool:
        """Whether any state has a bound."""
        return any(map(math.isfinite, self.lower + self.upper))

    @property
    def singular(self) -> bool:
        """Whether derivatives may be infinite somewhere."""
        return self.drift.singular or self.diffusion.singular

    @lazy
    def timed(self) -> bool:
        """Whether time appears in the equation."""
        return self.drift.uses(0) or self.diffusion.uses(0)

    def clip(self, x: Array) -> Array:
        """Clip states, which are the first axis, to their bounds."""
        return np.clip(x.T, self.lower, self.upper).T if self.bounded else x

    def ramp(self, slope: Symbolic) -> Symbolic:
        """Return the inputs' slopes, with an exact zero for each held input."""
        return column(*(slope[index] if ramps else 0 for index, ramps in enumerate(self.ramps)))

    @exclusive
    def constants(self) -> list[int]:
        """Return the states that have neither drift nor noise."""
        point = symbols(*self.sizes)
        motion = ca.horzcat(self.drift.symbolic(*point), self.diffusion.symbolic(*point))
        return [row for row in range(motion.shape[0]) if motion[row, :].is_zero()]

    def roots(self, *point: Symbolic) -> Symbolic:
        """Return what stands under roots and broken powers of the state: near zero, derivatives are huge."""
        parts = []
        for formula in (self.drift, self.diffusion):
            needs = formula.dependencies()
            under = [node[1] for node in formula.nodes if node[0] in ("sqrt", "pow")]
            under += [index for index, node in enumerate(formula.nodes) if node[0] == "hypot"]
            parts.append(formula.part([index for index in under if 1 in needs[index]]).symbolic(*point))
        return column(*parts)

    def forcing_steps(self, starts: Array, ends: Array, p: Array, samples: int = 256) -> Array:
        """Return, for each stretch of time, the longest step that cannot pass over a feature of the forcing.

        The parts of the model that depend on time alone are sampled. A step may last half as long as the
        steepest of them would take to cross its range.
        """
        forcing, limits = _forcing(self), np.full(len(starts), np.inf)
        if not forcing.outputs:
            return limits
        # Uneven samples cannot fall into step with a period.
        shares = (np.arange(samples) + 0.25 + 0.5 * (_GOLDEN_SHARE * np.arange(samples) ** 2 % 1)) / samples
        for first in range(0, len(starts), size := max(2**16 // samples, 1)):
            part = slice(first, first + size)
            gaps = ends[part] - starts[part]
            times = starts[part, None] + gaps[:, None] * shares
            values = np.nan_to_num(forcing(times[None], np.zeros(self.sizes[1]), np.zeros(self.sizes[2]), p)) / 4
            ranges, steepest = np.ptp(values, axis=-1), np.abs(np.diff(values) / np.diff(shares)).max(axis=-1)
            moving = ranges > 1e-9 * np.abs(values).max(axis=-1)
            share = np.where(moving, ranges / np.where(moving, steepest, 1), 1).min(axis=0)
            limits[part] = np.where(share < 0.25, share * gaps / 2, np.inf)
        return limits

    def eigenvalues(self, *point: Any) -> Array:
        """Return the eigenvalues of the drift's Jacobian and of each noise's, as (..., 1 + noise, state)."""
        states = self.sizes[1]
        stacked = np.moveaxis(_jacobians(self)(*point), (0, 1), (-2, -1))
        stacked = np.where(np.isfinite(stacked), stacked, 0)
        return np.linalg.eigvals(stacked.reshape(*stacked.shape[:-2], -1, states, states))

    def rate(self, *point: Any) -> Array:
        """Return one over the time scale at each point: that of the fastest mode of drift or noise."""
        radii = np.abs(self.eigenvalues(*point)).max(axis=-1)
        rates = np.maximum(radii[..., 0], np.square(radii[..., 1:]).sum(axis=-1))
        widths = np.subtract(self.upper, self.lower)
        if (boxed := np.isfinite(widths) & (widths > 0)).any():
            # Noise that fills the room between two bounds sets a time scale too.
            variances = np.nan_to_num(np.square(self.diffusion(*point)).sum(axis=1))[boxed]
            rates = np.maximum(rates, (4 * variances.T / widths[boxed] ** 2).T.max(axis=0))
        return rates


@built_once
def _jacobians(dynamics: Dynamics) -> Formula:
    point = symbols(*dynamics.sizes)
    fields = column(dynamics.drift.symbolic(*point), dynamics.diffusion.symbolic(*point))
    return Formula.of(point, ca.jacobian(fields, point[1]), matrix=True)


@built_once
def _forcing(dynamics: Dynamics) -> Formula:
    """Return the largest parts of the model that depend on time, but not on states or inputs."""
    point = symbols(*dynamics.sizes)
    whole = Formula.of(point, column(dynamics.drift.symbolic(*point), dynamics.diffusion.symbolic(*point)))
    needs = whole.dependencies()
    used = {
        operand
        for node, need in zip(whole.nodes, needs)
        if need & {1, 2} and node[0] != "input"
        for operand in node[1:]
    }
    return whole.part([index for index in sorted(used | set(whole.outputs)) if needs[index] - {3} == {0}])


@exclusive
def ito_drift(drift: Formula, diffusion: Formula) -> Formula:
    """Return the Ito drift of a Stratonovich equation."""
    point = symbols(*drift.sizes)
    total, noise = drift.symbolic(*point), diffusion.symbolic(*point)
    for index in range(noise.shape[1]):
        total += ca.jtimes(noise[:, index], point[1], noise[:, index]) / 2
    return Formula.of(point, total)
