"""Triangular factors. A covariance may be singular, and a direction without variance then gets a zero column."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from .formula import Symbolic, ca, column, entries
from .matrices import AnyMatrix, Matrix, squared_lengths
from .statements import Index

# A variance below this share of its size is round-off, if it was found by subtracting variances.
_ROUND_OFF = 1e-12
# The same, if it was found from a factor, which has twice the digits.
_ROUND_OFF_IN_A_FACTOR = 1e-29, 1e-13  # in double and in single precision
# Below this, the square of a variance would underflow, and the derivative of its reciprocal would overflow.
_NEGLIGIBLE = 1e-140
# A row of up to this many spans is kept in registers.
_MOST_SPANS = 14


def root(variance: Symbolic, least: Symbolic = 0) -> Symbolic:
    """Return the root, or zero up to the `least` variance, with a finite derivative. NaN stays NaN."""
    negligible = variance <= least + _NEGLIGIBLE
    return ca.if_else(negligible, 0, ca.sqrt(ca.if_else(negligible, 1, variance)))


def reciprocal(pivot: Symbolic) -> Symbolic:
    """Return one over a pivot, or zero for zero."""
    return ca.if_else(pivot, 1 / ca.if_else(pivot, pivot, 1), 0)


class _PivotRow:
    """Dot products and updates of a matrix's rows, by one of them: the pivot."""

    def __init__(self, rows: Matrix, pivot: Index) -> None:
        self._rows, self._pivot, span = rows, pivot, rows.program.span
        starts = range(0, rows.shape[1], span)
        self._starts = starts if len(starts) <= _MOST_SPANS else None
        self._held = self._starts and rows.program.load(*(rows.at(pivot, start) for start in starts), wide=True)

    @contextmanager
    def _along(self, row: Index) -> Iterator[tuple[list[Index], Symbolic]]:
        """Yield a row's places and the pivot's values: all at once if rows are short, else a span at a time."""
        if self._starts:
            yield [self._rows.at(row, start) for start in self._starts], self._held
            return
        with self._rows.spans() as start:
            yield [self._rows.at(row, start)], self._rows.rows(self._pivot).span(start)

    def dot(self, row: Index) -> Symbolic:
        program = self._rows.program
        total = program.variable(0)
        with self._along(row) as (places, pivot):
            product = _pairwise_dot(program.load(*places, wide=True), pivot)
            program.set((total, product if self._starts else total + product))
        return program.sum_spans(total)

    def subtract(self, row: Index, multiple: Symbolic) -> None:
        program = self._rows.program
        with self._along(row) as (places, pivot):
            program.store(places, program.load(*places, wide=True) - multiple * pivot, wide=True)


def triangulate(rows: Matrix, out: Matrix | None = None) -> Matrix:
    """Return the lower triangular L with L L' = A A', for the matrix A of these rows, which is destroyed.

    This is the modified Gram-Schmidt method. Each row's error is round-off against that row's own length.
    """
    program, size = rows.program, rows.shape[0]
    factor, sizes = out or Matrix.empty(program, size, size), squared_lengths(rows)
    factor.clear()
    round_off = program.by_precision(*_ROUND_OFF_IN_A_FACTOR)
    with program.count(size) as j:
        by_pivot = _PivotRow(rows, j)
        square = by_pivot.dot(j)
        real = ca.logic_not(square <= round_off * program.load(sizes.at(0, j)) + _NEGLIGIBLE)
        safe = program.variable(ca.if_else(real, square, 1))
        length, inverse = program.keep(real * ca.sqrt(safe), real / safe)
        # Two loops let the processor overlap more rows than one would.
        with program.count(size - 1 - j) as below:
            program.store([factor.at(below + j + 1, j)], by_pivot.dot(below + j + 1))
        with program.count(size - 1 - j) as below:
            place = factor.at(below + j + 1, j)
            multiple = program.variable(program.load(place) * inverse)
            by_pivot.subtract(below + j + 1, multiple)
            program.store([place], multiple * length)
        program.store([factor.at(j, j)], length)
    return factor


