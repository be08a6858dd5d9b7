"""Matrix algebra in a program: unrolled for a small matrix, and as loops over memory for a large one.

A small matrix is a CasADi expression and a large one a `Matrix`. Both have ``@``, ``+``, ``-``, ``.T`` and
``* scalar``, and the functions here take either. So a formula is written once, and its compile time does not
grow with the cube of the size.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks import Array
from .formula import Symbolic, ca, column, entries, symbolic
from .program import Program
from .statements import Index

# Up to this size, unrolled products run quicker than loops, and still compile in a moment.
MOST_UNROLLED = 4
# A product keeps this many sums in registers, which share each load from its left factor.
_SUMS = 5

AnyMatrix = Any


@dataclass(frozen=True, eq=False)
class Matrix:
    """A matrix in a program's memory. Each operation appends loops to the program, and returns a new matrix.

    Work runs along the rows, a span at a time. So each row is padded to whole spans, with zeros.
    """

    program: Program
    first: Index
    shape: tuple[int, int]
    strides: tuple[int, int]

    @classmethod
    def empty(cls, program: Program, rows: int, columns: int) -> Matrix:
        """Return a matrix of zeros. Entries that are never set stay so."""
        return cls.placed(program, program.allocate(rows * padded(program, columns)), rows, columns)

    @classmethod
    def placed(cls, program: Program, first: Index, rows: int, columns: int) -> Matrix:
        """Return the matrix that starts at this place."""
        return cls(program, first, (rows, columns), (padded(program, columns), 1))

    @classmethod
    def of(cls, program: Program, value: Symbolic) -> Matrix:
        """Put an expression into memory."""
        matrix = cls.empty(program, *value.shape)
        matrix.put(ca.sparsify(symbolic(value)))
        return matrix

    @property
    def T(self) -> Matrix:
        """The transpose, in the same memory."""
        return Matrix(self.program, self.first, (self.shape[1], self.shape[0]), (self.strides[1], self.strides[0]))

    def at(self, row: Index | int, column: Index | int) -> Index:
        """Return an entry's place."""
        return self.first + row * self.strides[0] + column * self.strides[1]

    def rows(self, first: Index | int, count: int = 1) -> Matrix:
        """Return some rows, in the same memory."""
        return Matrix(self.program, self.at(first, 0), (count, self.shape[1]), self.strides)

    def columns(self, first: Index | int, count: int = 1) -> Matrix:
        """Return some columns, in the same memory. To serve wide work, they must own the spans that they lie in."""
        return self.T.rows(first, count).T

    def reshaped(self, rows: int, columns: int) -> Matrix:
        """Return the same memory in another shape. Both must have rows of whole spans, without gaps between."""
        return Matrix(self.program, self.first, (rows, columns), (columns, 1))

    def repeated(self, rows: int, columns: int) -> Matrix:
        """Return a single row or column as a matrix of this shape, in the same memory."""
        down, along = (
            stride if size == wanted else 0 for stride, size, wanted in zip(self.strides, self.shape, (rows, columns))
        )
        return Matrix(self.program, self.first, (rows, columns), (down, along))

    @contextmanager
    def spans(self) -> Iterator[Index]:
        """Repeat the enclosed statements along a row, and yield the column at which each span starts."""
        with self.program.count(-(-self.shape[1] // self.program.span)) as number:
            yield number * self.program.span

    def span(self, start: Index | int) -> Symbolic:
        """Return a vector that stands for each of the columns in a span."""
        return self.program.load(*(self.at(row, start) for row in range(self.shape[0])), wide=True)

    def put_span(self, start: Index | int, vector: Symbolic) -> None:
        """Set the columns in a span."""
        self.program.store([self.at(row, start) for row in range(self.shape[0])], vector, wide=True)

    def put(self, value: Symbolic) -> None:
        """Set the entries that an expression has. Those that its pattern leaves out stay as they are."""
        value = symbolic(value)
        places = [self.at(*place) for place in zip(*value.sparsity().get_triplet())]
        self.program.store(places, column(*value.nonzeros()))

    def copy(self, source: Matrix, where: Symbolic = 1) -> None:
        """Set all entries, on the paths where the condition holds."""
        elementwise(functools.partial(ca.if_else, where), source, self, out=self)

    def clear(self) -> None:
        """Set all entries to zero."""
        elementwise(lambda entry: 0, self, out=self)

    def __add__(self, other: Matrix) -> Matrix:
        return elementwise(operator.add, self, other)

    def __sub__(self, other: Matrix) -> Matrix:
        return elementwise(operator.sub, self, other)

    def __mul__(self, scalar: Symbolic) -> Matrix:
        factor = self.program.variable(scalar)
        return elementwise(lambda entry: entry * factor, self)

    def __matmul__(self, other: Matrix | Symbolic) -> Any:
        """Return a matrix for a matrix, and an expression for an expression."""
        if isinstance(other, Matrix):
            return product(self, other)
        if other.is_zero():
            return ca.SX(self.shape[0], other.shape[1])
        return read(product(self, Matrix.of(self.program, other)))


def padded(program: Program, columns: int) -> int:
    """Round a number of columns up to whole spans."""
    return -(-columns // program.span) * program.span


def product(
    left: Matrix, right: Matrix, out: Matrix | None = None, inner: Index | None = None, plus: Matrix | None = None
) -> Matrix:
    """Return left @ right, summed over the first `inner` terms, `plus` a matrix. `out` must be neither factor."""
    program, result = left.program, out or Matrix.empty(left.program, left.shape[0], right.shape[1])
    if right.strides[1] != 1 and program.span > 1:
        right = variable(program, right)

    def multiply(row: Index, spans: list[Index]) -> None:
        starts = [span * program.span for span in spans]
        first = program.load(*(plus.at(row, j) for j in starts), wide=True) if plus else ca.SX.zeros(len(spans))
        sums = program.variable(first)
        with program.count(inner or left.shape[1]) as k:
            terms = program.load(left.at(row, k)) * program.load(*(right.at(k, j) for j in starts), wide=True)
            program.set((sums, sums + terms))
        program.store([result.at(row, j) for j in starts], sums, wide=True)

    blocks, rest = divmod(-(-right.shape[1] // program.span), _SUMS)
    with program.count(left.shape[0]) as row:
        if blocks:
            with program.count(blocks) as block:
                multiply(row, [block * _SUMS + j for j in range(_SUMS)])
        if rest:
            multiply(row, [Index(blocks * _SUMS + j) for j in range(rest)])
    return result


def elementwise(function: Callable[..., Symbolic], *matrices: AnyMatrix, out: Matrix | None = None) -> AnyMatrix:
    """Apply a function to the matrices' corresponding entries. It must keep the zeros that pad a row."""
    if not isinstance(first := matrices[0], Matrix):
        return function(*matrices)
    program, result = first.program, out or Matrix.empty(first.program, *first.shape)
    wide = result.strides[1] == 1 and all(matrix.strides[1] <= 1 for matrix in matrices)
    with program.count(first.shape[0]) as i, first.spans() if wide else program.count(first.shape[1]) as j:
        operands = [program.load(matrix.at(i, j), wide=wide and matrix.strides[1] == 1) for matrix in matrices]
        program.store([result.at(i, j)], function(*operands), wide=wide)
    return result


def row_sums(function: Callable[..., Symbolic], *matrices: Matrix) -> Matrix:
    """Apply a function to corresponding entries, and return its sum along each row, as one row.

    If the function gives several values, there is a row for each.
    """
    program, (rows, _) = matrices[0].program, matrices[0].shape
    count = column(function(*entries(ca.SX.sym("v", len(matrices))))).numel()
    result = Matrix.empty(program, count, rows)
    with program.count(rows) as i:
        sums = program.variable(ca.SX.zeros(count))
        with matrices[0].spans() as j:
            operands = [program.load(matrix.at(i, j), wide=matrix.strides[1] == 1) for matrix in matrices]
            program.set((sums, sums + column(function(*operands))))
        result.columns(i).put(program.sum_spans(sums))
    return result


def squared_lengths(matrix: Matrix) -> Matrix:
    """Return each row's sum of squares, as one row. For a factor, those are the variances."""
    return row_sums(lambda entry: entry**2, matrix)


def read_rows(program: Program, name: str, rows: int, columns: int) -> Matrix:
    """Return the next records of an array as the rows of a matrix."""
    matrix = Matrix.empty(program, rows, columns)
    with program.count(rows) as row:
        matrix.rows(row).put(program.read(name, columns).T)
    return matrix


def write_rows(name: str, matrix: Matrix) -> None:
    """Append each row of a matrix to an output, as a record."""
    with matrix.program.count(matrix.shape[0]) as row:
        matrix.program.write(name, read(matrix.rows(row)))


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
        target.copy(value, where)


def read(matrix: AnyMatrix, wanted: Array | None = None) -> Symbolic:
    """Return the entries as an expression. Those that are not `wanted` are left as zeros."""
    rows, columns = np.nonzero(np.ones(matrix.shape) if wanted is None else wanted)
    pattern = ca.Sparsity.triplet(*matrix.shape, rows.tolist(), columns.tolist())
    if not isinstance(matrix, Matrix):
        return ca.project(matrix, pattern)
    return ca.SX(pattern, matrix.program.load(*(matrix.at(*place) for place in zip(*pattern.get_triplet()))))
