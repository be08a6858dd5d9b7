"""A belief on its way through a gap, as a centre and columns of deviations that the model moves.

The extended filter moves each column by the Jacobian. With sigma points, a column stands for a pair of points. The
unscented filter holds on to those of the last row until the next; only the noise since then is drawn again each step.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.compiler import Program, matrices
from ...engine.compiler.factors import root, semidefinite_root
from ...engine.compiler.formula import Symbolic, ca, column, nonzero, symbols
from ...engine.compiler.matrices import Matrix, elementwise, padded, row_sums, squared_lengths
from ...sde.dynamics import Dynamics
from .belief import Belief, centre_curvature, side_by_side, sigma_reach
from .linearisation import Function, Linearisation

Points = Literal["none", "held", "redrawn"]


class Moving(NamedTuple):
    """A belief within a gap. With `held` points, the belief's factor has only the noise since the last row."""

    belief: Belief
    held: Matrix | None  # the points to the one side of the centre and then to the other, over the reach

    @classmethod
    def of(cls, belief: Belief, points: Points) -> Moving:
        """Return a belief with room for its points."""
        width = 2 * padded(belief.program, belief.states)
        return cls(belief, Matrix.empty(belief.program, belief.states, width) if points == "held" else None)

    def parts(self) -> list[Matrix]:
        """Return the matrices whose rows are the deviations of the model's states."""
        return [self.belief.own_factor] if self.held is None else [self.belief.own_factor, self.held]

    def copy(self, other: Moving, where: Symbolic = 1) -> None:
        """Become the other, on the paths where the condition holds."""
        self.belief.copy(other.belief, where)
        if self.held and other.held:
            self.held.copy(other.held, where)

    def variances(self) -> Matrix:
        """Return the variances of the model's states about the centre."""
        variances = squared_lengths(self.belief.own_factor)
        return variances if self.held is None else variances + row_sums(lambda entry: entry**2 / 2, self.held)

    def _sides(self, held: Matrix) -> list[Matrix]:
        return [held.columns(start, self.belief.states) for start in (0, held.shape[1] // 2)]

    def draw_points(self) -> Matrix | None:
        """Turn the factor into held points, if there are to be any, and return a copy of it."""
        if not self.held:
            return None
        first = matrices.variable(self.belief.program, self.belief.factor)
        for side, sign in zip(self._sides(self.held), (1, -1)):
            elementwise(lambda entry, sign=sign: sign * entry, self.belief.own_factor, out=side)
        self.belief.factor.clear()
        return first

    def merge_points(self, first: Matrix | None) -> None:
        """Turn the held points, which were drawn from the `first` factor, back into a mean and a factor."""
        if not (self.held and first):
            return
        belief, (plus, minus) = self.belief, self._sides(self.held)
        odd, even = (elementwise(lambda a, b, sign=sign: (a + sign * b) / 2, plus, minus) for sign in (-1, 1))
        shift, noise = centre_curvature(even, belief.states), matrices.variable(belief.program, belief.own_factor)
        belief.mean.put((belief.own_mean() + matrices.read(shift).T).T)
        belief.factor.copy(first)
        belief.fold(odd, even, noise)


class Columns:
    """Lays out the centre, as a first row, above the held, the drawn and the fresh columns of a step."""

    def __init__(self, program: Program, dynamics: Dynamics, points: Points, fresh: int, singular: bool) -> None:
        """The function that moves them may be `singular`."""
        self._singular = singular
        self.program, self.dynamics, self.points, self.states = program, dynamics, points, dynamics.states
        self._widths = 2 * padded(program, self.states) * (points == "held"), self.states, fresh
        self.width = sum(padded(program, width) for width in self._widths)
        self.is_held, self.is_fresh = self._marks(0), self._marks(2)

    def _marks(self, block: int) -> Matrix:
        whole, *blocks = side_by_side(self.program, 1, *self._widths)
        blocks[block].put(ca.SX.ones(1, self._widths[block]))
        return whole

    def empty(self) -> Matrix:
        """Return a matrix in this layout."""
        return Matrix.empty(self.program, 1 + self.states, self.width)

    def centre(self, matrix: Matrix) -> Matrix:
        """Return the centre, in the same memory."""
        return matrix.rows(0).columns(0, self.states)

    def deviations(self, matrix: Matrix) -> Matrix:
        """Return all columns, in the same memory."""
        return matrix.rows(1, self.states)

    def block(self, matrix: Matrix, number: int) -> Matrix:
        """Return the held (0), drawn (1) or fresh (2) columns, in the same memory."""
        start = sum(padded(self.program, width) for width in self._widths[:number])
        return self.deviations(matrix).columns(start, self._widths[number])

    def lay_out(self, moving: Moving, matrix: Matrix) -> None:
        """Put a belief into a matrix, with no fresh noise yet."""
        self.centre(matrix).put(moving.belief.own_mean().T)
        if moving.held:
            self.block(matrix, 0).copy(moving.held)
        self.block(matrix, 1).copy(moving.belief.own_factor)
        self.block(matrix, 2).clear()

    def gather(self, matrix: Matrix, moving: Moving) -> None:
        """Undo `lay_out`, and fold the fresh noise into the factor. That uses up the matrix."""
        belief, drawn, fresh = moving.belief, self.block(matrix, 1), self.block(matrix, 2)
        belief.mean.put(matrices.read(self.centre(matrix)))
        if moving.held:
            moving.held.copy(self.block(matrix, 0))
        if belief.size == self.states:
            belief.fold(drawn.columns(0, self.width - self._widths[0]))
        else:
            belief.fold(drawn, fresh)

    def move(
        self, function: Function, matrix: Matrix, out: Matrix, scale: Symbolic, widening: Symbolic = 1
    ) -> Linearisation:
        """Put into `out` how a drift moves the centre and the columns, times a scale.

        The variance of the fresh columns counts `widening` times.
        """
        program, dynamics, reach = self.program, self.dynamics, sigma_reach(self.states)
        centre = matrices.read(self.centre(matrix)).T
        about = Linearisation(program, function, centre, dynamics, self._singular)
        slope, curved = program.keep(about.slope * scale)[0], self.points != "none" and about.curved.any()
        shift = program.variable(ca.SX.zeros(self.states)) if curved else 0
        with matrix.spans() as start:
            deviation = self.deviations(matrix).span(start)
            moved = slope @ deviation
            if curved:
                held, weight = self.is_held.span(start), self._weight(start, widening)
                plus, minus = (about.remainder(side * reach * deviation) for side in (1, -1))
                moved += (plus + held * plus - (1 - held) * minus) * (scale / (2 * reach))
                program.set((shift, shift + (plus + minus) * ((1 - held) * weight)))
            self.deviations(out).put_span(start, moved)
        # A constant's Gaussian may be centred beyond its bound, and the other states move with it.
        beyond = (centre - about.centre) * column(*np.isin(range(self.states), dynamics.constants()).astype(float))
        mean = about.value + about.slope @ beyond + (program.sum_spans(shift) if curved else 0)
        self.centre(out).put(column(mean * scale).T)
        return about

    def _weight(self, start: Symbolic, widening: Symbolic) -> Symbolic:
        """Return the weight of each of a column's two points."""
        return (1 + (widening - 1) * self.is_fresh.span(start)) / (2 * sigma_reach(self.states) ** 2)

    def noise(self, loadings: Function, matrix: Matrix, widening: Symbolic = 1) -> tuple[Symbolic, Symbolic]:
        """Return a factor of E[B(x) B(x)'], and by how much B at the centre alone would understate its diagonal."""
        program, inside = self.program, self.dynamics.space.project
        centre, (rows, columns, varies) = matrices.read(self.centre(matrix)).T, noise_pattern(loadings, self.states)
        if not varies and len(columns) <= len(rows):
            return program.keep(ca.SX(loadings(centre))[:, columns.tolist()])[0], ca.SX(self.states, 1)

        def square(x: Symbolic) -> Symbolic:
            factor = ca.sparsify(loadings(inside(x)))[rows.tolist(), :]
            return ca.tril(factor @ factor.T)

        (cov,), understated = program.keep(square(centre)), ca.SX(self.states, 1)
        if varies:
            (x,) = symbols(self.states)
            pattern, reach = square(x).sparsity(), sigma_reach(self.states)
            extra = program.variable(ca.SX.zeros(pattern.nnz()))
            with matrix.spans() as start:
                deviation, held = self.deviations(matrix).span(start), self.is_held.span(start)
                plus, minus = (ca.project(square(centre + side * reach * deviation) - cov, pattern) for side in (1, -1))
                gain = column(*plus.nonzeros()) + (1 - held) * column(*minus.nonzeros())
                program.set((extra, extra + gain * self._weight(start, widening)))
            extra = ca.SX(pattern, program.sum_spans(extra))
            cov, understated[rows.tolist()] = cov + extra, ca.diag(extra)
        factor = ca.SX(self.states, len(rows))
        factor[rows.tolist(), :] = _root_of(program, cov)
        return program.keep(factor)[0], understated


def noise_pattern(loadings: Function, states: int) -> tuple[Array, Array, bool]:
    """Return the rows and the columns of the loadings that are not zero, and whether they depend on the state."""
    (x,) = symbols(states)
    value = ca.SX(loadings(x))
    used = nonzero(value)
    return np.flatnonzero(used.any(axis=1)), np.flatnonzero(used.any(axis=0)), ca.depends_on(column(value), x)


def noise_width(loadings: Function, states: int) -> int:
    """Return the number of columns that `Columns.noise` gives."""
    rows, columns, varies = noise_pattern(loadings, states)
    return len(rows) if varies else min(len(rows), len(columns))


def _root_of(program: Program, lower: Symbolic) -> Symbolic:
    """Return Cholesky's factor of a covariance, from its lower triangle."""
    if lower.sparsity().nnz() == lower.sparsity().nnz_diag():
        return ca.diag(root(column(ca.diag(lower))))
    held = matrices.hold(program, lower)
    return matrices.read(semidefinite_root(held, held), np.tri(lower.shape[0]))
