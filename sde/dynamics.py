"""A model as the schemes see it: an Ito equation in formulas, without names or parameter values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..engine.caching import built_once, exclusive, lazy
from ..engine.checks import Array
from ..engine.compiler.formula import Formula, Symbolic, ca, column, dependence, nonzero, symbols
from .edges import find_edges
from .holds import derivative_count
from .space import StateSpace


class Structure(NamedTuple):
    """What the formulas show of a model, whatever its parameters. The arrays are of truth values."""

    influence: Array  # (i, j): a change in state j reaches state i through the drift, or i is j
    loadings: Array  # (state, noise): the noise acts on the state directly
    noisy: Array  # (state,): some noise reaches the state in the end
    direct: Array  # (state,): some noise acts on it directly
    linear: Array  # (state,): the drift's slopes depend on the parameters alone, and time does not appear


@dataclass(frozen=True)
class Dynamics:
    """``dx = drift dt + diffusion dW``. Both are formulas of (t, x, u, p)."""

    drift: Formula
    diffusion: Formula
    space: StateSpace
    degrees: tuple[int, ...]  # of the polynomial that each input follows between rows
    stop: Formula | None = None  # a path ends when this rises above zero
    ledgers: int = 0  # so many last states only keep accounts, such as a cost, and are part of no conserved total

    @property
    def sizes(self) -> tuple[int, ...]:
        """The lengths of t, x, u and p."""
        return self.drift.sizes

    @property
    def states(self) -> int:
        """The number of states."""
        return self.sizes[1]

    @property
    def dimensions(self) -> dict[str, int]:
        """The sizes that records name."""
        _, states, inputs, params = self.sizes
        return {"states": states, "inputs": inputs, "slopes": self.slope_size, "params": params}

    @property
    def noises(self) -> int:
        """The number of Wiener processes."""
        return self.diffusion.shape[1]

    @lazy
    def walled(self) -> list[int]:
        """The states that move, and have a bound."""
        bounded = np.isfinite([self.space.lower, self.space.upper]).any(axis=0)
        return sorted(set(np.flatnonzero(bounded).tolist()) - set(self.constants()))

    @property
    def singular(self) -> bool:
        """Whether derivatives may be infinite somewhere."""
        return self.drift.singular or self.diffusion.singular

    @lazy
    def timed(self) -> bool:
        """Whether time appears in the equation."""
        return self.drift.uses(0) or self.diffusion.uses(0)

    @lazy
    @exclusive
    def driving(self) -> Array:
        """Which inputs appear in the equation."""
        point = symbols(*self.sizes)
        return dependence(column(self.fields(*point)), point[2]).sum(axis=0) > 0

    @lazy
    def structure(self) -> Structure:
        """Which states act on which."""
        return _structure(self.drift, self.diffusion)

    def fields(self, *point: Symbolic) -> Symbolic:
        """Return the drift and the noise's columns side by side."""
        return ca.horzcat(self.drift.symbolic(*point), self.diffusion.symbolic(*point))

    def noise_vanishes(self, state: int, bound: Symbolic, t: Symbolic, x: Symbolic, *others: Symbolic) -> Symbolic:
        """Return 1 if a state has no noise at its bound, for this (t, x, u, p). Otherwise the bound is a wall."""
        at_bound = column(x)
        at_bound[state] = bound
        return ca.sumsqr(self.diffusion.symbolic(t, at_bound, *others)[state, :]) == 0

    @property
    def slope_size(self) -> int:
        """The length of the inputs' slopes, as `holds` lays them out."""
        return len(self.degrees) * derivative_count(self.degrees)

    def ramp(self, slope: Symbolic) -> Symbolic:
        """Return the inputs' slopes, with an exact zero for each derivative that a hold lacks."""
        kept = np.less.outer(range(derivative_count(self.degrees)), self.degrees).ravel().tolist()
        return column(*(slope[index] if keep else 0 for index, keep in enumerate(kept)))

    def moving(self, u: Symbolic, slope: Symbolic) -> Symbolic:
        """Return the inputs and those of their derivatives whose rates of change are the slopes."""
        return u if self.slope_size == len(self.degrees) else column(u, slope[: self.slope_size - len(self.degrees)])

    @exclusive
    def constants(self) -> list[int]:
        """Return the states that have neither drift nor noise."""
        point = symbols(*self.sizes)
        motion = self.fields(*point)
        return [row for row in range(motion.shape[0]) if motion[row, :].is_zero()]

    def singular_end(self, start: float, end: float, *point: Array) -> str:
        """Return a sentence if the model is finite between two times but not at one of them, for this (x, u, p)."""
        times = start, (start + end) / 2, end
        for part, formula in ("drift", self.drift), ("noise", self.diffusion):
            first, middle, last = (np.isfinite(formula(time, *point)).all() for time in times)
            if middle and not (first and last):
                time, side = (end, "End just before") if first else (start, "Start just after")
                return (
                    f"The {part} is singular at time {time:.12g}, as that of a bridge is at its end. {side} that time, "
                    "or add a small number to the divisor that vanishes there."
                )
        return ""

    def eigenvalues(self, *point: Any) -> Array:
        """Return the eigenvalues of the drift's Jacobian and of each noise's that has one, as (..., matrix, state)."""
        states = self.sizes[1]
        stacked = np.moveaxis(_jacobians(self)(*point), (0, 1), (-2, -1))
        stacked = np.where(np.isfinite(stacked), stacked, 0)
        return np.linalg.eigvals(stacked.reshape(*stacked.shape[:-2], -1, states, states))

    def rate(self, *point: Any) -> Array:
        """Return one over the time scale at each point: that of the fastest mode of drift or noise."""
        radii = np.abs(self.eigenvalues(*point)).max(axis=-1)
        rates = np.maximum(radii[..., 0], np.square(radii[..., 1:]).sum(axis=-1))
        widths = np.subtract(self.space.upper, self.space.lower)
        if (boxed := np.isfinite(widths) & (widths > 0)).any():
            # Noise that fills the room between two bounds sets a time scale too.
            variances = np.nan_to_num(np.square(self.diffusion(*point)).sum(axis=1))[boxed]
            rates = np.maximum(rates, (4 * variances.T / widths[boxed] ** 2).T.max(axis=0))
        return rates


