"""Matrix algebra in a program: unrolled for a small matrix, and as loops over memory for a large one.

A small matrix is a CasADi expression and a large one a `Matrix`. Both have ``@``, ``+``, ``-``, ``.T`` and
``* scalar``, and the functions here take either. So a formula is written once, and its compile time does not
grow with the cube of the size.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks import Array
from .formula import Symbolic, ca, column, entries
from .program import Program
from .statements import Index

# Up to this size, unrolled products run quicker than loops, and still compile in a moment.
MOST_UNROLLED = 4
# A product keeps this many sums in registers, which share each load from its left factor.
_SUMS = 5
# A pivot below this share of its variance is round-off.
_ROUND_OFF = 1e-12

AnyMatrix = Any


@dataclass(frozen=True, eq=False)
class Matrix:
    """A matrix in a program's memory. Each operation appends loops to the program, and returns a new matrix."""

    program: Program
    first: Index
    shape: tuple[int, int]
    strides: tuple[int, int]

    @classmethod
    def empty(cls, program: Program, rows: int, columns: int) -> Matrix:
        """Return a matrix of zeros. Entries that are never set stay so."""
        return cls(program, program.allocate(rows * columns), (rows, columns), (columns, 1))

    @classmethod
    def of(cls, program: Program, value: Symbolic) -> Matrix:
        """Put an expression into memory."""
        value = ca.sparsify(ca.SX(value))
        matrix = cls.empty(program, *value.shape)
        program.store([matrix.at(*place) for place in zip(*value.sparsity().get_triplet())], column(*value.nonzeros()))
        return matrix

    @property
    def T(self) -> Matrix:
        """The transpose, in the same memory."""
        return Matrix(self.program, self.first, (self.shape[1], self.shape[0]), (self.strides[1], self.strides[0]))

    def at(self, row: Index | int, column: Index | int) -> Index:
        """Return an entry's place."""
        return self.first + row * self.strides[0] + column * self.strides[1]

    def __add__(self, other: Matrix) -> Matrix:
        return elementwise(operator.add, self, other)

    def __sub__(self, other: Matrix) -> Matrix:
        return elementwise(operator.sub, self, other)

    def __mul__(self, scalar: Symbolic) -> Matrix:
        factor = self.program.variable(scalar)
        return elementwise(lambda entry: entry * factor, self)

    def __matmul__(self, other: Matrix | Symbolic) -> Any:
        """Return a matrix for a matrix, and an expression for an expression."""
        program = self.program
        if not isinstance(other, Matrix):
            return ca.SX(self.shape[0], other.shape[1]) if other.is_zero() else read(self @ Matrix.of(program, other))
        result = Matrix.empty(program, self.shape[0], other.shape[1])

        def multiply(row: Index, columns: list[Index]) -> None:
            sums = program.variable(ca.SX.zeros(len(columns)))
            with program.count(self.shape[1]) as k:
                loaded = program.load(self.at(row, k), *(other.at(k, j) for j in columns))
                program.set((sums, sums + loaded[0] * loaded[1:]))
            program.store([result.at(row, j) for j in columns], sums)

        blocks, rest = divmod(other.shape[1], _SUMS)
        with program.count(self.shape[0]) as row:
            if blocks:
                with program.count(blocks) as block:
                    multiply(row, [block * _SUMS + j for j in range(_SUMS)])
            if rest:
                multiply(row, [Index(blocks * _SUMS + j) for j in range(rest)])
        return result


def elementwise(function: Callable[..., Symbolic], *matrices: AnyMatrix, out: Matrix | None = None) -> AnyMatrix:
    """Apply a function to the matrices' corresponding entries."""
    if not isinstance(first := matrices[0], Matrix):
        return function(*matrices)
    program, result = first.program, out or Matrix.empty(first.program, *first.shape)
    with program.count(first.shape[0]) as i, program.count(first.shape[1]) as j:
        operands = entries(program.load(*(matrix.at(i, j) for matrix in matrices)))
        program.store([result.at(i, j)], function(*operands))
    return result


def hold(program: Program, value: Symbolic) -> AnyMatrix:
    """Return an expression as the kind of matrix that suits its number of rows."""
    return Matrix.of(program, value) if value.shape[0] > MOST_UNROLLED else program.keep(value)[0]


def keep(program: Program, *values: AnyMatrix) -> list[AnyMatrix]:
    """Compute the matrices here, once."""
    return list(values) if isinstance(values[0], Matrix) else program.keep(*values)


def cache(program: Program, rows: int, columns: int) -> AnyMatrix:
    """Return a matrix to `assign` to. It starts as `Program.cache` does."""
    return Matrix.empty(program, rows, columns) if rows > MOST_UNROLLED else program.cache(rows, columns)


def variable(program: Program, value: AnyMatrix) -> AnyMatrix:
    """Return a copy to `assign` to."""
    return elementwise(lambda entry: entry, value) if isinstance(value, Matrix) else program.variable(ca.densify(value))


def assign(program: Program, targets: Sequence[AnyMatrix], values: Sequence[AnyMatrix], where: Symbolic = 1) -> None:
    """Set matrices, on the paths where the condition holds. No value may be one of the targets itself."""
    if not isinstance(targets[0], Matrix):
        program.set(*((target, ca.if_else(where, value, target)) for target, value in zip(targets, values)))
        return
    for target, value in zip(targets, values):
        elementwise(functools.partial(ca.if_else, where), value, target, out=target)


def read(matrix: AnyMatrix, wanted: Array | None = None) -> Symbolic:
    """Return the entries as an expression. Those that are not `wanted` are left as zeros."""
    rows, columns = np.nonzero(np.ones(matrix.shape) if wanted is None else wanted)
    pattern = ca.Sparsity.triplet(*matrix.shape, rows.tolist(), columns.tolist())
    if not isinstance(matrix, Matrix):
        return ca.project(matrix, pattern)
    return ca.SX(pattern, matrix.program.load(*(matrix.at(*place) for place in zip(*pattern.get_triplet()))))


def semidefinite_root(matrix: AnyMatrix, sizes: AnyMatrix) -> AnyMatrix:
    """Return Cholesky's lower factor of a covariance that may be singular.

    A direction gets a zero column if its variance is round-off against the diagonal of `sizes`.
    """

    def entry(rest: Symbolic, pivot: Symbolic, left: Symbolic) -> Symbolic:
        """Round-off must not give a row more variance than it has left."""
        most = ca.sqrt(ca.fmax(left, 0))
        return ca.if_else(pivot, ca.fmin(ca.fmax(rest / pivot, -most), most), 0)

    def diagonal(left: Symbolic, size: Symbolic) -> Symbolic:
        return ca.if_else(left > _ROUND_OFF * ca.fabs(size), ca.sqrt(left), 0)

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
