"""Triangular factors of covariances that may be singular. A direction without variance gets a zero column."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from .formula import Symbolic, ca
from .matrices import AnyMatrix, Matrix
from .statements import Index

# A variance below this share of its size is round-off, if it was found by subtracting variances.
_ROUND_OFF = 1e-12
# The same, if it was found from a factor, which has twice the digits.
_ROUND_OFF_IN_A_FACTOR = 1e-29
# Below this, products of a variance would underflow.
_NEGLIGIBLE = 1e-200
# A row of up to this many spans is kept in registers.
_MOST_SPANS = 14


def root(variance: Symbolic, least: Symbolic = 0) -> Symbolic:
    """Return the root, or zero up to the `least` variance, with a finite derivative. NaN stays NaN."""
    negligible = variance <= least + _NEGLIGIBLE
    return ca.if_else(negligible, 0, ca.sqrt(ca.if_else(negligible, 1, variance)))


def reciprocal(pivot: Symbolic) -> Symbolic:
    """Return one over a pivot, or zero for zero."""
    return ca.if_else(pivot, 1 / ca.if_else(pivot, pivot, 1), 0)


def triangulate(rows: Matrix, out: Matrix | None = None) -> Matrix:
    """Return the lower triangular L with L L' = A A', for the matrix A of these rows, which is destroyed.

    This is the modified Gram-Schmidt method. Each row's error is round-off against that row's own length.
    """
    program, size = rows.program, rows.shape[0]
    factor, spans = out or Matrix.empty(program, size, size), -(-rows.shape[1] // program.span)
    removed = Matrix.empty(program, 1, size)  # the squared length that each row has lost so far
    factor.clear()
    removed.clear()

    @contextmanager
    def along(*numbers: Index) -> Iterator[list[list[Index]]]:
        """Yield the places of some rows: all at once if the rows are short, else a span at a time."""
        if spans <= _MOST_SPANS:
            yield [[rows.at(number, span * program.span) for span in range(spans)] for number in numbers]
            return
        with rows.spans() as start:
            yield [[rows.at(number, start)] for number in numbers]

    def dot(*numbers: Index) -> Symbolic:
        total = program.variable(0)
        with along(*numbers) as places:
            program.set((total, total + _pairwise_dot(*(program.load(*each, wide=True) for each in places))))
        return program.sum_spans(total)

    with program.count(size) as j:
        square = dot(j, j)
        length = program.variable(root(square, _ROUND_OFF_IN_A_FACTOR * program.load(removed.at(0, j))))
        scale, inverse = program.keep(reciprocal(length), ca.if_else(length, reciprocal(square), 0))
        program.store([factor.at(j, j)], length)
        with program.count(size - 1 - j) as below:
            i = below + j + 1
            overlap = dot(i, j)
            with along(i, j) as (own, pivot):
                rest = program.load(*own, wide=True) - (overlap * inverse) * program.load(*pivot, wide=True)
                program.store(own, rest, wide=True)
            entry, lost = overlap * scale, program.load(removed.at(0, i))
            program.store([factor.at(i, j), removed.at(0, i)], ca.vertcat(entry, lost + entry**2))
    return factor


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