def eliminate(corner: Matrix, rows: Matrix) -> None:
    """Rotate the columns of [corner, rows] until as many of the first rows are zero as the corner has columns.

    The corner is lower triangular at the top, with no negative entry on its diagonal, and stays so.
    """
    program = rows.program
    with program.count(corner.shape[1]) as j:
        by_pivot, own = _PivotRow(rows, j), program.load(corner.at(j, j))
        length = program.variable(root(own**2 + by_pivot.dot(j)))
        scale, weight = program.keep(reciprocal(length), reciprocal(length + own))
        with program.count(rows.shape[0] - 1 - j) as below:
            i = below + j + 1
            before = program.load(corner.at(i, j))
            after = program.variable((before * own + by_pivot.dot(i)) * scale)
            by_pivot.subtract(i, (before + after) * weight)
            program.store([corner.at(i, j)], after)
        program.store([corner.at(j, j)], length)


def _pairwise_dot(left: Symbolic, right: Symbolic) -> Symbolic:
    """Short chains of sums can run side by side."""
    if (half := left.numel() // 2) < 2:
        return ca.dot(left, right)
    return _pairwise_dot(left[:half], right[:half]) + _pairwise_dot(left[half:], right[half:])


def solve_triangular(factor: Matrix, right: Matrix) -> Matrix:
    """Solve ``factor @ result = right`` for a lower triangular factor. A zero pivot gives a zero row."""
    program, result = factor.program, Matrix.empty(factor.program, *right.shape)
    with program.count(factor.shape[0]) as i, right.spans() as start:
        rest = program.variable(right.rows(i).span(start))
        with program.count(i) as k:
            program.set((rest, rest - program.load(factor.at(i, k)) * result.rows(k).span(start)))
        result.rows(i).put_span(start, rest * reciprocal(program.load(factor.at(i, i))))
    return result


def semidefinite_root(matrix: AnyMatrix, sizes: AnyMatrix) -> AnyMatrix:
    """Return Cholesky's lower factor of a covariance that may be singular.

    A direction gets a zero column if its variance is round-off against the diagonal of `sizes`.
    """

    def entry(rest: Symbolic, pivot: Symbolic, left: Symbolic) -> Symbolic:
        """Round-off must not give a row more variance than it has left."""
        most = root(left)
        return ca.fmin(ca.fmax(rest * reciprocal(pivot), -most), most)

    def diagonal(left: Symbolic, size: Symbolic) -> Symbolic:
        return root(left, _ROUND_OFF * ca.fabs(size))

    if not isinstance(matrix, Matrix):
        factor = ca.SX(*matrix.shape)
        for i in range(matrix.shape[0]):
            for j in range(i):
                rest = matrix[i, j] - ca.dot(factor[i, :], factor[j, :])
                if not rest.is_zero():
                    factor[i, j] = entry(rest, factor[j, j], matrix[i, i] - ca.sumsqr(factor[i, :]))
            factor[i, i] = diagonal(matrix[i, i] - ca.sumsqr(factor[i, :]), sizes[i, i])
        return factor
    program, factor = matrix.program, Matrix.empty(matrix.program, *matrix.shape)
    with program.count(matrix.shape[0]) as i:
        left = program.variable(program.load(matrix.at(i, i)))
        with program.count(i) as j:
            rest = program.variable(program.load(matrix.at(i, j)))
            with program.count(j) as k:
                pair = program.load(factor.at(i, k), factor.at(j, k))
                program.set((rest, rest - pair[0] * pair[1]))
            value = program.variable(entry(rest, program.load(factor.at(j, j)), left))
            program.store([factor.at(i, j)], value)
            program.set((left, left - value**2))
        program.store([factor.at(i, i)], diagonal(left, program.load(sizes.at(i, i))))
    return factor


def lower_upper(matrix: Symbolic) -> Symbolic:
    """Return the factors L and U in one sparse matrix, with the reciprocals of U's pivots on its diagonal.

    No rows are exchanged, which suits a matrix that is positive definite or has a strong diagonal.
    """
    factors = ca.sparsify(ca.SX(matrix))
    for j in range(factors.shape[0]):
        factors[j, j] = 1 / factors[j, j]
        if j + 1 < factors.shape[0]:
            factors[j + 1 :, j] *= factors[j, j]
            factors[j + 1 :, j + 1 :] -= factors[j + 1 :, j] @ factors[j, j + 1 :]
    return factors


def solve_lower_upper(factors: Symbolic, right: Symbolic) -> Symbolic:
    """Solve for a vector, with the result of `lower_upper`."""
    result, terms = entries(column(right)), list(zip(*factors.sparsity().get_triplet(), factors.nonzeros()))
    for row, j, value in terms:
        if row > j:
            result[row] = result[row] - value * result[j]
    for row, j, value in reversed(terms):
        if row <= j:
            result[row] = result[row] * value if row == j else result[row] - value * result[j]
    return column(*result)