@built_once
def _structure(drift: Formula, diffusion: Formula) -> Structure:
    t, x, u, _ = point = symbols(*drift.sizes)
    field, loadings = drift.symbolic(*point), nonzero(diffusion.symbolic(*point))
    jacobian = ca.jacobian(field, x)
    influence = nonzero(jacobian) | np.eye(x.numel(), dtype=bool)
    for _ in range(x.numel().bit_length()):
        influence = influence.astype(float) @ influence > 0
    # A switch has no slope, but noise passes through it.
    passes, noisy = dependence(field, x), loadings.sum(axis=1) > 0
    for _ in range(x.numel()):
        noisy = noisy | (passes @ noisy)
    switched = find_edges(drift).acts_on.sum(axis=1) > 0
    varying = [ca.depends_on(jacobian[i, :], column(x, u)) or ca.depends_on(field[i], t) for i in range(x.numel())]
    return Structure(influence, loadings, noisy, loadings.sum(axis=1) > 0, ~np.logical_or(switched, varying))


@built_once
def _jacobians(dynamics: Dynamics) -> Formula:
    point = symbols(*dynamics.sizes)
    drift, *noises = (ca.jacobian(field, point[1]) for field in ca.horzsplit(dynamics.fields(*point)))
    return Formula.of(point, ca.vertcat(drift, *(slopes for slopes in noises if not slopes.is_zero())), matrix=True)


@exclusive
def ito_drift(drift: Formula, diffusion: Formula) -> Formula:
    """Return the Ito drift of a Stratonovich equation."""
    point = symbols(*drift.sizes)
    total, noise = drift.symbolic(*point), diffusion.symbolic(*point)
    for index in range(noise.shape[1]):
        total += ca.jtimes(noise[:, index], point[1], noise[:, index]) / 2
    return Formula.of(point, total)
